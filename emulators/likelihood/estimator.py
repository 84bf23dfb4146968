"""The maximum likelihood estimator of a regression. It is a function of the data alone, and follows their units."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, solve
from emulators.likelihood import climbing
from emulators.likelihood.dependence import PARTIAL_CORRELATION
from emulators.likelihood.information import (
    expectation_is_exact,
    expected_information,
    observed_information,
    weighted_products,
)
from emulators.likelihood.mixed import OfSummaries
from emulators.likelihood.regression import Likelihood, Rows
from emulators.likelihood.zeros import without_zeros
from emulators.models.family import LEAST_LOG_DENSITY, Family, HasFirstGuess

TOLERANCE = 0.01
"""A maximisation ends when a step promises less log likelihood than this. That last step is still taken."""
FAR_WITH_EFFECTS = 0.3
"""The information changes quickly with a variance, so it is found anew until a step promises less than this."""
START_TOLERANCE = 6.0
"""The same for the start of a series."""
MOST_REWEIGHTINGS, SETTLED = 40, 0.2
"""The start's robust regression stops when no fitted value moves by this share of the residuals' spread."""
MARKED_WEIGHT = 1e-6
"""There, zeros and censored values have this weight, which decides only what the other values cannot."""
POINTS_PER_RUN = 2**16
"""Observations whose likelihood is evaluated at once: few enough to stay in the processor's cache."""
REFERENCE_DRAWS = 1001
"""A family's own median and spread, at its typical shape, are those of this many draws."""
OTHER_STARTS = 64
"""So many shapes are tried for data that are all but impossible where the first climb ended."""


class Maximum(NamedTuple):
    """m data sets at their estimates, in standard units. In the data's own, an estimate is offset + factor * top."""

    values: Array  # (m, n), marked
    top: Array  # (m, p)
    height: Array  # (m,)
    information: Array  # (m, p, p)
    offset: Array  # (m, p)
    factor: Array  # (m, p)


