"""Nulls learned on demand, over a box around the data, and then cached."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from emulators.arrays import Array, digest
from emulators.models.model import Model
from emulators.normal import chi_quantile
from imdac.engine import cache, null, regions
from imdac.engine.fixing import Fixed, at_fixed_values, conditioned_simulations
from imdac.engine.law import Table
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import MIXING_GAIN, MIXTURES, Pipeline, Simulated, cost, joined, require_affordable
from imdac.engine.statistics import Profile, Statistic, standard_statistics
from imdac.runtime import parallel
from imdac.runtime.streams import stream

POINT_BUDGET = 1.2e7
FEWEST, MOST = 16_000, 40_000
"""A null takes as many data sets as that many observations make, within these limits: a second or two of work."""
MOST_ASKED = 1_000_000
"""Past this, more data sets no longer change a learned null."""
PLACES = (1, 16, 50)
"""`simulations=` counts data sets at one shape. A null over 0, 1, or more shape coordinates takes this multiple."""
RESOLUTION = 2e-5
"""The smallest 1 - level that a learned null answers for by default. Past 0.002 its tail is extrapolated."""
CHECKED_SHAPES, REPLICATES = 64, 96
"""With over two shape coordinates, a null cannot follow all that its law does. So its error is measured on these."""
WORST_ERROR = 4.0
"""Its worst error in a box is about this multiple of the root mean square, and no regression tells where that lies."""
ROUGH = 2.0
"""A local null cannot afford to find where it errs, as a whole-range one does. So it takes at least this multiple of
the plain margin, unless it is a smooth law along one shape."""
PLAIN_TAILS = np.r_[np.arange(19, 1, -1) / 20, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 1e-3, 3e-4, 1e-4, 3e-5]
"""With no shape to vary, a null is its order statistics at these tails."""

Source = Callable[[tuple, Array], Simulated]
"""From a stream's key and shapes (m, d) to simulated data sets."""


