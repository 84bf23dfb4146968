"""How a response was recorded: within limits, with a flag for its event, or as successes in some trials."""

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from imdac.columns.frames import aligned, as_series, index_of, plain
from imdac.formulas.frame import columns_of
from imdac.observations.checked import Observations
from imdac.observations.limits import Limits, where_flagged

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Column = Any
"""A column's name, or a value for each row."""
YES, NO = {"yes", "y", "true", "t"}, {"no", "n", "false", "f"}
"""The labels, in lower case, that say which they are."""
SHARES_ROUNDED, WHOLE = 0.005, 0.25
"""A share may have been rounded to two decimals, as long as that leaves its count within so much of a whole number."""
MOST_TRIALS = 1e15
"""Larger numbers are not all whole in double precision."""


class Recording(NamedTuple):
    """The arguments `censored=`, `trials=`, `event=` and `below=`."""

    limits: Limits | None = None
    trials: Column = None
    event: Column = None
    below: Column = None

    @classmethod
    def checked(cls, censored: Any, trials: Column, event: Column, below: Column) -> "Recording":
        """Refuse what is wrong with any data."""
        found = cls(None if censored is None else Limits.checked(censored), trials, event, below)
        if found.limits and found.has_flags:
            raise InputError("Give either the limits, with censored=, or the flags, with event= and below=; not both.")
        for role, given in found.columns.items():
            if (
                not isinstance(given, str)
                and np.ndim(plain(given)) != 1
                and not (role == "trials" and isinstance(given, Real))
            ):
                raise InputError(f"{role}= is a column's name, or a value for each row; got {given!r}.")
        return found

    @property
    def columns(self) -> dict[str, Column]:
        """Those of the last three that were given."""
        return {role: given for role, given in zip(self._fields[1:], self[1:]) if given is not None}

    @property
    def has_flags(self) -> bool:
        """Whether a flag marks the censored rows."""
        return self.event is not None or self.below is not None

    @property
    def is_censored(self) -> bool:
        """Whether any value may be censored."""
        return self.limits is not None or self.has_flags

    @property
    def hides_limits(self) -> bool:
        """Whether only the censored rows' limits are known."""
        return self.has_flags or bool(self.limits and self.limits.in_cells)

    @property
    def names(self) -> list[str]:
        """The columns that it names."""
        named = [given for given in self.columns.values() if isinstance(given, str)]
        return named + (self.limits.names if self.limits else [])

    def label(self, role: str) -> str:
        """Name one of its columns."""
        return given if isinstance(given := self.columns[role], str) else f"{role}="

    def add_columns(self, data: Any, frame: "DataFrame") -> None:
        """Put its columns beside a formula's, so that a row which lacks one is dropped and counted too."""
        for role, given in self.columns.items():
            if isinstance(given, str):
                column = columns_of(data, [given])[given]
            elif isinstance(given, Real):
                column = np.full(len(frame), given)
            else:
                column = as_series(aligned(plain(given), index_of(data), role))
            if len(column) != len(frame):
                raise InputError(f"{role}= has {len(column):,} rows, and the data have {len(frame):,}.")
            frame[self.label(role)] = column

    def flagged_limits(self, frame: "DataFrame", values: Array) -> Array:
        """Return the limits (n, 2) that the flags give to the values (n,) of a frame's complete rows."""
        none = np.zeros(len(frame), dtype=bool)
        below = none if self.below is None else _flags(frame[self.label("below")], "below")
        above = none if self.event is None else ~_flags(frame[self.label("event")], "event")
        if (both := below & above).any():
            raise InputError(
                f"Row {frame.index[both.argmax()]} is flagged both as below its value and, by event=, as above it. "
                "A value that is below a limit has had its event."
            )
        return where_flagged(values, below, above)

    def counted(self, frame: "DataFrame", values: Array) -> tuple[Array, Array | None, list[str]]:
        """Return the successes (n,) and any trials (n,) of a frame's complete rows, and any warning."""
        if self.trials is None:
            return values, None, []
        column = frame[self.label("trials")]
        trials = column.to_numpy() if column.dtype.kind == "f" else np.full(len(frame), np.nan)
        if (wrong := ~((trials >= 0) & (trials <= MOST_TRIALS) & (trials == np.rint(trials)))).any():
            raise InputError(
                f"The trials must be whole numbers, and not negative; row {frame.index[wrong.argmax()]} has "
                f"{column.iloc[wrong.argmax()]}."
            )
        if not trials.any():
            raise InputError("Every row has zero trials, so there is nothing to fit.")
        said, counts = [], values * trials
        is_whole = np.abs(counts - np.rint(counts)) <= np.minimum(SHARES_ROUNDED * trials, WHOLE)
        if (values != np.rint(values)).any() and (values >= 0).all() and (values <= 1).all():
            if not is_whole.all():
                row = is_whole.argmin()
                raise InputError(
                    f"In row {frame.index[row]}, a share of {values[row]:g} of {trials[row]:g} trials is a fraction, "
                    "not a whole number of successes. Give the counts themselves."
                )
            values, said = np.rint(counts), ["The response holds shares, which were turned into counts of the trials."]
        if (excess := values > trials).any():
            row = excess.argmax()
            raise InputError(
                f"Row {frame.index[row]} has more successes than trials: {values[row]:g} of {trials[row]:g}. trials= "
                "names the total, not the failures."
            )
        return values, trials, said


