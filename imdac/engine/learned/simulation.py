"""Simulating data sets and ranking them, through the very functions that observed data pass through."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.space import ParameterSpace
from emulators.simulators.failures import finite_rows, refilled
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Combiner, Summarizer, all_ran
from imdac.engine.combining.blocks import combine_blocks
from imdac.engine.combining.many_blocks import BiasModel
from imdac.engine.learned import cache
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.fixing import Fixed
from imdac.engine.ranking.gaussian import GaussianLikelihood, working_likelihood
from imdac.engine.ranking.mixture import Mixture
from imdac.engine.ranking.targets import Target, named
from imdac.runtime import parallel
from imdac.runtime.streams import stream

Value = TypeVar("Value")

POINT_BUDGET = 1.1e7
"""So many observations take a second or two to simulate and summarise."""
POINTS_PER_TASK = 150_000
BLOCKS_PER_PASS = 4096
LEAST_COST = 50
"""Several Gaussians take as long as so many observations, however small their block."""
COPIES, MIXTURES = 4, 12
"""Where simulation is dear, this many data sets at one shape are mixed, block by block, into this many."""
MIXING_GAIN = MIXTURES / COPIES
MAX_POINTS, MAX_STORED = 4e9, 3e8
FEWER_SIMULATIONS = "Lower simulations=, or use the default ranking and calibration."


def require_affordable(points: float, numbers: float, remedy: str = FEWER_SIMULATIONS) -> None:
    """Refuse a simulation that would run for hours or fill the memory."""
    if points > MAX_POINTS or numbers > MAX_STORED:
        raise InputError(
            f"These options would simulate {points:.1g} observations and keep {numbers:.1g} numbers; the limits are "
            f"{MAX_POINTS:.0g} and {MAX_STORED:.0g}. {remedy}"
        )


def cost(summarizer: Summarizer, layout: Layout) -> float:
    """Return the work of simulating one data set, in observations."""
    return (
        2.0 * len(layout)
        if summarizer.sufficient
        else float(max(layout.sizes.sum(), LEAST_COST * summarizer.has_modes))
    )


def _summaries(summarizer: Summarizer, layout: Layout, key: tuple, theta: Array) -> tuple[Array, Array]:
    return summarizer.simulate_layout(stream(*key), theta, layout)


def simulate_summaries(summarizer: Summarizer, layout: Layout, theta: Array, key: tuple) -> tuple[Array, Array]:
    """Simulate a data set at each theta (m, p), from the streams under `key`; return the block summaries."""
    step = max(1, int(POINTS_PER_TASK / cost(summarizer, layout)))
    tasks = [((*key, start), theta[start : start + step]) for start in range(0, len(theta), step)]
    function = partial(_summaries, summarizer, layout)
    estimate, information = zip(
        *parallel.run(function, tasks, threads=summarizer.thread_safe, label="Simulating", total=len(tasks))
    )
    return np.concatenate(estimate), np.concatenate(information)


class SimulatedRankings(NamedTuple):
    """N data sets in standard units: their true thetas (N, p), and their rankings.

    For a discrete model, `moved` ranks each again with one observation moved by a step, and `share` (N, 1) is uniform.
    """

    theta: Array
    ranking: Ranking
    moved: Ranking | None = None
    share: Array | None = None

    def distances(self, targets: Sequence[Target], units: Array | None = None) -> Array:
        """Return the distances (N, columns) to the truth, in standard units or in those of other thetas (N, p).

        With counts a distance has steps, so its quantiles are a saw-tooth in theta that a smooth null would cut
        through. A uniform share of one step, added here and never to observed data, lifts the null over the teeth.
        """

        def to_truth(ranking: Ranking) -> Array:
            passes = [slice(start, start + BLOCKS_PER_PASS) for start in range(0, len(self.theta), BLOCKS_PER_PASS)]
            parts = [
                ranking.take(rows).distances_to_truth(targets, self.theta[rows], None if units is None else units[rows])
                for rows in passes
            ]
            return np.vstack(parts)

        distances = to_truth(self.ranking)
        if self.moved is None:
            return distances
        with np.errstate(invalid="ignore"):
            step = np.abs(to_truth(self.moved) - distances)
        return distances + self.share * np.where(np.isfinite(step), step, 0)

    def conditioned(self, space: ParameterSpace, fixed: Fixed) -> "SimulatedRankings":
        """Condition each ranking on its own true values of the fixed parameters."""
        if not fixed:
            return self
        profile = named(space, [name for name, _ in fixed])
        values = profile.values_at(self.theta)
        moved = self.moved and self.moved.conditioned(profile, values)
        return self._replace(ranking=self.ranking.conditioned(profile, values), moved=moved)

    def take(self, rows: slice) -> "SimulatedRankings":
        """Return some of the data sets."""
        share = None if self.share is None else self.share[rows]
        return SimulatedRankings(self.theta[rows], self.ranking.take(rows), self.moved and self.moved.take(rows), share)

    def stacked_with(self, others: Sequence["SimulatedRankings"]) -> "SimulatedRankings":
        """Return these data sets, and then the others'."""
        thetas, rankings, moved, shares = zip(self, *others)
        stacked = SimulatedRankings(np.concatenate(thetas), self.ranking.stacked_with(rankings[1:]))
        if self.moved is None:
            return stacked
        return stacked._replace(moved=self.moved.stacked_with(moved[1:]), share=np.concatenate(shares))


