"""The boxes of theta that nulls are learned over: where to simulate in one, and how to close in on the data's.

Boxes come from simulations that the data do not enter. So they can be cached, and no result depends on what was
fitted before.
"""

from collections.abc import Callable, Iterator

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.models.model import Model
from imdac.engine import null
from imdac.engine.law import Table
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import Simulated
from imdac.engine.statistics import AGREEMENT, Statistic, trial_distances

OVERHANG = 0.07
"""Shapes are drawn from a box this much wider and then clipped, so that its edges and corners get their share."""
CORNERED = 3
"""With over two coordinates that still leaves the corners empty, so one draw in this many has half of its at an end."""
REDRAWS = 100
"""A draw that breaks a constraint is moved onto its boundary, if that is within the overhang, or else redrawn."""
CANDIDATES = 8
NUDGE = 0.03
"""A second round picks among this many shapes for each, by how much the null changes over this share of the box."""
BINS = 4
"""A box is split by the quartiles of the simulated estimates."""
UNEVEN = 0.08
"""It is split along a coordinate if the errors' mean log size varies along it by this much. Noise gives a third."""
PADDING = 0.12
NARROWER = 0.7
"""A bin's box spans the true values of the simulations that fell in it, plus this padding, if it is this narrow."""


def whole_box(model: Model, shapes: Array | None = None) -> Array:
    """Return the box (2, p) of the model's whole range, or of some shapes (2, d), in standard units."""
    return model.standard(model.box if shapes is None else shapes)


def draw_shapes(model: Model, rng: np.random.Generator, box: Array, count: int, overhang: float = OVERHANG) -> Array:
    """Draw shapes (count, d) that the model admits, in a box (2, p)."""
    shapes = _spread(model, rng, box, count, overhang)
    if model.constraint is None:
        return shapes
    moves = np.abs(model.constrained(shapes) - shapes) / np.ptp(box[:, model.n_equivariant :], axis=0)
    waiting = np.flatnonzero(moves.max(axis=1) > overhang)
    for _ in range(REDRAWS):
        if not len(waiting):
            break
        others = _spread(model, rng, box, count, overhang)
        others = others[model.allows(others)][: len(waiting)]
        shapes[waiting[: len(others)]], waiting = others, waiting[len(others) :]
    return model.constrained(shapes)


def _spread(model: Model, rng: np.random.Generator, box: Array, count: int, overhang: float) -> Array:
    low, high = box[:, model.n_equivariant :]
    shares = rng.uniform(-overhang, 1 + overhang, (count, len(low)))
    if overhang and len(low) > 2:
        cornered = rng.random(count) < 1 / CORNERED
        shares[cornered] = rng.uniform(-0.5, 1.5, shares[cornered].shape)
    spread = np.clip(low + (high - low) * shares, low, high)
    if model.constraint is not None:
        return spread
    narrowed = high - low < np.ptp(model.box, axis=0)
    return np.clip(model.nearest(np.where(narrowed, spread, model.admitted(rng, spread))), low, high)


def draw_hard_shapes(model: Model, rng: np.random.Generator, first: Table, context: Array, count: int) -> Array:
    """Draw shapes (count, d), most of them where a first null changes fast. `context` (c,) holds its other inputs."""
    shapes = draw_shapes(model, rng, first["box"], CANDIDATES * count)
    nearby = shapes + NUDGE * np.ptp(first["box"], axis=0)[model.n_equivariant :] * rng.normal(size=shapes.shape)
    here, there = (
        null.predict(first, "first", each, np.tile(context, (len(shapes), 1)))[..., -1] for each in (shapes, nearby)
    )
    change = ((here - there) ** 2).mean(axis=1).astype(float) + 1e-12
    weight = np.minimum(change, 20 * change.mean())
    return shapes[rng.choice(len(shapes), count, p=weight / weight.sum())]


