"""The values and weights by which an expectation under a family is a sum."""

import numpy as np

from emulators.arrays import Array
from emulators.models.family import ContinuousFamily, Family, HasQuadrature, Shape

_EVEN = np.linspace(-1.75, 1.75, 41)
SCORES = 1.6 * np.sinh(_EVEN)
"""Expectations are sums over these normal scores. They are closest in the middle, where a density can peak."""
WEIGHTS = np.cosh(_EVEN) * np.exp(-(SCORES**2) / 2) / (np.cosh(_EVEN) @ np.exp(-(SCORES**2) / 2))
DRAWS = 64
"""For a family with no quantile function, expectations are means over this many draws."""


def nodes_of(family: Family, shape: Shape, m: int) -> tuple[Array, Array]:
    """Return values x (m, K) and their weights (m or 1, K), for shapes (m, 1)."""
    if isinstance(family, HasQuadrature):
        return family.quadrature(shape, m)
    if isinstance(family, ContinuousFamily):
        return family.quantile(np.tile(SCORES.astype(family.precision), (m, 1)), shape), WEIGHTS[None]
    return family.draw(np.random.default_rng(0), shape, (m, DRAWS)), np.full((1, DRAWS), 1 / DRAWS)
