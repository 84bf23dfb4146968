"""A continuous family's means, as integrals of its quantile function Q. Shapes are arrays (m, 1)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Protocol, runtime_checkable

import numpy as np

from emulators.arrays import Array
from emulators.families.numerics import Axis, Grid, tail_of
from emulators.models.family import ContinuousFamily, Family, Shape
from emulators.models.quantity import Quantity

DEPTH, NODES = 10.0, 16
"""A tail is integrated until its chance has fallen by e^DEPTH. Beyond that, it is taken to be a power law."""
LEAST_CHANCE = 1e-14
"""Many quantile functions lose their precision further out."""
INDEX_CHANCE = 1e-6
"""Where a tail's index is measured."""
HEAVIEST = 0.98
"""There is no mean from an index of one. From this one on, a finite stand-in serves for ranking."""
GRID_POINTS = {1: 257, 2: 49}
"""With one shape or two, a mean is read from a grid with so many points on each axis."""

OfShape = Callable[[Shape], Array]


@runtime_checkable
class HasQuantities(Protocol):
    """A family whose quantile function is not the way to its quantiles and means, as an emulated one's is not."""

    def function_for(self, quantity: Quantity) -> OfShape | None:
        """Return a quantity of the standard law, as a function of the shape; None if it must be simulated."""


def formula_for(family: Family, quantity: Quantity) -> OfShape | None:
    """Return that function for any family."""
    if isinstance(family, HasQuantities):
        return family.function_for(quantity)
    return function_for(family, quantity) if isinstance(family, ContinuousFamily) else None


def _in_tail(family: ContinuousFamily, shape: Shape, chances: Array, side: int) -> Array:
    """Return the values (m, k) that leave these chances (m or 1, k) beyond them."""
    from scipy.special import ndtri

    with np.errstate(all="ignore"):
        return family.quantile(-side * ndtri(np.maximum(chances, LEAST_CHANCE)), shape)


def _index(values: Array) -> Array:
    """Return the index (m, 1) from values (m, 3) whose chances each fall by e. Their gaps grow by e^index."""
    with np.errstate(all="ignore"):
        gaps = np.diff(values)
        return np.nan_to_num(np.log(gaps[:, 1:] / gaps[:, :1]), nan=-1, posinf=-1, neginf=-1)


def tail_index(family: ContinuousFamily, side: int, shape: Shape) -> Array:
    """Return the index (m, 1) of a tail: its quantiles grow as its chance to the power -index."""
    return _index(_in_tail(family, shape, INDEX_CHANCE * np.exp(-np.arange(3.0))[None], side))


def tail_mean(family: ContinuousFamily, shape: Shape, chance: Array | float, side: int) -> Array:
    """Return the mean (m, 1) of the tail that has this chance (m, 1): the integral of Q(chance e^-s) e^-s ds."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    root = (nodes + 1) / 2
    depths = np.r_[DEPTH * root**2, DEPTH + np.arange(-2, 1)]
    values = _in_tail(family, shape, chance * np.exp(-depths)[None], side)
    index = np.minimum(_index(values[:, NODES:]), HEAVIEST)
    index = np.where(np.abs(index) < 1e-9, 1e-9, index)
    slope = np.diff(values[:, -2:]) * index / -np.expm1(-index)
    inside = values[:, :NODES] @ (weights * DEPTH * root * np.exp(-depths[:NODES]))
    return inside[:, None] + np.exp(-DEPTH) * (values[:, -1:] + slope / (1 - index))


def mean(family: ContinuousFamily, shape: Shape) -> Array:
    """Return the mean (m, 1)."""
    return (tail_mean(family, shape, 0.5, -1) + tail_mean(family, shape, 0.5, 1)) / 2


def partial_mean(family: ContinuousFamily, shape: Shape, chance: Array, side: int) -> Array:
    """Return the integral (m, 1) of Q over a tail that has any chance (m, 1), even one over a half."""
    small, rest = np.minimum(chance, 0.5), np.minimum(1 - chance, 0.5)
    whole = mean(family, shape) - rest * tail_mean(family, shape, rest, -side)
    return np.where(chance <= 0.5, small * tail_mean(family, shape, small, side), whole)


@lru_cache(maxsize=64)
def function_for(family: ContinuousFamily, quantity: Quantity) -> OfShape:
    """Return a quantity of the standard law, as a function of the shape."""
    (chance, sign), scales = tail_of(quantity.probability), list(family.shapes.values())
    if quantity.kind == "quantile":
        return lambda shape: _in_tail(family, shape, np.full((1, 1), chance), -sign)

    def exactly(shape: Shape) -> Array:
        return mean(family, shape) if quantity.kind == "mean" else tail_mean(family, shape, chance, -sign)

    def on_grid(*working: Array) -> Array:
        found = exactly([scale.reported(each.reshape(-1, 1)) for scale, each in zip(scales, working)])
        return np.arcsinh(found).reshape(working[0].shape)

    if len(scales) not in GRID_POINTS or any(scale.is_unbounded for scale in scales):
        return exactly
    grid = Grid(on_grid, [Axis(*scale.bounds, GRID_POINTS[len(scales)]) for scale in scales])
    if not np.isfinite(grid.coefficients).all():
        return exactly
    return lambda shape: np.sinh(grid(*(scale.working(each) for scale, each in zip(scales, shape))))
