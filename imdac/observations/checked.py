"""Data as the rest of the package sees it, checked once on the way in."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.families.binomial import Binomial
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.zeros import WithZeros
from emulators.models.dependence import with_steps
from emulators.models.design import Design
from emulators.models.family import Family
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.simulators.simulator import checked_covariates
from imdac.columns import codes, grid, numbers
from imdac.columns.frames import aligned, index_of, plain
from imdac.columns.times import checked_time, positions, time_in_index, time_order
from imdac.columns.zones import Moments
from imdac.formulas.variables import Variables
from imdac.observations.spool import Spool, spooled

MAX_WITH_COVARIATES = 100_000
"""Calibration simulates at every row's covariates, so they must all stay in memory."""


@dataclass
class Observations:
    """Finite observations, in time order where that is known, as `imdac.read` returns them.

    Attributes
    ----------
    n
        The number of observations.
    values
        The observations, as an array.
    time
        Their dates or times, if known, on their own clock.
    source
        Where they came from, and how many rows were used and dropped.
    warnings
        What the reader dropped or doubts.
    """

    spool: Spool = field(repr=False)
    time: Array | None = field(default=None, repr=False)
    covariates: Array | None = field(default=None, repr=False)
    source: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # For a series: each observation's place among the rows, missing ones included; and dates that nobody asked for.
    places: Array | None = field(default=None, repr=False)
    found_time: Array | None = field(default=None, repr=False)
    order_in_doubt: str | None = field(default=None, repr=False)  # the warning for a model that depends on the order
    variables: Variables | None = field(default=None, repr=False)  # those of a formula
    # The time that has passed, where the clock of `time` or `found_time` may jump; and that clock's zone.
    instants: Array | None = field(default=None, repr=False)
    zone: str | None = field(default=None, repr=False)
    rows: Array | None = field(default=None, repr=False)  # a formula's: each observation's row in the user's table
    design: Design | None = field(default=None, repr=False)  # where a formula, limits or trials tell the rows apart

    def design_for(self, model: Model) -> Design:
        # Internal: the design under which a model's likelihood takes these data.
        return self.design or Design.of_block(model, self.n, self.covariates)

    @property
    def n(self) -> int:
        return self.spool.n

    @property
    def values(self) -> Array:
        return self.spool.read(0, self.n).copy()


def with_times(observed: Observations, time: Moments | None) -> Observations:
    """Return observations with their times, which are in order. A repeated hour with no zone stays moved on."""
    if time is None:
        return observed
    clock = time.instant if time.zone is None else time.clock
    return replace(observed, time=clock, instants=time.instant, zone=time.zone)


Data = ArrayLike | Iterable[float | str | None] | Observations
"""A list, an array, a pandas or Polars column, or the result of `imdac.read`."""
Times = ArrayLike | Iterable[date | str | None]
"""Dates, times or numbers, one for each observation."""


def as_numbers(data: Any) -> Array:
    """Return the data as floats, with NaN for what is missing."""
    if isinstance(data, str | bytes | dict | set) or not hasattr(data, "__iter__"):
        raise InputError(
            f"The data must be a list, array or column, not {type(data).__name__}. For a file, use imdac.read."
        )
    try:
        raw = np.asarray(data if hasattr(data, "__len__") else list(data))
    except ValueError as error:
        raise InputError("The data's rows have different lengths.") from error
    if raw.ndim == 0 or raw.dtype.kind in "cMm":
        raise InputError(f"The data are non-numeric: expected real numbers, and got {raw.dtype} of shape {raw.shape}.")
    if raw.dtype.kind in "biuf":
        values = raw.astype(float, copy=False)
    else:
        cells = [numbers.written(cell) for cell in raw.ravel().tolist()]
        values, unreadable = numbers.parse(cells, numbers.decimal_mark(cells, [], None), set())
        if unreadable:
            raise InputError(f"The data are non-numeric: position {unreadable[0]} holds {cells[unreadable[0]]!r}.")
        values = values.reshape(raw.shape)
    return values


def prepare(
    data: Data,
    model: Model,
    time: Times | None,
    covariates: ArrayLike | None,
    limits_of: Callable[[Observations], tuple[Array, Design]] | None = None,
) -> Observations:
    """Check data against the model, drop missing values aloud, and attach the covariates that it needs.

    For a censored model, `limits_of` gives the values that are kept as they are recorded, and their design.
    """
    if isinstance(data, Observations) and time is None and covariates is None:
        observed = replace(data, warnings=list(data.warnings))
        if model.size == 1 and (data.n, *data.spool.row_shape) == model.observation_shape:  # the vector, as a column
            observed = Observations(spooled(data.values[None]), None, None, data.source, observed.warnings)
    elif isinstance(data, Observations):
        raise InputError("Data from imdac.read bring their own time and covariates. Name those columns there.")
    else:
        data = plain(data)
        if time is None and (isinstance(model, VaryingScale) or model.series):
            time = time_in_index(data)
        time, covariates = aligned(time, index_of(data), "time"), aligned(covariates, index_of(data), "covariates")
        observed = _from_arrays(as_numbers(data), model, time, covariates)
    if limits_of is not None:
        values, observed.design = limits_of(observed)
        observed.spool = spooled(values)
    require_usable(observed, model)
    steps = _steps(observed, model) if model.series else None
    _attach_covariates(observed, model)
    if steps is not None:
        observed.covariates = with_steps(observed.covariates, steps)
    return observed


