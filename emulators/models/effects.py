"""Random effects: some coefficients differ from group to group, by normal amounts with a mean of zero.

Theta ends with their *spreads*: each effect's variance, and then the partial correlations within each correlated set.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from emulators.arrays import Array, transpose
from emulators.models.feature import Feature, Function
from emulators.models.scales import SQUARE
from emulators.models.space import ParameterSpace
from emulators.models.units import Units

MOST_EFFECTS = 4
"""The nodes of the quadrature grow as a power of their number."""
CORRELATIONS = (-0.999, 0.999)
"""At one, the effects' covariance is singular."""
TINY = 1e-30
"""A step this long in the imaginary direction gives a derivative with no rounding error (Squire and Trapp, 1998)."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The q effects of each group. A group's own coefficients are the first p of theta, plus `loadings` times them.

    Attributes
    ----------
    names
        The coefficient that each effect is added to.
    loadings
        The change (p, q) in theta for a unit of each effect.
    sizes
        The root mean square (q,) of each effect's covariate, which is one for an intercept.
    sets
        The number of each effect's set. Only effects in one set are correlated.
    column, labels
        What the groups are called, together and one by one.
    by_summaries
        Whether each group is reduced to an estimate and an information matrix, as a site is.
    """

    names: Sequence[str]
    loadings: Array
    sizes: Array
    sets: Sequence[int]
    column: str = "site"
    labels: Sequence[str] = ()
    by_summaries: bool = False

    @classmethod
    def of_coordinates(cls, space: ParameterSpace, names: Sequence[str], labels: Sequence[str] = ()) -> "Effects":
        """Return independent effects on some of a space's own coordinates."""
        loadings = np.eye(space.n_parameters)[:, [space.coordinates.index(name) for name in names]]
        return cls(list(names), loadings, np.ones(len(names)), range(len(names)), labels=labels, by_summaries=True)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that are correlated."""
        return [(a, b) for a, b in combinations(range(len(self)), 2) if self.sets[a] == self.sets[b]]

    @property
    def fixed(self) -> slice:
        """The places in theta of the coordinates that are not spreads."""
        return slice(len(self.loadings))

    @property
    def variances(self) -> slice:
        """The places of the variances."""
        return slice(self.fixed.stop, self.fixed.stop + len(self))

    @property
    def spreads(self) -> slice:
        """The places of the variances and the partial correlations."""
        return slice(self.fixed.stop, None)

    @property
    def sd_names(self) -> list[str]:
        """The names of the effects' standard deviations."""
        return [f"sd({name})" for name in self.names]

    def _correlation_root(self, theta: Array) -> Array:
        """Return the lower triangular root (..., q, q) of the correlation matrix (Lewandowski and others, 2009)."""
        root = np.zeros((*theta.shape[:-1], len(self), len(self)), dtype=theta.dtype) + np.eye(len(self))
        for place, (a, b) in enumerate(self.pairs, self.variances.stop):
            root[..., b, a] = root[..., b, b] * theta[..., place]
            root[..., b, b] *= np.sqrt(1 - theta[..., place] ** 2)
        return root

    def root(self, theta: Array, floor: Array | float = 0.0) -> Array:
        """Return the lower triangular L (..., q, q) whose L L' is the covariance, with a floor under each variance."""
        return np.sqrt(theta[..., self.variances] + floor)[..., None] * self._correlation_root(theta)

    def root_slopes(self, theta: Array, floor: Array | float) -> Array:
        """Return the derivatives (m, spreads, q, q) of L, at thetas (m, P)."""
        return self.root(theta[:, None] + 1j * TINY * np.eye(theta.shape[1])[self.spreads], floor).imag / TINY

    def draw(self, rng: np.random.Generator, theta: Array, groups: int) -> Array:
        """Draw the effects (m, groups, q) at each theta (m, P)."""
        return rng.standard_normal((len(theta), groups, len(self))) @ transpose(self.root(theta))

    def of_groups(self, theta: Array, effects: Array) -> Array:
        """Return the groups' own coefficients (m, G, p), given their effects (m, G, q)."""
        return theta[:, None, self.fixed] + effects @ self.loadings.T

    def extended(self, space: ParameterSpace) -> ParameterSpace:
        """Return a space with the spreads added at its end."""
        correlations = [f"corr({self.names[a]}, {self.names[b]})" for a, b in self.pairs]
        added = dict.fromkeys(self.sd_names, SQUARE.bounds) | dict.fromkeys(correlations, CORRELATIONS)
        ends = dict.fromkeys(self.sd_names, (0.0,)) | dict.fromkeys(correlations, CORRELATIONS)
        whole = ParameterSpace(
            _WithVariances(space.units, self), {**space.ranges, **added}, space.scales, {**space.natural_ends, **ends}
        )
        own = whole.coordinate_features()
        features = {name: self._padded(feature, len(added)) for name, feature in space.features.items()}
        features |= {name: replace(own[name], scale=SQUARE) for name in self.sd_names}
        for name, (a, b) in zip(correlations, self.pairs):
            is_plain = self.sets[a] not in self.sets[:a]  # with the first of its set, nothing is partialled out
            function = partial(self._correlation, a, b)
            features[name] = own[name] if is_plain else replace(own[name], numerator=function, coordinate=None)
        return replace(whole, reported=features, inverse=partial(self._theta_of, space))

    def _padded(self, feature: Feature, count: int) -> Feature:
        top, bottom = feature.numerator, feature.denominator
        return replace(
            feature,
            numerator=partial(self._of_fixed, top) if callable(top) else np.r_[top, np.zeros(count)],
            denominator=bottom and partial(self._of_fixed, bottom),
        )

    def _of_fixed(self, function: Function, theta: Array) -> Array:
        return function(theta[..., self.fixed])

    def _correlation(self, a: int, b: int, theta: Array) -> Array:
        root = self._correlation_root(np.clip(theta, *CORRELATIONS))
        return np.sum(root[..., a, :] * root[..., b, :], axis=-1)

    def _theta_of(self, space: ParameterSpace, values: Array) -> Array:
        """Return theta, given the reported parameters' working values (..., P)."""
        theta = np.concatenate([space.from_features(values[..., self.fixed]), values[..., self.spreads]], axis=-1)
        theta[..., self.variances.stop :] = 0
        for place, (a, b) in enumerate(self.pairs, self.variances.stop):
            root = self._correlation_root(theta)
            explained = np.sum(root[..., a, :a] * root[..., b, :a], axis=-1)
            theta[..., place] = (values[..., place] - explained) / (root[..., a, a] * root[..., b, b])
        return theta


class _WithVariances(Units):
    """A model's own units. An effect's variance has the square of its coefficient's."""

    def __init__(self, units: Units, effects: Effects) -> None:
        self.units, self.effects = units, effects
        self.names, self.are_location_and_scale = units.names, units.are_location_and_scale

    def apply(self, data: Array, theta: Array) -> Array:
        return self.units.apply(data, theta[:, self.effects.fixed])

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        offset, factor = self.units.offset_and_factor(theta)
        factor[..., self.effects.variances] = factor[..., np.abs(self.effects.loadings).argmax(axis=0)] ** 2
        return offset, factor
