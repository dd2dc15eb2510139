"""The classical fit that stands beside a robust one is the same model with every weight at 1."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import FORMULA, published, study

import robustgee as rg
import robustgee.formula.api as smf

pytestmark = pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning")
CONDITIONAL = {"residuals": "conditional"}
SHARED = [
    {"cov_struct": "exchangeable"},
    {"cov_struct": "ar1", "weights": "w"},
    {"cov_struct": "unstructured"},
    {"cov_struct": "cholesky"},
    {"cov_struct": "toeplitz", "offset": "w"},
    {"cov_struct": "nested", "dep_data": "half"},
]
SPREADS = [{"cov_struct": "exchangeable", "scale_by": by} for by in ("visit", "mean", "group")]
CASES = [
    *(("robust_gee", own, shared) for own in ({}, CONDITIONAL) for shared in SHARED + SPREADS),
    *(("rank_gee", {}, shared) for shared in SHARED + SPREADS),
    *(("trimmed_gee", {"refine": refine}, shared) for refine in (True, False) for shared in SHARED[:3]),
    ("robust_gee", {"leverage": "mallows", "norm": "tukey"}, {"cov_struct": "ar1"}),
    ("robust_gee", {}, {"cov_struct": "ar1", "dropout": "y"}),
    ("robust_gee", {}, {"family": "gamma", "link": "log", "cov_struct": "ar1"}),
    ("el_gee", {}, {"cov_struct": "cholesky"}),
    ("growth_curve", {}, {"cov_struct": "cholesky"}),
    *(("robust_mixedlm", {}, {"scale_by": by}) for by in ("visit", "mean", "group")),
    ("robust_mixedlm", {"downweight": "rows"}, {"re_formula": "~ t", "var_weights": "w"}),
    ("robust_mmrm", {}, {}),
    ("robust_mmrm", {"downweight": "both"}, {"cov_struct": "ar1", "scale_by": "visit", "cov_by": "group"}),
    ("robust_mixedlm", {"refine": False}, {"serial": "ar1"}),
]


@pytest.mark.parametrize(("function", "own", "shared"), CASES, ids=str)
def test_the_classical_values_are_those_of_least_squares(function, own, shared):
    data = study().assign(y=lambda d: d.y + 20, w=lambda d: 1 + d.subject % 3 / 4, half=lambda d: d.t // 2)
    common = {"groups": "subject", "data": data, "time": "t"} | shared
    results = getattr(smf, function)(FORMULA, **common, **own).fit()
    plain = getattr(smf, function) if function in ("robust_mixedlm", "robust_mmrm") else smf.robust_gee
    expected = plain(FORMULA, norm="least_squares", **common).fit()
    assert_allclose((results.outliers().effects()["classical"] - expected.params) / expected.bse, 0, atol=1e-3)
    assert_allclose(rg.compare(results)["Classical", "std err"], expected.bse, rtol=1e-3)


def test_the_twin_of_conditional_counts_keeps_the_levels():
    """The baseline is long and the periods short, so marginal GEE weights them otherwise and gives -0.105."""
    epilepsy = rg.datasets.load_epilepsy()
    baseline = epilepsy.drop_duplicates("subject").assign(period=0, seizures=lambda d: d.baseline)
    data = pd.concat([baseline, epilepsy], ignore_index=True).assign(after=lambda d: 1 * (d.period > 0))
    options = {"family": "negative_binomial", "cov_struct": "exchangeable", "exposure": 8 - 6 * data.after}
    results = smf.robust_gee(
        "seizures ~ after * progabide", "subject", data, time="period", **options, **CONDITIONAL
    ).fit()
    # lme4's glmer.nb with a random intercept gives -0.31.
    assert results.outliers().effects().loc["after:progabide", "classical"] == pytest.approx(-0.31, abs=0.03)
    assert "can differ from it with no outliers" in " ".join(str(results.summary()).split())


def test_an_event_of_ordinary_chance_is_no_outlier():
    data = published("antidepressant").assign(responds=lambda d: 1 * (d.CHANGE <= -d.BASVAL / 2))
    options = {"time": "VISIT", "family": "binomial", "cov_struct": "exchangeable"}
    results = smf.robust_gee("responds ~ THERAPY * C(VISIT) + BASVAL", "PATIENT", data, **options).fit()
    assert (results.robust_weights < 0.5).sum() == 12
    assert results.outliers().summary_frame().empty
    assert "low values" not in str(results.outliers())


def test_an_event_of_very_small_chance_still_is():
    x = np.linspace(-3, 3, 400)
    data = pd.DataFrame({"x": x, "id": np.arange(400) // 4, "y": 1 * (x + np.sin(40 * x) / 2 > 0)})
    data.loc[60, "y"] = 1
    results = smf.robust_gee("y ~ x", "id", data, family="binomial").fit()
    assert results.outliers().summary_frame().index.tolist() == [60]


@pytest.mark.parametrize("norm", [sm.robust.norms.MQuantileNorm(0.9, sm.robust.norms.HuberT()), rg.norms.Quantile(0.9)])
def test_a_quantile_is_not_told_that_its_weights_are_uneven(norm):
    data = study(n_subjects=200, outliers=0).assign(y=lambda d: d.y * (1 + 2 * d.group))
    text = str(smf.robust_gee(FORMULA, "subject", data, norm=norm).fit().summary())
    assert "tied to the design" not in text
    assert "classical fit differs" not in text
