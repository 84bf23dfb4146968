"""The forest plot of groups that differ."""

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array
from emulators.likelihood.mixed import OfSummaries, unpacked
from emulators.normal import normal_quantile
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.output.plots.contours import MOST_LABELS
from imdac.output.plots.figures import GREY, ROBUST, VALID, legend, literal, panels
from imdac.results import groups
from imdac.results.result import Result

MOST_GROUPS = 300
"""Of more groups, so many are drawn, evenly spaced in the order of their first effect."""
BESIDE = 0.28
"""A site's own interval is drawn this far above its shrunken one."""


def _alone(result: Result, weights: Array) -> tuple[Array, Array] | None:
    """Return each site's own estimate (G,) of a coefficient, and its standard error, if the sites all have them."""
    ranking = result.valid.ranking
    if not isinstance(ranking, LikelihoodRatio) or not isinstance(ranking.likelihood, OfSummaries):
        return None
    estimates, information = unpacked(ranking.values[0])
    units = np.sqrt(np.einsum("gii->i", information))
    if np.linalg.matrix_rank(information / np.outer(units, units)).min() < len(weights):
        return None
    return estimates @ weights, np.sqrt(weights @ np.linalg.inv(information) @ weights)


def forest(result: Result, level: float) -> Figure:
    """Each group's shrunken value of each coefficient that varies, above their mean and a new group's interval."""
    effects, found, valid = groups.effects_of(result.model), groups.seen(result.valid), result.valid
    count, z = len(effects.labels), normal_quantile((1 + level) / 2)
    rows = np.arange(count) if count <= MOST_LABELS else np.argsort(found.effects[:, 0])[:: -(-count // MOST_GROUPS)]
    every, places = -(-len(rows) // MOST_LABELS), -np.arange(len(rows))
    below = places[-1] - every * np.array([1.5, 2.5])
    figure, grid = panels(
        len(effects), size=(2.8 + 3 / len(effects), 1.7 + 0.24 * min(count, MOST_LABELS)), sharey=True
    )
    for axes, name, loading in zip(grid, effects.names, effects.loadings.T):
        feature = result.model.space.features.get(name)
        is_linear = feature is not None and not callable(feature.numerator)
        weights = np.asarray(feature.numerator)[effects.fixed] if feature and is_linear else loading
        shown = feature.report if feature and is_linear else np.asarray
        shrunken = found.thetas @ weights, np.sqrt(weights @ found.covariances @ weights)
        kinds = [(_alone(result, weights), BESIDE, GREY, "by itself"), (shrunken, 0, "black", "shrunken, approximate")]
        for pair, height, colour, label in kinds:
            if pair is not None:
                centres, errors = (each[rows] for each in pair)
                ends = shown(centres - z * errors), shown(centres + z * errors)
                axes.hlines(places + height, *ends, colors=colour, lw=1.3 / every**0.5, label=label)
                axes.plot(shown(centres), places + height, "o", color=colour, ms=3.5 / every**0.5)
        if is_linear:
            intervals = (
                valid.marginal(name).noted_interval(level)[0],
                groups.for_a_new_group(valid, name, level, result.options.seed),
            )
            low, high = axes.get_xlim()
            for interval, place, colour in zip(intervals, below, (VALID, ROBUST)):
                drawn = np.clip(interval, 3 * low - 2 * high, 3 * high - 2 * low)
                axes.plot(drawn, [place] * 2, color=colour, lw=2.5, ls="-" if (drawn == interval).all() else ":")
            axes.plot(valid.estimate[name], below[0], "D", color=VALID)
            axes.axvline(valid.estimate[name], color=GREY, lw=0.8, zorder=0)
        labels = [*(literal(effects.labels[row], 28) for row in rows[::every]), "their mean", "a new one"]
        axes.set_yticks([*places[::every], *below], labels)
        axes.set(xlabel=literal(name), ylim=(below[-1] - every, every))
        axes.locator_params(axis="x", nbins=5)
    grid[0].set_ylabel(literal(effects.column))
    figure.suptitle(f"{100 * level:g}% intervals, {result.status}")
    legend(figure, grid[0])
    return figure
