"""Inference that allows for dependence with no model of it: Student's, and never narrower than the fit's own."""

from dataclasses import dataclass

import numpy as np

from emulators.arrays import Array, diagonal, outer
from imdac.engine.approximate.jackknife import COSINES
from imdac.engine.calibration import Calibration, NullDistribution
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.targets import Profile, ScaleCurve, Target
from imdac.results.inference import Inference

CONDITIONING = 1e-4
"""This share of the fit's own covariance is added, since the jackknife's is singular past COSINES parameters."""


@dataclass(frozen=True)
class _Hotelling:
    """The null distribution of a distance under an estimated covariance; or of the largest of several."""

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
    """Of two null distributions, the one that accepts more."""

    student: _Hotelling
    own: NullDistribution

    @property
    def knots(self) -> Array | None:
        return self.own.knots

    def contour(self, distance: Array, where: Array) -> Array:
        return np.maximum(self.student.contour(distance, where), self.own.contour(distance, where))

    def critical(self, level: float) -> Array:
        return np.maximum(self.student.critical(level), self.own.critical(level))


class _Student(Calibration):
    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        return _Hotelling(target.degrees)


class Robust(Calibration):
    """The larger of two contours: Student's, and that of the fit which took the data to be independent."""

    def __init__(self, independent: Inference) -> None:
        self.independent = independent
        self.resolution, self.tabulated = independent.calibration.resolution, independent.calibration.tabulated
        self.linearizes = independent.calibration.linearizes

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        """Serve the scale curve, and by Bonferroni's bound its band."""
        calibration, own = self.independent.answering(target.key)
        comparisons = target.n_coefficients if isinstance(target, ScaleCurve) and target.band else 1
        return _Wider(_Hotelling(1, comparisons), calibration.null(target, own))

    def knots(self, target: Profile, ranking: Ranking) -> Array:
        calibration, own = self.independent.answering(target.key)
        return calibration.knots(target, own)

    def probability(self, target: Profile, ranking: Ranking, values: Array) -> Array:
        calibration, own = self.independent.answering(target.key)
        return np.maximum(_Student().probability(target, ranking, values), calibration.probability(target, own, values))

    def level_set(self, target: Profile, ranking: Ranking, level: float) -> Array:
        calibration, own = self.independent.answering(target.key)
        both = np.vstack(
            [_Student().level_set(target, ranking, level)[0], calibration.level_set(target, own, level)[0]]
        )
        return both[None, np.argsort(both[:, 0])]


def robust_inference(independent: Inference, covariance: Array) -> Inference:
    """Return the inference about the same estimate, with the jackknife's covariance (p, p).

    Joint sets and curves take a covariance that is in no direction less than the fit's own.
    """
    own = independent.ranking.covariance[0]
    spread = outer(np.sqrt(diagonal(own)))
    root = np.linalg.cholesky(own / spread + 1e-12 * np.eye(len(own)))
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance / spread).T))
    at_least_own = (root @ axes * np.maximum(ratios, 1)) @ (root @ axes).T * spread
    ranking = GaussianLikelihood(
        independent.ranking.estimate, at_least_own[None], (covariance + CONDITIONING * own)[None]
    )
    return Inference(
        independent.model,
        ranking,
        Robust(independent),
        independent.time,
        independent.n,
        variables=independent.variables,
        zone=independent.zone,
    )
