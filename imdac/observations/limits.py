"""What `zeros=` and `censored=` ask of the data."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import ROWS_PER_COEFFICIENT, RegressionModel
from emulators.likelihood.zeros import ZERO, WithZeros
from imdac.columns import numbers
from imdac.observations.checked import Observations
from imdac.runtime.streams import stream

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

    def for_sample(self, observed: Observations) -> Array:
        """Return the limits (n, 2) of data that came with no formula."""
        return self.for_rows(observed.values, observed.source.get("censored", {}))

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
                    "Make a column that holds each row's limit, such as its detection limit or its end of follow-up."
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
    """Return limits (n, 2) for values (n,), of which the `written` ones are their own limits.

    A measured value hides its row's limit, which the likelihood does not need, but simulations do. So each draws one
    from the reverse Kaplan-Meier estimate of the limits' law, given that it lies beyond the value.
    """
    if not written:
        raise InputError(
            f'With censored="{CELLS}", some cells must be written as <0.5 or >100 are, and none is. From a file, read '
            f'them with censored="{CELLS}" too.'
        )
    limits, rng = np.tile([-np.inf, np.inf], (len(values), 1)), stream(0, "limits")
    for side, (sign, direction) in enumerate({"<": -1, ">": 1}.items()):
        censored = np.isin(values, written.get(sign, []))
        times = direction * values  # so that censoring is from the right
        ends, counts = np.unique(times[censored], return_counts=True)
        at_risk = len(times) - np.isnan(times).sum() - np.searchsorted(np.sort(times), ends)
        survival = np.r_[1, np.cumprod(1 - counts / at_risk)]
        chance = survival[np.searchsorted(ends, times, side="right")] * rng.random(len(times))
        drawn = np.r_[ends, np.inf][np.searchsorted(-survival[1:], -chance, side="right")]
        limits[:, side] = direction * np.where(censored, times, drawn)
    return limits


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


def require_enough_exact(observed: Observations, model: RegressionModel) -> None:
    """Refuse too few values that are neither zero nor censored, and a binary response under a continuous law."""
    zeros, values = isinstance(model.family, WithZeros), observed.values
    if zeros or model.censored:
        _require_enough_unmarked(observed, model, zeros)
    if not model.discrete and not model.observation_shape:
        require_not_binary(values, model.name)


def require_not_binary(values: Array, model: str) -> None:
    """Refuse values (n,) that are all one of two, for a continuous model."""
    low, high = values.min(), values.max()
    if ((values == low) | (values == high)).all():
        raise InputError(
            f"The response has only two values, {low:g} and {high:g}, so no continuous law such as {model} "
            "describes it. For a logistic regression, code it as 0 and 1, and in Python take the model "
            "imdac.Family(scipy.stats.bernoulli, p=(0.001, 0.999))."
        )


def _require_enough_unmarked(observed: Observations, model: RegressionModel, zeros: bool) -> None:
    exact = int(
        (np.asarray(model.likelihood(observed.n, observed.covariates).scheme.marks(observed.values)) == 0).sum()
    )
    needed = ROWS_PER_COEFFICIENT * sum(len(own.coordinates) for name, own in model.predictors.items() if name != ZERO)
    if exact < needed:
        raise InputError(
            f"Too few values are {'other than zero' if zeros else 'between the limits'}: {exact:,}, and this model "
            f"needs {needed}."
        )
