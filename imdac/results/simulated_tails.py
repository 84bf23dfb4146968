"""A quantile or a mean as a smooth function of theta, for a model that has only a simulator.

It is measured on long samples at shapes over the whole range, and a small network is fitted to those. Near the data it
must be far more accurate than the data are, so half the shapes lie there, and a quadratic takes up what is left.
"""

import sys
from collections.abc import Callable

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.errors import InputError
from emulators.families.numerics import tail_of
from emulators.models.model import Model
from emulators.models.quantity import MEAN, Quantity
from emulators.models.sampling import draw_observations
from emulators.networks.learned_null import Regression
from emulators.networks.quantile_network import Effort
from emulators.simulators import pace
from imdac.engine.learned import boxes
from imdac.engine.learned.running_time import WORTH_SAYING
from imdac.engine.learned.simulation import require_affordable
from imdac.engine.ranking.contract import Ranking
from imdac.runtime.streams import stream

SHAPES, IN_THE_TAIL, FEWEST = 256, 100, 4000
"""At so many shapes near the data, and as many anywhere, a sample has this many values in the tail, and in all."""
SPREAD, REACH = 2.0, 6.0
"""In standard errors: how far the near shapes spread, and how far the quadratic is followed."""
EFFORT = Effort(32, 500, 256)


def _measure(model: Model, rng: np.random.Generator, shapes: Array, quantity: Quantity, count: int) -> Array:
    (tail, sign), found = tail_of(quantity.probability), np.full(len(shapes), np.nan)
    for row, theta in enumerate(model.space.standard_theta(shapes)):
        values = sign * draw_observations(model, rng, theta[None], count)[0]
        if len(values := values[np.isfinite(values)]) > count / 2:
            edge = np.quantile(values, tail, method="median_unbiased")
            excess = np.minimum(values - edge, 0).mean() / tail if quantity.kind == "shortfall" else 0
            found[row] = sign * (values.mean() if quantity == MEAN else edge + excess)
    return found


def tail_function(model: Model, ranking: Ranking, n: int, quantity: Quantity) -> Callable[[Array], Array]:
    """Return a quantity as a function of theta (..., p), for a fit to n observations."""
    first, count = (
        model.space.n_equivariant,
        max(FEWEST, round(IN_THE_TAIL / tail_of(quantity.probability)[0]), min(n, 10**6)),
    )
    require_affordable(2 * SHAPES * count, 0, "Ask for a probability that is less extreme.")
    if (seconds := 2 * SHAPES * count * pace.seconds_per_observation(model)) > WORTH_SAYING:
        print(
            f"Simulating this tail will take {pace.in_words(seconds)}. With a formula, fit.derive is quick.",
            file=sys.stderr,
        )
    units = model.space.offset_and_factor(ranking.estimate[0])[1]  # which a random effect's variance has
    centre, errors = (ranking.estimate[0] / units)[first:], (np.sqrt(diagonal(ranking.covariance[0])) / units)[first:]
    rng, box = stream(0, "tails"), boxes.whole_box(model.space).copy()
    box[:, first:] = np.where(np.isfinite(model.space.box), model.space.box, centre + 2 * REACH * errors * [[-1], [1]])
    near = model.space.constrained(
        np.clip(centre + SPREAD * errors * rng.normal(size=(SHAPES, len(centre))), *model.space.box)
    )
    shapes = np.vstack([near, boxes.draw_shapes(model.space, rng, box, SHAPES)])
    values = _measure(model, rng, shapes, quantity, count)
    ran, is_near = np.isfinite(values), np.arange(len(shapes)) < SHAPES
    if not (ran & is_near).any():
        raise InputError("The simulator always fails near the estimate, so its law there is unknown.")
    shapes, values, is_near = shapes[ran], values[ran], is_near[ran]
    middle = np.median(values[is_near])
    unit = 3 * values[is_near].std() or np.abs(values - middle).max() or 1.0
    compressed = np.arcsinh((values - middle) / unit)

    def rough(shape: Array) -> Array:
        return 0 * shape.sum(axis=-1) if network is None else network(shape)[..., 0, 0]

    def terms(shape: Array) -> Array:
        steps = np.clip((shape - centre) / errors, -REACH, REACH)
        return np.concatenate([np.ones((*shape.shape[:-1], 1)), steps, steps**2], axis=-1)

    network = Regression.through(rng, box, 0, shapes, compressed[:, None, None], EFFORT) if len(centre) else None
    left = np.linalg.lstsq(terms(shapes[is_near]), (compressed - rough(shapes))[is_near], rcond=1e-4)[0]

    def function(theta: Array) -> Array:
        shape = (theta / model.space.offset_and_factor(theta)[1])[..., first:]
        standard = middle + unit * np.sinh(rough(shape) + terms(shape) @ left)
        in_rows = model.space.units.apply(np.reshape(standard, (-1, 1)), theta.reshape(-1, theta.shape[-1]))
        return in_rows.reshape(theta.shape[:-1])

    return function


def sample_index(sample: Array, side: int) -> float:
    """Return Hill's estimate of a tail's index, from a long sample. A tail has no mean from an index of one."""
    sizes = np.sort(side * (sample - np.nanmedian(sample))[np.isfinite(sample)])[-IN_THE_TAIL * 4 :]
    return float(np.log(sizes / sizes[0]).mean()) if sizes[0] > 0 else 0.0
