import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from support import HERE, assert_same, reference, study

import robustgee as rg
import robustgee.formula.api as smf

EYES = {"eye": "0 + C(eye)"}
# The rows, and the options. make_mixed.R has the same models.
MODELS = {
    "intercept": ("both", {}),
    "slopes": ("both", {"re_formula": "~ t"}),
    "slopes_ml": ("both", {"re_formula": "~ t"}),
    "uncorrelated": ("both", {"re_formula": "1", "vc_formula": {"slope": "0 + t"}}),
    "nested": ("both", {"re_formula": "1", "vc_formula": EYES}),
    "nested_slopes": ("both", {"re_formula": "~ t", "vc_formula": EYES}),
    "inner_slopes": ("both", {"re_formula": "1", "vc_formula": EYES | {"slope": "0 + C(eye):t"}}),
    "boundary": ("left", {"re_formula": "~ x"}),
    "ar1": ("left", {"serial": "ar1"}),
    "slopes_ar1": ("left", {"re_formula": "~ t", "serial": "ar1"}),
    "nested_ar1": ("both", {"re_formula": "~ t", "vc_formula": EYES, "serial": "ar1"}),
}


def eyes(which="both"):
    frame = pd.read_csv(HERE / "reference" / "nested.csv")
    return frame if which == "both" else frame[frame.eye == which]


def mixed(frame, formula="y ~ t + arm + x", groups="patient", **options):
    return smf.robust_mixedlm(formula, frame, groups=groups, **{"time": "t"} | options)


def variances(results):
    cov_re = results.cov_re.to_numpy()
    return np.sort([*cov_re[np.tril_indices(len(cov_re))], *results.vcomp, results.scale])


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_least_squares_equals_lme4_and_nlme(name, refine):
    (which, options), expected = MODELS[name], reference("mixed")[name]
    built = mixed(eyes(which).sample(frac=1, random_state=0), norm="least_squares", refine=refine, **options)
    results = built.fit("naive", reml=name != "slopes_ml")
    assert_allclose([results.fe_params, results.bse_fe], [expected["params"], expected["bse"]], rtol=1e-3)
    assert_allclose(variances(results), expected["variances"], rtol=1e-3, atol=1e-5)  # nlme never quite reaches 0.
    assert_allclose(results.subject_fittedvalues.sort_index()[:12], expected["fitted"], atol=1e-3)
    assert (results.serial_correlation or 0) == pytest.approx(expected.get("serial", 0), rel=1e-3)


def test_members_have_statsmodels_shapes_and_values():
    options = {"re_formula": "1", "vc_formula": EYES, "groups": "patient"}
    expected = smf.mixedlm("y ~ t + x", eyes(), **options).fit(gtol=1e-9)
    results = smf.robust_mixedlm("y ~ t + x", eyes(), norm="least_squares", **options).fit()
    assert list(results.fe_params.index) == list(expected.fe_params.index)
    assert list(results.cov_re.index) == list(expected.cov_re.index)
    assert_allclose([*results.cov_re.iloc[0], *results.vcomp], [*expected.cov_re.iloc[0], *expected.vcomp], rtol=1e-3)
    assert list(results.random_effects) == list(expected.random_effects)
    assert list(results.random_effects[5].index) == ["patient", "eye[left]", "eye[right]"]
    assert_allclose(results.random_effects[5], expected.random_effects[5], atol=1e-3)
    arrays = rg.RobustMixedLM(
        eyes().y, results.model.exog, eyes().patient, np.ones(len(eyes())), {"eye": eyes().eye}, norm="least_squares"
    )
    assert_same(arrays.fit(), results)


def test_the_variances_of_the_bulk_are_consistent():
    generator, (patient, eye, t) = np.random.default_rng(0), (index.ravel() for index in np.indices((8000, 2, 4)))
    level, slope = generator.multivariate_normal([0, 0], [[2, 0.6], [0.6, 0.5]], 8000)[patient].T
    errors = (
        generator.normal(size=(16_000, 4)) @ np.linalg.cholesky(0.25 * linalg.toeplitz(0.3 ** np.arange(4))).T
    ).ravel()
    frame = pd.DataFrame({"patient": patient, "eye": eye, "t": t})
    frame["y"] = level + slope * t + generator.normal(size=16_000)[2 * patient + eye] + errors
    options = {"formula": "y ~ t", "re_formula": "~ t", "vc_formula": EYES, "serial": "ar1"}
    results = mixed(frame, **options).fit()
    assert_allclose([*variances(results), results.serial_correlation], [0.25, 0.5, 0.6, 1, 2, 0.3], rtol=0.05)
    frame["y"] += 40 * (generator.random(len(frame)) < 0.05) + 60 * (patient < 400)
    assert_allclose(variances(mixed(frame, **options).fit()), [0.25, 0.5, 0.6, 1, 2], rtol=0.07)


