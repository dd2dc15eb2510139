"""Assumptions about those who left, against published figures and against imputation with the full jackknife."""

import pickle

import numpy as np
import pandas as pd
import pytest
import slow_leavers as slow
from generated_trials import trial
from numpy.testing import assert_allclose
from scipy import optimize
from support import published

import robustgee as rg
import robustgee.formula.api as smf

STRATEGIES = ["mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean"]
THERAPY = {"arm": "THERAPY", "reference": "PLACEBO"}
ARMS = {"arm": "arm", "reference": "A"}
CLASSICAL = {"norm": "least_squares"}


def antidepressant(data=None, extra="", **options):
    data = published("antidepressant") if data is None else data
    formula = f"CHANGE ~ (THERAPY + BASVAL) * C(VISIT){extra}"
    return smf.robust_mmrm(formula, data, groups="PATIENT", time="VISIT", **options).fit()


def mmrm(data, formula=slow.FORMULA, **options):
    return smf.robust_mmrm(formula, data, groups="id", time="week", **options).fit()


def effects(source, data):
    return source.marginal_means("arm", at={"week": data.week.max()}).contrasts("control")


def test_published_estimates_and_errors():
    """The jump is in the vignette of R's rbmi. The others are from a slow version that reproduces that one."""
    results = antidepressant(**CLASSICAL)
    anchored = results.sensitivity(**THERAPY, at={"VISIT": 7})
    sampling = results.sensitivity(**THERAPY, variance="sampling")
    assert anchored.params.index.tolist() == STRATEGIES
    assert_allclose(anchored.params, [-2.8018, -2.1256, -2.3707, -2.4492, -2.5139], atol=1e-4)
    assert_allclose(sampling.params, anchored.params)
    assert_allclose(anchored.bse, [1.1067, 1.1232, 1.1155, 1.1141, 1.1434], atol=0.002)
    assert_allclose(sampling.bse, [1.1067, 0.8581, 0.9811, 1.0008, 1.0291], atol=0.002)
    assert "information-anchored" in str(anchored)
    assert "repeated sampling" in " ".join(str(sampling).split())


@pytest.mark.parametrize(
    ("strategy", "estimate", "error"),
    [
        ("mar", -2.830, 1.123),
        ("jump_to_reference", -2.148, 1.135),
        ("copy_reference", -2.394, 1.112),
        ("copy_increments", -2.479, 1.112),
    ],
)
def test_random_imputations_agree_with_those_of_rbmi(strategy, estimate, error):
    """CAMIS reports these from 5,000 imputations. The analysis of covariance and Rubin's rules are written out here."""
    n = 1000
    completed = antidepressant(extra=" + GENDER", **CLASSICAL).assuming(strategy, **THERAPY).impute(n)
    is_last = (completed[0].VISIT == 7).to_numpy()
    last = completed[0][is_last]
    design = np.column_stack([last.THERAPY == "DRUG", np.ones(len(last)), last.BASVAL, last.GENDER == "M"])
    responses = np.column_stack([each.CHANGE.to_numpy()[is_last] for each in completed])
    coefficients, squares = np.linalg.lstsq(design, responses, rcond=None)[:2]
    within = squares.mean() / (len(last) - 4) * np.linalg.inv(design.T @ design)[0, 0]
    between = coefficients[0].var(ddof=1)
    assert coefficients[0].mean() == pytest.approx(estimate, abs=3 * np.sqrt(between * (1 / n + 1 / 5000)))
    noise = between * np.sqrt(2 / n + 2 / 5000) / (2 * error)
    assert np.sqrt(within + between) == pytest.approx(error, abs=3 * noise)


@pytest.mark.parametrize("cov_by", [None, "arm"])
@pytest.mark.parametrize("seed", range(3))
def test_estimates_equal_those_of_conditional_mean_imputation(seed, cov_by):
    """Three arms, gaps, subjects with no response, a strategy for each subject, and shifts by arm."""
    data = trial(seed, 25, 4, 3, gaps=0.08)
    data.loc[data.id < 3, "y"] = np.nan
    strategies = pd.Series(np.random.default_rng(seed).choice(STRATEGIES, 75))
    deltas = {"B": 1.5, "A": -0.5}
    scenario = mmrm(data, cov_by=cov_by, **CLASSICAL).assuming(strategies, **ARMS, delta=deltas)
    expected = slow.effects(data, slow.imputed(data, strategies, deltas, slow.mmrm(cov_by))[0])
    assert_allclose(effects(scenario, data).params, expected, atol=1e-5)


