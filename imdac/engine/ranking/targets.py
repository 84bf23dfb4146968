"""What inference is about: some functions of theta, or a whole scale curve. Each target has a null distribution."""

from collections.abc import Sequence

import numpy as np

from emulators.arrays import Array, outer
from emulators.models.feature import Feature
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.models.space import ParameterSpace

CURVE_POSITIONS = np.linspace(0, 1, 25)
"""Where in the time span the scale's null distribution is simulated. It is linear in between."""
BAND_POSITIONS = np.linspace(0, 1, 145)
"""Where the largest error along the curve is sought."""


class Profile:
    """The values of k features of theta, with the rest of theta profiled out.

    Attributes
    ----------
    key
        Names its null distribution in the cache and in saved fits; None if it has no name, as a user's function.
    linearize
        Whether a feature may be replaced by its tangent at the estimate. If not, its profile is searched for.
    degrees
        The degrees of freedom in large samples, which is k.
    pinned
        The shape coordinates that a hypothesis on the features fixes. The other shape coordinates are the nuisance.
    follows_units
        Whether the null distribution is known to be the same in all units of the data.
    """

    n_columns = 1
    """The number of distances that one data set has to its truth."""

    def __init__(
        self, space: ParameterSpace, features: Sequence[Feature], key: str | None, linearize: bool = True
    ) -> None:
        self.space, self.features, self.key, self.linearize = space, tuple(features), key, linearize
        self.degrees = len(features)
        self.follows_units = all(feature.follows_units for feature in features) or not space.n_equivariant
        coordinates = [feature.coordinate for feature in features if feature.coordinate is not None]
        self.pinned = tuple(coordinate for coordinate in coordinates if coordinate >= space.n_equivariant)

    def values_at(self, theta: Array) -> Array:
        """Return the features' working values (..., k) at theta (..., p)."""
        return np.stack([feature.working(theta) for feature in self.features], axis=-1)


class ScaleCurve:
    """The log scale at each of CURVE_POSITIONS or, for a `band`, at all times together. Its members are a Profile's."""

    degrees, pinned, follows_units = 1, (), True

    def __init__(self, model: Model, band: bool) -> None:
        assert isinstance(model, VaryingScale)
        self.space, self.band, self.weights = model.space, band, model.scale_weights
        self.key = "scale band" if band else "scale curve"
        self.n_columns = 1 if band else len(CURVE_POSITIONS)

    @property
    def n_coefficients(self) -> int:
        """The number of coordinates that the curve depends on."""
        return int(self.weights(BAND_POSITIONS).any(axis=0).sum())

    def standard_errors(self, covariance: Array, position: Array) -> Array:
        """Return the log scale's standard errors (r, s) at positions (s,): the root of w' V w."""
        products = outer(self.weights(position)).reshape(len(position), -1)
        return np.sqrt(covariance.reshape(len(covariance), -1) @ products.T)

    def distances(self, error: Array, covariance: Array, position: Array | None = None) -> Array:
        """Return the standardised errors (r, columns) of the log scale, given those (r, p) of theta."""
        if position is None:
            position = BAND_POSITIONS if self.band else CURVE_POSITIONS
        distance = np.abs(error @ self.weights(position).T) / self.standard_errors(covariance, position)
        return distance.max(axis=1, keepdims=True) if self.band else distance


Target = Profile | ScaleCurve


def named(space: ParameterSpace, names: Sequence[str]) -> Profile:
    """Return some reported parameters as a target."""
    return Profile(space, [space.features[name] for name in names], f"profile{list(names)}")


def joint(space: ParameterSpace) -> Profile:
    """Return the whole of theta as a target."""
    return Profile(space, list(space.coordinate_features().values()), "joint")


def standard_targets(model: Model) -> list[Target]:
    """Return the targets that every fit of a model calibrates. Stored nulls have their columns in this order."""
    targets: list[Target] = [joint(model.space), *(named(model.space, [name]) for name in model.space.features)]
    if isinstance(model, VaryingScale):
        targets += [ScaleCurve(model, band=False), ScaleCurve(model, band=True)]
    return [target for target in targets if target.follows_units]


def column_slices(targets: Sequence[Target]) -> list[slice]:
    """Return where each target lies among the columns of a null that was learned for them all."""
    ends = np.cumsum([target.n_columns for target in targets]).tolist()
    return [slice(end - target.n_columns, end) for target, end in zip(targets, ends)]
