"""A fit under an assumption about those who left."""

import copy
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from robustgee._data.dataset import IMPUTED
from robustgee._data.formula.text import sides, variables
from robustgee._messages import choose, level_label, proportion, whole_number, without_numpy_errors
from robustgee._pickling import pickled_as
from robustgee._reporting.leavers.planned import PlannedRows
from robustgee._reporting.leavers.shifted import (
    Shifted,
    VisitCoefficients,
    delta_table,
    shifted_averages,
    strategy_codes,
)
from robustgee._reporting.leavers.strategies import STRATEGIES
from robustgee._reporting.leavers.trial import Trial
from robustgee._reporting.linearized import Fits
from robustgee._reporting.means.contrasts import MarginalContrasts
from robustgee._reporting.means.marginal import Names, Over, Plan, Scale, Transform, marginal_means
from robustgee._reporting.means.table import MarginalMeans
from robustgee._reporting.publication.effects import conditions_of
from robustgee._reporting.publication.methods import footnotes, paragraph
from robustgee._results.reporting import Tabulating
from robustgee._results.trials.tipping import TippingPoint, tipping_point
from robustgee._statsmodels.results import ResultsSurface
from robustgee._typing import Array

Variance: TypeAlias = Literal["anchored", "sampling"]

_VARIANCES = {
    "anchored": ("the information-anchored one", "agrees with Rubin's rules"),
    "sampling": ("that in repeated sampling", "is smaller than Rubin's under a reference"),
}
_OVER_ROWS = re.compile(r"Averaged over the rows of the data[^.]*")
_OVER_SUBJECTS = "Averaged over all the subjects, including those who left"


