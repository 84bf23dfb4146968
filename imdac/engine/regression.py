"""The bias-removing combiner for a summariser that brings none: a robust regression, fitted for one layout."""

import numpy as np

from emulators.arrays import Array, apply, transpose
from emulators.errors import InputError
from emulators.models.model import Model
from emulators.networks import combiner
from imdac.engine.law import Table


def _regressors(model: Model, sizes: Array, estimate: Array, information: Array) -> tuple[combiner.Pooling, Array]:
    pooling = combiner.describe(model, sizes, estimate, information, np.zeros(0))
    shape = np.clip(pooling.context[:, : len(model.ranges)], -1.5, 1.5)
    dispersion = np.log1p((pooling.share[..., None] * pooling.blocks[..., : model.n_parameters] ** 2).sum(axis=1))
    return pooling, np.hstack([np.ones((len(estimate), 1)), pooling.context, shape**2, shape**3, dispersion])


def fit(model: Model, sizes: Array, theta: Array, estimate: Array, information: Array) -> Table:
    """Regress the weighted mean's standardised error on the pooled summaries of simulated data sets."""
    usable = np.isfinite(estimate.sum(axis=(1, 2)) + information.sum(axis=(1, 2, 3)))
    if usable.mean() < 0.5:
        raise InputError("The summary fails on most simulated data sets. Use larger blocks, or narrower ranges.")
    pooling, regressors = _regressors(model, sizes, estimate[usable], information[usable])
    target = np.linalg.solve(pooling.root, (theta[usable] - pooling.base)[..., None])[..., 0]
    p, weights = target.shape[1], np.ones((len(target), 1))
    for _ in range(12):  # Student-t weights: a few wild summaries must not steer the fit
        gram = regressors.T @ (weights * regressors) + 5 * np.eye(regressors.shape[1])
        slopes = np.linalg.solve(gram, regressors.T @ (weights * target))
        residual = target - regressors @ slopes
        scatter = residual.T @ (weights * residual) / weights.sum() + 1e-12 * np.eye(p)
        weights = (4 + p) / (4 + (residual @ np.linalg.inv(scatter) * residual).sum(axis=1, keepdims=True))
    return {"slopes": slopes, "scatter": scatter}


def combine(model: Model, fitted: Table, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
    """Return corrected estimates (r, p) and covariances (r, p, p)."""
    pooling, regressors = _regressors(model, sizes, estimate, information)
    covariance = pooling.root @ fitted["scatter"] @ transpose(pooling.root)
    return pooling.base + apply(pooling.root, regressors @ fitted["slopes"]), covariance
