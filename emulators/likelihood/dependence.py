"""The density of normal scores that are a stationary Gaussian AR(p) series, observed at some of its steps.

On the full grid of T steps their precision matrix W is banded. The scores in the gaps are integrated out exactly: with
those set to their conditional means, the log density is -z'Wz / 2 + log|W| / 2 - log|W[gaps, gaps]| / 2. This is the
Kalman filter's likelihood with no loop over time. For p = 1, the correlation r across a gap is rho to its power.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply
from emulators.models.autoregression import stationary_scores
from emulators.models.scales import Scale

PARTIAL_CORRELATION = Scale("logit", (-0.995, 0.995), poles=(-1.0, 1.0))
"""Twice Fisher's z, on which the error of a correlation hardly depends on its value."""
WILDEST = 5.0
"""The furthest normal score that a forecast starts from. Under a light tail, a value may have none."""
STEP = 1e-6
"""For the derivatives in the partial autocorrelations, on that scale."""


def coefficients_of(partial: Array) -> Array:
    """Return the autoregression's coefficients (m, p), from its partial autocorrelations (Durbin and Levinson)."""
    coefficients = partial[:, :0]
    for last in partial.T[..., None]:
        coefficients = np.hstack([coefficients - last * coefficients[:, ::-1], last])
    return coefficients


def autocorrelations(partial: Array, lags: int) -> Array:
    """Return those (m, 1 + lags) from lag zero, given the partial ones (m, p), by Yule and Walker's equations."""
    found = np.ones((1 + lags, len(partial)))
    for lag in range(1, 1 + lags):
        if lag <= partial.shape[1]:
            weights = coefficients_of(partial[:, :lag]).T[::-1]
        found[lag] = (weights * found[lag - len(weights) : lag]).sum(axis=0)
    return found.T


