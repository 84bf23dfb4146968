"""A model's parameters: their names, ranges, scales and constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from emulators.arrays import Array, outer
from emulators.errors import InputError, require_choice
from emulators.models.constraint import Constraint, Outline
from emulators.models.feature import Feature
from emulators.models.scales import LINEAR, LOG, Scale
from emulators.models.units import LocationScale, Units

Ranges = Mapping[str, tuple[float, float]]


class JointLimit(Protocol):
    """A limit on several shape coordinates together, past which the model was not calibrated."""

    def nearest(self, shape: Array) -> Array:
        """Move shapes (..., d) within the limit."""

    def fill(self, rng: np.random.Generator, shape: Array) -> Array:
        """Turn shapes (m, d) that are spread over the box into ones that are spread within the limit."""

    def exceeded(self, shape: Array, covariance: Array) -> list[str]:
        """Say so if an estimated shape (d,), with this covariance (d, d), is clearly past the limit."""


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The values that theta can take.

    Inside the package, theta (p,) is in working coordinates. The first e are *equivariant*, such as a location and a
    log scale: they follow the data's units, and may take any value. The other d are the *shape*, which lies in a box.
    Null distributions depend on the shape alone.

    Attributes
    ----------
    units
        The equivariant coordinates.
    ranges
        Each shape coordinate's ends, on its working scale.
    scales
        For a shape coordinate that is a parameter on another scale, such as its log, that scale.
    natural_ends
        The ends beyond which the family has no member. Any other end is only where training stopped.
    overshoot
        How far training reaches past both ends of a range, so that estimates near an end are not pulled inwards.
    conditions, condition_values
        Known settings that one emulator serves a range of, such as a given alpha, and their values here.
    constraint, outline
        A user's rule for which shapes are allowed, and a convex set around those, which a saved fit can keep.
    limit
        Any joint limit on the shapes that were calibrated.
    reported, inverse
        The parameters that users see, if they are not the coordinates; and the map from them (..., p) back to theta.
    """

    units: Units = field(default_factory=LocationScale)
    ranges: Ranges = field(default_factory=dict)
    scales: Mapping[str, Scale] = field(default_factory=dict)
    natural_ends: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    overshoot: Mapping[str, float] = field(default_factory=dict)
    conditions: Ranges = field(default_factory=dict)
    condition_values: tuple[float, ...] = ()
    constraint: Constraint | None = None
    outline: Outline | None = None
    limit: JointLimit | None = None
    reported: dict[str, Feature] | None = None
    inverse: Callable[[Array], Array] | None = None

    # The coordinates

    @property
    def equivariant(self) -> tuple[str, ...]:
        """The names of the equivariant coordinates."""
        return self.units.names

    @property
    def location_scale(self) -> bool:
        """Whether those are a location and a log scale."""
        return self.units.are_location_and_scale

    @property
    def coordinates(self) -> list[str]:
        """The names of theta's entries."""
        return [*self.equivariant, *self.ranges]

    @property
    def n_equivariant(self) -> int:
        """The number e of equivariant coordinates."""
        return len(self.equivariant)

    @property
    def n_parameters(self) -> int:
        """The length p of theta."""
        return self.n_equivariant + len(self.ranges)

    @cached_property
    def box(self) -> Array:
        """The lower and upper ends (2, d) of the shape."""
        return np.array(list(self.ranges.values()), dtype=float).reshape(-1, 2).T

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper ends (2, p) of theta."""
        return np.hstack([np.tile([[self.units.lowest], [np.inf]], self.n_equivariant), self.box])

    @property
    def training_bounds(self) -> Array:
        """The `bounds` (2, p), widened by the overshoot."""
        return self.bounds + np.outer([-1, 1], [self.overshoot.get(name, 0) for name in self.coordinates])

    # The data's units

    def standard_theta(self, shape: Array) -> Array:
        """Return theta (m, p) in standard units, such as location 0 and scale 1, for shapes (m, d)."""
        return np.hstack([np.full((len(shape), self.n_equivariant), self.units.standard), shape])

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        """Return a and b (..., p) such that a + b * x carries a value x in standard units to the units of theta."""
        return self.units.offset_and_factor(theta)

    def standardize(self, blocks: Array) -> tuple[Array, Array]:
        """Return blocks (m, n, ...) in units of their own, and thetas (m, p) that have their former units."""
        standard, units = self.units.standardize(blocks)
        return standard, np.hstack([units, np.zeros((len(blocks), len(self.ranges)))])

    # The shapes that are allowed

    def random_shapes(self, rng: np.random.Generator, count: int) -> Array:
        """Draw allowed shapes (count, d) uniformly."""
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
        """Move shapes (..., d) of the box within the joint limit, or the constraint's outline. This is quick."""
        region = self.limit or self.outline
        return shape if region is None else region.nearest(shape)

    def nearest_allowed(self, shape: Array) -> Array:
        """As `nearest`, and then within the constraint itself."""
        return self.constrained(self.nearest(shape))

    # The parameters that users see

    def coordinate_features(self) -> dict[str, Feature]:
        """Return each working coordinate as a feature."""
        weights = np.eye(self.n_parameters)
        scales = {**self.scales, **({self.equivariant[1]: LOG} if self.location_scale else {})}
        return {
            name: Feature(
                name,
                weights[index],
                scale=scales.get(name, LINEAR),
                bounds=(low, high),
                coordinate=index,
                natural_ends=self.natural_ends.get(name, ()),
            )
            for index, (name, (low, high)) in enumerate(zip(self.coordinates, self.bounds.T))
        }

    @cached_property
    def features(self) -> dict[str, Feature]:
        """The reported parameters."""
        return self.reported or self.coordinate_features()

    def amended(self, name: str, /, **changes: Any) -> "ParameterSpace":
        """Return the space with some attributes of one reported parameter changed."""
        return replace(self, reported=self.features | {name: replace(self.features[name], **changes)})

    def from_features(self, values: Array) -> Array:
        """Return theta (..., p) for the reported parameters' working values (..., p)."""
        return values if self.inverse is None else self.inverse(values)

    def to_parameters(self, theta: Array) -> dict[str, Array]:
        """Return the reported parameters at theta (..., p)."""
        return {name: feature.report(feature.working(theta)) for name, feature in self.features.items()}

    def to_theta(self, parameters: Mapping[str, Any]) -> Array:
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

    def shape_in_words(self, shape: Array) -> str:
        """Name a shape (d,) by the user's own values."""
        values = (self.scales.get(name, LINEAR).reported(np.asarray(x)) for name, x in zip(self.ranges, shape))
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.ranges, values))

    def to_stored(self, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Take summaries (..., p) and (..., p, p) off the `scales`, as users see them and as files hold them."""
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
