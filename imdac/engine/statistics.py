"""Distances from the estimate. The Gaussian working likelihood ranks a value by exp(-distance^2 / 2)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from emulators.arrays import Array, diagonal, outer, transpose
from emulators.models.feature import Feature
from emulators.models.model import Model
from imdac.engine.gradients import linearize
from imdac.engine.ranking import Pooled

CURVE_POSITIONS = np.linspace(0, 1, 25)
"""Where in the time span the daily scale's null law is simulated. It is linear in between."""
AGREEMENT = 0.01
"""Two distances that differ by less than this are the same, as far as a null law could tell."""


def _variances(weights: Array, covariance: Array) -> Array:
    """Return the variances (r, s) of linear functions (s, p)."""
    return covariance.reshape(len(covariance), -1) @ outer(weights).reshape(len(weights), -1).T


class Statistic(ABC):
    """A distance whose null law can be simulated.

    Attributes
    ----------
    key
        Names its table in the cache and in saved fits; None if it cannot be named, as for a user's function.
    degrees
        Its degrees of freedom in large samples.
    n_columns
        How many distances it gives for each data set.
    pinned
        The shape coordinates that its hypothesis fixes. The others are nuisance.
    follows_units
        Whether its null law is known to be the same in all units of the data.
    """

    model: Model
    key: str | None
    degrees = 1
    n_columns = 1
    pinned: tuple[int, ...] = ()
    follows_units = True

    @abstractmethod
    def at_truth(self, pooled: Pooled, theta: Array) -> Array:
        """Return the distances (r, columns) from each data set's estimate to its own theta (r, p)."""

    def null(self, pooled: Pooled, theta: Array, placement: Array | None = None) -> Array:
        """Return `at_truth` for simulations in standard units, or moved to those of `placement` (r, p) or (p,).

        A failed simulation counts as infinitely far: the safe side.
        """
        if placement is not None:
            offset, factor = self.model.frame(placement)
            pooled, theta = pooled.moved(offset, factor), offset + factor * theta
        with np.errstate(all="ignore"):
            distances = self.at_truth(pooled, theta)
        return np.where(distances < 1e30, distances, np.inf)


class Profile(Statistic):
    """The distance to values of some features, with the rest of theta profiled out."""

    def __init__(self, model: Model, features: Sequence[Feature], key: str | None) -> None:
        self.model, self.features, self.key, self.degrees = model, tuple(features), key, len(features)
        self.follows_units = all(feature.follows_units for feature in features) or not model.n_equivariant
        coordinates = [feature.coordinate for feature in features if feature.coordinate is not None]
        self.pinned = tuple(coordinate for coordinate in coordinates if coordinate >= model.n_equivariant)

    def linearized(self, pooled: Pooled) -> tuple[Array, Array, Array, Array]:
        """Return the numerators (r, k), their gradients (r, k, p), and the same for the denominators."""
        at = (pooled.estimate, pooled.covariance, self.model.bounds)
        one = (np.ones(len(pooled.estimate)), np.zeros_like(pooled.estimate))
        parts = [
            (*linearize(feature.numerator, *at), *(linearize(feature.denominator, *at) if feature.denominator else one))
            for feature in self.features
        ]
        top, top_gradient, bottom, bottom_gradient = (np.stack(arrays, axis=1) for arrays in zip(*parts))
        return top, top_gradient, bottom, bottom_gradient

    def standard_errors(self, pooled: Pooled) -> Array:
        """Return the features' standard errors (r, k), by the delta method."""
        top, gradient, bottom, bottom_gradient = self.linearized(pooled)
        with np.errstate(all="ignore"):
            gradient = (gradient - (top / bottom)[..., None] * bottom_gradient) / bottom[..., None]
            return np.sqrt(diagonal(gradient @ pooled.covariance @ transpose(gradient)))

    def distance(self, pooled: Pooled, values: Array) -> Array:
        """Return the distances (r, v) to working values (r, v, k)."""
        top, gradient, bottom, bottom_gradient = self.linearized(pooled)
        values = np.clip(values, -1e150, 1e150)
        gaps, gradient = top[:, None] - values * bottom[:, None], gradient[:, None]
        if any(feature.denominator for feature in self.features):
            gradient = gradient - values[..., None] * bottom_gradient[:, None]
        with np.errstate(all="ignore"):
            if self.degrees == 1:
                variance = np.einsum("rvi,rij,rvj->rv", gradient[:, :, 0], pooled.marginal, gradient[:, :, 0])
                return np.where(gaps[..., 0] == 0, 0, np.abs(gaps[..., 0]) / np.sqrt(variance))
            covariance = gradient @ pooled.covariance[:, None] @ transpose(gradient)
            spread = np.sqrt(diagonal(covariance))
            correlation = np.nan_to_num(covariance / outer(spread)) + 1e-12 * np.eye(self.degrees)
            gaps = np.clip(gaps / spread, -1e100, 1e100)
            return np.sqrt(np.abs(np.einsum("...i,...ij,...j->...", gaps, np.linalg.inv(correlation), gaps)))

    def truth(self, theta: Array) -> Array:
        """Return the features' working values (..., k) at theta (..., p)."""
        return np.stack([feature.working(theta) for feature in self.features], axis=-1)

    def at_truth(self, pooled: Pooled, theta: Array) -> Array:
        return self.distance(pooled, self.truth(theta)[:, None])


