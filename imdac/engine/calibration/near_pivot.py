"""The null of a ranking by the likelihood, which is nearly a pivot, so that a few thousand simulations learn it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emulators.arrays import Array, apply, digest, invert, outer
from emulators.likelihood.censoring import CensoredLikelihood
from emulators.likelihood.estimator import COARSE, Tolerance, maximize
from emulators.likelihood.information import expected_information
from emulators.likelihood.regression import HasLikelihood, Likelihood
from emulators.likelihood.zeros import LikelihoodWithZeros, with_one_more_zero
from emulators.networks import polynomial
from emulators.networks.learned_null import LearnedNull, axes_of
from imdac.engine.calibration import boxes, cache, smooth_null
from imdac.engine.calibration.local import NullLearner
from imdac.engine.calibration.simulation import SimulatedRankings, one_step_away
from imdac.engine.calibration.smooth_null import REPLICATES
from imdac.engine.calibration.statistic import Sample
from imdac.engine.ranking import fixing
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio, passes, wald
from imdac.engine.ranking.targets import Target
from imdac.runtime import parallel
from imdac.runtime.streams import stream

QUARTILES = np.array([0.75, 0.5, 0.25])
INVERSIONS = 5
"""The bias is known as a function of the truth, so it is read at the estimate that its own last reading corrects."""
WEAK = 0.4
"""No bias is taken off a coordinate whose standard error reaches this share of the penalty's spread."""
MOST_OF_THE_WAY = 0.9
"""An estimate is moved by at most this share of its distance from the nearer end of its range."""


def rank_data(likelihood: Likelihood, values: Array, gaussian: bool, tolerance: Tolerance) -> Ranking:
    """Estimate and rank data sets (m, n): by the likelihood ratio, or by its `gaussian` approximation."""
    maximum = maximize(likelihood, values, tolerance, observed=gaussian)
    return wald(maximum) if gaussian else LikelihoodRatio.at(likelihood, maximum, tolerance)


def _simulate(learner: "NearPivotLearner", name: tuple, theta: Array) -> SimulatedRankings:
    rng, likelihood, model = stream(*name), learner.likelihood, learner.pipeline.summarizer.model
    values = model.simulate(rng, theta, likelihood.n, learner.pipeline.layout.block_covariates[0])
    ranking = rank_data(likelihood, values, learner.gaussian, COARSE)
    if not model.discrete and not isinstance(likelihood, LikelihoodWithZeros):  # the number of zeros is a count
        return SimulatedRankings(theta, ranking)
    moved = rank_data(
        likelihood, (one_step_away if model.discrete else with_one_more_zero)(rng, values), learner.gaussian, COARSE
    )
    return SimulatedRankings(theta, ranking, moved, rng.random((len(theta), 1)))


