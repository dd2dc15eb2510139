"""Conversion of a link's name to a statsmodels link."""

from typing import Literal, Protocol, TypeAlias

from statsmodels.genmod.families import links

from robustgee._messages import choose
from robustgee._typing import Array


class StatsmodelsLink(Protocol):
    """A statsmodels ``Link``. That class has no type information, so naming it would let any string pass."""

    def inverse(self, z: Array) -> Array: ...


LinkLike: TypeAlias = (
    Literal["identity", "log", "inverse", "sqrt", "logit", "probit", "cloglog", "loglog"] | StatsmodelsLink
)

NAMES = {
    "identity": links.Identity,
    "log": links.Log,
    "inverse": links.InversePower,
    "sqrt": links.Sqrt,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
}


def resolve_link(option: str, link: LinkLike) -> links.Link:
    """The link that a name or an object stands for. ``option`` is the argument's name, for the error message."""
    if isinstance(link, str):
        return NAMES[choose("link", link, NAMES)]()
    if not isinstance(link, links.Link):
        raise TypeError(f"{option} must be a statsmodels link instance or one of {', '.join(NAMES)}.")
    return link
