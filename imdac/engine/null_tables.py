"""From simulated distances to smooth upper bounds on their quantiles, over the design.

Log quantiles are split into one effect for each coordinate and an interaction of the last two. Each part is shrunk
as far as the data allow (a Gaussian process, sized by marginal likelihood), and a margin for what is left of the
Monte Carlo error is added. A table holds positive factors whose product, less SHIFT, is the bound. With over two
coordinates it also lists the nodes that lie above that product, and the bound is raised near them.
"""

import math
from functools import cache
from itertools import product

import numpy as np

from emulators.arrays import Array
from imdac.engine.design import AMPLITUDES, Design, locate
from imdac.engine.law import Table

SHIFT = 0.5
"""Added before the logarithm, because a quantile can be zero."""
UNBOUNDED = 1e8
MONTE_CARLO_MARGIN = 1.28
"""Standard errors by which a bound exceeds the estimate: a 90% upper confidence bound."""
SINGLE_MARGIN = 2.33
"""The same with one coordinate. Its own contour gets no slack from a supremum, and 99% costs little there."""
BACKGROUND_MARGIN = 1.0
"""Standard deviations of the effect of background coordinates that a bound also covers."""
INTERACTION_MARGIN = 2.33
"""With over two coordinates, standard deviations of the unmodelled interactions that a bound also covers."""
PEAK_CAUSES = 4
"""How many coordinates may together cause a peak. 64 random corners hold 98% of all ends of four."""
RIDGE_SIZES = (240, 1000)
"""Ridges narrow as n grows: the knots follow them up to the first size, and not at all from the second."""
_TAILS = (0.98, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002)


def smallest_tail(simulations: int) -> float:
    """Return the smallest tail probability in a table. It is also the error rate of the nuisance set."""
    return 0.5 / simulations


def tail_grid(simulations: int) -> Array:
    """Return the decreasing tail probabilities at which quantiles are kept."""
    floor = smallest_tail(simulations)
    return np.array([*(tail for tail in (*_TAILS, 1e-3, 3e-4, 1e-4, 3e-5) if tail > 1.2 * floor), floor])


def quantiles(distances: Array, tails: Array, top: float) -> Array:
    """Return quantiles (nodes, columns, L) of distances (nodes, columns, M).

    They are the order statistics that make (count + 1) / (M + 1) valid. Below the tail probability `top`, too few
    simulations remain, and the tail is continued as an exponential, which is heavier than a Gaussian's.
    """
    ordered, m = np.sort(distances, axis=-1), distances.shape[-1]
    result = ordered[..., np.minimum(np.ceil((1 - tails) * (m + 1) - 1e-9).astype(int), m) - 1].astype(float)
    count = round(top * m)
    largest, start = ordered[..., -count:], ordered[..., -count - 1 : -count]
    finite = np.isfinite(largest)
    with np.errstate(all="ignore"):
        kept = finite.sum(axis=-1, keepdims=True)
        excess = np.where(finite, largest - start, 0).sum(axis=-1, keepdims=True) / kept
        continued = start + excess * np.log((kept + 1) / (tails * (m + 1) - (count - kept)))
    return np.minimum(np.nan_to_num(np.where(tails < top, continued, result), nan=np.inf), UNBOUNDED)


