import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from support import FORMULA, assert_same, fit, model, study

import robustgee as rg
import robustgee.formula.api as smf

STRUCTURES = ["independence", "exchangeable", "ar1", "stationary", "toeplitz", "unstructured", "cholesky"]
TRUTH = np.array([1, 0.1, 0.5, 0, 0.3])


def hampel(z):
    return np.interp(np.abs(z), [2.5, 4.5], [2.5, 0]) / np.maximum(np.abs(z), 2.5)


def slow_scores(residuals, matrix):
    """One subject's inverse(V*) r with no weight for the subject, by iterating the definition with dense matrices."""
    added = np.zeros(len(matrix))
    for step in range(100):
        precision = np.linalg.inv(matrix + np.diag(added))
        given_others = 1 / precision.diagonal() - added
        z = precision @ residuals / precision.diagonal() / np.sqrt(given_others)
        weights = np.minimum(1, 1 / np.abs(z)) if step < 20 else hampel(z)
        added = given_others * (1 / np.maximum(weights, 1e-7) - 1)
    return precision @ residuals, weights


@pytest.mark.parametrize("options", [{}, {"serial": None}], ids=str)
def test_the_fit_solves_the_definition_and_its_bread_is_the_derivative(options):
    frame = study(n_subjects=40, n_visits=5, correlation=0.8, outliers=0).sample(frac=0.9, random_state=1).sort_index()
    frame.loc[frame.index[[3, 50, 97]], "y"] += [1.7, -2, 30]
    results = fit("robust_mixedlm", frame, "y ~ t + x", downweight="rows", **options)
    exog, matrix = results.model.exog, results.cov_within
    subjects = [
        (np.flatnonzero(frame.subject == label), matrix.loc[rows.t, rows.t].to_numpy())
        for label, rows in frame.groupby("subject")
    ]

    def scores(params):
        return np.array(
            [
                slow_scores(frame.y.to_numpy()[rows] - exog[rows] @ params, part)[0] @ exog[rows]
                for rows, part in subjects
            ]
        )

    at_fit, params, errors = scores(results.params.to_numpy()), results.params.to_numpy(), results.bse.to_numpy()
    assert ((results.robust_weights > 0) & (results.robust_weights < 1)).any()
    assert_allclose(at_fit.sum(axis=0) * errors, 0, atol=0.01)
    bread = np.array([(at_fit - scores(params + step)).sum(axis=0) for step in np.diag(1e-3 * errors)]) / (
        1e-3 * errors[:, None]
    )
    assert_allclose(
        results.standard_errors("robust"), np.sqrt(((at_fit @ np.linalg.inv(bread)) ** 2).sum(axis=0)), rtol=0.03
    )


@pytest.mark.parametrize("structure", [rg.cov_struct.Exchangeable(0.8), rg.cov_struct.Autoregressive(0.7)], ids=repr)
def test_the_closed_forms_equal_the_dense_matrices(structure):
    frame = study(outliers=0.08, outlier_size=3, correlation=0.8).sample(frac=0.85, random_state=0)
    dense = type("Dense", (type(structure),), {})(structure.dep_params)
    found, expected = (model("conditional", frame, cov_struct=each).fit(dep_updates=0) for each in (structure, dense))
    assert_same(found, expected, 1e-4)
    assert_allclose(found.robust_weights, expected.robust_weights, atol=1e-3)


@pytest.mark.parametrize(
    "structure", ["ar1", "toeplitz", "unstructured", "cholesky", rg.cov_struct.Autoregressive(grid=True)], ids=str
)
def test_the_covariance_of_the_bulk_is_recovered(structure):
    frame = study(n_subjects=2500, cov_struct="ar1", correlation=0.8, outliers=0.1)
    assert_allclose(
        fit("conditional", frame, cov_struct=structure).cov_within, linalg.toeplitz(0.8 ** np.arange(4)), atol=0.08
    )


@pytest.mark.parametrize("structure", ["exchangeable", "toeplitz", "unstructured", "cholesky"])
@pytest.mark.filterwarnings("ignore:.* can be read in two ways")
def test_values_that_only_their_subject_gives_away(structure):
    clean = study(n_subjects=150, n_visits=5, correlation=0.95, outliers=0)
    wrong = np.random.default_rng(3).random(len(clean)) < 0.08
    results = fit("conditional", clean.assign(y=clean.y + 2.5 * wrong), cov_struct=structure)
    oracle = fit("robust_gee", clean[~wrong], cov_struct="cholesky", norm="least_squares")
    assert (abs(results.params - oracle.params) < 0.8 * oracle.bse).all()
    assert_allclose(results.bse, oracle.bse, rtol=0.2)
    # The good rows must clearly outnumber the wrong ones, or the subject cannot say which are which.
    told = wrong & (pd.Series(~wrong).groupby(clean.subject).transform("mean") >= 0.75)
    assert results.robust_weights[told].mean() < 0.02 < 0.97 < results.robust_weights[~wrong].mean()


@pytest.mark.filterwarnings("ignore:.*are rejected")
@pytest.mark.parametrize("structure", STRUCTURES)
def test_many_outliers_and_bad_leverage(structure):
    frame = study(n_subjects=150, outliers=0.2, outlier_size=12)
    frame.loc[(frame.index % 8 == 0) & ~frame.outlier, ["x", "y"]] += np.array([10, -10])
    results = fit("conditional", frame, cov_struct=structure)
    assert (abs(results.params - TRUTH) < 3.5 * results.bse).all()
    assert (results.bse < 0.3).all()


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured", "cholesky"])
@pytest.mark.parametrize("scale_by", ["visit", "mean"])
def test_the_spread_may_differ(structure, scale_by):
    frame = study(
        n_subjects=600, params=(4, 4, 0, 0, 0), outliers=0, cov_struct="ar1" if structure == "ar1" else "exchangeable"
    )
    frame = frame.eval("y = mean + (y - mean) * mean / 10")
    results = fit("conditional", frame, "y ~ t", cov_struct=structure, scale_by=scale_by)
    assert_allclose(np.sqrt(np.diag(results.cov_within)), [0.4, 0.8, 1.2, 1.6], rtol=0.1)
    assert results.robust_weights.groupby(frame.t).mean().min() > 0.98


