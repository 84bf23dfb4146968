"""From a data frame and formulas to a regression model, and its observations."""

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.densities.stable import regression_on
from emulators.errors import InputError
from emulators.families.binomial import Binomial
from emulators.likelihood.model import RegressionModel, fewest_rows
from emulators.models.family import Family
from imdac.columns import grid, numbers
from imdac.columns.frames import aligned, index_of, plain
from imdac.columns.times import checked_time, in_years, time_in_index
from imdac.columns.zones import Moments
from imdac.formulas import at_sites, parsing
from imdac.formulas.at_sites import Levels
from imdac.formulas.design import fitted_design
from imdac.formulas.frame import columns_of, complete_rows, names_of, typed
from imdac.formulas.parsing import Formula, Formulas
from imdac.formulas.terms import FittedTerms
from imdac.formulas.variables import Columns, Variable, Variables
from imdac.observations import groups, sufficiency
from imdac.observations import limits as censoring
from imdac.observations.checked import Observations, require_in_support, require_usable, why_so_many, with_times
from imdac.observations.far_rows import far_row_warnings
from imdac.observations.limits import Limits, Written
from imdac.observations.recording import Recording, as_successes, kinds_of_row
from imdac.observations.spool import spooled

if TYPE_CHECKING:
    from pandas import DataFrame

Frame = Any
"""A pandas, Polars or Arrow table, or a dict of columns."""


def formulas_for(data: Frame, texts: Formulas, recording: Recording) -> list[Formula]:
    """Parse formulas for a table. A dot stands for its named columns, other than the response's own."""
    names = [name for name in names_of(data) if isinstance(name, str) and not name.startswith("#")]
    return parsing.parse(texts, [name for name in names if name not in recording.names])


def prepare_regression(
    data: Frame,
    family: Family,
    texts: Formulas,
    order: int,
    time: Any,
    recording: Recording,
    levels: Levels | None = None,
) -> tuple[RegressionModel, Observations]:
    """Check a frame against formulas, and drop its incomplete rows aloud. In a series, those are gaps.

    A site gives its factors' `levels`, if only none. Its design is then of the formulas' own columns.
    """
    data = plain(data)
    parsed, read = formulas_for(data, texts, recording), getattr(data, "attrs", {}).get("imdac", {})
    assigned, first = parsing.by_parameter(parsed, family.parameters), parsed[0]
    frame, grouped_by = columns_of(data, parsing.columns_named(parsed, groups=False)), parsing.column_of_groups(parsed)
    if grouped_by and order:
        raise InputError(
            "ar= cannot be used with random effects: it takes all the rows for one series, and groups are independent. "
            "For trends that differ, give the time a random slope, as in y ~ t + (t | g)."
        )
    if grouped_by:  # it may be a covariate too
        frame[f"the labels of {grouped_by}"] = groups.labels_of(data, grouped_by)
    written = _censored_cells(frame, first, read.get("censored", {}), recording.limits)
    recording.add_columns(data, frame)
    dated, all_rows = typed(frame), len(frame)
    if levels is not None:
        at_sites.with_levels(frame, parsed, levels)
    time = read["time"] if time is None and read and read["time"] in data else time
    time_name, time = time if isinstance(time, str) else None, _time_of(data, all_rows, time, dated, order)
    if not isinstance(family, Binomial):
        _require_numeric_response(first, frame, family)
    limits = recording.limits and _limits_of(data, frame[first.left_names[0]].to_numpy(), recording.limits, written)

    frame, time, warnings = complete_rows(frame, time)
    labels = frame.pop(f"the labels of {grouped_by}").array.remove_unused_categories() if grouped_by else None
    if order and time is None and (falling := _falling_time(frame, assigned.values())):
        frame = frame.iloc[::-1].copy()
        warnings.append(f"The rows were taken to be newest first, since {falling} falls. If they are not, set time=.")
    success = _with_successes(frame, first, recording) if isinstance(family, Binomial) else None
    for name in frame:
        if name in dated:
            frame[name] = in_years(frame[name].to_numpy())
        elif frame[name].dtype.kind != "f" and name not in (levels or ()):
            frame[name] = frame[name].cat.remove_unused_categories()
            parsing.require_few_enough(len(frame[name].cat.categories))
    rows = frame.index.to_numpy()

    limits = None if limits is None else limits[rows]
    if recording.has_flags:
        limits = recording.flagged_limits(frame, frame[first.left_names[0]].to_numpy())
    response, limits = _response(first, frame, family, limits, written, recording.has_flags)
    periods: dict[str, list[float]] = {}
    sides = {
        name: FittedTerms(each.right, each.text, frame[each.right_names], dated.keys(), periods)
        for name, each in assigned.items()
    }
    if levels is None:
        _require_enough_rows(family, sides, len(frame), order)
    design, terms = fitted_design(len(frame), sides) if levels is None else at_sites.raw_design(frame, sides)
    covariates = design.covariates if levels is None else design.covariates[:0].copy()  # a site's model holds no row
    model = regression_on(family, terms, order, covariates if design.covariates.size else None, recording.is_censored)
    response, trials, said = recording.counted(frame, response.reshape(-1, *family.observation_shape))
    design = replace(design, trials=trials)
    if limits is not None:
        response, design = censoring.with_limits(design, response, limits, recording.hides_limits)
    if labels is not None:
        design = replace(design, groups=labels.codes.astype(int))
        effects = groups.effects_of(model, design, assigned, frame, labels)
        effects = groups.by_summaries_if_large(effects, model.likelihood(design), response)
        model = regression_on(family, model.terms, 0, model.covariates, model.censored, effects)

    source = dict(read["source"]) if read and read["rows"] == len(data) else {}
    source["column"] = repr(parsing.response_of(first))
    source["rows_used"] = source.get("rows_used", all_rows) - (all_rows - len(frame))
    source["rows_dropped"] = source.get("rows_dropped", 0) + all_rows - len(frame)
    source |= {"time": time_name} if time_name else {}
    warnings = [*read.get("warnings", ()), *warnings, *said]
    observed = with_times(
        Observations(spooled(response), None, model.covariates, source, warnings, rows=rows, design=design), time
    )
    if levels is None:
        require_usable(observed, model, rows)
    else:
        require_in_support(observed, model, rows)
        observed.source |= {
            "success": success,
            "offsets": {name: side.offsets for name, side in sides.items() if side.offsets},
        }
    columns = {
        name: Variable.of(frame[name], name in dated, dated[name].zone if name in dated else None)
        for formula in assigned.values()
        for name in formula.right_names
    }
    if order:
        plain_series = RegressionModel(family, order=order)
        steps, said = grid.steps_for(plain_series, observed.instants, grid.in_file_order(rows), observed.n)
        observed.design, observed.warnings = replace(design, steps=steps - steps[0]), observed.warnings + said
        columns = {name: each.in_a_series(steps, time and time.clock) for name, each in columns.items()}
    if columns:
        observed.variables = _variables(columns, dict(frame.dtypes), sides, periods)
    if levels is not None:
        return model, observed
    if columns:
        designs = [design.covariates[:, each.columns] for each in model.predictors.values()]
        observed.warnings += far_row_warnings(observed, designs)
    return model, examined(observed, model, recording, success)


