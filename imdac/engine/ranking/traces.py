"""One feature's profile likelihood, computed along a path of thetas and interpolated.

The path starts at the estimate. Each step goes the way in which the feature changes most for the least loss of
likelihood, and the likelihood is then maximised at the value that was reached (Bates and Watts, 1988). So every value
on the path is one that the feature can take, and a monotone function of a feature has that feature's path.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.likelihood import climbing

TRACED_TO = 6.0
"""The distance to which a profile is followed. Past it, where p-values are under 1e-8, it is continued as a line."""
ROUGH_PAST = 4.2
"""Past this distance, which no level in use reaches, no step is tried a second time."""
LEAST_RISE, FINE_TO = 0.8, 2.0
"""A step aims to add the first to the distance; or, if that is more, as much as the distance exceeds the second."""
TOO_STEEP, MOST_CHANGE = 2.0, 4.0
"""A step that adds this multiple of its aim is shortened. From one step to the next, the length changes at most so
many times."""
SHORTEST, FARTHEST, MOST_STEPS = 0.01, 2000.0, 40
"""The shortest step and the longest path, in standard errors; and the most steps that are tried."""
FINER = 16
"""The path is kept at this many points in each step, and is read linearly between them."""
BEYOND = np.r_[np.geomspace(0.05, 1e3, 30), 1e6, 1e12, 1e25, 1e50, 1e100]
"""Past its last step the path runs straight, to these multiples of its length."""
RUNS_OFF, INFINITE = 1e30, 1e300
"""A value that is so many standard errors away counts as infinite, for which the second number stands."""


class Surface(NamedTuple):
    """One data set's likelihood, and some features of theta. Thetas are in standard units.

    Attributes
    ----------
    values, gradients
        From features (m,) and thetas (..., m, p), to their values (..., m) or gradients (m, p).
    maximize
        From features (m,) and thetas (m, p), to the best thetas with the same values, and the signed roots (m,).
        The search starts from those thetas or, if it is told to, from the top, which is more precise near there.
    information, covariance
        At the estimate (p, p). The covariance is that given the combinations (k, p) that are `held`.
    bounds, limits
        The ends (2, p) of the thetas that are searched, and the ends of those that the model can mean.
    stretch
        The multiple of FARTHEST to which a flat profile is followed.
    """

    values: Callable[[Array, Array], Array]
    gradients: Callable[[Array, Array], Array]
    maximize: Callable[[Array, Array, bool], tuple[Array, Array]]
    information: Array
    covariance: Array
    held: Array
    bounds: Array
    limits: Array
    stretch: float = 1.0


class Trace(NamedTuple):
    """Points along a path: thetas (K, p), the feature's values (K,), and distances (K,) that rise through zero.

    A distance is the signed root of the likelihood ratio, less `centre`, which is that root at the estimate. The values
    rise too, except at a pole. On either side, the likelihood was maximised as far as the distances in `reach` (2,).
    """

    thetas: Array
    values: Array
    distances: Array
    centre: float
    reach: Array

    def _branches(self) -> Iterator[Array]:
        """Yield the places of each run of rising values."""
        yield from np.split(np.arange(len(self.values)), 1 + np.flatnonzero(np.diff(self.values) < 0))

    def __call__(self, values: Array) -> Array:
        """Return the signed distances of any values. One that the feature cannot take is infinitely far."""
        nearest = np.where(values < self.values[np.abs(self.distances).argmin()], -np.inf, np.inf)
        for own in self._branches():
            found = np.interp(values, self.values[own], self.distances[own], left=np.inf, right=np.inf)
            nearest = np.where(np.abs(found) < np.abs(nearest), found, nearest)
        return nearest

    def within(self, critical: Array) -> Array:
        """Return the intervals (s, 2) in which the distance's size is at most a critical one (K or 1,)."""
        all_excess, pieces = np.abs(self.distances) - np.minimum(critical, 1e200), []
        for own in self._branches():
            values, excess = self.values[own], all_excess[own]
            inside, left = excess <= 0, np.flatnonzero(np.diff(excess <= 0))
            ends = values[left] + np.diff(values)[left] * (excess[left] / (excess[left] - excess[left + 1]))
            pieces.append(np.r_[values[:1][inside[:1]], ends, values[-1:][inside[-1:]]].reshape(-1, 2))
        found = np.vstack(pieces)
        found = np.where(np.abs(found) < INFINITE, found, np.copysign(np.inf, found))
        return found[np.argsort(found[:, 0])]

    def place_of(self, distance: float) -> int:
        """Return the first point, going out from the estimate, that is at least this far on its side."""
        if distance > 0:
            return int(np.searchsorted(self.distances, distance, "left"))
        return int(np.searchsorted(self.distances, distance, "right")) - 1


