"""Errors, warnings and the wording that they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class FitError(ValueError):
    """The data cannot support the fit that was asked for."""

    __module__ = "robustgee"


class RobustGEEWarning(UserWarning):
    """A result was produced, but some part of it should not be trusted as it stands."""

    __module__ = "robustgee"


def warn(message: str, category: type[Warning] = RobustGEEWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def suggest(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that names the nearest valid name, or the choices if none is near."""
    names = [str(choice) for choice in valid]
    by_lower = {choice.lower(): choice for choice in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from {listing(names, 15)}."


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The first few items, quoted and separated by commas."""
    shown = [repr(str(item)) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def choose(option: str, value: Any, valid: Iterable[str | None]) -> Any:
    """Return the value in lower case if it is one of the valid ones, and raise otherwise."""
    valid = list(valid)
    if value is None and None in valid:
        return None
    if isinstance(value, str) and value.lower() in valid:
        return value.lower()
    raise ValueError(f"Unknown {option} {value!r}. {suggest(value, valid)}")


def reject_keywords(function: str, unknown: Iterable[str], valid: Iterable[str]) -> None:
    """Raise on the first unknown keyword, naming the nearest valid one."""
    for name in unknown:
        raise TypeError(f"{function} has no option {name!r}. {suggest(name, valid)}")


def whole_number(option: str, value: Any, least: int) -> int:
    """Return the value as an int if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def proportion(option: str, value: Any) -> float:
    """Return the value as a float if it lies strictly between 0 and 1."""
    if isinstance(value, str) or value is None or not 0 < value < 1:
        raise ValueError(f"{option} must lie between 0 and 1, not {value!r}.")
    return float(value)
