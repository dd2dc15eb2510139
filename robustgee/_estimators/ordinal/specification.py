"""The options of an ordinal fit."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from statsmodels.genmod import families

from robustgee._data.dataset import Dataset
from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.predictor import Predictor
from robustgee._estimators import words
from robustgee._estimators.options import Accepted
from robustgee._estimators.ordinal.slopes import slopes_predictor
from robustgee._estimators.ordinal.solver import OrdinalSolver, OrdinalState
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header, Specification, chosen
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice
from robustgee._families.laws import Law
from robustgee._families.links import LinkLike, resolve_link
from robustgee._families.ordinal import LATENT, Ordinal, missing_codes, numerals_out_of_order
from robustgee._messages import choose, level_label
from robustgee._typing import Array
from robustgee.cov_struct._resolve import StructureLike, resolve_structure

_ORDINAL = Accepted(
    "robust_gee with family='ordinal'",
    ("ordinal",),
    ("cov_struct", "leverage", "dropout", "dep_updates"),
    {
        "norm": "The fit uses only the order of the responses, so no value can pull further than the highest rank. "
        "For outlying covariates, use leverage='mallows'.",
        "scale_by": "The cumulative model has one spread on the scale of the link.",
        "mean": "Write a curve with terms such as splines.",
        "residuals": "The fit uses only the order of the responses, and has marginal residuals only.",
        "downweight": "It belongs to residuals='conditional'.",
    },
)


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinalSpecification(Specification[OrdinalState]):
    """The options of ``robust_gee`` with ``family="ordinal"``."""

    function = "robust_gee"
    title = "Ordinal GEE"
    weighs_responses = False

    leverage: str | None = None

    @classmethod
    def of(
        cls,
        link: LinkLike | None,
        cov_struct: StructureLike | None,
        leverage: Literal["mallows"] | None,
        others: dict[str, bool],
    ) -> Self:
        """``others`` says, for each option that this family does not take, whether it was given."""
        _ORDINAL.check(**others)
        link_class = type(resolve_link("link", link or "logit"))
        if link_class not in LATENT:
            raise ValueError(
                f"family='ordinal' takes link='logit', 'probit', 'cloglog' or 'loglog', not {link_class.__name__}."
            )
        return cls(
            family=FamilyChoice(families.Binomial(link_class())),
            structure=resolve_structure(cov_struct, is_classical=True),
            leverage=choose("leverage", leverage, (None, "mallows")),
        )

    @property
    def accepted(self) -> Accepted:
        return _ORDINAL

    @property
    def corrects_bias(self) -> bool:
        return False

    def law(self, dataset: Dataset, order: Array) -> Ordinal:
        return Ordinal(self.family.family)

    @property
    def family_name(self) -> str:
        return "ordinal"

    def results_kind(self, law: Law) -> str:
        return "ordinal"

    def linear_predictor(self, dataset: Dataset, order: Array) -> tuple[Dataset, Predictor]:
        return slopes_predictor(dataset, order)

    def _solver(self, law: Law, options: FitOptions) -> OrdinalSolver:
        mallows = self.leverage == "mallows"
        return OrdinalSolver(Ordinal(law.family), self.structure, mallows, options.maxiter, options.dep_updates)

    def classical(self) -> Self:
        """Nothing but the leverage weights is under 1."""
        return replace(self, leverage=None)

    def pooled_residuals(self, panel: Panel, solution: Solution[OrdinalState]) -> Array | None:
        return None

    def in_words(self, dataset: Dataset, solution: Solution[OrdinalState], options: FitOptions) -> Words:
        dependence = words.working_structure(solution.structure, options.dep_updates == 0)
        model = (
            f"a cumulative model for {len(solution.state.values)} ordered values, by generalized estimating equations"
        )
        details = words.leverage_weights(self.leverage)
        return Words(model, "McCullagh, 1980", dependence, details, is_own=solution.structure.correlates)

    def header(self, solution: Solution[OrdinalState]) -> Header:
        return chosen(("Categories", str(len(solution.state.values))), ("Leverage", self.leverage))

    def notes(self, law: Law, solution: Solution[OrdinalState]) -> list[str]:
        return [
            "The model is link(P(Y <= y)) = threshold of y - x'b, so a positive slope means higher responses. Only "
            "the order of the responses counts. Check the common slope with proportional_odds_test()."
        ]

    def data_cautions(self, dataset: Dataset) -> list[str]:
        return numerals_out_of_order(dataset) + missing_codes(dataset)

    def data_notes(self, dataset: Dataset) -> list[str]:
        if dataset.categories is None:
            return []
        return [f"The order of the responses, lowest first: {' < '.join(map(level_label, dataset.categories))}."]
