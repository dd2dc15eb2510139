"""What the two models that estimate the visit covariance themselves share."""

from typing import Any

from robustgee._data.dataset import Dataset
from robustgee._models.base import RobustModel
from robustgee.cov_struct import Cholesky
from robustgee.cov_struct._resolve import resolve_structure


class VisitMatrixModel(RobustModel):
    _maxiter = 500

    def _resolve_structure(self, structure: Any) -> Cholesky:
        if structure is not None and not resolve_structure(structure)._is_full_matrix:
            raise ValueError(
                f"{self._function} estimates the whole visit covariance and takes no other cov_struct. "
                "Leave it out, or use robust_gee."
            )
        return Cholesky()

    def _check(self, dataset: Dataset) -> None:
        self._refuse_binary(dataset)
        if not (self._law.is_gaussian and self._law.is_linear):
            raise ValueError(f"{self._function} takes the Gaussian family with the identity link only. Use robust_gee.")

    def _refuse_dep_updates(self, dep_updates: int | None) -> None:
        if dep_updates is not None:
            raise ValueError(
                f"{self._function} estimates the mean and covariance together, so dep_updates and sensitivity_params "
                "do not apply. Use robust_gee with cov_struct='cholesky'."
            )
