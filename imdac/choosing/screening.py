"""A model's estimate, checks and AIC, as a fit would find them. Calibration is what takes long, and it is left out."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.estimator import akaike, maximize
from emulators.likelihood.regression import HasLikelihood, Likelihood
from emulators.models.model import Model
from emulators.normal import normal_cdf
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

DRAWS, BINS = 40_000, 50
"""For a network's error. They show a divergence down to about 0.0001."""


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
    """A likelihood's AIC, what an emulated density's own error may add to it, and the residuals (n,) at its top."""

    aic: float
    aic_error: float
    residuals: Array


def maximized(observed: Observations, model: Model) -> Maximized:
    """Maximise a model's likelihood."""
    assert isinstance(model, HasLikelihood)
    likelihood, values = model.likelihood(observed.design_for(model)), observed.values[None]
    top = maximize(likelihood, values)
    if not np.isfinite(top.offset).all():
        raise InputError(f"The {model.name} likelihood of these data has no finite maximum.")
    theta = top.offset + top.factor * top.top
    residuals = likelihood.residuals(stream(0, "checks"), values, theta)[0]
    error = 0.0 if likelihood.family.checksum is None else _network_error(likelihood, theta)
    return Maximized(float(akaike(likelihood, top)[0]), error, residuals)


def _network_error(likelihood: Likelihood, theta: Array) -> float:
    """Return about how far a network's AIC may be from the true density's, near an estimate (1, p).

    The chances that it gives to true draws should be uniform. Their excess chi-square measures its Kullback-Leibler
    divergence K. The log likelihood of n rows then errs by n K on average, with a variance of 2 n K.
    """
    if likelihood.family.draws_from_network:
        return np.nan
    rng, some = stream(0, "checks", 8), likelihood.take(np.arange(min(likelihood.n, DRAWS)))
    thetas = theta.repeat(-(-DRAWS // some.n), axis=0)
    chances = normal_cdf(np.nan_to_num(some.residuals(rng, some.draw(rng, thetas), thetas)))
    counts = np.histogram(chances, np.linspace(0, 1, BINS + 1))[0]
    excess = max(BINS * counts.var() / counts.mean() - (BINS - 1), np.sqrt(2 * BINS))  # no less than its own noise
    mean = likelihood.n * excess / (2 * chances.size)
    return float(2 * (mean + 2 * np.sqrt(2 * mean)))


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
