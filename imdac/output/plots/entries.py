"""Pictures of observations that have several entries, and of a user's check."""

from contextlib import suppress
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.diagnostics.own import Outcome
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.output.plots.figures import GREY, LARGE_N, VALID, legend, literal, panels
from imdac.results import replicas
from imdac.results.result import Result

MOST_CATEGORIES, MOST_ENTRIES = 8, 5
"""A second entry with no more values than the first number is a category. Of longer vectors, so many entries show."""
DRAWS = 20_000
"""Enough for a smooth histogram."""


def _fitted(result: Result) -> Array | None:
    """Return observations (N, k) from the fit; None if it cannot simulate, or if runs are dear."""
    with suppress(InputError):
        if not (result.diverged or result.model.most_runs):
            found = replicas.simulated(result, -(-DRAWS // result.evidence.n), result.options.seed)
            return found.reshape(-1, found.shape[-1])
    return None


def _by_category(values: Array, fitted: Array | None) -> Figure:
    categories, high = np.unique(values[:, 1]), np.quantile(values[:, 0], 0.995)
    edges = np.linspace(values[:, 0].min(), high, min(40, 6 + len(values) // 20))
    figure, grid = panels(len(categories), size=(3.8, 3), sharex=True, sharey=True)
    for axes, category in zip(grid, categories):
        shares = []
        for rows, label in [(values, "observed"), *([] if fitted is None else [(fitted, "fitted")])]:
            own = rows[rows[:, 1] == category, 0]
            heights = np.histogram(own, edges)[0] / len(rows) / np.diff(edges)
            axes.stairs(
                heights, edges, fill=rows is values, color=VALID if rows is values else LARGE_N, lw=1.6, label=label
            )
            shares.append(f"{len(own) / len(rows):.0%} {label}")
        axes.set(title=f"category {category:g}: {', '.join(shares)}", xlabel="first entry, such as a time")
    grid[0].set_ylabel("density, times the share")
    legend(figure, grid[0])
    return figure


def _in_pairs(values: Array, fitted: Array | None) -> Figure:
    pairs, values = list(combinations(range(min(values.shape[1], MOST_ENTRIES)), 2)), values[:SAMPLE_POINTS]
    figure, grid = panels(len(pairs), size=(3.2, 3))
    for axes, pair in zip(grid, pairs):
        if fitted is not None:
            axes.plot(*fitted[: max(2 * len(values), 500), pair].T, ".", color=GREY, alpha=0.3, ms=3, label="fitted")
        axes.plot(*values[:, pair].T, ".", color=VALID, ms=3, label="observed")
        axes.set(xlabel=f"entry {pair[0] + 1}", ylabel=f"entry {pair[1] + 1}")
    legend(figure, grid[0])
    return figure


def observed(result: Result) -> Figure:
    """Each category's share and its numbers; or other vectors' entries in pairs. Both are beside the fit's."""
    values = np.asarray(result.evidence.values)
    has_category = values.shape[1] == 2 and len(np.unique(values[:, 1])) <= MOST_CATEGORIES < len(
        np.unique(values[:, 0])
    )
    return (_by_category if has_category else _in_pairs)(values, _fitted(result))


def check(outcome: Outcome) -> Figure:
    """A statistic among those of data sets from the fit: as it is, and as it was ranked."""
    figure, grid = panels(2, size=(4.2, 3))
    shown = [(outcome.observed, outcome.simulated, literal(outcome.name))]
    shown.append((outcome.standardized[0], outcome.standardized[1:], "standardised, at each data set's own estimate"))
    for axes, (value, others, label) in zip(grid, shown):
        axes.hist(others, bins=20, color=GREY, alpha=0.6, label="data sets from the fit")
        axes.axvline(value, color=VALID, lw=2, label="the data")
        axes.set(xlabel=label)
    grid[0].set_ylabel("count")
    figure.suptitle(f"Check of {literal(outcome.name)}: p = {outcome.pvalue:.2g}")
    legend(figure, grid[0])
    return figure
