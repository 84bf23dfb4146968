"""The test statistic whose null distribution is learned.

A hypothesis fixes some coordinates of theta, and leaves the others as a nuisance. With d the distance of its value,

    T(theta) = log(d + 1/2) - centring(value, estimated nuisance) + penalty(nuisance).

The centring is a first guess at the 90% point of the first term, which makes T nearly a pivot. The penalty grows with
the nuisance's distance from its estimate, so that implausible values do not decide the supremum. Both are inside the
simulated statistic, so they affect the length of intervals alone, and never their coverage.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.models.space import ParameterSpace
from emulators.networks.learned_null import PENALTY, Regression, axes_of
from emulators.networks.polynomial import Polynomial
from imdac.engine.learned.simulation import SimulatedRankings
from imdac.engine.ranking.targets import Target, column_slices

SHIFT = 0.5
"""Added to a distance before its logarithm, since it can be zero."""
CEILING = 6.0
"""Log distances are cut here, and a failed simulation is put here. A quantile within 1 of it counts as infinite."""


class Sample(NamedTuple):
    """N simulated data sets, as a null is learned from them. Its axes are the a coordinates that it varies along."""

    truth: Array  # (N, a)
    estimate: Array  # (N, a)
    errors: Array  # (N, a): the truth less the estimate, in standard errors
    distances: Array  # (N, columns)
    context: Array  # (N, c): further inputs that a fit knows, such as its layout

    def take(self, rows: Array) -> "Sample":
        """Return some of the data sets."""
        return Sample(*(array[rows] for array in self))


def sample_of(
    targets: Sequence[Target], box: Array, simulated: SimulatedRankings, units: Array | None = None
) -> Sample:
    """Rank each simulated data set's own theta; in the `units` of other thetas (N, p), if those are given."""
    axes, ranking, theta = axes_of(box), simulated.ranking, simulated.theta
    distances = simulated.distances(targets, units)
    if units is not None:
        offset, factor = targets[0].space.offset_and_factor(units)
        ranking, theta = ranking.moved(offset, factor), offset + factor * theta
    failed = ~np.isfinite(ranking.estimate.sum(axis=1, keepdims=True))
    estimate = np.where(failed, theta, ranking.estimate)[:, axes]
    errors = np.nan_to_num((theta[:, axes] - estimate) / ranking.errors[:, axes])
    return Sample(theta[:, axes], estimate, errors, distances, np.zeros((len(theta), 0), dtype=np.float32))


def log_distance(distances: Array, units: Array) -> Array:
    """Return the first term of T. `units` (columns,) give each distance the median of a chi variable."""
    return np.fmin(np.log(distances / units + SHIFT), CEILING).astype(np.float32)


def distance_of(logs: Array, units: Array) -> Array:
    """Undo `log_distance`."""
    return units * np.where(logs > CEILING - 1, np.inf, np.maximum(np.exp(logs.astype(float)) - SHIFT, 0))


def penalty(errors: Array, nuisance: Array, weight: float) -> Array:
    """Return a weight times the sum of the squared standardised errors (..., a) of the nuisance (a,), over its root."""
    return weight / np.sqrt(max(nuisance.sum(), 1)) * (np.fmin(errors**2, 100) @ nuisance)


def where_learned(space: ParameterSpace, box: Array, values: Array) -> Array:
    """Move values (..., a) along the axes to the nearest at which the null was learned."""
    values = np.clip(values, *box[:, axes_of(box)])
    first = values.shape[-1] - len(space.ranges)
    return np.concatenate([values[..., :first], space.nearest(values[..., first:])], axis=-1)


def statistic_at_truth(
    targets: Sequence[Target], units: Array, centring: Regression | Polynomial, sample: Sample
) -> Array:
    """Return T (N, columns) for simulated data sets, each at its own theta."""
    statistic = log_distance(sample.distances, units)
    estimate = where_learned(targets[0].space, centring.box, sample.estimate)
    for target, columns in zip(targets, column_slices(targets)):
        nuisance = ~np.isin(axes_of(centring.box), target.pinned)
        statistic[:, columns] -= centring(np.where(nuisance, estimate, sample.truth), sample.context, columns)[..., -1]
        statistic[:, columns] += penalty(sample.errors, nuisance, PENALTY)[:, None]
    return statistic
