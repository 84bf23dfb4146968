"""A design matrix as tables of numbers, so that a saved fit answers `at=` without evaluating any text.

Nearly every column of a design is a product of functions of one variable each. Each function is kept as a table, with
the stretch over which it was found to agree with the formula, and the product is checked against the formula too.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns.numbers import MOST_LEVELS
from imdac.formulas.variables import Columns, Variable, Variables

POINTS, TOLERANCE = 513, 1e-5
"""A table has about so many points, and must be right to this share of its column's size."""
CHECKED_ROWS = 5000
FARTHEST = 1e9
"""A term is compared with its table out to so many times the data's range."""
MOST_HALVINGS, MOST_POINTS = 80, 8 * POINTS
"""A jump is narrowed down to two neighbouring floats within so many halvings. A smooth curve takes too many points."""
LEVELS, POLYNOMIAL, PERIODIC, LINES, CURVE = "levels", "polynomial", "periodic", "lines", "curve"
NEVER_RUNS = "A saved fit never runs its formulas, and"
Term = Callable[[Array], Array]
"""One column of the design, as a function of one variable."""


class Table(NamedTuple):
    """A function of one variable, by its values at some points. Its `kind` says how it goes on between and beyond.

    It agrees with its term from `low` to `high`.
    """

    variable: str
    kind: str
    points: Array
    values: Array
    low: float
    high: float

    def __call__(self, x: Array) -> Array:
        """Return its values (k,), with NaN where it has none."""
        from scipy.interpolate import CubicSpline

        if self.kind == LEVELS:
            place = np.minimum(np.searchsorted(self.points, x), len(self.points) - 1)
            return np.where(self.points[place] == x, self.values[place], np.nan)
        if self.kind == LINES:
            found = np.interp(x, self.points, self.values)
        else:
            beyond = {POLYNOMIAL: True, PERIODIC: "periodic", CURVE: False}[self.kind]
            found = CubicSpline(self.points, self.values, extrapolate=beyond)(x)
        return np.where((self.low <= x) & (x <= self.high), found, np.nan)


@dataclass(frozen=True)
class Tables:
    """For each parameter, each column's factors. With None, the formulas could not be kept, and `refusal` says why."""

    factors: dict[str, list[list[Table]]] | None
    variables: dict[str, Variable]
    refusal: str | None = None

    def __call__(self, values: Columns) -> dict[str, Array]:
        if self.factors is None:
            raise InputError(self.refusal or f"{NEVER_RUNS} these could not be stored as tables. Fit again.")
        ones = np.ones(len(next(iter(values.values()))))

        def product(tables: list[Table]) -> Array:
            return np.prod([ones, *(self._looked_up(table, values[table.variable]) for table in tables)], axis=0)

        return {name: np.column_stack(list(map(product, columns))) for name, columns in self.factors.items()}

    def _looked_up(self, table: Table, x: Array) -> Array:
        if not np.isnan(found := table(x)).any():
            return found
        in_words = self.variables[table.variable].in_words
        known = f"from {in_words(table.low)} to {in_words(table.high)}"
        raise InputError(
            f"{NEVER_RUNS} it knows a term in {table.variable} only "
            f"{'at the values that the data had' if table.kind == LEVELS else known}. Fit again, to ask at "
            f"{in_words(x[np.isnan(found).argmax()])}."
        )


def _agree(found: Array, wanted: Array, size: float) -> Array:
    return np.isclose(found, wanted, rtol=TOLERANCE, atol=TOLERANCE * size)


