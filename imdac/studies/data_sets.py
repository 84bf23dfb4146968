"""A study's simulated data sets, each taken the way that a fit would take it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.learning.planning import MOST_MODES
from emulators.networks.modes import Modes
from emulators.simulators.failures import finite_rows, refilled
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer, all_ran
from imdac.engine import choice, validification
from imdac.engine.calibration.simulation import simulate_summaries
from imdac.engine.combining.blocks import succeeded
from imdac.engine.from_data import Design, simulations_for
from imdac.engine.options import Options
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.validification import Validified
from imdac.observations.blocks import block_sizes, make_layout
from imdac.runtime.streams import stream


class DataSets(NamedTuple):
    """Whether the simulator gave each of m data sets; and, for any rows of them, their large-n and valid inference.

    Rows that get no answer are left out of the latter. Its own rows are places among those that were asked for.
    """

    ran: Array
    large_n: Callable[[Array], Ranking]
    validify: Callable[[Array], Iterator[Validified]]


def simulate(summarizer: Summarizer, layout: Layout, options: Options, thetas: Array, name: tuple) -> DataSets:
    """Simulate a data set at each theta (m, p), from the streams under a name."""
    if isinstance(summarizer, WholeLikelihood):
        return _by_likelihood(summarizer, layout, options, thetas, name)
    if choice.by_modes(summarizer, layout, options):
        values = layout.simulate(summarizer.model, stream(*name), thetas)
        modes = summarizer.modes(values[refilled(finite_rows(values))], layout.block_covariates[0])
        return _from_summaries(summarizer, layout, options, *summarizer.summarize_rows(values, layout), modes)
    return _from_summaries(summarizer, layout, options, *simulate_summaries(summarizer, layout, thetas, name))


def work_of(summarizer: Summarizer, layout: Layout, options: Options, thetas: Array, count: int) -> float:
    """Return the work of fitting `count` data sets from around thetas (m, p), in data sets that are only estimated."""
    if not isinstance(summarizer, WholeLikelihood):
        return count + validification.data_sets_for_nulls(summarizer, layout, options, thetas)
    nulls = len(list(Design(summarizer, layout, options).simulated_around(thetas)))
    return (count + nulls * simulations_for(options)) * (1 + thetas.shape[1])  # each profile is a maximisation too


def _by_likelihood(
    summarizer: WholeLikelihood, layout: Layout, options: Options, thetas: Array, name: tuple
) -> DataSets:
    design, stand_in = Design(summarizer, layout, options), summarizer.stand_in
    values, ranking = design.simulate(name, thetas)

    def validify(rows: Array) -> Iterator[Validified]:
        handed_over = design.too_smoothed(ranking.estimate[rows]) if stand_in else np.zeros(len(rows), dtype=bool)
        own, others = np.flatnonzero(~handed_over), np.flatnonzero(handed_over)
        yield from (some._replace(rows=own[some.rows]) for some in design.validify(ranking.take(rows[own]), ()))
        if stand_in and len(others):
            n, shuffle = values.shape[1], not stand_in.model.series
            order = stream(options.seed, "shuffle").permutation(n) if shuffle else np.arange(n)
            blocks = make_layout(
                stand_in.model, block_sizes(n, None, stand_in), layout.block_covariates[0], options.seed, shuffle
            )
            emulated = _from_summaries(
                stand_in, blocks, options, *stand_in.summarize_rows(values[rows[others]][:, order], blocks)
            )
            yield from (some._replace(rows=others[some.rows]) for some in emulated.validify(np.arange(len(others))))

    return DataSets(
        np.ones(len(thetas), dtype=bool), GaussianLikelihood(ranking.estimate, ranking.covariance).take, validify
    )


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
