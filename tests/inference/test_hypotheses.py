import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import FORMULA, TERMS, fit, model, study, unbalanced

import robustgee as rg
import robustgee.formula.api as smf

NULL = "arm[T.b] = 0, arm[T.c] = 0"


def test_least_squares_tests_equal_their_classical_forms():
    frame = unbalanced()
    results = smf.robust_gee("y" + TERMS, "subject", frame, norm="least_squares").fit()
    assert results.score_test(NULL).statistic == pytest.approx(results.wald_test(NULL).statistic)
    assert results.drop_in_dispersion_test("x = 0.2").pvalue == pytest.approx(results.wald_test("x = 0.2").pvalue)
    full, null = (smf.ols(formula, frame).fit() for formula in ("y" + TERMS, "y ~ t + x"))
    assert results.get_robustcov_results("naive").drop_in_dispersion_test(NULL).statistic == pytest.approx(
        (null.ssr - full.ssr) / full.scale
    )


def test_robust_score_test_equals_statsmodels():
    frame, options = unbalanced(), {"family": sm.families.Poisson()}
    results = smf.robust_gee("count" + TERMS, "subject", frame, norm="least_squares", **options).fit("robust")
    expected = smf.gee("count" + TERMS, "subject", frame, **options).compare_score_test(
        smf.gee("count ~ t + x", "subject", frame, **options).fit(ctol=1e-10)
    )
    assert results.score_test(NULL).statistic == pytest.approx(expected["statistic"], rel=1e-6)


def test_score_test_is_close_to_wald_near_the_null(estimator):
    results, null = fit(estimator, study(n_subjects=1500)), "t:group = 0.04, x = 0.27"
    wald, score = results.wald_test(null), results.score_test(null)
    assert wald.statistic > 1
    assert score.statistic == pytest.approx(wald.statistic, rel=0.2)
    assert results.score_test("x = 0").pvalue < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"norm": "wilcoxon"},
        {"norm": "wilcoxon", "cov_struct": "ar1"},
        {"norm": "normal_scores"},
        {"norm": "wilcoxon", "leverage": "gr"},
        {},
        {"norm": "tukey"},
        {"norm": "median"},
        {"scale_by": "visit"},
    ],
    ids=str,
)
def test_drop_test_allows_for_a_wrong_working_structure(options):
    results = fit(
        "robust_gee",
        study(n_subjects=1500, correlation=0.9, outliers=0),
        "y ~ t + group + x",
        **{"cov_struct": None} | options,
    )
    null = f"group = {results.params['group'] + 2.5 * results.bse['group']}"
    assert results.drop_in_dispersion_test(null).statistic == pytest.approx(2.5**2, rel=0.25)
    if "cov_struct" not in options:
        assert results.get_robustcov_results("naive").drop_in_dispersion_test(null).statistic > 2 * 2.5**2


@pytest.mark.parametrize("term", ["t", "Intercept"])
@pytest.mark.parametrize(
    "options", [{}, {"cov_struct": "unstructured"}, {"cov_struct": None, "scale_by": "visit"}], ids=str
)
def test_rank_drop_test_sees_effects_that_an_added_constant_could_absorb(term, options):
    results = fit("rank_gee", study(n_subjects=600, outliers=0), "y ~ t + group + x", **options)
    at, away = (
        results.drop_in_dispersion_test(f"{term} = {results.params[term] + k * results.bse[term]}") for k in (0, 3)
    )
    assert at.statistic < 0.05
    assert away.statistic == pytest.approx(9, rel=0.25)


def test_score_test_is_never_silent_on_a_huge_effect():
    for seed in range(10):
        frame = study(n_subjects=40, family="poisson", params=(1, 0.1, 2, 0, 0), outliers=0, seed=seed)
        results = fit("robust_gee", frame, "y ~ t + group", family="poisson", cov_struct="exchangeable")
        try:
            assert results.score_test("group = 0").pvalue <= 0.01
        except (rg.RobustGEEWarning, rg.FitError) as message:  # Warnings are errors here.
            assert "use wald_test" in str(message)


