"""lme4's bars, re_formula and vc_formula describe random effects alike, and what they cannot mean is refused."""

import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import VCSpec
from support import HERE, assert_same

import robustgee as rg
import robustgee.formula.api as smf


def schools():
    frame = pd.read_csv(HERE / "reference" / "schools.csv")
    return frame.assign(place=frame.child % 10, name=frame.child.map("child {}".format))


def fit(effects="", frame=None, **options):
    frame = schools() if frame is None else frame
    return smf.robust_mixedlm(f"y ~ year + dose {effects}", frame, time="year", **options).fit()


NEST = {"groups": "school", "re_formula": "1", "vc_formula": {"child": "0 + C(child)"}}


@pytest.mark.filterwarnings("ignore:Subjects with the same .school. are clearly alike")
@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("+ (1 | child)", {"groups": "child"}),
        ("+ (1|name)", {"groups": "child"}),
        ("+ (1 | school:place)", {"groups": "child"}),
        ("+ ((1 | C(Q('child'))))", {"groups": "child"}),
        ("+ (year | child)", {"groups": "child", "re_formula": "~ year"}),
        ("+ (0 + year | child)", {"groups": "child", "re_formula": "~ 0 + year"}),
        ("+ (year || child)", {"groups": "child", "re_formula": "1", "vc_formula": {"slope": "0 + year"}}),
        ("+ (1 | child) + (year - 1 | child)", {"groups": "child", "re_formula": "1", "vc_formula": {"s": "0 + year"}}),
        ("+ (1 | school/place)", NEST),
        ("+ (1 | child) + (1 | school)", NEST),
    ],
)
def test_bars_mean_what_statsmodels_arguments_do(effects, options):
    assert_same(fit(effects), fit(**options), 1e-4)


def test_a_bar_can_come_first_or_alone():
    frame = schools()
    first = smf.robust_mixedlm("y ~ (1 | child) + year - 1", frame).fit()
    assert list(first.params.index) == ["year"]
    assert list(smf.robust_mixedlm("y ~ (1 | child)", frame).fit().params.index) == ["Intercept"]


def test_a_logical_or_is_not_a_bar():
    results = fit("+ I((year > 2) | (dose > 5)) + (1 | child)")
    assert len(results.params) == 4


def test_a_row_with_a_missing_label_is_dropped():
    frame = schools()
    assert_same(
        fit("+ (1 | school/name)", frame.assign(name=frame.name.mask(frame.index == 3))),
        fit(frame=frame.drop(3), **NEST),
        1e-4,
    )


@pytest.mark.parametrize(
    ("effects", "options", "message"),
    [
        ("", {}, "no random effects"),
        ("+ 1 | child", {}, "inside brackets"),
        ("- (1 | child)", {}, "subtracted"),
        ("+ (0 | child)", {}, "no effects"),
        ("+ (1 | child + school)", {}, "a term each"),
        ("+ (1 | chld)", {}, "Did you mean 'child'"),
        ("+ (arm || child)", {}, "double bar"),
        ("+ (1 | child) + (1 | name)", {}, "Two terms give"),
        ("+ (1 | child:year)", {}, "error"),
        ("+ (1 | child)", {"re_formula": "~ year"}, "not both"),
        ("+ (1 | school)", {"groups": "child"}, "not independent"),
        ("+ (1 | child) + (1 | year)", {"serial": "ar1"}, "nested"),
        ("+ (1 | child) + (1 | year)", {"weights": "dose"}, "var_weights"),
        ("+ (1 | child) + (1 | year)", {"refine": False}, "Leave refine out"),
        ("+ (1 | child)", {"scale_by": "vist"}, "'visit'"),
        ("", {"groups": "child", "vc_formula": {"school": "0 + C(school)"}}, "above the subject"),
        ("", {"groups": "school", "vc_formula": {"v": "0 + C(child):(year + dose)"}}, "one term"),
        ("", {"groups": "school", "re_formula": "~ C(child)"}, "at most 30"),
    ],
)
def test_what_cannot_be_meant_is_refused(effects, options, message):
    with pytest.raises(ValueError, match=message):
        fit(effects, **options)