def _around(variable: Variable, reach: float) -> Array:
    """Return points over the data's range, and ever more sparsely out to `reach` times its width on either side."""
    low, high = variable.low, variable.high
    beyond = (high - low) * np.geomspace(0.01, reach, POINTS // 4)
    return np.r_[low - beyond[::-1], np.linspace(low, high, POINTS // 4), high + beyond]


def _in_lines(term: Term, points: Array, size: float) -> Array:
    """Add points until straight lines between them follow the term, as they can follow a step or a hinge."""
    points = points[np.isfinite(term(points))]
    starts, ends = points[:-1], points[1:]
    for _ in range(MOST_HALVINGS):
        middles = (starts + ends) / 2
        left, middle, right = np.split(term(np.r_[starts, middles, ends]), 3)
        split = ~_agree((left + right) / 2, middle, size / 4) & (starts < middles) & (middles < ends)
        points = np.union1d(points, middles[split])
        if not split.any() or len(points) > MOST_POINTS:
            break
        starts, ends = np.r_[starts[split], middles[split]], np.r_[middles[split], ends[split]]
    return points


def _candidates(
    variable: Variable, periods: list[float], term: Term, size: float
) -> Iterator[tuple[str, Array, Array, bool]]:
    """Yield kinds of table, the simplest first: their points, others to check, and whether all of those must agree."""
    low, high, distinct = variable.low, variable.high, np.unique(variable.values)
    if variable.levels is None:
        seen = np.quantile(distinct, np.linspace(0, 1, POINTS), method="nearest")
        far, near = np.union1d(_around(variable, FARTHEST), seen), np.union1d(_around(variable, 3), seen)
        yield POLYNOMIAL, np.array([low, high]), far, True
        for period in periods:
            yield PERIODIC, low + np.linspace(0, period, 2 * POINTS), _around(variable, POINTS), True
        with suppress(InputError):  # a number that is used as a factor has no value between its levels
            if np.isfinite(term(far)).all() and len(lines := _in_lines(term, far, size)) <= MOST_POINTS:
                yield LINES, lines, np.union1d(lines, 0.3 * far[1:] + 0.7 * far[:-1]), True
        for degree in (2, 3):
            yield POLYNOMIAL, np.linspace(low, high, degree + 1), far, True
        fine = np.r_[np.linspace(low, high, POINTS), seen, np.geomspace(low, high, POINTS) if low > 0 else ()]
        fine = low + (high - low) * np.unique(((fine - low) / (high - low)).round(9))
        beyond = (high - low) * np.linspace(0, 1, POINTS // 2)[1:]
        below = low * np.geomspace(0.01, 1, POINTS // 2)[:-1] if 0 < low < high - low else low - beyond[::-1]
        fine = np.r_[below, fine, high + beyond]
        yield CURVE, fine, np.union1d(fine, (fine[1:] + fine[:-1]) / 2), False
        with suppress(InputError):
            lines = _in_lines(term, near, size)
            yield LINES, lines, np.union1d(lines, 0.3 * near[1:] + 0.7 * near[:-1]), False
    if len(distinct) <= MOST_LEVELS:
        yield LEVELS, distinct, distinct, True


def _table(name: str, variables: Variables, term: Term, size: float) -> Table:
    """Tabulate one column along one variable, at least over the data's range."""
    own = variables.columns[name]
    for kind, points, checks, everywhere in _candidates(own, variables.periods.get(name, []), term, size):
        with suppress(InputError, ValueError), np.errstate(all="ignore"):
            finite = np.isfinite(values := term(points))
            table = Table(name, kind, points[finite], values[finite], -np.inf, np.inf)
            wrong = checks[~_agree(table(checks), term(checks), size)]
            if not (len(wrong) if everywhere else ((own.low <= wrong) & (wrong <= own.high)).any()):
                below, above = wrong[wrong < own.low].max(initial=-np.inf), wrong[wrong > own.high].min(initial=np.inf)
                right = np.r_[own.low, checks[(below < checks) & (checks < above)], own.high]
                return table._replace(low=float(right.min()), high=float(right.max()))
    raise InputError(f"{NEVER_RUNS} a term in {name} is too irregular to be stored as a table. Fit again.")


def tabulate(variables: Variables) -> Tables:
    """Return the tables that give the same matrices as the formulas."""
    if isinstance(variables.matrices, Tables):
        return variables.matrices
    try:
        return _checked_tables(variables)
    except InputError as error:
        return Tables(None, variables.columns, str(error))


def _checked_tables(variables: Variables) -> Tables:
    data = {name: each.values for name, each in variables.columns.items()}
    rows = np.unique(np.concatenate([np.unique(each, return_index=True)[1][:MOST_LEVELS] for each in data.values()]))
    rows = np.union1d(rows, np.linspace(0, len(next(iter(data.values()))) - 1, CHECKED_ROWS).astype(int))
    data = {name: values[rows] for name, values in data.items()}
    matrices = variables.matrices(data)

    @cache
    def varied(row: int, name: str, points: bytes) -> dict[str, Array]:
        along = np.frombuffer(points)
        return variables.matrices({other: np.full(len(along), own[row]) for other, own in data.items()} | {name: along})

    def factors_of(parameter: str, column: int, names: list[str]) -> list[Table]:
        own = matrices[parameter][:, column]
        row = int(np.abs(own).argmax()) if len(names) > 1 else 0

        def along(name: str, points: Array) -> Array:
            return varied(row, name, points.tobytes())[parameter][:, column]

        tables = [_table(name, variables, partial(along, name), np.abs(own).max()) for name in names]
        tables[1:] = [table._replace(values=table.values / own[row]) for table in tables[1:]]
        product = np.prod([np.ones(len(own)), *(table(data[table.variable]) for table in tables)], axis=0)
        if not _agree(product, own, 10 * np.abs(own).max()).all():
            raise InputError(
                f"{NEVER_RUNS} a term in {' and '.join(names)} is no product of functions of one column each, so it "
                "could not be stored. Fit again, or compute the term as a column of its own."
            )
        return tables

    factors = {name: [factors_of(name, *each) for each in enumerate(uses)] for name, uses in variables.uses.items()}
    return Tables(factors, variables.columns)
