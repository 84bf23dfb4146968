"""The law of an observation from a new group: a mixture, over the group's effects, of the law at one row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import cast

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.families.counts import LARGEST_LOG_MEAN, CountFamily
from emulators.likelihood.groups import GroupedLikelihood
from emulators.likelihood.information import RowInformation
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import Likelihood, Rows
from emulators.models.family import score_of_chances
from emulators.models.feature import Function
from emulators.models.model import Model
from emulators.models.quantity import MEAN, Quantity
from emulators.models.varying import VaryingModel
from imdac.results.row_law import RowLaw, score_of_exceeding

GRIDS = {1: (121, 6.5), 2: (31, 5.0), 3: (9, 4.0), 4: (7, 3.6)}
"""By the number of parameters that have effects: the most points for each, and their reach in standard deviations. An
even grid stays accurate where groups differ by ten times the spread within them, as Gauss-Hermite's nodes do not."""
SPACING = 0.5
"""At the estimate, points are this share of a row's own spread apart, which leaves room for a larger variance. They are
never more than one standard deviation apart."""
RUNGS = 1024
"""A count's quantile is first sought among so many values, which are evenly spaced in its logarithm."""
SECANT_STEPS = 4
"""A quantile lies between those of two neighbouring points, where the chance's normal score is nearly straight."""


def law_of(likelihood: Likelihood, estimate: Array) -> RowLaw:
    """Return the law of some new rows, for thetas around an estimate (p,)."""
    return RowLaw(likelihood) if likelihood.effects is None else NewGroupLaw(likelihood, estimate)


