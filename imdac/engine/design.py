"""The shape values at which null laws are simulated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators.arrays import Array


@dataclass(frozen=True, eq=False)
class Design:
    """A full grid on the last two shape coordinates, extended to the others as an orthogonal array.

    So every pair of coordinates sees every pair of knots once, in `n_knots^2` nodes. That needs a prime `n_knots`
    when there are more than two coordinates.
    """

    box: Array  # (2, d)
    n_knots: int

    @classmethod
    def over(cls, box: Array, fine: bool = True) -> "Design":
        """Return the default design for a box."""
        d = box.shape[1]
        if d <= 2:
            return cls(box, (1, 17, 15 if fine else 9)[d])
        return cls(box, next(prime for prime in (11, 13, 17, 23, 29) if prime >= d + 4 and (prime > 11 or not fine)))

    @property
    def dimension(self) -> int:
        """The number of shape coordinates."""
        return int(self.box.shape[1])

    @cached_property
    def knots(self) -> Array:
        """Chebyshev points (d, n_knots). They crowd the edges, where the null law changes fastest."""
        share = (1 - np.cos(np.linspace(0, np.pi, self.n_knots))) / 2
        return np.outer(self.box[0], 1 - share) + np.outer(self.box[1], share)

    @cached_property
    def indices(self) -> Array:
        """The knot (nodes, d) that each node takes in each coordinate."""
        size, d = self.n_knots, self.dimension
        if d < 2:
            return np.arange(size)[:, None][:, :d]
        first, second = np.divmod(np.arange(size * size), size)
        # The scrambling is spelled out, since saved tables must mean the same under every NumPy.
        scramble = [np.argsort(np.sin((j + 7.0) * np.arange(1, size + 1) ** 2)) for j in range(d - 2)]
        return np.stack(
            [*(order[(first + j * second) % size] for j, order in enumerate(scramble, 1)), first, second], 1
        )

    @cached_property
    def nodes(self) -> Array:
        """The shape values (nodes, d)."""
        return self.knots[np.arange(self.dimension), self.indices]


def locate(knots: Array, values: Array) -> tuple[Array, Array]:
    """Return the segment that holds each value, and how far along it the value lies."""
    place = np.interp(values, knots, np.arange(len(knots)))
    segment = np.minimum(np.nan_to_num(place).astype(int), len(knots) - 2)
    return segment, place - segment


def interpolation(knots: Array, values: Array) -> Array:
    """Return the weights (..., K) that interpolate linearly between the knots, at values (...)."""
    return np.maximum(1 - np.abs(np.interp(values, knots, np.arange(len(knots)))[..., None] - np.arange(len(knots))), 0)
