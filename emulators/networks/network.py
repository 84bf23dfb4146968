"""The networks' forward passes, as pure functions of named weights.

Training runs them in JAX and a fit runs them in NumPy, so a fit pays for no import and no compilation.
"""

from collections.abc import Callable

import numpy as np

from emulators.arrays import Array, Weights, namespace, transpose

Shapes = dict[str, tuple[int, ...]]


def dense(weights: Weights, name: str, inputs: Array) -> Array:
    """Apply an affine layer to the last axis."""
    outputs = inputs.reshape(-1, inputs.shape[-1]) @ weights[f"{name}.kernel"]
    outputs += weights[f"{name}.bias"]
    return outputs.reshape(*inputs.shape[:-1], -1)


def dense_shapes(name: str, n_in: int, n_out: int) -> Shapes:
    """Return the shapes of an affine layer's weights."""
    return {f"{name}.kernel": (n_in, n_out), f"{name}.bias": (n_out,)}


def smooth(inputs: Array) -> Array:
    """Return SiLU(2x), the activation of every layer that sees whole blocks."""
    if (xp := namespace(inputs)) is not np:
        return inputs * (1 + xp.tanh(inputs))
    outputs = np.clip(inputs, -20, 20)  # the same function through exp, which NumPy does twice as fast
    outputs *= -2
    np.exp(outputs, out=outputs)
    outputs *= 0.5
    outputs += 0.5
    return np.divide(inputs, outputs, out=outputs)


def _rectify(inputs: Array) -> Array:
    xp = namespace(inputs)
    return np.clip(inputs, 0, np.inf, out=inputs) if xp is np else xp.maximum(inputs, 0)  # clip is vectorised


def _repeat(weights: Weights, name: str, hidden: Array, step: Callable[[Array, Array], Array]) -> Array:
    index = 0
    while f"{name}{index}.kernel" in weights:
        hidden = step(hidden, dense(weights, f"{name}{index}", hidden))
        index += 1
    return hidden


def trunk(weights: Weights, inputs: Array) -> Array:
    """Pass pooled features (m, c) through residual layers; the inputs ride along, so that linear effects are free."""
    hidden = _repeat(weights, "hidden", smooth(dense(weights, "entry", inputs)), lambda old, new: old + smooth(new))
    return namespace(inputs).concatenate([hidden, inputs], axis=-1)


def trunk_shapes(n_in: int, width: int, depth: int) -> Shapes:
    """Return the shapes of the trunk's weights."""
    shapes = dense_shapes("entry", n_in, width)
    for index in range(depth):
        shapes |= dense_shapes(f"hidden{index}", width, width)
    return shapes


def pool_points(weights: Weights, points: Array, pooling: Array, context: Array) -> Array:
    """The DeepSets step: apply one network to each point (m, n, f), then sum with the weights (m or 1, w, n)."""
    xp = namespace(points)
    m, n, _ = points.shape
    hidden = (points.reshape(m * n, -1) @ weights["point.kernel"]).reshape(m, n, -1)
    hidden += dense(weights, "steer", context)[:, None]
    hidden = _repeat(weights, "deeper", _rectify(hidden), lambda _, new: _rectify(new))
    return xp.concatenate([context, (pooling @ hidden).reshape(m, -1)], axis=-1)


def point_shapes(n_point: int, n_context: int, widths: tuple[int, ...]) -> Shapes:
    """Return the shapes of the point network's weights."""
    shapes = {"point.kernel": (n_point, widths[0]), **dense_shapes("steer", n_context, widths[0])}
    for index in range(len(widths) - 1):
        shapes |= dense_shapes(f"deeper{index}", widths[index], widths[index + 1])
    return shapes


def head_width(p: int) -> int:
    """Return the number of outputs of a moment head."""
    return p + p * (p + 1) // 2


def moments(outputs: Array, p: int) -> tuple[Array, Array]:
    """Read a head's outputs as a mean (m, p) and a lower triangular factor (m, p, p): precision = factor' factor."""
    xp = namespace(outputs)
    rows, columns = np.tril_indices(p, -1)
    scatter = np.zeros((len(rows), p * p), dtype=np.float32)
    scatter[np.arange(len(rows)), rows * p + columns] = 1
    unit = (xp.clip(outputs[:, 2 * p :], -30, 30) @ scatter).reshape(-1, p, p) + np.eye(p, dtype=np.float32)
    return outputs[:, :p], unit * xp.exp(xp.clip(2 * outputs[:, p : 2 * p], -9, 9))[:, None, :]


def precision(factor: Array) -> Array:
    """Return factor' factor."""
    return np.ascontiguousarray(transpose(factor)) @ factor


def initial_weights(rng: np.random.Generator, shapes: Shapes) -> Weights:
    """Draw starting weights. Heads start at zero, which is the prior's centre."""
    weights = {}
    for name, shape in shapes.items():
        quiet = len(shape) == 1 or name.startswith(("head", "steer"))
        gain = 0.5 if name.startswith("hidden") else 1.0
        weights[name] = np.zeros(shape) if quiet else rng.normal(size=shape) * gain / np.sqrt(shape[0])
    if "steer.bias" in weights:
        weights["steer.bias"] = rng.normal(size=shapes["steer.bias"])
    return {name: value.astype(np.float32) for name, value in weights.items()}


def group(weights: Weights, prefix: str) -> Weights:
    """Return the weights under a prefix, without it."""
    return {name.removeprefix(f"{prefix}/"): value for name, value in weights.items() if name.startswith(f"{prefix}/")}
