"""A fit of one group's rows alone, as a summary in the coordinates of the whole regression.

The group may lack a level, or have a covariate that never varies. It is fitted on the columns that it spans, and its
information is zero in the other directions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal, outer, solve
from emulators.likelihood.estimator import in_units_of, maximize
from emulators.likelihood.information import expected_information
from emulators.likelihood.model import RegressionModel, Terms
from emulators.likelihood.regression import Likelihood
from emulators.models.design import Design

CONSTANT, COLLINEAR = 1e-10, 1e-6
"""A column is constant in a group if its spread there is under the first share of its size. A combination of
standardised columns is, if its spread is under the second."""
RIDGE = 1e-11
"""Of a standardised information: well above its rounding, and far below any direction that matters."""


class Expansion(NamedTuple):
    """Points (..., p), and there the score (..., p) and the expected information (..., p, p), with no penalty."""

    point: Array
    score: Array
    information: Array

    @property
    def newton_step(self) -> Array:
        """The step (..., p) to the quadratic's top. A little ridge settles it where the information is singular."""
        sizes = np.sqrt(np.abs(diagonal(self.information))) + 1e-150
        standard = self.information / outer(sizes) + RIDGE * np.eye(sizes.shape[-1])
        return solve(standard, (self.score / sizes)[..., None])[..., 0] / sizes


class Reduced(NamedTuple):
    """A group's own regression, its likelihood, and the map (r, p) from the whole regression's theta to its own."""

    model: RegressionModel
    likelihood: Likelihood
    to_own: Array


@dataclass(frozen=True, eq=False)
class OwnFit:
    """The rows of one group, with their `design` in the whole `model`."""

    model: RegressionModel
    design: Design

    @cached_property
    def reduced(self) -> Reduced:
        """The regression on the group's own orthonormal covariates."""
        model, terms, covariates, to_own = self.model, {}, [np.zeros((self.design.n, 0))], []
        p = sum(len(each.coordinates) for each in model.predictors.values())
        for name, predictor in model.predictors.items():
            columns = self.design.covariates[:, predictor.columns]
            means, sizes = columns.mean(axis=0), columns.std(axis=0)
            sizes = np.where(sizes > CONSTANT * np.abs(means), sizes, 0)
            standard = (columns - means) / np.where(sizes, sizes, np.inf) / np.sqrt(self.design.n)
            left, spreads, right = np.linalg.svd(standard, full_matrices=False)
            varying = spreads > COLLINEAR
            covariates.append(np.sqrt(self.design.n) * left[:, varying])
            slopes = np.c_[np.zeros(varying.sum()), (spreads[:, None] * right * sizes)[varying]]
            count = (1 + varying.sum()) * (predictor.intercept is not None)
            if count:
                to_own.append(np.vstack([np.r_[1, means], slopes]) @ np.eye(p)[predictor.coordinates])
            offset = float(self.design.offsets[name].mean()) if name in self.design.offsets else None
            terms[name] = Terms("", [str(place) for place in range(count)], {}, np.eye(count), offset)
        design = replace(self.design, covariates=np.hstack(covariates), groups=None)
        own = RegressionModel(model.family, terms, censored=model.censored)
        return Reduced(own, own.likelihood(design), np.vstack(to_own))

    @cached_property
    def _from_own(self) -> Array:
        """A map (p, r) back. What the group cannot tell is left at zero, in units of the columns' sizes."""
        to_own = self.reduced.to_own
        sizes = np.where(to_own.any(axis=0), np.linalg.norm(to_own, axis=0), 1)
        return np.linalg.pinv(to_own / sizes) / sizes[:, None]

    def draw(self, rng: np.random.Generator, theta: Array) -> Array:
        """Simulate the group's rows (m, n), at its own coefficients (m, p)."""
        return self.reduced.likelihood.draw(rng, theta @ self.reduced.to_own.T)

    def summarize(self, values: Array) -> tuple[Array, Array]:
        """Return penalised estimates (m, p) and their information (m, p, p), for data sets (m, n)."""
        found, to_own = maximize(self.reduced.likelihood, values), self.reduced.to_own
        estimate, information = found.offset + found.factor * found.top, found.information / outer(found.factor)
        return estimate @ self._from_own.T, to_own.T @ information @ to_own

    def _in_own_units(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the group's own standard thetas (m, r), with their offset and factor."""
        own = np.clip(theta @ self.reduced.to_own.T, *self.reduced.model.space.bounds)
        offset, factor = self.reduced.model.space.offset_and_factor(own)
        return (own - offset) / factor, offset, factor

    def information(self, theta: Array) -> Array:
        """Return the expected information (m, p, p) at theta (m, p), with no penalty."""
        (at, _, factor), standard, to_own = (
            self._in_own_units(theta),
            self.reduced.likelihood.standard,
            self.reduced.to_own,
        )
        return to_own.T @ ((expected_information(standard, at) - np.diag(standard.penalty[1])) / outer(factor)) @ to_own

    def expansion(self, values: Array, point: Array | None = None) -> Expansion:
        """Expand the log likelihoods of data sets (m, n) about points (m, p); by default, their penalised estimates."""
        point, likelihood = self.summarize(values)[0] if point is None else point, self.reduced.likelihood
        with np.errstate(all="ignore"):
            at, offset, factor = self._in_own_units(point)
            rows = likelihood.standard.rows(at.astype(likelihood.family.precision))
            score = likelihood.standard.unpenalised(in_units_of(likelihood, values, offset), at, rows)[1] / factor
            return Expansion(point, score @ self.reduced.to_own, self.information(point))
