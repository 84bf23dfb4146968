"""The log likelihood of a regression: each of a family's parameters is a linear predictor, through its link."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self, cast, runtime_checkable

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.dependence import Autoregression
from emulators.likelihood.jeffreys import Jeffreys
from emulators.models.design import Design
from emulators.models.effects import Effects
from emulators.models.family import ContinuousFamily, Derivatives, Family, HasJeffreysPenalty
from emulators.models.space import ParameterSpace

SCALE_SLOPES_SPREAD, SMALLEST_SIZE = 3.0, 0.1
"""The weak, Gaussian penalty has this standard deviation for a log scale's slope, over its covariate's root mean
square, which is taken to be at least this. For a shape it is half the range."""
LARGEST = {np.float32: 1e18, np.float64: 1e100}
"""Standardised values are cut here, so that their squares fit in a family's precision."""


class Predictor(NamedTuple):
    """One parameter on its link's scale: theta[intercept] + covariates[:, columns] @ theta[slopes] + any offset.

    A parameter that is known, as when its formula is only an offset, has no intercept. `mean_offset` is that of the
    rows that were fitted, if its formula has one.
    """

    intercept: int | None
    slopes: slice = slice(0, 0)
    columns: slice = slice(0, 0)
    mean_offset: float | None = None

    @property
    def has_slopes(self) -> bool:
        """Whether it has coefficients other than its intercept."""
        return self.slopes.stop > self.slopes.start

    @property
    def has_terms(self) -> bool:
        """Whether the parameter changes from row to row."""
        return self.has_slopes or self.mean_offset is not None

    @property
    def coordinates(self) -> Array:
        """Its places in theta."""
        return np.zeros(0, dtype=int) if self.intercept is None else np.r_[self.intercept, self.slopes]


class Rows(NamedTuple):
    """The parameters of m data sets, each as an array (m, n) or, if it has no terms, (m, 1)."""

    location: Array
    log_scale: Array
    shape: list[Array]
    link_slopes: list[Array]  # each shape parameter's derivative in its predictor


