"""Plots of contours, regions and sites' intervals."""

import numpy as np
from matplotlib.figure import Figure

from imdac.output.plots.data import data_label
from imdac.output.plots.figures import GREY, LARGE_N, ROBUST, VALID, legend, literal, panels
from imdac.results.inference import Inference
from imdac.results.joint import Region
from imdac.results.result import Result

STRETCH = 1.8
"""A contour is drawn over this multiple of its interval, by when it is near zero."""
POINTS = {True: 201, False: 25}
"""Values along a contour, by whether each costs no simulation."""
STYLES = {"large-n": {"color": LARGE_N, "lw": 1.2, "ls": "--"}, "robust": {"color": ROBUST, "lw": 1.6, "ls": "-."}}


def marginals(result: Result, level: float) -> Figure:
    """Each parameter's own, large-n and any robust contours, with its confidence set."""
    label = "valid" if result.options.calibration == "supremum" else result.options.calibration
    label = "not guaranteed" if result.failed else label
    robust = {"robust": result.robust_if_needed} if result.robust_if_needed else {}
    title = f"{literal(result.model.name)} fit" + f" of {data_label(result)}" * ("column" in result.evidence.source)
    return overlaid({label: result.valid, **robust, "large-n": result.large_n}, level, title)


def overlaid(inferences: dict[str, Inference], level: float, title: str) -> Figure:
    """Each parameter's labelled contours, with the first one's confidence set."""
    first = next(iter(inferences.values()))
    figure, grid = panels(len(first.estimate), sharey=True)
    for axes, name in zip(grid, first.estimate):
        marginal = first.marginal(name)
        values = inferences.get("robust", first).marginal(name).grid(level, STRETCH, POINTS[first.law.cheap])
        peaks = np.clip([inference.estimate[name] for inference in inferences.values()], values[0], values[-1])
        values = np.sort(np.r_[values, peaks])
        for label, inference in inferences.items():
            style = STYLES.get(label, {"color": VALID, "lw": 2})
            axes.plot(values, inference.marginal(name).contour(values), label=label, **style)
        for index, piece in enumerate(marginal.confidence_set(level)):
            text = "" if index else f"{100 * level:g}% interval"
            axes.plot(np.clip(piece, values[0], values[-1]), [1 - level] * 2, "k", lw=1.2, marker="|", label=text)
        axes.set(xlabel=literal(name), ylim=(0, 1.04))
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", scilimits=(-3, 5))
    for axes in grid[::4]:
        axes.set_ylabel("possibility")
    figure.suptitle(title)
    legend(figure, grid[0])
    return figure


def region(found: Region) -> Figure:
    """A two-parameter contour, with the region's boundary."""
    figure, (axes,) = panels(1, size=(5.5, 4))
    filled = axes.contourf(found.x, found.y, found.contour, np.linspace(0, 1, 11), cmap="Blues")
    if found.inside.any() and not found.inside.all():
        axes.contour(found.x, found.y, found.contour, [1 - found.level], colors="black")
    axes.plot(*found.estimate, "+", color="white")
    axes.set(xlabel=literal(found.names[0]), ylabel=literal(found.names[1]))
    axes.set_title(f"{100 * found.level:g}% confidence region")
    figure.colorbar(filled, label="possibility")
    return figure


def forest(result: Result, level: float) -> Figure:
    """Each site's own valid interval, above the combined one."""
    sites, combined = result.evidence.sites, result.valid
    alone = [result.site_alone(site) for site in sites]
    rows = [*alone, combined]
    labels = [*(literal(site.name, 28) for site in sites), "combined"]
    figure, grid = panels(len(combined.estimate), size=(3.0, 0.9 + 0.3 * len(sites)), sharey=True)
    for axes, name in zip(grid, combined.estimate):
        intervals = np.array([row.marginal(name).noted_interval(level)[0] for row in rows])
        finite = np.r_[intervals[np.isfinite(intervals)], [row.estimate[name] for row in alone]]
        for index, (row, interval) in enumerate(zip(rows, intervals)):
            colour, marker = (VALID, "D") if row is combined else ("black", "o")
            line = "-" if np.isfinite(interval).all() else ":"
            axes.plot(np.clip(interval, finite.min(), finite.max()), [-index] * 2, color=colour, ls=line)
            axes.plot(row.estimate[name], -index, marker, color=colour, ms=5)
        axes.axvline(combined.estimate[name], color=GREY, lw=0.8, zorder=0)
        axes.set_yticks(-np.arange(len(rows)), labels)
        axes.set_xlabel(literal(name))
        axes.locator_params(axis="x", nbins=4)
    pvalue = result.checks["sites agree"].pvalue
    figure.suptitle(f"{100 * level:g}% intervals; test that the sites agree: p = {pvalue:.3g}")
    return figure
