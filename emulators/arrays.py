"""Array types, and the dispatch that lets one formula serve NumPy and jitted JAX."""

import hashlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
"""A NumPy array of any precision. Inside training, a JAX array stands in for it."""

Numbers = Array | float
"""One number, or an array of them."""

Weights = dict[str, Array]


def namespace(array: Array) -> ModuleType:
    """Return `numpy` or `jax.numpy`, whichever owns the array."""
    if isinstance(array, np.ndarray | np.generic):
        return np
    import jax.numpy

    return jax.numpy


def stacked(arrays: Sequence[Array]) -> Array:
    """Join NumPy or JAX arrays along their first axis."""
    return namespace(arrays[0]).concatenate(arrays)


def transpose(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply matrices (..., p, q) into vectors (..., q)."""
    return namespace(vectors).einsum("...ij,...j->...i", matrices, vectors)


def diagonal(matrices: Array) -> Array:
    """Return the diagonals (..., p) of matrices (..., p, p)."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def outer(vectors: Array) -> Array:
    """Return the outer product (..., p, p) of each vector with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def _each_alone(function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply a function of NumPy's to stacks of matrices. A singular one gives NaN, and does not fail the others."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if stacks[0].ndim == 2:
            return np.full(stacks[-1].shape, np.nan)
        return np.array([_each_alone(function, *own) for own in zip(*stacks)])


def solve(matrices: Array, right_sides: Array) -> Array:
    """Solve systems (..., p, p) for right sides (..., p, k); NaN for any that is singular."""
    return _each_alone(np.linalg.solve, matrices, right_sides)


def inverse(matrices: Array) -> Array:
    """Invert matrices (..., p, p); NaN for any that is singular."""
    return _each_alone(np.linalg.inv, matrices)


def cholesky(matrices: Array) -> Array:
    """Return the lower roots of matrices (..., p, p); NaN for any that is not positive definite."""
    return _each_alone(np.linalg.cholesky, matrices)


def invert(matrices: Array) -> Array:
    """Invert positive-definite matrices (..., p, p), whatever the units of their coordinates."""
    stretch = outer(diagonal(matrices) ** -0.5)
    return inverse(matrices * stretch) * stretch


def digest(*arrays: ArrayLike) -> str:
    """Return a hash of the arrays' values."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array, dtype="<f8").tobytes())
    return state.hexdigest()


def invert_lower(matrices: Array) -> Array:
    """Invert lower triangular matrices (..., p, p), a row at a time. For many small ones this beats LAPACK."""
    own = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)), dtype=float)
    found = np.zeros_like(own)
    for row in range(len(own)):
        found[row, :row] = -(own[row, :row, None] * found[:row, :row]).sum(axis=0) / own[row, row]
        found[row, row] = 1 / own[row, row]
    return np.ascontiguousarray(np.moveaxis(found, (0, 1), (-2, -1)))


def inverse_root(matrices: Array) -> Array:
    """Return upper triangular C with C C' the inverse of each of many small, positive-definite matrices (..., p, p)."""
    root = np.zeros(matrices.shape)
    for j in range(matrices.shape[-1]):  # Cholesky's method, a column at a time
        column = matrices[..., j:, j] - sum(root[..., j:, k] * root[..., j, k, None] for k in range(j))
        root[..., j:, j] = column / np.sqrt(column[..., :1])
    return transpose(invert_lower(root))