def _about_incomplete_vectors(rows: Array, model: Model) -> str:
    """Say that vectors with a missing entry are dropped; or refuse the data, if what is left will not do."""
    incomplete, (row, entry) = np.isnan(rows).any(axis=1), np.argwhere(np.isnan(rows))[0] + 1
    found = (
        f"{incomplete.sum():,} of {len(rows):,} vectors lack an entry, first entry {entry} of vector {row}. The model "
        "takes only whole vectors, so"
    )
    advice = (
        "For repeated measures, make a long table with a row for each measure, and fit a formula such as "
        "y ~ time + (1 | subject), which takes any number of rows from each subject."
    )
    if incomplete.all() or model.size == len(rows):
        left = (
            "none is left" if incomplete.all() else f"too few are left for this emulator, which needs all {model.size}"
        )
        raise InputError(f"{found} {left}. {advice}")
    return f"Dropped some rows: {found} those were left out. {advice}"


def _from_arrays(values: Array, model: Model, time: Any, covariates: Any) -> Observations:
    if model.size == 1 and values.shape in (model.observation_shape, (*model.observation_shape, 1)):
        values = values.reshape(1, *model.observation_shape)
    if values.shape[1:] == (1,) and not model.observation_shape:
        values = values[:, 0]
    if not values.size:
        raise InputError("The data are empty.")
    rows = values.reshape(len(values), -1)
    if (infinite := np.isinf(rows).any(axis=1)).any():
        raise InputError(f"The data hold infinite values, first at position {infinite.argmax()}. Remove them.")
    if covariates is None and model.covariates is not None and len(model.covariates) == len(values):
        covariates = model.covariates
    time = None if time is None else checked_time(time)
    covariates = None if covariates is None else checked_covariates(plain(covariates))
    for name, column in (("time", time and time.clock), ("covariates", covariates)):
        if column is not None and len(column) != len(values):
            raise InputError(f"{name} has {len(column)} rows, and the data have {len(values)}.")

    missing = np.isnan(rows).any(axis=1)
    if time is not None:
        missing |= np.isnan(time.clock)
    warnings = [f"Dropped {missing.sum():,} missing of {len(values):,} values."] if missing.any() else []
    if model.observation_shape and np.isnan(rows).any():
        warnings = [_about_incomplete_vectors(rows, model)]
    places = None
    if missing.any() or time is not None:
        kept = np.flatnonzero(~missing)
        if time is not None:
            order, time, clock_warnings = time_order(time.take(kept))
            kept, warnings = kept[order], warnings + clock_warnings
        values, places = values[kept], grid.in_file_order(kept) if model.series else None
        covariates = None if covariates is None else covariates[kept]

    spool = spooled(values)
    for code, count in codes.suspects(spool.chunks()).items():
        warnings.append(
            f"The value {code:g} occurs {count:,} times and looks like a code for missing data, but was fitted. "
            "If it is one, replace it with NaN."
        )
    return with_times(Observations(spool, None, covariates, {}, warnings, places), time)


def require_usable(observed: Observations, model: Model, rows: Array | None = None) -> None:
    """Refuse data that the model cannot be fitted to. `rows` (n,) are their numbers, for a message."""
    if observed.n == 0:
        raise InputError("The data are empty: every value is missing.")
    if observed.spool.row_shape != model.observation_shape:
        expected, actual = (
            f"(n{''.join(f', {k}' for k in s)})" for s in (model.observation_shape, observed.spool.row_shape)
        )
        raise InputError(f"The {model.name} model takes data of shape {expected}, and these have shape {actual}.")
    if model.size not in (None, observed.n):
        raise InputError(
            f"This emulator is for data of n = {model.size} alone, and these have {observed.n:,} usable observations. "
            f"Another size needs fresh simulation: train again, with n={observed.n}."
        )
    fewest = model.min_observations if isinstance(model, RegressionModel) else max(2, model.min_observations)
    if observed.n < fewest and not model.size:
        raise InputError(
            f"Too few points: {observed.n}. The {model.name} model needs at least {fewest}.{why_so_many(model)}"
        )
    low, high = np.inf, -np.inf
    for chunk in observed.spool.chunks():
        low, high = min(low, chunk.min()), max(high, chunk.max())
    if low < 0 and isinstance(model, RegressionModel) and isinstance(model.family, WithZeros):
        raise InputError(f"With zeros, the data are amounts and cannot be negative; found {low:g}.")
    if low < model.lowest_value:
        raise InputError(f"The {model.name} model's data cannot be negative; found {low:g}. Choose another model.")
    if isinstance(model, RegressionModel):
        require_in_support(observed, model, rows)
    if low == high and (model.space.location_scale or not (model.size or model.discrete)):  # all-zero counts are data
        raise InputError(f"The data are constant: every value is {low:g}. Check the column.")


