"""Data in any form give the answer of the clean data."""

import datetime
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import FORMULA, GEE_LIKE, assert_same, fit, function_of, model, study

import robustgee as rg

pytestmark = pytest.mark.filterwarnings("ignore:The weights vary within subjects")


def data():
    frame = study()
    return frame.assign(o=np.cos(frame.index), w=1.0 + frame.index % 3)


@cache
def clean(estimator, weighted=False):
    return fit(estimator, data(), **({"offset": "o", "weights": "w"} if weighted else {}))


def test_rows_in_any_order(estimator):
    shuffled = data().sample(frac=1, random_state=1)
    results = fit(estimator, shuffled)
    assert_same(results, clean(estimator))
    assert results.robust_weights.index.equals(shuffled.index)
    assert_allclose(results.robust_weights.sort_index(), clean(estimator).robust_weights, atol=1e-6)
    assert_allclose(results.resid.sort_index(), clean(estimator).resid, atol=1e-6)


LABELS = {
    "text": lambda s: "id " + s.astype(str),
    "unused categories": lambda s: pd.Categorical(s, categories=range(200, -5, -1)),
    "floats": lambda s: s / 7,
    "large integers": lambda s: 2**62 - s,
    "mixed": lambda s: s.astype(object).where(s % 2 == 0, "s" + s.astype(str)),
}


@pytest.mark.parametrize("form", LABELS)
def test_subject_labels_of_any_type(estimator, form):
    frame = data().assign(subject=lambda d: LABELS[form](d.subject))
    results = fit(estimator, frame)
    assert_same(results, clean(estimator))
    assert set(results.subject_weights.index) == set(frame.subject)


INDEXES = {
    "gapped": lambda d: d.set_axis(3 * d.index + 5),
    "duplicated": lambda d: d.set_axis(d.index % 7),
    "text": lambda d: d.set_axis("r" + d.index.astype(str)),
    "multi-level": lambda d: d.set_index(["subject", "t"], drop=False).rename_axis(["a", "b"]),
    "levels as columns": lambda d: d.set_index(["subject", "t"]),
}


@pytest.mark.parametrize("form", INDEXES)
def test_any_index(estimator, form):
    frame = INDEXES[form](data())
    results = fit(estimator, frame, offset=frame.o, weights="w")
    assert_same(results, clean(estimator, True))
    assert results.fittedvalues.index.equals(frame.index)


def test_series_are_matched_by_label(estimator):
    frame, other = data(), data().sample(frac=1, random_state=2)
    results = fit(estimator, frame, groups=other.subject, time=other.t, offset=other.o, weights=other.w)
    assert_same(results, clean(estimator, True))
    part = frame[frame.subject > 5]
    assert_same(fit(estimator, part, groups=frame.subject, offset=frame.o), fit(estimator, part, offset="o"))


def test_missing_values_drop_their_rows(estimator):
    frame = data().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t, "D"))
    frame = frame.astype({"subject": "Int64", "group": object, "x": "Float64"})
    holes = {"y": np.nan, "x": pd.NA, "group": None, "subject": pd.NA, "day": pd.NaT, "o": np.nan, "w": np.nan}
    for position, (name, hole) in enumerate(holes.items()):
        frame.loc[11 * position, name] = hole
    frame["unused"] = np.nan
    formula, options = "y ~ t * group + center(x)", {"offset": "o", "weights": "w"}
    results = fit(estimator, frame, formula, time="day", **options)
    assert_same(results, fit(estimator, data().drop(range(0, 77, 11)), formula, **options))
    assert "7 with missing values" in results.summary().as_text()
    with pytest.raises(ValueError, match="'y' is missing in row 0"):
        fit(estimator, frame, missing="raise")


def test_terms_that_are_undefined_drop_their_rows():
    frame = data().assign(x=lambda d: d.x + 2)
    assert_same(fit("robust_gee", frame, "y ~ np.log(x)"), fit("robust_gee", frame[frame.x > 0], "y ~ np.log(x)"))


def test_subset_as_mask_or_labels(estimator):
    frame = data().set_axis("r" + data().index.astype(str))
    mask = frame.subject % 10 != 0
    expected = fit(estimator, frame[mask], weights="w")
    for subset in (mask, mask.to_numpy(), mask.tolist(), mask[::-1], frame.index[mask]):
        assert_same(fit(estimator, frame, subset=subset, weights="w"), expected)


def test_zero_weight_is_a_dropped_row(estimator):
    frame = data().assign(w=lambda d: 1.0 * (d.index % 9 > 0))
    assert_same(fit(estimator, frame, weights="w"), fit(estimator, frame[frame.w > 0]))


CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "small integers": lambda d: d.astype({"t": "int8", "group": "uint8"}),
    "objects": lambda d: d.astype(object),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("form", CONTAINERS)
def test_any_container(estimator, form):
    assert_same(fit(estimator, CONTAINERS[form](data())), clean(estimator))


def test_booleans_and_float32(estimator):
    narrow = data().astype({"x": "float32", "y": "float32"})
    found, expected = fit(estimator, narrow.astype({"group": bool})), fit(estimator, narrow.astype(float))
    assert_allclose(np.sort(found.params), np.sort(expected.params), rtol=1e-6)


TIMES = {
    "from one": lambda t: t + 1,
    "weeks": lambda t: 7 * t,
    "years": lambda t: 2019 + t,
    "fractions": lambda t: 0.1 + 0.1 * t,
    "timestamps": lambda t: pd.Timestamp("2021-03-01", tz="UTC") + pd.to_timedelta(7 * t, "D"),
    "dates": lambda t: t.map(lambda day: datetime.date(2021, 3, 1 + day)),
    "durations": lambda t: pd.to_timedelta(t, "h"),
    "categories": lambda t: pd.Categorical.from_codes(t, ["pre", "day 2", "day 10", "end", "unused"], ordered=True),
}


