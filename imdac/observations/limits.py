"""The limits of `censored=`, and the cells that state their own."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.design import Design
from imdac.columns import numbers
from imdac.observations.checked import Observations

Limit = Any
"""None, a number, a column's name, or a value for each row."""
Censoring = tuple[Limit, Limit] | str
"""Two limits, or CELLS."""
CELLS = "cells"
"""Says that each censored cell states its own limit, as <0.5 does."""
Written = dict[str, list[float]]
"""The numbers of such cells, by their sign: "<" or ">"."""
SIDES = ("the lower limit", "the upper limit")


class Limits(NamedTuple):
    """The two limits of `censored=`. Both are None if they are `in_cells`."""

    low: Limit
    high: Limit

    @classmethod
    def checked(cls, censored: Any) -> "Limits":
        """Refuse what is wrong with any data."""
        if censored is True or (isinstance(censored, str) and censored == CELLS):
            return cls(None, None)
        if not isinstance(censored, tuple | list) or len(censored) != 2 or all(each is None for each in censored):
            raise InputError(
                f'censored must be (low, high), with None for one that has no limit, or "{CELLS}"; got {censored!r}.'
            )
        if any(isinstance(each, Real) and np.isnan(float(each)) for each in censored):
            raise InputError("A limit of censored= is NaN. For no limit, give None.")
        if any(isinstance(each, bool | np.bool_) for each in censored):
            raise InputError(f"The limits of censored= are values, such as (0.5, None); got {censored!r}.")
        found = cls(*censored)
        if found.are_numbers:
            found.for_rows(np.zeros(1), {})
        return found

    @property
    def in_cells(self) -> bool:
        """Whether the cells state them."""
        return self.low is None and self.high is None

    @property
    def names(self) -> list[str]:
        """The columns that they name."""
        return [each for each in self if isinstance(each, str)]

    @property
    def are_numbers(self) -> bool:
        """Whether they are the same in every row."""
        return not self.in_cells and all(each is None or isinstance(each, Real) for each in self)

    def for_sample(self, observed: Observations) -> tuple[Array, Design]:
        """Return data that came with no formula as they are recorded, and their design."""
        written = observed.source.get("censored", {})
        limits = self.for_rows(observed.values, written)
        require_censored(written, observed.values, limits)
        return with_limits(Design.plain(observed.n), observed.values, limits, self.in_cells)

    def for_rows(self, values: Array, written: Written) -> Array:
        """Return the limits (n, 2) of values (n,), once any column's name has been replaced. A missing one is none."""
        if self.in_cells:
            return _from_cells(values, written)
        n = len(values)
        limits = np.tile([-np.inf, np.inf], (n, 1))
        for side, given in enumerate(self):
            try:
                own = np.asarray(given, dtype=float)
                limits[:, side] = np.where(np.isnan(own), limits[:, side], own)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"In censored=, {SIDES[side]} must be a number, or one for each of the {n:,} rows."
                ) from error
            if own.ndim and _is_a_flag(given, own, values, side):
                raise InputError(
                    f"In censored=, {SIDES[side]} holds only 0 and 1, or true and false: it is a flag, not a limit. "
                    "Pass it as event= (--event) if it marks the events that were seen, or as below= (--below) if it "
                    "marks the values below a limit."
                )
        if (wrong := limits[:, 0] >= limits[:, 1]).any():
            low, high = limits[wrong.argmax()]
            where = "" if self.are_numbers else f", first in row {wrong.argmax()}"
            raise InputError(f"The limits of censored= are in the wrong order{where}: {low:g} is not below {high:g}.")
        return limits


def _is_a_flag(given: Any, limits: Array, values: Array, side: int) -> bool:
    """Whether limits (n,) are all 0 or 1, and the values (n,) do not pile up at them as censored ones would."""
    distinct = set(np.unique(limits[~np.isnan(limits)]))
    if np.asarray(given).dtype.kind == "b":
        return True
    beyond = values > limits if side else values < limits
    return distinct == {0, 1} and bool(beyond.any() or not ((values == limits) & (limits == 1)).any())


