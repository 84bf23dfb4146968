"""The contract of a family: the law of one observation.

An observation is y = location + scale * x, and a family describes x, given its shape parameters. It may lack the
location, or both. Values x are arrays (m, n), and each shape parameter is an array (m, 1) or (m, n).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.design import Design
from emulators.models.model import Statistic
from emulators.models.scales import LINEAR, LOG, Scale

Shape = Sequence[Array]

STEP = 1e-5
"""Derivatives that have no formula are taken by differences, over this share of the value."""
FARTHEST_SCORE = 8.0
"""Past this normal score, a float cannot tell a probability from one."""
TRUSTED_SCORE = 7.0
"""Distribution and quantile functions are both precise out to this normal score."""
WIDEST_RANGE = 20.0
"""A shape with no range takes its differences as if it had one this wide, on its link's scale."""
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
    links
        For a parameter that its formulas take on the scale of its link, as a binomial's takes a logit, that link.
    scale_slopes
        The range of each of a log scale's slopes, for a covariate of unit variance.
    studied
        For each shape that has no range, the working values that a study of its coverage tries.
    typical
        A shape to start the estimator from. For any that is not named, it is the middle of the range.
    natural_ends
        The ends of those ranges beyond which the family has no member, or none that data could tell from the end.
    has_all_moments
        Whether its tails are known to be light enough for that.
    is_normal, has_canonical_link
        Whether its log density is quadratic in its location; and whether its curvature does not depend on the data.
    rows_per_coefficient
        The fewest rows for each coefficient, if its audits show that it needs more than one.
    if_overdispersed
        For counts, what to do if they vary more than it allows.
    precision
        The floating-point type that its formulas need.
    thread_safe
        Whether its functions may be called from several threads at once.
    observation_shape
        That of one observation. If it is not (), values x have that last axis too, and there is no location or scale.
    checksum, options
        If its density is only emulated, the checkpoint's checksum, and the options of any built-in model behind it.
    draws_from_network
        Whether that density also stands in for the simulator, which is not at hand.
    checks
        As a model's.
    cautions
        What every fit of it should say.
    shortfalls
        Where fits by its likelihood are known to cover too seldom.
    """

    name: str
    location: str | None = "mu"
    scale: str | None = "sigma"
    shapes: Mapping[str, Scale] = {}
    links: Mapping[str, Scale] = {}
    scale_slopes = (-3.0, 3.0)
    studied: Mapping[str, tuple[float, float]] = {}
    typical: Mapping[str, float] = {}
    natural_ends: Mapping[str, tuple[float, ...]] = {}
    discrete = False
    has_all_moments = is_normal = has_canonical_link = False
    rows_per_coefficient = 1
    if_overdispersed = 'take a family with a free variance, such as "negative-binomial"'
    precision: type[np.floating] = np.float64
    thread_safe = True
    observation_shape: tuple[int, ...] = ()
    checksum: str | None = None
    options: Mapping[str, Any] = {}
    draws_from_network = False
    checks: Mapping[str, Statistic] = {}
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

    def link(self, name: str) -> Scale:
        """Return the map from a parameter, as it is reported, to its linear predictor."""
        return self.links.get(name) or self.shapes.get(name) or (LOG if name == self.scale else LINEAR)

    def with_trials(self, trials: Array | None) -> "Family":
        """Return the family of rows that each have so many trials (n,)."""
        if trials is not None:
            raise InputError(f'trials= (--trials) is for the "binomial" model, and this is {self.name}.')
        return self

    def pooled(self, design: Design, counts: Array) -> Design:
        """Return a design in which each row is the total of so many (n,) like it, if the family has such totals."""
        return design

    def true_score(self, x: Array, shape: Shape) -> Array | None:
        """Return the normal score (m, n) of the chance of a value up to x; None if only simulation could tell."""
        return None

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
            step = STEP * scale.slope(scale.working(values)) * min(np.ptp(scale.bounds), WIDEST_RANGE)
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

    def true_score(self, x: Array, shape: Shape) -> Array | None:
        """Past TRUSTED_SCORE it goes on as a straight line, so that it still rises beyond an end of the support."""
        first, middle, last = (self.quantile(np.full((1, 1), z), shape) for z in (-TRUSTED_SCORE, 0, TRUSTED_SCORE))
        inside = np.clip(x, first, last)
        z = np.clip(self.normal_score(inside.astype(self.precision), shape), -TRUSTED_SCORE, TRUSTED_SCORE)
        return z + TRUSTED_SCORE * (x - inside) / np.where(x > middle, last - middle, middle - first)

    def derivatives_with_score(self, x: Array, shape: Shape) -> tuple[Derivatives, Derivatives]:
        """Return the derivatives of the log density, and those of the normal score: dz / dx = f(x) / phi(z)."""

        def score(x: Array, shape: Shape) -> Array:
            return np.clip(self.normal_score(x, shape), -FARTHEST_SCORE, FARTHEST_SCORE)

        density, z = self.derivatives(x, shape), score(x, shape)
        by_x = np.where(np.abs(z) < FARTHEST_SCORE, np.sqrt(2 * np.pi) * np.exp(density.value + z * z / 2), 0)
        return density, Derivatives(z, by_x, list(self._by_shape(score, x, shape)))

    def log_tail(self, x: Array, shape: Shape, side: Array) -> Derivatives:
        """Return the log chance of a value above x where the side (m, n) is 1, and below x where it is -1."""
        return log_tail_of_score(self.derivatives_with_score(x, shape)[1], side)


def log_tail_of_score(score: Derivatives, side: Array) -> Derivatives:
    """Return log Phi(-side z) and its derivatives, given those of the normal score z."""
    from scipy.special import log_ndtr

    value = log_ndtr(-side * score.value)
    by_score = -side * np.exp(-(score.value**2) / 2 - value) / (2 * np.pi) ** 0.5
    return Derivatives(value, by_score * score.by_x, [by_score * each for each in score.by_shape])


def score_of_chances(below: Array, above: Array) -> Array:
    """Return the normal score of a chance, from whichever of it and its complement is the more precise."""
    from scipy.special import ndtri

    return np.copysign(ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny)), below - above)


@runtime_checkable
class HasInformation(Protocol):
    """A family with a formula for the expected information in one observation. That may be exact, or near enough."""

    information_is_exact: bool

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        """Return its upper triangle, row by row: in any location, any log scale and the shapes, at a scale of one."""


@runtime_checkable
class HasJeffreysPenalty(Protocol):
    """A family whose first parameter is penalised by half the log determinant of X'WX (Firth, 1993)."""

    def jeffreys_weights(self, predictor: Array) -> tuple[Array, Array]:
        """Return the weights W (m, n), and their derivatives in the linear predictor."""

    def ends_reached(self, y: Array) -> Array:
        """Return 1 for each value (n,) that grows ever likelier as its predictor rises, -1 as it falls, and else 0."""


@runtime_checkable
class HasQuadrature(Protocol):
    """A family that has a quicker way to an expectation than by its quantiles or its draws."""

    def quadrature(self, shape: Shape, m: int) -> tuple[Array, Array]:
        """Return values x (m, J) and their weights (m, J), for shapes (m, 1)."""


@runtime_checkable
class HasFirstGuess(Protocol):
    """A family with a quick estimator, from which the likelihood's maximum is found sooner and more surely."""

    def first_guess(self, x: Array, all_exact: bool) -> Array | None:
        """Return each parameter on its link's scale (m, J), for samples (m, n) that are roughly in standard units.

        It may have none for samples that are not `all_exact`, in which some values are censored.
        """
