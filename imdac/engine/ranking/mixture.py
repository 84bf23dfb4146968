"""The ranking by a mixture of Gaussians, for one block whose likelihood has several modes, or a curved ridge.

Values are ordered by the mixture's density f, as in Carzon, Masserano and others' frequentist-Bayes procedure. Twice
the drop in log f would be far from a pivot, since a narrow Gaussian raises the top and holds little of the mass. So the
drop is taken from each Gaussian's own height h, and averaged:

    d^2 = -2 log sum_k w_k min(1, f / h_k).

With one Gaussian this is equation (8). In two dimensions, exp(-d^2 / 2) is about the mass that lies where f is lower.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from emulators.arrays import Array, apply, diagonal, invert_lower, outer, transpose
from emulators.models.space import ParameterSpace
from emulators.networks import network
from emulators.networks.modes import Modes
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.gradients import tangent_at
from imdac.engine.ranking.targets import Profile

NUMBERS_PER_PASS = 2**20
"""Keeps the work in the processor's cache."""
STEPS = np.r_[-12, -8, -6, np.linspace(-5, 5, 81), 6, 8, 12]
"""One feature's distance is computed at these standard errors from each mean, and is linear in between."""


def _log_sum(terms: Array) -> Array:
    top = terms.max(axis=1)
    return top + np.log(np.exp(np.maximum(terms - top[:, None], -80).astype(np.float32)).sum(axis=1))


def _density(modes: Modes) -> tuple[Callable[[Array], Array], Array]:
    """Return the log density (r, v), less a constant, as a function of values (r, v, k); and roots (r, K, k, k)."""
    k = modes.mean.shape[2]
    covariance = np.where(np.isfinite(modes.covariance), modes.covariance, np.eye(k))
    root = (spread := np.sqrt(diagonal(covariance)) + 1e-150)[..., None]
    if k > 1:
        root = root * np.linalg.cholesky(covariance / outer(spread) + 1e-9 * np.eye(k))
    # Each log density is a quadratic, so that one product gives them all. It is taken about the heaviest mean.
    centre = np.take_along_axis(modes.mean, np.nan_to_num(modes.log_weight).argmax(axis=1)[:, None, None], axis=1)
    precision, means, (first, second) = network.precision(invert_lower(root)), modes.mean - centre, np.triu_indices(k)
    slopes = apply(precision, means)
    levels = modes.log_weight - (np.log(diagonal(root)) + slopes * means / 2).sum(axis=2)
    curvatures = -precision[..., first, second] / (1 + (first == second))
    coefficients = np.concatenate([levels[..., None], slopes, curvatures], axis=2)

    def log_density(values: Array) -> Array:
        x = np.ascontiguousarray(transpose(values - centre))
        return _log_sum(coefficients @ np.concatenate([np.ones_like(x[:, :1]), x, x[:, first] * x[:, second]], axis=1))

    return log_density, root


def _squared_distances(modes: Modes, values: Array) -> Array:
    """Return d^2 (r, v) at values (r, v, k).

    A Gaussian's height is the mean of log f over its 2k sigma points, plus k / 2: the top of f, if it stood alone.
    """
    (r, count, k), (log_density, root) = modes.mean.shape, _density(modes)
    steps = np.sqrt(k) * np.concatenate([transpose(root), -transpose(root)], axis=2)
    heights = log_density((modes.mean[:, :, None] + steps).reshape(r, -1, k)).reshape(r, count, -1).mean(axis=2) + k / 2
    return -2 * _log_sum(modes.log_weight[..., None] + np.minimum(log_density(values)[:, None] - heights[..., None], 0))


