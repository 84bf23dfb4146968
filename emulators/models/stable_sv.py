"""Stochastic volatility with stable shocks: y = mu + c exp(h / 2) x, where h = phi h' + tau e.

The working coordinates are -log(1 - phi) and the standard deviation of h, which the data tell nearly apart.
"""

from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.laws import volatility
from emulators.models import stable
from emulators.models.autoregression import stationary_scores
from emulators.models.feature import Feature
from emulators.models.model import Model
from emulators.models.scales import Scale
from emulators.models.steps import steps_of

ALPHA_RANGE = (volatility.LOWEST_ALPHA, 2.0)
PHI = Scale("persistence", (0.0, 0.995))
SPREAD_RANGE = (0.0, volatility.MOST_SPREAD)
MEMORY = 300
"""A forecast filters this many past values. Noisy as each is, earlier ones no longer count, even at the highest phi."""
GAUSSIAN_SHARE = 0.25
"""With alpha given, this share of training has alpha = 2: the textbook model, and the usual choice."""


def _innovation_share(persistence: Array) -> Array:
    """Return sqrt(1 - phi^2), for phi's working value."""
    remainder = np.exp(-persistence)
    return np.sqrt(np.abs(remainder * (2 - remainder)))


def _tau(theta: Array) -> Array:
    return theta[..., -1] * _innovation_share(theta[..., -2])


class StableSV(Model):
    """Location mu, scale c, skewness beta, alpha unless it is given, and the log variance's phi and tau."""

    name = "stable-sv"
    description = "returns whose volatility clusters; alpha in [1.2, 2], given or estimated"
    equivariant = ("mu", "c")
    series = True
    rows_are_steps = True
    jittable = False
    min_observations = 100
    has_formulas = dear_forecast = True
    natural_ends = stable.Stable.natural_ends | {"spread": (0.0,)}
    scales = {"phi": PHI}  # noqa: RUF012
    overshoot = {"phi": 0.25}  # noqa: RUF012

    def __init__(self, alpha: float | None = None) -> None:
        if alpha is not None and not (isinstance(alpha, Real) and ALPHA_RANGE[0] <= alpha <= ALPHA_RANGE[1]):
            raise InputError(f"alpha must be a number from 1.2 to 2, not {alpha!r}. Leave it out to estimate it.")
        self.alpha = None if alpha is None else float(alpha)
        self.options = {"alpha": self.alpha}
        self.ranges = {"beta": (-1.0, 1.0), "alpha": ALPHA_RANGE, "phi": PHI.bounds, "spread": SPREAD_RANGE}
        if self.alpha is not None:
            self.conditions, self.condition_values = {"alpha": self.ranges.pop("alpha")}, (self.alpha,)

    def training_settings(self, rng: np.random.Generator, count: int) -> Array:
        settings = super().training_settings(rng, count)
        if self.alpha is not None:
            settings[rng.random(count) < GAUSSIAN_SHARE, -1] = 2
        return settings

    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        column = dict(zip([*self.ranges, *self.conditions], shape.T[..., None]))
        scores = stationary_scores(rng, PHI.reported(column["phi"]), steps_of(covariates, n))
        shocks = stable.draw_standard(rng, np.hstack([column["beta"], column["alpha"]]), n)
        return np.exp(column["spread"].astype(np.float32) / 2 * scores) * shocks

    @cached_property
    def features(self) -> dict[str, Feature]:
        features = self.coordinate_features()
        del features["spread"]
        if self.alpha == 2:
            features["beta"] = replace(features["beta"], identified=False)
        return features | {"tau": Feature("tau", _tau, bounds=SPREAD_RANGE, natural_ends=(0.0,))}

    def from_features(self, values: Array) -> Array:
        theta = values.copy()
        with np.errstate(divide="ignore"):
            theta[..., -1] /= _innovation_share(values[..., -2])
        return theta

    def _alpha(self, theta: Array) -> Any:
        return theta[..., 3] if self.alpha is None else self.alpha

    def distribution(self, theta: Array) -> Any:
        from emulators.laws.frozen import frozen

        return frozen(
            volatility.VolatilityLaw(self._alpha(theta), theta[2], theta[-1]), self.name, theta[0], np.exp(theta[1])
        )

    def quantile(self, probability: float, theta: Array, mean: bool = False) -> Array:
        shape = theta[..., 2], self._alpha(theta), theta[..., -1], self.alpha is not None
        return theta[..., 0] + np.exp(theta[..., 1]) * volatility.beyond(probability, *shape, mean)

    def shortfall(self, probability: float, theta: Array) -> Array:
        return self.quantile(probability, theta, mean=True)

    def draw_next(self, rng: np.random.Generator, thetas: Array, count: int, past: Array | None) -> Array:
        if past is None:
            return super().draw_next(rng, thetas, count, past)
        mu, scale, beta, spread = thetas[:, :1], np.exp(thetas[:, 1:2]), thetas[:, 2], thetas[:, -1]
        alpha, phi = np.broadcast_to(self._alpha(thetas), len(thetas)), PHI.reported(thetas[:, -2])
        chances = volatility.next_scores((past[-MEMORY:] - mu) / scale, alpha, beta, phi, spread)
        scores = np.array([rng.choice(volatility.FILTER_SCORES, count, p=row) for row in chances])
        return mu + scale * np.exp(spread[:, None] / 2 * scores) * stable.draw_standard(rng, np.c_[beta, alpha], count)

    def notes(self, theta: Array, covariance: Array) -> list[str]:
        if self.alpha == 2:
            return ["At alpha = 2 the shocks are Gaussian and beta is not identified: its interval is the whole range."]
        return []
