"""Measuring coverage by simulation: at chosen values, or at the worst that a search can find."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import InputError, require_count
from emulators.likelihood.model import RegressionModel
from emulators.summarizers.layout import Layout
from emulators.summarizers.own_summaries import SummaryFunction
from emulators.summarizers.posterior import Posterior
from emulators.summarizers.summarizer import Summarizer
from imdac import catalog
from imdac.catalog import ModelArgument, ModelOption
from imdac.engine.calibration import checked_level
from imdac.engine.options import Options, checked_seed
from imdac.engine.ranking.fixing import as_pairs
from imdac.facade import Fit, result_of
from imdac.observations.blocks import BlockSizes
from imdac.observations.checked import Times
from imdac.runtime import parallel
from imdac.studies.audit import Audit, run_audit
from imdac.studies.coverage import run_study
from imdac.studies.search import Auditor, usual_targets
from imdac.studies.settings import range_around, study_layout, true_values
from imdac.studies.study import Study, at_several_sizes


def coverage(
    model: ModelArgument | Fit,
    parameters: Mapping[str, float] | Iterable[Mapping[str, float]] | int = 30,
    *,
    blocks: BlockSizes = None,
    n: int | Iterable[int] | None = None,
    against: Mapping[str, float] | None = None,
    levels: Iterable[float] = (0.5, 0.8, 0.9, 0.95, 0.99),
    replicates: int = 1000,
    time: Times | None = None,
    covariates: ArrayLike | None = None,
    ar: int | None = None,
    summaries: str | SummaryFunction | Posterior | None = None,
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
        As for `imdac.fit`; or a fit, for its own model, design and options. Any slopes of a scale or a shape then stay
        within two standard errors of their estimates, and no parameter is held fixed.
    parameters
        A dict of true values, a list of such dicts, or a number of values to spread over the ranges, edges included.
    blocks, n
        A list of block sizes; or the number of observations (200 by default) and, optionally, of blocks. Several
        numbers `n` give a study at each.
    against
        Values to test, such as `{"mu": 0}`. The table gains the `power` of each one's two-sided test, and `n`.
    levels
        The levels to measure.
    replicates
        Data sets simulated at each value.
    seed, ...
        The other arguments are those of `imdac.fit`.
        `time` gives a series its gaps; by default it is evenly spaced.

    Returns
    -------
    Study
        Its `table` has the coverage and the mean length at each value and level. By the likelihood, each data set has
        a Monte Carlo test at the truth, and the valid intervals' lengths are those of the first 16.

    Examples
    --------
    >>> study = coverage("exponential", {"rate": 0.5}, blocks=[5, 10, 15], levels=[0.9])
    >>> len(study.undercovered())
    0
    """
    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    replicates = require_count("replicates", replicates, 1, 10**6)
    wanted = [checked_level(level) for level in np.atleast_1d(np.array(levels, dtype=object))]
    sizes = list(n) if isinstance(n, Iterable) and not isinstance(n, str) else [n]
    if not wanted or not sizes:
        raise InputError(f"Give at least one {'n' if wanted else 'level'}.")
    settings = [
        _setting(model, summaries, model_options, options, blocks, each, time, covariates, ar) for each in sizes
    ]
    studies = []
    with parallel.using(client, workers):
        for summarizer, layout, own, box in settings:
            thetas, tested = (
                true_values(summarizer.model, parameters, own.seed, box),
                as_pairs(summarizer.model.space, against, "against"),
            )
            studies.append(run_study(summarizer, layout, own, thetas, wanted, replicates, tested))
    return studies[0] if len(sizes) == 1 else at_several_sizes(studies, sizes)


def audit(
    model: ModelArgument | Fit,
    n: int | None = None,
    level: float = 0.9,
    *,
    blocks: BlockSizes = None,
    time: Times | None = None,
    covariates: ArrayLike | None = None,
    ar: int | None = None,
    summaries: str | SummaryFunction | Posterior | None = None,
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
    last few are measured on 10,000 fresh data sets each, so the figure has a standard error of 0.3% at 90%. A fit by
    the likelihood gets 30 values, and 6,000 data sets. Every data set goes the way that `imdac.fit` would take it,
    except that by the likelihood it has a Monte Carlo test at the truth itself, from at most 19 simulations at 90%.

    Parameters
    ----------
    model
        As for `imdac.fit`; or a fit, for its own model, design and options. Any slopes of a scale or a shape then stay
        within two standard errors of their estimates, and no parameter is held fixed.
    n, blocks
        The number of observations (200 by default), and a count of blocks or a list of their sizes.
    level
        The level to audit.
    seed, ...
        The other arguments are those of `imdac.fit`.
        `time` gives a series its gaps; by default it is evenly spaced.

    Returns
    -------
    Audit
        It has the `lowest` coverage, and where that was found.

    Examples
    --------
    >>> round(audit("exponential", n=30).lowest, 1)
    0.9
    """
    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    summarizer, layout, options, box = _setting(
        model, summaries, model_options, options, blocks, n, time, covariates, ar
    )
    level = checked_level(level)
    with parallel.using(client, workers):
        return run_audit(Auditor(summarizer, layout, options, level, usual_targets(summarizer.model)), box)


def _setting(
    model: ModelArgument | Fit, summaries: Any, model_options: dict[str, Any], options: Options, *design: Any
) -> tuple[Summarizer, Layout, Options, Array | None]:
    """Return what a study simulates, and any box of shapes that it keeps to."""
    blocks, n, time, covariates, ar = design
    if not isinstance(model, Fit):
        if isinstance(summaries, Posterior) and n is None and blocks is None:
            raise InputError("Give n, the number of observations that the posterior was trained for: 1 for one vector.")
        own_size = require_count("n", n, 1) if isinstance(summaries, Posterior) and n is not None else 0
        summarizer = catalog.resolve(model, summaries, model_options, options.leave_in_hand(blocks), ar, own_size)
        size = int(study_layout(summarizer, blocks, n, time, covariates, options.seed).sizes.sum())
        if size in catalog.BY_LIKELIHOOD:
            summarizer = catalog.resolve(model, summaries, model_options, options.leave_in_hand(blocks), ar, size)
        box = summarizer.model.studied_box if isinstance(summarizer.model, RegressionModel) else None
        return summarizer, study_layout(summarizer, blocks, n, time, covariates, options.seed), options, box
    if model_options or any(each is not None for each in (summaries, *design)):
        raise InputError("A fit brings its own model and design. Leave n, blocks, time, covariates and the like out.")
    result = result_of(model)
    layout = result.evidence.layout
    if layout.design is not None and layout.design.n < result.evidence.n:
        raise InputError("This saved fit had too many rows to keep its design. Study a new fit of the data.")
    own = replace(result.options, fixed=(), seed=options.seed or result.options.seed)
    return (
        result.studied,
        layout,
        replace(own, simulations=options.simulations or own.simulations),
        range_around(result),
    )
