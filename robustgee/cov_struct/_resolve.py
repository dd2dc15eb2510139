"""From the ``cov_struct`` argument to a structure of this package."""

import copy
from typing import Literal, Protocol, TypeAlias

import numpy as np
from statsmodels.genmod import cov_struct as sm_structures

from robustgee._messages import choose, listing
from robustgee._typing import Array
from robustgee.cov_struct._base import WorkingStructure
from robustgee.cov_struct._full import Cholesky, Unstructured
from robustgee.cov_struct._serial import Autoregressive, Stationary
from robustgee.cov_struct._simple import Exchangeable, Independence


class StatsmodelsStructure(Protocol):
    """A statsmodels ``CovStruct``. That class has no type information, so naming it would let any string pass."""

    def covariance_matrix(self, endog_expval: Array, index: int) -> tuple[Array, bool]: ...


StructureName: TypeAlias = Literal[
    "independence", "exchangeable", "ar1", "autoregressive", "stationary", "unstructured", "cholesky"
]
StructureLike: TypeAlias = StructureName | WorkingStructure | StatsmodelsStructure

NAMES: dict[str, type[WorkingStructure]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "autoregressive": Autoregressive,
    "stationary": Stationary,
    "unstructured": Unstructured,
    "cholesky": Cholesky,
}


def resolve_structure(structure: StructureLike | None, scale_by: str | None = None) -> WorkingStructure:
    """A private copy of the structure that a name or an object stands for."""
    if structure is None or isinstance(structure, str):
        resolved = NAMES[choose("cov_struct", structure or "independence", NAMES)]()
    elif isinstance(structure, WorkingStructure):
        resolved = copy.deepcopy(structure)
    elif isinstance(structure, type):
        raise TypeError(f"cov_struct must be an instance: write {structure.__name__}() with the brackets.")
    else:
        resolved = _robust_version(structure)
    if isinstance(resolved, Stationary):
        resolved.step = None
    if isinstance(resolved, Unstructured) and resolved.method is None:
        resolved.method = "jung_therneau" if scale_by == "visit" else "pairwise"
    return resolved


def _robust_version(structure: sm_structures.CovStruct) -> WorkingStructure:
    name = type(structure).__name__
    if name.lower() not in NAMES or type(structure) is not getattr(sm_structures, name, None):
        raise ValueError(f"cov_struct {name} has no robust version. Choose from {listing(NAMES, 10)}.")
    if name == "Autoregressive" and structure.dist_func(np.array([1.0]), np.array([4.5])) != 3.5:
        raise ValueError("Autoregressive(dist_func=...) is not supported. Transform the times and pass them as time=.")
    robust = Stationary(structure.max_lag) if name == "Stationary" else NAMES[name.lower()]()
    if name != "Independence" and np.any(structure.dep_params):
        robust.dep_params = copy.copy(structure.dep_params)
    return robust
