"""Data sets like a fit's own, and a user's check on them."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_count
from emulators.models.model import Statistic
from emulators.summarizers.layout import Layout
from imdac.diagnostics.own import Outcome, Replicas, outcomes
from imdac.results.result import KEPT_POINTS, Result
from imdac.runtime import parallel
from imdac.runtime.streams import stream

MOST_NUMBERS = 10**8
"""So many take 0.8 GB."""


def _replicas(result: Result) -> Replicas:
    evidence, layout = result.evidence, result.evidence.layout
    if result.of_sites is not None or not evidence.n or (layout.design and layout.design.n < evidence.n):
        raise InputError("This fit does not hold the design of its data, so it cannot simulate data sets like them.")
    if layout.covariates is not None and layout.series is None:
        if evidence.covariates is None:
            raise InputError("This fit does not hold its covariates in their order. Fit the data again.")
        layout = Layout.in_order(result.model, layout.sizes, evidence.covariates)
    return Replicas(result.summarizer(), layout, result.options.fixed)


def simulated(result: Result, count: int, seed: int) -> Array:
    """Return data sets (count, n, ...) at the estimate."""
    count = require_count("The number of data sets", count, 1, max(MOST_NUMBERS // max(result.evidence.n, 1), 1))
    return _replicas(result).simulate(stream(seed, "checks", 7), np.tile(result.valid.theta, (count, 1)))


def checked(result: Result, statistic: Statistic, seed: int) -> Outcome:
    """Test a user's statistic of the fit's data."""
    values = result.evidence.values
    if not callable(statistic):
        raise InputError(f"check takes a function from a data set to a number, and not {type(statistic).__name__}.")
    if values is None or len(values) < result.evidence.n:
        raise InputError(f"A check needs all the data, and a fit keeps them only up to {KEPT_POINTS:,} observations.")
    with parallel.using(None):
        name = getattr(statistic, "__name__", type(statistic).__name__)
        return outcomes(_replicas(result), values, {name: statistic}, seed)[0]
