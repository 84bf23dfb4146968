"""Calibration at the hypothesis for a study's many data sets: a Monte Carlo test of each, with no knots.

Data sets are simulated until one is as extreme as the observed one; for a two-sided test, until there is one on each
side. If that takes L of them, the p-value is 1 / L for each side. That holds its level exactly where the root is a
pivot (Besag and Clifford, 1991), and at 90% it takes at most 19 simulations.

Under random effects it simulates at the larger spreads alone, so a fit covers at least as often as it finds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from emulators.arrays import Array
from imdac.engine.calibration import Calibration, NullDistribution
from imdac.engine.hypothesis.null import TIE, Empirical
from imdac.engine.hypothesis.simulation import Procedure, roots_at_truth, task_count
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.engine.ranking.targets import Profile, ScaleCurve, Target
from imdac.runtime import parallel
from imdac.runtime.streams import stream

AHEAD = 4
"""Each round adds this fraction, one over it, to the simulations so far."""
FAILURES = 4
"""A data set with no estimate is drawn again, but no more than so many times the most are drawn in all."""
POOLED = 10_000
"""With so many simulations behind its critical values, a power is right to about a point."""

Statistics = Callable[[Procedure, Array, Array], Array]
"""From a procedure, its data sets, and their thetas (m, p), to the statistics (m, columns) at those thetas."""


def _pvalues(
    procedure: Procedure, statistics: Statistics, name: tuple, thetas: Array, observed: Array, sides: int, level: float
) -> Array:
    """Return the p-values (r, columns) of observed statistics, by simulating at thetas (r, p)."""
    rng, most = stream(*name), math.ceil(sides / (1 - level) - 1e-9) - 1
    signs = np.array([1, -1][:sides])[:, None, None]
    counts, first = np.zeros(len(thetas), dtype=int), np.full((sides, *observed.shape), np.inf)
    going, drawn = np.flatnonzero(~np.isnan(observed).any(axis=1)), 0
    while len(going) and drawn < FAILURES * most:
        step = min(max(drawn // AHEAD, 1 if drawn else sides), most - counts[going].min())
        at = np.tile(thetas[going], (step, 1))
        with np.errstate(all="ignore"):
            found = statistics(procedure, procedure.simulate(rng, at), at).reshape(step, len(going), -1)
        for simulated in found:
            counts[going] += ~np.isnan(simulated).any(axis=1) & (counts[going] <= most)
            as_extreme = signs * simulated >= signs * observed[going] - TIE
            first[:, going] = np.minimum(first[:, going], np.where(as_extreme, counts[going, None], np.inf))
        going, drawn = going[np.isinf(first[:, going]).any(axis=(0, 2)) & (counts[going] < most)], drawn + step
    waits = np.minimum(first.max(axis=0), np.minimum(counts, most)[:, None] + 1)
    return np.where(np.isnan(observed), 0, np.minimum(sides / np.maximum(waits, 1), 1))


def _roots(profile: Profile, signed: bool, procedure: Procedure, data: Array, thetas: Array) -> Array:
    roots = roots_at_truth(profile, procedure, data, thetas, np.tile(np.arange(profile.degrees), (len(data), 1)))
    return (roots if signed else np.abs(roots))[:, None]


def _simulated_roots(profile: Profile, signed: bool, procedure: Procedure, name: tuple, thetas: Array) -> Array:
    with np.errstate(all="ignore"):
        return _roots(profile, signed, procedure, procedure.simulate(stream(*name), thetas), thetas)


def _curve_distances(curve: ScaleCurve, positions: Array, procedure: Procedure, data: Array, thetas: Array) -> Array:
    found = procedure.rank(data)
    return curve.distances(found.estimate - thetas, found.covariance, None if curve.band else positions)


@dataclass(frozen=True)
class MonteCarloTests(Calibration):
    """Tests that are exact at this `level`, and valid at every lower one. They draw from the streams under a `name`."""

    procedure: Procedure
    name: tuple
    level: float
    tabulated = False
    gives_sets = False

    def pvalues(self, statistics: Statistics, thetas: Array, observed: Array, sides: int) -> Array:
        """Return the p-values (r, columns), with the data sets cut into tasks."""
        count = min(task_count(2 * len(thetas) * self.procedure.size), len(thetas))
        runs = np.array_split(np.arange(len(thetas)), count)
        tasks = [
            (self.procedure, statistics, (*self.name, rows[0]), thetas[rows], observed[rows], sides, self.level)
            for rows in runs
        ]
        return np.vstack(list(parallel.run(_pvalues, tasks, threads=self.procedure.thread_safe, total=len(tasks))))

    def _at_hypotheses(self, profile: Profile, ranking: Ranking, values: Array) -> tuple[Array, Array, bool]:
        """Return each data set's theta to simulate at, its root (r, 1), and whether that has a sign.

        As in a fit, a part of the rows gives only the size of the root.
        """
        assert isinstance(ranking, LikelihoodRatio)
        rows, is_one = np.arange(len(values)), profile.degrees == 1
        thetas, roots = ranking.constrained(profile, rows, values[:, 0])
        observed = ranking.distance(profile, values) if self.procedure.is_part and is_one else roots[:, None]
        chosen = np.tile(np.arange(profile.degrees), (len(thetas), 1))
        thetas = ranking.with_larger_spreads(profile, rows, chosen, np.clip(thetas, *profile.space.bounds))
        return thetas, observed, is_one and not self.procedure.is_part

    def probability(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        """Each data set has one hypothesis."""
        thetas, observed, signed = self._at_hypotheses(profile, ranking, values)
        return self.pvalues(partial(_roots, profile, signed), thetas, observed, 1 + signed)

    def contour_for_power(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        """A test from few simulations loses power. So all the data sets' are pooled (Giacomini and others, 2013)."""
        thetas, observed, signed = self._at_hypotheses(profile, ranking, values)
        thetas = np.resize(thetas[np.isfinite(thetas).all(axis=1)], (POOLED, thetas.shape[1]))
        runs = np.array_split(thetas, min(task_count(POOLED * self.procedure.size), POOLED))
        tasks = [(profile, signed, self.procedure, (*self.name, place), own) for place, own in enumerate(runs)]
        roots = np.vstack(
            list(parallel.run(_simulated_roots, tasks, threads=self.procedure.thread_safe, total=len(tasks)))
        )
        tails = [Empirical(np.sort(side * roots[~np.isnan(roots)]), POOLED).tail(side * observed) for side in (1, -1)]
        return np.minimum(2 * np.minimum(*tails), 1) if signed else tails[0]

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        assert isinstance(target, ScaleCurve)
        return _AtEstimates(self, target, ranking.estimate)


@dataclass(frozen=True)
class _AtEstimates:
    """The null distribution of a scale curve's distances, at each data set's estimate (r, p)."""

    tests: MonteCarloTests
    curve: ScaleCurve
    estimates: Array
    knots = None

    def contour(self, distance: Array, where: Array) -> Array:
        return self.tests.pvalues(partial(_curve_distances, self.curve, where[0]), self.estimates, distance, 1)

    def critical(self, level: float) -> Array:
        raise NotImplementedError("A Monte Carlo test of one value gives no set.")
