"""Quantile regression by a small network, in NumPy: a fit must not wait for JAX to load and compile."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, Weights

DEPTH = 3
"""Hidden layers. Two do not follow the ridges that a null distribution has where its model nearly degenerates."""
LEARNING_RATE, WARM_UP = 0.01, 30
MOMENTUM, MEMORY = 0.9, 0.98
"""Adam's averaging of gradients, and of their squares."""
REFRESH, WIDEST = 40, 128
"""The optimiser's axes are found again after this many steps, for each side of a matrix up to this size."""
DECAY = 0.02
"""Weight decay. Most null distributions are nearly constant, and this keeps noise from bending them."""
GAP_RATE = 0.3
"""The gaps between quantiles vary less than their common level does, so they learn at this share of its rate."""
ROWS_PER_PASS = 4096
"""Keeps the activations in the processor's cache."""


class Effort(NamedTuple):
    """The size of a network, and of its training."""

    width: int
    steps: int
    batch: int


def predict(weights: Weights, inputs: Array, columns: slice = slice(None)) -> Array:
    """Return quantiles (..., columns, tails) at inputs (..., f)."""
    kernel, bias = weights["out.kernel"][:, columns], weights["out.bias"][columns]
    flat, kernel = inputs.reshape(-1, inputs.shape[-1]), kernel.reshape(len(kernel), -1)
    outputs = np.empty((len(flat), bias.size), dtype=np.float32)
    for start in range(0, len(flat), ROWS_PER_PASS):
        rows = slice(start, start + ROWS_PER_PASS)
        np.matmul(_activations(weights, flat[rows])[-1], kernel, out=outputs[rows])
    return outputs.reshape(*inputs.shape[:-1], *bias.shape) + bias


def _activations(weights: Weights, inputs: Array) -> list[Array]:
    layers = [inputs.astype(np.float32, copy=False)]
    for index in range(DEPTH):
        hidden = layers[-1] @ weights[f"{index}.kernel"]
        hidden += weights[f"{index}.bias"]
        layers.append(np.clip(hidden, 0, np.inf, out=hidden))  # clip is vectorised, and maximum is not
    return layers


def with_inputs_fixed(weights: Weights, last: Array) -> Weights:
    """Return the network of the other inputs, given the values (c,) of its last ones."""
    free, fixed = np.split(weights["0.kernel"], [len(weights["0.kernel"]) - len(last)])
    return weights | {"0.kernel": free, "0.bias": (weights["0.bias"] + last @ fixed).astype(np.float32)}


class _Soap:
    """Adam along the principal axes of one matrix's gradients (Vyas and others, 2024).

    Plain Adam needs several times the steps, and leaves out features that few of the simulations show.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.mean, self.square = np.zeros((2, *shape), dtype=np.float32)
        self.sides = [side for side in range(2) if len(shape) == 2 and shape[side] <= WIDEST]
        self.products: dict[int, Array] = {side: np.zeros((shape[side],) * 2, dtype=np.float32) for side in self.sides}
        self.axes: dict[int, Array] = {}

    def _turned(self, matrix: Array, back: bool = False) -> Array:
        for side, axes in self.axes.items():
            turn = axes.T if back else axes
            matrix = matrix @ turn if side else turn.T @ matrix
        return matrix

    def direction(self, gradient: Array, step: int) -> Array:
        for side, product in self.products.items():
            product += (1 - MEMORY) * ((gradient.T @ gradient if side else gradient @ gradient.T) - product) + 1e-20
            if step % REFRESH == 0 or (step < REFRESH and step % 10 == 3):
                self.axes[side] = np.linalg.eigh(product)[1]
        self.mean += (1 - MOMENTUM) * (gradient - self.mean) + 1e-20  # or idle units decay into slow subnormal numbers
        self.square += max(1 - MEMORY, 1 / (step + 1)) * (self._turned(gradient) ** 2 + 1e-12 - self.square)
        return self._turned(self._turned(self.mean) / np.sqrt(self.square + 1e-3 * self.square.mean()), back=True)


def _backward(weights: Weights, layers: list[Array], slope: Array) -> Weights:
    """Return the gradients, given the loss's slope at the outputs."""
    gradients: Weights = {}
    for index in range(DEPTH, -1, -1):
        name = "out" if index == DEPTH else index
        gradients |= {f"{name}.kernel": layers[index].T @ slope, f"{name}.bias": slope.sum(axis=0)}
        if index:
            slope = slope @ weights[f"{name}.kernel"].T
            slope *= layers[index] > 0
    return gradients


def fit(rng: np.random.Generator, inputs: Array, values: Array, tails: Array | None, effort: Effort) -> Weights:
    """Learn the quantiles that values (N, columns) exceed with probabilities `tails`, given inputs (N, f).

    With no tails, learn the log of the mean of positive values, by gamma regression, in the place of one quantile.
    """
    by_mean, tails = tails is None, np.array([0.5]) if tails is None else tails
    n_columns, n_tails = values.shape[1], len(tails)
    sizes = [inputs.shape[1], *[effort.width] * DEPTH, n_columns * n_tails]
    weights: Weights = {}
    for name, n_in, n_out in zip([*range(DEPTH), "out"], sizes, sizes[1:]):
        weights |= {f"{name}.kernel": np.zeros((n_in, n_out), np.float32), f"{name}.bias": np.zeros(n_out, np.float32)}
    optimizers = {name: _Soap(array.shape) for name, array in weights.items()}
    for index in range(DEPTH):
        weights[f"{index}.kernel"][:] = rng.normal(size=sizes[index : index + 2]) * np.sqrt(2 / sizes[index])

    # The network starts at the overall quantiles. Its first output moves them all, and each other one a single gap.
    start = (np.log(values.mean(axis=0))[None] if by_mean else np.quantile(values, 1 - tails, axis=0)).T.astype(
        np.float32
    )
    gaps = np.triu(np.ones((n_tails, n_tails))) - (np.arange(n_tails) <= np.argmin(np.abs(tails - 0.1)))[:, None]
    mixing = np.vstack([np.ones(n_tails), GAP_RATE * gaps[1:]]).astype(np.float32) / np.float32(effort.width**0.5)
    # The pinball loss, weighted so that every tail's gradient has the same variance.
    probabilities = np.tile(tails, n_columns).astype(np.float32)
    emphasis = 1 / np.sqrt(probabilities * (1 - probabilities))

    for step in range(effort.steps):
        rows = rng.integers(len(inputs), size=effort.batch)
        layers = _activations(weights, inputs[rows])
        outputs = layers[-1] @ weights["out.kernel"] + weights["out.bias"]
        quantiles = (outputs.reshape(-1, n_tails) @ mixing).reshape(effort.batch, -1) + start.ravel()
        seen = np.repeat(values[rows], n_tails, axis=1).astype(np.float32)
        slope = 1 - seen * np.exp(-quantiles) if by_mean else (probabilities - (seen > quantiles)) * emphasis
        slope = (slope.reshape(-1, n_tails) @ mixing.T).reshape(effort.batch, -1)
        rate = LEARNING_RATE * min(1 - step / effort.steps, (step + 1) / WARM_UP)  # it falls to nothing
        for name, gradient in _backward(weights, layers, slope).items():
            weights[name] -= rate * (optimizers[name].direction(gradient, step) + DECAY * weights[name])

    kernel = weights["out.kernel"].reshape(-1, n_columns, n_tails) @ mixing
    return weights | {"out.kernel": kernel, "out.bias": weights["out.bias"].reshape(start.shape) @ mixing + start}
