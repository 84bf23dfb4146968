"""Reading the null tables in a saved fit of version 1. Frozen: these are the very sums that gave its intervals.

A table holds quantiles of a distance plus SHIFT, as a product of one factor for each shape coordinate and a grid over
the last two. The supremum is taken over a confidence box for the shape, less a penalty.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.models.model import Model
from emulators.models.space import ParameterSpace
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile, Target

Table = dict[str, Array]

SHIFT, PENALTY, PEAK_CAUSES = 0.5, 0.016, 4
_SCAN = np.sinh(np.linspace(-2, 2, 41)) / np.sinh(2)
_STEPS = np.array([-3, -2, -1.3, -0.65, 0, 0.65, 1.3, 2, 3])


class Design(NamedTuple):
    """The values (d, K) of each shape coordinate at which the tables were made."""

    knots: Array

    @property
    def dimension(self) -> int:
        return len(self.knots)

    @property
    def n_knots(self) -> int:
        return int(self.knots.shape[1])

    @property
    def box(self) -> Array:
        return self.knots[:, [0, -1]].T


def locate(knots: Array, values: Array) -> tuple[Array, Array]:
    """Return the segment that holds each value, and how far along it the value lies."""
    place = np.interp(values, knots, np.arange(len(knots)))
    segment = np.minimum(np.nan_to_num(place).astype(int), len(knots) - 2)
    return segment, place - segment


def interpolation(knots: Array, values: Array) -> Array:
    """Return the weights (..., K) that interpolate linearly between the knots, at values (...)."""
    segment, part = locate(knots, values)
    return np.maximum(1 - np.abs((segment + part)[..., None] - np.arange(len(knots))), 0)


def peak_factor(table: Table, design: Design, low: Array, high: Array, pinned: int | None = None) -> Array:
    """Return the factor (..., columns, L) for nodes that lie above the smooth bound, over boxes of shapes (..., d).

    A node's excess fades with the distance, in knots, along each coordinate, and excesses add in quadrature. It fades
    fastest along a pinned coordinate, where peaks belong to the edges. Past PEAK_CAUSES coordinates the nodes are too
    sparse to tell which ones cause a peak, so it fades only along those in which it is nearest, a pinned one among
    them. Many peaks are then near at once, and they add in fourth powers.
    """
    if not len(table.get("peaks", ())):
        return np.ones((*low.shape[:-1], *table["grid"].shape[2:]))
    along: Array = np.ones(())
    nearest: list[Array] = []  # the largest nearnesses so far, in decreasing order
    for j, (knots, place) in enumerate(zip(design.knots, table["peak_knots"].T)):
        first, last = (np.add(*locate(knots, end[..., j]))[..., None] for end in (low, high))
        gap = np.abs(np.clip(place, first, last) - place) / (design.n_knots - 1)
        if j == pinned:
            along = (1 - gap) ** 4
            continue
        near = (1 - gap) ** 1.3
        for rank, kept in enumerate(nearest):
            nearest[rank], near = np.maximum(kept, near), np.minimum(kept, near)
        nearest = [*nearest, near][: PEAK_CAUSES - (pinned is not None)]
    power = 2 if design.dimension <= PEAK_CAUSES else 4
    return np.exp(np.tensordot((along * math.prod(nearest)) ** power, table["peaks"] ** power, 1) ** (1 / power))


def pinned(target: Target) -> int | None:
    """Return the shape coordinate that the target's hypothesis fixes, if there is one."""
    if isinstance(target, Profile) and target.degrees == 1:
        coordinate = target.features[0].coordinate
        if coordinate is not None and coordinate >= target.space.n_equivariant:
            return coordinate - target.space.n_equivariant
    return None


def strengths(target: Target) -> Array:
    """Return the penalty's weight (d,) on each shape coordinate."""
    d = len(target.space.ranges)
    tabulated = np.arange(d) >= (d - 2) * ("contrast1" in target.space.ranges)
    free = tabulated & (np.arange(d) != pinned(target)) & (target.key != "joint")
    return free * PENALTY / max(tabulated.sum(), 2)


def shape_of(space: ParameterSpace, ranking: Ranking) -> tuple[Array, Array]:
    """Return the shape's estimates and standard errors (r, d)."""
    return ranking.estimate[:, space.n_equivariant :], np.sqrt(diagonal(ranking.covariance)[:, space.n_equivariant :])


def _log_penalty(strength: Array, errors: Array) -> Array:
    return strength * np.fmin(errors**2, 100)


