"""A block's own units: a centre and a scale that outliers and ties cannot upset."""

from emulators.arrays import Array, namespace


def _quantile(ordered: Array, probability: float) -> Array:
    index, part = divmod(probability * (ordered.shape[-1] - 1), 1)
    return (1 - part) * ordered[..., int(index)] + part * ordered[..., int(index) + 1]


def centre_and_scale(ordered: Array) -> tuple[Array, Array]:
    """Return the median and interquartile range (..., 1) of sorted rows; under ties, a wider range or 1."""
    xp = namespace(ordered)
    scale = _quantile(ordered, 0.75) - _quantile(ordered, 0.25)
    wider_range = (_quantile(ordered, 0.95) - _quantile(ordered, 0.05)) / 2
    whole_range = ordered[..., -1] - ordered[..., 0]
    for fallback in (wider_range, whole_range, 1):
        scale = xp.where(scale > 0, scale, fallback)
    return _quantile(ordered, 0.5)[..., None], scale[..., None]
