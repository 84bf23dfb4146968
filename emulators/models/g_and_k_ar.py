"""The g-and-k models whose normal scores are a stationary AR(1) series, with a constant scale or a spline."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.models import g_and_k, spline_g_and_k
from emulators.models.autoregression import stationary_scores
from emulators.models.scales import Scale
from emulators.models.steps import random_steps, steps_of, with_steps

RHO = Scale("logit", (-0.9, 0.95), poles=(-1.0, 1.0))
"""Twice Fisher's z, on which the error of a correlation hardly depends on its value."""
OVERSHOOT = 0.4
"""On that scale: two standard errors, for the shortest series."""
WHOLE_SPAN_SHARE = 0.7
"""The share of the spline model's training series that fill the time span. The others are one block of several."""
MOST_PARTS = 16
FULL_REACH_SHARE = 0.25
"""The share of its training curves that have the full reach. The others' reach is uniform below that."""


def _draw(rng: np.random.Generator, shape: Array, steps: Array) -> Array:
    """Simulate (m, n) values with mu = 0 and sigma = 1, for g, k and rho's working value (m, 3)."""
    g, k = shape[:, :2].T[..., None].astype(np.float32)
    return g_and_k.transform(stationary_scores(rng, RHO.reported(shape[:, 2:]), steps), g, k)


class GAndKAR(g_and_k.GAndK):
    """The g-and-k parameters, and the lag-one correlation rho of the normal scores."""

    name = "g-and-k-ar"
    description = "a g-and-k series whose values follow on from each other"
    series = True
    jittable = False
    min_observations = 100
    ranges = g_and_k.RANGES | {"rho": RHO.bounds}
    scales = {"rho": RHO}  # noqa: RUF012
    overshoot = {"rho": OVERSHOOT}  # noqa: RUF012

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        return _draw(rng, shape, steps_of(covariates, n))


class SplineGAndKAR(spline_g_and_k.SplineGAndK):
    """The spline model's parameters, and the lag-one correlation rho of the normal scores."""

    name = "spline-g-and-k-ar"
    description = "the same series, with a scale that varies smoothly in time"
    series = True
    jittable = False
    scales = {"rho": RHO}  # noqa: RUF012
    former_defaults = {}  # noqa: RUF012

    def __init__(
        self, degree: int = 4, knots: Sequence[float] = spline_g_and_k.KNOTS, within: float = spline_g_and_k.WITHIN
    ) -> None:
        super().__init__(degree, knots, within)
        self.options["within"] = self.within
        self.ranges["rho"] = RHO.bounds
        self.overshoot = self.overshoot | {"rho": OVERSHOOT}

    def _training_curves(self, rng: np.random.Generator, count: int) -> Array:
        """Include mild curves, at the price of some shrinkage: without them, slow swings pass for a varying scale."""
        share = np.minimum(rng.random((count, 1)) / (1 - FULL_REACH_SHARE), 1)
        return share * super()._training_curves(rng, count)

    def _curve_sizes(self, rng: np.random.Generator, count: int) -> Array:
        """That shrinkage makes the null change fastest near a flat curve, so favour small sizes."""
        return rng.random((count, 1)) ** 2

    def training_covariates(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        steps = random_steps(rng, sum(sizes))
        whole = len(sizes) > 1 or rng.random() < WHOLE_SPAN_SHARE
        n_parts = 1 if whole else round(2 * (MOST_PARTS / 2) ** rng.random())
        position = (rng.integers(n_parts) + steps / steps[-1]) / n_parts
        return list(np.split(np.asarray(with_steps(self.time_covariates(position), steps)), np.cumsum(sizes)[:-1]))

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        assert covariates is not None
        scale = np.exp((shape[:, : self.n_contrasts] @ covariates[:, :-1].T).astype(np.float32))
        return scale * _draw(rng, shape[:, self.n_contrasts :], steps_of(covariates, n))
