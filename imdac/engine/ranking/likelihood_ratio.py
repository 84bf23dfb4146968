"""The ranking by the likelihood itself, for data that are in hand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from emulators.arrays import Array, apply, invert, outer, transpose
from emulators.likelihood import climbing
from emulators.likelihood.estimator import Maximum, Tolerance, problem_of, typical_theta
from emulators.likelihood.information import expected_information
from emulators.likelihood.regression import Likelihood
from emulators.normal import chi_quantile
from imdac.engine.ranking import traces
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.targets import Profile, Target

FAR = 20.0
"""A profile starts from a good information, and finds it anew only while a step promises more than this."""
SECOND_TRY = 1e-6
"""A distance is large if its chi-square tail is below this."""
FARTHEST = 40.0
"""Past this many standard errors from the estimate, a distance is continued as a straight line."""
NUMBERS_PER_PASS = 2**20
"""Data sets climb together, so that a slow one holds up few others. This bounds the memory that they take."""


def passes(likelihood: Likelihood, count: int) -> list[slice]:
    """Cut so many data sets into runs that are worked on together."""
    step = max(1, NUMBERS_PER_PASS // (likelihood.n + 4 * likelihood.space.n_parameters**2))
    runs = -(-count // step)
    step = -(-count // (runs + runs % 2)) if count > 200 else step  # even runs, and an even number, for two cores
    return [slice(start, start + step) for start in range(0, count, step)]


def _weights(profile: Profile) -> Array:
    """Return the weights (k, p) of linear features."""
    return np.array([feature.numerator for feature in profile.features], dtype=float)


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

    def _profile(self, rows: Array, weights: Array, values: Array) -> tuple[climbing.Top, Array]:
        """Maximise the likelihood of some data sets (m,) where weights (m, k, p) times theta have these values (m, k).

        Also return the distances (m,). A large one may only mean that the climb stayed on the wrong peak, so that is
        tried again from the family's typical shape.
        """
        top, distances = self._climb(rows, weights, values, self.top[rows], self.information[rows])
        k, p = weights.shape[1:]
        again = np.flatnonzero(distances > chi_quantile(k, SECOND_TRY))
        if len(again) and self.likelihood.space.ranges and k + self.held.shape[1] < p:
            start, partials = typical_theta(self.likelihood, len(again)), self.likelihood.partials
            start[:, partials] = self.top[rows[again], partials]
            information = expected_information(self.likelihood, start)
            other, others = self._climb(rows[again], weights[again], values[again], start, information)
            nearer = others < distances[again]
            for kept, found in zip((*top, distances), (*other, others)):
                kept[again[nearer]] = found[nearer]
        return top, distances

    def _climb(
        self, rows: Array, weights: Array, values: Array, start: Array, information: Array
    ) -> tuple[climbing.Top, Array]:
        """Do so from thetas (m, p). A value beyond the ranges, or FARTHEST, adds its standard errors beyond them."""
        own, held, bounds = weights * self.factor[rows, None], self.held[rows], self.likelihood.space.bounds
        errors = np.sqrt(np.einsum("mkp,mpk->mk", own, np.linalg.solve(information, transpose(own))))
        gaps = np.clip((values - apply(weights, self.offset[rows]) - apply(own, start)) / errors, -1e100, 1e100)
        reach = gaps / np.maximum(np.abs(gaps).max(axis=1, keepdims=True) / FARTHEST, 1)
        normals, goals = (
            np.hstack([own / errors[..., None], held]),
            np.hstack([reach, apply(held, self.top[rows] - start)]),
        )
        step = climbing.best_step(start, 0 * start, information, bounds, normals, goals)
        problem = problem_of(self.likelihood, self.values, rows)._replace(far=FAR, most_steps=self.tolerance.steps)
        top = climbing.climb(problem, np.clip(start + step, *bounds), information, self.tolerance.profile, normals)
        beyond = np.linalg.norm(gaps - apply(own, step) / errors, axis=1)
        return top, np.sqrt(2 * np.maximum(self.height[rows] - top.height, 0)) + beyond

    def _distances(self, rows: Array, weights: Array, values: Array) -> Array:
        """Return those distances alone. The weights may be the same (k, p) for all."""
        distances, weights = np.full(len(rows), np.inf), np.broadcast_to(weights, (*values.shape, self.top.shape[1]))
        usable = np.flatnonzero(np.isfinite(self.estimate.sum(axis=1))[rows] & ~np.isnan(values).any(axis=1))
        with np.errstate(all="ignore"):
            for some in np.array_split(usable, 1 + len(usable) * self.information[:1].size // NUMBERS_PER_PASS):
                if len(some):
                    distances[some] = self._profile(rows[some], weights[some], values[some])[1]
        return np.where(distances < 1e-6, 0, np.nan_to_num(distances, nan=np.inf, posinf=np.inf))

    @cached_property
    def _traced(self) -> dict[bytes, list[traces.Trace]]:
        return {}

    def _traces(self, profile: Profile) -> list[traces.Trace]:
        """Return each data set's distances along one feature. Contours and intervals both read these, so they agree.

        All the parameters are traced at once, which takes little longer than one.
        """
        key, r = _weights(profile).tobytes(), len(self.estimate)
        if key not in self._traced:
            features = list(profile.space.features.values())
            every = Profile(profile.space, features if profile.features[0] in features else profile.features, None)
            weights = _weights(every)
            found = traces.trace(
                lambda places, values: self._distances(places % r, weights[places // r, None], values[:, None]),
                every.values_at(self.estimate).T.ravel(),
                self.standard_errors(every).T.ravel(),
                np.repeat([feature.bounds for feature in every.features], r, axis=0),
            )
            self._traced.update({own.tobytes(): found[j * r : (j + 1) * r] for j, own in enumerate(weights)})
        return self._traced[key]

    def distance(self, profile: Profile, values: Array) -> Array:
        if not _is_linear(profile):
            return super().distance(profile, values)
        r, v, k = len(self.estimate), *values.shape[1:]
        if r == k == 1:
            return self._traces(profile)[0](values[..., 0])
        rows, flat = np.repeat(np.arange(r), v), np.broadcast_to(values, (r, v, k)).reshape(-1, k)
        distances = self._distances(rows, _weights(profile), flat)
        if k > 1 and self.bias.any():
            # Several features have no sign to centre, and moving them all can push the support's end past the data.
            unmoved = flat - profile.values_at(self.bias * self.factor)[rows]
            distances = np.minimum(distances, self._distances(rows, _weights(profile), unmoved))
        return distances.reshape(r, v)

    def distances_to_truth(self, targets: Sequence[Target], theta: Array, units: Array | None = None) -> Array:
        """The profiles of all the single features climb together, so that they share their slowest steps."""
        single = [each for each in targets if isinstance(each, Profile) and each.degrees == 1 and _is_linear(each)]
        if units is not None or not single:
            return super().distances_to_truth(targets, theta, units)
        rows, weights = (
            np.tile(np.arange(len(theta)), len(single)),
            np.repeat([_weights(each) for each in single], len(theta), axis=0),
        )
        together = self._distances(rows, weights, apply(weights, theta[rows])).reshape(len(single), -1, 1)
        return np.hstack(
            [
                together[single.index(each)] if each in single else self.distance_to_truth(each, theta)
                for each in targets
            ]
        )

    def level_set(self, profile: Profile, critical: Array, knots: Array | None = None) -> Array:
        if not _is_linear(profile):
            return super().level_set(profile, critical, knots)
        sets = [
            each.within(critical[row % len(critical)], None if knots is None else knots[row % len(knots)])
            for row, each in enumerate(self._traces(profile))
        ]
        most = max(1, *map(len, sets))
        return np.array([np.pad(pieces, ((0, most - len(pieces)), (0, 0)), constant_values=np.nan) for pieces in sets])

    def conditioned(self, profile: Profile, values: Array) -> Self:
        rough = super().conditioned(profile, values)
        assert _is_linear(profile)
        rows, values = np.arange(len(self.top)), np.broadcast_to(values, (len(self.top), profile.degrees))
        top, height, weights = self.top.copy(), self.height.copy(), _weights(profile)
        with np.errstate(all="ignore"):
            usable = rows[np.isfinite(self.estimate.sum(axis=1))]
            for some in (usable[run] for run in passes(self.likelihood, len(usable))):
                top[some], height[some] = self._profile(some, np.tile(weights, (len(some), 1, 1)), values[some])[0]
            # Where the offset puts a value just out of reach, move the offset, so that the estimate has it.
            estimate = self.offset + self.factor * top
            gain = self.covariance @ weights.T @ np.linalg.pinv(np.nan_to_num(weights @ self.covariance @ weights.T))
            offset = self.offset + apply(gain, values - profile.values_at(estimate))
        estimate = offset + self.factor * top
        for column, feature in enumerate(profile.features):
            if feature.coordinate is not None:
                estimate[:, feature.coordinate] = values[:, column]
        return replace(
            rough,
            estimate=estimate,
            top=top,
            height=height,
            offset=offset,
            held=np.hstack([self.held, weights * self.factor[:, None]]),
        )


def wald(maximum: Maximum) -> GaussianLikelihood:
    """Return the Gaussian approximation at the maximum, which is all that many observations need."""
    estimate = maximum.offset + maximum.factor * maximum.top
    with np.errstate(all="ignore"):
        covariance = invert(maximum.information) * outer(maximum.factor)
    return GaussianLikelihood(estimate, (covariance + transpose(covariance)) / 2)
