"""The contracts of calibration, which turns a distance into a contour: equation (9)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.engine.ranking import level_sets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile, Target, named

Value = TypeVar("Value")


class NullDistribution(Protocol):
    """The distribution of one target's distance when its value is true, as each of r data sets sees it.

    It may vary along `knots` (r or 1, K), which are values of the target or, for a curve, times.
    """

    @property
    def knots(self) -> Array | None: ...

    def contour(self, distance: Array, where: Array) -> Array:
        """Return the chance (r, v) of at least these distances (r, v), at places (r, v) along the knots."""

    def critical(self, level: float) -> Array:
        """Return the distance (r or 1, K or 1) at which that chance falls to 1 - level."""


class Calibration(ABC):
    """A null distribution for every target, and the contours and confidence sets that follow.

    Attributes
    ----------
    resolution
        The smallest 1 - level that the simulations can tell from zero.
    tabulated
        Whether thousands of contour values can be had without simulating for each.
    linearizes
        Whether a function of the parameters is replaced by its tangent, as the approximate calibrations do.
    gives_sets
        Whether it gives confidence sets, and not only the contour at one value.
    """

    resolution = 0.0
    tabulated = True
    linearizes = True
    gives_sets = True

    @abstractmethod
    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        """Return the target's null distribution."""

    def probability(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        """Return the chance (r, v) of a distance at least that of working values (r, v, k)."""
        return self.null(profile, ranking).contour(ranking.distance(profile, values), values[..., 0])

    def level_set(self, profile: Profile, ranking: Ranking, level: float) -> Array:
        """Return the set where one feature's `probability` exceeds 1 - level, as intervals (r, s, 2)."""
        null = self.null(profile, ranking)
        return ranking.level_set(profile, null.critical(level), null.knots)

    def knots(self, profile: Profile, ranking: Ranking) -> Array:
        """Return the values (K,) of one feature between which one data set's critical distance is linear."""
        knots = self.null(profile, ranking).knots
        return np.zeros(0) if knots is None else knots[0]

    def contour_for_power(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        """As `contour`, for a study's data sets at one false hypothesis, with all the power of a fit's own test."""
        return self.contour(profile, ranking, values)

    def lower_bound(self) -> "Calibration":
        """Return a calibration whose contours are no higher, and may be quicker to find."""
        return self

    def contour(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        """Return the contour (r, v) at working values (r, v, k). It is zero outside the parameter space."""
        low, high = np.array([feature.bounds for feature in profile.features]).T
        inside = ((low <= values) & (values <= high) & np.isfinite(values)).all(axis=-1)
        if not any(feature.identified for feature in profile.features):
            return inside.astype(float)
        contour = self.probability(profile, ranking, np.where(inside[..., None], values, np.clip(1.0, low, high)))
        return np.where(inside, np.maximum(contour, self._at_jump(profile, ranking)[:, None]), 0.0)

    def pvalues_for_zero(self, profiles: Sequence[Profile], ranking: Ranking, least: float) -> list[float]:
        """Return one data set's contour at zero, for each of some features. One below `least` is given as that."""
        return [max(self.contour(each, ranking, np.zeros((1, 1, 1))).item(), least) for each in profiles]

    def confidence_set(self, profile: Profile, ranking: Ranking, level: float) -> Array:
        """Return equation (10) for one feature, on its working scale, as intervals (r, s, 2). Empty ones are NaN."""
        level, (feature,) = self.require_level(level), profile.features
        pieces = level_sets.clip(self.level_set(profile, ranking, level), *feature.bounds)
        anything = (self._at_jump(profile, ranking) > 1 - level) | (not feature.identified)
        pieces[anything] = np.nan
        pieces[anything, 0] = feature.bounds
        return pieces

    def _at_jump(self, profile: Profile, ranking: Ranking) -> Array:
        """Return the contour (r,) at the point where a feature is discontinuous, and so can take any value."""
        contour = np.zeros(len(ranking.estimate))
        for name, value in (feature.jump for feature in profile.features if feature.jump):
            at_jump = self.contour(named(profile.space, [name]), ranking, np.full((len(contour), 1, 1), value))
            contour = np.maximum(contour, at_jump[:, 0])
        return contour

    def require_level(self, level: Any) -> float:
        """Refuse a level that is not a probability, or that is finer than the simulations."""
        level = checked_level(level)
        if 1 - level < self.resolution * (1 - 1e-9):
            raise InputError(
                f"The simulations cannot resolve level {level}: the highest is {1 - self.resolution:.6g}. "
                "Lower the level, or raise simulations= (--simulations)."
            )
        return level


def checked_level(level: Any) -> float:
    """Refuse a level that is not a probability."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must be a number between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


class ByTarget(Generic[Value]):
    """One value for each target, made on first use. Those of targets that have a key are `named`, and can be saved."""

    def __init__(self, make: Callable[[Target], Value]) -> None:
        self._make = make
        self.named: dict[str, Value] = {}
        self._unnamed: WeakKeyDictionary[Target, Value] = WeakKeyDictionary()

    def __getitem__(self, target: Target) -> Value:
        store: Any = self._unnamed if target.key is None else self.named
        key = target.key or target
        if key not in store:
            store[key] = self._make(target)
        return store[key]
