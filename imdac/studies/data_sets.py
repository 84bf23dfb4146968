"""A study's simulated data sets, each taken the way that a fit would take it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer, all_ran
from imdac.engine import validification
from imdac.engine.calibration.simulation import simulate_summaries
from imdac.engine.combining.blocks import succeeded
from imdac.engine.from_data import Design
from imdac.engine.options import Options
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.validification import Validified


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
        design = Design(summarizer, layout, options)
        ranking = design.simulate(name, thetas)
        wald = GaussianLikelihood(ranking.estimate, ranking.covariance)
        return DataSets(
            np.ones(len(thetas), dtype=bool), wald.take, lambda rows: design.validify(ranking.take(rows), ())
        )
    estimate, information = simulate_summaries(summarizer, layout, thetas, name)

    def large_n(rows: Array) -> Ranking:
        return validification.large_sample(summarizer, layout, options.ranking, estimate[rows], information[rows])

    def validify(rows: Array) -> Iterator[Validified]:
        usable = np.flatnonzero(succeeded(estimate[rows], information[rows]))
        for some in validification.validify(
            summarizer, layout, options, estimate[rows[usable]], information[rows[usable]]
        ):
            yield some._replace(rows=usable[some.rows])

    return DataSets(all_ran(estimate), large_n, validify)


def numbers_in_one(summarizer: Summarizer, layout: Layout) -> int:
    """Return about how many numbers are kept of one data set."""
    p = summarizer.model.space.n_parameters
    return len(layout) * p * p + int(layout.sizes.sum()) * isinstance(summarizer, WholeLikelihood)
