"""The g-and-k density, read from a table of its quantile function Q.

Inverting the formula is slow. For some k < 0 it is also wrong: the formula turns back on itself, and the true density
has spikes. So u(z) = asinh Q(z) is kept as a cubic spline in the normal score z, g and k. Where the formula turns back,
Q is the true quantile function, with its slope kept above zero. At the z where u(z) = asinh x, the density is then

    f(x) = phi(z) / (u'(z) sqrt(1 + x^2)).
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from emulators.arrays import Array
from emulators.families.by_quantiles import OfShape
from emulators.families.g_and_k import distribution
from emulators.families.g_and_k.distribution import transform
from emulators.models.family import ContinuousFamily, Derivatives, Shape, Shortfall
from emulators.models.quantity import Quantity
from emulators.models.scales import Scale
from emulators.normal import normal_cdf

RANGES = {"g": (-5.0, 5.0), "k": (-0.5, 5.0)}
NATURAL_ENDS = {"k": (-0.5,)}
HEAVY_TAILS = Shortfall("k", 2.0, 150, 0.86)
"""Few rows with such tails hardly determine g, on which the null depends. See `benchmarks/regression.py folded`."""

CELLS, SPACING = 64, 1 / 6
"""The table's cells in z, which reach 5.3 on each side. Beyond them u is continued as a straight line."""
G_CELLS, K_CELLS, K_OFFSET = 80, 64, 0.8
"""Its cells in g, and in log(k + K_OFFSET), which crowds them where the formula turns back."""
LEAST_SLOPE, SMOOTHED_BELOW = 0.05, -0.1
"""Q's slope s becomes sqrt(s^2 + LEAST_SLOPE^2). That sets in between k = 0 and here, just before the first turn."""
FINER = 8
"""The true quantile function is found by sorting the formula's values at this many points to a cell."""
NEWTON_STEPS = (1, 3)
"""To invert a cell's cubic: for k >= 0, and otherwise, when it may have a sharp bend."""
GUESS_SCORES, LEAST_GUESS_OF_K = (0.5, 1.3), 0.1
"""A first guess uses the quantiles at these normal scores. It keeps clear of the spikes that a negative k gives."""
PADDING = 6
"""The table is continued by this many cells in each direction, so that its spline does not flatten at the ends."""
POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], dtype=np.float32) / 6
"""From the four B-spline coefficients around a cell to those of 1, t, t^2 and t^3 within it."""
_EXPONENTS = np.arange(4, dtype=np.float32)
_AROUND = ((K_CELLS + 3) * np.arange(4)[:, None] + np.arange(4)).ravel()
_K_ENDS = np.log(np.add(RANGES["k"], K_OFFSET))
_G_STEP, _K_STEP = float(np.ptp(RANGES["g"]) / G_CELLS), float(np.ptp(_K_ENDS) / K_CELLS)


