"""The encoder for a scale that varies in time: take out a rough location and curve, and let the network correct them.

The correction is predicted in coordinates that whiten the block's design, so one network serves any times.
"""

from typing import NamedTuple

from emulators.arrays import Array, namespace
from emulators.models.units import centre_and_scale
from emulators.networks.encoding import Encoded, box_frame, compress, quantile_features, rank_scores, standardize

RIDGE = 0.4
"""About the variance of one log residual over that of one contrast."""
PASSES = 4
"""The location and the curve are refitted in turn. The first and the last pass fit the curve alone."""
RESIDUAL_FLOOR = 0.2
"""This share of the scale is added to a residual's size, so that its logarithm has no long left tail."""
MIDDLE = (0.45, 0.55)
"""The location is the mean between these weighted quantiles: a median that moves smoothly with the weights."""


class _Rough(NamedTuple):
    """A rough fit to m standardised blocks of n points."""

    shift: Array  # (m, 1), the location
    scale: Array  # (m, n)
    level: Array  # (m, 1), the mean log scale
    curve: Array  # (m, q), the log scale's slopes on the whitened design


def _weighted_middle(ordered: Array, weight: Array) -> Array:
    xp = namespace(ordered)
    cumulative = xp.cumsum(weight, axis=1) / weight.sum(axis=1, keepdims=True)
    start = xp.full((len(ordered), 1), MIDDLE[0], dtype=cumulative.dtype)
    share = xp.diff(xp.clip(cumulative, *MIDDLE), axis=1, prepend=start)
    return 10 * (share * ordered).sum(axis=1, keepdims=True)  # the shares add up to a tenth


def _rough_fit(values: Array, ordered: Array, order: Array, whitened: Array) -> _Rough:
    xp = namespace(values)
    shift = values[:, :1] * 0
    scale = values * 0 + 0.05  # starts small, so that the floor does not hide a quiet season
    for step in range(PASSES):
        log_size = xp.log(xp.abs(values - shift) + RESIDUAL_FLOOR * scale + 1e-9)
        level = log_size.mean(axis=1, keepdims=True)
        curve = log_size @ whitened
        scale = xp.exp(xp.clip(level + curve @ whitened.T, -20, 20))
        if 0 < step < PASSES - 1:
            shift = _weighted_middle(ordered, xp.take_along_axis(1 / scale, order, axis=-1))
    return _Rough(shift, scale, level, curve)


def encode_curve(blocks: Array, covariates: Array, box: Array) -> Encoded:
    """Encode blocks (m, n) with their rows of contrasts (n, q). `box` holds the ranges of all the shapes."""
    xp = namespace(blocks)
    n_blocks, n = blocks.shape
    n_contrasts = covariates.shape[1]
    n_others = box.shape[1] - n_contrasts

    middle = covariates.mean(axis=0)
    design = covariates - middle
    inverse_root = xp.linalg.cholesky(design.T @ design + RIDGE * xp.eye(n_contrasts))
    root = xp.linalg.inv(inverse_root).T
    whitened = (design @ root).astype(xp.float32)

    order = xp.argsort(blocks, axis=-1)
    ordered = xp.take_along_axis(blocks, order, axis=-1)
    centre, unit = centre_and_scale(ordered)
    values = standardize(blocks, centre, unit)
    rough = _rough_fit(values, standardize(ordered, centre, unit), order, whitened)

    residuals = compress(standardize(values, rough.shift, rough.scale))
    typical_scale = (1 / rough.scale**2).mean(axis=1, keepdims=True) ** -0.5
    sharpness = typical_scale / rough.scale
    contrasts = rough.curve @ root.T
    points = xp.stack([residuals, rank_scores(residuals), sharpness], axis=-1)

    # Points are pooled by their mean, along each contrast, and by sharpness. The thirds keep all sums near one.
    shared = xp.concatenate([xp.full((1, n), 1 / n, dtype=xp.float32), whitened.T / 3])
    by_sharpness = (sharpness - sharpness.mean(axis=1, keepdims=True))[:, None] / (3 * n**0.5)
    pooling = xp.concatenate([xp.broadcast_to(shared, (n_blocks, n_contrasts + 1, n)), by_sharpness], axis=1)
    context = [
        quantile_features(xp.sort(residuals, axis=-1)),
        contrasts,
        contrasts @ root,
        sharpness @ whitened / n**0.5,
        sharpness.mean(axis=1, keepdims=True),
        xp.tile(xp.log(root.diagonal()), (n_blocks, 1)),
    ]

    location = centre + unit * rough.shift
    log_scale = xp.log(unit) + rough.level - (contrasts @ middle)[:, None]
    offset, factor = box_frame(box[:, n_contrasts:], [location, log_scale, contrasts], unit * typical_scale)
    # A correction to the whitened slopes moves the contrasts, and the mean coefficient with them.
    effects = [xp.zeros((1, n_contrasts)), -(middle @ root)[None], root - xp.eye(n_contrasts)]
    lift = xp.concatenate([*effects, xp.zeros((n_others, n_contrasts))])
    mixing = xp.eye(2 + box.shape[1]) + xp.pad(lift, ((0, 0), (2, n_others)))
    return Encoded(points, pooling, xp.concatenate(context, axis=1), offset, factor, mixing)