@pickled_as("Scenario")
class Scenario(Tabulating):
    """A fit under an assumption about those who left, as ``assuming`` returns it."""

    def __init__(
        self,
        results: ResultsSurface,
        strategy: str | pd.Series,
        arm: str,
        reference: Hashable,
        delta: Mapping[Hashable, Any] | None,
        variance: Variance,
    ) -> None:
        # The copy keeps its data if the results lose theirs.
        self._results: Any = copy.copy(results)
        self._variance = choose("variance", variance, get_args(Variance))
        options = {"strategy": strategy, "arm": arm, "reference": reference, "delta": delta, "variance": variance}
        self._options: dict[str, Any] = copy.deepcopy(options)
        self._strategies = strategy_codes(self._trial, strategy)
        self._deltas = delta_table(self._trial, delta)

    @property
    def _trial(self) -> Trial:
        arm = self._options["arm"]
        reference = self._options["reference"]
        return self._results._cached(f"trial {arm!r} {reference!r}", partial(Trial, arm=arm, reference=reference))

    @property
    def _fits(self) -> Fits:
        return (self._results,)

    @property
    def _classical(self) -> "Scenario":
        return self._results._classical.assuming(**self._options)

    def _population(self, factor: str) -> tuple[pd.DataFrame, Array, str]:
        planned = self._trial.planned
        subjects = np.repeat(np.arange(planned.shape[0]), planned.shape[1])
        return planned.covariates, subjects, "n is the number of subjects, including those who left"

    def _usual_reference(self, factor: str) -> Hashable | None:
        return self._options["reference"] if factor == self._options["arm"] else None

    # The assumption in words

    @property
    def _who_left(self) -> str:
        trial = self._trial
        counts = np.bincount(trial.arms[trial.leavers], minlength=len(trial.arm_labels))
        by_arm = zip(counts, np.bincount(trial.arms), map(level_label, trial.arm_labels), strict=True)
        *parts, last = (f"{left} of {size} in {arm}" for left, size, arm in by_arm)
        text = f"Those who left were {', '.join(parts)} and {last}."
        n_unseen = int(trial.planned.has_left[:, 0].sum())
        return f"{text} {n_unseen} of them had no response at all." if n_unseen else text

    @property
    def _assumption(self) -> str:
        trial = self._trial
        counts = np.bincount(self._strategies[trial.leavers], minlength=len(STRATEGIES))
        used = [(words, count) for words, count in zip(STRATEGIES.values(), counts, strict=True) if count]
        text = ", ".join(words if len(used) == 1 else f"{words} for {count}" for words, count in used) or "of no effect"
        text = f"{self._who_left} The assumption for them is {text}"
        if counts[1:4].any():
            text += f", with {level_label(self._options['reference'])} as the reference"
        for arm, shifts in zip(trial.arm_labels, self._deltas, strict=True):
            if shifts.any():
                shown = shifts if np.ptp(shifts) else shifts[:1]
                text += f", and a shift of {', '.join(f'{shift:g}' for shift in shown)} in {level_label(arm)}"
        return f"{text}."

    @property
    def _variance_in_words(self) -> str:
        kind, beside_rubin = _VARIANCES[self._variance]
        if self._trial.has_arm_covariances:
            beside_rubin = "can differ from Rubin's, since the arms differ in covariance"
        return (
            f"The variance is {kind}, which {beside_rubin}. It is from a one-step jackknife over subjects, with "
            "Satterthwaite degrees of freedom."
        )

    @property
    def _errors_in_words(self) -> str:
        return f"{self._assumption} {self._variance_in_words}"

    def __repr__(self) -> str:
        return f"<Scenario: {self._errors_in_words}>"

    def methods(self) -> str:
        """Write a paragraph that says what was fitted and assumed, with its references."""
        own = (
            "The strategies (Carpenter, Roger and Kenward, 2013) were applied to conditional means, in a closed form "
            "that is the software's own and has not been peer reviewed."
        )
        return paragraph([self._results._analysis], f"{self._assumption} {own} {self._variance_in_words}")

    # Estimates

    def marginal_means(
        self,
        factors: Names,
        by: Names = None,
        at: Mapping[str, object] | None = None,
        over: Over = "equal",
        scale: Scale = "response",
        transform: Transform = None,
    ) -> MarginalMeans:
        """Estimate the adjusted means under the assumption. Unless the visit is named, they are averages over visits.

        Parameters
        ----------
        factors, by, at, over, scale, transform
            See :meth:`RobustGEEResults.marginal_means`.
        """
        call = ("marginal_means", {name: value for name, value in locals().items() if name != "self"})
        trial = self._trial
        at = {trial.planned.visit_column: trial.planned.visits, **(at or {})}
        plan = Plan.of(self._fits, factors, by, at, over)
        conditions = [_OVER_ROWS.sub(_OVER_SUBJECTS, note) for note in plan.conditions]
        plan = replace(plan, conditions=[*conditions, self._errors_in_words])
        averages = partial(shifted_averages, self._fits, trial, self._coefficients(self._strategies))
        table = marginal_means(self._fits, plan, scale, transform, averages)
        return table._made_by((("assuming", self._options), call), table._shown)

    def _under_each_strategy(self, contrasts: MarginalContrasts) -> Array:
        """The estimate, error and degrees of freedom of each of these contrasts, under each strategy in turn."""
        tested = contrasts._tested
        assert isinstance(tested, Shifted)
        rows = []
        for code in range(len(STRATEGIES)):
            other = tested.under(self._coefficients(np.full_like(self._strategies, code)))
            rows.append(np.column_stack([other.estimate, other.errors, other.df()]))
        return np.vstack(rows)

    def _coefficients(self, strategies: Array) -> VisitCoefficients:
        with without_numpy_errors():
            return VisitCoefficients.of(self._trial, strategies, self._deltas, self._variance == "anchored")

    def _held_in(self, contrasts: MarginalContrasts) -> list[str]:
        """The notes that say at which values of the covariates these contrasts are."""
        return [note for note in conditions_of(contrasts) if note != self._errors_in_words]

    def _with_last_visit(self, at: Mapping[str, object] | None) -> dict[str, object]:
        planned = self._trial.planned
        return {planned.visit_column: planned.visits.tolist()[-1], **(at or {})}

    def tipping_point(self, at: Mapping[str, object] | None = None, alpha: float = 0.05) -> TippingPoint:
        """Find the shift of those who left a treated arm at which that arm's p-value equals alpha.

        The shift applies at every visit after leaving, and comes on top of this scenario's own ``delta``.

        Parameters
        ----------
        at : dict, optional
            Where to take the effect, like ``{"week": 8}``. The default is the last visit.
        alpha : float
            The level of the two-sided test.
        """
        at = self._with_last_visit(at)
        means = self.marginal_means(self._options["arm"], at=at)
        contrasts = means.contrasts("control", control=self._options["reference"])
        notes = footnotes([self._results._analysis], self._options["arm"], self._errors_in_words)
        notes += self._held_in(contrasts)
        return tipping_point(self._trial, means, contrasts, at, proportion("alpha", alpha), notes)

    def impute(self, n: int, seed: int = 0) -> list[pd.DataFrame]:
        """Draw completed data sets, for an analysis that is not linear in the response, such as one of responders.

        Each draw has its own coefficients and covariance. A value that the fit rejected stays as it was, and informs no
        draw. Fit each data set, and combine the fits with :func:`pool`. If the scenario shifts any values, those fits
        should be classical ones, since a robust fit would take the shifted values for outliers.

        Parameters
        ----------
        n : int
            The number of data sets.
        seed : int
            The seed of the draws.

        Returns
        -------
        list of DataFrame
            Each has a row for every subject at every visit, and a column ``imputed`` that marks the draws. In those
            rows, the missing values of other columns are filled in where those columns are constant within subjects or
            within visits.
        """
        trial = self._trial
        planned = trial.planned
        response = _response_column(planned)
        with without_numpy_errors():
            draws = trial.draws(self._strategies, whole_number("n", n, 1), whole_number("seed", seed, 0))
        draws += self._deltas[trial.arms] * planned.has_left
        completed = np.where(planned.seen, planned.widen(planned.dataset.endog), draws).reshape(len(draws), -1)
        frame = planned.as_frame().assign(**{response: 0.0, IMPUTED: ~planned.seen.ravel()})
        return [frame.assign(**{response: values}) for values in completed]


def _response_column(planned: PlannedRows) -> str:
    left = sides(planned.design.formula)[0]
    names = variables(left)
    if len(names) != 1 or left not in (names[0], f"`{names[0]}`", f"Q('{names[0]}')", f'Q("{names[0]}")'):
        raise ValueError(f"The draws of {left} need a column to go in. Compute the response as a column, and fit that.")
    assert planned.dataset.frame is not None
    if IMPUTED in planned.dataset.frame:
        raise ValueError(f"The data have a column {IMPUTED!r}, which the completed data need. Rename it.")
    return names[0]
