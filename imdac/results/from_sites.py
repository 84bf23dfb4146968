"""Fits of sites' summaries that are calibrated at the hypothesis: with parameters that vary, or of a regression."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from emulators.families.gaussian import Gaussian
from emulators.likelihood.mixed import OfSummaries
from emulators.likelihood.model import RegressionModel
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
from imdac.formulas.at_sites import variables_from_names
from imdac.formulas.variables import Variables
from imdac.observations.site import Site, layout_of, stacked
from imdac.procedures.site_regressions import SiteRegressions
from imdac.procedures.varying import NormalMeans, Sites, SitesProcedure, VaryingProcedure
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


def may_vary(model: Model, sites: list[Site]) -> list[str]:
    """Return the names that `vary=` takes."""
    return list(model.space.features) if sites[0].regression else model.space.coordinates


def procedure_of_sites(
    base: Model, names: list[str], sites: list[Site], summarizer: Callable[[], Summarizer], values: Array | None = None
) -> tuple[SitesProcedure, Array]:
    """Return the sites' procedure, and their summaries as its data set. A saved fit has those `values` at hand."""
    if sites[0].regression:
        regressions = SiteRegressions.of(cast(RegressionModel, base), sites, names)
        return regressions, regressions.observed(sites)
    model = VaryingModel(base, names, [site.name for site in sites])
    source = Sites(model, summarizer, [layout_of([site]) for site in sites])
    if values is None:
        values = np.stack([source.of_blocks(site.sizes, *stacked([site], base)) for site in sites], axis=1)
    likelihood = OfSummaries.like(model, values)
    return VaryingProcedure(
        model, likelihood, NormalMeans(likelihood.typical) if isinstance(base, Gaussian) else source
    ), values


def variables_of_sites(procedure: SitesProcedure, site: Site) -> Variables | None:
    """Return what `at=` needs of a regression across sites, given any one of them."""
    if not isinstance(procedure, SiteRegressions) or (own := site.regression) is None:
        return None
    terms = procedure.model.terms
    named = [
        *(column for each in terms.values() for column in each.columns[1:]),
        *(" + ".join(own.offsets[name]) for name in terms if name in own.offsets),
    ]
    columns = {name: [*each.columns, *own.offsets.get(name, ())] for name, each in terms.items()}
    return variables_from_names(columns, own.levels, dict(zip(named, procedure.columns.T)))


def fitted_at_hypothesis(summarizer: Summarizer, sites: list[Site], names: list[str], options: Options) -> Result:
    """Return the result for sites that have been checked against the summariser, with some `names` that vary."""
    if names and len(sites) < 2:
        raise InputError("One site shows no spread between sites. Leave vary= out.")
    if summarizer.model.series or not options.leave_in_hand(None):
        raise InputError("vary= and formulas need independent observations, and the default ranking and calibration.")
    procedure, values = procedure_of_sites(summarizer.model, names, sites, lambda: summarizer)
    model, biased = procedure.model, procedure.rank(values)
    if not np.isfinite(biased.estimate.sum() + biased.covariance.sum()):
        raise InputError(TOO_FAR_APART)
    calibration = procedure.calibrated(biased, Effort(options.seed, options.simulations))
    checks = diagnostics.check_effects(calibration.procedure, biased, options.seed)
    checks.append(diagnostics.check_ranges(model, calibration.ranking, (), emulated=False))
    if isinstance(procedure, SiteRegressions):
        checks.append(diagnostics.check_rounds(biased, calibration.ranking, procedure))
        checks += diagnostics.check_agreement(procedure, values, calibration.ranking.estimate, options.seed)
    evidence = Evidence(sites, layout_of(sites))
    valid = Inference(
        model, calibration.ranking, calibration, n=evidence.n, variables=variables_of_sites(procedure, sites[0])
    )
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
