"""Simulating the pooled summaries of whole data sets, as tasks that can run anywhere."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from emulators.arrays import Array
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Combiner, Summarizer
from imdac.engine.ranking import Pooled, combine_blocks, concatenate, working_likelihood
from imdac.runtime import parallel
from imdac.runtime.streams import stream

POINTS_PER_TASK = 150_000
BLOCKS_PER_PASS = 4096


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
    estimate, information = zip(*parallel.run(function, tasks, threads=summarizer.thread_safe, total=len(tasks)))
    return np.concatenate(estimate), np.concatenate(information)


@dataclass(frozen=True)
class Pipeline:
    """The one function that takes block summaries, observed or simulated, to a working likelihood."""

    summarizer: Summarizer
    layout: Layout
    ranking: str
    combiner: Combiner

    def combine(self, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Combine estimates (r, B, p) and information (r, B, p, p), a cache-sized piece at a time."""
        step = max(1, BLOCKS_PER_PASS // len(self.layout))
        pieces = [slice(start, start + step) for start in range(0, len(estimate), step)]
        parts = [combine_blocks(self.combiner, self.layout.sizes, estimate[rows], information[rows]) for rows in pieces]
        return np.concatenate([mean for mean, _ in parts]), np.concatenate([covariance for _, covariance in parts])

    def rank(self, estimate: Array, information: Array) -> Pooled:
        """Return the working likelihoods of r data sets' block summaries."""
        return working_likelihood(self.summarizer.model, self.ranking, *self.combine(estimate, information))

    def simulate(self, key: tuple, shape: Array, copies: int, replicates: int) -> Pooled:
        """Simulate `copies` data sets at a shape (d,), and make `replicates` from them.

        Blocks are independent, so any choice of one copy for each block is another data set. The pool's own error
        widens the resampled law, which is the safe side. The two halves of the result share no block.
        """
        rng = stream(*key)
        theta = self.summarizer.model.standard(np.tile(shape, (copies, 1)))
        estimate, information = self.summarizer.simulate_layout(rng, theta, self.layout)
        if replicates == copies:
            return self.rank(estimate, information)
        slots, half = np.arange(len(self.layout)), copies // 2
        second = (np.arange(replicates) >= replicates // 2)[:, None]
        choice = rng.integers(half, size=(replicates, len(slots))) + half * second
        pieces = np.array_split(choice, max(1, min(replicates, choice.size // BLOCKS_PER_PASS)))
        return concatenate([self.rank(estimate[piece, slots], information[piece, slots]) for piece in pieces])

    def simulate_at(self, key: tuple, shape: Array, simulations: int) -> Pooled:
        """Simulate independent data sets at one shape, in parallel."""
        step = max(1, int(POINTS_PER_TASK / cost(self.summarizer, self.layout)))
        counts = [(start, min(step, simulations - start)) for start in range(0, simulations, step)]
        tasks = [((*key, start), shape, count, count) for start, count in counts]
        threads = self.summarizer.thread_safe
        return concatenate(list(parallel.run(self.simulate, tasks, threads=threads, total=len(tasks))))
