"""Working structures: the assumed dependence among one subject's rows."""

from robustgee._data.panel.layout import Layout
from robustgee.cov_struct._base import WorkingStructure
from robustgee.cov_struct._full import Cholesky, Unstructured
from robustgee.cov_struct._nested import Nested
from robustgee.cov_struct._serial import Autoregressive
from robustgee.cov_struct._simple import Exchangeable, Independence
from robustgee.cov_struct._stationary import Stationary

__all__ = [
    "Autoregressive",
    "Cholesky",
    "Exchangeable",
    "Independence",
    "Layout",
    "Nested",
    "Stationary",
    "Unstructured",
    "WorkingStructure",
]
