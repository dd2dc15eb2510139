"""The conditional fit against a dense version that follows its method page, and shares no code with the package."""

import dense_conditional as dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._estimators.conditional import solver
from robustgee._estimators.conditional.search import iteration
from robustgee._estimators.conditional.search.start import find_first_weights
from robustgee._estimators.spread import Limits

# The spoiled subjects are all in one arm.
pytestmark = pytest.mark.filterwarnings("ignore:The down-weighted rows are tied")

VISITS = np.arange(6.0)
SLOPES = np.column_stack([np.ones(6), VISITS])
TRUTHS = {
    "exchangeable": np.eye(6) + 4,
    "ar1": 4 * 0.8 ** np.abs(np.subtract.outer(VISITS, VISITS)),
    "slope": np.eye(6) + SLOPES @ np.array([[4, 0.2], [0.2, 0.4]]) @ SLOPES.T,
}
# The true covariance and the one that is fitted. Independence and the last AR(1) are wrong working structures.
CASES = [
    ("exchangeable", "exchangeable"),
    ("exchangeable", "independence"),
    ("ar1", "ar1"),
    ("exchangeable", "ar1"),
    ("ar1", "cholesky"),
    ("slope", "slope"),
]
PARAMS = np.array([10, 1, 2, 0.5])


def spoiled(truth, n_subjects=100, n_treated=50):
    """Twelve subjects have one row off by 3 to 30 conditional SD, and six more have a level off by 3 to 20 SD."""
    generator, precision = np.random.default_rng(0), np.linalg.inv(TRUTHS[truth])
    treated = 1.0 * (np.arange(n_subjects) >= n_subjects - n_treated)
    X = np.concatenate([np.broadcast_to(SLOPES, (n_subjects, 6, 2)), treated[:, None, None] * SLOPES], axis=2)
    errors = generator.standard_normal((n_subjects, 6)) @ np.linalg.cholesky(TRUTHS[truth]).T
    visits = np.arange(12) % 6
    errors[np.arange(12), visits] += np.geomspace(3, 30, 12) / np.sqrt(precision.diagonal()[visits])
    errors[12:18] += np.array([3, -3.5, 4, -4.5, 10, -20])[:, None] / np.sqrt(precision.sum())
    return X @ PARAMS + errors, X


def package_model(y, X, fitted, **options):
    frame = pd.DataFrame({"y": y.ravel(), "t": X[..., 1].ravel(), "group": X[..., 2].ravel()})
    frame["subject"] = frame.index // 6
    if fitted == "slope":
        return smf.robust_mixedlm("y ~ t + group + t:group", frame, "~ t", groups="subject", time="t", **options)
    options |= {"residuals": "conditional", "cov_struct": fitted}
    return smf.robust_gee("y ~ t + group + t:group", "subject", frame, time="t", **options)


def dense_structure(fitted):
    return dense.Mixed(SLOPES) if fitted == "slope" else dense.WORKING_STRUCTURES[fitted](6)


def dense_fit(y, X, fitted):
    return dense.fit(y, X, "mixed", SLOPES) if fitted == "slope" else dense.fit(y, X, fitted)


def assert_agree(results, expected):
    errors = np.sqrt(expected.robust_covariance.diagonal())
    weights = expected.row_weights * expected.subject_weights[:, None]
    assert_allclose((results.params - expected.coefficients) / errors, 0, atol=0.005)
    assert_allclose(results.cov_within, expected.V, atol=1e-3 * expected.V.max())
    assert_allclose(results.robust_weights, weights.ravel(), atol=0.005)
    assert_allclose(results.standard_errors("robust"), errors, rtol=2e-3)
    assert_allclose(results.standard_errors("naive"), np.sqrt(expected.naive_covariance.diagonal()), rtol=1e-3)


def is_partial(weights):
    return (weights > 0.01) & (weights < 0.99)


@pytest.mark.parametrize(("truth", "fitted"), CASES)
def test_the_root_and_its_standard_errors(truth, fitted, monkeypatch):
    y, X = spoiled(truth)
    expected = dense_fit(y, X, fitted)
    assert is_partial(expected.row_weights).any()
    assert is_partial(expected.subject_weights).any()

    # The dense version stops at the first root. test_readings.py covers the choice between roots.
    monkeypatch.setattr(solver, "best_reading", lambda model, maxiter: (model, None))
    # The stopping rule promises the coefficients. The weights need a tighter one.
    results = package_model(y, X, fitted).fit()
    assert_allclose((results.params - expected.coefficients) / results.bse, 0, atol=0.005)
    monkeypatch.setattr(iteration, "_TOLERANCE", 1e-6)
    assert_agree(package_model(y, X, fitted).fit(), expected)


