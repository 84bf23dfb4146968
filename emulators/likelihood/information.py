"""The information in a regression: its expectation by quadrature, and the observed one by differences."""

from collections.abc import Callable
from functools import cache, singledispatch
from itertools import combinations_with_replacement
from typing import Any, cast

import numpy as np

from emulators.arrays import Array, apply, cholesky, invert, transpose
from emulators.likelihood.quadrature import SCORES, WEIGHTS, nodes_of
from emulators.likelihood.regression import Likelihood, Rows
from emulators.models.family import ContinuousFamily, HasInformation, HasQuadrature

FINE_NODES, THETAS_PER_PASS = 2001, 32
"""A mean that is multiplied by the root of the number of rows needs many more."""
NUMBERS_PER_PASS = 4e6
"""Bounds the memory that products of columns take."""
STEP, LEAST_SHARE = 0.25, 1 / 25
"""The observed information takes differences over so many standard errors. In no direction may it be less than this
share of the expected one."""


def weighted_products(weights: Array, left: Array, right: Array) -> Array:
    """Return left' diag(w) right (m, a, b) for each row w of the weights (m, n) or (m, 1)."""
    (m, n), (a, b) = weights.shape, (left.shape[1], right.shape[1])
    if n == 1:
        return weights[:, :, None] * (left.T @ right)
    if min(a, b) == 1:
        return (weights @ (left * right)).reshape(m, a, b)
    if m <= min(a, b) or n * a * b > NUMBERS_PER_PASS:
        return np.array([(left.T * row) @ right for row in weights])
    return (weights @ (left[:, :, None] * right[:, None, :]).reshape(n, -1)).reshape(m, a, b)


def _scores_at_nodes(likelihood: Likelihood, theta: Array, normal: tuple[Array, Array] | None = None) -> Array:
    """Return the log density's derivatives (m, J, K) in J predictors, at K nodes, times the roots of their weights.

    They are those of an observation with unit scale and the mean shape. The nodes are the family's own, unless
    `normal` scores and their weights are given.
    """
    family, constant = likelihood.family, theta.astype(likelihood.family.precision)
    in_mean_row = likelihood.in_mean_row(constant)
    shapes = [(scale, np.clip(in_mean_row[name], *scale.bounds)) for name, scale in family.shapes.items()]
    zero = np.zeros_like(constant[:, :1])
    rows = Rows(zero, zero, [scale.reported(at) for scale, at in shapes], [scale.slope(at) for scale, at in shapes])
    if normal is None:
        x, weights = nodes_of(family, rows.shape, len(theta))
    else:
        assert isinstance(family, ContinuousFamily)
        x, weights = family.quantile(normal[0].astype(family.precision) + zero, rows.shape), normal[1][None]
    by_predictors = likelihood.by_predictors(x, family.derivatives(x, rows.shape), rows)
    return np.nan_to_num(np.stack(by_predictors, axis=1), posinf=0, neginf=0) * np.sqrt(weights[:, None])


def _by_formula(likelihood: Likelihood) -> bool:
    return isinstance(likelihood.family, HasInformation) and likelihood.dependence is None


def has_exact_formula(likelihood: Likelihood) -> bool:
    """Whether `information_in_rows` is exact, and needs not even a quadrature."""
    exact = _by_formula(likelihood) and cast(HasInformation, likelihood.family).information_is_exact
    return exact and not likelihood.scheme.hides_information


def _of_each_row(likelihood: Likelihood, rows: Rows) -> dict[tuple[int, int], Array]:
    """Return one observation's information (m, n or 1) in each pair of predictors, by the family's own formula."""
    count = len(likelihood.predictors)
    triangle = cast(HasInformation, likelihood.family).information(rows.shape)
    slopes = [np.ones((len(rows.location), 1))] * (count - len(rows.shape)) + rows.link_slopes
    return {
        (a, b): triangle[a][b - a] * (slopes[a] * slopes[b]) for a, b in combinations_with_replacement(range(count), 2)
    }


def _at_mean_shape(at_nodes: Array) -> dict[tuple[int, int], Array]:
    products = at_nodes @ transpose(at_nodes)
    return {(a, b): products[:, a, b, None] for a, b in combinations_with_replacement(range(at_nodes.shape[1]), 2)}


class RowInformation:
    """Independent rows' information in pairs of predictors. Without a formula, it is that at thetas' mean shapes."""

    def __init__(self, likelihood: Likelihood, theta: Array) -> None:
        self.likelihood = likelihood
        self.constant = None if _by_formula(likelihood) else _at_mean_shape(_scores_at_nodes(likelihood, theta))

    def at(self, rows: Rows, sets: Array | slice = slice(None)) -> Callable[[int, int], Array]:
        """Return it (m, n or 1) as a function of the pair, at the rows of some of the data sets."""
        found = {pair: own[sets] for pair, own in self.constant.items()} if self.constant else None
        of_one = found or _of_each_row(self.likelihood, rows)

        def of_pair(a: int, b: int) -> Array:
            locations = ((a == 0) + (b == 0)) * bool(self.likelihood.family.location)  # which have the scale's units
            weights = of_one[min(a, b), max(a, b)].astype(float, copy=False)
            return weights * np.exp(-locations * rows.log_scale.astype(float)) if locations else weights

        return of_pair


