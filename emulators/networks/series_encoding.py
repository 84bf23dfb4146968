"""The encoder for series. It gives each point its past, so that the network can still treat a block as a set."""

import numpy as np

from emulators.arrays import Array, diagonal, outer, transpose
from emulators.models.autoregression import accumulate
from emulators.networks.encoding import Encoded, normal_scores

POINT_LAGS, CONTEXT_LAGS = 3, 6
"""A point sees this many of the scores before it. The block's context has the autocorrelations to a longer lag."""
LEVEL_RATES, SIZE_RATES = (0.5, 0.8), (0.5, 0.8, 0.93, 0.98)
"""Of the moving averages of past scores, and of past sizes: memories of 2 to 50 steps."""
FORGOTTEN = 0.02
"""A moving average stops at the lags whose weight has fallen below this."""
SIZE_FLOOR = 0.05
"""In interquartile ranges. It is added to a value's size before the logarithm, so that rounding does no harm."""


def rank_scores(values: Array) -> Array:
    """Return the normal score of each value's rank in its row (m, n). Tied values share one."""
    n, order = values.shape[1], np.argsort(values, axis=1)
    order += n * np.arange(len(values))[:, None]
    ordered, by_rank = values.ravel()[order], normal_scores(n)
    scores = np.empty(values.size, dtype=np.float32)
    scores[order] = by_rank
    tied = ordered[:, 1:] == ordered[:, :-1]
    if len(rows := np.flatnonzero(tied.any(axis=1))):
        ranks, edge = np.arange(n), np.zeros((len(rows), 1), dtype=bool)
        first = np.maximum.accumulate(np.where(np.hstack([edge, tied[rows]]), 0, ranks), axis=1)
        last = np.minimum.accumulate(np.where(np.hstack([tied[rows], edge]), n, ranks)[:, ::-1], axis=1)[:, ::-1]
        scores[order[rows]] = (by_rank[(first + last) // 2] + by_rank[(first + last + 1) // 2]) / 2
    return scores.reshape(values.shape)


def lagged(values: Array, steps: Array, lag: int) -> tuple[Array, Array]:
    """Return the values (..., n) of so many steps before, with 0 for those not observed; and which were (n,)."""
    source = np.searchsorted(steps, steps - lag)
    present = steps[source] == steps - lag
    if steps[-1] >= len(steps):
        return values[..., source] * present, present
    earlier = np.zeros_like(values)
    earlier[..., lag:] = values[..., :-lag]
    return earlier, present


def _average_of_past(values: Array, rate: float, start: Array) -> Array:
    """Return the moving average (m, n) of the rows before each. It starts at `start` (m, 1), and passes over gaps."""
    shocks = np.empty_like(values)
    shocks[:, :1] = start
    np.multiply(values[:, :-1], np.float32(1 - rate), out=shocks[:, 1:])
    return accumulate(shocks, rate, FORGOTTEN)


def _hermite(values: Array, count: int) -> Array:
    """Return the first orthonormal Hermite polynomials (m, count, n) of values (m, n)."""
    terms = np.ones((len(values), count, values.shape[1]), dtype=np.float32)
    terms[:, 1] = values
    for degree in range(2, count):
        terms[:, degree] = (values * terms[:, degree - 1] - (degree - 1) ** 0.5 * terms[:, degree - 2]) / degree**0.5
    return terms


def _levels(compressed: Array, scores: Array, steps: Array) -> tuple[list[Array], list[Array]]:
    """Return point features (m, n) and context (m, .) that tell how a value follows from those before it."""
    earlier, present = zip(*(lagged(scores, steps, lag) for lag in range(1, CONTEXT_LAGS + 1)))
    total = np.einsum("mn,mn->m", scores, scores) / len(steps) + 1e-6
    products = [np.einsum("mn,mn->m", scores, past) / max(seen.sum(), 1) for past, seen in zip(earlier, present)]
    correlations = np.clip(np.stack(products, axis=1) / total[:, None], -0.995, 0.995).astype(np.float32)

    # Under a Gaussian autoregression, the sum and the difference of neighbours are independent and normal.
    # Their joint moments show a step's size changing with the level, and any other departure.
    paired, first = present[0].astype(np.float32), correlations[:, :1]
    level = np.clip((scores + earlier[0]) / np.sqrt(2 + 2 * first), -4, 4) * paired
    change = np.clip((scores - earlier[0]) / np.sqrt(2 - 2 * first), -4, 4) * paired
    moments = _hermite(level, 5) * paired @ transpose(_hermite(change, 4)) / max(paired.sum(), 1)

    points = [*earlier[:POINT_LAGS], level, change, lagged(compressed, steps, 1)[0]]
    points += [_average_of_past(scores, rate, scores[:, :1] * 0) for rate in LEVEL_RATES]
    return points, [np.arctanh(correlations), moments.reshape(len(scores), -1)]


def _sizes(compressed: Array) -> list[Array]:
    """Return point features (m, n) that tell how large a value is, and how large those before it were."""
    growth = np.exp(compressed)
    values = (growth - 1 / growth) / 2
    squares = values * values + np.float32(SIZE_FLOOR**2)
    log_size = np.log(squares) / 2 + 1  # about zero, for a typical value
    usual = log_size.mean(axis=1, keepdims=True)
    log_sizes = [_average_of_past(log_size, rate, usual) for rate in SIZE_RATES]
    variances = [_average_of_past(squares, rate, np.exp(2 * usual - 1)) for rate in SIZE_RATES]
    surprise = 2 * np.tanh(values / (2 * np.sqrt(variances[1])))
    return [log_size, *log_sizes, *(np.log(variance) / 2 for variance in variances), surprise]


def _moments(features: Array) -> list[Array]:
    """Return the means, log standard deviations and correlations (m, .) of point features (f, m, n)."""
    rows, (count, _, n) = features.swapaxes(0, 1), features.shape
    mean = rows @ np.full(n, 1 / n, dtype=np.float32)
    covariance = rows @ transpose(rows) / n - outer(mean)
    spread = np.sqrt(np.abs(diagonal(covariance)) + 1e-3)
    return [mean, np.log(spread), (covariance / outer(spread))[:, *np.tril_indices(count, -1)]]


def with_past(encoded: Encoded, compressed: Array, others: list[Array], steps: Array) -> Encoded:
    """Add the past to an encoding.

    `compressed` (m, k, n) is the asinh of each coordinate in its block's own units, and `others` are further point
    features (m, n), all in time order.
    """
    m, k, n = compressed.shape
    series = np.ascontiguousarray(compressed).reshape(m * k, n)
    scores = rank_scores(series)
    levels, context = _levels(series, scores, steps)
    own = [series, scores, *levels, *_sizes(series)]

    paired = np.diff(steps, prepend=-2) == 1
    points = np.empty((len(own) * k + len(others) + 1, m, n), dtype=np.float32)
    by_coordinate = points[: len(own) * k].reshape(len(own), m * k, n) if k == 1 else np.stack(own)
    for index, feature in enumerate(own):
        points[index * k : (index + 1) * k] = feature.reshape(m, k, n).swapaxes(0, 1)
    for index, feature in enumerate([*others, ~paired], len(own) * k):
        points[index] = feature

    context += _moments(by_coordinate)
    if k > 1:
        now = scores.reshape(m, k, n)
        context += [now @ transpose(past) / n for past in (now, *(lagged(now, steps, lag)[0] for lag in (1, 2)))]
    gaps = np.tile([paired.sum() / (n - 1), np.log((steps[-1] + 1) / n)], (m, 1))
    whole_context = np.hstack([encoded.context, *(part.reshape(m, -1) for part in context), gaps])
    return encoded._replace(points=np.moveaxis(points, 0, -1), context=whole_context)