def test_errors_are_near_those_of_the_full_jackknife():
    data = trial(0, 30, 3, 3, leaving=-2.5)
    strategies = pd.Series(np.resize(STRATEGIES, 90))
    results = mmrm(data, **CLASSICAL)
    _, *expected = slow.analysis(data, strategies, {"C": 1.0}, slow.mmrm())
    for variance, errors in zip(("sampling", "anchored"), expected, strict=True):
        scenario = results.assuming(strategies, **ARMS, delta={"C": 1.0}, variance=variance)
        assert_allclose(effects(scenario, data).bse, errors, rtol=0.04)


def test_a_random_intercept_gives_what_an_exchangeable_covariance_does():
    data = trial(4, 30, 4, 2)
    mixed = smf.robust_mixedlm(slow.FORMULA + " + (1 | id)", data, time="week", **CLASSICAL).fit()
    found, expected = (fit.sensitivity(**ARMS) for fit in (mixed, mmrm(data, cov_struct="exchangeable", **CLASSICAL)))
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-3, atol=1e-5)


def test_missed_visits_need_no_rows_if_their_covariates_are_known():
    data = trial(5, 30).groupby("id").filter(lambda rows: rows.y.notna().any())
    found, expected = (mmrm(each).sensitivity(**ARMS) for each in (data.dropna().sample(frac=1, random_state=0), data))
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-6)


def test_a_covariate_that_varies_is_read_from_the_rows_of_missed_visits():
    data = trial(6, 30).assign(dose=np.random.default_rng(0).normal(size=240))
    formula = slow.FORMULA + " + dose"
    completed = mmrm(data, formula).assuming("mar", **ARMS).impute(1)[0]
    assert_allclose(completed.sort_values(["id", "week"]).dose, data.dose)
    with pytest.raises(ValueError, match="'dose' is not known for subject"):
        mmrm(data.dropna(), formula).assuming("mar", **ARMS)


def test_wild_values_hardly_move_any_strategy():
    data = published("antidepressant")
    wild = data.copy()
    wild.loc[wild.index[(wild.VISIT == 7) & (wild.THERAPY == "DRUG")][:2], "CHANGE"] += 40

    def moved(**options):
        before, after = (antidepressant(each, **options).sensitivity(**THERAPY).params for each in (data, wild))
        return (after - before).abs()

    assert moved().max() < 0.1
    assert moved(**CLASSICAL).min() > 0.5


def test_a_robust_estimate_is_linear_in_the_shift_however_large():
    results = antidepressant()
    scenarios = (results.assuming("mar", **THERAPY, delta={"DRUG": shift}) for shift in (0, 10, 20, 30, 40))
    estimates = [
        each.report("THERAPY", reference="PLACEBO", at={"VISIT": 7}).summary_frame().coef for each in scenarios
    ]
    # 20 of the 84 on the drug left.
    assert_allclose(np.diff([each["DRUG"] for each in estimates]), 10 * 20 / 84, rtol=0.02)


def test_a_shift_for_each_visit_moves_that_visit_alone():
    data = trial(7, 30)
    results = mmrm(data)
    weeks = data.week.unique()
    plain, listed, named = (
        results.assuming("mar", **ARMS, delta=delta).marginal_means("arm", "week").params.to_numpy()
        for delta in (None, {"B": [0, 0, 3, 0]}, {"B": {weeks[2]: 3}})
    )
    assert_allclose(listed, named)
    assert (np.abs(listed - plain) > 1e-9).tolist() == [False] * 4 + [True] * 2 + [False] * 2


@pytest.mark.parametrize("variance", ["anchored", "sampling"])
@pytest.mark.parametrize("strategy", ["mar", "copy_reference"])
def test_the_tipping_point_is_where_a_search_finds_it(strategy, variance):
    data = trial(8, 60, 4, 3, effect=0.9)
    results = mmrm(data)
    tipping = results.assuming(strategy, **ARMS, variance=variance).tipping_point(alpha=0.1)
    for place, arm in enumerate("BC"):

        def excess(shift, place=place, arm=arm):
            scenario = results.assuming(strategy, **ARMS, delta={arm: shift}, variance=variance)
            return effects(scenario, data).conf_int(0.1).iloc[place, 1]

        assert tipping.delta[arm] == pytest.approx(optimize.brentq(excess, -10, 10, xtol=1e-3), abs=2e-3)
    assert len(tipping.plot().axes) == 4  # Each map has its scale of colours.


