"""The paper's calibration strategies: one anchor, several, fresh simulation at each theta, and importance sampling.

None takes a supremum. Their marginal contours put the nuisance at a best-fitting value, and so are approximate.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from emulators.arrays import Array, apply, transpose
from emulators.errors import InputError
from emulators.models.model import Model
from imdac.engine.law import Law, Null, Table, TabulatedLaw
from imdac.engine.quantiles import locate
from imdac.engine.ranking import Pooled, invert
from imdac.engine.statistics import Profile, Statistic

SimulateAt = Callable[[Array], Pooled]
"""Simulates data sets at one shape (d,) in standard units, with the same random numbers at every shape."""


@dataclass(frozen=True)
class _Counting:
    """The Monte Carlo law of sorted distances (columns, M)."""

    ordered: Array
    knots: Array | None = None

    def contour(self, distance: Array, where: Array) -> Array:
        m = self.ordered.shape[1]
        columns = np.zeros(distance.shape, dtype=int)
        if self.knots is not None:
            columns = np.rint(sum(locate(self.knots, where))).astype(int)
        below = np.zeros(distance.shape)
        for column in np.unique(columns):
            below[columns == column] = np.searchsorted(self.ordered[column], distance[columns == column])
        return (m - below + 1) / (m + 1)  # ties count as no better

    def critical(self, level: float) -> Array:
        m = self.ordered.shape[1]
        return self.ordered[None, :, min(m, max(1, int(np.ceil(level * (m + 1) - 1e-9)))) - 1]


def anchor_table(statistic: Statistic, simulated: Pooled, anchor: Array) -> Table:
    """Return the sorted distances of data sets simulated at the anchor's shape, in the anchor's units."""
    model = statistic.model
    theta = np.broadcast_to(model.standard(anchor[None, model.n_equivariant :]), simulated.estimate.shape)
    return {"ordered": np.sort(statistic.null(simulated, theta, None if statistic.follows_units else anchor).T)}


class AnchorLaw(TabulatedLaw):
    """One anchor, at the estimate, stands in for every theta: a parametric bootstrap."""

    def __init__(self, simulations: int, tabulate: Callable[[Statistic], Table]) -> None:
        super().__init__(tabulate)
        self.simulations, self.resolution = simulations, 1 / (simulations + 1)

    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        ordered = self.table(statistic)["ordered"]
        return _Counting(ordered, np.linspace(0, 1, len(ordered))[None] if len(ordered) > 1 else None)


class PointwiseLaw(Law):
    """A law that is found anew for each theta. Confidence sets come from bisection on the contour."""

    cheap = False

    def __init__(self, model: Model, simulations: int) -> None:
        self.model, self.resolution = model, 1 / (simulations + 1)

    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        raise InputError('Scale curves need calibration="supremum" or "anchor".')

    @abstractmethod
    def tail(self, statistic: Profile, theta: Array, distance: float) -> float:
        """Return the chance at theta (p,) of at least this distance."""

    def probability(self, statistic: Profile, pooled: Pooled, values: Array) -> Array:
        top, gradient, bottom, bottom_gradient = statistic.linearized(pooled)
        gradient = gradient[:, None] - values[..., None] * bottom_gradient[:, None]
        toward = pooled.covariance[:, None] @ transpose(gradient)
        move = apply(toward, apply(invert(gradient @ toward), values * bottom[:, None] - top[:, None]))
        low, high = self.model.bounds
        thetas = np.clip(pooled.estimate[:, None] + move, np.nextafter(low, high), high)
        distances = statistic.distance(pooled, values)
        return np.array([[self.tail(statistic, *pair) for pair in zip(*row)] for row in zip(thetas, distances)])

    def pieces(self, statistic: Profile, pooled: Pooled, level: float) -> Array:
        top, gradient, bottom, bottom_gradient = (array[0, 0] for array in statistic.linearized(pooled))
        gradient = (gradient - top / bottom * bottom_gradient) / bottom
        steps = np.array([1, 2, 3, 4.5, 7, 12, 30])
        bounds = statistic.features[0].bounds
        grid = top / bottom + np.sqrt(gradient @ pooled.covariance[0] @ gradient) * np.r_[-steps[::-1], 0, steps]
        grid = np.unique(np.clip(grid, *bounds))

        def inside(value: float) -> bool:
            return bool(self.probability(statistic, pooled, np.full((1, 1, 1), value))[0, 0] > 1 - level + 1e-12)

        kept = [inside(value) for value in grid]
        ends = [bounds[0]] if kept[0] else []
        for index in np.flatnonzero(np.diff(kept)):
            left, right = grid[index : index + 2]
            for _ in range(10):
                middle = (left + right) / 2
                left, right = (middle, right) if inside(middle) == kept[index] else (left, middle)
            ends.append(right if kept[index] else left)
        ends += [bounds[1]] if kept[-1] else []
        return np.array(ends or [np.nan, np.nan]).reshape(1, -1, 2)


class FreshLaw(PointwiseLaw):
    """Simulates at each theta itself or, given anchors (K, d), at the nearest of them."""

    def __init__(self, model: Model, simulations: int, simulate: SimulateAt, anchors: Array | None = None) -> None:
        super().__init__(model, simulations)
        self.anchors = anchors
        self._simulate = lru_cache(maxsize=64)(lambda shape: simulate(np.array(shape)))

    def tail(self, statistic: Profile, theta: Array, distance: float) -> float:
        shape = theta[self.model.n_equivariant :]
        if self.anchors is not None:
            shape = self.anchors[
                np.argmin((((self.anchors - shape) / np.ptp(self.model.box, axis=0)) ** 2).sum(axis=1))
            ]
        anchor = np.concatenate([theta[: self.model.n_equivariant], shape])
        null = _Counting(anchor_table(statistic, self._simulate(tuple(shape)), anchor)["ordered"])
        return float(null.contour(np.array([distance]), np.zeros(1))[0])


def space_filling(box: Array, count: int) -> Array:
    """Return `count` Halton points (count, d) in the box."""
    from scipy.stats import qmc

    if box.shape[1] == 0:
        return np.zeros((1, 0))
    return box[0] + (box[1] - box[0]) * qmc.Halton(box.shape[1], scramble=False).random(count + 1)[1:]


class ImportanceLaw(PointwiseLaw):
    """Reweights data sets simulated at the anchor by their likelihood ratio, and ranks theta itself with them."""

    def __init__(
        self, model: Model, anchor: Array, simulated: Pooled, log_likelihood: Callable[[Array], Array]
    ) -> None:
        super().__init__(model, len(simulated.estimate))
        self.anchor, self.simulated, self.log_likelihood = anchor, simulated, log_likelihood

    @cached_property
    def _at_anchor(self) -> Array:
        return self.log_likelihood(self.anchor)

    def tail(self, statistic: Profile, theta: Array, distance: float) -> float:
        with np.errstate(all="ignore"):
            log_weights = np.nan_to_num(self.log_likelihood(theta) - self._at_anchor, nan=-np.inf)
            weights = np.exp(log_weights - log_weights.max())
        distances = statistic.null(self.simulated, np.broadcast_to(theta, self.simulated.estimate.shape))[:, 0]
        share = np.nan_to_num(weights[distances >= distance].sum() / weights.sum())
        return float((len(weights) * share + 1) / (len(weights) + 1))
