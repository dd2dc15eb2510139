"""Sample sizes against the figures in the tests of R's longpower, and draws against the covariance that was fitted."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.power import NormalIndPower, TTestIndPower

import robustgee as rg
import robustgee.formula.api as smf

pytestmark = pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
LAGS = np.abs(np.arange(4) - np.arange(4)[:, None])


@pytest.mark.parametrize(("correlation", "expected"), [(0.2, 313), (0.5, 196), (0.8, 79)])
def test_slopes_under_an_exchangeable_covariance(correlation, expected):
    cov = 100 * (correlation + (1 - correlation) * np.eye(3))
    plan = rg.plan_trial([0, 2, 5], cov, 0.5, "slope", alternative="one-sided", robust=False)
    assert np.ceil(plan.sample_size()).tolist() == [expected, expected]


def test_random_slopes_and_dropout():
    times = np.linspace(0, 1.5, 7)
    design = np.column_stack([np.ones(7), times])
    between = 0.8 * np.sqrt(55 * 24)
    cov = design @ [[55, between], [between, 24]] @ design.T + 10 * np.eye(7)
    assert rg.plan_trial(times, cov, 1.5, "slope", robust=False).sample_size()[0] == pytest.approx(207.31, abs=0.005)

    cov = 0.5 ** (LAGS / 3)
    with_dropout, without = (rg.plan_trial(range(4), cov, 0.5, retention=share).sample_size() for share in (0.7, None))
    assert with_dropout[1] / without[1] == pytest.approx(1.23318, abs=1e-5)


@pytest.mark.parametrize("test", ["last", "slope", "average"])
def test_information_is_summed_over_the_patterns_of_both_arms(test):
    generator = np.random.default_rng(1)
    times, cov = np.array([1, 2, 4, 9]), np.cov(generator.normal(size=(4, 9)))
    retention = np.array([[0.95, 0.9, 0.9, 0.6], [1, 0.7, 0.6, 0.5]])
    design = np.vander(times, 2) if test == "slope" else np.eye(4)
    contrast = {"last": [0, 0, 0, 1], "slope": [1, 0], "average": [0.25] * 4}[test]
    variance = 0
    for share, retained in zip((1 / 3, 2 / 3), retention, strict=True):
        patterns = enumerate(-np.diff(retained, append=0), start=1)
        information = sum(p * design[:k].T @ np.linalg.inv(cov[:k, :k]) @ design[:k] for k, p in patterns)
        variance += contrast @ np.linalg.inv(share * information) @ contrast
    total = variance * (stats.norm.isf(0.005) + stats.norm.ppf(0.9)) ** 2 / 0.01
    plan = rg.plan_trial(times, cov, -0.1, test, retention, 2, 0.01, robust=False)
    assert_allclose(plan.sample_size(0.9), [total / 3, 2 * total / 3])
    assert plan.power(total) == pytest.approx(0.9)


def test_one_visit_is_the_comparison_of_two_means():
    plan = rg.plan_trial([0], 4.0, 1, allocation=3, robust=False)
    assert_allclose(plan.power([8, 200]), NormalIndPower().power(0.5, np.array([2, 50]), 0.05, 3))
    assert 1.005 < rg.plan_trial([0], 4.0, 1, allocation=3).sample_size()[0] / plan.sample_size()[0] < 1.03
    assert plan.summary_frame().loc[0.8, "control"] == np.ceil(NormalIndPower().solve_power(0.5, None, 0.05, 0.8, 3))
    assert str(pickle.loads(pickle.dumps(plan))) == str(plan)
    with pytest.warns(rg.RobustGEEWarning, match="overstates"):
        rg.plan_trial([0], 1, 2).sample_size()


def test_a_pilot_gives_its_covariance():
    dental = rg.datasets.load_dental()
    mixed = smf.robust_mixedlm("distance ~ age * male + (age | subject)", dental).fit()
    design = np.array([[1, 9], [1, 10.5], [1, 16]])
    cov = design @ np.asarray(mixed.cov_re) @ design.T + mixed.scale * np.eye(3)
    assert_allclose(*(rg.plan_trial(design[:, 1], each, 0.1, "slope").sample_size() for each in (mixed, cov)))
    mmrm = smf.robust_mmrm("distance ~ age * male", dental, groups="subject", time="age").fit()
    cov = mmrm.cov_within.loc[[8, 14], [8, 14]]
    assert_allclose(*(rg.plan_trial([8, 14], each, 1, retention=0.5).sample_size() for each in (mmrm, cov)))
    with pytest.raises(ValueError, match="only at the times"):
        rg.plan_trial([0, 1], mmrm, 1)
    with pytest.raises(ValueError, match="as independent"):
        rg.plan_trial([0, 1], smf.robust_gee("distance ~ age", "subject", dental).fit(), 1)


@pytest.mark.parametrize(
    "options",
    [
        {"times": [0, 0]},
        {"cov": np.eye(3)},
        {"cov": np.ones((2, 2))},
        {"difference": 0},
        {"retention": [0.5, 0.9]},
        {"retention": 80},
        {"allocation": 0},
        {"alpha": 5},
        {"alternative": "smaller"},
        {"test": "first"},
    ],
)
def test_a_wrong_plan_names_its_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rg.plan_trial(**{"times": [0, 1], "cov": np.eye(2), "difference": 1} | options)


@pytest.fixture(scope="module")
def pilot():
    data = rg.datasets.simulate(80, 4, params=(20, 1, 2, 0, 0), seed=3).sample(frac=1, random_state=0)
    data["y"] += (data.y - 22) * (0.3 * data.t + 0.5 * data.group)
    return data.assign(t=data.t * 1.5, rater=data.subject % 7, size=1 + data.t)


def copies(rows, count=4000):
    return rows.loc[rows.index.repeat(count)].assign(subject=np.tile(np.arange(count), len(rows))).reset_index()


MEAN = "y ~ t * group"
NORMAL = {
    "mmrm": lambda data: smf.robust_mmrm(MEAN, data, groups="subject", time="t"),
    "by arm": lambda data: smf.robust_mmrm(MEAN, data, groups="subject", time="t", cov_struct="ar1", cov_by="group"),
    "slope": lambda data: smf.robust_mixedlm(MEAN + " + (t | subject)", data, time="t", scale_by="visit"),
    "serial": lambda data: smf.robust_mixedlm(MEAN, data, groups="subject", time="t", serial="ar1", var_weights="size"),
    "power": lambda data: smf.robust_gee(
        MEAN, "subject", data, time="t", residuals="conditional", cov_struct="ar1", scale_by="visit"
    ),
    "cholesky": lambda data: smf.robust_gee(
        MEAN, "subject", data, time="t", residuals="conditional", cov_struct="cholesky"
    ),
}


@pytest.mark.parametrize("name", NORMAL)
def test_draws_have_the_fitted_mean_and_covariance(pilot, name):
    results = NORMAL[name](pilot).fit()
    one = pilot[pilot.subject == pilot[pilot.group == 1].subject.iloc[0]].sort_values("t").iloc[[0, 2, 3]]
    draws = results.simulate(copies(one), params={"t:group": 5}).to_numpy().reshape(3, -1)
    cov = (results.cov_within.loc[1] if name == "by arm" else results.cov_within).loc[one.t, one.t].to_numpy()
    mean = results.predict(one) + (5 - results.params["t:group"]) * one.t
    white = np.linalg.solve(np.linalg.cholesky(cov), draws - mean.to_numpy()[:, None])
    # Four Monte Carlo errors
    assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(4000))
    assert_allclose(np.cov(white), np.eye(3), atol=4 * np.sqrt(2 / 4000))


def test_own_rows_are_drawn_as_the_same_rows_given_anew(pilot):
    results = NORMAL["slope"](pilot.sort_values(["subject", "t"])).fit()
    own = results.simulate(seed=1)
    pd.testing.assert_series_equal(own, results.simulate(pilot.sort_values(["subject", "t"]), seed=1))
    assert not np.isin(own, results.simulate(seed=2)).any()
    with pytest.raises(ValueError, match="other times"):
        results.simulate(pilot.assign(t=pilot.t + 1))
    with pytest.raises(ValueError, match="missing"):
        results.simulate(pilot.assign(group=pilot.group.where(pilot.t > 0)))


@pytest.mark.parametrize(
    "build",
    [
        lambda data: smf.robust_mixedlm("y ~ t + (1 | subject) + (1 | item)", data),
        lambda data: smf.robust_mixedlm("y ~ t + (1 | site/subject)", data),
        lambda data: smf.robust_mixedlm("y ~ t + (1 | subject)", data, scale_by="dose"),
        lambda data: smf.robust_mixedlm("y ~ t + (1 | subject)", data, scale_by="mean"),
        lambda data: smf.robust_gee(
            "n ~ t",
            "subject",
            data,
            family="negative_binomial",
            residuals="conditional",
            cov_struct="exchangeable",
            exposure="dose",
        ),
        lambda data: smf.robust_gee(
            "y ~ t", "subject", data, family="gamma", link="log", residuals="conditional", cov_struct="exchangeable"
        ),
    ],
)
def test_a_fit_to_the_draws_finds_the_variances_again(build):
    generator = np.random.default_rng(0)
    subject, t = np.divmod(np.arange(4000), 4)
    data = pd.DataFrame({"subject": subject, "t": t, "site": subject // 4, "item": generator.integers(300, size=4000)})
    level = generator.normal(size=1000)[subject] + generator.normal(size=250)[data.site]
    data["dose"] = generator.uniform(1, 4, 4000)
    data["y"] = (
        20 + 4 * t + 2 * level + 2 * generator.normal(size=300)[data.item] + data.dose * generator.normal(size=4000)
    )
    data["n"] = generator.negative_binomial(5, 5 / (5 + data.dose * np.exp(1 + level / 2)))
    first = build(data).fit()
    draws = first.simulate(data)
    second = build(data.assign(**{draws.name: draws})).fit()
    assert (np.abs(first.params - second.params) < 4 * first.bse).all()
    table = first.variance_components()
    assert (np.abs(table.estimate - second.variance_components().estimate) < 4 * table["std err"]).all()


def test_a_fit_with_no_joint_distribution_says_so(pilot):
    for results in (smf.robust_gee(MEAN, "subject", pilot).fit(), smf.rank_gee(MEAN, "subject", pilot).fit()):
        for call in (results.simulate, lambda results=results: results.power("t = 0", 20)):
            with pytest.raises(NotImplementedError, match="nothing to draw from"):
                call()


def test_power_is_that_of_the_t_test_on_the_subjects_means():
    data = rg.datasets.simulate(30, 2, seed=1)
    results = smf.robust_mixedlm("y ~ group + (1 | subject)", data, norm="least_squares").fit("satterthwaite")
    spread = np.sqrt(results.cov_re.iloc[0, 0] + results.scale / 2)
    table = results.power("group = 0", 16, {"group": spread}, runs=100).summary_frame(alpha=0.001)
    assert table.iloc[0, 3] < TTestIndPower().power(1, 8, 0.05) < table.iloc[0, 4]
    assert table.iloc[0, 1] == pytest.approx(spread / 2, rel=0.07)
    assert table["power"].equals(table["classical power"])


def test_outliers_cost_the_classical_fit_its_power_and_a_failure_is_no_acceptance(pilot):
    results = NORMAL["mmrm"](pilot).fit("kenward_roger")
    with pytest.warns(rg.RobustGEEWarning, match="fits failed"):
        power = results.power("t = 0", [40, 3], {"t": 0.4}, outliers=0.1, runs=12)
    table = power.summary_frame()
    assert table.loc[3, "failed"] == 12 and np.isnan(table.loc[3, "power"])
    assert table.loc[40, "failed"] == 0 and table.loc[40, "power"] > table.loc[40, "classical power"] + 0.25
    assert str(pickle.loads(pickle.dumps(power))) == str(power)
    assert power.plot().axes[0].get_ylabel() == "Power, %"


def test_a_labelled_covariance_is_put_in_the_order_of_the_visits():
    times = [2, 4, 12]
    matrix = np.diag([1.0, 2, 6]) + 1
    expected = rg.plan_trial(times, matrix, 1).sample_size()
    for labels in (times, [f"Week {time}" for time in times], [1, 2, 3]):
        table = pd.DataFrame(matrix, labels, labels).iloc[[2, 0, 1], [1, 2, 0]]
        assert rg.plan_trial(times, table, 1).sample_size() == expected

    data = rg.datasets.simulate(40, 3, seed=0)
    data["visit"] = "Week " + data.t.map(dict(enumerate(times))).astype(str)
    fit = smf.robust_mmrm("y ~ visit", data, groups="subject", time="visit").fit()
    expected = rg.plan_trial(times, fit.cov_within.to_numpy(), 1, "slope").sample_size()
    assert rg.plan_trial(times, fit, 1, "slope").sample_size() == expected


def test_a_factor_within_the_subjects_grows_with_them_beside_a_crossed_one():
    generator = np.random.default_rng(0)
    s, item = np.divmod(np.arange(16 * 12), 12)
    data = pd.DataFrame({"s": s, "item": item, "cond": (s + item) % 2})
    levels = (s, item, 2 * s + data.cond, data.index)
    data["y"] = sum(generator.normal(size=codes.max() + 1)[codes] for codes in levels)
    results = smf.robust_mixedlm("y ~ cond + (1 | s) + (1 | s:cond) + (1 | item)", data).fit()
    power = results.power("cond = 0", 144, runs=3)
    # Nine times the subjects give a third of the error of a contrast within subjects and items.
    assert power.summary_frame()["std err"][144] == pytest.approx(results.bse["cond"] / 3, rel=0.15)
    assert "levels of s. Every size has the fit's 12 levels of item." in " ".join(str(power).split())


def test_a_pilot_without_times_is_not_read_in_other_units():
    data = rg.datasets.simulate(60, 4, cov_struct="ar1").eval("week = 4 * t")
    serial = smf.robust_mixedlm("y ~ t + (week | subject)", data, serial="ar1").fit()
    timed = smf.robust_mixedlm("y ~ t + (week | subject)", data, serial="ar1", time="week").fit()
    sizes = [rg.plan_trial([0, 4, 8, 12], each, 0.05, "slope").sample_size() for each in (serial, timed)]
    assert_allclose(*sizes, rtol=1e-3)
    with pytest.raises(ValueError, match="only the order of its visits"):
        rg.plan_trial([1, 2], serial, 1)
    with pytest.raises(ValueError, match="which column is its time"):
        rg.plan_trial([0, 4, 8, 12], smf.robust_mixedlm("y ~ t + (x | subject)", data).fit(), 1)


def test_a_pilot_from_arrays_keeps_its_random_slope():
    data = rg.datasets.simulate(60, 4)
    exog = data[["t"]].assign(const=1.0)
    of_arrays = rg.RobustMixedLM(data.y, exog, data.subject, exog_re=exog[["t"]], time=data.t).fit()
    of_formula = smf.robust_mixedlm("y ~ t + (0 + t | subject)", data, time="t").fit()
    assert_allclose(*(rg.plan_trial(range(4), each, 0.5).sample_size() for each in (of_arrays, of_formula)), rtol=1e-3)


def test_new_rows_need_the_fits_offset(pilot):
    results = smf.robust_mixedlm("y ~ t + (1 | subject)", pilot, offset=pilot.t + 5.0).fit()
    with pytest.raises(ValueError, match="New rows need an offset"):
        results.simulate(pilot)


def test_named_visits_are_not_taken_for_times():
    data = rg.datasets.simulate(60, 4, cov_struct="ar1")
    data["visit"] = pd.Categorical("Week " + (2 * data.t).astype(int).astype(str), ordered=True)
    serial = smf.robust_mixedlm("y ~ t + (1 | subject)", data, time="visit", serial="ar1").fit()
    plans = (rg.plan_trial([0, 2, 4, 6], cov, 0.3, "average") for cov in (serial, serial.cov_within.to_numpy()))
    assert_allclose(*(plan.sample_size() for plan in plans))
    with pytest.raises(ValueError, match="only the order of its visits"):
        rg.plan_trial([0, 2], serial, 0.3)
    with pytest.raises(ValueError, match="which column is its time"):
        rg.plan_trial(range(4), smf.robust_mixedlm("y ~ t + (t | subject)", data[::-1]).fit(), 0.3)


def test_an_arm_with_no_main_effect_keeps_its_share():
    data = rg.datasets.simulate(60, 3).eval("arm = subject % 2")
    results = smf.robust_mixedlm("y ~ t + t:arm + (1 | subject)", data).fit()
    # Every second subject, taken in the order of their labels, would all be in one arm.
    assert results.power("t:arm = 0", 30, runs=3).summary_frame().failed.tolist() == [0]
