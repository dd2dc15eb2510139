"""Subjects' weights in small studies, on designs like nlme's Oats and BodyWeight and lme4's sleepstudy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustgee.formula.api as smf
from robustgee._estimators.conditional.subjects import consistency_constant, few_subjects_factor
from robustgee._estimators.conditional.weights import DEFAULT_NORM

pytestmark = pytest.mark.filterwarnings(r"ignore:With \d+ subjects")


def study(levels, groups, seed=0, visits=5):
    rows = np.arange(visits * len(levels))
    errors = 0.5 * np.random.default_rng(seed).normal(size=len(rows))
    frame = pd.DataFrame({"id": rows // visits, "t": rows % visits, "group": np.repeat(groups, visits)})
    return frame.assign(y=np.repeat(levels, visits) + errors)


def mixed(frame, formula="y ~ t + C(group)", **options):
    return smf.robust_mixedlm(formula, frame, groups="id", time="t", **options).fit()


def test_one_high_block_of_six_is_kept():
    """The levels are as far apart as the blocks of the oats trial, where the first is 6 SD from the other five."""
    frame = study([10.0, 1.1, -2.6, -1.9, -4.2, -2.5], [0] * 6, visits=12)
    results, classical = (mixed(frame, "y ~ t", norm=norm) for norm in (None, "least_squares"))
    assert results.subject_weights.min() > 0.95
    assert_allclose(results.cov_re, classical.cov_re, rtol=0.02)


@pytest.mark.parametrize("groups", [[0, 0, 1, 1, 2, 2], [0] * 4 + [1, 1, 2, 2], [0] * 8 + [1] * 4 + [2] * 4])
def test_clean_studies_keep_their_subjects(groups):
    """Version 0.2 lost a subject in 6% to 14% of such studies."""
    levels = np.random.default_rng(1).normal(size=(15, len(groups)))
    assert min(mixed(study(each, groups, seed)).subject_weights.min() for seed, each in enumerate(levels)) > 0.5


@pytest.mark.parametrize("function", ["mixed", "trimmed"])
def test_the_start_does_not_follow_one_wild_subject_of_a_small_group(function):
    """In groups of three, the trimmed search alone follows the wild subject in one study of twelve."""
    groups = [0] * 6 + [1] * 3 + [2] * 3
    for seed, levels in enumerate(np.random.default_rng(2).normal(size=(25, 12)) + 30 * np.eye(12)[-1]):
        frame = study(levels, groups, seed)
        results = mixed(frame) if function == "mixed" else smf.trimmed_gee("y ~ t + C(group)", "id", frame).fit()
        assert abs(results.params["C(group)[T.2]"]) < 5


@pytest.mark.filterwarnings("ignore::robustgee.exceptions.RobustGEEWarning")
def test_the_start_does_not_run_between_the_bulk_and_many_outliers():
    """Two fifths of the rows are 10 SD too high, which is a majority of some arms' visits."""
    for seed in range(20):
        generator = np.random.default_rng(seed)
        frame = study(0.87 * generator.normal(size=60), [0, 1] * 30, seed + 1000)
        frame["y"] += 10 * (generator.random(300) < np.where(frame.t > 2, 0.52, 0.32))
        results = mixed(frame, "y ~ t * group")
        assert np.abs(results.params).max() < 1


def test_a_rejected_subject_does_not_inflate_the_variance():
    groups = [0] * 8 + [1] * 4 + [2] * 4
    frame = study(np.random.default_rng(3).normal(size=16) + 12 * np.eye(16)[-1], groups)
    results, without = mixed(frame), mixed(frame[frame.id < 15], norm="least_squares")
    assert results.subject_weights[15] == 0
    assert_allclose(results.cov_re, without.cov_re, rtol=0.05)


@pytest.mark.filterwarnings("ignore:The down-weighted rows are tied")
@pytest.mark.parametrize(
    "options",
    [
        {"residuals": "conditional", "cov_struct": "exchangeable"},
        {"residuals": "conditional"},
        {"norm": "tukey", "cov_struct": "exchangeable"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Under the default cov_struct")
def test_a_standard_error_does_not_collapse_when_a_small_group_loses_a_member(options):
    """The three that are left in the second group happen to agree, while the other groups have an SD of 1."""
    levels = [1.3, -1.2, 0.4, -0.6, 1.0, -1.4, 0.8, -0.3, 0.02, -0.02, 0.0, 25, 1.1, -1.1, 0.6, -0.6]
    frame = study(levels, [0] * 8 + [1] * 4 + [2] * 4)
    results = smf.robust_gee("y ~ 0 + C(group) + center(t)", "id", frame, time="t", **options).fit()
    pooled = smf.mixedlm("y ~ 0 + C(group) + center(t)", frame[frame.id != 11], groups="id").fit().bse.iloc[1]
    assert results.standard_errors("robust")[1] < pooled / 3
    assert results.bse.iloc[1] == pytest.approx(pooled, rel=0.25)
    assert "A small group has lost a subject ('11')" in " ".join(results.summary().as_text().split())


def test_effects_that_are_wrongly_uncorrelated_do_not_pass_for_wild_subjects():
    """With time counted from 40, intercepts and slopes are almost perfectly correlated."""
    generator = np.random.default_rng(0)
    frame = study(2 * generator.normal(size=18), [0] * 18, visits=10)
    frame["y"] += 0.4 * generator.normal(size=18)[frame.id] * frame.t
    results = mixed(frame.eval("day = t + 40"), "y ~ day", re_formula="1", vc_formula={"slope": "0 + day"})
    assert results.subject_weights.min() > 0.5


@pytest.mark.parametrize(("n_effects", "df"), [(1, 12), (2, 15)])
def test_the_consistency_constant_equals_a_simulation(n_effects, df):
    generator = np.random.default_rng(0)
    squares = generator.chisquare(n_effects, 4_000_000)
    hotelling = np.sqrt(df * squares / generator.chisquare(df - n_effects + 1, len(squares)))
    shift = {1: 0, 2: 3.0349 - 2.5758}[n_effects]
    weights = DEFAULT_NORM.weights(np.maximum(hotelling / few_subjects_factor(n_effects, df) - shift, 0))
    expected = (weights.mean() * squares.mean() / np.mean(weights**2 * squares) - 1) / 2
    assert consistency_constant(n_effects, df) == pytest.approx(expected, rel=0.05)
