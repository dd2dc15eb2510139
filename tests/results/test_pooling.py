"""Rubin's rules."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from support import reference, study, unbalanced

import robustgee as rg
import robustgee.formula.api as smf


def imputed(cov_type=None, formula="z ~ arm + x", **options):
    frame, rows = unbalanced(), np.arange(1, 156)
    frames = [frame.assign(z=frame.y + 3 * np.sin(k * rows) * (rows % 4 == 0)) for k in range(1, 6)]
    return [smf.robust_gee(formula, "subject", each, **options).fit(cov_type) for each in frames]


def test_large_sample_pooling_equals_mice():
    pooled, expected = rg.pool(imputed("robust", norm="least_squares")), reference("reporting")["pool"]
    found = np.column_stack([pooled.params, pooled.bse**2, pooled.df_inference, pooled.frac_miss_info])
    assert_allclose(found, [list(row.values()) for row in expected], rtol=2e-3)
    assert_allclose(found[:, :2], [[row["qbar"], row["t"]] for row in expected], rtol=1e-6)


def test_degrees_of_freedom_are_barnard_and_rubins():
    fits = imputed()
    estimates, within, complete = (
        np.array([get(each) for each in fits])
        for get in (lambda r: r.params, lambda r: r.bse**2, lambda r: r.df_inference)
    )
    between, complete = 1.2 * estimates.var(axis=0, ddof=1), complete.mean(axis=0)
    total = within.mean(axis=0) + between
    old, observed = 4 * (total / between) ** 2, (complete + 1) / (complete + 3) * complete * (1 - between / total)
    df, pooled = old * observed / (old + observed), pickle.loads(pickle.dumps(rg.pool(iter(fits))))
    assert_allclose(pooled.df_inference, df)
    assert_allclose(pooled.conf_int()[1], estimates.mean(axis=0) + stats.t.isf(0.025, df) * np.sqrt(total))
    assert pooled.wald_test("x = 0.2").pvalue == pytest.approx(pooled.t_test("x = 0.2").pvalue)
    assert "Pooled over 5 imputations" in pooled.summary().as_text()
    assert_allclose(pooled.marginal_means("arm").contrasts("control").summary_frame(), pooled.summary_frame()[1:3])


def test_a_joint_test_is_d1():
    fits = imputed("robust")
    estimates = np.array([each.params[1:3] for each in fits])
    inverse = np.linalg.inv(np.mean([each.cov_params().iloc[1:3, 1:3] for each in fits], axis=0))
    increase = 1.2 * np.trace(np.cov(estimates.T) @ inverse) / 2
    expected = (
        estimates.mean(axis=0) @ inverse @ estimates.mean(axis=0) / (2 * (1 + increase)),
        4 + 4 * (1 + 0.75 / increase) ** 2,
    )
    assert_allclose(rg.pool(fits).anova().loc["arm", ["statistic", "df_denom"]], expected)


def test_identical_fits_pool_to_nearly_the_fit():
    fit = imputed()[0]
    with pytest.warns(rg.RobustGEEWarning, match="3 fits are identical"):
        pooled = rg.pool([fit] * 3)
    assert "Warning: The 3 fits are identical" in pooled.summary().as_text()
    assert pooled.anova().statistic["arm"] == pytest.approx(fit.anova().statistic["arm"])


def test_fits_that_cannot_be_averaged_are_refused():
    for fits, message in (
        (imputed()[:1], "two or more"),
        ([imputed()[0], imputed(formula="z ~ x")[0]], "differs from the first"),
        (imputed(formula="x ~ standardize(z)"), "learns different columns"),
    ):
        with pytest.raises(ValueError, match=message):
            rg.pool(fits)


def completed(seed):
    """The study with a third of its responses drawn anew."""
    frame = study(outliers=0, dropout=0)
    return frame.assign(y=frame.y.mask(frame.index % 3 == 0, np.random.default_rng(seed).normal(1, 1, len(frame))))


def fitted(frame, function=smf.robust_gee, fit=None, **options):
    return function("y ~ t + group", groups="subject", data=frame, **{"time": "t"} | options).fit(**fit or {})


def test_samples_of_mice_data_that_are_one_frame_warn():
    frame = study(outliers=0)[["subject", "t", "group", "y"]]
    imputer = sm.MICEData(frame.assign(y=frame.y.mask(frame.index % 3 == 0)))
    samples = [imputer.next_sample() for _ in range(3)]
    with pytest.warns(rg.RobustGEEWarning, match="identical.*single imputation"):
        rg.pool(map(fitted, samples))


def test_a_repeated_imputation_warns_unless_chance_can_explain_it():
    with pytest.warns(rg.RobustGEEWarning, match="fits 0 and 2 .* are identical"):
        rg.pool(fitted(completed(seed)) for seed in (0, 1, 0))
    frame = completed(0)
    rg.pool(fitted(frame.assign(y=frame.y.mask(frame.index == 0, guess))) for guess in (1, 2, 1))


@pytest.mark.parametrize(
    ("usual", "odd", "feature"),
    [
        ({}, {"subset": np.arange(240) % 3 > 0}, "rows: 160 rows of 60 subjects, against 240"),
        ({"subset": np.arange(240) >= 4}, {"subset": np.arange(240) < 236}, "subjects"),
        ({}, {"norm": rg.norms.Huber(2)}, r"norm: Huber\(c=2\)"),
        ({}, {"cov_struct": "ar1"}, "working structure"),
        ({"cov_struct": "stationary"}, {"cov_struct": rg.cov_struct.Stationary(2)}, "working structure.*max_lag=2"),
        ({}, {"offset": "x"}, "offset: 'x', against none"),
        ({"offset": "mean"}, {"offset": "x"}, "offset"),
        ({}, {"weights": np.arange(1, 241)}, "weights"),
        ({}, {"scale_by": "visit"}, "scale_by"),
        ({}, {"residuals": "conditional", "cov_struct": "independence"}, "estimator"),
        ({}, {"fit": {"cov_type": "naive"}}, "cov_type"),
        ({"function": smf.rank_gee}, {"intercept": "median"}, "intercept"),
        ({"function": smf.robust_mixedlm}, {"re_formula": "~ t"}, "random effects"),
        ({"function": smf.robust_mixedlm}, {"var_weights": np.arange(1, 241)}, "var_weights"),
        ({"scale_by": "group"}, {"scale_by": "t"}, "column of scale_by"),
    ],
)
def test_the_odd_fit_is_named(usual, odd, feature):
    first, second = (fitted(completed(seed), **usual) for seed in (1, 2))
    other = fitted(completed(0), **usual | odd)
    with pytest.raises(ValueError, match=f"Fit 0 .* differs from fit 1 in its {feature}"):
        rg.pool([other, first, second])
    with pytest.raises(ValueError, match=f"Fit 2 .* differs from the first in its {feature}"):
        rg.pool([first, second, other])


def test_imputations_may_differ_in_order_index_and_estimated_settings():
    fits = []
    for seed in range(3):
        frame = completed(seed).sample(frac=1, random_state=seed)
        frame.index += 1000 * seed
        weights = 1 + seed * frame.group
        fits.append(
            fitted(frame, cov_struct="ar1", norm=rg.norms.Huber("auto"), weights=weights, offset=seed * frame.x)
        )
    expected = np.mean([fit.params for fit in fits], axis=0)
    assert_allclose(rg.pool(fits).params, expected)
    fits[1].remove_data()
    assert_allclose(rg.pool(fits).params, expected)


def test_correlated_and_uncorrelated_slopes_are_different_models():
    bars = ["(t || subject)", "(t | subject)", "(t | subject)"]
    fits = [smf.robust_mixedlm(f"y ~ t + {bar}", completed(seed)).fit() for seed, bar in enumerate(bars)]
    with pytest.raises(ValueError, match=r"Fit 0 .* random effects: \(subject\) \+ \(t\), against \(subject, t\)"):
        rg.pool(fits)
