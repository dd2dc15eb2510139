"""fit_each against a plain loop."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import robustgee as rg
import robustgee.formula.api as smf

pytestmark = pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
NAMES = ["first", "whole", "gaps", "no_site", "no_reference"]


@pytest.fixture(scope="module")
def data():
    frame = rg.datasets.simulate(40, 3, params=(8, 0.2, 1, 0, 0.3))
    generator = np.random.default_rng(0)
    frame["site"] = np.array(list("abc"))[frame.subject % 3]
    for name in NAMES:
        frame[name] = frame.y + generator.standard_t(4, 120)
    frame.loc[::7, "first"] = frame.loc[2::5, "gaps"] = frame.loc[11, "x"] = np.nan
    frame.loc[frame.site == "c", "no_site"] = frame.loc[frame.site == "a", "no_reference"] = np.nan
    return frame.assign(flat=1.0, empty=np.nan, text="high").sample(frac=1, random_state=0)


MEAN = " ~ t * group + x + site"
MODELS = {
    "huber": lambda y, data: smf.robust_gee(y + MEAN, "subject", data, time="t", cov_struct="ar1"),
    "ranks": lambda y, data: smf.rank_gee(y + MEAN, "subject", data, subset=data.subject > 2),
    "mixed": lambda y, data: smf.robust_mixedlm(y + MEAN + " + (1 | subject)", data, scale_by="site"),
    "mmrm": lambda y, data: smf.robust_mmrm(y + MEAN, data, groups="subject", time="t"),
}


@pytest.mark.parametrize("name", MODELS)
def test_equals_a_plain_loop(data, name):
    options = {"cov_type": "kenward_roger", "reml": True} if name == "mmrm" else {}
    before = data.copy()
    each = MODELS[name]("first", data).fit_each(data[[*NAMES, "flat", "empty"]].sort_index(), **options)
    pd.testing.assert_frame_equal(data, before)
    loop = [MODELS[name](response, data).fit(**options) for response in NAMES]

    table = each.summary_frame("t:group")
    assert_allclose(table.iloc[:5, :7], [fit.summary_frame().loc["t:group"] for fit in loop], rtol=1e-4)
    assert table.rows[:5].tolist() == [fit.nobs for fit in loop]
    assert table["down-weighted"][:5].tolist() == [(fit.robust_weights < 0.9).sum() for fit in loop]
    assert_allclose(table.qvalue[:5], multipletests([fit.pvalues["t:group"] for fit in loop], method="fdr_bh")[1], 1e-4)
    joint = each.wald_test("group = 0, t:group = 0")
    assert_allclose(joint.pvalue[:5], [fit.wald_test("group = 0, t:group = 0").pvalue for fit in loop], rtol=1e-3)
    assert_allclose(each["gaps"].params, loop[2].params, rtol=1e-5)

    assert each.failed.index.tolist() == ["flat", "empty"]
    assert table.coef[5:].isna().all() and table.warnings[5:].tolist() == each.failed.tolist()
    # A coefficient whose level or reference is absent must not take on another meaning.
    assert each.summary_frame("site[T.b]").coef[:5].isna().tolist() == [False, False, False, False, True]
    assert each.summary_frame("site[T.c]").coef[:5].isna().tolist() == [False, False, False, True, True]


def test_each_ordinal_response_has_its_own_categories(data):
    def model(response):
        return smf.robust_gee(f"{response} ~ t + site", "subject", scores, family="ordinal")

    scores = data.assign(**data[NAMES].round(), few=pd.qcut(data.whole, 3, ["low", "middle", "high"]))
    each = model("first").fit_each(scores[["gaps", "few", "no_reference"]])
    assert_allclose(each.summary_frame("t").coef[:2], [model(name).fit().params["t"] for name in ("gaps", "few")])
    assert each.failed.index.tolist() == ["no_reference"]


def test_a_contrast_of_the_levels_that_remain_is_tested(data):
    table = MODELS["huber"]("first", data).fit_each(data[NAMES[-2:]]).wald_test("site[T.c] - site[T.b] = 0")
    assert table.pvalue.iloc[1] == pytest.approx(MODELS["huber"]("no_reference", data).fit().pvalues["site[T.c]"])
    assert "lack a level" in table.warnings.iloc[0]


@pytest.mark.filterwarnings("error")
def test_warnings_and_failures_are_recorded_and_not_raised(data):
    responses = data[["whole", "text"]].assign(
        binary=1.0 * (data.whole > 8), vast=data.whole.replace({data.whole.max(): np.inf})
    )
    each = smf.robust_gee("y ~ t", "subject", data).fit_each(responses)
    assert each.failed.index.tolist() == ["text", "vast"]
    assert (each.summary_frame("t").warnings != "").tolist() == [False, True, True, True]
    assert "2 of the responses failed, and 1 had warnings" in str(each)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(each)).summary_frame("t"), each.summary_frame("t"))
    assert each.plot("t").axes[0].get_xlabel() == "Coefficient of t"


def test_mistakes(data):
    model = smf.robust_gee("y ~ t", "subject", data)
    with pytest.raises(rg.FitError, match="no option 'covtype'"):
        model.fit_each(data[NAMES], covtype="robust")
    with pytest.raises(rg.FitError, match="did not converge"):
        model.fit_each(data[NAMES], maxiter=1)
    with pytest.raises(ValueError, match="cannot be matched"):
        model.fit_each(data[NAMES][:-1])
    with pytest.raises(TypeError, match="data\\[names\\]"):
        model.fit_each(NAMES)
    with pytest.warns(rg.RobustGEEWarning, match=r"not as np.log\(y\)"):
        smf.robust_gee("np.log(y) ~ t", "subject", data).fit_each(data[["whole"]])
    with pytest.warns(rg.RobustGEEWarning, match="every response loses them"):
        pickle.loads(pickle.dumps(smf.robust_gee("first ~ t", "subject", data))).fit_each(data[["whole"]])
    by_position = model.fit_each(data[NAMES[:2]].to_numpy()).summary_frame("t").coef
    assert_allclose(by_position, model.fit_each(data[NAMES[:2]]).summary_frame("t").coef)


@pytest.mark.parametrize("dtype", ["Int64", "boolean"])
def test_the_models_own_response_may_be_nullable(data, dtype):
    frame = data.assign(own=(data.y > 8.5).astype(dtype).mask(data.index % 10 == 0))
    each = smf.robust_gee("own ~ t", "subject", frame, norm="least_squares").fit_each(frame[["whole"]])
    expected = smf.ols("whole ~ t", frame).fit().params["t"]
    assert each.summary_frame("t").coef["whole"] == pytest.approx(expected)
