"""The shape values at which null laws are simulated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model

AMPLITUDES = (0.0, 1.0)
"""The shares of their range over which background coordinates are spread, in turn."""


@dataclass(frozen=True, eq=False)
class Design:
    """A full grid on the last two shape coordinates, extended to the others as an orthogonal array.

    So every pair of coordinates sees every pair of knots once, in `n_knots^2` nodes. That needs a prime `n_knots`
    when there are more than two coordinates, and then the corners of the box (64 at most) follow as further nodes.
    With `background`, those others are not tabulated: the grid is repeated
    at several amplitudes of them, and the worst case is kept.
    """

    knots: Array  # (d, n_knots)
    background: bool = False

    @classmethod
    def over(cls, box: Array, fine: bool = False) -> "Design":
        """Return a design at Chebyshev points. They crowd the edges, where the null law changes fastest."""
        d = box.shape[1]
        size = next(prime for prime in (11, 13, 17, 23, 29) if prime >= max(d + 4, 13 * fine))
        share = (1 - np.cos(np.linspace(0, np.pi, (1, 17, 15 if fine else 9, size)[min(d, 3)]))) / 2
        return cls(np.outer(box[0], 1 - share) + np.outer(box[1], share))

    @classmethod
    def for_model(cls, model: Model, fine: bool) -> "Design":
        """Return the design over a model's whole range, following its `knots` where it gives them."""
        knots = cls.over(model.box, fine).knots
        size = max(map(len, model.knots.values())) if model.knots and fine and len(knots) == 2 else knots.shape[1]
        rows = [np.array(model.knots.get(name, row)) for name, row in zip(model.ranges, knots)]
        if model.background:
            rows[:-2] = [np.array(ends) for ends in model.box.T[:-2]]
        even = np.linspace(0, 1, size)
        return cls(
            np.array([np.interp(even, np.linspace(0, 1, len(row)), row) for row in rows]).reshape(-1, size),
            model.background,
        )

    @property
    def dimension(self) -> int:
        """The number of shape coordinates."""
        return len(self.knots)

    @property
    def n_knots(self) -> int:
        """The number of values that each coordinate takes."""
        return int(self.knots.shape[1])

    @cached_property
    def box(self) -> Array:
        """The lower and upper ends (2, d)."""
        return self.knots[:, [0, -1]].T

    @cached_property
    def indices(self) -> Array:
        """The knot (nodes, d) that each node takes in each coordinate."""
        size, d = self.n_knots, self.dimension
        if d < 2:
            return np.arange(size)[:, None][:, :d]
        first, second = np.divmod(np.arange(size * size), size)
        # Unscrambled, a knot's nodes would lie on a line of the grid, and its effect would mimic a smooth interaction.
        rows, columns, *orders = (np.random.default_rng(j).permutation(size) for j in range(d))
        others = (order[(rows[first] + j * columns[second]) % size] for j, order in enumerate(orders, 1))
        array = np.stack([*others, first, second], 1)
        if d == 2 or self.background:
            return array
        corners = (np.arange(2 ** min(d, 6))[:, None] >> np.arange(d)) & 1
        corners[:, 6:] = np.random.default_rng(d).integers(2, size=corners[:, 6:].shape)
        corners[0], corners[-1] = 0, 1
        return np.vstack([array, corners * (size - 1)])

    @cached_property
    def nodes(self) -> Array:
        """The shape values (nodes, d)."""
        nodes = self.knots[np.arange(self.dimension), self.indices]
        if not self.background:
            return nodes
        return np.vstack([nodes * np.r_[np.full(self.dimension - 2, amplitude), 1, 1] for amplitude in AMPLITUDES])


def locate(knots: Array, values: Array) -> tuple[Array, Array]:
    """Return the segment that holds each value, and how far along it the value lies."""
    place = np.interp(values, knots, np.arange(len(knots)))
    segment = np.minimum(np.nan_to_num(place).astype(int), len(knots) - 2)
    return segment, place - segment


def interpolation(knots: Array, values: Array) -> Array:
    """Return the weights (..., K) that interpolate linearly between the knots, at values (...)."""
    segment, part = locate(knots, values)
    return np.maximum(1 - np.abs((segment + part)[..., None] - np.arange(len(knots))), 0)
