"""The bias-removing combiner for a summariser that brings none: a robust regression, fitted in a box around the data.

The standard errors come from the regression too, so the summariser's own information may be as wrong as it likes.
"""

import numpy as np

from emulators.arrays import Array, apply, diagonal, outer, transpose
from emulators.errors import InputError
from emulators.models.model import Model
from emulators.networks import guess
from imdac.engine.law import Table
from imdac.engine.ranking import succeeded, weighted_mean

SIMULATIONS = 4000
"""For about thirty coefficients a parameter. They are other simulations than those that give the null."""


def _describe(
    model: Model, box: Array, sizes: Array, estimate: Array, information: Array
) -> tuple[Array, Array, Array]:
    """Return the blocks' plain mean (r, p), regressors that are free of the data's units, and a correlation's root."""
    share, first = sizes / sizes.sum(), model.n_equivariant
    plain = share @ estimate
    weighted, covariance = weighted_mean(sizes, estimate, information)
    unit, spread = model.frame(plain)[1], np.sqrt(diagonal(covariance))
    place = 2 * (plain - box.mean(axis=0))[:, first:] / np.ptp(box, axis=0)[first:]
    inside = np.clip(place, -1, 1)
    scatter = np.sqrt(share @ (estimate - plain[:, None]) ** 2)
    regressors = [np.clip(place, -3, 3), inside, inside**2, inside**3, np.log(spread / unit)]
    regressors += [np.clip(each / unit, -1e6, 1e6) for each in (weighted - plain, scatter, spread)]
    return plain, np.hstack(regressors), np.linalg.cholesky(covariance / outer(spread) + 1e-9 * np.eye(plain.shape[1]))


def fit(model: Model, box: Array, sizes: Array, theta: Array, estimate: Array, information: Array) -> Table:
    """Regress the plain mean's error on the summaries of data sets simulated in a box (2, p)."""
    usable = succeeded(estimate, information)
    if usable.mean() < 0.5:
        raise InputError("The summary fails on most simulated data sets. Use larger blocks, or narrower ranges.")
    plain, regressors, root = _describe(model, box, sizes, estimate[usable], information[usable])
    target = (theta[usable] - plain) / model.frame(plain)[1]
    fitted = guess.fit(regressors, target)
    correction, spread = guess.predict(fitted, regressors)
    errors = apply(np.linalg.inv(root), (target - correction) / spread)
    weights = 1 / (guess.DEGREES + (errors**2).mean(axis=1, keepdims=True))
    return fitted | {"scatter": errors.T @ (weights * errors) / weights.sum() + 1e-9 * np.eye(theta.shape[1])}


def combine(
    model: Model, box: Array, fitted: Table, sizes: Array, estimate: Array, information: Array
) -> tuple[Array, Array]:
    """Return corrected estimates (r, p) and covariances (r, p, p)."""
    plain, regressors, root = _describe(model, box, sizes, estimate, information)
    correction, spread = guess.predict(fitted, regressors)
    unit, shape = model.frame(plain)[1], root @ fitted["scatter"] @ transpose(root)
    return plain + unit * correction, shape * outer(unit * spread / np.sqrt(diagonal(shape)))
