"""Saying, before a long simulation, how long it will take."""

import sys

import numpy as np

from emulators.arrays import Array
from emulators.models.model import BuiltIn
from emulators.simulators import pace
from emulators.simulators.simulator import Simulator
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.posterior import PosteriorSummarizer
from emulators.summarizers.summarizer import Summarizer
from imdac.runtime import parallel

WORTH_SAYING, WORTH_SAYING_OF_A_POSTERIOR = 60.0, 2.0
"""In seconds. The user of a trained posterior expects it to answer at once."""
QUICK_POINTS = 5e7
"""A built-in model's own summaries of this many observations take well under that, and need no timing."""
TIMED_POINTS, MOST_TIMED = 2**17, 512
"""A fit by the likelihood is timed on so many observations, in at most so many data sets."""


def seconds_for(summarizer: Summarizer, layout: Layout, data_sets: float) -> float:
    """Time a few blocks, and return how long it will take to simulate and summarise so many data sets."""
    model, rng, first = summarizer.model, np.random.default_rng(0), layout.take(np.arange(1))

    def thetas(count: int) -> Array:
        low, high = model.studied_box
        return model.space.standard_theta(model.space.constrained(rng.uniform(low, high, (count, len(low)))))

    if isinstance(summarizer, PosteriorSummarizer):  # a sampler's fixed cost is large, so time it on whole calls
        block, rows = first.simulate(model, rng, thetas(1)), summarizer.rows_per_call
        seconds = pace.seconds_per_row(lambda count: first.simulate(model, rng, thetas(count)))
        seconds += pace.seconds_of(lambda: summarizer.summarize_rows(np.repeat(block, rows, axis=0), first)) / rows
    elif isinstance(summarizer, WholeLikelihood):  # its slowest data set decides much of a small call's time
        rows = int(np.clip(TIMED_POINTS // first.sizes[0], 2, MOST_TIMED))
        seconds = pace.seconds_of(lambda: summarizer.estimate_simulated(rng, thetas(rows), layout)) / rows
        return seconds * data_sets / parallel.n_workers()
    else:
        seconds = pace.seconds_per_row(lambda count: summarizer.simulate_layout(rng, thetas(count), first))
    return seconds * data_sets * layout.sizes.sum() / first.sizes[0] / parallel.n_workers()


def warn_if_slow(summarizer: Summarizer, layout: Layout, data_sets: float, what: str, remedy: str) -> None:
    """Speak if so many data sets will be slow."""
    model, points = summarizer.model, data_sets * layout.sizes.sum()
    if summarizer.sufficient or (isinstance(model, BuiltIn) and points < QUICK_POINTS * summarizer.effort):
        return
    seconds, theirs = seconds_for(summarizer, layout, data_sets), isinstance(summarizer, PosteriorSummarizer)
    if seconds > (WORTH_SAYING_OF_A_POSTERIOR if theirs else WORTH_SAYING):
        if isinstance(model, Simulator) and not model.size and not theirs:
            remedy += f" Or cap the work once: imdac.train(model, n={layout.sizes.sum()}, simulations=20_000)."
        print(
            f"{what} simulates {points:.1g} observations, and will take {pace.in_words(seconds)} on one core of each "
            f"worker. To shorten it, add workers= or client=. {remedy}".strip(),
            file=sys.stderr,
        )
