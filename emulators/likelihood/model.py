"""A regression on a family, as a model: its coordinates, and the coefficients that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from emulators.likelihood.censoring import censoring_of
from emulators.likelihood.dependence import PARTIAL_CORRELATION, Autoregression
from emulators.likelihood.groups import GroupedLikelihood
from emulators.likelihood.regression import Likelihood, Predictor, Scheme
from emulators.likelihood.zeros import WithZeros, Zeros
from emulators.models.dependence import Series
from emulators.models.design import Design
from emulators.models.effects import Effects
from emulators.models.family import ContinuousFamily, Family
from emulators.models.feature import Feature
from emulators.models.model import BuiltIn, Model
from emulators.models.scales import LINEAR, Scale
from emulators.models.space import ParameterSpace
from emulators.models.units import LocationScale, Units

MOST_LAGS = 30
"""The highest order of autoregression. The work grows with its square."""

BY_NETWORK = (
    "The simulator is not at hand, so these data were calibrated against the network itself, whose own error is not "
    "allowed for. For a valid fit, pass the Simulator to imdac.load_emulator (--model file.py:name, with --checkpoint)."
)


class Terms(NamedTuple):
    """One parameter's formula.

    The model works with q - 1 centred, orthonormal covariates and a constant. `to_coefficients` (q, q) takes the
    constant's coefficient, and then theirs, to those of the formula's own `columns`. `groups` has each term's columns.
    A formula that is only an offset has no columns. `mean_offset` is that of the fitted rows, if it has an offset.
    """

    text: str
    columns: list[str]
    groups: dict[str, list[str]]
    to_coefficients: Array
    mean_offset: float | None = None


class Coefficients(Units):
    """The coordinates that follow the data's units: those of the location, and then the log scale's level.

    With no location, they are all those of the log scale. If the scale is known, it has none, and the location's are
    in units of its `known_unit`.
    """

    def __init__(self, names: Sequence[str], n_of_location: int, known_unit: float | None) -> None:
        self.names, self.n_of_location, self.known_unit = tuple(names), n_of_location, known_unit

    def apply(self, data: Array, theta: Array) -> Array:
        """This serves a family with a scale alone and no terms. Any other regression draws its data in their units."""
        return data * np.exp(theta[:, :1])

    def offset_and_factor(self, theta: Array) -> tuple[Array, Array]:
        offset, factor = super().offset_and_factor(theta)
        offset[..., : len(self.names)] = theta[..., : len(self.names)]
        factor[..., : self.n_of_location] = self.known_unit or np.exp(theta[..., self.n_of_location, None])
        return offset, factor


def partial_names(order: int) -> list[str]:
    """Return the names of the partial autocorrelations."""
    return [f"rho{lag}" if lag > 1 else "rho" for lag in range(1, order + 1)]


def fewest_rows(family: Family, coefficients: int) -> int:
    """Return the fewest rows for so many coefficients. With a scale it is one more, as in three for a normal mean."""
    return max(family.rows_per_coefficient * coefficients, coefficients + bool(family.scale))


class RegressionModel(Model):
    """A family with `terms` for some of its parameters, and normal scores that are an AR(`order`) series.

    Its covariates are the orthonormal ones of each parameter in turn. One with no terms keeps its name and scale.
    If it is `censored`, its designs have limits; and with random `effects`, they have groups.
    """

    def __init__(
        self,
        family: Family,
        terms: Mapping[str, Terms] | None = None,
        order: int = 0,
        covariates: Array | None = None,
        censored: bool = False,
        effects: Effects | None = None,
    ) -> None:
        if order and (censored or isinstance(family, WithZeros)):
            raise InputError(
                f"ar= cannot be used with {'censoring' if censored else 'zeros'}. Leave it out, and take the intervals "
                "of fit.robust, which allow for dependence."
            )
        if censored and not isinstance(family, ContinuousFamily):
            raise InputError(
                f"Censoring needs a continuous family of single numbers with no zeros=, unlike {family.name}."
            )
        if order and not isinstance(family, ContinuousFamily):
            raise InputError(f"ar= needs a continuous family of single numbers, and {family.name} is not one.")
        self.family, self.terms, self.order, self.name = family, dict(terms or {}), order, family.name
        self.censored, self.effects, self.checks = censored, effects, family.checks
        self.covariates, self.discrete, self.series = covariates, family.discrete, Series() if order else None
        self.observation_shape, self.predictors = family.observation_shape, self._predictors()
        self.space = self._with_coefficients(self._coordinates())
        self.min_observations = fewest_rows(family, self.space.n_parameters)
        self.space = self.space if effects is None else effects.extended(self.space)

    def _predictors(self) -> dict[str, Predictor]:
        predictors, place, column = {}, 0, 0
        for name in self.family.parameters:
            terms = self.terms.get(name)
            size = len(terms.columns) if terms else 1
            count, offset = max(size - 1, 0), terms.mean_offset if terms else None
            slopes, columns = slice(place + 1, place + 1 + count), slice(column, column + count)
            predictors[name] = Predictor(place if size else None, slopes, columns, offset)
            place, column = place + size, column + count
        if not place:
            raise InputError("Every parameter is given by an offset, so nothing is left to fit.")
        return predictors

    def _units(self, names: dict[str, list[str]]) -> Units:
        """Return the coordinates that follow the data's units, given the names of each parameter's."""
        location, scale = self.family.location, self.family.scale
        if scale is None:
            return Units()
        if location is None:
            return Coefficients(names[scale], 0, None) if names[scale] else Units()
        if len(names[location]) == 1 and names[scale]:
            return LocationScale(location, scale)
        known_unit = None if names[scale] else float(np.exp(self.predictors[scale].mean_offset or 0))
        return Coefficients([*names[location], *names[scale][:1]], len(names[location]), known_unit)

    def _coordinates(self) -> ParameterSpace:
        family = self.family
        names = {
            name: [f"{name}'s slope {j}" if j else name for j in range(len(predictor.coordinates))]
            for name, predictor in self.predictors.items()
        }
        ranges = dict.fromkeys(names[str(family.scale)][1:], family.scale_slopes) if family.location else {}
        ends = {}
        for name, scale in family.shapes.items():
            if names[name]:
                (low, high), shift = scale.bounds, self.predictors[name].mean_offset or 0
                ranges |= {
                    name: (low - shift, high - shift),
                    **dict.fromkeys(names[name][1:], ((low - high) / 2, (high - low) / 2)),
                }
                if name in family.natural_ends:
                    ends[name] = tuple((scale.working(np.array(family.natural_ends[name])) - shift).tolist())
        scales: dict[str, Scale] = {
            name: scale for name, scale in family.shapes.items() if scale.kind != "linear" and names[name]
        }
        for name in partial_names(self.order):
            if name in self.predictors:
                raise InputError(f"ar= adds a parameter called {name}, and {family.name} has one already.")
            ranges[name], scales[name] = PARTIAL_CORRELATION.bounds, PARTIAL_CORRELATION
        return ParameterSpace(self._units(names), ranges, scales, ends)

    def _with_coefficients(self, space: ParameterSpace) -> ParameterSpace:
        plain, features = space.coordinate_features(), {}
        for name, predictor in self.predictors.items():
            if name not in self.terms:
                features[name] = replace(plain[name], scale=self.family.link(name))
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

    @property
    def studied_box(self) -> Array:
        """A shape with no range takes its family's usual values, and slopes with no range are zero."""
        box = np.where(np.isfinite(self.space.box), self.space.box, 0)
        for place, name in enumerate(self.space.ranges):
            if name in self.family.studied:
                box[:, place] = np.subtract(self.family.studied[name], self.predictors[name].mean_offset or 0)
        return box

    def notes(self, theta: Array) -> list[str]:
        return [*self.family.cautions, *[BY_NETWORK] * self.family.draws_from_network]

    def likelihood(self, design: Design) -> Likelihood:
        scheme = Zeros() if isinstance(self.family, WithZeros) else Scheme()
        scheme = scheme if design.limits is None else censoring_of(design)
        dependence = None if design.steps is None else Autoregression(self.order, design.steps)
        parts = self.family.with_trials(design.trials), self.space, self.predictors, design, dependence, scheme
        return Likelihood(*parts) if self.effects is None else GroupedLikelihood(*parts, effects=self.effects)

    def simulate(self, rng: np.random.Generator, theta: Array, n: int, covariates: Array | None = None) -> Array:
        return self.likelihood(Design.of_block(self, n, covariates)).draw(rng, theta)

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return self.simulate(rng, self.space.standard_theta(settings), n, covariates)


class FamilyModel(RegressionModel, BuiltIn):
    """A built-in family with no formula, as a model that its name rebuilds."""

    def __init__(self) -> None:
        super().__init__(self.family)


def _theta_of(to_features: Array, values: Array) -> Array:
    return np.linalg.solve(to_features, values[..., None])[..., 0]
