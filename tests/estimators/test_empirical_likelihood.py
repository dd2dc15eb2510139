import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import fit, published, study

import robustgee.formula.api as smf

TRUTH = np.array([1, 0.1, 0.5, 0, 0.3])
AR1 = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))


def test_cd4_agrees_with_the_paper():
    frame, names = (
        published("cd4_60").eval("y = sqrt(cd4)"),
        ["y", "time", "age", "packs", "drugs", "partners", "cesd"],
    )
    frame[names] = (frame[names] - frame[names].mean()) / frame[names].std()
    results = smf.el_gee("y ~ I(time**2) + " + " + ".join(names[1:]), "subject", frame, time="visit").fit()
    assert results.params["time"] == pytest.approx(-0.3, abs=0.04)
    assert 0.25 < results.params["packs"] < 0.3
    assert {58, 198, 150, 32} <= set(results.robust_weights.nsmallest(10).index + 1)


def test_mean_and_covariance_under_outliers_dropout_and_gaps():
    frame = study(n_subjects=3000, cov_struct="ar1", correlation=0.6, outliers=0.1, dropout=0.3).sample(
        frac=0.9, random_state=0
    )
    results = fit("el_gee", frame)
    assert (abs(results.params - TRUTH) < 3 * results.bse).all()
    assert_allclose(results.cov_within, AR1, atol=0.09)
    assert_allclose(results.ar_coefficients, 0.6 * np.eye(4, k=-1), atol=0.08)
    assert_allclose(results.innovation_variances, [1, 0.64, 0.64, 0.64], atol=0.08)
    assert results.robust_weights[frame.outlier].mean() < 0.05


def test_the_fit_solves_its_equations_row_by_row():
    frame = study(outliers=0.05).drop([1, 6, 40]).reset_index(drop=True)
    results = fit("el_gee", frame)
    covariance, columns = results.cov_within.to_numpy(), np.column_stack([results.resid, results.model.exog])
    innovations = np.empty_like(columns)
    for rows in frame.groupby("subject").indices.values():
        kept = []
        for row in rows:
            visit, earlier = frame.t[row], frame.t[kept].to_numpy(int)
            slopes = np.linalg.solve(covariance[np.ix_(earlier, earlier)], covariance[earlier, visit])
            innovations[row] = (columns[row] - slopes @ columns[kept]) / np.sqrt(
                covariance[visit, visit] - slopes @ covariance[earlier, visit]
            )
            kept += [row] * bool(abs(innovations[row, 0]) <= 2.75)
    z, weights = innovations[:, 0], results.robust_weights.to_numpy()
    assert np.ptp(np.log(weights) / z**2) < 1e-6
    assert np.average(z**2, weights=weights) == pytest.approx(0.95)
    assert_allclose((weights * z) @ innovations[:, 1:], 0, atol=1e-6)


def test_two_stage_resists_outliers_and_takes_dropout():
    frame = study(n_subjects=1000, cov_struct="ar1", correlation=0.6, outliers=0.1)
    results = fit("el_gee", frame, refine=False)
    assert (abs(results.params - TRUTH) < 3.5 * results.bse).all()
    assert results.robust_weights[frame.outlier].mean() < 0.05


def test_two_stage_errors_allow_for_the_first_stage():
    results = fit("el_gee", study(n_subjects=100, correlation=0.8, outliers=0, dropout=0), refine=False)
    ratio = results.bse / results.get_robustcov_results("bootstrap", n_boot=150).bse
    assert ratio.between(0.75, 1.3).all()
    assert results.standard_errors("naive")[2] < 0.6 * results.bse["group"]


def test_skewed_errors_warn():
    with pytest.warns(UserWarning, match="skewed"):
        fit("el_gee", study(errors="skewed", outliers=0))
