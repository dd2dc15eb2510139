"""A predictor whose parameters are slopes alone, because the thresholds of an ordinal model stand for its intercept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from robustgee._data.dataset import Dataset
from robustgee._data.panel.sorting import in_order, linear_predictor
from robustgee._data.predictors.predictor import Predictor, extended, orthogonal_basis
from robustgee._messages import listing
from robustgee._numerics.linalg import product
from robustgee._typing import Array


@dataclass(frozen=True, eq=False)
class Slopes(Predictor):
    """``(exog - centre) @ params + offset``, plus a location that is the last working coefficient.

    Raising the location is the same as lowering all the thresholds together. It is no parameter, so its column of
    ``basis`` is zero, and a fit leaves it at zero. It is among the coefficients because, like any intercept, it has an
    error and gives each subject some leverage.
    """

    centre: Array
    names: list[str]

    @classmethod
    def of(cls, with_intercept: Predictor, names: list[str]) -> Self:
        """Convert a predictor in an orthogonal basis, whose first column is the intercept."""
        exog = with_intercept.exog[:, 1:]
        basis = _with_location(with_intercept.basis[1:, 1:])
        return cls(exog, with_intercept.offset, np.zeros(len(basis)), basis, exog.mean(axis=0), names)

    @property
    def reported(self) -> slice:
        return slice(0, -1)

    @property
    def design_basis(self) -> Array:
        of_intercept = -self.centre @ self.basis
        of_intercept[-1] = 1
        return np.vstack([of_intercept, self.basis])

    @property
    def _without_location(self) -> Predictor:
        return Predictor(self.exog, self.offset, self.origin, self.basis[:, :-1])

    def coef(self, params: Array) -> Array:
        return np.append(self._without_location.coef(params), 0)

    def restrict(self, matrix: Array, values: Array) -> Self:
        restricted = self._without_location.restrict(matrix, values)
        return replace(self, origin=restricted.origin, basis=_with_location(restricted.basis))

    def with_column(self, coef: Array, column: Array) -> tuple[Predictor, Array] | None:
        # The covariates are kept as given where they can be, since leverage weights look at their columns.
        design, offset, params, names = self.exog, self.offset, self.params(coef), self.names
        if self.n_coef <= len(names):  # There are constraints.
            design, params = self.jacobian(coef)[:, :-1], coef[:-1]
            offset = self.value(coef) - design @ params
            names = ["the constrained terms"] * design.shape[1]
        with_intercept = extended(np.column_stack([np.ones(len(design)), design]), offset, params, column)
        if with_intercept is None:
            return None
        return self.of(with_intercept[0], [*names, "the squared predictor"]), with_intercept[1]

    def at_centre(self, coef: Array) -> float:
        """What centring the covariates takes off the predictor, and so off the thresholds."""
        return float(self.centre @ self.params(coef))

    @cached_property
    def _design(self) -> Array:
        design = product(self.exog - self.centre, self.basis)
        design[:, -1] = 1
        return design

    @cached_property
    def sparse_design(self) -> None:
        """Centred columns are not sparse."""
        return None

    @cached_property
    def _constant(self) -> Array | None:
        if not self.origin.any():
            return self.offset
        fixed_part = (self.exog - self.centre) @ self.origin
        return fixed_part if self.offset is None else fixed_part + self.offset


def _with_location(basis: Array) -> Array:
    return np.column_stack([basis, np.zeros(len(basis))])


def slopes_predictor(dataset: Dataset, order: Array) -> tuple[Dataset, Slopes]:
    """The dataset without its intercept or the columns of any empty cells, and its predictor."""
    if dataset.exog_names:
        dataset, _ = linear_predictor(dataset, order)
    dataset = _without_intercept(dataset)
    names = dataset.exog_names
    columns = np.column_stack([np.ones(len(order)), in_order(dataset.exog, order)])
    basis, collinear = orthogonal_basis(columns)
    if collinear:
        involved = [names[column - 1] for column in collinear if column]
        raise ValueError(
            f"The columns {listing(involved, 10)} add up to a constant, which the thresholds of an ordinal model "
            "already provide. Leave '0 +' or '- 1' out of the formula, or leave out one of those columns."
        )
    predictor = Predictor(columns, in_order(dataset.total_offset, order), np.zeros(len(basis)), basis)
    return dataset, Slopes.of(predictor, names)


def _without_intercept(dataset: Dataset) -> Dataset:
    """The dataset without the formula's intercept, or without the column of ones of a model from arrays."""
    design = dataset.design
    if design is None:
        intercepts = np.flatnonzero((dataset.exog == 1).all(axis=0)).tolist()
    else:
        intercepts = [0] if dataset.exog_names[:1] == ["Intercept"] else []
    if not intercepts:
        return dataset
    names = [name for column, name in enumerate(dataset.exog_names) if column not in intercepts]
    design = None if design is None else design.without_intercept()
    return replace(dataset, exog=np.delete(dataset.exog, intercepts, axis=1), exog_names=names, design=design)
