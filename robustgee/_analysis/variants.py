"""The same model on other rows or another response, as many fits of it need."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustgee._analysis.study import Study
from robustgee._data.dataset import Dataset
from robustgee._data.predictors.predictor import orthogonal_basis
from robustgee._messages import listing
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A contrast is estimable if its product with each flat direction is under this share of the terms of that product.
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Variant:
    """A study whose rows may not determine all p parameters of the original, as when they lack a level of a factor.

    It has only the ``kept`` parameters. Along each of the (d, p) ``flat`` directions, the means do not change.
    """

    study: Study
    kept: Array
    flat: Array

    @classmethod
    def of(cls, original: Study, dataset: Dataset) -> Self:
        """The dataset has the original's columns."""
        kept = np.arange(len(original.names))
        flat = np.empty((0, len(kept)))
        has_all_columns = original.linear_design is not None and original.law.links_mean
        while has_all_columns and len(dataset.endog) > len(kept):  # Each round drops a column.
            collinear = orthogonal_basis(dataset.exog)[1]
            if not collinear:
                break
            *others, redundant = collinear
            direction = np.zeros(len(kept))
            direction[others] = np.linalg.lstsq(dataset.exog[:, others], dataset.exog[:, redundant], rcond=None)[0]
            dataset = dataset.without_column(redundant, np.delete(direction, redundant))
            direction[redundant] = -1
            flat = np.vstack([flat, direction @ np.eye(flat.shape[1])[kept]])
            kept = np.delete(kept, redundant)
        study = Study.of(original.specification, dataset, original.missing)
        if len(study.names) < len(kept):
            lost = [name for name in dataset.exog_names if name not in study.names]
            raise FitError(f"These rows do not determine {listing(lost)}.")
        return cls(study, kept, flat)

    def classical(self) -> Self:
        study = self.study
        return replace(self, study=Study.of(study.specification.classical(), study.dataset, study.missing))

    def determines(self, matrix: Array) -> Array:
        """Whether the rows determine each of these (k, p) contrasts of the original's parameters."""
        return (np.abs(matrix @ self.flat.T) <= _ROUNDING * np.abs(matrix) @ np.abs(self.flat.T)).all(axis=1)

    def contrasts(self, matrix: Array) -> Array:
        """The same contrasts, in this study's parameters."""
        if not self.determines(matrix).all():
            raise FitError("These rows lack a level or a cell that the hypothesis needs.")
        return matrix[:, self.kept]
