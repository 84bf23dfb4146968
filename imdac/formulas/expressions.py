"""The Python code in a formula, such as I(x - x.mean()), as a function of one row.

A statistic of the data, such as that mean or a spline's knots, is found when the formula is fitted and keeps its value
at any new row.
"""

import ast
import re
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from imdac.formulas.spelling import QUOTED

if TYPE_CHECKING:
    from pandas import DataFrame

MODULES = ("np", "contr")
"""Names that are no columns, although they are not called."""
OPTIONS = {"C": ("Sum", "Helmert", "Poly", "Diff", "Treatment"), "astype": ("int", "float", "bool", "str")}
"""Other such names, by the function that takes them as options."""
OPTIONS["factor"] = OPTIONS["C"]
OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp)
"""Code inside these runs many times, so it has no one value to keep."""


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _Columns(ast.NodeTransformer):
    """Writes every column as Q("name"), so that none hides a function of the same name."""

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in MODULES else _call("Q", ast.Constant(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """R's names may hold dots, as Sepal.Length does."""
        from pandas import Series

        first, *rest = ast.unparse(node).split(".")
        if all(map(str.isidentifier, [first, *rest])) and first not in MODULES and not hasattr(Series, rest[0]):
            return _call("Q", ast.Constant(ast.unparse(node)))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        is_method = isinstance(node.func, ast.Attribute)
        options = OPTIONS.get(getattr(node.func, "attr" if is_method else "id", ""), ())

        def visited(argument: Any, may_be_option: bool) -> Any:
            return argument if may_be_option and getattr(argument, "id", None) in options else self.visit(argument)

        if not isinstance(node.func, ast.Name):
            self.generic_visit(node.func)
        node.args = [visited(each, is_method or place > 0) for place, each in enumerate(node.args)]
        for keyword in node.keywords:
            keyword.value = visited(keyword.value, True)
        return node


def _syntax_of(code: str) -> ast.Expression:
    plain = re.sub(QUOTED, lambda found: f"Q({found[0][1:-1]!r})" if found[0][0] == "`" else found[0], code)
    return _Columns().visit(ast.parse(plain.strip(), mode="eval"))


def columns_in(code: str) -> list[str]:
    """Return the columns that some code names.

    >>> columns_in("C(`a b`, Sum) * np.log(x.max() + Sepal.Length)")
    ['a b', 'Sepal.Length', 'x']
    """
    calls = [node for node in ast.walk(_syntax_of(code)) if isinstance(node, ast.Call)]
    names = [call.args[0] for call in calls if getattr(call.func, "id", None) == "Q" and call.args]
    return [str(name.value) for name in names if isinstance(name, ast.Constant)]


class _Keeping(ast.NodeTransformer):
    """Passes each call, index and attribute through `Expression`, under a number of its own."""

    def __init__(self) -> None:
        self.count = 0

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, OWN_SCOPE):
            return node
        self.generic_visit(node)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert | ast.Not):
            node.op, node.operand = ast.Invert(), _call("_truth", node.operand)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _call("_truth", node.left), _call("_truth", node.right)
        if not isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            return node
        self.count += 1
        if isinstance(node, ast.Call):
            node.func = _call("_with_state", ast.Constant(self.count), node.func)
        no_arguments = ast.arguments([], [], None, [], [], None, [])
        return _call("_kept", ast.Constant(self.count), ast.Lambda(no_arguments, node))


def _truth(flags: Any) -> Any:
    """Return zeros and ones as truth values, since every numeric column is held as floats."""
    if np.asarray(flags).dtype.kind != "f":
        return flags
    if not np.isin(flags, (0, 1)).all():
        raise ValueError("~, & and | take true and false, or 0 and 1")
    return flags == 1


def _is_statistic(value: Any, rows: int) -> bool:
    """Whether a value is a number or a label, or several that are not one for each row."""
    from pandas import Index, Series

    if isinstance(value, list | tuple | np.ndarray | Series | Index):
        return getattr(value, "ndim", 1) == 0 or len(value) != rows
    return isinstance(value, Number | str | np.generic)


class Expression:
    """Some code, fitted to rows. `values` are its values there."""

    def __init__(self, code: str, rows: "DataFrame", functions: Mapping[str, Any]) -> None:
        tree = ast.fix_missing_locations(_Keeping().visit(_syntax_of(code)))
        self._compiled = compile(tree, "<formula>", "eval")
        self._statistics: dict[int, Any] = {}
        self._states: dict[int, dict[str, Any]] = {}
        self.values = self._run(rows, functions, partial(self._keep, len(rows)))
        if _is_statistic(self.values, len(rows)):
            raise ValueError("it is one value, and a term needs one for each row")

    def at(self, rows: "DataFrame", functions: Mapping[str, Any]) -> Any:
        """Return its values at other rows."""
        return self._run(rows, functions, self._recall)

    def _run(self, rows: "DataFrame", functions: Mapping[str, Any], kept: Callable[..., Any]) -> Any:
        own = {"Q": rows.__getitem__, "_kept": kept, "_with_state": self._with_state, "_truth": _truth}
        return eval(self._compiled, {**functions, **own})

    def _keep(self, rows: int, number: int, compute: Callable[[], Any]) -> Any:
        if _is_statistic(value := compute(), rows):
            self._statistics[number] = value
        return value

    def _recall(self, number: int, compute: Callable[[], Any]) -> Any:
        return self._statistics[number] if number in self._statistics else compute()

    def _with_state(self, number: int, function: Any) -> Any:
        """formulaic's own transforms, such as bs() and scale(), keep their statistics in a dict that they are given."""
        if getattr(function, "__is_stateful_transform__", False):
            return partial(function, _state=self._states.setdefault(number, {}))
        return function


def as_columns(values: Any) -> Array:
    """Return an expression's values as an array (rows, columns), of numbers or of labels."""
    values = getattr(values, "__wrapped__", values)
    array = np.column_stack(list(values.values())) if isinstance(values, dict) else np.asarray(values)
    return array.reshape(len(array), -1)
