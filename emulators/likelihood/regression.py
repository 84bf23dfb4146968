"""The log likelihood of a regression: each of a family's parameters is a linear predictor, through its link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.dependence import Autoregression
from emulators.models.family import ContinuousFamily, Derivatives, Family
from emulators.models.space import ParameterSpace

SCALE_SLOPES_SPREAD, SMALLEST_SIZE = 3.0, 0.1
"""The weak, Gaussian penalty has this standard deviation for a log scale's slope, over its covariate's root mean
square, which is taken to be at least this. For a shape it is half the range."""
LARGEST = 1e18
"""Standardised values are cut here, so that their squares fit in single precision."""


class Predictor(NamedTuple):
    """One parameter on its link's scale: theta[intercept] + covariates[:, columns] @ theta[slopes]."""

    intercept: int
    slopes: slice = slice(0, 0)
    columns: slice = slice(0, 0)

    @property
    def has_terms(self) -> bool:
        """Whether the parameter changes from row to row."""
        return self.slopes.stop > self.slopes.start

    @property
    def coordinates(self) -> Array:
        """Its places in theta."""
        return np.r_[self.intercept, self.slopes]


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

    def take(self, rows: Array) -> "Scheme":
        """Return the scheme of some of the rows."""
        return self

    def marks(self, values: Array) -> Array | None:
        """Return marks (m, n) that are not zero where a value has a chance and no density; None if none can have."""
        return None

    def recorded(self, draws: Array) -> Array:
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
    """The penalised log likelihood of n observations with these covariates (n, q).

    There is a predictor for each of the family's parameters. Under `dependence`, theta ends with the partial
    autocorrelations of the normal scores.
    """

    family: Family
    space: ParameterSpace
    predictors: dict[str, Predictor]
    covariates: Array
    dependence: Autoregression | None = None
    scheme: Scheme = field(default_factory=Scheme)

    @property
    def n(self) -> int:
        """The number of observations."""
        return len(self.covariates)

    @cached_property
    def _covariates(self) -> Array:
        return self.covariates.astype(self.family.precision, copy=False)

    @cached_property
    def partials(self) -> slice:
        """The places of the partial autocorrelations in theta."""
        return slice(self.space.n_parameters - (self.dependence.order if self.dependence else 0), None)

    def take(self, rows: Array) -> "Likelihood":
        """Return the likelihood of some of the rows. Those of a series must start with its first."""
        dependence = self.dependence and Autoregression(self.dependence.order, self.dependence.steps[rows])
        return replace(self, covariates=self.covariates[rows], dependence=dependence, scheme=self.scheme.take(rows))

    def design(self, name: str) -> Array:
        """Return a parameter's design matrix (n, 1 + slopes)."""
        return np.hstack([np.ones((self.n, 1)), self.covariates[:, self.predictors[name].columns]])

    def predictor(self, name: str | None, theta: Array) -> Array:
        """Return a parameter on its link's scale, in the precision of theta (m, p). One that is absent is zero."""
        if name is None:
            return np.zeros_like(theta[:, :1])
        predictor = self.predictors[name]
        intercept = theta[:, predictor.intercept, None]
        if not predictor.has_terms:
            return intercept
        covariates = self._covariates if theta.dtype == self.family.precision else self.covariates
        return intercept + theta[:, predictor.slopes] @ covariates[:, predictor.columns].T

    def rows(self, theta: Array) -> Rows:
        """Return the parameters at theta (m, p). A row whose shape would leave its range is held at the end."""
        shape, link_slopes = [], []
        for name, scale in self.family.shapes.items():
            working = self.predictor(name, theta)
            inside = np.clip(working, *scale.bounds)
            shape.append(scale.reported(inside))
            link_slopes.append(scale.slope(inside) * (inside == working if self.predictors[name].has_terms else 1))
        return Rows(
            self.predictor(self.family.location, theta), self.predictor(self.family.scale, theta), shape, link_slopes
        )

    def standardized(self, values: Array, rows: Rows) -> Array:
        """Return x = (y - location) / scale (m, n)."""
        if not self.family.scale:
            return values
        return np.clip((values - rows.location) * np.exp(-rows.log_scale), -LARGEST, LARGEST)

    def draw(self, rng: np.random.Generator, theta: Array) -> Array:
        """Simulate a data set (m, n) at each theta (m, p)."""
        rows = self.rows(theta)
        if self.dependence is None:
            x = self.family.draw(rng, rows.shape, (len(theta), self.n))
        else:
            assert isinstance(self.family, ContinuousFamily)
            scores = self.dependence.draw(rng, theta[:, self.partials]).astype(float)
            x = self.family.with_scores(rng, scores, rows.shape)
        return self.scheme.recorded(rows.location + np.exp(rows.log_scale) * x if self.family.scale else x)

    def residuals(self, rng: np.random.Generator, values: Array, theta: Array) -> Array:
        """Return the quantile residuals (m, n) of data sets (m, n), each at its own theta (m, p)."""
        rows = self.rows(theta)
        with np.errstate(all="ignore"):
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
        """The centre (p,) and the precision (p,) of the weak penalty. It leaves the equivariant coordinates alone."""
        centre, spread = np.zeros(self.space.n_parameters), np.full(self.space.n_parameters, np.inf)
        shape = slice(self.space.n_equivariant, None)
        centre[shape], spread[shape] = self.space.box.mean(axis=0), np.ptp(self.space.box, axis=0) / 2
        if self.family.location and self.family.scale:
            scale = self.predictors[self.family.scale]
            sizes = np.sqrt(np.mean(self.covariates[:, scale.columns] ** 2, axis=0))
            spread[scale.slopes] = SCALE_SLOPES_SPREAD / np.maximum(sizes, SMALLEST_SIZE)
        return centre, spread**-2.0

    def __call__(self, values: Array, theta: Array) -> tuple[Array, Array]:
        """Return the penalised log likelihood (m,) of `marked` data sets at theta (m, p), and its gradient (m, p)."""
        family, (centre, precision) = self.family, self.penalty
        gradient = -precision * (theta - centre)
        height = (gradient * (theta - centre)).sum(axis=1) / 2

        rows = self.rows(theta.astype(family.precision))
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
        height += log_densities.sum(axis=1, dtype=float)

        for predictor, by_predictor in zip(self.predictors.values(), by_predictors):
            gradient[:, predictor.intercept] += by_predictor.sum(axis=1, dtype=float)
            gradient[:, predictor.slopes] += by_predictor @ self._covariates[:, predictor.columns]
        return np.where(np.isfinite(height + gradient.sum(axis=1)), height, -np.inf), gradient

    def scores_of_units(self, values: Array, theta: Array, directions: Array) -> Array:
        """Return each independent unit's score (m, k, units) along directions (m, k, p), without the penalty.

        A unit is a row, or else the whole of a series.
        """
        if self.dependence is not None:
            centre, precision = self.penalty
            return directions @ (self(values, theta)[1] + precision * (theta - centre))[..., None]
        by_predictors = self.terms(values, self.rows(theta.astype(self.family.precision)))[1]
        scores = np.zeros((*directions.shape[:2], self.n), dtype=self.family.precision)
        for place, direction in enumerate(directions.swapaxes(0, 1).astype(self.family.precision)):
            for name, by_predictor in zip(self.predictors, by_predictors):
                scores[:, place] += by_predictor * self.predictor(name, direction)
        return scores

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

    def likelihood(self, n: int, covariates: Array | None) -> Likelihood:
        """Return the likelihood of a data set with these covariates. Those of a series end with its steps."""
