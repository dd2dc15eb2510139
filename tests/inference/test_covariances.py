import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import TERMS, fit, reference, study, unbalanced

import robustgee as rg
import robustgee.formula.api as smf

ANALYTIC = [
    "robust",
    "naive",
    "bias_reduced",
    "kauermann_carroll",
    "kackar_harville",
    "fay_graubard",
    "morel_bokossa_neerchal",
]


@pytest.fixture(scope="module")
def linear():
    return smf.robust_gee("y" + TERMS, "subject", unbalanced(), norm="least_squares").fit()


def test_default_equals_clubsandwich(linear):
    expected = reference()["cr2"]
    assert_allclose(
        [linear.bse, linear.df_inference, linear.pvalues],
        [expected[key] for key in ("bse", "df", "pvalues")],
        rtol=1e-6,
    )
    for htz in expected["htz"]:
        test = linear.wald_test(np.eye(5)[htz["columns"]])
        assert_allclose(
            [test.statistic, test.df_denom, test.pvalue], [htz["F"], htz["df_denom"], htz["pvalue"]], rtol=1e-6
        )
    assert_allclose(linear.standard_errors("bias_reduced"), reference()["cr3"]["bse"], rtol=1e-6)


def test_many_subjects_equal_the_matrix_formula():
    frame = study(n_subjects=1200)
    results = fit("robust_gee", frame, norm="least_squares", cov_struct=None)
    exog, inverse = results.model.exog, np.linalg.inv(results.model.exog.T @ results.model.exog)
    scores = []
    for rows in frame.groupby("subject").indices.values():
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - exog[rows] @ inverse @ exog[rows].T)
        scores.append(inverse @ exog[rows].T @ (vectors / np.sqrt(values)) @ vectors.T @ results.resid.to_numpy()[rows])
    assert_allclose(results.cov_params(), np.transpose(scores) @ scores, rtol=1e-8)


def test_fay_graubard_and_morel_equal_their_formulas(linear):
    exog, parts = linear.model.exog, unbalanced().groupby("subject").indices.values()
    inverse = np.linalg.inv(exog.T @ exog)
    scores = np.array([exog[rows].T @ linear.resid.to_numpy()[rows] for rows in parts])
    inflated = scores / np.sqrt(1 - np.minimum(0.75, [np.diag(exog[rows].T @ exog[rows] @ inverse) for rows in parts]))
    assert_allclose(
        linear.get_robustcov_results("fay_graubard").cov_params(), inverse @ inflated.T @ inflated @ inverse
    )
    (n_rows, size), naive = exog.shape, sm.OLS(linear.model.endog, exog).fit().cov_params()
    sandwich = (n_rows - 1) / (n_rows - size) * 45 / 44 * inverse @ scores.T @ scores @ inverse
    expected = sandwich + size / (45 - size) * max(1, np.trace(np.linalg.solve(naive, sandwich)) / size) * naive
    assert_allclose(linear.get_robustcov_results("morel_bokossa_neerchal").cov_params(), expected)


@pytest.mark.parametrize(("formula", "spare_visits"), [("y ~ t * group", 2), ("y ~ C(t) * group", 0)])
def test_the_allowance_for_an_estimated_matrix_follows_growth_curve_theory(formula, spare_visits):
    results = fit("robust_gee", study(dropout=0), formula, cov_struct="unstructured")
    assert results.cov_type == "kackar_harville"
    assert_allclose(results.bse / results.standard_errors("kauermann_carroll"), 1 / (1 - spare_visits / 59))


@pytest.mark.parametrize("cov_type", ANALYTIC)
def test_everything_uses_one_reference_distribution(estimator, cov_type):
    results = fit(estimator, study()).get_robustcov_results(cov_type)
    df, error, params = results.df_inference["x"], results.bse["x"], results.params["x"]
    reference_law = stats.norm() if np.isinf(df) else stats.t(df)
    expected = 2 * reference_law.sf(abs(params / error))
    found = [results.pvalues["x"], results.t_test("x = 0").pvalue, results.wald_test("x = 0").pvalue]
    found += [
        results.wald_test_terms().table.pvalue["x"],
        results.summary_frame().iloc[-1, 3],
        results.nonlinear_wald_test(lambda b: b["x"]).pvalue,
    ]
    assert_allclose(found, expected, rtol=1e-6)
    f_law = stats.f(1, results.df_resid if np.isinf(df) else df)
    assert results.f_test("x = 0").pvalue == pytest.approx(f_law.sf((params / error) ** 2), rel=1e-6)
    interval = params + error * reference_law.ppf([0.05, 0.95])
    assert_allclose([results.conf_int(0.1).loc["x"], results.t_test("x = 0").conf_int(0.1)[0]], [interval] * 2)
    assert f"{interval[1]:.3f}" in results.summary(alpha=0.1).as_text()
    assert_allclose(results.bse, results.model.fit(cov_type=cov_type).bse)
    assert linalg.eigvalsh(results.cov_params())[0] > 0


def test_sandwich_and_bootstrap_agree_with_many_subjects(estimator):
    results = fit(estimator, study(n_subjects=150, n_visits=3, outliers=0), "y ~ t + group")
    assert_allclose(results.bse, results.get_robustcov_results("bootstrap", n_boot=120).bse, rtol=0.25)


def test_errors_match_the_spread_of_estimates_under_a_wrong_structure():
    fits = [
        fit("robust_gee", rg.datasets.simulate(30, 4, correlation=0.8, seed=seed), cov_struct=None)
        for seed in range(300)
    ]
    assert_allclose(
        np.mean([each.bse for each in fits], axis=0), np.std([each.params for each in fits], axis=0), rtol=0.12
    )
