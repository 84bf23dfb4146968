"""The coordinates of theta that follow the data's units, and a block's own centre and scale."""

import numpy as np

from emulators.arrays import Array, namespace


class Units:
    """No such coordinates. Each subclass is one way in which a change of units acts on the data and on theta."""

    names: tuple[str, ...] = ()
    standard = 0.0
    """The coordinates' value in standard units."""
    lowest = -np.inf
    are_location_and_scale = False

    def apply(self, data: Array, theta: Array) -> Array:
        """Carry data sets (m, n, ...) from standard units to those of theta (m, p)."""
        return data

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        """Return the same change for estimates, which is x to offset + factor * x (..., p)."""
        return np.zeros_like(theta), np.ones_like(theta)

    def standardize(self, blocks: Array) -> tuple[Array, Array]:
        """Return blocks (m, n, ...) in units of their own, and the coordinates (m, e) that lead back."""
        return blocks, np.zeros((len(blocks), 0))


class LocationScale(Units):
    """y = mu + sigma x. The coordinates are mu and log sigma."""

    are_location_and_scale = True

    def __init__(self, location: str = "mu", scale: str = "sigma") -> None:
        self.names = (location, scale)

    def apply(self, data: Array, theta: Array) -> Array:
        if not theta[:, :2].any():
            return data
        location, log_scale = theta[:, :2].T.reshape((2, -1) + (1,) * (data.ndim - 1))
        return location + np.exp(log_scale) * data

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        offset, factor = super().offset_and_factor(theta)
        offset[..., :2], factor[..., 0] = theta[..., :2], np.exp(theta[..., 1])
        return offset, factor

    def standardize(self, blocks: Array) -> tuple[Array, Array]:
        centre, scale = centre_and_scale(np.sort(blocks.reshape(len(blocks), -1).astype(float)))
        return ((blocks.T - centre[:, 0]) / scale[:, 0]).T, np.hstack([centre, np.log(scale)])


class Location(Units):
    """y = mu + x, for a model with no other parameter."""

    names = ("mu",)

    def apply(self, data: Array, theta: Array) -> Array:
        return theta + data

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        return theta, np.ones_like(theta)

    def standardize(self, blocks: Array) -> tuple[Array, Array]:
        mean = blocks.mean(axis=1, keepdims=True)
        return blocks - mean, mean


class Rate(Units):
    """y = x / rate, for a model with no other parameter."""

    names, standard, lowest = ("rate",), 1.0, 0.0

    def apply(self, data: Array, theta: Array) -> Array:
        return data / theta

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        return np.zeros_like(theta), theta

    def standardize(self, blocks: Array) -> tuple[Array, Array]:
        mean = blocks.mean(axis=1, keepdims=True)
        return blocks / mean, 1 / mean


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
