"""Censoring: a value at or beyond a limit is known only to be there, so its likelihood is the chance of that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.regression import Likelihood, Rows, Scheme
from emulators.models.design import Design
from emulators.models.family import FARTHEST_SCORE, ContinuousFamily, Derivatives
from emulators.normal import normal_cdf, normal_quantile

SIDES = (-1, 1)
"""The marks of a value at its lower limit, and at its upper. They are in the order of the limits' columns."""


def censoring_of(design: Design) -> Scheme:
    """Return the scheme of a design that has limits."""
    assert design.limits is not None
    return (
        AtLimits(design.limits) if design.limits_beyond is None else AtHiddenLimits(design.limits, design.limits_beyond)
    )


@dataclass(frozen=True, eq=False)
class AtLimits(Scheme):
    """Independent values, held within each row's `limits` (n, 2). A side with no limit has an infinite one."""

    limits: Array
    hides_information = True

    def of(self, design: Design) -> Scheme:
        return censoring_of(design)

    def marks(self, values: Array) -> Array:
        """Return -1 at the lower limit, and 1 at the upper."""
        return (values >= self.limits[:, 1]).astype(int) - (values <= self.limits[:, 0])

    def terms(self, likelihood: Likelihood, values: Array, rows: Rows) -> tuple[Array, Sequence[Array]]:
        family, side = cast(ContinuousFamily, likelihood.family), values[..., 1]
        x, exact = likelihood.standardized(values[..., 0], rows), side == 0
        density, places = family.derivatives(x, rows.shape), np.flatnonzero(~exact)
        parts = [
            np.array(np.broadcast_to(each, x.shape))
            for each in (density.value - rows.log_scale, density.by_x, *density.by_shape)
        ]
        if len(places):
            tail = _at_places(family, x, rows.shape, side, places)
            for whole, own in zip(parts, [tail.value, tail.by_x, *tail.by_shape]):
                whole.ravel()[places] = own
        return parts[0], likelihood.by_predictors(x, Derivatives(parts[0], parts[1], parts[2:]), rows, exact)

    def recorded(self, rng: np.random.Generator, draws: Array) -> Array:
        return np.clip(draws, *self.limits.T)

    def residuals(self, rng: np.random.Generator, values: Array, of_exact: Callable[[Array], Array]) -> Array:
        """A censored value gets a random one from beyond its limit."""
        z, side = of_exact(values).astype(float), self.marks(values)
        beyond = -side * normal_quantile(normal_cdf(-side * z) * (1 - rng.random(z.shape) * (side != 0)))
        return np.where(side == 0, z, np.clip(beyond, -FARTHEST_SCORE, FARTHEST_SCORE))


def _at_places(family: ContinuousFamily, x: Array, shape: Sequence[Array], side: Array, places: Array) -> Derivatives:
    """Return the log tails (k,) at some places in the flattened x (m, n).

    Each data set's censored values are moved to the front of its row, so that they still share its shapes.
    """
    sets, columns = np.divmod(places, x.shape[1])
    slots = np.arange(len(places)) - np.searchsorted(sets, np.arange(len(x)))[sets]
    front = np.zeros((len(x), slots.max() + 1), dtype=int)
    front[sets, slots] = columns
    some, sides, *own = (
        each if each.shape[1] == 1 else np.take_along_axis(each, front, 1) for each in (x, side, *shape)
    )
    value, by_x, by_shape = family.log_tail(some, own, sides)
    return Derivatives(value[sets, slots], by_x[sets, slots], [each[sets, slots] for each in by_shape])


class KaplanMeier(NamedTuple):
    """The distinct times (k,) of some events, and the chance (1 + k,) of outlasting none of them, and then each."""

    times: Array
    survival: Array

    @classmethod
    def of(cls, times: Array, events: Array) -> "KaplanMeier":
        """Estimate it from times (n,), of which some are `events` (n,), and the others are censored."""
        distinct, counts = np.unique(times[events], return_counts=True)
        at_risk = len(times) - np.searchsorted(np.sort(times), distinct)
        return cls(distinct, np.r_[1, np.cumprod(1 - counts / at_risk)])

    def at(self, times: Array) -> Array:
        """Return the chance of outlasting each time."""
        return self.survival[np.searchsorted(self.times, times, side="right")]

    def time_of(self, chances: Array) -> Array:
        """Return the first times at which the curve is below these chances; infinity, if it never is."""
        return np.r_[self.times, np.inf][np.searchsorted(-self.survival[1:], -chances, side="right")]


@dataclass(frozen=True, eq=False)
class AtHiddenLimits(AtLimits):
    """The same, where only a censored row's limit is known, as under an event flag.

    In a simulation such a row keeps its limit. Any other draws one from the reverse Kaplan-Meier curve, beyond the
    value (n,) that was `observed` in it. No exact value may equal a limit.
    """

    observed: Array

    @property
    def exact_share(self) -> float:  # type: ignore[override]
        return float(np.isinf(self.limits).all(axis=1).mean())

    @cached_property
    def _curves(self) -> dict[int, KaplanMeier]:
        """The law of the limits on each side that has any, with the lower side mirrored."""
        known = zip(SIDES, np.isfinite(self.limits).T)
        return {side: KaplanMeier.of(side * self.observed, own) for side, own in known if own.any()}

    def marks(self, values: Array) -> Array:
        marks = np.zeros(values.shape, dtype=int)
        for side, curve in self._curves.items():
            marks[curve.times.take(np.searchsorted(curve.times, side * values), mode="clip") == side * values] = side
        return marks

    def recorded(self, rng: np.random.Generator, draws: Array) -> Array:
        for side, curve in self._curves.items():
            known = side * self.limits[:, SIDES.index(side)]
            drawn = curve.time_of(curve.at(side * self.observed) * rng.random(draws.shape))
            draws = side * np.minimum(side * draws, np.where(np.isfinite(known), known, drawn))
        return draws
