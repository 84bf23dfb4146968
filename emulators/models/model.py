"""The contract that every model meets: how to simulate a data set at theta."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from emulators.arrays import Array
from emulators.models.dependence import Series, random_steps, with_steps, without_steps
from emulators.models.effects import Effects
from emulators.models.space import ParameterSpace

Statistic = Callable[[Array], float]
"""One number from a data set (n, ...)."""


class Model(ABC):
    """A family of distributions that can be simulated. What only some can do is in `protocols.py`.

    Attributes
    ----------
    space
        Its parameters.
    series
        How its observations lie in time, if they depend on those before them.
    effects
        Any random effects, by which its groups differ.
    covariates
        The fixed covariates (n, q) that it brings, if any.
    observation_shape
        The shape of one observation: () for a number.
    discrete
        Whether simulated values are often tied, as counts are.
    lowest_value, min_observations
        The least value that it can give, and the fewest observations that it can be fitted to.
    size
        The one number of observations that it is specialised to, if any.
    most_runs
        Where runs are dear, how many one question may spend. Its null distributions then come from training's runs.
    checks
        A user's own statistics of a data set, by name, which every fit must reproduce.
    backend
        "jax" if `draw` can also be compiled by JAX, and otherwise "numpy".
    """

    name: str
    space: ParameterSpace
    series: Series | None = None
    effects: Effects | None = None
    covariates: Array | None = None
    observation_shape: tuple[int, ...] = ()
    discrete = False
    lowest_value = -np.inf
    min_observations = 1
    size: int | None = None
    most_runs: int | None = None
    backend = "numpy"
    checks: Mapping[str, Statistic] = {}

    @abstractmethod
    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        """Simulate data sets (m, n, ...) in standard units, given shape coordinates and then conditions (m, d + c)."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """A string that changes whenever the simulated distribution does."""

    def simulate(self, rng: np.random.Generator, theta: Array, n: int, covariates: Array | None = None) -> Array:
        """Simulate a data set (m, n, ...) at each theta (m, p)."""
        space = self.space
        conditions = np.broadcast_to(space.condition_values, (len(theta), len(space.conditions)))
        settings = np.hstack([theta[:, space.n_equivariant :], conditions])
        return space.units.apply(self.draw(rng, settings, n, covariates), theta)

    @property
    def studied_box(self) -> Array:
        """The shapes (2, d) that a study of its coverage tries."""
        return self.space.box

    def notes(self, theta: Array) -> list[str]:
        """Say what the user should know about an estimate (p,)."""
        return []

    def with_space(self, space: ParameterSpace) -> Self:
        """Return the same model, with its parameters described otherwise."""
        other = copy.copy(self)
        other.space = space
        return other

    def own_covariates(self, covariates: Array | None) -> Array | None:
        """Return the covariates that a user's functions see: for a series, without its column of steps."""
        return without_steps(covariates) if self.series else covariates

    def training_settings(self, rng: np.random.Generator, count: int) -> Array:
        """Draw shape coordinates and then conditions (count, d + c) to train on."""
        space = self.space
        if space.constraint is not None:
            return space.constraint.draw(rng, count)
        condition_bounds = np.reshape([*space.conditions.values()], (-1, 2)).T
        low, high = np.hstack([space.training_bounds[:, space.n_equivariant :], condition_bounds])
        return rng.uniform(low, high, (count, len(low)))

    def training_covariates(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        """Draw the covariates of blocks of these sizes, which come from one data set."""
        if self.size is not None:  # its simulator takes no other length, so a series has no gaps
            return [with_steps(self.covariates, np.arange(self.size)) if self.series else self.covariates] * len(sizes)
        if self.series:
            rows = self._training_stretch(rng, sum(sizes))
            return [None] * len(sizes) if rows is None else list(np.split(rows, np.cumsum(sizes)[:-1]))
        if self.covariates is None:
            return [None] * len(sizes)
        count = len(self.covariates)
        return [self.covariates[rng.choice(count, size, replace=size > count)] for size in sizes]

    def _training_stretch(self, rng: np.random.Generator, n: int) -> Array | None:
        """Draw a series' gaps or, if the model has covariates, a stretch of them, which may wrap around."""
        if self.covariates is None:
            return with_steps(None, random_steps(rng, n))
        start = rng.integers(max(len(self.covariates) - n, 0) + 1)
        return with_steps(self.covariates.take(start + np.arange(n), axis=0, mode="wrap"), np.arange(n))


class BuiltIn(Model):
    """A model that ships with imdac, so that its name and its options rebuild it.

    Attributes
    ----------
    options
        The keyword arguments that rebuild it.
    reporting_options
        The options that change only how results are reported, with their choices.
    former_defaults
        The values of options that older files lack, because the option did not exist yet.
    """

    description: ClassVar[str]
    options: Mapping[str, Any] = {}
    reporting_options: Mapping[str, tuple[str, ...]] = {}
    former_defaults: Mapping[str, Any] = {}

    @property
    def identity(self) -> str:
        return f"{self.name}{sorted(self.options.items())}"


def options_of(model: Model) -> dict[str, Any]:
    """Return a built-in model's options. A user's model has none."""
    return dict(model.options) if isinstance(model, BuiltIn) else {}
