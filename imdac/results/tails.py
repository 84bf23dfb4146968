"""The contours of quantiles and means that are not just any number: whole, or zero, or infinite; and of chances."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from imdac.engine.calibration import Calibration
from imdac.engine.ranking import level_sets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile
from imdac.results.marginal import DEFAULT_LEVEL, Hypothesis, Interval, Marginal, ends, numbers

NEGLIGIBLE = 2e-12
"""About the chance beyond a family's TRUSTED_SCORE."""


@dataclass(frozen=True)
class NoMean:
    """The possibility that a tail has no mean, whether it has none at the estimate, its side, and why.

    The side is -1 or 1; or 0, if neither tail may have a mean, so that the law's is not even infinite.
    """

    possibility: float
    at_estimate: bool
    side: int
    reason: str


class HeavyMean(Marginal):
    """A mean, or that beyond a quantile, which may not exist.

    Near a law with no mean, it changes too fast to be ranked, and all that is sure is that it lies beyond the
    quantile, or the median. So any value there is as possible as that law is.
    """

    def __init__(
        self,
        target: Profile,
        ranking: Ranking,
        calibration: Calibration,
        no_mean: NoMean,
        quantile: Callable[[], Marginal],
    ) -> None:
        super().__init__(target, ranking, calibration)
        self._no_mean, self._quantile = no_mean, quantile
        if no_mean.at_estimate:
            self.estimate = no_mean.side * np.inf if no_mean.side else np.nan

    def _contour(self, working: Array) -> Array:
        own = super()._contour(working)
        if (own >= self._no_mean.possibility).all():
            return own
        if not self._no_mean.side:
            return np.maximum(own, self._no_mean.possibility)
        quantile = self._quantile()
        beyond = np.where(self._no_mean.side * (working - quantile.estimate) >= 0, 1, quantile.contour(working))
        return np.maximum(own, np.minimum(self._no_mean.possibility, beyond))

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        if self._no_mean.possibility <= 1 - self._calibration.require_level(level):
            return super().confidence_set(level)
        if not self._no_mean.side:
            return [(-np.inf, np.inf)]
        quantile = self._quantile()
        low, high = sorted((quantile.estimate, self._no_mean.side * np.inf))
        pieces = [*super().confidence_set(level), *quantile.confidence_set(level), (low, high)]
        return level_sets.merged(np.array(sorted(pieces)))

    def _why_unbounded(self, level: float) -> str:
        return self._no_mean.reason if self._no_mean.possibility > 1 - level else super()._why_unbounded(level)


class WholeQuantile(Marginal):
    """A quantile of counts. It is ranked through a smooth stand-in, which lies within a `slack` of it."""

    def __init__(self, target: Profile, ranking: Ranking, calibration: Calibration, slack: float) -> None:
        super().__init__(target, ranking, calibration)
        self.estimate, self._slack = float(np.rint(self.estimate)) + 0.0, slack * (1 - 1e-9)

    def contour(self, values: ArrayLike) -> Array:
        array = numbers(values)
        return super().contour(np.clip(self._centre, array - self._slack, array + self._slack))

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        pieces = np.reshape(super().confidence_set(level), (-1, 2))
        return level_sets.merged(np.c_[np.ceil(pieces[:, 0] - self._slack), np.floor(pieces[:, 1] + self._slack)] + 0.0)

    def possibility(self, hypothesis: Hypothesis) -> float:
        low, high = ends(self.name, hypothesis)
        return super().possibility((low - self._slack, high + self._slack))


class AmongZeros(Marginal):
    """A quantile, or the mean below one, of a law with a mass at zero. A negative stand-in ranks each zero."""

    def __init__(self, target: Profile, ranking: Ranking, calibration: Calibration) -> None:
        super().__init__(target, ranking, calibration)
        self.estimate = max(self.estimate, 0.0)

    def contour(self, values: ArrayLike) -> Array:
        array = numbers(values)
        return np.where(array > 0, super().contour(array), np.where(array == 0, self.possibility(0), 0))

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        return level_sets.merged(np.maximum(np.reshape(super().confidence_set(level), (-1, 2)), 0))

    def possibility(self, hypothesis: Hypothesis) -> float:
        low, high = ends(self.name, hypothesis)
        return 0.0 if high < 0 else super().possibility((low if low > 0 else None, high))


class Chance(Marginal):
    """A chance of exceeding a value. Within NEGLIGIBLE of 0 or 1, it is ranked through a stand-in, so all are alike."""

    def contour(self, values: ArrayLike) -> Array:
        array = numbers(values)
        low, high = (array >= 0) & (array <= NEGLIGIBLE), (array >= 1 - NEGLIGIBLE) & (array <= 1)
        found = super().contour(array)
        for rows in (low, high):
            found = np.where(rows, self.possibility(array[rows].flat[0]), found) if rows.any() else found
        return found

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        return [_widened(*piece) for piece in super().confidence_set(level)]

    def possibility(self, hypothesis: Hypothesis) -> float:
        low, high = ends(self.name, hypothesis)
        return 0.0 if high < 0 or low > 1 else super().possibility(_widened(low, high))


def _widened(low: float, high: float) -> Interval:
    low = 0.0 if low <= NEGLIGIBLE else min(low, 1 - NEGLIGIBLE)
    return low, 1.0 if high >= 1 - NEGLIGIBLE else max(high, NEGLIGIBLE)