class _Trace(NamedTuple):
    """One data set's distances (K,) at increasing values (K,). Beyond those, they go on at their average slope."""

    values: Array
    distances: Array
    estimate: float

    def __call__(self, values: Array) -> Array:
        ends, heights = self.values[[0, -1]], self.distances[[0, -1]]
        slopes = np.where(ends == self.estimate, 0, heights / (ends - self.estimate + 1e-300))
        beyond = np.clip(values, -1e150, 1e150) - np.clip(values, *ends)
        return np.interp(values, self.values, self.distances) + beyond * slopes[(beyond > 0).astype(int)]

    def within(self, critical: Array, knots: Array | None) -> Array:
        """Return the intervals (s, 2) where the distance is at most a critical one (K or 1,), linear between knots."""
        if np.isinf(critical).all():
            return np.array([[-np.inf, np.inf]])
        critical = np.minimum(critical, 1e100)
        far = self.estimate + 1e6 * (self.values[[0, -1]] - self.estimate)
        values = np.unique(np.r_[self.values, far, () if knots is None else knots])
        excess = self(values) - (critical[0] if knots is None else np.interp(values, knots, critical))
        inside, changes = excess <= 0, np.flatnonzero(np.diff(excess <= 0))
        ends = values[changes] + np.diff(values)[changes] * excess[changes] / (excess[changes] - excess[changes + 1])
        return np.array([*[-np.inf] * int(inside[0]), *ends, *[np.inf] * int(inside[-1])]).reshape(-1, 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Ranking):
    """The estimate is the mean at which f is highest, and the covariance is that Gaussian's.

    A feature is ranked by its own marginal mixture, with each Gaussian taken through the feature's tangent at its mean.
    """

    log_weight: Array
    means: Array
    covariances: Array

    @classmethod
    def of(cls, space: ParameterSpace, modes: Modes) -> Self:
        """Return the ranking of r blocks."""
        inside, rows = space.constrained(np.clip(modes.mean, *space.bounds)), np.arange(len(modes.mean))
        with np.errstate(all="ignore"):
            best = np.nan_to_num(_density(modes)[0](inside), nan=-np.inf).argmax(axis=1)
        top = inside[rows, best], modes.covariance[rows, best]
        return cls(*top, log_weight=modes.log_weight, means=modes.mean, covariances=modes.covariance)

    @property
    def errors(self) -> Array:
        """The root mean squared gaps (r, p) from the estimate, so that a search of a few of them meets every mode."""
        squares = diagonal(self.covariances) + (self.means - self.estimate[:, None]) ** 2
        return np.sqrt((np.exp(self.log_weight)[..., None] * squares).sum(axis=1))

    def _marginal(self, profile: Profile) -> Modes:
        (r, count, p), places = self.means.shape, [feature.coordinate for feature in profile.features]
        if None not in places:
            own = np.array(places)
            return Modes(self.log_weight, self.means[..., own], self.covariances[..., own[:, None], own])
        covariances = self.covariances.reshape(-1, p, p)
        tangent = tangent_at(profile, self.means.reshape(-1, p), covariances)
        spread = (tangent.gradient @ covariances @ transpose(tangent.gradient)).reshape(r, count, profile.degrees, -1)
        defined = np.isfinite(tangent.value.sum(axis=1).reshape(r, count) + spread.sum(axis=(2, 3)))
        return Modes(
            np.where(defined, self.log_weight, -np.inf), np.nan_to_num(tangent.value).reshape(r, count, -1), spread
        )

    def _exact(self, profile: Profile, values: Array) -> Array:
        """Return the distances (r, v), from that of the estimate."""
        (r, count, _), k, found = self.means.shape, profile.degrees, []
        values = np.clip(np.broadcast_to(values, (r, *values.shape[1:])), -1e100, 1e100)
        step = max(1, NUMBERS_PER_PASS // (count * k * (values.shape[1] + 2 * k * count)))
        with np.errstate(all="ignore"):
            for rows in (slice(start, start + step) for start in range(0, r, step)):
                some = self.take(rows)
                points = np.concatenate([profile.values_at(some.estimate)[:, None], values[rows]], axis=1)
                squares = _squared_distances(some._marginal(profile), points)  # noqa: SLF001
                found.append(np.sqrt(np.maximum(squares[:, 1:] - squares[:, :1], 0)))
        return np.concatenate(found)

    @cached_property
    def _traced(self) -> dict[object, list[_Trace]]:
        return {}

    def _traces(self, profile: Profile) -> list[_Trace]:
        """Return each data set's distances along one feature. Contours and intervals both read these, so they agree."""
        if (feature := profile.features[0]) not in self._traced:
            with np.errstate(all="ignore"):
                own, centres = self._marginal(profile), profile.values_at(self.estimate)
                around = own.mean + np.nan_to_num(np.sqrt(own.covariance[..., 0])) * STEPS
            values = np.sort(np.hstack([around.reshape(len(around), -1), centres]))
            distances = np.fmin(self._exact(profile, values[..., None]), 1e6)
            self._traced[feature] = list(map(_Trace, values, distances, centres[:, 0]))
        return self._traced[feature]

    def distance(self, profile: Profile, values: Array) -> Array:
        if len(self.estimate) == profile.degrees == 1:
            return self._traces(profile)[0](values[..., 0])
        return self._exact(profile, values)

    def level_set(self, profile: Profile, critical: Array, knots: Array | None = None) -> Array:
        sets = [
            each.within(critical[row % len(critical)], None if knots is None else knots[row % len(knots)])
            for row, each in enumerate(self._traces(profile))
        ]
        most = max(1, *map(len, sets))
        return np.array([np.pad(pieces, ((0, most - len(pieces)), (0, 0)), constant_values=np.nan) for pieces in sets])

    def peaks(self, profile: Profile) -> Array:
        with np.errstate(all="ignore"):
            means = self._marginal(profile).mean[0]
        return np.vstack([means, self._traces(profile)[0].values[:, None]]) if profile.degrees == 1 else means

    def conditioned(self, profile: Profile, values: Array) -> Self:
        """Each Gaussian is conditioned, and weighted by its density at the values."""
        (r, count, p), own = self.means.shape, self._marginal(profile)
        values = np.broadcast_to(values, (r, profile.degrees))
        each = GaussianLikelihood(self.means.reshape(-1, p), self.covariances.reshape(-1, p, p))
        each, gaps = each.conditioned(profile, values.repeat(count, axis=0)), values[:, None] - own.mean
        with np.errstate(all="ignore"):
            squares = (gaps * apply(np.linalg.inv(own.covariance), gaps)).sum(axis=2)
            logs = own.log_weight - (squares + np.linalg.slogdet(own.covariance)[1]) / 2
        parts = each.estimate.reshape(r, count, p), each.covariance.reshape(r, count, p, p)
        return self.of(profile.space, Modes(logs - _log_sum(logs)[:, None], *parts))

    def moved(self, offset: Array, factor: Array) -> Self:
        offset, factor = np.atleast_2d(offset, factor)
        return replace(
            self,
            estimate=offset + factor * self.estimate,
            covariance=self.covariance * outer(factor),
            means=offset[:, None] + factor[:, None] * self.means,
            covariances=self.covariances * outer(factor)[:, None],
        )
