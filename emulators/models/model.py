"""The simulator contract, which built-in and users' models both meet."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from emulators.arrays import Array, outer
from emulators.errors import InputError, require_choice
from emulators.models.constraint import Constraint, Outline
from emulators.models.feature import Feature
from emulators.models.scales import LINEAR, LOG, Scale
from emulators.models.steps import random_steps, with_steps, without_steps
from emulators.models.units import centre_and_scale

Ranges = dict[str, tuple[float, float]]
LONGEST_RUN, POINTS_PER_CALL = 500, 2**18
"""Many observations are drawn as runs of this length, which training has tried, and this many to a call."""


class Model(ABC):
    """A family of laws that can be simulated.

    Inside the package `theta` is always in working coordinates: first the equivariant ones (location and log scale,
    for a location-scale model), then the shape coordinates. Null laws depend on the shape coordinates alone.

    Attributes
    ----------
    equivariant
        Names of the coordinates that only follow the units of the data.
    ranges
        The shape coordinates and their ranges.
    overshoot
        How far training reaches past both ends of a range, so that estimates near an end are not pulled inwards.
    conditions
        Known settings that one emulator serves a range of, and `condition_values`, their values here.
    options
        The keyword arguments that rebuild the model.
    reporting_options
        Those of the options that change how results are reported, and not the law, with their choices.
    former_defaults
        The values of options that files were written without, because the option did not exist yet.
    scales
        For shape coordinates that are a parameter on another scale, such as its log, that scale.
    discrete
        Whether simulated values are often tied, as counts are.
    covariates
        The fixed covariates (n, k) that the model brings, if any.
    series
        Whether observations depend on those before them. Covariates then say where the gaps are (`steps.py`).
    rows_are_steps
        Whether each row of a series is one step, whatever its time, as trading days are.
    size
        The one number of observations that the model is specialised to, if any.
    frugal
        Whether simulations are too dear to draw unasked, so that nulls come from those of training.
    has_formulas
        Whether `distribution`, `quantile` and `shortfall` are given. If not, they are simulated.
    natural_ends
        The ends of ranges that are those of the family itself, in working coordinates.
    no_mean_below
        A parameter, and the value of it up to which a shortfall is taken to be infinite.
    dear_forecast
        Whether `draw_next` does much work for each theta, so that it should be given few.
    constraint, outline
        For ranges that are not a box, the shapes that are allowed, and the outline of them that a saved fit keeps.
    """

    name: str
    description = ""
    location_scale = True
    equivariant: tuple[str, ...] = ("mu", "sigma")
    ranges: Ranges
    overshoot: dict[str, float] = {}  # noqa: RUF012
    conditions: Ranges = {}  # noqa: RUF012
    condition_values: tuple[float, ...] = ()
    options: dict[str, Any] = {}  # noqa: RUF012
    reporting_options: dict[str, tuple[str, ...]] = {}  # noqa: RUF012
    former_defaults: dict[str, Any] = {}  # noqa: RUF012
    scales: dict[str, Scale] = {}  # noqa: RUF012
    discrete = False
    covariates: Array | None = None
    observation_shape: tuple[int, ...] = ()
    needs_time = False
    series = False
    rows_are_steps = False
    size: int | None = None
    frugal = False
    has_formulas = False
    natural_ends: dict[str, tuple[float, ...]] = {}  # noqa: RUF012
    no_mean_below: tuple[str, float] | None = None
    dear_forecast = False
    constraint: Constraint | None = None
    outline: Outline | None = None
    built_in = True
    jittable = True
    min_observations = 1

    @abstractmethod
    def draw(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        """Simulate (m, n, ...) in standard units, given shape coordinates and then conditions (m, d + c)."""

    def simulate(self, rng: np.random.Generator, theta: Array, n: int, covariates: Array | None = None) -> Array:
        """Simulate (m, n, ...) observations at theta (m, p)."""
        conditions = np.broadcast_to(self.condition_values, (len(theta), len(self.conditions)))
        data = self.draw(rng, np.hstack([theta[:, self.n_equivariant :], conditions]), n, covariates)
        if not self.location_scale or not theta[:, :2].any():
            return data
        per_row = (-1,) + (1,) * (data.ndim - 1)
        location, scale = theta[:, 0].reshape(per_row), np.exp(theta[:, 1]).reshape(per_row)
        return location + scale * data

    def examples_near(self, thetas: Array) -> Array | None:
        """For a model that cannot simulate, return as many stored data sets as there are thetas (m, p), from nearby."""
        return None

    def frame(self, theta: Array) -> tuple[Array, Array]:
        """Return the offset and factor (..., p) that carry standard units to those of theta (..., p)."""
        offset, factor = np.zeros_like(theta), np.ones_like(theta)
        if self.location_scale:
            offset[..., :2] = theta[..., :2]
            factor[..., 0] = np.exp(theta[..., 1])
        return offset, factor

    def training_settings(self, rng: np.random.Generator, count: int) -> Array:
        """Draw shape coordinates and then conditions (count, d + c) from the law that training uses."""
        if self.constraint is not None:
            return self.constraint.draw(rng, count)
        shape_bounds = self.training_bounds[:, self.n_equivariant :]
        condition_bounds = np.reshape([*self.conditions.values()], (-1, 2)).T
        low, high = np.hstack([shape_bounds, condition_bounds])
        return rng.uniform(low, high, (count, len(low)))

    def random_shapes(self, rng: np.random.Generator, count: int) -> Array:
        """Draw shape coordinates (count, d) uniformly from their ranges."""
        if self.constraint is not None:
            return self.constraint.draw(rng, count)
        return rng.uniform(self.box[0], self.box[1], (count, len(self.ranges)))

    def allows(self, theta: Array) -> Array:
        """Return whether each theta (..., p), or shape (..., d), meets the constraint; failing that, its outline."""
        shape = theta[..., theta.shape[-1] - len(self.ranges) :]
        if self.constraint is not None:
            return self.constraint.admits(np.clip(shape, *self.box))
        return np.ones(shape.shape[:-1], dtype=bool) if self.outline is None else self.outline.reach(shape) <= 1

    def constrained(self, theta: Array) -> Array:
        """Move each theta (..., p), or shape (..., d), that breaks the constraint onto its boundary."""
        if self.constraint is None:
            return theta
        units, shape = np.split(theta, [theta.shape[-1] - len(self.ranges)], axis=-1)
        return np.concatenate([units, self.constraint.nearest(shape)], axis=-1)

    def nearest(self, shape: Array) -> Array:
        """Move shapes (..., d) from the box into the part of it that the model admits. For most, that is all of it."""
        return shape if self.outline is None else self.outline.nearest(shape)

    def nearest_allowed(self, shape: Array) -> Array:
        """As `nearest`, and then into the constraint itself, which its outline only surrounds."""
        return self.constrained(self.nearest(shape))

    def admitted(self, rng: np.random.Generator, shape: Array) -> Array:
        """Turn shapes (m, d) that are spread over the box into ones spread over the part that the model admits."""
        return shape

    def shape_in_words(self, shape: Array) -> str:
        """Name a shape (d,) by the user's own values."""
        values = (self.scales.get(name, LINEAR).reported(np.asarray(x)) for name, x in zip(self.ranges, shape))
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.ranges, values))

    def to_stored(self, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Take summaries (..., p) and (..., p, p) off the `scales`. So users see them, and so files hold them."""
        estimate, slope = estimate.copy(), np.ones_like(estimate)
        for name, scale in self.scales.items():
            column = self.coordinates.index(name)
            slope[..., column] = scale.slope(estimate[..., column])
            estimate[..., column] = scale.reported(estimate[..., column])
        return estimate, information / outer(slope)

    def from_stored(self, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Undo `to_stored`. An estimate that its scale cannot take, such as a rate of 0, moves to the range's end."""
        estimate, slope = estimate.copy(), np.ones_like(estimate)
        for name, scale in self.scales.items():
            column = self.coordinates.index(name)
            working = scale.working(estimate[..., column])
            estimate[..., column] = np.where(np.isinf(working), np.clip(working, *scale.bounds), working)
            slope[..., column] = scale.slope(estimate[..., column])
        return estimate, information * outer(slope)

    @property
    def training_bounds(self) -> Array:
        """The `bounds` (2, p), widened by the overshoot."""
        overshoot = [self.overshoot.get(name, 0) for name in self.coordinates]
        return self.bounds + np.outer([-1, 1], overshoot)

    def standardize(self, blocks: Array) -> tuple[Array, Array]:
        """Return blocks (m, n, ...) in units of their own, and a theta (m, p) whose `frame` leads back."""
        placement = np.zeros((len(blocks), self.n_parameters))
        if not self.location_scale:
            return blocks, placement
        centre, scale = centre_and_scale(np.sort(blocks.reshape(len(blocks), -1).astype(float)))
        placement[:, :2] = np.hstack([centre, np.log(scale)])
        return ((blocks.T - centre[:, 0]) / scale[:, 0]).T, placement

    def standard(self, shape: Array) -> Array:
        """Return theta (m, p) in standard units for shape coordinates (m, d)."""
        return np.hstack([np.zeros((len(shape), self.n_equivariant)), shape])

    @property
    def coordinates(self) -> list[str]:
        """The names of theta's entries."""
        return [*self.equivariant, *self.ranges]

    @property
    def n_equivariant(self) -> int:
        """The number of leading coordinates that are not shape."""
        return len(self.equivariant)

    @property
    def n_parameters(self) -> int:
        """The length of theta."""
        return self.n_equivariant + len(self.ranges)

    @cached_property
    def box(self) -> Array:
        """Lower and upper ends (2, d) of the shape coordinates."""
        return np.array(list(self.ranges.values()), dtype=float).reshape(-1, 2).T

    @cached_property
    def bounds(self) -> Array:
        """Lower and upper ends (2, p) of all coordinates."""
        return np.hstack([np.tile([[-np.inf], [np.inf]], self.n_equivariant), self.box])

    def coordinate_features(self) -> dict[str, Feature]:
        """Return each working coordinate as a feature."""
        unit = np.eye(self.n_parameters)
        scales = self.scales | ({self.equivariant[1]: LOG} if self.location_scale else {})
        return {
            name: Feature(
                name,
                unit[i],
                scale=scales.get(name, LINEAR),
                bounds=(low, high),
                coordinate=i,
                natural_ends=self.natural_ends.get(name, ()),
            )
            for i, (name, (low, high)) in enumerate(zip(self.coordinates, self.bounds.T))
        }

    @cached_property
    def features(self) -> dict[str, Feature]:
        """The reported parameters."""
        return self.coordinate_features()

    def to_parameters(self, theta: Array) -> dict[str, Array]:
        """Return the reported parameters at theta (..., p)."""
        return {name: feature.report(feature.working(theta)) for name, feature in self.features.items()}

    def to_theta(self, parameters: dict[str, Any]) -> Array:
        """Return theta (..., p) for values of all the reported parameters."""
        for name in parameters:
            require_choice("parameter", name, self.features)
        if missing := [name for name in self.features if name not in parameters]:
            raise InputError(f"Give a value for every parameter; missing: {', '.join(missing)}.")
        try:
            columns = [f.unreport(np.asarray(parameters[name], dtype=float)) for name, f in self.features.items()]
            values = np.stack(np.broadcast_arrays(*columns), axis=-1)
        except (TypeError, ValueError) as error:
            raise InputError(f"Parameter values must be numbers, or arrays of matching shapes: {error}") from error
        if np.isnan(values).any():
            raise InputError("Parameter values must be numbers, not NaN.")
        with np.errstate(invalid="ignore"):
            return self.from_features(values)

    def from_features(self, values: Array) -> Array:
        """Return theta for the features' working values (..., p)."""
        return values

    def own_covariates(self, covariates: Array | None) -> Array | None:
        """Return the covariates that a user's functions see: for a series, without its steps."""
        return without_steps(covariates) if self.series else covariates

    def training_covariates(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        """Draw the covariates of blocks that come from one data set."""
        if self.size is not None:  # its simulator takes no other length, so a series has no gaps
            return [with_steps(self.covariates, np.arange(self.size)) if self.series else self.covariates] * len(sizes)
        if self.series:
            return self._training_stretch(rng, sizes)
        if self.covariates is None:
            return [None] * len(sizes)
        rows = len(self.covariates)
        return [self.covariates[rng.choice(rows, size, replace=size > rows)] for size in sizes]

    def _training_stretch(self, rng: np.random.Generator, sizes: list[int]) -> list[Array | None]:
        """Draw a series' gaps or, if the model has covariates, a stretch of them, which may wrap around."""
        n = sum(sizes)
        if self.covariates is None:
            rows = with_steps(None, random_steps(rng, n))
        else:
            start = rng.integers(max(len(self.covariates) - n, 0) + 1)
            rows = with_steps(self.covariates.take(start + np.arange(n), axis=0, mode="wrap"), np.arange(n))
        return [None] * len(sizes) if rows is None else list(np.split(rows, np.cumsum(sizes)[:-1]))

    def time_covariates(self, position: Array) -> Array:
        """Return the covariates (n, k) at positions (n,) in the time span, for a model that `needs_time`."""
        raise InputError(f"The {self.name} model has no scale curve. Use the spline-g-and-k model, with time=.")

    def scale_weights(self, position: Array) -> Array:
        """Return the weights (n, p) that give the log scale at positions (n,) in the time span."""
        weights = np.zeros((len(position), self.n_parameters))
        covariates = self.time_covariates(position)
        weights[:, 1] = 1
        weights[:, 2 : 2 + covariates.shape[1]] = covariates
        return weights

    def distribution(self, theta: Array) -> Any:
        """Return the law of one observation at theta (p,), as a frozen SciPy distribution, if it has formulas."""
        raise NotImplementedError

    def quantile(self, probability: float, theta: Array) -> Array:
        """Return a quantile (...) of that law at theta (..., p)."""
        raise NotImplementedError

    def shortfall(self, probability: float, theta: Array) -> Array:
        """Return its mean (...) beyond that quantile, in the lower tail up to 0.5 and otherwise in the upper."""
        raise NotImplementedError

    def draw_next(self, rng: np.random.Generator, thetas: Array, count: int, past: Array | None) -> Array:
        """Draw the next observation (m, count) at each theta (m, p). A series may take its `past` into account."""
        n, rows = self.size or min(count, LONGEST_RUN), []
        for theta in np.array_split(
            np.repeat(thetas, -(-count // n), axis=0), 1 + len(thetas) * count // POINTS_PER_CALL
        ):
            rows += [self.simulate(rng, theta, n)] if len(theta) else []
        return np.concatenate(rows).reshape(len(thetas), -1)[:, :count]

    def log_density(self, blocks: Array, theta: Array, covariates: Array | None = None) -> Array:
        """Return each observation's log density (m, n) at theta (m, p)."""
        raise InputError(f"The density of the {self.name} model is not known. Use another calibration.")

    def check_data(self, values: Array) -> None:
        """Refuse data that the model cannot have produced."""
        return None

    def beyond_range(self, theta: Array, covariance: Array) -> list[str]:
        """Name any limit, other than the ends of the ranges, that an estimate (p,) with this covariance passes."""
        return []

    def notes(self, theta: Array, covariance: Array) -> list[str]:
        """Say what the user should know about an estimate (p,) with this covariance (p, p)."""
        return []

    @property
    def identity(self) -> str:
        """A string that changes whenever the simulated law does."""
        return f"{self.name}{sorted(self.options.items())}"
