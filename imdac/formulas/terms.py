"""A formula's terms as a matrix: of the rows that are fitted, and of any others."""

import re
import warnings
from collections.abc import Collection
from functools import partial
from math import e, prod
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, nearest, require_count
from imdac.columns.times import DAYS_A_YEAR
from imdac.formulas import expressions, spelling
from imdac.formulas.expressions import Expression
from imdac.formulas.parsing import MOST_COEFFICIENTS, first_line, names_in, require_few_enough

if TYPE_CHECKING:
    from pandas import DataFrame

PERIODS = {"year": DAYS_A_YEAR, "week": 7.0, "day": 1.0}
"""In days."""
TRIAL_ROWS = 500
"""A term is tried on so many rows, to see whether it is a factor, or depends on the other rows."""
COLLINEAR = 1e-7
"""A column is collinear if less than this share of its spread is left once those before it have explained it."""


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


def _offset(dated: Collection[str], values: Any) -> Array:
    """`offset()`: a term whose coefficient is one."""
    if np.ndim(values) != 1 or np.asarray(values).dtype.kind not in "iuf" or getattr(values, "name", None) in dated:
        raise InputError("an offset is one column of numbers")
    return np.asarray(values, dtype=float)


def _is_offset(term: Any, text: str) -> bool:
    """Whether a term is an offset. It must stand alone."""
    found = [
        factor
        for factor in term.factors
        if re.search(r"(?<![\w.])offset\(", factor.expr) and factor.eval_method.name == "PYTHON"
    ]
    if found and (len(term.factors) > 1 or not found[0].expr.startswith("offset(")):
        raise InputError(f"In {text!r}, an offset is part of the term {term}. It must be added alone: + offset(...).")
    return bool(found)


def _context(dated: Collection[str], periods: dict[str, list[float]] | None) -> dict[str, Any]:
    """Return the functions that a formula may call: formulaic's, our own, and the commonest of R's."""
    from formulaic.materializers.types import FactorValues
    from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
    from scipy.stats import rankdata

    def spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        """It goes on past the data."""
        return basis_spline(x, *arguments, _state=_state, **{"extrapolation": "extend"} | options)

    def cubic(name: str, constraints: Any, x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        """With no constraint its columns add up to one, so the first is left out beside an intercept."""
        options = {"constraints": constraints} | options
        basis = TRANSFORMS[name](x, *arguments, _state=_state, **options)
        return FactorValues(basis, spans_intercept=options["constraints"] is None, drop_field=1)

    splines = {"bs": spline, "ns": partial(cubic, "cr", "center")}
    splines |= {name: partial(cubic, name, None) for name in ("cr", "cs", "cc")}
    return {
        **TRANSFORMS,
        **{name: stateful_transform(function) for name, function in splines.items()},
        **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "log1p", "floor", "mean", "median", "quantile")},
        "season": partial(_season, dated, periods),
        "offset": partial(_offset, dated),
        "factor": TRANSFORMS["C"],
        "c": lambda *values: list(values),
        "log": lambda x, base=e: np.log(x) / np.log(base),
        "exp10": lambda x: 10.0**x,
        "sd": partial(np.std, ddof=1),
        "rank": rankdata,
        "ifelse": np.where,
        "pmin": np.minimum,
        "pmax": np.maximum,
    }


