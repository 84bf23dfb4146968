"""Jeffreys' penalty (Firth, 1993), which keeps the estimate of a chance or a count finite under separation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators.arrays import Array, inverse

LEAST_SHARE = 1e-9
"""Each weight gains this share of their mean. Far out along a separating direction, the determinant would otherwise be
lost to rounding."""
MOST_PRODUCTS = 4e6
"""Bounds the memory that the products of a design's columns take."""


@dataclass(frozen=True, eq=False)
class Jeffreys:
    """The penalty log det(X'WX) / 2, for a design matrix X (n, q)."""

    matrix: Array

    @cached_property
    def _products(self) -> Array | None:
        """Each row's x x' (n, q^2). With them, the work on all the data sets is two products of matrices."""
        n, q = self.matrix.shape
        return None if n * q * q > MOST_PRODUCTS else (self.matrix[:, :, None] * self.matrix[:, None]).reshape(n, -1)

    def __call__(self, weights: Array, slopes: Array) -> tuple[Array, Array]:
        """Return its value (m,) and its gradient (m, q), given the weights (m, n or 1) and their derivatives W'.

        The gradient is the sum over the rows of W' x'(X'WX)^-1 x times x / 2.
        """
        x, (n, q) = self.matrix, self.matrix.shape
        weights = np.broadcast_to(weights + LEAST_SHARE * weights.mean(axis=1, keepdims=True), (len(weights), n))
        if self._products is None:
            information = np.array([(x.T * row) @ x for row in weights]).reshape(-1, q, q)
            variances = np.array([np.einsum("ij,ij->i", x @ each, x) for each in inverse(information)]).reshape(-1, n)
        else:
            information = (weights @ self._products).reshape(-1, q, q)
            variances = inverse(information).reshape(-1, q * q) @ self._products.T
        return np.linalg.slogdet(information)[1] / 2, (
            slopes * (variances + LEAST_SHARE * variances.mean(axis=1, keepdims=True))
        ) @ x / 2
