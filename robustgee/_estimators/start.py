"""Starting coefficients that do not depend on how wild the wildest response is."""

import numpy as np
from scipy import optimize

from robustgee._data.panel import Panel
from robustgee._data.predictor import Curve
from robustgee._families.laws import Law
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import gram, invert
from robustgee._numerics.scales import median, typical_deviation
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A start pulls in responses beyond this many robust standard deviations. A curve needs more room, since its
# responses spread widely by design.
_REACH, _CURVE_REACH = 5, 10


def linked_response(panel: Panel, law: Law) -> Array:
    """The response on the scale of the predictor. Values that the link cannot take become the median."""
    if law.is_linear:
        return law.interior(panel)
    linked = law.family.link(law.interior(panel))
    usable = np.isfinite(linked) & np.isclose(law.family.link.inverse(linked), law.interior(panel), atol=0)
    if law.constant_spread and usable.any():
        # Near zero a log or inverse link turns noise into wild values.
        usable &= np.abs(panel.endog) > 1e-3 * median(np.abs(panel.endog[usable]))
    if not usable.any():
        raise FitError("The link cannot be applied to any value of the response. Choose another link.")
    return np.where(usable, linked, median(linked[usable]))


def initial_coef(panel: Panel, law: Law) -> Array:
    zero = np.zeros(panel.predictor.n_coef)
    if not len(zero):
        return zero
    target = linked_response(panel, law)
    if isinstance(panel.predictor, Curve):
        return _fit_curve(panel.predictor, target)
    design = panel.predictor.jacobian(zero)
    target = target - panel.predictor.value(zero)
    centre, reach = median(target), _REACH * typical_deviation(target)
    inverse = invert(gram(design))
    fitted = inverse @ (np.clip(target - centre, -reach, reach) @ design)
    level = inverse @ (np.full(len(design), centre) @ design)
    for shrink in (1, 0.5, 0.1):
        try:
            law.mean(panel, level + shrink * fitted)
        except OutOfRange:
            continue
        return level + shrink * fitted
    return level


def _fit_curve(curve: Curve, target: Array) -> Array:
    """A trust-region fit with a nearly absolute loss, which is safer than Gauss-Newton from afar."""
    coef = np.zeros(curve.n_coef)
    for _ in range(2):
        residuals = curve.value(coef) - target
        if not np.isfinite(residuals).all():
            raise FitError("The nonlinear mean is not finite at its starting values. Give others in start.")
        scale = median(np.abs(residuals)) or 1.0
        reach = _CURVE_REACH * max(typical_deviation(target), scale)
        tame = target + residuals - np.clip(residuals, -reach, reach)
        origin = coef
        found = optimize.least_squares(
            lambda x, o=origin, s=scale, y=tame: (curve.value(o + x * s) - y) / s,
            np.zeros(len(coef)),
            lambda x, o=origin, s=scale: curve.jacobian(o + x * s),
            loss="soft_l1",
            ftol=1e-4,
        )
        coef = origin + found.x * scale
    return coef
