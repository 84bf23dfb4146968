"""Plots of a regression's quantile residuals, which are standard normal if the model is right."""

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import Likelihood
from emulators.normal import normal_quantile
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.output.plots.figures import GREY, LARGE_N, VALID, literal, panels
from imdac.results.result import Result
from imdac.runtime.streams import stream

BINS, FEWEST_IN_A_BIN = 12, 15
"""The residuals' median is drawn in so many bins of the fitted values."""


def has_terms(result: Result) -> bool:
    """Whether the fit is of a formula with covariates, and has its data."""
    model = result.model
    return isinstance(model, RegressionModel) and bool(model.terms) and result.evidence.values is not None


def _residuals(result: Result) -> tuple[Likelihood, Array]:
    """Return the likelihood of the rows that the fit keeps, and their residuals."""
    model, values, design = result.model, np.asarray(result.evidence.values), result.evidence.layout.design
    assert isinstance(model, RegressionModel) and design is not None
    likelihood = model.likelihood(design.take(slice(len(values))))
    return likelihood, likelihood.residuals(
        stream(result.options.seed, "checks", 3), values[None], result.valid.theta[None]
    )[0]


def against_fitted(result: Result, level: float) -> Figure:
    """The residuals against each parameter that has terms, with their running median, and in their order."""
    (likelihood, residuals), time = _residuals(result), result.evidence.time
    shown = slice(None, None, 1 + len(residuals) // SAMPLE_POINTS)
    along = {}
    for name in (name for name, predictor in likelihood.predictors.items() if predictor.has_terms):
        fitted = likelihood.predictor(name, result.valid.theta[None])[0]
        along[f"fitted {literal(name)}"] = likelihood.family.link(name).reported(fitted)
    along["order" if time is None else "time"] = np.arange(len(residuals)) + 1 if time is None else time
    figure, grid = panels(len(along), columns=3, size=(4.0, 3.0), sharey=True)
    for axes, (label, values) in zip(grid, along.items()):
        axes.axhline(0, color=GREY, lw=1)
        axes.plot(values[shown], residuals[shown], ".", color=VALID, ms=3)
        bins = np.array_split(
            np.argsort(values, kind="stable"), np.clip(len(values) // FEWEST_IN_A_BIN, min(2, len(values)), BINS)
        )
        axes.plot(
            [values[rows[len(rows) // 2]] for rows in bins],
            [np.median(residuals[rows]) for rows in bins],
            color=LARGE_N,
        )
        axes.set(xlabel=label)
        axes.tick_params(axis="x", labelrotation=30 * (values.dtype.kind == "M"))
    grid[0].set_ylabel("quantile residual")
    return figure


def quantiles(result: Result, level: float) -> Figure:
    """The residuals against normal quantiles, inside the pointwise envelope of independent normal values."""
    from scipy.special import betaincinv

    residuals = np.sort(_residuals(result)[1])
    n = len(residuals)
    ranks = np.unique(np.rint(1 + (n - 1) * np.sin(np.linspace(0, np.pi / 2, SAMPLE_POINTS)) ** 2)).astype(int)
    chances = ((1 - level) / 2, 0.5, (1 + level) / 2)
    low, expected, high = (normal_quantile(betaincinv(ranks, n + 1 - ranks, chance)) for chance in chances)
    figure, (axes,) = panels(1, size=(5.5, 4))
    label = f"{100 * level:g}% pointwise envelope" + ", were they independent" * bool(result.model.series)
    axes.fill_between(expected, low, high, color=GREY, alpha=0.25, lw=0, label=label)
    axes.plot(expected, expected, color=GREY, lw=1)
    axes.plot(expected, residuals[ranks - 1], ".", color=VALID, ms=4)
    axes.set(xlabel="normal quantile", ylabel="quantile residual")
    axes.legend(frameon=False)
    return figure
