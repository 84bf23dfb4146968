"""All that a fit found, as one value."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_count
from emulators.likelihood.model import BY_NETWORK, RegressionModel
from emulators.models.closed_form import ClosedForm
from emulators.models.design import Design
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics import IN_MAGNITUDES, IN_VALUES, PLAUSIBLE, Check
from imdac.engine.approximate.jackknife import long_run_covariance
from imdac.engine.calibration import checked_level
from imdac.engine.learned.supremum import Supremum
from imdac.engine.options import Options
from imdac.engine.validification import validify
from imdac.formulas.variables import At
from imdac.observations.checked import Observations
from imdac.observations.site import Site, layout_of, stacked
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.procedures.varying import OfProcedure, SitesProcedure
from imdac.results.forecasts import MOST_STEPS, Past, forecast
from imdac.results.inference import Inference
from imdac.results.marginal import DEFAULT_LEVEL, Interval
from imdac.results.robust import robust_inference
from imdac.results.rows import place_of
from imdac.runtime import parallel

VALID, APPROXIMATE, NOT_GUARANTEED = "valid", "approximate", "not guaranteed"
"""The values of a fit's `status`."""
KEPT_POINTS = 100_000
"""Up to this many observations stay with a fit, for its plots; beyond it, a sample does."""
LATEST_POINTS = 1000
"""A longer series keeps this many of its last values too, for predictions."""


class CalibrationRecord(NamedTuple):
    """How a fit was calibrated: `fit.calibration`.

    Attributes
    ----------
    null
        Where the null distribution came from: "learned in training", "learned around the data" or "Monte Carlo" for
        blocks; "simulated at the hypothesis" for a fit by the likelihood; or the name of one of the paper's
        calibrations.
    combiner
        How the blocks were combined: "the summariser's own", "weighted mean", "regression" or "many blocks"; or
        "the likelihood of all the data", if they were not split; or "the likelihood of the sites' summaries".
    simulations
        The number of simulated data sets behind the null. At the hypothesis, those that served the parameters.
    margin
        By how much its quantiles were raised near the estimate, on the scale of a log distance. Intervals are longer
        by about this share. Only a learned null has one.

    What an older saved fit did not record is None.
    """

    null: str | None
    combiner: str | None
    simulations: int | None
    margin: float | None

    def __str__(self) -> str:
        size = f", from {self.simulations:,} simulations" if self.simulations else ""
        margin = f", with a margin of {self.margin:.3f}" if self.margin else ""
        return f"{self.null or 'from an earlier release'}{size}{margin}"


class TermTest(NamedTuple):
    """The test of a term of one parameter's formula, which has so many coefficients."""

    parameter: str
    term: str
    coefficients: int
    pvalue: float


def typical_margin(inference: Inference) -> float:
    """Return the margin near the estimate. Only a learned null has one."""
    calibration = inference.calibration
    return calibration.typical_margin(inference.ranking) if isinstance(calibration, Supremum) else 0.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit rests on: the sites' summaries and, unless they were combined from afar, the data."""

    sites: list[Site]
    layout: Layout
    values: Array | None = None
    time: Array | None = None
    source: dict[str, Any] = field(default_factory=dict)
    latest: Array | None = None  # a long series' last values, where `values` holds only its start
    covariates: Array | None = None  # a user's own, in the order of the values, and not of the blocks

    @property
    def n(self) -> int:
        """The number of observations."""
        return sum(site.n for site in self.sites)


