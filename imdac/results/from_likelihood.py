"""A fit by the likelihood: estimate, check and calibrate data that are in hand."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emulators.arrays import diagonal, invert
from emulators.errors import InputError
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import MOST_ROWS, WholeLikelihood
from emulators.summarizers.reference import reference_to
from imdac import diagnostics
from imdac.diagnostics import Check
from imdac.engine import choice
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.calibration import Calibration
from imdac.engine.hypothesis.null import Effort
from imdac.engine.options import Options
from imdac.engine.ranking import fixing
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.observations.blocks import MAX_PRECISION, SAMPLE_POINTS
from imdac.observations.checked import Observations
from imdac.observations.far_rows import far_rows_in_words
from imdac.observations.site import Site
from imdac.procedures.groups import procedure_of
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.results.inference import Inference
from imdac.results.result import CalibrationRecord, Result, evidence_of, gather_cautions, long_run_for

UNCHECKED = "The rows are sorted by their response, so their order says nothing. They are taken to be independent."


class Estimated(NamedTuple):
    """One data set's procedure, its ranking with the bias still in it, and the checks that need no calibration."""

    procedure: LikelihoodProcedure
    layout: Layout
    ranking: LikelihoodRatio
    checks: list[Check]

    def check_stationarity(self, ranking: Ranking, calibration: Calibration) -> list[Check]:
        """Check a series, given its inference with no parameter held."""
        return diagnostics.check_stationarity(self.procedure.model, self.procedure.n, ranking, calibration)

    def check_ranges(self, ranking: Ranking, fixed: fixing.Fixed) -> Check:
        """Check that the estimate, and each row's fitted shape, lie within the ranges."""
        model = self.procedure.model
        check = diagnostics.check_ranges(model, ranking, fixed, emulated=False)
        theta = np.clip(ranking.estimate[0], *model.space.bounds)
        return diagnostics.with_rows_in_range(check, self.procedure.likelihood, theta)


def estimated(observed: Observations, summarizer: WholeLikelihood, options: Options) -> Estimated | None:
    """Estimate and check; or refuse the data; or return None if they need the `fallback_summarizer`."""
    model = summarizer.model
    if observed.n > MOST_ROWS:
        raise InputError(f"A fit by the likelihood takes up to {MOST_ROWS:,} rows, and these are {observed.n:,}.")
    procedure = procedure_of(model, observed.design_for(model))
    layout = Layout.whole(model, procedure.design)
    ranking = procedure.rank(observed.values[None])
    variances = diagonal(ranking.covariance)
    if not (np.isfinite(ranking.estimate) & (variances > 1 / MAX_PRECISION) & (variances < MAX_PRECISION)).all():
        raise InputError(
            f"The {model.name} likelihood of these data has no finite maximum. Either they are "
            "fitted exactly, or lie outside its support, or need rescaling (a spread beyond 1e140 or 1e-140)."
            + far_rows_in_words(observed)
        )
    density = diagnostics.check_density(procedure, ranking.estimate, options.seed)
    if density.warning and summarizer.fallback_summarizer is not None and not options.fixed:
        return None
    checks = diagnostics.check_residuals(procedure, observed, ranking, options.seed)
    checks += [density, *diagnostics.check_family_audit(procedure.likelihood, ranking.estimate[0])]
    return Estimated(procedure, layout, ranking, diagnostics.with_own(checks, summarizer, observed, options.seed))


def fitted_by_likelihood(observed: Observations, summarizer: WholeLikelihood, options: Options) -> Result | None:
    """Return the result for data that have been checked against the model; None as `estimated` does."""
    if (found := estimated(observed, summarizer, options)) is None:
        return None
    procedure, layout, biased, checks = found
    space, effort = summarizer.model.space, Effort(options.seed, options.simulations)
    calibration = procedure.calibrated(biased, effort)
    checks = [*checks, *found.check_stationarity(calibration.ranking, calibration)]
    checks += diagnostics.check_effects(calibration.procedure, biased, options.seed)
    if options.fixed:
        checks.append(diagnostics.check_fixed_values(space, options.fixed, calibration.ranking, calibration))
        calibration = replace(procedure, fixed=options.fixed).calibrated(biased, effort)
    checks.append(found.check_ranges(calibration.ranking, options.fixed))

    model, ranking = calibration.model, calibration.ranking
    valid = Inference(
        model, ranking, calibration, observed.time, observed.n, variables=observed.variables, zone=observed.zone
    )
    wald = fixing.conditioned(space, options.fixed, procedure.large_sample(biased))
    steps = procedure.design.steps
    summary = space.to_stored(biased.estimate, invert(biased.covariance))
    warnings = observed.warnings + [UNCHECKED] * diagnostics.is_in_order_of_outcome(procedure.likelihood, observed)
    site = Site("data", observed.n, layout.sizes, *summary, warnings, reference_to(summarizer), summarizer, [], steps)
    return Result(
        evidence_of(site, observed, layout, observed.values[:SAMPLE_POINTS]),
        options,
        valid,
        replace(valid, ranking=wald, calibration=LargeSample()),
        CalibrationRecord(choice.AT_HYPOTHESIS, choice.LIKELIHOOD, calibration.simulated.count, 0.0),
        {check.name: check for check in checks},
        gather_cautions([site], checks, valid),
        lambda: summarizer,
        long_run_for(summarizer.model, observed, lambda: summarizer, options.seed),
        procedure.part,
    )
