"""The likelihood ratio test of a mixed model's random effects, on the rows that the larger fit keeps."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import special

from robustgee._analysis.analysis import Analysis
from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.normal import NormalModel
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.mixed.solver import MixedSolver
from robustgee._estimators.mixed.specification import MixedSpecification
from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._pickling import pickled_as
from robustgee._reporting.effects.table import random_structure
from robustgee._typing import Array

# A row is left out if its weight is under this, as 3 normal rows in 100,000 are. So few do not change the test's level.
_LEFT_OUT = 0.1
# Two covariances count as equal, and a variance as zero, to this share of their size.
_ROUNDING = 1e-6

_NOT_NESTED = (
    "The smaller fit's covariance is not a special case of this one's. Call variance_test on the larger fit, with a "
    "fit that lacks some of its random effects, correlations, serial or scale_by."
)


@pickled_as("BoundaryTest")
@dataclass(frozen=True, repr=False)
class BoundaryTest(HypothesisTest):
    """A test whose null puts a variance at zero. Its reference mixes chi-squares on ``df_num`` and one fewer df."""

    @property
    def pvalue(self) -> float:
        """The mean of the two chi-squares' chances of reaching ``statistic``."""
        with_fewer_df = special.chdtrc(self.df_num - 1, self.statistic) if self.df_num > 1 else self.statistic == 0
        return float(with_fewer_df + super().pvalue) / 2


@dataclass(frozen=True, eq=False)
class _Refit:
    """A classical fit to the kept rows. ``data_rows`` has the position in the data of each of its rows."""

    model: NormalModel
    data_rows: Array

    @classmethod
    def of(cls, analysis: Analysis, solver: MixedSolver, panel: Panel, is_kept: Array) -> "_Refit":
        is_kept = is_kept[analysis.study.order]
        fit = analysis.fit.refit(solver, panel.take_rows(is_kept), "classical fit", analysis.fit.solution.coef)
        return cls(solver.model_at(fit.panel, fit.solution.coef, fit.solution), analysis.study.order[is_kept])

    def directions(self, probe: Array) -> Array:
        """(N, k): the product of the probe and the derivative of the random effects' covariance in each parameter.

        The probe has a value for each row of the data, and the rows of the result are in the data's order.
        """
        values = probe[self.data_rows, None]
        columns = [np.empty((len(values), 0))]
        for term in self.model.parameters.terms:
            totals = term.groups.products(term.design, values)
            for entries in np.eye(len(term.free)):
                columns.append(term.groups.expand(term.design, term.matrix(entries) @ totals))
        return np.hstack(columns)[np.argsort(self.data_rows, kind="stable")]


def variance_test(larger: Analysis, smaller: Analysis) -> HypothesisTest:
    _check_same_mean(larger, smaller)
    specification = cast(MixedSpecification, larger.study.specification)
    solver = cast(MixedSolver, specification.classical().solver(larger.study.law, larger.options))
    solver = solver.for_comparison(larger.fit.panel)
    smaller_solver, smaller_panel = _classical_version(smaller, solver)
    # The weights of Gill's estimator never reach zero, and so do not say which rows are outliers.
    if not getattr(specification, "refine", True):
        raise ValueError("variance_test needs the rows that the default estimator keeps. Leave refine out.")
    is_kept = larger.study.by_row(larger.fit.solution.weights >= _LEFT_OUT)
    full = _Refit.of(larger, solver, larger.fit.panel, is_kept)
    reduced = _Refit.of(smaller, smaller_solver, smaller_panel, is_kept)

    n_extra = full.model.parameters.size - reduced.model.parameters.size
    scale_by = smaller.study.specification.scale_by
    has_other_spreads = scale_by is not None and not (
        scale_by == specification.scale_by and _are_equal(larger, smaller, "scale_values")
    )
    if n_extra <= 0 or has_other_spreads or _has_other_series(full.model.parameters, reduced.model.parameters):
        raise ValueError(_NOT_NESTED)
    is_on_boundary = _is_on_boundary(full, reduced, len(is_kept))

    statistic = 2 * (full.model.log_likelihood() - reduced.model.log_likelihood())
    statistic = statistic if statistic > _ROUNDING else 0.0
    name = "Restricted likelihood ratio test" if larger.options.reml else "Likelihood ratio test"
    notes = []
    if is_on_boundary:
        notes.append(
            f"A variance cannot be negative, so the p-value is the mean of those from chi2({n_extra - 1}) and "
            f"chi2({n_extra}). If several variances are tested, it is on the cautious side."
        )
    if not is_kept.all():
        notes.append(
            f"Both models were fitted by least squares without the {(~is_kept).sum()} rows that this fit rejects."
        )
    kind = BoundaryTest if is_on_boundary else HypothesisTest
    return kind(name, "the smaller fit's covariance is right", statistic, n_extra, np.inf, " ".join(notes))


