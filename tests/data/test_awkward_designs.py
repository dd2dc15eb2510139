"""Designs that trip other software fit, and are right."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import assert_same, fit, study

import robustgee as rg

STRUCTURED = ["robust_gee", "rank_gee", "trimmed_gee"]


def test_some_subjects_with_one_row(estimator):
    frame = study(n_subjects=120, outliers=0).query("subject % 3 > 0 or t == 0")
    results = fit(estimator, frame)
    assert np.linalg.eigvalsh(results.cov_within)[0] > 0
    assert abs(results.params["x"] - 0.3) < 3 * results.bse["x"]


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "stationary", "unstructured", "cholesky"])
@pytest.mark.parametrize("name", STRUCTURED)
def test_with_one_row_each_every_structure_is_independence(name, structure):
    frame = study(n_visits=1, outliers=0)
    found, expected = (fit(name, frame, "y ~ group + x", cov_struct=each) for each in (structure, "independence"))
    assert_allclose(found.params, expected.params, rtol=1e-6)


@pytest.mark.parametrize("name", ["el_gee", "growth_curve"])
def test_one_row_each_is_a_robust_regression(name):
    frame = study(n_subjects=300, n_visits=1, outliers=0.1)
    results = fit(name, frame, "y ~ group + x")
    assert (abs(results.params - [1, 0.5, 0.3]) < 3 * results.bse).all()


def test_very_unequal_sizes_keep_the_correlation_below_one():
    generator = np.random.default_rng(1)
    subject = np.repeat(np.arange(43), [40] * 3 + [1] * 40)
    effects = np.append([6, -6, 5], np.zeros(40))
    frame = pd.DataFrame({"subject": subject, "y": effects[subject] + generator.normal(size=160), "t": 0})
    residuals = frame.y - frame.y.mean()
    pairs = (residuals.groupby(subject).sum() ** 2).sum() - (residuals**2).sum()
    assert pairs / (3 * 40 * 39) / residuals.var(ddof=0) > 1
    results = fit("robust_gee", frame, "y ~ 1", cov_struct="exchangeable", norm="least_squares")
    assert 0.5 < results.cov_struct.dep_params < 1


@pytest.mark.parametrize("name", STRUCTURED)
def test_correlation_follows_time_not_position(name):
    frame = rg.datasets.simulate(600, 12, cov_struct="ar1", correlation=0.8, seed=2).sample(frac=0.4, random_state=0)
    structure = fit(name, frame).cov_struct
    assert structure.step == 1
    assert structure.dep_params == pytest.approx(0.8, abs=0.04)


def test_irregular_times_name_their_step():
    generator = np.random.default_rng(3)
    time = np.cumsum(generator.exponential(30, (1500, 4)), axis=1)
    matrices = 0.98 ** np.abs(time[:, :, None] - time[:, None])
    y = np.linalg.cholesky(matrices) @ generator.normal(size=(1500, 4, 1))
    frame = pd.DataFrame({"subject": np.arange(6000) // 4, "t": time.ravel(), "y": y.ravel()})
    results = fit("robust_gee", frame, "y ~ 1", norm="least_squares")
    step = results.cov_struct.step
    assert step == pytest.approx(np.median(np.diff(time)), rel=1e-2)
    assert results.cov_struct.dep_params == pytest.approx(0.98**step, abs=0.03)
    assert f"{step:.4g} in time" in results.summary().as_text()


def test_skipped_visits_and_negative_correlation(estimator):
    frame = study(n_subjects=800, cov_struct="ar1", correlation=-0.6, outliers=0).sample(frac=0.8, random_state=1)
    correlation = fit(estimator, frame).working_correlation.to_numpy()
    assert_allclose(correlation[0], (-0.6) ** np.arange(4), atol=0.12)


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("name", STRUCTURED)
def test_huge_clusters_need_no_matrix_of_their_size(name, structure):
    generator = np.random.default_rng(4)
    frame = pd.DataFrame(
        {"subject": np.arange(60_000) // 5000, "t": np.arange(60_000) % 5000, "x": generator.normal(size=60_000)}
    )
    frame["y"] = frame.x + generator.normal(size=12)[frame.subject] + generator.normal(size=60_000)
    tracemalloc.start()
    results = fit(name, frame, "y ~ x", cov_struct=structure)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 3
    assert results.params["x"] == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore:So many responses are tied")
@pytest.mark.parametrize("structure", [{}, {"cov_struct": "unstructured"}])
def test_rating_scales(estimator, structure):
    structure = {"re_formula": "~ t"} if structure and estimator == "robust_mixedlm" else structure
    frame = study(n_subjects=200, params=(3, 0, 0.2, 0, 0), outliers=0).assign(y=lambda d: d.y.round().clip(1, 5))
    results = fit(estimator, frame, "y ~ t * group", **structure)
    classical = sm.GEE.from_formula("y ~ t * group", "subject", frame).fit()
    assert (results.bse / classical.bse).between(0.6, 2).all()
    shuffled = frame.assign(subject=-frame.subject).sample(frac=1, random_state=0)
    assert_same(fit(estimator, shuffled, "y ~ t * group", **structure), results)


@pytest.mark.parametrize(
    "options", [{"norm": "median"}, {"norm": "wilcoxon"}, {"norm": "wilcoxon", "intercept": "median"}]
)
def test_ties_do_not_shrink_standard_errors_in_large_samples(options):
    frame = study(n_subjects=3000, params=(3, 0, 0, 0, 0), outliers=0).assign(y=lambda d: d.y.round().clip(1, 5))
    robust, classical = (
        fit("robust_gee", frame, cov_struct=None, **each) for each in (options, {"norm": "least_squares"})
    )
    assert (robust.bse / classical.bse).between(0.7, 2).all()


def test_offset_is_a_shift_of_the_response(estimator):
    frame = study().assign(o=lambda d: 3 * np.cos(d.index))
    results, expected = fit(estimator, frame.assign(y=frame.y + frame.o), offset="o"), fit(estimator, frame)
    assert_same(results, expected)
    for predicted in (
        results.fittedvalues,
        results.predict(),
        results.predict(frame),
        results.get_prediction().predicted_mean,
    ):
        assert_allclose(predicted, expected.fittedvalues + frame.o, atol=1e-6)


def test_exposure_enters_predictions_and_marginal_effects():
    frame = study(family="poisson", outliers=0).assign(days=10.0)
    results, expected = (
        fit("robust_gee", frame, family="poisson", exposure="days"),
        fit("robust_gee", frame, family="poisson"),
    )
    assert_allclose(results.params, expected.params - [np.log(10), 0, 0, 0, 0], rtol=1e-6)
    assert_allclose(results.predict(frame[:5]), expected.fittedvalues[:5], rtol=1e-6)
    assert_allclose(results.get_margeff().summary_frame(), expected.get_margeff().summary_frame(), rtol=1e-4)
    with pytest.warns(rg.RobustGEEWarning, match="exposure"):
        assert_allclose(results.predict(frame[:5].drop(columns="days")), expected.fittedvalues[:5] / 10, rtol=1e-6)


def test_a_category_seen_in_one_subject_warns(estimator):
    frame = study(outliers=0, dropout=0).assign(site=lambda d: np.where(d.subject == 9, "rare", "common"))
    with pytest.warns(rg.RobustGEEWarning, match=r"site\[T.rare\].*cannot be trusted.*'9'"):
        results = fit(estimator, frame, "y ~ t + site")
    assert "cannot be trusted" in results.summary().as_text()
