"""The three ways to a fit: from data, from sites' summaries, and from a file."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.atomic import PathLike
from emulators.densities.stable import regression_on
from emulators.errors import FitWarning, InputError, refusing_singular
from emulators.families.binomial import Binomial
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.zeros import ZERO, WithZeros
from emulators.models.family import Family
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.own_summaries import SummaryFunction
from emulators.summarizers.posterior import Posterior
from emulators.summarizers.summarizer import Summarizer
from emulators.versioning import parse_versioned
from imdac import catalog, diagnostics, partitioned
from imdac.catalog import ModelArgument, ModelOption
from imdac.columns.frames import index_of, plain
from imdac.engine.options import Options, checked_seed
from imdac.engine.ranking import fixing
from imdac.facade import Fit, Summaries, restored
from imdac.formulas import parsing
from imdac.formulas.parsing import Formulas
from imdac.observations.blocks import BlockSizes, require_order_kept
from imdac.observations.checked import Data, Observations, Times, as_numbers, prepare
from imdac.observations.limits import Censoring, require_censored
from imdac.observations.recording import Column, Recording
from imdac.observations.regression import Frame, examined, prepare_regression
from imdac.observations.site import (
    SEVERAL_MODES,
    Site,
    layout_of,
    require_combinable,
    require_served,
)
from imdac.output.storage import fits, records
from imdac.output.storage import summaries as summary_files
from imdac.reading import partitions
from imdac.results.from_blocks import combined_sites, concluded, fitted_by_blocks
from imdac.results.from_likelihood import fitted_by_likelihood
from imdac.results.from_sites import Vary, fitted_at_hypothesis, may_vary, names_that_vary
from imdac.results.result import (
    Evidence,
    Result,
)
from imdac.runtime import parallel


def fit(
    data: Data | Frame | PathLike,
    model: ModelArgument = "g-and-k",
    *,
    formula: Formulas | None = None,
    ar: int | None = None,
    zeros: bool = False,
    censored: Censoring | None = None,
    trials: Column = None,
    event: Column = None,
    below: Column = None,
    fixed: Mapping[str, float] | None = None,
    blocks: BlockSizes = None,
    time: Times | None = None,
    covariates: ArrayLike | None = None,
    shuffle: bool | None = None,
    summaries: str | SummaryFunction | Posterior | None = None,
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    workers: int | None = None,
    client: parallel.Client | None = None,
    **model_options: ModelOption,
) -> Fit:
    """Fit a model to a sample, a series or a regression, with intervals and tests calibrated for its size.

    Parameters
    ----------
    data
        A list, array, pandas or Polars column, or the result of `imdac.read`. Missing values are dropped, aloud;
        in a series they are gaps. With a formula: a pandas, Polars or Arrow table, or a dict of columns; or the path
        of a folder of partitions, which are then read one at a time, or by the workers of `client`.
    model
        "normal", "lognormal", "weibull", "binomial", "poisson", "negative-binomial", "student-t", "gev", "gamma",
        "g-and-k", "stable", "spline-g-and-k", "gaussian" or "exponential"; for a series,
        "g-and-k-ar", "spline-g-and-k-ar" or "stable-sv"; a `Family`; an emulator or its checkpoint's folder; or, with
        `summaries` or `formula` set, a `Simulator`.
    formula
        Such as "y ~ x + season(date)", whose terms go to the model's first parameter; or a list, in which any others
        are for further parameters, such as "sigma ~ x". `offset(z)` adds z with a coefficient of one.
        A formula is code: use only text that you trust.
    ar
        The order p of an autoregression in the normal scores. It adds the partial autocorrelations rho, rho2, ...
    zeros
        Add the chance `zero` of an exact zero to a continuous family. A formula for it, "zero ~ x", does so too.
    censored
        Limits (low, high): a value at or beyond one is known only to be there. Each is None, a number, a value for
        each row or, with a formula, a column's name. Or "cells", if cells such as <0.5 state their own limits.
    trials
        For "binomial", the number of trials: a column's name, a value for each row, or one number. Without it each row
        is one trial, and the response is 0 and 1, booleans, or two labels, of which the second level is the success.
    event, below
        Flags of censoring, as a column's name or a value for each row. Where `event` is false the true value is larger
        than the one given, and where `below` is true it is smaller. They take 0 and 1, booleans, and R's 1 and 2 for
        an event.
    fixed
        Parameters to hold at known values, such as `{"g": 0}`. The fit checks that the data allow them.
    blocks
        A count, or a list of sizes. By default, as few as the emulator allows, which gives the shortest intervals.
    time
        Dates or numbers or, with a formula, their column's name. They order the data, and show a series' gaps.
        The spline models need them.
    covariates
        Rows (n, q), for a model with covariates. By default, the model's own.
    shuffle
        If False, blocks are consecutive runs of the data. By default, data are shuffled unless they are a series.
    summaries
        How a block is reduced: "moments" (the emulator's moment head), "draws" (its flow's draws), "mle" (for a
        model with a density), a `Posterior`, or a function from a block to an estimate (p,) and a positive-definite
        matrix (p, p).
        By default "mle" where there is a likelihood, and otherwise "moments". Plain "g-and-k" and "stable" take
        "mle" for 4,001 to 250,000 observations.
    ranking
        "debiased", "weighted" (the information-weighted mean) or "paper" (the same, with the paper's diagonal).
    calibration
        "supremum" is the valid one, which for a fit by the likelihood means simulation at the hypothesis.
        "anchor", "anchors", "fresh" and "importance" are the paper's approximations.
    simulations
        Data sets to simulate at each anchor. Under "supremum" it asks for a null learned around the data, from 50
        times as many (16, with one shape); by the likelihood, for so many at each knot of a profile. It resolves levels
        up to about 1 - 1 / simulations.
    anchors
        The number of anchors under `calibration="anchors"`.
    seed
        For the shuffle and the simulations; a fixed one by default.
    workers, client
        A number of processes, or a `dask.distributed.Client`, to spread the work over. The result is the same.
    **model_options
        `alpha=` and `parameterization=` ("S1" or "S0") for "stable"; `alpha=` for "stable-sv"; `sd=` for "gaussian".

    Returns
    -------
    Fit
        The estimates, the status, and methods for intervals, tests, predictions and plots.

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
    method = Method(
        catalog.loaded(model),
        model_options,
        options,
        formula,
        ar,
        fixed,
        blocks,
        shuffle,
        summaries,
        zeros,
        censored,
        trials,
        event,
        below,
    )
    with parallel.using(client, workers):
        if formula is not None and isinstance(data, str | os.PathLike) and len(paths := partitions.expand(data)) > 1:
            return _announced(method.result_in_parts(paths, {"time": time} if time is not None else {}))
        return _announced(method.result(data, time, covariates))


@dataclass(frozen=True)
class Method:
    """The arguments of `fit` that say how to fit, and are the same for any number of data sets."""

    model: ModelArgument
    model_options: dict[str, Any]
    options: Options
    formula: Formulas | None = None
    ar: int | None = None
    fixed: Mapping[str, float] | None = None
    blocks: BlockSizes = None
    shuffle: bool | None = None
    summaries: str | SummaryFunction | Posterior | None = None
    zeros: bool = False
    censored: Censoring | None = None
    trials: Column = None
    event: Column = None
    below: Column = None

    def summarizer(self, n: int = 0) -> Summarizer:
        """Return the summariser of n observations, with no formula. This refuses what is wrong with any data."""
        in_hand, recording = self.options.leave_in_hand(self.blocks), self.recording
        if self.formula is None and not (self.zeros or recording.limits or recording.columns):
            found = catalog.resolve(self.model, self.summaries, self.model_options, in_hand, self.ar, n)
            fixing.checked(found.model.space, self.fixed)
            return found
        if not in_hand or self.summaries not in (None, "mle"):
            raise InputError(
                "A formula, zeros, trials and censoring are fitted by the likelihood of all the data. Leave blocks, "
                "summaries, ranking and calibration out."
            )
        family, order = self._family()
        if self.formula is None and recording.names:
            raise InputError(
                f'To name a column, such as {recording.names[0]!r}, pass a frame and a formula, if only "y ~ 1" '
                "(--formula)."
            )
        family.with_trials(None if self.trials is None else np.ones(1))
        return WholeLikelihood(regression_on(family, order=order, censored=recording.is_censored))

    @property
    def recording(self) -> Recording:
        """How the response was recorded."""
        return Recording.checked(self.censored, self.trials, self.event, self.below)

    def _family(self) -> tuple[Family, int]:
        """Return the family, with any zeros, and the order of its autoregression."""
        if not isinstance(self.zeros, bool | np.bool_):
            raise InputError(f'zeros must be True or False; got {self.zeros!r}. Its formula is "zero ~ ...".')
        family, order = catalog.family_of(self.model, self.model_options, self.ar)
        parsed = [] if self.formula is None else parsing.parse(self.formula)
        if self.zeros or (ZERO in [str(each.left[0]) for each in parsed[1:]] and ZERO not in family.parameters):
            family = WithZeros(family)
        if parsed:
            parsing.by_parameter(parsed, family.parameters)
        return family, order

    def prepared(self, data: Any, time: Times | None, covariates: ArrayLike | None) -> tuple[Observations, Summarizer]:
        """Check one data set, and return it with its summariser."""
        size = catalog.size_for_posterior(self.model, data) if isinstance(self.summaries, Posterior) else 0
        summarizer, formula, recording = self.summarizer(size), self.formula, self.recording
        if formula is None and (column := _as_a_column(data, summarizer, recording)) is not None:
            formula, data = "y ~ 1", {"y": column}
        if formula is not None:
            if covariates is not None:
                raise InputError("A formula names its own covariates. Leave covariates out.")
            family, order = self._family()
            regression, observed = prepare_regression(data, family, formula, order, time, recording)
            return observed, WholeLikelihood(regression)
        limits = recording.limits
        observed = prepare(data, summarizer.model, time, covariates, limits and limits.for_sample)
        if limits is None and (written := observed.source.get("censored")):
            require_censored(written, observed.values, None)
        if isinstance(summarizer.model, RegressionModel):
            observed = examined(observed, summarizer.model, recording)
        return observed, self.summarizer(observed.n) if observed.n in catalog.BY_LIKELIHOOD else summarizer

    @property
    def unfit_for_sites(self) -> str | None:
        """What keeps a site from summarising these formulas, if anything does."""
        if self.ar or catalog.family_of(self.model, self.model_options, self.ar)[1]:
            return "ar= is not for sites or partitions, since a series needs every row's time"
        if self.recording.is_censored:
            return "Censoring is not for sites or partitions, since simulating it needs every row's limit"
        if parsing.column_of_groups(parsing.parse(self.formula or "y ~ 1")):
            return "Random effects are not for sites or partitions. To let sites differ, combine them with vary="
        return "fixed= is not for sites or partitions. Use an offset" if self.fixed else None

    def family_at_sites(self) -> Family:
        """Return the family of a regression that goes in rounds, or refuse it."""
        self.summarizer()
        if self.unfit_for_sites:
            raise InputError(f"{self.unfit_for_sites}. With all the rows at hand, fit a frame.")
        return self._family()[0]

    def result_in_parts(self, paths: list[str], reading: dict[str, Any]) -> Result:
        """Fit a formula to the rows of several files, which are read with these keywords of `read_frame`."""
        assert self.formula is not None
        if any(np.ndim(given) for given in self.recording.columns.values()):
            raise InputError("For partitions, trials= must name a column, or be one number.")
        task = partitioned.Task(self.family_at_sites(), self.formula, self.recording, reading, {}, self.options.seed)
        return partitioned.fitted_in_parts(paths, task, self.options)

    def result(self, data: Any, time: Times | None, covariates: ArrayLike | None) -> Result:
        """Check one data set, and fit it."""
        observed, summarizer = self.prepared(data, time, covariates)
        options = replace(self.options, fixed=fixing.checked(summarizer.model.space, self.fixed))
        with refusing_singular(summarizer.model.name):
            return fitted(observed, summarizer, options, self.blocks, self.shuffle)


def _as_a_column(data: Any, summarizer: Summarizer, recording: Recording) -> Any:
    """Return a sample as a frame's column, if it may hold labels, or if other values must stay with its rows."""
    limits, in_rows = recording.limits, any(np.ndim(given) for given in recording.columns.values())
    if isinstance(data, Observations):
        if in_rows or (limits and not limits.are_numbers and not limits.in_cells):
            raise InputError(
                "imdac.read drops and sorts rows. For limits, flags or trials that vary, use imdac.read_frame and a "
                "formula."
            )
        return data.values if recording.columns else None
    if isinstance(getattr(summarizer.model, "family", None), Binomial) and isinstance(summarizer, WholeLikelihood):
        return [data] if isinstance(data, Real) and recording.columns else plain(data)
    if not recording.columns and (limits is None or limits.are_numbers):
        return None
    return plain(data) if (limits and limits.in_cells) or index_of(data) is not None else as_numbers(plain(data))


def method_for(model: ModelArgument, given: dict[str, Any]) -> Method:
    """Return the method that some keyword arguments of `fit` describe."""
    engine = {each.name: given[each.name] for each in fields(Options) if each.name in given and each.name != "fixed"}
    own = {each.name: given[each.name] for each in fields(Method) if each.name in given}
    model_options = {name: value for name, value in given.items() if name not in signature(fit).parameters}
    return Method(catalog.loaded(model), model_options, Options(**engine), **own)


def fitted(
    observed: Observations, summarizer: Summarizer, options: Options, blocks: BlockSizes, shuffle: bool | None
) -> Result:
    """Fit by the likelihood if the summariser and the data allow, and otherwise by blocks."""
    if isinstance(summarizer, WholeLikelihood):
        require_order_kept(summarizer.model, shuffle)
        if (result := fitted_by_likelihood(observed, summarizer, options)) is not None:
            return result
        assert summarizer.fallback_summarizer is not None
        summarizer = summarizer.fallback_summarizer
    return fitted_by_blocks(observed, summarizer, options, blocks, shuffle)


def combine(
    parts: Summaries | PathLike | Iterable[Summaries | PathLike],
    *,
    vary: Vary = None,
    model: ModelArgument | None = None,
    summaries: SummaryFunction | Posterior | None = None,
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    client: parallel.Client | None = None,
) -> Fit:
    """Fit from sites' summaries alone. Unless some parameters `vary`, also test that the sites agree.

    Parameters
    ----------
    parts
        Results of `imdac.summarize` or `imdac.published`, or the paths they were saved to.
    vary
        Parameters that differ between the sites, by normal amounts on their working scales: a name, a list of up to
        four, or True for all. Each gains a standard deviation, such as "sd(mu)". The others are common to all.
        For a regression, they are coefficients.
    model, summaries
        Needed only for saved summaries from a checkpoint, a simulator or a function of your own.
    seed, ...
        The other arguments are those of `imdac.fit`.

    Returns
    -------
    Fit
        As from `imdac.fit`. It holds no observation.

    Examples
    --------
    >>> north = imdac.summarize([1.2, 0.4, 2.9, 0.8], model="exponential")
    >>> south = imdac.summarize([1.7, 3.1, 0.2, 1.1], model="exponential")
    >>> round(imdac.combine([north, south]).estimate["rate"], 2)
    0.7
    """
    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    sites = _gather_sites([parts] if isinstance(parts, Summaries | str | os.PathLike) else parts)
    summarizer = next((site.summarizer for site in sites if site.summarizer and model is None), None)
    summarizer = summarizer or catalog.recall(sites[0].reference, model, summaries)
    require_served(sites, summarizer)
    layout = layout_of(sites)
    with parallel.using(client):
        if (names := names_that_vary(vary, may_vary(summarizer.model, sites))) or sites[0].regression:
            return _announced(fitted_at_hypothesis(summarizer, sites, names, options))
        combined = combined_sites(summarizer, sites, layout, options)
        checks = diagnostics.check_sites(summarizer, sites, combined.ranking.estimate[0], options.seed)
        if len(sites) > 1 and any(site.modes and site.modes.matter() for site in sites):
            sites[0] = replace(
                sites[0], warnings=[*sites[0].warnings, SEVERAL_MODES.format(largest=summarizer.block_sizes[1])]
            )
        return _announced(concluded(Evidence(sites, layout), combined, checks, None))


def load(
    path: PathLike, *, model: ModelArgument | None = None, summaries: SummaryFunction | Posterior | None = None
) -> Fit | Summaries:
    """Open a saved fit, or saved summaries.

    A fit brings its calibration, so its intervals and contours are as they were, with no simulation. For a model,
    checkpoint or summary function of your own, pass `model` and `summaries` again to ask what needs new simulations:
    regions, functions of the parameters, and the quantile and forest plots. Without them, such a question says so.

    Parameters
    ----------
    path
        A file from `Fit.save` or `Summaries.save`.
    model, summaries
        Those that the fit was given, if they are your own.

    Returns
    -------
    Fit or Summaries
        Whichever the file holds.

    Examples
    --------
    >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
    >>> fit.save("fit.json")
    >>> imdac.load("fit.json").interval("rate") == fit.interval("rate")
    True
    """
    record = parse_versioned(path, {fits.FORMAT: fits.VERSION, summary_files.FORMAT: summary_files.VERSION})
    with records.reading(path):
        if record["format"] == summary_files.FORMAT:
            return Summaries(**vars(summary_files.from_record(record)))
        return restored(record, model, summaries)


def _gather_sites(parts: Iterable[Summaries | PathLike]) -> list[Site]:
    """Read the parts that are files, and give every site a name."""
    sites, labels = [], []
    for index, part in enumerate(parts, 1):
        if isinstance(part, str | os.PathLike):
            site, label = summary_files.load(part), str(part)
        elif isinstance(part, Summaries):
            site, label = part, part.name or f"site {index}"
        else:
            raise InputError(f"Part {index} is a {type(part).__name__}, not summaries. Use imdac.summarize.")
        sites.append(replace(site, name=site.name or label))
        labels.append(label)
    require_combinable(sites, labels)
    return sites


def _announced(result: Result) -> Fit:
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return Fit(result)
