"""An estimator in words, for a table's footnotes and for the paragraph on methods."""

from typing import NamedTuple

from robustgee._data.dataset import Dataset
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import Norm


class Words(NamedTuple):
    """``model`` completes "Estimates are from", and ``source`` cites it. The other parts are whole sentences."""

    model: str
    source: str
    dependence: str
    details: list[str]
    #: Whether the estimator is this package's own.
    is_own: bool = False


def working_structure(structure: WorkingStructure, is_held: bool) -> str:
    name = {"Autoregressive": "first-order autoregressive"}.get(
        type(structure).__name__, type(structure).__name__.lower()
    )
    if not structure.correlates:
        return "The working structure was independence."
    return f"The working structure was {name}{', held fixed' * is_held} ({structure.summary()})."


def conditional_weights(norm: Norm, weighs_levels: bool, levels: str = "Subjects") -> list[str]:
    if not norm.downweights:
        return []
    sentences = [
        f"Each observation was weighted by the score function {norm!r} of its distance from what the others predict."
    ]
    if weighs_levels:
        return [*sentences, f"{levels} that were far out as a whole were down-weighted too."]
    return [*sentences, "No subject was down-weighted as a whole."]


def spreads(scale_by: str | None, dataset: Dataset) -> list[str]:
    if scale_by is None:
        return []
    if scale_by == "mean":
        return ["The spread was a power of the mean."]
    labels = dataset.scale_labels
    if labels is None:
        return ["Each visit had a spread of its own."]
    return [
        f"Each level of {labels.name} had a spread of its own."
        if len(labels)
        else f"The spread was a power of {labels.name}."
    ]


def leverage_weights(leverage: str | None) -> list[str]:
    name = {"mallows": "Mallows", "gr": "generalised rank", "hbr": "high-breakdown rank"}.get(str(leverage))
    return [f"Outlying covariates were down-weighted by {name} weights."] if name else []


def likelihood(reml: bool) -> str:
    return "restricted maximum likelihood (REML)" if reml else "maximum likelihood"


def random_effects(dataset: Dataset) -> str:
    random = dataset.random
    assert random is not None
    factors = [str(dataset.subject_labels.name), *random.level_names]
    blocks: dict[tuple[int, int], list[str]] = {}
    for term, level, block in zip(random.terms, random.levels, random.blocks, strict=True):
        blocks.setdefault((level, block), []).append("intercept" if term == "Intercept" else term)
    parts = [
        f"{'correlated ' * (len(terms) > 1)}{' and '.join(terms)} for {factors[level]}"
        for (level, _), terms in blocks.items()
    ]
    return f"The random effects were: {'; '.join(parts)}."