def test_irregular_times_and_unequal_sizes():
    generator = np.random.default_rng(2)
    subject = np.repeat(np.arange(300), generator.integers(1, 12, 300))
    t = pd.Series(generator.uniform(0.2, 2, len(subject))).groupby(subject).cumsum()
    matrix = 0.9 ** np.abs(np.subtract.outer(*[t.to_numpy()] * 2)) * np.equal.outer(subject, subject)
    frame = pd.DataFrame({"subject": subject, "t": t, "y": np.linalg.cholesky(matrix) @ generator.normal(size=len(t))})
    results, expected = fit("conditional", frame, "y ~ t"), smf.gls("y ~ t", frame, sigma=matrix).fit()
    assert results.cov_struct.dep_params ** (1 / results.cov_struct.step) == pytest.approx(0.9, abs=0.02)
    assert (abs(results.params - expected.params) < 0.4 * expected.bse).all()


@pytest.mark.parametrize(
    "options", [{"cov_struct": "exchangeable"}, {"cov_struct": "ar1"}, {"re_formula": "~ x"}], ids=str
)
def test_huge_clusters_form_no_matrix_of_their_size(options):
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(10), 4000)
    frame = pd.DataFrame({"subject": subject, "t": np.arange(40_000) % 4000, "x": generator.normal(size=40_000)})
    frame["y"] = frame.x + generator.normal(size=10)[subject] + generator.normal(size=40_000)
    tracemalloc.start()
    results = fit("robust_mixedlm" if "re_formula" in options else "conditional", frame, "y ~ x", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 3
    assert results.params["x"] == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore:The down-weighted rows are tied")
def test_a_link_and_a_nonlinear_mean():
    frame = study(outliers=0.1).eval("y = exp(2 + 0.3 * t) + (y - mean)")
    linked = fit("conditional", frame, "y ~ t", family=sm.families.Gaussian(sm.families.links.Log()))
    curve = rg.NonlinearMean(lambda params, exog: np.exp(exog @ params), {"level": 1.5, "rate": 0.2})
    assert (abs(linked.params - [2, 0.3]) < 3 * linked.bse).all()
    assert_same(fit("conditional", frame, "y ~ t", mean=curve), linked, 1e-3)


def test_least_squares_is_classical_gee():
    expected = smf.gee(FORMULA, "subject", study()).fit()
    assert_allclose(fit("conditional", study(), norm="least_squares", cov_struct=None).params, expected.params)


def dental(name, frame):
    return fit(
        name,
        frame,
        "distance ~ age * male",
        time="age",
        **({"cov_struct": "exchangeable"} if name != "robust_mixedlm" else {"serial": None}),
    )


def text(results):
    return " ".join(results.summary().as_text().split())


@pytest.mark.parametrize("name", ["conditional", "robust_mixedlm"])
def test_the_dental_data_have_robustlmms_two_lowest_rows(name):
    results = dental(name, rg.datasets.load_dental())
    # robustlmm 3.2-3 gives its lowest weights to rows 49 and 35, counted from 1.
    assert set(results.robust_weights.nsmallest(2).index) == {48, 34}
    assert "lowest weight: M13 at age 8, 17 (expected" in text(results)
    assert "; M09 at age 12, 31 (expected" in text(results)


@pytest.mark.parametrize("name", ["conditional", "robust_mixedlm", "robust_gee", "rank_gee", "trimmed_gee"])
def test_a_typing_error_is_named_first(name):
    frame = rg.datasets.load_dental()
    wrong = (frame.subject == "F06") & (frame.age == 14)
    results = dental(name, frame.assign(distance=frame.distance.mask(wrong, 225)))
    assert "lowest weight: F06 at age 14, 225 (expected 2" in text(results)
    if name in ("conditional", "robust_mixedlm"):
        without = dental(name, frame[~wrong])
        assert (abs(results.params - without.params) < 0.1 * without.bse).all()


@pytest.mark.parametrize("name", ["robust_gee", "rank_gee", "trimmed_gee"])
@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_a_marginal_fit_says_what_it_has_missed(name, structure):
    frame = study(n_visits=6, cov_struct=structure, correlation=0.98, outliers=0, dropout=0)
    assert "conditional" not in text(fit(name, frame, cov_struct=None if name == "rank_gee" else structure))
    row = (frame.y - frame["mean"])[frame.t == 2].sub(-0.7).abs().idxmin()
    frame.loc[row, "y"] += 1.6
    assert (
        f"hardly down-weighted: {frame.subject[row]} at t 2. To resist such values, use robust_gee with residuals="
        in text(fit(name, frame, cov_struct=None if name == "rank_gee" else structure))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "tweedie"}, "Gaussian"),
        ({"norm": "median"}, "residuals='marginal'"),
        ({"norm": "wilcoxon"}, "marginal residuals only"),
        ({"leverage": "mallows"}, "high-breakdown start"),
        ({"residuals": "conditonal"}, "Did you mean 'conditional'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        model("conditional", study(family="poisson"), **options)


def test_a_response_that_is_constant_within_subjects_is_an_error():
    with pytest.raises(rg.FitError, match="within subjects"):
        fit("conditional", study().assign(y=lambda d: np.cos(d.subject)), "y ~ group", cov_struct="exchangeable")