def confidence_box(model: Model, design: Design, table: Table, ranking: Ranking) -> Array:
    """Return a box (r, d, 2), in standard errors, that holds the true shape except with the table's smallest tail.

    The confidence set is where the largest standardised error is within its own quantile. The largest quantile
    anywhere bounds that set; within the bound, the last two coordinates are scanned, and a step is added to each side.
    """
    (centre, spread), d = shape_of(model.space, ranking), design.dimension
    others = table["main"][..., 0, -1].max(axis=1).prod() * peak_factor(table, design, *design.box)[0, -1]
    grid = table["grid"][..., 0, -1] * others - SHIFT
    reach = np.minimum(grid.max(), (np.ptp(model.space.box, axis=0) / spread).max(axis=1))
    box, scanned = reach[:, None, None] * np.tile([-1.0, 1.0], (d, 1)), range(max(d - 2, 0), d)
    steps = reach[:, None] * _SCAN
    values = [np.clip(centre[:, j, None] + spread[:, j, None] * steps, *model.space.box[:, j]) for j in scanned]
    errors = [np.abs(value - centre[:, j, None]) / spread[:, j, None] for j, value in zip(scanned, values)]
    *rows, columns = (interpolation(design.knots[j], value) for j, value in zip(scanned, values))
    quantiles = (rows[0] @ grid if rows else grid) @ columns.swapaxes(1, 2)
    inside = np.maximum(errors[0][:, :, None] if rows else 0, errors[-1][:, None]) <= quantiles
    for j in scanned:
        kept = inside.any(axis=1 if j == d - 1 else 2)
        kept[:, len(_SCAN) // 2] = True
        ends = np.stack([kept.argmax(axis=1) - 1, len(_SCAN) - kept[:, ::-1].argmax(axis=1)], axis=1)
        box[:, j] = np.take_along_axis(steps, np.clip(ends, 0, len(_SCAN) - 1), axis=1)
    return box


def supremum(target: Target, design: Design, table: Table, ranking: Ranking, box: Any) -> Array:
    """Return the largest quantiles (r, K or columns, L), less the penalty, within a `confidence_box`.

    A pinned coordinate is kept, at its knots. The search takes in the knots, and points around the estimate.
    """
    d, fixed, (centre, spread) = design.dimension, pinned(target), shape_of(target.space, ranking)
    if d == 0:
        return np.broadcast_to(table["grid"][0].astype(float) - SHIFT, (len(centre), *table["grid"].shape[2:]))
    searches = []
    for j, (knots, strength) in enumerate(zip(design.knots, strengths(target))):
        middle, error = centre[:, j, None], spread[:, j, None]
        steps = np.clip(
            np.hstack([(knots - middle) / error, np.tile(_STEPS, (len(centre), 1))]), box[:, j, :1], box[:, j, 1:]
        )
        values = np.clip(middle + error * steps, *target.space.box[:, j])
        weights = interpolation(knots, values) * np.exp(-_log_penalty(strength, (values - middle) / error))[..., None]
        searches.append(np.tile(np.eye(len(knots)), (len(centre), 1, 1)) if j == fixed else weights)

    def largest(matrices: list[Array]) -> Array:
        r, size = len(matrices[0]), design.n_knots
        grid = table["grid"].reshape(1, -1, size, table["grid"][0, 0].size)
        if d > 1:
            grid = (matrices[-2] @ grid.reshape(size, -1)).reshape(r, -1, *grid.shape[2:])
        product = (matrices[-1][:, None] @ grid).max(axis=tuple(i for i in (1, 2) if d - 3 + i != fixed))
        product = product.reshape(r, -1, grid.shape[-1])
        for j, effect in enumerate(table["main"]):
            along = matrices[j] @ effect.reshape(size, -1)
            product = product * (along if j == fixed else along.max(axis=1, keepdims=True))
        return product.reshape(r, -1, table["grid"].shape[-1])

    step = max(1, 300_000 // table["grid"].size)
    parts = [largest([each[i : i + step].astype(np.float32) for each in searches]) for i in range(0, len(centre), step)]
    ends = centre[:, None, :, None] + spread[:, None, :, None] * np.clip(
        box[:, None], -3, 3
    )  # the penalty outweighs the rest
    if fixed is not None:
        ends = np.where(np.arange(d)[:, None] == fixed, design.knots[fixed][:, None, None], ends)
    peaks = peak_factor(table, design, ends[..., 0], ends[..., 1], fixed)
    return np.concatenate(parts) * peaks.reshape(len(centre), -1, peaks.shape[-1]) - SHIFT
