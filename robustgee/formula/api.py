"""The formula functions of the robust estimators, together with everything in ``statsmodels.formula.api``."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

import statsmodels.formula.api as _statsmodels
from statsmodels.formula.api import *  # noqa: F403

from robustgee._models.empirical_likelihood import el_gee
from robustgee._models.growth_curve import growth_curve
from robustgee._models.mixed import robust_mixedlm
from robustgee._models.mmrm import robust_mmrm
from robustgee._models.rank import rank_gee
from robustgee._models.robust import robust_gee
from robustgee._models.trimmed import trimmed_gee

__all__ = ["el_gee", "growth_curve", "rank_gee", "robust_gee", "robust_mixedlm", "robust_mmrm", "trimmed_gee"]
__all__ += _statsmodels.__all__

if _TYPE_CHECKING:
    # statsmodels has no type information, so a checker cannot see which names the star import brings.
    from typing import Any

    def __getattr__(name: str) -> Any: ...