def splits(model: Model, box: Array, pilot: Simulated) -> Table:
    """Return up to two `coordinates` to narrow the box along, the `edges` of their bins, and each bin's `ranges`."""
    usable = np.isfinite(pilot.pooled.estimate.sum(axis=1))
    theta, estimate = pilot.theta[usable], pilot.pooled.estimate[usable]
    errors = np.abs(estimate - theta) / np.sqrt(diagonal(pilot.pooled.covariance[usable]))
    sizes = np.fmin(np.log(errors / (1.5 * np.median(errors, axis=0) + 1e-300) + null.SHIFT), null.CEILING)
    found = []
    for coordinate in range(model.n_equivariant, model.n_parameters if len(theta) > 10 * BINS else 0):
        truth, (low, high) = theta[:, coordinate], box[:, coordinate]
        unevenness = np.std([part.mean(axis=0) for part in np.array_split(sizes[np.argsort(truth)], 2 * BINS)], axis=0)
        edges = np.quantile(estimate[:, coordinate], np.arange(1, BINS) / BINS)
        bins, ranges = np.searchsorted(edges, estimate[:, coordinate]), np.tile([low, high], (BINS, 1))
        for index in np.unique(bins):
            ends = np.array([truth[bins == index].min(), truth[bins == index].max()])
            ends = np.clip(ends + PADDING * np.ptp(ends) * np.array([-1, 1]), low, high)
            if 0 < np.ptp(ends) < NARROWER * (high - low):
                ranges[index] = ends
        if unevenness.max() > UNEVEN and (ranges != [low, high]).any():
            found.append((unevenness.max(), coordinate, edges, ranges))
    found = sorted(found, key=lambda split: -split[0])[:2]
    return {
        name: np.array([split[part] for split in found])
        for part, name in enumerate(("coordinates", "edges", "ranges"), 1)
    }


def close_in(
    split: Callable[[Array], Table], estimates: Array, box: Array, depth: int
) -> Iterator[tuple[Array, Array]]:
    """Group estimates (r, p) by the box that each leads to; yield their rows and the box.

    This goes by the simulations whose estimates were nearest, not by standard errors, which may be what is wrong.
    """
    boxes = np.tile(box, (len(estimates), 1, 1))
    if depth:
        found = split(box)
        for coordinate, edges, ranges in zip(found["coordinates"], found["edges"], found["ranges"]):
            boxes[:, :, coordinate] = ranges[np.searchsorted(edges, estimates[:, coordinate])]
    for rows in groups(boxes):
        if np.array_equal(boxes[rows[0]], box):
            yield rows, box
        else:
            for some, closer in close_in(split, estimates[rows], boxes[rows[0]], depth - 1):
                yield rows[some], closer


def groups(boxes: Array) -> list[Array]:
    """Return the rows of each distinct box among some (r, 2, p)."""
    which = np.unique(boxes.reshape(len(boxes), -1), axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(which == index) for index in range(which.max(initial=-1) + 1)]


def lattice_boxes(centre: Array, spread: Array, origin: Array | float, unit: Array | float) -> Array:
    """Return boxes (r, 2, k) that reach at least five spreads from centres (r, k). Similar data share a box."""
    cell = unit * 2.0 ** np.ceil(np.log2(2 * spread / unit))
    middle = origin + np.round((centre - origin) / cell) * cell
    return np.stack([middle - 3 * cell, middle + 3 * cell], axis=1)


def units_boxes(model: Model, pooled: Pooled) -> Array:
    """Return boxes (r, 2, e) for the coordinates that follow the data's units."""
    first = model.n_equivariant
    centre = pooled.estimate[:, :first]
    boxes = lattice_boxes(centre, np.sqrt(diagonal(pooled.covariance))[:, :first], 0.0, 1.0)
    return np.where(boxes > model.bounds[0, :first], boxes, boxes[:, 1:] / 100)  # a rate must stay positive


def with_units(statistic: Statistic, box: Array, pooled: Pooled) -> Array:
    """Give a box (2, p) a width along those of the data's units that a statistic's distance depends on."""
    if statistic.follows_units:
        return box
    first, wider = statistic.model.n_equivariant, box.copy()
    corners = np.hstack([units_boxes(statistic.model, pooled.take(slice(1)))[0], box[:, first:]])
    for coordinate in range(first):
        for corner in corners:
            others = np.tile(corner, (3, 1))
            others[:, coordinate] = [box[0, coordinate], *corners[:, coordinate]]
            trials = np.array([trial_distances(statistic, pooled, placement) for placement in others])
            if not np.allclose(trials, trials[0], rtol=0, atol=AGREEMENT):
                wider[:, coordinate] = corners[:, coordinate]
    return wider
