"""A mixture of logistic laws: its density, its distribution function, and their derivatives.

Component k has the weight w, the centre c and the rate r, and F(u) is the sum of w sigmoid(r (u - c)). The components
are on the first axis of every array, so that NumPy's inner loops run over the observations.
"""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, namespace

NEGLIGIBLE = -50.0
"""A component's log share is raised to this, since smaller numbers slow the processor down."""
MOST_STEPS, TOLERANCE = 60, 1e-6
"""Of the search for a quantile, in log odds."""


class Mixture(NamedTuple):
    """The components' parameters, or a function's derivatives in them (K, ...)."""

    log_weight: Array
    centre: Array
    log_rate: Array


class Linearized(NamedTuple):
    """A log density or a log probability, its derivative in the place, and those in the components' parameters."""

    value: Array
    by_place: Array
    by_mixture: Array  # (3, K, ...)


def _log_sigmoid(z: Array) -> Array:
    xp = namespace(z)
    return (z - xp.abs(z)) / 2 - xp.log(1 + xp.exp(-xp.minimum(xp.abs(z), -NEGLIGIBLE)))


def _sigmoid(z: Array) -> Array:
    return 1 / (1 + np.exp(np.clip(-z, NEGLIGIBLE, -NEGLIGIBLE)))


def log_sum(terms: Array) -> tuple[Array, Array]:
    """Return the log of the sum of exp(terms) over the first axis, and each term's share of that sum."""
    xp, top = namespace(terms), terms.max(axis=0)
    shares = xp.exp(xp.maximum(terms - top, NEGLIGIBLE))
    total = shares.sum(axis=0)
    return top + xp.log(total), shares / total


def log_terms(mixture: Mixture, place: Array, width: Array | None) -> Array:
    """Return each component's log probability of an interval or, where that has no width, its log density.

    sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b)), in which nothing cancels.
    """
    xp = namespace(mixture.centre)
    rate = xp.exp(mixture.log_rate)
    lower = rate * (place - mixture.centre)
    if width is None:
        return mixture.log_weight + mixture.log_rate + 2 * _log_sigmoid(lower) - lower
    inside = xp.log(-xp.expm1(-rate * xp.where(width > 0, width, 1)))
    tails = _log_sigmoid(rate * (place + width - mixture.centre)) + _log_sigmoid(-lower)
    return mixture.log_weight + tails + xp.where(width > 0, inside, mixture.log_rate)


def log_probability(mixture: Mixture, place: Array, width: Array) -> Linearized:
    """Return the log of the sum of `log_terms`, with its derivatives."""
    value, shares = log_sum(log_terms(mixture, place, width))
    rate = np.exp(mixture.log_rate)
    lower, upper = rate * (place - mixture.centre), rate * (place + width - mixture.centre)
    by_lower, by_upper, span = -_sigmoid(lower), _sigmoid(-upper), np.clip(rate * width, 1e-12, -NEGLIGIBLE)
    by_centre = -shares * rate * (by_lower + by_upper)
    by_log_rate = shares * (by_lower * lower + by_upper * upper + span / np.expm1(span))
    return Linearized(value, -by_centre.sum(axis=0), np.array([shares, by_centre, by_log_rate]))


def log_density(mixture: Mixture, place: Array) -> Linearized:
    """As `log_probability` with no widths, and three times as fast. Most of a fit's time is spent here.

    With t = tanh(z / 2), the logistic density is exp(-|z|) (1 + |t|)^2 / 4, and its log has the slope -t.
    """
    rate = np.exp(mixture.log_rate)
    derivatives = np.empty((3, *np.broadcast_shapes(rate.shape, place.shape)), dtype=place.dtype)
    shares, by_centre, z = derivatives
    np.multiply(np.subtract(place, mixture.centre, out=z), rate, out=z)
    np.subtract(mixture.log_weight + mixture.log_rate, np.abs(z, out=shares), out=shares)
    top = shares.max(axis=0)
    shares -= top
    np.exp(np.clip(shares, NEGLIGIBLE, 0, out=shares), out=shares)
    np.tanh(np.multiply(z, 0.5, out=by_centre), out=by_centre)
    factor = np.abs(by_centre)
    factor += 1
    shares *= np.square(factor, out=factor)
    total = shares.sum(axis=0)
    shares *= 1 / total
    by_centre *= shares
    np.subtract(shares, np.multiply(z, by_centre, out=z), out=z)  # now the derivative in the log rate
    by_centre *= rate
    return Linearized(top + np.log(total / 4), -by_centre.sum(axis=0), derivatives)


def normal_score(mixture: Mixture, place: Array) -> Linearized:
    """Return z = Phi^-1(F(u)), with its derivatives. It comes from the nearer tail, which keeps its digits."""
    from scipy.special import ndtri_exp

    middle = (np.exp(mixture.log_weight) * mixture.centre).sum(axis=0)
    side = np.where(place < middle, np.float32(1), np.float32(-1))
    rate = side * np.exp(mixture.log_rate)
    z = rate * (place - mixture.centre)
    log_tail, shares = log_sum(mixture.log_weight + _log_sigmoid(z))
    score = ndtri_exp(np.minimum(log_tail, -1e-7))
    shares = shares * (side * np.exp(log_tail + (score * score + np.float32(np.log(2 * np.pi))) / 2))
    by_z = shares * _sigmoid(-z)
    return Linearized(side * score, (by_z * rate).sum(axis=0), np.array([shares, -by_z * rate, by_z * z]))


def chance_below(mixture: Mixture, place: Array) -> Array:
    """Return F(u)."""
    return (np.exp(mixture.log_weight) * _sigmoid(np.exp(mixture.log_rate) * (place - mixture.centre))).sum(axis=0)


def quantile(mixture: Mixture, odds: Array) -> Array:
    """Return the places with these log odds of lying below, by Newton's method between the components' own."""
    weight, rate = np.exp(mixture.log_weight.astype(float)), np.exp(mixture.log_rate.astype(float))
    own = mixture.centre + odds / rate
    low, high, place = own.min(axis=0), own.max(axis=0), (weight * own).sum(axis=0)
    for _ in range(MOST_STEPS):
        ratio = np.exp(np.clip(rate * (mixture.centre - place), -300, 300))
        each = 1 / (1 + ratio)
        weighted = weight * each
        below, above = weighted.sum(axis=0), (weighted * ratio).sum(axis=0)
        excess = np.log(below / above) - odds
        if not (np.abs(excess) > TOLERANCE).any():
            break
        low, high = np.where(excess < 0, place, low), np.where(excess < 0, high, place)
        newton = place - excess * below * above / (weighted * ratio * each * rate).sum(axis=0)
        place = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return place
