"""From raw blocks to network inputs that do not depend on the units or the order of the data."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply, namespace, transpose
from emulators.models.units import centre_and_scale
from emulators.normal import normal_quantile

N_QUANTILES = 28
"""Smoothed quantiles that describe a block. They crowd its middle, where blocks have the most points."""
GAP_FLOOR = 2e-3
"""Added to the gap between two quantiles, which ties can close, before its logarithm."""
LARGEST = 1e12
"""Standardised values are cut here, so that any finite outlier fits in single precision."""


class Encoded(NamedTuple):
    """Network inputs for m blocks of n points, and the map `theta = offset + factor * (mixing @ target)`."""

    points: Array  # (m, n, f), fed one at a time to the point network
    pooling: Array  # (m or 1, w, n), the weights with which its outputs are summed
    context: Array  # (m, c), fixed permutation-invariant features
    offset: Array  # (m, p)
    factor: Array  # (m, p)
    mixing: Array  # (p, p)


@lru_cache(maxsize=1024)
def normal_scores(n: int) -> Array:
    """Return the normal scores (n,) of the ranks."""
    return normal_quantile((np.arange(n) + 0.5) / n).astype(np.float32)


@lru_cache(maxsize=1024)
def quantile_kernel(n: int) -> Array:
    """Weights (n, N_QUANTILES) that average neighbouring order statistics, which makes rounding harmless."""
    scores = normal_scores(n).astype(float)
    even = np.linspace(-1, 1, N_QUANTILES)
    nodes = scores[-1] * (0.6 * even + 0.4 * even**3)
    width = np.maximum(0.5 * np.gradient(nodes), 0.4 * np.interp(nodes, scores, np.gradient(scores)))
    kernel = np.exp(-0.5 * ((scores[:, None] - nodes) / width) ** 2)
    kernel[kernel < 1e-8] = 0  # subnormal weights would slow the product tenfold
    return (kernel / kernel.sum(axis=0)).astype(np.float32)


def standardize(values: Array, centre: Array, scale: Array) -> Array:
    """Centre, scale and cut the values, in single precision."""
    xp = namespace(values)
    return xp.clip((values - centre) / scale, -LARGEST, LARGEST).astype(xp.float32)


def compress(values: Array) -> Array:
    """Return asinh, through the logarithm, which NumPy vectorises on more processors."""
    xp = namespace(values)
    size = xp.abs(values)
    return xp.copysign(xp.log(size + xp.sqrt(size * size + 1)), values)


def quantile_features(compressed: Array) -> Array:
    """Return smoothed quantiles and their log gaps (..., 2 * N_QUANTILES - 1) for sorted rows (..., n)."""
    xp = namespace(compressed)
    quantiles = compressed @ quantile_kernel(compressed.shape[-1])
    gaps = xp.abs(quantiles[..., 1:] - quantiles[..., :-1])
    return xp.concatenate([quantiles, xp.log(gaps + GAP_FLOOR)], axis=-1)


def rank_scores(values: Array) -> Array:
    """Return the normal score of each value's rank in its row."""
    xp = namespace(values)
    return xp.asarray(normal_scores(values.shape[-1]))[xp.argsort(xp.argsort(values, axis=-1), axis=-1)]


def box_frame(box: Array, leading: list[Array], scale: Array | None) -> tuple[Array, Array]:
    """Return an offset and a factor (m, p): the leading offsets (m, .) as given, then the box mapped to [-1, 1]."""
    xp = namespace(leading[0])
    ones = xp.ones((leading[0].shape[0], 1), dtype=leading[0].dtype)
    start = xp.concatenate(leading, axis=1)
    stretch = start * 0 + 1 if scale is None else xp.concatenate([scale, start[:, 1:] * 0 + 1], axis=1)
    offset = xp.concatenate([start, ones * box.mean(axis=0)], axis=1)
    return offset, xp.concatenate([stretch, ones * (box[1] - box[0]) / 2], axis=1)