@dataclass
class _Side:
    """The path from the estimate down (-1) or up (1). Lengths are in standard errors, and distances are positive."""

    feature: int
    sign: int
    theta: Array
    centre: float
    step: float = LEAST_RISE
    lengths: list[float] = field(default_factory=lambda: [0.0])
    distances: list[float] = field(default_factory=lambda: [0.0])
    thetas: list[Array] = field(default_factory=list)
    past_a_pole: bool = False
    ended: bool = False

    @property
    def aim(self) -> float:
        return max(LEAST_RISE, self.distances[-1] - FINE_TO)

    @property
    def may_shorten(self) -> bool:
        return self.step > SHORTEST and self.distances[-1] < ROUGH_PAST

    def shorten(self, share: float) -> None:
        self.ended = not self.may_shorten
        self.step = max(self.step * max(share, 1 / MOST_CHANGE), SHORTEST)

    def try_step(self, thetas: Array, length: float, best: Array, root: float, pole: bool) -> None:
        """Keep a step through thetas (FINER, p), unless the profile changed too fast to be interpolated."""
        distance = min(self.sign * (root - self.centre), 1e6)
        rise = distance - self.distances[-1]
        if (rise > TOO_STEEP * self.aim and self.may_shorten) or not rise > -LEAST_RISE - self.distances[-1] / 2:
            self.shorten(self.aim / rise if rise > 0 else 0)
            return
        if self.past_a_pole and rise < 0:  # the path has gone half way round, and would meet the other side's
            self.ended = True
            return
        self.theta, self.past_a_pole = best, self.past_a_pole or pole
        self.thetas.append(thetas)
        self.lengths.append(self.lengths[-1] + length)
        self.distances.append(max(distance, 0))
        self.step = max(self.step * min(self.aim / max(rise, 1e-9), MOST_CHANGE), SHORTEST)
        self.ended = distance >= TRACED_TO


def _unit_normals(surface: Surface, features: Array, thetas: Array) -> Array:
    """Return the gradients (m, p), over the features' standard errors."""
    gradients = surface.gradients(features, thetas)
    gradients = gradients / np.abs(gradients).max(axis=1, keepdims=True)
    return gradients / np.sqrt(np.sum(gradients @ surface.covariance * gradients, axis=1, keepdims=True))


def _step(surface: Surface, sides: list[_Side]) -> None:
    """Try one more step on each of some sides. Their likelihoods are maximised together."""
    features, signs = np.array([[side.feature, side.sign] for side in sides]).T
    starts, m = np.array([side.theta for side in sides]), len(sides)
    normals = np.nan_to_num(signs[:, None] * _unit_normals(surface, features, starts), posinf=0, neginf=0)
    constraints = np.hstack([normals[:, None], np.tile(surface.held, (m, 1, 1))])
    goals = np.c_[[side.step for side in sides], np.zeros((m, len(surface.held)))]
    information = np.tile(surface.information, (m, 1, 1))
    moves = climbing.best_step(starts, 0 * starts, information, surface.bounds, constraints, goals)
    thetas = np.linspace(starts, _onto_bounds(starts + moves, surface.bounds), FINER + 1)
    lengths = np.sum(normals * (thetas[-1] - starts), axis=1)

    # At a pole the values fall once, from one sign to the other. Any other fall means that they have turned back.
    values = signs * surface.values(features, thetas)
    falls = ~(np.diff(values, axis=0) >= 0)
    poles = (falls.sum(axis=0) == 1) & (falls & (values[:-1] > 0) & (values[1:] < 0)).any(axis=0)
    advanced = (poles | ~falls.any(axis=0)) & (lengths > 1e-9)
    for place in np.flatnonzero(~advanced):
        sides[place].shorten(0)
        sides[place].ended |= not lengths[place] > 1e-9
    if len(places := np.flatnonzero(advanced)):
        for place, best, root in zip(places, *surface.maximize(features[places], thetas[-1, places], False)):
            sides[place].try_step(thetas[1:, place], lengths[place], best, root, poles[place])
            sides[place].ended |= sides[place].lengths[-1] > FARTHEST * surface.stretch


