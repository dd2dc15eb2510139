"""The interface of a working structure."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
from statsmodels.genmod.cov_struct import CovStruct

from robustgee._data.layout import Layout
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

#: The largest correlation that any structure reports or uses.
LIMIT = 0.999


class WorkingStructure(CovStruct, ABC):
    """Base class of the working structures.

    A structure is never changed by a fit: the results hold a fitted copy as ``cov_struct``. A value
    given as ``dep_params`` is held fixed by ``fit(dep_updates=0)``, and otherwise re-estimated.

    A new structure defines :meth:`estimate`, :meth:`working_matrix` and :meth:`summary`. The other
    members have defaults that follow from those.
    """

    #: Whether the matrix follows time, so that a subject cannot have two rows at one time.
    orders_visits: ClassVar[bool] = True
    #: Whether it has a free entry for each pair of visits. Default errors then allow for their estimation.
    is_full_matrix: ClassVar[bool] = False
    #: Whether it correlates any rows at all.
    correlates: ClassVar[bool] = True
    #: Whether it reads the layout's ``levels``, so that the model may be given ``dep_data``.
    uses_levels: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """A parent's closed forms do not hold for a subclass that whitens in its own way."""
        for name in {"whiten_in_order", "inverse_times"} - set(vars(cls)) if "whiten" in vars(cls) else ():
            setattr(cls, name, getattr(WorkingStructure, name))

    def __init__(self, dep_params: float | Array | None = None) -> None:
        self.dep_params: Any = dep_params

    @abstractmethod
    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        """A copy, made by :meth:`with_values`, that is fitted to the rows.

        ``scores`` are the bounded residuals, from which a robust estimate is made as a classical one is
        from residuals; their variance is not 1. ``residuals`` are standardised but not bounded.
        """

    @abstractmethod
    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        """(k, n, n): the positive definite correlation matrix of each set of ``rows``, which is (k, n)."""

    @abstractmethod
    def summary(self) -> str:
        """The estimate, in a line."""

    def whiten(self, layout: Layout, values: Array) -> Array:
        """Multiply each subject's rows of a vector or matrix by ``W``, where ``W'W`` inverts its matrix.

        The default factorises each subject's matrix. Override it, and :meth:`log_det`, where a closed form is faster.
        """
        return WorkingStructure.whiten_in_order(self, layout, values)

    def whiten_in_order(self, layout: Layout, values: Array) -> Array:
        """The same with a lower triangular ``W``, so that each row uses earlier rows alone. ``dropout`` needs it."""
        result = np.empty(values.shape)
        for rows, roots in self._roots(layout):
            result[rows] = np.linalg.solve(roots, np.atleast_3d(values[rows])).reshape(*rows.shape, *values.shape[1:])
        return result

    def inverse_times(self, layout: Layout, values: Array) -> Array | None:
        """``W'W`` times a vector, with any of the layout's dropout weights between the two; or None, the default.

        With a closed form here, large fits are faster. They then also whiten a few subjects at a time.
        """
        return None

    def log_det(self, layout: Layout) -> float:
        """The sum of the log determinants of the subjects' matrices."""
        return float(sum(2 * np.log(np.einsum("kii->ki", roots)).sum() for _, roots in self._roots(layout)))

    def _roots(self, layout: Layout) -> Iterator[tuple[Array, Array]]:
        for _, rows in layout.blocks(int(layout.sizes.max()) ** 2):
            matrices, shape = self.working_matrix(layout, rows), (*rows.shape, rows.shape[1])
            name = type(self).__name__
            if np.shape(matrices) != shape:
                raise ValueError(f"{name}.working_matrix must return shape {shape}, not {np.shape(matrices)}.")
            try:
                roots = np.linalg.cholesky(matrices)
            except np.linalg.LinAlgError:
                raise OutOfRange(
                    f"{name}.working_matrix is not positive definite at dep_params={self.dep_params}. "
                    "Bound the estimate, or use another cov_struct."
                ) from None
            yield rows, roots

    def check_layout(self, layout: Layout) -> None:
        """Raise :class:`robustgee.FitError` if the rows cannot support this structure."""

    def held(self, layout: Layout) -> Self:
        """The structure to use under ``fit(dep_updates=0)``. Raise if ``dep_params`` does not suit the rows."""
        return self

    def n_params(self) -> int:
        """How many parameters are estimated, which ``qic`` charges for."""
        return int(np.size(self.dep_params))

    def with_values(self, **attributes: object) -> Self:
        """A copy with these attributes set."""
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    def _not_for_statsmodels(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: robustgee's structures serve robustgee's models only."""
        raise NotImplementedError(
            "robustgee's working structures serve robustgee's models only. Read the fitted matrix from "
            "results.cov_within, and give statsmodels' GEE one of its own structures."
        )

    initialize = update = covariance_matrix = covariance_matrix_solve = _not_for_statsmodels

    def __repr__(self) -> str:
        return f"<{type(self).__name__}" + (">" if self.dep_params is None else f": {self.summary()}>")
