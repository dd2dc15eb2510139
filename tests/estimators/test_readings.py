"""A subject that can be read in two ways: the rule that chooses, and the word to the user."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from support import fault

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._estimators.conditional import solver

CONDITIONAL = {"time": "t", "cov_struct": "exchangeable", "residuals": "conditional"}
quiet = pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")


def two_roots(data=None):
    return smf.robust_gee("y ~ t * g + x", "id", fault("two_roots") if data is None else data, **CONDITIONAL)


@quiet
@pytest.mark.parametrize(
    "model",
    [
        two_roots,
        lambda: smf.robust_gee(
            "y ~ t * group", "subject", rg.datasets.simulate(30, 5, errors="t3", seed=25), **CONDITIONAL
        ),
        lambda: smf.robust_mixedlm("y ~ t * g + x + (1 | id)", fault("visit_spread"), time="t", scale_by="visit"),
    ],
)
def test_the_root_does_not_depend_on_the_seed(model):
    first, *others = (model().fit(seed=seed) for seed in range(5))
    for other in others:
        assert_allclose((other.params - first.params) / first.bse, 0, atol=0.01)


@quiet
def test_nor_on_a_slight_change_of_one_row_or_on_the_sign():
    data = fault("two_roots")
    first = two_roots().fit()
    for change in (-0.002, 0.002):
        assert_allclose(
            two_roots(data.assign(y=data.y + change * (data.index == 155))).fit().tvalues, first.tvalues, atol=0.01
        )
    assert_allclose(two_roots(data.assign(y=-data.y)).fit(seed=1).tvalues, -first.tvalues, atol=0.01)


def dense_loss(results, data):
    """The loss of the method page for an exchangeable fit, from dense matrices and the reported weights."""
    norm = results.model.norm
    of_subjects = results._analysis.fit.solution.state.subject_weights
    grid = np.linspace(2.5, 4.5, 4001)

    def price(weight):
        z = np.interp(-weight, -norm.weights(grid), grid)
        return integrate.quad(lambda x: float(norm.psi(np.array(x))), 0, z, points=[2.5])[0] - (weight * z) ** 2 / 2

    total, information = 0.0, 0.0
    for u, (_, rows) in zip(of_subjects, data.groupby("id"), strict=True):
        n = len(rows)
        rho = results.cov_struct.dep_params
        V = results.scale * ((1 - rho) * np.eye(n) + rho)
        weights = np.maximum(results.robust_weights[rows.index].to_numpy() / u, 1e-9)
        added = np.zeros(n)
        for _ in range(200):
            W = np.linalg.inv(V + np.diag(added))
            P = W - (1 - u) * np.outer(W.sum(1), W.sum(1)) / W.sum()
            added = (1 / P.diagonal() - added) * (1 / weights - 1)
        scores = P @ results.resid[rows.index]
        total += (np.linalg.slogdet(V)[1] + scores @ V @ scores) / 2 + sum(price(w) for w in [u, *weights] if w < 1)
        X = results.model.exog[rows.index]
        information += X.T @ np.linalg.solve(V, X)
    return total + np.linalg.slogdet(information)[1] / 2


@quiet
def test_the_root_with_the_smaller_loss_is_kept(monkeypatch):
    data = fault("two_roots")
    chosen = two_roots().fit()
    monkeypatch.setattr(solver, "best_reading", lambda model, maxiter: (model, []))
    roots = [two_roots().fit(seed=seed) for seed in (0, 1)]
    assert [round(root.pvalues["x"], 3) for root in roots] == [0.075, 0.017]
    best = min(roots, key=lambda root: dense_loss(root, data))
    assert_allclose(chosen.tvalues, best.tvalues, atol=0.01)


def test_the_user_is_told_who_it_is_and_what_the_other_reading_gives():
    with pytest.warns(rg.RobustGEEWarning, match="Subject 35 can be read in two ways") as caught:
        results = two_roots().fit()
    message = str(caught[0].message)
    assert "'x'" in message
    assert "p = 0.075" in message
    assert "p = 0.017" in message
    assert "two ways" in str(results.t_test("x = 0"))


@quiet
def test_down_weighting_does_not_make_a_visit_lose_its_variance():
    model = smf.robust_mixedlm("y ~ t * g + x + (1 | id)", fault("visit_spread"), time="t", scale_by="visit")
    # The classical variance at the first visit is 0.76.
    assert model.fit().variance_components()["estimate"].iloc[1] == pytest.approx(0.76, rel=0.3)


def test_spreads_by_the_mean_converge_in_both_fits():
    results = smf.robust_mixedlm("y ~ t * arm + x + (1 | id)", fault("mean_spread"), scale_by="mean").fit()
    assert 0 < results.combined_test("x = 0").pvalue < 1


def test_clean_studies_are_hardly_ever_told():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(40):
            smf.robust_gee("y ~ t * group", "subject", rg.datasets.simulate(30, 4, seed=seed), **CONDITIONAL).fit()
    assert not [warning for warning in caught if "two ways" in str(warning.message)]