def why_so_many(model: Model) -> str:
    """Give the reason for a family's limit on the rows, after a space, if it is more than the model needs."""
    each = model.family.rows_per_coefficient if isinstance(model, RegressionModel) else 1
    return f" With fewer than {each} for each coefficient, audits found its intervals too short." * (each > 1)


def require_in_support(observed: Observations, model: RegressionModel, rows: Array | None) -> None:
    """Refuse values that the family cannot give."""
    values, family = observed.values, model.family.with_trials(observed.design.trials if observed.design else None)
    tiny = np.abs(values) < np.finfo(float).tiny  # a censored zero has been moved to the next float
    if not (outside := np.flatnonzero(family.impossible(np.where(tiny, 0, values)))).size:
        return
    first = ", ".join(f"{value:g}" for value in np.where(tiny, 0, values)[outside[:1]].flat)
    place = f"observation {outside[0] + 1:,}" if rows is None else f"row {rows[outside[0]]}"
    if model.discrete and not model.observation_shape:
        advice = _about_a_count(values, float(values[outside[0]]), family)
    elif not tiny[outside].all():
        advice = "Choose another family, or leave those rows out."
    elif model.censored:
        advice = "A time or an amount cannot be zero: give the least value that could be measured, or leave it out."
    else:
        advice = "Add zeros=True (--zeros), or censored= if they lie below a limit."
    count = f"{len(outside):,} values lie" if len(outside) > 1 else "One value lies"
    raise InputError(
        f"{count} outside the support of the {model.name} family, the first being {first}, in {place}. {advice}"
    )


def _about_a_count(values: Array, wrong: float, family: Family) -> str:
    """Say what is wrong with one of some values (n,), as a count."""
    is_binomial = isinstance(family, Binomial)
    if wrong < 0:
        return "A count cannot be negative." + " Code the outcomes as 0 and 1." * is_binomial
    if is_binomial and wrong != round(wrong) and values.max() <= 1:
        return "These look like shares. Give each row's number of trials too, with trials= (--trials)."
    if wrong != round(wrong):
        return "A count is a whole number, not a fraction." + (
            " For a rate, fit the counts with offset(np.log(exposure))." * (not is_binomial)
        )
    if is_binomial:
        return (
            "Without trials= (--trials), each row is one trial, and its value is 0 or 1. If the values are two codes, "
            "name the success, as in I(y == 2) ~ x."
        )
    return "Choose another family, or leave those rows out."


def _steps(observed: Observations, model: Model) -> Array:
    """Return a series' steps. Dates that the reader came upon are used if they can be."""
    if observed.n > grid.MAX_SERIES:
        raise InputError(f"For a series the limit is {grid.MAX_SERIES:,} points. Aggregate them (--daily).")
    instants = observed.time if observed.instants is None else observed.instants
    if observed.time is None and instants is not None:
        try:
            if not (instants[1:] >= instants[:-1]).all():
                raise InputError("They are out of order, or some are missing; to sort by them, name them (--time).")
            grid.steps_for(model, instants, observed.places, observed.n)
            observed.time = observed.found_time
        except InputError as error:
            observed.warnings.append(f"The file's dates were not used, so each row is one step of the series. {error}")
    steps, warnings = grid.steps_for(model, None if observed.time is None else instants, observed.places, observed.n)
    observed.warnings += warnings + [observed.order_in_doubt or ""] * bool(observed.order_in_doubt)
    return steps


def _attach_covariates(observed: Observations, model: Model) -> None:
    if model.covariates is None and observed.covariates is not None:
        raise InputError(f"The {model.name} model takes no covariates.")
    if (isinstance(model, VaryingScale) or model.covariates is not None) and observed.n > MAX_WITH_COVARIATES:
        raise InputError(
            f"With times or covariates, the limit is {MAX_WITH_COVARIATES:,} points. Aggregate them (--daily)."
        )
    if isinstance(model, VaryingScale):
        if observed.time is None:
            raise InputError(f"The {model.name} model needs each observation's time: pass time= (--time).")
        if len(np.unique(observed.time)) < 2 * model.space.n_parameters:
            raise InputError(f"The {model.name} model needs at least {2 * model.space.n_parameters} distinct times.")
        observed.covariates = model.time_covariates(positions(observed.time))
    elif model.covariates is not None:
        if observed.covariates is None and len(model.covariates) == observed.n:
            observed.covariates = model.covariates
        if observed.covariates is None or observed.covariates.shape[1] != model.covariates.shape[1]:
            raise InputError(
                f"This model needs covariates= (--covariate) of shape {(observed.n, model.covariates.shape[1])}."
            )