def _are_equal(first: Analysis, second: Analysis, field: str) -> bool:
    return np.array_equal(getattr(first.study.dataset, field), getattr(second.study.dataset, field))


def _check_same_mean(larger: Analysis, smaller: Analysis) -> None:
    fields = ["endog", "exog", "offset", "exposure", "trials", "frequencies"]
    first, second = larger.study.dataset, smaller.study.dataset
    has_same_weights = all(_are_equal(larger, smaller, field) for field in ("weights", "var_weights"))
    if second.random is None and first.var_weights is not None:  # robust_gee takes precisions as weights.
        has_same_weights = second.weights is not None and np.array_equal(first.var_weights, second.weights)
    is_same = has_same_weights and all(_are_equal(larger, smaller, field) for field in fields)
    laws = [(each.study.law.name, type(each.study.law.family.link)) for each in (larger, smaller)]
    if (
        larger.constraints != smaller.constraints
        or not is_same
        or (laws[0] != laws[1] and not larger.study.law.is_linear)
    ):
        raise ValueError(
            "The two fits must have the same rows, family, fixed effects and weights, and differ in their covariance "
            "alone. To test fixed effects, use wald_test or anova."
        )
    if larger.study.dataset.weights is not None:
        raise ValueError("Case weights give no likelihood. If they are precisions, fit with var_weights= instead.")


def _classical_version(smaller: Analysis, like: MixedSolver) -> tuple[MixedSolver, Panel]:
    """The least squares solver and the panel of the smaller model, which may have no random effects at all."""
    specification = smaller.study.specification
    panel = smaller.fit.panel
    if smaller.study.dataset.random is not None:
        return like.with_effects(random_structure(smaller), specification.scale_by), panel
    law = smaller.study.law
    has_same_law = (law.is_linear and law.constant_spread) or not like.law.is_linear
    is_plain = has_same_law and panel.predictor.is_linear and panel.staying is None
    if specification.structure.correlates or specification.scale_by or not is_plain:
        raise ValueError(
            "smaller must be a fit of robust_mixedlm. For a model with no random effects, give a fit of robust_gee "
            "with the same family and cov_struct='independence'."
        )
    solver = like.with_effects(RandomEffects([], [], 0, serial=False), None)
    # The weights of a fit without random effects are precisions, as those of the larger fit have been found to be.
    return solver, replace(panel, effects=np.empty((panel.n_rows, 0)), weights=None, var_weights=panel.weights)


def _has_other_series(full: Parameters, reduced: Parameters) -> bool:
    """Whether the smaller model has a serial correlation that the larger lacks, or has within other groups."""
    if not reduced.serial:
        return False
    return not full.serial or full.terms[0].groups.count != reduced.terms[0].groups.count


def _is_on_boundary(full: _Refit, reduced: _Refit, n_rows: int) -> bool:
    """Whether the smaller model makes some G of the larger singular. Raises unless it is a special case of that.

    The covariances are compared through their products with one random vector.
    """
    probe = np.random.default_rng(0).standard_normal(n_rows)
    of_full = full.directions(probe)
    of_reduced = reduced.directions(probe)
    combinations = np.linalg.lstsq(of_full, of_reduced, rcond=None)[0]
    if np.linalg.norm(of_full @ combinations - of_reduced) > _ROUNDING * np.linalg.norm(of_reduced):
        raise ValueError(_NOT_NESTED)

    # The smaller model's G are identity matrices here, and so are as far from singular as they can be.
    identities = [term.entries(np.eye(term.n_effects)) for term in reduced.model.parameters.terms]
    parameters = full.model.parameters
    theta = np.zeros(parameters.size)
    theta[1 : parameters.n_linear] = combinations @ np.concatenate(identities)
    matrices = [matrix for term, matrix in zip(parameters.terms, parameters.matrices(theta), strict=True) if term.free]
    return any(np.linalg.eigvalsh(matrix)[0] < _ROUNDING for matrix in matrices)
