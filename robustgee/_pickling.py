"""Pickles name a class by a label that never changes, so that the file which defines it can move."""

from collections.abc import Callable
from typing import Any, SupportsIndex, TypeVar

Class = TypeVar("Class", bound=type)

# The class that each label stands for.
_CLASSES: dict[str, type] = {}


def reconstruct(label: str) -> object:
    """An empty instance of a labelled class, for pickle to fill. Saved files call this; programs have no need to."""
    if label not in _CLASSES:
        raise ValueError(f"This file holds a {label}, which this robustgee lacks. Upgrade robustgee to open it.")
    cls: Any = _CLASSES[label]
    return cls.__new__(cls)


# Pickles then name the function as robustgee.reconstruct, so that this file can move too.
reconstruct.__module__ = "robustgee"


def pickled_as(label: str, *older_labels: str) -> Callable[[Class], Class]:
    """Pickle the class's instances under the label. A user's subclass is pickled under its own name, as usual.

    The ``older_labels`` are those of classes that this one has replaced.
    """

    def decorate(cls: Class) -> Class:
        def reduce(self: object, protocol: SupportsIndex) -> str | tuple[Any, ...]:
            usual = object.__reduce_ex__(self, max(int(protocol), 2))
            if type(self) is not cls:
                return usual
            state = usual[2]
            return reconstruct, (label,), state

        _CLASSES.update(dict.fromkeys((label, *older_labels), cls))
        cls.__reduce_ex__ = reduce  # type: ignore[assignment]
        return cls

    return decorate
