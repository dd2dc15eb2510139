"""Whether the bulk of the responses has the distribution that the bias correction assumes.

The responses are compared with the family in four ways: their variance, their number of zeros, their skewness, and
the trend of their variance in the mean. Each comparison is a sum of bounded terms that have mean zero under the family
and vanish at far outliers. It counts only if it is statistically significant, is material (larger than a few outliers
could make it), and leaves a bias that matters. Overdispersion counts whatever the bias.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import StudyFit
from robustgee._checks.advice import is_marginal_m_fit
from robustgee._checks.conditional_law import wrong_conditional_law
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

# Each comparison is significant at this two-sided level, which keeps the four together near 1%.
_LEVEL = 0.002
# A lack of zeros, the skewness and the trend must exceed their material size at this one-sided level. For the variance
# and an excess of zeros, the estimate need only exceed it.
_MATERIAL_LEVEL = 0.025
# A material ratio of variances. At their worst, 5% of outliers raise the inliers' variance by a factor of 1.19.
_MATERIAL_RATIO = 1.25
# A material excess of zeros: a mean of its terms, in their standard deviations, that 5% of outliers do not reach.
_MATERIAL_ZEROS = 0.05
# The same for a lack of zeros, for the skewness and for the trend.
_MATERIAL_SHAPE = 0.1
# Terms that the fit itself all but determines, as zeros among rare counts are, count as having this standard deviation.
_LEAST_DEVIATION = 0.1
# A bias under this many standard errors is negligible.
_NEGLIGIBLE_BIAS = 0.25
# A difference in shape must cause a bias of a whole standard error. Real responses seldom have a family's very shape,
# and the estimate of the bias is itself uncertain by a third.
_NEGLIGIBLE_SHAPE_BIAS = 1.0
# A zero is an outlier if the family gives it a probability under this.
_IMPROBABLE_ZERO = 1e-3
# That holds only as long as such zeros are under this share of the rows.
_MOST_OUTLYING_ZEROS = 0.075
# A score that sees the middle of the responses alone.
_MIDDLE = Tukey(2.0)
# A score that gives the mean of all but the outliers.
_BULK = Hampel(5, 5, 8)
# The dispersion is at its lower bound if the solver's state for it is within this distance of that bound.
_AT_BOUND = 1e-5

# The columns of the table from _row_terms. This one is the fit's equation for the mean.
_MEAN = 0
# This one is its equation for the dispersion.
_DISPERSION = 1
# These are the comparisons of the zeros, the skewness and the trend, in that order.
_COMPARISONS = slice(2, 5)


class Finding(NamedTuple):
    """One departure from the family.

    ``observed`` and ``expected`` are variances relative to the family's, or numbers of zeros. They are NaN for a
    difference in shape, that is, in the skewness or the trend.
    """

    misfit: Misfit
    observed: float = np.nan
    expected: float = np.nan


_MISFIT_PHRASES: dict[Misfit, str] = {
    "wider": "they are overdispersed, with at least {observed:.1f} times its variance even without outliers",
    "narrower": "they are underdispersed, with about {observed:.2f} times its variance",
    "more zeros": "they have too many zeros, {observed:.0f} where it expects {expected:.0f}",
    "fewer zeros": "they have too few zeros, {observed:.0f} where it expects {expected:.0f}",
    "more skewed": "their bulk is more skewed",
    "less skewed": "their bulk is less skewed",
    "steeper": "their spread grows faster with the mean",
    "flatter": "their spread grows more slowly with the mean",
}


def wrong_family(fit: StudyFit) -> Cautions:
    """The responses do not have the distribution that the bias correction assumes."""
    law = fit.study.law
    if not (fit.study.specification.corrects_bias and fit.study.specification.has_population_mean):
        return
    conditional_rows = fit.model.conditional_rows()
    if conditional_rows is not None:
        yield from wrong_conditional_law(fit, conditional_rows)
        return
    remedies = law.remedies(fit.panel)
    if remedies is None:  # The fit assumes no distribution.
        return
    findings = misfits(fit)
    if not findings:
        return
    seen = ", and ".join(_MISFIT_PHRASES[finding.misfit].format(**finding._asdict()) for finding in findings)
    remedy = "norm='least_squares', which needs only the mean"
    plainest = findings[0].misfit
    if plainest in remedies:
        remedy = f"{remedies[plainest]}; or {remedy}"
    if not is_marginal_m_fit(fit.study):
        remedy = f"robust_gee with {remedy}"
    yield Caution(
        f"The responses do not follow the {law.name} family: {seen}. The bias correction assumes the family, so "
        "the estimates may be biased.",
        f"Use {remedy}.",
    )


def misfits(fit: Fit) -> list[Finding]:
    """The departures from the family that matter, the plainest first."""
    findings = _departures(fit)
    # Outliers bias a monotone fit a little, so what it shows is confirmed at a biweight fit.
    rejects_no_row = fit.solution.weights.min() > 0
    if findings and findings[0].misfit != "wider" and rejects_no_row:
        biweight = MSolver(Tukey(), fit.solver.law, Independence())
        with suppress(FitError):
            findings = _departures(fit.refit(biweight, fit.panel, "check", fit.solution.coef))
    # Overdispersion matters whatever the bias, since good rows then lose their weight.
    if not findings or findings[0].misfit == "wider":
        return findings
    bias = _bias_in_standard_errors(fit)
    return [finding for finding in findings if bias > _negligible_bias(finding)]


def _negligible_bias(finding: Finding) -> float:
    is_shape = np.isnan(finding.observed)
    return _NEGLIGIBLE_SHAPE_BIAS if is_shape else _NEGLIGIBLE_BIAS


def _departures(fit: Fit) -> list[Finding]:
    """The significant and material departures: those in the variance and the zeros, or else those in shape."""
    rows, weights = _rows_and_weights(fit)
    law = rows.law
    fits_dispersion = law.free_dispersion and fit.solution.state.dispersion[0] > law.lowest_state(0) + _AT_BOUND
    # A dispersion that was fitted matches the variance by construction.
    variance = [] if fits_dispersion else _compare_variance(rows, weights)
    zeros, shapes = _compare_zeros_and_shape(fit, rows, weights, fits_dispersion)
    return (variance + zeros) or shapes


def _rows_and_weights(fit: Fit) -> tuple[Corrected, Array]:
    """The fit's residuals under Tukey's biweight, and how much each row counts. Outlying zeros count for nothing."""
    panel = fit.panel
    rows = Corrected.of(panel, fit.solver.law, Tukey(), fit.solution.mean, fit.solution.state.dispersion)
    zero_probabilities = rows.law.zero_chance(rows.mean, rows.dispersion, panel.trials)
    weights = panel.relative_weights
    if zero_probabilities is not None:
        is_improbable = (panel.endog == 0) & (zero_probabilities < _IMPROBABLE_ZERO)
        if is_improbable.mean() < _MOST_OUTLYING_ZEROS:
            weights = weights * ~is_improbable
    return rows, weights


def _is_significant(by_subject: Array, material: float = 0.0) -> bool:
    """Whether the total T of the subjects' terms is significantly different from zero, and beyond a material size.

    Both are t tests on ``K - 1`` degrees of freedom, with the standard error ``sqrt(K) sd(by_subject)``: the first of
    T at ``_LEVEL``, and the second of ``|T| - material`` at ``_MATERIAL_LEVEL``.
    """
    n_subjects = len(by_subject)
    critical_values = -special.stdtrit(n_subjects - 1, [_LEVEL / 2, _MATERIAL_LEVEL])
    margin_over_zero, margin_over_material = critical_values * by_subject.std(ddof=1) * np.sqrt(n_subjects)
    return bool(abs(by_subject.sum()) > max(margin_over_zero, material + margin_over_material))


def _compare_variance(rows: Corrected, weights: Array) -> list[Finding]:
    """Compare the sum of the biweighted squared residuals with its expectation under the family."""
    observed, expected = (weights * squares for squares in rows.squares())
    ratio = float(observed.sum() / max(expected.sum(), 1e-300))
    if 1 / _MATERIAL_RATIO < ratio < _MATERIAL_RATIO:
        return []
    if not _is_significant(rows.panel.sums(observed - expected)):
        return []
    return [Finding("wider" if ratio > 1 else "narrower", ratio, 1.0)]


def _compare_zeros_and_shape(
    fit: Fit, rows: Corrected, weights: Array, fits_dispersion: bool
) -> tuple[list[Finding], list[Finding]]:
    """Any finding about the number of zeros, and any about the trend and the skewness."""
    panel = fit.panel
    terms, adjusted = _comparison_terms(fit, rows, weights, fits_dispersion)
    zeros, skewness, trend = panel.sums(adjusted).T
    # Each unit is the total that the comparison would have if its terms had a mean of one standard deviation.
    zeros_unit, skewness_unit, trend_unit = np.maximum(adjusted.std(axis=0), _LEAST_DEVIATION) * panel.n_rows

    zero_findings = []
    has_excess_zeros = zeros.sum() > _MATERIAL_ZEROS * zeros_unit and _is_significant(zeros)
    if has_excess_zeros or _is_significant(zeros, _MATERIAL_SHAPE * zeros_unit):
        observed = float(weights @ (panel.endog == 0))
        expected = observed - terms[:, 0].sum()
        zero_findings.append(Finding("more zeros" if zeros.sum() > 0 else "fewer zeros", observed, expected))

    shape_findings = []
    if _is_significant(trend, _MATERIAL_SHAPE * trend_unit):
        shape_findings.append(Finding("steeper" if trend.sum() > 0 else "flatter"))
    if _is_significant(skewness, _MATERIAL_SHAPE * skewness_unit):
        shape_findings.append(Finding("more skewed" if skewness.sum() > 0 else "less skewed"))
    return zero_findings, shape_findings


def _comparison_terms(fit: Fit, rows: Corrected, weights: Array, fits_dispersion: bool) -> tuple[Array, Array]:
    """Two (N, 3) tables of the terms for the zeros, the skewness and the trend: as they are, and adjusted.

    The adjustment takes each comparison one Newton step on, to the biweight fit, where outliers have no say in the
    means. It also makes the variance of the terms allow for the estimated parameters. Let c be a row's comparison
    terms, and e its terms in the biweight's estimating equations. With C and E the derivatives of their totals with
    respect to the parameters::

        adjusted c = c - C E^-1 e

    The parameters are the coefficients, and the dispersion if it was fitted. The derivatives are forward differences.
    """
    panel = fit.panel
    coef = fit.solution.coef
    n_coef = len(coef)
    log_distance_to_edge = np.log(rows.law.room(rows.mean))
    trend = (log_distance_to_edge - log_distance_to_edge.mean()) / (log_distance_to_edge.std() + 1e-6)
    mean_gradient = by_row(rows.law.mean(panel, coef)[1], panel.predictor.jacobian(coef))
    design = by_row(1 / rows.spread, mean_gradient)

    terms = by_row(weights, _row_terms(rows, trend))
    moved_rows, mean_step = rows.moved(1)
    slopes_in_mean = (by_row(weights, _row_terms(moved_rows, trend)) - terms) / mean_step[:, None]
    equations = by_row(terms[:, _MEAN], design)

    # The rows of this matrix are the r equations for the mean, the one for the dispersion, and the three comparisons.
    # Its columns are the parameters.
    mean_derivatives = by_row(slopes_in_mean[:, _MEAN], design).T @ mean_gradient
    other_derivatives = slopes_in_mean[:, _DISPERSION:].T @ mean_gradient
    derivatives = np.vstack([mean_derivatives, other_derivatives])
    if fits_dispersion:
        # This difference is not divided by its step, since the unit of a parameter cancels in C E^-1.
        change = by_row(weights, _row_terms(rows.nudged()[0], trend)) - terms
        in_dispersion = np.append(change[:, _MEAN] @ design, change[:, _DISPERSION:].sum(axis=0))
        derivatives = np.column_stack([derivatives, in_dispersion])
        equations = np.column_stack([equations, terms[:, _DISPERSION]])

    equation_derivatives = derivatives[: equations.shape[1]]
    comparison_derivatives = derivatives[n_coef + 1 :]
    projection = np.linalg.lstsq(equation_derivatives.T, comparison_derivatives.T, rcond=None)[0]
    comparisons = terms[:, _COMPARISONS]
    return comparisons, comparisons - equations @ projection


def _row_terms(rows: Corrected, trend: Array) -> Array:
    """(N, 5): each row's terms, which have mean zero under the family.

    With z the Pearson residual and w its weight from ``_upper_tail_weight``, the columns are::

        mean          the biweight score of z, minus its expectation
        dispersion    the biweighted square of z, minus its expectation
        zeros         w ([y = 0] - Pr(y = 0) / E[w]), or 0 if the family has no zeros
        skewness      E[psi(z)] - psi(z), for the score psi that sees the middle alone
        trend         the dispersion term times ``trend``

    Given the mean, a response that is more skewed to the right has a lower middle, and so a positive skewness term.
    ``trend`` is the standardised log of the distance from the row's mean to the edge of its range.
    """
    z = rows.residuals
    excess_square = np.subtract(*rows.squares())
    excess_zero = np.zeros(len(z))
    zero_probabilities = rows.law.zero_chance(rows.mean, rows.dispersion, rows.panel.trials)
    if zero_probabilities is not None:
        knots = _BULK.c * np.linspace(0, 1, 25)
        # The probability of a zero, given that the row is no high outlier.
        zero_probabilities = zero_probabilities / rows.expect(_upper_tail_weight, knots)
        excess_zero = _upper_tail_weight(z) * ((rows.panel.endog == 0) - zero_probabilities)
    skewness = rows.presence * rows.expect(_MIDDLE.psi, _MIDDLE.psi_knots()) - _MIDDLE.psi(z)
    return np.column_stack([rows.scores(), excess_square, excess_zero, skewness, trend * excess_square])


def _upper_tail_weight(z: Array) -> Array:
    """A weight that is 1 except at high outliers: it falls to 0 between 5 and 8 standard deviations above the mean."""
    return _BULK.weights(np.maximum(z, 0))


def _bulk_score(z: Array) -> Array:
    """The classical score z, except at high outliers."""
    return _upper_tail_weight(z) * z


def _bias_in_standard_errors(fit: Fit) -> float:
    """How far the fit is from the classical fit to the inliers, which needs no distribution for the bulk.

    That fit is approximated by one scoring step from this one. The result is the largest ``|l' step| / se(l)``, where
    l is each parameter and the overall level, and the standard errors are the plain sandwich's.
    """
    panel = fit.panel
    solution = fit.solution
    rows, weights = _rows_and_weights(fit)
    jacobian = panel.predictor.jacobian(solution.coef)
    # The dropout weights are divided out, since normal_equations applies them itself.
    root_weights = np.sqrt(weights if panel.dropout_weights is None else weights / panel.dropout_weights)
    scores = _bulk_score(rows.residuals) - rows.expect(_bulk_score, _BULK.psi_knots()[-2:])
    row_factors = root_weights * rows.law.mean(panel, solution.coef)[1] / rows.spread
    total_score, information = normal_equations(solution.structure, panel, jacobian, row_factors, root_weights * scores)
    step = invert(information) @ total_score

    contrasts = np.vstack([panel.predictor.basis, jacobian.mean(axis=0)])
    inverse_bread = invert(fit.equation.bread)
    errors = np.linalg.norm(fit.equation.subject_scores @ inverse_bread.T @ contrasts.T, axis=0)
    return float(np.max(np.abs(contrasts @ step) / np.maximum(errors, 1e-300)))