def named(model: Model, names: Sequence[str]) -> Profile:
    """Return the profile distance of reported parameters."""
    return Profile(model, [model.features[name] for name in names], f"profile{list(names)}")


def joint(model: Model) -> Profile:
    """Return the distance to the whole of theta."""
    return Profile(model, list(model.coordinate_features().values()), "joint")


class ScaleCurve(Statistic):
    """The standardised error of the log scale along the time span or, for a band, its largest value."""

    def __init__(self, model: Model, band: bool) -> None:
        self.model, self.band, self.key = model, band, "scale band" if band else "scale curve"
        self.n_columns = 1 if band else len(CURVE_POSITIONS)

    def estimate(self, pooled: Pooled, position: Array) -> tuple[Array, Array]:
        """Return the log scale and its standard error (r, s). Covariances, not information, follow the delta method."""
        weights = self.model.scale_weights(position)
        return pooled.estimate @ weights.T, np.sqrt(_variances(weights, pooled.covariance))

    def at_truth(self, pooled: Pooled, theta: Array) -> Array:
        position = np.linspace(0, 1, 145) if self.band else CURVE_POSITIONS
        error, spread = self.estimate(pooled._replace(estimate=pooled.estimate - theta), position)
        distance = np.abs(error) / spread
        return distance.max(axis=1, keepdims=True) if self.band else distance


def standard_statistics(model: Model) -> list[Statistic]:
    """Return the statistics that every fit of this model calibrates, and whose null is the same in all units."""
    statistics: list[Statistic] = [joint(model), *(named(model, [name]) for name in model.features)]
    statistics += [ScaleCurve(model, band) for band in (False, True) if model.needs_time]
    return [statistic for statistic in statistics if statistic.follows_units]


def trial_distances(statistic: Statistic, pooled: Pooled, placement: Array | None = None) -> Array:
    """Return the distances to a few fixed thetas around the first data set's estimate, to see what they depend on."""
    model, count = statistic.model, 12
    own = np.clip(pooled.estimate[0], np.nextafter(model.bounds[0], np.inf), model.bounds[1])
    offset, factor = model.frame(own)
    standard = pooled.take(np.zeros(count, dtype=int)).moved(-offset / factor, 1 / factor)
    steps = np.random.default_rng(0).uniform(-1, 1, standard.estimate.shape) * np.sqrt(diagonal(standard.covariance))
    theta = np.clip(standard.estimate + steps, *model.bounds)
    return statistic.null(standard, theta, own if placement is None else placement)


def alike(first: Statistic, second: Statistic, pooled: Pooled) -> bool:
    """Whether two statistics rank alike near the estimate, as a parameter and its logarithm do."""
    return np.allclose(trial_distances(first, pooled), trial_distances(second, pooled), rtol=0, atol=AGREEMENT)
