"""From data to a fit: summarise, combine, validify, check."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import FitWarning, InputError
from emulators.summarizer import Layout, Summarizer
from imdac import catalog, diagnostics, storage
from imdac.blocks import Sample, summarize_blocks
from imdac.engine import parallel
from imdac.engine.options import Options, checked_seed
from imdac.engine.validification import large_sample, rough_estimate, validify
from imdac.observations import Observations, prepare
from imdac.result import Evidence, Fit
from imdac.summaries import Summaries

KEPT_POINTS = 100_000
"""Up to this many observations stay with a fit, for its plots; beyond it, a sample does."""


def fit(
    data: Any,
    model: Any = "g-and-k",
    *,
    blocks: int | Iterable[int] | None = None,
    time: Any = None,
    covariates: Any = None,
    shuffle: bool = True,
    summaries: str | Callable[..., Any] = "moments",
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    client: Any = None,
    **model_options: Any,
) -> Fit:
    """Fit a model to independent observations, with intervals and tests that hold their level at any sample size.

    Parameters
    ----------
    data
        A list, array, pandas or Polars column, or the result of `imdac.read`. Missing values are dropped, aloud.
    model
        "g-and-k", "stable", "spline-g-and-k", "gaussian" or "exponential"; an emulator or its checkpoint's folder;
        or, with `summaries` set, a `Simulator`.
    blocks
        A count, or a list of sizes. By default, as few as the emulator allows, which gives the shortest intervals.
    time
        Dates or numbers. The spline model needs them; for others they order the data for the dependence check.
    covariates
        Rows (n, q), for a model with covariates. By default, the model's own.
    shuffle
        If False, blocks are consecutive runs of the data.
    summaries
        How a block is reduced: "moments" (the emulator's moment head), "draws" (its flow's draws), "mle" (for a
        model with a density), or a function from a block to an estimate (p,) and a positive-definite matrix (p, p).
    ranking
        "debiased", "weighted" (the information-weighted mean) or "paper" (the same, with the paper's diagonal).
    calibration
        "supremum" is valid. "anchor", "anchors", "fresh" and "importance" are the paper's approximations.
    simulations
        Data sets simulated at each anchor or design point. More resolve higher levels.
    anchors
        The number of anchors under `calibration="anchors"`.
    seed
        For the shuffle and the simulations; a fixed one by default.
    client
        A `dask.distributed.Client` to spread the work over. The result is the same.
    **model_options
        `alpha=` and `parameterization=` ("S1" or "S0") for "stable"; `sd=` for "gaussian".

    Raises
    ------
    InputError
        On bad input.

    Examples
    --------
    >>> import imdac, numpy as np
    >>> y = np.random.default_rng(1).exponential(2.0, size=30)
    >>> result = imdac.fit(y, model="exponential", blocks=[5, 10, 15])
    >>> low, high = result.interval("rate", level=0.9)
    >>> low < result.estimate["rate"] < high
    True
    """
    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    summarizer = catalog.resolve(model, summaries, model_options)
    with parallel.using(client):
        observed = prepare(data, summarizer.model, time, covariates)
        site, layout, sample = _summarize(summarizer, observed, blocks, options.seed, shuffle, "data")
        values = observed.values if observed.n <= KEPT_POINTS else sample.values
        evidence = Evidence(
            [site], layout, values, observed.time if observed.n <= KEPT_POINTS else None, observed.source
        )
        result = _validified(summarizer, evidence, options)
        return _announced(result, diagnostics.check_data(summarizer, observed, sample, result._pooled, options.seed))


def summarize(
    data: Any,
    model: Any = "g-and-k",
    *,
    name: str = "",
    blocks: int | Iterable[int] | None = None,
    shuffle: bool = True,
    summaries: str | Callable[..., Any] = "moments",
    seed: int | None = None,
    client: Any = None,
    **model_options: Any,
) -> Summaries:
    """Reduce one site's data to block summaries, which hold no observation.

    The arguments are those of `imdac.fit`, and `name` labels the site. The fit checks run here, where the data
    are, and their warnings travel with the summaries.
    """
    seed, summarizer = checked_seed(seed), catalog.resolve(model, summaries, model_options)
    if summarizer.model.needs_time or summarizer.model.covariates is not None:
        raise InputError(
            f"The {summarizer.model.name} model is calibrated on each row's covariates, which are raw data. Use fit."
        )
    with parallel.using(client):
        observed = prepare(data, summarizer.model, None, None)
        site, layout, sample = _summarize(summarizer, observed, blocks, seed, shuffle, str(name))
        if layout.sizes.min() < 2:
            raise InputError("The summary of a block of one point is that point. Use fewer blocks.")
        pooled = rough_estimate(summarizer, layout, site.estimates, site.information)
        checks = diagnostics.check_data(summarizer, observed, sample, pooled, seed)
    site.warnings.extend(check.warning for check in checks if check.warning)
    for message in site.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return site


def combine(
    parts: Iterable[Any],
    *,
    model: Any = None,
    summaries: Callable[..., Any] | None = None,
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    client: Any = None,
) -> Fit:
    """Fit from sites' summaries alone, and test that the sites agree.

    Parameters
    ----------
    parts
        Results of `imdac.summarize` or `imdac.published`, or the paths they were saved to.
    model, summaries
        Needed only for saved summaries from a checkpoint, a simulator or a function of your own.

    The other arguments are those of `imdac.fit`.
    """
    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    sites = _checked_sites([parts] if isinstance(parts, Summaries | str | os.PathLike) else parts)
    summarizer = next((site._summarizer for site in sites if site._summarizer and model is None), None)
    summarizer = summarizer or catalog.recall(sites[0]._reference, model, summaries)
    least, largest = summarizer.block_sizes
    for site in sites:
        if not summarizer.sufficient and not np.isin(site.sizes, np.arange(least, largest + 1)).all():
            raise InputError(f"{site.name} is damaged: its block sizes are not from {least} to {largest}.")
    layout = Layout(np.concatenate([site.sizes for site in sites]))
    with parallel.using(client):
        result = _validified(summarizer, Evidence(sites, layout), options)
        theta = result._pooled.estimate[0]
        return _announced(result, diagnostics.check_sites(summarizer, sites, theta, options.seed))


def _summarize(
    summarizer: Summarizer, observed: Observations, blocks: Any, seed: int, shuffle: bool, name: str
) -> tuple[Summaries, Layout, Sample]:
    layout, estimate, information, sample = summarize_blocks(summarizer, observed, blocks, seed, shuffle)
    stored = catalog.reference(summarizer)
    return (
        Summaries(name, observed.n, layout.sizes, estimate, information, observed.warnings, stored, summarizer),
        layout,
        sample,
    )


def _checked_sites(parts: Iterable[Any]) -> list[Summaries]:
    sites: list[Summaries] = []
    seen: dict[str, str] = {}
    for index, part in enumerate(parts, 1):
        site = storage.load_summaries(part) if isinstance(part, str | os.PathLike) else part
        if not isinstance(site, Summaries):
            raise InputError(f"Part {index} is a {type(part).__name__}, not summaries. Use imdac.summarize.")
        site = replace(site, name=site.name or (f"site {index}" if site is part else str(part)))
        label = site.name if isinstance(part, Summaries) else str(part)
        if sites and site._reference != sites[0]._reference:
            raise InputError(
                f"{label} is from {catalog.describe(site._reference)}, but {next(iter(seen.values()))} is from "
                f"{catalog.describe(sites[0]._reference)}. Summarise every site with the same model and checkpoint."
            )
        # Two published studies can agree to every printed digit; summaries of data cannot.
        content = digest(site.sizes, site.estimates, site.information) + ("" if site.n else site.name)
        if content in seen:
            raise InputError(f"{label} is given twice: it holds the same summaries as {seen[content]}. Remove one.")
        seen[content] = label
        sites.append(site)
    if not sites:
        raise InputError("There are no summaries to combine.")
    return sites


def _validified(summarizer: Summarizer, evidence: Evidence, options: Options) -> Fit:
    stacked: tuple[Array, Array] = evidence.stacked()
    rough = large_sample(summarizer, evidence.layout, options.ranking, *stacked)
    if np.isfinite(rough.estimate).all():
        _, pooled, law = next(validify(summarizer, evidence.layout, options, *stacked))
        if all(np.isfinite(array).all() for array in pooled):
            return Fit(summarizer.model, evidence, options, pooled, law, rough, lambda: summarizer)
    raise InputError("The blocks' summaries are too far apart to combine. Look for extreme values, or mixed units.")


def _announced(result: Fit, checks: list[diagnostics.Check]) -> Fit:
    result._conclude(checks)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result