def encode(blocks: Array, covariates: Array | None, units: Array, box: Array, location_scale: bool) -> Encoded:
    """Encode blocks (m, n) or (m, n, k).

    `units` (2, k + q) holds a typical centre and scale of each coordinate of the data and then of each covariate.
    """
    xp = namespace(blocks)
    m, n = blocks.shape[:2]
    pooling = xp.full((1, 1, n), 1 / n, dtype=xp.float32)
    if location_scale:
        ordered = xp.sort(blocks.reshape(m, -1), axis=-1)
        centre, scale = centre_and_scale(ordered)
        offset, factor = box_frame(box, [centre, xp.log(scale)], scale)
    else:
        offset, factor = box_frame(box, [xp.zeros((m, 0))], None)
    mixing = xp.eye(offset.shape[1])

    if location_scale and blocks.ndim == 2 and covariates is None:
        compressed = compress(standardize(ordered, centre, scale))
        points = xp.stack([compressed, xp.broadcast_to(normal_scores(n), (m, n))], axis=-1)
        return Encoded(points, pooling, quantile_features(compressed), offset, factor, mixing)

    rows = transpose(blocks.reshape(m, n, -1))
    k = rows.shape[1]
    if location_scale:
        rows = standardize(rows, centre[..., None], scale[..., None])
    else:
        rows = standardize(rows, units[0, :k, None], units[1, :k, None])
    design = None if covariates is None else ((covariates - units[0, k:]) / units[1, k:]).astype(xp.float32)
    return Encoded(*_encode_rows(rows, design, pooling), offset, factor, mixing)


def _encode_rows(rows: Array, design: Array | None, pooling: Array) -> tuple[Array, Array, Array]:
    """Return points, pooling and context for rows (m, k, n) in fixed units, and standardised covariates (n, q)."""
    xp = namespace(rows)
    m, _, n = rows.shape
    points = [compress(rows)]
    context = [xp.sort(points[0], axis=-1) @ quantile_kernel(n), compress(rows.mean(axis=-1))]
    context.append(xp.log(rows.std(axis=-1) + 1e-6))
    if design is not None:
        middle = design.mean(axis=0)
        design = design - middle
        whitening = xp.linalg.inv(xp.linalg.cholesky(design.T @ design + xp.eye(design.shape[1], dtype=xp.float32)))
        whitened = whitening @ design.T
        slopes = robust_slopes(rows, whitened) @ whitening
        rows = rows - slopes @ design.T
        points.append(xp.broadcast_to(design.T + middle[:, None], (m, *design.T.shape)))
        pooling = xp.concatenate([pooling, whitened[None] / n**0.5], axis=1)
        context += [slopes, xp.tile(xp.concatenate([middle, whitening.reshape(-1) * n**0.5]), (m, 1))]
    ordered = xp.sort(rows, axis=-1)
    centre, scale = centre_and_scale(ordered)
    if design is not None:
        context += [xp.clip(centre - (slopes @ middle)[..., None], -50, 50), compress(slopes / scale)]
    context += [quantile_features(compress(standardize(ordered, centre, scale))), compress(centre), xp.log(scale)]
    points.append(compress(standardize(rows, centre, scale)))
    flat = xp.concatenate([part.reshape(m, -1) for part in context], axis=1).astype(xp.float32)
    return transpose(xp.concatenate(points, axis=1)), pooling, flat


def robust_slopes(rows: Array, whitened: Array) -> Array:
    """Regress rows (m, k, n) on orthonormal covariates (q, n) by a few bounded-influence steps."""
    xp = namespace(rows)
    slopes = xp.zeros((*rows.shape[:2], whitened.shape[0]), dtype=rows.dtype)
    for _ in range(4):
        residuals = rows - slopes @ whitened
        centre, scale = centre_and_scale(xp.sort(residuals, axis=-1))
        slopes = slopes + 1.2 * apply(whitened, scale * xp.tanh((residuals - centre) / scale))
    return slopes