@dataclass(frozen=True, eq=False)
class NearPivotLearner(NullLearner):
    """Learns the estimator's bias, and then the null, from about `count` simulations of the pipeline's one block.

    That block may be only a part of the data's design (`partial`). The null is then never below the chi-square one.
    """

    count: int
    gaussian: bool
    partial: bool

    @cached_property
    def likelihood(self) -> Likelihood:
        """That of the simulated data sets."""
        model, layout = self.pipeline.summarizer.model, self.pipeline.layout
        assert isinstance(model, HasLikelihood)
        return model.likelihood(int(layout.sizes[0]), layout.block_covariates[0])

    @property
    def _key(self) -> tuple[Any, ...]:
        fixed_shapes = [(name, value) for name, value in self.fixed if name in self.space.ranges]
        return digest(self.box), self.count, self.gaussian, self.partial, *fixed_shapes

    def _uncorrected(self) -> SimulatedRankings:
        def simulate() -> SimulatedRankings:
            name = self.pipeline.seed, "null", boxes.stream_number(self.box)
            shapes = boxes.draw_shapes(self.space, stream(*name), self.box, self.count // REPLICATES)
            shapes = fixing.at_fixed_values(self.space, self.fixed, self.box, shapes)
            theta = self.space.standard_theta(np.repeat(shapes, REPLICATES, axis=0))
            tasks = [(self, (*name, rows.start), theta[rows]) for rows in passes(self.likelihood, len(theta))]
            threads = self.pipeline.summarizer.thread_safe
            first, *others = parallel.run(_simulate, tasks, threads=threads, label="Simulating", total=len(tasks))
            return first.stacked_with(others)

        return self.pipeline.cached((*self._key, "simulations"), simulate)  # large, so in memory only

    def _degrees(self, box: Array) -> Array:
        """Return the polynomial's terms: curved in all but the slopes, which change the null far less."""
        slopes = np.concatenate([predictor.coordinates[1:] for predictor in self.likelihood.predictors.values()])
        return polynomial.terms_for(~np.isin(axes_of(box), slopes))

    # The bias

    def _learn_bias(self) -> dict[str, Array]:
        """Regress the median of the estimate's error. The signed root of the likelihood ratio has the same sign."""
        theta, ranking, _, _ = self._uncorrected()
        errors = np.nan_to_num((ranking.estimate - theta) / self.space.offset_and_factor(ranking.estimate)[1])
        if not len(axes_of(self.box)):
            return {"coefficients": np.median(errors, axis=0, keepdims=True)}
        degrees, spreads = self._degrees(self.box), np.median(np.abs(errors), axis=0) + 1e-12
        terms = polynomial.basis(self.box, degrees, theta[:, axes_of(self.box)])
        coefficients = spreads * polynomial.quantile_trend(terms, degrees, errors / spreads, QUARTILES).coefficients
        coefficients[0] = np.median(errors - terms @ coefficients, axis=0)
        return {"coefficients": coefficients}

    def _bias(self, estimate: Array) -> Array:
        """Return the median bias (r, p), in standard units, of estimates from the simulated design."""
        learned = self.pipeline.cached((*self._key, "bias"), self._learn_bias, cache.Storage(dict, dict))
        axes, bias = axes_of(self.box), np.tile(learned["coefficients"][0], (len(estimate), 1))
        for _ in range(INVERSIONS if len(axes) else 0):
            terms = polynomial.basis(self.box, self._degrees(self.box), (estimate - bias)[:, axes])
            bias = (bias + terms @ learned["coefficients"]) / 2
        return bias

    def _information(self, theta: Array) -> Array:
        """Return that of the simulated design at standard thetas (r, p). Under censoring it is simulated."""
        if not isinstance(self.likelihood, CensoredLikelihood):
            return expected_information(self.likelihood, theta)
        found = self._uncorrected().ranking
        return np.nanmean(invert(found.covariance / outer(self.space.offset_and_factor(found.estimate)[1])), axis=0)

    def debiased(self, ranking: Ranking, lasting: Array | None = None) -> Ranking:
        """Take the bias off the estimate, so that each signed root of the likelihood ratio has a median near zero.

        For a ranking of more rows than were simulated, give the `lasting` bias (r, p), which does not shrink as they
        grow. The rest is the covariance times a vector that does not grow with the rows (Firth, 1993), which carries it
        from the simulated part of a design to all of it. An estimate on the end of a range stays there.
        """
        estimate, (low, high) = ranking.estimate, self.space.bounds
        known = np.where(np.isfinite(estimate), estimate, self.box[0])
        bias, factor = self._bias(known), self.space.offset_and_factor(known)[1]
        if lasting is not None:
            standard = self.space.standard_theta(known[:, self.space.n_equivariant :])
            pull = apply(self._information(standard), bias - lasting)
            bias = lasting + apply(ranking.covariance / outer(factor), pull)
        # Where the data say little, the bias is the penalty's pull or the range's end, and undoing it only adds noise.
        bias = bias * np.maximum(1 - self.likelihood.penalty[1] * (ranking.errors / WEAK) ** 2, 0)
        room = MOST_OF_THE_WAY * np.minimum(estimate - low, high - estimate)
        return ranking.less(np.clip(np.nan_to_num(factor * bias), -room, room))

    # The null

    def _simulations(self) -> SimulatedRankings:
        found = self._uncorrected()
        return found._replace(ranking=self.debiased(found.ranking), moved=found.moved and self.debiased(found.moved))

    def _sample(
        self,
        rng: np.random.Generator,
        targets: Sequence[Target],
        box: Array,
        found: SimulatedRankings,
        repeats: int = REPLICATES,
    ) -> Sample:
        """Rank in parallel, since each distance is a maximisation."""
        units = self._units(rng, box, found, repeats)
        tasks = [
            (targets, box, found.take(rows), None if units is None else units[rows])
            for rows in passes(self.likelihood, len(found.theta))
        ]
        threads = self.pipeline.summarizer.thread_safe
        parts = parallel.run(self._ranked, tasks, threads=threads, label="Calibrating", total=len(tasks))
        return Sample(*map(np.concatenate, zip(*parts)))

    def _regress(self, rng: np.random.Generator, targets: Sequence[Target], box: Array, sample: Sample) -> LearnedNull:
        return smooth_null.learn_null(targets, box, self._degrees(box), sample, at_least_chi=self.partial)
