"""The engine's door for data that are in hand and have a likelihood: rank and calibrate them as one block."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, digest, outer
from emulators.likelihood.censoring import CensoredLikelihood
from emulators.likelihood.estimator import COARSE, FINE
from emulators.likelihood.information import inconsistency, score_moments
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import HasLikelihood, Likelihood
from emulators.likelihood.zeros import without_zeros
from emulators.models.family import ContinuousFamily
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.calibration import budget, cache, cells, emulator_bias
from imdac.engine.calibration.contracts import Calibration
from imdac.engine.calibration.near_pivot import NearPivotLearner, rank_data
from imdac.engine.calibration.simulation import Pipeline, require_affordable
from imdac.engine.calibration.smooth_null import REPLICATES
from imdac.engine.calibration.supremum import Supremum
from imdac.engine.combining.blocks import weighted_mean
from imdac.engine.combining.lattice import rows_by_box
from imdac.engine.options import Options
from imdac.engine.ranking import fixing
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.likelihood_ratio import passes
from imdac.engine.ranking.targets import Profile, standard_targets
from imdac.engine.validification import Validified
from imdac.runtime import parallel
from imdac.runtime.streams import stream

MANY_ROWS = 20_000
"""Past this, the likelihood is as good as Gaussian, and the ranking need not keep the data."""
SIMULATIONS = 2400
"""With these, the null's 90% point is right to about 2%."""
NEGLIGIBLE, REMOVABLE = 0.5, 3.0
"""In standard errors: a bias that does no harm, and the largest that the calibration is trusted to take out."""
DRAWS_PER_ROW = 8
"""With so many, an emulated density's bias is known to about half a standard error."""
RIDGE_REACH, AT_EACH_END = 2.5, 64
"""A ridge is followed for so many standard errors, and so many data sets are simulated at each end."""
ASKED_PER_ANCHOR = 16
"""`simulations=` counts data sets at one shape, and this null takes so many times as many."""


class Simulated(NamedTuple):
    """What a null is learned from: data sets of n rows with these covariates, at thetas in a box (2, p)."""

    box: Array
    n: int
    covariates: Array | None