def scores_ahead(partial: Array, scores: Array, ago: Array, steps: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the mean and the spread (m, 1) of the score at each step ahead, given scores (m, k) so many steps `ago`."""
    correlation = autocorrelations(partial, int(ago.max() + steps.max()))
    precision = np.linalg.inv(correlation[:, np.abs(ago[:, None] - ago)] + 1e-10 * np.eye(len(ago)))
    for step in steps:
        shared = correlation[:, ago + step]
        weights = apply(precision, shared)
        explained = (weights * shared).sum(axis=1, keepdims=True)
        yield (weights * scores).sum(axis=1, keepdims=True), np.sqrt(np.maximum(1 - explained, 0))


def _terms(partial: Array) -> Array:
    """Return a[j] a[j + h] / v (m, h, j), where a is 1 and then minus the coefficients, and v is a shock's variance.

    W[t, t + h] is their sum over those j that are at most the distance from either end (Gohberg and Semencul).
    """
    p = partial.shape[1]
    a = np.hstack([np.ones((len(partial), 1)), -coefficients_of(partial), np.zeros((len(partial), p))])
    products = np.stack([a[:, : p + 1] * a[:, lag : lag + p + 1] for lag in range(p + 1)], axis=1)
    return products / np.prod(1 - partial**2, axis=1)[:, None, None]


class MarkovTerms(NamedTuple):
    """An AR(1) series' log copula (m,); and the derivatives (m, n - 1) of each row's term in it, given the last row."""

    value: Array
    by_own_score: Array
    by_last_score: Array
    by_partial: Array


@dataclass(frozen=True, eq=False)
class Autoregression:
    """An AR(order) series that is observed at these steps (n,), which start at zero."""

    order: int
    steps: Array

    @property
    def length(self) -> int:
        """The number T of steps, gaps included."""
        return int(self.steps[-1]) + 1

    @cached_property
    def gaps(self) -> Array:
        """The steps that are not observed."""
        return np.setdiff1d(np.arange(self.length), self.steps, assume_unique=True)

    @cached_property
    def strides(self) -> tuple[Array, Array]:
        """The distinct numbers of steps between neighbouring observations, and which each pair has (n - 1,)."""
        strides, which = np.unique(np.diff(self.steps), return_inverse=True)
        return strides, which

    def draw(self, rng: np.random.Generator, working: Array) -> Array:
        """Simulate scores (m, n), given the partial autocorrelations' working values (m, p)."""
        partial = PARTIAL_CORRELATION.reported(working)
        if self.order == 1:
            return stationary_scores(rng, partial, self.steps)
        z = rng.standard_normal((self.length, len(partial)))
        for step in range(1, self.length):
            if step <= self.order:  # the first values are regressed on as many as came before
                weights = coefficients_of(partial[:, :step]).T[::-1]
                spread = np.sqrt(np.prod(1 - partial[:, :step] ** 2, axis=1))
            z[step] = spread * z[step] + (weights * z[step - len(weights) : step]).sum(axis=0)
        return z.T[:, self.steps]

    def _times_precision(self, terms: Array, z: Array) -> Array:
        """Return W z (m, T)."""
        product, length = terms[:, 0].sum(axis=1, keepdims=True) * z, self.length
        for lag in range(1, self.order + 1):
            inner = terms[:, lag].sum(axis=1, keepdims=True)
            product[:, :-lag] += inner * z[:, lag:]
            product[:, lag:] += inner * z[:, :-lag]
        for lag in range(self.order):
            for depth in range(self.order - lag):
                lacking = terms[:, lag, depth + 1 :].sum(axis=1)
                for first in (depth, length - 1 - lag - depth):
                    for row, column in {(first, first + lag), (first + lag, first)}:
                        product[:, row] -= lacking * z[:, column]
        return product

    @cached_property
    def _places_in_gaps(self) -> tuple[Array, Array]:
        """Return each band's lags and depths (p + 1, gaps) in W[gaps, gaps]. A lag of p + 1 stands for a zero."""
        later = np.r_[self.gaps, np.full(self.order, 2 * self.length)]
        later = np.array([later[band : band + len(self.gaps)] for band in range(self.order + 1)])
        depths = np.clip(np.minimum(self.gaps, self.length - 1 - later), 0, self.order)
        return np.minimum(later - self.gaps, self.order + 1), depths

    def _root_in_gaps(self, terms: Array) -> Array:
        """Return the Cholesky factors of W[gaps, gaps] for all the series, as one banded matrix (p + 1, m gaps)."""
        from scipy.linalg import cholesky_banded

        lags, depths = self._places_in_gaps
        bands = np.pad(np.cumsum(terms, axis=2), ((0, 0), (0, 1), (0, 0)))[:, lags, depths]
        return cholesky_banded(bands.swapaxes(0, 1).reshape(self.order + 1, -1), lower=True, check_finite=False)

    def _filled(self, terms: Array, scores: Array) -> Array:
        """Return the scores on the full grid (m, T), with their conditional means in the gaps."""
        from scipy.linalg import cho_solve_banded

        if not len(self.gaps):
            return scores.astype(float)
        z = np.zeros((len(scores), self.length))
        z[:, self.steps] = np.nan_to_num(scores)  # or one series' failure would spread along the banded matrix
        pull = self._times_precision(terms, z)[:, self.gaps]
        means = cho_solve_banded((self._root_in_gaps(terms), True), -pull.ravel(), check_finite=False)
        z[:, self.gaps] = means.reshape(pull.shape)
        return z

    def _products(self, z: Array) -> Array:
        """Return what each of `_terms` multiplies in z'Wz (m, h, j): a sum of z[t] z[t + h], less j at each end."""
        sums = np.zeros((len(z), self.order + 1, self.order + 1))
        for lag in range(self.order + 1):
            early, late = z[:, : self.length - lag], z[:, lag:]
            ends = (
                early[:, : self.order] * late[:, : self.order]
                + early[:, : -self.order - 1 : -1] * late[:, : -self.order - 1 : -1]
            )
            sums[:, lag] = np.einsum("mt,mt->m", early, late)[:, None]
            sums[:, lag, 1:] -= np.cumsum(ends, axis=1)
        sums[:, 1:] *= 2
        return sums

    def _log_density(self, working: Array, products: Array) -> Array:
        partial = np.tanh(working / 2)
        terms = _terms(partial)
        value = (
            -(
                (terms * products).sum(axis=(1, 2))
                + np.log1p(-(partial**2)) @ (self.length - 1.0 - np.arange(self.order))
            )
            / 2
        )
        if len(self.gaps):
            value -= np.log(self._root_in_gaps(terms)[0]).reshape(len(working), -1).sum(axis=1)
        return value

    def markov_terms(self, z: Array, working: Array) -> MarkovTerms:
        """For p = 1, each score is normal about r times the last, with variance 1 - r^2. That is far quicker."""
        (strides, which), rho = self.strides, np.tanh(working / 2)
        r, r_by_working = rho**strides, strides * rho ** (strides - 1) * (1 - rho**2) / 2
        in_each_row = np.array([r, 1 / (1 - r**2), r_by_working], dtype=z.dtype)
        slope, precision, slope_by_working = in_each_row.take(which, axis=2) if len(strides) > 1 else in_each_row
        shocks = z[:, 1:] - slope * z[:, :-1]
        pull = shocks * precision
        value = ((z[:, 1:] ** 2 - shocks * pull).sum(axis=1, dtype=float) - np.log1p(-(r**2)) @ np.bincount(which)) / 2
        by_working = (pull * (z[:, :-1] - slope * pull) + slope * precision) * slope_by_working
        return MarkovTerms(value, z[:, 1:] - pull, slope * pull, by_working)

    def log_copula(self, scores: Array, working: Array) -> tuple[Array, Array, Array]:
        """Return the scores' log density less that of independent ones (m,), and its gradients (m, n) and (m, p)."""
        if self.order == 1:
            markov, by_score = self.markov_terms(scores, working), np.zeros_like(scores)
            by_score[:, 1:] = markov.by_own_score
            by_score[:, :-1] += markov.by_last_score
            return markov.value, by_score, markov.by_partial.sum(axis=1, dtype=float)[:, None]
        terms = _terms(np.tanh(working / 2))
        z = self._filled(terms, scores)
        products, pull = self._products(z), self._times_precision(terms, z)
        value = self._log_density(working, products)
        # The conditional means maximise the density, so they can be held where they are.
        by_partial = [
            (self._log_density(working + step, products) - value) / STEP for step in STEP * np.eye(self.order)
        ]
        by_score = scores - (pull[:, self.steps] if len(self.gaps) else pull).astype(scores.dtype)
        return value + (scores * scores).sum(axis=1, dtype=float) / 2, by_score, np.stack(by_partial, axis=1)
