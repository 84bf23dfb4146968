"""The fit by the likelihood of rows in groups; and the choice between it and that of rows that have none."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from emulators.arrays import Array, invert, outer
from emulators.likelihood.estimator import maximize, maximize_summaries, problem_of
from emulators.likelihood.groups import GroupedLikelihood, Grouping
from emulators.likelihood.information import observed_information
from emulators.likelihood.mixed import OfSummaries, packed
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.own_fit import OwnFit
from emulators.models.design import Design
from emulators.models.model import Model
from imdac.engine.hypothesis import centre
from imdac.engine.hypothesis.null import Effort
from imdac.engine.hypothesis.simulation import Procedure
from imdac.engine.ranking import fixing
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.procedures.varying import Resampled, VaryingProcedure
from imdac.runtime.streams import stream

FEWEST_GROUPS = 100
"""A part of the data has at least so many groups, by when the bias of a variance no longer matters."""
GROUPS_FOR_INFORMATION = 300
"""The information is simulated on so many."""


def procedure_of(model: Model, design: Design, n_in_all: int = 0, fixed: fixing.Fixed = ()) -> LikelihoodProcedure:
    """Return the procedure for a design, which may be the first rows of more."""
    kind = LikelihoodProcedure if model.effects is None else LargeGroups if model.effects.by_summaries else Groups
    return kind(model, design, n_in_all or design.n, fixed)


@dataclass(frozen=True, eq=False)
class Groups(LikelihoodProcedure):
    """Groups whose effects are integrated out by quadrature."""

    @property
    def grouping(self) -> Grouping:
        """The rows' groups."""
        return cast(GroupedLikelihood, self.likelihood).grouping

    @property
    def size(self) -> int:
        return 4 * super().size

    @cached_property
    def part(self) -> LikelihoodProcedure:
        """Of many groups, a sample of whole ones, with chances in proportion to their rows' mean leverage."""
        grouping, covariates = self.grouping, self.design.covariates
        count = max(FEWEST_GROUPS, len(grouping) * self._rows_wanted // self.n)
        if len(grouping) <= 2 * count:
            return self
        leverage = grouping.sums(1 + np.einsum("ij,ij->i", covariates, covariates)) / grouping.sizes
        chosen = np.argsort(stream(0, "shuffle").random(len(grouping)) / leverage)[:count]
        return replace(self, design=self.design.take(np.flatnonzero(np.isin(grouping.codes, chosen))))

    def rank(self, data: Array) -> LikelihoodRatio:
        """However many the rows, a variance's likelihood may be far from quadratic, so the ranking keeps the data."""
        ranking = LikelihoodRatio.at(self.likelihood, maximize(self.likelihood, data))
        return fixing.conditioned(self.model.space, self.fixed, ranking)

    def large_sample(self, ranking: LikelihoodRatio) -> GaussianLikelihood:
        """The working model's information serves to step by, and the observed one gives the standard errors."""
        problem = problem_of(self.likelihood.standard, ranking.values)
        with np.errstate(all="ignore"):
            information = observed_information(
                lambda at: problem.objective(np.arange(1), at)[1], ranking.top, ranking.information, problem.bounds
            )
        on_a_bound = (ranking.top == problem.bounds[0]) | (ranking.top == problem.bounds[1])
        information = ranking.information if on_a_bound.any() else information
        return GaussianLikelihood(ranking.estimate, invert(information) * outer(ranking.factor))

    @property
    def _data_sets_for_information(self) -> int:
        return -(-GROUPS_FOR_INFORMATION // len(self.grouping))


@dataclass(frozen=True, eq=False)
class LargeGroups(Groups):
    """Groups that are each fitted alone, and then combined as sites are. It is their summaries' `Source` too."""

    is_unbiased = False

    @cached_property
    def _own_fits(self) -> list[tuple[Array, OwnFit]]:
        each_group = np.split(np.argsort(self.grouping.codes, kind="stable"), np.cumsum(self.grouping.sizes)[:-1])
        return [(rows, OwnFit(cast(RegressionModel, self.model), self.design.take(rows))) for rows in each_group]

    @property
    def part(self) -> LikelihoodProcedure:
        return self

    def summaries(self, rng: np.random.Generator, own: Array) -> Array:
        """Simulate each group's rows at its own coefficients (m, G, p), and summarise them."""
        fits = (fit for _, fit in self._own_fits)
        return np.stack(
            [packed(*fit.summarize(fit.draw(rng, at))) for fit, at in zip(fits, own.swapaxes(0, 1))], axis=1
        )

    def ranked_by(self, values: Array) -> OfSummaries:
        return OfSummaries.like(self.model, values)

    def rank(self, data: Array) -> LikelihoodRatio:
        values = np.stack([packed(*fit.summarize(data[:, rows])) for rows, fit in self._own_fits], axis=1)
        ranking = LikelihoodRatio.at(likelihood := self.ranked_by(values), maximize_summaries(likelihood, values))
        return fixing.conditioned(self.model.space, self.fixed, ranking)

    def large_sample(self, ranking: LikelihoodRatio) -> GaussianLikelihood:
        return GaussianLikelihood(ranking.estimate, ranking.covariance)

    @cached_property
    def _pools(self) -> dict[bytes, Resampled]:
        return {}

    def simulated_near(self, ranking: LikelihoodRatio, seed: int) -> Procedure:
        source = self._pools.setdefault(ranking.top.tobytes(), Resampled(self, self.model, ranking.top[0], seed))
        return VaryingProcedure(self.model, cast(OfSummaries, ranking.likelihood), source, self.fixed)

    def debiased(self, ranking: LikelihoodRatio, effort: Effort) -> LikelihoodRatio:
        return centre.without_median_bias(self.simulated_near(ranking, effort.seed), effort, ranking)
