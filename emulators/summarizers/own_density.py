"""Maximum likelihood from a user's log density of whole blocks, which may have covariates, vectors or dependence."""

from collections.abc import Callable

import numpy as np

from emulators.arrays import Array, outer, transpose
from emulators.errors import InputError
from emulators.likelihood.climbing import Problem, climb
from emulators.models.model import Model
from emulators.models.protocols import HasDensity

TOLERANCE, FAR = 1e-6, 0.05
"""The climb ends when a step promises the first log likelihood. While one promises the second, it is Newton's."""
STEP = 1e-4
"""The differencing step, as a share of each coordinate's range."""

LogDensity = Callable[[Array], Array]


def maximize(model: Model, blocks: Array, covariates: Array | None) -> tuple[Array, Array]:
    """Return estimates (m, p) and observed information (m, p, p) for standardised blocks."""
    assert isinstance(model, HasDensity)
    (m, n), p = blocks.shape[:2], model.space.n_parameters
    unit = np.concatenate([np.ones(model.space.n_equivariant), np.ptp(model.space.box, axis=0)])
    low, high = model.space.bounds / unit + [[2 * STEP], [-2 * STEP]]

    def density_of(rows: Array) -> LogDensity:
        data = blocks[rows]

        def log_density(point: Array) -> Array:
            values = model.log_density(data, point * unit, covariates)
            if values.shape != (len(data), n):
                raise InputError(f"log_density must return shape {(len(data), n)}, and returned {values.shape}.")
            return np.where(np.isfinite(values), values, -1e6)

        return log_density

    starts = model.space.standard_theta(model.space.random_shapes(np.random.default_rng(0), 8 * p)) / unit
    if model.space.location_scale:
        starts[:, 1] = np.resize([-0.3, -1.0, 0.5, -0.3], len(starts))
    everything = density_of(np.arange(m))
    heights = np.array([everything(np.tile(start, (m, 1))).sum(axis=1) for start in starts])

    def objective(rows: Array, point: Array) -> tuple[Array, Array]:
        log_density = density_of(rows)
        slopes = [(log_density(point + step) - log_density(point - step)).sum(axis=1) for step in STEP * np.eye(p)]
        return log_density(point).sum(axis=1), np.stack(slopes, axis=1) / (2 * STEP)

    problem = Problem(objective, lambda rows, point: _information(density_of(rows), point), np.array([low, high]), FAR)
    start = np.clip(starts[heights.argmax(axis=0)], low, high)
    point, height = climb(problem, start, _information(everything, start), TOLERANCE)
    information = _information(everything, point)
    point[height < -1e6] = np.nan
    return point * unit, information / outer(unit)


def _information(log_density: LogDensity, point: Array) -> Array:
    """Return the negative Hessian or, where that is not positive definite, the scores' product."""
    p = point.shape[1]
    steps, centre = STEP * np.eye(p), log_density(point).sum(axis=1)
    up, down = (np.stack([log_density(point + sign * step) for step in steps], axis=1) for sign in (1, -1))
    scores = (up - down) / (2 * STEP)
    bend = 2 * centre[:, None] - (up + down).sum(axis=2)
    hessian = bend[:, None] * np.eye(p)
    for i, j in zip(*np.tril_indices(p, -1)):
        both = (log_density(point + steps[i] + steps[j]) + log_density(point - steps[i] - steps[j])).sum(axis=1)
        hessian[:, i, j] = hessian[:, j, i] = (2 * centre - both - bend[:, i] - bend[:, j]) / 2
    definite = np.linalg.eigvalsh(hessian)[:, 0] > 0.1 * STEP**2
    fallback = scores @ transpose(scores)
    fallback += np.eye(p) * (1 + 1e-9 * fallback.max(axis=(1, 2), keepdims=True))
    return np.where(definite[:, None, None], hessian / STEP**2, fallback)
