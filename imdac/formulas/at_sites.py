"""Formulas whose columns are the same at every site, and their values at new covariates, from their names alone."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from emulators.likelihood.model import Terms
from emulators.models.design import Design
from imdac.columns import numbers
from imdac.formulas.parsing import INTERCEPT, Formula, quoted, require_few_enough
from imdac.formulas.terms import FittedTerms
from imdac.formulas.variables import Columns, Variable, Variables

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Levels = Mapping[str, Iterable[Any]]
"""Each factor's levels, the baseline first."""
SPELLINGS = {
    "bs": "bs(x, knots=[40, 60], lower_bound=18, upper_bound=90)",
    "poly": "x + I(x**2)",
    "scale": "I((x - 50) / 10)",
    "standardize": "I((x - 50) / 10)",
} | dict.fromkeys(("ns", "cr", "cs", "cc"), "bs(x, knots=[40, 60], lower_bound=18, upper_bound=90)")
"""What every site can compute alike, in place of a function that looks at the data. Any other is like center()."""
TYPICAL_RANGE = 3.0
"""Sites send no extreme value, so a covariate's range is taken to be so many standard deviations from its mean."""


def named_factors(formulas: Iterable[Formula]) -> list[str]:
    """Return the columns that the formulas make into factors, as C(x) does."""
    pairs = [(each.text, name) for each in formulas for name in each.right_names]
    return [name for text, name in pairs if re.search(rf"\b(C|factor)\(\s*{re.escape(quoted(name))}\s*[,)]", text)]


def _as_factor(column: "Series", given: Any) -> "Series":
    from pandas import CategoricalDtype

    if isinstance(given, str | set) or not isinstance(given, Iterable):
        raise InputError(f"In levels=, {column.name} needs a list, with its baseline first; got {given!r}.")
    labels: list[Any] = [str(each) for each in given]
    if column.dtype.kind == "f":
        labels = [{"True": 1.0, "False": 0.0}.get(each, numbers.number(each, ".")) for each in labels]
    else:
        column = column.astype(object).map(str, na_action="ignore")
    require_few_enough(len(labels))
    if None in labels or len(set(labels)) < max(len(labels), 2):
        raise InputError(
            f"In levels=, {column.name} needs two or more different levels, of its own kind; got {given!r}."
        )
    if len(unknown := column[column.notna() & ~column.isin(labels)]):
        raise InputError(
            f"Row {unknown.index[0]} has {column.name} = {unknown.iloc[0]!r}, which levels= does not list."
        )
    return column.astype(CategoricalDtype(labels))


def with_levels(frame: "DataFrame", formulas: list[Formula], levels: Any) -> None:
    """Give a frame's factors the `levels` that all the sites agreed on."""
    if not hasattr(levels, "items"):
        raise InputError(f"levels= takes a dict, such as {{'ward': ['a', 'b']}}; got {levels!r}.")
    for name, given in levels.items():
        require_choice("column in levels=", name, list(frame))
        frame[name] = _as_factor(frame[name], given)
    for name in named_factors(formulas):
        frame[name] = frame[name].astype("category")


def raw_design(frame: "DataFrame", sides: Mapping[str, FittedTerms]) -> tuple[Design, dict[str, Terms]]:
    """Return the design of the formulas' own columns, which may be collinear at one site; and their record."""
    covariates, offsets, terms = [np.zeros((len(frame), 0))], dict[str, Array](), {}
    for name, side in sides.items():
        if code := side.depends_on_the_rows(frame):
            spelling = SPELLINGS.get(code.partition("(")[0], "I(x - 50)")
            raise InputError(
                f"The term {code} depends on this site's own data, so it would mean something else at each site. Give "
                f"it numbers that the sites agree on, as in {spelling}."
            )
        if side.columns[:1] not in ([], [INTERCEPT]):
            raise InputError(f"At a site, the formula {side.text!r} needs its intercept.")
        matrix, of_offsets = np.split(side.take_matrix(), [len(side.columns)], axis=1)
        covariates.append(matrix[:, 1:])
        offsets |= {name: of_offsets.sum(axis=1)} if of_offsets.size else {}
        mean_offset = 0.0 if of_offsets.size else None  # so that the model is the same at every site
        terms[name] = Terms(side.text, side.columns, side.groups, np.eye(len(side.columns)), mean_offset)
    return Design(np.hstack(covariates), offsets), terms


Factors = list[tuple[str, int | None]]
"""A column as a product: of variables, and of the indicators of factors' levels."""


def _factors_of(column: str, levels: Mapping[str, list[str]]) -> Factors:
    """Read a column's name. A piece that is no factor's level, such as np.log(x), is a variable by that name."""
    indicators = {
        f"{spelled}[{mark}{level}]": (name, place)
        for name, own in levels.items()
        for spelled in (name, f"C({quoted(name)})", f"factor({quoted(name)})")
        for mark in ("T.", "")
        for place, level in enumerate(own)
    }
    found, rest = Factors(), column + ":"
    while rest and column != INTERCEPT:
        piece = next((each for each in indicators if rest.startswith(each + ":")), rest.partition(":")[0])
        found.append(indicators.get(piece, (piece, None)))
        rest = rest[len(piece) + 1 :]
    return found


def _matrices(products: dict[str, list[Factors]], values: Columns) -> dict[str, Array]:
    ones = np.ones(len(next(iter(values.values()))))

    def column(factors: Factors) -> Array:
        return np.prod(
            [ones, *(values[name] if level is None else values[name] == level for name, level in factors)], 0
        )

    return {name: np.column_stack([column(each) for each in own]) for name, own in products.items()}


def variables_from_names(
    columns: Mapping[str, list[str]], levels: Mapping[str, list[str]], rows: Columns
) -> Variables | None:
    """Return what `at=` needs, given the names of each parameter's columns and offsets, and `rows` like them."""
    products = {name: [_factors_of(each, levels) for each in own] for name, own in columns.items()}
    found = {}
    for name, level in (factor for own in products.values() for each in own for factor in each):
        if level is not None:
            found[name] = Variable(np.arange(len(levels[name])), levels[name], False, 0, len(levels[name]) - 1, 0, 0)
        elif name in rows:
            mean, reach = rows[name].mean(), TYPICAL_RANGE * rows[name].std()
            found[name] = Variable(rows[name], None, False, mean - reach, mean + reach, mean, mean)
        else:  # only its products were summarised
            found[name] = Variable(np.zeros(1), None, False, -np.inf, np.inf, 0, 0)
    uses = {name: [[variable for variable, _ in each] for each in own] for name, own in products.items()}
    return Variables(found, partial(_matrices, products), uses, {}) if found else None
