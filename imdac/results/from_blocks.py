"""A fit by blocks, which is the paper's: split, summarise, combine, rank, calibrate and check."""

from dataclasses import replace

import numpy as np

from emulators.errors import InputError
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac import diagnostics
from imdac.engine import validification
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.options import Options
from imdac.engine.ranking import fixing
from imdac.engine.validification import Combined
from imdac.observations.blocks import BlockSizes, split
from imdac.observations.checked import Observations
from imdac.observations.site import Site, modes_of, stacked, summarize_site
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

TOO_FAR_APART = "The blocks' summaries are too far apart to combine. Look for extreme values, or mixed units."


def fitted_by_blocks(
    observed: Observations, summarizer: Summarizer, options: Options, blocks: BlockSizes, shuffle: bool | None
) -> Result:
    """Return the result for data that have been checked against the model."""
    parts = split(observed, summarizer, blocks, options.seed, shuffle)
    site = summarize_site("data", observed, summarizer, parts)
    combined = combined_sites(summarizer, [site], parts.layout, options)
    checks = diagnostics.check_data(summarizer, observed, parts.sample, combined.ranking, options.seed)
    checks += diagnostics.check_fixed(combined)
    return concluded(evidence_of(site, observed, parts.layout, parts.sample.values), combined, checks, observed)


def combined_sites(summarizer: Summarizer, sites: list[Site], layout: Layout, options: Options) -> Combined:
    """Combine one data set's summaries, or refuse them."""
    summaries = stacked(sites, summarizer.model)
    rough = validification.large_sample(summarizer, layout, options.ranking, *summaries)
    if np.isfinite(rough.estimate).all():
        combined = next(validification.combine(summarizer, layout, options, *summaries, modes_of(sites)))
        if np.isfinite(combined.ranking.estimate).all() and np.isfinite(combined.ranking.covariance).all():
            return combined
    raise InputError(TOO_FAR_APART)


def concluded(
    evidence: Evidence, combined: Combined, checks: list[diagnostics.Check], observed: Observations | None
) -> Result:
    """Rank and calibrate, and assemble the result."""
    plan = combined.plan
    summarizer, options, space = plan.pipeline.summarizer, plan.options, plan.pipeline.summarizer.model.space
    model, ranking = fixing.holding(summarizer.model, options.fixed), validification.rank(combined)
    calibration = validification.calibrate(plan, ranking)
    valid = Inference(model, ranking, calibration, evidence.time, evidence.n, zone=observed.zone if observed else None)

    summaries = stacked(evidence.sites, summarizer.model)
    rough = validification.large_sample(summarizer, evidence.layout, options.ranking, *summaries)
    large_n = replace(valid, ranking=fixing.conditioned(space, options.fixed, rough), calibration=LargeSample())

    checks = [*checks, *diagnostics.check_estimate(summarizer, evidence.layout, ranking, options.fixed)]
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
