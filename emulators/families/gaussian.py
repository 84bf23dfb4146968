"""The Gaussian mean, with a known standard deviation."""

from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.families.numerics import tail_of
from emulators.models.closed_form import ClosedForm
from emulators.models.space import ParameterSpace
from emulators.models.units import Location
from emulators.normal import chi_tail, normal_quantile


class Gaussian(ClosedForm):
    """Mean mu."""

    name = "gaussian"
    description = "normal data with a known standard deviation, sd"
    space = ParameterSpace(Location())

    def __init__(self, sd: float | None = None) -> None:
        self._assumed = sd is None
        if sd is not None and not (isinstance(sd, Real) and 1e-100 < sd < 1e100):
            raise InputError(f"sd must be a positive number between 1e-100 and 1e100, not {sd!r}.")
        self.sd = 1.0 if sd is None else float(sd)
        self.options = {"sd": self.sd}

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return self.sd * rng.standard_normal((len(settings), n))

    def summary(self, size: float, mean: Array) -> tuple[Array, Array]:
        return mean, np.full((len(mean), 1, 1), size / self.sd**2)

    def draw_means(self, rng: np.random.Generator, theta: Array, size: float) -> Array:
        return rng.normal(theta, self.sd / np.sqrt(size))

    def combine(self, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
        return sizes / sizes.sum() @ estimate, 1 / information.sum(axis=1)

    def exact_contour(self, values: Array, size: float, estimate: float) -> Array:
        return chi_tail(1, np.sqrt(size) * (values - estimate) / self.sd)

    def equivalent_size(self, estimate: Array, standard_error: Array) -> Array:
        return (self.sd / standard_error) ** 2

    def quantile(self, probability: float, theta: Array) -> Array:
        return theta[..., 0] + self.sd * normal_quantile(probability)

    def shortfall(self, probability: float, theta: Array) -> Array:
        tail, sign = tail_of(probability)
        return theta[..., 0] - sign * self.sd * np.exp(-(normal_quantile(tail) ** 2) / 2) / np.sqrt(2 * np.pi) / tail

    def mean(self, theta: Array) -> Array:
        return theta[..., 0]

    def distribution(self, theta: Array) -> Any:
        from scipy.stats import norm

        return norm(theta[0], self.sd)

    def log_density(self, blocks: Array, theta: Array, covariates: Array | None = None) -> Array:
        return -0.5 * ((blocks - theta) / self.sd) ** 2 - np.log(self.sd * np.sqrt(2 * np.pi))

    def notes(self, theta: Array) -> list[str]:
        return ["No sd was given, so the standard deviation is taken to be 1. Set sd= (--sd)."] * self._assumed
