"""Tests of the mean model: two weightings that should agree (Jung and Therneau), and Pregibon's link test."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from statsmodels.genmod.families.links import Link

from robustgee._data.predictor import Predictor, orthogonal_basis
from robustgee._inference.cov_types import CovarianceType, KauermannCarroll, Robust
from robustgee._inference.fit import Fit
from robustgee._inference.hypotheses import HypothesisTest, nothing_to_test, refer, wald
from robustgee._numerics.linalg import gram, inverse_root
from robustgee._typing import Array
from robustgee.exceptions import FitError

_COINCIDE = "the two fits coincide by design, as they do when visits are balanced. Try pieces"


def _compare(
    name: str, null: str, difference: Array, influence: Array, reference: Array, df: float | None
) -> HypothesisTest:
    """The difference against its own sandwich, on the directions in which it can vary."""
    root = inverse_root(reference + 1e-12 * np.diag(reference.diagonal()))
    values, vectors = np.linalg.eigh(gram(influence @ root))
    varies = values > 1e-11
    if not varies.any():
        return nothing_to_test(name, null, _COINCIDE)
    form = float(((difference @ root @ vectors[:, varies]) ** 2 / values[varies]).sum())
    return refer(name, null, form, int(varies.sum()), df)


def global_test(fit: Fit, cov_type: CovarianceType) -> HypothesisTest:
    name, null = (
        "Goodness-of-fit test (global)",
        "the mean model is right, so two weightings estimate the same coefficients",
    )
    panel, plain_solver = fit.panel, fit.solver.independent()
    plain = fit if plain_solver == fit.solver else fit.refit(plain_solver, panel, "independence fit")
    other = fit
    if not fit.solution.structure.correlates:
        if (panel.gaps.lengths == 0).any():
            raise FitError(
                "The unstructured fit needs one row per visit. Fit cov_struct='exchangeable', or give pieces."
            )
        other = fit.refit(
            fit.solver.unstructured(), panel, "unstructured fit that the global test needs (pieces= needs none)"
        )
    if _coincide_by_design(other):
        return nothing_to_test(name, null, _COINCIDE)
    # With both equations at one estimate and one scale, directions in which the fits agree cancel exactly.
    state = other.solution.state.with_dispersion_of(plain.solution.state)
    equation = other.solver.evaluate(panel, plain.solution.coef, replace(other.solution, state=state))
    first, second = Robust().influences(plain), Robust().influences(plain.with_equation(equation))
    gaps = first - second
    if cov_type.large_sample:
        return _compare(name, null, plain.solution.coef - other.solution.coef, gaps, gram(first), None)
    # Uncentred, as in the paper, the sandwich holds the difference itself and the test is too cautious.
    centred = (gaps - gaps.mean(axis=0)) * np.sqrt(panel.n_subjects / (panel.n_subjects - 1))
    return _compare(name, null, gaps.sum(axis=0), centred, gram(first), panel.n_subjects - 1)


def _coincide_by_design(fit: Fit) -> bool:
    """Whether least squares gives the same coefficients with the fit's working structure as without."""
    panel, solution = fit.panel, fit.solution
    if np.ptp(solution.spread) or not fit.solver.law.is_linear or not solution.state.weighs_rows_alike:
        return False
    design = panel.predictor.jacobian(solution.coef)
    # A probe orthogonal to the design stays so after whitening only if the two spans agree.
    probe = np.sin(np.arange(panel.n_rows) ** 2.0)
    probe -= design @ np.linalg.solve(gram(design), probe @ design)
    whitened, probe = (solution.structure.whiten(panel, values) for values in (design, probe))
    return bool(panel.all_weights is None and np.linalg.norm(probe @ whitened @ inverse_root(gram(whitened))) < 1e-9)


def piecewise_test(fit: Fit, pieces: list[Array], cov_type: CovarianceType) -> HypothesisTest:
    """``pieces`` are masks of rows. Each is fitted under independence and compared with the first."""
    panel, size = fit.panel, len(fit.solution.coef)
    coefs, parts, df = [], [], np.inf
    sandwich = Robust() if cov_type.large_sample else KauermannCarroll()
    for number, mask in enumerate(pieces, 1):
        rows, subjects = panel.take_rows(mask), np.unique(panel.subject[mask])
        if rows.n_rows <= size or orthogonal_basis(rows.predictor.jacobian(fit.solution.coef))[1]:
            raise FitError(
                f"Piece {number} has {rows.n_rows} rows, which do not determine every coefficient. Widen it."
            )
        piece = fit.refit(fit.solver.independent(), rows, f"fit to piece {number}")
        influence = np.zeros((panel.n_subjects, size))
        influence[subjects] = sandwich.influences(piece)
        coefs.append(piece.solution.coef)
        parts.append(influence)
        df = min(df, piece.leverage.df_joint(np.eye(size)))
    return _compare(
        "Goodness-of-fit test (piecewise)",
        "the same coefficients hold in every piece of time",
        np.concatenate([coef - coefs[0] for coef in coefs[1:]]),
        np.column_stack([part - parts[0] for part in parts[1:]]),
        linalg.block_diag(*(gram(part) + gram(parts[0]) for part in parts[1:])),
        None if cov_type.large_sample else df,
    )


def link_test(fit: Fit, alternative: Link | None, cov_type: CovarianceType) -> HypothesisTest:
    """Add the constructed variable, refit, and test its coefficient."""
    panel, coef, link = fit.panel, fit.solution.coef, fit.solver.law.family.link
    against = "a curved departure" if alternative is None else f"the {type(alternative).__name__} link"
    name, null = "Link test", f"the {type(link).__name__} link is right, against {against}"
    predictor, design = panel.predictor.value(coef), panel.predictor.jacobian(coef)
    if alternative is None:
        constructed = (predictor - predictor.mean()) ** 2
    else:
        with np.errstate(all="ignore"):
            constructed = alternative(fit.solution.mean)
            valid = np.isfinite(constructed) & np.isclose(alternative.inverse(constructed), fit.solution.mean, atol=0)
        if not valid.all():
            raise ValueError(
                f"Some fitted means are outside the domain of {against}. Call link_test() with no alternative."
            )
        # The design spans the fitted link, so only the offset's share of it needs subtracting.
        if panel.predictor.offset is not None or not panel.predictor.is_linear:
            constructed = constructed - predictor
    # The covariates are kept as given where they can be, since leverage weights look at their columns.
    whole = panel.predictor.is_linear and len(coef) == len(panel.predictor.origin)
    columns = np.column_stack([panel.predictor.exog if whole else design, constructed])
    basis, collinear = orthogonal_basis(columns)
    if collinear or np.abs(basis[-1, -1]) * np.sqrt(np.mean(constructed**2)) > 1e9:
        return nothing_to_test(name, null, "the model fits the same means under either link")
    # A nonlinear mean is replaced by its tangent plane at the fit.
    offset = panel.predictor.offset if whole else predictor - design @ coef
    wider = replace(panel, predictor=Predictor(columns, offset, np.zeros(len(basis)), basis))
    start = np.append(panel.predictor.params(coef) if whole else coef, 0)
    refit = fit.refit(
        fit.solver, wider, "fit with the constructed variable", wider.predictor.coef(start) if fit.anchored else None
    )
    contrast = basis[-1:] / np.abs(basis[-1]).max()
    return wald(name, null, contrast @ refit.solution.coef, contrast, cov_type.without_refits(refit).covariance(refit))
