"""Where a regression's null is learned: in a cell of its range, and on a part of its design if that is large."""

import numpy as np

from emulators.arrays import Array, diagonal, invert
from emulators.likelihood.information import expected_information
from emulators.likelihood.regression import Likelihood
from emulators.models.dependence import steps_of, with_steps
from emulators.models.model import Model
from imdac.runtime.streams import stream

WIDEST, MOST_CUTS = 7.0, 3
"""A range is cut in three while it spans more standard errors than this, so many times at most. Zero stays a centre."""
PADDING, LEAST_PADDING = 2.5, 0.25
"""The box reaches this many standard errors beyond the cell, and at least this share of its width."""
LEAST_REACH = 0.25
"""The least range of a log scale's slopes. It doubles until uniform slopes are as large as the estimates."""
ROWS_PER_COEFFICIENT, FEWEST_ROWS, MOST_ROWS = 100, 800, 4000
"""Past twice this many rows, the null is learned on this many of them."""


def boxes_around(likelihood: Likelihood, estimates: Array) -> Array:
    """Return the boxes (r, 2, p) around estimates (r, p). Estimates in one cell share a box, and so a null."""
    space = likelihood.space
    shapes, cells = estimates[:, space.n_equivariant :], np.tile(space.box, (len(estimates), 1, 1))

    def errors_in(cells: Array) -> Array:
        centres, which = np.unique(cells.mean(axis=1), axis=0, return_inverse=True)
        with np.errstate(all="ignore"):
            covariance = invert(expected_information(likelihood, space.standard_theta(centres)))
        errors = np.sqrt(np.abs(diagonal(covariance)))[which.ravel(), space.n_equivariant :]
        return 2 ** (np.rint(4 * np.log2(errors)) / 4)  # rounded, so that the covariates' units leave no trace

    # The null depends on how much the scale varies, and hardly on where. So its slopes share one range about zero.
    slopes = _scale_slopes(likelihood)
    can_be_cut = ~np.isin(np.arange(len(space.ranges)), slopes)
    for _ in range(MOST_CUTS if space.ranges else 0):
        low, third = cells[:, 0], np.ptp(cells, axis=1) / 3
        start = low + third * np.clip(np.floor((shapes - low) / third), 0, 2)
        cells = np.where(
            (can_be_cut & (3 * third > WIDEST * errors_in(cells)))[:, None],
            np.stack([start, start + third], axis=1),
            cells,
        )
    if space.ranges:
        padding = np.maximum(PADDING * errors_in(cells), LEAST_PADDING * np.ptp(cells, axis=1))
        cells += padding[:, None] * [[-1], [1]]
    if len(slopes):
        uniform_reach = np.sqrt(3 * np.mean(shapes[:, slopes] ** 2, axis=1))
        cells[:, :, slopes] = 2 ** np.ceil(np.log2(np.maximum(uniform_reach, LEAST_REACH)))[:, None, None] * [[-1], [1]]
    cells = np.clip(cells, *space.box)
    return np.stack([space.standard_theta(cells[:, end]) for end in (0, 1)], axis=1)


def _scale_slopes(likelihood: Likelihood) -> Array:
    """Return the places among the shape of the log scale's slopes, where there is a location for them to reweight."""
    family = likelihood.family
    if not family.location or not family.scale:
        return np.zeros(0, dtype=int)
    return likelihood.predictors[family.scale].coordinates[1:] - likelihood.space.n_equivariant


def rows_to_simulate(likelihood: Likelihood) -> Array:
    """Return all the rows or, of many, a sample in which each has a chance in proportion to its leverage.

    So a point of high leverage, or a rare level, is kept whole.
    """
    count = int(np.clip(ROWS_PER_COEFFICIENT * likelihood.space.n_parameters, FEWEST_ROWS, MOST_ROWS))
    if likelihood.n <= 2 * count:
        return np.arange(likelihood.n)
    leverage = 1 + np.einsum("ij,ij->i", likelihood.covariates, likelihood.covariates)
    priority = stream(0, "shuffle").random(likelihood.n) / leverage
    return np.sort(np.argpartition(priority, count)[:count])


def covariates_of(model: Model, n: int, covariates: Array | None, rows: Array) -> Array | None:
    """Return the covariates of some of n rows. In a series they become neighbours, with a middle stretch's gaps."""
    if covariates is None or not model.series:
        return None if covariates is None else covariates[rows]
    own, steps = model.own_covariates(covariates), steps_of(covariates, n)[(n - len(rows)) // 2 :][: len(rows)]
    return with_steps(None if own is None else own[rows], steps - steps[0])
