"""Whether the bulk of the responses has the distribution that the bias correction assumes.

Each comparison is a sum of bounded terms that have mean zero under the family and vanish at far outliers. It counts
only if it is clear, larger than a few outliers could make it, and leaves a bias that matters.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from robustgee._estimators.m.correction import Corrected
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.whitening import normal_equations
from robustgee._families.laws import Misfit
from robustgee._inference.fit import Fit
from robustgee._numerics.linalg import by_row, invert
from robustgee._typing import Array
from robustgee.cov_struct import Independence
from robustgee.exceptions import FitError
from robustgee.norms import Hampel, Tukey

# Each comparison is clear at this two-sided p-value, which keeps the four together near 1%.
_CLEAR = 0.002
# 5% of outliers, at their worst, raise the inliers' variance by a factor of 1.19.
_MATERIAL_RATIO = 1.25
# Means of a comparison's terms, in their own standard deviations, that 5% of outliers do not reach: for an excess of
# zeros, and for the other comparisons.
_MATERIAL_ZEROS, _MATERIAL_SHAPE = 0.05, 0.1
# Terms that the fit itself all but determines, as zeros among rare counts are, count as having this spread.
_LEAST_SPREAD = 0.1
# A bias of a quarter of a standard error is negligible. Real responses seldom have a family's very shape, and the
# estimate of the bias is itself uncertain by a third, so a difference in shape must reach a whole one.
_BIAS, _SHAPE_BIAS = 0.25, 1.0
# Zeros that the family gives under this chance are outliers, as long as they are under this share of the rows.
_IMPOSSIBLE, _FEW = 1e-3, 0.075
# A score that sees the middle of the responses alone, and one that gives the mean of all but the outliers.
_MIDDLE, _BULK = Tukey(2.0), Hampel(5, 5, 8)
# A state under this is a dispersion at its lower bound.
_AT_BOUND = 1e-5


class Finding(NamedTuple):
    """``observed`` and ``expected`` are variances, or numbers of zeros."""

    misfit: Misfit
    observed: float = np.nan
    expected: float = np.nan


def misfits(fit: Fit) -> list[Finding]:
    """The material departures from the family, the plainest first.

    Outliers bias a monotone fit a little, so what it shows is confirmed at a biweight fit.
    """
    found = _departures(fit)
    if found and found[0].misfit != "wider" and fit.solution.weights.min() > 0:
        with suppress(FitError):
            found = _departures(
                fit.refit(MSolver(Tukey(), fit.solver.law, Independence()), fit.panel, "check", fit.solution.coef)
            )
    if not found or found[0].misfit == "wider":  # Good rows then lose their weight, whatever the bias.
        return found
    bias = _bias(fit)
    return [each for each in found if bias > (_SHAPE_BIAS if np.isnan(each.observed) else _BIAS)]


def _rows(fit: Fit) -> tuple[Corrected, Array]:
    """The residuals under the biweight, and how much each row counts."""
    panel, solution = fit.panel, fit.solution
    at = Corrected.of(panel, fit.solver.law, Tukey(), solution.mean, solution.state.dispersion)
    chances = at.law.zero_chance(at.mean, at.dispersion, panel.trials)
    weights = panel.relative_weights
    if chances is not None and (wild := (panel.endog == 0) & (chances < _IMPOSSIBLE)).mean() < _FEW:
        weights = weights * ~wild
    return at, weights


def _departures(fit: Fit) -> list[Finding]:
    (at, weights), solution = _rows(fit), fit.solution
    is_free = at.law.free_dispersion and solution.state.dispersion[0] > at.law.lowest_state(0) + _AT_BOUND

    spread, (zeros, shapes) = [] if is_free else _spread(at, weights), _zeros_and_shape(fit, at, weights, is_free)
    return spread + zeros or shapes


def _is_clear(by_subject: Array, material: float = 0.0) -> bool:
    """Whether the total is clearly not zero, and is beyond the ``material`` size at a one-sided 2.5%."""
    count, size = len(by_subject), abs(by_subject.sum())
    limits = -special.stdtrit(count - 1, [_CLEAR / 2, 0.025]) * by_subject.std(ddof=1) * np.sqrt(count)
    return bool(size > max(limits[0], material + limits[1]))


def _spread(at: Corrected, weights: Array) -> list[Finding]:
    observed, expected = (weights * part for part in at.squares())
    ratio = float(observed.sum() / max(expected.sum(), 1e-300))
    if 1 / _MATERIAL_RATIO < ratio < _MATERIAL_RATIO or not _is_clear(at.panel.sums(observed - expected)):
        return []
    return [Finding("wider" if ratio > 1 else "narrower", ratio, 1.0)]


def _terms(at: Corrected, trend: Array) -> Array:
    """(N, 5): the terms for the mean and the dispersion, and then for the zeros, the skew and the trend in spread."""
    z, excess, zeros = at.residuals, np.subtract(*at.squares()), np.zeros(len(trend))
    if (chances := at.law.zero_chance(at.mean, at.dispersion, at.panel.trials)) is not None:
        zeros = _near(z) * ((at.panel.endog == 0) - chances / at.expect(_near, _BULK.c * np.linspace(0, 1, 25)))
    middle = at.presence * at.expect(_MIDDLE.psi, _MIDDLE.psi_knots()) - _MIDDLE.psi(z)
    return np.column_stack([at.scores(), excess, zeros, middle, trend * excess])


def _near(z: Array) -> Array:
    return _BULK.weights(np.maximum(z, 0))


def _zeros_and_shape(fit: Fit, at: Corrected, weights: Array, is_free: bool) -> tuple[list[Finding], list[Finding]]:
    """Each comparison is taken one Newton step on, at the biweight fit, where outliers have no say in the means."""
    panel, coef, logs = fit.panel, fit.solution.coef, np.log(at.law.room(at.mean))
    trend = (logs - logs.mean()) / (logs.std() + 1e-6)
    gradient = by_row(at.law.mean(panel, coef)[1], panel.predictor.jacobian(coef))
    design, (moved, shift) = by_row(1 / at.spread, gradient), at.moved(1)
    terms = by_row(weights, _terms(at, trend))
    slopes = (by_row(weights, _terms(moved, trend)) - terms) / shift[:, None]

    # The derivatives of the fit's equations and of the comparisons, in the coefficients and then the dispersion.
    equations, derivatives = (
        by_row(terms[:, 0], design),
        np.vstack([by_row(slopes[:, 0], design).T @ gradient, slopes[:, 1:].T @ gradient]),
    )
    size = len(coef)
    if is_free:
        change = by_row(weights, _terms(at.nudged()[0], trend)) - terms
        equations = np.column_stack([equations, terms[:, 1]])
        derivatives = np.column_stack([derivatives, np.append(change[:, 0] @ design, change[:, 1:].sum(axis=0))])
    transfer = np.linalg.lstsq(derivatives[: size + is_free].T, derivatives[size + 1 :].T, rcond=None)[0]
    adjusted = terms[:, 2:] - equations @ transfer
    units, by_subject = np.maximum(adjusted.std(axis=0), _LEAST_SPREAD) * panel.n_rows, panel.sums(adjusted).T
    signs = [
        np.sign(each.sum()) * _is_clear(each, _MATERIAL_SHAPE * unit)
        for each, unit in zip(by_subject, units, strict=True)
    ]
    zeros = 1 if by_subject[0].sum() > _MATERIAL_ZEROS * units[0] and _is_clear(by_subject[0]) else signs[0]

    count = float(weights @ (panel.endog == 0))
    found = [Finding("more zeros" if zeros > 0 else "fewer zeros", count, count - terms[:, 2].sum())] * bool(zeros)
    shapes = [Finding("steeper" if signs[2] > 0 else "flatter")] * bool(signs[2])
    return found, shapes + [Finding("more skewed" if signs[1] > 0 else "less skewed")] * bool(signs[1])


def _bias(fit: Fit) -> float:
    """How many standard errors a coefficient, or the overall level, is from the classical fit to the inliers."""
    at, weights = _rows(fit)
    panel, solution, equation = fit.panel, fit.solution, fit.equation
    jacobian, roots = (
        panel.predictor.jacobian(solution.coef),
        np.sqrt(weights if panel.dropout_weights is None else weights / panel.dropout_weights),
    )
    scores = _near(at.residuals) * at.residuals - at.expect(lambda z: _near(z) * z, _BULK.psi_knots()[-2:])
    factor = roots * at.law.mean(panel, solution.coef)[1] / at.spread
    total, information = normal_equations(solution.structure, panel, jacobian, factor, roots * scores)
    step = invert(information) @ total
    contrasts = np.vstack([panel.predictor.basis, jacobian.mean(axis=0)])
    errors = np.linalg.norm(equation.subject_scores @ invert(equation.bread).T @ contrasts.T, axis=0)
    return float(np.max(np.abs(contrasts @ step) / np.maximum(errors, 1e-300)))
