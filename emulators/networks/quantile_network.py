"""Quantile regression by a small network, in NumPy: a fit must not wait for JAX to load and compile."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, Weights

DEPTH = 3
"""Hidden layers. Two do not follow the ridges that a null law has where its model nearly degenerates."""
LEARNING_RATE = 0.008
MOMENTUM, MEMORY = 0.9, 0.99
"""Adam's averaging of gradients, and of their squares."""
DECAY = 0.02
"""Weight decay. Most null laws are nearly constant, and this keeps noise from bending them."""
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


def _views(flat: Array, shapes: dict[str, tuple[int, ...]]) -> Weights:
    """Name the parts of one flat array, so that the optimiser can update them all at once."""
    parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts)}


def _backward(weights: Weights, layers: list[Array], slope: Array, gradients: Weights) -> None:
    """Fill in the gradients, given the loss's slope at the outputs."""
    for index in range(DEPTH, -1, -1):
        name = "out" if index == DEPTH else index
        np.matmul(layers[index].T, slope, out=gradients[f"{name}.kernel"])
        slope.sum(axis=0, out=gradients[f"{name}.bias"])
        if index:
            slope = slope @ weights[f"{name}.kernel"].T
            slope *= layers[index] > 0


def fit(rng: np.random.Generator, inputs: Array, values: Array, tails: Array | None, effort: Effort) -> Weights:
    """Learn the quantiles that values (N, columns) exceed with probabilities `tails`, given inputs (N, f).

    With no tails, learn the log of the mean of positive values, by gamma regression, in the place of one quantile.
    """
    by_mean, tails = tails is None, np.array([0.5]) if tails is None else tails
    n_columns, n_tails = values.shape[1], len(tails)
    sizes = [inputs.shape[1], *[effort.width] * DEPTH, n_columns * n_tails]
    shapes: dict[str, tuple[int, ...]] = {}
    for name, n_in, n_out in zip([*range(DEPTH), "out"], sizes, sizes[1:]):
        shapes |= {f"{name}.kernel": (n_in, n_out), f"{name}.bias": (n_out,)}
    flat, gradient, mean, square = np.zeros((4, sum(int(np.prod(shape)) for shape in shapes.values())), np.float32)
    weights, gradients = _views(flat, shapes), _views(gradient, shapes)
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
        _backward(weights, layers, (slope.reshape(-1, n_tails) @ mixing.T).reshape(effort.batch, -1), gradients)

        mean += (1 - MOMENTUM) * (gradient - mean)
        square += (1 - MEMORY) * (gradient * gradient + np.float32(1e-12) - square)
        rate = LEARNING_RATE * min(1 - step / effort.steps, (step + 1) / 30)  # warm up, then fall to nothing
        mean[np.abs(mean) < 1e-20] = 0  # an idle unit's average would decay into slow subnormal numbers
        flat -= np.float32(rate) * (mean / np.sqrt(square) + np.float32(DECAY) * flat)

    kernel = weights["out.kernel"].reshape(-1, n_columns, n_tails) @ mixing
    return weights | {"out.kernel": kernel, "out.bias": weights["out.bias"].reshape(start.shape) @ mixing + start}
