"""Plots of the observations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array
from emulators.models.design import Design
from emulators.models.family import ContinuousFamily
from emulators.models.model import Model
from emulators.models.protocols import HasDistribution, VaryingScale
from emulators.summarizers.layout import Layout
from imdac.columns.times import positions
from imdac.diagnostics import serial
from imdac.diagnostics.misfit import data_like
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.output.plots import entries
from imdac.output.plots.figures import GREY, VALID, legend, literal, panels
from imdac.results.prediction import distribution
from imdac.results.result import Result
from imdac.runtime.streams import stream

SIMULATED = 200
"""Data sets behind an envelope."""
LAGS = 30
HEAVY = 15
"""Tails are compressed if they span this many interquartile ranges."""


def data_label(result: Result) -> str:
    """Name the column, and what was done to it."""
    source = result.evidence.source
    return ", ".join([literal(source.get("column", "value").strip("'")), *source.get("steps", [])])


def first_coordinate(result: Result) -> tuple[Array, str]:
    """Return the values that a fit keeps, or the first of each, and their label."""
    values = np.asarray(result.evidence.values)
    if result.model.size == 1:
        return values.ravel(), data_label(result)
    return values.reshape(len(values), -1)[:, 0], data_label(result) + " (first coordinate)" * (values.ndim > 1)


def _window(values: Array) -> tuple[float, float]:
    """Return a range that shows the bulk of the values, however wild the rest."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    reach = 4 * (high - low) or np.inf
    return max(values.min(), low - reach), min(values.max(), high + reach)