@singledispatch
def expected_information(likelihood: Any, theta: Array, values: Array | None = None) -> Array:
    """Return the expected information (m, p, p) at theta (m, p), with the penalty's.

    Likelihoods of groups register their own. That of their summaries depends on the data sets' `values`.
    """
    return information_in_rows(likelihood, theta)


def information_in_rows(likelihood: Likelihood, theta: Array) -> Array:
    """Return it for rows with no random effects.

    For independent rows it is the sum of X' I X, for I that of one observation. If the normal scores z have precision
    W, it gains the sum of (W - 1)[s, t] E[dz[s] dz[t]'], which is here that of an AR(1) series. Unless the family has a
    formula for I, shapes are taken to be the same in every row. Censoring is left out. So it is exact in the common
    cases, and near enough to step by in the others.
    """
    family, names = likelihood.family, list(likelihood.predictors)
    pairs, series = list(combinations_with_replacement(range(len(names)), 2)), None
    if _by_formula(likelihood):
        of_one = _of_each_row(likelihood, likelihood.rows(theta))
    else:
        at_nodes = _scores_at_nodes(likelihood, theta, (SCORES, WEIGHTS) if likelihood.dependence else None)
        of_one = _at_mean_shape(at_nodes)
        series = _SeriesTerms(likelihood, theta, at_nodes) if likelihood.dependence else None
    # A row's location has the units of its scale.
    inverse_scale = np.exp(-likelihood.predictor(family.location and family.scale, theta))
    units = [inverse_scale if name == family.location else np.ones((len(theta), 1)) for name in names]
    designs = [likelihood.matrix(name) for name in names]
    places = [predictor.coordinates for predictor in likelihood.predictors.values()]

    information = np.tile(np.diag(likelihood.penalty[1]), (len(theta), 1, 1))
    for a, b in pairs:
        if not (len(places[a]) and len(places[b])):
            continue
        if series is None:
            block = weighted_products(of_one[a, b] * (units[a] * units[b]), designs[a], designs[b])
        else:
            same_row, next_row = of_one[a, b] + series.same_row(a, b), series.next_row(a, b)
            block = weighted_products(
                _in_units(same_row, (units[a], slice(None)), (units[b], slice(None))), designs[a], designs[b]
            )
            for left, right in ((slice(-1), slice(1, None)), (slice(1, None), slice(-1))):
                neighbours = _in_units(next_row, (units[a], left), (units[b], right))
                block += weighted_products(neighbours, designs[a][left], designs[b][right])
        information[:, places[a][:, None], places[b]] += block
        if a != b:
            information[:, places[b][:, None], places[a]] += transpose(block)
    if series is not None:
        partials = np.arange(theta.shape[1])[likelihood.partials]
        information[:, partials, partials] += series.of_partials()
        for a, place in enumerate(places):
            cross = (series.with_first_partial(a) * units[a]) @ designs[a]
            information[:, place, partials[0]] = information[:, partials[0], place] = cross
    return information


def _in_units(weights: Array, *factors: tuple[Array, slice]) -> Array:
    """Multiply weights by some rows of each of the predictors' units, which are (m, n) or else the same in all rows."""
    for units, rows in factors:
        if units.shape[1] > 1 or (units != 1).any():
            weights = weights * (units[:, rows] if units.shape[1] > 1 else units)
    return weights


@cache
def _hermite() -> Array:
    """Return the polynomials (K, K) that are orthonormal on the nodes, times the roots of the weights."""
    powers = np.polynomial.hermite_e.hermevander(SCORES, len(SCORES) - 1) * np.sqrt(WEIGHTS)[:, None]
    polynomials, triangle = np.linalg.qr(powers)
    return polynomials * np.sign(np.diag(triangle))


