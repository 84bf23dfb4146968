"""The chance of exceeding a value, for a law with no formula for it.

That chance is p just when the value is the 1 - p quantile. So its contour at p is that quantile's contour at the value.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.models.quantity import Quantity
from emulators.normal import chi_tail, normal_cdf, normal_quantile
from imdac.engine.calibration import Calibration
from imdac.results.marginal import DEFAULT_LEVEL, Hypothesis, Interval, Marginal, ends, numbers

RAREST = 1e-6
"""No quantile further out than this is asked for. If that one is not ruled out, nor is a chance of 0."""
STEP = 1.5
"""Quantiles are asked for at chances whose normal scores are about so many standard errors apart."""
FIRMLY_REJECTED = 4.0
"""After a p-value with this normal score, no further quantile is asked for."""


class FromQuantiles(Marginal):
    """The normal score of its contour is linear in that of the chance, between the quantiles that are asked for."""

    def __init__(
        self,
        quantity: Quantity,
        estimate: float,
        quantile: Callable[[float], Marginal],
        n: int,
        calibration: Calibration,
    ) -> None:
        self.name, self.estimate, self._calibration = str(quantity), estimate, calibration
        self._centre, self._farthest = float(_score(estimate)), -float(normal_quantile(RAREST))
        self._step = STEP * np.sqrt((1 + self._centre**2 / 2) / max(n, 1))  # as for a normal sample

        @cache
        def rejection(score: float, side: int) -> float:
            own = quantile(float(normal_cdf(-score)))
            is_beyond = side * (quantity.value - own.estimate) > 0
            return -float(normal_quantile(max(own.contour(quantity.value).item(), 1e-12) / 2)) if is_beyond else 0.0

        self._rejection = rejection

    def _side(self, side: int, distance: float, enough: float) -> tuple[Array, Array]:
        """Return distances from the centre on one side, and the contour's scores there, as far as one or the other."""
        distances, scores, room = [0.0], [0.0], self._farthest - side * self._centre
        while distances[-1] < min(distance, room) and scores[-1] < enough:
            distances.append(min(distances[-1] + max(self._step, distances[-1] / 2), room))
            scores.append(max(self._rejection(self._centre + side * distances[-1], side), scores[-1]))
        return np.array(distances), np.array(scores)

    def contour(self, values: ArrayLike) -> Array:
        array = numbers(values)
        gaps, found = _score(array) - self._centre, np.zeros(array.shape)
        for side in (-1, 1):
            curve = self._side(side, np.max(side * gaps, initial=0), FIRMLY_REJECTED)
            found = np.where(side * gaps > 0, np.interp(side * gaps, *curve), found)
        return np.where((array >= 0) & (array <= 1), chi_tail(1, found), 0.0)

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        critical, found = float(normal_quantile((1 + self._calibration.require_level(level)) / 2)), []
        for side in (-1, 1):
            distances, scores = self._side(side, np.inf, min(critical, FIRMLY_REJECTED))
            reach = np.interp(critical, scores[-2:], distances[-2:]) if scores[-1] >= critical else np.inf
            found.append(float(normal_cdf(self._centre + side * reach)))
        return [(found[0], found[1])]

    def noted_interval(self, level: float) -> tuple[Interval, list[str]]:
        return self.confidence_set(level)[0], []

    def possibility(self, hypothesis: Hypothesis) -> float:
        return float(self.contour(np.clip(self.estimate, *ends(self.name, hypothesis))))

    def necessity(self, hypothesis: Hypothesis) -> float:
        low, high = ends(self.name, hypothesis)
        opposite = [(None, low)] * (low > 0) + [(high, None)] * (high < 1)
        return 1 - max(map(self.possibility, opposite), default=0.0)


def _score(chance: Array | float) -> Array:
    return normal_quantile(np.clip(chance, RAREST, 1 - RAREST))
