"""What only some models can do. Code that needs one of these asks `isinstance(model, HasDensity)`."""

from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from emulators.arrays import Array


@runtime_checkable
class HasDensity(Protocol):
    """A model whose likelihood is known."""

    def log_density(self, blocks: Array, theta: Array, covariates: Array | None = None) -> Array:
        """Return each observation's log density (m, n) at theta (m, p)."""


@runtime_checkable
class HasDistribution(Protocol):
    """A model with formulas for the distribution of one observation. For any other, it is simulated."""

    def distribution(self, theta: Array) -> Any:
        """Return it at theta (p,), as a frozen SciPy distribution."""

    def quantile(self, probability: float, theta: Array) -> Array:
        """Return its quantile (...) at theta (..., p)."""

    def shortfall(self, probability: float, theta: Array) -> Array:
        """Return its mean (...) beyond that quantile: in the lower tail up to 0.5, and otherwise in the upper."""

    def mean(self, theta: Array) -> Array:
        """Return its mean (...). Where there is none, a finite stand-in serves for ranking."""


@runtime_checkable
class MayLackMean(Protocol):
    """A model whose mean is infinite for some values of its tail index."""

    def no_mean_below(self) -> tuple[str, float] | None:
        """Return the index's name and the value up to which the mean is taken to be infinite; None if it never is."""


@runtime_checkable
class Forecasts(Protocol):
    """A model that can draw its future observations, given any past ones.

    A forecast mixes the distributions at `forecast_thetas` values of theta: few, where each takes much work.
    """

    forecast_thetas: int

    def draw_ahead(
        self, rng: np.random.Generator, thetas: Array, count: int, past: Array | None, steps: Array
    ) -> Iterator[Array]:
        """Yield draws (m, count) of the observation at each of these steps ahead, at each theta (m, p)."""


@runtime_checkable
class VaryingScale(Protocol):
    """A model whose log scale is a curve in time. A position is a time's share of the span, from 0 to 1."""

    def basis(self, position: Array) -> Array:
        """Return the basis functions (n, b) at positions (n,)."""

    def time_covariates(self, position: Array) -> Array:
        """Return the covariates (n, q) that the simulator takes at positions (n,)."""

    def scale_weights(self, position: Array) -> Array:
        """Return the weights (n, p) whose product with theta is the log scale at positions (n,)."""


@runtime_checkable
class HasExamples(Protocol):
    """A model that cannot simulate, and keeps some data sets to stand in for new ones."""

    def examples_near(self, thetas: Array) -> Array:
        """Return as many data sets (m, n, ...) as there are thetas (m, p), from parameters near them."""
