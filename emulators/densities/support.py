"""The values that one observation can take, and their map to the whole real line, where the mixture lies."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, Weights
from emulators.errors import InputError

MOST_CATEGORIES, MOST_MASSES = 10, 4
MASS_SHARE = 0.002
"""A value has a point mass if it makes up this share of the simulations. Rounding to single precision gives less."""
ROUNDED_SHARE = 0.5
"""The other values lie on a grid if fewer than this share of them are distinct."""
NEAR_AN_END, FEWEST_AT_AN_END = 0.02, 20
"""A round number is an end if no value lies beyond it, and so many lie within this share of the values' span."""
FARTHEST = 200.0
"""Stands for infinity on the real line, where the simulations have a spread of one."""


class Placed(NamedTuple):
    """Observations on the real line. Each belongs to a class, which has a mixture of its own.

    A count or a point mass is the interval from `place` to `place + width`. Any other value has a width of zero.
    """

    place: Array
    width: Array
    classes: Array


@dataclass(frozen=True)
class Support:
    """The number lies between `low` and `high`, may be `whole`, and has point `masses` or else comes with a category.

    Its place is (T(y) - shift) / stretch. T is a logit between two ends, a log beside one, and otherwise
    asinh((y - centre) / spread). The classes are the categories; or all other values, and then each point mass.
    """

    low: float = -np.inf
    high: float = np.inf
    centre: float = 0.0
    spread: float = 1.0
    shift: float = 0.0
    stretch: float = 1.0
    whole: bool = False
    masses: tuple[float, ...] = ()
    categories: tuple[float, ...] = ()
    category_column: int = 1

    def to_weights(self) -> Weights:
        """Return the fields as arrays, for a checkpoint."""
        return {name: np.atleast_1d(np.array(value, dtype=float)) for name, value in vars(self).items()}

    @classmethod
    def from_weights(cls, weights: Weights) -> "Support":
        """Undo `to_weights`."""
        values: dict[str, Any] = {
            field.name: (type(field.default), weights[field.name].tolist()) for field in fields(cls)
        }
        return cls(**{name: kind(value if kind is tuple else value[0]) for name, (kind, value) in values.items()})

    @property
    def n_classes(self) -> int:
        """The number of mixtures."""
        return len(self.categories) or 1 + len(self.masses)

    @property
    def has_widths(self) -> bool:
        """Whether some values have a probability, and not a density."""
        return self.whole or bool(self.masses)

    def in_words(self) -> str:
        """Name the kind of observation."""
        low, high = (self.low + 0.5, self.high - 0.5) if self.whole else (self.low, self.high)
        words = ("a whole number" if self.whole else "a number") + f" from {low:g}" * bool(np.isfinite(low))
        words += f" up to {high:g}" * bool(np.isfinite(high))
        for kind, values in (("a category", self.categories), ("a point mass", self.masses)):
            words += f", with {kind} ({', '.join(f'{value:g}' for value in values)})" * bool(values)
        return words

    def numbers(self, y: Array) -> Array:
        """Return observations without their categories."""
        return y[..., 1 - self.category_column] if self.categories else y

    def classes(self, y: Array) -> Array:
        """Return each observation's class."""
        if self.categories:
            return np.searchsorted(self.categories[:-1], y[..., self.category_column])
        return sum(((y == mass) * index for index, mass in enumerate(self.masses, 1)), np.zeros(y.shape, dtype=int))

    def impossible(self, y: Array) -> Array:
        """Return which observations the simulator cannot give."""
        number = self.numbers(y)
        outside = (number < self.low) | (number > self.high) | (self.whole & (number != np.rint(number)))
        if self.categories:
            return outside | ~np.isin(y[..., self.category_column], self.categories)
        return outside & ~np.isin(y, self.masses)

    def to_line(self, number: Array) -> tuple[Array, Array, Array]:
        """Return the place u of each number, the log of du / dy, and that log's own derivative in y."""
        if np.isinf(self.low) and np.isinf(self.high):
            scaled = (number - self.centre) / self.spread
            root = np.sqrt(1 + scaled * scaled)
            mapped, slope = np.copysign(np.log(np.abs(scaled) + root), scaled), 1 / (self.spread * root)
            bend = -scaled * slope / root
        else:
            ends = [(side, end) for side, end in ((1, self.low), (-1, self.high)) if np.isfinite(end)]
            gaps = [(side, np.maximum(side * (number - end), np.spacing(abs(end)) + 1e-150)) for side, end in ends]
            mapped = np.sum([side * np.log(gap) for side, gap in gaps], axis=0)
            slope = np.sum([1 / gap for _, gap in gaps], axis=0)
            bend = -np.sum([side / gap**2 for side, gap in gaps], axis=0) / slope
        return np.clip((mapped - self.shift) / self.stretch, -FARTHEST, FARTHEST), np.log(slope / self.stretch), bend

    def from_line(self, place: Array) -> Array:
        """Return the numbers at these places."""
        mapped = np.clip(self.shift + self.stretch * place, -80, 80)
        if np.isinf(self.low) and np.isinf(self.high):
            return self.centre + self.spread * np.sinh(mapped)
        if np.isinf(self.low) or np.isinf(self.high):
            return self.low + np.exp(mapped) if np.isinf(self.high) else self.high - np.exp(-mapped)
        return self.low + (self.high - self.low) / (1 + np.exp(-mapped))

    def observations(self, place: Array, classes: Array) -> Array:
        """Return the observations at these places, in these classes."""
        number = self.from_line(place)
        number = np.clip(np.rint(number), self.low + 0.5, self.high - 0.5) if self.whole else number
        if self.categories:
            pair = [number, np.broadcast_to(np.take(self.categories, classes), number.shape)]
            return np.stack(pair if self.category_column else pair[::-1], axis=-1)
        return np.where(classes > 0, np.take([0, *self.masses], classes), number) if self.masses else number

    def place(self, y: Array) -> tuple[Placed, Array, Array]:
        """Return observations on the real line, with the last two results of `to_line`, where they have a density."""
        number, classes = self.numbers(y), self.classes(y)
        place, log_slope, bend = self.to_line(number - 0.5 if self.whole else number)
        width = np.zeros_like(place)
        if self.whole:
            place = np.where(number - 0.5 <= self.low, -FARTHEST, place)
            upper = np.where(number + 0.5 >= self.high, FARTHEST, self.to_line(number + 0.5)[0])
            width = np.maximum(upper - place, 1e-20)
        if self.masses:
            place, width = np.where(classes > 0, -FARTHEST, place), np.where(classes > 0, 2 * FARTHEST, width)
        if self.has_widths:
            log_slope = np.where(width > 0, 0, log_slope)
        return Placed(place.astype(np.float32), width.astype(np.float32), classes), log_slope, bend