def _smoothed_quantiles(z: Array, g: Array, k: float) -> Array:
    """Return Q (g, z) for one k < 0."""
    from scipy.special import ndtri

    fine = np.arange(z[0] - 1, z[-1] + 1, SPACING / FINER)
    mass = np.exp(-fine * fine / 2) / np.exp(-fine * fine / 2).sum()
    values = transform(fine, g[:, None], k)
    order = np.argsort(values, axis=1, kind="stable")
    below, above = np.cumsum(mass[order], axis=1), np.cumsum(mass[order][:, ::-1], axis=1)[:, ::-1]
    scores = np.copysign(ndtri(np.minimum(below, above) - mass[order] / 2), below - above)
    # Only the change that sorting makes is interpolated, so the formula stays exact where it does not turn back.
    change = np.array(
        [np.interp(z, at, row[rank]) - np.interp(z, fine, row) for at, row, rank in zip(scores, values, order)]
    )
    turns = (np.diff(values) < 0).any(axis=1, keepdims=True)
    rises = np.diff(transform(z, g[:, None], k) + turns * change)
    share = min(k / SMOOTHED_BELOW, 1)
    rises = np.hypot(rises, SPACING * LEAST_SLOPE * share**2 * (3 - 2 * share))
    quantiles = np.cumsum(np.pad(rises, ((0, 0), (1, 0))), axis=1)
    return quantiles - quantiles[:, [len(z) // 2]]


@cache
def _table() -> Array:
    """Return the B-spline coefficients of u: (G_CELLS + 3, K_CELLS + 3, CELLS + 3)."""
    from scipy.ndimage import spline_filter

    z = SPACING * np.arange(-CELLS // 2, CELLS // 2 + 1)
    g = RANGES["g"][0] + _G_STEP * np.arange(-PADDING, G_CELLS + PADDING + 1)
    ks = np.exp(_K_ENDS[0] + _K_STEP * np.arange(K_CELLS + 1)) - K_OFFSET
    quantiles = np.stack([transform(z, g[:, None], k) if k >= 0 else _smoothed_quantiles(z, g, k) for k in ks], axis=1)
    padded = np.pad(np.arcsinh(quantiles), [(0, 0), (PADDING,) * 2, (PADDING,) * 2], "reflect", reflect_type="odd")
    coefficients = spline_filter(padded)[(slice(PADDING - 1, 1 - PADDING),) * 3]
    # A spline overshoots at a corner. Rising coefficients keep it rising.
    least_rises = SPACING * LEAST_SLOPE / 8 * np.arange(CELLS + 3)
    return (np.maximum.accumulate(coefficients - least_rises, axis=2) + least_rises).astype(np.float32)


def _cubics(g: Array, k: Array) -> Array:
    """Return, for c shapes, each cell's cubic (3, 4, c * CELLS) for u, for du / dg and for du / dk."""
    places = np.array([(g - RANGES["g"][0]) / _G_STEP, (np.log(k + K_OFFSET) - _K_ENDS[0]) / _K_STEP])
    cells = np.maximum(np.minimum(places.astype(np.intp), [[G_CELLS - 1], [K_CELLS - 1]]), 0)
    powers = (places - cells).astype(np.float32)[..., None] ** _EXPONENTS
    (in_g, in_k), (by_g, by_k) = powers @ POWERS, powers[..., :3] * _EXPONENTS[1:] @ POWERS[1:]
    by_g, by_k = by_g / _G_STEP, by_k / (_K_STEP * (k + K_OFFSET).astype(np.float32))[:, None]
    weights = np.stack([in_g, by_g, in_g], axis=1)[..., None] * np.stack([in_k, in_k, by_k], axis=1)[:, :, None]
    around = (cells[0] * (K_CELLS + 3) + cells[1])[:, None] + _AROUND
    splines = (weights.reshape(-1, 3, 16) @ _table().reshape(-1, CELLS + 3).take(around, axis=0)).swapaxes(0, 1)
    return POWERS @ np.stack([splines[..., start : start + CELLS] for start in range(4)], axis=1).reshape(3, 4, -1)


def _cubic(powers: Array, t: Array) -> tuple[Array, Array]:
    """Return a cubic's value and slope, by Horner's rule."""
    slope = powers[3] * t
    value = slope + powers[2]
    slope += value
    value *= t
    value += powers[1]
    slope *= t
    slope += value
    value *= t
    value += powers[0]
    return value, slope


class GAndKFamily(ContinuousFamily):
    """Location mu, scale sigma, skewness g and kurtosis k, with c = 0.8."""

    name = "g-and-k"
    shapes: Mapping[str, Scale] = {name: Scale("linear", ends) for name, ends in RANGES.items()}
    typical: Mapping[str, float] = {"g": 0.0, "k": 0.5}
    rows_per_coefficient = 2
    natural_ends = NATURAL_ENDS
    precision = np.float32
    shortfalls = (HEAVY_TAILS,)

    def quantile(self, z: Array, shape: Shape) -> Array:
        """This is the formula, which gives the law whether it turns back or not."""
        return transform(z, *shape)

    def first_guess(self, x: Array, all_exact: bool) -> Array | None:
        """Match the median, and the half sums and differences of two pairs of quantiles (Hoaglin, 1985)."""
        if not all_exact:
            return None
        z = np.array(GUESS_SCORES)
        places = np.rint((x.shape[1] - 1) * normal_cdf(np.r_[-z, 0, z])).astype(int)
        lower, (median,), upper = np.split(np.sort(x)[:, places].T.astype(float), [2, 3])
        spreads = np.maximum(upper - lower, 1e-6) / (2 * z[:, None])  # sigma (1 + z^2)^k
        skews = (upper + lower - 2 * median) / np.maximum(upper - lower, 1e-6) / distribution.ASYMMETRY  # tanh(g z / 2)
        g = np.mean(2 * np.arctanh(np.clip(skews, -0.9, 0.9)) / z[:, None], axis=0)
        k = np.clip(np.log(spreads[1] / spreads[0]) / np.diff(np.log1p(z**2)), LEAST_GUESS_OF_K, RANGES["k"][1])
        return np.c_[median, np.log(spreads[0]) - k * np.log1p(z[0] ** 2), g, k]

    def function_for(self, quantity: Quantity) -> OfShape:
        """Where the formula turns back, it is not the law's quantile function."""
        if quantity.kind == "mean":
            return lambda shape: distribution.mean(*shape)
        function = distribution.quantile if quantity.kind == "quantile" else distribution.shortfall
        return lambda shape: function(quantity.probability, *shape)

    def derivatives_with_score(self, x: Array, shape: Shape) -> tuple[Derivatives, Derivatives]:
        g, k = np.broadcast_arrays(*shape)
        cubics, root = _cubics(g.ravel(), k.ravel()), np.sqrt(1 + x * x)
        u = np.copysign(np.log(np.abs(x) + root), x)  # asinh x, but several times as fast

        # Find the cell by bisection, and the place t within it by Newton's method.
        first_cell, starts = CELLS * np.arange(g.size).reshape(g.shape), cubics[0, 0]
        within = (u >= starts.take(first_cell + CELLS // 2)) * np.uint8(CELLS // 2)
        for stride in CELLS >> np.arange(2, CELLS.bit_length(), dtype=np.uint8):
            within += (u >= starts[stride:].take(first_cell + within, mode="clip")) * stride
        own, by_g, by_k = cubics.take(first_cell + within, axis=2, mode="clip")
        t = np.clip((u - own[0]) / (own[1] + own[2] + own[3]), 0, 1)
        value, slope = _cubic(own, t)
        for _ in range(NEWTON_STEPS[int(k.min() < 0)]):
            t = np.clip(t + (u - value) / slope, 0, 1)
            value, slope = _cubic(own, t)
        t_by_u = 1 / slope
        rest = (u - value) * t_by_u  # the last step, which beyond the table is the straight line
        z = SPACING * (t + rest + within - CELLS // 2)

        bend = (2 * own[2] + 6 * own[3] * t) * t_by_u * (np.abs(rest) < 1)
        t_by_x, log_density_by_t = t_by_u / root, -SPACING * z - bend
        log_density = np.log(t_by_x * float(SPACING / np.sqrt(2 * np.pi))) - z * z / 2
        density = Derivatives(log_density, log_density_by_t * t_by_x - x / (root * root), [])
        score = Derivatives(z, SPACING * t_by_x, [])
        for powers in (by_g, by_k):
            u_by_shape, slope_by_shape = _cubic(powers, t)
            minus_t_by_shape = (u_by_shape + slope_by_shape * rest) * t_by_u
            density.by_shape.append(-log_density_by_t * minus_t_by_shape - slope_by_shape * t_by_u)
            score.by_shape.append(-SPACING * minus_t_by_shape)
        return density, score

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        return self.derivatives_with_score(x, shape)[0]

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives_with_score(x, shape)[0].value

    def normal_score(self, x: Array, shape: Shape) -> Array:
        return self.derivatives_with_score(x, shape)[1].value
