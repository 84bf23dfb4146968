"""A null's quantiles as a polynomial. Saved fits of version 3 hold these, and it gives their intervals."""

from dataclasses import dataclass

import numpy as np

from emulators.arrays import Array

DEGREE = 3
UPPER_EDGE, EDGE_WIDTH = DEGREE + 2, 0.1
"""Two more "degrees" stand for functions that fall away from the ends of the box, over this share of it."""


def basis(box: Array, degrees: Array, values: Array) -> Array:
    """Return the terms (..., terms) at values (..., a) of a box's axes. Each factor has about unit variance in it."""
    low, high = box[:, box[1] > box[0]]
    x = np.clip(2 * (values - low) / (high - low) - 1, -1, 1).astype(np.float32)
    legendre = [np.ones_like(x), 1.73 * x, 1.12 * (3 * x * x - 1), 1.32 * (5 * x * x - 3) * x]
    edges = [(np.exp(-(1 + side) / (2 * EDGE_WIDTH)) - EDGE_WIDTH) / 0.2 for side in (x, -x)]
    factors = np.stack([*legendre, *edges], axis=-1).reshape(*x.shape[:-1], -1)
    # A term has at most DEGREE factors that are not one.
    axes = np.argsort(degrees == 0, axis=1, kind="stable")[:, :DEGREE]
    return factors[..., axes * (UPPER_EDGE + 1) + np.take_along_axis(degrees, axes, axis=1)].prod(axis=-1)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A function of a place in a box (2, p), with terms of these `degrees`, that never falls below its `least`."""

    box: Array
    degrees: Array  # (terms, a); the first term is the constant
    coefficients: Array  # (terms, columns, tails)
    least: Array  # (columns, tails)
    octaves = 0
    """It has none of a network's waves."""

    def __call__(self, values: Array, context: Array | None = None, columns: slice = slice(None)) -> Array:
        """Return the outputs (..., columns, tails) at values (..., a) of the axes."""
        return np.maximum(
            np.tensordot(basis(self.box, self.degrees, values), self.coefficients[:, columns], 1), self.least[columns]
        )
