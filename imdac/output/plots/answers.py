"""Plots of what a fit says of the observations: centiles, return levels and forecasts."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array
from emulators.likelihood.model import RegressionModel
from emulators.models.quantity import Quantity
from imdac.formulas.variables import At, Columns, Variables
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.output.plots.data import data_label, first_coordinate
from imdac.output.plots.figures import GREY, LARGE_N, VALID, literal, panels
from imdac.results import curves
from imdac.results.prediction import distribution
from imdac.results.quantities import NO_ROW, contour_of
from imdac.results.result import Result
from imdac.results.rows import design_for, variables_of

CENTILES = np.array([3, 10, 25, 50, 75, 90, 97])
"""Those of a growth chart."""
POINTS = 80
"""Enough for a smooth curve. A season gets more."""
PERIODS = (2, 10, 100, 1000)
"""The return periods that get an interval."""
INNER_LEVEL, SHOWN_STEPS, FEWEST_SHOWN = 0.5, 3, 60
"""A fan's inner band; and the past that is shown beside it, in multiples of its length."""


class View(NamedTuple):
    """The covariate to draw along, the others' values, and the steps to forecast."""

    along: str | None = None
    at: At = None
    steps: int = 30


def title_at(result: Result, what: str, held: Columns) -> str:
    """Return a title that names the values at which covariates are held, and the status."""
    columns = variables_of(result.valid).columns if held else {}
    values = ", ".join(f"{name} = {columns[name].in_words(value[0])}" for name, value in held.items())
    return literal(f"{what} at {values}" if held else what) + f" ({result.status})"


def first_number(variables: Variables) -> str:
    """Return the first covariate that is no factor, if there is one."""
    return min(variables.columns, key=lambda name: variables.columns[name].levels is not None)


def slant_dates(axes: Any, values: Array) -> None:
    """Slant the labels of an axis, if its values are dates."""
    axes.tick_params(axis="x", labelrotation=30 * (values.dtype.kind == "M"))


def centiles(result: Result, level: float, view: View) -> Figure:
    """The estimated centiles along one covariate, over the data."""
    variables = variables_of(result.valid)
    path = curves.path_along(result.valid, view.along or first_number(variables), view.at, POINTS)
    own, (values, label) = variables.columns[path.name], first_coordinate(result)
    found, shown = (
        curves.centiles(result.valid, path.design, CENTILES / 100),
        slice(0, len(values), 1 + len(values) // SAMPLE_POINTS),
    )
    x, data_x = (each if own.levels else own.as_given(each) for each in (path.values, own.values[shown]))
    figure, (axes,) = panels(1, size=(7.5, 4))
    axes.plot(data_x, values[shown], ".", color=GREY, ms=3, alpha=0.6)
    last = -np.inf
    for centile, curve in zip(CENTILES, found):
        style = (
            {"ls": "none", "marker": "_", "ms": 30} if own.levels else {"ls": "-" if centile in (3, 50, 97) else "--"}
        )
        axes.plot(x, curve, color=VALID, lw=2 if centile == 50 else 1, **style)
        if curve[-1] - last > 0.035 * np.ptp(np.r_[found.ravel(), values]):  # or its label would overlap the last
            axes.annotate(
                f"{centile}%",
                (x[-1], last := curve[-1]),
                (18 if own.levels else 4, 0),
                textcoords="offset points",
                va="center",
                fontsize=8,
            )
    if own.levels:
        axes.set_xticks(x, [literal(each, 20) for each in own.as_given(x)])
    axes.set(xlabel=literal(path.name), ylabel=label, title=title_at(result, "Estimated centiles", path.held))
    slant_dates(axes, x)
    return figure


def return_levels(result: Result, level: float, view: View) -> Figure:
    """The value that is exceeded once in so many observations, with intervals at some periods."""
    inference, periods, held, row = result.valid, np.geomspace(1.1, PERIODS[-1], 60), {}, NO_ROW
    if inference.variables is not None or view.at:
        held = variables_of(inference).typical() | variables_of(inference).given(view.at)
        row = design_for(inference, variables_of(inference).ahead(held, np.ones(1)))
    if isinstance(inference.model, RegressionModel):
        curve = curves.centiles(inference, row, 1 - 1 / periods)[:, 0]
    else:
        curve = distribution(inference.model, inference.theta).isf(1 / periods)
    ends = [contour_of(inference, Quantity("quantile", 1 - 1 / each), row).noted_interval(level)[0] for each in PERIODS]
    figure, (axes,) = panels(1, size=(6.5, 4))
    if not held and result.evidence.values is not None:
        values = np.sort(first_coordinate(result)[0])
        observed = (len(values) + 1) / np.arange(len(values), 0, -1)
        shown = (observed >= periods[0]) & (observed <= periods[-1])
        axes.plot(observed[shown], values[shown], ".", color=GREY, label="observed")
    axes.plot(periods, curve, color=VALID, lw=2, label="estimate")
    reach = 2 * np.ptp(curve)
    low, high = np.clip(ends, curve.min() - 2 * reach, curve.max() + 2 * reach).T
    axes.vlines(PERIODS, low, high, color="black", label=f"{100 * level:g}% interval")
    axes.set(xscale="log", xlabel="return period, in observations", ylabel=data_label(result))
    axes.set_xticks(PERIODS, list(map(str, PERIODS)))
    if high.max() >= curve.max() + 2 * reach:  # an interval that goes further runs off the plot
        axes.set_ylim(top=high.max())
    axes.set_title(title_at(result, "Return levels", held))
    axes.legend(frameon=False, loc="upper left")
    return figure


def fan(result: Result, level: float, view: View) -> Figure:
    """The latest values, and the forecast's median and intervals."""
    evidence, steps = result.evidence, np.arange(1, view.steps + 1)
    past = np.asarray(evidence.values if evidence.latest is None else evidence.latest)
    past = past[-max(SHOWN_STEPS * view.steps, FEWEST_SHOWN) :]
    before, after = np.arange(1 - len(past), 1), steps
    if evidence.time is not None:
        before = evidence.time[-len(past) :]
        after = before[-1] + steps * np.sort(np.diff(before))[len(before) // 2]
    figure, (axes,) = panels(1, size=(7.5, 3.6))
    axes.plot(before, past, ".-", color=GREY, lw=0.8, ms=3, label="observed")
    for own_level, alpha in ((level, 0.2), (INNER_LEVEL, 0.4)):
        median, low, high = result.forecast(steps, own_level, "both", view.at)[0].T
        axes.fill_between(after, low, high, color=VALID, alpha=alpha, lw=1, label=f"{100 * own_level:g}% at each step")
    axes.plot(after, median, color=LARGE_N, label="median")
    axes.set(xlabel="steps ahead" if evidence.time is None else "time", ylabel=data_label(result))
    axes.set_title(title_at(result, "Forecast", {}))
    slant_dates(axes, before)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
