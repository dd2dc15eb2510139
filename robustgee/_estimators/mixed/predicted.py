"""The predicted random effects of a mixed model, and the errors of any combination of them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from robustgee._estimators.conditional.normal import NormalModel
from robustgee._estimators.fitted import UNKNOWN, Combinations, Effects
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._numerics.crossing import sparse_blocks
from robustgee._typing import Array
from robustgee.norms import Norm


class PredictedEffects(Effects):
    """The best linear unbiased predictions ``(G + A) Z'P r``, in the units of the response.

    With a level's weight, its prediction moves from the usual one at 1 to the unshrunk estimate b at 0.
    """

    def __init__(self, model: NormalModel, structure: RandomEffects, norm: Norm) -> None:
        self._model = model
        self._structure = structure
        self._norm = norm
        self._basis = structure.basis(model.panel)

    def _by_layer(self, values: Array) -> list[Array]:
        """For each layer, the effects that (N, k) values predict. Effect j of group g is in row ``j * groups + g``."""
        precision = self._model.precision
        totals = precision.leave_one_out(values).totals
        effects = [
            levels.predicted_effects(of_layer) for levels, of_layer in zip(precision.levels, totals, strict=True)
        ]
        return [np.concatenate(each.transpose(1, 0, 2)) for each in effects]

    @cached_property
    def _of_residuals(self) -> list[Array]:
        return self._by_layer(self._model.settings.unit * self._model.usable_residuals(self._norm)[:, None])

    @cached_property
    def _of_design(self) -> list[Array]:
        return self._by_layer(self._model.design)

    def _designs(self, combinations: Combinations) -> list[sparse.sparray]:
        """For each layer, the combinations' coefficients on its effects. An unknown level has none."""
        in_basis = combinations.columns @ self._basis
        terms = self._model.parameters.terms
        designs: list[sparse.sparray] = []
        for term, columns, groups in zip(terms, self._structure.term_columns(), combinations.groups[::-1], strict=True):
            entries = np.zeros((len(groups), 1, term.n_effects))
            entries[:, 0, : len(columns)] = in_basis[:, columns]
            entries[groups == UNKNOWN] = 0
            design = sparse_blocks(entries, np.maximum(groups, 0), term.groups.count)
            design.eliminate_zeros()
            designs.append(design)
        return designs

    def _products(self, combinations: Combinations, effects: list[Array]) -> Array:
        pairs = zip(self._designs(combinations), effects, strict=True)
        return np.sum([design @ of_layer for design, of_layer in pairs], axis=0)

    def values(self, combinations: Combinations) -> Array:
        return self._products(combinations, self._of_residuals)[:, 0]

    def gradients(self, combinations: Combinations) -> Array:
        return -self._products(combinations, self._of_design)

    def covariances(self, first: Combinations, second: Combinations) -> Array:
        designs = self._designs(first)
        other_designs = designs if second is first else self._designs(second)
        return self._model.settings.unit**2 * self._model.precision.posterior().covariances(designs, other_designs)

    def prior_variances(self, combinations: Combinations, level: int) -> Array:
        design = combinations.columns * np.equal(self._structure.levels, level)
        return ((design @ self._structure.covariance) * design).sum(axis=1)

    def of_fitted_rows(self) -> Array:
        effects = self._model.panel.effects
        assert effects is not None
        return self.values(Combinations(effects, [term.groups.code for term in reversed(self._model.parameters.terms)]))