@dataclass(frozen=True, eq=False)
class NewGroupLaw(RowLaw):
    """At one row, each parameter's effects add up to one normal amount."""

    estimate: Array

    @cached_property
    def _covariates(self) -> dict[str, Array]:
        """For each parameter that has effects, the covariates (k, q) of all the effects, with zeros for the others'."""
        found: dict[str, Array] = {}
        for place, each in enumerate((own := cast(GroupedLikelihood, self.likelihood)).covariates):
            found.setdefault(each.name, np.zeros((own.n, len(own.effects))))[:, place] = each.times(np.ones(own.n))
        return found

    def _spreads(self, theta: Array) -> list[Array]:
        """Return the standard deviation (m, k) of each of those parameters."""
        root = cast(GroupedLikelihood, self.likelihood).effects.root(np.clip(theta, *self.likelihood.space.bounds))
        return [np.linalg.norm(own @ root, axis=-1) for own in self._covariates.values()]

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        (most, reach), theta, axes = GRIDS[len(self._covariates)], self.estimate[None], []
        of_pair = RowInformation(self.likelihood, theta).at(self.likelihood.rows(theta))
        for name, spread in zip(self._covariates, self._spreads(theta)):
            place = self.likelihood.family.parameters.index(name)
            ratio = np.nan_to_num(spread * np.sqrt(of_pair(place, place))).max()
            axes.append(np.linspace(-reach, reach, int(min(1 + 2 * reach * max(ratio / SPACING, 1), most))))
        points = np.array(list(product(*axes)))
        weights = np.exp(-np.sum(points**2, axis=1) / 2)
        return points, weights / weights.sum()

    def _over_the_grid(self, function: Callable[[Rows], Array], theta: Array) -> Array:
        """Apply a function of rows (m k K, 1), in which the K points of the grid come last, that gives (m k,)."""
        flat, k, points = theta.reshape(-1, theta.shape[-1]), self.likelihood.n, self._grid[0]
        predictors = {name: own[..., None] for name, own in self.likelihood.predictors_at(flat).items()}
        for name, spread, own in zip(self._covariates, self._spreads(flat), points.T):
            predictors[name] = predictors[name] + spread[..., None] * own
        columns = {
            name: np.broadcast_to(own, (len(flat), k, len(points))).reshape(-1, 1) for name, own in predictors.items()
        }
        with np.errstate(all="ignore"):
            return function(self.likelihood.rows_of(columns)).reshape(theta.shape[:-1] + (k,) * (k > 1))

    def _mean(self, of_one_group: Callable[[Rows], Array], rows: Rows) -> Array:
        weights = self._grid[1]
        return np.broadcast_to(of_one_group(rows), rows.location.shape).reshape(-1, len(weights)) @ weights

    def _mixed_score(self, of_one_group: Array) -> Array:
        """Return the normal score (m k,) of the mean chance, given those (m k K, 1) of each point's."""
        from scipy.special import ndtr

        scores, weights = of_one_group.reshape(-1, len(self._grid[1])), self._grid[1]
        return score_of_chances(ndtr(scores) @ weights, ndtr(-scores) @ weights)

    def _score_up_to(self, values: Array, rows: Rows) -> Array:
        """Return that of the chance up to values (m k,). Past counts and zeros it is smooth, as their quantiles are."""
        family, values = self.likelihood.family, values.repeat(len(self._grid[1]))[:, None]
        if isinstance(family, CountFamily):
            return self._mixed_score(score_of_chances(*family.chances(np.maximum(values - 0.5, -1), rows.shape)))
        if family is self.family:
            return self._mixed_score(-score_of_exceeding(family, values, rows))
        among_zeros = rows.shape[-1] + (1 - rows.shape[-1]) * values * np.exp(-rows.log_scale)
        below = score_of_chances(np.maximum(among_zeros, 0), 1 - among_zeros)
        return self._mixed_score(np.where(values > 0, -score_of_exceeding(family, values, rows), below))

    def _quantile(self, probability: float, of_one_group: Callable[[Rows], Array], rows: Rows) -> Array:
        """Bisect among the points' own quantiles, and then take steps of false position. Those of counts are dear."""
        from scipy.special import ndtri

        if isinstance(self.family, CountFamily):
            rungs = np.expm1(np.linspace(0, LARGEST_LOG_MEAN, RUNGS)) - 0.5
            own = np.broadcast_to(rungs, (len(rows.location) // len(self._grid[1]), RUNGS))
        else:
            own = np.sort(np.broadcast_to(of_one_group(rows), rows.location.shape).reshape(-1, len(self._grid[1])))
        count = own.shape[1]

        def gap(values: Array) -> Array:
            return self._score_up_to(values, rows) - ndtri(probability)

        everyone, first, last = np.arange(len(own)), np.zeros(len(own), dtype=int), np.full(len(own), count - 1)
        for _ in range((count - 1).bit_length()):
            too_low = gap(own[everyone, middle := (first + last) // 2]) < 0
            first, last = np.where(too_low, middle, first), np.where(too_low, last, middle)
        ends = own[everyone, first], own[everyone, last]
        (low, high), (below, above) = ends, map(gap, ends)
        for _ in range(SECANT_STEPS):
            value = low + (high - low) * np.clip(np.nan_to_num(below / (below - above)), 0, 1)
            too_low = (found := gap(value)) < 0
            low, below = np.where(too_low, (value, found), (low, below))
            high, above = np.where(too_low, (high, above), (value, found))
        return value

    def function(self, quantity: Quantity) -> Function | None:
        if quantity.kind == "shortfall":
            raise InputError("A fit with random effects gives no shortfall, but for a group that at= names.")
        if (of_one_group := self.of_rows(quantity)) is None or (quantity != MEAN and not self.has_chances):
            return None
        if quantity.kind == "exceedance":
            return partial(self._over_the_grid, lambda rows: self._mixed_score(of_one_group(rows)))
        mixed = self._mean if quantity == MEAN else partial(self._quantile, quantity.probability)
        return partial(self._over_the_grid, partial(mixed, of_one_group))

    def _mean_on_its_link(self, theta: Array) -> Array:
        family = self.likelihood.family
        return family.link(family.parameters[0]).working(cast(Function, self.function(MEAN))(theta))

    @cached_property
    def plain(self) -> Model:
        """The family with no terms, and with one effect on each parameter that has any."""
        return VaryingModel(RegressionModel(self.likelihood.family), list(self._covariates))

    def plain_theta(self, theta: Array) -> Array:
        variances = np.hstack(self._spreads(theta.reshape(-1, theta.shape[-1]))) ** 2
        return np.concatenate([super().plain_theta(theta), variances.reshape(*theta.shape[:-1], -1)], axis=-1)

    @property
    def weights(self) -> Array:
        """Those of the variances leave out any correlation."""
        of_variances = np.zeros((self.likelihood.space.n_parameters, len(self._covariates)))
        places = cast(GroupedLikelihood, self.likelihood).effects.variances
        of_variances[places] = np.vstack(list(self._covariates.values())).T ** 2
        return np.hstack([super().weights, of_variances])
