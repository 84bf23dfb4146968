"""Student's t, with a location and a scale."""

from collections.abc import Mapping, Sequence

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.model import FamilyModel
from emulators.models.family import ContinuousFamily, Derivatives, Shape
from emulators.models.scales import Scale


class StudentT(ContinuousFamily):
    """Location mu, scale sigma, and df degrees of freedom. At the top of their range it is all but normal."""

    name = "student-t"
    shapes: Mapping[str, Scale] = {"df": Scale("log", (0.7, 300.0))}
    typical: Mapping[str, float] = {"df": 5.0}
    rows_per_coefficient = 2
    natural_ends: Mapping[str, tuple[float, ...]] = {"df": (300.0,)}
    information_is_exact = True

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """log f = log Gamma((df + 1) / 2) - log Gamma(df / 2) - log(pi df) / 2 - (df + 1) log(1 + x^2 / df) / 2."""
        from scipy.special import digamma, gammaln

        (df,) = shape
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2
        constant_by_df = (digamma((df + 1) / 2) - digamma(df / 2) - 1 / df) / 2
        logarithm, by_x = np.log1p(x * x / df), -(df + 1) * x / (df + x * x)
        by_df = constant_by_df - logarithm / 2 - by_x * x / (2 * df)
        return Derivatives(constant - (df + 1) / 2 * logarithm, by_x, [by_df])

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        """The formulas are those of Lange, Little and Taylor (1989)."""
        from scipy.special import zeta

        (df,) = shape
        of_df = (zeta(2, df / 2) - zeta(2, (df + 1) / 2)) / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))
        return [[(df + 1) / (df + 3), 0.0, 0.0], [2 * df / (df + 3), -2 / ((df + 1) * (df + 3))], [of_df]]

    def normal_score(self, x: Array, shape: Shape) -> Array:
        from scipy.special import ndtri, stdtr

        return np.copysign(ndtri(stdtr(shape[0], -np.abs(x))), x)

    def quantile(self, z: Array, shape: Shape) -> Array:
        from scipy.special import ndtr, stdtrit

        return np.copysign(stdtrit(shape[0], ndtr(-np.abs(z))), z)

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        return rng.standard_t(shape[0], size)


class StudentTModel(FamilyModel):
    """That family as a built-in model."""

    name, family = StudentT.name, StudentT()
    description = "symmetric data with heavy tails"
