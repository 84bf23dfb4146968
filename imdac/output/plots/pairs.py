"""Each parameter's contour, and each pair's confidence region."""

from contextlib import suppress
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.posterior import PosteriorSummarizer
from imdac.output.plots.contours import free_names
from imdac.output.plots.figures import LARGE_N, VALID, literal, panels
from imdac.results.result import Result
from imdac.runtime.streams import stream

MOST_PARAMETERS, DRAWS, STRETCH = 8, 1000, 1.7
"""Each pair needs its own null, so only the first parameters are shown, over this multiple of their intervals."""
POINTS = {"free": 141, "by the likelihood": 31, "simulated": 13}
"""Along each side of a region's grid, by what one value of a contour costs."""


def _draws(result: Result) -> dict[str, Array] | None:
    """Return the flow's draws, if the data are one block and there is a flow."""
    (values, layout), model = (result.evidence.values, result.evidence.layout), result.model
    in_order = layout.covariates is None or model.size or model.series  # or else the covariates were shuffled
    if len(layout) > 1 or values is None or not in_order:
        return None
    with suppress(InputError):  # a saved fit may be without its emulator
        if isinstance(summarizer := result.summarizer(), Emulator | PosteriorSummarizer):
            thetas = summarizer.sample(values[None], layout.block_covariates[0], DRAWS, stream(0, "checks"))
            return summarizer.model.space.to_parameters(thetas[0])
    return None


def pairs(result: Result, level: float) -> Figure:
    """Contours on the diagonal, and regions below it."""
    inference, draws = result.valid, _draws(result)
    names = free_names(inference)[:MOST_PARAMETERS]
    cost = (
        "simulated" if not inference.calibration.tabulated else "by the likelihood" if result.by_likelihood else "free"
    )
    grids = [inference.marginal(name).grid(level, STRETCH, POINTS[cost]) for name in names]
    figure, flat = panels(len(names) ** 2, len(names), (2.4, 2.4), sharex="col")
    table = np.array(flat).reshape(len(names), -1)
    for place, (name, grid) in enumerate(zip(names, grids)):
        marginal, axes = inference.marginal(name), table[place, place]
        values = np.sort(np.r_[np.linspace(grid[0], grid[-1], 3 * len(grid)), marginal.peaks(), marginal.estimate])
        axes.plot(values, marginal.contour(values), color=VALID, lw=1.5)
        for piece in marginal.confidence_set(level):
            axes.plot(np.clip(piece, grid[0], grid[-1]), [1 - level] * 2, "k", lw=1.2, marker="|")
        axes.set(ylim=(0, 1.04), xlim=grid[[0, -1]], ylabel="possibility" if place == 0 else "")
        table[-1, place].set_xlabel(literal(name, 28))
        table[-1, place].locator_params(axis="x", nbins=4)
    for column, row in combinations(range(len(names)), 2):
        table[column, row].remove()
        axes, (x, y) = table[row, column], (grids[column], grids[row])
        contour = inference.joint_contour({names[column]: x, names[row]: y[:, None]})
        if draws is not None:
            axes.plot(draws[names[column]], draws[names[row]], ".", color=LARGE_N, ms=1.5, alpha=0.4, zorder=0)
        if contour.max() > 1 - level:
            axes.contourf(x, y, contour, [1 - level, 2], colors=[VALID], alpha=0.25)
        if contour.min() < 1 - level < contour.max():
            axes.contour(x, y, contour, [1 - level], colors=[VALID], linewidths=1)
        axes.set(ylim=y[[0, -1]], ylabel=literal(names[row], 28) if column == 0 else "")
    handles = [Line2D([], [], color=VALID, label=f"{100 * level:g}% region")]
    handles += [Line2D([], [], color=LARGE_N, marker=".", ls="none", label="draws, with no guarantee")] * (
        draws is not None
    )
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    cut = f", its first {len(names)} parameters" * (len(names) < len(free_names(inference)))
    figure.suptitle(f"{literal(result.model.name)} fit{cut} ({result.status})")
    return figure
