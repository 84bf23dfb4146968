"""Plots of contours, regions and sites' intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.summarizer import Layout
from imdac.engine.validification import validify
from imdac.inference import Inference
from imdac.plots.data import data_label
from imdac.plots.figures import GREY, LARGE_N, VALID, legend, literal, panels

if TYPE_CHECKING:
    from imdac.joint import Region
    from imdac.result import Fit


def marginals(fit: "Fit", level: float) -> Any:
    """Each parameter's valid and large-n contours, with its confidence set."""
    label = "valid" if fit._options.calibration == "supremum" else fit._options.calibration
    title = f"{literal(fit.model)} fit" + f" of {data_label(fit)}" * ("column" in fit._evidence.source)
    return overlaid({label: fit, "large-n": fit.large_n}, level, title)


def overlaid(models: dict[str, Inference], level: float, title: str) -> Any:
    """Each parameter's contours under labelled IMs, with the first one's confidence set."""
    fit = next(iter(models.values()))
    figure, grid = panels(len(fit.estimate), sharey=True)
    for axes, name in zip(grid, fit.estimate):
        values = fit._grid(name, level, 1.8, 201 if fit._law.cheap else 25)
        peaks = np.clip([model.estimate[name] for model in models.values()], values[0], values[-1])
        values = np.sort(np.r_[values, peaks])
        for label, model in models.items():
            style = {"color": LARGE_N, "lw": 1.2, "ls": "--"} if label == "large-n" else {"color": VALID, "lw": 2}
            axes.plot(values, model.contour(name, values), label=label, **style)
        for index, piece in enumerate(fit.confidence_set(name, level)):
            ends, text = np.clip(piece, values[0], values[-1]), "" if index else f"{100 * level:g}% interval"
            axes.plot(ends, [1 - level] * 2, color="black", lw=1.2, marker="|", label=text)
        axes.set(xlabel=literal(name), ylim=(0, 1.04))
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", scilimits=(-3, 5))
    for axes in grid[::4]:
        axes.set_ylabel("possibility")
    figure.suptitle(title)
    legend(figure, grid[0])
    return figure


def region(result: "Region") -> Any:
    """A two-parameter contour, with the region's boundary."""
    figure, (axes,) = panels(1, size=(5.5, 4))
    filled = axes.contourf(result.x, result.y, result.contour, np.linspace(0, 1, 11), cmap="Blues")
    if result.inside.any() and not result.inside.all():
        axes.contour(result.x, result.y, result.contour, [1 - result.level], colors="black")
    axes.plot(*result.estimate, "+", color="white")
    axes.set(
        xlabel=literal(result.names[0]),
        ylabel=literal(result.names[1]),
        title=f"{100 * result.level:g}% confidence region",
    )
    figure.colorbar(filled, label="possibility")
    return figure


def forest(fit: "Fit", level: float) -> Any:
    """Each site's own valid interval, above the combined one."""
    sites, rows = fit._evidence.sites, []
    for site in sites:
        summaries = (site.estimates[None], site.information[None])
        _, pooled, law = next(validify(fit._summarizer(), Layout(site.sizes), fit._options, *summaries))
        rows.append(Inference(fit._model, pooled, law, None))
    figure, grid = panels(len(fit.estimate), size=(3.0, 0.9 + 0.3 * len(sites)), sharey=True)
    for axes, name in zip(grid, fit.estimate):
        intervals = np.array([row._marginal(name)._interval(level)[0] for row in [*rows, fit]])
        finite = np.r_[intervals[np.isfinite(intervals)], [row.estimate[name] for row in rows]]
        for index, (row, interval) in enumerate(zip([*rows, fit], intervals)):
            colour, marker = (VALID, "D") if row is fit else ("black", "o")
            axes.plot(
                np.clip(interval, finite.min(), finite.max()),
                [-index] * 2,
                color=colour,
                ls="-" if np.isfinite(interval).all() else ":",
            )
            axes.plot(row.estimate[name], -index, marker, color=colour, ms=5)
        axes.axvline(fit.estimate[name], color=GREY, lw=0.8, zorder=0)
        axes.set_yticks(-np.arange(len(sites) + 1), [*(literal(site.name, 28) for site in sites), "combined"])
        axes.set_xlabel(literal(name))
        axes.locator_params(axis="x", nbins=4)
    figure.suptitle(
        f"{100 * level:g}% intervals; test that the sites agree: p = {fit.checks['sites agree'].pvalue:.3g}"
    )
    return figure