def _from_cells(values: Array, written: Written) -> Array:
    """Return limits (n, 2) for values (n,), of which the `written` ones are their own limits."""
    if not written:
        raise InputError(
            f'With censored="{CELLS}", some cells must be written as <0.5 or >100 are, and none is. From a file, read '
            f'them with censored="{CELLS}" too.'
        )
    return where_flagged(values, *(np.isin(values, written.get(sign, [])) for sign in "<>"))


def where_flagged(values: Array, below: Array, above: Array) -> Array:
    """Return limits (n, 2) for values (n,), of which the flagged ones are their own limits. The others' are unknown."""
    return np.c_[np.where(below, values, -np.inf), np.where(above, values, np.inf)]


def with_limits(design: Design, values: Array, limits: Array, hidden: bool) -> tuple[Array, Design]:
    """Return values (n,) within their limits (n, 2), and the design that has those.

    If only the censored rows' limits are known, so that the others' are `hidden`, each moves to the next float beyond
    it. A censored 5 then differs from a measured 5.
    """
    if not hidden:
        return np.clip(values, *limits.T), replace(design, limits=limits)
    below, above = np.isfinite(limits).T
    values = np.nextafter(values, np.select([below, above], [-np.inf, np.inf], values))
    return values, replace(design, limits=where_flagged(values, below, above), limits_beyond=values)


def stated_in(cells: list[str]) -> tuple[list[str], dict[int, str]]:
    """Return cells with each such as <0.5 cut down to its number, and the signs of those, by their place."""
    found = {place: own for place, cell in enumerate(cells) if (own := numbers.beyond_a_limit(cell))}
    bare = [found[place][1] if place in found else cell for place, cell in enumerate(cells)]
    return bare, {place: sign for place, (sign, _) in found.items()}


def noted(values: Array, signs: dict[int, str], written: Written, kept_apart: bool) -> None:
    """Add the values (n,) of cells with these signs to `written`.

    If they are `kept_apart`, each first moves to the next float beyond its limit. Then <0.1 differs from a measured
    0.1, however the rows are later sorted or filtered.
    """
    for sign, beyond in {"<": -np.inf, ">": np.inf}.items():
        places = [place for place, own in signs.items() if own == sign and not np.isnan(values[place])]
        if places:
            values[places] = np.nextafter(values[places], beyond) if kept_apart else values[places]
            written[sign] = sorted({*written.get(sign, ()), *values[places].tolist()})


def transformed(limits: Array, values: Array, transform: Callable[[Array], Array], name: str) -> Array:
    """Return the limits (n, 2) of values (n,) on the scale of a response such as log(y), which must be monotone."""
    given = np.isfinite(limits)
    points, places = np.unique(np.r_[limits[given], values], return_inverse=True)
    with np.errstate(all="ignore"):
        images = transform(points)
        rises = np.diff(images)
    if np.isnan(images).any() or not ((rises >= 0).all() or (rises <= 0).all()):
        raise InputError(
            f"The limits of censored= are in the units of the column itself, and {name} must rise or fall steadily "
            "over them and over the data. Transform the column and its limits beforehand."
        )
    direction = 1 if images[-1] > images[0] else -1
    moved = direction * limits
    moved[given] = images[places[: given.sum()]]
    return moved[:, ::direction]


def require_censored(written: Written, values: Array, limits: Array | None) -> None:
    """Refuse cells such as "<0.5", whose numbers are `written` by their sign, unless the limits censor them."""
    for side, sign in enumerate("<>"):
        for value in written.get(sign, ()):
            own = np.full(1, np.nan) if limits is None else limits[values == value, side]
            if len(own) and not ((own >= value) if sign == "<" else (own <= value)).any():
                raise InputError(
                    f"A cell holds {sign}{value:g}, and censored= (--censored) gives its row no limit that reaches "
                    f'{value:g}. To take each cell\'s own limit, pass --censored {CELLS} (censored="{CELLS}").'
                )
