"""The families of counts and of successes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from statsmodels.genmod.families import Family

from robustgee._data.columns import require
from robustgee._data.dataset import Dataset
from robustgee._data.panel import Panel
from robustgee._families.laws import ANOTHER_FAMILY, FEW_KNOTS, Function, Law, response_column, tabulated
from robustgee._typing import Array

# A start takes the link of each count plus this. Any value well inside (0, 1) keeps it finite and near.
_OFF_THE_EDGE = 0.3
# Below this mean, expectations are summed over the first counts, which hold all but 1e-38 of the Poisson's mass.
_RARE_MEAN, _RARE_COUNTS = 0.3, 25
# Anscombe's (1948) constant, under which the root of a Poisson count has the most even variance.
_ANSCOMBE = 3 / 8
# A search for alpha starts at no less than this ratio to the Poisson's variance, and so off its bound at zero.
_LEAST_START_RATIO = 1.2


class _Discrete(Law):
    discrete = True
    symmetric = False
    median_scale = False

    def least_step(self, trials: Array | None) -> Array | float:
        return 1.0 if trials is None else 1 / trials


class Poisson(_Discrete):
    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        endog, column = dataset.endog, response_column(dataset)
        require(endog >= 0, column, f"must not be negative under the {self.name} family", ANOTHER_FAMILY)
        if corrected:
            rule = f"must hold whole counts under the {self.name} family"
            require(
                np.abs(endog - np.rint(endog)) < 1e-9, column, rule, "For rates, model the counts and give exposure."
            )
        return dataset

    def overdispersion_remedy(self, panel: Panel) -> str | None:
        return "robust_gee with family='negative_binomial'"

    def interior(self, panel: Panel) -> Array:
        return panel.endog + _OFF_THE_EDGE

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(mean)

    def stabilize(self, values: Array) -> Array:
        return 2 * np.sqrt(values + _ANSCOMBE)

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        rare = mean < _RARE_MEAN
        if len(knots) <= FEW_KNOTS or not rare.any():
            return super().expect(function, knots, mean, dispersion, trials)

        # With rare events a redescending score is a small difference of large terms, too fine for pieces.
        def summed(means: Array) -> Array:
            counts = np.arange(float(_RARE_COUNTS))[:, None]
            masses = self._mass(counts, means, dispersion)
            masses[-1] += 1 - masses.sum(axis=0)
            return (masses * function((counts - means) / self.spread(means, dispersion))).sum(axis=0)

        result = np.empty(len(mean))
        result[rare] = tabulated(summed, mean[rare], 0.002)
        if not rare.all():
            result[~rare] = super().expect(function, knots, mean[~rare], dispersion, None)
        return result

    def _mass(self, count: Array, mean: Array, dispersion: float) -> Array:
        return np.exp(count * np.log(mean) - mean - special.gammaln(count + 1))

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        count = np.floor(np.maximum(limit, 0))
        inside = (mean - limit) * special.pdtrc(count, mean) + mean * self._mass(count, mean, dispersion)
        return np.where(limit < 0, mean - limit, inside)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The dispersion is alpha. When it is estimated, the state is ``log(1 + alpha * typical)``."""

    estimate_alpha: bool = False
    typical: float = 1.0

    @property
    def free_dispersion(self) -> bool:
        return self.estimate_alpha

    def fitted_family(self, dispersion: float) -> Family:
        if self.has_own_variance:
            return self.family
        return type(self.family)(self.family.link, alpha=dispersion, check_link=False)

    def notes(self, fitted: Family) -> list[str]:
        how = "estimated robustly" if self.free_dispersion else "as given"
        return [f"Negative binomial alpha: {fitted.alpha:.4g}, {how}."]

    def overdispersion_remedy(self, panel: Panel) -> str | None:
        return None

    def lowest_state(self, least_spread: float) -> float:
        return 0.0

    def dispersion(self, state: float) -> float:
        return max(float(np.expm1(state)), 1e-6) / self.typical if self.free_dispersion else self.family.alpha

    def state(self, variance_ratio: float, mean: Array) -> float:
        return float(np.log(max(variance_ratio * (1 + np.median(mean)), _LEAST_START_RATIO)))

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(mean * (1 + dispersion * mean))

    def _mass(self, count: Array, mean: Array, dispersion: float) -> Array:
        size = 1 / dispersion
        log_mass = count * np.log(mean / (mean + size)) - size * np.log1p(mean / size) - special.betaln(count + 1, size)
        return np.exp(log_mass) / (count + size)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        count, size = np.floor(np.maximum(limit, 0)), 1 / dispersion
        inside = (mean - limit) * special.betainc(count + 1, size, mean / (mean + size))
        inside += mean * (1 + dispersion * count) * self._mass(count, mean, dispersion)
        return np.where(limit < 0, mean - limit, inside)


