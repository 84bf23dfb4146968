"""Whether a regression's residuals change along any covariate, and whether one far row decides the fit."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.regression import Likelihood
from emulators.likelihood.zeros import ZERO
from emulators.networks.series_encoding import rank_scores
from emulators.normal import normal_quantile
from imdac.diagnostics import levels
from imdac.diagnostics.check import Check, largest_unexplained
from imdac.formulas.parsing import quoted
from imdac.formulas.variables import Variable
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.observations.checked import Observations
from imdac.observations.far_rows import far_row, leverages, row_in_words

PATTERN, NO_DECIDING_ROW = "pattern in the residuals", "no deciding row"
FEW_VALUES = 4
"""A covariate with no more values than this is looked at value by value, since a cubic would say no more."""
MOST_PAIRED = 8
"""Interactions are looked for among so many covariates. Their number grows with the square."""
SPREAD_LEVERAGE, FITTED_EXACTLY = 0.6, 0.97
"""A row with leverage h in the spread's formula gains about h / (4 (1 - h)) in log likelihood if the fit passes through
it with no spread. Past the first of these that spoils the intervals. A row with the second leverage in the first
parameter's formula, weighted by the rows' fitted precision, is fitted so."""
DRAWS = 64
"""A row's precision is the variance of its score among so many simulations."""


class Direction(NamedTuple):
    """Weights (n,) for the residuals, or for their squares if it is about their `spread`; and the covariates behind."""

    weights: Array
    spread: bool
    names: tuple[str, ...]


def _powers(x: Array) -> list[Array]:
    """Return Hermite's polynomials of degrees 1 to 3, in standardised values (n,)."""
    x = (x - x.mean()) / (x.std() + 1e-300)
    return [x, x**2 - 1, x**3 - 3 * x]


def _directions(fitted: Array, variables: dict[str, Variable], rows: Array) -> Iterator[Direction]:
    """Yield the directions to look in. A covariate enters by its ranks, so that no one row can hide the others."""
    lines = {}
    for name, own in variables.items():
        distinct, which, counts = np.unique(own.values[rows], return_inverse=True, return_counts=True)
        if own.levels is not None or len(distinct) <= FEW_VALUES:
            in_level = in_spread = [(which == place) - count / len(rows) for place, count in enumerate(counts)]
        else:
            in_level = _powers(normal_quantile((np.cumsum(counts) - counts / 2) / len(rows))[which])
            in_spread = in_level[:2]
        yield from (Direction(weights, False, (name,)) for weights in in_level)
        yield from (Direction(weights, True, (name,)) for weights in in_spread)
        lines[name] = in_level[:FEW_VALUES] if own.levels is not None else in_level[:1]
    for first, second in combinations(list(lines)[:MOST_PAIRED], 2):
        yield from (Direction(a * b, False, (first, second)) for a in lines[first] for b in lines[second])
    line, square, cube = _powers(fitted)
    yield from (Direction(square, False, ()), Direction(cube, False, ()))
    yield from (Direction(line, True, ()), Direction(square, True, ()))


def check_pattern(
    likelihood: Likelihood, observed: Observations, rows: Array, theta: Array, residuals: Array, shapes: Array
) -> list[Check]:
    """Rank the first data set's residuals (r, n) at some rows by their strongest pattern, among the simulated ones.

    One test covers every covariate, pair of covariates and the fitted values, so its level does not grow with them.
    """
    if not any(predictor.has_terms for predictor in likelihood.predictors.values()):
        return []
    variables = observed.variables.columns if observed.variables else {}
    fitted = likelihood.predictor(likelihood.family.parameters[0], theta)[0] + np.zeros(len(rows))
    directions = list(_directions(fitted, variables, rows))
    scores = rank_scores(np.ascontiguousarray(residuals)).astype(float)
    weights = np.column_stack([each.weights / (np.linalg.norm(each.weights) + 1e-300) for each in directions])
    measures = np.where([each.spread for each in directions], (scores**2 - 1) @ weights, scores @ weights)
    pvalue, sizes = largest_unexplained(measures, shapes)
    if pvalue > levels.PATTERN:
        return [Check(PATTERN, pvalue, None)]
    named = [place for place, each in enumerate(directions) if each.names or not variables]
    strongest = directions[max(named, key=sizes.__getitem__)]
    found, remedy = _in_words(strongest, likelihood, observed)
    return [Check(PATTERN, pvalue, f"{found} (p = {pvalue:.3g}). {remedy}")]


