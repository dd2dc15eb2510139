"""The options of an MMRM, and what its structure needs of the visits."""

from dataclasses import dataclass, replace
from typing import Self, get_args

import numpy as np
from pandas.api import types

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import label
from robustgee._data.panel.panel import Panel
from robustgee._estimators import words
from robustgee._estimators.conditional.solver import ConditionalState
from robustgee._estimators.conditional.specification import check_norm, downweight_header, keeping_subjects
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.m.specification import MSpecification
from robustgee._estimators.mixed.specification import TOGETHER
from robustgee._estimators.mmrm.frames import MOST_VISITS
from robustgee._estimators.mmrm.model import SIMPLER
from robustgee._estimators.mmrm.solver import RepeatedSolver
from robustgee._estimators.mmrm.structures import SpatialExponential, VisitCovariance, named_structure
from robustgee._estimators.options import Accepted
from robustgee._estimators.solution import Solution
from robustgee._estimators.specification import FitOptions, Header, Specification
from robustgee._estimators.words import Words
from robustgee._families.choice import FamilyChoice
from robustgee._families.laws import Law
from robustgee._messages import choose, level_label
from robustgee._typing import Array, Downweight
from robustgee.exceptions import FitError
from robustgee.norms import LeastSquares, Norm
from robustgee.norms._resolve import NormLike

# A structure with few parameters takes any number of visits, but a subject's matrix has at most this many rows.
_MOST_ROWS = 100

_MMRM = Accepted(
    "robust_mmrm", ("gaussian",), ("cov_struct", "cov_by", "norm", "scale_by", "downweight"), {"dep_updates": TOGETHER}
)


@dataclass(frozen=True, eq=False, kw_only=True)
class RepeatedSpecification(Specification[ConditionalState]):
    """``scale_by`` is always None here, because the variances are part of the structure."""

    function = "robust_mmrm"
    title = "Mixed Model for Repeated Measures"
    maxiter = 500

    structure: VisitCovariance
    norm: Norm
    downweight: str = "rows"

    @classmethod
    def of(cls, cov_struct: str | None, scale_by: str | None, norm: NormLike | None, downweight: Downweight) -> Self:
        if not (scale_by is None or (isinstance(scale_by, str) and scale_by.lower() == "visit")):
            raise ValueError(
                "In robust_mmrm, scale_by can only be 'visit'. For a covariance in each arm, give cov_by= its column."
            )
        plain = MSpecification.of(FamilyChoice.of(None), None, norm or DEFAULT_NORM, None, None, None)
        check_norm(plain.norm, cls.function)
        return cls(
            family=plain.family,
            structure=named_structure("unstructured" if cov_struct is None else cov_struct, scale_by is not None),
            norm=plain.norm,
            downweight=choose("downweight", downweight, get_args(Downweight)),
        )

    @property
    def accepted(self) -> Accepted:
        return _MMRM

    def check(self, dataset: Dataset, law: Law) -> None:
        super().check(dataset, law)
        structure = self.structure
        visits = dataset.visit_labels
        if isinstance(structure, SpatialExponential) and types.infer_dtype(visits) == "string":
            raise ValueError(f"'sp_exp' needs times, and {visits.name!r} holds labels. Give time= a column of numbers.")
        arms = _arms_of_subjects(dataset)
        if len(visits) > MOST_VISITS:
            if structure.by_visit or not structure.is_parsimonious or np.bincount(dataset.subject).max() > _MOST_ROWS:
                raise FitError(
                    f"This covariance takes at most {MOST_VISITS} visits, and {visits.name!r} has {len(visits)} "
                    "values. Give time= the planned visit. For actual times, use cov_struct='sp_exp' with no scale_by "
                    f"if subjects have at most {_MOST_ROWS} rows, or use robust_mixedlm."
                )
        elif structure.is_full_matrix:
            seen = np.zeros((len(arms), len(visits)))
            seen[dataset.subject, dataset.visit] = 1
            for arm in range(arms.max() + 1):
                _check_pairs(dataset, seen[arms == arm].T @ seen[arms == arm], arm)

    def _solver(self, law: Law, options: FitOptions) -> RepeatedSolver:
        return RepeatedSolver(self.norm, law, self.structure, None, options, self.downweight == "both")

    def classical(self) -> Self:
        return replace(self, norm=LeastSquares())

    def in_words(self, dataset: Dataset, solution: Solution[ConditionalState], options: FitOptions) -> Words:
        is_robust = self.norm.downweights
        by_arm = "" if dataset.scale_labels is None else f", and separate for each level of {dataset.scale_labels.name}"
        details = [f"It was estimated by {words.likelihood(options.reml)}."]
        return Words(
            f"a {'robust ' * is_robust}mixed model for repeated measures (MMRM)",
            "Mallinckrodt and others, 2008",
            f"The covariance of the visits was {self.structure.in_words}{by_arm}.",
            details + words.conditional_weights(self.norm, self.downweight == "both"),
            is_own=is_robust,
        )

    def header(self, solution: Solution[ConditionalState]) -> Header:
        if not self.norm.downweights:
            return [("Norm:", repr(self.norm))]
        return [("Residuals:", "conditional"), ("Norm:", repr(self.norm)), *downweight_header(self.downweight)]

    def scale_meaning(self) -> str | None:
        return "a robust standard deviation, from the mean of the rows' variances" if self.norm.downweights else None

    def data_notes(self, dataset: Dataset) -> list[str]:
        notes = []
        if types.infer_dtype(dataset.visit_labels) == "string":
            notes.append(f"The visits are in the order {', '.join(dataset.visit_labels)}.")
        if dataset.scale_labels is not None:
            notes.append(f"Each level of {dataset.scale_labels.name} has a covariance of its own.")
        return notes

    def convergence_remedy(self, law: Law, solution: Solution[ConditionalState]) -> str | None:
        return f"Raise maxiter, or else: {SIMPLER}"

    def remedies_for_ties(self, law: Law, solution: Solution[ConditionalState]) -> list[str]:
        return ["give each arm its own covariance with cov_by", *keeping_subjects(solution)]

    def follows_leavers(self, law: Law) -> bool:
        return True

    def pooled_residuals(self, panel: Panel, solution: Solution[ConditionalState]) -> Array | None:
        if self.structure.by_visit or not self.norm.downweights:
            return None
        expected, spread = solution.judged_against
        return (panel.endog - expected) / spread

    def few_subjects(self, panel: Panel, solution: Solution[ConditionalState]) -> list[str]:
        messages = super().few_subjects(panel, solution)
        return [
            f"{message.partition(' robust_gee')[0]} fit(cov_type='kenward_roger') needs fewer." for message in messages
        ]