def _median(values: Array, exact: Array | None = None) -> Array:
    """Return the medians (m, 1) of all the values, or of the `exact` ones. That of none is zero."""
    if exact is None:
        return np.partition(values, values.shape[1] // 2, axis=1)[:, values.shape[1] // 2, None]
    count, ordered = exact.sum(axis=1, keepdims=True), np.sort(np.where(exact, values, np.inf))
    return np.where(count > 0, np.take_along_axis(ordered, count // 2, axis=1), 0)


def _spread(residuals: Array, exact: Array | None = None) -> Array:
    """Return the median absolute residual (m, 1); or, if most are zero, the mean one."""
    sizes = np.abs(residuals)
    median, mean = _median(sizes, exact), sizes.mean(axis=1, keepdims=True)
    return np.where(median > 0, median, np.where(mean > 0, mean, 1))


def _robust_regression(values: Array, design: Array, exact: Array | None) -> tuple[Array, Array]:
    """Return Huber's coefficients (m, q) of the `exact` values, by reweighted least squares, and all residuals (m, n).

    A start with zero slopes would be quicker. But it would not follow the slopes, and the null distribution would then
    depend on them.
    """
    if design.shape[1] == 1:
        return _median(values, exact), values - _median(values, exact)

    def least_squares(weights: Array, values: Array) -> Array:
        products = weighted_products(weights, design, design)
        products *= 1 + 1e-12 * np.eye(design.shape[1])
        return solve(products, ((weights * values) @ design)[..., None])[..., 0]

    if exact is None:
        coefficients = solve(design.T @ design, (values @ design).T).T
    else:
        coefficients = least_squares(exact + MARKED_WEIGHT, values)
    residuals, rows = values - coefficients @ design.T, np.arange(len(values))
    for _ in range(MOST_REWEIGHTINGS):
        own, counted = residuals[rows], None if exact is None else exact[rows]
        spread = _spread(own, counted)
        weights = spread / np.maximum(np.abs(own), spread)
        change = least_squares(weights if counted is None else weights * (counted + MARKED_WEIGHT), own)
        moves = change @ design.T
        coefficients[rows], residuals[rows] = coefficients[rows] + change, own - moves
        if not len(rows := rows[np.abs(moves).max(axis=1) > SETTLED * spread[:, 0]]):
            break
    return coefficients, residuals


def _typical_shape(family: Family) -> dict[str, Array]:
    """Return the shape to start from, on the links' scales."""
    return {
        name: scale.working(np.array(family.typical[name]))
        if name in family.typical
        else np.array(np.mean(scale.bounds))
        for name, scale in family.shapes.items()
    }


def _standardize(likelihood: Likelihood, values: Array) -> Array:
    """Return the thetas (m, p) that stand for the units of data sets (m, n)."""
    family, predictors, offsets = likelihood.family, likelihood.predictors, likelihood.design.offsets
    units, marks = np.zeros((len(values), likelihood.space.n_parameters)), likelihood.scheme.marks(values)
    exact = None if marks is None else marks == 0
    if family.location:
        scale, residuals = predictors[str(family.scale)], values - offsets.get(family.location, 0)
        if len(places := predictors[family.location].coordinates):
            units[:, places], residuals = _robust_regression(residuals, likelihood.matrix(family.location), exact)
        if scale.intercept is not None:
            spread = _spread(residuals * np.exp(-offsets.get(str(family.scale), 0)), exact)
            units[:, scale.intercept] = np.log(spread[:, 0])
    elif family.scale and len(places := predictors[family.scale].coordinates):
        logs = np.log(np.where(values == 0, _spread(values, exact), np.abs(values))) - offsets.get(family.scale, 0)
        units[:, places] = _robust_regression(logs, likelihood.matrix(family.scale), exact)[0]
    return units


def _log_unit(likelihood: Likelihood, units: Array) -> Array:
    """Return the logs (m, n or 1) of what data are divided by, in the standard units of these thetas (m, p)."""
    return likelihood.linear_part(likelihood.family.scale, units) + (likelihood.known_log_unit or 0)


def in_units_of(likelihood: Likelihood, values: Array, units: Array) -> Array:
    """Return data sets (m, n) as the `standard` likelihood takes them, in the units of these thetas (m, p)."""
    rows = Rows(likelihood.predictor(likelihood.family.location, units), _log_unit(likelihood, units), [], [])
    return likelihood.marked(values, likelihood.standardized(values, rows).astype(likelihood.family.precision))


@lru_cache(maxsize=32)
def _typical_parameters(family: Family) -> Array:
    """Return those (J,), on their links' scales, at which the typical shape has a median of 0 and a spread of 1."""
    working, others = _typical_shape(family), without_zeros(family)
    if not family.scale:
        return np.array(list(working.values()))
    shape = [scale.reported(np.full((1, 1), working[name])) for name, scale in others.shapes.items()]
    draws = others.draw(np.random.default_rng(0), shape, (1, REFERENCE_DRAWS))
    median = _median(draws).item() if family.location else 0
    spread = _spread(draws - median).item()
    return np.array([*[-median / spread] * bool(family.location), -np.log(spread), *working.values()])


def _from_parameters(likelihood: Likelihood, parameters: Array) -> Array:
    """Return standard thetas (m, p), given parameters (m, J) for data that any offset in the scale has left."""
    of_scale = np.array(list(likelihood.predictors)) == likelihood.family.scale
    return likelihood.constant_theta(parameters + of_scale * likelihood.mean_offsets)


def typical_theta(likelihood: Likelihood, m: int) -> Array:
    """Return thetas (m, p) at which the family's typical shape has the median and the spread of standardised data."""
    return _from_parameters(likelihood, np.tile(_typical_parameters(likelihood.family), (m, 1)))


def _start(likelihood: Likelihood, standard: Array) -> Array:
    """Return the thetas (m, p) from which the likelihoods of marked, standardised data sets are maximised."""
    family, guess = likelihood.family, None
    if isinstance(family, HasFirstGuess):
        all_exact, offset = standard.ndim == 2, likelihood.design.offsets.get(str(family.scale), np.zeros(1))
        x = (standard if all_exact else standard[..., 0]) * np.exp(-offset).astype(family.precision)
        guess = family.first_guess(x, all_exact)
    start = typical_theta(likelihood, len(standard)) if guess is None else _from_parameters(likelihood, guess)
    start = likelihood.with_first_spreads(standard, start)
    return start if likelihood.dependence is None else _series_start(likelihood, standard, start)


def _series_start(likelihood: Likelihood, standard: Array, start: Array) -> Array:
    """Fit the data as if they were independent, and take rho from the residuals.

    The series' own likelihood can have other peaks, where a poor marginal law is made up for by a rho near one.
    """
    assert likelihood.dependence is not None
    independent = replace(likelihood, dependence=None)
    theta = climbing.climb(
        problem_of(independent, standard), start, expected_information(independent, start), START_TOLERANCE
    ).theta
    scores = np.nan_to_num(likelihood.residuals(np.random.default_rng(0), standard, theta.astype(standard.dtype)))
    strides = np.diff(likelihood.dependence.steps)
    adjacent = (strides == strides.min()) / (strides == strides.min()).sum()
    rho = (scores[:, 1:] * scores[:, :-1]) @ adjacent / ((scores**2).mean(axis=1) + 1e-30)
    theta[:, likelihood.partials.start] = PARTIAL_CORRELATION.working(np.clip(rho, *PARTIAL_CORRELATION.ends))
    return np.clip(theta, *likelihood.space.bounds)


def problem_of(likelihood: Likelihood | OfSummaries, values: Array, which: Array | None = None) -> climbing.Problem:
    """Return the problem of data sets (m, n) under a `standard` likelihood. Its rows are those, or `which` of them."""

    def in_runs(rows: Array) -> list[slice]:
        step = max(1, POINTS_PER_RUN // likelihood.n)
        return [slice(start, start + step) for start in range(0, max(len(rows), 1), step)]

    def objective(rows: Array, theta: Array) -> tuple[Array, Array]:
        own = rows if which is None else which[rows]
        heights, gradients = zip(*(likelihood(values[own[run]], theta[run]) for run in in_runs(rows)))
        return np.concatenate(heights), np.concatenate(gradients)

    problem = climbing.Problem(
        objective, lambda _, theta: expected_information(likelihood, theta), likelihood.space.bounds
    )
    if likelihood.effects is None:
        return problem

    def information(rows: Array, theta: Array) -> Array:
        own = rows if which is None else which[rows]
        return np.concatenate([expected_information(likelihood, theta[run], values[own[run]]) for run in in_runs(rows)])

    unlimited = slice(None) if isinstance(likelihood, OfSummaries) else likelihood.effects.variances
    return problem._replace(information=information, far=FAR_WITH_EFFECTS, unlimited=unlimited)


def _from_best_start(likelihood: Likelihood, values: Array, theta: Array) -> climbing.Top:
    """Climb again, from the best of some thetas (m, p) and of shapes all over the ranges.

    Where the data are so unlikely that their density underflows, the likelihood is flat, and shows no way up.
    """
    problem, rows = problem_of(likelihood, values), np.arange(len(values))
    family = likelihood.family
    ranges = np.array([family.studied.get(name, scale.bounds) for name, scale in family.shapes.items()])
    others = likelihood.constant_theta(
        np.random.default_rng(0).uniform(ranges[:, 0], ranges[:, 1], (OTHER_STARTS, len(ranges)))
    )
    starts = np.concatenate([theta[None], others[:, None].repeat(len(theta), axis=1)])
    start = starts[np.argmax([problem.objective(rows, each)[0] for each in starts], axis=0), rows]
    return climbing.climb(problem, start, expected_information(likelihood, start), TOLERANCE)


def maximize(likelihood: Likelihood, values: Array, observed: bool = False) -> Maximum:
    """Estimate theta from each data set (m, n). One that has no finite likelihood gets NaN.

    The information is the expected one where that is known exactly, unless the `observed` one is asked for.
    """
    with np.errstate(all="ignore"):
        usable = np.isfinite(values.reshape(len(values), -1).sum(axis=1))
        values = np.where(usable, values.T, 0).T.copy()
        units = _standardize(likelihood, values)
        standard, likelihood = in_units_of(likelihood, values, units), likelihood.standard
        start, problem, rows = _start(likelihood, standard), problem_of(likelihood, standard), np.arange(len(values))

        def curvature(theta: Array) -> Array:
            expected = expected_information(likelihood, theta)
            working_model_serves = likelihood.effects is not None and not likelihood.scheme.hides_information
            if (expectation_is_exact(likelihood) or working_model_serves) and not observed:
                return expected
            return observed_information(lambda at: problem.objective(rows, at)[1], theta, expected, problem.bounds)

        information = expected_information(likelihood, start[: 1 if (start == start[0]).all() else None])
        information = np.broadcast_to(information, (len(start), *information.shape[1:]))
        theta, height = climbing.climb(problem, start, information, TOLERANCE)
        stuck = np.flatnonzero(usable & (height < likelihood.n * LEAST_LOG_DENSITY / 10))
        if len(stuck) and not likelihood.family.scale:
            theta[stuck], height[stuck] = _from_best_start(likelihood, standard[stuck], theta[stuck])
        if likelihood.scheme.hides_information:  # scoring steps are then too short, and stop before the top
            theta, height = climbing.climb(problem._replace(far=np.inf), theta, curvature(theta), TOLERANCE)
        information = curvature(theta)
        units[~usable | ~np.isfinite(height)] = np.nan
        offset, factor = likelihood.space.offset_and_factor(units)
    return Maximum(standard, theta, height, information, offset + 0 * units, factor)


def maximize_summaries(likelihood: OfSummaries, values: Array) -> Maximum:
    """Estimate theta from each data set of groups' summaries, in their own units."""
    with np.errstate(all="ignore"):
        problem, rows, start = problem_of(likelihood, values), np.arange(len(values)), likelihood.start(values)
        theta, height = climbing.climb(problem, start, problem.information(rows, start), TOLERANCE)
        offset = np.where(np.isfinite(height)[:, None], 0 * theta, np.nan)
        return Maximum(values, theta, height, problem.information(rows, theta), offset, np.ones_like(theta))


def akaike(likelihood: Likelihood, maximum: Maximum) -> Array:
    """Return AIC (m,): twice the number of parameters, less twice the log likelihood in the data's own units."""
    standard, marked = likelihood.standard, maximum.values.ndim > 2 + len(likelihood.family.observation_shape)
    exact = maximum.values[..., 1] == 0 if marked else np.ones((1, likelihood.n))
    log_units = (exact * _log_unit(likelihood, maximum.offset)).sum(axis=1)
    with np.errstate(all="ignore"):
        rows = standard.rows(maximum.top.astype(likelihood.family.precision))
        log_likelihood = standard.unpenalised(maximum.values, maximum.top, rows)[0]
    return 2 * likelihood.space.n_parameters - 2 * (log_likelihood - log_units)