@dataclass(frozen=True, eq=False)
class Result:
    """A fit's evidence, its valid and large-n inference, and its checks.

    `cautions` are the warnings that hold at every level. `summarizer` is a function, because a loaded fit looks for
    its checkpoint only when a question needs new simulations. So is `long_run`, which refits the data many times for
    the robust covariance; it raises an `InputError` if the fit can have none. A fit by the likelihood also keeps the
    `procedure` that it simulates, and one of sites that is calibrated at the hypothesis keeps that `of_sites`.
    """

    evidence: Evidence
    options: Options
    valid: Inference
    large_n: Inference
    calibration: CalibrationRecord
    checks: dict[str, Check]
    cautions: list[str]
    summarizer: Callable[[], Summarizer]
    long_run: Callable[[], Array]
    procedure: LikelihoodProcedure | None = None
    of_sites: SitesProcedure | None = None

    @property
    def studied(self) -> Summarizer:
        """What a study of this fit simulates."""
        return self.summarizer() if self.of_sites is None else OfProcedure(self.of_sites)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.valid.model

    @property
    def by_likelihood(self) -> bool:
        """Whether the data were ranked by their likelihood, as one block."""
        return self.procedure is not None

    @property
    def failed(self) -> list[str]:
        """The names of the checks that failed, here or at any site."""
        at_sites = [name for site in self.evidence.sites for name in site.failed]
        return list(dict.fromkeys([*(name for name, check in self.checks.items() if check.warning), *at_sites]))

    @property
    def diverged(self) -> bool:
        """Whether the estimate is so far out that its law cannot be computed, as with a scale of zero."""
        with np.errstate(all="ignore"):
            units = self.model.space.offset_and_factor(self.valid.theta)[1]
            return not np.isfinite([*self.valid.estimate.values(), *units**2, *units**-2.0]).all()

    @property
    def unchecked(self) -> bool:
        """Whether the fit has data, and could not compare them with its estimate: an old file, without its model."""
        return self.evidence.values is not None and PLAUSIBLE not in self.checks

    @property
    def status(self) -> str:
        """The one verdict that the table, the plots, the report and the JSON all show."""
        if self.failed:
            return NOT_GUARANTEED
        is_exact = self.options.calibration == "supremum" and not (self.unchecked or self.by_network)
        return VALID if is_exact else APPROXIMATE

    @property
    def by_network(self) -> bool:
        """Whether it was calibrated against an emulated likelihood, for want of the simulator."""
        return BY_NETWORK in self.cautions

    @cached_property
    def robust(self) -> Inference:
        """The inference that allows for dependence."""
        return robust_inference(self.valid, self.long_run())

    @cached_property
    def robust_if_needed(self) -> Inference | None:
        """That inference, if the data were found to be dependent and the fit has one."""
        if {IN_VALUES, IN_MAGNITUDES} & set(self.failed):
            with suppress(InputError):
                return self.robust
        return None

    def intervals(self, level: float) -> tuple[dict[str, Interval], list[str]]:
        """Return every parameter's interval at a level, and the warnings that go with them."""
        intervals, notes = {}, list(self.cautions)
        for name in self.model.space.features:
            intervals[name], own_notes = self.valid.marginal(name).noted_interval(level)
            notes += own_notes
        return intervals, notes

    @cached_property
    def warnings(self) -> list[str]:
        """The cautions and, where they cost no simulation, the notes on the default level's intervals."""
        calibration = self.valid.calibration
        at_hand = calibration.tabulated and calibration.resolution <= 1 - DEFAULT_LEVEL
        return self.intervals(DEFAULT_LEVEL)[1] if at_hand else list(self.cautions)

    def forecast(self, steps: Array, level: float, side: str, at: At) -> tuple[Array, list[str]]:
        """Return the median and the interval's ends (k, 3) of the observations at these steps (k,) ahead; and notes."""
        if self.model.series and self.valid.variables is not None:
            steps = self.valid.variables.steps_ahead(self.valid.variables.given(at), steps)
        place = place_of(self.valid, at, steps)
        steps = np.minimum(steps, MOST_STEPS)  # by then a series has forgotten its past
        found = forecast(
            place.inference, self._past, steps, place.design, checked_level(level), side, self.options.seed
        )
        return found, place.notes

    @property
    def _past(self) -> Past | None:
        """A series' latest values, if the fit holds them; and, for a regression, their design."""
        evidence, design = self.evidence, self.evidence.layout.design
        whole = evidence.values is not None and len(evidence.values) == evidence.n
        values = (evidence.values if whole else evidence.latest) if self.model.series else None
        if values is None or not isinstance(self.model, RegressionModel):
            return None if values is None else Past(values)
        layout = evidence.layout
        design = design or Design.of_block(self.model, int(layout.sizes[-1]), layout.block_covariates[-1])
        return Past(values, design) if design.n == layout.sizes[-1] else None

    def term_tests(self) -> list[TermTest]:
        """Return the test that each whole term of a formula is zero."""
        tests, fixed = [], dict(self.options.fixed)
        if not isinstance(self.model, RegressionModel) or not any(each.groups for each in self.model.terms.values()):
            raise InputError("This fit has no formula with terms to test.")
        for parameter, terms in self.model.terms.items():
            for term, columns in terms.groups.items():
                free = [name for column in columns if (name := f"{parameter}_{column}") not in fixed]
                pvalue = float(self.valid.joint_contour(dict.fromkeys(free, 0.0))) if free else np.nan
                tests.append(TermTest(parameter, term, len(free), pvalue))
        return tests

    def site_alone(self, site: Site) -> Inference:
        """Return the valid inference from one site's summaries."""
        _, ranking, calibration = next(
            validify(self.summarizer(), layout_of([site]), self.options, *stacked([site], self.model), site.modes)
        )
        return Inference(self.model, ranking, calibration, n=site.n)

    def exact_contour(self, values: Array, block: int | None) -> Array:
        """Return a closed-form model's likelihood-ratio contour: of all the data, or of one block."""
        sites, sizes = self.evidence.sites, self.evidence.layout.sizes
        if not isinstance(self.model, ClosedForm) or sites[0].reference["summaries"] != "moments":
            raise InputError("Exact contours exist only for the gaussian and exponential models' own summaries.")
        rows = np.arange(len(sizes)) if block is None else [require_count("block", block, 0, len(sizes) - 1)]
        estimates, information = stacked(sites, self.model)
        estimate, _ = self.model.combine(sizes[rows], estimates[:, rows], information[:, rows])
        return self.model.exact_contour(values, sizes[rows].sum(), estimate[0, 0])


