"""The linear mixed model: exact for groups' Gaussian summaries, and the working model of any other groups.

A group's log likelihood in its effects u has the score s and the information M at zero. With L L' their covariance,
the standardised effects z = L^-1 u have the posterior precision 1 + L' M L.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply, diagonal, inverse_root, invert, outer, transpose
from emulators.likelihood.information import expected_information
from emulators.models.effects import Effects
from emulators.models.model import Model
from emulators.models.space import ParameterSpace

FLOOR = 1e-10
"""Of a variance, in units of one group's own. It keeps the slope of its root finite at zero."""


class Posterior(NamedTuple):
    """The groups' standardised effects z, given their data: modes (m, G, q), and roots C (m, G, q, q) of covariances.

    The effects themselves are L z, for the `root` L (m, q, q).
    """

    modes: Array
    spreads: Array
    root: Array

    @property
    def effects(self) -> Array:
        """The shrunken effects (m, G, q)."""
        return self.modes @ transpose(self.root)

    @property
    def covariances(self) -> Array:
        """Their posterior covariances (m, G, q, q)."""
        spreads = self.root[:, None] @ self.spreads
        return spreads @ transpose(spreads)

    @property
    def standardized(self) -> Array:
        """The modes (m, G, q), each over its standard deviation from one data set to another."""
        return self.modes / np.sqrt(np.maximum(1 - np.sum(self.spreads**2, axis=-1), 1e-15))


def posterior_spreads(root: Array, own: Array) -> Array:
    """Return C (m, G, q, q), given L (m, q, q) and the groups' information M (m, G, q, q)."""
    (m, groups, q, _), both = own.shape, np.einsum("mai,mbj->mabij", root, root)
    return inverse_root(np.eye(q) + (own.reshape(m, groups, -1) @ both.reshape(m, q * q, -1)).reshape(own.shape))


def first_variances(scores: Array, own: Array) -> Array:
    """Return about the variances (m, q) of the groups' separate estimates, given s (m, G, q) and M (m, G, q, q)."""
    precision = diagonal(own)
    return np.nan_to_num(np.mean(scores**2 / (precision + 1e-300), axis=1) / precision.mean(axis=1), posinf=0)


def covariance_slopes(effects: Effects, theta: Array, floor: Array) -> Array:
    """Return the derivatives (m, spreads, q^2) of the effects' covariance."""
    half = effects.root_slopes(theta, floor) @ transpose(effects.root(theta, floor))[:, None]
    return (half + transpose(half)).reshape(*half.shape[:2], -1)


def mixed_information(effects: Effects, theta: Array, floor: Array, own: Array, shared: Array) -> Array:
    """Return what random effects add (m, P, P) to the information of fixed ones.

    `own` is M (m, G, q, q), and `shared` (m, G, q, p) is the information between a group's effects and theta.
    """
    (m, groups, q, p), root = shared.shape, effects.root(theta, floor)
    whitening = transpose(root[:, None] @ posterior_spreads(root, own))
    lost, of_own = (whitening @ shared).reshape(m, -1, p), whitening @ own
    precision = (own - transpose(of_own) @ of_own).reshape(m, groups, -1)  # of each group's separate estimate
    products = (transpose(precision) @ precision).reshape(m, q, q, q, q).swapaxes(2, 3).reshape(m, q * q, q * q)
    slopes, added = covariance_slopes(effects, theta, floor), np.zeros((m, theta.shape[1], theta.shape[1]))
    added[:, effects.fixed, effects.fixed] = -transpose(lost) @ lost
    added[:, effects.spreads, effects.spreads] = slopes @ products @ transpose(slopes) / 2
    return added


def packed(estimates: Array, information: Array) -> Array:
    """Return groups' estimates (m, G, p) and information (m, G, p, p) as one array of values."""
    return np.concatenate([estimates[..., None], information], axis=-1)


def unpacked(values: Array) -> tuple[Array, Array]:
    """Undo `packed`."""
    return values[..., 0], values[..., 1:]


