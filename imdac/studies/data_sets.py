"""A study's simulated data sets, each taken the way that a fit would take it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.learning.planning import MOST_MODES
from emulators.networks.modes import Modes
from emulators.simulators.failures import finite_rows, refilled
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer, all_ran
from imdac.engine import choice, validification
from imdac.engine.combining.blocks import succeeded
from imdac.engine.hypothesis.monte_carlo import MonteCarloTests
from imdac.engine.hypothesis.null import Effort
from imdac.engine.hypothesis.simulation import task_count
from imdac.engine.learned.simulation import simulate_summaries
from imdac.engine.options import Options
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.engine.validification import Validified
from imdac.observations.blocks import block_sizes, make_layout
from imdac.procedures.groups import procedure_of
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.procedures.varying import OfProcedure
from imdac.runtime import parallel
from imdac.runtime.streams import stream

FITTED = 16
"""A study by the likelihood takes its intervals' lengths from so many data sets at each true value."""
TESTS_PER_DATA_SET, WORK_OF_A_FIT = 7, 500
"""For each target, about how many data sets a Monte Carlo test simulates, and how many a fit does."""
PROFILE = 0.5
"""The work of one profile, beside that of an estimate."""


class DataSets(NamedTuple):
    """Whether the simulator gave each of m data sets; and, for any rows of them, their large-n and valid inference.

    Rows that get no answer are left out of the latter. Its own rows are places among those that were asked for. Where
    that gives tests and no sets, a few of the rows are `fitted` in full.
    """

    ran: Array
    large_n: Callable[[Array], Ranking]
    validify: Callable[[Array], Iterator[Validified]]
    fitted: Callable[[Array], Iterator[Validified]] = lambda rows: iter(())


def simulate(
    summarizer: Summarizer, layout: Layout, options: Options, thetas: Array, name: tuple, level: float
) -> DataSets:
    """Simulate a data set at each theta (m, p), from the streams under a name, for inference up to a level."""
    if isinstance(summarizer, WholeLikelihood):
        return _by_likelihood(summarizer, layout, options, thetas, name, level)
    if choice.by_modes(summarizer, layout, options):
        values = layout.simulate(summarizer.model, stream(*name), thetas)
        modes = summarizer.modes(values[refilled(finite_rows(values))], layout.block_covariates[0])
        return _from_summaries(summarizer, layout, options, *summarizer.summarize_rows(values, layout), modes)
    return _from_summaries(summarizer, layout, options, *simulate_summaries(summarizer, layout, thetas, name))


def work_of(
    summarizer: Summarizer,
    layout: Layout,
    options: Options,
    thetas: Array,
    count: int,
    fitted: int = 0,
    finalists: int = 0,
) -> float:
    """Return the work of fitting `count` data sets from around thetas (m, p), in data sets that are only estimated.

    By the likelihood, so many of each theta's are `fitted` in full, and the `finalists` have just one target.
    """
    if not isinstance(summarizer, WholeLikelihood):
        return count + validification.data_sets_for_nulls(summarizer, layout, options, thetas)
    procedure, targets = procedure_for(summarizer, layout), 1 + thetas.shape[1]
    tests = targets * (count - finalists) + finalists
    simulated = tests * TESTS_PER_DATA_SET + targets * len(thetas) * fitted * WORK_OF_A_FIT
    return count + PROFILE * tests + (1 + PROFILE) * simulated * procedure.part.n / procedure.n


def procedure_for(summarizer: Summarizer, layout: Layout) -> Any:
    """Return the procedure of a fit that is calibrated at the hypothesis."""
    if isinstance(summarizer, OfProcedure):
        return summarizer.procedure
    return procedure_of(summarizer.model, layout.design_for(summarizer.model))


def _ranked(procedure: LikelihoodProcedure, name: tuple, thetas: Array) -> tuple[Array, LikelihoodRatio]:
    with np.errstate(all="ignore"):
        values = procedure.simulate(stream(*name), thetas)
    return values, procedure.rank(values)


