"""The contract of a family: the law of one observation.

An observation is y = location + scale * x, and a family describes x, given its shape parameters. It may lack the
location, or both. Values x are arrays (m, n), and each shape parameter is an array (m, 1) or (m, n).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from emulators.arrays import Array
from emulators.models.scales import Scale

Shape = Sequence[Array]

STEP = 1e-5
"""Derivatives that have no formula are taken by differences, over this share of the value."""
FARTHEST_SCORE = 8.0
"""Past this normal score, a float cannot tell a probability from one."""
LEAST_LOG_DENSITY = -700.0
"""A value that the parameters make impossible gets this, so that the estimator can move on."""
RANKED_AMONG = 19
"""Without a distribution function, a residual is the observation's rank among this many draws."""


def where_possible(log_densities: Array) -> Array:
    """Give impossible values a finite log density. An unlikely one keeps its own, which says where to move."""
    return np.where(log_densities > -np.inf, log_densities, LEAST_LOG_DENSITY)


class Derivatives(NamedTuple):
    """A function of x and of the shape (m, n), and its derivatives in each."""

    value: Array
    by_x: Array
    by_shape: list[Array]


class Shortfall(NamedTuple):
    """An audit found 90% intervals to have this `coverage` where a shape is `above` a value, in few rows."""

    shape: str
    above: float
    most_rows: int
    coverage: float