def _in_words(direction: Direction, likelihood: Likelihood, observed: Observations) -> tuple[str, str]:
    """Return what was found, and what to do."""
    family, variables = likelihood.family, observed.variables
    if variables is None:
        return f"The residuals change along the fitted {family.parameters[0]}", "Look at their plot."
    names = " and ".join(direction.names)
    term = ":".join(map(quoted, direction.names))
    for name in direction.names:
        if (row := far_row(variables.columns[name])) is not None:
            return f"The residuals change along {name}", _far_remedy(observed, name, row)
    if direction.spread:
        owner = family.scale if family.location else next(iter(family.parameters[1:]), None)
        remedy = f"Add {term} to a formula for {owner}, as in '{owner} ~ {term}'."
        return f"The residuals' spread changes with {names}", remedy if owner else "Take a family with a free spread."
    if len(direction.names) > 1:
        return f"The residuals show an interaction of {names}", f"Add the term {term}."
    own = variables.columns[names]
    if own.levels is not None or len(np.unique(own.values)) <= FEW_VALUES:
        return f"The residuals differ between the values of {names}", f"Add C({term}) to the first formula."
    return f"The residuals bend along {names}", f"Give it a spline in the first formula, such as bs({term}, df=4)."


def _far_remedy(observed: Observations, name: str, row: int) -> str:
    return (
        f"{row_in_words(observed, name, row)} Mend that value if it is mistyped; otherwise transform {name}, as by its "
        "logarithm, or leave the row out."
    )


def check_far_rows(
    likelihood: Likelihood, observed: Observations, theta: Array, rng: np.random.Generator
) -> list[Check]:
    """Fail an estimate (1, p) that passes through one far row, and has shrunk that row's spread to next to nothing."""
    first, *others = likelihood.predictors
    others = [name for name in others if likelihood.predictors[name].has_slopes and name != ZERO]
    if observed.variables is None or not others:
        return []
    leverage = {
        name: leverages(likelihood.design.covariates[:, likelihood.predictors[name].columns]) for name in others
    }
    owner = max(others, key=lambda name: leverage[name].max())
    if not len(far := np.flatnonzero(leverage[owner] > SPREAD_LEVERAGE)):
        return [Check(NO_DECIDING_ROW, None, None)]
    rows = np.union1d(far, np.arange(0, likelihood.n, 1 + likelihood.n // SAMPLE_POINTS))
    some, thetas = replace(likelihood, dependence=None).take(rows), theta.repeat(DRAWS, axis=0)
    scores = some.terms(some.marked(some.draw(rng, thetas)), some.rows(thetas))[1][0]
    precision = np.nan_to_num(np.mean(scores.astype(float) ** 2, axis=0), nan=1e100, posinf=1e100)
    weighted = (np.linalg.qr(some.matrix(first) * np.sqrt(precision)[:, None]).Q ** 2).sum(axis=1)[np.isin(rows, far)]
    row, columns = int(far[weighted.argmax()]), observed.variables.columns
    in_formula = sorted({name for names in observed.variables.uses[owner] for name in names})
    name = max(in_formula, key=lambda name: abs(_powers(columns[name].values)[0][row]))
    warning = (
        f"The fit passes through one row, which nearly decides its own {owner} too, so the intervals may miss. "
        f"{_far_remedy(observed, name, row)} Or give {owner} a simpler formula."
    )
    return [Check(NO_DECIDING_ROW, None, warning if weighted.max() > FITTED_EXACTLY else None)]
