import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from robustgee._numerics.distances import leverage_weights, robust_distances
from robustgee._numerics.layers import stacked_eigh
from robustgee._numerics.pairs import Pairs
from robustgee._numerics.scales import median


@settings(max_examples=60)
@given(seed=st.integers(0, 10_000), count=st.integers(3, 500), decimals=st.sampled_from([0, 1, 12]))
def test_pair_quantiles_equal_the_listed_pairs(seed, count, decimals):
    values = np.random.default_rng(seed).standard_t(2, count).round(decimals)
    pairs, (first, second) = Pairs(values, 1.0), np.triu_indices(count)
    assert pairs.hodges_lehmann() == pytest.approx(np.median((values[first] + values[second]) / 2), abs=1e-9)
    differences = np.abs(values[first] - values[second])[first != second]
    assert pairs.difference_quantile(0.8) == pytest.approx(
        np.quantile(differences, 0.8 - 1e-12, method="inverted_cdf"), abs=1e-9
    )


@given(seed=st.integers(0, 10_000), count=st.integers(1, 30))
def test_weighted_median_repeats_values(seed, count):
    generator = np.random.default_rng(seed)
    values, weights = generator.normal(size=count), generator.integers(1, 4, count)
    assert median(values, 1.0 * weights) == pytest.approx(np.median(np.repeat(values, weights)))


def test_robust_distances_are_chi_square_and_unmask_a_cluster():
    points = np.random.default_rng(0).normal(size=(6000, 3)) @ np.array([[1, 0.9, 0], [0, 0.4, 0], [0, 0, 50]])
    assert stats.kstest(robust_distances(points), stats.chi2(3).cdf).statistic < 0.02
    points[:1200] += np.array([3, -3, 0])
    assert leverage_weights(points)[:1200].max() < 0.3


@pytest.mark.parametrize("size", [1, 2, 3])
def test_stacked_eigenvalues_are_those_of_lapack(size):
    factors = np.random.default_rng(0).normal(size=(60, size, size))
    factors[:20, :, 1:] = 0  # These are singular.
    special = [np.zeros((size, size)), np.eye(size), np.diag(np.arange(size))]
    matrices = np.concatenate([factors @ factors.transpose(0, 2, 1), special])
    values, vectors = stacked_eigh(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.transpose(0, 2, 1), matrices, atol=1e-12)
    np.testing.assert_allclose(vectors @ vectors.transpose(0, 2, 1) - np.eye(size), 0, atol=1e-12)
