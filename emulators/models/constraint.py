"""The part of a box of shapes that a user's constraint admits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError

TRIALS, LEAST_SHARE = 20_000, 0.002
"""A constraint is tried at this many random shapes, and must admit this share of them."""
HALVINGS = 24
"""A shape is moved onto the boundary to this many binary places."""
SIDES = 64
"""The outline's sides, beside the box's own. With two shapes they are under six degrees apart."""
CLIMBS, CLIMBERS = 40, 256
"""An extreme is sought in this many rounds, each of this many trials. The steps shrink to a millionth of the box."""
ROWS_PER_PASS = 50_000
"""Bounds the memory that the outline takes."""


@dataclass(frozen=True, eq=False)
class Outline:
    """A convex set around the admitted part: `sides @ (shape - centre) <= 1`. Unlike a function, it can be saved."""

    centre: Array
    sides: Array

    @classmethod
    def around(cls, shapes: Array, centre: Array, widths: Array, rng: np.random.Generator) -> "Outline":
        """Return the outline of some shapes (m, d), in a box of these widths."""
        angles, d = np.linspace(0, 2 * np.pi, SIDES, endpoint=False), len(centre)
        directions = np.c_[np.cos(angles), np.sin(angles)] if d == 2 else rng.normal(size=(SIDES, d))
        directions = np.vstack([directions, np.eye(d), -np.eye(d)]) / widths
        reach = ((shapes - centre) @ directions.T).max(axis=0)
        return cls(centre, directions / (reach[:, None] + 1e-9))

    def reach(self, shape: Array) -> Array:
        """Return how far out shapes (..., d) lie: 0 at the centre, and 1 on the outline."""
        gaps = (shape - self.centre).reshape(-1, len(self.centre))
        pieces = np.array_split(gaps, 1 + len(gaps) // ROWS_PER_PASS)
        return np.concatenate([(piece @ self.sides.T).max(axis=1) for piece in pieces]).reshape(shape.shape[:-1])

    def nearest(self, shape: Array) -> Array:
        """Draw the shapes (..., d) that lie outside towards the centre, as far as the outline."""
        reach = np.maximum(self.reach(shape), 1)[..., None]
        return np.where(reach > 1, self.centre + (shape - self.centre) / reach, shape)


class Constraint:
    """`admits` takes shapes (m, d) in the box (2, d), and says which are allowed. Their set need not be convex."""

    def __init__(self, admits: Callable[[Array], Array], box: Array) -> None:
        self._admits, self.box = admits, box
        trials = np.random.default_rng(0).uniform(box[0], box[1], (TRIALS, box.shape[1]))
        self.inside = trials[admits(trials)]
        if len(self.inside) < LEAST_SHARE * TRIALS:
            raise InputError(
                f"The constraint holds at only {len(self.inside)} of {TRIALS:,} random values in the ranges, and must "
                f"hold at {LEAST_SHARE:.1%}. Narrow the ranges, or choose parameters for which it always holds."
            )
        from_middle = (self.inside - self.inside.mean(axis=0)) / np.ptp(box, axis=0)
        self.centre = self.inside[np.argmin((from_middle**2).sum(axis=1))]

    def admits(self, shape: Array) -> Array:
        """Return whether each shape (..., d) is allowed."""
        return self._admits(shape.reshape(-1, shape.shape[-1])).reshape(shape.shape[:-1])

    def nearest(self, shape: Array) -> Array:
        """Draw the shapes (..., d) that are not allowed towards the centre, until they just are."""
        outside = ~self.admits(shape) & np.isfinite(shape).all(axis=-1)
        if not outside.any():
            return shape
        bad, good = shape[outside], np.tile(self.centre, (outside.sum(), 1))
        for _ in range(HALVINGS):
            middle = (bad + good) / 2
            allowed = self._admits(middle)[:, None]
            bad, good = np.where(allowed, bad, middle), np.where(allowed, middle, good)
        moved = shape.astype(float)
        moved[outside] = good
        return moved

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw allowed shapes (count, d) uniformly."""
        found = np.zeros((0, self.box.shape[1]))
        while len(found) < count:
            trials = rng.uniform(self.box[0], self.box[1], (count * TRIALS // len(self.inside), found.shape[1]))
            found = np.vstack([found, trials[self._admits(trials)]])
        return found[:count]

    def extremes(self, function: Callable[[Array], Array]) -> tuple[float, float]:
        """Return the limits that the constraint, and not just the box, sets on a function from (m, d) to (m,)."""

        def limit(sign: int) -> float:
            allowed, anywhere = (self._largest(lambda shape: sign * function(shape), only) for only in (True, False))
            return sign * (allowed if allowed < anywhere else np.inf)

        return limit(-1), limit(1)

    def _largest(self, function: Callable[[Array], Array], allowed_only: bool) -> float:
        rng, trials = np.random.default_rng(0), self.inside
        for step in np.geomspace(0.5, 1e-6, CLIMBS):
            heights = function(trials)
            best = trials[np.argmax(np.where(np.isnan(heights), -np.inf, heights))]
            moves = step * np.ptp(self.box, axis=0) * rng.normal(size=(CLIMBERS, len(best)))
            trials = np.clip(best + moves, *self.box)
            trials = np.vstack([best, trials[self._admits(trials)] if allowed_only else trials])
        return float(np.nanmax(function(trials)))

    @cached_property
    def outline(self) -> Outline:
        """The outline, from shapes on the boundary in every direction."""
        rng, (low, high), d = np.random.default_rng(0), self.box, self.box.shape[1]
        edge = self.nearest(np.clip(low + (high - low) * rng.uniform(-0.5, 1.5, (TRIALS, d)), low, high))
        return Outline.around(np.vstack([edge, self.inside]), self.centre, high - low, rng)
