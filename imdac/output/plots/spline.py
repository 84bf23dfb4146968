"""Plots of a scale that varies in time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from imdac.columns.times import positions
from imdac.output.plots.figures import LARGE_N, VALID, legend, panels
from imdac.results.result import Result


def _plain_log_axis(axis: Any) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def scale(result: Result, level: float) -> Figure:
    """The scale curve, with pointwise intervals and the simultaneous band."""
    figure, (axes,) = panels(1, size=(9, 3.6))
    for simultaneous, alpha, name in ((True, 0.15, "band for the whole curve"), (False, 0.3, "interval for each time")):
        curve = result.valid.curve.table(level, simultaneous)
        axes.fill_between(
            curve.time, curve.low, curve.high, color=VALID, alpha=alpha, lw=0, label=f"{100 * level:g}% {name}"
        )
    axes.plot(curve.time, curve.estimate, color=VALID, lw=2, label="estimate")
    axes.set(ylabel="scale", yscale="log", title=f"The scale over time, {result.status}")
    _plain_log_axis(axes.yaxis)
    legend(figure, axes)
    return figure


def basis(result: Result, level: float) -> Figure:
    """The B-splines at the observed times."""
    time = np.unique(np.asarray(result.evidence.time))
    figure, (axes,) = panels(1, size=(9, 2.8))
    for index, column in enumerate(result.model.basis(positions(time)).T, 1):  # type: ignore[attr-defined]
        axes.plot(time, column, label=f"b{index}")
    axes.set_ylabel("basis function")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def months(result: Result, level: float) -> Figure:
    """Each day's contour of the scale, by month; or by twelfth of the span, for other series than a year of dates."""
    curve = result.valid.curve.table(level)
    time = curve.time.to_numpy()
    labels = time.astype("datetime64[M]").astype(str) if time.dtype.kind == "M" else None
    if labels is None or not 3 <= len(set(labels)) <= 16:
        labels = np.char.mod("part %02d of 12", np.minimum(positions(time) * 12, 11).astype(int) + 1)
    figure, grid = panels(len(set(labels)), size=(2.7, 1.9), sharex=True, sharey=True)
    for axes, label in zip(grid, np.unique(labels)):
        rows = curve[labels == label]
        rows = rows.iloc[:: -(-len(rows) // 31)]
        for inference, colour, name in ((result.large_n, LARGE_N, "large-n"), (result.valid, VALID, result.status)):
            own = inference.curve.table(level, time=rows.time)
            values = own.estimate.to_numpy()[:, None] * (own.high / own.estimate).to_numpy()[:, None] ** np.linspace(
                -1.6, 1.6, 41
            )
            lines = axes.plot(
                values.T, inference.curve.contour(values, time=rows.time).T, color=colour, lw=0.5, alpha=0.5
            )
            lines[0].set_label(name)
        axes.set(title=label, xscale="log", ylim=(0, 1.04))
    _plain_log_axis(grid[0].xaxis)
    figure.suptitle("Contours of each day's scale")
    figure.supylabel("possibility")
    legend(figure, grid[0])
    return figure
