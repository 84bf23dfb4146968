"""The bias-removing combiner for a summariser that brings none: a robust regression, fitted in a box around the data.

The standard errors come from the regression too, so the summariser's own information may be as wrong as it likes.
"""

import numpy as np

from emulators.arrays import Array, Weights, apply, diagonal, outer, transpose
from emulators.errors import InputError
from emulators.models.space import ParameterSpace
from emulators.networks import guess
from imdac.engine.combining.blocks import succeeded, weighted_mean

SIMULATIONS = 4000
"""For about thirty coefficients a parameter. They are other simulations than those that give the null."""
Coefficients = Weights
"""Those of `guess.fit`, and the scatter matrix of the standardised errors."""


def _describe(
    space: ParameterSpace, box: Array, sizes: Array, estimate: Array, information: Array
) -> tuple[Array, Array, Array]:
    """Return the blocks' plain mean (r, p), regressors that are free of the data's units, and a correlation's root."""
    share, first = sizes / sizes.sum(), space.n_equivariant
    plain = share @ estimate
    weighted, covariance = weighted_mean(sizes, estimate, information)
    unit, spread = space.offset_and_factor(plain)[1], np.sqrt(diagonal(covariance))
    place = 2 * (plain - box.mean(axis=0))[:, first:] / np.ptp(box, axis=0)[first:]
    inside = np.clip(place, -1, 1)
    scatter = np.sqrt(share @ (estimate - plain[:, None]) ** 2)
    regressors = [np.clip(place, -3, 3), inside, inside**2, inside**3, np.log(spread / unit)]
    regressors += [np.clip(each / unit, -1e6, 1e6) for each in (weighted - plain, scatter, spread)]
    return plain, np.hstack(regressors), np.linalg.cholesky(covariance / outer(spread) + 1e-9 * np.eye(plain.shape[1]))


def fit(
    space: ParameterSpace, box: Array, sizes: Array, theta: Array, estimate: Array, information: Array
) -> Coefficients:
    """Regress the plain mean's error on the summaries of data sets simulated in a box (2, p)."""
    usable = succeeded(estimate, information)
    if usable.mean() < 0.5:
        raise InputError("The summary fails on most simulated data sets. Use larger blocks, or narrower ranges.")
    plain, regressors, root = _describe(space, box, sizes, estimate[usable], information[usable])
    target = (theta[usable] - plain) / space.offset_and_factor(plain)[1]
    coefficients = guess.fit(regressors, target)
    correction, spread = guess.predict(coefficients, regressors)
    errors = apply(np.linalg.inv(root), (target - correction) / spread)
    weights = 1 / (guess.DEGREES + (errors**2).mean(axis=1, keepdims=True))
    return coefficients | {"scatter": errors.T @ (weights * errors) / weights.sum() + 1e-9 * np.eye(theta.shape[1])}


def combine(
    space: ParameterSpace, box: Array, coefficients: Coefficients, sizes: Array, estimate: Array, information: Array
) -> tuple[Array, Array]:
    """Return corrected estimates (r, p) and covariances (r, p, p)."""
    plain, regressors, root = _describe(space, box, sizes, estimate, information)
    correction, spread = guess.predict(coefficients, regressors)
    unit, shape = space.offset_and_factor(plain)[1], root @ coefficients["scatter"] @ transpose(root)
    return plain + unit * correction, shape * outer(unit * spread / np.sqrt(diagonal(shape)))
