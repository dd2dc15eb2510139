"""Formulas written as in R, which Python would refuse obscurely or, worse, read as something else."""

import ast
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import patsy.builtins

from robustgee._data.formula.engines import current_engine
from robustgee._data.formula.expressions import Expression
from robustgee._data.formula.text import factor_codes

_RANDOM = (
    "The formula has {code!r}, which looks like a random effect; Python would read | as a bitwise OR. Only "
    "robust_mixedlm takes such bars, each as a term of its own in the main formula, as in 'y ~ t + (t | id)'. "
    "Otherwise leave the term out, and give the subject as groups=. For a logical OR, write I((a > 0) | (b > 0))."
)
# The message for each bitwise operator.
_BITWISE = {
    ast.BitOr: _RANDOM,
    ast.BitXor: "The formula has {code!r}, and in Python ^ is a bitwise XOR. For a power, write I(t ** 2).",
    ast.BitAnd: "The formula has {code!r}, and on numbers & is a bitwise AND. Write I((a > 0) & (b > 0)).",
    ast.Invert: "The formula has {code!r}, and on numbers ~ is a bitwise NOT. Write I(a == 0).",
}
# What to write in place of each of R's functions.
_SPELLINGS = {
    "offset": "Give it as an argument: exposure='n' for offset(log(n)), and otherwise offset=.",
    "cbind": "Write 'successes + failures ~ ...'.",
    "factor": "Write C(column).",
    "poly": "Write t + I(t ** 2), or C(t, Poly) for a factor.",
    "dummy": "Write I(1 * (column == 'level')), or make that a column.",
    **{name: f"Write np.{name}(), after import numpy as np." for name in ("log", "log2", "log10", "sqrt", "exp")},
    "ns": "Write cr(column, df=3, constraints='center').",
}

# formulaic has these itself.
_OF_FORMULAIC = ("poly", "log", "log2", "log10", "exp")


def check_dialect(formula: str, frame: pd.DataFrame, scope: Mapping[str, object]) -> None:
    """Raise on R's functions and on bitwise operators between numbers, and say what to write instead."""
    _check_functions(formula, scope)
    if len(re.findall(r"\(\s*1\s*\|", formula)) > 1:
        raise ValueError(
            "The formula has several random effects, and GEE allows for one grouping only. With the others left out, "
            "the p-values of their covariates, such as those of items, would be far too small. Use robust_mixedlm, "
            "with family= if the response is not Gaussian."
        )
    for name in frame.columns:
        if (
            current_engine() == "patsy"  # formulaic reads such a name as the column.
            and isinstance(name, str)
            and "." in name
            and re.search(rf"(?<![\w.'\"`]){re.escape(name)}(?![\w.'\"`])", formula)
        ):
            raise ValueError(f"Python reads the dot in {name} as an attribute. Write Q({name!r}).")
    if re.search(r"[~+]\s*\.\s*($|[+\-])", formula):
        raise ValueError("The dot for all other columns is R's. Name each term, since the subject is a column too.")
    has_bitwise_operator = re.search(r"[|^&]|~.*~", formula)  # The first tilde only separates the two sides.
    if has_bitwise_operator:
        _check_operators(formula, frame, scope)


def check_response_arithmetic(left: str) -> None:
    """Raise on arithmetic in the response outside ``I()``. R computes ``y - base``, but here it would mean ``y``."""
    try:
        tree = Expression.parse(left, {}).tree
    except SyntaxError:  # It is no arithmetic, and the formula engine reports any fault.
        return
    if _has_arithmetic(tree):
        raise ValueError(
            f"In the response {left!r}, the operators would combine terms and not numbers. To compute it, write "
            f"I({left}). For a binomial response, write 'successes + I(trials - successes)'."
        )


def _has_arithmetic(node: ast.expr) -> bool:
    """Whether there is an operator outside any call, other than the plus between successes and failures."""
    if not isinstance(node, ast.BinOp):
        return False
    return not isinstance(node.op, ast.Add) or _has_arithmetic(node.left) or _has_arithmetic(node.right)


def _check_functions(formula: str, scope: Mapping[str, object]) -> None:
    """Raise on a call of one of R's functions, unless the caller has a function of that name."""
    for name, spelling in _SPELLINGS.items():
        is_called = re.search(rf"(?<![\w.'\"`])(as\.)?{name}\(", formula)
        if is_called and not callable(scope.get(name)) and not (current_engine() != "patsy" and name in _OF_FORMULAIC):
            raise ValueError(f"The formula calls {name}(), which is R's. {spelling}")


def _check_operators(formula: str, frame: pd.DataFrame, scope: Mapping[str, object]) -> None:
    names = vars(patsy.builtins) | {"np": np, "Q": frame.__getitem__} | dict(scope) | dict(frame.items())
    for code in factor_codes(formula) or ():
        # lme4's double bar is no Python, so it is looked for in the text.
        has_double_bar = re.search(r"\|\s*\|", code)
        has_quotes = re.search("['\"]", code)
        if has_double_bar and not has_quotes:
            raise ValueError(_RANDOM.format(code=code))
        try:
            tree = ast.parse(code, mode="eval")
        except SyntaxError:
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _BITWISE and _is_misread(node, names):
                raise ValueError(_BITWISE[type(node.op)].format(code=ast.unparse(node)))


def _is_misread(node: ast.BinOp | ast.UnaryOp, names: dict[str, object]) -> bool:
    """Whether a bitwise operator is applied to numbers, where the caller probably meant something else."""

    def value(operand: ast.expr) -> object:
        try:
            return eval(compile(ast.Expression(operand), "<formula>", "eval"), names)
        except Exception:
            return True  # The formula engine meets the same error, and reports it.

    if isinstance(node, ast.UnaryOp):
        return np.asarray(value(node.operand)).dtype.kind in "iuf"
    if isinstance(node.op, ast.BitAnd) and isinstance(node.right, ast.Constant):
        return False  # A mask, as in flags & 4.
    if isinstance(node.left, ast.Constant) and type(node.left.value) is int:
        return True  # As in the random intercept (1 | id).
    return not (_is_logical(value(node.left)) and _is_logical(value(node.right)))


def _is_logical(value: object) -> bool:
    """Whether bitwise operators act as logical ones on the value: on booleans, on 0 and 1, on sets and the like."""
    if not isinstance(value, int | float | np.ndarray | pd.Series):
        return True
    return bool(pd.Series(np.ravel(value)).dropna().isin([0, 1]).all())
