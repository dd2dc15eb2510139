"""What each estimator accepts. Its refusals, the advice of the checks and the manual's table all come from that."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Accepted:
    """The families and options that one estimator takes, of those that some other does not.

    ``call`` says how a user asks for it. ``remedies`` may say, for an option that it does not take, why not and what to
    do. The key "family" serves for every family that it does not take.
    """

    call: str
    families: tuple[str, ...]
    options: tuple[str, ...]
    remedies: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        ESTIMATORS.append(self)

    def check(self, error: type[Exception] = ValueError, /, **is_given: object) -> None:
        """Raise for the first option that is given and not taken."""
        for option, given in is_given.items():
            if given and option not in self.options:
                remedy = self.remedies.get(option) or who_takes(option)
                raise error(f"{self.call} takes no {option}=, so leave that out. {remedy}")

    def check_family(self, family: str) -> None:
        if family not in self.families:
            remedy = self.remedies.get("family", "Use robust_gee.")
            raise ValueError(f"{self.call} has no family {family!r}. {remedy}")


#: Every estimator's declaration, each of which enters itself.
ESTIMATORS: list[Accepted] = []


def who_takes(option: str) -> str:
    """A sentence that names the estimators which take an option, or nothing if no declaration has it."""
    calls = sorted(each.call for each in ESTIMATORS if option in each.options)
    # A call that only adds to another of them would say nothing new.
    shortest = [call for call in calls if not any(call.startswith(f"{other} ") for other in calls)]
    return f"It is an option of {', '.join(shortest)}." if shortest else ""
