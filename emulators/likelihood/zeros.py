"""A continuous family with a chance of an exact zero: y is zero with chance `zero`, and otherwise from the family."""

from collections.abc import Callable, Sequence

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.quadrature import nodes_of
from emulators.likelihood.regression import Likelihood, Rows, Scheme
from emulators.models.family import ContinuousFamily, Derivatives, Family, Shape
from emulators.models.scales import Scale
from emulators.normal import normal_cdf, normal_quantile

ZERO = "zero"
CHANCE = Scale("logit", (1e-4, 1 - 1e-4))
"""A logit has no value at 0 or 1, so the range stops short of them."""
LEAST_CHANCE = 1e-15
"""A float cannot tell a chance from one if it is nearer than this."""


class WithZeros(Family):
    """The last shape is the chance of a zero. No location or scale moves a zero, so its standard value x is NaN."""

    def __init__(self, others: Family) -> None:
        if not isinstance(others, ContinuousFamily) or ZERO in others.parameters:
            raise InputError(
                f"zeros needs a continuous family with no parameter called zero; {others.name} is not one."
            )
        self.others, self.name, self.location, self.scale = others, others.name, others.location, others.scale
        self.precision, self.thread_safe = others.precision, others.thread_safe
        self.checksum, self.options, self.typical = others.checksum, others.options, others.typical
        self.cautions, self.shortfalls = others.cautions, others.shortfalls
        self.links, self.scale_slopes, self.studied = others.links, others.scale_slopes, others.studied
        self.has_all_moments, self.rows_per_coefficient = others.has_all_moments, others.rows_per_coefficient
        self.checks, self.draws_from_network = others.checks, others.draws_from_network
        self.shapes = {**others.shapes, ZERO: CHANCE}
        self.natural_ends = {**others.natural_ends, ZERO: CHANCE.ends}

    @property
    def identity(self) -> str:
        return f"{self.others.identity} with zeros"

    def impossible(self, y: Array) -> Array:
        return (y != 0) & self.others.impossible(y)

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        is_zero, chance = np.isnan(x), shape[-1]
        value, by_x, by_shape = self.others.derivatives(np.where(is_zero, 1, x), shape[:-1])
        return Derivatives(
            np.where(is_zero, np.log(chance), value + np.log1p(-chance)),
            np.where(is_zero, 0, by_x),
            [*(np.where(is_zero, 0, each) for each in by_shape), np.where(is_zero, 1 / chance, 1 / (chance - 1))],
        )

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        return np.where(rng.random(size) < shape[-1], np.nan, self.others.draw(rng, shape[:-1], size))

    def quadrature(self, shape: Shape, m: int) -> tuple[Array, Array]:
        """Return the other values' nodes, and one more for the zeros."""
        x, weights = nodes_of(self.others, shape[:-1], m)
        return np.hstack([x, np.full_like(x[:, :1], np.nan)]), np.hstack([(1 - shape[-1]) * weights, shape[-1]])

    def residuals(self, rng: np.random.Generator, x: Array, shape: Shape) -> Array:
        is_zero, chance = np.isnan(x), shape[-1]
        above = normal_cdf(-self.others.residuals(rng, np.where(is_zero, 1, x), shape[:-1]).astype(float))
        above = np.where(is_zero, 1 - chance * rng.random(x.shape), (1 - chance) * above)
        return -normal_quantile(np.clip(above, LEAST_CHANCE, 1 - LEAST_CHANCE))


def without_zeros(family: Family) -> Family:
    """Return the family of the values that are not zero."""
    return family.others if isinstance(family, WithZeros) else family


class Zeros(Scheme):
    """Independent values from a family `WithZeros`, whose draws are NaN for a zero."""

    def marks(self, values: Array) -> Array:
        return values == 0

    def recorded(self, rng: np.random.Generator, draws: Array) -> Array:
        return np.where(np.isnan(draws), 0, draws)

    def terms(self, likelihood: Likelihood, values: Array, rows: Rows) -> tuple[Array, Sequence[Array]]:
        x, exact = likelihood.standardized(values[..., 0], rows), 1 - values[..., 1]
        density = likelihood.family.derivatives(np.where(exact, x, np.nan), rows.shape)
        return density.value - exact * rows.log_scale, likelihood.by_predictors(x, density, rows, exact)

    def residuals(self, rng: np.random.Generator, values: Array, of_exact: Callable[[Array], Array]) -> Array:
        return of_exact(np.where(values == 0, np.nan, values))
