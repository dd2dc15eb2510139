"""The precision when each factor is nested in the next. No matrix is then larger than a layer's G."""

from collections.abc import Sequence

import numpy as np

from robustgee._estimators.conditional.covariance.errors import IndependentErrors
from robustgee._estimators.conditional.covariance.layer_update import LayerUpdate
from robustgee._estimators.conditional.covariance.level_effects import InnerLevels, OutermostLevels
from robustgee._estimators.conditional.covariance.posterior import Posterior, Stage
from robustgee._estimators.conditional.covariance.precision import ConditionalResiduals, Precision
from robustgee._numerics.crossing import block_diagonal, sparse_blocks
from robustgee._numerics.layers import stacked_product
from robustgee._typing import Array


class NestedPrecision(Precision):
    """The layers update the conditional residuals in turn, from the innermost.

    Each layer also takes its predicted effects off the totals of the layers inside it. For that it keeps the totals of
    its own design in those layers.
    """

    def _absorb_layers(self, added_variances: Array) -> Array:
        self.of_errors = self.covariance.errors.leave_one_out(added_variances)
        self._updates: list[LayerUpdate] = []
        self._design_totals: list[list[Array]] = []
        outer_covariances: list[Array] = []
        variances = self.of_errors.conditional_variances
        for layer, weights in zip(self.covariance.layers, self.local_weights, strict=True):
            conditional_design = None
            design_totals = []
            if self._updates or layer.design is not None or not isinstance(self.covariance.errors, IndependentErrors):
                conditional = self._leave_one_out(layer.columns)
                conditional_design = conditional.rows
                design_totals = conditional.totals
            update = LayerUpdate(layer, conditional_design, variances, added_variances, weights)
            variances = update.conditional_variances

            for inner, totals in enumerate(design_totals):
                posterior = update.posterior_covariance[self._parents(inner, len(self._updates))]
                outer_covariances[inner] += stacked_product(
                    stacked_product(totals, posterior), totals.transpose(0, 2, 1)
                )
            outer_covariances.append(np.zeros(update.information.shape))
            self._updates.append(update)
            self._design_totals.append(design_totals)

        inner_levels = map(InnerLevels, self._updates[:-1], outer_covariances)
        self._levels: Sequence[OutermostLevels] = [*inner_levels, OutermostLevels(self._updates[-1])]
        self.levels = list(self._levels)
        return np.asarray(variances)

    def _parents(self, inner: int, outer: int) -> Array:
        """For each group of the inner layer, the group of the outer layer that contains it."""
        layers = self.covariance.layers
        return layers[outer].groups.code[layers[inner].groups.first_rows]

    def _leave_one_out(self, values: Array) -> ConditionalResiduals:
        residuals = self.of_errors.residuals(values)
        totals: list[Array] = []
        for outer, update in enumerate(self._updates):
            totals.append(update.totals(residuals))
            effects = update.effects(totals[outer])
            residuals = update.updated(residuals, effects)
            for inner, design_totals in enumerate(self._design_totals[outer]):
                totals[inner] -= stacked_product(design_totals, effects[self._parents(inner, outer)])
        return ConditionalResiduals(residuals, totals)

    def _log_det_terms(self) -> Array:
        terms = self.of_errors.log_det_terms()
        for update in self._updates:
            update.add_log_dets(terms)
        return terms

    def trace_with_errors(self) -> float:
        """What is left of the trace of ``P V*``, which is N, without the parts of the rows' a, and of each G and A."""
        trace = float(self.conditional_variances @ self.diagonal)
        for layer, levels in zip(self.covariance.layers, self._levels, strict=True):
            trace -= np.vdot(levels.precision_blocks.sum(axis=0), layer.covariance) + levels.trace_with_added()
        return trace

    def posterior(self) -> Posterior:
        stages = []
        for outer, update in enumerate(self._updates):
            couplings = [
                sparse_blocks(totals, self._parents(inner, outer), update.layer.groups.count)
                for inner, totals in enumerate(self._design_totals[outer])
            ]
            stages.append(Stage({outer: None}, block_diagonal(update.posterior_covariance), couplings))
        return Posterior(stages)
