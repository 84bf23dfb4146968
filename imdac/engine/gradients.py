"""Linear approximations to functions of theta."""

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.models.feature import Function


def linearize(function: Function | Array, estimate: Array, covariance: Array, bounds: Array) -> tuple[Array, Array]:
    """Return a function's values (r,) and gradients (r, p), by differences that stay within the bounds (2, p)."""
    if not callable(function):
        return estimate @ function, np.broadcast_to(function, estimate.shape)
    inside, gradient = np.clip(estimate, *bounds), np.empty_like(estimate)
    steps = 0.1 * np.sqrt(diagonal(covariance))
    with np.errstate(all="ignore"):
        for j, (low, high) in enumerate(bounds.T):
            below, above = inside.copy(), inside.copy()
            below[:, j] = np.maximum(inside[:, j] - steps[:, j], low + 1e-9 * steps[:, j])
            above[:, j] = np.minimum(inside[:, j] + steps[:, j], high)
            gradient[:, j] = (function(above) - function(below)) / (above[:, j] - below[:, j])
        return function(inside) + ((estimate - inside) * gradient).sum(axis=1), gradient
