"""Plots of coverage studies and of an emulator's quality."""

import textwrap
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from emulators.arrays import Array
from emulators.models.model import Model
from imdac.output.plots.figures import GREY, LARGE_N, VALID, legend, literal, panels
from imdac.studies.search import Search

Contours = dict[tuple[str, str], Array]
"""For each method and target, the contour at the truth (points, replicates)."""

_STYLES = (("large-n", LARGE_N), ("valid", VALID))


def _targets(contours: Contours) -> list[str]:
    return [target for method, target in contours if method == "valid" and not target.startswith("log scale at")]


def _distribution_functions(axes: Any, contours: Contours, target: str) -> None:
    grid = np.linspace(0, 1, 201)
    for method, colour in _STYLES:
        ordered = np.sort(contours[method, target])
        shares = np.array([np.searchsorted(row, grid, side="right") / len(row) for row in ordered])
        axes.plot(
            grid, shares.T, color=colour, lw=1.6 if len(shares) == 1 else 0.6, alpha=1 if len(shares) == 1 else 0.6
        )[0].set_label(method)
    axes.plot([0, 1], [0, 1], color="black", lw=0.9, ls="--", label="valid means on or below this line")
    axes.set(xlabel="contour at the truth", title=literal(target))


def validity(contours: Contours) -> Figure:
    """The distribution function of the contour at the truth, a curve for each parameter value."""
    targets = _targets(contours)
    figure, grid = panels(len(targets), columns=5, sharey=True)
    for axes, target in zip(grid, targets):
        _distribution_functions(axes, contours, target)
    grid[0].set_ylabel("distribution function")
    legend(figure, grid[0])
    return figure


def power(table: DataFrame, points: DataFrame) -> Figure:
    """Each test's power against the number of observations: a line for each level and each true value."""
    tested = table[(table.method == "valid") & table.power.notna()]
    figure, grid = panels(tested.target.nunique(), size=(4.5, 3.4), sharey=True)
    truths = points.groupby(list(points), sort=False).ngroup().to_numpy()
    for axes, (target, own) in zip(grid, tested.groupby("target", sort=False)):
        for place, (level, at_level) in enumerate(own.groupby("level")):
            for truth, line in at_level.sort_values("n").groupby(truths[at_level.sort_values("n").point]):
                label = f"at {1 - float(str(level)):.2g}" * (not truth)
                axes.plot(line.n, line.power, "o-", color=f"C{place}", ms=4, label=label)
        axes.set(title=f"test of {literal(str(target))}", xlabel="n", ylim=(0, 1.02))
        axes.grid(alpha=0.3)
    grid[0].set_ylabel("power")
    legend(figure, grid[0])
    return figure