def default_count(pipeline: Pipeline) -> int:
    """Return the number of data sets to learn a null from."""
    summarizer, layout = pipeline.summarizer, pipeline.layout
    if summarizer.sufficient:
        return int(np.clip(1e7 // len(layout), 1000, 200_000))
    affordable = POINT_BUDGET * summarizer.effort / cost(summarizer, layout)
    return int(np.clip(affordable * (MIXING_GAIN if pipeline.mixable else 1), FEWEST, MOST))


def asked_count(model: Model, simulations: int) -> int:
    """Return the number of data sets that `simulations=` asks for."""
    count, p = simulations * PLACES[min(len(model.ranges), 2)], model.n_parameters
    require_affordable(0, count * (p + p * p))
    return min(count, MOST_ASKED)


def source_of(pipeline: Pipeline, count: int) -> tuple[Source, int]:
    """Return a way to simulate about `count` data sets, and how many it makes at each shape."""
    summarizer, points = pipeline.summarizer, count * cost(pipeline.summarizer, pipeline.layout)
    mixed = pipeline.mixable and points > POINT_BUDGET * summarizer.effort and bool(summarizer.model.ranges)
    require_affordable(points / (MIXING_GAIN if mixed else 1), 0)
    return partial(pipeline.simulate_all, mixed=mixed), MIXTURES if mixed else 1


def number_of(box: Array) -> int:
    """Return a number that keys a box's random streams."""
    return int(digest(box)[:8], 16)


@dataclass(frozen=True, eq=False)
class LocalNulls:
    """The nulls of any statistics over one box (2, p). They all learn from the same simulations."""

    model: Model
    box: Array
    source: Source
    each: int  # data sets that the source makes at each shape
    n_shapes: int
    seed: int
    key: tuple[Any, ...]
    persistent: bool
    fixed: Fixed = ()
    limiting: bool = False  # whether the source draws from a many-block limit

    @property
    def _fixed_shapes(self) -> Fixed:
        return [(name, value) for name, value in self.fixed if name in self.model.ranges]

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        return (*self.key, digest(self.box), self.each, self.n_shapes, *self._fixed_shapes)

    def _run(self, key: tuple, shapes: Array) -> Simulated:
        return self.source(key, at_fixed_values(self.model, self.fixed, self.box, shapes))

    def _simulate(self) -> Table:
        """Simulate evenly, and then as much again where a first null changes fast."""
        model, key = self.model, (self.seed, "null", number_of(self.box))
        rng, half = stream(*key), self.n_shapes // 2
        if not model.ranges:
            return self.source((*key, 0), np.zeros((self.n_shapes, 0))).arrays()
        even = self._run((*key, 0), regions.draw_shapes(model, rng, self.box, self.n_shapes - half))
        statistics = [each for each in standard_statistics(model) if each.n_columns == 1]
        first = null.learn_first(rng, statistics, self.box, null.sample_of(statistics, self.box, even), fine=True)
        hard = self._run((*key, 1), regions.draw_hard_shapes(model, rng, first, np.zeros(0), half))
        return joined([even, hard]).arrays()

    def _simulated(self, name: str, simulate: Callable[[], Table]) -> Simulated:
        """Simulations are large, so they stay in memory; only the small tables go to disk."""
        simulated = Simulated.from_arrays(cache.cached((*self._key, name), simulate, persistent=False))
        return conditioned_simulations(self.model, self.fixed, simulated)

    def _learn(self, statistics: Sequence[Statistic], box: Array) -> Table:
        simulated = self._simulated("simulations", self._simulate)
        rng, placement = stream(self.seed, "null", number_of(box), 2), None
        if not np.array_equal(box, self.box):
            placement = rng.uniform(box[0], box[1], simulated.theta.shape)
        sample = null.sample_of(statistics, box, simulated, placement)
        if len(null.axes_of(box)):
            table = self._regress(rng, statistics, box, sample)
            if len(self.model.ranges) > 2 and placement is None:
                error = self._error(table, statistics)
                if self.limiting:  # a Gaussian limit is smooth, and errs at the box's edges, far from the data
                    table["margin"] = np.maximum(table["margin"], null.ERRORS_COVERED * error)
                else:
                    table["least_margin"] = np.maximum(table.get("least_margin", table["margin"]), WORST_ERROR * error)
            return table
        count = len(sample.distances)
        tails = PLAIN_TAILS[PLAIN_TAILS * count >= 3]
        ranks = np.ceil((1 - tails) * (count + 1) - 1e-9).astype(int)  # those that make a Monte Carlo test exact
        return {"tails": tails, "quantiles": np.sort(sample.distances, axis=0)[ranks - 1].T}

    def _regress(
        self, rng: np.random.Generator, statistics: Sequence[Statistic], box: Array, sample: null.Sample
    ) -> Table:
        table = null.learn(rng, statistics, box, sample)
        smooth = len(self.model.ranges) - len(self._fixed_shapes) < 2 and not self.limiting
        return table if smooth else table | {"least_margin": ROUGH * table["margin"]}

    def _error(self, table: Table, statistics: Sequence[Statistic]) -> float:
        """Return the null's root mean square error over the box. Two halves share it, so their product estimates it."""

        def simulate() -> Table:
            key = (self.seed, "null", number_of(self.box), 3)
            shapes = regions.draw_shapes(self.model, stream(*key), self.box, CHECKED_SHAPES)
            return self._run(key, np.repeat(shapes, REPLICATES // self.each, axis=0)).arrays()

        check = self._simulated("check", simulate)
        halves = null.errors(table, statistics, null.sample_of(statistics, self.box, check), REPLICATES)
        widths = [each.n_columns for each in statistics]
        products = np.average(halves.prod(axis=1), axis=1, weights=1 / np.repeat(widths, widths))
        # Less one standard error of noise, judged by the typical product, since the few large ones are real.
        noise = np.median(np.abs(products)) / chi_quantile(1, 0.5) / np.sqrt(len(products))
        return float(np.sqrt(max(products.mean() - noise, 0)))

    def _cached(self, name: Any, statistics: Sequence[Statistic], box: Array) -> Table:
        with parallel.using(None):
            learn = partial(self._learn, statistics, box)
            return cache.cached((*self._key, name, digest(box), *dict(self.fixed)), learn, persistent=self.persistent)

    def standard(self) -> Table:
        """Return the one table of the standard statistics."""
        return self._cached("standard", standard_statistics(self.model), self.box)

    def table(self, statistic: Statistic, pooled: Pooled) -> Table:
        """Return another statistic's table. A user's function is known by its values, in the box and beyond."""
        box, name = regions.with_units(statistic, self.box, pooled), statistic.key
        if name is None and isinstance(statistic, Profile):
            rng, first = np.random.default_rng(0), self.model.n_equivariant
            thetas = rng.uniform(box[0], box[1], (4096, self.model.n_parameters))
            thetas[::2, first:] = self.model.random_shapes(rng, len(thetas) // 2)
            thetas[:, :first] *= rng.uniform(0.5, 1.5, (len(thetas), first))
            thetas[1::4, :first] += rng.random((len(thetas) // 4, first))
            name = digest(statistic.truth(thetas))
        return self._cached(name, [statistic], box)
