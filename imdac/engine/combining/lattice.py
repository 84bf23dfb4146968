"""Boxes on a lattice, so that similar data sets share a box, and with it all that was simulated there."""

import numpy as np

from emulators.arrays import Array


def lattice_boxes(centre: Array, error: Array, origin: Array | float, unit: Array | float) -> Array:
    """Return boxes (r, 2, k) that reach at least five standard errors from centres (r, k).

    A cell is the `unit` times a power of two, and at least two errors wide. A box is the six cells around the centre.
    """
    cell = unit * 2.0 ** np.ceil(np.log2(2 * error / unit))
    middle = origin + np.round((centre - origin) / cell) * cell
    return np.stack([middle - 3 * cell, middle + 3 * cell], axis=1)


def rows_by_box(boxes: Array) -> list[Array]:
    """Return the rows of each distinct box among some (r, 2, p)."""
    which = np.unique(boxes.reshape(len(boxes), -1), axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(which == index) for index in range(which.max(initial=-1) + 1)]
