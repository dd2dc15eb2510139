"""What a fit on conditional residuals says about new rows: they are normal, with its fitted covariance."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.fitted import FittedModel
from robustgee._typing import Array

if TYPE_CHECKING:
    from robustgee._estimators.conditional.solver import ConditionalSolver, ConditionalState  # noqa: F401

_NEW_VISIT = "The fit has a variance for each of its visits, and the new rows have other times. Use the fitted ones."


@dataclass(frozen=True, eq=False)
class FittedConditional(FittedModel["ConditionalState"]):
    solver: "ConditionalSolver"

    @property
    def _follows_visits(self) -> bool:
        """Whether the covariance is known only at the fitted visits."""
        return self.solver.scale_by == "visit" or self.solution.structure.is_full_matrix

    def draw(self, panel: Panel, predictor: Array, generator: np.random.Generator) -> Array:
        mean = self.distribution.mean(predictor)
        spreads = self._extended(self.solution.spread, panel, mean, self.solution.mean)
        noise = generator.standard_normal(panel.n_rows)
        for _, rows in panel.blocks(int(panel.sizes.max()) ** 2):
            roots = np.linalg.cholesky(self.solution.structure.working_matrix(panel, rows))
            noise[rows] = np.einsum("kab,kb->ka", roots, noise[rows])
        return mean + spreads * noise

    def _extended(self, spreads: Array, panel: Panel, means: Array, fitted_means: Array) -> Array:
        """From the spreads of the fitted rows, those of all the panel's. Each follows a fitted row of its own cell."""
        if self._follows_visits and len(panel.visit_times) > len(self.panel.visit_times):
            raise ValueError(_NEW_VISIT)
        cells = np.zeros(panel.n_rows, int) if panel.strata is None else panel.strata.code
        if self._follows_visits:
            cells = cells * len(panel.visit_times) + panel.visit
        _, first_rows, cells = np.unique(cells, return_index=True, return_inverse=True)
        like = first_rows[cells]
        if like.max() >= len(spreads):
            raise ValueError("The fit has no variance for some new row's group at its visit. Leave those rows out.")
        if self.solution.power is None:
            return spreads[like]
        values, fitted_values = (means, fitted_means) if panel.scale_values is None else [panel.scale_values] * 2
        if values.min() <= 0:
            raise ValueError("The spread is a power of a value that is not positive in some new row. Use other rows.")
        return spreads[like] * (values / fitted_values[like]) ** self.solution.power
