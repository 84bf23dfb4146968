"""The learned null: a distance's quantiles as a smooth function of theta, by quantile regression on simulations.

A distance is tested through its *score*: its log, less a first null's 90% point at the estimated nuisance, plus a
small penalty for how far the nuisance is from its estimate. A second null gives the score's quantiles at the true
theta. A value is accepted if the score passes at any nuisance value, which is the supremum. Whatever the first null
and the penalty are, they are inside the simulated score, so they affect length alone.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.models.model import Model
from emulators.networks import quantile_network
from emulators.networks.network import group
from emulators.networks.quantile_network import Effort
from emulators.normal import chi_quantile
from imdac.engine.law import Table
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import Simulated
from imdac.engine.statistics import Statistic

TAILS = np.array([0.8, 0.5, 0.25, 0.1, 0.04, 0.01, 0.002])
"""The tail probabilities at which quantiles are learned."""
TYPICAL = 3
"""The place of 0.1 among them."""
SHIFT = 0.5
"""Added to a distance before its logarithm, since it can be zero."""
CEILING = 6.0
"""Log distances are cut here, and a failed simulation is put here. A quantile within 1 of it counts as infinite."""
PENALTY = 0.01
"""For one standard error in a single nuisance coordinate. More lengthens every interval; less lets implausible values
decide it. With several coordinates, each gets this over the root of their number."""
MARGIN = 0.42
"""The score's quantiles are raised by this times the fourth root of the number of axes over that of simulations. A
regression's worst error falls at about that rate, and the audits in docs/benchmarks.md set the factor."""
JOINT = 2.0
"""A joint set gets no slack from a supremum, so it takes at least this multiple of the plain margin."""
ERRORS_COVERED, ERRORS_PER_AXIS = 1.5, 0.5
"""A null of many inputs also measures its own error, on further simulations. Its margin covers this many, or so many
for each axis if that is more: with many axes, the worst error is in a corner that a smooth function averages away."""
NORMAL_GAP, SENSITIVITY = 0.44, np.array([0.68, 0.44, 0.25])
"""For a normal error's score: from its 75% point to its 96% point, and its density at those and at the 90% point."""
SIMULATIONS_PER_WAVE, MAX_OCTAVES = 4000, 4
"""For each period of the finest wave among the inputs, times the square of the number of axes."""
FINE_STEPS, COARSE_STEPS = np.array([-3.5, -2.2, -1.4, -0.7, 0, 0.7, 1.4, 2.2, 3.5]), np.array([-3, -1.3, 1.3, 3])
FEW_NUISANCES = 3
"""The supremum is sought at these standard errors along each nuisance coordinate: on a fine grid of each pair,
if they are this few, and otherwise one at a time."""
EDGE = 0.01
"""A null law changes fastest at the edge of a range, so the network also sees log distances from it, down to this."""


class Sample(NamedTuple):
    """N simulated data sets, as a null learns from them. Its axes are the a coordinates that it varies along."""

    truth: Array  # (N, a)
    estimate: Array  # (N, a)
    errors: Array  # (N, a), in standard errors
    distances: Array  # (N, columns)
    context: Array  # (N, c), further inputs that a fit knows, such as its layout


def axes_of(box: Array) -> Array:
    """Return the coordinates along which a box (2, p) has a width."""
    return np.flatnonzero(box[1] > box[0])


def inputs(box: Array, values: Array, octaves: int = 0) -> Array:
    """Return the network's inputs for values (..., a) along the axes of a box (2, p).

    Waves of 1, 2, 4, ... periods across the box let it follow narrow ridges.
    """
    low, high = box[:, axes_of(box)]
    share = np.clip((values - low) / (high - low), 0, 1).astype(np.float32)
    edges = [np.log(side + EDGE) / 2 + 0.5 for side in (share, 1 - share)]
    waves = [
        wave(np.float32(2 ** (octave + 1) * np.pi) * share) for octave in range(octaves) for wave in (np.sin, np.cos)
    ]
    return np.concatenate([3 * share - 1.5, *edges, *waves], axis=-1)


def _admit(model: Model, box: Array, values: Array) -> Array:
    """Move values (..., a) along the axes to the nearest that the null was learned at."""
    values = np.clip(values, *box[:, axes_of(box)])
    first = values.shape[-1] - len(model.ranges)
    return np.concatenate([values[..., :first], model.nearest(values[..., first:])], axis=-1)


def _penalty(errors: Array, free: Array) -> Array:
    return PENALTY / np.sqrt(max(free.sum(), 1)) * (np.fmin(errors**2, 100) @ free)


