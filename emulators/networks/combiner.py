"""The learned combiner: a DeepSets network over block summaries that removes the weighted mean's bias."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, Numbers, Weights, apply, diagonal, namespace, outer, transpose
from emulators.models.model import Model
from emulators.networks import network

MAX_BLOCKS, MAX_SERIES_BLOCKS = 64, 16
"""The largest number of blocks that a combiner is trained for. A series' blocks are longer, and dearer to simulate."""


def most_blocks(model: Model) -> int:
    """Return the number of blocks up to which a model's combiner serves."""
    return MAX_SERIES_BLOCKS if model.series else MAX_BLOCKS


class Pooling(NamedTuple):
    """A combiner's inputs for r data sets, and the map `theta = base + root @ target`."""

    blocks: Array  # (r, B, f)
    share: Array  # (r, B), each block's share of the observations
    context: Array  # (r, c)
    base: Array  # (r, p), the information-weighted mean
    root: Array  # (r, p, p), a square root of the inverse total information


def describe(model: Model, sizes: Array, estimate: Array, information: Array, conditions: Array) -> Pooling:
    """Express summaries (r, B, p) and (r, B, p, p) relative to their weighted mean, free of the data's units."""
    r, n_blocks, p = estimate.shape
    share = sizes / sizes.sum()
    plain = share @ estimate
    unit = model.space.offset_and_factor(plain)[1]
    gaps = (estimate - plain[:, None]) / unit[:, None]
    information = information * outer(unit)[:, None]
    total = information.sum(axis=1)
    covariance = np.linalg.inv(total)
    shift = apply(covariance, np.einsum("rbij,rbj->ri", information, gaps))
    base = plain + unit * shift
    spread = np.sqrt(diagonal(covariance) * n_blocks)

    rows, columns = np.tril_indices(p if p <= 6 else 0, -1)
    sharpness, total_sharpness = np.sqrt(diagonal(information)), np.sqrt(diagonal(total))
    coupling = information[..., rows, columns] / (sharpness[..., rows] * sharpness[..., columns])
    total_coupling = total[:, rows, columns] / (total_sharpness[:, rows] * total_sharpness[:, columns])
    blocks = [
        (gaps - shift[:, None]) / spread[:, None],
        2 * np.log(sharpness * np.sqrt(n_blocks) / total_sharpness[:, None]),
        3 * (coupling - total_coupling[:, None]),
        np.broadcast_to(np.log(share * n_blocks)[:, None], (r, n_blocks, 1)),
    ]
    low, high = model.space.box
    layout = [np.log(n_blocks) / 2 - 1, 2 / n_blocks - 1, np.log(sizes.mean() / 70)]
    width = np.concatenate([np.ones(model.space.n_equivariant), (high - low) / 2])
    context = [
        3 * (base[:, model.space.n_equivariant :] - (low + high) / 2) / (high - low),
        np.log(spread * np.sqrt(sizes.mean()) / width),
        np.log(spread * total_sharpness / np.sqrt(n_blocks)),
        shift / spread,
        2 * total_coupling,
        np.broadcast_to(layout, (r, 3)),
        np.broadcast_to(conditions, (r, conditions.shape[-1])),
    ]
    inputs = [np.clip(np.concatenate(parts, axis=-1, dtype=np.float32), -8, 8) for parts in (blocks, context)]
    shares = np.broadcast_to(share.astype(np.float32), (r, n_blocks))
    return Pooling(inputs[0], shares, inputs[1], base, unit[..., None] * np.linalg.cholesky(covariance))


def pool_blocks(weights: Weights, blocks: Array, share: Array, context: Array) -> Array:
    """Apply one network to each block's summary, and average."""
    hidden = network.dense(weights, "block", blocks)
    hidden += network.dense(weights, "steer", context)[:, None]
    hidden = network.smooth(network.dense(weights, "deeper0", network.smooth(hidden)))
    return namespace(blocks).concatenate([context, (share[:, None] @ hidden)[:, 0]], axis=-1)


def correction(weights: Weights, pooled: Array, n_blocks: Numbers, p: int) -> tuple[Array, Array]:
    """Return the target's mean and precision factor. Bias is a block's size of error, hence the square root."""
    mean, factor = network.moments(network.dense(weights, "head", network.trunk(weights, pooled)), p)
    return mean * n_blocks**0.5, factor


def shapes(n_block_inputs: int, n_context: int, n_parameters: int, width: int) -> network.Shapes:
    """Return the shapes of a combiner's weights."""
    half = width // 2
    return {
        **network.dense_shapes("block", n_block_inputs, half),
        **network.dense_shapes("steer", n_context, half),
        **network.dense_shapes("deeper0", half, half),
        **network.trunk_shapes(n_context + half, width, 2),
        **network.dense_shapes("head", width + n_context + half, network.head_width(n_parameters)),
    }


def combine(
    model: Model, weights: Weights, conditions: Array, sizes: Array, estimate: Array, information: Array
) -> tuple[Array, Array]:
    """Return corrected estimates (r, p) and covariances (r, p, p)."""
    pooling = describe(model, sizes, estimate, information, conditions)
    pooled = pool_blocks(weights, pooling.blocks, pooling.share, pooling.context)
    mean, factor = correction(weights, pooled, len(sizes), estimate.shape[-1])
    root = pooling.root @ np.linalg.inv(factor.astype(float))
    return pooling.base + apply(pooling.root, mean), network.precision(transpose(root))
