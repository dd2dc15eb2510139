"""What a formula does to its response: the transformation that the left-hand side spells, found by parsing it."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import special

from robustgee._data.formula.engines import available_engine, parse_terms
from robustgee._data.formula.expressions import Expression

Kind: TypeAlias = Literal["none", "log", "sqrt", "logit"]

# Each function that can be undone: its kind, the factor by which it differs from the plain function of that kind,
# and what it adds to its argument first.
_FUNCTIONS: dict[str, tuple[object, Kind, float, float]] = {
    "log": (np.log, "log", 1.0, 0.0),
    "log2": (np.log2, "log", 1 / math.log(2), 0.0),
    "log10": (np.log10, "log", 1 / math.log(10), 0.0),
    "log1p": (np.log1p, "log", 1.0, 1.0),
    "sqrt": (np.sqrt, "sqrt", 1.0, 0.0),
    "logit": (special.logit, "logit", 1.0, 0.0),
}
#: The transformations that users can declare for a column that was transformed beforehand.
DECLARABLE = tuple(_FUNCTIONS)
# formulaic provides these names without an import.
_NUMPY_NAMES = {"np": np, "log": np.log, "log2": np.log2, "log10": np.log10}


@dataclass(frozen=True)
class Transformation:
    """The response is ``constant + multiplier * f(original + shift)``.

    The function f is the natural log, the square root or the logit, or for the kind "none" it leaves its argument as
    it is.
    """

    kind: Kind
    #: The name of the quantity on the original scale.
    original: str
    multiplier: float = 1.0
    constant: float = 0.0
    shift: float = 0.0
    #: If the formula calls a plain logarithm, the text of its argument, which includes any shift.
    logged: str | None = None

    @classmethod
    def declared(cls, name: str, original: str) -> "Transformation":
        """The transformation of this name, among ``DECLARABLE``."""
        _, kind, multiplier, shift = _FUNCTIONS[name]
        return cls(kind, original, multiplier, shift=shift)

    @property
    def keeps_ratios(self) -> bool:
        """Whether the response is the original quantity, in the same or in other units."""
        return self.kind == "none" and self.constant == 0

    def equals(self, other: "Transformation") -> bool:
        """Whether both are the same function, whatever the names of their arguments."""
        own_numbers = [self.multiplier, self.constant, self.shift]
        other_numbers = [other.multiplier, other.constant, other.shift]
        return self.kind == other.kind and np.allclose(own_numbers, other_numbers, rtol=1e-12, atol=0)


def parse_response(left: str, scope: Mapping[str, Any], engine: str) -> Transformation | None:
    """The transformation that the left-hand side of a formula spells, or None if its meaning is not known."""
    if engine == "formulaic":
        scope = {**_NUMPY_NAMES, **scope}
    terms = parse_terms(f"0 + {left}", scope, available_engine(engine))
    factors = [factor for term in terms.values() for factor in term.values()]
    return _transformation(factors[0]) if len(factors) == 1 else None


def parse_response_name(name: str) -> Transformation | None:
    """The same for a model from arrays, whose response has a name like "np.log(y)" if a formula engine made it."""
    try:
        expression = Expression.parse(name, {**_NUMPY_NAMES, "numpy": np})
    except SyntaxError:
        return None
    return _transformation(expression)


def _transformation(expression: Expression) -> Transformation | None:
    expression = expression.unwrapped
    if _is_column(expression):
        return Transformation("none", _text(expression))
    tree = expression.tree
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
        return _rescaled(_transformation(expression.part(tree.operand)), -1, 0)
    if isinstance(tree, ast.BinOp):
        return _of_arithmetic(expression.part(tree.left), tree.op, expression.part(tree.right))
    if isinstance(tree, ast.Call) and len(tree.args) == 1 and not tree.keywords:
        for name, (function, *_) in _FUNCTIONS.items():
            if expression.function is function:
                return _of_call(name, expression.part(tree.args[0]).unwrapped)
    return None


def _is_column(expression: Expression) -> bool:
    """Whether the expression only looks up a column: by its name, or in a frame of the caller's, as ``df.y`` does."""
    if expression.name is not None:
        return True
    tree = expression.tree
    if not (isinstance(tree, ast.Attribute | ast.Subscript) and isinstance(tree.value, ast.Name)):
        return False
    return tree.value.id in expression.scope


