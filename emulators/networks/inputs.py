"""What the summary network is fed: a model's encoding of the blocks, with their size and the model's conditions."""

import numpy as np

from emulators.arrays import Array, Weights, namespace, transpose
from emulators.models.dependence import steps_of, without_steps
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.networks.curve_encoding import encode_curve
from emulators.networks.encoding import Encoded, compress, encode, standardize
from emulators.networks.magnitude_encoding import encode_magnitudes
from emulators.networks.series_encoding import with_past
from emulators.networks.vector_encoding import encode_vector


def encode_blocks(model: Model, blocks: Array, covariates: Array | None, fixed: Weights) -> Encoded:
    """Encode blocks (m, n, ...) with the encoder that suits the model. `fixed` holds the checkpoint's constants."""
    if "places" in fixed:
        return encode_vector(blocks, fixed, model.space.box, model.space.location_scale)
    if not model.series:
        return _encode_as_set(model, blocks, covariates, fixed)
    rows = without_steps(covariates)
    encoded = _encode_as_set(model, blocks, rows, fixed)
    features, k = transpose(encoded.points), int(np.prod(blocks.shape[2:]))
    if isinstance(model, VaryingScale):  # the residual, its rank's score, and the sharpness
        compressed, others = features[:, :1], features[:, 2:]
    elif model.space.location_scale and blocks.ndim == 2 and rows is None:  # this encoding has sorted the points
        compressed = compress(standardize(blocks, encoded.offset[:, :1], encoded.factor[:, :1]))[:, None]
        others = features[:, :0]
    else:
        compressed, others = features[:, -k:], features[:, :-k]
    return with_past(encoded, compressed, list(others.swapaxes(0, 1)), steps_of(covariates, blocks.shape[1]))


def _encode_as_set(model: Model, blocks: Array, covariates: Array | None, fixed: Weights) -> Encoded:
    if isinstance(model, VaryingScale):
        assert covariates is not None
        return encode_curve(blocks, covariates, model.space.box)
    if "tiny" in fixed:
        return encode_magnitudes(blocks, covariates, fixed, model.space.box)
    return encode(blocks, covariates, fixed["units"], model.space.box, model.space.location_scale)


def scaled_conditions(model: Model, values: Array) -> Array:
    """Map values (..., c) of the model's conditions to [-1.5, 1.5]."""
    low, high = np.array(list(model.space.conditions.values()), dtype=float).reshape(-1, 2).T
    return 3 * (values - (low + high) / 2) / (high - low)


def full_context(encoded: Encoded, conditions: Array) -> Array:
    """Append the block size and the scaled conditions (m or 1, c) to the encoder's context."""
    xp = namespace(encoded.context)
    m, n = encoded.points.shape[:2]
    extra = [xp.full((m, 1), np.log(n)), xp.broadcast_to(conditions, (m, conditions.shape[-1]))]
    return xp.concatenate([encoded.context, *extra], axis=1).astype(xp.float32)


def normalize(context: Array, fixed: Weights) -> Array:
    """Standardise the context as in training, and cut what lies far outside it."""
    return namespace(context).clip((context - fixed["centre"]) / fixed["scale"], -20, 20)
