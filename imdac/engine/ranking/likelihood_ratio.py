"""The ranking by the likelihood itself, for data that are in hand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from emulators.arrays import Array, apply, invert, outer, solve, transpose
from emulators.likelihood import climbing
from emulators.likelihood.estimator import Maximum, Tolerance, problem_of, typical_theta
from emulators.likelihood.information import expected_information
from emulators.likelihood.regression import Likelihood
from emulators.models.feature import Feature
from emulators.normal import chi_quantile
from imdac.engine.ranking import traces
from imdac.engine.ranking.curved_profile import climb_on_surface
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.gradients import tangent_at
from imdac.engine.ranking.targets import Profile, Target

FAR = 20.0
"""A profile starts from a good information, and finds it anew only while a step promises more than this."""
SECOND_TRY = 1e-6
"""A distance is large if its chi-square tail is below this."""
SLIGHT = 0.25
"""In simulations, a bias of less than this many standard errors is taken to be its own signed root."""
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


def _is_linear(*features: Feature) -> bool:
    return not any(callable(feature.numerator) or feature.denominator for feature in features)


def _is_curved(profile: Profile) -> bool:
    """Whether it is one function that is not linear, and whose profile a climb from the estimate can follow."""
    return profile.degrees == 1 and profile.features[0].connected and not _is_linear(*profile.features)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodRatio(GaussianLikelihood):
    """The distance of a value is the root of twice the drop in the profile log likelihood.

    Once a bias is taken off the estimate, one feature's distance is that of the signed root from its value at the new
    estimate. Several features have no sign, and take the Gaussian distance where that is less. All this serves linear
    functions of theta, and single ones that are `connected`. For others, the likelihood is taken to be Gaussian.

    Attributes
    ----------
    values, top, height
        Each data set in standard units (r, n), and there its best theta (r, p) and its log likelihood (r,).
    information
        That of the standard theta (r, p, p), with no parameter held.
    offset, factor
        A standard theta stands for offset + factor * theta (r, p).
    bias
        That of the standard theta (r, p): the estimate stands for top - bias.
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
        return replace(self, estimate=self.estimate - bias, bias=self.bias + bias / self.factor)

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
        errors = np.sqrt(np.einsum("mkp,mpk->mk", own, solve(information, transpose(own))))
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

    def _signed_roots(self, rows: Array, weights: Array, values: Array) -> Array:
        """Return those (m,) of single features with weights (m, p), at values (m,). They rise with the value."""
        at_top = (weights * (self.offset + self.factor * self.top)[rows]).sum(axis=1)
        return np.copysign(self._distances(rows, weights[:, None], values[:, None]), values - at_top)

    def _centres(self, rows: Array, weights: Array, slight: float) -> Array:
        """Return the signed roots (m,) at the estimate. Where they are `slight`, the Gaussian ones will do."""
        errors = np.sqrt(np.abs((apply(self.covariance[rows], weights) * weights).sum(axis=1)))
        centres = -(weights * (self.bias * self.factor)[rows]).sum(axis=1) / errors
        far = np.flatnonzero(np.abs(centres) > slight)
        centres[far] = self._signed_roots(rows[far], weights[far], (weights * self.estimate[rows])[far].sum(axis=1))
        return np.nan_to_num(centres, posinf=0, neginf=0)

    def _single(self, rows: Array, weights: Array, values: Array) -> Array:
        """Return the distances (m,) of single features' values, each for its own data set."""
        return np.abs(self._signed_roots(rows, weights, values) - self._centres(rows, weights, SLIGHT))

    def _curved_roots(self, feature: Feature, rows: Array, values: Array) -> Array:
        """Return the signed roots (m,) of a function that is not linear, at values (m,)."""
        roots = np.full(len(rows), np.inf)
        usable = np.isfinite(self.estimate.sum(axis=1))[rows] & np.isfinite(values)
        if not usable.any():
            return roots
        rows, values = rows[usable], values[usable]
        problem = problem_of(self.likelihood, self.values, rows)._replace(far=FAR, most_steps=2 * self.tolerance.steps)

        def function(some: Array, theta: Array) -> Array:
            return feature.working(self.offset[rows[some]] + self.factor[rows[some]] * theta)

        start, tolerance = self.top[rows], self.tolerance.profile
        with np.errstate(all="ignore"):
            heights, beyond = climb_on_surface(
                problem, function, values, start, self.information[rows], tolerance, self.held[rows]
            )
            distances = np.sqrt(2 * np.maximum(self.height[rows] - heights, 0)) + beyond
            roots[usable] = np.copysign(distances, values - function(np.arange(len(rows)), start))
        return np.nan_to_num(roots, nan=np.inf, posinf=np.inf, neginf=-np.inf)

    def _curved(self, profile: Profile) -> Callable[[Array, Array], Array]:
        """Return that function's distances, as a function of data sets (m,) and values (m,)."""
        roots = partial(self._curved_roots, profile.features[0])
        with np.errstate(all="ignore"):
            centres = roots(np.arange(len(self.estimate)), profile.values_at(self.estimate)[:, 0])
        return lambda rows, values: np.abs(roots(rows, values) - np.nan_to_num(centres, posinf=0, neginf=0)[rows])

    @cached_property
    def _traced(self) -> dict[bytes | Feature, list[traces.Trace]]:
        return {}

    def _traces(self, profile: Profile) -> list[traces.Trace]:
        """Return each data set's distances along one feature. Contours and intervals both read these, so they agree.

        All the parameters are traced at once, which takes little longer than one.
        """
        (feature,), r = profile.features, len(self.estimate)
        key = _weights(profile).tobytes() if _is_linear(feature) else feature
        if key not in self._traced and _is_curved(profile):
            estimates, errors = profile.values_at(self.estimate)[:, 0], self.standard_errors(profile)[:, 0]
            self._traced[key] = traces.trace(self._curved(profile), estimates, errors, np.tile(feature.bounds, (r, 1)))
        elif key not in self._traced:
            features = list(filter(_is_linear, profile.space.features.values()))
            every = Profile(profile.space, features if profile.features[0] in features else profile.features, None)
            weights = _weights(every)
            rows, each = np.tile(np.arange(r), len(weights)), np.repeat(weights, r, axis=0)
            centres = self._centres(rows, each, slight=1e-6)
            found = traces.trace(
                lambda places, values: np.abs(self._signed_roots(rows[places], each[places], values) - centres[places]),
                every.values_at(self.estimate).T.ravel(),
                self.standard_errors(every).T.ravel(),
                np.repeat([feature.bounds for feature in every.features], r, axis=0),
            )
            self._traced.update({own.tobytes(): found[j * r : (j + 1) * r] for j, own in enumerate(weights)})
        return self._traced[key]

    def distance(self, profile: Profile, values: Array) -> Array:
        if not _is_linear(*profile.features) and not _is_curved(profile):
            return super().distance(profile, values)
        r, v, k = len(self.estimate), *values.shape[1:]
        if r == k == 1:
            return self._traces(profile)[0](values[..., 0])
        rows, flat = np.repeat(np.arange(r), v), np.broadcast_to(values, (r, v, k)).reshape(-1, k)
        if _is_curved(profile):
            return self._curved(profile)(rows, flat[:, 0]).reshape(r, v)
        weights = _weights(profile)
        if k == 1:
            return self._single(rows, np.repeat(weights, len(rows), axis=0), flat[:, 0]).reshape(r, v)
        return np.fmin(self._distances(rows, weights, flat).reshape(r, v), super().distance(profile, values))

    def distances_to_truth(self, targets: Sequence[Target], theta: Array, units: Array | None = None) -> Array:
        """The profiles of all the single features climb together, so that they share their slowest steps."""
        single = [each for each in targets if isinstance(each, Profile) and each.degrees == 1]
        single = [each for each in single if _is_linear(*each.features)]
        if units is not None or not single:
            return super().distances_to_truth(targets, theta, units)
        rows = np.tile(np.arange(len(theta)), len(single))
        weights = np.repeat([_weights(each)[0] for each in single], len(theta), axis=0)
        together = self._single(rows, weights, (weights * theta[rows]).sum(axis=1)).reshape(len(single), -1, 1)
        return np.hstack(
            [
                together[single.index(each)] if each in single else self.distance_to_truth(each, theta)
                for each in targets
            ]
        )

    def level_set(self, profile: Profile, critical: Array, knots: Array | None = None) -> Array:
        if not _is_linear(*profile.features) and not _is_curved(profile):
            return super().level_set(profile, critical, knots)
        return traces.level_sets(self._traces(profile), critical, knots)

    def conditioned(self, profile: Profile, values: Array) -> Self:
        """A feature that is not linear is replaced by its tangent plane, at the best theta that has its value."""
        rough, rows = super().conditioned(profile, values), np.arange(len(self.top))
        values, top, height = np.broadcast_to(values, (len(rows), profile.degrees)), self.top.copy(), self.height.copy()
        with np.errstate(all="ignore"):
            tangent = tangent_at(profile, rough.estimate, self.covariance)
            weights = np.nan_to_num(tangent.gradient_of_gap(values))
            levels = apply(weights, rough.estimate) - tangent.gap(values)
            usable = rows[np.isfinite(self.estimate.sum(axis=1))]
            for some in (usable[run] for run in passes(self.likelihood, len(usable))):
                top[some], height[some] = self._profile(some, weights[some], levels[some])[0]
            # What is held has no bias, and takes with it the share of the others' that it explains.
            shared = self.covariance @ transpose(weights)
            gain = shared @ np.linalg.pinv(np.nan_to_num(weights @ shared))
            bias = self.bias * self.factor - apply(gain, apply(weights, self.bias * self.factor))
        estimate = np.clip(self.offset + self.factor * top - bias, *profile.space.bounds)
        for column, feature in enumerate(profile.features):
            if feature.coordinate is not None:
                estimate[:, feature.coordinate] = values[:, column]
        return replace(
            rough,
            estimate=estimate,
            top=top,
            height=height,
            bias=bias / self.factor,
            held=np.hstack([self.held, weights * self.factor[:, None]]),
        )


def wald(maximum: Maximum) -> GaussianLikelihood:
    """Return the Gaussian approximation at the maximum, which is all that many observations need."""
    estimate = maximum.offset + maximum.factor * maximum.top
    with np.errstate(all="ignore"):
        covariance = invert(maximum.information) * outer(maximum.factor)
        return GaussianLikelihood(estimate, (covariance + transpose(covariance)) / 2)
