"""The scale on which a parameter is estimated and ranked, and the range that chooses it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from emulators.arrays import Array, namespace
from emulators.errors import InputError, require_choice

SCALES = ("linear", "log", "logit")
WIDE_RATIO = 20
"""A positive range whose ends differ by this factor is taken in logs: its errors will differ about as much."""
LOGIT_PADDING = 0.01
"""A logit has poles. Where a range would touch one, the pole lies this share of the range's width beyond it."""


@dataclass(frozen=True)
class Range:
    """A parameter's range, and the scale on which the emulator works. Results are always in the parameter itself.

    Parameters
    ----------
    low, high
        The ends. Guarantees hold between them.
    scale
        "linear"; "log", for a rate or a size that spans decades; or "logit", for a share that matters near both
        ends. By default, as for a plain pair: "logit" for a range inside (0, 1) that comes close to both ends, "log"
        for a positive one whose ends differ by a factor of 20 or more, and "linear" otherwise.

    Examples
    --------
    >>> Range(0.01, 50)
    Range(low=0.01, high=50.0, scale='log')
    """

    low: float
    high: float
    scale: str | None = None

    def __post_init__(self) -> None:
        low, high = checked_ends("a parameter", (self.low, self.high))
        scale = _natural_scale(low, high) if self.scale is None else self.scale
        require_choice("scale", scale, SCALES)
        if scale == "log" and low <= 0:
            raise InputError(f"A range on the log scale must be positive, and this one starts at {low:g}.")
        for name, value in (("low", low), ("high", high), ("scale", scale)):
            object.__setattr__(self, name, value)


def checked_ends(name: str, ends: Any) -> tuple[float, float]:
    """Return a range's ends as two finite numbers in order."""
    try:
        low, high = (float(end) for end in ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"The range of {name} must be two finite numbers (low, high), not {ends!r}.")
    return low, high


def _natural_scale(low: float, high: float) -> str:
    if 0 < low <= 1 / WIDE_RATIO and 1 - 1 / WIDE_RATIO <= high < 1:
        return "logit"
    return "log" if low > 0 and high >= WIDE_RATIO * low else "linear"


@dataclass(frozen=True)
class Scale:
    """An increasing map from a parameter to its working value. The ends of its range map back exactly.

    Beside the kinds that a `Range` offers, "persistence" is -log(1 - x), "probit" is a chance's normal score, and
    "square" takes a standard deviation to its variance. A logit may be given its `poles`.
    """

    kind: str = "linear"
    ends: tuple[float, float] = (-np.inf, np.inf)
    poles: tuple[float, float] | None = field(default=None, repr=False)

    @cached_property
    def _poles(self) -> tuple[float, float]:
        if self.poles is not None:
            return self.poles
        low, high = self.ends
        first, last = (0.0, 1.0) if low >= 0 and high <= 1 else self.ends
        padding = LOGIT_PADDING * (high - low)
        return first - padding * (low == first), last + padding * (high == last)

    def _mapped(self, values: Array) -> Array:
        if self.kind == "probit":
            from scipy.special import ndtri

            return ndtri(np.clip(values, 0, 1))
        if self.kind == "square":
            return np.where(values < 0, -np.inf, values**2)
        first, last = self._poles if self.kind == "logit" else (0.0, np.inf)
        with np.errstate(divide="ignore"):
            if self.kind == "persistence":
                return 0 - np.log(np.maximum(1 - values, 0))  # 0 - 0 has no minus sign
            above = np.log(np.maximum(values - first, 0))
            return above if self.kind == "log" else above - np.log(np.maximum(last - values, 0))

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range, as working values."""
        low, high = self.ends if self.kind == "linear" else self._mapped(np.array(self.ends)).tolist()
        return low, high

    @property
    def is_unbounded(self) -> bool:
        """Whether the working value may be any number."""
        return self.bounds == (-np.inf, np.inf)

    @property
    def is_a_logarithm(self) -> bool:
        """Whether the working value is the log of the parameter or of its odds, so that differences are log ratios."""
        return self.kind == "log" or (self.kind == "logit" and self._poles == (0, 1))

    def working(self, values: Array) -> Array:
        """Map values of the parameter to working values; those that the scale cannot take become infinite."""
        if self.kind == "linear":
            return values
        return np.select([values == end for end in self.ends], self.bounds, self._mapped(values))

    def reported(self, working: Array) -> Array:
        """Undo `working`, for NumPy or JAX arrays."""
        if self.kind == "linear":
            return working
        if self.kind == "probit":
            from scipy.special import ndtr

            return ndtr(working)
        if self.kind == "square":
            return np.sqrt(np.maximum(working, 0))
        xp = namespace(working)
        with np.errstate(over="ignore"):
            if self.kind == "log":
                values = xp.exp(working)
            elif self.kind == "persistence":
                values = 1 - xp.exp(-working)
            else:
                values = self._poles[0] + (self._poles[1] - self._poles[0]) / (1 + xp.exp(-working))
        if self.is_unbounded:
            return values
        low, high = self.bounds
        values = xp.where((low <= working) & (working <= high), xp.clip(values, *self.ends), values)
        return xp.where(working == low, self.ends[0], xp.where(working == high, self.ends[1], values))

    def log_reported(self, working: Array) -> Array:
        """Return the log of `reported`, with no underflow if the scale is a logarithm."""
        if not self.is_a_logarithm:
            return np.log(self.reported(working))
        return working if self.kind == "log" else -np.logaddexp(0, -working)

    def slope(self, working: Array) -> Array:
        """Return the derivative of `reported`."""
        if self.kind == "logit":
            return (self._poles[1] - self._poles[0]) / (2 * np.cosh(working / 2)) ** 2
        if self.kind == "persistence":
            return np.exp(-working)
        return np.exp(working) if self.kind == "log" else np.ones_like(working)


LINEAR = Scale()
LOG = Scale("log", (0.0, np.inf))
LOGIT = Scale("logit", (0.0, 1.0), poles=(0.0, 1.0))
PROBIT = Scale("probit", (0.0, 1.0))
SQUARE = Scale("square", (0.0, np.inf))
