"""A checkpoint's coupling flow, run in NumPy. It computes what BayesFlow's `CouplingFlow` does with the same weights.

Each layer scales and shifts every coordinate, permutes them, and then lets each half scale and shift the other.
"""

from collections.abc import Iterator
from functools import cache
from math import e
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, Weights
from emulators.networks import network

ROWS_PER_PASS = 8192
"""Few enough to keep the activations in the cache, and enough that threads seldom wait for each other."""
SOFTPLUS_SHIFT = float(np.log(e - 1))
"""With this shift, an output of zero is a scale of one."""

DESCENT_STEPS, DESCENT_RATE = 400, 0.3
"""For the fourth moments of `even_draws`."""


@cache
def even_draws(count: int, p: int) -> Array:
    """Return points (count, p) in opposite pairs, with the normal's first three moments, and nearly its fourth ones.

    The fourth moments' squared error is the mean of (x'y)^4 over all pairs, less 6 times that of |x|^4, and a constant.
    """
    half = np.random.default_rng(0).standard_normal((count // 2, p))
    for step in range(DESCENT_STEPS + 1):
        if step:
            slope = (half @ half.T) ** 3 @ half / len(half) - 3 * (half**2).sum(axis=1, keepdims=True) * half
            half = half - DESCENT_RATE * (1 - step / DESCENT_STEPS) * slope / (np.abs(slope).max() + 1)
        variances, axes = np.linalg.eigh(half.T @ half / len(half))
        half = half @ axes / np.sqrt(variances) @ axes.T
    return np.vstack([half, -half])


class Coupling(NamedTuple):
    """A network from one half of the variable, and the conditions, to the other half's scale and shift."""

    kernels: list[Array]
    biases: list[Array]

    def __call__(self, half: Array, conditions: Array) -> tuple[Array, Array]:
        """Return both (j, m, s), given the half (k, m, s) and each block's conditions (m, c)."""
        (k, m, s), first = half.shape, self.kernels[0]
        hidden: Array = (first[:k].T @ half.reshape(k, -1)).reshape(-1, m, s)
        hidden += (conditions @ first[k:] + self.biases[0]).T[..., None]
        hidden = hidden.reshape(-1, m * s)
        for kernel, bias in zip(self.kernels[1:], self.biases[1:]):
            gate = hidden + 3  # the hard SiLU is x clip(x + 3, 0, 6) / 6
            hidden *= np.clip(gate, 0, 6, out=gate)
            hidden = kernel.T / 6 @ hidden
            hidden += bias[:, None]
        raw, shift = hidden.reshape(2, -1, m, s)
        growth = np.abs(raw) + np.sqrt(raw * raw + 1)  # exp(asinh |raw|)
        return np.log1p(np.float32(np.exp(SOFTPLUS_SHIFT)) * np.where(raw < 0, 1 / growth, growth)), shift


class Layer(NamedTuple):
    """An affine map (p, 1, 1), a permutation (p,), and the couplings that change the second half and the first."""

    scale: Array
    bias: Array
    order: Array
    of_second: Coupling
    of_first: Coupling


def _layers(weights: Weights, recipe: dict[str, Any]) -> Iterator[Layer]:
    """Read the arrays in BayesFlow's order. Each permutation is followed by its inverse."""
    trained, fixed = (
        [own[name] for name in sorted(own)] for own in (network.group(weights, each) for each in ("flow", "flow_fixed"))
    )
    orders, count = [each for each in fixed if each.dtype == np.int32][::2], 2 * (len(recipe["flow_widths"]) + 1)
    for index, order in enumerate(orders):
        scale, bias, *rest = trained[index * (2 + 2 * count) :][: 2 + 2 * count]
        couplings = (Coupling(own[::2], own[1::2]) for own in (rest[:count], rest[count:]))
        yield Layer(scale[:, None, None], bias[:, None, None], order, *couplings)


class TrainedFlow:
    """The flow of whitened residuals, given each block's features (m, h)."""

    def __init__(self, weights: Weights, recipe: dict[str, Any]) -> None:
        self._layers, self._summary = list(_layers(weights, recipe)), network.group(weights, "summary")

    def log_density(self, hidden: Array, residuals: Array) -> Array:
        """Return the log density (m,) of residuals (m, p)."""
        conditions = network.dense(self._summary, "summaries", hidden)
        z, total = residuals.T[..., None].astype(np.float32), np.zeros(len(hidden))
        for layer in self._layers:
            first, second = np.split((layer.scale * z + layer.bias)[layer.order], [len(z) // 2])
            scale, shift = layer.of_second(first, conditions)
            second, total = scale * second + shift, total + np.log(scale).sum(axis=(0, 2))
            scale, shift = layer.of_first(second, conditions)
            z = np.concatenate([scale * first + shift, second])
            total += np.log(scale).sum(axis=(0, 2)) + np.log(np.abs(layer.scale)).sum()
        return total - (z**2 + np.log(2 * np.pi)).sum(axis=(0, 2)) / 2

    def _inverse(self, z: Array, conditions: Array) -> Array:
        for layer in reversed(self._layers):
            first, second = np.split(z, [len(z) // 2])
            scale, shift = layer.of_first(second, conditions)
            first = (first - shift) / scale
            scale, shift = layer.of_second(first, conditions)
            z = (np.concatenate([first, (second - shift) / scale])[np.argsort(layer.order)] - layer.bias) / layer.scale
        return z

    def sample(self, hidden: Array, base: Array) -> Array:
        """Push base draws (m or 1, s, p) through the flow; return (m, s, p)."""
        conditions = network.dense(self._summary, "summaries", hidden)
        base = np.broadcast_to(base.astype(np.float32), (len(hidden), *base.shape[1:]))
        draws, step = np.empty_like(base, order="C"), max(1, ROWS_PER_PASS // base.shape[1])
        with np.errstate(all="ignore"):
            for rows in (slice(start, start + step) for start in range(0, len(base), step)):
                for some in (slice(start, start + ROWS_PER_PASS) for start in range(0, base.shape[1], ROWS_PER_PASS)):
                    z = np.ascontiguousarray(base[rows, some].transpose(2, 0, 1))
                    draws[rows, some] = self._inverse(z, conditions[rows]).transpose(1, 2, 0)
        return draws
