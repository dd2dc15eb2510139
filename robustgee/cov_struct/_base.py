"""The interface of a working structure."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
from statsmodels.genmod.cov_struct import CovStruct

from robustgee._data.panel.layout import Layout, earlier_sums
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.groups import Groups
from robustgee._typing import Array

#: The largest correlation that any structure reports or uses.
LIMIT = 0.999


class Components(NamedTuple):
    """A structure as variance components, which the fit on conditional residuals estimates without any matrix.

    The first ``n_factors`` of the subjects and the levels within them each have a random intercept. The errors beneath
    those may be ``serial``.
    """

    n_factors: int = 0
    serial: bool = False


class WorkingStructure(CovStruct, ABC):
    """Base class of the working structures.

    A structure is never changed by a fit: the results hold a fitted copy as ``cov_struct``. A value
    given as ``dep_params`` is held fixed by ``fit(dep_updates=0)``, and otherwise re-estimated.

    A new structure defines :meth:`estimate`, :meth:`working_matrix` and :meth:`summary`. The other
    members have defaults that follow from those.

    Parameters
    ----------
    dep_params : float or array, optional
        The parameters of the dependence, to hold under ``fit(dep_updates=0)``.

    Examples
    --------
    In this structure only neighbouring visits are correlated.

    >>> import numpy as np
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> class Neighbours(rg.cov_struct.WorkingStructure):
    ...     def estimate(self, layout, scores, residuals):
    ...         earlier, later = layout.neighbours()
    ...         correlation = np.mean(scores[earlier] * scores[later]) / np.mean(scores**2)
    ...         return self.with_values(dep_params=np.clip(correlation, -0.49, 0.49))
    ...     def working_matrix(self, layout, rows):
    ...         visits = layout.visit[rows]
    ...         lags = np.abs(visits[:, :, None] - visits[:, None, :])
    ...         return np.select([lags == 0, lags == 1], [1.0, self.dep_params])
    ...     def summary(self):
    ...         return f"correlation {self.dep_params:.2f} between neighbours"
    >>> dental = rg.datasets.load_dental()
    >>> model = smf.robust_gee("distance ~ age * male", "subject", dental, time="age", cov_struct=Neighbours())
    >>> model.fit().cov_struct.summary()
    'correlation 0.49 between neighbours'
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
        """Restore the default methods in a subclass that redefines ``whiten``, and the components in any subclass.

        Its parent's closed forms belong to another matrix, so the subclass must not inherit them.
        """
        if "_components" not in vars(cls):
            cls._components = WorkingStructure._components  # type: ignore[method-assign]
        if "whiten" not in vars(cls):
            return
        for name in ("whiten_in_order", "inverse_times"):
            if name not in vars(cls):
                setattr(cls, name, getattr(WorkingStructure, name))

    def __init__(self, dep_params: float | Array | None = None) -> None:
        self.dep_params: Any = dep_params

    def _without_rows(self) -> Self:
        """The structure without anything that has a value for each row."""
        return self

    def _components(self, layout: Layout, is_held: bool) -> Components | None:
        """The variance components that describe the structure, or None if it needs its matrices."""
        return None

    def _with_shares(self, shares: Array) -> Self:
        """A copy for these shares of the variance, from the subjects' inwards."""
        return self.with_values(dep_params=float(shares[0])) if len(shares) else self

    @abstractmethod
    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        """Estimate the parameters of the structure.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each of the N rows.
        scores : ndarray of shape (N,)
            The bounded residuals. A robust estimate is made from them as a classical one is from residuals.
            Their variance is not 1.
        residuals : ndarray of shape (N,)
            The residuals, standardised but not bounded.

        Returns
        -------
        WorkingStructure
            A fitted copy, made by :meth:`with_values`.
        """

    @abstractmethod
    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        """Build the working correlation matrices of k subjects that have n rows each.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each row.
        rows : ndarray of int, of shape (k, n)
            The positions of each subject's rows in the layout.

        Returns
        -------
        ndarray of shape (k, n, n)
            A positive definite matrix for each subject.
        """

    @abstractmethod
    def summary(self) -> str:
        """Describe the estimate."""

    def whiten(self, layout: Layout, values: Array) -> Array:
        """Multiply each subject's rows by a matrix ``W``, where ``W'W`` is the inverse of its working matrix.

        The default factorises each subject's matrix. Override it, and :meth:`log_det`, where a closed form is faster.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each of the N rows.
        values : ndarray of shape (N,) or (N, q)
            The vector or matrix to whiten.
        """
        # A subclass's whiten_in_order may be another name for its whiten, so the base version is called by name.
        return WorkingStructure.whiten_in_order(self, layout, values)

    def whiten_in_order(self, layout: Layout, values: Array) -> Array:
        """Whiten with a lower triangular ``W``, so that no row's result depends on a later row.

        Fits with ``dropout`` need this. ``W`` is the inverse of the Cholesky factor of the working matrix.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each of the N rows.
        values : ndarray of shape (N,) or (N, q)
            The vector or matrix to whiten.
        """
        result = np.empty(values.shape)
        for rows, factors in self._cholesky_factors(layout):
            shape = (*rows.shape, *values.shape[1:])
            result[rows] = np.linalg.solve(factors, np.atleast_3d(values[rows])).reshape(shape)
        return result

    def inverse_times(self, layout: Layout, values: Array) -> Array | None:
        """Multiply each subject's rows by the inverse of its working matrix, if that has a closed form.

        This is optional. It makes large fits faster, and they then also whiten a few subjects at a time.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each of the N rows.
        values : ndarray of shape (N,)
            The vector to multiply.

        Returns
        -------
        ndarray of shape (N,), or None
            ``W'W @ values``. If the layout has dropout weights, it is ``W' diag(weights) W @ values``, with the ``W``
            of :meth:`whiten_in_order`. The default is None, which says that there is no closed form.
        """
        return None

    def log_det(self, layout: Layout) -> float:
        """Compute the log determinant of the working matrix of all rows.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each row.
        """
        total = 0.0
        for _, factors in self._cholesky_factors(layout):
            diagonals = np.einsum("kii->ki", factors)
            total += 2 * np.log(diagonals).sum()
        return float(total)

    def _cholesky_factors(self, layout: Layout) -> Iterator[tuple[Array, Array]]:
        """Yield the rows (k, n) and the Cholesky factors (k, n, n) of each block of subjects of one size."""
        name = type(self).__name__
        for _, rows in layout.blocks(int(layout.sizes.max()) ** 2):
            matrices = self.working_matrix(layout, rows)
            shape = (*rows.shape, rows.shape[1])
            if np.shape(matrices) != shape:
                raise ValueError(f"{name}.working_matrix must return shape {shape}, not {np.shape(matrices)}.")
            try:
                factors = np.linalg.cholesky(matrices)
            except np.linalg.LinAlgError:
                raise OutOfRange(
                    f"{name}.working_matrix is not positive definite at dep_params={self.dep_params}. "
                    "Bound the estimate, or use another cov_struct."
                ) from None
            yield rows, factors

    def check_layout(self, layout: Layout) -> None:
        """Check, before a fit, that the rows can support this structure. The default accepts any rows.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each row.

        Raises
        ------
        robustgee.FitError
            If the structure cannot be estimated from these rows.
        """

    def held(self, layout: Layout) -> Self:
        """Prepare the structure for ``fit(dep_updates=0)``, which holds ``dep_params`` fixed.

        Parameters
        ----------
        layout : Layout
            The subject and the time of each row.

        Returns
        -------
        WorkingStructure
            The structure to use. The default is this one, unchecked.

        Raises
        ------
        ValueError
            If ``dep_params`` does not suit the rows.
        """
        return self

    def n_params(self) -> int:
        """Count the estimated parameters, for the penalty of ``qic``.

        Returns
        -------
        int
            The number of free parameters. The default is the size of ``dep_params``.
        """
        return int(np.size(self.dep_params))

    def with_values(self, **attributes: object) -> Self:
        """Copy the structure with some attributes set.

        Parameters
        ----------
        **attributes
            The names and the new values, such as ``dep_params=0.5``.
        """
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
        name = type(self).__name__
        if self.dep_params is None:
            return f"<{name}>"
        return f"<{name}: {self.summary()}>"


def pair_moments(layout: Layout, groups: Groups | None, scores: Array) -> tuple[float, float]:
    """The weighted sum of the products of scores over the pairs of rows within groups, and the pairs' total weight.

    A pair has the dropout weight of its later row. With no ``groups``, the groups are the subjects.
    """
    weights = layout.dropout_weights
    assert weights is not None
    if groups is None:
        products = (weights * scores) @ layout.earlier_sums(scores)
        return float(products), float(weights @ layout.places)
    order, bounds = groups.runs()
    earlier_scores, n_earlier = earlier_sums(np.column_stack([scores[order], np.ones(len(order))]), bounds).T
    products = (weights * scores)[order] @ earlier_scores
    return float(products), float(weights[order] @ n_earlier)
