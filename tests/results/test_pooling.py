"""Rubin's rules."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import reference, unbalanced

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
    assert rg.pool([fit] * 3).anova().statistic["arm"] == pytest.approx(fit.anova().statistic["arm"])


def test_fits_that_cannot_be_averaged_are_refused():
    for fits, message in (
        (imputed()[:1], "two or more"),
        ([imputed()[0], imputed(formula="z ~ x")[0]], "differs from the first"),
        (imputed(formula="x ~ standardize(z)"), "learns different columns"),
    ):
        with pytest.raises(ValueError, match=message):
            rg.pool(fits)
