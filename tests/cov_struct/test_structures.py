import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from support import assert_same, fit, study

import robustgee as rg

STRUCTURES = ["exchangeable", "ar1", rg.cov_struct.Stationary(2), "unstructured", "cholesky"]


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
def test_whitening_and_determinant_match_the_matrix(structure):
    frame = study(n_visits=5, cov_struct="ar1").sample(frac=0.8, random_state=0).sort_index()
    results = fit("robust_gee", frame, cov_struct=structure)
    working, panel = results.cov_within / results.scale, results.model._study.panel
    matrix = linalg.block_diag(*(working.loc[rows.t, rows.t] for _, rows in frame.groupby("subject")))
    whitened = results.cov_struct.whiten(panel, np.eye(len(frame)))
    assert_allclose(whitened.T @ whitened, np.linalg.inv(matrix), atol=1e-9)
    assert results.cov_struct.log_det(panel) == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("structure", ["ar1", rg.cov_struct.Stationary(3), "unstructured", "cholesky"], ids=str)
@pytest.mark.filterwarnings("ignore:Some visits are missed")
def test_estimates_are_consistent_under_dropout_and_gaps(structure):
    frame = study(n_subjects=4000, cov_struct="ar1", correlation=0.7, outliers=0, dropout=0.4).sample(
        frac=0.8, random_state=0
    )
    assert_allclose(
        fit("robust_gee", frame, cov_struct=structure, norm="least_squares").working_correlation,
        linalg.toeplitz(0.7 ** np.arange(4)),
        atol=0.04,
    )


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
def test_outliers_barely_move_the_estimate(structure):
    clean, wild = (
        fit(
            "robust_gee",
            study(n_subjects=300, cov_struct="ar1", outliers=share, outlier_size=1000),
            cov_struct=structure,
        )
        for share in (0, 0.01)
    )
    assert_allclose(wild.working_correlation, clean.working_correlation, atol=0.07)


def test_cholesky_is_the_regression_of_each_visit_on_the_earlier_ones():
    results = fit("robust_gee", study(dropout=0), cov_struct="cholesky", norm="least_squares")
    table = results.resid.to_numpy().reshape(60, 4)
    assert_allclose(
        results.cov_struct.ar_coefficients[3, :3], np.linalg.lstsq(table[:, :3], table[:, 3], rcond=None)[0], atol=2e-3
    )


def test_stationary_stays_positive_definite():
    results = fit("robust_gee", study(n_visits=8, correlation=0.9), cov_struct="stationary")
    assert np.linalg.eigvalsh(results.working_correlation)[0] > 0.04
    assert "shrunk" in results.summary().as_text()


def test_stationary_needs_whole_steps():
    with pytest.raises(ValueError, match=r"whole number of steps.*'ar1'"):
        fit("robust_gee", study().assign(t=lambda d: d.t + np.cos(d.index) / 3), cov_struct="stationary")


@pytest.mark.parametrize(
    ("given", "ours"),
    [
        (sm.cov_struct.Independence(), "independence"),
        (sm.cov_struct.Exchangeable(), "exchangeable"),
        (sm.cov_struct.Autoregressive(grid=True), "ar1"),
        (sm.cov_struct.Stationary(2, grid=True), rg.cov_struct.Stationary(2)),
        (sm.cov_struct.Unstructured(), "unstructured"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_statsmodels_structures_ask_for_the_robust_version(given, ours):
    results = fit("robust_gee", study(), cov_struct=given)
    assert_same(results, fit("robust_gee", study(), cov_struct=ours))
    assert isinstance(results.cov_struct, sm.cov_struct.CovStruct)
