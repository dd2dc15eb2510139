"""Switching off the members of statsmodels' classes that would give non-robust numbers."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

from robustgee._messages import NotAvailable

Class = TypeVar("Class", bound=type)

NO_LIKELIHOOD = "A robust fit has no likelihood or deviance. Use results.qic() to compare models."


def switch_off(remedies: dict[str, str]) -> Callable[[Class], Class]:
    """Replace inherited members by ones that raise. Each key lists names; its value says what to use instead."""

    def decorate(cls: Class) -> Class:
        for names, remedy in remedies.items():
            for name in names.split():
                inherited = next((vars(base)[name] for base in cls.__mro__ if name in vars(base)), None)
                refusal = _refusal(name, remedy)
                setattr(cls, name, refusal if callable(inherited) else property(refusal))
        return cls

    return decorate


def _refusal(name: str, remedy: str) -> Callable[..., NoReturn]:
    def refuse(self: object, *args: object, **kwargs: object) -> NoReturn:
        raise NotAvailable(f"{name} is not available for robust fits. {remedy}")

    refuse.__doc__ = f"Not available. {remedy}"
    return refuse