def find_support(name: str, data: Array, location_scale: bool) -> Support:
    """Work out the support from simulations (m, n, ...) over the whole range, or refuse their kind."""
    y = np.asarray(data, dtype=float).reshape(-1, *data.shape[2:])
    support = _categories(name, y) if y.ndim > 1 else Support()
    number = support.numbers(y)
    values, counts = np.unique(number, return_counts=True)
    if (values == np.rint(values)).all():
        high = values[-1] + 0.5 if counts[-1] >= FEWEST_AT_AN_END else np.inf
        support = replace(support, whole=True, low=-0.5 if values[0] >= 0 else -np.inf, high=float(high))
    else:
        heavy = counts >= max(MASS_SHARE * len(number), FEWEST_AT_AN_END)
        if heavy.sum() > (0 if support.categories else MOST_MASSES):
            raise refusal(name, f"it has point masses, at {values[heavy][0]:g} for one. Leave its values unrounded")
        number = number[~np.isin(number, values[heavy])]
        if not len(number) or (~heavy).sum() < ROUNDED_SHARE * len(number):
            raise refusal(name, "its values are rounded, and are not whole. Leave them unrounded")
        masses = tuple(values[heavy].tolist())
        low, high = (-np.inf, np.inf) if location_scale else (_end(number, masses, -1), _end(number, masses, 1))
        support = replace(support, masses=masses, low=low, high=high)
    if location_scale and (support.has_widths or support.categories):
        raise refusal(name, f"it gives {support.in_words()}, which location_scale=True cannot move smoothly")

    lower, centre, upper = np.quantile(number, [0.25, 0.5, 0.75]).tolist()
    support = replace(support, centre=centre, spread=(upper - lower) / 2 or 1.0)
    lower, shift, upper = np.quantile(support.to_line(number)[0], [0.1, 0.5, 0.9]).tolist()
    return replace(support, shift=shift, stretch=(upper - lower) / 2 or 1.0)


def refusal(name: str, reason: str) -> InputError:
    """Return the error for a model whose observations have no density that the network could learn."""
    return InputError(f'The likelihood of {name} cannot be emulated: {reason}. kind="block" (--kind block) takes it.')


def _categories(name: str, y: Array) -> Support:
    for column in (1, 0) if y.shape[1] == 2 else ():
        if len(categories := np.unique(y[:, column])) <= MOST_CATEGORIES:
            return Support(categories=tuple(categories.tolist()), category_column=column)
    raise refusal(
        name,
        f"an observation has {y.shape[1]} entries, and must be one number, or a number and one of up to "
        f"{MOST_CATEGORIES} categories",
    )


def _end(number: Array, masses: tuple[float, ...], side: int) -> float:
    """Return the lower (-1) or the upper (1) end: a point mass, a round number that values approach, or zero."""
    outwards, span = side * number, np.ptp(number)
    unit = 10 ** np.floor(np.log10(span))
    beyond = [side * mass for mass in masses if side * mass >= outwards.max()]
    for end in (*sorted(beyond)[:1], np.ceil(outwards.max() / unit) * unit):
        # Under a heavy tail, nearly all values lie "near" any end on the other side. So the bulk sets the span too.
        near = NEAR_AN_END * min(span, np.ptp(np.quantile(number, [0.01, 0.99])))
        if (outwards > end - near).sum() >= FEWEST_AT_AN_END:
            return float(side * end + 0)
    return 0.0 if side < 0 and number.min() > 0 else side * np.inf
