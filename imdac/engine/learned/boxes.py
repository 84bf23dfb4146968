"""Boxes (2, p) of thetas in standard units, and where in one to simulate."""

import numpy as np

from emulators.arrays import Array, digest
from emulators.models.space import ParameterSpace
from emulators.networks.learned_null import Regression
from imdac.engine.combining.lattice import lattice_boxes
from imdac.engine.ranking.contract import AGREEMENT, Ranking, trial_distances
from imdac.engine.ranking.targets import Target

OVERHANG = 0.07
"""We sample shapes from a box this much larger and clip them to it, so that some lie exactly on its edges."""
CORNERED = 3
"""With over two coordinates that still leaves the corners empty, so one draw in this many has half of its at an end."""
REDRAWS = 100
"""A draw that breaks a constraint is moved onto its boundary, if that is within the overhang, or else redrawn."""
CANDIDATES, NUDGE = 8, 0.03
"""A second round picks among this many shapes for each, by how much the null changes over this share of the box."""
PADDING = 0.12
"""A box around the data is padded by this share on each side, short of the range's ends."""


def whole_box(space: ParameterSpace) -> Array:
    """Return the box of the whole range."""
    return space.standard_theta(space.box)


def without_padding(space: ParameterSpace, box: Array) -> Array:
    """Return the part of a box in which the data's plausible thetas lie."""
    return np.where(box == whole_box(space), box, box + PADDING * np.outer([1, -1], np.ptp(box, axis=0)))


def stream_number(box: Array) -> int:
    """Return a number that names a box's random streams."""
    return int(digest(box)[:8], 16)


def draw_shapes(
    space: ParameterSpace, rng: np.random.Generator, box: Array, count: int, overhang: float = OVERHANG
) -> Array:
    """Draw allowed shapes (count, d) in a box, with some on its edges and corners."""
    shapes = _spread(space, rng, box, count, overhang)
    if space.constraint is None:
        return shapes
    moves = np.abs(space.constrained(shapes) - shapes) / np.ptp(box[:, space.n_equivariant :], axis=0)
    waiting = np.flatnonzero(moves.max(axis=1) > overhang)
    for _ in range(REDRAWS):
        if not len(waiting):
            break
        others = _spread(space, rng, box, count, overhang)
        others = others[space.allows(others)][: len(waiting)]
        shapes[waiting[: len(others)]], waiting = others, waiting[len(others) :]
    return space.constrained(shapes)


def _spread(space: ParameterSpace, rng: np.random.Generator, box: Array, count: int, overhang: float) -> Array:
    low, high = box[:, space.n_equivariant :]
    shares = rng.uniform(-overhang, 1 + overhang, (count, len(low)))
    if overhang and len(low) > 2:
        cornered = rng.random(count) < 1 / CORNERED
        shares[cornered] = rng.uniform(-0.5, 1.5, shares[cornered].shape)
    shapes = np.clip(low + (high - low) * shares, low, high)
    if space.limit is None:
        return shapes
    narrowed = high - low < np.ptp(space.box, axis=0)
    return np.clip(space.limit.nearest(np.where(narrowed, shapes, space.limit.fill(rng, shapes))), low, high)


def draw_hard_shapes(
    space: ParameterSpace, rng: np.random.Generator, rough: Regression, context: Array, count: int
) -> Array:
    """Draw shapes (count, d), most of them where a rough null changes fast. `context` (c,) holds its other inputs."""
    shapes = draw_shapes(space, rng, rough.box, CANDIDATES * count)
    nearby = shapes + NUDGE * np.ptp(rough.box, axis=0)[space.n_equivariant :] * rng.normal(size=shapes.shape)
    here, there = (rough(each, np.tile(context, (len(shapes), 1)))[..., -1] for each in (shapes, nearby))
    change = ((here - there) ** 2).mean(axis=1).astype(float) + 1e-12
    weight = np.minimum(change, 20 * change.mean())
    return shapes[rng.choice(len(shapes), count, p=weight / weight.sum())]


def units_boxes(space: ParameterSpace, ranking: Ranking) -> Array:
    """Return boxes (r, 2, e) around the estimates of the equivariant coordinates."""
    first = space.n_equivariant
    boxes = lattice_boxes(ranking.estimate[:, :first], ranking.errors[:, :first], 0.0, 1.0)
    return np.where(boxes > space.bounds[0, :first], boxes, boxes[:, 1:] / 100)  # a rate must stay positive


def with_units(target: Target, box: Array, ranking: Ranking) -> Array:
    """Give a box a width along those equivariant coordinates that a target's distance depends on."""
    if target.follows_units:
        return box
    first, wider = target.space.n_equivariant, box.copy()
    corners = np.hstack([units_boxes(target.space, ranking.take(slice(1)))[0], box[:, first:]])
    for coordinate in range(first):
        for corner in corners:
            others = np.tile(corner, (3, 1))
            others[:, coordinate] = [box[0, coordinate], *corners[:, coordinate]]
            trials = np.array([trial_distances(target, ranking, units) for units in others])
            if not np.allclose(trials, trials[0], rtol=0, atol=AGREEMENT):
                wider[:, coordinate] = corners[:, coordinate]
    return wider
