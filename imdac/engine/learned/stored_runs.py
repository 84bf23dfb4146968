"""Nulls from a fixed number of runs that training stored, where no more can be drawn.

The runs are few, so several regressions are averaged. Half of them learn from one half of the runs, and half from the
other. Each half is held out from the other, and half their difference has the size of the average's own error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emulators.arrays import Array, digest
from emulators.models.constraint import Outline
from emulators.networks.learned_null import TAILS, TYPICAL, LearnedNull, Margin, Regression, StoredRuns, axes_of
from emulators.networks.quantile_network import Effort
from imdac.engine.learned import learning, margin
from imdac.engine.learned.local import NullLearner
from imdac.engine.learned.simulation import SimulatedRankings
from imdac.engine.learned.statistic import Sample, statistic_at_truth
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.targets import Target

SPLITS = 3
"""The runs are halved at random this often, and each half gets a regression."""
PASSES, WIDTH, BATCH = 30, 48, 512
FEWEST_STEPS, MOST_STEPS = 150, 1500
"""A regression's steps would go over all the runs this often, within these limits. So it follows narrow ridges."""
SUMMARY_POINTS, OVERHANG = 20_000, 0.15
"""One network then learns the average from its values at this many points, so that a fit evaluates only one."""


def to_stored(simulated: SimulatedRankings) -> StoredRuns:
    """Return ranked runs in the form that a checkpoint keeps."""
    theta, ranking, moved, share = simulated
    runs = StoredRuns(theta, ranking.estimate, ranking.covariance, share=share)
    return runs if moved is None else runs._replace(moved_estimate=moved.estimate, moved_covariance=moved.covariance)


@dataclass(frozen=True, eq=False)
class StoredRunsLearner(NullLearner):
    """Learns over the whole range, from the same runs every time."""

    runs: StoredRuns

    @property
    def _key(self) -> tuple[Any, ...]:
        return (digest(self.runs.theta),)

    def _simulations(self) -> SimulatedRankings:
        runs, moved = self.runs, None
        if runs.moved_estimate is not None and runs.moved_covariance is not None:
            moved = GaussianLikelihood(runs.moved_estimate, runs.moved_covariance)
        return SimulatedRankings(runs.theta, GaussianLikelihood(runs.estimate, runs.covariance), moved, runs.share)

    def _regress(self, rng: np.random.Generator, targets: Sequence[Target], box: Array, sample: Sample) -> LearnedNull:
        (count, axes), octaves = sample.truth.shape, learning.octaves_for(sample)
        effort = Effort(WIDTH, int(np.clip(PASSES * count / BATCH, FEWEST_STEPS, MOST_STEPS)), BATCH)
        units, centring = learning.learn_centring(rng, targets, box, sample)
        statistic = statistic_at_truth(targets, units, centring, sample)

        low, high = box[:, axes_of(box)]
        places = low + (high - low) * np.clip(rng.uniform(-OVERHANG, 1 + OVERHANG, (SUMMARY_POINTS, axes)), 0, 1)
        # A table may fill only part of its box. Beyond its runs a regression is wild, so take the null at their edge.
        among_runs = Outline.around(sample.truth, sample.truth.mean(axis=0), high - low, rng).nearest(places)
        halves = [rows for _ in range(SPLITS) for rows in np.array_split(rng.permutation(count), 2)]
        fits = [
            Regression.fit(rng, box, octaves, sample.truth[rows], statistic[rows], TAILS, effort) for rows in halves
        ]
        quantiles = np.array([fit(among_runs) for fit in fits])

        differences = (quantiles[::2] - quantiles[1::2])[..., TYPICAL] / 2
        error = np.sqrt((differences**2).mean(axis=0))
        error_at = margin.error_regression(rng, box, places, np.zeros((len(places), 0)), error, 0 * error, effort)
        average = Regression.through(rng, box, octaves, places, quantiles.mean(axis=0), effort)
        return LearnedNull(units, centring, average, Margin(axes, count, error_at))
