"""A regression on a family, as a model: its coordinates, and the coefficients that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from emulators.likelihood.censoring import AtLimits
from emulators.likelihood.dependence import PARTIAL_CORRELATION, Autoregression
from emulators.likelihood.regression import Likelihood, Predictor, Scheme
from emulators.likelihood.zeros import WithZeros, Zeros
from emulators.models.dependence import Series, steps_of
from emulators.models.family import ContinuousFamily, Family
from emulators.models.feature import Feature
from emulators.models.model import BuiltIn, Model
from emulators.models.scales import LINEAR, LOG, Scale
from emulators.models.space import ParameterSpace
from emulators.models.units import LocationScale, Units

SCALE_SLOPES = (-3.0, 3.0)
"""The range of each of a log scale's slopes, for a covariate of unit variance."""
MOST_LAGS = 30
"""The highest order of autoregression. The work grows with its square."""
ROWS_PER_COEFFICIENT = 4
"""The fewest that the estimator and its calibration are known to work with."""


class Terms(NamedTuple):
    """One parameter's formula.

    The model works with q - 1 centred, orthonormal covariates and a constant. `to_coefficients` (q, q) takes the
    constant's coefficient, and then theirs, to those of the formula's own `columns`. `groups` has each term's columns.
    """

    text: str
    columns: list[str]
    groups: dict[str, list[str]]
    to_coefficients: Array


class Coefficients(Units):
    """The coordinates that follow the data's units: those of the location, and then the log scale's level.

    With no location, they are all those of the log scale.
    """

    def __init__(self, names: Sequence[str], n_of_location: int) -> None:
        self.names, self.n_of_location = tuple(names), n_of_location

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        offset, factor = super().offset_and_factor(theta)
        offset[..., : len(self.names)] = theta[..., : len(self.names)]
        factor[..., : self.n_of_location] = np.exp(theta[..., self.n_of_location, None])
        return offset, factor


def partial_names(order: int) -> list[str]:
    """Return the names of the partial autocorrelations."""
    return [f"rho{lag}" if lag > 1 else "rho" for lag in range(1, order + 1)]


