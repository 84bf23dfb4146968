"""A design matrix as tables of numbers, so that a saved fit answers `at=` without evaluating any text.

Nearly every column of a design is a product of functions of one variable each. Each function is kept as a cubic spline,
and the product is checked against the formula.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.observations.variables import Columns, Variable, Variables

POINTS, TOLERANCE = 513, 1e-5
"""A table has about so many points, and must be right to this share of its column's size."""
MOST_LEVELS, CHECKED_ROWS = 200, 5000
LEVELS, POLYNOMIAL, PERIODIC, CURVE = "levels", "polynomial", "periodic", "curve"


class Table(NamedTuple):
    """A function of one variable, by its values at some points. Its `kind` says how it goes on between and beyond."""

    variable: str
    kind: str
    points: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        from scipy.interpolate import CubicSpline

        if self.kind == LEVELS:
            place = np.minimum(np.searchsorted(self.points, x), len(self.points) - 1)
            return np.where(self.points[place] == x, self.values[place], np.nan)
        beyond = {POLYNOMIAL: True, PERIODIC: "periodic", CURVE: False}[self.kind]
        return CubicSpline(self.points, self.values, extrapolate=beyond)(x)


@dataclass(frozen=True)
class Tables:
    """For each parameter, each column's factors. With None, the formulas could not be kept."""

    factors: dict[str, list[list[Table]]] | None

    def __call__(self, values: Columns) -> dict[str, Array]:
        if self.factors is None:
            raise InputError("A saved fit never runs its formulas, and these could not be stored as tables. Fit again.")
        ones = np.ones(len(next(iter(values.values()))))
        return {
            name: np.column_stack([np.prod([ones, *(f(values[f.variable]) for f in own)], axis=0) for own in columns])
            for name, columns in self.factors.items()
        }


def _candidates(variable: Variable, periods: list[float]) -> Iterator[tuple[str, Array, Array]]:
    """Yield kinds of table, the simplest first, each with its points and with others to check it at."""
    low, high, distinct = variable.low, variable.high, np.unique(variable.values)
    if variable.levels is None:
        wide = low + (high - low) * np.sqrt(np.linspace(0, 1, 60)) * 7 - 3 * (high - low)
        inside = np.r_[np.linspace(low, high, 40), wide]
        yield POLYNOMIAL, np.linspace(low, high, 4), inside
        for period in periods:
            yield PERIODIC, low + np.linspace(0, period, 2 * POINTS), inside
        fine = np.r_[np.linspace(low, high, POINTS), np.quantile(distinct, np.linspace(0, 1, POINTS))]
        fine = np.r_[fine, np.geomspace(low, high, POINTS) if low > 0 else ()]  # for a logarithm or a root
        fine = low + (high - low) * np.unique(((fine - low) / (high - low)).round(9))
        beyond = (high - low) * np.linspace(0, 1, POINTS // 2)[1:]
        below = low * np.geomspace(0.01, 1, POINTS // 2)[:-1] if 0 < low < high - low else low - beyond[::-1]
        yield CURVE, np.r_[below, fine, high + beyond], (fine[1:] + fine[:-1]) / 2
    if len(distinct) <= MOST_LEVELS:
        yield LEVELS, distinct, distinct


def _table(name: str, variables: Variables, along: Callable[[tuple[float, ...]], Array], size: float) -> Table:
    """Tabulate one column `along` one variable."""
    for kind, points, checks in _candidates(variables.columns[name], variables.periods.get(name, [])):
        with suppress(InputError, ValueError):  # a number that is used as a factor has no value between its levels
            values, wanted = np.split(along((*points, *checks)), [len(points)])
            table = Table(name, kind, points[np.isfinite(values)], values[np.isfinite(values)])
            if np.allclose(table(checks), wanted, rtol=TOLERANCE, atol=TOLERANCE * size):
                return table
    raise InputError(f"No table holds the term in {name}.")


def tabulate(variables: Variables) -> Tables:
    """Return the tables that give the same matrices as the formulas."""
    if isinstance(variables.matrices, Tables):
        return variables.matrices
    data = {name: each.values for name, each in variables.columns.items()}
    rows = np.unique(np.concatenate([np.unique(each, return_index=True)[1][:MOST_LEVELS] for each in data.values()]))
    rows = np.union1d(rows, np.linspace(0, len(next(iter(data.values()))) - 1, CHECKED_ROWS).astype(int))
    data = {name: values[rows] for name, values in data.items()}

    @cache
    def varied(row: int, name: str, points: tuple[float, ...]) -> dict[str, Array]:
        held = {other: np.full(len(points), values[row]) for other, values in data.items()}
        return variables.matrices(held | {name: np.array(points)})

    def factors_of(parameter: str, column: int, names: list[str]) -> list[Table]:
        own = matrices[parameter][:, column]
        row = int(np.abs(own).argmax()) if len(names) > 1 else 0

        def along(name: str, points: tuple[float, ...]) -> Array:
            return varied(row, name, points)[parameter][:, column]

        tables = [_table(name, variables, partial(along, name), np.abs(own).max()) for name in names]
        return tables[:1] + [table._replace(values=table.values / own[row]) for table in tables[1:]]

    with suppress(InputError):
        matrices = variables.matrices(data)
        found = Tables(
            {name: [factors_of(name, *each) for each in enumerate(uses)] for name, uses in variables.uses.items()}
        )
        errors = [
            np.abs(own - matrices[name]) / np.abs(matrices[name]).max(axis=0) for name, own in found(data).items()
        ]
        if all((each < 10 * TOLERANCE).all() for each in errors):
            return found
    return Tables(None)
