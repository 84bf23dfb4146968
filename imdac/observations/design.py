"""From a formula's terms to orthonormal covariates, so that no result depends on a covariate's origin or units."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_count
from emulators.likelihood.model import ROWS_PER_COEFFICIENT, Terms
from imdac.observations.formulas import Formula, first_line

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_COEFFICIENTS = 100
DAYS_A_YEAR = 365.25
PERIODS = {"year": DAYS_A_YEAR, "week": 7.0, "day": 1.0}
"""In days."""
TRIAL_ROWS = 500
"""Terms are first counted on this many rows, so that far too many are refused before they fill the memory."""
COLLINEAR = 1e-7
"""A column is collinear if less than this share of its spread is left once those before it have explained it."""
ROUNDING = 1e-13
"""It is constant if its spread is less than this share of its size."""


def in_years(dates: Array) -> Array:
    """Return dates as years, with a fraction."""
    return 1970 + (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / DAYS_A_YEAR


def as_dates(years: Array) -> Array:
    """Undo `in_years`, to the nearest second."""
    return np.datetime64("1970-01-01", "us") + np.rint((years - 1970) * DAYS_A_YEAR * 86_400).astype("timedelta64[s]")


def _season(
    dated: Collection[str],
    periods: dict[str, list[float]] | None,
    time: Any,
    harmonics: int = 1,
    period: str | float = "year",
) -> dict[str, Array]:
    """`season()`: sines and cosines. For dates, a period that is a number counts days, or else the column's units.

    For a fit's own data, each column's `periods` are noted, in its units.
    """
    is_date = getattr(time, "name", None) in dated
    length = PERIODS.get(period) if isinstance(period, str) and is_date else period
    if not isinstance(length, Real) or not 0 < float(length) < np.inf:
        named = ", ".join(f'"{name}"' for name in PERIODS)
        raise InputError(f"season's period must be a positive number or, for a column of dates, one of {named}.")
    place = np.asarray(time, dtype=float)
    if is_date:
        place = (place - 1970) * DAYS_A_YEAR + (period == "year")  # the first of January is day one
    waves = {}
    for harmonic in range(1, 1 + require_count("harmonics", harmonics, 1, MOST_COEFFICIENTS // 2)):
        angle = 2 * np.pi * harmonic * place / float(length)
        waves |= {f"sin{harmonic}": np.sin(angle), f"cos{harmonic}": np.cos(angle)}
    if periods is None:
        return waves
    periods.setdefault(str(getattr(time, "name", "")), []).append(float(length) / (DAYS_A_YEAR if is_date else 1))
    # A wave that the times sample at just one phase is constant, but for rounding.
    return {name: wave if np.ptp(wave) > 1e-6 else np.zeros_like(wave) for name, wave in waves.items()}


def _context(dated: Collection[str], periods: dict[str, list[float]] | None) -> dict[str, Any]:
    """Return the functions that a formula may call, beside formulaic's own. A spline goes on past the data."""
    from formulaic.transforms import basis_spline, stateful_transform

    @stateful_transform
    def spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        return basis_spline(x, *arguments, _state=_state, **{"extrapolation": "extend"} | options)

    return {"np": np, "season": partial(_season, dated, periods), "bs": spline}


def evaluate_again(spec: Any, text: str, frame: "DataFrame", dated: Collection[str]) -> Array:
    """Return the matrix (k, q) of new rows, with the knots and the levels that `evaluate` found."""
    from formulaic.errors import DataMismatchWarning

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return np.asarray(spec.get_model_matrix(frame, context=_context(dated, None)), dtype=float)
    except DataMismatchWarning as error:
        raise InputError(f"Unknown level: {text!r} makes a factor of a column that never had this value.") from error
    except Exception as error:  # a term is the user's own code
        raise InputError(f"Cannot evaluate {text!r} at these covariates: {first_line(error)}") from error


