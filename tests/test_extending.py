"""The manual's examples of a user's own norm and working structure."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from support import FORMULA, HERE, fit, study

import robustgee as rg
import robustgee.formula.api as smf

CELLS = re.findall(r"```\{code-cell\}\n(.*?)```", (HERE.parent / "docs" / "extending.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def manual():
    names = {}
    for cell in CELLS:
        exec(cell, names)
    return names


@pytest.mark.parametrize("number", [0, 1])
def test_an_example_is_short_and_uses_no_private_name(number):
    assert len(CELLS[number].splitlines()) <= 32
    assert re.findall(r"\b_[a-z]\w*", CELLS[number]) == []


def test_the_norm_equals_statsmodels_with_the_same_score(manual):
    class Cauchy(sm.robust.norms.HuberT):
        def weights(self, z):
            return 1 / (1 + (z / 2.385) ** 2)

    expected = smf.rlm(FORMULA, study(), M=Cauchy()).fit(conv="coefs", tol=1e-12)
    assert_allclose(
        fit("robust_gee", study(), cov_struct=None, norm=manual["Cauchy"]()).params, expected.params, rtol=1e-6
    )


def test_the_structure_gives_generalised_least_squares(manual):
    frame = study()
    results = fit("robust_gee", frame, cov_struct=manual["NoisyAutoregressive"](), norm="least_squares")
    share, decay = results.cov_struct.dep_params
    matrix = linalg.toeplitz(np.append(1, share * decay ** np.arange(1, 4)))
    assert_allclose(results.working_correlation, matrix)
    sigma = linalg.block_diag(*(matrix[:size, :size] for size in frame.groupby("subject").size()))
    assert_allclose(results.params, smf.gls(FORMULA, frame, sigma=sigma).fit().params, rtol=1e-6)


@pytest.mark.parametrize("name", ["robust_gee", "rank_gee", "trimmed_gee"])
def test_a_structure_from_its_matrix_alone_equals_the_closed_form(name):
    class Plain(rg.cov_struct.Autoregressive):
        whiten, log_det = rg.cov_struct.WorkingStructure.whiten, rg.cov_struct.WorkingStructure.log_det

    found, expected = (fit(name, study(), cov_struct=structure) for structure in (Plain(), "ar1"))
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-5)
    assert_allclose(found.qic(), expected.qic())


@pytest.mark.parametrize(("matrix", "message"), [(np.ones_like, "must return shape"), (None, "not positive definite")])
def test_a_faulty_structure_is_named(manual, matrix, message):
    class Faulty(manual["NoisyAutoregressive"]):
        def working_matrix(self, layout, rows):
            return matrix(rows) if matrix else -super().working_matrix(layout, rows)

    with pytest.raises(ValueError, match=f"Faulty.working_matrix.*{message}"):
        fit("robust_gee", study(), cov_struct=Faulty())


class EstimatesInPlace(rg.cov_struct.Exchangeable):
    def estimate(self, layout, scores, residuals):
        fitted = super().estimate(layout, scores, residuals)
        scores[:] = 0
        return fitted


class WhitensInPlace(rg.cov_struct.Exchangeable):
    def whiten(self, layout, values):
        values[:] = super().whiten(layout, values)
        return values


@pytest.mark.parametrize("structure", [EstimatesInPlace, WhitensInPlace])
def test_a_structure_that_overwrites_its_scores_cannot_change_the_fit(structure):
    expected, found = (
        smf.robust_gee(FORMULA, "subject", study(), cov_struct=each()).fit()
        for each in (rg.cov_struct.Exchangeable, structure)
    )
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-7)
    assert_allclose(found.cov_naive, expected.cov_naive, rtol=1e-7)
