"""The encoder for a data set that is one vector, in which each place has a meaning of its own."""

import numpy as np

from emulators.arrays import Array, Weights, namespace
from emulators.models.units import centre_and_scale
from emulators.networks.encoding import Encoded, box_frame, compress, standardize

FEWEST_FOR_A_SET = 5
"""A block of fewer observations has no useful quantiles, and is taken as one vector."""
FINER = 30
"""Values are compressed twice: in their usual units, and in ones this much smaller, which shows counts near zero."""


def views(blocks: Array, location_scale: bool) -> tuple[Array, list[Array]]:
    """Return each vector with its running totals and its sorted values (m, 3 k); and any centre and scale (m, 1)."""
    xp = namespace(blocks)
    values, units = blocks.reshape(len(blocks), -1), []
    if location_scale:
        units = list(centre_and_scale(xp.sort(values, axis=1)))
        values = standardize(values, *units)
    return xp.hstack([values, xp.cumsum(values, axis=1), xp.sort(values, axis=1)]), units


def measure_places(blocks: Array, location_scale: bool) -> Array:
    """Return a typical centre and scale (2, 3 k) of each place in the `views`."""
    return np.hstack(centre_and_scale(np.sort(views(blocks, location_scale)[0].T))).T.astype(float)


def encode_vector(blocks: Array, fixed: Weights, box: Array, location_scale: bool) -> Encoded:
    """Encode blocks (m, n, ...). The whole vector is context, so there is one point, and it says nothing."""
    xp, m = namespace(blocks), len(blocks)
    values, units = views(blocks, location_scale)
    centre, scale = fixed["places"]
    context = xp.hstack(
        [compress(standardize(values, centre, scale)), compress(standardize(values, 0 * centre, scale / FINER))]
    )
    if units:
        offset, factor = box_frame(box, [units[0], xp.log(units[1])], units[1])
    else:
        offset, factor = box_frame(box, [xp.zeros((m, 0))], None)
    points, pooling = xp.zeros((m, blocks.shape[1], 1), dtype=xp.float32), xp.ones((1, 1, blocks.shape[1]), xp.float32)
    return Encoded(points, pooling, context, offset, factor, xp.eye(offset.shape[1]))
