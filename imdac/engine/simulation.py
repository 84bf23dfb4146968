"""Simulating the pooled summaries of whole data sets, as tasks that can run anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.failures import refilled
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Combiner, Summarizer, all_ran
from imdac.engine.ranking import Pooled, combine_blocks, working_likelihood
from imdac.engine.statistics import Statistic
from imdac.runtime import parallel
from imdac.runtime.streams import stream

POINTS_PER_TASK = 150_000
BLOCKS_PER_PASS = 4096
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
    return 2.0 * len(layout) if summarizer.sufficient else float(layout.sizes.sum())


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


class Simulated(NamedTuple):
    """N data sets in standard units. For a discrete model, also each with one observation moved, and a share (N, 1)."""

    theta: Array
    pooled: Pooled
    moved: Pooled | None = None
    share: Array | None = None

    def distances(self, statistic: Statistic, placement: Array | None = None) -> Array:
        """Return the distances (N, columns) at the truth.

        With counts a distance has steps, so its quantiles are a saw-tooth in theta that a smooth null would cut
        through. A uniform share of one step, added here and never to observed data, lifts the null over the teeth.
        """

        def ranked(pooled: Pooled) -> Array:
            pieces = [slice(start, start + BLOCKS_PER_PASS) for start in range(0, len(self.theta), BLOCKS_PER_PASS)]
            places = [None if placement is None else placement[rows] for rows in pieces]
            return np.vstack([statistic.null(pooled.take(r), self.theta[r], at) for r, at in zip(pieces, places)])

        distances = ranked(self.pooled)
        if self.moved is None:
            return distances
        with np.errstate(invalid="ignore"):
            step = np.abs(ranked(self.moved) - distances)
        return distances + self.share * np.where(np.isfinite(step), step, 0)

    def arrays(self) -> dict[str, Array]:
        """Return the arrays by name. `marginal` is large, so it is left out where it is the covariance."""
        arrays = {"theta": self.theta} | ({} if self.share is None else {"share": self.share})
        for prefix, pooled in (("", self.pooled), ("moved ", self.moved)):
            if pooled is not None:
                repeats = np.array_equal(pooled.marginal, pooled.covariance, equal_nan=True)
                arrays |= {prefix + name: part for name, part in zip(Pooled._fields[: 2 if repeats else 3], pooled)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Simulated":
        """Undo `arrays`."""

        def pooled(prefix: str) -> Pooled:
            covariance = arrays[f"{prefix}covariance"]
            return Pooled(arrays[f"{prefix}estimate"], covariance, arrays.get(f"{prefix}marginal", covariance))

        return cls(arrays["theta"], pooled(""), pooled("moved ") if "share" in arrays else None, arrays.get("share"))


def joined(parts: list[Simulated]) -> Simulated:
    """Stack several simulations."""
    named = [part.arrays() for part in parts]
    names = {name for each in named for name in each}
    stacks = {name: [each.get(name, each[name.replace("marginal", "covariance")]) for each in named] for name in names}
    return Simulated.from_arrays({name: np.concatenate(stack) for name, stack in stacks.items()})


def _one_step_away(rng: np.random.Generator, blocks: Array) -> Array:
    """Move one value of each block to the next that occurs among them all."""
    levels, moved = np.unique(np.nan_to_num(blocks)), blocks.reshape(len(blocks), -1).copy()
    where = np.arange(len(moved)), rng.integers(moved.shape[1], size=len(moved))
    place = np.searchsorted(levels, moved[where]) + 1
    moved[where] = levels[np.where(place < len(levels), place, max(len(levels) - 2, 0))]
    return moved.reshape(blocks.shape)


@dataclass(frozen=True)
class Pipeline:
    """The one function that takes block summaries, observed or simulated, to a working likelihood."""

    summarizer: Summarizer
    layout: Layout
    ranking: str
    combiner: Combiner

    @property
    def mixable(self) -> bool:
        """Whether there are several blocks, and they are independent."""
        return len(self.layout) > 1 and self.layout.series is None

    def combine(self, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Combine estimates (r, B, p) and information (r, B, p, p), a cache-sized piece at a time."""
        step = max(1, BLOCKS_PER_PASS // len(self.layout))
        pieces = [slice(start, start + step) for start in range(0, len(estimate), step)]
        parts = [combine_blocks(self.combiner, self.layout.sizes, estimate[rows], information[rows]) for rows in pieces]
        return np.concatenate([mean for mean, _ in parts]), np.concatenate([covariance for _, covariance in parts])

    def rank(self, estimate: Array, information: Array) -> Pooled:
        """Return the working likelihoods of r data sets' block summaries."""
        return working_likelihood(self.summarizer.model, self.ranking, *self.combine(estimate, information))

    def simulate(self, key: tuple, shapes: Array, mixed: bool = False, smoothed: bool = True) -> Simulated:
        """Simulate a data set at each shape (m, d); or, if `mixed`, MIXTURES of them from COPIES.

        Where blocks are independent, any choice of one copy for each block is another data set.
        """
        summarizer, layout, rng = self.summarizer, self.layout, stream(*key)
        theta = summarizer.model.standard(np.repeat(shapes, COPIES if mixed else 1, axis=0))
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

    def of_data(self, rng: np.random.Generator, theta: Array, data: Array, discrete: bool) -> Simulated:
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
        firsts = [summarizer.summarize_simulated(each, covariates) for each in (blocks, _one_step_away(rng, blocks))]
        return [tuple(np.hstack([one[:, None], more]) for one, more in zip(first, others)) for first in firsts]

    def _ranked(self, rng: np.random.Generator, theta: Array, versions: Sequence[tuple[Array, ...]]) -> Simulated:
        """Observed data did not fail, so the null is that of runs that did not: others take those ones' places."""
        if not (ran := all_ran(versions[0][0])).all():
            rows = refilled(ran)
            theta, versions = theta[rows], [tuple(part[rows] for part in version) for version in versions]
        pooled, *moved = (self.rank(*version) for version in versions)
        return Simulated(theta, pooled, moved[0], rng.random((len(theta), 1))) if moved else Simulated(theta, pooled)

    def simulate_all(self, key: tuple, shapes: Array, mixed: bool = False, smoothed: bool = True) -> Simulated:
        """The same, in parallel."""
        step = max(1, int(POINTS_PER_TASK / cost(self.summarizer, self.layout) / (COPIES if mixed else 1)))
        tasks = [
            ((*key, start), shapes[start : start + step], mixed, smoothed) for start in range(0, len(shapes), step)
        ]
        threads = self.summarizer.thread_safe
        return joined(list(parallel.run(self.simulate, tasks, threads=threads, label="Calibrating", total=len(tasks))))
