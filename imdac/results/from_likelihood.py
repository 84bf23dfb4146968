"""A fit by the likelihood: estimate, rank, calibrate and check data that are in hand, as one block."""

from dataclasses import replace

import numpy as np

from emulators.arrays import diagonal, invert
from emulators.errors import InputError
from emulators.models.dependence import steps_of
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.reference import reference_to
from imdac import diagnostics
from imdac.engine import choice, from_data
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.options import Options
from imdac.engine.ranking import fixing
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.observations.blocks import MAX_PRECISION, SAMPLE_POINTS, block_sizes
from imdac.observations.checked import Observations
from imdac.observations.far_rows import far_rows_in_words
from imdac.observations.site import Site
from imdac.results.inference import Inference
from imdac.results.result import CalibrationRecord, Result, evidence_of, gather_cautions, long_run_for, typical_margin


def ranked(design: from_data.Design, observed: Observations) -> Ranking:
    """Return the ranking of one data set, with its bias still in it; or refuse the data."""
    biased = design.rank(observed.values[None])
    variances = diagonal(biased.covariance)
    if (
        not np.isfinite(biased.estimate).all()
        or not ((variances > 1 / MAX_PRECISION) & (variances < MAX_PRECISION)).all()
    ):
        raise InputError(
            f"The {design.summarizer.model.name} likelihood of these data has no finite maximum. Either they are "
            "fitted exactly, or lie outside its support, or need rescaling (a spread beyond 1e140 or 1e-140)."
            + far_rows_in_words(observed)
        )
    return biased


def fitted_by_likelihood(observed: Observations, summarizer: WholeLikelihood, options: Options) -> Result | None:
    """Return the result for data that have been checked against the model; None if they need its `stand_in`."""
    space, values = summarizer.model.space, observed.values
    layout = Layout.in_order(summarizer.model, block_sizes(observed.n, None, summarizer), observed.covariates)
    design = from_data.Design(summarizer, layout, options)
    biased = ranked(design, observed)
    density = diagnostics.check_density(design, biased.estimate)
    if density.warning and summarizer.stand_in is not None and not options.fixed:
        return None
    checks = [*diagnostics.check_residuals(design, observed, biased, options.seed), density]
    with np.errstate(all="ignore"):
        _, ranking, calibration = next(design.validify(biased, ()))
    checks += diagnostics.check_stationarity(summarizer.model, observed.n, ranking, calibration)
    checks += [] if options.fixed else diagnostics.check_ridge(design, biased, calibration)
    if options.fixed:
        checks.append(diagnostics.check_fixed_values(space, options.fixed, ranking, calibration))
        _, ranking, calibration = next(design.validify(biased, options.fixed))

    model = fixing.holding(summarizer.model, options.fixed)
    valid = Inference(
        model, ranking, calibration, observed.time, observed.n, variables=observed.variables, zone=observed.zone
    )
    wald = fixing.conditioned(space, options.fixed, GaussianLikelihood(biased.estimate, biased.covariance))
    within_ranges = diagnostics.check_ranges(summarizer.model, ranking, options.fixed, emulated=False)
    checks.append(diagnostics.with_rows_in_range(within_ranges, design.likelihood, valid.theta))

    steps = steps_of(observed.covariates, observed.n) if model.series and observed.covariates is not None else None
    summary = space.to_stored(biased.estimate, invert(biased.covariance))
    site = Site(
        "data", observed.n, layout.sizes, *summary, observed.warnings, reference_to(summarizer), summarizer, [], steps
    )
    null = choice.LOCAL if space.ranges else choice.MONTE_CARLO
    return Result(
        evidence_of(site, observed, layout, values[:SAMPLE_POINTS]),
        options,
        valid,
        replace(valid, ranking=wald, calibration=LargeSample()),
        CalibrationRecord(null, choice.LIKELIHOOD, from_data.simulations_for(options), typical_margin(valid)),
        {check.name: check for check in checks},
        gather_cautions([site], checks, valid),
        lambda: summarizer,
        long_run_for(summarizer.model, observed, lambda: summarizer, options.seed),
        next(design.simulated_around(biased.estimate))[1],
    )