class RegressionModel(Model):
    """A family with `terms` for some of its parameters, and normal scores that are an AR(`order`) series.

    Its covariates are the orthonormal ones of each parameter in turn. One with no terms keeps its name and scale.
    If it is `censored`, a data set's covariates end with each row's lower and upper limits.
    """

    def __init__(
        self,
        family: Family,
        terms: Mapping[str, Terms] | None = None,
        order: int = 0,
        covariates: Array | None = None,
        censored: bool = False,
    ) -> None:
        if order and (censored or isinstance(family, WithZeros)):
            raise InputError(
                f"ar= cannot be used with {'censoring' if censored else 'zeros'}. Leave it out, and take the intervals "
                "of fit.robust, which allow for dependence."
            )
        if censored and not isinstance(family, ContinuousFamily):
            raise InputError(
                f"censored= needs a continuous family of single numbers with no zeros=, unlike {family.name}."
            )
        if order and not isinstance(family, ContinuousFamily):
            raise InputError(f"ar= needs a continuous family of single numbers, and {family.name} is not one.")
        self.family, self.terms, self.order, self.name = family, dict(terms or {}), order, family.name
        self.censored = censored
        self.covariates, self.discrete, self.series = covariates, family.discrete, Series() if order else None
        self.observation_shape, self.predictors = family.observation_shape, self._predictors()
        self.space = self._with_coefficients(self._coordinates())
        self.min_observations = ROWS_PER_COEFFICIENT * self.space.n_parameters

    def _predictors(self) -> dict[str, Predictor]:
        predictors, place, column = {}, 0, 0
        for name in self.family.parameters:
            count = len(self.terms[name].columns) - 1 if name in self.terms else 0
            predictors[name] = Predictor(place, slice(place + 1, place + 1 + count), slice(column, column + count))
            place, column = place + 1 + count, column + count
        return predictors

    def _coordinates(self) -> ParameterSpace:
        family = self.family
        names = {
            name: [name, *(f"{name}'s slope {j}" for j in range(1, len(predictor.coordinates)))]
            for name, predictor in self.predictors.items()
        }
        equivariant = (
            [*names[family.location], str(family.scale)] if family.location else names.get(str(family.scale), [])
        )
        ranges = dict.fromkeys(names[str(family.scale)][1:], SCALE_SLOPES) if family.location else {}
        for name, scale in family.shapes.items():
            reach = float(np.ptp(scale.bounds)) / 2
            ranges |= {name: scale.bounds, **dict.fromkeys(names[name][1:], (-reach, reach))}
        scales: dict[str, Scale] = {name: scale for name, scale in family.shapes.items() if scale.kind != "linear"}
        for name in partial_names(self.order):
            if name in self.predictors:
                raise InputError(f"ar= adds a parameter called {name}, and {family.name} has one already.")
            ranges[name], scales[name] = PARTIAL_CORRELATION.bounds, PARTIAL_CORRELATION
        ends = {
            name: tuple(family.shapes[name].working(np.array(at)).tolist()) for name, at in family.natural_ends.items()
        }
        n_of_location = len(equivariant) - 1 if family.location else 0
        units = (
            LocationScale(*equivariant)
            if n_of_location == 1
            else Coefficients(equivariant, n_of_location)
            if equivariant
            else Units()
        )
        return ParameterSpace(units, ranges, scales, ends)

    def _with_coefficients(self, space: ParameterSpace) -> ParameterSpace:
        plain, features = space.coordinate_features(), {}
        for name, predictor in self.predictors.items():
            if name not in self.terms:
                features[name] = replace(plain[name], scale=LOG) if name == self.family.scale else plain[name]
                continue
            for column, row in zip(self.terms[name].columns, self.terms[name].to_coefficients):
                weights = np.zeros(space.n_parameters)
                weights[predictor.coordinates] = row
                features[f"{name}_{column}"] = Feature(f"{name}_{column}", weights, scale=LINEAR)
        features |= {name: plain[name] for name in partial_names(self.order)}
        to_features = np.array([feature.numerator for feature in features.values()])
        return replace(space, reported=features, inverse=partial(_theta_of, to_features))

    @property
    def identity(self) -> str:
        coefficients = digest(*(terms.to_coefficients for terms in self.terms.values()))
        parts = self.family.identity, self.predictors, list(self.space.features), coefficients, self.censored
        return "".join(map(str, parts))

    def notes(self, theta: Array) -> list[str]:
        return list(self.family.cautions)

    def own_covariates(self, covariates: Array | None) -> Array | None:
        if self.censored and covariates is not None:
            return covariates[:, :-2] if self.terms else None
        return super().own_covariates(covariates)

    def likelihood(self, n: int, covariates: Array | None) -> Likelihood:
        own = self.own_covariates(covariates)
        likelihood = self.at_rows(np.zeros((n, 0)) if own is None else own)
        if self.censored:
            assert covariates is not None
            return replace(likelihood, scheme=AtLimits(covariates[:, -2:]))
        return replace(
            likelihood, dependence=Autoregression(self.order, steps_of(covariates, n)) if self.order else None
        )

    def at_rows(self, covariates: Array) -> Likelihood:
        """Return the likelihood of new rows with these covariates (k, q), which are independent and not censored."""
        scheme = Zeros() if isinstance(self.family, WithZeros) else Scheme()
        return Likelihood(self.family, self.space, self.predictors, covariates, scheme=scheme)

    def simulate(self, rng: np.random.Generator, theta: Array, n: int, covariates: Array | None = None) -> Array:
        return self.likelihood(n, covariates).draw(rng, theta)

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return self.simulate(rng, self.space.standard_theta(settings), n, covariates)


class FamilyModel(RegressionModel, BuiltIn):
    """A built-in family with no formula, as a model that its name rebuilds."""

    def __init__(self) -> None:
        super().__init__(self.family)


def _theta_of(to_features: Array, values: Array) -> Array:
    return np.linalg.solve(to_features, values[..., None])[..., 0]
