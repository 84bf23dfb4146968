"""How many data sets a null is learned from."""

import numpy as np

from imdac.engine.learned.simulation import MIXING_GAIN, POINT_BUDGET, Pipeline, cost, require_affordable

FEWEST, MOST = 16_000, 36_000
"""By default, as many as POINT_BUDGET observations make, within these limits: a second or two of work."""
SUFFICIENT_BLOCKS, MOST_SUFFICIENT = 1e7, 200_000
"""Sufficient statistics are drawn directly, so they get this many blocks, or data sets."""
PLACES = (1, 16, 50)
"""`simulations=` counts data sets at one shape. A null over 0, 1, or more shape coordinates takes this multiple."""
MOST_ASKED = 1_000_000
"""Past this, more data sets no longer change a learned null."""
RESOLUTION = 2e-5
"""The smallest 1 - level that a learned null answers for by default. Past 0.002 its tail is extrapolated."""


def count_for(pipeline: Pipeline, simulations: int | None, from_limit: bool) -> int:
    """Return the number of data sets, given `simulations=`. Those from a central limit cost almost nothing."""
    summarizer, space = pipeline.summarizer, pipeline.summarizer.model.space
    if simulations:
        count = simulations * PLACES[min(len(space.ranges), 2)]
        require_affordable(0, count * space.n_parameters * (1 + space.n_parameters))
        return min(count, MOST_ASKED)
    if summarizer.sufficient:
        return int(np.clip(SUFFICIENT_BLOCKS // len(pipeline.layout), 1000, MOST_SUFFICIENT))
    affordable = POINT_BUDGET * summarizer.effort / cost(summarizer, pipeline.layout)
    return MOST if from_limit else int(np.clip(affordable * (MIXING_GAIN if pipeline.mixable else 1), FEWEST, MOST))


def resolution_for(pipeline: Pipeline, simulations: int | None, count: int) -> float:
    """Return the smallest 1 - level that is answered."""
    if simulations:
        return 0.5 / simulations
    return RESOLUTION if pipeline.summarizer.model.space.ranges else min(0.5 / count, RESOLUTION)
