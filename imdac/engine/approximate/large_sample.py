"""The chi-square calibration of large-n inference: equation (6)."""

from dataclasses import dataclass

from emulators.arrays import Array
from emulators.normal import chi_quantile, chi_tail
from imdac.engine.calibration import Calibration, NullDistribution
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import ScaleCurve, Target


@dataclass(frozen=True)
class ChiSquare:
    """The null distribution of a distance whose square is chi-square."""

    degrees: int
    knots: Array | None = None

    def contour(self, distance: Array, where: Array) -> Array:
        return chi_tail(self.degrees, distance)

    def critical(self, level: float) -> Array:
        return chi_quantile(self.degrees, [[1 - level]])


class LargeSample(Calibration):
    """Every distance is chi-distributed. A band takes Scheffe's degrees of freedom."""

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        return ChiSquare(target.n_coefficients if isinstance(target, ScaleCurve) and target.band else target.degrees)
