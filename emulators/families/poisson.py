"""The Poisson law, whose variance is its mean."""

from collections.abc import Mapping, Sequence

import numpy as np

from emulators.arrays import Array
from emulators.families.counts import LARGEST_LOG_MEAN, CountFamily
from emulators.likelihood.model import FamilyModel
from emulators.models.design import Design
from emulators.models.family import Derivatives, Shape
from emulators.models.scales import LINEAR, LOG, Scale


class Poisson(CountFamily):
    """The mean mu, whose logarithm is the shape."""

    name = "poisson"
    shapes: Mapping[str, Scale] = {"mu": LINEAR}
    links: Mapping[str, Scale] = {"mu": LOG}
    typical: Mapping[str, float] = {"mu": 0.0}
    studied: Mapping[str, tuple[float, float]] = {"mu": (-2.0, 5.0)}
    information_is_exact = has_canonical_link = True

    def pooled(self, design: Design, counts: Array) -> Design:
        return design.with_offsets({"mu": np.log(counts)})

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """log f = x log mu - mu - log x!."""
        from scipy.special import gammaln

        mean = self.mean(shape)
        return Derivatives(x * shape[0] - mean - gammaln(x + 1), np.zeros((1, 1)), [x - mean])

    def jeffreys_weights(self, predictor: Array) -> tuple[Array, Array]:
        weights = np.exp(predictor)
        return weights, weights

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        return [[self.mean(shape)]]

    def first_guess(self, x: Array, all_exact: bool) -> Array:
        return np.log((x.sum(axis=1, keepdims=True) + 0.5) / x.shape[1])

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        return rng.poisson(np.exp(np.fmin(shape[0], LARGEST_LOG_MEAN)), size).astype(float)

    def chances(self, k: Array, shape: Shape) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc

        return gammaincc(k + 1, self.mean(shape)), gammainc(k + 1, self.mean(shape))

    def mean(self, shape: Shape) -> Array:
        return np.exp(shape[0])


class PoissonModel(FamilyModel):
    """That family as a built-in model."""

    name, family = Poisson.name, Poisson()
    description = "counts of independent events"
