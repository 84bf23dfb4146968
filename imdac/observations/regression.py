"""From a data frame and formulas to a regression model, and its observations."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.densities.stable import regression_on
from emulators.errors import InputError
from emulators.likelihood.model import ROWS_PER_COEFFICIENT, RegressionModel
from emulators.models.dependence import with_steps
from emulators.models.family import Family
from imdac.columns import grid, numbers
from imdac.columns.frames import aligned, index_of, plain
from imdac.columns.times import checked_time, in_years, time_in_index
from imdac.columns.zones import Moments
from imdac.formulas import parsing
from imdac.formulas.frame import columns_of, complete_rows, names_of, typed
from imdac.formulas.parsing import Formula, Formulas
from imdac.formulas.terms import FittedTerms, orthonormal
from imdac.formulas.variables import Columns, Variable, Variables
from imdac.observations import limits as censoring
from imdac.observations.checked import Observations, require_usable, with_times
from imdac.observations.far_rows import far_row_warnings
from imdac.observations.limits import Limits, Written
from imdac.observations.spool import spooled

if TYPE_CHECKING:
    from pandas import DataFrame

Frame = Any
"""A pandas, Polars or Arrow table, or a dict of columns."""


def formulas_for(data: Frame, texts: Formulas, censored: Limits | None = None) -> list[Formula]:
    """Parse formulas for a table. A dot stands for its named columns, other than the response and its limits."""
    left_out = censored.names if censored else []
    names = [name for name in names_of(data) if isinstance(name, str) and not name.startswith("#")]
    return parsing.parse(texts, [name for name in names if name not in left_out])


def prepare_regression(
    data: Frame, family: Family, texts: Formulas, order: int, time: Any, censored: Limits | None = None
) -> tuple[RegressionModel, Observations]:
    """Check a frame against formulas, and drop its incomplete rows aloud. In a series, those are gaps."""
    data = plain(data)
    parsed, read = formulas_for(data, texts, censored), getattr(data, "attrs", {}).get("imdac", {})
    assigned = parsing.by_parameter(parsed, family.parameters)
    frame = columns_of(data, parsing.columns_named(parsed))
    written = _censored_cells(frame, parsed[0], read.get("censored", {}), censored)
    dated, all_rows = typed(frame), len(frame)
    _require_numeric_response(parsed[0], frame, family)
    time = read["time"] if time is None and read and read["time"] in data else time
    time_name, time = time if isinstance(time, str) else None, _time_of(data, all_rows, time, dated, order)
    limits = censored and _limits_of(data, frame[parsed[0].left_names[0]].to_numpy(), censored, written)

    frame, time, warnings = complete_rows(frame, time)
    if order and time is None and (falling := _falling_time(frame, assigned.values())):
        frame = frame.iloc[::-1].copy()
        warnings.append(f"The rows were taken to be newest first, since {falling} falls. If they are not, set time=.")
    for name in frame:
        if name in dated:
            frame[name] = in_years(frame[name].to_numpy())
        elif frame[name].dtype.kind != "f":
            frame[name] = frame[name].cat.remove_unused_categories()
            parsing.require_few_enough(len(frame[name].cat.categories))
    rows = frame.index.to_numpy()

    response, limits = _response(parsed[0], frame, family, None if limits is None else limits[rows], written)
    periods: dict[str, list[float]] = {}
    sides = {
        name: FittedTerms(each.right, each.text, frame[each.right_names], dated.keys(), periods)
        for name, each in assigned.items()
    }
    model = _model(family, assigned, sides, frame, order, censored is not None)
    own_covariates = np.zeros((len(frame), 0)) if model.covariates is None else model.covariates

    source = dict(read["source"]) if read and read["rows"] == len(data) else {}
    source["column"] = repr(parsing.response_of(parsed[0]))
    source["rows_used"] = source.get("rows_used", all_rows) - (all_rows - len(frame))
    source["rows_dropped"] = source.get("rows_dropped", 0) + all_rows - len(frame)
    source |= {"time": time_name} if time_name else {}
    observed = Observations(
        spooled(response.reshape(-1, *family.observation_shape)),
        None,
        model.covariates if limits is None else np.hstack([own_covariates, limits]),
        source,
        [*read.get("warnings", ()), *warnings],
        rows=rows,
    )
    observed = with_times(observed, time)
    require_usable(observed, model, rows)
    columns = {
        name: Variable.of(frame[name], name in dated, dated[name].zone if name in dated else None)
        for formula in assigned.values()
        for name in formula.right_names
    }
    if order:
        plain_series = RegressionModel(family, order=order)
        steps, said = grid.steps_for(plain_series, observed.instants, grid.in_file_order(rows), observed.n)
        observed.covariates, observed.warnings = with_steps(model.covariates, steps), observed.warnings + said
        columns = {name: each.in_a_series(steps, time and time.clock) for name, each in columns.items()}
    censoring.require_enough_exact(observed, model)
    if assigned:
        observed.variables = _variables(columns, dict(frame.dtypes), sides, periods)
        designs = [own_covariates[:, each.columns] for each in model.predictors.values()]
        observed.warnings += far_row_warnings(observed, designs)
    return model, observed


def _censored_cells(frame: "DataFrame", first: Formula, read: dict[str, Written], censored: Limits | None) -> Written:
    """Return the response's cells such as <0.5. The reader has noted those of a file, and any others are read here."""
    for name in set(frame) & set(read):
        if [name] != first.left_names:
            raise InputError(f"Column {name!r} has censored cells, and only a response that is one column may have.")
    name = first.left_names[0] if first.left_names else None
    if censored is None or name is None or frame[name].dtype.kind != "O":
        return read.get(str(name), {})
    cells, signs = censoring.stated_in([numbers.written(cell) for cell in frame[name].astype(object).fillna("")])
    values, unreadable = numbers.parse(cells, numbers.decimal_mark(cells, [], None), ())
    if unreadable:
        raise InputError(f"Row {unreadable[0]} of column {name!r} is non-numeric: {cells[unreadable[0]]!r}.")
    written: Written = {}
    censoring.noted(values, signs, written, kept_apart=censored.in_cells)
    frame[name] = values
    return written


