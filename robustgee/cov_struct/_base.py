"""The interface of a working structure, and the two that ignore time."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NoReturn, Self

import numpy as np
from statsmodels.genmod.cov_struct import CovStruct

from robustgee._data.panel import Panel
from robustgee._numerics.linalg import by_row
from robustgee._typing import Array

#: The largest correlation that any structure reports or uses.
LIMIT = 0.999


class WorkingStructure(CovStruct, ABC):
    """Base class of the working structures.

    A structure is never changed by a fit: the results hold a fitted copy as ``cov_struct``. A value
    given as ``dep_params`` is held fixed by ``fit(dep_updates=0)``, and otherwise re-estimated.
    """

    _orders_visits = False
    _is_full_matrix = False

    def __init__(self, dep_params: Any = None) -> None:
        self.dep_params = dep_params

    @abstractmethod
    def _estimate(self, panel: Panel, scores: Array, residuals: Array) -> Self:
        """A copy fitted to the rows' robust scores."""

    @abstractmethod
    def _whiten(self, panel: Panel, values: Array) -> Array:
        """Multiply each subject's rows of a vector or matrix by ``W``, where ``W'W`` inverts its matrix."""

    @abstractmethod
    def _matrix(self, panel: Panel) -> Array:
        """The working matrix over all visits of the panel."""

    @abstractmethod
    def _log_det(self, panel: Panel) -> float:
        """Sum of the log determinants of the subjects' matrices."""

    @abstractmethod
    def summary(self) -> str:
        """The estimate, in a line."""

    def _check(self, panel: Panel) -> None:
        """Raise if the data cannot support this structure."""

    def _fixed(self, panel: Panel) -> Self:
        """A copy ready to use with ``dep_params`` as given."""
        return self

    def _n_params(self) -> int:
        return 1

    def _with(self, **fitted: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(fitted)
        return other

    def _not_for_statsmodels(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: robustgee's structures serve robustgee's models only."""
        raise NotImplementedError(
            "robustgee's working structures serve robustgee's models only. Read the fitted matrix from "
            "results.cov_within, and give statsmodels' GEE one of its own structures."
        )

    initialize = update = covariance_matrix = covariance_matrix_solve = _not_for_statsmodels

    def __repr__(self) -> str:
        return f"<{type(self).__name__}" + (">" if self.dep_params is None else f": {self.summary()}>")


class Independence(WorkingStructure):
    """No working correlation. Standard errors still allow for any dependence within a subject."""

    def __init__(self) -> None:
        super().__init__()

    def _estimate(self, panel: Panel, scores: Array, residuals: Array) -> Self:
        return self

    def _whiten(self, panel: Panel, values: Array) -> Array:
        return values

    def _matrix(self, panel: Panel) -> Array:
        return np.eye(panel.grid.n_visits)

    def _log_det(self, panel: Panel) -> float:
        return 0.0

    def _n_params(self) -> int:
        return 0

    def summary(self) -> str:
        return "rows are weighted as if independent"


class Exchangeable(WorkingStructure):
    """One correlation, ``dep_params``, between any two rows of a subject."""

    def _estimate(self, panel: Panel, scores: Array, residuals: Array) -> Self:
        others = panel.sizes - 1
        squares = panel.sums(scores * scores)
        if not others @ squares > 0:
            return self._with(dep_params=0.0)
        totals = panel.sums(scores)
        products = totals @ totals - squares.sum()
        correlation = products / (others @ panel.sizes) / (squares.sum() / panel.n_rows)
        # With unequal sizes the moment estimate can pass 1, or make the largest subject's matrix singular
        # and so hand that subject all the weight. Both bounds are idle when the sizes are equal.
        highest = min((1 + products / (others @ squares)) / 2, LIMIT)
        lowest = -(0.49 + 0.5 * others.mean() / others.max()) / others.max()
        return self._with(dep_params=float(min(max(correlation, lowest), highest)))

    def _fixed(self, panel: Panel) -> Self:
        lowest = -1 / max(panel.sizes.max() - 1, 1)
        if not lowest < self.dep_params < 1:
            raise ValueError(f"An exchangeable correlation must lie between {lowest:.3g} and 1 for these data.")
        return self

    def _whiten(self, panel: Panel, values: Array) -> Array:
        # The symmetric root, so that the order of a subject's rows cannot matter.
        within = 1 - self.dep_params
        shrink = (1 - np.sqrt(within / (within + panel.sizes * self.dep_params))) / panel.sizes
        result = panel.expand(by_row(-shrink, panel.sums(values)))
        result += values
        result /= np.sqrt(within)
        return result

    def _matrix(self, panel: Panel) -> Array:
        return self.dep_params + (1 - self.dep_params) * np.eye(panel.grid.n_visits)

    def _log_det(self, panel: Panel) -> float:
        others = panel.sizes - 1
        return float((others * np.log1p(-self.dep_params) + np.log1p(others * self.dep_params)).sum())

    def summary(self) -> str:
        return f"correlation {self.dep_params:.3f} between any two rows of a subject"