def test_no_shift_tips_an_arm_that_nobody_left():
    data = trial(9, 40, gaps=0)
    complete = data.groupby("id").filter(lambda rows: rows.arm.iloc[0] == "A" or rows.y.notna().all())
    tipping = mmrm(complete[complete.id.isin(complete.id[complete.y.notna()])], "y ~ arm * C(week)")
    tipping = tipping.assuming("mar", **ARMS).tipping_point()
    assert np.isnan(tipping.delta)
    assert "None" in str(tipping)


def test_imputations_keep_a_rejected_value_and_do_not_follow_it():
    data = trial(10, 60, gaps=0)
    last_seen = data[data.y.notna() & data.y.shift(-1).isna() & (data.week == data.week.unique()[2])].index[0]
    before = data.copy()
    draws = []
    for wild in (50.0, 5000.0):
        spoilt = data.assign(y=data.y.mask(data.index == last_seen, wild))
        completed = mmrm(spoilt).assuming("jump_to_reference", **ARMS).impute(3, seed=1)
        for each in completed:
            assert each.imputed.tolist() == data.y.isna().tolist()
            assert each.y[~each.imputed].equals(spoilt.y.dropna())
        draws.append([each.y[each.imputed] for each in completed])
    assert_allclose(draws[0], draws[1], atol=1e-3)
    assert data.equals(before)


@pytest.mark.parametrize("cov_by", [None, "arm"])
def test_imputations_centre_on_the_closed_form(cov_by):
    data = trial(11, 60, 3, 3, leaving=-1.5)
    strategies = pd.Series(np.resize(STRATEGIES, 180))
    scenario = mmrm(data, cov_by=cov_by, **CLASSICAL).assuming(strategies, **ARMS, delta={"B": 2})
    completed = [each.sort_values(["id", "week"]) for each in scenario.impute(300)]
    drawn = np.array([slow.effects(data, each.y.to_numpy().reshape(180, 3)) for each in completed])
    assert (np.abs(drawn.mean(axis=0) - effects(scenario, data).params) < 3.5 * drawn.std(axis=0) / 300**0.5).all()


def test_pooling_says_when_robust_fits_reject_the_shift():
    data = trial(12, 50)
    results = mmrm(data)
    shifted, plain = (results.assuming("mar", **ARMS, delta={"B": shift}).impute(3) for shift in (15, 0))
    with pytest.warns(rg.RobustGEEWarning) as caught:
        pooled = rg.pool(map(mmrm, shifted))
    assert "take imputed values for outliers" in str(caught[-1].message)
    assert "take imputed values for outliers" in " ".join(str(effects(pooled, data)).split())
    rg.pool(map(mmrm, plain))
    rg.pool(mmrm(each, **CLASSICAL) for each in shifted)


def test_a_saved_fit_still_counts_those_with_no_response():
    data = trial(13, 30)
    data.loc[data.id < 4, "y"] = np.nan
    results = mmrm(data)
    scenario = results.assuming("jump_to_reference", **ARMS)
    for other in (
        pickle.loads(pickle.dumps(results)).assuming("jump_to_reference", **ARMS),
        pickle.loads(pickle.dumps(scenario)),
    ):
        assert_allclose(effects(other, data).summary_frame(), effects(scenario, data).summary_frame())
        assert other.report("arm", "week").summary_frame().n.tolist() == [30] * 8


def test_a_logged_response_gives_ratios():
    data = trial(14, 30).assign(level=lambda d: np.exp(d.y))
    ratios = mmrm(data, "np.log(level) ~ (arm + base) * C(week)").sensitivity(**ARMS)
    differences = mmrm(data).sensitivity(**ARMS)
    assert_allclose(np.log(ratios.conf_int()), differences.conf_int(), atol=1e-6)


