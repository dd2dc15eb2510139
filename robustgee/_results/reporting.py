"""The methods for reporting that the results of one fit share with pooled results."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from robustgee._data.dataset import Dataset
from robustgee._messages import choose
from robustgee._reporting import hypotheses
from robustgee._reporting.anova import type_three
from robustgee._reporting.estimates import Estimates, caveats
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._reporting.means.distributions import distribution_means
from robustgee._reporting.means.marginal import Names, Over, Plan, Scale, Transform, listed, marginal_means
from robustgee._reporting.means.table import MarginalMeans
from robustgee._reporting.publication import building
from robustgee._reporting.publication.effects import EffectScale, EffectTable
from robustgee._reporting.publication.methods import paragraph
from robustgee._reporting.publication.report import Report
from robustgee._reporting.publication.subgroups import Subgroups
from robustgee._reporting.publication.subjects import observed_population
from robustgee._typing import Array

_AVERAGED = ("The means are averaged over the random effects.", "Contrasts are population-averaged.")
_TYPICAL = ("The means are those of a subject whose random effects are zero.", "Contrasts are subject-specific.")


class Tabulating:
    """The table and the words of a report, for anything that has marginal means."""

    @property
    def _fits(self) -> Fits:
        raise NotImplementedError

    @property
    def _classical(self) -> "Tabulating":
        """The same with every weight at 1."""
        raise NotImplementedError

    @property
    def _errors_in_words(self) -> str | None:
        return None

    def _population(self, factor: str) -> tuple[pd.DataFrame, Array, str]:
        rows, subjects, who = observed_population(analyses_of(self._fits)[0], factor)
        return rows, subjects, who + ", observed or imputed" * (len(self._fits) > 1)

    def _usual_reference(self, factor: str) -> Hashable | None:
        return None

    def report(
        self,
        factor: str,
        by: Names = None,
        reference: Hashable | None = None,
        *,
        at: Mapping[str, object] | None = None,
        scale: Literal["difference", "ratio", "odds_ratio"] | None = None,
        adjust: Literal["holm", "mvt"] | None = None,
        classical: bool = False,
        alpha: float = 0.05,
        decimals: int | None = None,
        labels: Mapping[str, str] | None = None,
        title: str | None = None,
        **options: Any,
    ) -> Report:
        """Make the primary table of a trial: the subjects and adjusted mean of each arm, and its contrast.

        Parameters
        ----------
        factor : str
            The column whose levels are compared, such as the arm.
        by : str or list of str, optional
            The columns within whose cells they are compared, such as the visit.
        reference : optional
            The level that each other is compared with. The default is the first.
        at : dict, optional
            Values for any columns, as in :meth:`marginal_means`. A visit or a category here also limits the subjects
            who are counted in n, but a numeric covariate does not.
        scale : "difference", "ratio" or "odds_ratio", optional
            The scale of the contrasts. The default is odds ratios under the logit link, ratios under the log link or
            for a response such as ``np.log(y)``, and otherwise differences.
        adjust : None, "holm" or "mvt"
            How p-values and intervals allow for the other arms in the same cell. "mvt" is Dunnett's test.
        classical : bool
            Whether to set the contrasts of the classical fit beside those of this one.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        decimals : int, optional
            The decimals of the means and differences. The default shows two digits of a typical standard error.
        labels : dict, optional
            What to call the response and the columns, like ``{"CHG": "Change from baseline", "AVISIT": "Visit"}``.
        title : str, optional
            The text above the table.
        **options
            Other options of :meth:`marginal_means`, such as ``over`` or ``transform``.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_mmrm("distance ~ male * C(age)", dental, groups="subject", time="age").fit()
        >>> results.report("male", by="age").summary_frame().loc[14, "n"].tolist()
        [11, 16]
        """
        effect = EffectScale.of(analyses_of(self._fits)[0], scale, options)
        reference = self._usual_reference(factor) if reference is None else reference
        request = building.Request(factor, listed(by), reference, at or {}, effect, adjust)
        return building.report(self, request, classical, alpha, decimals, labels or {}, title)

    def methods(self) -> str:
        """Write a paragraph that says what was fitted and how, with its references."""
        return paragraph(analyses_of(self._fits), self._errors_in_words)


class Reporting(Tabulating):
    """Marginal means, type III tests and nonlinear estimates, from the fits that a subclass gives as ``_fits``."""

    def _refitted(self, change: Callable[[Dataset], Dataset]) -> "Reporting":
        """The same estimator and options on changed data."""
        raise NotImplementedError

    def marginal_means(
        self,
        factors: Names,
        by: Names = None,
        at: Mapping[str, object] | None = None,
        over: Over = "equal",
        scale: Scale = "response",
        transform: Transform = None,
        *,
        above: object = None,
        quantile: float | None = None,
        random_effects: Literal["average", "zero"] = "average",
    ) -> MarginalMeans:
        """Estimate the adjusted mean of the response for each combination of some factors.

        Parameters
        ----------
        factors, by : str or list of str
            Columns of the data, such as ``"week"`` and not ``"C(week)"``. There is a mean for each combination of
            their values, and contrasts compare the ``factors`` within each cell of ``by``.
        at : dict, optional
            Values for any columns, like ``{"week": [4, 8], "age": 60}``. Under the log link, means are rates for an
            exposure of 1, unless this gives the exposure's column another value.
        over : "equal" or "observed"
            "equal" uses the grid of R's emmeans: the levels of the other factors count equally on the scale of the
            link, and covariates are at their means. A nested factor is averaged within each level of the outer one.
            "observed" averages the predictions for the data's rows with any weights, as Stata's ``margins`` does.
        scale : "response" or "link"
            Whether the means are on the scale of the response or on that of the linear predictor.
        transform : "auto", "log", "log2", "log10", "log1p", "sqrt" or "logit", optional
            Give the means on the original scale of a transformed response. "auto" undoes the transformation in the
            formula, as in ``np.log(y) ~ arm``. The others declare one that was applied to the column beforehand. The
            means of a logged response become geometric means.
        above : number or category, optional
            For an ordinal fit, estimate the chance of a response above this, in place of the mean.
        quantile : float, optional
            For an ordinal fit, estimate this quantile, such as 0.5 for the median. It is interpolated between the
            distinct responses.
        random_effects : "average" or "zero"
            For a mixed model with a family: whether the means are averaged over the random effects, as those of GEE
            are, or are those of a typical subject, as in emmeans. On the scale of the link the two are the same.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.marginal_means("male", at={"age": 14}).params.round(1).to_dict()
        {0: 24.1, 1: 27.1}
        """
        call = ("marginal_means", {name: value for name, value in locals().items() if name != "self"})
        plan = Plan.of(self._fits, factors, by, at, over)
        table = _table(self._fits, plan, scale, transform, above, quantile, random_effects)
        return table._made_by((call,), table._shown)

    def marginal_trends(
        self,
        column: str,
        by: Names = None,
        at: Mapping[str, object] | None = None,
        over: Over = "equal",
        scale: Scale = "response",
        transform: Transform = None,
        *,
        above: object = None,
        random_effects: Literal["average", "zero"] = "average",
    ) -> MarginalMeans:
        """Estimate the slope of the marginal mean in a numeric column.

        Parameters
        ----------
        column : str
            The column of the data. The slope is taken at its mean, unless ``at`` or ``by`` gives it values. Under
            ``over="observed"`` it is taken at each row's own value instead of the mean.
        by : str or list of str, optional
            Columns of the data. There is a slope for each combination of their values, and contrasts compare those.
        at, over, scale, transform, above, random_effects
            See :meth:`marginal_means`.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.marginal_trends("age", by="male").params.round(2).to_dict()
        {0: 0.46, 1: 0.74}
        """
        call = ("marginal_trends", {name: value for name, value in locals().items() if name != "self"})
        plan = Plan.of(self._fits, None, by, at, over, column)
        table = _table(self._fits, plan, scale, transform, above, None, random_effects)
        return table._made_by((call,), table._shown)

    def anova(self, at: Mapping[str, object] | None = None, by: Names = None) -> pd.DataFrame:
        """Test each term of the formula by a type III test, which does not depend on the coding of the factors.

        Each term is averaged over the terms that contain it, as on the grid of R's emmeans. Where cells are empty,
        the part of a term that the data can estimate is tested. A nested factor is tested within the levels of the
        outer one.

        The table has a row for each term, with ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``. The statistic is
        an F, and ``df_denom`` is infinite under a large-sample covariance.

        Parameters
        ----------
        at : dict, optional
            Values at which to test the other terms, like ``{"week": 8}``. A term in a column with one value is left
            out.
        by : str or list of str, optional
            Columns at each of whose values the other terms are tested.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.anova()["pvalue"].round(2).to_dict()
        {'age': 0.0, 'male': 0.01, 'age:male': 0.04}
        """
        return type_three(self._fits, at, listed(by))

    def subgroups(
        self,
        factor: str,
        columns: str | Sequence[str],
        reference: Hashable | None = None,
        at: Mapping[str, object] | None = None,
        *,
        scale: Literal["difference", "ratio", "odds_ratio"] | None = None,
        labels: Mapping[str, str] | None = None,
        **options: Any,
    ) -> EffectTable:
        """Estimate the effect of a treatment overall and in subgroups, with a test of interaction for each column.

        For each column in turn, the model is fitted again with that column and its interactions with the terms in the
        arm and the visit. A level with under two subjects in an arm, or one that makes that fit fail, is left out of it
        and shown as not estimable.

        Parameters
        ----------
        factor : str
            The column of the arms.
        columns : str or list of str
            Columns of the data with a few values each. They need not be in the formula.
        at : dict, optional
            Where to take the effect, like ``{"week": 8}``. By default it is averaged over the visits.
        reference, scale, labels, **options
            See :meth:`report`.

        Returns
        -------
        EffectTable
            Its ``summary_frame()`` is indexed by column and level, and with more than two arms by contrast. It has the
            further columns ``n`` and ``interaction p``. That test is of all the arms together.
        """
        effect = EffectScale.of(analyses_of(self._fits)[0], scale, options)
        return Subgroups(self, factor, reference, at, effect).table(listed(columns), labels or {})

    def nonlinear_estimate(self, func: Callable[[pd.Series], ArrayLike]) -> Estimates:
        """Estimate a function of the coefficients, with its standard error and interval by the delta method.

        Parameters
        ----------
        func : callable
            It takes the coefficients, which can be indexed by name or by position, and returns one number or several.
            If it returns a dict or a Series, the keys name the rows of the table.

        Examples
        --------
        How many times as fast as girls do boys grow?

        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> ratio = results.nonlinear_estimate(lambda b: {"ratio": 1 + b["age:male"] / b["age"]})
        >>> ratio.params.round(1).to_dict()
        {'ratio': 1.6}
        """
        values = Linearized.of(self._fits, lambda analysis: hypotheses.delta_method(analysis, func))
        index = hypotheses.labels_of(analyses_of(self._fits)[0], func)
        return Estimates(index, values.estimate, values.errors, values.df(), "Nonlinear Estimates", caveats(values))


def _table(
    fits: Fits,
    plan: Plan,
    scale: Scale,
    transform: Transform,
    above: object,
    quantile: float | None,
    random_effects: str,
) -> MarginalMeans:
    analysis = analyses_of(fits)[0]
    distribution = analysis.distribution
    averages = choose("random_effects", random_effects, ("average", "zero")) == "average"
    if not analysis.study.specification.has_population_mean:
        averages &= str(scale).lower() != "link"
        plan = replace(plan, conditions=[*plan.conditions, *(_AVERAGED if averages else _TYPICAL)])
    elif not averages and not analysis.study.law.is_linear:
        raise ValueError("This fit's means are those of the population. For a typical subject's, use robust_mixedlm.")
    averages &= bool(distribution.n_variances)
    if above is not None or quantile is not None:
        distribution = distribution.whole
    if distribution.n_further or averages:
        return distribution_means(fits, plan, scale, transform, above, quantile, averages)
    return marginal_means(fits, plan, scale, transform)
