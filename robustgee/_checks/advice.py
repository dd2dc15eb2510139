"""What the cautions must know about a study in order to recommend a call that accepts it."""

from robustgee._analysis.study import Study
from robustgee._estimators.m.specification import MARGINAL


def is_marginal_m_fit(study: Study) -> bool:
    """Whether this is ``robust_gee`` on marginal residuals, which takes every family and most options."""
    return study.specification.accepted is MARGINAL


def takes_conditional_residuals(study: Study) -> bool:
    """Whether the response and the family allow ``residuals="conditional"``."""
    return study.law.constant_spread and not study.dataset.is_binary


def takes_mixed_model(study: Study) -> bool:
    """Whether ``robust_mixedlm`` can fit the same mean."""
    return takes_conditional_residuals(study) and study.law.is_linear and study.specification.mean is None
