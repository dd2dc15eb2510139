"""Tests of the mean model: two weightings that should agree (Jung and Therneau, 2002), and Pregibon's link test."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from statsmodels.genmod.families.links import Link

from robustgee._data.predictors.predictor import orthogonal_basis
from robustgee._inference.covariance.cov_types import CovarianceType, KauermannCarroll, Robust
from robustgee._inference.fit import Fit
from robustgee._inference.testing.hypotheses import HypothesisTest, nothing_to_test, refer, wald
from robustgee._numerics.linalg import gram, inverse_root
from robustgee._typing import Array
from robustgee.exceptions import FitError

# A difference between fits cannot vary in a direction where its variance is under this share of the estimates'.
_NO_VARIANCE = 1e-11

_COINCIDE = (
    "the fits coincide by design, as they do when visits are balanced. If time is a number in the formula, try "
    "pieces= with two different ranges of time"
)


def global_test(fit: Fit, cov_type: CovarianceType) -> HypothesisTest:
    """Jung and Therneau's (2002) global test: whether the independence fit agrees with a fit that has a correlation.

    Let ``D_i`` be the influence ``B^-1 U_i`` of subject i under independence, minus its influence under the working
    correlation, both at the independence estimate. The statistic is ``W = d' S^+ d``, where ``S^+`` is the
    pseudo-inverse, and q is the rank of S.

    A large-sample covariance gives the paper's test: d is the difference of the two estimates, ``S = sum_i D_i D_i'``,
    and W is referred to chi-square(q). That S holds the difference itself, which makes the test too cautious. So any
    other covariance gives Hotelling's test that the ``D_i`` have mean zero::

        d = sum_i D_i,    S = K / (K - 1) * sum_i (D_i - d / K) (D_i - d / K)',    eta = K - 1
    """
    name = "Goodness-of-fit test (global)"
    null = "the mean model is right, so two weightings estimate the same coefficients"
    independent = _independence_fit(fit)
    correlated = _correlated_fit(fit)
    if _coincides_with_independence(correlated):
        return nothing_to_test(name, null, _COINCIDE)

    # With both equations at one estimate and one scale, directions in which the fits agree cancel exactly.
    state = correlated.solution.state.with_dispersion_of(independent.solution.state)
    weighting = replace(correlated.solution, state=state)
    correlated_equation = correlated.solver.evaluate(fit.panel, independent.solution.coef, weighting)
    reported = fit.panel.predictor.reported
    influences = Robust().influences(independent)[:, reported]
    differences = influences - Robust().influences(independent.with_equation(correlated_equation))[:, reported]

    if cov_type.large_sample:
        difference = (independent.solution.coef - correlated.solution.coef)[reported]
        return test_of_difference(name, null, difference, differences, gram(influences), None)
    n_subjects = fit.panel.n_subjects
    centred = (differences - differences.mean(axis=0)) * np.sqrt(n_subjects / (n_subjects - 1))
    return test_of_difference(name, null, differences.sum(axis=0), centred, gram(influences), n_subjects - 1)


def _independence_fit(fit: Fit) -> Fit:
    solver = fit.solver.independent()
    if solver == fit.solver:
        return fit
    return fit.refit(solver, fit.panel, "independence fit")


def _correlated_fit(fit: Fit) -> Fit:
    """The fit itself if it has a working correlation, and otherwise a refit with an unstructured one."""
    if fit.solution.structure.correlates:
        return fit
    if (fit.panel.gaps.lengths == 0).any():
        raise FitError("The unstructured fit needs one row per visit. Fit cov_struct='exchangeable', or give pieces.")
    purpose = "unstructured fit that the global test needs (pieces= needs none)"
    return fit.refit(fit.solver.unstructured(), fit.panel, purpose)


def _coincides_with_independence(fit: Fit) -> bool:
    """Whether least squares gives the same coefficients with the fit's working structure as without, for any response.

    It does if every vector that is orthogonal to the design stays so after both are whitened. One irregular vector is
    tried.
    """
    panel = fit.panel
    solution = fit.solution
    if np.ptp(solution.spread) or not fit.solver.law.is_linear or not solution.state.weighs_rows_alike:
        return False
    if panel.all_weights is not None:
        return False
    design = panel.predictor.jacobian(solution.coef)
    probe = np.sin(np.arange(panel.n_rows) ** 2.0)
    probe -= design @ np.linalg.solve(gram(design), probe @ design)
    whitened_design = solution.structure.whiten(panel, design)
    whitened_probe = solution.structure.whiten(panel, probe)
    projection = whitened_probe @ whitened_design @ inverse_root(gram(whitened_design))
    return bool(np.linalg.norm(projection) < 1e-9)


def piecewise_test(fit: Fit, pieces: list[Array], cov_type: CovarianceType) -> HypothesisTest:
    """Jung and Therneau's (2002) piecewise test: whether independence fits to several pieces of time agree.

    ``pieces`` are masks of rows, and may overlap. The vector d stacks each later piece's coefficients minus the first
    piece's. ``D_i`` stacks the same differences of the influences of subject i, each at its piece's estimate::

        W = d' S^+ d,    S = sum_i D_i D_i',    q = rank(S)

    A large-sample covariance gives the paper's test, with plain influences and chi-square(q). Any other uses CR2
    influences and an F, whose eta is the smallest that a piece has for all its coefficients together.
    """
    panel = fit.panel
    n_coef = len(fit.solution.coef)
    reported = panel.predictor.reported
    sandwich = Robust() if cov_type.large_sample else KauermannCarroll()
    coefs = []
    influences = []
    wishart_df = np.inf
    for number, mask in enumerate(pieces, 1):
        piece = _fit_piece(fit, mask, number)
        # A subject with no rows in the piece has no influence on it.
        influence = np.zeros((panel.n_subjects, n_coef))
        influence[np.unique(panel.subject[mask])] = sandwich.influences(piece)
        coefs.append(piece.solution.coef[reported])
        influences.append(influence[:, reported])
        wishart_df = min(wishart_df, piece.leverage.df_joint(np.eye(n_coef)[reported]))
    return test_of_difference(
        name="Goodness-of-fit test (piecewise)",
        null="the same coefficients hold in every piece of time",
        difference=np.concatenate([coef - coefs[0] for coef in coefs[1:]]),
        influences=np.column_stack([later - influences[0] for later in influences[1:]]),
        estimates_variance=linalg.block_diag(*(gram(later) + gram(influences[0]) for later in influences[1:])),
        wishart_df=None if cov_type.large_sample else wishart_df,
    )


def _fit_piece(fit: Fit, mask: Array, number: int) -> Fit:
    """The independence fit to the masked rows. Raise if they do not determine every coefficient."""
    piece = fit.panel.take_rows(mask)
    coef = fit.solution.coef
    # The second value of orthogonal_basis lists any collinear columns.
    if piece.n_rows <= len(coef) or orthogonal_basis(piece.predictor.jacobian(coef))[1]:
        raise FitError(f"Piece {number} has {piece.n_rows} rows, which do not determine every coefficient. Widen it.")
    return fit.refit(fit.solver.independent(), piece, f"fit to piece {number}")


def test_of_difference(
    name: str, null: str, difference: Array, influences: Array, estimates_variance: Array, wishart_df: float | None
) -> HypothesisTest:
    """Test a difference d between estimates against its sandwich ``S = influences' influences``.

    The statistic is ``W = d' S^+ d``, on the q directions in which d can vary. Those are found, and the pseudo-inverse
    is taken, in coordinates in which ``estimates_variance`` is the identity, so that units do not matter.
    """
    ridge = 1e-12 * np.diag(estimates_variance.diagonal())
    root = inverse_root(estimates_variance + ridge)
    variances, directions = np.linalg.eigh(gram(influences @ root))
    varies = variances > _NO_VARIANCE
    if not varies.any():
        return nothing_to_test(name, null, _COINCIDE)
    components = difference @ root @ directions[:, varies]
    statistic = float((components**2 / variances[varies]).sum())
    return refer(name, null, statistic, int(varies.sum()), wishart_df)


def link_test(fit: Fit, alternative: Link | None, cov_type: CovarianceType) -> HypothesisTest:
    """Pregibon's link test: add a constructed variable to the model, refit, and test its coefficient c.

    The statistic is Wald's, ``W = c^2 / var(c)``, with the sandwich and the degrees of freedom of the refit.
    """
    panel = fit.panel
    predictor = panel.predictor
    coef = fit.solution.coef
    name = "Link test"
    null = f"the {type(fit.solver.law.family.link).__name__} link is right, against {_describe(alternative)}"
    linear_predictor = predictor.value(coef)
    constructed = _constructed_variable(fit, linear_predictor, alternative)

    with_column = predictor.with_column(coef, constructed)
    if with_column is None:
        return nothing_to_test(name, null, "the model fits the same means under either link")
    extended, estimates = with_column
    start = extended.coef(estimates) if fit.anchored else None
    refit = fit.refit(fit.solver, replace(panel, predictor=extended), "fit with the constructed variable", start)
    contrast = extended.basis[-1:] / np.abs(extended.basis[-1]).max()
    covariance = cov_type.without_refits(refit).covariance(refit)
    return wald(name, null, contrast @ refit.solution.coef, contrast, covariance)


def _describe(alternative: Link | None) -> str:
    if alternative is None:
        return "a curved departure"
    return f"the {type(alternative).__name__} link"


def _constructed_variable(fit: Fit, linear_predictor: Array, alternative: Link | None) -> Array:
    """``g1(mean) - g0(mean)`` for the alternative link g1 and the fitted link g0.

    With no alternative, it is the square of the centred linear predictor.
    """
    if alternative is None:
        return (linear_predictor - linear_predictor.mean()) ** 2
    mean = fit.solution.mean
    with np.errstate(all="ignore"):
        constructed = alternative(mean)
        is_in_domain = np.isfinite(constructed) & np.isclose(alternative.inverse(constructed), mean, atol=0)
    if not is_in_domain.all():
        raise ValueError(
            f"Some fitted means are outside the domain of {_describe(alternative)}. Call link_test() with no "
            "alternative."
        )
    # g0(mean) is the linear predictor. Subtracting it changes nothing where the design spans it, which the design
    # does not with an offset, a nonlinear mean, or a constraint to a value other than zero.
    predictor = fit.panel.predictor
    if predictor.offset is not None or predictor.origin.any() or not predictor.is_linear:
        return constructed - linear_predictor
    return constructed
