"""Reading the formulas that a user typed: which parameter each is for, and which columns it names."""

import keyword
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from emulators.errors import InputError, nearest, require_choice
from imdac.formulas import expressions, spelling
from imdac.formulas.bars import ONE_COLUMN, Bar, without_bars

Formulas = str | Iterable[str]
"""One formula, such as "y ~ x"; or that and others for further parameters, such as ["y ~ x", "sigma ~ x"]."""
INTERCEPT = "Intercept"
MOST_COEFFICIENTS = 100
"""The work of a fit grows with the cube of their number."""


class Formula(NamedTuple):
    """A formula's text, the two sides as formulaic parses them, and the columns that each names.

    It `has_dot` if it holds R's dot, for all the other columns, and those are not known yet. Its `bars` are its
    random effects, which are no part of its right side.
    """

    text: str
    left: Any
    right: Any
    left_names: list[str]
    right_names: list[str]
    has_dot: bool
    bars: Sequence[Bar] = ()

    @property
    def is_constant(self) -> bool:
        """Whether it leaves its parameter the same in every row."""
        return list(self.right) == ["1"] and not self.bars


def parse(formulas: Formulas, columns: Sequence[str] | None = None) -> list[Formula]:
    """Parse formulas, without evaluating them. A dot is written out as those `columns` that are not the response."""
    texts = [formulas] if isinstance(formulas, str) or not isinstance(formulas, Iterable) else list(formulas)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(f'formula must be text such as "y ~ x", or a list of such texts; got {formulas!r}.')
    parsed = [_parsed(text, 1 if place else 2) for place, text in enumerate(texts)]
    groups = column_of_groups(parsed)
    if columns is None or not any(each.has_dot for each in parsed):
        return parsed
    others = [quoted(name) for name in columns if name not in (*parsed[0].left_names, groups)]
    require_few_enough(len(others))
    return parse([_without_dots(text, others or ["1"]) for text in texts])


def _parsed(text: str, most_on_the_left: int) -> Formula:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    context: dict[str, Any] = {"__formulaic_variables_available__": ["other columns"]}
    try:
        fixed, bars = without_bars(text)
        python, has_dot = spelling.respelled(fixed), bool(_dots(fixed))
        tree: Any = DefaultFormulaParser().get_ast(python, context=context)
        if not has_dot and str(getattr(tree, "operator", "")) == "~" and len(tree.args) == 2:
            spelling.require_nothing_dropped(tree, text, context)
        formula: Any = formulaic.Formula(python, _context=context)
        sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
        has_both = all(isinstance(side, formulaic.SimpleFormula) and len(side) for side in sides)
        if has_both and len(sides[0]) <= most_on_the_left:
            return Formula(text, sides[0], sides[1], names_in(sides[0]), names_in(sides[1]), has_dot, bars)
    except InputError:
        raise
    except Exception as error:  # formulaic lets Python's own syntax errors through
        advice = spelling.advice_for(text) or " Arithmetic and comparisons go inside I(), as in I(x > 3)."
        raise InputError(f"Cannot read the formula {text!r}: {first_line(error).rstrip('.')}.{advice}") from error
    raise InputError(
        f'A formula has one name, a tilde and then its terms, as "y ~ x" does; got {text!r}.{spelling.advice_for(text)}'
    )


def column_of_groups(formulas: list[Formula]) -> str | None:
    """Return the column that the formulas' random effects name, if they have any."""
    names = list(dict.fromkeys(bar.column for formula in formulas for bar in formula.bars))
    if len(names) > 1:
        raise InputError(f"The formulas have random effects for {' and for '.join(names)}. {ONE_COLUMN}")
    return names[0] if names else None


def _dots(text: str) -> list[int]:
    """Return the places of the dots that stand as terms."""
    from formulaic.parser.algos.tokenize import tokenize

    return [token.source_start or 0 for token in tokenize(text) if token.token == "."]


def _without_dots(text: str, names: list[str]) -> str:
    for place in reversed(_dots(text)):
        before, after, terms = text[:place], text[place + 1 :], " + ".join(names)
        stands_alone = before.rstrip()[-1:] in "~+" and after.lstrip()[:1] in "+-"
        text = before + (terms if stands_alone else f"({terms})") + after
    return text


def require_few_enough(coefficients: int) -> None:
    """Refuse too many coefficients."""
    if coefficients > MOST_COEFFICIENTS:
        raise InputError(
            f"The formulas have {coefficients:,} coefficients or more, and the limit is {MOST_COEFFICIENTS}. A column "
            "of text is a factor, with a coefficient for each level: check that numbers were read as numbers."
        )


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
            yield from expressions.columns_in(factor.expr)


def columns_named(formulas: list[Formula], groups: bool = True) -> list[str]:
    """Return the columns that the formulas need, the response first; with that of any `groups`, or without it."""
    names = [*formulas[0].left_names, *(name for each in formulas for name in each.right_names)]
    return list(dict.fromkeys([*names, *(bar.column for each in formulas for bar in each.bars if groups)]))


def by_parameter(formulas: list[Formula], parameters: list[str]) -> dict[str, Formula]:
    """Give the first formula's terms to the first parameter, and each other's to the parameter that it names."""
    assigned = {parameters[0]: formulas[0]}
    for formula in formulas[1:]:
        name = str(formula.left[0])
        require_choice("parameter", name, parameters)
        if name in assigned and not assigned[name].is_constant:
            raise InputError(f"There are two formulas for {name}: {assigned[name].text!r} and {formula.text!r}.")
        assigned[name] = formula
    for formula in formulas:
        if both := set(formula.right_names) & set(formulas[0].left_names):
            raise InputError(
                f"{both.pop()!r} is in the response, so it cannot be a covariate too, as in {formula.text!r}. "
                "For values that follow on from each other, set ar=."
            )
    return {name: assigned[name] for name in parameters if name in assigned and not assigned[name].is_constant}


def require_column(name: str, known: list[Any]) -> None:
    """Refuse an unknown column, and offer the nearest."""
    if name not in known:
        quoting = " A name with spaces or signs goes in `backquotes`." * (
            not all(str(each).isidentifier() for each in known)
        )
        listed = ", ".join(map(str, known[:40]))
        raise InputError(f"Unknown column {name!r}.{nearest(name, known)} The columns are: {listed}.{quoting}")
