"""The ranking by the likelihood itself, for data that are in hand."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from emulators.arrays import Array, apply, diagonal, inverse, invert, outer, solve, transpose
from emulators.likelihood import climbing
from emulators.likelihood.estimator import TOLERANCE, Maximum, problem_of, typical_theta
from emulators.likelihood.groups import GroupedLikelihood
from emulators.likelihood.information import expected_information
from emulators.likelihood.mixed import OfSummaries, Posterior
from emulators.likelihood.regression import Likelihood
from emulators.models.feature import Feature
from emulators.normal import chi_quantile
from imdac.engine.ranking import curved_profile, traces
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.gradients import tangent_at
from imdac.engine.ranking.targets import Profile

NEW_INFORMATION_ABOVE = 20.0
"""A profile starts from a good information, and finds it anew only while a step promises more than this."""
SECOND_TRY = 1e-6
"""A distance is large if its chi-square tail is below this."""
FARTHEST = 40.0
"""Past this many standard errors from its start, a distance is continued as a straight line."""
WITH_FEW_GROUPS = 1e4
"""With few groups a variance may be so many times its estimate, and a profile is followed so much further."""
LARGER_BY, SEARCHES = 0.5, 5
"""A null is simulated at spreads whose log likelihood is this much below the best. So many steps find them."""
NUMBERS_PER_PASS = 2**20
"""Likelihoods are maximised together, so that a slow one holds up few others. This bounds the memory they take."""
HELD_SHARE = 1e-10
"""A feature that keeps less than this share of its variance is decided by the values that are held."""


class Constrained(NamedTuple):
    """The best thetas (m, p) under some hypotheses, and the roots (m,) of twice the drop in the log likelihood.

    One feature's root has a sign, and rises with the value. That of a data set with no estimate is NaN.
    """

    theta: Array
    root: Array


def is_linear(*features: Feature) -> bool:
    """Whether the features are all linear in theta."""
    return not any(callable(feature.numerator) or feature.denominator for feature in features)


def _key_of(feature: Feature) -> bytes | Feature:
    return np.asarray(feature.numerator, dtype=float).tobytes() if is_linear(feature) else feature


def given(covariance: Array, held: Array) -> Array:
    """Return the covariances (m, p, p) of normal vectors, given the combinations with these weights (m, k, p)."""
    if not held.shape[-2]:
        return covariance
    shared = covariance @ transpose(held / np.abs(held).max(axis=-1, keepdims=True))
    variance = held / np.abs(held).max(axis=-1, keepdims=True) @ shared
    return covariance - shared @ inverse(variance) @ transpose(shared)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodRatio(GaussianLikelihood):
    """The distance of a value is the root of twice the drop in the profile log likelihood.

    Once a bias is taken off the estimate, one feature's distance is that of the signed root from its value at the new
    estimate. Several features have no sign, and take the Gaussian distance where that is less.

    Attributes
    ----------
    values, top, height
        Each data set in standard units (r, n), and there its best theta (r, p) and its log likelihood (r,).
    information
        That of the standard theta (r, p, p), with no parameter held.
    offset, factor
        A standard theta stands for offset + factor * theta (r, p).
    held
        The weights (r, k, p) of the combinations of the standard theta that stay as they are at the top.
    """

    likelihood: Likelihood | OfSummaries = field(repr=False)
    values: Array
    top: Array
    height: Array
    information: Array
    offset: Array
    factor: Array
    held: Array

    @classmethod
    def at(cls, likelihood: Likelihood | OfSummaries, maximum: Maximum) -> Self:
        """Return the ranking of data sets whose maximum has been found."""
        (r, p), estimate = maximum.top.shape, maximum.offset + maximum.factor * maximum.top
        with np.errstate(all="ignore"):
            covariance = invert(maximum.information) * outer(maximum.factor)
            covariance = (covariance + transpose(covariance)) / 2
        return cls(estimate, covariance, likelihood=likelihood, held=np.zeros((r, 0, p)), **maximum._asdict())

    def moved(self, offset: Array, factor: Array) -> Self:
        return replace(super().moved(offset, factor), offset=offset + factor * self.offset, factor=factor * self.factor)

    def less(self, bias: Array) -> Self:
        """Return the ranking with a bias (r, p) taken off its estimate. What is held stays as it is."""
        standard = apply(given(inverse(self.information), self.held) @ self.information, bias / self.factor)
        bias = self.factor * standard * (bias != 0).any(axis=1, keepdims=True) if self.held.shape[1] else bias
        bias = np.where(np.abs(bias) > 1e-9 * self.errors, bias, 0)
        return replace(self, estimate=np.clip(self.estimate - bias, *self.likelihood.space.bounds))

    # The best theta under a hypothesis

    def _problem(self, rows: Array) -> climbing.Problem:
        problem = problem_of(self.likelihood.standard, self.values, rows)
        return problem if self.likelihood.effects else problem._replace(far=NEW_INFORMATION_ABOVE)

    @property
    def _stretch(self) -> float:
        return 1.0 if self.likelihood.effects is None else WITH_FEW_GROUPS

    def _climb(
        self, rows: Array, weights: Array, values: Array, start: Array, information: Array
    ) -> tuple[climbing.Top, Array]:
        """Maximise from standard thetas (m, p), where weights (m, k, p) times theta have these values (m, k).

        Also return the distances (m,). A value beyond the ranges, or FARTHEST, adds its standard errors beyond them.
        """
        own, held, bounds = weights * self.factor[rows, None], self.held[rows], self.likelihood.space.bounds
        errors = np.sqrt(np.einsum("mkp,mpk->mk", own, solve(information, transpose(own))))
        gaps = np.clip((values - apply(weights, self.offset[rows]) - apply(own, start)) / errors, -1e100, 1e100)
        reach = gaps / np.maximum(np.abs(gaps).max(axis=1, keepdims=True) / (FARTHEST * self._stretch), 1)
        normals = np.hstack([own / errors[..., None], held])
        goals = np.hstack([reach, apply(held, self.top[rows] - start)])
        step = climbing.best_step(start, 0 * start, information, bounds, normals, goals)
        problem, start = self._problem(rows), np.clip(start + step, *bounds)
        if self.likelihood.effects:
            information = problem.information(np.arange(len(rows)), start)
        top = climbing.climb(problem, start, information, TOLERANCE, normals)
        beyond = np.linalg.norm(gaps - apply(own, step) / errors, axis=1)
        return top, np.sqrt(2 * np.maximum(self.height[rows] - top.height, 0)) + beyond

    def _on_planes(self, rows: Array, weights: Array, values: Array, start: Array) -> tuple[climbing.Top, Array]:
        """Do so; and again from the family's typical shape, where a large distance may be that of the wrong peak."""
        top, distances = self._climb(rows, weights, values, start, self.information[rows])
        k, p = weights.shape[1:]
        again = np.flatnonzero(distances > chi_quantile(k, SECOND_TRY))
        has_other_peaks = self.likelihood.space.ranges and k + self.held.shape[1] < p and self.values.size
        if len(again) and has_other_peaks and self.likelihood.effects is None:
            start, partials = typical_theta(self.likelihood.standard, len(again)), self.likelihood.partials
            start[:, partials] = self.top[rows[again], partials]
            information = expected_information(self.likelihood.standard, start)
            other, others = self._climb(rows[again], weights[again], values[again], start, information)
            nearer = others < distances[again]
            for kept, found in zip((*top, distances), (*other, others)):
                kept[again[nearer]] = found[nearer]
        return top, distances

    def _planes(self, profile: Profile, chosen: Array, rows: Array, values: Array) -> tuple[Array, Array]:
        """Return the weights (m, k, p) and the values (m, k) of the linear features that stand for a hypothesis.

        Others are replaced by their tangent planes, at the best theta under the Gaussian approximation.
        """
        if is_linear(*profile.features):
            return np.array([feature.numerator for feature in profile.features], dtype=float)[chosen], values
        near = GaussianLikelihood(self.estimate[rows], self.covariance[rows]).conditioned(profile, values).estimate
        tangent = tangent_at(profile, near, self.covariance[rows])
        weights = np.nan_to_num(tangent.gradient_of_gap(values))
        return weights, apply(weights, near) - tangent.gap(values)

    def _constrained(self, profile: Profile, chosen: Array, rows: Array, values: Array, start: Array) -> Constrained:
        """As `constrained`, with thetas in standard units, for data sets that have an estimate."""
        offset, factor, top = self.offset[rows], self.factor[rows], self.top[rows]
        if profile.degrees == 1 and not is_linear(*profile.features):

            def function(some: Array, theta: Array) -> Array:
                return profile.features[0].working(offset[some] + factor[some] * theta)

            found, beyond = curved_profile.climb_on_surface(
                self._problem(rows), function, values[:, 0], start, self.information[rows], self.held[rows]
            )
            distances = np.sqrt(2 * np.maximum(self.height[rows] - found.height, 0)) + beyond
            signs = curved_profile.side_of(function, values[:, 0], top, found.theta, self.information[rows])
            # At the top's own value, any distance is the maximisations' error, whose sign rounding would decide.
            at_top = np.isclose(values[:, 0], function(np.arange(len(rows)), top), rtol=1e-10, atol=0)
            return Constrained(found.theta, np.where(at_top, 0, np.copysign(distances, signs)))
        weights, levels = self._planes(profile, chosen, rows, values)
        found, distances = self._on_planes(rows, weights, levels, start)
        signs = (levels - apply(weights, offset + factor * top))[:, 0] if chosen.shape[1] == 1 else distances
        return Constrained(found.theta, np.copysign(distances, signs))

    def constrained(
        self, profile: Profile, rows: Array, values: Array, chosen: Array | None = None, start: Array | None = None
    ) -> Constrained:
        """Maximise the likelihood of some data sets (m,) where features have these working values (m, k).

        The features are all the profile's or, if they are linear, those at the places `chosen` (m, k). The search for
        one that is not linear may `start` from thetas (m, p) that have its value.
        """
        chosen = np.tile(np.arange(profile.degrees), (len(rows), 1)) if chosen is None else chosen
        theta, root = np.full((len(rows), self.top.shape[1]), np.nan), np.full(len(rows), np.nan)
        usable = np.flatnonzero(np.isfinite(self.estimate.sum(axis=1))[rows] & ~np.isnan(values).any(axis=1))
        from_top = start is None or is_linear(*profile.features) or profile.degrees > 1
        with np.errstate(all="ignore"):
            for some in np.array_split(usable, 1 + len(usable) * self.information[:1].size // NUMBERS_PER_PASS):
                if len(own := rows[some]):
                    offset, factor = self.offset[own], self.factor[own]
                    first = self.top[own] if start is None or from_top else (start[some] - offset) / factor
                    found = self._constrained(profile, chosen[some], own, values[some], first)
                    theta[some], root[some] = offset + factor * found.theta, found.root
        root[usable] = np.where(np.isnan(root[usable]), np.inf, root[usable])
        return Constrained(theta, np.where(np.abs(root) < 1e-6, 0, root))

    def conditioned(self, profile: Profile, values: Array) -> Self:
        rough, r = super().conditioned(profile, values), len(self.top)
        values, top, height = np.broadcast_to(values, (r, profile.degrees)), self.top.copy(), self.height.copy()
        usable = np.flatnonzero(np.isfinite(self.estimate.sum(axis=1)))
        with np.errstate(all="ignore"):
            weights, levels = self._planes(profile, np.tile(np.arange(profile.degrees), (r, 1)), np.arange(r), values)
            if len(usable):
                top[usable], height[usable] = self._on_planes(usable, weights[usable], levels[usable], top[usable])[0]
            estimate = np.clip(self.offset + self.factor * top, *profile.space.bounds)
            held = np.hstack([self.held, weights * self.factor[:, None]])
        for column, feature in enumerate(profile.features):
            if feature.coordinate is not None:
                estimate[usable, feature.coordinate] = values[usable, column]
        return replace(rough, estimate=estimate, top=top, height=height, held=held)

    # Random effects

    def with_larger_spreads(self, profile: Profile, rows: Array, chosen: Array, thetas: Array) -> Array:
        """Raise the variances of some data sets' best thetas (m, p), other than those that are tested or held.

        Few groups hardly tell their spread, and the null is wider at a larger one. Each moves by the same multiple of
        its standard error.
        """
        if (effects := self.likelihood.effects) is None or not np.isfinite(thetas).any():
            return thetas
        weights = np.array(
            [each.numerator if is_linear(each) else np.zeros(thetas.shape[1]) for each in profile.features]
        )
        stays = np.abs(np.hstack([weights[chosen], self.held[rows]])).sum(axis=1) > 0
        if not len(places := np.flatnonzero(~stays[:, effects.variances].all(axis=1))):
            return thetas
        rows, found, everyone = rows[places], thetas.copy(), np.arange(len(places))
        problem, best = self._problem(rows), (thetas[places] - self.offset[rows]) / self.factor[rows]
        with np.errstate(all="ignore"):
            step, height = np.zeros_like(best), problem.objective(everyone, best)[0]
            errors = diagonal(problem.information(everyone, best)) ** -0.5
            step[:, effects.variances] = np.nan_to_num(errors * ~stays[places], posinf=0)[:, effects.variances]
            for _ in range(SEARCHES):  # the drop grows as the step at a bound, and as its square elsewhere
                drop = np.nan_to_num(height - problem.objective(everyone, best + step)[0], nan=LARGER_BY)
                step *= np.clip(LARGER_BY / np.maximum(drop, 1e-9), 0.1, 5)[:, None] ** (2 / 3)
        found[places] += self.factor[rows] * step
        return found

    def covariance_at(self, thetas: Array) -> Array:
        """Return the inverse (m, p, p) of the first data set's information at other thetas, given what is held."""
        rows = np.zeros(len(thetas), dtype=int)
        information = self._problem(rows).information(rows, (thetas - self.offset[0]) / self.factor[0])
        return given(invert(information), self.held[rows]) * outer(self.factor[0])

    def effects_at(self, thetas: Array, rows: Array) -> Posterior:
        """Return the posterior of the groups' effects in some data sets (m,), at thetas (m, p), in the data's units."""
        standard = self.likelihood.standard
        assert isinstance(standard, GroupedLikelihood | OfSummaries)
        with np.errstate(all="ignore"):
            found = standard.posterior(self.values[rows], (thetas - self.offset[rows]) / self.factor[rows])
        return found._replace(root=found.root * np.sqrt(self.factor[rows, standard.effects.variances, None]))

    # One data set's profiles

    def _surface(self, profile: Profile) -> traces.Surface:
        """Return the first data set's likelihood, with each of the profile's features as one to trace."""
        offset, factor, bounds = self.offset[0], self.factor[0], profile.space.bounds
        covariance = inverse(self.information[0])

        def values(features: Array, theta: Array) -> Array:
            return profile.values_at(offset + factor * theta)[..., np.arange(len(features)), features]

        def gradients(features: Array, theta: Array) -> Array:
            if is_linear(*profile.features):
                return factor * np.array([feature.numerator for feature in profile.features])[features]
            steps = np.tile(curved_profile.STEP * np.sqrt(diagonal(covariance)), (len(theta), 1))
            return curved_profile.linearized(values, features, theta, steps, bounds)[1]

        def maximize(features: Array, theta: Array, from_top: bool) -> Constrained:
            rows, chosen, at = 0 * features, features[:, None], values(features, theta)[:, None]
            if from_top or not is_linear(*profile.features):
                return self._constrained(profile, chosen, rows, at, self.top[rows] if from_top else theta)
            # Each step starts beside the last one's peak, so it needs no second try.
            found, distances = self._climb(
                rows, *self._planes(profile, chosen, rows, at), theta, self.information[rows]
            )
            return Constrained(found.theta, np.copysign(distances, at[:, 0] - values(features, self.top[rows])))

        # Where a shape has a formula, it is only the search for its coefficients that has ends.
        coordinates = {feature.coordinate for feature in profile.space.features.values()}
        reported = [place in coordinates for place in range(len(offset))]
        limits = np.where(reported, bounds, [[-np.inf], [np.inf]])
        held = self.held[0]
        return traces.Surface(
            values,
            gradients,
            maximize,
            self.information[0],
            given(covariance, held),
            held,
            bounds,
            limits,
            self._stretch,
        )

    @cached_property
    def _traced(self) -> dict[bytes | Feature, traces.Trace]:
        return {}

    def keep_trace(self, feature: Feature, trace: traces.Trace) -> None:
        """Answer for a feature from this profile."""
        self._traced[_key_of(feature)] = trace

    def trace(self, profile: Profile) -> traces.Trace:
        """Return the first data set's profile of one feature. Contours and intervals both read this, so they agree.

        All the linear parameters are traced at once, which takes little longer than one. Its thetas are in the data's
        units.
        """
        if (key := _key_of(profile.features[0])) not in self._traced:
            parameters = list(filter(is_linear, profile.space.features.values()))
            together = Profile(profile.space, parameters, None) if key in map(_key_of, parameters) else profile
            surface, estimate = self._surface(together), (self.estimate[0] - self.offset[0]) / self.factor[0]
            with np.errstate(all="ignore"):
                slopes = surface.gradients(np.arange(together.degrees), np.tile(estimate, (together.degrees, 1)))
                sizes = np.abs(slopes).max(axis=1)
                slopes = slopes / sizes[:, None]
                variance = np.sum(slopes @ surface.covariance * slopes, axis=1)
                free = variance > HELD_SHARE * np.sum(slopes @ inverse(surface.information) * slopes, axis=1)
                found = traces.trace(surface, estimate, np.where(free, sizes * np.sqrt(variance), 0))
                for feature, own in zip(together.features, found):
                    self.keep_trace(feature, own._replace(thetas=self.offset + self.factor * own.thetas))
        return self._traced[key]

    def distance(self, profile: Profile, values: Array) -> Array:
        r, v, k = len(self.estimate), *values.shape[1:]
        if r == k == 1:
            return np.abs(self.trace(profile)(values[..., 0]))
        flat = np.broadcast_to(values, (r, v, k)).reshape(-1, k)
        roots = self.constrained(profile, np.repeat(np.arange(r), v), flat).root.reshape(r, v)
        if k > 1:
            return np.nan_to_num(np.fmin(roots, super().distance(profile, values)), nan=np.inf, posinf=np.inf)
        with np.errstate(all="ignore"):
            centres = self.constrained(profile, np.arange(r), profile.values_at(self.estimate), start=self.estimate)
            return np.nan_to_num(np.abs(roots - centres.root[:, None]), nan=np.inf, posinf=np.inf)

    def level_set(self, profile: Profile, critical: Array, knots: Array | None = None) -> Array:
        """Only that of one data set is ever wanted."""
        trace = self.trace(profile)
        return trace.within(critical[0] if knots is None else np.interp(trace.values, knots[0], critical[0]))[None]


class QuadraticRatio(LikelihoodRatio):
    """The same for the likelihood's quadratic approximation at its top. It keeps no data, and so serves many rows."""

    @classmethod
    def at(cls, likelihood: Likelihood | OfSummaries, maximum: Maximum) -> Self:
        return super().at(likelihood, maximum._replace(values=np.zeros((len(maximum.top), 0))))

    def _problem(self, rows: Array) -> climbing.Problem:
        def objective(some: Array, theta: Array) -> tuple[Array, Array]:
            own = rows[some]
            gradient = apply(self.information[own], self.top[own] - theta)
            return self.height[own] - np.sum(gradient * (self.top[own] - theta), axis=1) / 2, gradient

        return climbing.Problem(objective, lambda some, _: self.information[rows[some]], self.likelihood.space.bounds)
