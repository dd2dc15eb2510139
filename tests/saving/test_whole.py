"""A saved fit opens whole, whatever its columns, family and options."""

import datetime
import decimal
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dateutil import tz
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import varfuncs
from support import ESTIMATORS, HERE, fit, model, study

import robustgee as rg

FAMILIES, LINKS = sm.families, sm.families.links


def dates(zone):
    return lambda values: (pd.Timestamp("2021-03-01", tz="UTC") + pd.to_timedelta(14 * values, unit="D")).dt.tz_convert(
        zone
    )


NUMBERS = {
    name: lambda values, name=name: values.astype(name)
    for name in (
        "float16",
        "float32",
        "int8",
        "uint16",
        "Int32",
        "Float32",
        "object",
        "int64[pyarrow]",
        "double[pyarrow]",
    )
} | {"decimal": lambda values: values.map(decimal.Decimal)}
TIMES = NUMBERS | {
    "naive": lambda values: dates("UTC")(values).dt.tz_localize(None),
    "zone": dates("Europe/Paris"),
    "dateutil": dates(tz.gettz("Europe/Paris")),
    "dateutil offset": dates(tz.tzoffset("India", 19800)),
    "dateutil utc": dates(tz.tzutc()),
    "offset": dates(datetime.timezone(datetime.timedelta(hours=-3, minutes=-30))),
    "named offset": dates(datetime.timezone(datetime.timedelta(hours=2), "summer")),
    "date": lambda values: dates("UTC")(values).dt.date,
    "duration": lambda values: pd.to_timedelta(values, unit="h"),
    "period": lambda values: pd.Series(pd.period_range("2020-01", periods=99, freq="M")[values]),
    "bins": lambda values: pd.cut(values, np.arange(-0.5, 99)),
    "ordered": lambda values: pd.Series(
        pd.Categorical.from_codes(values, [f"v{99 - i}" for i in range(99)], ordered=True)
    ),
}
LABELS = (
    TIMES
    | {
        name: lambda values, name=name: values.map("s{}".format).astype(name)
        for name in (str, "string", "string[pyarrow]", "category")
    }
    | {"tuples": lambda values: values.map(lambda value: ("a", value))}
)


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **options)


def assert_whole(results, frame):
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.summary().as_text() == results.summary().as_text()
    for member in ("robust_weights", "subject_weights", "working_correlation", "resid_pearson"):
        found, expected = getattr(loaded, member), getattr(results, member)
        assert_allclose(found, expected)
        assert found.index.tolist() == expected.index.tolist()
    for member in (
        lambda each: each.get_prediction(frame[:5]).summary_frame(),
        lambda each: each.get_influence("one_step").wdbeta,
        lambda each: each.qic(),
        lambda each: each.model.fit().summary_frame(),
    ):
        assert_allclose(quietly(member, loaded), quietly(member, results), rtol=1e-6)
    return loaded


@pytest.mark.parametrize("kind", LABELS, ids=str)
def test_every_type_of_column(kind):
    frame, convert = study(n_subjects=30), LABELS[kind]
    frame = frame.assign(who=convert(frame.subject), when=TIMES.get(kind, np.abs)(frame.t))
    frame = frame.assign(dose=NUMBERS.get(kind, np.abs)(frame.subject % 7), level=convert(frame.subject % 3))
    terms = "dose" if kind in ("tuples", "period") else "dose + C(level)"
    index = frame.who.astype("float32") if kind == "float16" else frame.who
    results = quietly(
        fit,
        "robust_gee",
        frame.set_axis(pd.Index(index.array, tupleize_cols=False)),
        f"y ~ {terms}",
        "who",
        time="when",
    )
    loaded = assert_whole(results, frame)
    assert (
        loaded.working_correlation.index.astype(str).tolist() == results.working_correlation.index.astype(str).tolist()
    )


def own_variance():
    family = FAMILIES.Gamma(LINKS.Log())
    family.variance = varfuncs.Power(1.3)
    return family


RESPONSES = [
    ("gaussian", FAMILIES.Gaussian(LINKS.Power(0.7), check_link=False)),
    ("poisson", "negative_binomial"),
    ("poisson", FAMILIES.NegativeBinomial(alpha=0.3)),
    ("poisson", FAMILIES.Poisson(LINKS.Sqrt())),
    ("binomial", FAMILIES.Binomial(LINKS.Probit(dbn=stats.t(3)))),
    ("binomial", FAMILIES.Binomial(LINKS.CDFLink(stats.laplace))),
    ("binomial", FAMILIES.Binomial(LINKS.Cauchy())),
    ("binomial", FAMILIES.Binomial(LINKS.CLogLog())),
    ("gamma", own_variance()),
    ("gamma", FAMILIES.InverseGaussian(LINKS.Log())),
]


