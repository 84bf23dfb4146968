"""The encoder for a user's model without a location and a scale, whose data may span many decades.

Each block is put in its own units, and its magnitudes are passed on both plainly and as logs. A linear regression on
those gives a first guess at theta, with an error; the network only corrects the guess, in units of that error. So its
precision follows the data's, however wide the ranges are.
"""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, Weights, namespace, transpose
from emulators.models.units import centre_and_scale
from emulators.networks import guess, network
from emulators.networks.encoding import (
    Encoded,
    compress,
    quantile_features,
    quantile_kernel,
    robust_slopes,
    standardize,
)

FINER = 100
"""A block's mean and spread are resolved this much more finely than one value, as the mean of rare counts must be."""
ERRORS_PER_UNIT = 6
"""The network's target is the guess's error, in units of this many of its standard errors. Even where the guess is
far worse than it claims, the target then stays near one."""


class Described(NamedTuple):
    """What the network sees of m blocks before the guess, and their magnitudes (m, f), which the guess is made from."""

    points: Array
    pooling: Array
    context: Array
    magnitudes: Array


def _signed_log(values: Array) -> Array:
    xp = namespace(values)
    return xp.copysign(xp.log1p(xp.minimum(xp.abs(values), 1e37).astype(xp.float32)), values).astype(xp.float32)


def describe(blocks: Array, covariates: Array | None, fixed: Weights) -> Described:
    """Describe blocks (m, n) or (m, n, k). `fixed` has the data's typical `units`, and their smallest size, `tiny`."""
    xp = namespace(blocks)
    m, n = blocks.shape[:2]
    rows = transpose(blocks.reshape(m, n, -1))
    k = rows.shape[1]
    (usual_centre, usual_scale), tiny = fixed["units"][:, :k, None], fixed["tiny"][:, None]

    plain = compress(standardize(rows, usual_centre, usual_scale))
    logs = _signed_log(rows / tiny)
    log_mean, log_spread = logs.mean(axis=-1, keepdims=True), logs.std(axis=-1, keepdims=True) + 1e-3
    points = [plain, (logs - log_mean) / log_spread]
    pooling = xp.full((1, 1, n), 1 / n, dtype=xp.float32)
    context = [xp.sort(plain, axis=-1) @ quantile_kernel(n)]
    magnitudes = [log_mean, log_spread, xp.log(log_spread), xp.tile(xp.array([np.log(n), 1 / n]), (m, 1))]

    if covariates is not None:
        design = (covariates - fixed["units"][0, k:]) / fixed["units"][1, k:]
        middle = design.mean(axis=0)
        whitening = xp.linalg.inv(xp.linalg.cholesky((design - middle).T @ (design - middle) + xp.eye(len(middle))))
        whitened = whitening @ (design - middle).T
        slopes = robust_slopes(rows, whitened) @ whitening
        rows = rows - slopes @ design.T
        points.append(xp.broadcast_to(design.T, (m, *design.T.shape)).astype(xp.float32))
        pooling = xp.concatenate([pooling, whitened[None].astype(xp.float32) / n**0.5], axis=1)
        context.append(xp.tile(xp.concatenate([middle, whitening.reshape(-1) * n**0.5]), (m, 1)))
        magnitudes += [slopes / usual_scale, logs @ whitened.T @ whitening]

    ordered = xp.sort(rows, axis=-1)
    centre, scale = centre_and_scale(ordered)
    points.append(compress(standardize(rows, centre, scale)))
    context.append(quantile_features(compress(standardize(ordered, centre, scale))))
    middles = xp.concatenate([centre, rows.mean(axis=-1, keepdims=True)], axis=-1)
    width = xp.minimum(scale, ordered[..., -1:] - ordered[..., :1])  # nothing, for a constant block
    spreads = xp.concatenate([width, (rows / scale).std(axis=-1, keepdims=True) * scale], axis=-1)
    in_usual_units = xp.concatenate([middles - usual_centre, spreads], axis=-1) / usual_scale
    magnitudes += [
        xp.clip(in_usual_units, -100, 100),
        _signed_log(FINER * xp.concatenate([middles, spreads], -1) / tiny),
    ]

    flat_context, flat_magnitudes = (
        xp.hstack([part.reshape(m, -1) for part in each]) for each in (context, magnitudes)
    )
    return Described(transpose(xp.concatenate(points, axis=1)), pooling, flat_context, flat_magnitudes)


def encode_magnitudes(blocks: Array, covariates: Array | None, fixed: Weights, box: Array) -> Encoded:
    """Encode blocks. The guess, in `fixed`, is for the box (2, p) mapped to [-1, 1]."""
    xp = namespace(blocks)
    described = describe(blocks, covariates, fixed)
    first, error = guess.predict(network.group(fixed, "guess"), described.magnitudes)
    first, unit = xp.clip(first, -1, 1), xp.minimum(ERRORS_PER_UNIT * error, 1)
    context = xp.hstack([described.context, described.magnitudes, first, xp.log(unit)]).astype(xp.float32)
    half_width = (box[1] - box[0]) / 2
    offset = box.mean(axis=0) + half_width * first
    return Encoded(described.points, described.pooling, context, offset, half_width * unit, xp.eye(box.shape[1]))
