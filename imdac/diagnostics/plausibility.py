"""Whether the estimate could have produced the data, judged with no network in the way.

The other checks look at the data through their summaries, and so pass anything once the estimate has diverged. This one
compares a few plain statistics of the data with those of simulations. It is meant for gross failures alone.
"""

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model
from emulators.models.units import centre_and_scale
from emulators.networks.series_encoding import rank_scores
from imdac.diagnostics.check import Check

PLAUSIBLE = "plausible estimate"
STATISTICS = ("median", "spread", "smallest value", "largest value", "share of ties", "lag-one rank correlation")
TOLERANCE = 5.0
"""A statistic fails this many times as far from the simulations' median as their 10% or 90% point is. That is over six
standard deviations of a normal statistic, and has a chance below 1e-4 for the largest value of a sample."""
ROUNDING = 0.1
"""Real data are rounded, so their commonest value may make up this share more than it does in simulations."""
ONE_STEP = 0.2
"""A statistic of counts can move by a whole step, and never do so in a few simulations. This is its least spread."""


def _statistics(values: Array, centre: Array, scale: Array, in_order: bool) -> Array:
    """Return the STATISTICS (6, r, k) of data sets (r, k, n), in units of the observed `centre` and `scale` (k, 1).

    The first four are on an asinh scale, on which the errors of even the heaviest tails are moderate.
    """
    n, ordered = values.shape[-1], np.sort(values)
    places = np.rint((n - 1) * np.array([0, 0.25, 0.5, 0.75, 1])).astype(int)
    least, lower, median, upper, largest = np.moveaxis((ordered[..., places] - centre) / scale, -1, 0)

    is_new = np.diff(ordered, prepend=-np.inf) > 0
    start_of_run = np.maximum.accumulate(is_new * np.arange(n), axis=-1)
    ties = (np.arange(n) - start_of_run).max(axis=-1) / n

    correlation = np.zeros_like(ties)
    if in_order:
        scores = rank_scores(np.ascontiguousarray(values.reshape(-1, n))).reshape(values.shape)
        scores = scores - scores.mean(axis=-1, keepdims=True)
        correlation = (scores[..., 1:] * scores[..., :-1]).sum(axis=-1) / ((scores**2).sum(axis=-1) + 1e-12)
    return np.array([*np.arcsinh([median, upper - lower, least, largest]), ties, correlation])


def check_plausibility(model: Model, observed: Array, simulated: Array) -> Check:
    """Compare stretches of the data (s, n, ...) with data sets of the same size (r, n, ...) from the estimate."""
    observed, simulated = _by_coordinate(observed), _by_coordinate(simulated)
    n = observed.shape[-1]
    centre, scale = centre_and_scale(np.sort(observed[0]))
    own, usual = (_statistics(each, centre, scale, bool(model.series)) for each in (observed, simulated))
    low, middle, high = np.quantile(usual, [0.1, 0.5, 0.9], axis=1, keepdims=True)

    # The estimate's own error is of order 1 / sqrt(n), even where a statistic varies less, as at a support's end.
    least_spread = np.full((len(STATISTICS), 1, 1), n**-0.5)
    least_spread[:4] += ONE_STEP * model.discrete
    least_spread[4] += ROUNDING / TOLERANCE
    spread = np.maximum(np.where(own > middle, high - middle, middle - low), least_spread)
    excess = np.abs(own - middle) / spread - TOLERANCE - np.log(len(observed)) / 2  # the worst of s lies further out

    unlike = [name for name, each in zip(STATISTICS, excess) if not (each <= 0).all()]  # NaN fails too
    if not unlike:
        return Check(PLAUSIBLE, None, None)
    listed = " and ".join(filter(None, [", ".join(unlike[:-1]), unlike[-1]]))
    return implausible(model, f"their {listed} {'are' if unlike[1:] else 'is'} far from what it gives in simulations")


def implausible(model: Model, reason: str) -> Check:
    """Return the failed check."""
    warning = (
        f"The fitted {model.name} model could not have produced these data: {reason}. Do not use the estimates or "
        "their intervals."
    )
    return Check(PLAUSIBLE, None, warning)


def _by_coordinate(data: Array) -> Array:
    """Turn data sets (r, n, ...) into (r, k, n). A data set that is one vector counts as a sample of its entries."""
    r, n = data.shape[:2]
    rows = data.reshape(r, n, -1).astype(float)
    return rows if n == 1 and rows.shape[2] > 1 else rows.swapaxes(1, 2).repeat(1 + (n == 1), axis=-1)