class Design:
    """How data sets with one layout, of one block, are ranked and calibrated."""

    def __init__(self, summarizer: Summarizer, layout: Layout, options: Options) -> None:
        model, n, covariates = summarizer.model, int(layout.sizes[0]), layout.block_covariates[0]
        assert isinstance(model, HasLikelihood)
        self.summarizer, self.layout, self.options = summarizer, layout, options
        self.likelihood: Likelihood = model.likelihood(n, covariates)
        rows = cells.rows_to_simulate(self.likelihood)
        self._rows = rows
        self.simulated_rows, self._covariates = len(rows), cells.covariates_of(model, n, covariates, rows)

    def rank(self, values: Array) -> Ranking:
        """Return the ranking of data sets (r, n), with the estimator's bias still in it."""
        return rank_data(self.likelihood, values, self.likelihood.n > MANY_ROWS, FINE)

    def _simulate(self, name: tuple, thetas: Array) -> tuple[Array, Ranking]:
        values = self.layout.simulate(self.summarizer.model, stream(*name), thetas)
        return values, self.rank(values)

    def simulate(self, name: tuple, thetas: Array) -> tuple[Array, Ranking]:
        """Return a new data set (m, n) at each theta (m, p), from the streams under a name, and their ranking."""
        tasks = [((*name, rows.start), thetas[rows]) for rows in passes(self.likelihood, len(thetas))]
        threads = self.summarizer.thread_safe
        values, rankings = zip(*parallel.run(self._simulate, tasks, threads=threads, total=len(tasks)))
        return np.concatenate(values), rankings[0].stacked_with(rankings[1:])

    def _plain(self, n: int, estimates: Array) -> tuple[Likelihood, Array]:
        """Return the family's likelihood of n like rows, and its standard thetas at the estimates' mean shapes."""
        family, known = without_zeros(self.likelihood.family), np.nan_to_num(estimates)
        plain, places = RegressionModel(family), [self.likelihood.predictors[name].intercept for name in family.shapes]
        shapes = np.clip(known, *self.likelihood.space.bounds)[:, places]
        return plain.likelihood(n, None), plain.space.standard_theta(shapes)

    def too_smoothed(self, estimates: Array) -> Array:
        """Return whether the family's density is so smoothed at each estimate (r, p) that its bias cannot be removed.

        That bias does not shrink as the rows grow. Simulations of all the rows measure it; those of a part cannot.
        """
        if not isinstance(without_zeros(self.likelihood.family), ContinuousFamily):
            return np.zeros(len(estimates), dtype=bool)
        with np.errstate(all="ignore"):
            bias = np.sqrt(self.likelihood.n) * inconsistency(*self._plain(1, estimates))
        return bias > (REMOVABLE if self.simulated_rows == self.likelihood.n else NEGLIGIBLE)

    def poorly_emulated(self, estimate: Array) -> bool:
        """Whether an emulated density's own error, at an estimate (1, p), biases it by more than can be removed."""
        plain, theta = self._plain(DRAWS_PER_ROW * self.simulated_rows, estimate)
        with np.errstate(all="ignore"):
            bias = score_moments(plain, plain.draw(stream(self.options.seed, "checks", 4), theta), theta)[1]
        return not np.sqrt(self.simulated_rows) * bias <= REMOVABLE

    def coverage_along_ridge(self, ranking: Ranking, calibration: Calibration) -> float:
        """Return the lowest coverage of any 90% interval, at the two ends of one data set's least determined direction.

        There the true likelihood is flat, so an emulator's small errors decide its slope, and may change faster than
        the null can follow. Only a design that is simulated whole is tried: with more rows, the ridge is short.
        """
        model, space = self.summarizer.model, self.likelihood.space
        if (
            self.simulated_rows < self.likelihood.n
            or not space.ranges
            or isinstance(self.likelihood, CensoredLikelihood)
        ):
            return 1.0
        shape, widths = slice(space.n_equivariant, None), np.ptp(space.box, axis=0)
        variances, axes = np.linalg.eigh(ranking.covariance[0, shape, shape] / outer(widths))
        step = RIDGE_REACH * np.sqrt(variances[-1]) * axes[:, -1] * widths
        ends = np.clip(ranking.estimate[0, shape] + [step, -step], *space.box)
        thetas = space.standard_theta(ends.repeat(AT_EACH_END, axis=0))
        learner = learner_for(
            self.summarizer, self.likelihood.n, self.options, (), next(self.simulated_around(ranking.estimate))[1]
        )
        found = learner.debiased(
            rank_data(
                self.likelihood,
                model.simulate(stream(self.options.seed, "checks", 5), thetas, self.likelihood.n, self._covariates),
                False,
                COARSE,
            )
        )
        single = [each for each in standard_targets(model) if isinstance(each, Profile) and each.degrees == 1]
        covered = [calibration.contour(each, found, each.values_at(thetas)[:, None]) > 0.1 for each in single]
        return float(np.reshape(covered, (-1, AT_EACH_END)).mean(axis=1).min(initial=1))

    def simulated_around(self, estimates: Array) -> Iterator[tuple[Array, Simulated]]:
        """Group estimates (r, p) by what their null is learned from."""
        found = cells.boxes_around(self.likelihood, estimates)
        for rows in rows_by_box(found):
            for some, covariates in self._in_standard_units(found[rows[0]], estimates[rows]):
                yield rows[some], Simulated(found[rows[0]], self.simulated_rows, covariates)

    def _in_standard_units(self, box: Array, estimates: Array) -> Iterator[tuple[Array, Array | None]]:
        """Group estimates (r, p) by the covariates of their simulations, of which only censoring's limits have units.

        Those are placed so that, in the middle of the box, each row is about as likely to be censored as is estimated.
        """
        likelihood = self.likelihood
        if not isinstance(likelihood, CensoredLikelihood) or not likelihood.family.scale:
            yield np.arange(len(estimates)), self._covariates
            return
        likelihood = likelihood.take(self._rows)
        scores = np.array([likelihood.limit_scores(estimate) for estimate in estimates])
        _, first, which = np.unique([digest(each) for each in scores], return_index=True, return_inverse=True)
        for group, place in enumerate(first):
            limits = likelihood.limits_with(scores[place], box.mean(axis=0))
            yield np.flatnonzero(which == group), np.hstack([likelihood.covariates, limits])

    def _lasting_bias(self, learner: NearPivotLearner, estimates: Array) -> Array:
        """Return the bias (r, p) that more rows do not shrink. Only an emulated likelihood has any."""
        if self.likelihood.family.checksum is None:
            return np.zeros_like(estimates)
        likelihood = self.likelihood
        if isinstance(likelihood, CensoredLikelihood) and likelihood.family.scale:
            limits = likelihood.limits_with(likelihood.limit_scores(estimates[0]), learner.box.mean(axis=0))
            likelihood = replace(likelihood, limits=limits)
        learn = partial(emulator_bias.learn, likelihood, learner.box, self.options.seed)
        key = "emulator's bias", digest(learner.box), self.layout.identity
        learned = learner.pipeline.cached(key, learn, cache.Storage(dict, dict))
        return emulator_bias.at(self.likelihood, learner.box, learned, estimates)

    def validify(self, ranking: Ranking, fixed: fixing.Fixed) -> Iterator[Validified]:
        """Take the bias out of a ranking, hold any fixed parameters, and calibrate. Failed data sets are left out."""
        model, options = self.summarizer.model, self.options
        usable = np.flatnonzero(np.isfinite(ranking.estimate.sum(axis=1) + ranking.covariance.sum(axis=(1, 2))))
        resolution = 0.5 / options.simulations if options.simulations else budget.RESOLUTION
        for rows, simulated in self.simulated_around(ranking.estimate[usable]) if len(usable) else ():
            learner = learner_for(self.summarizer, self.likelihood.n, options, fixed, simulated)
            own = ranking.take(usable[rows])
            lasting = self._lasting_bias(learner, own.estimate) if learner.partial else None
            own = fixing.conditioned(model.space, fixed, learner.debiased(own, lasting))
            calibration = Supremum(model, resolution, learner.standard(), partial(learner.null_of, ranking=own))
            yield Validified(usable[rows], own, calibration)


def simulations_for(options: Options) -> int:
    """Return the number of data sets behind a null."""
    asked = options.simulations and min(options.simulations * ASKED_PER_ANCHOR, budget.MOST_ASKED)
    return (asked or SIMULATIONS) // REPLICATES * REPLICATES


def learner_for(
    summarizer: Summarizer, n: int, options: Options, fixed: fixing.Fixed, simulated: Simulated
) -> NearPivotLearner:
    """Return what learns the bias and the nulls, for data of n rows."""
    count, p = simulations_for(options), summarizer.model.space.n_parameters
    require_affordable(count * simulated.n * p, count * (simulated.n + 4 * p * p))
    layout = Layout.in_order(summarizer.model, np.array([simulated.n]), simulated.covariates)
    key = (summarizer.identity, layout.identity, options.seed)
    pipeline = Pipeline(summarizer, layout, options.ranking, weighted_mean, options.seed, key)
    return NearPivotLearner(pipeline, simulated.box, fixed, count, gaussian=n > MANY_ROWS, partial=simulated.n < n)
