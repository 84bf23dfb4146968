"""The g-and-k model whose log scale is a B-spline in time.

The basis sums to one, so the mean coefficient is an ordinary log scale. The other working coordinates are orthonormal
(cosine) contrasts of the coefficients, which a change of units leaves alone.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from emulators import encoding
from emulators.arrays import Array, namespace
from emulators.errors import InputError, require_count
from emulators.feature import Feature
from emulators.model import Model
from emulators.models import g_and_k

CONTRAST_RANGE = (-3.0, 3.0)
OVERSHOOT = (0.6, 3.0)
"""For the first and the last contrast: about three standard errors, and the data say least about the wiggliest."""
SPIKE = 4.0
"""A coefficient this far from the mean of them all can be under-covered, though its contrasts are in range."""
RIDGE = 0.4
"""About the variance of one log residual over that of one contrast."""


class SplineGAndK(Model):
    """Location mu, coefficients b1, b2, ... of the log scale, skewness g and kurtosis k."""

    name = "spline-g-and-k"
    description = "g-and-k with a scale that varies smoothly in time"
    needs_time = True
    min_observations = 120
    knots = g_and_k.KNOTS
    rough_below = 0.0
    background = True

    def __init__(self, degree: int = 4, knots: Sequence[float] = (1 / 3, 1 / 2, 2 / 3)) -> None:
        self.degree = require_count("degree", degree, 1, 7)
        self.interior = [float(knot) for knot in knots]
        if not np.all(np.diff([0, *self.interior, 1]) > 0):
            raise InputError(f"knots must increase, strictly between 0 and 1; got {self.interior}.")
        self.options = {"degree": self.degree, "knots": self.interior}
        size = self.degree + 1 + len(self.interior)
        self.contrasts = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(1, size)))
        self.ranges = {f"contrast{j}": CONTRAST_RANGE for j in range(1, size)} | g_and_k.RANGES
        self.overshoot = dict(zip(self.ranges, np.linspace(*OVERSHOOT, size - 1).tolist()))

    def basis(self, position: Array) -> Array:
        """Return the B-splines (n, size) at positions in [0, 1]."""
        from scipy.interpolate import BSpline

        knots = np.array([0.0] * (self.degree + 1) + self.interior + [1.0] * (self.degree + 1))
        return BSpline.design_matrix(np.clip(position, 0, 1), knots, self.degree).toarray()

    def time_covariates(self, position: Array) -> Array:
        return self.basis(position) @ self.contrasts

    def training_covariates(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        """Draw time points that are even, or uneven with gaps."""
        cells = 64
        density = np.ones(cells)
        if rng.random() < 0.5:
            density = np.exp(np.interp(np.arange(cells), np.linspace(0, cells, 5), rng.normal(0, 0.6, 5)))
            for _ in range(rng.integers(0, 3)):
                start = rng.integers(1, cells - 2)
                density[start : min(start + rng.integers(1, 20), cells - 1)] = 0
        edges = np.concatenate([[0], np.cumsum(density + 1e-9)])
        total = sum(sizes) * int(rng.choice([1, 2, 4]))
        position = np.interp(
            rng.permutation(total)[: sum(sizes)] / (total - 1), edges / edges[-1], np.arange(cells + 1)
        )
        return list(np.split(self.time_covariates(position / cells), np.cumsum(sizes)[:-1]))

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        assert covariates is not None
        scale = namespace(shape).exp((shape[:, :-2] @ covariates.T).astype(np.float32))
        return scale * g_and_k.draw_standard(rng, shape[:, -2:], n)

    @cached_property
    def features(self) -> dict[str, Feature]:
        plain = self.coordinate_features()
        coefficients = {
            f"b{j}": Feature(f"b{j}", np.concatenate([[0, 1], row, [0, 0]])) for j, row in enumerate(self.contrasts, 1)
        }
        return {"mu": plain["mu"], **coefficients, "g": plain["g"], "k": plain["k"]}

    def from_features(self, values: Array) -> Array:
        coefficients = values[..., 1:-2]
        middle = [coefficients.mean(axis=-1, keepdims=True), coefficients @ self.contrasts]
        return np.concatenate([values[..., :1], *middle, values[..., -2:]], axis=-1)

    def notes(self, theta: Array) -> list[str]:
        notes = g_and_k.monotonicity_notes(*theta[-2:])
        # Estimates are noisy, so each limit has about a standard error of slack.
        contrasts, slack = theta[2:-2], np.array(list(self.overshoot.values())) / 3
        if (np.abs(contrasts) > CONTRAST_RANGE[1] + slack).any() or np.abs(self.contrasts @ contrasts).max() > SPIKE:
            notes.append(
                "The scale curve seems to vary more than the model's range allows, and the guarantee does not reach "
                "past that range. Fit a shorter span of time."
            )
        if theta[-1] < -0.2:
            notes.append(
                "With k this far below zero, the intervals for the scale curve can be too short, above all with "
                "several blocks. Check your case with a coverage study."
            )
        return notes

    def encode(self, blocks: Array, covariates: Array | None, units: Array) -> encoding.Encoded:
        """Take out a rough location and scale curve, and let the network correct them.

        The correction is predicted in coordinates that whiten this block's design, so one network serves any times.
        """
        assert covariates is not None
        xp = namespace(blocks)
        (m, n), q = blocks.shape, covariates.shape[1]
        middle = covariates.mean(axis=0)
        design = covariates - middle
        inverse_root = xp.linalg.cholesky(design.T @ design + RIDGE * xp.eye(q))
        root = xp.linalg.inv(inverse_root).T
        whitened = (design @ root).astype(xp.float32)

        order = xp.argsort(blocks, axis=-1)
        ordered = xp.take_along_axis(blocks, order, axis=-1)
        centre, unit = encoding.centre_and_scale(ordered)
        values, ordered = encoding.standardize(blocks, centre, unit), encoding.standardize(ordered, centre, unit)
        shift, scale = values[:, :1] * 0, values * 0 + 0.05
        for step in range(4):
            size = xp.log(xp.abs(values - shift) + 0.2 * scale + 1e-9)
            level, curve = size.mean(axis=1, keepdims=True), size @ whitened
            scale = xp.exp(xp.clip(level + curve @ whitened.T, -20, 20))
            if step in (1, 2):  # the median, weighted by precision
                weight = xp.take_along_axis(1 / scale, order, axis=-1)
                above = xp.cumsum(weight, axis=1) / weight.sum(axis=1, keepdims=True)
                share = xp.diff(xp.clip(above, 0.45, 0.55), axis=1, prepend=xp.full((m, 1), 0.45, dtype=above.dtype))
                shift = 10 * (share * ordered).sum(axis=1, keepdims=True)

        residuals = encoding.compress(encoding.standardize(values, shift, scale))
        typical = (1 / scale**2).mean(axis=1, keepdims=True) ** -0.5
        relative = typical / scale
        contrasts = curve @ root.T
        points = xp.stack([residuals, encoding.rank_scores(residuals), relative], axis=-1)
        shared = xp.concatenate([xp.full((1, n), 1 / n, dtype=xp.float32), whitened.T / 3])
        uneven = (relative - relative.mean(axis=1, keepdims=True))[:, None] / (3 * n**0.5)
        pooling = xp.concatenate([xp.broadcast_to(shared, (m, q + 1, n)), uneven], axis=1)
        context = [
            encoding.quantile_features(xp.sort(residuals, axis=-1)),
            contrasts,
            contrasts @ root,
            relative @ whitened / n**0.5,
            relative.mean(axis=1, keepdims=True),
            xp.tile(xp.log(root.diagonal()), (m, 1)),
        ]
        leading = [centre + unit * shift, xp.log(unit) + level - (contrasts @ middle)[:, None], contrasts]
        offset, factor = encoding.box_frame(self.box[:, -2:], leading, unit * typical)
        lift = xp.concatenate([xp.zeros((1, q)), -(middle @ root)[None], root - xp.eye(q), xp.zeros((2, q))])
        mixing = xp.eye(q + 4) + xp.pad(lift, ((0, 0), (2, 2)))
        return encoding.Encoded(points, pooling, xp.concatenate(context, axis=1), offset, factor, mixing)
