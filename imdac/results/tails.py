"""The contour of a quantile or of a shortfall, which can be a whole number, or infinite."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.families.numerics import tail_of
from emulators.likelihood.model import RegressionModel
from emulators.models.family import ContinuousFamily
from emulators.models.model import Model
from emulators.normal import normal_quantile
from imdac.engine.calibration.contracts import Calibration
from imdac.engine.ranking import level_sets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile
from imdac.results.marginal import DEFAULT_LEVEL, Hypothesis, Interval, Marginal, ends, numbers


@dataclass(frozen=True)
class NoMean:
    """The possibility that a tail has no mean, whether it has none at the estimate, its side (-1 or 1), and why."""

    possibility: float
    at_estimate: bool
    side: int
    reason: str


PLAUSIBLE_REACH, HEAVIEST = 2.5, 0.7
"""In standard errors; and the largest tail index at which a long sample still gives a usable mean."""


class Shortfall(Marginal):
    """A mean beyond a quantile, which may not exist.

    Near a law with no mean, the shortfall changes too fast to be ranked, and all that is sure is that it lies beyond
    the quantile. So any value there is as possible as that law is.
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
        self.estimate = no_mean.side * np.inf if no_mean.at_estimate else self.estimate

    def _contour(self, working: Array) -> Array:
        own = super()._contour(working)
        if (own >= self._no_mean.possibility).all():
            return own
        quantile = self._quantile()
        beyond = np.where(self._no_mean.side * (working - quantile.estimate) >= 0, 1, quantile.contour(working))
        return np.maximum(own, np.minimum(self._no_mean.possibility, beyond))

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        pieces, side = super().confidence_set(level), self._no_mean.side
        if self._no_mean.possibility > 1 - level:
            quantile = self._quantile()
            low, high = sorted((quantile.estimate, side * np.inf))
            return level_sets.merged(np.array(sorted([*pieces, *quantile.confidence_set(level), (low, high)])))
        return pieces

    def _why_unbounded(self, level: float) -> str:
        return self._no_mean.reason if self._no_mean.possibility > 1 - level else super()._why_unbounded(level)


class WholeQuantile(Marginal):
    """A quantile of counts. It is ranked through a smooth stand-in, which lies within one of it."""

    def __init__(self, target: Profile, ranking: Ranking, calibration: Calibration) -> None:
        super().__init__(target, ranking, calibration)
        self.estimate = float(np.rint(self.estimate))

    def contour(self, values: ArrayLike) -> Array:
        array = numbers(values)
        return super().contour(np.clip(self._centre, array - 1, array + 1))

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        pieces = [(np.floor(low), np.ceil(high)) for low, high in super().confidence_set(level)]
        return level_sets.merged(np.reshape(pieces, (-1, 2)))

    def possibility(self, hypothesis: Hypothesis) -> float:
        low, high = ends(self.name, hypothesis)
        return super().possibility((low - 1, high + 1))


def require_mean(model: Model, ranking: Ranking, probability: float) -> None:
    """Refuse a continuous family's shortfall if, at some plausible shape, that tail is too heavy to simulate its mean.

    A tail's quantiles grow as its chance to the power -index, and it has no mean from an index of one.
    """
    if not isinstance(model, RegressionModel) or not isinstance(model.family, ContinuousFamily):
        return
    steps = PLAUSIBLE_REACH * np.diag(ranking.errors[0])
    thetas = np.clip(ranking.estimate[0] + np.vstack([steps, -steps]), *model.space.bounds)
    chances, side = np.array([[1e-4, 1e-6, 1e-8]]), tail_of(probability)[1]
    with np.errstate(all="ignore"):
        quantiles = model.family.quantile(side * normal_quantile(chances), model.likelihood(1, None).rows(thetas).shape)
        gaps = np.abs(np.diff(quantiles))
        index = np.nanmax(np.r_[np.log(gaps[:, 1] / gaps[:, 0]) / np.log(100), -np.inf])
    if index > HEAVIEST:
        raise InputError(
            f"There is no shortfall to give: these data allow a {model.name} law whose tail is so heavy that its mean "
            "is infinite, or nearly so. Ask for a quantile."
        )