def evaluate(
    side: Any, text: str, frame: "DataFrame", dated: Collection[str], periods: dict[str, list[float]]
) -> tuple[Array, Any]:
    """Return one side of a formula as a matrix (n, q), with formulaic's account of its columns."""

    def matrix_of(rows: "DataFrame") -> Any:
        with np.errstate(all="ignore"):
            return side.get_model_matrix(rows, context=_context(dated, periods), output="numpy", na_action="ignore")

    width = 0
    with suppress(Exception):  # any real fault comes again below
        width = matrix_of(frame.iloc[:: len(frame) // TRIAL_ROWS]).shape[1] if len(frame) > TRIAL_ROWS else 0
    require_few_enough(width)
    try:
        found = matrix_of(frame)
        matrix = np.asarray(found, dtype=float)
    except Exception as error:  # a term is the user's own code
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else first_line(error)
        raise InputError(f"Cannot evaluate {text!r}: {cause}") from error
    if not (finite := np.isfinite(matrix)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"{found.model_spec.column_names[column]} is not finite in row {frame.index[row]}, and in "
            f"{(~finite.all(axis=1)).sum() - 1:,} more. Change the term, or leave those rows out."
        )
    return matrix, found.model_spec


def require_few_enough(coefficients: int) -> None:
    """Refuse too many coefficients."""
    if coefficients > MOST_COEFFICIENTS:
        raise InputError(
            f"The formulas have {coefficients:,} coefficients or more, and the limit is {MOST_COEFFICIENTS}. A column "
            "of text is a factor, with a coefficient for each level: check that numbers were read as numbers."
        )


def _require_full_levels(formula: Formula, matrix: Array, spec: Any, frame: "DataFrame") -> None:
    """Refuse a factor, or a combination of factors, that has a level with too few rows."""
    for term, columns in spec.term_indices.items():
        codes = matrix[:, columns]
        if not columns or not np.isin(codes[:TRIAL_ROWS], (-1, 0, 1)).all() or not np.isin(codes, (-1, 0, 1)).all():
            continue
        levels = codes @ np.random.default_rng(0).random(len(columns))
        _, first, counts = np.unique(levels.round(9), return_index=True, return_counts=True)
        if counts.min() < ROWS_PER_COEFFICIENT:
            row = frame.iloc[first[counts.argmin()]]
            level = ", ".join(f"{name} = {row[name]}" for name in formula.right_names if name in str(term))
            raise InputError(
                f"The term {term} has a level with too few rows: {counts.min()}, where {level}. Each level needs "
                f"{ROWS_PER_COEFFICIENT}. Merge it with another, or leave its rows out."
            )


def orthonormal(formula: Formula, matrix: Array, spec: Any, frame: "DataFrame") -> tuple[Array, Terms]:
    """Return covariates (n, q - 1) of mean zero and unit covariance that, with a constant, span a matrix (n, q)."""
    _require_full_levels(formula, matrix, spec, frame)
    names, (n, q) = list(spec.column_names), matrix.shape
    means = matrix.mean(axis=0)
    centred = matrix - means
    spreads = np.sqrt(np.einsum("ij,ij->j", centred, centred) / n)
    spreads[spreads <= ROUNDING * np.abs(means)] = np.inf
    centred /= spreads

    # One column must be the constant's: the intercept, or else the last level of a factor that stands in for it.
    triangle = np.linalg.qr(centred, mode="r") / np.sqrt(n)
    kept = _independent_columns(triangle)
    explained = [column for column in range(q) if column not in kept]
    if not explained:
        raise InputError(f"The formula {formula.text!r} needs its intercept. To hold that at zero, name it in fixed=.")
    rotation, kept_triangle = np.linalg.qr(triangle[:, kept])
    signs = np.sign(np.diag(kept_triangle))
    loadings = np.vstack([means, signs[:, None] * rotation.T @ triangle * np.where(np.isinf(spreads), 0, spreads)])
    partners = np.linalg.solve(kept_triangle, rotation.T @ triangle[:, explained[-1]])
    remainder = (
        means[explained[-1]] / min(spreads[explained[-1]], np.abs(means[explained[-1]]) or 1)
        - partners @ (means / spreads)[kept]
    )
    if len(explained) > 1 or abs(remainder) < COLLINEAR:
        others = [names[column] for column, weight in zip(kept, partners) if abs(weight) > 1e-6]
        cause = f"is a combination of {', '.join(others)}" if others else "is constant"
        raise InputError(f"The terms of {formula.text!r} are collinear: {names[explained[-1]]} {cause}. Leave one out.")

    covariates = centred[:, kept] @ (np.linalg.inv(kept_triangle) * signs)
    units = np.abs(loadings).max(axis=0)
    groups = {str(term): [names[j] for j in columns] for term, columns in spec.term_indices.items() if term != "1"}
    return covariates, Terms(formula.text, names, groups, np.linalg.inv(loadings / units) / units[:, None])


def _independent_columns(triangle: Array) -> list[int]:
    """Return those columns, of unit length or zero, that the ones before them do not explain."""
    kept: list[int] = []
    for column in range(triangle.shape[1]):
        if len(kept) < len(triangle) and abs(np.linalg.qr(triangle[:, [*kept, column]]).R[len(kept), -1]) > COLLINEAR:
            kept.append(column)
    return kept
