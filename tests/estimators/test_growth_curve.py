import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, fit, study

import robustgee as rg
import robustgee.formula.api as smf

# Satoh, Yanagihara and Kamo (2010), section 4 and Table 1.
COVARIANCE = [
    [3.343, 2.549, 3.659, 2.729],
    [2.549, 3.573, 3.551, 2.831],
    [3.659, 3.551, 5.180, 4.175],
    [2.729, 2.831, 4.175, 4.349],
]
GIRLS = [0.92, 0.92, 0.78, 0.92, 0.98, 0.98, 0.99, 0.95, 0.79, 0.08, 0.85]
BOYS = [0.68, 0.81, 0.61, 0.53, 0.65, 1.00, 0.90, 0.47, 0.00, 0.83, 0.90, 0.71, 0.00, 0.93, 0.62, 0.88]


@pytest.fixture(scope="module")
def dental():
    return smf.growth_curve("distance ~ age * male", "subject", rg.datasets.load_dental(), time="age").fit()


def matrices():
    wide = rg.datasets.load_dental().pivot(index="subject", columns="age", values="distance")
    return (wide, np.column_stack([np.ones(27), wide.index.str.startswith("M")]), np.array([np.ones(4), wide.columns]))


def test_every_number_of_the_paper(dental):
    assert_allclose(dental.params, [17.974, 0.468, 0.560, 0.178], rtol=0, atol=0.001)
    assert_allclose(dental.cov_within, COVARIANCE, rtol=0, atol=0.001)
    assert_allclose(
        [dental.distances.median(), dental.df_distance, dental.cutoff], [4.696, 5.334, 15.671], rtol=0, atol=0.001
    )
    assert_allclose(dental.distances.nlargest(2), [123.7, 55.8], rtol=0, atol=0.1)
    assert_allclose(dental.subject_weights, GIRLS + BOYS, rtol=0, atol=0.01)


def test_naive_covariance_is_the_papers(dental):
    _, between, within = matrices()
    weighted = between.T * dental.subject_weights.to_numpy()
    half = np.linalg.solve(weighted @ between, weighted)
    assert_allclose(
        dental.cov_naive,
        np.kron(half @ half.T, np.linalg.inv(within @ np.linalg.inv(dental.cov_within) @ within.T)),
        rtol=1e-6,
    )


def test_matrices_give_the_formula_fit(dental):
    results = rg.RobustGrowthCurve.from_matrices(*matrices()).fit()
    assert_same(results, dental)
    assert results.subject_weights["M09"] == 0
    assert_allclose(
        results.group_difference([1, 1], [1, 0]), dental.group_difference({"male": 1}, {"male": 0}), rtol=1e-5
    )


def test_matrices_take_missed_visits():
    wide, *rest = matrices()
    wide.loc["F03", 10] = np.nan
    long = rg.datasets.load_dental().query("subject != 'F03' or age != 10")
    assert_same(
        rg.RobustGrowthCurve.from_matrices(wide, *rest).fit(),
        smf.growth_curve("distance ~ age * male", "subject", long, time="age").fit(),
    )


def test_group_difference_is_a_contrast_at_each_time(dental):
    curve, test = (
        dental.group_difference({"male": 1}, {"male": 0}, times=[9, 13]),
        dental.t_test("male + 13 * age:male = 0"),
    )
    assert_allclose(
        curve.loc[13, ["difference", "ci_lower", "ci_upper", "pvalue"]],
        [*test.effect, *test.conf_int()[0], test.pvalue],
    )


@pytest.mark.parametrize("curve", ["(t + I(t**2))", "bs(t, df=3)"])
def test_curves_with_wild_subjects_dropout_and_gaps(curve):
    frame = study(n_subjects=2000, n_visits=5, outliers=0.1, wild_subjects=True, dropout=0.3).sample(
        frac=0.9, random_state=0
    )
    frame["y"] += 0.1 * frame.t**2 * frame.group
    results = fit("growth_curve", frame, f"y ~ {curve} * group + x")
    difference = results.group_difference({"group": 1}, {"group": 0})
    assert (abs(difference.difference - 0.5 - 0.1 * np.arange(5) ** 2) < 3 * difference.se).all()
    wild, sizes = frame.groupby("subject").outlier.first(), frame.groupby("subject").size()
    assert results.subject_weights[wild].max() == 0
    assert (
        np.ptp(results.subject_weights[~wild].groupby(pd.cut(sizes[~wild], [0, 2, 4, 5]), observed=True).mean()) < 0.1
    )
    assert_allclose(results.working_correlation, 0.5 + 0.5 * np.eye(5), atol=0.1)