@pytest.mark.parametrize("number", range(len(RESPONSES)))
def test_every_family_and_link(number):
    drawn, family = RESPONSES[number]
    frame = study(family=drawn, params=({"gaussian": 9, "binomial": 0}.get(drawn, 2), 0.1, 0.2, 0, 0.2))
    loaded = assert_whole(quietly(fit, "robust_gee", frame, family=family, norm="least_squares"), frame)
    if not isinstance(family, str):
        assert_allclose(loaded.family.link(np.array([0.3])), family.link(np.array([0.3])))
        assert_allclose(loaded.family.variance(np.array([0.3])), family.variance(np.array([0.3])))


STRUCTURES = [
    "exchangeable",
    "toeplitz",
    "cholesky",
    rg.cov_struct.Stationary(2, unit=0.5),
    rg.cov_struct.Autoregressive(grid=True),
]
SHARED = {
    "formula": ["y ~ C(t) + C(t):I(group * (t > 0))", "y ~ bs(t, df=3) + np.abs(x)"],
    "groups": [["group", "subject"]],
    "weights": ["w"],
    "offset": ["x"],
    "subset": [slice(9, None)],
}
OWN = {
    "robust_gee": {
        "cov_struct": STRUCTURES,
        "norm": ["median", rg.norms.Hampel(c="auto"), sm.robust.norms.RamsayE()],
        "scale_by": ["visit", "mean"],
        "leverage": ["mallows"],
    },
    "rank_gee": {
        "cov_struct": STRUCTURES,
        "norm": [rg.norms.RankScores(np.sqrt)],
        "leverage": ["gr"],
        "intercept": ["median"],
    },
    "trimmed_gee": {"cov_struct": STRUCTURES, "keep": [0.9], "refine": [False]},
    "conditional": {"cov_struct": STRUCTURES, "norm": ["tukey", "least_squares"], "scale_by": ["visit", "mean"]},
    "robust_mixedlm": {"re_formula": ["~ t"], "vc_formula": [{"slope": "0 + x"}], "serial": [None], "refine": [False]},
    "el_gee": {"refine": [False]},
    "growth_curve": {"alpha": [0.05]},
}


def some_options(name):
    choices = {option: st.sampled_from(values) for option, values in (SHARED | OWN[name]).items()}
    return st.tuples(st.just(name), st.fixed_dictionaries({}, optional=choices))


@settings(max_examples=30)
@given(st.sampled_from(ESTIMATORS).flatmap(some_options), st.sampled_from([None, "naive", "bias_reduced"]))
@example(("rank_gee", {"cov_struct": "exchangeable", "freq_weights": "w"}), None)
def test_any_mix_of_options(chosen, cov_type):
    (name, options), frame = chosen, study(params=(9, 0.3, 0.5, 0, 0.6)).assign(w=lambda d: 1 + d.subject % 3)
    assert_whole(quietly(model(name, frame, **options).fit, cov_type), frame)


def test_a_variable_of_the_callers_does_not_hide_the_formulas_function():
    results, C = fit("robust_gee", study(), "y ~ C(t)"), {}
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(study(**C)), results.fittedvalues)


def test_outputs_name_no_private_module():
    results = fit("robust_gee", study(), "y ~ C(t) * group")
    outputs = [results.summary(), results.summary2(), results.t_test("group = 0"), results.wald_test_terms()]
    for output in [*outputs, results.t_test_pairwise("C(t)"), results.get_influence("one_step"), results.cov_struct]:
        assert str(pickle.loads(pickle.dumps(output))) == str(output)
        assert b"robustgee._" not in pickle.dumps(output)
    for output in (results.get_prediction(), results.get_margeff()):
        assert pickle.loads(pickle.dumps(output)).summary_frame().equals(output.summary_frame())
        assert b"robustgee._" not in pickle.dumps(output)


RELEASED = pickle.loads((HERE / "saved" / "format_1" / "awkward.pickle").read_bytes())


@pytest.mark.parametrize("name", [name for name in RELEASED if name not in ("variance", "link")])
def test_released_files_with_awkward_columns_open(name):
    saved, times, predicted = RELEASED[name]
    results = pickle.loads(saved)
    assert results.working_correlation.index.astype(str).tolist() == times
    assert_allclose(results.predict({"age": [9]}), predicted)


@pytest.mark.parametrize("name", ["variance", "link"])
def test_released_files_that_lost_their_family_say_so(name):
    with pytest.warns(rg.RobustGEEWarning, match="Fit the model again"):
        pickle.loads(RELEASED[name][0])
