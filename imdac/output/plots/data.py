"""Plots of the observations."""

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.observations.times import positions
from imdac.output.plots.figures import GREY, VALID, literal, panels
from imdac.results.result import Result
from imdac.runtime.streams import stream


def data_label(result: Result) -> str:
    """Name the column, and what was done to it."""
    source = result.evidence.source
    return ", ".join([literal(source.get("column", "value").strip("'")), *source.get("steps", [])])


def _first_coordinate(result: Result) -> tuple[Array, str]:
    values = np.asarray(result.evidence.values)
    return values.reshape(len(values), -1)[:, 0], data_label(result) + " (first coordinate)" * (values.ndim > 1)


def _window(values: Array) -> tuple[float, float]:
    """Return a range that shows the bulk of the values, however wild the rest."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    reach = 4 * (high - low) or np.inf
    return max(values.min(), low - reach), min(values.max(), high + reach)


def observed(result: Result, level: float) -> Figure:
    """A histogram, and the values in their order."""
    (values, label), time = _first_coordinate(result), result.evidence.time
    low, high = _window(values)
    shown = (low <= values) & (values <= high)
    figure, (left, right) = panels(2, size=(5.5, 3), width_ratios=[1, 2])
    left.hist(values[shown], bins=min(50, 5 + len(values) // 10), color=VALID)
    left.set(ylabel="count")
    left.locator_params(axis="x", nbins=5)
    right.plot((np.arange(len(values)) + 1 if time is None else time)[shown], values[shown], ".", color=VALID, ms=3)
    right.set_xlabel("time" if time is not None else "order" if len(values) == result.evidence.n else "a random sample")
    figure.suptitle(label + f" ({(~shown).sum()} extreme values not shown)" * (not shown.all()))
    return figure


def quantiles(result: Result, level: float) -> Figure:
    """Observed against fitted quantiles, inside the pointwise envelope of data simulated at the estimate."""
    model, evidence, rng = result.model, result.evidence, stream(result.options.seed, "checks", 1)
    values, label = _first_coordinate(result)
    theta, covariates, title = result.valid.theta, None, label
    if model.needs_time and evidence.time is not None:
        position = positions(evidence.time)
        values, title = (values - theta[0]) / np.exp(model.scale_weights(position) @ theta), "Standardised residuals"
        theta, covariates = np.r_[np.zeros(len(theta) - 2), theta[-2:]], model.time_covariates(position)
    elif evidence.layout.covariates is not None:
        covariates = np.vstack(evidence.layout.covariates)
    if len(values) > SAMPLE_POINTS:
        values = rng.choice(values, SAMPLE_POINTS, replace=False)
        covariates = None if covariates is None else rng.choice(covariates, SAMPLE_POINTS, replace=False)
    simulated = model.simulate(rng, np.tile(theta, (400, 1)), len(values), covariates).reshape(400, len(values), -1)
    low, fitted, high = np.quantile(np.sort(simulated[..., 0]), [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    figure, (axes,) = panels(1, size=(5.5, 4))
    axes.fill_between(fitted, low, high, color=GREY, alpha=0.25, lw=0, label=f"{100 * level:g}% pointwise envelope")
    axes.plot(fitted, fitted, color=GREY, lw=1)
    axes.plot(fitted, np.clip(np.sort(values), -1e150, 1e150), ".", color=VALID, ms=4)
    axes.set(xlabel="fitted quantile", ylabel="observed quantile", title=title)
    axes.legend(frameon=False)
    return figure
