"""A two-arm longitudinal study with known coefficients."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from robustgee._messages import choose, whole_number
from robustgee._typing import Array, FamilyName

Errors = Literal["normal", "t3", "skewed"]


def simulate(
    n_subjects: int = 100,
    n_visits: int = 5,
    *,
    family: FamilyName = "gaussian",
    params: Sequence[float] = (1.0, 0.1, 0.5, 0.0, 0.3),
    cov_struct: Literal["independence", "exchangeable", "ar1"] = "exchangeable",
    correlation: float = 0.5,
    dispersion: float | None = None,
    power: float = 1.5,
    trials: int = 10,
    points: int | None = None,
    errors: Errors = "normal",
    outliers: float = 0.0,
    outlier_size: float = 10.0,
    wild_subjects: bool = False,
    dropout: float = 0.0,
    informative: float = 0.0,
    treated: float = 0.5,
    seed: int | Sequence[int] | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Draw data for the model ``y ~ t * group + x``.

    Dependence is that of a latent normal vector, mapped to the family's quantiles. The means are
    therefore exact, and for other families than the Gaussian the correlation is somewhat lower.

    Parameters
    ----------
    n_subjects, n_visits : int
        The visits are at ``t`` = 0, 1, ...
    family : str
        "gaussian" (identity link); "binomial", "fractional" or "beta_binomial" (logit); or "poisson",
        "negative_binomial", "gamma", "inverse_gaussian" or "tweedie" (log).
    params : sequence of five floats
        The coefficients of the intercept, ``t``, ``group``, ``t:group`` and ``x``.
    cov_struct, correlation
        "independence", "exchangeable" or "ar1", and its parameter.
    dispersion : float, optional
        The variance of Gaussian errors, or the Tweedie's dispersion (default 1). Otherwise, with a default of 0.25:
        the negative binomial's alpha, the beta-binomial's correlation between trials, or the factor on the variance
        function.
    power : float
        The Tweedie's, between 1 and 2.
    trials : int
        The beta-binomial's. ``y`` is then the share of ``successes``, which is a column beside ``failures``.
    points : int, optional
        Round a Gaussian response to a scale of so many whole numbers from 0. ``mean`` is then the latent one.
    errors : "normal", "t3" or "skewed"
        The shape of Gaussian-family errors: normal, t on 3 degrees of freedom, or a centred chi-square on 4.
    outliers, outlier_size, wild_subjects
        The share of rows, or with ``wild_subjects`` of whole subjects, that are moved up by so many standard
        deviations. A binary response is flipped, and a proportion stops at 1.
    dropout : float
        The share of subjects who leave, completely at random, before the last visit.
    informative : float
        If not 0, leaving depends on the last response: in ``group`` 1 its log odds rise by this much for each standard
        deviation of ``y``, as that was before any outlier. ``dropout="y * group"`` is then the right model.
    treated : float
        The share of subjects in ``group`` 1.
    seed : int or Generator
        The same seed gives the same data, and the same clean rows whatever the outliers.

    Returns
    -------
    DataFrame
        ``subject``, ``t``, ``group``, the standard normal covariate ``x``, the response ``y``, its true
        ``mean``, and whether the row is an ``outlier``.
    """
    shape = (whole_number("n_subjects", n_subjects, 2), whole_number("n_visits", n_visits, 1))
    family, errors = choose("family", family, get_args(FamilyName)), choose("errors", errors, get_args(Errors))
    for name, share in (("outliers", outliers), ("dropout", dropout), ("treated", treated)):
        if not 0 <= share <= 1:
            raise ValueError(f"{name} is a share, from 0 to 1, not {share!r}.")
    if len(params) != 5:
        raise ValueError("params must be five coefficients: the intercept, t, group, t:group and x.")
    if errors != "normal" and family != "gaussian":
        raise ValueError("errors applies to the Gaussian family only.")
    if dispersion is not None and (family in ("poisson", "binomial") or not dispersion > 0):
        raise ValueError("dispersion must be positive, and the Poisson and binomial families have none.")
    if (family in ("fractional", "beta_binomial") and (dispersion or 0) >= 1) or not 1 < power < 2:
        raise ValueError("The dispersion of a proportion must be below 1, and power between 1 and 2.")
    if points is not None and family != "gaussian":
        raise ValueError("points applies to the Gaussian family only.")

    generator = np.random.default_rng(seed)
    latent = generator.standard_normal(shape) @ _root(cov_struct, correlation, n_visits).T
    subject, t = np.indices(shape)
    group, x = (subject >= round((1 - treated) * n_subjects)).astype(int), generator.standard_normal(shape)
    predictor = params[0] + params[1] * t + params[2] * group + params[3] * t * group + params[4] * x
    dispersion = dispersion or (1.0 if family in ("gaussian", "tweedie") else 0.25)
    spread: Array | float
    if family == "tweedie":
        mean, spread, y = _costs(np.exp(predictor), special.ndtr(latent), dispersion, power)
    elif family in ("fractional", "beta_binomial"):
        size = whole_number("trials", trials, 1) if family == "beta_binomial" else None
        mean, spread, y = _proportions(special.expit(predictor), special.ndtr(latent), dispersion, size, generator)
    else:
        mean, spread, y = _responses(family, errors, predictor, latent, dispersion)
    outlier = np.broadcast_to(generator.random(shape)[:, : 1 if wild_subjects else None] < outliers, shape)
    pull = informative * group * (y - y.mean()) / (y.std() or 1)
    moved = 1 - y if family == "binomial" else y + outlier_size * spread
    if family in ("fractional", "beta_binomial"):
        moved = np.minimum(moved if family == "fractional" else np.ceil(moved * trials) / trials, 1)
    y = np.where(outlier, np.ceil(moved) if family in ("poisson", "negative_binomial") else moved, y)
    if points is not None:
        y = np.clip(np.rint(y), 0, whole_number("points", points, 2) - 1)
    if informative:
        hazard = special.expit(special.logit(1 - (1 - dropout) ** (1 / max(n_visits - 1, 1))) + pull)
        leaves = generator.random(shape) < hazard
        seen = np.cumsum(leaves, axis=1) - leaves == 0
    else:
        leaves = generator.random(n_subjects) < dropout
        seen = t < np.where(leaves, generator.integers(1, max(n_visits, 2), n_subjects), n_visits)[:, None]
    columns = {"subject": subject + 1, "t": t, "group": group, "x": x, "y": y, "mean": mean, "outlier": outlier}
    if family == "beta_binomial":
        columns |= {"successes": np.rint(y * trials), "failures": np.rint((1 - y) * trials)}
    return pd.DataFrame({name: values[seen] for name, values in columns.items()})


