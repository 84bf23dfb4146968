"""What `zeros=` and `censored=` ask of the data."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import ROWS_PER_COEFFICIENT, RegressionModel
from emulators.likelihood.zeros import ZERO, WithZeros
from imdac.observations.checked import Observations

Limit = Any
"""None, a number, a column's name, or a value for each row."""
SIDES = ("the lower limit", "the upper limit")


class Limits(NamedTuple):
    """The two limits of `censored=`."""

    low: Limit
    high: Limit

    @classmethod
    def checked(cls, censored: Any) -> "Limits":
        """Refuse what is wrong with any data."""
        if not isinstance(censored, tuple | list) or len(censored) != 2 or all(each is None for each in censored):
            raise InputError(f"censored must be (low, high), with None for one that has no limit; got {censored!r}.")
        if any(isinstance(each, Real) and np.isnan(float(each)) for each in censored):
            raise InputError("A limit of censored= is NaN. For no limit, give None.")
        found = cls(*censored)
        if found.are_numbers:
            found.for_rows({}, 1)
        return found

    @property
    def names(self) -> list[str]:
        """The columns that they name."""
        return [each for each in self if isinstance(each, str)]

    @property
    def are_numbers(self) -> bool:
        """Whether they are the same in every row."""
        return all(each is None or isinstance(each, Real) for each in self)

    def for_rows(self, frame: Any, n: int) -> Array:
        """Return the limits (n, 2) of a frame's rows. One that is missing is no limit."""
        limits = np.tile([-np.inf, np.inf], (n, 1))
        for side, given in enumerate(self):
            try:
                own = np.asarray(frame[given] if isinstance(given, str) else given, dtype=float)
                limits[:, side] = np.where(np.isnan(own), limits[:, side], own)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"In censored=, {SIDES[side]} must be a number, or one for each of the {n:,} rows."
                ) from error
        if (wrong := limits[:, 0] >= limits[:, 1]).any():
            low, high = limits[wrong.argmax()]
            where = "" if self.are_numbers else f", first in row {wrong.argmax()}"
            raise InputError(f"The limits of censored= are in the wrong order{where}: {low:g} is not below {high:g}.")
        return limits


def require_censored(written: dict[str, list[float]], values: Array, limits: Array | None) -> None:
    """Refuse cells such as "<0.5", whose numbers are `written` by their sign, unless the limits censor them."""
    for side, sign in enumerate("<>"):
        for value in written.get(sign, ()):
            own = np.full(1, np.nan) if limits is None else limits[values == value, side]
            if len(own) and not ((own >= value) if sign == "<" else (own <= value)).any():
                raise InputError(
                    f"A cell holds {sign}{value:g}, and censored= (--censored) gives its row no limit that reaches "
                    f"{value:g}. If the limit changes from row to row, put it in a column, and name that."
                )


def require_enough_exact(observed: Observations, model: RegressionModel) -> None:
    """Refuse a negative value beside zeros, and too few values that are neither zero nor censored."""
    zeros, values = isinstance(model.family, WithZeros), observed.values
    if not zeros and not model.censored:
        return
    exact = int((np.asarray(model.likelihood(observed.n, observed.covariates).marks(values)) == 0).sum())
    needed = ROWS_PER_COEFFICIENT * sum(len(own.coordinates) for name, own in model.predictors.items() if name != ZERO)
    if exact < needed:
        raise InputError(
            f"Too few values are {'other than zero' if zeros else 'between the limits'}: {exact:,}, and this model "
            f"needs {needed}."
        )
