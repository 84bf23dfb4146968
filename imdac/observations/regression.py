"""From a data frame and formulas to a regression model, and its observations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.densities.stable import regression_on
from emulators.errors import InputError
from emulators.likelihood.model import ROWS_PER_COEFFICIENT, RegressionModel
from emulators.models.dependence import with_steps
from emulators.models.family import Family
from imdac.observations import codes, dates, design, formulas, grid, numbers
from imdac.observations.checked import Observations, require_usable
from imdac.observations.clock_changes import without_clock_changes
from imdac.observations.formulas import Formula, Formulas
from imdac.observations.frames import plain
from imdac.observations.limits import Limits, require_censored, require_enough_exact
from imdac.observations.spool import spooled
from imdac.observations.times import GLANCE, checked_time, time_in_index
from imdac.observations.variables import Columns, Variable, Variables

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Frame = Any
"""A pandas, Polars or Arrow table, or a dict of columns."""


def columns_of(data: Any, names: list[str]) -> "DataFrame":
    """Return some columns of a pandas, Polars or Arrow table, or of a dict, as pandas'. Rows are numbered from zero."""
    import pandas

    known = list(data) if isinstance(data, Mapping) else list(getattr(data, "columns", ()))
    if not known:
        raise InputError(
            f"With a formula, the data must be a data frame or a dict of columns, not {type(data).__name__}. "
            "For a file, use imdac.read_frame."
        )
    columns = {}
    for name in names:
        formulas.require_column(name, known)
        if known.count(name) > 1:
            raise InputError(f"{known.count(name)} columns are called {name!r}. Rename them.")
        column = plain(data[name])
        if np.ndim(column) != 1:
            raise InputError(f"{name!r} must be one column, and has shape {np.shape(column)}.")
        own = column.reset_index(drop=True) if isinstance(column, pandas.Series) else pandas.Series(np.asarray(column))
        columns[name] = own.infer_objects()
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise InputError(f"The columns have different lengths: {', '.join(map(str, sorted(lengths)))}.")
    return pandas.DataFrame(columns)


def _typed(column: "Series") -> Any:
    """Return a column as floats, as dates, or as a factor's labels."""
    import pandas

    kind = column.dtype.kind
    if isinstance(column.dtype, pandas.CategoricalDtype):
        return column
    if kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind in "Mm" or isinstance(column.dtype, pandas.PeriodDtype):
        local = column.dt.tz_localize(None) if kind == "M" and column.dt.tz is not None else column  # as on the clock
        return checked_time(local if kind in "Mm" else column.dt.to_timestamp())
    cells = column.astype(object).where(column.notna(), None)
    first = cells.dropna().iloc[:GLANCE].tolist()
    if first and all(hasattr(cell, "__float__") for cell in first):
        return pandas.to_numeric(cells).to_numpy(dtype=float, na_value=np.nan)
    if first and not any(numbers.is_number(str(cell)) for cell in first) and dates.are_dates(map(str, first)):
        return checked_time(cells)
    return cells.map(str, na_action="ignore").astype("category")


def _time_of(data: Any, frame: "DataFrame", time: Any, dated: list[str], order: int) -> Array | None:
    """Return the rows' times. A series that names none takes its index, or else the formula's one column of dates."""
    if isinstance(time, str):
        return checked_time(columns_of(data, [time])[time])
    if time is not None:
        if len(found := checked_time(time)) != len(frame):
            raise InputError(f"time has {len(found)} rows, and the data have {len(frame)}.")
        return found
    indexed = time_in_index(data) if order else None
    return checked_time(columns_of(data, dated)[dated[0]]) if indexed is None and order and len(dated) == 1 else indexed


