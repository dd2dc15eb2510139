"""Starting coefficients that do not depend on how wild the wildest response is."""

import numpy as np
from scipy import optimize

from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.predictor import Curve
from robustgee._families.laws import Law
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import gram, invert
from robustgee._numerics.scales import median, typical_deviation
from robustgee._typing import Array
from robustgee.exceptions import FitError

# For a start, responses are clipped at this many robust standard deviations from their median.
_CLIP = 5
# A nonlinear mean clips its residuals, and further out, since its responses vary widely by design.
_CURVE_CLIP = 10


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
    """Starting coefficients: the least squares fit to the clipped response, on the scale of the predictor."""
    zero = np.zeros(panel.predictor.n_coef)
    if not len(zero):
        return zero
    target = linked_response(panel, law)
    if isinstance(panel.predictor, Curve):
        return _fit_curve(panel.predictor, target)
    design = panel.predictor.jacobian(zero)
    target = target - panel.predictor.value(zero)
    centre = median(target)
    limit = _CLIP * typical_deviation(target)

    # The constant and the deviations from it are fitted separately, so that the second part can be shrunk until all
    # means are within the family's range.
    inverse = invert(gram(design))
    constant_coef = inverse @ (np.full(len(design), centre) @ design)
    deviation_coef = inverse @ (np.clip(target - centre, -limit, limit) @ design)
    for shrinkage in (1, 0.5, 0.1):
        coef = constant_coef + shrinkage * deviation_coef
        try:
            law.mean(panel, coef)
        except OutOfRange:
            continue
        return coef
    return constant_coef


def _fit_curve(curve: Curve, target: Array) -> Array:
    """Fit a nonlinear mean roughly. The second round takes its scale and clipping from the first round's fit."""
    coef = np.zeros(curve.n_coef)
    for _ in range(2):
        residuals = curve.value(coef) - target
        if not np.isfinite(residuals).all():
            raise FitError("The nonlinear mean is not finite at its starting values. Give others in start.")
        scale = median(np.abs(residuals)) or 1.0
        limit = _CURVE_CLIP * max(typical_deviation(target), scale)
        clipped_target = target + residuals - np.clip(residuals, -limit, limit)
        coef = _trust_region_fit(curve, clipped_target, coef, scale)
    return coef


def _trust_region_fit(curve: Curve, target: Array, start: Array, scale: float) -> Array:
    """Minimise a nearly absolute loss by a trust-region method, which is safer than Gauss-Newton from a poor start.

    The optimiser sees the residuals, and the change in the coefficients, in units of the scale.
    """

    def residuals(change: Array) -> Array:
        return (curve.value(start + change * scale) - target) / scale

    def jacobian(change: Array) -> Array:
        return curve.jacobian(start + change * scale)

    result = optimize.least_squares(residuals, np.zeros(len(start)), jacobian, loss="soft_l1", ftol=1e-4)
    return start + result.x * scale