def _time_of(data: Any, n: int, time: Any, dated: dict[str, Moments], order: int) -> Moments | None:
    """Return the rows' times. A series that names none takes its index, or else the formula's one column of dates."""
    if isinstance(time, str):
        time = columns_of(data, [time])[time].array
    elif time is None and order and (time := time_in_index(data)) is None and len(dated) == 1:
        return next(iter(dated.values()))
    found = None if time is None else checked_time(aligned(time, index_of(data), "time"))
    if found is not None and len(found.clock) != n:
        raise InputError(f"time has {len(found.clock)} rows, and the data have {n}.")
    return found


def _falling_time(frame: "DataFrame", assigned: Collection[Formula]) -> str | None:
    """Name a covariate that counts down from row to row, unless another counts up."""
    names = [name for each in assigned for name in each.right_names if frame[name].dtype.kind == "f"]
    if any(grid.is_evenly_spaced(frame[name].to_numpy()) for name in names):
        return None
    return next((name for name in names if grid.is_evenly_spaced(-frame[name].to_numpy())), None)


def _limits_of(data: Any, values: Array, censored: Limits, written: Written) -> Array:
    """Return the limits (n, 2) of all the table's rows."""
    named = columns_of(data, censored.names)
    low, high = (
        named[each] if isinstance(each, str) else aligned(each, index_of(data), "a limit") for each in censored
    )
    return Limits(low, high).for_rows(values, written)


def _require_numeric_response(first: Formula, frame: "DataFrame", family: Family, width: int | None = None) -> None:
    wanted = (family.observation_shape or (1,))[0]
    if first.left_names and all(frame[name].dtype.kind == "f" for name in first.left_names) and width in (None, wanted):
        return
    form = (
        'two columns of numbers, in the simulator\'s order: "rt + choice ~ x"'
        if family.observation_shape
        else f"one column of numbers (for cells such as <0.5, pass --censored {censoring.CELLS})"
    )
    raise InputError(f"The response, {parsing.response_of(first)}, must be {form}.")


def _response(
    first: Formula, frame: "DataFrame", family: Family, limits: Array | None, written: Written
) -> tuple[Array, Array | None]:
    """Return the response (n, k), held within its limits (n, 2); and those limits, on the response's scale.

    The limits of a function of one column, such as log(y), are in that column's units.
    """
    columns, name = frame[first.left_names], first.left_names[0]
    if written:
        censoring.require_censored(written, columns[name].to_numpy(), limits)
    of_one_column = len(first.left_names) == 1
    if limits is not None and of_one_column:
        columns = columns.assign(**{name: np.clip(columns[name].to_numpy(), *limits.T)})
    side = FittedTerms(first.left, first.text, columns, (), {})
    response = side.take_matrix()
    _require_numeric_response(first, frame, family, response.shape[1])
    if limits is None:
        return response, None
    if of_one_column and parsing.response_of(first) != name:

        def transform(points: Array) -> Array:
            return side.at(type(columns)({name: points}))[:, 0]

        limits = censoring.transformed(limits, columns[name].to_numpy(), transform, parsing.response_of(first))
    return np.clip(response, limits[:, :1], limits[:, 1:]), limits


def _model(
    family: Family,
    assigned: dict[str, Formula],
    sides: dict[str, FittedTerms],
    frame: "DataFrame",
    order: int,
    censored: bool,
) -> RegressionModel:
    """Return the regression on orthonormal covariates, unless there are too few rows for it."""
    count = len(family.parameters) + order + sum(len(each.spec.column_names) - 1 for each in sides.values())
    parsing.require_few_enough(count)
    if len(frame) < ROWS_PER_COEFFICIENT * count:
        raise InputError(
            f"Too few rows: {len(frame):,} complete ones for {count} coefficients, and each needs "
            f"{ROWS_PER_COEFFICIENT}. Leave some terms out."
        )
    designs = {name: orthonormal(assigned[name], own.take_matrix(), own.spec, frame) for name, own in sides.items()}
    covariates = np.hstack([np.zeros((len(frame), 0)), *(columns for columns, _ in designs.values())])
    terms = {name: own for name, (_, own) in designs.items()}
    return regression_on(family, terms, order, covariates if covariates.size else None, censored)


def _variables(
    columns: dict[str, Variable], types: dict[str, Any], sides: dict[str, FittedTerms], periods: dict[str, list[float]]
) -> Variables:
    """Return what a fit needs of its columns, to answer at other values of them."""
    import pandas

    def matrices(values: Columns) -> dict[str, Array]:
        factors = {
            name: pandas.Categorical.from_codes(own.astype(int), dtype=types[name])
            for name, own in values.items()
            if types[name].kind != "f"
        }
        return {name: each.at(pandas.DataFrame(values | factors)) for name, each in sides.items()}

    uses = {name: each.uses for name, each in sides.items()}
    return Variables(columns, matrices, uses, {name: sorted(set(own)) for name, own in periods.items()})