class Scheme:
    """What is recorded of each value, and how to simulate that. This one records the value itself."""

    hides_information = False
    """Whether the data hold less information than the family's expected information says."""

    exact_share = 1.0
    """The share of values that are recorded exactly, if the design tells."""

    def of(self, design: Design) -> "Scheme":
        """Return the same scheme for other rows."""
        return self

    def marks(self, values: Array) -> Array | None:
        """Return marks (m, n) that are not zero where a value has a chance and no density; None if none can have."""
        return None

    def recorded(self, rng: np.random.Generator, draws: Array) -> Array:
        """Return what is recorded of the family's draws (m, n)."""
        return draws

    def terms(self, likelihood: "Likelihood", values: Array, rows: Rows) -> tuple[Array, Sequence[Array]]:
        """As `Likelihood.terms`."""
        x = likelihood.standardized(values, rows)
        density = likelihood.family.derivatives(x, rows.shape)
        return density.value - rows.log_scale, likelihood.by_predictors(x, density, rows)

    def residuals(self, rng: np.random.Generator, values: Array, of_exact: Callable[[Array], Array]) -> Array:
        """Return the quantile residuals (m, n) of recorded values, given the function that gives those of draws."""
        return of_exact(values)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The penalised log likelihood of the rows of a design.

    There is a predictor for each of the family's parameters. Under `dependence`, theta ends with the partial
    autocorrelations of the normal scores.
    """

    family: Family
    space: ParameterSpace
    predictors: dict[str, Predictor]
    design: Design
    dependence: Autoregression | None = None
    scheme: Scheme = field(default_factory=Scheme)
    effects: Effects | None = None  # only a `GroupedLikelihood` has any

    @property
    def n(self) -> int:
        """The number of observations."""
        return self.design.n

    @cached_property
    def _covariates(self) -> Array:
        return self.design.covariates.astype(self.family.precision, copy=False)

    @cached_property
    def partials(self) -> slice:
        """The places of the partial autocorrelations in theta."""
        return slice(self.space.n_parameters - (self.dependence.order if self.dependence else 0), None)

    @property
    def is_binary(self) -> bool:
        """Whether every value is 0 or 1."""
        return (
            self.family.discrete
            and not self.family.observation_shape
            and bool(self.family.impossible(np.full(self.n, 2.0)).all())
        )

    def take(self, rows: Array) -> "Likelihood":
        """Return the likelihood of some of the rows."""
        design = self.design.take(rows)
        dependence = self.dependence and Autoregression(self.dependence.order, np.asarray(design.steps))
        family, scheme = self.family.with_trials(design.trials), self.scheme.of(design)
        return replace(self, family=family, design=design, dependence=dependence, scheme=scheme)

    @cached_property
    def standard(self) -> Self:
        """The likelihood of data in standard units. Those have lost any offset in the location, and a known unit."""
        family, offsets = self.family, dict(self.design.offsets)
        offsets.pop(str(family.location), None)
        if family.scale and self.known_log_unit is not None:
            offsets[family.scale] = offsets[family.scale] - self.known_log_unit
        return replace(self, design=replace(self.design, offsets=offsets)) if self.design.offsets else self

    @property
    def known_log_unit(self) -> float | None:
        """The mean log scale, if the scale is known."""
        scale = self.predictors.get(str(self.family.scale))
        return scale.mean_offset if scale and scale.intercept is None else None

    def matrix(self, name: str) -> Array:
        """Return a parameter's design matrix (n, 1 + slopes), which has no column if the parameter is known."""
        predictor = self.predictors[name]
        constant = np.ones((self.n, int(predictor.intercept is not None)))
        return np.hstack([constant, self.design.covariates[:, predictor.columns]])

    def linear_part(self, name: str | None, theta: Array) -> Array:
        """Return a predictor without its offset, in the precision of theta (m, p). One that is absent is zero."""
        predictor = self.predictors.get(str(name))
        if predictor is None or predictor.intercept is None:
            return np.zeros_like(theta[:, :1])
        intercept = theta[:, predictor.intercept, None]
        if not predictor.has_slopes:
            return intercept
        covariates = self._covariates if theta.dtype == self.family.precision else self.design.covariates
        return intercept + theta[:, predictor.slopes] @ covariates[:, predictor.columns].T

    def predictor(self, name: str | None, theta: Array) -> Array:
        """Return a parameter on its link's scale (m, n or 1)."""
        offset = self.design.offsets.get(str(name))
        linear = self.linear_part(name, theta)
        return linear if offset is None else linear + offset.astype(theta.dtype, copy=False)

    @cached_property
    def mean_offsets(self) -> Array:
        """Each parameter's mean offset (J,)."""
        return np.array([np.mean(self.design.offsets.get(name, 0.0)) for name in self.predictors])

    def in_mean_row(self, theta: Array) -> dict[str, Array]:
        """Return each parameter on its link's scale (m, 1), at the means of the covariates and the offsets."""
        return {
            name: (0 * theta[:, :1] if own.intercept is None else theta[:, own.intercept, None]) + offset
            for (name, own), offset in zip(self.predictors.items(), self.mean_offsets.tolist())
        }

    def constant_theta(self, parameters: Array) -> Array:
        """Undo `in_mean_row`, for parameters (m, J), with slopes of zero."""
        theta = np.zeros((len(parameters), self.space.n_parameters))
        for predictor, column in zip(self.predictors.values(), (parameters - self.mean_offsets).T):
            if predictor.intercept is not None:
                theta[:, predictor.intercept] = column
        return np.clip(theta, *self.space.bounds)

    def predictors_at(self, theta: Array) -> dict[str, Array]:
        """Return each parameter on its link's scale (m, n or 1)."""
        return {name: self.predictor(name, theta) for name in self.predictors}

    def rows(self, theta: Array) -> Rows:
        """Return the parameters at theta (m, p)."""
        return self.rows_of(self.predictors_at(theta))

    def rows_of(self, predictors: Mapping[str, Array]) -> Rows:
        """Return the parameters that have these predictors. A shape that would leave its range is held at the end."""
        shape, link_slopes = [], []
        for name, scale in self.family.shapes.items():
            working = predictors[name]
            inside = working if scale.is_unbounded else np.clip(working, *scale.bounds)
            shape.append(scale.reported(inside))
            slope = np.ones_like(inside[:, :1]) if scale.kind == "linear" else scale.slope(inside)
            may_leave = (working.shape[1] > 1 or self.predictors[name].has_terms) and not scale.is_unbounded
            link_slopes.append(slope * (inside == working) if may_leave else slope)
        absent = np.zeros_like(next(iter(predictors.values()))[:, :1])
        location, log_scale = (
            predictors[name] if name else absent for name in (self.family.location, self.family.scale)
        )
        return Rows(location, log_scale, shape, link_slopes)

    def random_rows(self, rng: np.random.Generator, theta: Array) -> Rows:
        """Return the parameters of a new data set at each theta (m, p), with any random effects drawn."""
        return self.rows(theta)

    def rows_given(self, values: Array, theta: Array, rng: np.random.Generator | None = None) -> Rows:
        """Return those of these data sets (m, n), with any random effects at their modes, or drawn around them."""
        return self.rows(theta)

    def with_first_spreads(self, values: Array, theta: Array) -> Array:
        """Return thetas (m, p) to climb from, with a first guess at any spreads from `marked` data sets."""
        return theta

    def standardized(self, values: Array, rows: Rows) -> Array:
        """Return x = (y - location) / scale (m, n)."""
        if not self.family.scale:
            return values
        largest = LARGEST[self.family.precision]
        return np.clip((values - rows.location) * np.exp(-rows.log_scale), -largest, largest)

    def draw(self, rng: np.random.Generator, theta: Array) -> Array:
        """Simulate a data set (m, n) at each theta (m, p)."""
        rows = self.random_rows(rng, theta)
        if self.dependence is None:
            x = self.family.draw(rng, rows.shape, (len(theta), self.n))
        else:
            assert isinstance(self.family, ContinuousFamily)
            scores = self.dependence.draw(rng, theta[:, self.partials]).astype(float)
            x = self.family.with_scores(rng, scores, rows.shape)
        return self.scheme.recorded(rng, rows.location + np.exp(rows.log_scale) * x if self.family.scale else x)

    def residuals(self, rng: np.random.Generator, values: Array, theta: Array) -> Array:
        """Return the quantile residuals (m, n) of data sets (m, n), each at its own theta (m, p)."""
        with np.errstate(all="ignore"):
            rows = self.rows_given(values, theta, rng)
            return self.scheme.residuals(
                rng, values, lambda draws: self.family.residuals(rng, self.standardized(draws, rows), rows.shape)
            )

    def marked(self, values: Array, in_other_units: Array | None = None) -> Array:
        """Return data sets (m, n) as the likelihood takes them: with any marks on a last axis."""
        marks, values = self.scheme.marks(values), values if in_other_units is None else in_other_units
        return values if marks is None else np.stack([values, marks.astype(values.dtype)], axis=-1)

    def terms(self, values: Array, rows: Rows) -> tuple[Array, Sequence[Array]]:
        """Return the log densities (m, n) of independent, `marked` values, and their derivatives in each predictor."""
        return self.scheme.terms(self, values, rows)

    @cached_property
    def penalty(self) -> tuple[Array, Array]:
        """The centre (p,) and the precision (p,) of the weak, Gaussian penalty.

        It acts on each coordinate that has a range, and on the slopes of a spread or a shape that have none.
        """
        bounds = self.space.bounds
        ranged = np.isfinite(bounds[0]) & np.isfinite(bounds[1])
        centre, spread = np.where(ranged, bounds, 0).mean(axis=0), np.where(ranged, np.ptp(bounds, axis=0) / 2, np.inf)
        for name, predictor in list(self.predictors.items())[1:]:
            if name == self.family.scale or not ranged[predictor.slopes].any():
                sizes = np.sqrt(np.mean(self.design.covariates[:, predictor.columns] ** 2, axis=0))
                spread[predictor.slopes] = SCALE_SLOPES_SPREAD / np.maximum(sizes, SMALLEST_SIZE)
        return centre, spread**-2.0

    @cached_property
    def _jeffreys(self) -> Jeffreys | None:
        matrix = self.matrix(self.family.parameters[0]) if isinstance(self.family, HasJeffreysPenalty) else None
        return Jeffreys(matrix) if matrix is not None and matrix.size else None

    def __call__(self, values: Array, theta: Array) -> tuple[Array, Array]:
        """Return the penalised log likelihood (m,) of `marked` data sets at theta (m, p), and its gradient (m, p)."""
        rows, (centre, precision) = self.rows(theta.astype(self.family.precision)), self.penalty
        height, gradient = self.unpenalised(values, theta, rows)
        height -= (theta - centre) ** 2 @ precision / 2
        gradient -= precision * (theta - centre)
        if self._jeffreys is not None:
            weights = cast(HasJeffreysPenalty, self.family).jeffreys_weights(rows.shape[0])
            value, by_coefficients = self._jeffreys(*weights)
            height += value
            gradient[:, : by_coefficients.shape[1]] += by_coefficients
        return np.where(np.isfinite(height + gradient.sum(axis=1)), height, -np.inf), gradient

    def unpenalised(self, values: Array, theta: Array, rows: Rows) -> tuple[Array, Array]:
        """Return the log likelihood itself and its gradient, given the `rows` at theta."""
        family, height, gradient = self.family, np.zeros(len(theta)), np.zeros(theta.shape)
        if self.dependence is None:
            log_densities, by_predictors = self.terms(values, rows)
        else:
            assert isinstance(family, ContinuousFamily)
            x = self.standardized(values, rows)
            density, score = family.derivatives_with_score(x, rows.shape)
            log_copula, by_score, by_partial = self.dependence.log_copula(score.value, theta[:, self.partials])
            height += log_copula
            gradient[:, self.partials] += by_partial
            for total, through_score in zip([density.by_x, *density.by_shape], [score.by_x, *score.by_shape]):
                total += by_score * through_score
            log_densities, by_predictors = density.value - rows.log_scale, self.by_predictors(x, density, rows)
        return height + log_densities.sum(axis=1, dtype=float), gradient + self.by_coefficients(by_predictors)

    def by_coefficients(self, by_predictors: Sequence[Array]) -> Array:
        """Return the gradient (m, p) of a sum over the rows, given its derivatives (m, n) in each predictor."""
        gradient = np.zeros((len(by_predictors[0]), self.space.n_parameters))
        for predictor, by_predictor in zip(self.predictors.values(), by_predictors):
            if predictor.intercept is not None:
                gradient[:, predictor.intercept] += by_predictor.sum(axis=1, dtype=float)
            if predictor.has_slopes:
                gradient[:, predictor.slopes] += by_predictor @ self._covariates[:, predictor.columns]
        return gradient

    @property
    def is_one_unit(self) -> bool:
        """Whether its score is had only as a whole, as that of an autoregression of higher order is."""
        return self.dependence is not None and self.dependence.order > 1

    def scores_of_units(self, values: Array, theta: Array, directions: Array) -> Array:
        """Return uncorrelated terms (m, k, units) that add up to the unpenalised scores along directions (m, k, p).

        A unit is a row; in an AR(1) series, a row given the last one; or else the whole of a series.
        """
        rows = self.rows(theta.astype(self.family.precision))
        if self.is_one_unit:
            return directions @ self.unpenalised(values, theta, rows)[1][..., None]
        if self.dependence is None:
            return self.along(directions, self.terms(values, rows)[1])
        x = self.standardized(values, rows)
        density, score = cast(ContinuousFamily, self.family).derivatives_with_score(x, rows.shape)
        markov = self.dependence.markov_terms(score.value, theta[:, self.partials])
        scores, changes = (
            self.along(directions, self.by_predictors(x, each, rows, exact))
            for each, exact in ((density, 1), (score, 0))
        )
        scores[..., 1:] += (
            markov.by_own_score[:, None] * changes[..., 1:] + markov.by_last_score[:, None] * changes[..., :-1]
        )
        scores[..., 1:] += markov.by_partial[:, None] * directions[..., self.partials]
        return scores

    def along(self, directions: Array, by_predictors: Sequence[Array]) -> Array:
        """Return each row's derivatives (m, k, n) along directions (m, k, p), given those in its predictors."""
        found = np.zeros((*directions.shape[:2], self.n), dtype=self.family.precision)
        for place, direction in enumerate(directions.swapaxes(0, 1).astype(self.family.precision)):
            for name, by_predictor in zip(self.predictors, by_predictors):
                found[:, place] += by_predictor * self.linear_part(name, direction)
        return found

    def by_predictors(self, x: Array, density: Derivatives, rows: Rows, exact: Array | int = 1) -> Sequence[Array]:
        """Return the derivatives (m, n) of the log density of y in each predictor, given those of x.

        A value that is not `exact` has a chance in place of a density, and a chance is not divided by the scale.
        """
        by_location = [-density.by_x * np.exp(-rows.log_scale)] if self.family.location else []
        by_log_scale = [-density.by_x * x - exact] if self.family.scale else []
        return [*by_location, *by_log_scale, *map(np.multiply, density.by_shape, rows.link_slopes)]


@runtime_checkable
class HasLikelihood(Protocol):
    """A model that is a regression on a family, if only on a constant."""

    family: Family

    def likelihood(self, design: Design) -> Likelihood:
        """Return the likelihood of a design's rows. Without steps and limits, they are independent and uncensored."""
