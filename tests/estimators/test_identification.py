"""Variances that the design cannot identify, and generated mixed models against lmerTest."""

import warnings

import numpy as np
import pytest
from generated_mixed import mixed_case
from numpy.testing import assert_allclose
from scipy import optimize
from support import fault, reference

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._inference.covariance.covariance import ModelDf
from robustgee._numerics.cones import nearest_semidefinite


def classical(formula, data, cov_type="satterthwaite"):
    return smf.robust_mixedlm(formula, data, norm="least_squares").fit(cov_type)


def words(study):
    return fault("words").query("study == @study")


@pytest.mark.parametrize(
    ("formula", "data", "cov_type", "param", "df", "pvalue"),
    [  # The figures are lmerTest's.
        ("y ~ x + arm + (0 + arm | id) + (1 | item)", "crossed", "satterthwaite", "arm[T.T]", 21.6, 0.046),
        ("y ~ x + arm + (1 | id) + (0 + h | item)", "crossed", "satterthwaite", "x", None, 2.0e-8),
        ("y ~ h + (h | item) + (h | id)", 2, "satterthwaite", "h[T.lo]", 11.9, 0.059),
        ("y ~ h3 + (h3 | item) + (1 | id)", 4, "satterthwaite", "h3[T.q]", 5.9, None),
        ("y ~ x + arm + (0 + arm | id)", "crossed", "kenward_roger", "arm[T.T]", 21.6, None),
        ("y ~ x + arm + (1 | id) + (0 + arm:t | id)", "crossed", "satterthwaite", "arm[T.T]", 21.65, 0.165),
    ],
)
def test_a_flat_direction_leaves_the_tests_as_lmertest_has_them(formula, data, cov_type, param, df, pvalue):
    results = classical(formula, fault(data) if isinstance(data, str) else words(data), cov_type)
    assert df is None or results.df_inference[param] == pytest.approx(df, abs=0.06)
    assert pvalue is None or results.pvalues[param] == pytest.approx(pvalue, rel=0.03)
    assert "does not identify" in str(results.summary())


def test_a_large_singular_covariance_takes_few_rounds():
    results = classical("y ~ h * arm + (h * arm | item) + (h | id)", words(0))
    assert results.converged
    assert results.n_iter < 30


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("distance ~ C(age) + male + (1 | subject) + (1 | age)", "age"),
        ("distance ~ C(site) + (1 | site/subject)", "site"),
    ],
)
def test_a_factor_that_is_both_fixed_and_random_is_named(formula, name):
    dental = rg.datasets.load_dental().assign(site=lambda d: d.index // 12)
    with pytest.raises(rg.FitError, match=f"of '{name}' cannot be estimated.*either fixed or random"):
        smf.robust_mixedlm(formula, dental).fit()


@pytest.mark.parametrize(
    ("bar", "identified"), [("0 + arm", [True, True, False, True]), ("arm", [True, False, False, True])]
)
def test_what_is_not_identified_is_shown_as_such(bar, identified):
    data = fault("crossed")
    table = classical(f"y ~ x + arm + ({bar} | id)", data).variance_components()
    assert table["identified"].tolist() == identified
    assert table["estimate"].notna().tolist() == identified
    # What is identified is what a model without the flat direction gives.
    data = data.assign(first=1 * (data.arm != "T"), second=1 * (data.arm == "T"))
    plain = classical("y ~ x + arm + (0 + first | id) + (0 + second | id)", data).variance_components()
    assert_allclose(table.iloc[[0, -1], 3:5], plain.iloc[[0, -1], 3:5], rtol=2e-3)


def test_rows_that_repeat_exactly_are_named():
    model = smf.robust_mixedlm("y ~ t + arm + x + (1 | id) + (1 | item)", fault("repeated_rows"), freq_weights="w")
    with pytest.raises(rg.FitError, match="agree exactly"):
        model.fit()


@pytest.mark.parametrize("seed", range(50))
def test_a_generated_model_gives_lmertests_table_or_a_clear_message(seed):
    formula, data = mixed_case(seed)
    is_confounded = ("C(t)" in formula and "(1 | t)" in formula) or ("C(site)" in formula and "site/id" in formula)
    is_confounded |= "(1 | t)" in formula and data.t.nunique() == 2 and ("+ t +" in formula or "t * arm" in formula)
    # Of six items, each level of h3 has one "hi" and one "lo". The residuals show only the sum of their variances.
    is_confounded |= "~ h3" in formula and "h | item)" in formula and data.item.nunique() == 6
    if is_confounded:
        with pytest.raises(rg.FitError, match="either fixed or random"):
            classical(formula, data)
        return
    results = classical(formula, data)
    expected = reference("lmer_cases")[str(seed)]
    assert results.llf > expected["llf"] - 1e-3
    if results.llf < expected["llf"] + 0.01:  # Otherwise lmer has stopped at a lower maximum.
        order = np.argsort(results.tvalues.to_numpy())
        assert_allclose(results.tvalues.iloc[order], expected["t"], atol=0.01)
        assert_allclose(results.df_inference.iloc[order], expected["df"], rtol=0.02)
    table = results.variance_components().dropna()
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    if seed % 4 == 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rg.RobustGEEWarning)
            robust = smf.robust_mixedlm(formula, data).fit("satterthwaite")
        assert robust.df_inference.between(1, len(data)).all() or "degrees of freedom are" in str(robust.summary())


@pytest.mark.parametrize("df", [0.3, 500.0])
def test_impossible_degrees_of_freedom_are_never_silent(df, monkeypatch):
    monkeypatch.setattr(ModelDf, "df_each", lambda self, contrasts: np.full(len(contrasts), df))
    with pytest.warns(rg.RobustGEEWarning, match=f"degrees of freedom are {df:.3g}, from 108 rows"):
        results = classical("distance ~ age + (1 | subject)", rg.datasets.load_dental())
    with pytest.warns(rg.RobustGEEWarning, match="degrees of freedom are"):
        means = results.marginal_means("age")
    assert "cannot be trusted" in " ".join(str(means).split())


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_semidefinite_point_is_that_of_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(4, 3, 3))
    slopes += slopes.transpose(0, 2, 1)
    point = 3 * rng.normal(size=4)
    lowest = {"type": "ineq", "fun": lambda x: np.linalg.eigvalsh(np.eye(3) + np.tensordot(x, slopes, 1))}
    expected = optimize.minimize(lambda x: ((x - point) ** 2).sum(), np.zeros(4), constraints=lowest, tol=1e-12)
    found = nearest_semidefinite(point, np.eye(3), slopes)
    # The problem is strictly convex, so a feasible point that is as near is the same point.
    assert lowest["fun"](found).min() > -1e-10
    assert ((found - point) ** 2).sum() == pytest.approx(expected.fun, abs=1e-6)