def _of_call(name: str, argument: Expression) -> Transformation:
    """The transformation of a call of one of the known functions."""
    transformation = Transformation.declared(name, _text(argument))
    if transformation.kind == "log" and not transformation.shift:
        transformation = replace(transformation, logged=_text(argument))
    tree = argument.tree
    if not isinstance(tree, ast.BinOp):
        return transformation
    left = argument.part(tree.left)
    right = argument.part(tree.right)

    is_odds = isinstance(tree.op, ast.Div) and right.code in (f"1 - {left.code}", f"1.0 - {left.code}")
    if is_odds and transformation.logged:
        return replace(transformation, kind="logit", original=_text(left))
    if isinstance(tree.op, ast.Add) and _number(left) is not None:
        return replace(transformation, original=_text(right), shift=transformation.shift + (_number(left) or 0))
    added = _number(right)
    if added is None or not isinstance(tree.op, ast.Add | ast.Sub):
        return transformation
    if isinstance(tree.op, ast.Sub):
        added = -added
    return replace(transformation, original=_text(left), shift=transformation.shift + added)


def _of_arithmetic(left: Expression, operator: ast.operator, right: Expression) -> Transformation | None:
    """The transformation of a sum, difference, product, quotient or power."""
    left_number = _number(left)
    right_number = _number(right)
    if right_number is not None:
        if isinstance(operator, ast.Pow) and right_number == 0.5:
            return _of_call("sqrt", left.unwrapped)
        rescalings: dict[type, tuple[float, float]] = {
            ast.Add: (1, right_number),
            ast.Sub: (1, -right_number),
            ast.Mult: (right_number, 0),
            ast.Div: (1 / right_number if right_number else 0, 0),
        }
        inner = left
    elif left_number is not None:
        rescalings = {ast.Add: (1, left_number), ast.Sub: (-1, left_number), ast.Mult: (left_number, 0)}
        inner = right
    else:
        return _of_log_difference(left, right) if isinstance(operator, ast.Sub) else None
    if type(operator) not in rescalings:
        return None
    return _rescaled(_transformation(inner), *rescalings[type(operator)])


def _of_log_difference(left: Expression, right: Expression) -> Transformation | None:
    """A difference of two logs to one base, such as a change from baseline, is the log of a quotient."""
    first = _transformation(left)
    second = _transformation(right)
    if first is None or second is None or not (first.logged and second.logged):
        return None
    if first.kind != "log" or first.shift or first.constant or not first.equals(second):
        return None
    quotient = f"{_bracketed(first.logged)} / {_bracketed(second.logged)}"
    return replace(first, original=quotient, logged=quotient)


def _bracketed(text: str) -> str:
    return text if text.isidentifier() else f"({text})"


def _rescaled(inner: Transformation | None, factor: float, added: float) -> Transformation | None:
    if inner is None or not factor:
        return None
    return replace(inner, multiplier=factor * inner.multiplier, constant=factor * inner.constant + added)


def _number(expression: Expression) -> float | None:
    """The value of an expression that is one number, like ``100``, ``np.log(2)`` or a constant of the caller's."""
    tree = expression.tree
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
        value = _number(expression.part(tree.operand))
        return None if value is None else -value
    if isinstance(tree, ast.Call) and isinstance(expression.function, np.ufunc) and len(tree.args) == 1:
        value = _number(expression.part(tree.args[0]))
        return None if value is None else float(expression.function(value))
    constant = tree.value if isinstance(tree, ast.Constant) else expression.resolved()
    return float(constant) if isinstance(constant, Real) else None


def _text(expression: Expression) -> str:
    """A column's name without its quotes, or else the expression's code."""
    return expression.name or expression.code
