"""Plots of binary, count and survival data beside their fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from emulators.families import from_scipy
from emulators.families.counts import CountFamily
from emulators.likelihood.censoring import KaplanMeier
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import Likelihood
from emulators.models.family import ContinuousFamily
from emulators.models.quantity import MEAN
from imdac.formulas.variables import At, Variable, Variables
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.output.plots.answers import View, first_number, slant_dates, title_at
from imdac.output.plots.data import data_label
from imdac.output.plots.figures import GREY, LARGE_N, ROBUST, VALID, literal, panels
from imdac.results import curves
from imdac.results.result import Result
from imdac.results.rows import variables_of

MOST_SHARES, TRIALS_IN_A_SHARE = 20, 5
"""A covariate with more values than the first is cut into bins, each with about so many trials at least."""
MOST_BARS, RARE = 40, 0.995
"""A rootogram has at most so many bars, which reach this quantile of the counts. The last holds all the larger ones."""
COLOURS = (VALID, LARGE_N, ROBUST, "#2a9d8f", "#6a4c93", "#444444")
"""Of survival curves. A covariate with more values than these is cut into thirds."""
POINTS = 120
"""Enough for a smooth curve."""


def likelihood_of(result: Result) -> Likelihood | None:
    """Return the likelihood of the rows that a regression keeps, if it has any."""
    model, design, values = result.model, result.evidence.layout.design, result.evidence.values
    if not isinstance(model, RegressionModel) or design is None or values is None or model.observation_shape:
        return None
    return model.likelihood(design.take(slice(len(values))))


def _kept(result: Result) -> tuple[Likelihood, Array]:
    likelihood = likelihood_of(result)
    assert likelihood is not None
    return likelihood, np.asarray(result.evidence.values)


def _chances_up_to(likelihood: Likelihood, theta: Array, rows: Array, values: Array) -> Array:
    """Return the mean chance (k,), among some rows, of an observation up to each of some values (k,)."""
    from scipy.special import ndtr

    rows = rows[:: 1 + len(rows) // SAMPLE_POINTS]
    if likelihood.effects is not None:  # average over new groups too
        likelihood, rows = (
            replace(likelihood, design=replace(likelihood.design, groups=None)),
            np.resize(rows, SAMPLE_POINTS),
        )
    some = likelihood.take(rows)
    at = some.random_rows(np.random.default_rng(0), theta[None])
    with np.errstate(all="ignore"):
        scores = some.family.true_score(some.standardized(values[:, None] + np.zeros(some.n), at), at.shape)
    if scores is None:
        raise InputError(f"This plot needs the distribution function of {some.family.name}, which has no formula.")
    return ndtr(scores).mean(axis=1)


def _bins(variable: Variable, count: int, trials: Array) -> Array:
    """Return each row's bin (n,): its own value, or else one of about equal size."""
    distinct, which = np.unique(variable.values[:count], return_inverse=True)
    if variable.levels is not None or (len(distinct) <= MOST_SHARES and trials.sum() >= 2 * len(distinct)):
        return which
    bins, totals = np.clip(trials.sum() // TRIALS_IN_A_SHARE, 2, MOST_SHARES), np.bincount(which, trials)
    return np.unique((bins * (np.cumsum(totals) - totals / 2) // totals.sum())[which], return_inverse=True)[1]


def _finely(variables: Variables, name: str, at: At) -> At:
    """Fill in between a few doses, unless the formula makes a factor of them, or `at` lists some."""
    own = variables.columns.get(name)
    if (
        own is None
        or own.levels
        or own.dated
        or name in (at or ())
        or not 2 < len(np.unique(own.values)) < curves.SIMULATED_POINTS
    ):
        return at
    between = np.linspace(own.low, own.high, curves.POINTS)
    try:
        variables.matrices(
            {other: value.repeat(len(between)) for other, value in variables.typical().items()} | {name: between}
        )
    except InputError:
        return at
    return {**(at or {}), name: between}


def probability(result: Result, level: float, view: View) -> Figure:
    """The chance of a success along one covariate, with its intervals, over the observed shares."""
    (likelihood, successes), variables = _kept(result), variables_of(result.valid)
    name = view.along or first_number(variables)
    path, found = curves.intervals_along(result.valid, MEAN, name, _finely(variables, name, view.at), level)
    own, trials = variables.columns[path.name], likelihood.design.trials
    trials = np.ones(len(successes)) if trials is None else trials
    bins = _bins(own, len(successes), trials)
    totals = np.array(
        [np.bincount(bins, each) for each in (trials, trials * own.values[: len(bins)], successes)], float
    )
    sizes, places, counts = totals[:, totals[0] > 0]
    x, places = (each if own.levels else own.as_given(each) for each in (path.values, places / sizes))

    figure, (axes,) = panels(1, size=(7, 4))
    label = f"{100 * level:g}% interval"
    if own.levels:
        axes.vlines(x + 0.08, *found.T[1:], color=VALID, label=label)
        axes.plot(x + 0.08, found[:, 0], "s", color=VALID, label="fitted")
        axes.set_xticks(x, [literal(each, 20) for each in own.as_given(x)])
        axes.set_xlim(-0.5, len(x) - 0.5)
    else:
        axes.fill_between(x, *found.T[1:], color=VALID, alpha=0.2, lw=0, label=f"{label} at each point")
        axes.plot(x, found[:, 0], color=VALID, lw=2, label="fitted")
    areas = 10 + 70 * sizes / sizes.max()
    axes.scatter(places, counts / sizes, areas, GREY, zorder=3, label="observed share, by its trials")
    axes.set(xlabel=literal(path.name), ylabel="chance of a success", ylim=(-0.04, 1.04))
    axes.set_title(title_at(result, data_label(result), path.held))
    slant_dates(axes, x)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def rootogram(result: Result, level: float) -> Figure:
    """The root of each count's frequency, hanging from the root of its fitted one (Tukey, 1977)."""
    likelihood, counts = _kept(result)
    first, last = np.quantile(counts, [1 - RARE, RARE], method="nearest")
    first = 0 if first < MOST_BARS else first
    width = np.ceil((last - first + 2) / MOST_BARS)
    starts = np.arange(first, last + 1 + width, width)
    below = _chances_up_to(likelihood, result.valid.theta, np.arange(len(counts)), starts[1:] - 1)
    fitted = np.sqrt(len(counts) * np.maximum(np.diff(np.r_[0, below, 1]), 0))
    observed = np.sqrt(np.bincount(np.searchsorted(starts[1:], counts, side="right"), minlength=len(starts)))
    middles = starts + (width - 1) / 2

    figure, (axes,) = panels(1, size=(7, 3.8))
    axes.bar(middles, observed, 0.85 * width, fitted - observed, color=GREY, alpha=0.5, label="observed")
    axes.plot(middles, fitted, "o-", color=VALID, ms=4, label="fitted")
    axes.axhline(0, color="black", lw=0.8)
    axes.set(xlabel=f"{data_label(result)} (the last bar holds all larger counts)", ylabel="root of the frequency")
    axes.locator_params(axis="x", integer=True)
    axes.set_title(title_at(result, "Hanging rootogram", {}))
    axes.legend(frameon=False)
    return figure


def _groups(result: Result, along: str | None, count: int) -> dict[str, Array]:
    """Return the rows of each curve, by its label."""
    if result.valid.variables is None and along is None:
        return {"all": np.arange(count)}
    columns = variables_of(result.valid).columns
    few = [name for name, own in columns.items() if len(np.unique(own.values)) <= len(COLOURS)]
    name = along or next(iter([*few, *columns]))
    require_choice("covariate", name, columns)
    own, values = columns[name], columns[name].values[:count]
    if name in few or own.levels is not None:
        return {f"{name} = {own.in_words(each)}": np.flatnonzero(values == each) for each in np.unique(values)}
    thirds = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
    groups = [np.flatnonzero(thirds == each) for each in np.unique(thirds)]
    return {
        f"{name} = {own.in_words(values[rows].min())} to {own.in_words(values[rows].max())}": rows for rows in groups
    }


def _kaplan_meier(axes: Any, values: Array, marks: Array, start: float, colour: str) -> None:
    """Draw the share of values above each one. Values that are censored below are mirrored for it."""
    side = -1 if (marks < 0).any() else 1
    curve, points = KaplanMeier.of(side * values, marks == 0), np.r_[start, np.unique(values)]

    def above(points: Array) -> Array:
        return curve.at(points) if side > 0 else 1 - curve.at(np.nextafter(-points, -np.inf))

    points = points if side > 0 else points[1:]
    axes.step(points, above(points), where="post", color=colour, lw=1)
    axes.plot(values[marks != 0], above(values[marks != 0]), "|", color=colour, ms=10)


def survival(result: Result, level: float, view: View) -> Figure:
    """Each group's Kaplan-Meier curve, under the mean of its rows' fitted survival curves."""
    likelihood, values = _kept(result)
    marks = likelihood.scheme.marks(values)
    marks = np.zeros(len(values)) if marks is None else marks
    start = 0.0 if likelihood.family.location is None else values.min() - 0.05 * np.ptp(values)
    points = np.linspace(start, values.max() + 0.03 * (values.max() - start), POINTS + 1)[1:]
    figure, (axes,) = panels(1, size=(7.5, 4))
    for place, (label, rows) in enumerate(_groups(result, view.along, len(values)).items()):
        colour = COLOURS[place % len(COLOURS)]
        fitted = 1 - _chances_up_to(likelihood, result.valid.theta, rows, points)
        axes.plot(points, fitted, color=colour, lw=2, alpha=0.8, label=literal(label, 40))
        _kaplan_meier(axes, values[rows], marks[rows], start, colour)
    axes.plot([], [], color=GREY, lw=1, label="Kaplan-Meier")
    axes.plot([], [], "|", color=GREY, ms=10, label="censored" if marks.any() else None)
    axes.set(xlabel=data_label(result), ylabel="chance of a larger value", ylim=(-0.03, 1.03))
    axes.set_title(title_at(result, "Fitted survival", {}))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def has_survival(result: Result) -> bool:
    """Whether a fit is of continuous values that are censored on one side at most, as Kaplan-Meier's curve needs."""
    likelihood = likelihood_of(result)
    if likelihood is None or not isinstance(likelihood.family, ContinuousFamily) or likelihood.family.checksum:
        return False
    marks = likelihood.scheme.marks(np.asarray(result.evidence.values))
    return marks is None or marks.min() >= 0 or marks.max() <= 0


def has_rootogram(result: Result) -> bool:
    """Whether a fit is of counts that may be more than one, with a formula for their law."""
    likelihood = likelihood_of(result)
    if likelihood is None or not isinstance(likelihood.family, CountFamily | from_scipy.Family):
        return False
    return likelihood.family.discrete and not likelihood.is_binary