def node_quantiles(distances: Array) -> Array:
    """Return log quantiles (3, nodes, columns, L): of all the simulations, and of each independent half."""
    m = distances.shape[-1]
    tails, top = tail_grid(m), min(12 / m, 0.2)
    parts = (distances, distances[..., : m // 2], distances[..., m // 2 :])
    return np.log(np.array([quantiles(part, tails, top) for part in parts]) + SHIFT)


@cache
def _kernels(n_knots: int, pair: bool) -> list[tuple[Array, Array]]:
    """Return the spectra of a rough and a smooth Matern kernel on the knots, with extra freedom at the two edges."""
    spectra = []
    for length in (0.12, 0.5):
        gap = np.sqrt(3) * np.abs(np.subtract.outer(*[np.linspace(0, 1, n_knots)] * 2)) / length
        kernel = (1 + gap) * np.exp(-gap) + np.diag([0.5, *[0.0] * (n_knots - 2), 0.5])
        values, vectors = np.linalg.eigh(kernel)
        spectra.append((np.kron(values, values), np.kron(vectors, vectors)) if pair else (values, vectors))
    return spectra


def _deviance(rotated: Array, noise: Array, strengths: Array) -> tuple[Array, Array]:
    """Return signal-to-noise spectra (S, points), and the deviance (S, C) under each of columns in the eigenbasis."""
    signal = np.geomspace(1e-2, 1e5, 22)[:, None] * np.maximum(strengths, 0)
    return signal, 1 / (signal + 1) @ (rotated**2 / noise) + np.log1p(signal).sum(axis=1, keepdims=True)


def _white_share(values: Array, spectra: list[tuple[Array, Array]]) -> Array:
    """Return an upper confidence bound (C,) on the share of each column's variance that is not smooth."""
    shares, total = 0.7 ** np.arange(12), (values**2).mean(axis=0) + 1e-12
    rotated = [(vectors.T @ values, strengths) for strengths, vectors in spectra]
    best = [np.vstack([_deviance(each, share * total, s)[1] for each, s in rotated]).min(axis=0) for share in shares]
    deviance = np.array(best) + len(values) * np.log(shares)[:, None]
    return shares[(deviance <= deviance.min(axis=0) + 4).argmax(axis=0)]


def _shrink(values: Array, noise: Array, spectra: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Smooth each column of values (points, C), given its noise variance; return it and its remaining variance."""
    best, fit, variance = np.full(len(noise), np.inf), np.zeros_like(values), np.zeros(len(noise))
    for strengths, vectors in spectra:
        rotated = vectors.T @ values
        signal, deviance = _deviance(rotated, noise, strengths)
        gain = (signal / (signal + 1))[deviance.argmin(axis=0)].T
        better = deviance.min(axis=0) < best
        fit = np.where(better, vectors @ (gain * rotated), fit)
        variance = np.where(better, gain.mean(axis=0) * noise, variance)
        best = np.minimum(best, deviance.min(axis=0))
    return fit, variance


def tabulate(design: Design, log_quantiles: Array, rough_below: float, n: float) -> Table:
    """Return the table for `node_quantiles`: "main" (d - 2, K, columns, L) and "grid" (K or 1, K or 1, columns, L)."""
    if design.background:
        plane = Design(design.knots[-2:])
        parts = np.split(log_quantiles, len(AMPLITUDES), axis=1)
        tables = [
            _smooth(plane, part, BACKGROUND_MARGIN * (amplitude > 0)) for amplitude, part in zip(AMPLITUDES, parts)
        ]
        table = {"main": tables[0]["main"], "grid": np.max([each["grid"] for each in tables], axis=0)}
    else:
        table = _smooth(design, log_quantiles, INTERACTION_MARGIN * (design.dimension > 2))
    # The edge of the range has a peak of its own, which is at a node, so it keeps apart from the rest.
    if rough := int((design.knots[-1:] < rough_below).sum()):
        for zone in (table["grid"][:, :1], table["grid"][:, 1:rough]):
            _allow_for_ridges(zone, np.clip(np.log(n / RIDGE_SIZES[0]) / np.log(RIDGE_SIZES[1] / RIDGE_SIZES[0]), 0, 1))
    return table


def _allow_for_ridges(zone: Array, share: float) -> None:
    """Raise each node to the worst of its neighbours, and by their spread again, for a peak between the nodes."""
    rows, columns = (np.arange(size) for size in zone.shape[:2])
    near = [
        zone.take(rows + i, 0, mode="clip").take(columns + j, 1, mode="clip") for i, j in product((-1, 0, 1), repeat=2)
    ]
    zone += share * (np.max(near, axis=0) + np.std(near, axis=0) - zone)


def _decompose(
    values: Array, indices: Array, noise: Array, scattered: bool
) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """Return the effects and the interaction in centred values (nodes, C), and the variance (C,) left in each part."""
    size, d = indices.max() + 1, indices.shape[1]
    per_knot, scatter, interaction, more = len(values) // size, noise, np.zeros_like(values), np.zeros_like(noise)
    # The array confounds the other coordinates' effects with the interaction, so each is refitted without the other.
    for _ in range(4 if d > 2 else 1):
        raw = [
            np.eye(size)[column].T @ (values - interaction * (j < d - 2)) / per_knot
            for j, column in enumerate(indices.T)
        ]
        if scattered:
            left = values - sum(effect[column] for effect, column in zip(raw, indices.T))
            # The design scrambles the other coordinates, so their interactions look like white noise on the grid.
            white = _white_share(left, _kernels(size, True)) * (left**2).sum(axis=0)
            scatter = np.maximum(noise, white / ((size - 1) * (size + 1 - d)))
        effects, variances = zip(*(_shrink(effect, scatter / per_knot, _kernels(size, False)) for effect in raw))
        if d > 1:
            residual = values - sum(effect[column] for effect, column in zip(effects, indices.T))
            interaction, more = _shrink(residual, scatter, _kernels(size, True))
    return effects, interaction, sum(variances) + scatter / len(values), more


def _smooth(design: Design, log_quantiles: Array, allowance: float) -> Table:
    """Return the bound, with an allowance in standard deviations if nodes differ in ways that no table holds."""
    d, size, shape = design.dimension, design.n_knots, log_quantiles.shape[2:]
    values, first, second = log_quantiles.reshape(3, len(design.nodes), -1)
    if d == 0:  # one node and very many simulations: the order statistics stand as they are
        return _table(np.zeros((0, 1, *shape)), values.reshape(1, 1, *shape))
    everywhere, values, indices = values, values[: size * size], design.indices[: size * size]
    halves = ((first - second) / 2) ** 2
    noise = np.minimum(halves, 25 * np.median(halves, axis=0)).mean(axis=0) + 1e-8

    centre = values.mean(axis=0)
    effects, interaction, variance, more = _decompose(values - centre, indices, noise, allowance > 0)
    residual = values - centre - interaction - sum(effect[column] for effect, column in zip(effects, indices.T))
    grid = centre + effects[-1][None]
    if d > 1:
        grid = grid + effects[-2][:, None] + interaction.reshape(size, size, -1)

    margin, error = (SINGLE_MARGIN if d == 1 else MONTE_CARLO_MARGIN) * np.sqrt(variance + more), np.sqrt(noise)
    if allowance:
        typical = np.minimum(residual**2, 14 * np.median(residual**2, axis=0)).mean(axis=0)
        margin = np.hypot(margin, allowance * np.sqrt(np.maximum(typical + more - noise, 0)))
    grid = grid + margin

    # No bound may lie clearly below what was simulated at its own node, however sharp the feature.
    if d <= 2:
        grid = np.maximum(grid, values.reshape(grid.shape) - 1.5 * error)
        return _table(np.zeros((0, size, *shape)), grid.reshape(*grid.shape[:2], *shape))
    excess = (
        everywhere - grid[tuple(design.indices.T[-2:])] - sum(map(np.take, effects[:-2], design.indices.T, [0] * d))
    )
    corner = (np.arange(len(excess)) >= size * size)[:, None]
    # Past PEAK_CAUSES coordinates a peak reaches most of the range, so it must stand out from all the nodes' noise.
    least = (3 if d > PEAK_CAUSES else np.where(corner, -1, 2)) * error
    excess = np.where(excess > least, excess + corner * error, 0)
    kept = excess.any(axis=1)
    bumps = {"peaks": excess[kept].reshape(-1, *shape), "peak_knots": design.indices[kept]}
    table = _table(np.array(effects[:-2]).reshape(-1, size, *shape), grid.reshape(size, size, *shape))
    return table | {name: array.astype(np.float32) for name, array in bumps.items()}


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


def _table(main: Array, grid: Array) -> Table:
    return {"main": np.exp(main).astype(np.float32), "grid": np.exp(grid).astype(np.float32)}