def test_gills_estimator_maximises_his_likelihood():
    frame = study(dropout=0, outliers=0.05, outlier_size=5)
    y, exog = frame.y.to_numpy().reshape(60, 4), np.column_stack([np.ones(240), frame.x]).reshape(60, 4, 2)

    def objective(values):
        matrix = np.exp(values[2]) * np.eye(4) + np.exp(values[3])
        sizes = np.abs((y - exog @ values[:2]) @ linalg.inv(linalg.sqrtm(matrix)))
        loss = np.where(sizes < 1.345, sizes**2 / 2, 1.345 * sizes - 1.345**2 / 2).sum()
        return 30 * (2 * stats.norm.cdf(1.345) - 1) * np.linalg.slogdet(matrix)[1] + loss

    best = optimize.minimize(objective, np.zeros(4), method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x
    results = mixed(frame, "y ~ x", "subject", refine=False).fit(reml=False)
    assert_allclose(
        [*results.params, results.scale, results.cov_re.iloc[0, 0]], [*best[:2], *np.exp(best[2:])], rtol=1e-3
    )


def test_gills_estimator_warns_of_gross_outliers():
    with pytest.warns(rg.RobustGEEWarning, match="refine=True"):
        mixed(study(outlier_size=50), "y ~ x", "subject", refine=False).fit()


def test_a_wild_subject_is_named_and_keeps_its_own_effect():
    frame = eyes().assign(y=lambda d: d.y + 50 * (d.patient == 7))
    results = mixed(frame, re_formula="~ t").fit()
    assert results.subject_weights.idxmin() == 7
    assert results.random_effects[7]["patient"] == pytest.approx(50, abs=5)
    assert (abs(results.params - mixed(eyes(), re_formula="~ t").fit().params) < 0.5 * results.bse).all()


def test_a_variance_on_its_boundary_is_a_note():
    frame = study(correlation=-0.2, outliers=0, dropout=0)
    results = mixed(frame, "y ~ t + x", "subject", norm="least_squares").fit()
    assert results.converged
    assert results.cov_re.iloc[0, 0] == 0
    assert_allclose(results.params, smf.ols("y ~ t + x", frame).fit().params, rtol=1e-6)
    assert "A variance is at zero" in results.summary().as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vc_formula": {"eye": "C(eye)"}}, "no intercept"),
        ({"vc_formula": {"both": "0 + t + x"}}, "one term"),
        ({"vc_formula": {"row": "0 + C(eye):C(t)"}}, "the error itself"),
        ({"re_formula": "~ t | patient"}, "in the formula itself"),
        ({"re_formula": "~ t + I(2 * t)"}, "collinear"),
        ({"re_formula": "~ tt"}, "Did you mean 't'"),
        ({"serial": "ar1"}, "two rows at t"),
        ({"norm": "median"}, "cannot take"),
        ({"norm": "tukey", "refine": False}, "redescend"),
        ({"family": "poisson"}, "must not be negative"),
    ],
)
def test_what_cannot_be_fitted_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mixed(eyes(), **options)


def test_a_value_missing_from_the_random_effects_drops_its_row():
    frame = eyes().assign(side=lambda d: d.eye.where(d.index != 3), week=lambda d: d.t.where(d.index != 9))
    options = {"re_formula": "~ week", "vc_formula": {"side": "0 + side"}}
    results = mixed(frame, **options).fit()
    assert_same(results, mixed(frame.dropna(), **options).fit())
    assert len(results.predict({"t": [1], "arm": [0], "x": [0]})) == 1


@pytest.mark.parametrize("seed", [2, 4, 6])
def test_gills_estimator_converges_with_weights_that_differ_between_subjects(seed):
    frame = rg.datasets.simulate(40, 4, seed=seed, outliers=0.05, outlier_size=4).eval("w = 1 + subject % 5")
    assert smf.robust_mixedlm("y ~ t * group", frame, groups="subject", weights="w", refine=False).fit().converged


def test_a_subject_whose_weight_circles_with_its_rows_comes_to_rest():
    """Among 20,000 subjects with heavy tails, this seed has one."""
    generator = np.random.default_rng(1)
    subject, t = np.divmod(np.arange(100_000), 5)
    root = np.linalg.cholesky(linalg.toeplitz(0.5 ** np.arange(5)))
    errors = generator.normal(size=(20_000, 5)) @ root.T / np.sqrt(generator.chisquare(3, (20_000, 1)) / 3)
    frame = pd.DataFrame({"id": subject, "t": t, "arm": subject % 2, "x": generator.normal(size=len(t))})
    frame = frame.assign(z=generator.normal(size=20_000)[subject], y=errors.ravel())
    assert smf.robust_mixedlm("y ~ t * arm + x + z + (t | id)", frame, time="t").fit(maxiter=200).converged
