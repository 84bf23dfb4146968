"""Nulls from the simulations that training kept, and no others.

They are few, and no more can be drawn to measure a null's error. So several regressions are fitted, each to a resample,
and the null lies above their mean by a multiple of their spread. That is wide where the law is rough, or runs are rare.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emulators.arrays import Array, digest
from emulators.models.constraint import Outline
from emulators.models.model import Model
from emulators.networks import quantile_network
from emulators.networks.quantile_network import Effort
from imdac.engine import null, regions
from imdac.engine.law import Table
from imdac.engine.local import LocalNulls
from imdac.engine.simulation import Simulated
from imdac.engine.statistics import Statistic

RESAMPLES, SPREADS = 6, 1.0
PASSES, WIDTH, BATCH = 30, 48, 512
"""Each regression goes over its runs this often, which lets it follow narrow ridges. The mean takes out its noise."""
FEWEST_STEPS, MOST_STEPS = 150, 1500
SUMMARY_POINTS = 20_000
"""One network then learns that upper bound, from its values at this many points, so that a fit evaluates only one."""


class KeptNulls(LocalNulls):
    """The nulls of any statistics, over the whole range."""

    @classmethod
    def of(cls, model: Model, kept: Table, seed: int, key: tuple[Any, ...]) -> "KeptNulls":
        """Take the simulations' arrays."""
        simulated = Simulated.from_arrays(kept)
        key = (*key, digest(simulated.theta))
        return cls(model, regions.whole_box(model), lambda *_: simulated, 1, len(simulated.theta), seed, key, True)

    def _simulate(self) -> Table:
        return self.source((), np.zeros(0)).arrays()

    def _error(self, table: Table, statistics: Sequence[Statistic]) -> float:
        return 0.0  # measuring it takes many runs at one shape

    def _regress(
        self, rng: np.random.Generator, statistics: Sequence[Statistic], box: Array, sample: null.Sample
    ) -> Table:
        table, count = null.learn(rng, statistics, box, sample), len(sample.truth)
        octaves, scores = table["second/octaves"].item(), null.scores(table, statistics, sample)
        effort = Effort(WIDTH, int(np.clip(PASSES * count / BATCH, FEWEST_STEPS, MOST_STEPS)), BATCH)
        ends = box[:, null.axes_of(box)]
        shares = np.clip(rng.uniform(-0.15, 1.15, (SUMMARY_POINTS, ends.shape[1])), 0, 1)
        widths = np.ptp(ends, axis=0)
        places = ends[0] + shares * widths
        # A table may fill only part of its box. Beyond its runs a regression is wild, so take the null at their edge.
        outline = Outline.around(sample.truth, sample.truth.mean(axis=0), widths, rng)
        known, anywhere, among_runs = (
            null.inputs(box, at, octaves) for at in (sample.truth, places, outline.nearest(places))
        )
        fits = (
            quantile_network.fit(rng, known[rows], scores[rows], null.TAILS, effort)
            for rows in rng.integers(count, size=(RESAMPLES, count))
        )
        quantiles = np.array([quantile_network.predict(weights, among_runs) for weights in fits])
        upper = quantiles.mean(axis=0) + SPREADS * quantiles[..., [null.TYPICAL]].std(axis=0, ddof=1)
        weights = quantile_network.fit(rng, anywhere, upper.reshape(len(upper), -1), np.array([0.5]), effort)
        weights["out.kernel"] = weights["out.kernel"].reshape(WIDTH, *upper.shape[1:])
        weights["out.bias"] = weights["out.bias"].reshape(upper.shape[1:])
        return table | {f"second/{name}": array for name, array in weights.items()}