@dataclass(frozen=True, eq=False)
class OfSummaries:
    """The Gaussian likelihood of `packed` summaries, which is the paper's with the effects' covariance added.

    A group's information may be singular. A `typical` one (G, p, p) stands in where no data set is at hand.
    """

    space: ParameterSpace
    effects: Effects
    typical: Array

    @classmethod
    def like(cls, model: Model, values: Array) -> "OfSummaries":
        """Return that of a model with random effects, for which these data sets are typical."""
        assert model.effects is not None
        return cls(model.space, model.effects, np.nan_to_num(unpacked(values)[1]).mean(axis=0))

    @property
    def n(self) -> int:
        """The numbers in one data set."""
        return self.typical.size

    @property
    def standard(self) -> "OfSummaries":
        """Summaries stay in their own units."""
        return self

    @property
    def floor(self) -> Array:
        """That of each variance (q,)."""
        return FLOOR / diagonal(self._own(self.typical)).mean(axis=0)

    def _own(self, information: Array) -> Array:
        return self.effects.loadings.T @ information @ self.effects.loadings

    def _scores(self, values: Array, theta: Array) -> tuple[Array, Array]:
        """Return the estimates' gaps from theta (m, G, p), and the scores (m, G, p) with no effects."""
        estimates, information = unpacked(values)
        gaps = estimates - theta[:, None, self.effects.fixed]
        return gaps, apply(information, gaps)

    def posterior(self, values: Array, theta: Array) -> Posterior:
        """Return the groups' effects, given their summaries."""
        root = self.effects.root(theta, self.floor)
        spreads = posterior_spreads(root, self._own(unpacked(values)[1]))
        scores = self._scores(values, theta)[1] @ self.effects.loadings @ root
        return Posterior(apply(spreads, apply(transpose(spreads), scores)), spreads, root)

    def by_group(self, values: Array, theta: Array) -> tuple[Array, Array]:
        """Return each group's log likelihood (m, G), and its gradient (m, G, P)."""
        loadings, information, posterior = self.effects.loadings, unpacked(values)[1], self.posterior(values, theta)
        left = self._scores(values, theta)[0] - posterior.effects @ loadings.T
        by_fixed, own = apply(information, left), self._own(information)
        squares = np.sum(left * by_fixed, axis=-1) + np.sum(posterior.modes**2, axis=-1)
        by_covariance = (outer(by_fixed @ loadings) - own + own @ posterior.covariances @ own) / 2
        slopes = covariance_slopes(self.effects, theta, self.floor)
        by_spreads = by_covariance.reshape(*squares.shape, -1) @ transpose(slopes)
        heights = np.log(diagonal(posterior.spreads)).sum(axis=-1) - squares / 2
        return heights, np.concatenate([by_fixed, by_spreads], axis=-1)

    def __call__(self, values: Array, theta: Array) -> tuple[Array, Array]:
        """Return the log likelihood (m,) and its gradient (m, P). A correlation has a standard normal penalty."""
        heights, gradients = self.by_group(values, theta)
        correlations = theta * self._are_correlations
        height = heights.sum(axis=1) - np.sum(correlations**2, axis=1) / 2
        return np.where(np.isfinite(height), height, -np.inf), gradients.sum(axis=1) - correlations

    @property
    def _are_correlations(self) -> Array:
        return np.arange(self.space.n_parameters) >= self.effects.variances.stop

    def information(self, theta: Array, values: Array | None = None) -> Array:
        """Return the expected information (m, P, P), given some data sets' own summaries or else typical ones."""
        of_groups = np.tile(self.typical, (len(theta), 1, 1, 1)) if values is None else unpacked(values)[1]
        shared = self.effects.loadings.T @ of_groups
        found = mixed_information(self.effects, theta, self.floor, self._own(of_groups), shared)
        found[:, self.effects.fixed, self.effects.fixed] += of_groups.sum(axis=1)
        return found + np.diag(self._are_correlations)

    def start(self, values: Array) -> Array:
        """Return thetas (m, P) to climb from: the weighted mean, and variances that are if anything too large."""
        (estimates, information), theta = unpacked(values), np.zeros((len(values), self.space.n_parameters))
        total = apply(information, estimates).sum(axis=1)
        theta[:, self.effects.fixed] = apply(invert(information.sum(axis=1)), total)
        scores = self._scores(values, theta)[1] @ self.effects.loadings
        theta[:, self.effects.variances] = first_variances(scores, self._own(information))
        return np.clip(theta, *self.space.bounds)


@expected_information.register
def _of_summaries(likelihood: OfSummaries, theta: Array, values: Array | None = None) -> Array:
    return likelihood.information(theta, values)
