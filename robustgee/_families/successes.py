"""The families of successes out of trials, and of any response that is 0 or 1."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import Family

from robustgee._data.dataset import Dataset
from robustgee._data.inputs.columns import require
from robustgee._data.panel.panel import Panel
from robustgee._families.counts import OFF_THE_EDGE, Discrete
from robustgee._families.laws import Function, Law, Misfit, response_column, trials_or_one
from robustgee._messages import as_indicator
from robustgee._typing import Array


class Share(Law):
    """Base class of the laws whose mean lies between 0 and 1."""

    def allows(self, mean: Array) -> Array:
        return (mean > 0) & (mean < 1)

    def mean(self, panel: Panel, coef: Array) -> tuple[Array, Array | float]:
        predictor = panel.predictor.value(coef)
        mean = self.family.link.inverse(predictor)
        slope = self.family.link.inverse_deriv(predictor)
        if not ((mean >= 0) & (mean <= 1)).all():
            return super().mean(panel, coef)  # This raises the error for a mean that is out of range.
        # A link such as the logit reaches 0 or 1 only by rounding, so those means are moved back inside.
        return np.clip(mean, 1e-11, 1 - 1e-11), np.nan_to_num(slope)

    def room(self, mean: Array) -> Array:
        return np.minimum(mean, 1 - mean)


def _two_point_mean(function: Function, mean: Array, spread: Array | float) -> Array:
    """The expectation of a function of the Pearson residual, for a response that is 0 or 1."""
    return mean * function((1 - mean) / spread) + (1 - mean) * function(-mean / spread)


@dataclass(frozen=True)
class Bernoulli(Discrete):
    """A response of 0 and 1 under another family, which supplies the link and the working variance alone.

    A corrected score is then the residual times a function of the mean, so it stays unbiased even at a mean over 1.
    """

    working: Law
    fixed_dispersion: float = 1.0

    @classmethod
    def under(cls, working: Law, endog: Array) -> "Bernoulli":
        """The Bernoulli law with the link and the variance function of the ``working`` law."""
        if working.discrete:
            return cls(working.fitted_family(working.dispersion(0)), working)
        # The dispersion is fixed where the working variance equals the Bernoulli's at the overall risk.
        risk = np.array([endog.mean()])
        dispersion = risk * (1 - risk) / working.family.variance(risk)
        return cls(working.family, working, float(dispersion[0]))

    @property
    def name(self) -> str:
        return self.working.name

    @property
    def has_custom_variance(self) -> bool:
        return False

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        return dataset

    def notes(self, fitted: Family, scale: float) -> list[str]:
        return [
            f"The response is 0 or 1, and the bias correction is the Bernoulli's. The {self.name} family supplies "
            "the link and the working variance."
        ]

    def deviance_residuals(self, fitted: Family, panel: Panel, mean: Array) -> Array:
        return self.working.deviance_residuals(fitted, panel, mean) / np.sqrt(self.fixed_dispersion)

    def dispersion(self, state: float) -> float:
        return self.fixed_dispersion

    def scale(self, dispersion: float) -> float:
        return dispersion

    def allows(self, mean: Array) -> Array:
        return self.working.allows(mean)

    def room(self, mean: Array) -> Array:
        return self.working.room(mean)

    def distribution(self, endog: Array, mean: Array, dispersion: float, trials: Array | None) -> tuple[Array, Array]:
        return np.where(endog > 0, 1 - mean, 0), np.where(endog > 0, 1, 1 - mean)

    def interior(self, panel: Panel) -> Array:
        return (panel.endog + OFF_THE_EDGE) / (1 + 2 * OFF_THE_EDGE)

    def stabilize(self, values: Array) -> Array:
        return self.working.stabilize(values)

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(dispersion * self.family.variance(mean))

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return _two_point_mean(function, mean, self.spread(mean, dispersion))


class Binomial(Share, Discrete):
    """The response is the share of successes among ``trials``, or 0 and 1."""

    takes_trials = True

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        endog = dataset.endog
        column = response_column(dataset)
        rule = "must lie between 0 and 1 under the Binomial family"
        require((endog >= 0) & (endog <= 1), column, rule, _out_of_range_remedy(dataset))
        binary = (endog == 0) | (endog == 1)
        if dataset.trials is not None or binary.all():
            return dataset
        if dataset.weights is not None:
            # The weights are numbers of trials if they, and the successes that they imply, are whole numbers.
            counts = np.append(endog * dataset.weights, dataset.weights)
            if np.allclose(counts, np.rint(counts), rtol=0, atol=1e-4):
                return replace(dataset, trials=np.rint(dataset.weights), weights=None)
        if corrected:
            rule = "must be 0 or 1, or a whole number of successes over the trials"
            require(binary, column, rule, _not_whole_remedy(dataset))
        return dataset

    @property
    def range_remedy(self) -> str:
        return (
            "Some risks are too near 0 or 1 for this link. For risk ratios use family='poisson'. For risk "
            "differences, fit the logit link and take marginal_means(..., over='observed').contrasts(), or use "
            "family='gaussian' with norm='least_squares'."
        )

    def remedies(self, panel: Panel) -> dict[Misfit, str] | None:
        if panel.trials is None or panel.trials.max() == 1:
            return None
        wider = "family='beta_binomial'"
        narrower = "family='fractional' on the proportions"
        return {"wider": wider, "more zeros": wider, "narrower": narrower, "fewer zeros": narrower}

    def zero_chance(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return (1 - mean) ** trials_or_one(trials)

    def distribution(
        self, endog: Array, mean: Array, dispersion: float, trials: Array | None
    ) -> tuple[Array, Array] | None:
        if trials is None:
            if not np.isin(endog, (0, 1)).all():
                return None
            trials = np.ones(len(endog))
        frozen = stats.binom(trials.astype(int), mean)
        counts = np.rint(endog * trials)
        return frozen.cdf(counts - 1), frozen.cdf(counts)

    def interior(self, panel: Panel) -> Array:
        trials = trials_or_one(panel.trials)
        return (panel.endog * trials + OFF_THE_EDGE) / (trials + 2 * OFF_THE_EDGE)

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(mean * (1 - mean) / trials_or_one(trials))

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        spread = self.spread(mean, 1, trials)
        if trials is None:
            return _two_point_mean(function, mean, spread)
        if trials.max() > len(knots):
            return self._expect_each(function, knots, mean, dispersion, trials)
        # With no more trials than knots, it is cheaper to sum over every possible count.
        counts = np.arange(trials.max() + 1)[:, None]
        return (_binomial_mass(counts, trials, mean) * function((counts / trials - mean) / spread)).sum(axis=0)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        assert trials is not None
        count = np.clip(np.floor(limit * trials), 0, trials - 1)
        stop_loss = (mean - limit) * special.betainc(count + 1, trials - count, mean)
        stop_loss += mean * (1 - count / trials) * _binomial_mass(count, trials, mean)
        return np.where(limit < 0, mean - limit, np.where(limit < 1, stop_loss, 0))


def _as_counts(successes: str, trials: str) -> str:
    """Advice on writing the response as successes and failures."""
    return f"Write 'I({successes}) + I({trials} - {successes}) ~ ...', and leave out weights."


def _out_of_range_remedy(dataset: Dataset) -> str:
    """Advice for a binomial response that is not between 0 and 1."""
    name = dataset.endog_name
    levels = np.unique(dataset.endog)
    if len(levels) == 2:
        return f"It has two values. To model the chance of {levels[1]:g}, write {as_indicator(name, levels)}."
    if dataset.weights is not None and (dataset.endog <= dataset.weights).all():
        return f"If it counts successes: {_as_counts(name, dataset.sources.get('weights', 'trials'))}"
    return "For counts, write 'successes + failures ~ ...'. Divide percentages by 100."


def _not_whole_remedy(dataset: Dataset) -> str:
    """Advice for proportions that are not whole numbers of successes over known trials."""
    if dataset.weights is None:
        return "Write 'successes + failures ~ ...', or give the trials as weights. With none, use family='fractional'."
    trials = dataset.sources.get("weights", "trials")
    successes = f"({dataset.endog_name} * {trials}).round()"
    return f"The proportions may have been rounded. {_as_counts(successes, trials)}"


def _binomial_mass(count: Array, trials: Array, chance: Array) -> Array:
    """The probability of ``count`` successes, which is 0 if that is more than the trials."""
    failures = np.maximum(trials - count, 0)
    log_mass = count * np.log(chance) + failures * np.log1p(-chance) - special.betaln(count + 1, failures + 1)
    return np.where(count <= trials, np.exp(log_mass) / (trials + 1), 0)
