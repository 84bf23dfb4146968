"""The negative binomial law: a Poisson count whose mean has a gamma law. Its variance is mu + mu^2 / size."""

from collections.abc import Mapping, Sequence

import numpy as np

from emulators.arrays import Array
from emulators.families.counts import LARGEST_LOG_MEAN, CountFamily
from emulators.likelihood.model import FamilyModel
from emulators.models.design import Design
from emulators.models.family import Derivatives, Shape
from emulators.models.scales import LINEAR, LOG, Scale

SIZES = (1e-4, 1e8)
"""Data cannot tell a larger size from Poisson's law, nor a smaller one from counts that are all but always zero."""


class NegativeBinomial(CountFamily):
    """The mean mu, whose logarithm is the first shape, and the size."""

    name = "negative-binomial"
    shapes: Mapping[str, Scale] = {"mu": LINEAR, "size": Scale("log", SIZES)}
    links: Mapping[str, Scale] = {"mu": LOG}
    typical: Mapping[str, float] = {"mu": 0.0, "size": 2.0}
    studied: Mapping[str, tuple[float, float]] = {"mu": (-2.0, 5.0), "size": (-1.0, 4.0)}
    natural_ends: Mapping[str, tuple[float, ...]] = {"size": SIZES}
    information_is_exact = False
    if_overdispersed = "give size a formula"

    def pooled(self, design: Design, counts: Array) -> Design:
        return design.with_offsets({"mu": np.log(counts), "size": np.log(counts)})

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """With size k, log f = log(Gamma(x + k) / Gamma(k) / x!) + x log(mu / k) - (x + k) log(1 + mu / k)."""
        from scipy.special import digamma, gammaln

        (log_mean, k), mean = shape, self.mean(shape)
        growth, excess = np.log1p(mean / k), (x - mean) / (k + mean)
        value = gammaln(x + k) - gammaln(k) - gammaln(x + 1) + x * (log_mean - np.log(k)) - (x + k) * growth
        return Derivatives(value, np.zeros((1, 1)), [k * excess, digamma(x + k) - digamma(k) - growth - excess])

    def jeffreys_weights(self, predictor: Array) -> tuple[Array, Array]:
        """These are for a size of one. With the size in them, the penalty would pull its estimate upwards."""
        weights = 1 / (1 + np.exp(-predictor))
        return weights, weights * (1 - weights)

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        """That in log k is an infinite sum. It is at least that of the variance, and that of the share of zeros."""
        k, mean = shape[1], self.mean(shape)
        share, growth = mean / (k + mean), np.log1p(mean / k)
        of_variance, of_zeros = share**2 * k / (2 * (k + 1)), (k * (growth - share)) ** 2 / np.expm1(k * growth)
        return [[k * share, 0.0], [np.fmax(of_variance, of_zeros) / k**2]]

    def first_guess(self, x: Array, all_exact: bool) -> Array:
        return np.c_[np.log((x.sum(axis=1) + 0.5) / x.shape[1]), np.full(len(x), np.log(self.typical["size"]))]

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        means = self.mean(shape) * rng.standard_gamma(np.nan_to_num(shape[1], nan=1), size) / shape[1]
        return rng.poisson(np.fmin(means, np.exp(LARGEST_LOG_MEAN))).astype(float)

    def chances(self, k: Array, shape: Shape) -> tuple[Array, Array]:
        from scipy.special import betainc

        size, mean, more = shape[1], self.mean(shape), np.maximum(k + 1, np.finfo(float).tiny)
        return betainc(size, more, size / (size + mean)), betainc(more, size, mean / (size + mean))

    def mean(self, shape: Shape) -> Array:
        return np.exp(shape[0])


class NegativeBinomialModel(FamilyModel):
    """That family as a built-in model."""

    name, family = NegativeBinomial.name, NegativeBinomial()
    description = "counts that vary more than Poisson's"
