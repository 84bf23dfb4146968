"""Inference that allows for dependence with no model of it: Student's law, and never narrower than the fit's own."""

from dataclasses import dataclass

import numpy as np

from emulators.arrays import Array, diagonal, outer
from emulators.models.feature import Feature
from emulators.models.model import Model
from imdac.engine.jackknife import COSINES
from imdac.engine.law import Law, Null
from imdac.engine.least_distance import LeastDistance
from imdac.engine.ranking import Pooled
from imdac.engine.statistics import Profile, Statistic
from imdac.results.inference import Inference

CONDITIONING = 1e-4
"""This share of the fit's own covariance is added, since the jackknife's is singular past COSINES parameters."""


@dataclass(frozen=True)
class _Hotelling:
    """The law of a distance in so many `degrees`, under an estimated covariance; or of the largest of several."""

    degrees: int
    comparisons: int = 1
    knots: Array | None = None

    @property
    def _freedom(self) -> int:
        return max(COSINES - self.degrees + 1, 1)

    def contour(self, distance: Array, where: Array) -> Array:
        from scipy.special import fdtrc

        ratio = np.fmin(distance, 1e100) ** 2 * self._freedom / (COSINES * self.degrees)
        return np.minimum(self.comparisons * fdtrc(self.degrees, self._freedom, ratio), 1)

    def critical(self, level: float) -> Array:
        from scipy.special import fdtri

        ratio = fdtri(self.degrees, self._freedom, [[1 - (1 - level) / self.comparisons]])
        return np.sqrt(ratio * COSINES * self.degrees / self._freedom)


@dataclass(frozen=True)
class _Wider:
    """Of two laws, the one that accepts more."""

    student: _Hotelling
    own: Null

    @property
    def knots(self) -> Array | None:
        return self.own.knots

    def contour(self, distance: Array, where: Array) -> Array:
        return np.maximum(self.student.contour(distance, where), self.own.contour(distance, where))

    def critical(self, level: float) -> Array:
        return np.maximum(self.student.critical(level), self.own.critical(level))


class _Student(Law):
    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        return _Hotelling(statistic.degrees)

    def pieces(self, statistic: Profile, pooled: Pooled, level: float) -> Array:
        if isinstance(statistic, LeastDistance):
            return statistic.within(pooled, _Hotelling(1).critical(level).item())[None]
        return super().pieces(statistic, pooled, level)


class RobustLaw(Law):
    """The larger of two contours: Student's, and that of the fit which took the data to be independent."""

    def __init__(self, independent: Inference) -> None:
        self.independent = independent
        self.resolution, self.cheap = independent.law.resolution, independent.law.cheap

    def profile(self, model: Model, feature: Feature, key: str | None) -> Profile:
        return self.independent.answering(key)[0].profile(model, feature, key)

    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        """Serve the scale curve, and by Bonferroni's bound its band."""
        law, own = self.independent.answering(statistic.key)
        band = statistic.key == "scale band"
        coefficients = statistic.model.time_covariates(np.zeros(1)).shape[1] + 1
        return _Wider(_Hotelling(1, coefficients if band else 1), law.null(statistic, own))

    def knots(self, statistic: Profile, pooled: Pooled) -> Array:
        law, own = self.independent.answering(statistic.key)
        return law.knots(statistic, own)

    def probability(self, statistic: Profile, pooled: Pooled, values: Array) -> Array:
        law, own = self.independent.answering(statistic.key)
        return np.maximum(_Student().probability(statistic, pooled, values), law.probability(statistic, own, values))

    def pieces(self, statistic: Profile, pooled: Pooled, level: float) -> Array:
        law, own = self.independent.answering(statistic.key)
        both = np.vstack([_Student().pieces(statistic, pooled, level)[0], law.pieces(statistic, own, level)[0]])
        return both[None, np.argsort(both[:, 0])]


def robust_inference(independent: Inference, covariance: Array) -> Inference:
    """Return the inference about the same estimate, with the jackknife's covariance (p, p).

    Joint sets and curves take a covariance that is in no direction less than the fit's own.
    """
    own = independent.pooled.covariance[0]
    spread = outer(np.sqrt(diagonal(own)))
    root = np.linalg.cholesky(own / spread + 1e-12 * np.eye(len(own)))
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance / spread).T))
    at_least_own = (root @ axes * np.maximum(ratios, 1)) @ (root @ axes).T * spread
    pooled = Pooled(independent.pooled.estimate, at_least_own[None], (covariance + CONDITIONING * own)[None])
    return Inference(independent.model, pooled, RobustLaw(independent), independent.time, independent.n)
