"""Regressions on the stable law in its S1 form, whose location is the mean if alpha is over one.

The network's law is S0, whose location is that of S1 plus beta c tan(pi alpha / 2). If that gap is the same in every
row, the two regressions are one model, and differ in the intercept that they report. If not, the law itself is moved.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from emulators.arrays import Array
from emulators.densities.family import ContinuousEmulatedFamily
from emulators.errors import InputError
from emulators.families.by_quantiles import OfShape
from emulators.families.stable.model import Stable
from emulators.likelihood.model import RegressionModel, Terms
from emulators.likelihood.zeros import WithZeros, without_zeros
from emulators.models.effects import Effects
from emulators.models.family import ContinuousFamily, Derivatives, Family, Shape
from emulators.models.feature import Feature, Function
from emulators.models.quantity import Quantity
from emulators.models.scales import Scale
from emulators.models.space import ParameterSpace

LEAST_ALPHA = 1.1
"""The gap is infinite at alpha = 1. So where it changes from row to row, an estimated alpha stays above this."""


class MovedToS1(ContinuousFamily):
    """The S1 law, for an alpha that is given and is not one, or is at least LEAST_ALPHA."""

    def __init__(self, s0: ContinuousEmulatedFamily, alpha: float | None) -> None:
        if alpha == 1:
            raise InputError('At alpha = 1, a formula for c or beta needs parameterization="S0".')
        self.s0, self.alpha = s0, alpha
        self.name, self.location, self.scale, self.precision = s0.name, s0.location, s0.scale, s0.precision
        self.checksum, self.options, self.natural_ends = s0.checksum, s0.options, s0.natural_ends
        self.shapes = {**s0.shapes, **({} if alpha else {"alpha": Scale("linear", (LEAST_ALPHA, 2.0))})}

    @property
    def identity(self) -> str:
        return f"S1 {self.s0.identity}"

    def _tangent(self, shape: Shape) -> Array:
        return np.tan(np.pi / 2 * (shape[1] if self.alpha is None else self.alpha + 0 * shape[0]))

    def gap(self, shape: Shape) -> Array:
        """Return a standard S1 value less its S0 value."""
        return shape[0] * self._tangent(shape)

    def function_for(self, quantity: Quantity) -> OfShape | None:
        """Return a quantity of the S0 law, moved by that gap."""
        in_s0 = self.s0.function_for(quantity)
        return in_s0 and (lambda shape: in_s0(shape) + self.gap(shape))

    def _moved(self, found: Derivatives, shape: Shape) -> Derivatives:
        tangent = self._tangent(shape)
        gap_by_shape = [tangent, shape[0] * (np.pi / 2) * (1 + tangent**2)]
        return found._replace(by_shape=[own - found.by_x * gap for own, gap in zip(found.by_shape, gap_by_shape)])

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.s0.log_density(x - self.gap(shape), shape)

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        return self._moved(self.s0.derivatives(x - self.gap(shape), shape), shape)

    def derivatives_with_score(self, x: Array, shape: Shape) -> tuple[Derivatives, Derivatives]:
        density, score = self.s0.derivatives_with_score(x - self.gap(shape), shape)
        return self._moved(density, shape), self._moved(score, shape)

    def normal_score(self, x: Array, shape: Shape) -> Array:
        return self.s0.normal_score(x - self.gap(shape), shape)

    def true_score(self, x: Array, shape: Shape) -> Array | None:
        return self.s0.true_score(x - self.gap(shape), shape)

    def quantile(self, z: Array, shape: Shape) -> Array:
        return self.s0.quantile(z, shape) + self.gap(shape)

    def quadrature(self, shape: Shape, m: int) -> tuple[Array, Array]:
        """As for the S0 law."""
        x, weights = self.s0.quadrature(shape, m)
        return x + self.gap(shape), weights

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        return self.s0.draw(rng, shape, size) + self.gap(shape)

    def with_scores(self, rng: np.random.Generator, z: Array, shape: Shape) -> Array:
        return self.s0.with_scores(rng, z, shape) + self.gap(shape)


def regression_on(
    family: Family,
    terms: Mapping[str, Terms] | None = None,
    order: int = 0,
    covariates: Array | None = None,
    censored: bool = False,
    effects: Effects | None = None,
) -> RegressionModel:
    """Return the regression on any family, in the form that its options ask for."""
    s0, others = without_zeros(family), (terms, order, covariates, censored, effects)
    stable = s0.model if isinstance(s0, ContinuousEmulatedFamily) else None
    if not isinstance(stable, Stable) or stable.options["parameterization"] == "S0" or stable.alpha == 2:
        return RegressionModel(family, *others)
    assert isinstance(s0, ContinuousEmulatedFamily)
    if s0 is not family:
        return RegressionModel(WithZeros(MovedToS1(s0, stable.alpha)), *others)
    if effects is not None or set(terms or ()) - {"mu"} or not all(each.columns for each in (terms or {}).values()):
        return RegressionModel(MovedToS1(s0, stable.alpha), *others)
    model = RegressionModel(family, *others)
    places = [int(predictor.coordinates[0]) for predictor in model.predictors.values()]
    features, space = dict(model.space.features), model.space
    for name, feature in space.features.items():
        weights = np.asarray(feature.numerator)
        if abs(weights[0]) > 1e-9 * np.abs(weights).max():  # it moves with the location's level
            s1 = stable.space.features["mu"]
            denominator = s1.denominator and partial(_of_stable, s1.denominator, places)
            numerator = partial(_s1_numerator, s1, weights, places)
            features[name] = replace(s1, name=name, numerator=numerator, denominator=denominator)
    return model.with_space(replace(space, reported=features, inverse=partial(_from_s1, stable, space, places)))


def _of_stable(function: Function, places: list[int], theta: Array) -> Array:
    return function(theta[..., places])


def _s1_numerator(s1: Feature, weights: Array, places: list[int], theta: Array) -> Array:
    """Return that of a linear feature, with the location's level replaced by its S1 value."""
    assert callable(s1.numerator)
    others = theta[..., 1:] @ weights[1:]
    own = theta[..., places]
    return weights[0] * s1.numerator(own) + others * (s1.denominator(own) if s1.denominator else 1)


def _from_s1(stable: Stable, s0: ParameterSpace, places: list[int], values: Array) -> Array:
    theta = s0.from_features(values)
    theta[..., 0] = stable.space.from_features(theta[..., places])[..., 0]
    return theta
