"""One data set's calibration at the hypothesis.

To test that a feature has a value, simulate at the best theta that has it, and compare signed roots of the likelihood
ratio. That is done at a few *knots* on each side of the profile. Each gives the normal score of its one-sided p-value,
and the score is linear in the distance between them. The contour is twice the one-sided p-value.

A knot is simulated when it is first needed. Its place and its random numbers depend on the data and the seed alone, so
no answer depends on what was asked before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.models.model import Model
from emulators.networks.learned_null import MonteCarloNull
from emulators.normal import FARTHEST, chi_quantile, chi_tail, normal_quantile
from imdac.engine.calibration import ByTarget, Calibration, NullDistribution
from imdac.engine.hypothesis import centre, null
from imdac.engine.hypothesis.null import Effort, Law, Test
from imdac.engine.hypothesis.simulation import Hypothesis, Procedure, efficient_directions
from imdac.engine.learned.budget import RESOLUTION
from imdac.engine.learned.quantiles import Quantiles
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gradients import tangent_at
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio, is_linear
from imdac.engine.ranking.targets import Profile, ScaleCurve, Target, named
from imdac.runtime import parallel
from imdac.runtime.streams import stream

KNOTS = (2.0, 3.0, 4.0, 8.0)
"""The distances from the estimate at which knots may lie. A profile that ends sooner has its last knot at its end."""
REGULAR, REACH = 0.25, 1.5
"""A knot whose score is within this share of its distance serves out to this multiple of it, in proportion."""
SHORTEST = 0.5
"""No knot is placed within this distance of the estimate, or of what the last one serves."""
REJECTED = 3.0
"""After a knot with this score, which is a p-value of 0.003, no further one is simulated. Nor is one after a score of
zero, which says that the data do not limit the feature on that side."""
MOST_POINTS = 16
"""So many joint hypotheses are each simulated at their own best theta. More, as on a grid, share one null."""
POOLED_THETAS, POOLED_TAIL = 32, 0.05
"""That null is pooled from so many thetas, on the boundary of the region whose chi-square tail is this."""
SPREADS_DIFFER = 1.2
"""Two values of the spreads give much the same null, unless a standard error changes between them by this factor."""
SIDES = (-1, 1)


class Knot(NamedTuple):
    """A distance, the normal score of its one-sided p-value, and the highest that its simulations support."""

    distance: float
    score: float
    highest: float

    @property
    def reach(self) -> float:
        """The multiple of its distance out to which it serves."""
        return REACH if abs(self.score - self.distance) < REGULAR * self.distance else 1.0


@dataclass
class Simulated:
    """What has been simulated for named targets, by their keys. A saved fit keeps this."""

    knots: dict[str, list[list[Knot]]] = field(default_factory=dict)  # below the estimate, and above it
    pvalues: dict[str, float] = field(default_factory=dict)  # of joint hypotheses
    curves: dict[str, MonteCarloNull] = field(default_factory=dict)
    count: int = 0


def score_curve(knots: list[Knot]) -> tuple[Array, Array]:
    """Return distances and their scores, between which the score is linear; as far as these knots decide them."""
    distances, scores = [0.0], [0.0]
    for knot in knots:
        distances += [knot.distance, knot.reach * knot.distance]
        scores += [knot.score, min(knot.reach * knot.score, knot.highest)]
    return np.array(distances), np.maximum.accumulate(scores)


class _Sides:
    """The null distribution of one feature's distance, on each side of its estimate."""

    knots = None

    def __init__(self, calibration: "AtHypothesis", profile: Profile, found: list[list[Knot]]) -> None:
        self.calibration, self.profile, self.found = calibration, profile, dict(zip(SIDES, found))

    def next_distance(self, side: int) -> float | None:
        """Return the distance of a side's next knot; None if it has them all."""
        found, reach = self.found[side], self.calibration.ranking.trace(self.profile).reach[SIDES.index(side)]
        if found and not 0 < found[-1].score < REJECTED:
            return None
        places, served = (min(distance, reach) for distance in KNOTS), score_curve(found)[0][-1]
        return next((place for place in places if place > served + SHORTEST), None)

    def lacks_a_knot(self, side: int, distance: float, score: float) -> bool:
        """Whether another knot is needed to reach either a distance or a score, and can be had."""
        distances, scores = score_curve(self.found[side])
        return distances[-1] < distance and scores[-1] < score and self.next_distance(side) is not None

    def _curve(self, side: int, distance: float = np.inf, score: float = np.inf) -> tuple[Array, Array]:
        """Return a side's scores, as far as either a distance or a score."""
        while self.lacks_a_knot(side, distance, score):
            self.calibration.add_knots([(self, side)])
        distances, scores = score_curve(found := self.found[side])
        if distances[-1] >= distance or scores[-1] >= score:
            return distances, scores
        distance, score, highest = found[-1] if found else Knot(1, 1, FARTHEST)
        if score <= 0 or highest <= scores[-1] or (distance > KNOTS[-2] + SHORTEST and score < REJECTED):
            return distances, scores  # nothing further out is rejected more firmly
        return np.r_[distances, distances[-1] + (highest - scores[-1]) * distance / score], np.r_[scores, highest]

    def signed_contour(self, distances: Array) -> Array:
        """Return the contour at signed distances. Those of values that the feature cannot take are infinite."""
        scores = np.full(distances.shape, np.inf)
        for side in SIDES:
            own = (side * distances >= 0) & np.isfinite(distances)
            if own.any():
                scores[own] = np.interp(side * distances[own], *self._curve(side, np.abs(distances[own]).max()))
        return chi_tail(1, scores)

    def contour(self, distance: Array, where: Array) -> Array:
        return self.signed_contour(np.copysign(distance, self.calibration.ranking.trace(self.profile)(where)))

    def critical(self, level: float) -> Array:
        score, found = float(normal_quantile((1 + level) / 2)), []
        for side in SIDES:
            distances, scores = self._curve(side, score=score)
            last = np.searchsorted(scores, score)
            between = slice(last - 1, last + 1)
            found.append(np.interp(score, scores[between], distances[between]) if last < len(scores) else np.inf)
        return np.array([found])