def coverage_map(contours: Contours, points: DataFrame, shape_names: list[str], level: float) -> Figure:
    """Coverage at each parameter value, over the last two shape parameters or against the only one."""
    targets, names = _targets(contours), shape_names[-2:] or [points.columns[0]]
    columns = min(len(targets), 5)
    rows = -(-len(targets) // columns)
    figure, grid = panels(2 * rows * columns, columns=columns, size=(2.8, 2.5), sharex=True, sharey=True)
    for axes in grid:
        axes.set_visible(False)
    reach = min(0.1, max(0.02, 1 - level))
    for half, (method, colour) in enumerate(_STYLES[::-1]):
        for axes, target in zip(grid[half * rows * columns :], targets):
            share = (contours[method, target] > 1 - level + 1e-12).mean(axis=1)
            axes.set(visible=True, title=literal(f"{target}, {method}"), xlabel=literal(names[0]))
            if len(names) == 2:
                style = {"cmap": "RdBu", "vmin": level - reach, "vmax": level + reach, "edgecolors": GREY, "s": 60}
                dots = axes.scatter(*(points[name] for name in names), c=share, **style)
            else:
                axes.plot(points[names[0]], share, "o", color=colour)
                axes.axhline(level, color="black", lw=0.9, ls="--")
    for axes in grid[::columns]:
        axes.set_ylabel(literal(names[1]) if len(names) == 2 else "coverage")
    if len(names) == 2:
        figure.colorbar(dots, ax=grid, label="coverage", extend="min")
    figure.suptitle(f"Coverage at level {level:g}")
    return figure


def _axis_scale(model: Model, name: str) -> str:
    return "log" if model.space.features[name].scale.kind == "log" else "linear"


def _coverage_against(
    axes: Any, model: Model, name: str, searches: list[Search], columns: list[Array], level: float
) -> None:
    """Draw each search's first round and its finalists. `columns` holds, for each finalist, the target to show."""
    for index, (found, column) in enumerate(zip(searches, columns)):
        first, last = found.trials[0], found.trials[-1]
        labels = [
            f"{what} ({trial.replicates:,} data sets each)"
            for what, trial in (("search", first), ("worst, afresh", last))
        ]
        points = [first.coverage[:, np.unique(column)], last.coverage[np.arange(len(column)), column]]
        styles: list[dict[str, Any]] = [{"marker": ".", "color": GREY, "ms": 3}, {"marker": "o", "color": VALID}]
        for trial, coverage, label, style in zip((first, last), points, labels, styles):
            lines = axes.plot(model.space.to_parameters(trial.thetas)[name], coverage, ls="", **style)
            lines[0].set_label("" if index else label)
    axes.axhline(level, color="black", lw=0.9, ls="--", label=f"the level, {100 * level:g}%")
    axes.set(xlabel=literal(f"true {name}"), xscale=_axis_scale(model, name))


def audit(model: Model, found: Search, level: float) -> Figure:
    """The coverage of the finalists' targets, against each parameter that the search varied."""
    names = [name for name in model.space.features if name not in model.space.equivariant] or list(
        model.space.features
    )[:1]
    figure, grid = panels(len(names), size=(4.3, 3.0) if len(names) > 1 else (8.5, 3.4), sharey=True)
    for axes, name in zip(grid, names):
        _coverage_against(axes, model, name, [found], [found.chosen], level)
    grid[0].set_ylabel("coverage")
    worst = found.names[found.chosen[found.coverage.argmin()]]
    figure.suptitle(literal(f"Lowest coverage found: {found.coverage.min():.1%}, for {worst}"))
    legend(figure, grid[0])
    return figure


def quality_card(
    verdict: list[str],
    model: Model,
    theta: Array,
    estimate: dict[str, Array],
    ranks: dict[str, Array],
    searches: list[Search],
    level: float,
) -> Figure:
    """A row for each parameter: its coverage, its recovery, and the ranks of the truth among the flow's draws."""
    truth = model.space.to_parameters(theta)
    shapes = [name for name in truth if name not in model.space.equivariant] or list(truth)
    figure, grid = panels(3 * len(truth), columns=3, size=(3.6, 2.5 + 0.9 / len(truth)))
    for index, name in enumerate(truth):
        coverage, recovery, histogram = grid[3 * index : 3 * index + 3]
        columns = [np.full(len(found.chosen), index) for found in searches]
        _coverage_against(coverage, model, name if name in shapes else shapes[-1], searches, columns, level)
        coverage.set(ylabel="coverage", title=literal(f"{name}: do intervals hold?"))

        limits, scale = np.quantile(truth[name], [0.005, 0.995]), _axis_scale(model, name)
        recovery.plot(truth[name], estimate[name], ".", color=VALID, ms=3)
        recovery.plot(limits, limits, color="black", lw=0.9, ls="--")
        recovery.set(xscale=scale, yscale=scale, xlim=limits, ylim=limits)
        recovery.tick_params(which="minor", labelbottom=False, labelleft=False)
        recovery.set(xlabel=literal(f"true {name}"), ylabel="estimate", title=literal(f"{name}: is it recovered?"))

        expected = len(ranks[name]) / 10
        histogram.hist(ranks[name], np.linspace(0, 1, 11), color=VALID)
        chance = expected + 2.58 * np.sqrt(0.9 * expected) * np.array([-1, 1])  # holds 99% of a flat histogram's bars
        histogram.axhspan(*chance, color=GREY, alpha=0.35, lw=0)
        histogram.set(xlabel="rank of the truth among the draws", ylabel="blocks (grey: as if flat)")
        histogram.set_title(literal(f"{name}: are draws calibrated?"))
    figure.suptitle("\n".join(literal(line, 125) for text in verdict for line in textwrap.wrap(text, 125)), fontsize=11)
    legend(figure, grid[0])
    return figure


def density_card(title: list[str], shapes: dict[str, Array], measures: dict[str, tuple[Array, float]]) -> Figure:
    """Each measure of an emulated likelihood, with its limit, against each shape parameter."""
    figure, grid = panels(
        len(measures) * len(shapes), columns=len(shapes), size=(max(2.6, 8 / len(shapes)), 2.2), sharey="row"
    )
    for axes, ((label, (values, limit)), name) in zip(grid, product(measures.items(), shapes)):
        axes.plot(shapes[name], values, ".", color=VALID)
        axes.axhline(limit, color=GREY, lw=1, ls="--")
        axes.set(
            xlabel=literal(name),
            ylabel=label.replace("the information", "the\ninformation") * (name == next(iter(shapes))),
        )
    figure.suptitle("\n".join(literal(line, 130) for line in title), fontsize="medium")
    return figure
