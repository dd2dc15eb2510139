"""The options of an M-fit."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from statsmodels.robust.norms import MQuantileNorm

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.arguments import scale_kind
from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.curves import NonlinearMean, check_mean
from robustgee._estimators import words
from robustgee._estimators.m.problem import MState
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.options import Accepted
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header, Specification, chosen
from robustgee._estimators.words import Words
from robustgee._families.choice import NAMES, FamilyChoice
from robustgee._families.laws import Law
from robustgee._messages import choose
from robustgee._typing import Array, ScaleBy
from robustgee.cov_struct import Cholesky
from robustgee.cov_struct._resolve import StructureLike, resolve_structure
from robustgee.norms import Huber, LeastSquares, Norm
from robustgee.norms._m import Quantile
from robustgee.norms._resolve import NormLike, as_given, check_slopes, is_odd, resolve_norm

MARGINAL = Accepted(
    "robust_gee",
    tuple(NAMES),
    ("cov_struct", "norm", "scale_by", "leverage", "mean", "dropout", "dep_updates"),
    {"downweight": "It belongs to residuals='conditional', since marginal residuals weigh rows only."},
)


@dataclass(frozen=True, eq=False, kw_only=True)
class MSpecification(Specification[MState]):
    """The options of ``robust_gee`` on marginal residuals."""

    function = "robust_gee"
    title = "Robust GEE"

    norm: Norm
    leverage: str | None = None

    @classmethod
    def of(
        cls,
        family: FamilyChoice,
        cov_struct: StructureLike | None,
        norm: NormLike,
        scale_by: ScaleBy | None,
        leverage: Literal["mallows"] | None,
        mean: NonlinearMean | None,
    ) -> Self:
        resolved = resolve_norm(norm)
        checked_scale_by = scale_kind(scale_by)
        if not isinstance(resolved, Norm):
            raise ValueError(f"{resolved!r} is a rank norm. Use rank_gee, or RankGEE for arrays.")
        # The package's norms are known to be right. Any other is checked.
        if type(resolved).__module__ != Huber.__module__:
            check_slopes(resolved)
        return cls(
            family=family,
            structure=resolve_structure(cov_struct, checked_scale_by, is_classical=not resolved.downweights),
            mean=check_mean(mean),
            norm=resolved,
            scale_by=checked_scale_by,
            leverage=choose("leverage", leverage, (None, "mallows")),
        )

    @property
    def accepted(self) -> Accepted:
        return MARGINAL

    @property
    def corrects_bias(self) -> bool:
        return self.norm.downweights

    def _fits_risks_under(self, law: Law) -> bool:
        can_correct = self.norm.rescales and not (self.norm.psi_jumps() or self.scale_by) and is_odd(self.norm)
        return law.has_edge or (law.constant_spread and can_correct)

    def check(self, dataset: Dataset, law: Law) -> None:
        super().check(dataset, law)
        if law.median_scale:
            return
        if self.norm.psi_jumps() or (self.norm.downweights and not self.norm.rescales):
            raise ValueError(
                f"The norm {self.norm!r} needs the Gaussian family. With {law.name}, use 'huber', 'tukey' or 'hampel'."
            )
        if not is_odd(self.norm):
            raise ValueError(
                f"The norm {self.norm!r} aims at a quantile, and the {law.name} family's bias correction would move it "
                "back to the mean. Use the Gaussian family, with a log link if you like, or a symmetric norm."
            )
        if self.scale_by:
            raise ValueError(f"scale_by needs the Gaussian family. The {law.name} family sets the spread itself.")

    def _solver(self, law: Law, options: FitOptions) -> MSolver:
        return MSolver(
            self.norm,
            law,
            self.structure,
            scale_by=self.scale_by,
            mallows=self.leverage == "mallows",
            maxiter=options.maxiter,
            dep_updates=options.dep_updates,
        )

    def classical(self) -> Self:
        return replace(self, norm=LeastSquares(), leverage=None)

    @property
    def aims_at_centre(self) -> bool:
        return is_odd(self.norm)

    def scale_meaning(self) -> str | None:
        return "a robust standard deviation, from the median absolute residual" if self.norm.downweights else None

    def centre(self, law: Law) -> str:
        if not law.symmetric:  # Under a skewed law the bias correction aims at the mean.
            return "mean"
        if isinstance(as_given(self.norm), MQuantileNorm):
            return "M-quantile"
        if isinstance(self.norm, Quantile):
            return "median" if self.norm.q == 0.5 else f"{self.norm.q:g} quantile"
        return "mean"

    def follows_leavers(self, law: Law) -> bool:
        return law.constant_spread and not self.norm.downweights and isinstance(self.structure, Cholesky)

    def pooled_residuals(self, panel: Panel, solution: Solution[MState]) -> Array | None:
        if self.scale_by or not self.norm.downweights:
            return None
        return super().pooled_residuals(panel, solution)

    def in_words(self, dataset: Dataset, solution: Solution[MState], options: FitOptions) -> Words:
        dependence = words.working_structure(solution.structure, options.dep_updates == 0)
        details = words.spreads(self.scale_by, dataset) + words.leverage_weights(self.leverage)
        if not self.norm.downweights:
            return Words("generalized estimating equations (GEE)", "Liang and Zeger, 1986", dependence, details)
        details.insert(0, f"Residuals were bounded by the score function {dict(self.header(solution))['Norm:']}.")
        if self.family.name != "gaussian":
            details.append("The equations were corrected for the bias that this causes (Cantoni and Ronchetti, 2001).")
        if isinstance(self.norm, Quantile):
            model = "quantile regression by generalized estimating equations (GEE)"
            return Words(model, "Koenker and Bassett, 1978", dependence, details)
        return Words("robust generalized estimating equations (GEE)", "Jung and Therneau, 2002", dependence, details)

    def header(self, solution: Solution[MState]) -> Header:
        norm = repr(self.norm)
        if self.norm.tuning_is_auto:
            norm = f"{type(self.norm).__name__}(c={solution.tuning:.4g}, auto)"
        return chosen(("Norm", norm), ("Scale by", self.scale_by), ("Leverage", self.leverage))


def least_squares_like(specification: Specification[Any]) -> MSpecification:
    """Classical GEE with the family, mean, working structure and spreads of another estimator."""
    return MSpecification(
        family=specification.family,
        structure=specification.structure,
        mean=specification.mean,
        scale_by=specification.scale_by,
        norm=LeastSquares(),
    )
