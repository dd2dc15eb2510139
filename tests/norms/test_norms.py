import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.robust import norms as theirs

from robustgee import norms

Z = np.linspace(-11.03, 11.03, 400)


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        (norms.Huber(), theirs.HuberT()),
        (norms.Tukey(), theirs.TukeyBiweight()),
        (norms.Hampel(), theirs.Hampel()),
        (norms.TrimmedMean(), theirs.TrimmedMean()),
        (norms.LeastSquares(), theirs.LeastSquares()),
    ],
    ids=lambda norm: type(norm).__name__,
)
def test_norms_equal_statsmodels(ours, expected):
    assert_allclose([ours.psi(Z), ours.weights(Z)], [expected.psi(Z), expected.weights(Z)], atol=1e-12)
    for function, derivative in ((ours.rho, ours.psi), (ours.psi, ours.psi_deriv)):
        assert_allclose((function(Z + 1e-6) - function(Z - 1e-6)) / 2e-6, derivative(Z), atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: norms.Huber(0),
        lambda: norms.Tukey("big"),
        lambda: norms.Huber(np.nan),
        lambda: norms.Hampel(3, 2, 8),
        lambda: norms.RankScores(lambda u: -u),
        lambda: norms.RankScores(np.ones_like),
    ],
)
def test_bad_tuning_is_an_error(make):
    with pytest.raises(ValueError, match="must"):
        make()
