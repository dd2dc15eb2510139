"""lme4's notation for random effects, such as ``(1 + week | site/id)``, and mmrm's, taken out of a formula's text."""

import ast
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from robustgee._messages import warn

# A bracket or an operator. Quoted text is matched whole, so that those inside it are passed over.
_MARK = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`|\|\s*\||[()\[\]{}|+\-/:]""")
_OPENING = ("(", "[", "{")
_CLOSING = (")", "]", "}")
# A column's name: bare, in Q() or in backticks.
_NAME = re.compile(r"""([^\W\d]\w*)|Q\(\s*("[^"]*"|'[^']*')\s*\)|`([^`]+)`""")
# Text that compares values, as each side of a logical OR does.
_COMPARISON = re.compile(r"[<>]|[=!]=")
# The start of a term in the notation of R's mmrm, up to its bar.
_REPEATED = re.compile(r"(?<![\w.])(us|ar1h?|toeph?|adh?|csh?|sp_exp)\s*\([^|~+]*\|")
# At most so many pairs of brackets are taken off one term.
_MOST_BRACKETS = 20


class Bar(NamedTuple):
    """Random ``effects``, written as a formula's right-hand side, for each combination of the ``columns``.

    ``text`` is the term as the user wrote it. A term with a slash gives several bars.
    """

    effects: str
    columns: tuple[str, ...]
    is_correlated: bool
    text: str


def split_bars(right: str, is_logical: Callable[[str], bool]) -> tuple[str, list[Bar]]:
    """The fixed part of a formula's right-hand side, and its random effects.

    ``is_logical`` says whether a column holds truth values, so that a bar before it is Python's OR.
    """
    refuse_repeated(right)
    fixed = ""
    bars: list[Bar] = []
    for sign, term in _split(right, ("+", "-")):
        inner = _unbracketed(term)
        is_sum = len(_split(inner, ("+",))) > 1 and len(_split(inner, ("|", "||"))) == 1
        if is_sum and sign != "-" and "|" in inner and term.count("(") <= _MOST_BRACKETS:
            # The brackets may enclose a sum that has random effects among its terms.
            inner_fixed, inner_bars = split_bars(inner, is_logical)
            if inner_bars:
                fixed += "" if inner_fixed == "1" else f"+ {inner_fixed} "
                bars += inner_bars
                continue
        of_term = _bars_of(term.strip(), is_logical)
        if not of_term:
            fixed += sign + term
        elif sign == "-":
            raise ValueError(f"The random effects {term.strip()} cannot be subtracted. Leave them out.")
        bars += of_term
    if not bars:
        return right, []
    return fixed.strip().removeprefix("+").strip() or "1", bars


class Repeated(NamedTuple):
    """What a term such as ``us(visit | arm / subject)`` says, under the names of the options that it replaces."""

    cov_struct: str
    time: str
    groups: str
    cov_by: str | None


def split_repeated(right: str) -> tuple[str, Repeated | None]:
    """The fixed part of a formula's right-hand side, and its covariance in the notation of R's mmrm, if it has one."""
    terms = _split(right, ("+", "-"))
    found = [(sign, term) for sign, term in terms if _REPEATED.search(term)]
    if not found:
        return right, None
    sign, term = found[0]
    cov_struct, bracket, rest = term.strip().partition("(")
    parts = [part for _, part in _split(_unbracketed(bracket + rest), ("|",))]
    names = [_name(part) for part in [parts[0], *(part for _, part in _split(parts[-1], ("/",)))]]
    if len(found) > 1 or sign == "-" or len(parts) != 2 or len(names) > 3 or not all(names):
        raise ValueError(
            f"{term.strip()!r} cannot be read. Add one term like us(visit | subject), or us(visit | arm / subject) for "
            "a covariance in each arm, with one column in each place."
        )
    time, *arm, groups = map(str, names)
    fixed = "".join(sign + other for sign, other in terms if other != term)
    return fixed.strip().removeprefix("+").strip() or "1", Repeated(
        cov_struct.strip(), time, groups, next(iter(arm), None)
    )


def refuse_repeated(formula: str) -> None:
    """Raise if the formula of another estimator has mmrm's notation."""
    match = _REPEATED.search(formula)
    if match:
        raise ValueError(f"{match[1]}(... | ...) is the notation of an MMRM. Use robust_mmrm.")


def _outer_marks(text: str) -> Iterator[re.Match[str]]:
    """The operators that are outside all brackets and quotes, and the outermost brackets themselves."""
    depth = 0
    for mark in _MARK.finditer(text):
        if mark[0] in _CLOSING:
            depth -= 1
        if depth == 0:
            yield mark
        if mark[0] in _OPENING:
            depth += 1


def _split(text: str, operators: tuple[str, ...]) -> list[tuple[str, str]]:
    """The parts between the outermost of these operators, each after the operator that precedes it."""
    parts = []
    operator = ""
    start = 0
    for mark in _outer_marks(text):
        found = re.sub(r"\s", "", mark[0])
        if found in operators:
            parts.append((operator, text[start : mark.start()]))
            operator = found
            start = mark.end()
    return [*parts, (operator, text[start:])]


def _unbracketed(text: str) -> str:
    """The text without any round brackets that enclose the whole of it."""
    text = text.strip()
    for _ in range(_MOST_BRACKETS):
        marks = [(mark[0], mark.start()) for mark in _outer_marks(text)]
        if marks != [("(", 0), (")", len(text) - 1)]:
            break
        text = text[1:-1].strip()
    return text


def _bars_of(term: str, is_logical: Callable[[str], bool]) -> list[Bar]:
    """The random effects that a term stands for. There are none if it is a fixed term."""
    inside = _unbracketed(term)
    parts = _split(inside, ("|", "||"))
    if len(parts) == 1:
        return []
    effects = parts[0][1].strip()
    operator, grouping = parts[-1]
    last_name = _name(grouping)
    may_be_or = operator == "|" and not effects.isdigit()
    if may_be_or and (is_logical(last_name) if last_name else _COMPARISON.search(grouping)):
        if last_name and inside != term and _name(effects):
            warn(
                f"{term} is fitted as a fixed term, the logical OR of two columns of 0 and 1. For that, write "
                f"I({inside}). For a random effect, leave groups out."
            )
        return []
    if inside == term or len(parts) > 2 or not effects:
        raise ValueError(f"{term!r} is not a random effect. Write one bar inside brackets, as in (1 + week | id).")

    bars = []
    columns: tuple[str, ...] = ()
    for _, nested in _split(_unbracketed(grouping), ("/",)):
        for _, part in _split(_unbracketed(nested), (":",)):
            name = _name(part)
            if name is None and re.fullmatch(r"\w+(\.\w+)+", part.strip()):
                raise ValueError(f"Python reads the dot in {part.strip()} as an attribute. Write Q({part.strip()!r}).")
            if name is None or name in columns:
                raise ValueError(
                    f"In {term}, {part.strip()!r} cannot be a grouping. After the bar, name each column once: "
                    "id, site/id for a nest, or a:b for combinations. Give crossed factors a term each."
                )
            columns += (name,)
        bars.append(Bar(effects, columns, operator == "|", term))
    return bars


def _name(text: str) -> str | None:
    """The column that the text names, with or without C() around it, or None if it is anything else."""
    text = _unbracketed(text)
    if text.startswith("C("):
        text = _unbracketed(text[1:])
    match = _NAME.fullmatch(text)
    if match is None:
        return None
    if match[2] is None:
        return match[1] or match[3]
    try:
        return ast.literal_eval(match[2])
    except (SyntaxError, ValueError):
        return None
