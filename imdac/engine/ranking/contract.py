"""The contract of a ranking. Calibration sees nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emulators.arrays import Array, diagonal, transpose
from imdac.engine.ranking.gradients import Tangent, tangent_at
from imdac.engine.ranking.targets import Profile, ScaleCurve, Target

AGREEMENT = 0.01
"""Two distances that differ by less than this are the same, as far as a null distribution could tell."""
TRIALS = 12


@dataclass(frozen=True, eq=False)
class Ranking(ABC):
    """How each of r data sets ranks the values of theta.

    The paper ranks by a relative likelihood R. Here the same order is given by the *distance* sqrt(-2 log R), which
    for a normal estimate is a number of standard errors. Every field that is an array has a row for each data
    set. A data set whose summaries failed is NaN throughout.
    """

    estimate: Array
    """The best-ranked theta (r, p)."""
    covariance: Array
    """The inverse (r, p, p) of the curvature there. It sets the steps of searches."""

    @abstractmethod
    def distance(self, profile: Profile, values: Array) -> Array:
        """Return the least distances (r, v) of any theta at which the features have these working values (r, v, k)."""

    @abstractmethod
    def level_set(self, profile: Profile, critical: Array, knots: Array | None = None) -> Array:
        """Return the values of one feature whose distance is at most the critical one, as intervals (r, s, 2).

        That distance (r or 1, K or 1) is constant, or linear between knots (r or 1, K). Empty intervals are NaN.
        """

    @abstractmethod
    def conditioned(self, profile: Profile, values: Array) -> Self:
        """Return the ranking of the thetas at which the features have these working values (k,) or (r, k)."""

    @abstractmethod
    def moved(self, offset: Array, factor: Array) -> Self:
        """Return the ranking of offset + factor * theta: that of the same data in other units."""

    def peaks(self, profile: Profile) -> Array:
        """Return working values (s, k), beside the estimate's, near which the first data set may rank features well."""
        return np.zeros((0, profile.degrees))

    def take(self, rows: Array | slice) -> Self:
        """Return some of the data sets."""
        return replace(self, **{name: array[rows] for name, array in self._arrays.items()})

    def stacked_with(self, others: Sequence[Self]) -> Self:
        """Return these data sets, and then the others'."""
        everything = [self, *others]
        return replace(self, **{name: np.concatenate([vars(one)[name] for one in everything]) for name in self._arrays})

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: field for name, field in vars(self).items() if isinstance(field, np.ndarray)}

    @property
    def errors(self) -> Array:
        """The standard errors (r, p) of theta."""
        return np.sqrt(diagonal(self.covariance))

    def tangent(self, profile: Profile) -> Tangent:
        """Return the tangents to some features at the estimate."""
        return tangent_at(profile, self.estimate, self.covariance)

    def standard_errors(self, profile: Profile) -> Array:
        """Return the features' standard errors (r, k), by the delta method."""
        with np.errstate(all="ignore"):
            gradient = self.tangent(profile).gradient
            return np.sqrt(diagonal(gradient @ self.covariance @ transpose(gradient)))

    def distance_to_truth(self, target: Target, theta: Array, units: Array | None = None) -> Array:
        """Return each data set's distances (r, columns) to its own true theta (r, p).

        Simulations are in standard units, and can be moved to the `units` of other thetas (r, p) or (p,). A failed
        simulation counts as infinitely far, which is the safe side.
        """
        if units is not None:
            offset, factor = target.space.offset_and_factor(units)
            return self.moved(offset, factor).distance_to_truth(target, offset + factor * theta)
        with np.errstate(all="ignore"):
            if isinstance(target, ScaleCurve):
                distances = target.distances(self.estimate - theta, self.covariance)
            else:
                distances = self.distance(target, target.values_at(theta)[:, None])
        return np.where(distances < 1e30, distances, np.inf)

    def distances_to_truth(self, targets: Sequence[Target], theta: Array, units: Array | None = None) -> Array:
        """Return the same for several targets, side by side."""
        return np.hstack([self.distance_to_truth(target, theta, units) for target in targets])


def trial_distances(target: Target, ranking: Ranking, units: Array | None = None) -> Array:
    """Return the distances to a few fixed thetas around the first data set's estimate, to see what they depend on."""
    low, high = target.space.bounds
    own_units = np.clip(ranking.estimate[0], np.nextafter(low, np.inf), high)
    offset, factor = target.space.offset_and_factor(own_units)
    standard = ranking.take(np.zeros(TRIALS, dtype=int)).moved(-offset / factor, 1 / factor)
    steps = np.random.default_rng(0).uniform(-1, 1, standard.estimate.shape) * standard.errors
    theta = np.clip(standard.estimate + steps, low, high)
    return standard.distance_to_truth(target, theta, own_units if units is None else units)


def rank_alike(first: Target, second: Target, ranking: Ranking) -> bool:
    """Whether two targets have the same distances near the estimate, as a parameter and its logarithm do."""
    return np.allclose(trial_distances(first, ranking), trial_distances(second, ranking), rtol=0, atol=AGREEMENT)