def _onto_bounds(thetas: Array, bounds: Array) -> Array:
    """Clip thetas (m, p), and undo the rounding of a step that was to end on a bound."""
    low, high = bounds
    return np.where(thetas <= low + 1e-9, low, np.where(thetas >= high - 1e-9, high, thetas))


def _continued(surface: Surface, side: _Side, thetas: Array, distances: Array, error: float) -> tuple[Array, ...]:
    """Return one side's thetas, values and distances, from the estimate outwards, with its straight part and poles.

    A profile that did not rise to TRACED_TO stays flat, so that the confidence set reaches as far as the feature can.
    """
    feature, lengths = np.array([side.feature]), BEYOND * max(side.lengths[-1], 1)
    direction = side.sign * np.nan_to_num(_unit_normals(surface, feature, thetas[-1:])) @ surface.covariance
    risen = side.distances[-1] >= TRACED_TO
    slope = np.diff(side.distances)[-1] / np.diff(side.lengths)[-1] if risen else 0
    traced = len(thetas)
    thetas = np.vstack([thetas, np.clip(thetas[-1] + lengths[:, None] * direction, *surface.limits)])
    distances = np.r_[distances, distances[-1] + slope * lengths]
    values = side.sign * surface.values(feature, thetas[:, None])[:, 0]
    values = np.where(values - values[0] > RUNS_OFF * error, INFINITE, values)
    rising = np.logical_and.accumulate(values[traced:] > values[traced - 1 : -1])
    places = np.arange(traced + rising.sum())
    values = values[places]

    for pole in np.flatnonzero((values[:-1] > 0) & (values[1:] < 0))[::-1]:
        places = np.insert(places, pole + 1, [pole, pole + 1])
        values = np.insert(values, pole + 1, [INFINITE, -INFINITE])
    if side.past_a_pole and not risen:  # no value at all is further than this side's last
        places, values = np.r_[places, places[-1], places[-1]], np.r_[values, -INFINITE, INFINITE]
    return thetas[places], side.sign * values, side.sign * distances[places]


def _joined(surface: Surface, estimate: Array, error: float, down: _Side, up: _Side) -> Trace:
    """Interpolate both sides by one monotone cubic, since the signed root is smooth through the estimate."""
    from scipy.interpolate import PchipInterpolator

    # Where a profile falls again, the values in between are kept too, so that every set is a hull.
    below, above = (np.minimum.accumulate(side.distances[::-1])[::-1] for side in (down, up))
    lengths, distances = np.r_[-np.array(down.lengths[:0:-1]), up.lengths], np.r_[-below[:0:-1], above]
    curve = PchipInterpolator(lengths, distances) if len(lengths) > 1 else np.zeros_like
    parts, reach = [], []
    for side in (down, up):
        steps = len(side.thetas)
        finer = np.interp(np.arange(steps * FINER + 1) / FINER, np.arange(steps + 1), side.lengths)
        own = np.maximum.accumulate(np.r_[0, np.abs(curve(side.sign * finer[1:]))])
        parts.append(_continued(surface, side, np.vstack([estimate, *side.thetas]), own, error))
        reach.append(own[-1])
    thetas, values, signed = (np.concatenate([low[:0:-1], high]) for low, high in zip(*parts))
    return Trace(thetas, values, signed, up.centre, np.array(reach))


def trace(surface: Surface, estimate: Array, errors: Array) -> list[Trace]:
    """Trace each of r features from the estimate (p,). One whose standard error (r,) is zero cannot move."""
    features = np.arange(len(errors))
    best, centres = surface.maximize(features, np.tile(estimate, (len(errors), 1)), True)
    centres = np.nan_to_num(centres, posinf=0, neginf=0)
    sides = [
        _Side(j, sign, best[j], centres[j], ended=not errors[j] > 0) for j in range(len(errors)) for sign in (-1, 1)
    ]
    for _ in range(MOST_STEPS):
        if not (going := [side for side in sides if not side.ended]):
            break
        _step(surface, going)
    still = surface._replace(covariance=0 * surface.covariance)
    return [
        _joined(surface if errors[j] > 0 else still, estimate, errors[j], *sides[2 * j : 2 * j + 2]) for j in features
    ]
