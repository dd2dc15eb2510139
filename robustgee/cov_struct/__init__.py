"""Working structures: the assumed dependence among one subject's rows."""

from robustgee.cov_struct._base import Exchangeable, Independence, WorkingStructure
from robustgee.cov_struct._full import Cholesky, Unstructured
from robustgee.cov_struct._serial import Autoregressive, Stationary

__all__ = [
    "Autoregressive",
    "Cholesky",
    "Exchangeable",
    "Independence",
    "Stationary",
    "Unstructured",
    "WorkingStructure",
]

# Pickles name the public path, so the private files can move.
for _name in __all__:
    globals()[_name].__module__ = __name__
