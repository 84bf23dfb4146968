"""The density network: from the parameters, each scaled to [-1, 1], to the mixtures of all the classes."""

import numpy as np

from emulators.arrays import Array, Weights, namespace
from emulators.densities.mixture import Mixture, log_sum, log_terms
from emulators.densities.support import Placed
from emulators.networks import network

POLE = 1.02
"""A law often changes fastest near the end of a range. So the network also sees atanh(x / POLE), which stretches it."""


def features(inputs: Array) -> Array:
    """Return what the first layer sees (m, 2 d) of inputs (m, d)."""
    xp = namespace(inputs)
    return xp.concatenate([inputs, xp.arctanh(inputs / POLE)], axis=-1)


def initial_weights(
    rng: np.random.Generator, n_inputs: int, n_classes: int, components: int, width: int, depth: int
) -> Weights:
    """Draw starting weights, under which every mixture's components lie side by side over the bulk of the line."""
    shapes = network.trunk_shapes(2 * n_inputs, width, depth)
    shapes |= network.dense_shapes("head", width + 2 * n_inputs, 3 * n_classes * components)
    weights = network.initial_weights(rng, shapes)
    weights["entry.bias"] += rng.normal(0, 0.5, width).astype(np.float32)
    _, centres, log_rates = weights["head.bias"].reshape(3, n_classes, components)
    centres += np.linspace(-1, 1, components)
    log_rates += np.log(4)
    return weights


def log_score(weights: Weights, inputs: Array, placed: Placed, n_classes: int, has_widths: bool) -> Array:
    """Return the log density (m, n) on the real line of observations (m, n), for training to differentiate."""
    xp = namespace(inputs)
    outputs = network.dense(weights, "head", network.trunk(weights, features(inputs))).T
    logits, centre, log_rate = outputs.reshape(3, n_classes, -1, len(inputs), 1)
    log_weight = logits - log_sum(logits.reshape(-1, len(inputs), 1))[0]
    mixture = of_classes(xp.stack([log_weight, centre, log_rate]), placed.classes)
    return log_sum(log_terms(mixture, placed.place, placed.width if has_widths else None))[0]


def of_classes(mixtures: Array, classes: Array) -> Mixture:
    """Choose each observation's mixture, among those of the classes (3, C, K, ...)."""
    chosen = mixtures[:, 0]
    for index in range(1, mixtures.shape[1]):
        chosen = namespace(mixtures).where(classes == index, mixtures[:, index], chosen)
    return Mixture(*chosen)


class Pass:
    """One pass in NumPy over inputs (d, m), which keeps what their derivatives need.

    `mixtures` is (3, C, K, m), with weights that sum to one over all the classes.
    """

    def __init__(self, weights: Weights, inputs: Array, n_classes: int) -> None:
        layers = ["entry", *(f"hidden{index}" for index in range(len(weights)) if f"hidden{index}.bias" in weights)]
        self._kernels, self._slopes = [weights[f"{name}.kernel"] for name in layers], list[Array]()
        self._head, self._stretch = weights["head.kernel"], POLE / (POLE**2 - inputs**2)
        seen = hidden = np.ascontiguousarray(features(inputs.T).T)
        for name, kernel in zip(layers, self._kernels):
            before = kernel.T @ hidden + weights[f"{name}.bias"][:, None]
            gate = 1 + np.tanh(before)
            after = before * gate
            self._slopes.append(gate + after * (2 - gate))
            hidden = after if name == "entry" else hidden + after
        outputs = self._head.T @ np.vstack([hidden, seen]) + weights["head.bias"][:, None]
        self.mixtures = outputs.reshape(3, n_classes, -1, inputs.shape[1])
        log_total, shares = log_sum(self.mixtures[0].reshape(-1, inputs.shape[1]))
        self.mixtures[0] -= log_total
        self._shares = shares.reshape(self.mixtures.shape[1:])

    def jacobian(self) -> Array:
        """Return the mixtures' derivatives (d, 3, C, K, m) in each input: the way to go when many rows share them."""
        d, m = self._stretch.shape
        each = np.broadcast_to(np.eye(d, dtype=np.float32)[..., None], (d, d, m))
        seen = np.concatenate([each, each * self._stretch], axis=1)
        hidden = self._slopes[0] * (self._kernels[0].T @ seen)
        for kernel, slope in zip(self._kernels[1:], self._slopes[1:]):
            hidden += slope * (kernel.T @ hidden)
        jacobian = (self._head.T @ np.concatenate([hidden, seen], axis=1)).reshape(d, *self.mixtures.shape)
        jacobian[:, 0] -= (self._shares * jacobian[:, 0]).sum(axis=(1, 2), keepdims=True)
        return jacobian

    def pull_back(self, by_mixtures: Array) -> Array:
        """Return a function's derivatives in the inputs (d, m), from those in the mixtures (3, C, K, m)."""
        by_mixtures[0] -= self._shares * by_mixtures[0].sum(axis=(0, 1))
        by_last = self._head @ by_mixtures.reshape(self._head.shape[1], -1)
        by_hidden, by_seen = np.split(by_last, [self._kernels[0].shape[1]])
        for kernel, slope in zip(self._kernels[:0:-1], self._slopes[:0:-1]):
            by_hidden += kernel @ (slope * by_hidden)
        plain, stretched = np.split(by_seen + self._kernels[0] @ (self._slopes[0] * by_hidden), 2)
        return plain + stretched * self._stretch