class AtHypothesis(Calibration):
    """The calibration of one `ranking`, whatever ranking its methods are given."""

    linearizes = False

    def __init__(
        self,
        procedure: Procedure,
        model: Model,
        ranking: LikelihoodRatio,
        effort: Effort,
        simulated: Simulated | None = None,
    ) -> None:
        self.procedure, self.model, self.ranking, self.effort = procedure, model, ranking, effort
        self.simulated = simulated or Simulated()
        self.resolution = 0.5 / effort.simulations if effort.simulations else RESOLUTION
        self._sides, self._pooled = ByTarget(self._new_sides), ByTarget(self._pooled_laws)

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        if isinstance(target, ScaleCurve):
            return self._curve_null(target)
        return self._sides[target]

    def probability(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        if profile.degrees > 1:
            return self._joint_probability(profile, values[0])[None]
        return self._sides[profile].signed_contour(self.ranking.trace(profile)(values[..., 0]))

    def level_set(self, profile: Profile, ranking: Ranking, level: float) -> Array:
        trace, (below, above) = self.ranking.trace(profile), self._sides[profile].critical(level)[0]
        return trace.within(np.where(trace.distances < 0, below, above))[None]

    def _laws(self, profile: Profile, tests: list[list[Test]]) -> list[list[Law]]:
        with parallel.using(None):
            laws, count = null.laws_under(self.procedure, self.effort, profile, list(chain(*tests)))
        self.simulated.count += count
        in_turn = iter(laws)
        return [list(islice(in_turn, len(own))) for own in tests]

    def _tests(self, profile: Profile, chosen: Array, thetas: Array, root: float, side: int = 1) -> list[Test]:
        """Return the tests of a hypothesis with these best thetas (T, p). The widest of their answers is kept.

        Under random effects it is simulated at larger spreads, and at the best ones too if the two differ much.
        """
        rows, thetas = np.zeros(len(thetas), dtype=int), np.clip(thetas, *profile.space.bounds)
        larger = self.ranking.with_larger_spreads(profile, rows, chosen[None][rows], thetas)
        first, errors = self._hypothesis(profile, chosen, larger)
        if np.array_equal(larger, thetas):
            return [Test(first, root, side)]
        second, smaller = self._hypothesis(profile, chosen, thetas)
        return [Test(each, root, side) for each in (first, second)[: 1 + (errors > SPREADS_DIFFER * smaller).any()]]

    def _hypothesis(self, profile: Profile, chosen: Array, thetas: Array) -> tuple[Hypothesis, Array]:
        """Return the hypothesis at thetas (T, p), and its features' standard errors (T, k) there."""
        held = self.ranking.held[0] / self.ranking.factor
        with np.errstate(all="ignore"):
            tangent = tangent_at(profile, thetas, self.ranking.covariance.repeat(len(thetas), axis=0))
            gradients, covariance = tangent.gradient[:, chosen], self.procedure.covariance(thetas)
            errors = np.sqrt(np.sum(gradients @ covariance * gradients, axis=2))
            return Hypothesis(chosen, thetas, efficient_directions(covariance, gradients, held)), errors

    # One feature

    def _new_sides(self, profile: Target) -> _Sides:
        """Profiles that share a key, as neighbours on a curve do, take the knots of the first to ask."""
        assert isinstance(profile, Profile)
        found: list[list[Knot]] = [[], []]
        return _Sides(self, profile, self.simulated.knots.setdefault(profile.key, found) if profile.key else found)

    def simulate_parameters(self) -> None:
        """Simulate every parameter's first knots."""
        space = self.model.space
        every = [self._sides[named(space, [name])] for name in space.features]
        self._add_together([(sides, side) for sides in every for side in SIDES if sides.next_distance(side)])

    def pvalues_for_zero(self, profiles: Sequence[Profile], ranking: Ranking, least: float) -> list[float]:
        """The knots that these need are simulated together, and none past the score of `least`."""
        enough = -float(normal_quantile(least / 2))
        distances = [float(self.ranking.trace(each)(np.zeros(1))[0]) for each in profiles]
        tests = [(self._sides[each], 1 if own >= 0 else -1, abs(own)) for each, own in zip(profiles, distances)]
        while wanted := [(sides, side) for sides, side, own in tests if sides.lacks_a_knot(side, own, enough)]:
            self._add_together(wanted)
        return [
            max(self.contour(each, ranking, np.zeros((1, 1, 1))).item(), least)
            if not sides.lacks_a_knot(side, own, np.inf)
            else least
            for each, (sides, side, own) in zip(profiles, tests)
        ]

    def _add_together(self, wanted: list[tuple[_Sides, int]]) -> None:
        """Simulate the next knot on some sides. Those of linear features share their work."""
        together: dict[_Sides | None, list[tuple[_Sides, int]]] = {}
        for sides, side in wanted:
            together.setdefault(None if is_linear(*sides.profile.features) else sides, []).append((sides, side))
        for some in together.values():
            self.add_knots(some)

    def add_knots(self, wanted: list[tuple[_Sides, int]]) -> None:
        """Simulate the next knot on some sides: of one feature, or of any that are linear."""
        features = list(dict.fromkeys(sides.profile.features[0] for sides, _ in wanted))
        profile, traces = Profile(self.model.space, features, None), [self.ranking.trace(s.profile) for s, _ in wanted]
        places = [
            trace.place_of(side * (sides.next_distance(side) or 0)) for trace, (sides, side) in zip(traces, wanted)
        ]
        chosen = np.array([[features.index(sides.profile.features[0])] for sides, _ in wanted])
        starts = np.array([trace.thetas[place] for trace, place in zip(traces, places)])
        values = np.array([[trace.values[place]] for trace, place in zip(traces, places)])
        best = self.ranking.constrained(profile, np.zeros(len(wanted), dtype=int), values, chosen, starts)
        # A search that stopped short of a far value is tested where it stopped, as the data simulated there will be.
        reached = np.take_along_axis(profile.values_at(best.theta), chosen, axis=1)
        errors = self.ranking.standard_errors(profile)[0][chosen]
        if len(short := np.flatnonzero(np.abs(reached - values) > errors)):
            again = self.ranking.constrained(profile, 0 * short, reached[short], chosen[short], best.theta[short])
            best.root[short] = again.root

        # A part of the rows has another bias than all of them, so its roots are compared with the distance.
        roots = best.root - self.procedure.is_part * np.array([trace.centre for trace in traces])
        tests = [
            self._tests(profile, own, theta[None], root, side)
            for own, theta, root, (_, side) in zip(chosen, best.theta, roots, wanted)
        ]
        for laws, root, trace, place, (sides, side) in zip(self._laws(profile, tests), roots, traces, places, wanted):
            score, highest = min((law.score(side * root), law.highest_score) for law in laws)
            sides.found[side].append(Knot(abs(float(trace.distances[place])), score, highest))

    # Several features

    def _pooled_laws(self, profile: Target) -> list[Law]:
        assert isinstance(profile, Profile)
        ranking, k = self.ranking, profile.degrees
        radius, tangent = chi_quantile(k, POOLED_TAIL).item(), ranking.tangent(profile)
        (estimate,), (gradient,), (errors,) = tangent.value, tangent.gradient, ranking.standard_errors(profile)
        variances, axes = np.linalg.eigh((gradient / errors[:, None]) @ ranking.covariance[0] @ (gradient.T / errors))
        steps = stream(self.effort.seed, "hypothesis").normal(size=(POOLED_THETAS, k))
        steps *= radius / np.linalg.norm(steps, axis=1, keepdims=True)
        values = estimate + errors * (steps @ (axes * np.sqrt(np.abs(variances)) @ axes.T))
        values = np.clip(values, *np.array([feature.bounds for feature in profile.features]).T)
        thetas = ranking.constrained(profile, np.zeros(POOLED_THETAS, dtype=int), values).theta
        return self._laws(profile, [self._tests(profile, np.arange(k), thetas, radius)])[0]

    def _joint_probability(self, profile: Profile, values: Array) -> Array:
        """Return the contour (v,) at values (v, k)."""
        at_estimate = profile.values_at(self.ranking.estimate)
        thetas, roots = self.ranking.constrained(
            profile, np.zeros(1 + len(values), int), np.vstack([at_estimate, values])
        )
        (thetas, roots), centre_root = (thetas[1:], roots[1:]), roots[0]
        observed = np.sqrt(np.maximum(roots**2 - self.procedure.is_part * centre_root**2, 0))
        if len(values) > MOST_POINTS:
            pvalues = np.max([law.tail(observed) for law in self._pooled[profile]], axis=0)
        else:
            pvalues = np.array([self._at_own_theta(profile, *each) for each in zip(values, thetas, observed)])
        # The estimate has had a bias taken off, so its own ratio is not one. Its contour is, all the same.
        return np.clip(np.fmax(pvalues, 1 + centre_root**2 - np.minimum(roots, 1e100) ** 2), 0, 1)

    def _at_own_theta(self, profile: Profile, values: Array, theta: Array, root: float) -> float:
        if not np.isfinite(root):
            return 0.0
        key = f"{profile.key} at {digest(values)}"
        if key not in self.simulated.pvalues:
            (laws,) = self._laws(profile, [self._tests(profile, np.arange(profile.degrees), theta[None], root)])
            self.simulated.pvalues[key] = max(float(law.tail(np.array(root))) for law in laws)
        return self.simulated.pvalues[key]

    # A scale curve

    def _curve_null(self, curve: ScaleCurve) -> Quantiles:
        if curve.key not in self.simulated.curves:
            both = [ScaleCurve(self.model, band) for band in (False, True)]
            with parallel.using(None):
                nulls, count = centre.curve_nulls(self.procedure, self.effort, self.ranking, both)
            self.simulated.curves |= {each.key: own for each, own in zip(both, nulls)}
            self.simulated.count += count
        found = self.simulated.curves[curve.key]
        times = np.linspace(0, 1, curve.n_columns)[None] if curve.n_columns > 1 else None
        return Quantiles.completed(found.quantiles[None], found.tails, curve.degrees, times)