class Family(ABC):
    """A log density, and a way to draw from it.

    Attributes
    ----------
    location, scale
        The names of those two parameters, or None. The scale has a log link.
    shapes
        Each shape parameter's range and link.
    typical
        A shape to start the estimator from. For any that is not named, it is the middle of the range.
    natural_ends
        The ends of those ranges beyond which the family has no member, or none that data could tell from the end.
    precision
        The floating-point type that its formulas need.
    thread_safe
        Whether its functions may be called from several threads at once.
    observation_shape
        That of one observation. If it is not (), values x have that last axis too, and there is no location or scale.
    checksum, options
        If its density is only emulated, the checkpoint's checksum, and the options of any built-in model behind it.
    cautions
        What every fit of it should say.
    shortfalls
        Where fits by its likelihood are known to cover too seldom.
    """

    name: str
    location: str | None = "mu"
    scale: str | None = "sigma"
    shapes: Mapping[str, Scale] = {}
    typical: Mapping[str, float] = {}
    natural_ends: Mapping[str, tuple[float, ...]] = {}
    discrete = False
    precision: type[np.floating] = np.float64
    thread_safe = True
    observation_shape: tuple[int, ...] = ()
    checksum: str | None = None
    options: Mapping[str, Any] = {}
    cautions: Sequence[str] = ()
    shortfalls: Sequence[Shortfall] = ()

    @abstractmethod
    def log_density(self, x: Array, shape: Shape) -> Array:
        """Return the log density (m, n). Past an end of the support that moves with theta, it falls away smoothly."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        """Draw independent values x (m, n)."""

    @property
    def parameters(self) -> list[str]:
        """The names of all its parameters."""
        return [name for name in (self.location, self.scale, *self.shapes) if name]

    @property
    def identity(self) -> str:
        """A string that changes whenever the law does."""
        return f"{self.name}{self.parameters}{dict(self.shapes)}"

    def impossible(self, y: Array) -> Array:
        """Return which observations (n,) lie outside the support, whatever the parameters are."""
        return np.zeros(len(y), dtype=bool)

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """Return the log density and its derivatives."""
        by_x = np.zeros_like(x)
        if self.scale:
            step = STEP * (np.abs(x) + bool(self.location))
            change = self.log_density(x + step, shape) - self.log_density(x - step, shape)
            by_x = np.nan_to_num(change / (2 * step), posinf=0, neginf=0)
        return Derivatives(self.log_density(x, shape), by_x, list(self._by_shape(self.log_density, x, shape)))

    def _by_shape(self, function: Callable[[Array, Shape], Array], x: Array, shape: Shape) -> Iterator[Array]:
        """Yield central differences in each shape parameter, which stay within its range."""
        for index, (values, scale) in enumerate(zip(shape, self.shapes.values())):
            step = STEP * scale.slope(scale.working(values)) * np.ptp(scale.bounds)
            below, above = (np.clip(values + sign * step, *scale.ends) for sign in (-1, 1))
            low, high = (function(x, [*shape[:index], each, *shape[index + 1 :]]) for each in (below, above))
            yield (high - low) / (above - below)

    def residuals(self, rng: np.random.Generator, x: Array, shape: Shape) -> Array:
        """Return quantile residuals (m, n), which are standard normal at the true parameters (Dunn and Smyth, 1996)."""
        from scipy.special import ndtri

        below, tied = np.zeros(x.shape), np.ones(x.shape)
        for _ in range(RANKED_AMONG):
            draws = self.draw(rng, shape, (len(x), x.shape[1]))
            below, tied = below + (draws < x), tied + (draws == x)
        return ndtri((below + tied * rng.random(x.shape)) / (RANKED_AMONG + 1))


class ContinuousFamily(Family):
    """A family with a continuous distribution function F, so that x has the normal score z = Phi^-1(F(x))."""

    @abstractmethod
    def normal_score(self, x: Array, shape: Shape) -> Array:
        """Return z (m, n)."""

    @abstractmethod
    def quantile(self, z: Array, shape: Shape) -> Array:
        """Return the x (m, n) that have these normal scores."""

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        return self.quantile(rng.standard_normal(size), shape)

    def with_scores(self, rng: np.random.Generator, z: Array, shape: Shape) -> Array:
        """Draw the x (m, n) that have these normal scores under the true law. Only an emulated one needs `rng`."""
        return self.quantile(z, shape)

    def residuals(self, rng: np.random.Generator, x: Array, shape: Shape) -> Array:
        return np.clip(self.normal_score(x, shape), -FARTHEST_SCORE, FARTHEST_SCORE)

    def derivatives_with_score(
        self, x: Array, shape: Shape, wanted: Array | None = None
    ) -> tuple[Derivatives, Derivatives]:
        """Return the derivatives of the log density, and those of the normal score: dz / dx = f(x) / phi(z).

        The latter may be left at zero, except where they are `wanted` (m, n).
        """

        def score(x: Array, shape: Shape) -> Array:
            return np.clip(self.normal_score(x, shape), -FARTHEST_SCORE, FARTHEST_SCORE)

        density, (z, *by_shape) = self.derivatives(x, shape), np.zeros((1 + len(shape), *x.shape), dtype=x.dtype)
        if wanted is None:
            z, by_shape = score(x, shape), list(self._by_shape(score, x, shape))
        elif wanted.any():
            some, *own = (np.broadcast_to(each, x.shape)[wanted][None] for each in (x, *shape))
            for whole, found in zip([z, *by_shape], [score(some, own), *self._by_shape(score, some, own)]):
                whole[wanted] = found[0]
        by_x = np.where(np.abs(z) < FARTHEST_SCORE, np.sqrt(2 * np.pi) * np.exp(density.value + z * z / 2), 0)
        return density, Derivatives(z, by_x, by_shape)


@runtime_checkable
class HasQuadrature(Protocol):
    """A family that has a quicker way to an expectation than by its quantiles or its draws."""

    def quadrature(self, shape: Shape, m: int) -> tuple[Array, Array]:
        """Return values x (m, J) and their weights (m, J), for shapes (m, 1)."""


@runtime_checkable
class HasFirstGuess(Protocol):
    """A family with a quick estimator, from which the likelihood's maximum is found sooner and more surely."""

    def first_guess(self, x: Array) -> Array:
        """Return each parameter on its link's scale (m, J), for samples (m, n) that are roughly in standard units."""
