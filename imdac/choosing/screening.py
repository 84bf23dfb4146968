"""A model's estimate, checks and AIC, as a fit would find them. Calibration is what takes long, and it is left out."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.estimator import akaike, maximize
from emulators.likelihood.regression import HasLikelihood
from emulators.models.model import Model
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer
from imdac import diagnostics
from imdac.diagnostics import Check
from imdac.engine import validification
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.options import Options
from imdac.observations.blocks import split
from imdac.observations.checked import Observations
from imdac.observations.site import stacked, summarize_site
from imdac.results.from_blocks import TOO_FAR_APART
from imdac.results.from_likelihood import estimated
from imdac.runtime.streams import stream


class Screened(NamedTuple):
    """A model, its estimate (p,), and its checks."""

    model: Model
    theta: Array
    checks: list[Check]

    @property
    def failed(self) -> list[str]:
        """The names of the checks that failed."""
        return [check.name for check in self.checks if check.warning]


class Maximized(NamedTuple):
    """A likelihood's AIC, and the quantile residuals (n,) at its top."""

    aic: float
    residuals: Array


def maximized(observed: Observations, model: Model) -> Maximized:
    """Maximise a model's likelihood."""
    assert isinstance(model, HasLikelihood)
    likelihood, values = model.likelihood(observed.design_for(model)), observed.values[None]
    top = maximize(likelihood, values)
    if not np.isfinite(top.offset).all():
        raise InputError(f"The {model.name} likelihood of these data has no finite maximum.")
    residuals = likelihood.residuals(stream(0, "checks"), values, top.offset + top.factor * top.top)[0]
    return Maximized(float(akaike(likelihood, top)[0]), residuals)


def screened(observed: Observations, summarizer: Summarizer, options: Options) -> Screened:
    """Estimate and check, by the route that a fit would take."""
    if not isinstance(summarizer, WholeLikelihood):
        return _from_summaries(observed, summarizer, options)
    if (found := estimated(observed, summarizer, options)) is None:
        assert summarizer.fallback_summarizer is not None
        return _from_summaries(observed, summarizer.fallback_summarizer, options)
    ranking = found.ranking
    checks = [*found.checks, *found.check_stationarity(ranking, LargeSample()), found.check_ranges(ranking, ())]
    return Screened(summarizer.model, ranking.estimate[0], checks)


def _from_summaries(observed: Observations, summarizer: Summarizer, options: Options) -> Screened:
    model, parts = summarizer.model, split(observed, summarizer, None, options.seed, None)
    summaries = stacked([summarize_site("data", observed, summarizer, parts)], model)
    ranking = validification.rough_ranking(summarizer, parts.layout, *summaries)
    if not np.isfinite(ranking.estimate).all() or not np.isfinite(ranking.covariance).all():
        raise InputError(TOO_FAR_APART)
    checks = diagnostics.check_data(summarizer, observed, parts.sample, ranking, options.seed)
    checks += diagnostics.check_estimate(summarizer, parts.layout, ranking, ())
    return Screened(model, np.clip(ranking.estimate[0], *model.space.bounds), checks)
