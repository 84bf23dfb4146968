"""The combiner and null law for many blocks, where simulating whole data sets would cost simulations x n.

Each block gives a vector of terms, and terms add. A pool of simulated blocks gives their mean and covariance over a
small box of shape values. The estimate is the theta whose mean terms match the observed ones, which removes block
bias however many blocks there are; the central limit theorem then gives its null law.
"""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from emulators.arrays import Array, diagonal, outer
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.design import Design
from imdac.engine.law import Table

POOL_MARGIN = 2.0
"""The null law is widened for this many standard errors of the pool's own error, and of the surface's misfit."""


def block_terms(model: Model, estimate: Array, information: Array) -> Array:
    """Return each block's estimate and log precision (..., 2 p), the latter free of the data's units."""
    sharpness = np.sqrt(diagonal(information)) * model.frame(estimate)[1]
    return np.concatenate([estimate, np.log(sharpness)], axis=-1)


def pool_moments(summarizer: Summarizer, layout: Layout, blocks: int, rng: np.random.Generator, shape: Array) -> Table:
    """Simulate about `blocks` blocks at one shape, with sizes in the layout's proportions.

    Returns the mean (2 p,) of a data set's average terms, their covariance from each of two independent halves of
    the pool (2, 2 p, 2 p), and the covariance of the mean's own error.
    """
    share, kinds = layout.sizes / layout.sizes.sum(), layout.kinds
    if len(kinds) > blocks // 2:  # more kinds than the pool has room for: sample them evenly
        places = (np.arange(blocks // 2) + rng.random()) * len(layout) / (blocks // 2)
        picks = np.argsort(layout.sizes, kind="stable")[places.astype(int)]
        kinds = [(picks[slots], covariates) for slots, covariates in layout.take(picks).kinds]
    terms, weights, repeats = [], [], []
    represented = sum(len(slots) for slots, _ in kinds)
    for slots, covariates in kinds:
        count = 2 * max(1, round(blocks * len(slots) / represented / 2))
        theta = summarizer.model.standard(np.tile(shape, (count, 1)))
        summaries = summarizer.simulate_blocks(rng, theta, layout.sizes[slots[0]], covariates)
        terms.append(block_terms(summarizer.model, *summaries))
        weights.append(np.full(count, share[slots].sum() / count))
        repeats.append(np.full(count, share[slots[0]]))
    values, weight, repeat = (np.concatenate(parts) for parts in (terms, weights, repeats))
    weight = np.where(np.isfinite(values).all(axis=1), weight, 0)  # an observed block that failed is refused
    weight, values = weight / weight.sum(), np.nan_to_num(values, posinf=0, neginf=0)
    gaps = values - weight @ values
    halves = [2 * (gaps[i::2].T * (weight * repeat)[i::2]) @ gaps[i::2] for i in (0, 1)]
    return {"mean": weight @ values, "covariance": np.array(halves), "error": gaps.T * weight**2 @ gaps}


class Surface:
    """A polynomial for the mean terms over a design, fitted to `pool_moments` stacked over its nodes."""

    def __init__(self, model: Model, design: Design, moments: Table) -> None:
        self.model, self.design, self.moments = model, design, moments
        p, first = model.n_parameters, model.n_equivariant
        covariance = moments["covariance"].mean(axis=(0, 1))
        low, high = model.box
        self.prior = np.diag(np.concatenate([np.zeros(first), 12 / (high - low) ** 2]))
        self.prior_mean = model.standard(model.box.mean(axis=0)[None])[0]

        # The best linear combination of terms. The log precisions nearly repeat the estimate, hence the ridge; the
        # range acts as a weak prior, which matters only for a parameter that the data cannot tell.
        linear = np.linalg.lstsq(self._basis(design.nodes, 1), moments["mean"])[0]
        slope = np.hstack([np.eye(2 * p, first), linear[1:].T * 2 / np.ptp(design.box, axis=0)])
        ridge = np.diag(np.diag(covariance) * np.repeat([1e-9, 0.2], p) + np.repeat([0, 1e-6 / len(design.nodes)], p))
        weighted = np.linalg.solve(covariance + ridge + np.diag(np.repeat([1e-18, 0], p)), slope).T
        self.posterior = np.linalg.inv(weighted @ slope + self.prior)
        self.gain = self.posterior @ weighted
        self.sampling = self.gain @ covariance @ self.gain.T + self.posterior @ self.prior @ self.posterior
        self.node_error = self.gain @ moments["error"].mean(axis=0) @ self.gain.T

        degrees = range(1, (1, 6, 5, 3)[min(design.dimension, 3)] + (design.dimension == 0))
        self.degree = min(degrees, key=self._criterion)
        self.coefficients, residual = self._fit(self.degree)
        freedom = max(1, len(design.nodes) - len(self.coefficients))
        noise = np.diag(self.node_error) * (1 + 2 * np.sqrt(2 / freedom))
        self.misfit = np.diag(np.maximum((residual**2).sum(axis=0) / freedom - noise, 0))
        self.covariance = self.sampling + self.error(float(self.leverage.mean()))

    def _basis(self, shape: Array, degree: int) -> Array:
        scaled = (shape - self.design.box.mean(axis=0)) * 2 / np.ptp(self.design.box, axis=0)
        columns = {(): np.ones(len(shape))}
        for power in range(1, degree + 1):
            for factors in combinations_with_replacement(range(shape.shape[1]), power):
                columns[factors] = columns[factors[:-1]] * scaled[:, factors[-1]]  # type: ignore[index]
        return np.array(list(columns.values())).T

    def _fit(self, degree: int) -> tuple[Array, Array]:
        """Return the coefficients, and the residuals (nodes, p) as errors in theta."""
        basis = self._basis(self.design.nodes, degree)
        coefficients = np.linalg.lstsq(basis, self.moments["mean"])[0]
        return coefficients, (self.moments["mean"] - basis @ coefficients) @ self.gain.T

    def _criterion(self, degree: int) -> float:
        coefficients, residual = self._fit(degree)
        return float((residual**2 / (np.diag(self.node_error) + 1e-300)).sum() + 2.5 * coefficients.size / 2)

    @cached_property
    def leverage(self) -> Array:
        """The share (nodes,) of one node's error that the surface keeps at each node."""
        return (np.linalg.qr(self._basis(self.design.nodes, self.degree))[0] ** 2).sum(axis=1)

    def error(self, leverage: float) -> Array:
        """Return the covariance (p, p) of the error that the surface itself puts into the estimate."""
        return leverage * self.node_error + self.misfit

    def solve(self, terms: Array) -> tuple[Array, Array]:
        """Return the estimates (r, p) and covariances (r, p, p) that match average terms (r, 2 p)."""
        p, first = self.model.n_parameters, self.model.n_equivariant
        theta = terms[:, :p].copy()
        for _ in range(12):
            theta[:, first:] = np.clip(theta[:, first:], *self.design.box)
            offset, factor = self.model.frame(theta)
            gap = np.hstack([(terms[:, :p] - offset) / factor, terms[:, p:]])
            gap -= self._basis(theta[:, first:], self.degree) @ self.coefficients
            theta += factor * (gap @ self.gain.T - (theta - self.prior_mean) @ self.prior @ self.posterior)
        theta[:, first:] = np.clip(theta[:, first:], *self.design.box)
        return theta, self.covariance * outer(self.model.frame(theta)[1])

    def combine(self, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Act as a combiner."""
        return self.solve(sizes / sizes.sum() @ block_terms(self.model, estimate, information))

    def simulate(self, rng: np.random.Generator, node: int, simulations: int) -> tuple[Array, Array]:
        """Draw the estimates and covariances of data sets at one node, the surface's own error included."""
        mean = (self._basis(self.design.nodes[node : node + 1], self.degree) @ self.coefficients)[0]
        count, zero = simulations // 2, np.zeros(self.model.n_parameters)
        draws = [_normal(rng, mean, half, count) for half in self.moments["covariance"][node]]
        estimate, covariance = self.solve(np.vstack(draws))
        return estimate + POOL_MARGIN * _normal(rng, zero, self.error(self.leverage[node]), 2 * count), covariance

    @cached_property
    def _errors(self) -> Array:
        """The shape's root mean square error (nodes, d) at each node."""
        rng, nodes, count = np.random.default_rng(0), self.design.nodes, 64
        means = self._basis(nodes, self.degree) @ self.coefficients
        noise = _normal(rng, np.zeros(means.shape[1]), self.moments["covariance"].mean(axis=(0, 1)), count)
        estimate = self.solve((means[:, None] + noise).reshape(-1, means.shape[1]))[0][:, self.model.n_equivariant :]
        return np.sqrt(((estimate.reshape(len(nodes), count, -1) - nodes[:, None]) ** 2).mean(axis=1))

    def zoom(self, theta: Array) -> Array:
        """Return boxes (r, 2, d) around estimates (r, p): this one where it still fits, or else a closer one.

        Boxes lie on a dyadic lattice, so that similar data share a box and its cached pool.
        """
        first, (low, high) = self.model.n_equivariant, self.model.box
        shape, spread = theta[:, first:], np.sqrt(np.diag(self.covariance))[first:]
        # Where a parameter stops being identified, errors are far larger than on average over the box.
        reach = 4 * spread + np.diff(self.design.knots).max(axis=1) / 2
        near = (np.abs(self.design.nodes - shape[:, None]) <= reach).all(axis=2, keepdims=True)
        spread = np.maximum(spread, (near * self._errors).max(axis=1) / 1.3)
        cell = (high - low) * 2.0 ** np.ceil(np.log2(2 * spread / (high - low)))
        centre = low + np.round((shape - low) / cell) * cell
        closer = np.clip(np.stack([centre - 3 * cell, centre + 3 * cell], axis=1), low, high)
        needed = np.clip([shape - 4 * spread, shape + 4 * spread], low, high)
        holds = (self.design.box[0] <= needed[0]) & (needed[1] <= self.design.box[1])
        keep = holds & (6 * cell > 0.6 * np.ptp(self.design.box, axis=0))
        return np.where(keep.all(axis=1)[:, None, None], self.design.box, closer)


def _normal(rng: np.random.Generator, mean: Array, covariance: Array, count: int) -> Array:
    return rng.multivariate_normal(mean, covariance, count, method="eigh", check_valid="ignore")
