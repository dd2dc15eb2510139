"""One Python expression of a formula, parsed: the names that it reads, and the functions that it calls.

Nothing here looks at data. ``factors`` adds what only the data can tell.
"""

import ast
import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

# A string literal, or else a name in formulaic's backticks, which is the only group.
_STRING_OR_BACKTICKS = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`([^`]+)`""")

# The formula engines' own functions. Each acts on one row at a time, with what it learned from the fitted rows.
_ENGINE_FUNCTIONS = {"C", "I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "te", "poly"}
# The methods of a Series that test each value against a condition.
_CONDITIONS = {"isin", "between", "isna", "notna", "isnull", "notnull", "eq", "ne", "lt", "le", "gt", "ge"}
# The nodes of a syntax tree that combine values row by row.
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare)
# These operators are among those nodes, but take a whole column at once.
_WHOLE_COLUMN_OPERATORS = (ast.MatMult, ast.In, ast.NotIn)


def without_backticks(text: str) -> str:
    """The text with each name in backticks written as ``Q('name')``, which both engines understand."""
    return _STRING_OR_BACKTICKS.sub(lambda match: f"Q({match[1]!r})" if match[1] else match[0], text)


@dataclass(frozen=True, eq=False)
class Expression:
    """The syntax tree of a factor or a response, with the caller's functions and constants that it may name."""

    tree: ast.expr
    scope: Mapping[str, Any]

    @classmethod
    def parse(cls, code: str, scope: Mapping[str, Any]) -> Self:
        """Parse Python code. Raises SyntaxError if it is not one expression."""
        return cls(ast.parse(without_backticks(code).strip(), mode="eval").body, scope)

    @classmethod
    def of_name(cls, name: str, scope: Mapping[str, Any]) -> Self:
        """The expression that looks up a name, which need not be one that Python allows."""
        is_allowed = name.isidentifier() and not keyword.iskeyword(name)
        return cls.parse(name if is_allowed else f"Q({name!r})", scope)

    def part(self, node: ast.expr) -> "Expression":
        return Expression(node, self.scope)

    @property
    def code(self) -> str:
        """The expression in a standard spelling."""
        return ast.unparse(self.tree)

    @property
    def source(self) -> str:
        """The expression as a factor of a formula, in which no operator can be taken for one of the formula's own."""
        if isinstance(self.tree, ast.Name | ast.Call | ast.Constant):
            return self.code
        return f"I({self.code})"

    def calls(self, name: str) -> bool:
        """Whether the whole expression is a call of the engine's function of this name."""
        function = getattr(self.tree, "func", None)
        return isinstance(function, ast.Name) and function.id == name

    @property
    def name(self) -> str | None:
        """The name that the expression looks up, if it does nothing else. In ``Q(name)`` a variable may hold it."""
        if isinstance(self.tree, ast.Name):
            return self.tree.id
        if not (isinstance(self.tree, ast.Call) and self.calls("Q") and len(self.tree.args) == 1):
            return None
        argument = self.tree.args[0]
        name = self.scope.get(argument.id) if isinstance(argument, ast.Name) else getattr(argument, "value", None)
        return name if isinstance(name, str) else None

    @property
    def unwrapped(self) -> "Expression":
        """The expression without any ``I()`` or formulaic's braces around it, which change no value."""
        if isinstance(self.tree, ast.Set) and len(self.tree.elts) == 1:
            return self.part(self.tree.elts[0]).unwrapped
        if isinstance(self.tree, ast.Call) and self.calls("I") and len(self.tree.args) == 1:
            return self.part(self.tree.args[0]).unwrapped
        return self

    @property
    def coded(self) -> "Expression | None":
        """What ``C()`` codes, if the expression is a call of that."""
        if not (isinstance(self.tree, ast.Call) and self.calls("C")):
            return None
        arguments = [*self.tree.args, *(given.value for given in self.tree.keywords if given.arg == "data")]
        return self.part(arguments[0]) if arguments else None

    @property
    def lists_levels(self) -> bool:
        """Whether the expression is a call of ``C()`` that lists the levels, by keyword or as its third argument."""
        if not (isinstance(self.tree, ast.Call) and self.calls("C")):
            return False
        return len(self.tree.args) > 2 or any(given.arg == "levels" for given in self.tree.keywords)

    def with_values_from(self, column: str) -> "Expression":
        """The factor that takes its values from a column, and codes them as this one does."""
        name = ast.Name(column, ast.Load())
        if not (isinstance(self.tree, ast.Call) and self.calls("C")):
            return self.part(name)
        keywords = [given for given in self.tree.keywords if given.arg != "data"]
        return self.part(ast.Call(self.tree.func, [name, *self.tree.args[1:]], keywords))

    def _parts(self) -> Iterator["Expression"]:
        """The expressions directly within this one, but for the name of a function that it calls."""
        for child in ast.iter_child_nodes(self.tree):
            is_function_name = isinstance(child, ast.Name) and child is getattr(self.tree, "func", None)
            if isinstance(child, ast.expr):
                if not is_function_name:
                    yield self.part(child)
            else:  # A keyword argument or a comprehension, which holds expressions in its turn.
                yield from (self.part(node) for node in ast.iter_child_nodes(child) if isinstance(node, ast.expr))

    @property
    def names(self) -> list[str]:
        """The names that the expression reads as values, in order."""
        if self.name is not None:
            return [self.name]
        return list(dict.fromkeys(name for part in self._parts() for name in part.names))

    def resolved(self) -> object:
        """The caller's object that a name like ``np.log`` stands for, or None if the expression is no such name."""
        if isinstance(self.tree, ast.Name):
            return self.scope.get(self.tree.id)
        if isinstance(self.tree, ast.Attribute):
            return getattr(self.part(self.tree.value).resolved(), self.tree.attr, None)
        return None

    @property
    def function(self) -> object:
        """The function that the whole expression calls, if it is known."""
        return self.part(self.tree.func).resolved() if isinstance(self.tree, ast.Call) else None

    def is_elementwise(self, columns: Collection[str]) -> bool:
        """Whether the syntax alone shows that each row's value follows from that row of the columns."""
        if self.name in columns:
            return True
        if not any(name in columns for name in self.names):
            # This is an option or a constant, unless it reads a table that has a row for each of the data's.
            return not any(_is_table(self.scope.get(name)) for name in self.names)
        if isinstance(self.tree, ast.Call):
            function = self.function
            is_engines = function is None and any(map(self.calls, _ENGINE_FUNCTIONS))
            is_universal = isinstance(function, np.ufunc) and function.signature is None
            arguments = [*self.tree.args, *(given.value for given in self.tree.keywords)]
            if not (is_engines or is_universal):
                return False
            return all(self.part(argument).is_elementwise(columns) for argument in arguments)
        operators = [getattr(self.tree, "op", None), *getattr(self.tree, "ops", ())]
        if not isinstance(self.tree, _ARITHMETIC) or any(isinstance(op, _WHOLE_COLUMN_OPERATORS) for op in operators):
            return False
        return all(part.is_elementwise(columns) for part in self._parts())

    def only_classifies(self, columns: Collection[str]) -> bool:
        """Whether the columns enter only through conditions, remainders and whole quotients, as in ``1 * (t > 3)``."""
        if self.name in columns:
            return False
        is_division = isinstance(getattr(self.tree, "op", None), ast.Mod | ast.FloorDiv)
        is_test = getattr(getattr(self.tree, "func", None), "attr", None) in _CONDITIONS
        if isinstance(self.tree, ast.Compare) or is_division or is_test:
            return True
        return all(part.only_classifies(columns) for part in self._parts())


def _is_table(value: object) -> bool:
    return isinstance(value, np.ndarray | pd.DataFrame) and value.ndim > 1
