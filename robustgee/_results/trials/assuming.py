"""The methods of a fit that change its assumption about those who left."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from robustgee._messages import level_label
from robustgee._reporting.leavers.strategies import STRATEGIES
from robustgee._reporting.means.quantities import capitalized
from robustgee._reporting.publication.effects import (
    EffectScale,
    EffectTable,
    at_in_words,
    compared,
    response_of,
    warnings_in,
)
from robustgee._reporting.publication.methods import footnotes
from robustgee._results.trials.scenario import Scenario, Variance
from robustgee._statsmodels.results import ResultsSurface


class Assuming(ResultsSurface):
    def assuming(
        self,
        strategy: str | pd.Series,
        arm: str,
        reference: Hashable,
        delta: Mapping[Hashable, Any] | None = None,
        variance: Variance = "anchored",
    ) -> Scenario:
        """Assume that those who left did otherwise than those who stayed.

        It is for the MMRM, and for a Gaussian mixed model with planned visits. Every randomised subject counts, so give
        one who has no response a row with a missing one. A gap before a subject's last visit is missing at random.

        Parameters
        ----------
        strategy : str or Series
            What became of a subject after its last visit: "mar" for missing at random, "jump_to_reference",
            "copy_reference", "copy_increments" or "last_mean". A Series of those, indexed by subject, must have an
            entry for each who left.
        arm : str
            The column of the arms.
        reference
            The arm that those who left come to resemble, and that the others are compared with.
        delta : dict, optional
            For some arms, a shift of the values after leaving, like ``{"drug": 2}``. It may be a list with a shift for
            each visit, or a dict of some visits.
        variance : "anchored" or "sampling"
            The anchored variance holds the shifts fixed, and agrees with Rubin's rules if the arms share a covariance.
            The other is the variance in repeated sampling, as from a jackknife. It is smaller under the strategies that
            use the reference.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> trial = rg.datasets.simulate(200, 4, dropout=0.3, params=(0, 0, 1, 0, 0))
        >>> results = smf.robust_mmrm("y ~ C(group) * C(t)", trial, groups="subject", time="t").fit()
        >>> def effect(source):
        ...     return source.marginal_means("group", at={"t": 3}).contrasts().params.iloc[0]
        >>> bool(effect(results.assuming("jump_to_reference", arm="group", reference=0)) < 0.8 * effect(results))
        True
        """
        return Scenario(self, strategy, arm, reference, delta, variance)

    def sensitivity(
        self, arm: str, reference: Hashable, at: Mapping[str, object] | None = None, variance: Variance = "anchored"
    ) -> EffectTable:
        """Estimate the effect of each treatment under each strategy for those who left.

        Parameters
        ----------
        arm, reference, variance
            See :meth:`assuming`.
        at : dict, optional
            Where to take the effect, like ``{"week": 8}``. The default is the last visit.

        Returns
        -------
        EffectTable
            Its ``summary_frame()`` is indexed by strategy, and with more than two arms by contrast.
        """
        scenario = self.assuming("mar", arm, reference, variance=variance)
        at = scenario._with_last_visit(at)
        scale = EffectScale.of(self._analysis, None, {})
        if not scale.is_ratio:
            scale = EffectScale("difference", {})  # The contrasts must be linear in the coefficients.
        means = scale.means(scenario, arm, None, at)
        effects = scale.contrasts(means, reference)
        index = pd.MultiIndex.from_product([list(STRATEGIES), effects.params.index], names=["strategy", "contrast"])
        table = pd.DataFrame(scenario._under_each_strategy(effects), index, ["centre", "error", "df"])

        others = [level for level in means.params.index if level != reference]
        lines: list[tuple[str, int | None]] = []
        for place, words in enumerate(map(capitalized, STRATEGIES.values())):
            if len(others) == 1:
                lines.append((words, place))
            else:
                lines += [
                    (words, None),
                    *((level_label(other), place * len(others) + row) for row, other in enumerate(others)),
                ]
        title = f"{response_of(self._analysis, scale, {})}{at_in_words(at, {})}: {compared(arm, others, reference)}"
        notes = [
            scenario._who_left,
            *footnotes([self._analysis], arm, scenario._variance_in_words),
            *scenario._held_in(effects),
            *warnings_in(effects),
        ]
        if len(others) == 1:
            table = table.droplevel("contrast")
        title += ", by assumption about those who left"
        return EffectTable(table, scale, scale.name(effects), title, notes, "Assumption", lines)
