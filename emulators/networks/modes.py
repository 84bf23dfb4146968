"""The head that describes a block by several Gaussians, for a likelihood with several modes or a curved ridge."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply, diagonal, namespace, outer
from emulators.networks import network

HEAD = "head_of_modes"
GAIN_PER_PARAMETER, LEAST_GAIN = 0.2, 0.1
"""Several Gaussians help if they raise the log score by more than this sum. Following the edges of a range, which does
an interval no good, can gain 0.18 for each parameter."""


class Modes(NamedTuple):
    """For each of r blocks, K Gaussians: their log weights (r, K), means (r, K, p) and covariances (r, K, p, p)."""

    log_weight: Array
    mean: Array
    covariance: Array

    def gain(self) -> Array:
        """Return a lower bound (r,) on the log score that they gain over one Gaussian."""
        weight = np.exp(self.log_weight)
        gaps = self.mean - (weight[..., None] * self.mean).sum(axis=1, keepdims=True)
        whole = (weight[..., None, None] * (self.covariance + outer(gaps))).sum(axis=1)
        parts = np.linalg.slogdet(self.covariance)[1] / 2 - self.log_weight
        return np.linalg.slogdet(whole)[1] / 2 - (weight * parts).sum(axis=1)

    def matter(self) -> bool:
        """Whether several Gaussians describe this one block clearly better than a single one does."""
        return self.gain().item() > gain_that_helps(self.mean.shape[2])


def gain_that_helps(p: int) -> float:
    """Return the least gain in log score that is worth a mixture."""
    return LEAST_GAIN + GAIN_PER_PARAMETER * p


def head_width(count: int, p: int) -> int:
    """Return the number of the head's outputs."""
    return count * (1 + network.head_width(p))


def starting_bias(rng: np.random.Generator, count: int, p: int) -> Array:
    """Spread the means apart, or the Gaussians would all learn the same."""
    bias = np.zeros((count, 1 + network.head_width(p)), dtype=np.float32)
    bias[:, 1 : 1 + p] = rng.uniform(-0.8, 0.8, (count, p))
    return bias.ravel()


def read(outputs: Array, p: int) -> tuple[Array, Array, Array]:
    """Read the head's outputs as log weights (m, K), means (m, K, p) and precision factors (m, K, p, p)."""
    xp, each = namespace(outputs), outputs.reshape(len(outputs), -1, 1 + network.head_width(p))
    mean, factor = network.moments(each.reshape(-1, each.shape[2])[:, 1:], p)
    logits = each[..., 0] - each[..., 0].max(axis=1, keepdims=True)
    log_weight = logits - xp.log(xp.exp(logits).sum(axis=1, keepdims=True))
    return log_weight, mean.reshape(len(each), -1, p), factor.reshape(len(each), -1, p, p)


def log_score(target: Array, log_weight: Array, mean: Array, factor: Array) -> Array:
    """Return the mixture's log density (m,) at targets (m, p)."""
    xp, residual = namespace(factor), apply(factor, target[:, None] - mean)
    terms = log_weight + xp.log(diagonal(factor)).sum(axis=2) - (residual**2 + np.log(2 * np.pi)).sum(axis=2) / 2
    top = terms.max(axis=1)
    return top + xp.log(xp.exp(terms - top[:, None]).sum(axis=1))
