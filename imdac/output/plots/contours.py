"""Plots of contours, regions and sites' intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emulators.likelihood.model import RegressionModel
from imdac.output.plots.data import data_label
from imdac.output.plots.figures import GREY, LARGE_N, ROBUST, VALID, legend, literal, panels
from imdac.output.tables import formatted
from imdac.results.inference import Inference
from imdac.results.joint import Region
from imdac.results.result import Result

STRETCH = 1.8
"""A contour is drawn over this multiple of its interval, by when it is near zero."""
POINTS = {True: 201, False: 25}
"""Values along a contour, by whether each costs no simulation."""
MOST_LABELS = 60
"""A forest of more rows is squeezed to this height, and labels only some."""
STYLES = {"large-n": {"color": LARGE_N, "lw": 1.2, "ls": "--"}, "robust": {"color": ROBUST, "lw": 1.6, "ls": "-."}}


def marginals(result: Result, level: float) -> Figure:
    """Each parameter's own, large-n and any robust contours, with its confidence set."""
    robust = {"robust": result.robust_if_needed} if result.robust_if_needed else {}
    title = f"{literal(result.model.name)} fit" + f" of {data_label(result)}" * ("column" in result.evidence.source)
    return overlaid({result.status: result.valid, **robust, "large-n": result.large_n}, level, title)


def free_names(inference: Inference) -> list[str]:
    """Return the parameters that are not fixed."""
    return [name for name, feature in inference.model.space.features.items() if feature.bounds[0] < feature.bounds[1]]


def overlaid(inferences: dict[str, Inference], level: float, title: str) -> Figure:
    """Each parameter's labelled contours, with the first one's confidence set."""
    first = next(iter(inferences.values()))
    names = free_names(first)
    figure, grid = panels(len(names), sharey=True)
    for axes, name in zip(grid, names):
        marginal = first.marginal(name)
        values = (
            inferences.get("robust", first).marginal(name).grid(level, STRETCH, POINTS[first.calibration.tabulated])
        )
        peaks = np.clip([inference.estimate[name] for inference in inferences.values()], values[0], values[-1])
        values = np.sort(np.r_[values, peaks, np.clip(marginal.peaks(), values[0], values[-1])])
        if not np.isfinite(values).all():
            axes.set(xlabel=literal(name), xticks=[], title="diverged")
            continue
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
    legend(figure, next((axes for axes in grid if axes.lines), grid[0]))
    return figure


def coefficients(result: Result, level: float) -> Figure:
    """A row for each slope, or else for each parameter: its interval, in units of its own standard error."""
    valid, model = result.valid, result.model
    terms = model.terms.items() if isinstance(model, RegressionModel) else ()
    slopes = [f"{name}_{column}" for name, own in terms for group in own.groups.values() for column in group]
    names = [name for name in free_names(valid) if name in slopes] or free_names(valid)
    figure, (axes,) = panels(1, size=(8.5, 0.9 + 0.26 * len(names)))
    axes.axvline(0, color=GREY, lw=1)
    texts = []
    for row, name in enumerate(names):
        marginal = valid.marginal(name)
        (low, high), error = marginal.noted_interval(level)[0], np.ptp(marginal.spread_of_values(np.array([-0.5, 0.5])))
        colour = GREY if low <= 0 <= high else VALID
        axes.plot(np.clip(np.array([low, high]) / error, -1e3, 1e3), [row, row], color=colour, lw=2)
        axes.plot(marginal.estimate / error, row, "o", color=colour, ms=4)
        texts.append(
            "{} ({}, {})".format(*(formatted(each, 10 * (high - low)) for each in (marginal.estimate, low, high)))
        )
    axes.set_yticks(range(len(names)), [literal(name, 40) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="standard errors from zero")
    axes.secondary_yaxis("right").set_yticks(range(len(names)), texts)
    figure.suptitle(f"{literal(model.name)} fit: {100 * level:g}% intervals ({result.status})")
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
    rows = [*((site.name, result.site_alone(site), "black") for site in sites), ("combined", combined, VALID)]
    figure, grid = _forest(rows, level, len(sites))
    for axes, name in zip(grid, free_names(combined)):
        axes.axvline(combined.estimate[name], color=GREY, lw=0.8, zorder=0)
    pvalue = result.checks["sites agree"].pvalue
    figure.suptitle(f"{100 * level:g}% intervals, {result.status}; test that the sites agree: p = {pvalue:.3g}")
    return figure


def forest_of_many(results: Mapping[Any, Result], level: float) -> Figure:
    """Each fit's own intervals."""
    rows = [(str(name), result.valid, LARGE_N if result.failed else VALID) for name, result in results.items()]
    figure, _ = _forest(rows, level, len(rows))
    failed = "; in red, those not guaranteed" * any(result.failed for result in results.values())
    figure.suptitle(f"{literal(rows[0][1].model.name)} fits: {100 * level:g}% intervals{failed}")
    return figure


def _forest(rows: list[tuple[str, Inference, str]], level: float, n_plain: int) -> tuple[Figure, list[Any]]:
    """Draw labelled, coloured rows. Those after the plain ones get a diamond, and an unbounded interval is dotted."""
    names, places = free_names(rows[0][1]), -np.arange(len(rows))
    figure, grid = panels(len(names), size=(3.0, 0.9 + 0.3 * min(n_plain, MOST_LABELS)), sharey=True)
    colours, every = np.array([colour for _, _, colour in rows]), -(-len(rows) // MOST_LABELS)
    for axes, name in zip(grid, names):
        intervals = np.array([row.marginal(name).noted_interval(level)[0] for _, row, _ in rows])
        estimates = np.array([row.estimate[name] for _, row, _ in rows])
        finite, styles = (
            np.r_[intervals[np.isfinite(intervals)], estimates],
            np.where(np.isfinite(intervals).all(axis=1), "-", ":"),
        )
        axes.hlines(
            places,
            *np.clip(intervals, finite.min(), finite.max()).T,
            colors=colours,
            linestyles=list(styles),
            lw=1.5 / every**0.5,
        )
        for part, marker in ((slice(n_plain), "o"), (slice(n_plain, None), "D")):
            axes.scatter(estimates[part], places[part], 25 / every, list(colours[part]), marker=marker, zorder=3)
        axes.set_yticks(places[::every], [literal(label, 28) for label, _, _ in rows[::every]])
        axes.set(xlabel=literal(name), ylim=(0.4 - len(rows), 0.6))
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", scilimits=(-3, 5))
    return figure, grid