def test_the_cap_on_the_bread():
    """Two of five treated subjects are on the falling part of the score function, one on either side."""
    y, X = spoiled("exchangeable", n_treated=5)
    levels = (y - X @ PARAMS)[-5:].mean(axis=1)
    y[-5:] += (np.array([0, 0, 0, 7, -7]) - levels)[:, None]
    expected = dense_fit(y, X, "exchangeable")
    assert expected.uncapped_eigenvalues.max() > 0.6
    assert_agree(package_model(y, X, "exchangeable").fit(), expected)


@pytest.mark.parametrize(("truth", "fitted"), CASES)
def test_the_start(truth, fitted):
    """Other starts often end at the same root, so this looks at the weights with which the iteration begins."""
    y, X = spoiled(truth)
    fit = package_model(y, X, fitted).fit()._analysis.fit
    first = fit.solver._starting_model(fit.panel, None, Limits.of(fit.panel))
    started = iteration.Iteration(first)
    find_first_weights(started)
    model = started.model
    _, _, expected = dense.start(y, X, dense_structure(fitted), fit.panel.predictor.params(first.mean.coef))
    assert_allclose(model.precision.covariance.diagonal[:6] * model.settings.unit**2, expected.V.diagonal())
    assert_allclose(model.precision.subject_weights, expected.u, atol=1e-4)
    assert_allclose(model.row_weights, (1 - expected.a * dense.diagonal(expected.P)).ravel(), atol=1e-4)


def test_another_norm_keeps_the_variances_of_the_default_one():
    y, X = spoiled("exchangeable")
    results, expected = package_model(y, X, "exchangeable", norm="huber").fit(), dense_fit(y, X, "exchangeable")
    assert_allclose(results.cov_within, expected.V, rtol=1e-3)
    assert (results.robust_weights < 1).mean() > 0.15


def test_a_rejected_row_has_no_leverage():
    y, X = spoiled("exchangeable")
    results = package_model(y, X, "independence").fit()
    is_rejected_row = (results.robust_weights == 0) & (results.robust_weights.index < 12 * 6)
    assert is_rejected_row.any()
    assert results.get_hat_matrix_diag()[is_rejected_row].max() < 1e-12


@pytest.mark.parametrize("fitted", ["exchangeable", "ar1", "slope"])
def test_the_size_of_an_absurd_value_does_not_matter(fitted):
    y, X = spoiled("exchangeable")
    found = []
    for value in (1e3, 1e30):
        y[50, 2] = value
        found.append(package_model(y, X, fitted).fit())
    assert_allclose((found[0].params - found[1].params) / found[0].bse, 0, atol=1e-3)


def test_least_squares_converges_where_one_huge_value_makes_the_effects_singular():
    y, X = spoiled("exchangeable")
    y[50, 2] = 99_999
    assert package_model(y, X, "slope", norm="least_squares").fit().converged


def test_a_fit_that_runs_out_of_rounds_says_so():
    y, X = spoiled("exchangeable")
    with pytest.warns(Warning, match="did not converge"):
        assert not package_model(y, X, "exchangeable").fit(maxiter=3).converged


def small_mixed_model(n_subjects, seed, errors, **options):
    frame = rg.datasets.simulate(n_subjects, 4, seed=seed, **errors)
    return smf.robust_mixedlm("y ~ t * group", frame, groups="subject", time="t", **options).fit()


@pytest.mark.filterwarnings("ignore:With 6 subjects")
def test_an_early_step_does_not_overshoot_to_another_root():
    errors = {"correlation": 0.7, "cov_struct": "ar1"}
    robust, classical = (
        small_mixed_model(6, 0, errors, re_formula="~ t", serial="ar1", norm=norm) for norm in (None, "least_squares")
    )
    assert robust.scale == pytest.approx(classical.scale, rel=0.1)


@pytest.mark.filterwarnings("ignore:With 4 subjects")
def test_steps_in_the_variances_that_swing_are_shortened():
    errors = {"correlation": 0.7, "cov_struct": "ar1"}
    assert small_mixed_model(4, 12, errors, serial="ar1", norm="least_squares").converged
