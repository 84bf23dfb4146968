"""Stochastic volatility with stable shocks: y = mu + c exp(h / 2) x, where h = phi h' + tau e.

The working coordinates are -log(1 - phi) and the standard deviation of h, which the data tell nearly apart.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.families.stable import distribution
from emulators.families.stable import volatility_distribution as volatility
from emulators.families.stable.model import checked_alpha, draw_standard, stable_space
from emulators.models.autoregression import stationary_scores
from emulators.models.dependence import Series, steps_of
from emulators.models.feature import Feature
from emulators.models.model import BuiltIn
from emulators.models.scales import Scale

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


def _from_tau(values: Array) -> Array:
    theta = values.copy()
    with np.errstate(divide="ignore"):
        theta[..., -1] /= _innovation_share(values[..., -2])
    return theta


class StableSV(BuiltIn):
    """Location mu, scale c, skewness beta, alpha unless it is given, and the log variance's phi and tau."""

    name = "stable-sv"
    description = "returns whose volatility clusters; alpha in [1.2, 2], given or estimated"
    series = Series(rows_are_steps=True)
    min_observations = 100
    forecast_thetas = 48  # each filters the past

    def __init__(self, alpha: float | None = None) -> None:
        self.alpha = checked_alpha(alpha, ALPHA_RANGE)
        self.options = {"alpha": self.alpha}
        ranges = {"beta": (-1.0, 1.0), "alpha": ALPHA_RANGE, "phi": PHI.bounds, "spread": SPREAD_RANGE}
        space = stable_space(ranges, self.alpha, scales={"phi": PHI}, overshoot={"phi": 0.25})
        reported = {name: feature for name, feature in space.features.items() if name != "spread"}
        reported["tau"] = Feature("tau", _tau, bounds=SPREAD_RANGE, natural_ends=(0.0,))
        self.space = replace(space, reported=reported, inverse=_from_tau)

    def training_settings(self, rng: np.random.Generator, count: int) -> Array:
        settings = super().training_settings(rng, count)
        if self.alpha is not None:
            settings[rng.random(count) < GAUSSIAN_SHARE, -1] = 2
        return settings

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        column = dict(zip([*self.space.ranges, *self.space.conditions], settings.T[..., None]))
        scores = stationary_scores(rng, PHI.reported(column["phi"]), steps_of(covariates, n))
        shocks = draw_standard(rng, np.hstack([column["beta"], column["alpha"]]), n)
        return np.exp(column["spread"].astype(np.float32) / 2 * scores) * shocks

    def _alpha(self, theta: Array) -> Any:
        return theta[..., 3] if self.alpha is None else self.alpha

    def distribution(self, theta: Array) -> Any:
        from emulators.families.frozen import frozen

        return frozen(
            volatility.VolatilityDistribution(self._alpha(theta), theta[2], theta[-1]),
            self.name,
            theta[0],
            np.exp(theta[1]),
        )

    def quantile(self, probability: float, theta: Array, mean: bool = False) -> Array:
        shape = theta[..., 2], self._alpha(theta), theta[..., -1], self.alpha is not None
        return theta[..., 0] + np.exp(theta[..., 1]) * volatility.beyond(probability, *shape, mean)

    def shortfall(self, probability: float, theta: Array) -> Array:
        return self.quantile(probability, theta, mean=True)

    def mean(self, theta: Array) -> Array:
        """The volatility exp(h / 2) is lognormal, and independent of the shock."""
        return theta[..., 0] + np.exp(theta[..., 1] + theta[..., -1] ** 2 / 8) * distribution.mean(
            theta[..., 2], self._alpha(theta)
        )

    def draw_ahead(
        self, rng: np.random.Generator, thetas: Array, count: int, past: Array | None, steps: Array
    ) -> Iterator[Array]:
        assert past is not None
        mu, scale, beta, spread = thetas[:, :1], np.exp(thetas[:, 1:2]), thetas[:, 2], thetas[:, -1]
        alpha, phi = np.broadcast_to(self._alpha(thetas), len(thetas)), PHI.reported(thetas[:, -2])
        chances = volatility.next_scores((past[-MEMORY:] - mu) / scale, alpha, beta, phi, spread)
        scores = np.array([rng.choice(volatility.FILTER_SCORES, count, p=row) for row in chances])
        shocks, changes = draw_standard(rng, np.c_[beta, alpha], count), rng.standard_normal(scores.shape)
        for step in steps:
            kept = phi[:, None] ** (step - 1)
            yield mu + scale * np.exp(spread[:, None] / 2 * (kept * scores + np.sqrt(1 - kept**2) * changes)) * shocks

    def notes(self, theta: Array) -> list[str]:
        if self.alpha == 2:
            return ["At alpha = 2 the shocks are Gaussian and beta is not identified: its interval is the whole range."]
        return []
