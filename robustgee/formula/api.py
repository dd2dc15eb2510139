"""All of ``statsmodels.formula.api``, and the robust estimators."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

import statsmodels.formula.api as _statsmodels
from statsmodels.formula.api import *  # noqa: F403

from robustgee._models.functions import el_gee, growth_curve, rank_gee, robust_gee, robust_mixedlm, trimmed_gee

__all__ = ["el_gee", "growth_curve", "rank_gee", "robust_gee", "robust_mixedlm", "trimmed_gee"]
__all__ += _statsmodels.__all__

if _TYPE_CHECKING:
    # statsmodels has no type information, so a checker cannot see what the star brings.
    from typing import Any

    def __getattr__(name: str) -> Any: ...
