"""A fit of sites whose parameters differ: a meta-analysis with random effects."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from emulators.errors import InputError, require_choice
from emulators.likelihood.mixed import OfSummaries
from emulators.models.effects import MOST_EFFECTS
from emulators.models.model import Model
from emulators.models.varying import VaryingModel
from emulators.summarizers.summarizer import Summarizer
from imdac import diagnostics
from imdac.engine import choice
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.hypothesis.null import Effort
from imdac.engine.options import Options
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.observations.site import Site, layout_of, stacked
from imdac.procedures.varying import Sites, VaryingProcedure
from imdac.results.from_blocks import TOO_FAR_APART
from imdac.results.inference import Inference
from imdac.results.result import CalibrationRecord, Evidence, Result, gather_cautions, long_run_for

Vary = bool | str | Iterable[str] | None
"""The parameters that differ between sites; True for them all."""


def names_that_vary(vary: Any, known: list[str]) -> list[str]:
    """Return `vary=` as names, in the model's order."""
    if vary is None or isinstance(vary, bool | np.bool_):
        names = known if vary else []
    elif isinstance(vary, Iterable):
        names = [vary] if isinstance(vary, str) else list(vary)
    else:
        raise InputError(f"vary must be True, a parameter's name or a list of names; got {vary!r}.")
    for name in names:
        require_choice("parameter in vary=", name, known)
    if len(set(names)) > MOST_EFFECTS:
        raise InputError(f"Up to {MOST_EFFECTS} parameters may vary, and these are {len(set(names))}. Name fewer.")
    return [name for name in known if name in names]


def sites_of(base: Model, names: list[str], sites: list[Site], summarizer: Callable[[], Summarizer]) -> Sites:
    """Return the source of sites' summaries, under a model with some parameters that vary."""
    model = VaryingModel(base, names, [site.name for site in sites])
    return Sites(model, summarizer, [layout_of([site]) for site in sites])


def fitted_with_spreads(summarizer: Summarizer, sites: list[Site], names: list[str], options: Options) -> Result:
    """Return the result for sites that have been checked against the summariser."""
    if len(sites) < 2:
        raise InputError("One site shows no spread between sites. Leave vary= out.")
    if summarizer.model.series or not options.leave_in_hand(None):
        raise InputError("vary= needs a model of independent observations, and the default ranking and calibration.")
    source = sites_of(summarizer.model, names, sites, lambda: summarizer)
    values = np.stack([source.of_blocks(site.sizes, *stacked([site], summarizer.model)) for site in sites], axis=1)
    model = source.model
    procedure = VaryingProcedure(model, OfSummaries.like(model, values), source)
    biased = procedure.rank(values)
    if not np.isfinite(biased.estimate.sum() + biased.covariance.sum()):
        raise InputError(TOO_FAR_APART)
    calibration = procedure.calibrated(biased, Effort(options.seed, options.simulations))
    checks = diagnostics.check_effects(calibration.procedure, biased, options.seed)
    checks.append(diagnostics.check_ranges(model, calibration.ranking, (), emulated=False))
    evidence = Evidence(sites, layout_of(sites))
    valid = Inference(model, calibration.ranking, calibration, n=evidence.n)
    return Result(
        evidence,
        options,
        valid,
        replace(valid, ranking=GaussianLikelihood(biased.estimate, biased.covariance), calibration=LargeSample()),
        CalibrationRecord(choice.AT_HYPOTHESIS, choice.SUMMARIES, calibration.simulated.count, 0.0),
        {check.name: check for check in checks},
        gather_cautions(sites, checks, valid),
        lambda: summarizer,
        long_run_for(model, None, lambda: summarizer, options.seed),
        of_sites=procedure,
    )