class Binomial(_Discrete):
    """The response is the share of successes among ``trials``, or 0 and 1."""

    takes_trials = True

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        endog, column = dataset.endog, response_column(dataset)
        rule = "must lie between 0 and 1 under the Binomial family"
        require((endog >= 0) & (endog <= 1), column, rule, _beyond_one(dataset))
        binary = (endog == 0) | (endog == 1)
        if dataset.trials is not None or binary.all():
            return dataset
        if dataset.weights is not None:
            counts = np.append(endog * dataset.weights, dataset.weights)
            if np.allclose(counts, np.rint(counts), rtol=0, atol=1e-4):
                return replace(dataset, trials=np.rint(dataset.weights), weights=None)
        if corrected:
            require(
                binary, column, "must be 0 or 1, or a whole number of successes over the trials", _not_whole(dataset)
            )
        return dataset

    @property
    def range_remedy(self) -> str:
        return (
            "Some risks are too near 0 or 1 for this link. For risk ratios use family='poisson', and for risk "
            "differences family='gaussian', each with norm='least_squares'. The logit link also fits."
        )

    def overdispersion_remedy(self, panel: Panel) -> str | None:
        return None if panel.trials is None else "norm='least_squares'"

    def allows(self, mean: Array) -> Array:
        return (mean > 0) & (mean < 1)

    def mean(self, panel: Panel, coef: Array) -> tuple[Array, Array | float]:
        predictor = panel.predictor.value(coef)
        mean, slope = self.family.link.inverse(predictor), self.family.link.inverse_deriv(predictor)
        if not ((mean >= 0) & (mean <= 1)).all():
            return super().mean(panel, coef)
        return np.clip(mean, 1e-11, 1 - 1e-11), np.nan_to_num(slope)

    def interior(self, panel: Panel) -> Array:
        trials = 1 if panel.trials is None else panel.trials
        return (panel.endog * trials + _OFF_THE_EDGE) / (trials + 2 * _OFF_THE_EDGE)

    def room(self, mean: Array) -> Array:
        return np.minimum(mean, 1 - mean)

    def _spread(self, mean: Array, dispersion: float, trials: Array | None) -> Array:
        return np.sqrt(mean * (1 - mean) / (1 if trials is None else trials))

    def expect(self, function: Function, knots: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        spread = self.spread(mean, 1, trials)
        if trials is None:
            return mean * function((1 - mean) / spread) + (1 - mean) * function(-mean / spread)
        if trials.max() > len(knots):
            return self._expect_each(function, knots, mean, dispersion, trials)
        counts = np.arange(trials.max() + 1)[:, None]
        return (_binomial_mass(counts, trials, mean) * function((counts / trials - mean) / spread)).sum(axis=0)

    def _stop_loss(self, limit: Array, mean: Array, dispersion: float, trials: Array | None) -> Array:
        assert trials is not None
        count = np.clip(np.floor(limit * trials), 0, trials - 1)
        inside = (mean - limit) * special.betainc(count + 1, trials - count, mean)
        inside += mean * (1 - count / trials) * _binomial_mass(count, trials, mean)
        return np.where(limit < 0, mean - limit, np.where(limit < 1, inside, 0))


def _as_counts(successes: str, trials: str) -> str:
    return f"Write 'I({successes}) + I({trials} - {successes}) ~ ...', and leave out weights."


def _beyond_one(dataset: Dataset) -> str:
    name, levels = dataset.endog_name, np.unique(dataset.endog)
    if len(levels) == 2:
        return f"It has two values. To model the chance of {levels[1]:g}, write 'I({name} == {levels[1]:g}) ~ ...'."
    if dataset.weights is not None and (dataset.endog <= dataset.weights).all():
        return f"If it counts successes: {_as_counts(name, dataset.sources.get('weights', 'trials'))}"
    return "For counts, write 'successes + failures ~ ...'. Divide percentages by 100."


def _not_whole(dataset: Dataset) -> str:
    if dataset.weights is None:
        return "Write 'successes + failures ~ ...', or give the trials as weights. With none, use least squares."
    trials = dataset.sources.get("weights", "trials")
    return f"The proportions may have been rounded. {_as_counts(f'({dataset.endog_name} * {trials}).round()', trials)}"


def _binomial_mass(count: Array, trials: Array, chance: Array) -> Array:
    failures = np.maximum(trials - count, 0)
    log_mass = count * np.log(chance) + failures * np.log1p(-chance) - special.betaln(count + 1, failures + 1)
    return np.where(count <= trials, np.exp(log_mass) / (trials + 1), 0)
