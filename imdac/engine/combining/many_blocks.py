"""The combiner and null distribution for many blocks, where simulating whole data sets would cost simulations x n.

Each block gives a vector of terms, and terms add. A pool of simulated blocks gives their mean and covariance over a
small box of shape values. The estimate is the theta whose mean terms match the observed ones, which removes block
bias however many blocks there are; the central limit theorem then gives its null distribution.
"""

from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np

from emulators.arrays import Array, apply, outer
from emulators.models.space import ParameterSpace
from imdac.engine.combining.block_pool import Moments, average_terms
from imdac.engine.combining.lattice import lattice_boxes

POOL_ERRORS = 2.0
"""One pool serves every data set in its box, so its error acts as a bias. The null allows this many standard errors."""
LOG_PRECISION_RIDGE = 0.2
"""The log precisions nearly repeat the estimate, so their variances are raised by this share."""
HIGHEST_DEGREE = (1, 5, 4, 2)
"""Of the polynomial, for 0, 1, 2, or more shape coordinates."""
NEIGHBOURS = 16
"""One node's covariance is noisy. So a draw takes that of any of the 2^d nodes around it, up to this many."""
SOLVING_STEPS = 12


def nodes_in(space: ParameterSpace, box: Array) -> Array:
    """Return the shapes (nodes, d) at which blocks are pooled. They crowd the edges, as Chebyshev's points do."""
    d = box.shape[1]
    if d <= 2:
        shares = np.array(list(product(np.linspace(0, 1, 17 if d == 1 else 9), repeat=d)))
    else:  # a Latin hypercube, with three nodes for each coefficient of a quadratic
        even = np.linspace(0, 1, max(120, 3 * (d + 1) * (d + 2) // 2))
        shares = np.random.default_rng(d).permuted(np.tile(even, (d, 1)), axis=1).T
    shares = (1 - np.cos(np.pi * shares)) / 2
    return space.constrained(box[0] * (1 - shares) + box[1] * shares)


class BiasModel:
    """A polynomial for the mean terms over a box of shapes (2, d), fitted to pooled moments stacked over its nodes."""

    def __init__(self, space: ParameterSpace, box: Array, moments: Moments) -> None:
        self.space, self.box, self.nodes, self.moments = space, box, nodes_in(space, box), moments
        p, first = space.n_parameters, space.n_equivariant
        covariance = moments.covariance.mean(axis=0)
        low, high = space.box
        self.prior = np.diag(np.concatenate([np.zeros(first), 12 / (high - low) ** 2]))
        self.prior_mean = space.standard_theta(space.box.mean(axis=0)[None])[0]

        # The best linear combination of the terms, as in the generalised method of moments. The range acts as a weak
        # prior, which matters only for a parameter that the data cannot tell.
        linear = np.linalg.lstsq(self._basis(self.nodes, 1), moments.mean)[0]
        slope = np.hstack([np.eye(2 * p, first), linear[1:].T * 2 / np.ptp(box, axis=0)])
        ridge = np.diag(
            np.diag(covariance) * np.repeat([1e-9, LOG_PRECISION_RIDGE], p) + np.repeat([0, 1e-6 / len(self.nodes)], p)
        )
        weighted = np.linalg.solve(covariance + ridge + np.diag(np.repeat([1e-18, 0], p)), slope).T
        self.posterior = np.linalg.inv(weighted @ slope + self.prior)
        self.gain = self.posterior @ weighted
        self.sampling = self.gain @ covariance @ self.gain.T + self.posterior @ self.prior @ self.posterior
        self.node_error = self.gain @ moments.error.mean(axis=0) @ self.gain.T

        degrees = range(1, HIGHEST_DEGREE[min(len(space.ranges), 3)] + 1)
        self.degree = min(degrees, key=self._criterion)
        self.coefficients, residual = self._fit(self.degree)
        freedom = max(1, len(self.nodes) - len(self.coefficients))
        noise = np.diag(self.node_error) * (1 + 2 * np.sqrt(2 / freedom))
        self.misfit = np.diag(np.maximum((residual**2).sum(axis=0) / freedom - noise, 0))
        self.covariance = self.sampling + self.error(float(self.leverage.mean()))

    def _basis(self, shape: Array, degree: int) -> Array:
        scaled = (shape - self.box.mean(axis=0)) * 2 / np.ptp(self.box, axis=0)
        columns = {(): np.ones(len(shape))}
        for power in range(1, degree + 1):
            for factors in combinations_with_replacement(range(shape.shape[1]), power):
                columns[factors] = columns[factors[:-1]] * scaled[:, factors[-1]]  # type: ignore[index]
        return np.array(list(columns.values())).T

    def _fit(self, degree: int) -> tuple[Array, Array]:
        """Return the coefficients, and the residuals (nodes, p) as errors in theta."""
        basis = self._basis(self.nodes, degree)
        coefficients = np.linalg.lstsq(basis, self.moments.mean)[0]
        return coefficients, (self.moments.mean - basis @ coefficients) @ self.gain.T

    def _criterion(self, degree: int) -> float:
        coefficients, residual = self._fit(degree)
        return float((residual**2 / (np.diag(self.node_error) + 1e-300)).sum() + 2.5 * coefficients.size / 2)

    @cached_property
    def leverage(self) -> Array:
        """The share (nodes,) of one node's error that the polynomial keeps at each node."""
        return (np.linalg.qr(self._basis(self.nodes, self.degree))[0] ** 2).sum(axis=1)

    def error(self, leverage: float) -> Array:
        """Return the covariance (p, p) of the error that the polynomial itself puts into the estimate."""
        return leverage * self.node_error + self.misfit

    def solve(self, terms: Array) -> tuple[Array, Array]:
        """Return the estimates (r, p) and covariances (r, p, p) that match average terms (r, 2 p)."""
        p, first = self.space.n_parameters, self.space.n_equivariant
        theta = terms[:, :p].copy()
        for _ in range(SOLVING_STEPS):
            theta[:, first:] = np.clip(theta[:, first:], *self.box)
            offset, factor = self.space.offset_and_factor(theta)
            gap = np.hstack([(terms[:, :p] - offset) / factor, terms[:, p:]])
            gap -= self._basis(theta[:, first:], self.degree) @ self.coefficients
            theta += factor * (gap @ self.gain.T - (theta - self.prior_mean) @ self.prior @ self.posterior)
        theta[:, first:] = np.clip(theta[:, first:], *self.box)
        return theta, self.covariance * outer(self.space.offset_and_factor(theta)[1])

    def combine(self, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Act as a combiner."""
        return self.solve(average_terms(self.space, sizes, estimate, information))

    def draw_estimates(self, rng: np.random.Generator, shapes: Array) -> tuple[Array, Array]:
        """Draw average terms at each shape (m, d) from their normal limit, solve them, and add the pool's own error."""
        scaled = [each / np.ptp(self.box, axis=0) for each in (shapes, self.nodes)]
        distances, count = (
            (scaled[1] ** 2).sum(axis=1) - 2 * scaled[0] @ scaled[1].T,
            min(2 ** shapes.shape[1], NEIGHBOURS),
        )
        nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
        node = nearest[np.arange(len(shapes)), rng.integers(count, size=len(shapes))]
        terms = self._basis(shapes, self.degree) @ self.coefficients + _noise(rng, self.moments.covariance, node)
        estimate, covariance = self.solve(terms)
        estimate += POOL_ERRORS * _noise(rng, np.array([self.error(share) for share in self.leverage]), node)
        return self.space.constrained(estimate), covariance

    @cached_property
    def _errors(self) -> Array:
        """The shape's root mean square error (nodes, d) at each node."""
        rng, nodes, count = np.random.default_rng(0), self.nodes, 64
        means = self._basis(nodes, self.degree) @ self.coefficients
        noise = _noise(rng, self.moments.covariance.mean(axis=0)[None], np.zeros(count, dtype=int))
        estimate = self.solve((means[:, None] + noise).reshape(-1, means.shape[1]))[0][:, self.space.n_equivariant :]
        return np.sqrt(((estimate.reshape(len(nodes), count, -1) - nodes[:, None]) ** 2).mean(axis=1))

    def zoom(self, theta: Array) -> Array:
        """Return boxes (r, 2, d) around estimates (r, p): this one where it still fits, or else a closer one.

        Boxes lie on a dyadic lattice, so that similar data share a box and its cached pool.
        """
        first, (low, high) = self.space.n_equivariant, self.space.box
        shape, spread = theta[:, first:], np.sqrt(np.diag(self.covariance))[first:]
        # Where a parameter stops being identified, errors are far larger than on average over the box.
        reach = 4 * spread + np.ptp(self.box, axis=0) * 0.8 * len(self.nodes) ** (-1 / max(len(low), 1))
        near = (np.abs(self.nodes - shape[:, None]) <= reach).all(axis=2, keepdims=True)
        spread = np.maximum(spread, (near * self._errors).max(axis=1) / 1.3)
        closer = lattice_boxes(shape, spread, low, high - low)
        needed = np.clip([shape - 4 * spread, shape + 4 * spread], low, high)
        holds = (self.box[0] <= needed[0]) & (needed[1] <= self.box[1])
        keep = holds & (np.ptp(closer, axis=1) > 0.6 * np.ptp(self.box, axis=0))
        return np.where(keep.all(axis=1)[:, None, None], self.box, np.clip(closer, low, high))


def _noise(rng: np.random.Generator, covariances: Array, which: Array) -> Array:
    """Draw a normal vector (m, q) for each of `which` (m,) among some covariances (k, q, q)."""
    variances, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    return apply(roots[which], rng.normal(size=(len(which), roots.shape[1])))
