"""Any SciPy distribution as a family: `imdac.Family`."""

from typing import Any

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from emulators.families import numerical_quantiles
from emulators.models import family as contract
from emulators.models.family import Shape
from emulators.models.scales import Range, Scale, checked_ends

NEAR_THE_END = 1e-6
"""Where the support has an end, the density is used only up to the point that leaves this chance beyond it."""
FALL = 0.02
"""Past there the log density falls as a parabola, whose width is this share of the interquartile range."""


class Family(contract.Family):
    """A SciPy distribution as a model for `imdac.fit`, with or without a formula.

    Parameters
    ----------
    distribution
        A continuous or discrete distribution of `scipy.stats`, not frozen. For a continuous one, the parameters mu
        and sigma are SciPy's loc and scale. A discrete one has neither.
    location
        If False, loc is zero, and there is no mu.
    **shapes
        The range of each of SciPy's shape parameters: a pair (low, high), or a `Range`. Its scale is the link.
        For a shape that is known, such as a number of trials, give its value.

    Examples
    --------
    >>> from scipy import stats
    >>> Family(stats.genpareto, c=(-0.5, 1), location=False)
    <Family genpareto: sigma, c>
    >>> Family(stats.betabinom, n=10, a=(0.1, 50), b=(0.1, 50))
    <Family betabinom: a, b>
    """

    def __new__(cls, distribution: Any = None, **options: Any) -> "Family":
        continuous = cls is Family and hasattr(distribution, "logpdf")
        return super().__new__(_Continuous if continuous else cls)

    def __init__(
        self, distribution: Any, *, location: bool = True, **shapes: tuple[float, float] | Range | float
    ) -> None:
        from scipy import stats

        if not isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
            raise InputError("Family takes a distribution of scipy.stats that is not frozen, such as stats.logistic.")
        self.distribution, self.name = distribution, str(distribution.name)
        self.discrete = isinstance(distribution, stats.rv_discrete)
        self.location = "mu" if location and not self.discrete else None
        self.scale = None if self.discrete else "sigma"
        names = (distribution.shapes or "").replace(",", " ").split()
        if set(names) != set(shapes):
            raise InputError(
                f"Give a range, or a known value, for each shape parameter of {self.name} and for no other: "
                f"{', '.join(names) or 'none'}."
            )
        if clash := {self.location, self.scale} & set(names):
            raise InputError(f"{self.name} has a shape called {clash.pop()} too. Set location=False.")
        self._names = names
        self.known = {name: float(own) for name, own in shapes.items() if isinstance(own, float | int | np.number)}
        self.shapes = {name: _scale_of(name, shapes[name]) for name in names if name not in self.known}
        if not self.parameters:
            raise InputError(f"Every parameter of {self.name} is given, so nothing is left to fit.")
        with np.errstate(all="ignore"):
            self._support = np.array(distribution.support(*self._all(self._corners())), dtype=float)
        if np.isnan(self._support).any():
            raise InputError(
                f"SciPy's {self.name} does not allow every value in these ranges. Narrow them; and for a shape that "
                "must be a whole number, give its value, as in n=10."
            )

    def _all(self, shape: Shape) -> list[Any]:
        """Return all of SciPy's shapes, with the known ones in their places."""
        values: dict[str, Any] = dict(zip(self.shapes, shape)) | self.known
        return [values[name] for name in self._names]

    def _corners(self) -> list[Array]:
        """Return shapes at the ends of the ranges, and a little way in, where one that must be whole is not."""
        points = [np.interp([0, 0.37, 1], [0, 1], scale.ends) for scale in self.shapes.values()]
        return [grid.ravel() for grid in np.meshgrid(*points)]

    def __repr__(self) -> str:
        return f"<Family {self.name}: {', '.join(self.parameters)}>"

    @property
    def in_scipy(self) -> bool:
        """Whether its name is enough to find the distribution again."""
        from scipy import stats

        return type(getattr(stats, self.name, None)) is type(self.distribution)

    @property
    def identity(self) -> str:
        points = np.arange(-4, 12, 1 if self.discrete else 0.37)[None]
        with np.errstate(all="ignore"):
            return super().identity + digest(self.log_density(points, [each[:, None] for each in self._corners()]))

    def impossible(self, y: Array) -> Array:
        low, high = self._support[0].min(), self._support[1].max()
        if self.discrete:
            return (y < low) | (y > high) | (y != np.rint(y))
        if self.location:
            return super().impossible(y)
        with np.errstate(all="ignore"):
            zero_is_possible = np.isfinite(self.distribution.logpdf(0.0, *self._all(self._corners()))).all()
        return ((y < 0) & (low >= 0)) | ((y > 0) & (high <= 0)) | ((y == 0) & (not zero_is_possible))

    def log_density(self, x: Array, shape: Shape) -> Array:
        return contract.where_possible(self.distribution.logpmf(x, *self._all(shape)))

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        whole = [int(each) if isinstance(each, float) and each.is_integer() else each for each in self._all(shape)]
        return np.asarray(self.distribution.rvs(*whole, size=size, random_state=rng), dtype=float)

    def true_score(self, x: Array, shape: Shape) -> Array | None:
        own = self._all(shape)
        return contract.score_of_chances(self.distribution.cdf(x, *own), self.distribution.sf(x, *own))


class _Continuous(Family, contract.ContinuousFamily):
    true_score = contract.ContinuousFamily.true_score

    def _has_own(self, method: str) -> bool:
        """Whether the law has a formula for one of SciPy's methods, and need not search for each value."""
        from scipy.stats import rv_continuous

        return getattr(type(self.distribution), method) is not getattr(rv_continuous, method)

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        if self._has_own("_ppf") or self._has_own("_rvs"):
            return super().draw(rng, shape, size)
        return self.quantile(rng.standard_normal(size), shape)

    def log_density(self, x: Array, shape: Shape) -> Array:
        from scipy.special import ndtri

        moves = np.isfinite(self._support) & ((self._support != 0) | bool(self.location))
        if not moves.any():
            return self.distribution.logpdf(x, *self._all(shape))
        scores = ndtri([NEAR_THE_END, 0.25, 0.75, 1 - NEAR_THE_END])
        first, lower, upper, last = (self.quantile(np.full((1, 1), z), shape) for z in scores)
        low, high = self.distribution.support(*self._all(shape))
        inside = np.clip(x, np.where(moves[0].any() & (low > -np.inf), first, low), np.where(high < np.inf, last, high))
        beyond = np.abs(x - inside) / (FALL * (upper - lower))
        return self.distribution.logpdf(inside, *self._all(shape)) - beyond * beyond / 2

    def normal_score(self, x: Array, shape: Shape) -> Array:
        from scipy.special import ndtri

        return ndtri(self.distribution.cdf(x, *self._all(shape)))

    def quantile(self, z: Array, shape: Shape) -> Array:
        from scipy.special import ndtr

        if not self._has_own("_ppf"):
            return numerical_quantiles.quantiles(
                self.distribution, z, [np.atleast_2d(each) for each in self._all(shape)]
            )
        return self.distribution.ppf(ndtr(z), *self._all(shape))


def _scale_of(name: str, ends: Any) -> Scale:
    given = ends if isinstance(ends, Range) else Range(*checked_ends(name, ends))
    return Scale(str(given.scale), (given.low, given.high))
