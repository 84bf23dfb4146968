"""The g-and-k models whose normal scores are a stationary AR(1) series, with a constant scale or a spline."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.families.g_and_k.distribution import transform
from emulators.families.g_and_k.family import NATURAL_ENDS, RANGES
from emulators.families.g_and_k.model import GAndK
from emulators.families.g_and_k.spline import KNOTS, WITHIN, SplineGAndK
from emulators.models.autoregression import stationary_scores
from emulators.models.dependence import Series, random_steps, steps_of, with_steps
from emulators.models.scales import Scale
from emulators.models.space import ParameterSpace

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
    return transform(stationary_scores(rng, RHO.reported(shape[:, 2:]), steps), g, k)


class GAndKAR(GAndK):
    """The g-and-k parameters, and the lag-one correlation rho of the normal scores."""

    name = "g-and-k-ar"
    description = "a g-and-k series whose values follow on from each other"
    space = ParameterSpace(
        ranges=RANGES | {"rho": RHO.bounds},
        scales={"rho": RHO},
        natural_ends=NATURAL_ENDS,
        overshoot={"rho": OVERSHOOT},
    )
    series = Series()
    backend = "numpy"
    min_observations = 100

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return _draw(rng, settings, steps_of(covariates, n))


class SplineGAndKAR(SplineGAndK):
    """The spline model's parameters, and the lag-one correlation rho of the normal scores."""

    name = "spline-g-and-k-ar"
    description = "the same series, with a scale that varies smoothly in time"
    series = Series()
    backend = "numpy"
    former_defaults: Mapping[str, Any] = {}
    _others = GAndKAR.space
    _mildness = 2  # training on mild curves shrinks the estimate, so the null changes fastest near a flat one

    def __init__(self, degree: int = 4, knots: Sequence[float] = KNOTS, within: float = WITHIN) -> None:
        super().__init__(degree, knots, within)
        self.options = {**self.options, "within": self.within}

    def _training_curves(self, rng: np.random.Generator, count: int) -> Array:
        """Include mild curves, at the price of some shrinkage: without them, slow swings pass for a varying scale."""
        share = np.minimum(rng.random((count, 1)) / (1 - FULL_REACH_SHARE), 1)
        return share * super()._training_curves(rng, count)

    def training_covariates(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        steps = random_steps(rng, sum(sizes))
        whole = len(sizes) > 1 or rng.random() < WHOLE_SPAN_SHARE
        n_parts = 1 if whole else round(2 * (MOST_PARTS / 2) ** rng.random())
        position = (rng.integers(n_parts) + steps / steps[-1]) / n_parts
        return list(np.split(np.asarray(with_steps(self.time_covariates(position), steps)), np.cumsum(sizes)[:-1]))

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        assert covariates is not None
        scale = np.exp((settings[:, : self.n_contrasts] @ covariates[:, :-1].T).astype(np.float32))
        return scale * _draw(rng, settings[:, self.n_contrasts :], steps_of(covariates, n))
