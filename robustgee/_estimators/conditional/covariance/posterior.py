"""The joint covariance of all the random effects, given the rows and the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from robustgee._numerics.crossing import Crossing
from robustgee._typing import Array

# A dense intermediate table has at most about this many cells at a time.
_MOST_CELLS = 5_000_000


@dataclass(frozen=True, eq=False)
class Stage:
    """Effects that are integrated out together: those of one layer, or all the dense ones of a crossing.

    ``maps`` takes the position of each of those layers to the matrix that turns its design into that of the stage, or
    to None if that is the identity. ``covariance`` is T, the covariance of the stage's effects given the later stages'.
    It is sparse, or stacked by the blocks of the ``crossing``. ``couplings`` holds, for each earlier stage, the totals
    X of this stage's design there.
    """

    maps: dict[int, sparse.sparray | None]
    covariance: sparse.sparray | Array
    couplings: list[sparse.sparray]
    crossing: Crossing | None = None

    def design(self, designs: Sequence[sparse.sparray]) -> sparse.sparray:
        first, *others = (designs[layer] if to is None else designs[layer] @ to for layer, to in self.maps.items())
        return sum(others, first)

    def paired_products(self, first: sparse.sparray, second: sparse.sparray) -> Array:
        """(n,): ``f' T g`` for each row f of the first matrix and the same row g of the second.

        Under a crossing, the rows must keep to one block.
        """
        if self.crossing is None:
            return (first @ self.covariance).multiply(second).sum(axis=1)
        matrices = self.covariance.reshape(-1, self.crossing.width)
        length = _MOST_CELLS // self.crossing.width
        parts = [slice(start, start + length) for start in range(0, first.shape[0], length)]
        first = sparse.csr_array(first)
        second = sparse.csr_array(second)
        products = [np.einsum("nm,nm->n", first[part] @ matrices, self.crossing.folded(second[part])) for part in parts]
        return np.concatenate([np.empty(0), *products])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The covariance as a sum over its stages, innermost first.

    A combination ``z'u`` of the effects has the variance ``sum of f' T f``. At each stage, f is that stage's part of z,
    minus the sum over the earlier stages of ``X' T z``.
    """

    stages: list[Stage]

    def covariances(self, first: Sequence[sparse.sparray], second: Sequence[sparse.sparray]) -> Array:
        """(n,): the covariance of each of n pairs of combinations.

        Each argument has a matrix for each layer, with a row for each combination. Effect j of group g has the column
        ``j * groups + g``.
        """
        of_first = self._residual_designs(first)
        of_second = of_first if second is first else self._residual_designs(second)
        return np.sum(list(map(Stage.paired_products, self.stages, of_first, of_second)), axis=0)

    def _residual_designs(self, designs: Sequence[sparse.sparray]) -> list[sparse.sparray]:
        by_stage = [stage.design(designs) for stage in self.stages]
        residual_designs = []
        for stage, design in zip(self.stages, by_stage, strict=True):
            for earlier, couplings in enumerate(stage.couplings):
                design = design - by_stage[earlier] @ self.stages[earlier].covariance @ couplings
            residual_designs.append(design)
        return residual_designs