class FittedTerms:
    """One side of a formula, fitted to a frame: its knots, levels and statistics stay the same at new rows.

    Its matrices have the coefficients' `columns`, and then one for each offset. `groups` has each term's columns, and
    `uses` names the data's columns behind each of a matrix's.
    `unrepeatable` names the terms that a row alone does not determine.
    """

    def __init__(
        self, side: Any, text: str, frame: "DataFrame", dated: Collection[str], periods: dict[str, list[float]]
    ) -> None:
        self.text, self._dated = text, set(dated)
        offsets = [term for term in side if _is_offset(term, text)]
        side = [*(term for term in side if term not in offsets), *offsets]
        codes = dict.fromkeys(each.expr for term in side for each in term.factors if each.eval_method.name == "PYTHON")
        self._expressions = {code: self._fitted(code, frame, _context(dated, periods)) for code in codes}
        values = {code: each.values for code, each in self._expressions.items()}
        require_few_enough(_fewest_columns(side, {**dict(frame.items()), **values}))
        try:
            found = _model_matrix(_looked_up(side), frame, values, output="numpy", na_action="ignore")
            self._matrix, self._spec = np.asarray(found, dtype=float), found.model_spec
        except Exception as error:  # a term is the user's own code
            raise InputError(f"Cannot evaluate {text!r}: {first_line(error)}") from error
        self._require_usable(frame)
        self.uses = [names_in([term]) for term in side for _ in self._spec.term_indices[term]]
        names = list(self._spec.column_names)
        self.columns: list[str] = names[: len(names) - len(offsets)]
        self.offsets: list[str] = names[len(self.columns) :]
        self.groups = {
            str(term): [names[j] for j in self._spec.term_indices[term]]
            for term in side
            if term != "1" and term not in offsets
        }
        self.unrepeatable = [code for code, each in self._expressions.items() if not self._repeats(each, frame)]
        for each in self._expressions.values():
            del each.values

    def take_matrix(self) -> Array:
        """Return the matrix (n, q) of the fitted rows, and let go of it, since a fit keeps these terms."""
        return vars(self).pop("_matrix")

    def _fitted(self, code: str, frame: "DataFrame", functions: dict[str, Any]) -> Expression:
        try:
            with np.errstate(all="ignore"):
                return Expression(code, frame, functions)
        except Exception as error:  # a term is the user's own code
            cause, advice = first_line(error).rstrip("."), spelling.advice_for(code)
            if isinstance(error, NameError):
                cause = f"there is no function {error.name}"
                advice = advice or nearest(str(error.name), functions) + " NumPy's are written as np.log(x) is."
            elif set(expressions.columns_in(code)) & set(self._dated) and not isinstance(error, InputError):
                advice += " In a formula a date is a number of years, so mid-2020 is 2020.5."
            raise InputError(f"Cannot evaluate {code} in {self.text!r}: {cause}.{advice}") from error

    def _require_usable(self, frame: "DataFrame") -> None:
        names = list(self._spec.column_names)
        if len(names) != self._matrix.shape[1] or len(set(names)) < len(names):
            name = max(names, key=names.count)
            raise InputError(
                f"Two columns of {self.text!r} would both be called {name}. Rename the covariate, or write I({name})."
            )
        if not (finite := np.isfinite(self._matrix)).all():
            row, column = np.argwhere(~finite)[0]
            more = int((~finite.all(axis=1)).sum()) - 1
            raise InputError(
                f"{names[column]} is not finite in row {frame.index[row]}{f', and in {more:,} more' * bool(more)}. "
                "Change the term, or leave those rows out (--where)."
            )

    def _repeats(self, expression: Expression, frame: "DataFrame") -> bool:
        """Whether some rows, alone or in another order, give the values that they had among all the rows."""
        fitted, functions = expressions.as_columns(expression.values), _context(self._dated, None)
        numeric = fitted.dtype.kind in "biuf"
        singles = {0, len(frame) // 2, len(frame) - 1, *([fitted[:, 0].argmin(), fitted[:, 0].argmax()] * numeric)}
        some_backwards = np.arange(len(frame))[:: -2 - len(frame) // TRIAL_ROWS]
        for rows in [*(np.array([row]) for row in singles), some_backwards]:
            try:
                with np.errstate(all="ignore"):
                    again = expressions.as_columns(expression.at(frame.iloc[rows].reset_index(drop=True), functions))
            except Exception:  # it needs the other rows
                return False
            if again.shape != fitted[rows].shape:
                return False
            if numeric and not np.allclose(again, fitted[rows], atol=COLLINEAR * np.abs(fitted[:TRIAL_ROWS]).max()):
                return False
            if not numeric and (again != fitted[rows]).any():
                return False
        return True

    def depends_on_the_rows(self, frame: "DataFrame") -> str | None:
        """Name a term whose values would be others, had it been fitted with some further and larger rows."""
        import pandas

        numeric = [name for name in frame if frame[name].dtype.kind == "f"]
        rows, functions = frame.iloc[:TRIAL_ROWS].reset_index(drop=True), _context(self._dated, None)
        further = rows.assign(**{name: rows[name] + 1 + np.ptp(frame[name]) for name in numeric})
        for code, own in self._expressions.items():
            with np.errstate(all="ignore"):
                other = Expression(code, pandas.concat([rows, further], ignore_index=True), functions)
                first, second = (expressions.as_columns(each.at(rows, functions)) for each in (own, other))
            same = first.shape == second.shape and (np.allclose if first.dtype.kind == "f" else np.array_equal)(
                first, second
            )
            if not same or code in self.unrepeatable:
                return code
        return None

    def at(self, rows: "DataFrame") -> Array:
        """Return the matrix (k, q) of new rows."""
        from formulaic.errors import DataMismatchWarning

        if self.unrepeatable:
            raise InputError(
                f"The term {self.unrepeatable[0]} depends on the other rows, as a rank or a lag does, so it has no "
                "value at new covariates. Compute it as a column of its own, and name that in the formula and in at=."
            )
        functions = _context(self._dated, None)
        try:
            with np.errstate(all="ignore"):
                values = {code: each.at(rows, functions) for code, each in self._expressions.items()}
            return np.asarray(_model_matrix(self._spec, rows, values), dtype=float)
        except DataMismatchWarning as error:
            raise InputError(
                f"Unknown level: {self.text!r} makes a factor of a column that never had this value."
            ) from error
        except Exception as error:  # a term is the user's own code
            raise InputError(f"Cannot evaluate {self.text!r} at these covariates: {first_line(error)}") from error


def _looked_up(side: Any) -> Any:
    """Return the same terms, with each piece of code to be looked up by its text, since it has been evaluated."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    def by_text(factor: Any) -> Any:
        return Factor(factor.expr, eval_method="lookup") if factor.eval_method.name == "PYTHON" else factor

    return SimpleFormula([Term(map(by_text, term.factors)) for term in side], _ordering="none")


def _model_matrix(terms: Any, rows: "DataFrame", values: dict[str, Any], **options: str) -> Any:
    """Let formulaic encode the factors and multiply the terms out. It would turn an unknown level into zeros."""
    from formulaic.errors import DataMismatchWarning

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        return terms.get_model_matrix(rows, context=values, **options)


def _fewest_columns(side: Any, values: dict[str, Any]) -> int:
    """Count the design's columns without building them. It spans at least all the cells of each interaction."""
    from pandas import Series

    def width(own: Any) -> int:
        kind = getattr(getattr(own, "__formulaic_metadata__", None), "kind", None)
        if getattr(kind, "name", "") == "CATEGORICAL" or getattr(own, "dtype", np.dtype(float)).kind == "O":
            return Series(getattr(own, "__wrapped__", own)).nunique()
        return len(own) if isinstance(own, dict) else prod(np.shape(own)[1:])

    widths = {each.expr: width(values.get(each.expr, 1)) for term in side for each in term.factors}
    terms = [[widths[each.expr] for each in term.factors] for term in side]
    return max(*map(prod, terms), sum(prod(max(each - 1, 1) for each in term) for term in terms))
