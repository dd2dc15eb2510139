"""Formulas mean what they mean to statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit  # noqa: F401
from support import study

import robustgee as rg
import robustgee.formula.api as smf

DOSES, START = {"a": 1.0, "b": 2.5, "c": 7.0}, pd.Timestamp("2020-01-01")


def lag(values, subject):
    return values.groupby(subject).shift(1)


@pytest.fixture(scope="module")
def frame():
    data = study(outliers=0)
    arm = np.array(list("abc"))[data.subject % 3]
    grade = pd.Categorical(arm, list("azbc"), ordered=True)
    return data.assign(
        arm=arm, k=data.subject % 3, grade=grade, high=data.y > 1, day=START + pd.to_timedelta(data.t, "D")
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(arm.map(DOSES))",
        "y ~ I(grade.cat.codes)",
        "y ~ I(arm > 'a') + C(arm.replace('a', 'c'))",
        "y ~ C(k.map({0: 'u', 1: 'v'}))",
        "y ~ C(pd.cut(x, [-1, 0, 1]))",
        "y ~ lag(x, subject)",
        "y ~ 0 + C(arm, Treatment('b')) + C(k, Sum):t",
        "I(1 * ~high) ~ t",
        "I(arm.map(DOSES)) ~ x",
    ],
)
def test_least_squares_equals_ols(frame, formula):
    results, expected = (
        smf.robust_gee(formula, "subject", frame, norm="least_squares").fit(),
        smf.ols(formula, frame).fit(),
    )
    assert results.nobs == expected.nobs
    assert_allclose(results.params[expected.params.index], expected.params, atol=1e-10)


def test_a_mapped_binary_response_keeps_its_sign(frame):
    words = frame.assign(word=frame.high.map({False: "no", True: "yes"}))
    mapped, plain = (
        smf.robust_gee(f"{left} ~ x", "subject", words, family="binomial").fit()
        for left in ("I(word.map({'no': 1, 'yes': 0}))", "word")
    )
    assert_allclose(mapped.params, -plain.params, rtol=1e-6)


@pytest.mark.parametrize("term", ["expit(x)", "I((day - START).dt.days)", "I(arm.map(DOSES))"])
def test_what_the_formula_needs_is_saved(frame, term):
    results = smf.robust_gee(f"y ~ {term}", "subject", frame).fit()
    # Predict from a scope that has none of this module's names.
    assert_allclose(
        eval("loaded.predict(frame)", {"loaded": pickle.loads(pickle.dumps(results)), "frame": frame}),
        results.fittedvalues,
    )


def test_an_unseen_level_of_a_computed_factor(frame):
    with pytest.raises(ValueError, match=r"categor|levels"):
        smf.robust_gee("y ~ C(k + 1)", "subject", frame).fit().predict({"k": [1, 7]})


def test_labelled_arguments_are_matched_by_name(frame):
    results = rg.RobustGEE(frame.y, frame[["t", "x"]], frame.subject).fit()
    row = pd.Series({"x": 1, "t": 0})
    assert_allclose([results.t_test(row).effect, results.predict(row)], results.params["x"])
    weights = frame.t + 1.0
    average = results.get_prediction(frame[["t", "x"]][::-1], average=True, agg_weights=weights)
    assert_allclose(average.predicted_mean, np.average(results.fittedvalues, weights=weights))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ day", {}, "'day' holds dates"),
        ("y + x ~ t", {}, r"wrap it in I\(\)"),
        ("y ~ t", {"subset": "mask"}, "subset == 1"),
    ],
)
def test_likely_slips_are_named(frame, formula, options, message):
    with pytest.raises(ValueError, match=message):
        smf.robust_gee(formula, "subject", frame, **dict.fromkeys(options, 1 * frame.high))