@pytest.mark.parametrize(
    ("name", "options", "null"),
    [("robust_gee", {}, "x = 0"), ("trimmed_gee", {}, "x = 0"), ("el_gee", {}, "x = 0"), ("growth_curve", {}, "x = 0")],
)
def test_drop_test_says_why_not(name, options, null):
    with pytest.raises(ValueError, match=r"no drop in dispersion.*score_test"):
        fit(name, study(), **options).drop_in_dispersion_test(null)


def test_score_test_warns_when_the_null_fit_rejects_the_effect():
    frame = study(treated=0.25, params=(0, 0, 30, 0, 0))
    with pytest.warns(rg.RobustGEEWarning, match="use wald_test"):
        fit("trimmed_gee", frame, "y ~ group").score_test("group = 0")


def test_a_simple_null_needs_no_free_coefficient(estimator):
    results = fit(estimator, study(params=(1, 0, 0, 0, 0.3), outliers=0), "y ~ x")
    assert results.score_test((np.eye(2), [1, 0.3])).pvalue > 0.01
    assert results.score_test((np.eye(2), [1, 0.8])).pvalue < 0.01


def test_nonlinear_wald_is_the_delta_method():
    results = fit("rank_gee", study())
    params, covariance = results.params.to_numpy(), results.cov_params().to_numpy()
    gradient = np.array([0, 0, 1 / params[4], 0, -params[2] / params[4] ** 2])
    expected = (params[2] / params[4] - 1) ** 2 / (gradient @ covariance @ gradient)
    for ratio in (lambda b: b["group"] / b["x"] - 1, lambda b: [b[2] / b[4] - 1]):
        assert results.nonlinear_wald_test(ratio).statistic == pytest.approx(expected, rel=1e-5)


def test_a_test_prints_its_null_and_reference():
    results = fit("robust_gee", study())
    test = results.wald_test("t:group = 0, group = 2 * x")
    assert "t:group = 0, group - 2 x = 0" in str(test)
    assert f"F(2, {test.df_denom:.4g})" in str(test)
    assert "chi2(2)" in str(results.get_robustcov_results("robust").wald_test(np.eye(5)[1:3]))
    assert results.wald_test("x = 0, 2 * x = 0").df_num == 1
    with pytest.raises(ValueError, match="contradict"):
        results.wald_test("x = 0, x = 1")
    with pytest.raises(ValueError, match="Did you mean 'group'"):
        results.wald_test("t = 0, grup = 0")


def test_constraints_equal_an_offset(estimator):
    frame = study()
    results = model(estimator, frame, "y ~ t + group + I(t * t)").fit_constrained("group = 0.4")
    expected = fit(estimator, frame, "y ~ t + I(t * t)", offset=0.4 * frame.group)
    tolerance = 0.1 if estimator == "growth_curve" else 1e-5  # Its covariance still allows for group.
    assert_allclose(results.params.drop("group"), expected.params, atol=tolerance)
    assert results.params["group"] == pytest.approx(0.4)
    assert results.bse["group"] == 0
    assert_allclose(results.bse.drop("group"), expected.bse, rtol=2 * tolerance)
    assert "Constraints: group = 0.4" in results.summary().as_text()


def test_terms_and_pairwise_equal_statsmodels():
    frame = unbalanced()
    results, expected = (
        smf.robust_gee("y" + TERMS, "subject", frame, norm="least_squares").fit("robust"),
        smf.gee("y" + TERMS, "subject", frame).fit(),
    )
    assert_allclose(results.wald_test_terms().table, expected.wald_test_terms(scalar=True).table.astype(float))
    found, pairs = results.t_test_pairwise("arm").result_frame, expected.t_test_pairwise("arm").result_frame
    assert list(found.index) == list(pairs.index)
    assert_allclose(found[pairs.columns].astype(float), pairs.astype(float))
    assert list(
        fit("robust_gee", study(), FORMULA)
        .wald_test_terms(combine_terms=["group"], skip_single=True)
        .table.df_constraint
    ) == [2]
