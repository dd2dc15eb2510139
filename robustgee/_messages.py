"""Errors, warnings and the wording that they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import index
from pathlib import Path
from typing import SupportsIndex, TypeVar

import numpy as np

from robustgee.exceptions import FitError, RobustGEEWarning

Choice = TypeVar("Choice", bound=str | None)

_PACKAGE = str(Path(__file__).parent)

# The list that takes the place of warnings, if this thread is making one fit of many.
_RECORDED: ContextVar[list[str] | None] = ContextVar("recorded", default=None)

# What to write for values of options that R's packages have, where the nearest name would be a wrong guess.
_FROM_R = {
    **dict.fromkeys(("nbinom2", "nbinom1", "negbin", "quasipoisson"), "Write family='negative_binomial'."),
    "quasibinomial": "Write family='beta_binomial' for successes out of trials, or 'fractional' for shares.",
    "cauchit": "Write link=statsmodels.api.families.links.Cauchy(), which the binomial family takes.",
}


class NotAvailable(NotImplementedError, AttributeError):
    """A member that this fit does not offer.

    It is also an AttributeError, so that tools which probe for optional members carry on.
    """


class NoIndependentGroups(NotAvailable, ValueError):
    """A request that a model with crossed random effects cannot meet. It may be for a member, or be an option."""


def warn(message: str, category: type[Warning] = RobustGEEWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    recorded = _RECORDED.get()
    if recorded is not None:
        recorded.append(message)
        return
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this package's warnings in a list. Unlike ``warnings.catch_warnings``, this is safe among threads."""
    messages: list[str] = []
    token = _RECORDED.set(messages)
    try:
        yield messages
    finally:
        _RECORDED.reset(token)


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that names the nearest valid name, or the choices if none is near."""
    names = [str(choice) for choice in valid]
    by_lower = {choice.lower(): choice for choice in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from {listing(names, 15)}."


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, quoted and separated by commas."""
    shown = [repr(str(item)) for item in items]
    text = ", ".join(shown[:most])
    if len(shown) > most:
        text += f" and {len(shown) - most} more"
    return text


def number(value: float, decimals: int = 3) -> str:
    """Format a number with fixed decimals, or with four significant digits if it is very small or very large."""
    smallest_with_two_digits = 10 ** (1 - decimals)
    if value == 0 or smallest_with_two_digits <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:.4g}"


def level_label(level: object) -> str:
    """The text for a factor's level, or for a tuple of several factors' levels."""
    if isinstance(level, tuple):
        return " ".join(map(level_label, level))
    if isinstance(level, float):
        return f"{level:.10g}"
    return str(level)


def choose(option: str, value: object, valid: Iterable[Choice]) -> Choice:
    """The valid choice that the value spells, in upper or lower case. Raise if there is none."""
    valid = list(valid)
    for choice in valid:
        if value is None and choice is None:
            return choice
        if isinstance(value, str) and value.lower() == choice:
            return choice
    advice = _FROM_R.get(str(value).lower()) or suggest(value, valid)
    raise ValueError(f"Unknown {option} {value!r}. {advice}")


def as_indicator(name: str, values: np.ndarray) -> str:
    """The start of a formula, in quotes, that models the chance of the higher of a response's two values."""
    highest = values.max()
    if float(f"{highest:g}") == highest:
        return f"'I({name} == {highest:g}) ~ ...'"
    # A rounded value would equal no response.
    return f"'I({name} > {(values.min() + highest) / 2:.12g}) ~ ...'"


def true_or_false(option: str, value: object) -> bool:
    """Return the value as a bool if it is one of Python's or NumPy's."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(option: str, value: object, least: int) -> int:
    """Return the value as an int if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, SupportsIndex) or index(value) < least:
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return index(value)


def proportion(option: str, value: float) -> float:
    """Return the value as a float if it lies strictly between 0 and 1."""
    if isinstance(value, str) or value is None or not 0 < value < 1:
        raise ValueError(f"{option} must lie between 0 and 1, not {value!r}.")
    return float(value)


@contextmanager
def without_numpy_errors() -> Iterator[None]:
    """Keep NumPy's warnings from the user, and turn a failure of its linear algebra into a useful error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise FitError(
            "A matrix that the fit needs is singular, so these data cannot support this model. Leave out the terms or "
            "random effects that rest on very few rows."
        ) from None
