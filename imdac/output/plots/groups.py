"""The forest plots of groups that differ, and of a regression across sites."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array, invert
from emulators.likelihood.mixed import unpacked
from emulators.normal import normal_quantile
from imdac.diagnostics.site_regressions import SHARE
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.output.plots.contours import MOST_LABELS
from imdac.output.plots.figures import GREY, ROBUST, VALID, legend, literal, panels
from imdac.procedures.site_regressions import SiteRegressions
from imdac.results import groups
from imdac.results.result import Result

MOST_GROUPS = 300
"""Of more groups, so many are drawn, evenly spaced in the order of their first effect."""
BESIDE = 0.28
"""A site's own interval is drawn this far above its shrunken one."""


def _alone(summaries: Array, weights: Array) -> tuple[Array, Array]:
    """Return each site's own estimate (G,) of a coefficient, and its standard error. NaN if it cannot tell it."""
    estimates, information = unpacked(summaries)
    total = information.sum(axis=0)
    variances = weights @ invert(information + SHARE * total) @ weights
    is_told = variances < (weights @ invert(total) @ weights) / np.sqrt(SHARE)
    return np.where(is_told, estimates @ weights, np.nan), np.sqrt(variances)


def of_regressions(result: Result, level: float) -> Figure:
    """Each site's own large-n interval for each coefficient, above the combined one."""
    assert isinstance(result.of_sites, SiteRegressions)
    sites, z = result.evidence.sites, normal_quantile((1 + level) / 2)
    features = {name: each for name, each in result.model.space.features.items() if not callable(each.numerator)}
    summaries, places, every = (
        result.of_sites.observed(sites)[0, ..., :-1],
        -np.arange(len(sites)),
        -(-len(sites) // MOST_LABELS),
    )
    figure, grid = panels(len(features), columns=3, size=(3.0, 1.3 + 0.24 * min(len(sites), MOST_LABELS)), sharey=True)
    for axes, (name, feature) in zip(grid, features.items()):
        centres, errors = _alone(summaries, np.asarray(feature.numerator))
        low, centres, high = (
            feature.report(np.clip(centres + side * z * errors, *feature.bounds)) for side in (-1, 0, 1)
        )
        axes.hlines(places, low, high, colors="black", lw=1.3, label="by itself, approximate")
        axes.plot(centres, places, "o", color="black", ms=3.5)
        interval, estimate = result.valid.marginal(name).noted_interval(level)[0], result.valid.estimate[name]
        axes.plot(np.clip(interval, *axes.get_xlim()), [places[-1] - 1.5 * every] * 2, color=VALID, lw=2.5)
        axes.plot(estimate, places[-1] - 1.5 * every, "D", color=VALID)
        axes.axvline(estimate, color=GREY, lw=0.8, zorder=0)
        axes.set_yticks(
            [*places[::every], places[-1] - 1.5 * every],
            [*(literal(each.name, 28) for each in sites[::every]), "combined"],
        )
        axes.set(xlabel=literal(name), ylim=(places[-1] - 2.3 * every, 0.8 * every))
        axes.locator_params(axis="x", nbins=4)
    pvalue = result.checks["sites agree"].pvalue
    figure.suptitle(f"{100 * level:g}% intervals, {result.status}; test that the sites agree: p = {pvalue:.3g}")
    legend(figure, grid[0])
    return figure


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
        alone = _alone(cast(LikelihoodRatio, valid.ranking).values[0], weights) if effects.by_summaries else None
        kinds = [(alone, BESIDE, GREY, "by itself"), (shrunken, 0, "black", "shrunken, approximate")]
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
