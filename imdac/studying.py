"""Measuring coverage by simulation: at chosen values, or at the worst that a search can find."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from emulators.errors import InputError, require_count
from emulators.summarizers.own_summaries import SummaryFunction
from imdac import catalog
from imdac.catalog import ModelArgument, ModelOption
from imdac.engine.calibration.contracts import checked_level
from imdac.engine.options import Options, checked_seed
from imdac.observations.blocks import BlockSizes
from imdac.observations.checked import Times
from imdac.runtime import parallel
from imdac.studies.audit import Audit, run_audit
from imdac.studies.coverage import run_study
from imdac.studies.search import Auditor, usual_targets
from imdac.studies.settings import study_layout, true_values
from imdac.studies.study import Study


def coverage(
    model: ModelArgument,
    parameters: Mapping[str, float] | Iterable[Mapping[str, float]] | int = 30,
    *,
    blocks: BlockSizes = None,
    n: int | None = None,
    levels: Iterable[float] = (0.5, 0.8, 0.9, 0.95, 0.99),
    replicates: int = 1000,
    time: Times | None = None,
    covariates: ArrayLike | None = None,
    summaries: str | SummaryFunction = "moments",
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    workers: int | None = None,
    client: parallel.Client | None = None,
    **model_options: ModelOption,
) -> Study:
    """Measure how often intervals cover the truth, for the valid and the large-n ones.

    Parameters
    ----------
    model
        As for `imdac.fit`.
    parameters
        A dict of true values, a list of such dicts, or a number of values to spread over the ranges, edges included.
    blocks, n
        A list of block sizes; or the number of observations (200 by default) and, optionally, of blocks.
    levels
        The levels to measure.
    replicates
        Data sets simulated at each value.

    The other arguments are those of `imdac.fit`. `time` gives a series its gaps; by default it is evenly spaced.

    Examples
    --------
    >>> study = coverage("exponential", {"rate": 0.5}, blocks=[5, 10, 15], levels=[0.9])
    >>> len(study.undercovered())
    0
    """
    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    summarizer = catalog.resolve(model, summaries, model_options)
    replicates = require_count("replicates", replicates, 1, 10**6)
    wanted = [checked_level(level) for level in np.atleast_1d(np.array(levels, dtype=object))]
    if not wanted:
        raise InputError("Give at least one level.")
    thetas = true_values(summarizer.model, parameters, options.seed)
    layout = study_layout(summarizer, blocks, n, time, covariates, options.seed)
    with parallel.using(client, workers):
        return run_study(summarizer, layout, options, thetas, wanted, replicates)


def audit(
    model: ModelArgument,
    n: int | None = None,
    level: float = 0.9,
    *,
    blocks: BlockSizes = None,
    time: Times | None = None,
    covariates: ArrayLike | None = None,
    summaries: str | SummaryFunction = "moments",
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    workers: int | None = None,
    client: parallel.Client | None = None,
    **model_options: ModelOption,
) -> Audit:
    """Search the model's ranges for the lowest coverage of any interval, or of the joint set.

    It tries 200 true values (12, past 16 blocks), edges and corners among them, and spends more on the worst. The
    last few are measured on 10,000 fresh data sets each, so the figure has a standard error of 0.3% at 90%. Every
    data set goes the way that `imdac.fit` would take it.

    Parameters
    ----------
    model
        As for `imdac.fit`.
    n, blocks
        The number of observations (200 by default), and a count of blocks or a list of their sizes.
    level
        The level to audit.

    The other arguments are those of `imdac.fit`. `time` gives a series its gaps; by default it is evenly spaced.

    Examples
    --------
    >>> round(audit("exponential", n=30).lowest, 1)
    0.9
    """
    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    summarizer = catalog.resolve(model, summaries, model_options)
    level = checked_level(level)
    layout = study_layout(summarizer, blocks, n, time, covariates, options.seed)
    with parallel.using(client, workers):
        return run_audit(Auditor(summarizer, layout, options, level, usual_targets(summarizer.model)))
