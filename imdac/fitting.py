"""The three ways to a fit: from data, from sites' summaries, and from a file."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.atomic import PathLike
from emulators.errors import FitWarning, InputError
from emulators.likelihood.model import RegressionModel
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.own_summaries import SummaryFunction
from emulators.summarizers.summarizer import Summarizer
from emulators.versioning import parse_versioned
from imdac import catalog, diagnostics
from imdac.catalog import ModelArgument, ModelOption
from imdac.engine import validification
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.options import Options, checked_seed
from imdac.engine.ranking import fixing
from imdac.engine.validification import Combined
from imdac.facade import Fit, Summaries, restored
from imdac.observations import formulas
from imdac.observations.blocks import BlockSizes, require_order_kept, split
from imdac.observations.checked import Data, Observations, Times, prepare
from imdac.observations.formulas import Formulas
from imdac.observations.regression import Frame, prepare_regression
from imdac.observations.site import Site, layout_of, require_combinable, require_served, stacked, summarize_site
from imdac.output.storage import fits, records
from imdac.output.storage import summaries as summary_files
from imdac.results.from_likelihood import fitted_by_likelihood
from imdac.results.inference import Inference
from imdac.results.result import (
    CalibrationRecord,
    Evidence,
    Result,
    evidence_of,
    gather_cautions,
    long_run_for,
    typical_margin,
)
from imdac.runtime import parallel


def fit(
    data: Data | Frame,
    model: ModelArgument = "g-and-k",
    *,
    formula: Formulas | None = None,
    ar: int | None = None,
    fixed: Mapping[str, float] | None = None,
    blocks: BlockSizes = None,
    time: Times | None = None,
    covariates: ArrayLike | None = None,
    shuffle: bool | None = None,
    summaries: str | SummaryFunction | None = None,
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
        in a series they are gaps. With a formula: a pandas, Polars or Arrow table, or a dict of columns.
    model
        "g-and-k", "stable", "student-t", "gev", "gamma", "spline-g-and-k", "gaussian" or "exponential"; for a series,
        "g-and-k-ar", "spline-g-and-k-ar" or "stable-sv"; a `Family`; an emulator or its checkpoint's folder; or, with
        `summaries` or `formula` set, a `Simulator`.
    formula
        Such as "y ~ x + season(date)", whose terms go to the model's first parameter; or a list, in which any others
        are for further parameters, such as "sigma ~ x". A formula is code: use only text that you trust.
    ar
        The order p of an autoregression in the normal scores. It adds the partial autocorrelations rho, rho2, ...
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
        model with a density), or a function from a block to an estimate (p,) and a positive-definite matrix (p, p).
        By default "mle" where there is a likelihood, and otherwise "moments". Plain "g-and-k" and "stable" take
        "mle" for 4,001 to 250,000 observations.
    ranking
        "debiased", "weighted" (the information-weighted mean) or "paper" (the same, with the paper's diagonal).
    calibration
        "supremum" is valid. "anchor", "anchors", "fresh" and "importance" are the paper's approximations.
    simulations
        Data sets to simulate at each anchor. Under "supremum" it asks for a null learned around the data, from 50
        times as many (16, with one shape or by the likelihood). It resolves levels up to about 1 - 1 / simulations.
    anchors
        The number of anchors under `calibration="anchors"`.
    seed
        For the shuffle and the simulations; a fixed one by default.
    workers, client
        A number of processes, or a `dask.distributed.Client`, to spread the work over. The result is the same.
    **model_options
        `alpha=` and `parameterization=` ("S1" or "S0") for "stable"; `alpha=` for "stable-sv"; `sd=` for "gaussian".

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
    method = Method(catalog.loaded(model), model_options, options, formula, ar, fixed, blocks, shuffle, summaries)
    with parallel.using(client, workers):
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
    summaries: str | SummaryFunction | None = None

    def summarizer(self, n: int = 0) -> Summarizer:
        """Return the summariser of n observations, with no formula. This refuses what is wrong with any data."""
        in_hand = self.options.leave_in_hand(self.blocks)
        if self.formula is None:
            found = catalog.resolve(self.model, self.summaries, self.model_options, in_hand, self.ar, n)
            fixing.checked(found.model.space, self.fixed)
            return found
        if not in_hand or self.summaries not in (None, "mle"):
            raise InputError(
                "A formula is fitted by the likelihood of all the data. Leave blocks, summaries, ranking and "
                "calibration out."
            )
        family, order = catalog.family_of(self.model, self.model_options, self.ar)
        formulas.by_parameter(formulas.parse(self.formula), family.parameters)
        return WholeLikelihood(RegressionModel(family, order=order))

    def result(self, data: Any, time: Times | None, covariates: ArrayLike | None) -> Result:
        """Check one data set, and fit it."""
        summarizer = self.summarizer()
        if self.formula is None:
            observed = prepare(data, summarizer.model, time, covariates)
            summarizer = self.summarizer(observed.n) if observed.n in catalog.BY_LIKELIHOOD else summarizer
        elif covariates is not None:
            raise InputError("A formula names its own covariates. Leave covariates out.")
        else:
            plain = summarizer.model
            assert isinstance(plain, RegressionModel)
            regression, observed = prepare_regression(data, plain.family, self.formula, plain.order, time)
            summarizer = WholeLikelihood(regression)
        options = replace(self.options, fixed=fixing.checked(summarizer.model.space, self.fixed))
        return fitted(observed, summarizer, options, self.blocks, self.shuffle)


def fitted(
    observed: Observations, summarizer: Summarizer, options: Options, blocks: BlockSizes, shuffle: bool | None
) -> Result:
    """Take the five steps of the method, and check the data."""
    if isinstance(summarizer, WholeLikelihood):
        require_order_kept(summarizer.model, shuffle)
        if (result := fitted_by_likelihood(observed, summarizer, options)) is not None:
            return result
        assert summarizer.stand_in is not None
        summarizer = summarizer.stand_in
    parts = split(observed, summarizer, blocks, options.seed, shuffle)
    site = summarize_site("data", observed, summarizer, parts)
    combined = _combine(summarizer, [site], parts.layout, options)
    checks = diagnostics.check_data(summarizer, observed, parts.sample, combined.ranking, options.seed)
    checks += diagnostics.check_fixed(combined)
    return _concluded(evidence_of(site, observed, parts.layout, parts.sample.values), combined, checks, observed)


def combine(
    parts: Summaries | PathLike | Iterable[Summaries | PathLike],
    *,
    model: ModelArgument | None = None,
    summaries: SummaryFunction | None = None,
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    client: parallel.Client | None = None,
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
    sites = _gather_sites([parts] if isinstance(parts, Summaries | str | os.PathLike) else parts)
    summarizer = next((site.summarizer for site in sites if site.summarizer and model is None), None)
    summarizer = summarizer or catalog.recall(sites[0].reference, model, summaries)
    require_served(sites, summarizer)
    layout = layout_of(sites)
    with parallel.using(client):
        combined = _combine(summarizer, sites, layout, options)
        checks = diagnostics.check_sites(summarizer, sites, combined.ranking.estimate[0], options.seed)
        return _announced(_concluded(Evidence(sites, layout), combined, checks, None))


def load(
    path: PathLike, *, model: ModelArgument | None = None, summaries: SummaryFunction | None = None
) -> Fit | Summaries:
    """Open a saved fit, or saved summaries.

    A fit brings its calibration, so its intervals and contours are as they were, with no simulation. For a model,
    checkpoint or summary function of your own, pass `model` and `summaries` again to ask what needs new simulations:
    regions, functions of the parameters, and the quantile and forest plots.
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


