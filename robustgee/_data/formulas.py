"""Reading a formula's text: its two sides, and the names that it uses."""

import ast
import inspect
import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import patsy

_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_QUOTED = re.compile(rf"Q\(\s*({_TEXT})\s*\)|`([^`]+)`")
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)(?!\w|\s*=(?!=))(\s*\()?")
_COLUMN = rf"(?:\w+|Q\((?:{_TEXT})\))"
_HANDLED = re.compile(
    rf"({_COLUMN})\.(?:fillna|isna|notna|isnull|notnull)\(|(?:isnan|isna|notna|isnull|notnull|nan_to_num)\(({_COLUMN})"
)


class _HasNamespace(Protocol):
    @property
    def namespace(self) -> Mapping[str, object]: ...


#: Where a formula finds its other names: so many frames up, a mapping, or patsy's EvalEnvironment.
Environment: TypeAlias = int | Mapping[str, object] | _HasNamespace


def sides(formula: str) -> tuple[str, str]:
    """The response and the terms, split at the first tilde outside brackets and quotes."""
    depth = 0
    for mark in re.finditer(rf"{_TEXT}|`[^`]*`|[~()\[\]]", formula if isinstance(formula, str) else ""):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "~" and not depth and formula[: mark.start()].strip() and formula[mark.end() :].strip():
            return formula[: mark.start()].strip(), formula[mark.end() :].strip()
    raise ValueError(f"formula must be a string like 'y ~ t * group', not {formula!r}.")


def variables(text: str, called: bool = False) -> list[str]:
    """The names that a formula, or part of one, reads as values; with ``called``, its functions too."""
    quoted = [ast.literal_eval(literal) if literal else ticked for literal, ticked in _QUOTED.findall(text)]
    bare = _NAME.findall(re.sub(_TEXT, "''", _QUOTED.sub("''", text)))
    return list(dict.fromkeys(quoted + [name for name, call in bare if called or not call]))


def missing_handled(formula: str) -> set[str]:
    """The names whose missing values the formula deals with itself, as in ``x.fillna(0)``."""
    return {name for pair in _HANDLED.findall(formula) for name in variables("".join(pair))}


def factor_codes(formula: str) -> list[str] | None:
    """The Python expression of each factor, or None for another engine's syntax."""
    try:
        parsed = patsy.ModelDesc.from_formula(re.sub("`([^`]+)`", lambda match: f"Q({match[1]!r})", formula))
    except patsy.PatsyError:
        return None
    return sorted({factor.code for term in parsed.lhs_termlist + parsed.rhs_termlist for factor in term.factors})


def uses(formula: str) -> dict[str, set[str]]:
    """How each name is used: "bare" as a factor of its own, "coded" inside ``C()``, or "computed" with."""
    if (codes := factor_codes(formula)) is None:
        return {name: {"computed"} for name in variables(formula)}
    found: dict[str, set[str]] = {}
    for code in codes:
        simple = re.fullmatch(rf"({_COLUMN})|C\(({_COLUMN})(?:,.*)?\)", code)
        subject = variables(simple[1] or simple[2]) if simple else []
        for name in variables(code):
            use = "computed" if not simple or name not in subject else "bare" if simple[1] else "coded"
            found.setdefault(name, set()).add(use)
    return found


def caller_scope(depth: int = 0) -> Mapping[str, Any]:
    """The names visible to the first caller outside this package and statsmodels, or ``depth`` frames above it."""
    frame: Any = inspect.currentframe()
    passed_over = ("robustgee", "statsmodels", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in passed_over:
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)


def scope_of(environment: Environment | None) -> Mapping[str, Any]:
    if environment is None or isinstance(environment, int):
        return {} if environment == -1 else caller_scope(environment or 0)
    return environment if isinstance(environment, Mapping) else environment.namespace