def sample_of(
    statistics: Sequence[Statistic], box: Array, simulated: Simulated, placement: Array | None = None
) -> Sample:
    """Rank each simulated data set's own theta; in the units of `placement` (N, p), if that is given."""
    axes, pooled, theta = axes_of(box), simulated.pooled, simulated.theta
    distances = np.hstack([simulated.distances(statistic, placement) for statistic in statistics])
    if placement is not None:
        offset, factor = statistics[0].model.frame(placement)
        pooled, theta = pooled.moved(offset, factor), offset + factor * theta
    failed = ~np.isfinite(pooled.estimate.sum(axis=1, keepdims=True))
    estimate = np.where(failed, theta, pooled.estimate)[:, axes]
    errors = np.nan_to_num((theta[:, axes] - estimate) / np.sqrt(diagonal(pooled.covariance)[:, axes]))
    return Sample(theta[:, axes], estimate, errors, distances, np.zeros((len(theta), 0), dtype=np.float32))


def effort_for(count: int, share: float = 1.0) -> Effort:
    """Return a network and a training that suit this many simulations: about four passes over them."""
    width, batch = (112, 4096) if count > 1_000_000 else (64, 1024) if count > 100_000 else (40, 512)
    return Effort(width, int(share * max(4 * count // batch, 200)), batch)


def _logs(distances: Array, units: Array) -> Array:
    return np.fmin(np.log(distances / units + SHIFT), CEILING).astype(np.float32)


def _regress(
    rng: np.random.Generator, box: Array, sample: Sample, values: Array, tails: Array, share: float, fine: bool
) -> Table:
    """Learn quantiles of values (N, columns). A `fine` network gets as many waves as the simulations can support."""
    count, a = sample.truth.shape
    octaves = int(np.clip(np.log2(count / (SIMULATIONS_PER_WAVE * a**2)), 0, MAX_OCTAVES)) if fine else 0
    known = np.hstack([inputs(box, sample.truth, octaves), sample.context])
    return quantile_network.fit(rng, known, values, tails, effort_for(count, share)) | {"octaves": np.array([octaves])}


def predict(
    table: Table, name: str, values: Array, context: Array | None = None, columns: slice = slice(None)
) -> Array:
    """Return one network's output (..., columns, tails) at values (..., a), and any context not yet fixed."""
    known = inputs(table["box"], values, table[f"{name}/octaves"].item())
    return quantile_network.predict(
        group(table, name), known if context is None else np.hstack([known, context]), columns
    )


def learn_first(
    rng: np.random.Generator, statistics: Sequence[Statistic], box: Array, sample: Sample, fine: bool = False
) -> Table:
    """Learn the first null, and the `units` that give each distance the size that its degrees of freedom suggest."""
    medians = np.repeat(
        [chi_quantile(each.degrees, 0.5) for each in statistics], [each.n_columns for each in statistics]
    )
    usable = np.where((sample.distances > 0) & np.isfinite(sample.distances), sample.distances, np.nan)
    units = np.nanmedian(np.vstack([usable[:50_000], np.ones(len(medians))]), axis=0) / medians
    weights = _regress(rng, box, sample, _logs(sample.distances, units), TAILS[TYPICAL - 1 : TYPICAL + 1], 0.3, fine)
    return {"box": box, "units": units} | {f"first/{name}": array for name, array in weights.items()}


def column_slices(statistics: Sequence[Statistic]) -> list[slice]:
    """Return where each statistic lies among the columns of a null that was learned for them all."""
    ends = np.cumsum([statistic.n_columns for statistic in statistics]).tolist()
    return [slice(end - statistic.n_columns, end) for statistic, end in zip(statistics, ends)]


def scores(table: Table, statistics: Sequence[Statistic], sample: Sample) -> Array:
    """Return the scores (N, columns) of simulated data sets at their own theta."""
    found, box = _logs(sample.distances, table["units"]), table["box"]
    estimate = _admit(statistics[0].model, box, sample.estimate)
    for statistic, columns in zip(statistics, column_slices(statistics)):
        free = ~np.isin(axes_of(box), statistic.pinned)
        found[:, columns] -= predict(table, "first", np.where(free, estimate, sample.truth), sample.context, columns)[
            ..., -1
        ]
        found[:, columns] += _penalty(sample.errors, free)[:, None]
    return found


def learn(
    rng: np.random.Generator, statistics: Sequence[Statistic], box: Array, sample: Sample, layouts: int = 1
) -> Table:
    """Learn the null of several statistics over a box (2, p), from simulations that are spread over some layouts."""
    table = learn_first(rng, statistics, box, sample)
    weights = _regress(rng, box, sample, scores(table, statistics, sample), TAILS, 1.0, fine=True)
    table["margin"] = np.array([MARGIN * (layouts * len(axes_of(box)) / len(sample.truth)) ** 0.25])
    return table | {f"second/{name}": array for name, array in weights.items()}


def errors(table: Table, statistics: Sequence[Statistic], check: Sample, replicates: int) -> Array:
    """Return how far the quantiles should have been raised (values, 2, columns), by each half of fresh replicates."""
    truth, context, checked = check.truth[::replicates], check.context[::replicates], slice(TYPICAL - 1, TYPICAL + 2)
    quantiles = predict(table, "second", truth, context)[:, None, None, :, checked]
    found = scores(table, statistics, check).reshape(len(truth), 2, replicates // 2, -1, 1)
    halves = (((found > quantiles).mean(axis=2) - TAILS[checked]) / SENSITIVITY).mean(axis=-1)
    never_ran = np.isinf(check.distances).reshape(len(truth), -1).all(axis=1)
    return np.where(np.reshape(never_ran, (-1, 1, 1)), 0, halves)


def _quantiles(statistic: Statistic, table: Table, values: Array, columns: slice) -> Array:
    """Return the score's quantiles, with the margin. That is sized for a normal error, so a heavier tail gets more."""
    quantiles, margin = predict(table, "second", values, None, columns), table["margin"].astype(np.float32)
    if "error/octaves" in table:
        total, noise = np.split(np.exp(predict(table, "error", values)), 2, axis=-2)
        covered = max(ERRORS_COVERED, ERRORS_PER_AXIS * values.shape[-1])
        margin = margin + covered * np.sqrt(np.maximum(total - noise, 0))[..., columns, :]
    if "least_margin" in table:
        margin = np.maximum(margin, table["least_margin"].astype(np.float32))
    if statistic.degrees > 1:
        margin = np.maximum(margin, JOINT * table["margin"].astype(np.float32))
    gap = quantiles[..., [TYPICAL + 1]] - quantiles[..., [TYPICAL - 1]]
    return quantiles + margin * np.maximum(gap / NORMAL_GAP, 1)


def _moves(free: list[int]) -> list[tuple[list[int], Array]]:
    """Return the search's moves in turn: the k axes that each changes, and its steps (s, k) in standard errors."""
    if len(free) > FEW_NUISANCES:
        return [([axis], COARSE_STEPS[:, None]) for axis in free]
    together = min(len(free), 2)
    grid = np.array(list(product(FINE_STEPS, repeat=together)))
    return [(list(moved), grid) for moved in combinations(free, together) if moved]


def critical_distances(
    statistic: Statistic, table: Table, columns: slice, pooled: Pooled, pinned: Array, search: bool
) -> Array:
    """Return the largest distances (r, v, columns, tails) that are accepted at each of TAILS.

    `pinned` (r, v, k) holds values of the coordinates that the statistic's hypothesis fixes; k may be 0. Without the
    `search`, only the estimated nuisance is tried, which gives a lower bound.
    """
    box, axes, (r, v) = table["box"], axes_of(table["box"]), pinned.shape[:2]
    free = ~np.isin(axes, statistic.pinned)
    estimate = np.repeat(pooled.estimate[:, axes], v, axis=0)
    spread = np.repeat(np.sqrt(diagonal(pooled.covariance)[:, axes]), v, axis=0)
    centre = _admit(statistic.model, box, estimate)  # the first null is read here, just as `scores` reads it
    centre[:, np.searchsorted(axes, statistic.pinned)] = pinned.reshape(r * v, -1)

    def passing(values: Array) -> Array:
        """Return the largest scores (s, m, columns, tails) that pass at values (s, m, a)."""
        values = _admit(statistic.model, box, values)
        penalty = _penalty((values - estimate) / spread, free).astype(np.float32)
        return _quantiles(statistic, table, values, columns) - penalty[..., None, None]

    # Climb by the 90% point, and keep the best that each tail meets on the way.
    place, best = centre, passing(centre[None])[0]
    height, rows = best[..., TYPICAL].mean(axis=-1), np.arange(r * v)
    for moved, steps in _moves(np.flatnonzero(free).tolist()) if search else []:
        trials = np.repeat(place[None], len(steps), axis=0)
        trials[..., moved] = centre[:, moved] + spread[:, moved] * steps[:, None]
        found = passing(trials)
        heights = np.vstack([height, found[..., TYPICAL].mean(axis=-1)])
        place = np.concatenate([place[None], trials])[heights.argmax(axis=0), rows]
        height, best = heights.max(axis=0), np.maximum(best, found.max(axis=0))

    logs = best + predict(table, "first", centre, None, columns)[..., -1:]
    distances = np.where(logs > CEILING - 1, np.inf, np.maximum(np.exp(logs.astype(float)) - SHIFT, 0))
    return (distances * table["units"][columns, None]).reshape(r, v, *distances.shape[1:])
