"""The ordinal family: how its response is read, and the distribution of the response that a fit of it gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from robustgee._data.dataset import Dataset
from robustgee._data.inputs import columns
from robustgee._data.inputs.response import Response
from robustgee._families.distribution import MOST_SCORES, Cumulative
from robustgee._families.latent import Gumbel, Latent, Logistic, MirroredGumbel, Normal
from robustgee._families.laws import Law
from robustgee._messages import listing
from robustgee._typing import Array

#: The distribution of the errors under each link that the family takes.
LATENT: dict[type, Latent] = {
    links.Logit: Logistic(),
    links.Probit: Normal(),
    links.CLogLog: Gumbel(),
    links.LogLog: MirroredGumbel(),
}

#: For each link of ``P(Y <= y)``, the link that turns ``P(Y > y)`` into the predictor less the threshold.
LINKS_OF_CHANCE = {
    links.Logit: links.Logit,
    links.Probit: links.Probit,
    links.CLogLog: links.LogLog,
    links.LogLog: links.CLogLog,
}

# A code for missing values is looked for among at least so many values, and must itself have as many rows.
_FEWEST_VALUES = 4
# It must also have this share of the rows. There may be a few such codes, as 97, 98 and 99 are.
_SHARE_OF_CODE = 0.01
_MOST_CODES = 3


@dataclass(frozen=True)
class Ordinal(Law):
    """Ordered responses under the cumulative model. The statsmodels family is the binomial, which holds at each cut."""

    discrete = True
    has_edge = True
    symmetric = False
    median_scale = False
    links_mean = False
    ratio_note = "is an exponentiated slope, tested against 1. Above 1 it means higher responses"

    @property
    def name(self) -> str:
        return "Ordinal"

    @property
    def latent(self) -> Latent:
        return LATENT[type(self.family.link)]

    def checked(self, dataset: Dataset, corrected: bool) -> Dataset:
        if np.ptp(dataset.endog) == 0:
            raise ValueError(
                f"The response {dataset.endog_name!r} has a single category in the rows used, so there is nothing to "
                "fit. An ordinal model needs at least two."
            )
        return dataset

    def cumulative(self, values: Array, thresholds: Array) -> Cumulative:
        """The distribution with these thresholds between these values."""
        link_of_chance = LINKS_OF_CHANCE[type(self.family.link)]()
        # The estimates for a positive measurement are skewed, as the measurement usually is. Their logs are less so.
        is_positive_measurement = values[0] >= 0 and len(values) > MOST_SCORES
        interval_link = links.Log() if is_positive_measurement else None
        return Cumulative(link_of_chance, self.latent, values, thresholds, interval_link=interval_link)

    def ratio_name(self) -> str | None:
        if isinstance(self.latent, Normal):
            raise ValueError(
                "eform needs link='logit' or 'cloglog'. Under the probit link, use "
                "marginal_means(..., above=...).contrasts(scale='odds_ratio')."
            )
        if isinstance(self.latent, MirroredGumbel):  # Its hazard is that of stopping on the way down from the top.
            return "reverse hazard ratio"
        # A positive slope means higher responses, and so a lower hazard of stopping at each category.
        return "odds ratio" if isinstance(self.latent, Logistic) else "inverse hazard ratio"

    # The solver finds separation itself, and no link lets a probability leave its range.

    def room(self, mean: Array) -> Array:
        return np.full(len(mean), np.inf)

    def presses_on_edge(self, mean: Array) -> bool:
        return False


def read_ordered(parts: list[pd.Series]) -> Response:
    """The response as numbers, and the categories that it uses if those numbers are their positions, from 1.

    Categories that are numbers count as those numbers, unless they are ordered in another way than numbers are.
    """
    if len(parts) > 1:
        raise ValueError(
            f"The response has {len(parts)} columns, and family='ordinal' takes one. Store it in the data as a column "
            "of numbers or as an ordered Categorical, and write that column's name alone before the ~."
        )
    column = columns.plain(parts[0])
    if not columns.is_categorical(column):
        return Response(columns.numbers(column))
    categories = column.cat.categories
    are_numbers = pd.api.types.is_numeric_dtype(categories.infer_objects())
    if are_numbers and (categories.is_monotonic_increasing or not column.cat.ordered):
        return Response(columns.numbers(column))
    if not column.cat.ordered and len(categories) > 1:
        raise ValueError(_no_order_message(column))
    return Response(column.cat.codes.to_numpy(float) + 1, categories=categories)


def _no_order_message(column: pd.Series) -> str:
    categories = column.cat.categories
    message = (
        f"{column.name!r} holds text with no order: {listing(categories)}. Give the order, lowest first, with "
        "pandas.Categorical(values, categories=[...], ordered=True)."
    )
    if np.mean(columns.look_like_numbers(pd.Series(categories.astype(str)))) > 0.5:
        message += (
            " If these are measurements, give all those under a detection limit one number that is below the others, "
            "and convert the column with pandas.to_numeric."
        )
    return message


def numerals_out_of_order(dataset: Dataset) -> list[str]:
    """The warning for categories that spell numbers, in an order that is neither rising nor falling."""
    if dataset.categories is None:
        return []
    numbers = pd.Index(pd.to_numeric(dataset.categories.astype(str), errors="coerce"))
    if numbers.hasnans or numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing:
        return []
    return [
        f"The categories of {dataset.endog_name!r} spell numbers, but are in the order "
        f"{listing(dataset.categories, 12)}. Convert the column with pandas.to_numeric."
    ]


def missing_codes(dataset: Dataset) -> list[str]:
    """The warning for a value that many rows share and that lies far from all the others, as 99 does from 0 to 10."""
    values, counts = np.unique(dataset.endog, return_counts=True)
    if len(values) < _FEWEST_VALUES:
        return []
    gaps = np.diff(values)
    widest = int(gaps.argmax())
    is_high = widest >= len(gaps) / 2
    beyond, others = (
        (slice(widest + 1, None), values[: widest + 1]) if is_high else (slice(widest + 1), values[widest + 1 :])
    )
    is_shared = counts[beyond].max() >= max(_FEWEST_VALUES, _SHARE_OF_CODE * counts.sum())
    if not (
        is_shared
        and gaps[widest] > np.ptp(others)
        and len(values[beyond]) <= _MOST_CODES
        and (is_high or values[0] < 0)
    ):
        return []
    code = values[beyond][counts[beyond].argmax()]
    return [
        f"{counts[beyond].max()} responses are {code:g}, far from all the others. They count as the "
        f"{'highest' if is_high else 'lowest'} category. If that is a code for a missing value, set it to NaN."
    ]