@pytest.mark.parametrize("form", TIMES)
def test_time_in_any_form(estimator, form):
    results = fit(estimator, data().assign(when=lambda d: TIMES[form](d.t)), time="when")
    assert_same(results, clean(estimator))
    assert_allclose(results.cov_within, clean(estimator).cov_within, rtol=1e-6)


@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_extreme_units(estimator, factor):
    expected = clean(estimator)
    response, covariate = (fit(estimator, data().assign(**{name: data()[name] * factor})) for name in "yx")
    assert_allclose(response.params / factor, expected.params, rtol=1e-5)
    assert_allclose(covariate.params["x"] * factor, expected.params["x"], rtol=1e-5)
    for results in (response, covariate):
        assert_allclose(results.pvalues, expected.pvalues, rtol=1e-4)
        assert_allclose(results.wald_test("x = 0, t = 0").pvalue, expected.wald_test("x = 0, t = 0").pvalue, rtol=1e-4)


@pytest.mark.parametrize("column", ["y", "x"])
def test_far_from_zero(estimator, column):
    results, expected = fit(estimator, data().assign(**{column: data()[column] + 1e8})), clean(estimator)
    assert_allclose(results.params[1:], expected.params[1:], atol=1e-5)
    assert_allclose(results.bse[1:], expected.bse[1:], rtol=1e-3)


def test_binary_response_models_the_second_level():
    frame = study(family="binomial", params=(0, 0.1, 0.5, 0, 0.6))
    expected = fit("robust_gee", frame, family="binomial")
    assert expected.params["x"] > 0
    words = frame.y.map({0: "no", 1: "yes"})
    for coded in (frame.y.astype(bool), frame.y.astype("boolean"), words, words.astype("category")):
        assert_same(fit("robust_gee", frame.assign(y=coded), family="binomial"), expected)
    assert_same(fit("robust_gee", frame.assign(z=words), 'I(z == "yes") ~ t * group + x', family="binomial"), expected)
    reverse = fit("robust_gee", frame.assign(y=pd.Categorical(words, ["yes", "no"])), family="binomial")
    assert_allclose(reverse.params, -expected.params, rtol=1e-6)
    assert "y = no" in reverse.summary().as_text()


def test_quoted_names_and_the_callers_own(estimator):
    frame = data().rename(columns={"y": "douleur été", "x": "dose mg"})
    frame.loc[3, "dose mg"] = np.nan
    arm, factor = frame.group.to_numpy(), 2  # noqa: F841

    def halve(values):
        return values / 2

    formula = "Q('douleur été') ~ t * arm + I(factor * halve(Q('dose mg')))"
    results = function_of(estimator)(formula, "subject", frame, time="t").fit()
    expected = function_of(estimator)(FORMULA, "subject", data().drop(3), time="t").fit()
    assert_same(results, expected)


def test_no_data_takes_names_from_the_scope(estimator):
    frame = data()
    y, t, group, x, subject = (frame[name].to_numpy() for name in ("y", "t", "group", "x", "subject"))  # noqa: RUF059
    results = function_of(estimator)(FORMULA, groups=subject, time=t).fit()
    assert_same(results, function_of(estimator)(FORMULA, "subject", frame, time="t").fit())


def test_classes_take_arrays_or_frames(estimator):
    expected, frame = clean(estimator), data()
    cls, exog = type(expected.model), expected.model.exog
    own = {"el_gee": {}, "growth_curve": {}, "robust_mixedlm": {"serial": "ar1"}}
    options = own.get(estimator, {"cov_struct": "ar1"}) | (
        {"residuals": "conditional"} if estimator == "conditional" else {}
    )
    assert issubclass(cls, sm.GEE)
    plain = cls(frame.y.to_numpy(), exog, frame.subject.to_numpy(), time=frame.t.to_numpy(), **options).fit()
    assert_same(plain, expected)
    assert isinstance(plain.params, np.ndarray)
    assert_same(cls(frame.y, pd.DataFrame(exog)[::-1], frame.subject[::-1], time=frame.t, **options).fit(), expected)


@pytest.mark.filterwarnings("ignore:The working structure has pulled")
@pytest.mark.parametrize("estimator", GEE_LIKE)
def test_shared_objects_and_refits_change_nothing(estimator):
    structure = sm.cov_struct.Exchangeable() if estimator == "rank_gee" else rg.cov_struct.Cholesky()
    options = {"cov_struct": structure} | ({"norm": rg.norms.Huber("auto")} if estimator == "robust_gee" else {})
    before = dict(vars(structure))
    first_model = model(estimator, data(), **options)
    first = first_model.fit()
    text, dependence = first.summary().as_text(), np.copy(first.cov_struct.dep_params)
    model(estimator, study(seed=8, correlation=0.9), **options).fit()
    first_model.fit(cov_type="naive")
    assert first.summary().as_text() == text == first_model.fit().summary().as_text()
    assert_allclose(first.cov_struct.dep_params, dependence)
    assert vars(structure) == before


def test_the_callers_data_are_neither_changed_nor_shared(estimator):
    frame = data().assign(arm=lambda d: d.group.map({0: "a", 1: "b"})).sample(frac=1, random_state=3)
    copy, weights = frame.copy(deep=True), frame.w.to_numpy(copy=True)
    results = fit(estimator, frame, "y ~ t * arm + x", weights=weights)
    pd.testing.assert_frame_equal(frame, copy)
    assert_allclose(weights, frame.w)
    residuals = results.resid.copy()
    frame.loc[:, ["y", "x"]], weights[:] = 0.0, 5
    assert_allclose(results.resid, residuals)
    assert_same(results.model.fit(), results)
