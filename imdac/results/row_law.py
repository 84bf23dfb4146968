"""The law of a regression's observation at one row of covariates: its quantities, as functions of theta."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from emulators.arrays import Array
from emulators.densities.family import EmulatedFamily
from emulators.densities.stable import MovedToS1
from emulators.families import by_quantiles
from emulators.families.by_quantiles import OfShape
from emulators.families.counts import CountFamily
from emulators.families.stable.model import Stable
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import Likelihood, Rows
from emulators.likelihood.zeros import WithZeros, without_zeros
from emulators.models.family import ContinuousFamily, Family, Shape, score_of_chances
from emulators.models.feature import Feature, Function
from emulators.models.model import Model
from emulators.models.quantity import MEAN, Quantity
from emulators.models.scales import PROBIT

NEAR_THE_ZEROS = 1e-3
"""A quantile within this share of the other values from the zeros is joined to them by a straight line."""


def _with_zeros(family: ContinuousFamily, quantity: Quantity, rows: Rows) -> Array:
    """Return a quantity (m, 1) of the mixture. A quantile among the zeros gets a negative stand-in, for ranking."""
    from scipy.special import ndtri

    (*shape, zero), location, scale = rows.shape, rows.location, np.exp(rows.log_scale)
    if quantity == MEAN:
        mean = by_quantiles.formula_for(family, MEAN) or partial(by_quantiles.mean, family)
        return (1 - zero) * (location + scale * mean(shape))
    among_others = (quantity.probability - zero) / (1 - zero)
    if quantity.kind == "quantile":
        value = location + scale * family.quantile(ndtri(np.maximum(among_others, NEAR_THE_ZEROS)), shape)
        share = np.where(value > 0, np.clip(among_others / NEAR_THE_ZEROS, 0, 1), 1)
        return share * value + scale * np.minimum(among_others, 0)
    (side,), below = quantity.sides, np.maximum(among_others, 0)
    chance, whole = (below, quantity.probability) if side < 0 else (1 - below, 1 - quantity.probability)
    total = chance * location + scale * by_quantiles.partial_mean(family, shape, chance, side)
    return (1 - zero) * total / whole + scale * np.minimum(among_others, 0) * (side < 0)


@dataclass(frozen=True, eq=False)
class RowLaw:
    """`likelihood` is that of k new rows. Its functions take theta (..., p), and gain a last axis if k > 1."""

    likelihood: Likelihood

    @property
    def family(self) -> Family:
        """The family of the values that are not zero."""
        return without_zeros(self.likelihood.family)

    def _at_rows(self, function: Callable[[Rows], Array], theta: Array) -> Array:
        found, k = self.likelihood.rows(theta.reshape(-1, theta.shape[-1])), self.likelihood.n
        location, log_scale, *shape = (
            np.broadcast_to(each, (len(each), k)).reshape(-1, 1) for each in (*found[:2], *found.shape)
        )
        values = np.broadcast_to(function(Rows(location, log_scale, shape, [])), location.shape)
        return values.reshape(theta.shape[:-1] + (k,) * (k > 1))

    def of_rows(self, quantity: Quantity) -> Callable[[Rows], Array] | None:
        """Return a quantity as a function of the parameters, if there is a formula. A chance is its normal score."""
        if quantity.kind == "exceedance":
            return partial(score_of_exceeding, self.likelihood.family, quantity.value) if self.has_chances else None
        if isinstance(self.likelihood.family, WithZeros):
            return partial(_with_zeros, self.likelihood.family.others, quantity)
        standard = by_quantiles.formula_for(self.family, quantity)
        return standard and partial(_in_own_units, standard)

    def function(self, quantity: Quantity) -> Function | None:
        """Return the same as a function of theta."""
        of_rows = self.of_rows(quantity)
        return of_rows and partial(self._at_rows, of_rows)

    @cached_property
    def has_chances(self) -> bool:
        """Whether the family's distribution function has a formula."""
        one = self.likelihood.rows(self.likelihood.constant_theta(np.zeros((1, len(self.likelihood.predictors)))))
        with np.errstate(all="ignore"):
            shape = [each[:, :1] for each in one.shape[: len(self.family.shapes)]]
            return self.family.true_score(np.ones((1, 1)), shape) is not None

    def _mean_on_its_link(self, theta: Array) -> Array:
        return self.plain_theta(theta)[..., 0]

    def feature(self, quantity: Quantity) -> Feature | None:
        """Return a quantity of one row, on a scale that keeps its precision, if there is a formula for it."""
        family, name = self.likelihood.family, str(quantity)
        if quantity == MEAN and isinstance(family, CountFamily) and self.likelihood.design.trials is None:
            first = family.parameters[0]
            return Feature(name, self._mean_on_its_link, scale=family.link(first))
        if (function := self.function(quantity)) is None:
            return None
        if quantity.kind == "exceedance":
            return Feature(name, function, scale=PROBIT, follows_units=False)
        return Feature(name, function, follows_units=not (isinstance(family, WithZeros) and family.location))

    def tail_index(self, side: int) -> Function:
        """Return the index of the lower (-1) or the upper (1) tail, which has no mean from an index of one."""
        return partial(self._at_rows, partial(_tail_index, self.family, side))

    @cached_property
    def plain(self) -> Model:
        """The family with no terms."""
        return RegressionModel(self.likelihood.family)

    def plain_theta(self, theta: Array) -> Array:
        """Return the theta (..., J) at which that has the law of the one row. It may lie beyond the ranges."""
        flat = theta.reshape(-1, theta.shape[-1])
        columns = [self.likelihood.predictor(name, flat) for name in self.likelihood.predictors]
        return np.hstack(columns).reshape(*theta.shape[:-1], -1)

    def within_ranges(self, theta: Array) -> Array:
        """Return that theta, held within them."""
        return np.clip(self.plain_theta(theta), *self.plain.space.bounds)

    @property
    def weights(self) -> Array:
        """The derivatives (p, J) of `plain_theta`."""
        axes = np.eye(self.likelihood.space.n_parameters)
        return np.hstack([self.likelihood.linear_part(name, axes) for name in self.likelihood.predictors])


def _in_own_units(standard: OfShape, rows: Rows) -> Array:
    return rows.location + np.exp(rows.log_scale) * standard(rows.shape)


def score_of_exceeding(family: Family, value: Array | float, rows: Rows) -> Array:
    """Return the normal score of the chance of exceeding a value."""
    from scipy.special import ndtr

    others = without_zeros(family)
    x = (value - rows.location) * np.exp(-rows.log_scale)
    with np.errstate(all="ignore"):
        score = np.asarray(others.true_score(x, rows.shape[: len(others.shapes)]))
    if others is family:
        return -score
    zero, positive = rows.shape[-1], np.where((value > 0) | bool(others.location), ndtr(-score), 1)
    above = (1 - zero) * positive + zero * (value < 0)
    return score_of_chances(above, 1 - above)


def _tail_index(family: Family, side: int, rows: Rows) -> Array:
    shape: Shape = rows.shape[: len(family.shapes)]
    emulated = family.s0 if isinstance(family, MovedToS1) else family
    if isinstance(emulated, EmulatedFamily) and isinstance(stable := emulated.model, Stable):
        return np.ones_like(shape[0]) / (stable.alpha or shape[1])
    assert isinstance(family, ContinuousFamily)
    return by_quantiles.tail_index(family, side, shape)
