"""Bad input gets an error or a warning that names the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning
from support import GEE_LIKE, fit, model, study

import robustgee as rg


def put(column, value, row=17):
    frame = study().assign(w=1.0)
    frame[column] = frame[column].astype(object if isinstance(value, str) else float)
    frame.loc[row, column] = value
    return frame


CASES = {
    "keyword": (study, {"cov_struc": "ar1"}, "cov_struc.*Did you mean 'cov_struct'"),
    "option value": (study, {"cov_struct": "exchangable"}, "Did you mean 'exchangeable'"),
    "family": (study, {"family": "gausian"}, "Did you mean 'gaussian'"),
    "groups column": (study, {"groups": "subjcet"}, "Did you mean 'subject'"),
    "formula column": (study, {"formula": "y ~ t + grup"}, "'grup'.*Did you mean 'group'"),
    "response column": (study, {"formula": "yy ~ t"}, "'yy'.*Did you mean 'y'"),
    "no response": (study, {"formula": "~ t"}, "formula must be"),
    "collinear": (
        lambda: study().eval("z = 2 * x - t"),
        {"formula": "y ~ t + x + z"},
        "'z' is a combination of 't', 'x'",
    ),
    "few rows": (lambda: study().iloc[[0, 1, -1]], {}, "3 rows cannot fit 5"),
    "no rows": (lambda: study()[:0], {}, "No rows are left"),
    "all missing": (lambda: study().assign(x=np.nan), {}, "No rows are left: 'x'"),
    "one subject": (lambda: study().assign(subject=1), {}, "1 subject"),
    "infinite response": (lambda: put("y", np.inf), {}, "'y' must be finite.*row 17"),
    "infinite covariate": (lambda: put("x", -np.inf), {}, "'x' must be finite.*row 17"),
    "infinite term": (study, {"formula": "y ~ np.log(t)"}, r"log\(t\)' must be finite.*row 0"),
    "negative weight": (lambda: put("w", -1), {"weights": "w"}, "'w' must not be negative.*row 17"),
    "decimal comma": (lambda: put("y", "1,5"), {}, "'y'.*'1,5'"),
    "all text": (lambda: put("y", "n/a").astype({"y": str}), {}, "'y'.*'n/a'"),
    "text inside a term": (lambda: put("y", "n/a").astype({"y": str}), {"formula": "np.log(y) ~ t"}, "'y'.*'n/a'"),
    "text time": (
        lambda: study().assign(week=lambda d: "week " + d.t.astype(str)),
        {"time": "week"},
        "'week'.*'week 0'.*ordered",
    ),
    "repeated time": (lambda: put("t", 0, row=1), {}, "Subject 1 has two rows at t = 0"),
    "constant response": (lambda: study().assign(y=4.2), {}, "'y' is constant"),
    "exact fit": (lambda: study().eval("y = 0.1 + 0.3 * t + x / 3"), {}, "exactly"),
    "mostly exact fit": (lambda: study(outliers=0.1).eval("y = 0.1 + x / 3 + outlier * y"), {}, "exactly"),
    "short array": (study, {"offset": np.ones(5)}, "offset must have one value for each"),
    "foreign Series": (study, {"offset": pd.Series(1.0, range(1000, 1300))}, "index does not match"),
    "unknown label": (study, {"subset": [1, 2, 9999]}, "9999"),
    "exposure without log": (lambda: put("w", 2), {"exposure": "w"}, "exposure needs the log link"),
}


@pytest.mark.parametrize("case", CASES)
def test_error_names_the_cause(estimator, case):
    data, options, message = CASES[case]
    if estimator == "robust_mixedlm" and {"cov_struc", "cov_struct"} & set(options):
        message = "robust_mixedlm has no option"
    with pytest.raises((ValueError, TypeError), match=message):
        fit(estimator, data(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "boostrap"}, "Did you mean 'bootstrap'"),
        ({"maxitr": 5}, "Did you mean 'maxiter'"),
        ({"maxiter": 0}, "maxiter"),
        ({"start_params": [1]}, "start_params"),
    ],
)
def test_bad_fit_options(estimator, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(estimator, study()).fit(**options)


@pytest.mark.parametrize(
    ("family", "value", "rule"),
    [
        ("poisson", -1, "negative"),
        ("poisson", 1.5, "whole counts"),
        ("gamma", 0, "positive"),
        ("binomial", 2, "between 0 and 1"),
        ("binomial", 0.5, "0 or 1"),
    ],
)
def test_response_outside_the_family(family, value, rule):
    frame = study(family=family, outliers=0)
    frame.loc[17, "y"] = value
    with pytest.raises(ValueError, match=f"'y' .*{rule}.*row 17"):
        fit("robust_gee", frame, family=family)


UNSUPPORTED = [
    ("robust_gee", {"family": sm.families.Tweedie()}, "needs var_power between 1 and 2"),
    ("robust_gee", {"family": "poisson", "norm": "median"}, "needs the Gaussian family"),
    ("robust_gee", {"family": "poisson", "norm": rg.norms.Winsorized(3)}, "needs the Gaussian family"),
    ("robust_gee", {"family": "poisson", "scale_by": "visit"}, "scale_by needs the Gaussian"),
    ("robust_gee", {"cov_struct": sm.cov_struct.GlobalOddsRatio("ordinal")}, "no robust version"),
    ("robust_gee", {"leverage": "hbr"}, "Unknown leverage"),
    ("robust_gee", {"keep": 0.8}, "no option 'keep'"),
    ("rank_gee", {"family": "poisson"}, "robust_gee"),
    ("rank_gee", {"norm": "huber"}, "not a rank norm"),
    ("rank_gee", {"leverage": "hbr", "norm": "normal_scores"}, "Wilcoxon"),
    ("trimmed_gee", {"family": "negative_binomial"}, "robust_gee"),
    ("trimmed_gee", {"keep": 0.3}, "keep"),
    ("el_gee", {"family": "poisson"}, "Gaussian"),
    ("el_gee", {"cov_struct": "ar1"}, "no other cov_struct"),
    ("growth_curve", {"alpha": 2}, "alpha"),
]


@pytest.mark.parametrize(("name", "options", "message"), UNSUPPORTED)
def test_an_option_that_cannot_be_honoured_is_an_error(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(name, study(family="poisson"), **options)


@pytest.mark.parametrize("family", [None, "binomial"])
@pytest.mark.parametrize("name", ["rank_gee", "trimmed_gee", "el_gee", "growth_curve"])
def test_a_binary_response_points_to_robust_gee(name, family):
    with pytest.raises(ValueError, match=r"binary.*robust_gee"):
        fit(name, study(family="binomial"), family=family)


@pytest.mark.parametrize(("subjects", "visits", "jitter"), [(12, 15, 0), (60, 4, 1e-3)])
@pytest.mark.parametrize("estimator", GEE_LIKE)
def test_a_full_matrix_needs_support(estimator, subjects, visits, jitter):
    frame = study(n_subjects=subjects, n_visits=visits, dropout=0).assign(t=lambda d: d.t + jitter * d.subject)
    with pytest.raises(ValueError, match=r"'ar1'.*bin the times"):
        fit(estimator, frame, cov_struct="unstructured")


@pytest.mark.filterwarnings("ignore:The residuals are skewed")
@pytest.mark.filterwarnings("ignore:.* can be read in two ways")
def test_a_mostly_tied_response_is_never_silent(estimator):
    frame = study(outliers=0).assign(y=lambda d: np.where(d.index % 10 < 7, 0, d.y + 3))
    with pytest.warns(rg.RobustGEEWarning, match="tied"):
        results = fit(estimator, frame)
    assert results.scale > 0.01
    assert "tied" in results.summary().as_text()


def test_no_convergence_is_reported(estimator):
    with pytest.warns(ConvergenceWarning):
        results = model(estimator, study()).fit(maxiter=1)
    assert results.converged is False
    assert "did not converge" in results.summary().as_text()


@pytest.mark.filterwarnings("ignore::robustgee.RobustGEEWarning", "ignore:The fit did not converge")
@pytest.mark.parametrize("norm", ["huber", "tukey", "least_squares"])
@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize("rule", ["1 * (x > 0)", "y * group"])
def test_separation_is_reported(norm, structure, rule):
    frame = study(family="binomial", params=(0, 0, 0, 0, 0)).eval(f"y = {rule}")
    with pytest.warns(PerfectSeparationWarning):
        results = fit("robust_gee", frame, "y ~ group + x", family="binomial", norm=norm, cov_struct=structure)
    assert not results.converged
    assert "Separation" in results.summary().as_text()


@pytest.mark.parametrize(("formula", "unseen"), [("y ~ t + arm", {"arm": "c"}), ("y ~ t + C(group)", {"group": 2})])
def test_an_unseen_category_in_predict(estimator, formula, unseen):
    frame = study().assign(arm=lambda d: d.group.map({0: "a", 1: "b"}))
    with pytest.raises(ValueError, match=r"categor|levels"):
        fit(estimator, frame, formula).predict(frame[:3].assign(**unseen))


def test_numbers_stored_as_text_in_a_covariate_warn():
    with pytest.warns(rg.RobustGEEWarning, match="'dose' holds numbers stored as text"):
        model("robust_gee", study().assign(dose=lambda d: (d.index % 8).astype(str) + ",5"), "y ~ dose")


def test_few_subjects_warn(estimator):
    count = 16 if estimator in ("el_gee", "growth_curve") else 8
    with pytest.warns(rg.RobustGEEWarning, match=f"With {count} subjects"):
        fit(estimator, study(n_subjects=count, dropout=0, outliers=0), "y ~ t")
