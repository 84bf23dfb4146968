"""Plots of the observations."""

from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from imdac.blocks import SAMPLE_POINTS
from imdac.engine.parallel import stream
from imdac.observations import positions
from imdac.plots.figures import GREY, VALID, literal, panels

if TYPE_CHECKING:
    from imdac.result import Fit


def data_label(fit: "Fit") -> str:
    """Name the column, and what was done to it."""
    source = fit._evidence.source
    return ", ".join([literal(source.get("column", "value").strip("'")), *source.get("steps", [])])


def _first_coordinate(fit: "Fit") -> tuple[Array, str]:
    values = np.asarray(fit._evidence.values)
    return values.reshape(len(values), -1)[:, 0], data_label(fit) + " (first coordinate)" * (values.ndim > 1)


def _window(values: Array) -> tuple[float, float]:
    """Return a range that shows the bulk of the values, however wild the rest."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    reach = 4 * (high - low) or np.inf
    return max(values.min(), low - reach), min(values.max(), high + reach)


def observed(fit: "Fit", level: float) -> Any:
    """A histogram, and the values in their order."""
    (values, label), time = _first_coordinate(fit), fit._evidence.time
    low, high = _window(values)
    shown = (low <= values) & (values <= high)
    figure, (left, right) = panels(2, size=(5.5, 3), width_ratios=[1, 2])
    left.hist(values[shown], bins=min(50, 5 + len(values) // 10), color=VALID)
    left.set(ylabel="count")
    left.locator_params(axis="x", nbins=5)
    right.plot((np.arange(len(values)) + 1 if time is None else time)[shown], values[shown], ".", color=VALID, ms=3)
    right.set_xlabel("time" if time is not None else "order" if len(values) == fit.n else "a random sample")
    figure.suptitle(label + f" ({(~shown).sum()} extreme values not shown)" * (not shown.all()))
    return figure


def quantiles(fit: "Fit", level: float) -> Any:
    """Observed against fitted quantiles, inside the pointwise envelope of data simulated at the estimate."""
    model, evidence, rng = fit._model, fit._evidence, stream(fit._options.seed, "checks", 1)
    values, label = _first_coordinate(fit)
    theta, covariates, title = np.clip(fit._pooled.estimate[0], *model.bounds), None, label
    if model.needs_time:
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
