"""Reading the formulas that a user typed: which parameter each is for, and which columns it names."""

import ast
import keyword
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from emulators.errors import InputError, nearest, require_choice

Formulas = str | Iterable[str]
"""One formula, such as "y ~ x"; or that and others for further parameters, such as ["y ~ x", "sigma ~ x"]."""
MODULES = ("np", "contr")
"""Names in a formula that are no columns, although they are not called."""


class Formula(NamedTuple):
    """A formula's text, the two sides as formulaic parses them, and the columns that each names."""

    text: str
    left: Any
    right: Any
    left_names: list[str]
    right_names: list[str]


def parse(formulas: Formulas) -> list[Formula]:
    """Parse formulas, without evaluating them."""
    import formulaic

    texts = [formulas] if isinstance(formulas, str) or not isinstance(formulas, Iterable) else list(formulas)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(f'formula must be text such as "y ~ x", or a list of such texts; got {formulas!r}.')
    parsed: list[Formula] = []
    for text in texts:
        try:
            formula: Any = formulaic.Formula(text)
        except Exception as error:  # formulaic lets Python's own syntax errors through
            raise InputError(f"Cannot read the formula {text!r}: {first_line(error)}") from error
        sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
        if not all(isinstance(side, formulaic.SimpleFormula) and len(side) for side in sides) or len(sides[0]) > 1 + (
            not parsed
        ):
            raise InputError(f'A formula has one name, a tilde and then its terms, as "y ~ x" does; got {text!r}.')
        parsed.append(Formula(text, sides[0], sides[1], *map(names_in, sides)))
    return parsed


def response_of(formula: Formula) -> str:
    """Name the response, which may be a number and its category."""
    return " + ".join(map(str, formula.left))


def first_line(error: Exception) -> str:
    """Return the gist of another library's message."""
    return str(error).strip().partition("\n")[0]


def names_in(terms: Any) -> list[str]:
    """Return the columns that some terms name."""
    return list(dict.fromkeys(_names(terms)))


def quoted(name: str) -> str:
    """Return a column's name as a formula takes it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _names(side: Any) -> Iterator[str]:
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.name == "LOOKUP":
            yield factor.expr
        elif factor.eval_method.name == "PYTHON":
            yield from _names_in_code(factor.expr)


def _names_in_code(code: str) -> Iterator[str]:
    """Yield the names that are used as values. formulaic's own list misses those inside a spline, or with a dot."""
    tree = ast.parse(re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", code).strip())
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for call in calls:
        if getattr(call.func, "id", None) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            yield str(call.args[0].value)
    called = [call.func for call in calls]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in called and node.id not in MODULES:
            yield node.id


def columns_named(formulas: list[Formula]) -> list[str]:
    """Return the columns that the formulas need, the response first."""
    return list(dict.fromkeys([*formulas[0].left_names, *(name for each in formulas for name in each.right_names)]))


def by_parameter(formulas: list[Formula], parameters: list[str]) -> dict[str, Formula]:
    """Give the first formula's terms to the first parameter, and each other's to the parameter that it names."""
    assigned = {parameters[0]: formulas[0]}
    for formula in formulas[1:]:
        name = str(formula.left[0])
        require_choice("parameter", name, parameters)
        if name in assigned and list(assigned[name].right) != ["1"]:
            raise InputError(f"There are two formulas for {name}: {assigned[name].text!r} and {formula.text!r}.")
        assigned[name] = formula
    for formula in formulas:
        if both := set(formula.right_names) & set(formulas[0].left_names):
            raise InputError(
                f"{both.pop()!r} is in the response, so it cannot be a covariate too, as in {formula.text!r}. "
                "For values that follow on from each other, set ar=."
            )
    return {name: assigned[name] for name in parameters if name in assigned and list(assigned[name].right) != ["1"]}


def require_column(name: str, known: list[Any]) -> None:
    """Refuse an unknown column, and offer the nearest."""
    if name not in known:
        quoting = " A name with spaces or signs goes in `backquotes`." * (
            not all(str(each).isidentifier() for each in known)
        )
        listed = ", ".join(map(str, known[:40]))
        raise InputError(f"Unknown column {name!r}.{nearest(name, known)} The columns are: {listed}.{quoting}")
