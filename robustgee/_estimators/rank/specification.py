"""The options of a rank fit."""

from dataclasses import dataclass
from typing import Literal, Self, TypeAlias, get_args

import numpy as np

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.arguments import scale_kind
from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.curves import NonlinearMean, check_mean
from robustgee._estimators import words
from robustgee._estimators.m.specification import MSpecification, least_squares_like
from robustgee._estimators.options import Accepted
from robustgee._estimators.rank.solver import RESIDUAL_LIMIT, RankSolver, RankState
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header, Specification, chosen
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice
from robustgee._families.laws import Law
from robustgee._messages import choose, number
from robustgee._typing import Array, ScaleBy
from robustgee.cov_struct._resolve import StructureLike, resolve_structure
from robustgee.norms import RankScores, Wilcoxon
from robustgee.norms._resolve import RankNormLike, resolve_norm

RankLeverage: TypeAlias = Literal["gr", "hbr"]
Intercept: TypeAlias = Literal["signed_rank", "median"]
Ties: TypeAlias = Literal["auto", "spread", "exact"]


RANK = Accepted(
    "rank_gee",
    ("gaussian", "gamma", "inverse_gaussian"),
    ("cov_struct", "norm", "scale_by", "leverage", "mean", "intercept", "ties", "dep_updates"),
    {
        "family": "It needs a continuous response. Use robust_gee with its default norm, which corrects for the skew.",
        "residuals": "A rank norm takes marginal residuals only. For residuals='conditional', leave norm out.",
        "downweight": "Leave norm out, and give residuals='conditional'.",
        "dropout": "Use robust_gee or trimmed_gee, and leave norm out.",
    },
)


@dataclass(frozen=True, eq=False, kw_only=True)
class RankSpecification(Specification[RankState]):
    """The options of ``rank_gee``."""

    function = "rank_gee"
    title = "Rank-based GEE"

    norm: RankScores
    leverage: str | None = None
    intercept: str = "signed_rank"
    ties: str = "exact"

    @classmethod
    def of(
        cls,
        family: FamilyChoice,
        cov_struct: StructureLike | None,
        norm: RankNormLike,
        scale_by: ScaleBy | None,
        leverage: RankLeverage | None,
        intercept: Intercept,
        mean: NonlinearMean | None,
        ties: Ties,
    ) -> Self:
        if callable(norm) and not isinstance(norm, type) and not hasattr(norm, "psi"):
            norm = RankScores(norm)
        scores = resolve_norm(norm)
        checked_scale_by = scale_kind(scale_by)
        if not isinstance(scores, RankScores):
            raise ValueError(
                f"{scores!r} is not a rank norm. Use 'wilcoxon' or 'normal_scores', or fit with robust_gee."
            )
        return cls(
            family=family,
            structure=resolve_structure(cov_struct, checked_scale_by),
            mean=check_mean(mean),
            norm=scores,
            scale_by=checked_scale_by,
            leverage=choose("leverage", leverage, (None, "gr", "hbr")),
            intercept=choose("intercept", intercept, ("signed_rank", "median")),
            ties=choose("ties", ties, get_args(Ties)),
        )

    @property
    def accepted(self) -> Accepted:
        return RANK

    @property
    def corrects_bias(self) -> bool:
        return False

    def check(self, dataset: Dataset, law: Law) -> None:
        super().check(dataset, law)
        if self.leverage == "hbr" and self.ties == "spread":
            raise ValueError("leverage='hbr' compares exact ranks only. For ties='spread', use leverage='gr'.")
        suits_hbr = isinstance(self.norm, Wilcoxon) and self.mean is None and dataset.weights is None
        if self.leverage == "hbr" and not suits_hbr:
            raise ValueError("leverage='hbr' takes Wilcoxon scores, with no mean and no weights. Use leverage='gr'.")

    def _solver(self, law: Law, options: FitOptions) -> RankSolver:
        if not law.median_scale:
            # A rank fit takes only the link and the variance function from a family, and not its distribution.
            law = Law(law.family)
        ties = 0.0 if self.ties == "exact" else self.ties
        return RankSolver(self.norm, law, self.structure, self.scale_by, self.leverage, self.intercept, options, ties)

    def classical(self) -> MSpecification:
        return least_squares_like(self)

    def scale_meaning(self) -> str:
        return "a robust standard deviation, from the median absolute residual of a preliminary M-fit"

    def centre(self, law: Law) -> str:
        # The pseudomedian, which Hodges and Lehmann's estimate aims at, is the median of the means of two values.
        return "median" if self.intercept == "median" else "pseudomedian"

    def centre_notes(self, law: Law) -> list[str]:
        return [
            "A rank fit estimates shifts between groups whose responses have one shape, and centres them on the "
            f"{self.centre(law)} of the residuals. For skewed or bounded responses these figures differ from the means."
        ]

    def pooled_residuals(self, panel: Panel, solution: Solution[RankState]) -> Array:
        z = np.clip((panel.endog - solution.mean) / solution.spread, -RESIDUAL_LIMIT, RESIDUAL_LIMIT)
        return solution.structure.whiten(panel, z)

    def in_words(self, dataset: Dataset, solution: Solution[RankState], options: FitOptions) -> Words:
        dependence = words.working_structure(solution.structure, options.dep_updates == 0)
        centre = "median" if self.intercept == "median" else "pseudomedian"
        details = [f"The ranks had the scores {self.norm!r}, and the fit was centred on the {centre} of the residuals."]
        details += ["Tied responses were spread evenly over their rounding cells."] * bool(solution.state.cell)
        details += words.spreads(self.scale_by, dataset) + words.leverage_weights(self.leverage)
        return Words("rank-based generalized estimating equations (GEE)", "Cucos, 2002", dependence, details)

    def header(self, solution: Solution[RankState]) -> Header:
        return chosen(
            ("Norm", repr(self.norm)),
            ("Intercept", self.intercept),
            ("Scale by", self.scale_by),
            ("Leverage", self.leverage),
        )

    def notes(self, law: Law, solution: Solution[RankState]) -> list[str]:
        centre = "median" if self.intercept == "median" else "pseudomedian (Hodges-Lehmann centre)"
        notes = [
            f"Rank scale tau, which sets the standard errors: {number(solution.state.tau)}.",
            f"Fitted values estimate the {centre} of the responses, which is their mean only if the errors are "
            "symmetric.",
        ]
        if solution.state.cell:
            notes.append(
                f"Ties: each response is spread evenly over its rounding cell, of width {solution.state.cell:.4g}."
            )
        elif self.ties == "spread":
            notes.append("Ties: most responses are distinct, so there is no rounding cell and the ranks are exact.")
        return notes