def _root(cov_struct: str, correlation: float, n_visits: int) -> Array:
    lags, name = (np.arange(n_visits), choose("cov_struct", cov_struct, ("independence", "exchangeable", "ar1")))
    powers = lags if name == "ar1" else np.minimum(lags, 1)
    try:
        return np.linalg.cholesky(linalg.toeplitz((0.0 if name == "independence" else correlation) ** powers))
    except np.linalg.LinAlgError:
        raise ValueError(f"correlation={correlation!r} does not give a positive definite matrix.") from None


def _responses(
    family: str, errors: str, predictor: Array, latent: Array, dispersion: float
) -> tuple[Array, Array | float, Array]:
    """The means, the standard deviations and the responses."""
    share = special.ndtr(latent)
    if family == "gaussian":
        if errors != "normal":
            latent = (
                special.stdtrit(3, share) / np.sqrt(3)
                if errors == "t3"
                else (special.chdtri(4, 1 - share) - 4) / np.sqrt(8)
            )
        return predictor, np.sqrt(dispersion), predictor + np.sqrt(dispersion) * latent
    if family == "binomial":
        mean = special.expit(predictor)
        return mean, np.sqrt(mean * (1 - mean)), (share > 1 - mean).astype(float)
    mean = np.exp(predictor)
    if family == "poisson":
        return mean, np.sqrt(mean), stats.poisson.ppf(share, mean)
    if family == "negative_binomial":
        return (
            mean,
            np.sqrt(mean + dispersion * mean**2),
            stats.nbinom.ppf(share, 1 / dispersion, 1 / (1 + dispersion * mean)),
        )
    if family == "gamma":
        return (mean, mean * np.sqrt(dispersion), mean * dispersion * special.gammaincinv(1 / dispersion, share))
    return mean, np.sqrt(dispersion * mean**3), stats.invgauss.ppf(share, mean * dispersion) / dispersion


def _costs(mean: Array, share: Array, dispersion: float, power: float) -> tuple[Array, Array, Array]:
    """The quantile picks a Poisson number of amounts, and its place within that number's step picks their total."""
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    count = stats.poisson.ppf(share, rate)
    within = np.clip((share - stats.poisson.cdf(count - 1, rate)) / stats.poisson.pmf(count, rate), 0, 1 - 1e-16)
    totals = special.gammaincinv(np.maximum(count, 1) * shape, within) * (count > 0)
    return mean, np.sqrt(dispersion * mean**power), totals * mean / (rate * shape)


def _proportions(
    mean: Array, share: Array, dispersion: float, trials: int | None, generator: np.random.Generator
) -> tuple[Array, Array, Array]:
    precision = 1 / dispersion - 1
    chance = special.betaincinv(mean * precision, (1 - mean) * precision, share)
    if trials is None:
        return mean, np.sqrt(dispersion * mean * (1 - mean)), chance
    variance = mean * (1 - mean) * (1 + (trials - 1) * dispersion) / trials
    return mean, np.sqrt(variance), generator.binomial(trials, chance) / trials