def prepare_regression(
    data: Frame, family: Family, typed: Formulas, order: int, time: Any, censored: Limits | None = None
) -> tuple[RegressionModel, Observations]:
    """Check a frame against formulas, and drop its incomplete rows aloud. In a series, those are gaps."""
    parsed, data = formulas.parse(typed), plain(data)
    assigned, read = formulas.by_parameter(parsed, family.parameters), getattr(data, "attrs", {}).get("imdac", {})
    frame = columns_of(data, formulas.columns_named(parsed))
    for name in frame:
        try:
            frame[name] = _typed(frame[name])
        except (TypeError, ValueError) as error:
            raise InputError(f"Column {name!r} mixes kinds of value: {error}") from error
    dated = [name for name in frame if frame[name].dtype.kind == "M"]
    time = read["time"] if time is None and read and read["time"] in data else time
    time_name, time = time if isinstance(time, str) else None, _time_of(data, frame, time, dated, order)
    limits = censored and censored.for_rows(columns_of(data, censored.names), len(frame))
    frame, time, warnings = _complete_rows(frame, time)
    periods: dict[str, list[float]] = {}
    for name in frame:
        if name in dated:
            frame[name] = design.in_years(frame[name].to_numpy())
        elif frame[name].dtype.kind != "f":
            frame[name] = frame[name].cat.remove_unused_categories()
            design.require_few_enough(len(frame[name].cat.categories))

    response, _ = design.evaluate(parsed[0].left, parsed[0].text, frame[parsed[0].left_names], dated, {})
    numeric = all(frame[name].dtype.kind == "f" and name not in dated for name in parsed[0].left_names)
    if not numeric or response.shape[1:] != (family.observation_shape or (1,)):
        form = (
            'two columns of numbers, in the simulator\'s order: "rt + choice ~ x"'
            if family.observation_shape
            else "one column of numbers (for cells such as <0.5, read it with --censored)"
        )
        raise InputError(f"The response, {formulas.response_of(parsed[0])}, must be {form}.")
    matrices = {
        name: design.evaluate(each.right, each.text, frame[each.right_names], dated, periods)
        for name, each in assigned.items()
    }
    count = len(family.parameters) + order + sum(matrix.shape[1] - 1 for matrix, _ in matrices.values())
    design.require_few_enough(count)
    if len(frame) < ROWS_PER_COEFFICIENT * count:
        raise InputError(
            f"Too few rows: {len(frame):,} complete ones for {count} coefficients, and each needs "
            f"{ROWS_PER_COEFFICIENT}. Leave some terms out."
        )
    specs = {name: spec for name, (_, spec) in matrices.items()}
    designs = {name: design.orthonormal(assigned[name], *matrices.pop(name), frame) for name in assigned}
    covariates = np.hstack([np.zeros((len(frame), 0)), *(columns for columns, _ in designs.values())])
    model = regression_on(
        family,
        {name: terms for name, (_, terms) in designs.items()},
        order,
        covariates if covariates.size else None,
        bool(censored),
    )
    limits = None if limits is None else limits[frame.index.to_numpy()]
    for name in set(frame) & set(read.get("censored", ())):
        if name != formulas.response_of(parsed[0]):
            raise InputError(f"Column {name!r} has censored cells, and only a response that is one column may have.")
        require_censored(read["censored"][name], response[:, 0], limits)
    if limits is not None:
        response = np.clip(response, limits[:, :1], limits[:, 1:])

    source = dict(read["source"]) if read and read["rows"] == len(data) else {}
    dropped = len(data[frame.columns[0]]) - len(frame)
    source |= {
        "column": repr(formulas.response_of(parsed[0])),
        "rows_used": source.get("rows_used", len(frame) + dropped) - dropped,
    }
    source |= {"time": time_name} if time_name else {}
    source["rows_dropped"] = source.get("rows_dropped", 0) + dropped
    observed = Observations(
        spooled(response.reshape(-1, *family.observation_shape)),
        time,
        model.covariates if limits is None else np.hstack([covariates, limits]),
        source,
        [*read.get("warnings", ()), *warnings],
    )
    require_usable(observed, model, frame.index.to_numpy())
    steps = None
    if order:
        places = grid.in_file_order(frame.index.to_numpy())
        steps, said = grid.steps_for(RegressionModel(family, order=order), time, places, observed.n)
        observed.covariates, observed.warnings = with_steps(model.covariates, steps), observed.warnings + said
    require_enough_exact(observed, model)
    if assigned:
        observed.variables = _variables(frame, assigned, specs, dated, periods, time, steps)
    return model, observed


def _variables(
    frame: "DataFrame",
    assigned: dict[str, Formula],
    specs: dict[str, Any],
    dated: list[str],
    periods: dict[str, list[float]],
    time: Array | None,
    steps: Array | None,
) -> Variables:
    """Return what a fit needs of its columns, to answer at other values of them."""
    import pandas

    names = list(dict.fromkeys(name for formula in assigned.values() for name in formula.right_names))
    types = {name: frame[name].dtype for name in names}

    def matrices(values: Columns) -> dict[str, Array]:
        rows = pandas.DataFrame(
            {
                name: own
                if types[name].kind == "f"
                else pandas.Categorical.from_codes(own.astype(int), dtype=types[name])
                for name, own in values.items()
            }
        )
        return {name: design.evaluate_again(spec, assigned[name].text, rows, dated) for name, spec in specs.items()}

    def is_time(name: str) -> bool:
        return time is not None and time.dtype.kind != "M" and np.array_equal(frame[name], time)

    columns = {name: Variable.of(frame[name], name in dated, is_time(name), steps) for name in names}
    uses = {
        name: [formulas.names_in([term]) for term, places in spec.term_indices.items() for _ in places]
        for name, spec in specs.items()
    }
    return Variables(columns, matrices, uses, {name: sorted(set(own)) for name, own in periods.items()})


def _complete_rows(frame: "DataFrame", time: Array | None) -> tuple["DataFrame", Array | None, list[str]]:
    """Return the rows with no missing value, in time order, and what to say of the others."""
    missing = frame.isna() if time is None else frame.isna().assign(**{"the time": np.isnan(time)})
    kept, warnings = np.flatnonzero(~missing.any(axis=1)), []
    if not len(kept):
        raise InputError("The data are empty: no row has a value in every column that the formula names.")
    if len(kept) < len(frame):
        counts = ", ".join(f"{count:,} in {name}" for name, count in missing.sum().items() if count)
        warnings.append(f"Dropped {len(frame) - len(kept):,} of {len(frame):,} rows for missing values ({counts}).")
    if time is not None:
        time, said = without_clock_changes(time[kept])
        order = np.argsort(time, kind="stable")
        kept, time, warnings = kept[order], time[order], warnings + said
    frame = frame.iloc[kept].copy()
    for name in (name for name in frame if frame[name].dtype.kind == "f"):
        if (infinite := np.isinf(frame[name])).any():
            raise InputError(f"Column {name!r} holds infinite values, first in row {infinite.idxmax()}. Remove them.")
        for code, count in codes.suspects([frame[name].to_numpy()]).items():
            warnings.append(
                f"The value {code:g} occurs {count:,} times in {name} and looks like a code for missing data, but was "
                "fitted. If it is one, replace it with NaN."
            )
    return frame, time, warnings
