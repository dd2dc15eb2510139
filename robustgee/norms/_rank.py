"""Score functions for rank fits."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from robustgee._pickling import pickled_as
from robustgee._typing import Array

_GRID = (np.arange(20_000) + 0.5) / 20_000


@pickled_as("norms.RankScores")
class RankScores:
    """Rank scores ``function(rank / (N + 1))``.

    Parameters
    ----------
    function : callable
        Maps an array of numbers in (0, 1) to scores, and never decreases. It is centred and scaled
        here to mean 0 and variance 1.
    """

    def __init__(self, function: Callable[[Array], Array]) -> None:
        values = np.asarray(function(_GRID), dtype=float)
        usable = values.shape == _GRID.shape and np.isfinite(values).all()
        if not usable or (np.diff(values) < -1e-12).any() or values[-1] <= values[0]:
            raise ValueError(
                "A rank score function must map an array of numbers in (0, 1) to finite scores that "
                "never decrease and are not all equal."
            )
        self.function = function

    @cached_property
    def _spread(self) -> float:
        return float(np.std(self.function(_GRID)))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_spread"}

    def _standard(self, share: Array) -> Array:
        return np.asarray(self.function(share), dtype=float) / self._spread

    def scores(self, n_rows: int) -> Array:
        """The scores of the ranks 1 to ``n_rows``. They sum to zero."""
        scores = self._standard(np.arange(1, n_rows + 1) / (n_rows + 1))
        return scores - scores.mean()

    def weighted_scores(self, weights: Array) -> Array:
        """The mean score over the stretch of ranks that each ordered row covers. Weights have mean 1."""
        integral = np.concatenate([[0], np.cumsum(self.scores(len(weights)))])
        reached = np.interp(np.cumsum(weights), np.arange(len(integral)), integral)
        return np.diff(reached, prepend=0) / weights

    def __repr__(self) -> str:
        return f"RankScores({getattr(self.function, '__name__', 'function')})"


@pickled_as("norms.Wilcoxon")
class Wilcoxon(RankScores):
    """Scores linear in the rank. The fit minimises the absolute differences of all pairs of residuals."""

    def __init__(self) -> None:
        pass

    def _standard(self, share: Array) -> Array:
        return np.sqrt(12) * (share - 0.5)

    def weighted_scores(self, weights: Array) -> Array:
        return self._standard((np.cumsum(weights) - weights / 2 + 0.5) / (len(weights) + 1))

    def __repr__(self) -> str:
        return "Wilcoxon()"


@pickled_as("norms.NormalScores")
class NormalScores(RankScores):
    """Normal quantiles of the ranks: fully efficient on normal data, and less resistant than Wilcoxon."""

    def __init__(self) -> None:
        pass

    def _standard(self, share: Array) -> Array:
        return special.ndtri(share)

    def __repr__(self) -> str:
        return "NormalScores()"