def test_crossed_factors_past_the_limit_are_refused_before_any_fit():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.integers(5000, size=(20_000, 3)), columns=["y", "a", "b"])
    with pytest.raises(ValueError, match=r"too large.*at most 4,000"):
        smf.robust_mixedlm("y ~ (1 | a) + (1 | b)", frame)


def test_numbers_that_are_labels_get_a_warning_whose_advice_works():
    with pytest.warns(rg.RobustGEEWarning, match=r"'0 \+ C\(place\)'"):
        smf.robust_mixedlm("y ~ year", schools(), groups="school", vc_formula={"place": "0 + place"})
    assert_same(fit(**NEST | {"vc_formula": {"place": "0 + C(place)"}}), fit(**NEST), 1e-4)


@pytest.mark.parametrize("name", ["school", "year"])
def test_a_component_with_a_name_in_use_keeps_its_row(name):
    results = fit(groups="school", re_formula="~ year", vc_formula={name: "0 + C(child)"})
    variances = results.variance_components().query("kind == 'variance'")["estimate"]
    assert len(variances) == 4
    assert all(f"{variance:.3f}" in results.summary().as_text() for variance in variances)


def test_statsmodels_vcspec_is_refused_with_a_remedy():
    frame = schools()
    with pytest.raises(TypeError, match=r"labels.*not a VCSpec"):
        rg.RobustMixedLM(frame.y, frame[["year"]], frame.school, exog_vc=VCSpec(["a"], [[]], [[]]))


def test_a_slope_is_fitted_though_most_subjects_have_one_row():
    generator = np.random.default_rng(1)
    subject = np.repeat(np.arange(300), np.where(np.arange(300) < 50, 4, 1))
    frame = pd.DataFrame({"id": subject, "t": pd.Series(subject).groupby(subject).cumcount()})
    effects = generator.normal(size=(2, 300))[:, subject]
    frame["y"] = effects[0] + effects[1] * frame.t + generator.normal(size=len(frame))
    expected = smf.mixedlm("y ~ t", frame, groups="id", re_formula="~ t").fit(gtol=1e-7)
    found = smf.robust_mixedlm("y ~ t + (t | id)", frame, norm="least_squares").fit()
    assert_allclose(found.cov_re, expected.cov_re, atol=2e-3)


PIECES = [*"()()|||/:+-*~01 '`[,", "||", "year", "dose", "child", "school", "arm", "C(", "I(", "Q('child')", "y"]
TERMS = ["(1 | child)", "(year | school/child)", "(0 + year || school)", "(1 | school:place)", "(dose | arm)"]


@pytest.mark.parametrize("seed", range(4))
def test_any_text_gives_a_model_or_a_clear_error(seed):
    generator = np.random.default_rng(seed)
    frame = schools()
    outcomes = set()
    for _ in range(60):
        text = list(" + ".join(generator.choice(TERMS, generator.integers(1, 3), replace=False)))
        for _ in range(generator.integers(4)):
            place = generator.integers(len(text))
            text[place : place + generator.integers(3)] = [generator.choice(PIECES)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                smf.robust_mixedlm(f"y ~ year + {''.join(text)}", frame)
                outcomes.add("model")
            except ValueError as error:
                outcomes.add("error")
                # A refusal is one of our own raise statements, and not an accident.
                last = traceback.extract_tb(error.__traceback__)[-1]
                assert (last.line[:5], "robustgee" in Path(last.filename).parts) == ("raise", True), "".join(text)
    assert outcomes == {"model", "error"}


@pytest.mark.parametrize(
    "text", ["(" * 3000 + "1 | child" + ")" * 3000, "(1 | " + "child/" * 3000 + "school)"], ids=len
)
def test_very_long_text_is_refused(text):
    with pytest.raises(ValueError, match=r"\."):
        fit(f"+ {text}")
