"""Reading a formula's text: its two sides, and the names that it uses."""

import ast
import inspect
import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import patsy

from robustgee._data.formula.expressions import Expression, without_backticks

# A string literal, in either kind of quotes.
_TEXT = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# A quoted column name: patsy's Q("name") or formulaic's `name`.
_QUOTED = re.compile(rf"Q\(\s*({_TEXT})\s*\)|`([^`]+)`")
# A name that is neither an attribute nor a keyword argument, and the bracket after it if it is called.
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)(?!\w|\s*=(?!=))(\s*\()?")
# A column name: bare, in Q() or in backticks.
_COLUMN = rf"(?:\w+|Q\((?:{_TEXT})\)|`[^`]+`)"
# A column whose missing values are filled in or tested for, by a method or by a function.
_HANDLED = re.compile(
    rf"({_COLUMN})\.(?:fillna|isna|notna|isnull|notnull)\(|(?:isnan|isna|notna|isnull|notnull|nan_to_num)\(({_COLUMN})"
)
# A tilde or a bracket. Quoted text is matched whole, so that those inside it are passed over.
_MARK = re.compile(rf"{_TEXT}|`[^`]*`|[~()\[\]]")


class _HasNamespace(Protocol):
    @property
    def namespace(self) -> Mapping[str, object]: ...


#: Where a formula finds its other names: a number of frames above the caller, a mapping, or patsy's EvalEnvironment.
Environment: TypeAlias = int | Mapping[str, object] | _HasNamespace


def sides(formula: str) -> tuple[str, str]:
    """The response and the terms, split at the first tilde outside brackets and quotes."""
    marks = _MARK.finditer(formula) if isinstance(formula, str) else ()
    depth = 0
    for mark in marks:
        if mark[0] in ("(", "["):
            depth += 1
        elif mark[0] in (")", "]"):
            depth -= 1
        elif mark[0] == "~" and depth == 0:
            left = formula[: mark.start()].strip()
            right = formula[mark.end() :].strip()
            if left and right:
                return left, right
    raise ValueError(f"formula must be a string like 'y ~ t * group', not {formula!r}.")


def variables(text: str, called: bool = False) -> list[str]:
    """The names that a formula, or part of one, reads as values. With ``called``, its functions are listed too."""
    quoted = [ast.literal_eval(literal) if literal else backticked for literal, backticked in _QUOTED.findall(text)]
    without_strings = re.sub(_TEXT, "''", _QUOTED.sub("''", text))
    bare = [name for name, bracket in _NAME.findall(without_strings) if called or not bracket]
    return list(dict.fromkeys(quoted + bare))


def missing_handled(formula: str) -> set[str]:
    """The names whose missing values the formula deals with itself, as in ``x.fillna(0)``."""
    names = set()
    for before_method, inside_function in _HANDLED.findall(formula):
        names.update(variables(before_method or inside_function))
    return names


def factor_codes(formula: str) -> list[str] | None:
    """The Python expression of each factor, or None if patsy cannot parse the formula, which may be formulaic's."""
    try:
        parsed = patsy.ModelDesc.from_formula(without_backticks(formula))
    except patsy.PatsyError:
        return None
    terms = parsed.lhs_termlist + parsed.rhs_termlist
    return sorted({factor.code for term in terms for factor in term.factors})


def uses(formula: str) -> dict[str, set[str]]:
    """The ways in which the formula uses each name.

    A name is "bare" where it is a factor by itself, "coded" where it is the column in ``C()``, and "computed" in any
    other expression.
    """
    codes = factor_codes(formula)
    if codes is None:
        return {name: {"computed"} for name in variables(formula)}
    ways: dict[str, set[str]] = {}
    for code in codes:
        for name in variables(code):
            ways.setdefault(name, set()).add(_use_in_factor(name, code))
    return ways


def _use_in_factor(name: str, code: str) -> str:
    try:
        expression = Expression.parse(code, {})
    except SyntaxError:  # The formula engine reports it.
        return "computed"
    if expression.name == name:
        return "bare"
    if expression.coded is not None and expression.coded.name == name:
        return "coded"
    return "computed"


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
    """The names that ``eval_env`` stands for. None is the caller's scope, and -1 is an empty one as in statsmodels."""
    if environment is None:
        return caller_scope()
    if isinstance(environment, int):
        return {} if environment == -1 else caller_scope(environment)
    if isinstance(environment, Mapping):
        return environment
    return environment.namespace