def test_slips_in_a_trials_data_are_told():
    data = rg.datasets.simulate(60, 3, dropout=0.3, seed=2)
    options = {"groups": "subject", "time": "t"}
    results = smf.robust_mmrm("y ~ group * C(t)", data, **options).fit()
    scenario = results.assuming("jump_to_reference", "group", 1)
    assert scenario.report("group").as_text() == scenario.report("group", reference=1).as_text()
    with pytest.raises(ValueError, match="indexed by subject"):
        results.assuming(pd.Series("mar", range(len(data))), "group", 0)
    switched = data.assign(
        group=data.group.where((data.subject != data.subject[data.t == 1].iloc[0]) | (data.t > 0), 1 - data.group)
    )
    with pytest.raises(ValueError, match="varies within subjects"):
        smf.robust_mmrm("y ~ group * C(t)", switched, **options).fit().assuming("mar", "group", 0)
    weeks = pd.Categorical(data.t.map({0: "Week 2", 1: "Week 4", 2: "Week 12"}), ordered=True)
    with pytest.warns(rg.RobustGEEWarning, match="not the order of their numbers"):
        smf.robust_mmrm("y ~ group * t", data.assign(t=weeks), **options)


@pytest.fixture(scope="module")
def adam():
    return rg.datasets.simulate_trial()


def of_adam(data, formula="CHG ~ (ARM + BASE) * AVISIT", time="AVISITN"):
    return smf.robust_mmrm(formula, data, groups="USUBJID", time=time, **CLASSICAL).fit()


def test_completed_data_keep_what_the_rows_held(adam):
    is_rescued = (adam.USUBJID % 6 == 0) & (adam.AVISITN >= 6)
    flag = pd.Series("Y", adam.index).where((adam.USUBJID % 5 == 0) & (adam.AVISITN == 2))
    data = adam.assign(RESCUED=1 * is_rescued, CHG=adam.CHG.mask(is_rescued), FLAG=flag)
    (completed,) = of_adam(data).assuming("mar", "ARM", "Placebo").impute(1)
    both = data.merge(completed, on=["USUBJID", "AVISITN"], suffixes=("", "_completed"))
    assert len(both) == len(data)
    assert both.RESCUED_completed.tolist() == both.RESCUED.tolist()
    assert both.FLAG_completed.notna().tolist() == both.FLAG.notna().tolist()


def test_one_blank_does_not_keep_a_subjects_column_from_the_added_rows(adam):
    data = adam.dropna(subset="CHG")
    data = data.assign(SEX=data.SEX.mask(data.index == data.index[0]))
    (completed,) = of_adam(data).assuming("mar", "ARM", "Placebo").impute(1)
    added = completed[completed.imputed]
    assert added.SEX.tolist() == adam.groupby("USUBJID").SEX.first()[added.USUBJID].tolist() != []


def test_rubins_rules_are_claimed_only_for_a_shared_covariance(adam):
    for cov_by, claim in ((None, "agrees with Rubin's"), ("ARM", "can differ from Rubin's")):
        results = smf.robust_mmrm("CHG ~ ARM * AVISIT", adam, groups="USUBJID", time="AVISITN", cov_by=cov_by).fit()
        assert claim in repr(results.assuming("jump_to_reference", "ARM", "Placebo"))


def test_a_scenario_averages_over_all_who_were_randomised(adam):
    data = adam.assign(CHG=adam.CHG.mask((adam.BASE > 25) & (adam.AVISITN > 2) & (adam.USUBJID % 5 > 0)))
    results = of_adam(data, "CHG ~ ARM * BASE * AVISIT")
    scenario = results.assuming("mar", "ARM", "Placebo")
    means = scenario.marginal_means("ARM", by="AVISIT", over="observed")
    everyone = data.drop_duplicates("USUBJID")
    expected = [results.predict(everyone.assign(AVISIT=visit, ARM=arm)).mean() for visit, arm in means.params.index]
    assert_allclose(means.params, expected)
    assert "Averaged over all the subjects" in " ".join(str(means).split())
    held = f"BASE = {data.BASE[data.CHG.notna()].mean():.3f}"
    for table in (results.sensitivity("ARM", "Placebo"), scenario.tipping_point()):
        assert held in " ".join(str(table).split())


def test_labels_that_could_be_read_in_two_ways_are_refused(adam):
    results = of_adam(adam.assign(NUMBER=adam.AVISITN // 2), "CHG ~ ARM * C(AVISITN)", "NUMBER")
    with pytest.raises(ValueError, match="could be values of 'NUMBER' or of 'AVISITN'"):
        results.assuming("mar", "ARM", "Placebo", {"Drug": {4: 5}})
    assert "0, 0, 5, 0" in repr(results.assuming("mar", "ARM", "Placebo", {"Drug": {6: 5}}))
    with pytest.raises(ValueError, match="indexed by position"):
        results.assuming(pd.Series(["mar"] * (adam.USUBJID.max() + 1)), "ARM", "Placebo")