def examined(
    observed: Observations, model: RegressionModel, recording: Recording, success: str | None = None
) -> Observations:
    """Refuse data that hold too little. Otherwise count their kinds of row, and name any separation."""
    sufficiency.require_enough(observed, model)
    success = success or ("1" if isinstance(model.family, Binomial) and success is None else success)
    if kinds := kinds_of_row(observed, model, recording, success):
        observed.source = observed.source | {"kinds": kinds}
    observed.warnings = observed.warnings + sufficiency.separation(observed, model)
    return observed


def _with_successes(frame: "DataFrame", first: Formula, recording: Recording) -> str:
    """Turn a binomial's response of two labels into 0 and 1. Say what a success is, unless the response counts them."""
    name = parsing.response_of(first)
    if recording.trials is not None and name not in frame:
        return ""
    if name not in frame:
        return f"that {name} is true, or 1"
    if frame[name].dtype.kind == "f":
        return f"{name} = 1" * (recording.trials is None)
    if frame[name].dtype.kind == "M" or recording.trials is not None:
        raise InputError(f"The response, {name}, must be a count of successes; or, with no trials=, two labels.")
    frame[name], label = as_successes(frame[name])
    return f"{name} = {label!r}"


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
    are_numbers = width is not None or all(frame[name].dtype.kind == "f" for name in first.left_names)
    if first.left_names and are_numbers and width in (None, wanted):
        return
    form = (
        'two columns of numbers, in the simulator\'s order: "rt + choice ~ x"'
        if family.observation_shape
        else f"one column of numbers (for cells such as <0.5, pass --censored {censoring.CELLS}; "
        'for two labels, take the "binomial" model)'
    )
    raise InputError(f"The response, {parsing.response_of(first)}, must be {form}.")


def _response(
    first: Formula, frame: "DataFrame", family: Family, limits: Array | None, written: Written, recorded_by_flags: bool
) -> tuple[Array, Array | None]:
    """Return the response (n, k), and any limits (n, 2) on its scale.

    The limits of a function of one column, such as log(y), are in that column's units.
    """
    _require_numeric_response(first, frame, family, (family.observation_shape or (1,))[0])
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
    if not of_one_column and recorded_by_flags:
        limits = censoring.where_flagged(response[:, 0], *np.isfinite(limits).T)
    if of_one_column and parsing.response_of(first) != name:

        def transform(points: Array) -> Array:
            return side.at(type(columns)({name: points}))[:, 0]

        limits = censoring.transformed(limits, columns[name].to_numpy(), transform, parsing.response_of(first))
    return response, limits


def _require_enough_rows(family: Family, sides: dict[str, FittedTerms], n: int, order: int) -> None:
    count = len(family.parameters) + order + sum(len(each.columns) - 1 for each in sides.values())
    parsing.require_few_enough(count)
    if n < (needed := fewest_rows(family, count)):
        raise InputError(
            f"Too few rows: {n:,} complete ones for {count} coefficients, which need {needed}."
            f"{why_so_many(RegressionModel(family))} Leave some terms out."
        )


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