def _combine(summarizer: Summarizer, sites: list[Site], layout: Layout, options: Options) -> Combined:
    """Combine one data set's summaries, or refuse them."""
    summaries = stacked(sites, summarizer.model)
    rough = validification.large_sample(summarizer, layout, options.ranking, *summaries)
    if np.isfinite(rough.estimate).all():
        combined = next(validification.combine(summarizer, layout, options, *summaries))
        if np.isfinite(combined.ranking.estimate).all() and np.isfinite(combined.ranking.covariance).all():
            return combined
    raise InputError("The blocks' summaries are too far apart to combine. Look for extreme values, or mixed units.")


def _concluded(
    evidence: Evidence, combined: Combined, checks: list[diagnostics.Check], observed: Observations | None
) -> Result:
    """Rank and calibrate, and assemble the result."""
    plan = combined.plan
    summarizer, options, space = plan.pipeline.summarizer, plan.options, plan.pipeline.summarizer.model.space
    model, ranking = fixing.holding(summarizer.model, options.fixed), validification.rank(combined)
    valid = Inference(model, ranking, validification.calibrate(plan, ranking), evidence.time, evidence.n)

    summaries = stacked(evidence.sites, summarizer.model)
    rough = validification.large_sample(summarizer, evidence.layout, options.ranking, *summaries)
    large_n = Inference(
        model, fixing.conditioned(space, options.fixed, rough), LargeSample(), evidence.time, evidence.n
    )

    checks = [*checks, diagnostics.check_ranges(summarizer.model, ranking, options.fixed, bool(summarizer.checksum))]
    checks += diagnostics.check_audit(summarizer, evidence.layout, ranking)
    return Result(
        evidence,
        options,
        valid,
        large_n,
        CalibrationRecord(*plan.choice, validification.simulations_of(plan), typical_margin(valid)),
        {check.name: check for check in checks},
        gather_cautions(evidence.sites, checks, valid),
        lambda: summarizer,
        long_run_for(summarizer.model, observed, lambda: summarizer, options.seed),
    )


def _announced(result: Result) -> Fit:
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return Fit(result)