def one_step_away(rng: np.random.Generator, blocks: Array) -> Array:
    """Move one value of each block to the next that occurs among them all."""
    levels, moved = np.unique(np.nan_to_num(blocks)), blocks.reshape(len(blocks), -1).copy()
    where = np.arange(len(moved)), rng.integers(moved.shape[1], size=len(moved))
    place = np.searchsorted(levels, moved[where]) + 1
    moved[where] = levels[np.where(place < len(levels), place, max(len(levels) - 2, 0))]
    return moved.reshape(blocks.shape)


@dataclass(frozen=True)
class Pipeline:
    """The one function that takes block summaries, observed or simulated, to a ranking.

    `ranking` is the option of that name. `key` names everything that the pipeline's simulations depend on. If it
    ranks `by_modes`, its one block is described by several Gaussians.
    """

    summarizer: Summarizer
    layout: Layout
    ranking: str
    combiner: Combiner
    seed: int = 0
    key: tuple[Any, ...] = ()
    by_modes: bool = False

    def cached(
        self, name: tuple[Any, ...], compute: Callable[[], Value], storage: cache.Storage | None = None
    ) -> Value:
        """Return a value that was computed from this pipeline's simulations, now or before."""
        return cache.cached((*self.key, *name), compute, storage if self.summarizer.persistent else None)

    @property
    def mixable(self) -> bool:
        """Whether there are several blocks, and they are independent."""
        return len(self.layout) > 1 and self.layout.series is None

    def rank(self, estimate: Array, information: Array) -> Ranking:
        """Combine and rank r data sets' estimates (r, B, p) and information (r, B, p, p)."""
        step = max(1, BLOCKS_PER_PASS // len(self.layout))
        passes = [slice(start, start + step) for start in range(0, len(estimate), step)]
        parts = [combine_blocks(self.combiner, self.layout.sizes, estimate[rows], information[rows]) for rows in passes]
        return working_likelihood(self.summarizer.model.space, self.ranking, *map(np.concatenate, zip(*parts)))

    def simulate(self, key: tuple, shapes: Array, mixed: bool = False, smoothed: bool = True) -> SimulatedRankings:
        """Simulate a data set at each shape (m, d); or, if `mixed`, MIXTURES of them from COPIES.

        Where blocks are independent, any choice of one copy for each block is another data set.
        """
        summarizer, layout, rng = self.summarizer, self.layout, stream(*key)
        theta = summarizer.model.space.standard_theta(np.repeat(shapes, COPIES if mixed else 1, axis=0))
        if self.by_modes:
            return self._of_modes(rng, theta, layout.simulate(summarizer.model, rng, theta), smoothed)
        if smoothed and summarizer.model.discrete:
            versions = self._with_one_moved(rng, layout.simulate(summarizer.model, rng, theta))
        else:
            versions = [summarizer.simulate_layout(rng, theta, layout)]
        if mixed:
            first_copy = np.repeat(np.arange(0, len(theta), COPIES), MIXTURES)
            choice = first_copy[:, None] + rng.integers(COPIES, size=(len(first_copy), len(layout)))
            theta = theta[first_copy]
            versions = [tuple(part[choice, np.arange(len(layout))] for part in version) for version in versions]
        return self._ranked(rng, theta, versions)

    def _of_modes(self, rng: np.random.Generator, theta: Array, blocks: Array, smoothed: bool) -> SimulatedRankings:
        model, rows = self.summarizer.model, refilled(finite_rows(blocks))
        versions = [blocks[rows], *([one_step_away(rng, blocks[rows])] if smoothed and model.discrete else [])]
        ranking, *moved = (
            Mixture.of(model.space, self.summarizer.modes(each, self.layout.block_covariates[0])) for each in versions
        )
        found = SimulatedRankings(theta[rows], ranking)
        return found._replace(moved=moved[0], share=rng.random((len(theta), 1))) if moved else found

    def of_data(self, rng: np.random.Generator, theta: Array, data: Array, discrete: bool) -> SimulatedRankings:
        """Return data sets (m, n, ...) that were simulated before, at thetas (m, p), as `simulate` would."""
        versions = self._with_one_moved(rng, data) if discrete else [self.summarizer.summarize_rows(data, self.layout)]
        return self._ranked(rng, theta, versions)

    def _with_one_moved(self, rng: np.random.Generator, data: Array) -> list[tuple[Array, ...]]:
        """Return the summaries of data sets, and those with one observation of the first block moved."""
        summarizer, layout = self.summarizer, self.layout
        blocks, rest = np.split(data, layout.sizes[:1], axis=1)
        others, covariates = (
            summarizer.summarize_rows(rest, layout.take(np.arange(1, len(layout)))),
            layout.block_covariates[0],
        )
        firsts = [summarizer.summarize_simulated(each, covariates) for each in (blocks, one_step_away(rng, blocks))]
        return [tuple(np.hstack([one[:, None], more]) for one, more in zip(first, others)) for first in firsts]

    def _ranked(
        self, rng: np.random.Generator, theta: Array, versions: Sequence[tuple[Array, ...]]
    ) -> SimulatedRankings:
        """Observed data did not fail, so the null is that of runs that did not: others take those ones' places."""
        if not (ran := all_ran(versions[0][0])).all():
            rows = refilled(ran)
            theta, versions = theta[rows], [tuple(part[rows] for part in version) for version in versions]
        ranking, *moved = (self.rank(*version) for version in versions)
        return (
            SimulatedRankings(theta, ranking, moved[0], rng.random((len(theta), 1)))
            if moved
            else SimulatedRankings(theta, ranking)
        )

    def simulate_all(self, key: tuple, shapes: Array, mixed: bool = False, smoothed: bool = True) -> SimulatedRankings:
        """The same, in parallel."""
        step = max(1, int(POINTS_PER_TASK / cost(self.summarizer, self.layout) / (COPIES if mixed else 1)))
        tasks = [
            ((*key, start), shapes[start : start + step], mixed, smoothed) for start in range(0, len(shapes), step)
        ]
        threads = self.summarizer.thread_safe
        first, *others = parallel.run(self.simulate, tasks, threads=threads, label="Calibrating", total=len(tasks))
        return first.stacked_with(others)


class Source(NamedTuple):
    """A way to simulate: from a stream's name and shapes (m, d), to `per_shape` data sets at each."""

    simulate: Callable[[tuple, Array], SimulatedRankings]
    per_shape: int = 1


def source_of(pipeline: Pipeline, count: int) -> Source:
    """Return the way to simulate about `count` whole data sets. Where that is dear, their blocks are mixed."""
    summarizer, points = pipeline.summarizer, count * cost(pipeline.summarizer, pipeline.layout)
    mixed = pipeline.mixable and points > POINT_BUDGET * summarizer.effort and bool(summarizer.model.space.ranges)
    require_affordable(points / (MIXING_GAIN if mixed else 1), 0)
    return Source(partial(pipeline.simulate_all, mixed=mixed), MIXTURES if mixed else 1)


def limit_source(model: BiasModel) -> Source:
    """Return the way to simulate data sets of many blocks, from their central limit."""

    def simulate(name: tuple, shapes: Array) -> SimulatedRankings:
        ranking = GaussianLikelihood(*model.draw_estimates(stream(*name), shapes))
        return SimulatedRankings(model.space.standard_theta(shapes), ranking)

    return Source(simulate)
