"""Validification: turning a distance into a contour through its null law."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.feature import Feature
from emulators.models.model import Model
from emulators.normal import chi_quantile, chi_tail
from imdac.engine import level_sets
from imdac.engine.ranking import Pooled
from imdac.engine.statistics import Profile, Statistic, named

Table = dict[str, Array]


class Null(Protocol):
    """One statistic's null law for r data sets. It may vary along `knots` (r or 1, K): a value, or time."""

    @property
    def knots(self) -> Array | None: ...

    def contour(self, distance: Array, where: Array) -> Array:
        """Return the contour (r, v) of distances (r, v), at places (r, v) along the knots."""

    def critical(self, level: float) -> Array:
        """Return the distance (r or 1, K or 1) at which the contour falls to 1 - level."""


class Law(ABC):
    """The null laws of all statistics, under one calibration strategy."""

    resolution = 0.0
    """The smallest 1 - level that the simulations can tell from zero."""
    cheap = True
    """Whether thousands of contour values can be had without simulating for each."""

    def require_level(self, level: Any) -> float:
        """Refuse a level that is not a probability, or that is finer than the simulations."""
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            raise InputError(f"level must be a number between 0 and 1, such as 0.95; got {level!r}.")
        if 1 - float(level) < self.resolution * (1 - 1e-9):
            raise InputError(
                f"The simulations cannot resolve level {level}: the highest is {1 - self.resolution:.6g}. "
                "Lower the level, or raise simulations= (--simulations)."
            )
        return float(level)

    @abstractmethod
    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        """Return the statistic's null law as these data sets see it."""

    def knots(self, statistic: Profile, pooled: Pooled) -> Array:
        """Return the values (K,) of one feature between which one data set's critical distance is linear."""
        knots = self.null(statistic, pooled).knots
        return np.zeros(0) if knots is None else knots[0]

    def lower_bound(self) -> "Law":
        """Return a law whose contours are no higher, and may be quicker to find."""
        return self

    def profile(self, model: Model, feature: Feature, key: str | None) -> Profile:
        """Return the statistic that ranks a function of the parameters. Approximate laws linearise it."""
        return Profile(model, [feature], key)

    def probability(self, statistic: Profile, pooled: Pooled, values: Array) -> Array:
        """Return the chance (r, v) of a ranking no better than that of working values (r, v, k)."""
        return self.null(statistic, pooled).contour(statistic.distance(pooled, values), values[..., 0])

    def pieces(self, statistic: Profile, pooled: Pooled, level: float) -> Array:
        """Return the set where one feature's probability exceeds 1 - level, as intervals (r, s, 2), NaN if empty."""
        null = self.null(statistic, pooled)
        return level_sets.solve(statistic, pooled, null.knots, null.critical(level))

    def _at_jump(self, statistic: Profile, pooled: Pooled) -> Array:
        """Return the contour (r,) at the point where a feature is discontinuous, and so can take any value."""
        contour = np.zeros(len(pooled.estimate))
        for name, value in (feature.jump for feature in statistic.features if feature.jump):
            at_jump = self.contour(named(statistic.model, [name]), pooled, np.full((len(contour), 1, 1), value))
            contour = np.maximum(contour, at_jump[:, 0])
        return contour

    def contour(self, statistic: Profile, pooled: Pooled, values: Array) -> Array:
        """Return the contour (r, v) at working values (r, v, k); it is zero outside the parameter space."""
        low, high = np.array([feature.bounds for feature in statistic.features]).T
        inside = ((low <= values) & (values <= high) & np.isfinite(values)).all(axis=-1)
        if not any(feature.identified for feature in statistic.features):
            return inside.astype(float)
        contour = self.probability(statistic, pooled, np.where(inside[..., None], values, np.clip(1.0, low, high)))
        return np.where(inside, np.maximum(contour, self._at_jump(statistic, pooled)[:, None]), 0.0)

    def confidence_set(self, statistic: Profile, pooled: Pooled, level: float) -> Array:
        """Return one feature's confidence set on its working scale, as intervals (r, s, 2), NaN if empty."""
        level, (feature,) = self.require_level(level), statistic.features
        pieces = level_sets.clip(self.pieces(statistic, pooled, level), *feature.bounds)
        anything = (self._at_jump(statistic, pooled) > 1 - level) | (not feature.identified)
        pieces[anything] = np.nan
        pieces[anything, 0] = feature.bounds
        return pieces


class TabulatedLaw(Law):
    """A law that keeps one table for each statistic, made on first use by `tabulate`."""

    def __init__(self, tabulate: Callable[[Statistic], Table]) -> None:
        self.tabulate = tabulate
        self.tables: dict[str, Table] = {}
        self._unnamed: WeakKeyDictionary[Statistic, Table] = WeakKeyDictionary()

    def table(self, statistic: Statistic) -> Table:
        """Return the statistic's table."""
        store: Any = self._unnamed if statistic.key is None else self.tables
        key = statistic.key or statistic
        if key not in store:
            store[key] = self.tabulate(statistic)
        return store[key]


class _ChiSquare:
    knots: Array | None = None

    def __init__(self, degrees: int) -> None:
        self.degrees = degrees

    def contour(self, distance: Array, where: Array) -> Array:
        return chi_tail(self.degrees, distance)

    def critical(self, level: float) -> Array:
        return chi_quantile(self.degrees, [[1 - level]])


class LargeSampleLaw(Law):
    """The chi-square law of large-n inference. A band takes Scheffe's degrees of freedom."""

    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        if statistic.key == "scale band":
            return _ChiSquare(int(statistic.model.scale_weights(np.linspace(0, 1, 50)).any(axis=0).sum()))
        return _ChiSquare(statistic.degrees)