def simulate_and_rank(procedure: LikelihoodProcedure, name: tuple, thetas: Array) -> tuple[Array, LikelihoodRatio]:
    """Return a new data set (m, n) at each theta (m, p), from the streams under a name, and their ranking."""
    runs = np.array_split(np.arange(len(thetas)), min(task_count(len(thetas) * procedure.size), len(thetas)))
    tasks = [(procedure, (*name, rows[0]), thetas[rows]) for rows in runs]
    values, rankings = zip(*parallel.run(_ranked, tasks, threads=procedure.thread_safe, total=len(tasks)))
    return np.concatenate(values), rankings[0].stacked_with(rankings[1:])


def _as_debiased(procedure: LikelihoodProcedure, seed: int, ranking: LikelihoodRatio, thetas: Array) -> LikelihoodRatio:
    """Take an emulated density's bias off the estimates of many rows. It is found once for each true theta (m, p)."""
    if not (procedure.is_emulated and procedure.part.is_part):
        return ranking
    distinct, first, which = np.unique(thetas, axis=0, return_index=True, return_inverse=True)
    at_truth = [replace(ranking.take(first[[place]]), estimate=theta[None]) for place, theta in enumerate(distinct)]
    biases = np.vstack([each.estimate - procedure.debiased(each, Effort(seed, None)).estimate for each in at_truth])
    return ranking.less(biases[which.ravel()])


def _by_likelihood(
    summarizer: WholeLikelihood, layout: Layout, options: Options, thetas: Array, name: tuple, level: float
) -> DataSets:
    procedure, fallback = procedure_for(summarizer, layout), summarizer.fallback_summarizer
    values, ranking = simulate_and_rank(procedure, name, thetas)
    answered = np.isfinite(ranking.estimate.sum(axis=1) + ranking.covariance.sum(axis=(1, 2)))
    handed_over = procedure.too_smoothed(ranking.estimate) if fallback else np.zeros(len(thetas), dtype=bool)

    def validify(rows: Array) -> Iterator[Validified]:
        own, others = np.flatnonzero((answered & ~handed_over)[rows]), np.flatnonzero(handed_over[rows])
        if len(own):
            debiased = _as_debiased(procedure, options.seed, ranking.take(rows[own]), thetas[rows[own]])
            yield Validified(own, debiased, MonteCarloTests(procedure.part, (*name, len(thetas)), level))
        if fallback and len(others):
            n, shuffle = values.shape[1], not fallback.model.series
            order = stream(options.seed, "shuffle").permutation(n) if shuffle else np.arange(n)
            sizes = block_sizes(n, None, fallback)
            blocks = make_layout(fallback.model, sizes, procedure.design.as_block(), options.seed, shuffle)
            summaries = fallback.summarize_rows(values[rows[others]][:, order], blocks)
            emulated = _from_summaries(fallback, blocks, options, *summaries)
            yield from (some._replace(rows=others[some.rows]) for some in emulated.validify(np.arange(len(others))))

    def fitted(rows: Array) -> Iterator[Validified]:
        for place in np.flatnonzero((answered & ~handed_over)[rows[:FITTED]]):
            calibration = procedure.calibrated(ranking.take(rows[[place]]), Effort(options.seed, options.simulations))
            yield Validified(np.array([place]), calibration.ranking, calibration)

    large_n = GaussianLikelihood(ranking.estimate, ranking.covariance)
    return DataSets(np.ones(len(thetas), dtype=bool), large_n.take, validify, fitted)


def _from_summaries(
    summarizer: Summarizer,
    layout: Layout,
    options: Options,
    estimate: Array,
    information: Array,
    modes: Modes | None = None,
) -> DataSets:
    def large_n(rows: Array) -> Ranking:
        return validification.large_sample(summarizer, layout, options.ranking, estimate[rows], information[rows])

    def validify(rows: Array) -> Iterator[Validified]:
        usable = np.flatnonzero(succeeded(estimate[rows], information[rows]))
        own = modes and Modes(*(each[rows[usable]] for each in modes))
        for some in validification.validify(
            summarizer, layout, options, estimate[rows[usable]], information[rows[usable]], own
        ):
            yield some._replace(rows=usable[some.rows])

    return DataSets(all_ran(estimate), large_n, validify)


def numbers_in_one(summarizer: Summarizer, layout: Layout) -> int:
    """Return about how many numbers are kept of one data set."""
    p = summarizer.model.space.n_parameters
    return max(len(layout), MOST_MODES * 4 * summarizer.has_modes) * p * p + int(layout.sizes.sum()) * isinstance(
        summarizer, WholeLikelihood
    )
