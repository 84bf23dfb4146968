"""Plots of coverage studies and of an emulator's quality."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame

from emulators.arrays import Array
from imdac.output.plots.figures import GREY, LARGE_N, VALID, legend, literal, panels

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


def quality_card(
    truth: dict[str, Array], estimate: dict[str, Array], ranks: dict[str, Array], contours: Contours
) -> Figure:
    """A row for each parameter: recovery, the ranks of the truth among the flow's draws, and validity."""
    figure, grid = panels(3 * len(truth), columns=3, size=(3.3, 2.5))
    for index, name in enumerate(truth):
        recovery, histogram, valid = grid[3 * index : 3 * index + 3]
        low, high = np.quantile(truth[name], [0.01, 0.99])
        limits = (low - 0.15 * (high - low), high + 0.15 * (high - low))
        recovery.plot(truth[name], estimate[name], ".", color=VALID, ms=3)
        recovery.plot(limits, limits, color="black", lw=0.9, ls="--")
        recovery.set(xlabel="truth", ylabel="estimate", title=literal(f"{name}: recovery"), xlim=limits, ylim=limits)
        expected = len(ranks[name]) / 10
        histogram.hist(ranks[name], np.linspace(0, 1, 11), color=VALID)
        histogram.axhspan(
            *(expected + 2.58 * np.sqrt(0.9 * expected) * np.array([-1, 1])), color=GREY, alpha=0.35, lw=0
        )
        histogram.set(xlabel="rank of the truth among draws", title=literal(f"{name}: flow calibration"))
        _distribution_functions(valid, contours, name)
        valid.set_title(literal(f"{name}: coverage"))
    legend(figure, grid[2])
    return figure