def observed(result: Result, level: float) -> Figure:
    """A histogram, and the values in their order. Vectors have pictures of their own."""
    if np.asarray(result.evidence.values)[0].size > 1 and result.model.size != 1:
        return entries.observed(result)
    (values, label), time = first_coordinate(result), result.evidence.time
    low, high = _window(values)
    shown = (low <= values) & (values <= high)
    figure, (left, right) = panels(2, size=(5.5, 3), width_ratios=[1, 2])
    left.hist(values[shown], bins=min(50, 5 + len(values) // 10), color=VALID)
    left.set(ylabel="count")
    left.locator_params(axis="x", nbins=5)
    right.plot((np.arange(len(values)) + 1 if time is None else time)[shown], values[shown], ".", color=VALID, ms=3)
    part = "the start of the series" if result.model.series else "a random sample"
    right.set_xlabel("time" if time is not None else "order" if len(values) >= result.evidence.n else part)
    figure.suptitle(label + f" ({(~shown).sum()} extreme values not shown)" * (not shown.all()))
    return figure


def _layout(result: Result, rows: Array) -> Layout:
    """Return some of the values that a fit keeps as one block. A user's covariates are in the blocks' order."""
    model, evidence = result.model, result.evidence
    if evidence.layout.design is not None:
        return Layout.whole(model, evidence.layout.design.take(rows))
    covariates = None if evidence.layout.covariates is None else np.vstack(evidence.layout.covariates)
    if isinstance(model, VaryingScale) and not model.series and evidence.time is not None:
        covariates = model.time_covariates(positions(evidence.time))
    return Layout.in_order(model, np.array([len(rows)]), None if covariates is None else covariates[rows])


def _simulated(model: Model, rng: np.random.Generator, theta: Array, layout: Layout) -> Array:
    return data_like(model, rng, np.tile(theta, (SIMULATED, 1)), layout)


def quantiles(result: Result, level: float) -> Figure:
    """Observed against fitted quantiles, inside the pointwise envelope of data simulated at the estimate."""
    model, evidence, rng = result.model, result.evidence, stream(result.options.seed, "checks", 1)
    values, label = first_coordinate(result)
    theta, kept, title = result.valid.theta, np.arange(model.size or len(values)), label
    if isinstance(model, VaryingScale) and evidence.time is not None:
        weights = model.scale_weights(positions(evidence.time))
        values, title = (values - theta[0]) / np.exp(weights @ theta), "Standardised residuals"
        theta = np.r_[0, np.where(weights.any(axis=0), 0, theta)[1:]]
    if len(values) > SAMPLE_POINTS and not model.size:
        kept = np.arange(SAMPLE_POINTS) if model.series else rng.choice(len(values), SAMPLE_POINTS, replace=False)
        values = values[kept]
        title += f" (the first {SAMPLE_POINTS:,})" * bool(model.series)
    simulated = _simulated(model, rng, theta, _layout(result, kept)).reshape(SIMULATED, len(values), -1)
    low, fitted, high = np.quantile(np.sort(simulated[..., 0]), [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    figure, (axes,) = panels(1, size=(5.5, 4))
    axes.fill_between(fitted, low, high, color=GREY, alpha=0.25, lw=0, label=f"{100 * level:g}% pointwise envelope")
    axes.plot(fitted, fitted, color=GREY, lw=1)
    axes.plot(fitted, np.clip(np.sort(values), -1e150, 1e150), ".", color=VALID, ms=4)
    axes.set(xlabel="fitted quantile", ylabel="observed quantile", title=title)
    if _compress(axes, "y", np.r_[values, low, high], fitted):
        _compress(axes, "x", fitted, fitted, always=True)
    axes.legend(frameon=False)
    return figure


def _compress(axes: Any, name: str, shown: Array, bulk: Array, always: bool = False) -> bool:
    """If a few values would squeeze the bulk into a corner, make an axis logarithmic away from the middle."""
    low, middle, high = np.quantile(bulk, [0.25, 0.5, 0.75])
    if low == high or not (always or np.ptp(shown) > HEAVY * (high - low)):
        return False
    functions = (lambda x: np.arcsinh((x - middle) / (high - low)), lambda u: middle + (high - low) * np.sinh(u))
    axis, ends = getattr(axes, f"{name}axis"), functions[0](np.clip([shown.min(), shown.max()], -1e150, 1e150))
    axes.set(**{f"{name}lim": functions[1](ends + 0.05 * np.ptp(ends) * np.array([-1, 1]))})
    getattr(axes, f"set_{name}scale")("function", functions=functions)
    ticks = functions[1](np.linspace(ends[0], ends[1], 13)[1::2])
    steps = 10 ** np.floor(np.log10(np.maximum(np.abs(ticks - middle), high - low)))
    ticks = np.unique(np.round(ticks / steps) * steps)
    axis.set_ticks(ticks, [f"{tick + 0:.8g}" for tick in ticks])
    axis.set_label_text(f"{axis.get_label_text()} (tails compressed)")
    return True


def density(result: Result, level: float) -> Figure:
    """The fitted density over a histogram, and beside it the chance of a more extreme value, in each tail."""
    (values, label), law = first_coordinate(result), distribution(result.model, result.valid.theta)
    low, high = np.quantile(values, [0.25, 0.75])
    low, high = (
        (max(values.min(), low - 4 * (high - low)), min(values.max(), high + 4 * (high - low)))
        if high > low
        else _window(values)
    )
    edges = np.linspace(low - (low == high), high + (low == high), min(60, 6 + len(values) // 12))
    if np.array_equal(values, np.rint(values)):
        edges = np.arange(np.floor(low) - 0.5, high + np.ceil(edges[1] - edges[0]), np.ceil(edges[1] - edges[0]))
    figure, (left, right) = panels(2, size=(4.8, 3.4))
    left.stairs(
        np.histogram(values, edges)[0] / np.diff(edges) / len(values),
        edges,
        fill=True,
        color=GREY,
        alpha=0.45,
        label="observed",
    )
    if isinstance(result.model, HasDistribution) or isinstance(getattr(result.model, "family", None), ContinuousFamily):
        points = np.linspace(edges[0], edges[-1], 400)
        left.plot(points, law.pdf(points), color=VALID, label="fitted")
    else:
        left.stairs(np.diff(law.cdf(edges)) / np.diff(edges), edges, color=VALID, lw=1.5, label="fitted")
    outside = int(((values < edges[0]) | (values > edges[-1])).sum())
    left.set(ylabel="density", xlabel="value" + f" ({outside:,} more lie outside)" * bool(outside))
    left.locator_params(axis="x", nbins=5)

    shares = np.geomspace(0.5 / len(values), 0.5, 60)
    ranks = np.unique((shares * len(values)).astype(int))
    for own, fitted in ((np.sort(values), law.ppf(shares)), (np.sort(values)[::-1], law.isf(shares))):
        right.plot(own[ranks], (ranks + 0.5) / len(values), ".", color=GREY)
        right.plot(fitted, shares, color=VALID)
    right.set(yscale="log", xlabel="value", ylabel="chance of a more extreme one")
    right.locator_params(axis="x", nbins=5)
    _compress(right, "x", np.r_[values, law.ppf(shares[0]), law.isf(shares[0])], values)
    figure.suptitle(label)
    legend(figure, left)
    return figure


def in_order(result: Result) -> bool:
    """Whether a fit keeps enough values for their autocorrelations, in order and beside their covariates."""
    model, evidence = result.model, result.evidence
    if evidence.values is None or len(evidence.values) < 8:
        return False
    return bool(model.series) or (
        len(evidence.values) == evidence.n
        and (isinstance(model, VaryingScale) or result.by_likelihood or not evidence.layout.covariates)
    )


def autocorrelations(result: Result, level: float) -> Figure:
    """The autocorrelations of the values and of their magnitudes, among those of data simulated at the estimate."""
    model, rng = result.model, stream(result.options.seed, "checks", 2)
    values = np.asarray(result.evidence.values)[: model.size or SAMPLE_POINTS]
    n, layout = len(values), _layout(result, np.arange(len(values)))
    simulated = _simulated(model, rng, result.valid.theta, layout)
    design, lags = (
        layout.design or Design.of_block(model, n, layout.block_covariates[0]),
        np.arange(1, min(LAGS, n // 4) + 1),
    )
    steps, own = (
        np.arange(n) if design.steps is None else design.steps,
        None if design.rows_are_alike else design.covariates,
    )
    both = serial.autocorrelations(np.concatenate([values[None], simulated]), steps, len(lags), own)[:, :, 0]
    figure, grid = panels(2, size=(4.5, 3.2), sharey=True)
    for axes, what, found in zip(grid, ("values", "magnitudes"), both):
        low, middle, high = np.quantile(found[1:], [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        axes.fill_between(lags, low, high, color=GREY, alpha=0.25, lw=0, label=f"{100 * level:g}% of simulations")
        axes.plot(lags, middle, color=GREY, lw=1)
        axes.plot(lags, found[0], "o", color=VALID, ms=4, label="observed")
        axes.set(xlabel="lag", title=what)
        axes.locator_params(axis="x", integer=True)
    grid[0].set_ylabel("autocorrelation of normal scores")
    figure.suptitle(first_coordinate(result)[1] + f" (the first {n:,})" * (n < result.evidence.n))
    legend(figure, grid[0])
    return figure