def _arms_of_subjects(dataset: Dataset) -> Array:
    """Each subject's level of ``cov_by``, as a number."""
    arms = np.zeros(len(dataset.subject_labels), int)
    if dataset.scale_values is None or dataset.scale_labels is None:
        return arms
    arms[dataset.subject] = dataset.scale_values
    differing = dataset.subject[arms[dataset.subject] != dataset.scale_values]
    if len(differing):
        raise ValueError(
            f"cov_by must be constant within subjects, and {dataset.scale_labels.name!r} varies within subject "
            f"{label(dataset.subject_labels, differing[0])}. If the arms share labels, give each subject one of its "
            "own. For a variance at each visit, use scale_by='visit'."
        )
    return arms


def _check_pairs(dataset: Dataset, counts: Array, arm: int) -> None:
    """Raise unless the numbers of one arm's subjects who attended each two visits can give an unstructured matrix."""
    visits = [level_label(visit) for visit in dataset.visit_labels]
    where = "" if dataset.scale_labels is None else f" with {dataset.scale_labels.name} = {dataset.scale_labels[arm]}"
    name = dataset.visit_labels.name
    # The j-th best attended visit is regressed on a mean and on j - 1 visits, and needs a residual.
    attended = counts.diagonal()
    order = np.argsort(-attended, kind="stable")
    needed = np.arange(len(visits)) + 2
    if (attended[order] < needed).any():
        place = int(np.argmax(attended[order] < needed))
        raise FitError(
            f"An unstructured covariance over {len(visits)} visits needs at least {needed[place]} subjects{where} at "
            f"{name} = {visits[order[place]]}, and there are {attended[order[place]]:.0f}. {SIMPLER}"
        )
    if not counts.all():
        first, second = np.argwhere(counts == 0)[0]
        raise FitError(
            f"No subject{where} was seen at both {name} = {visits[first]} and {visits[second]}, so an unstructured "
            f"covariance cannot be estimated. {SIMPLER}"
        )