def _flags(column: "Series", role: str) -> Array:
    """Read 0 and 1, or true and false; or, for an event, R's 1 and 2."""
    distinct = sorted(column.unique())
    if column.dtype.kind != "f":
        words = column.astype(str).str.strip().str.casefold()
        if set(words) <= YES | NO | {"0", "1", "0.0", "1.0"}:
            return np.asarray(words.isin(YES | {"1", "1.0"}))
    elif set(distinct) <= {0, 1}:
        return np.asarray(column == 1)
    elif set(distinct) <= {1, 2} and role == "event":
        return np.asarray(column == 2)
    meaning = (
        "the event was seen; or R's 2 for that, and 1 for none" if role == "event" else "the value is below its limit"
    )
    shown = ", ".join(f"{each:g}" if isinstance(each, float) else repr(each) for each in distinct[:6])
    raise InputError(
        f"{role}= takes a flag that is 1 or true where {meaning}. It holds {shown}{', ...' * (len(distinct) > 6)}."
    )


def as_successes(column: "Series") -> tuple[Array, str]:
    """Return a response of two labels as 0 and 1, and the success. That is a "yes", or else the second level."""
    levels = list(column.cat.categories)
    used = list(column.cat.remove_unused_categories().cat.categories)
    levels = levels if len(levels) == 2 else used
    words = [str(level).strip().casefold() for level in levels]
    if set(words) <= YES | NO:
        yes = [level for level, word in zip(levels, words) if word in YES]
        return column.isin(yes).to_numpy(dtype=float), str(yes[0]) if yes else "yes"
    if len(levels) != 2:
        listed = ", ".join(repr(str(level)) for level in levels[:6]) + ", ..." * (len(levels) > 6)
        raise InputError(
            f"A binary response has two labels, and {column.name} has {len(levels)}: {listed}. Name the success, "
            f"as in I({column.name} == {str(levels[-1])!r}) ~ x."
        )
    return (column == levels[1]).to_numpy(dtype=float), str(levels[1])


def kinds_of_row(observed: Observations, model: RegressionModel, recording: Recording, success: str | None) -> str:
    """Count each kind of row, for a table's header."""
    design, values = observed.design_for(model), observed.values
    if success is not None:
        trials = observed.n if design.trials is None else int(design.trials.sum())
        label = f"; a success is {success}" * bool(success)
        return f"{int(values.sum()):,} successes in {trials:,} trials{label}"
    if (marks := model.likelihood(design).scheme.marks(values)) is None:
        return ""
    exact, below, above = (int(np.sum(marks == mark)) for mark in (0, -1, 1))
    if not model.censored:
        return f"{above:,} zeros, {exact:,} other values"
    kinds = [f"{exact:,} {'exact values' if recording.event is None else 'events'}"]
    kinds += [f"{below:,} censored below"] * bool(below or recording.below is not None)
    return ", ".join(kinds + [f"{above:,} censored above"] * bool(above or recording.event is not None))
