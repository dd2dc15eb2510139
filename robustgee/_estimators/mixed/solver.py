"""The mixed model on conditional residuals."""

from dataclasses import dataclass

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.conditional.iteration import Iteration
from robustgee._estimators.conditional.parameters import Parameters
from robustgee._estimators.conditional.solver import ConditionalSolver, ConditionalState
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.solution import Solution
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure


@dataclass(frozen=True)
class MixedSolver(ConditionalSolver):
    structure: RandomEffects

    def _covariance(self, panel: Panel, structure: WorkingStructure) -> Parameters:
        return self.structure.parameters(panel, self.structure.basis(panel))

    def _iteration(self, panel: Panel, parameters: Parameters, coef: Array, theta: Array, unit: float) -> Iteration:
        iteration = super()._iteration(panel, parameters, coef, theta, unit)
        iteration.working, iteration.reml = False, self.options.reml
        return iteration

    def _fitted(self, iteration: Iteration) -> tuple[WorkingStructure, float, Array]:
        structure = self.structure.fitted(iteration.parameters, iteration.theta, iteration.unit)
        return structure, structure.variance, iteration.unit * np.sqrt(iteration.precision.variance.variances)

    def predicted_effects(self, panel: Panel, solution: Solution[ConditionalState]) -> Array:
        """(N, q): for each row, the predicted random effect that goes with each column of its design.

        A down-weighted subject's own effects are shrunk less, since the population says less about it.
        """
        iteration = self.resume(panel, solution.coef, solution)
        precision, judged = iteration.precision, iteration.judge(self.norm)[1]
        scores = precision.variance.scaled(precision.diagonal[:, None] * judged.residuals, 1)
        *inner, top = precision.variance.layers
        found = [layer.covariance @ layer.groups.products(layer.design, scores) for layer in inner]
        basis = self.structure.basis(panel)
        effects = np.zeros((panel.n_rows, len(basis)))
        for layer, values, columns in zip(
            [*inner, top], [*found, precision.predicted_effects(judged.totals)], self.structure.places(), strict=True
        ):
            effects[:, columns] = values[layer.groups.code, : len(columns), 0]
        return iteration.unit * effects @ basis.T