def evidence_of(site: Site, observed: Observations, layout: Layout, sample: Array) -> Evidence:
    """Return what a fit of data rests on. Of many, it keeps the `sample`."""
    if observed.n <= KEPT_POINTS:
        own = observed.covariates if layout.design is None and layout.series is None else None
        return Evidence([site], layout, observed.values, observed.time, observed.source, None, own)
    latest = None if layout.series is None else observed.spool.read(observed.n - LATEST_POINTS, observed.n).copy()
    return Evidence([site], layout, sample.copy(), None, observed.source, latest)


def long_run_for(
    model: Model, observed: Observations | None, summarizer: Callable[[], Summarizer], seed: int
) -> Callable[[], Array]:
    """Return a result's `long_run`, given its data in their order, if it has them."""

    @cache
    def covariance() -> Array:
        if model.series:
            raise InputError(f"The {model.name} model allows for dependence itself, so it has no robust intervals.")
        if model.effects:
            raise InputError("Random effects allow for dependence within groups, so this fit has no robust intervals.")
        if observed is None:
            raise InputError("Robust intervals need all the data in their order, and this fit does not hold them.")
        with parallel.using(None):
            return long_run_covariance(summarizer(), observed, seed)

    return covariance


def gather_cautions(sites: list[Site], checks: list[Check], valid: Inference) -> list[str]:
    """Return the sites' warnings, the failed checks', and what the model has to say of the estimate."""
    several = len(sites) > 1
    cautions = [f"{site.name}: {text}" if several else text for site in sites for text in site.warnings]
    cautions += [check.warning for check in checks if check.warning]
    return cautions + valid.model.notes(valid.theta)
