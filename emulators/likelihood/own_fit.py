"""A fit of one group's rows alone, as a summary in the coordinates of the whole regression.

The group may lack a level, or have a covariate that never varies. It is fitted on the columns that it spans, and its
information is zero in the other directions.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulators.arrays import Array, outer
from emulators.likelihood.estimator import maximize
from emulators.likelihood.model import RegressionModel, Terms
from emulators.likelihood.regression import Likelihood
from emulators.models.design import Design

CONSTANT = 1e-6
"""A combination of the whole regression's orthonormal covariates is constant in a group if it has less spread there."""


@dataclass(frozen=True, eq=False)
class OwnFit:
    """The rows of one group, with their `design` in the whole `model`."""

    model: RegressionModel
    design: Design

    @cached_property
    def _reduced(self) -> tuple[Likelihood, Array]:
        """The likelihood on the group's own orthonormal covariates, and the map (r, p) from theta to its theta."""
        model, terms, covariates, to_own = self.model, {}, [np.zeros((self.design.n, 0))], []
        p = sum(len(each.coordinates) for each in model.predictors.values())
        for name, predictor in model.predictors.items():
            columns = self.design.covariates[:, predictor.columns]
            means = columns.mean(axis=0)
            left, spreads, right = np.linalg.svd((columns - means) / np.sqrt(self.design.n), full_matrices=False)
            varying = spreads > CONSTANT
            covariates.append(np.sqrt(self.design.n) * left[:, varying])
            slopes = np.c_[np.zeros(varying.sum()), (spreads[:, None] * right)[varying]]
            count = (1 + varying.sum()) * (predictor.intercept is not None)
            if count:
                to_own.append(np.vstack([np.r_[1, means], slopes]) @ np.eye(p)[predictor.coordinates])
            offset = float(self.design.offsets[name].mean()) if name in self.design.offsets else None
            terms[name] = Terms("", [str(place) for place in range(count)], {}, np.eye(count), offset)
        design = replace(self.design, covariates=np.hstack(covariates), groups=None)
        return RegressionModel(model.family, terms, censored=model.censored).likelihood(design), np.vstack(to_own)

    def draw(self, rng: np.random.Generator, theta: Array) -> Array:
        """Simulate the group's rows (m, n), at its own coefficients (m, p)."""
        likelihood, to_own = self._reduced
        return likelihood.draw(rng, theta @ to_own.T)

    def summarize(self, values: Array) -> tuple[Array, Array]:
        """Return estimates (m, p) and their information (m, p, p), for data sets (m, n)."""
        likelihood, to_own = self._reduced
        found = maximize(likelihood, values)
        estimate, information = found.offset + found.factor * found.top, found.information / outer(found.factor)
        return estimate @ np.linalg.pinv(to_own).T, to_own.T @ information @ to_own