class _SeriesTerms:
    """What an AR(1) series adds. Neighbouring rows have a correlation r of rho to the power of their gap.

    If a log density's derivative is the sum of b[j] He[j](z), then dz is minus that of b[j] He[j - 1](z) / sqrt(j).
    At neighbouring rows, Hermite polynomials of degree j have a correlation of r^j (Mehler's formula).
    """

    def __init__(self, likelihood: Likelihood, theta: Array, at_nodes: Array) -> None:
        assert likelihood.dependence is not None
        self.partial, self.n = np.tanh(theta[:, likelihood.partials] / 2), likelihood.n
        strides, self._which = likelihood.dependence.strides
        rho, degrees = self.partial[:, :1], np.arange(len(SCORES) - 1)
        r, r_by_rho = rho**strides, strides * rho ** (strides - 1) * (1 - rho**2) / 2
        self._of_first = (r_by_rho**2 * (1 + r**2) / (1 - r**2) ** 2) @ np.bincount(self._which)
        self._diagonal = _to_both_rows((r**2 / (1 - r**2)).take(self._which, axis=1))
        self._cross = _to_both_rows((r * r_by_rho / (1 - r**2)).take(self._which, axis=1))
        self._neighbours = -np.cumprod(np.repeat(r[..., None], len(degrees), axis=2), axis=2) / (1 - r**2)[..., None]
        self._in_hermite = -(at_nodes @ _hermite())[..., 1:] / np.sqrt(degrees + 1)

    def same_row(self, a: int, b: int) -> Array:
        return (self._in_hermite[:, a] * self._in_hermite[:, b]).sum(axis=1, keepdims=True) * self._diagonal

    def next_row(self, a: int, b: int) -> Array:
        return apply(self._neighbours, self._in_hermite[:, a] * self._in_hermite[:, b]).take(self._which, axis=1)

    def with_first_partial(self, a: int) -> Array:
        return self._in_hermite[:, a, 1:2] * self._cross

    def of_partials(self) -> Array:
        return np.column_stack([self._of_first, self.n * (1 - self.partial[:, 1:] ** 2) / 4])


def _to_both_rows(pairs: Array) -> Array:
    """Return each row's sum (m, n) over the pairs of neighbours (m, n - 1) that it belongs to."""
    rows = np.zeros((len(pairs), pairs.shape[1] + 1))
    rows[:, 1:] = pairs
    rows[:, :-1] += pairs
    return rows


def inconsistency(likelihood: Likelihood, theta: Array) -> Array:
    """Return the size (m,) of the mean score at thetas (m, p), in one observation's standard errors. It should be 0."""
    scores = np.linspace(-6, 6, FINE_NODES)
    weights, sizes = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum(), []
    for start in range(0, len(theta), THETAS_PER_PASS):
        at_nodes = _scores_at_nodes(likelihood, theta[start : start + THETAS_PER_PASS], (scores, weights))
        mean = at_nodes @ np.sqrt(weights)
        sizes.append(np.sqrt((mean * apply(np.linalg.pinv(at_nodes @ transpose(at_nodes)), mean)).sum(axis=1)))
    return np.concatenate(sizes)


def score_moments(likelihood: Likelihood, values: Array, theta: Array) -> tuple[float, float, Array]:
    """From independent draws (1, n) at theta (1, p): their mean log density, and their scores' bias and variance.

    The bias is as in `inconsistency`, less what chance gives. The variance (J, J) is of the scores in the predictors.
    """
    rows = likelihood.rows(theta)
    log_densities, by_predictors = likelihood.terms(values.astype(likelihood.family.precision), rows)
    scores = np.nan_to_num(np.vstack(by_predictors).astype(float))
    mean, variance = scores.mean(axis=1), np.atleast_2d(np.cov(scores))
    squared = mean @ np.linalg.pinv(variance) @ mean - len(scores) / scores.shape[1]
    return float(np.mean(log_densities)), float(np.sqrt(max(squared, 0))), variance


def expectation_is_exact(likelihood: Likelihood) -> bool:
    """Whether `information_in_rows` makes no approximation."""
    family, dependence = likelihood.family, likelihood.dependence
    if _by_formula(likelihood):
        return has_exact_formula(likelihood)
    constant_shape = not any(likelihood.predictors[name].has_terms for name in family.shapes)
    has_nodes = isinstance(family, ContinuousFamily | HasQuadrature) and not likelihood.scheme.hides_information
    return has_nodes and constant_shape and (dependence is None or dependence.order == 1)


def observed_information(gradient_at: Callable[[Array], Array], theta: Array, rough: Array, bounds: Array) -> Array:
    """Return minus the gradient's slopes (m, p, p) at theta, along the axes of a rough information (m, p, p)."""
    axes, here, changes = cholesky(invert(rough)), gradient_at(theta), []
    for axis in np.moveaxis(axes, 2, 0):
        leaves = ((theta + STEP * axis < bounds[0]) | (theta + STEP * axis > bounds[1])).any(axis=1, keepdims=True)
        step = np.where(leaves, -STEP, STEP)
        changes.append(apply(transpose(axes), here - gradient_at(np.clip(theta + step * axis, *bounds))) / step)
    slopes = np.nan_to_num(np.stack(changes, axis=2), posinf=0, neginf=0)
    shares, directions = np.linalg.eigh((slopes + transpose(slopes)) / 2)
    back = rough @ axes @ directions
    return back * np.maximum(shares, LEAST_SHARE)[:, None] @ transpose(back)
