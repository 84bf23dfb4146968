"""The ranking by the likelihood itself, for data that are in hand."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from emulators.arrays import Array, apply, invert, outer, transpose
from emulators.likelihood import climbing
from emulators.likelihood.estimator import Maximum, Tolerance, problem_of, typical_theta
from emulators.likelihood.information import expected_information
from emulators.likelihood.regression import Likelihood
from emulators.normal import chi_quantile
from imdac.engine.ranking import level_sets
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.targets import Profile

FAR = 10.0
"""A profile starts from a good information, and finds it anew only while a step promises more than this."""
SECOND_TRY = 0.002
"""A distance is large if its chi-square tail is below this."""
FARTHEST = 40.0
"""Past this many standard errors from the estimate, a distance is continued as a straight line."""
NUMBERS_PER_PASS = 2**19
"""Data sets climb together, so that a slow one holds up few others. This bounds the memory that they take."""


def passes(likelihood: Likelihood, count: int) -> list[slice]:
    """Cut so many data sets into runs that are worked on together."""
    step = max(1, NUMBERS_PER_PASS // (likelihood.n + 4 * likelihood.space.n_parameters**2))
    step = -(-count // -(-count // step)) if count else 1  # as even as they can be
    return [slice(start, start + step) for start in range(0, count, step)]


def _is_linear(profile: Profile) -> bool:
    return not any(callable(feature.numerator) or feature.denominator for feature in profile.features)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodRatio(GaussianLikelihood):
    """The distance of a value is the root of twice the drop in the profile log likelihood.

    That serves any linear functions of theta. For others, the likelihood is replaced by its Gaussian approximation.

    Attributes
    ----------
    values, top, height
        Each data set in standard units (r, n), and there its best theta (r, p) and its log likelihood (r,).
    information
        That of the standard theta (r, p, p), with no parameter held.
    offset, factor
        A standard theta stands for offset + factor * theta (r, p). The offset also removes the `bias`.
    bias
        That of the standard theta (r, p).
    held
        The weights (r, k, p) of the combinations of the standard theta that stay as they are at the top.
    """

    likelihood: Likelihood = field(repr=False)
    tolerance: Tolerance
    values: Array
    top: Array
    height: Array
    information: Array
    offset: Array
    factor: Array
    bias: Array
    held: Array

    @classmethod
    def at(cls, likelihood: Likelihood, maximum: Maximum, tolerance: Tolerance) -> Self:
        """Return the ranking of data sets whose maximum has been found."""
        rough, (r, p) = wald(maximum), maximum.top.shape
        arrays = maximum._asdict() | {"bias": np.zeros((r, p)), "held": np.zeros((r, 0, p))}
        return cls(rough.estimate, rough.covariance, likelihood=likelihood, tolerance=tolerance, **arrays)

    def moved(self, offset: Array, factor: Array) -> Self:
        return replace(super().moved(offset, factor), offset=offset + factor * self.offset, factor=factor * self.factor)

    def less(self, bias: Array) -> Self:
        return replace(super().less(bias), bias=self.bias + bias / self.factor)

    def _normals(self, profile: Profile, rows: Array) -> Array:
        """Return the features' weights (m, k, p) on the standard theta."""
        return np.array([feature.numerator for feature in profile.features]) * self.factor[rows, None]

    def _profile(self, profile: Profile, rows: Array, values: Array) -> tuple[climbing.Top, Array]:
        """Maximise the likelihood of some data sets (m,) where the features have these values (m, k).

        Also return the distances (m,). A large one may only mean that the climb stayed on the wrong peak, so that is
        tried again from the family's typical shape.
        """
        top, distances = self._climb(profile, rows, values, self.top[rows], self.information[rows])
        again = np.flatnonzero(distances > chi_quantile(profile.degrees, SECOND_TRY))
        if len(again) and self.likelihood.space.ranges and profile.degrees + self.held.shape[1] < self.top.shape[1]:
            start, partials = typical_theta(self.likelihood, len(again)), self.likelihood.partials
            start[:, partials] = self.top[rows[again], partials]
            information = expected_information(self.likelihood, start)
            other, others = self._climb(profile, rows[again], values[again], start, information)
            nearer = others < distances[again]
            for kept, found in zip((*top, distances), (*other, others)):
                kept[again[nearer]] = found[nearer]
        return top, distances

    def _climb(
        self, profile: Profile, rows: Array, values: Array, start: Array, information: Array
    ) -> tuple[climbing.Top, Array]:
        """Do so from thetas (m, p). A value beyond the ranges, or FARTHEST, adds its standard errors beyond them."""
        own, held, bounds = self._normals(profile, rows), self.held[rows], self.likelihood.space.bounds
        errors = np.sqrt(np.einsum("mkp,mkp->mk", own @ invert(information), own))
        gaps = np.clip((values - profile.values_at(self.offset[rows]) - apply(own, start)) / errors, -1e100, 1e100)
        reach = gaps / np.maximum(np.abs(gaps).max(axis=1, keepdims=True) / FARTHEST, 1)
        normals, goals = (
            np.hstack([own / errors[..., None], held]),
            np.hstack([reach, apply(held, self.top[rows] - start)]),
        )
        step = climbing.best_step(start, 0 * start, information, bounds, normals, goals)
        problem = problem_of(self.likelihood, self.values, rows)._replace(far=FAR)
        top = climbing.climb(problem, np.clip(start + step, *bounds), information, self.tolerance.profile, normals)
        beyond = np.linalg.norm(gaps - apply(own, step) / errors, axis=1)
        return top, np.sqrt(2 * np.maximum(self.height[rows] - top.height, 0)) + beyond

    def _distances(self, profile: Profile, rows: Array, values: Array) -> Array:
        distances = np.full(len(rows), np.inf)
        usable = np.flatnonzero(np.isfinite(self.estimate.sum(axis=1))[rows] & ~np.isnan(values).any(axis=1))
        with np.errstate(all="ignore"):
            for some in (usable[run] for run in passes(self.likelihood, len(usable))):
                distances[some] = self._profile(profile, rows[some], values[some])[1]
        return np.where(distances < 1e-6, 0, np.nan_to_num(distances, nan=np.inf, posinf=np.inf))

    def distance(self, profile: Profile, values: Array) -> Array:
        if not _is_linear(profile):
            return super().distance(profile, values)
        r, v, k = len(self.estimate), *values.shape[1:]
        flat = np.broadcast_to(values, (r, v, k)).reshape(-1, k)
        rows = np.repeat(np.arange(r), v)
        distances = self._distances(profile, rows, flat)
        if k > 1 and self.bias.any():
            # Several features have no sign to centre, and moving them all can push the support's end past the data.
            unmoved = flat - profile.values_at(self.bias * self.factor)[rows]
            distances = np.minimum(distances, self._distances(profile, rows, unmoved))
        return distances.reshape(r, v)

    def level_set(self, profile: Profile, critical: Array, knots: Array | None = None) -> Array:
        """Go out from the estimate on each side, until the distance passes the critical one."""
        if not _is_linear(profile):
            return super().level_set(profile, critical, knots)
        r = len(self.estimate)
        rows, side = np.repeat(np.arange(r), 2), np.tile([-1.0, 1.0], r)
        centre, unit = profile.values_at(self.estimate)[rows, 0], side * self.standard_errors(profile)[rows, 0]
        bound = np.tile(profile.features[0].bounds, r)

        def critical_at(ends: Array, values: Array) -> Array:
            if knots is None:
                return np.broadcast_to(critical[:, 0], r)[rows[ends]]
            at, heights = (np.broadcast_to(each, (r, each.shape[1])) for each in (knots, np.minimum(critical, 1e100)))
            return np.array([np.interp(value, at[row], heights[row]) for row, value in zip(rows[ends], values)])

        def excess(ends: Array, steps: Array) -> Array:
            values = centre[ends] + unit[ends] * steps
            return self._distances(profile, rows[ends], values[:, None]) - critical_at(ends, values)

        with np.errstate(all="ignore"):
            steps = level_sets.crossings(
                excess, critical_at(np.arange(2 * r), centre), np.maximum((bound - centre) / unit, 0)
            )
            return np.where(np.isinf(steps), bound, centre + unit * steps).reshape(r, 1, 2)

    def conditioned(self, profile: Profile, values: Array) -> Self:
        rough = super().conditioned(profile, values)
        assert _is_linear(profile)
        rows, values = np.arange(len(self.top)), np.broadcast_to(values, (len(self.top), profile.degrees))
        top, height = self.top.copy(), self.height.copy()
        with np.errstate(all="ignore"):
            usable = rows[np.isfinite(self.estimate.sum(axis=1))]
            for some in (usable[run] for run in passes(self.likelihood, len(usable))):
                top[some], height[some] = self._profile(profile, some, values[some])[0]
            # Where the offset puts a value just out of reach, move the offset, so that the estimate has it.
            normals, weights = self._normals(profile, rows), np.array([each.numerator for each in profile.features])
            estimate = self.offset + self.factor * top
            gain = self.covariance @ weights.T @ np.linalg.pinv(np.nan_to_num(weights @ self.covariance @ weights.T))
            offset = self.offset + apply(gain, values - profile.values_at(estimate))
        estimate = offset + self.factor * top
        for column, feature in enumerate(profile.features):
            if feature.coordinate is not None:
                estimate[:, feature.coordinate] = values[:, column]
        return replace(
            rough, estimate=estimate, top=top, height=height, offset=offset, held=np.hstack([self.held, normals])
        )


def wald(maximum: Maximum) -> GaussianLikelihood:
    """Return the Gaussian approximation at the maximum, which is all that many observations need."""
    estimate = maximum.offset + maximum.factor * maximum.top
    with np.errstate(all="ignore"):
        covariance = invert(maximum.information) * outer(maximum.factor)
    return GaussianLikelihood(estimate, (covariance + transpose(covariance)) / 2)
