"""The default calibration: the supremum of the null law over a confidence set for the nuisance (Berger and Boos)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from emulators.arrays import Array
from emulators.models.model import Model
from imdac.engine import nuisance
from imdac.engine.design import Design, locate
from imdac.engine.law import Null, Table, TabulatedLaw
from imdac.engine.null_tables import SHIFT, UNBOUNDED, peak_factor, smallest_tail, tail_grid
from imdac.engine.ranking import Pooled
from imdac.engine.statistics import CURVE_POSITIONS, Profile, ShapeBox, Statistic


@dataclass(frozen=True)
class _Quantiles:
    """A null law given by quantiles (r, K, L) at `tails`, plus the error rate `price` of the nuisance set.

    Between tails, quantiles are linear in the large-sample quantile; between knots, in the parameter.
    """

    quantiles: Array
    tails: Array
    degrees: int
    price: float
    knots: Array | None = None

    def _axis(self, tails: Array) -> Array:
        return np.sqrt(chdtri(self.degrees, tails))

    def contour(self, distance: Array, where: Array) -> Array:
        quantiles = self.quantiles
        if self.knots is not None:
            segment, part = locate(self.knots, where)
            rows = np.arange(len(quantiles))[:, None]
            quantiles = (1 - part[..., None]) * quantiles[rows, segment] + part[..., None] * quantiles[
                rows, segment + 1
            ]
        quantiles = np.broadcast_to(quantiles, (*distance.shape, len(self.tails)))
        # A distance that ties with a quantile takes the larger tail: the safe side.
        above = np.clip((quantiles < distance[..., None]).sum(axis=-1), 1, len(self.tails) - 1)
        low, high = (np.take_along_axis(quantiles, index[..., None], axis=-1)[..., 0] for index in (above - 1, above))
        part = np.clip((np.minimum(distance, 2 * UNBOUNDED) - low) / np.maximum(high - low, 1e-12), 0, 1)
        axis = self._axis(self.tails)
        return np.minimum(
            chdtrc(self.degrees, ((1 - part) * axis[above - 1] + part * axis[above]) ** 2) + self.price, 1
        )

    def critical(self, level: float) -> Array:
        segment, part = locate(self._axis(self.tails), self._axis(np.asarray(1 - level - self.price)))
        critical = (1 - part) * self.quantiles[..., segment] + part * self.quantiles[..., segment + 1]
        return np.where(critical > 1e-3 * UNBOUNDED, np.inf, critical)


class SupremumLaw(TabulatedLaw):
    """Null laws tabulated over a design of shape values."""

    def __init__(self, model: Model, design: Design, simulations: int, tabulate: Callable[[Statistic], Table]) -> None:
        super().__init__(simulations, tabulate)
        self.model, self.design = model, design
        self.tails = np.concatenate([[1.0], tail_grid(simulations)])
        self.resolution = smallest_tail(simulations) * (2 if design.dimension else 1)
        self._seen: tuple[Pooled, Array | None, dict[str | Statistic, Null]] | None = None

    def _finish(self, quantiles: Array, statistic: Statistic, price: bool, knots: Array | None = None) -> _Quantiles:
        quantiles = np.concatenate([np.zeros((*quantiles.shape[:-1], 1)), quantiles], axis=-1)
        paid = price * smallest_tail(self.simulations)
        return _Quantiles(np.maximum.accumulate(quantiles, axis=-1), self.tails, statistic.degrees, paid, knots)

    def _box(self, pooled: Pooled) -> Array | None:
        if self.design.dimension == 0:
            return None
        return nuisance.confidence_box(self.model, self.design, self.table(ShapeBox(self.model)), pooled)

    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        seen = self._seen  # many questions are asked of the same data, so remember the last data's answers
        if seen is None or seen[0] is not pooled:
            seen = self._seen = (pooled, self._box(pooled), {})
        _, box, nulls = seen
        key = statistic.key or statistic
        if key not in nulls:
            pinned, knots = nuisance.pinned(statistic), CURVE_POSITIONS if statistic.key == "scale curve" else None
            knots = knots if pinned is None else self.design.knots[pinned]
            quantiles = nuisance.supremum(statistic, self.design, self.table(statistic), pooled, box)
            nulls[key] = self._finish(quantiles, statistic, self.design.dimension > (pinned is not None), knots)
        return nulls[key]

    def probability(self, statistic: Profile, pooled: Pooled, values: Array) -> Array:
        if statistic.key != "joint" or self.design.dimension == 0:
            return super().probability(statistic, pooled, values)
        # The whole of theta is given, so there is no nuisance: interpolate the table there.
        table, shape = self.table(statistic), values[..., self.model.n_equivariant :]
        corners = []
        for j, knots in enumerate(self.design.knots):
            segment, part = locate(knots, shape[..., j])
            corners.append([(segment, 1 - part[..., None]), (segment + 1, part[..., None])])
        rows = corners[-2] if len(corners) > 1 else [(0, 1.0)]
        product = sum(a * b * table["grid"][i, j, 0] for i, a in rows for j, b in corners[-1])
        for effect, ends in zip(table["main"], corners):
            product = product * sum(weight * effect[index, 0] for index, weight in ends)
        product = product * peak_factor(table, self.design, shape, shape)[..., 0, :]
        return self._finish(product - SHIFT, statistic, False).contour(
            statistic.distance(pooled, values), values[..., 0]
        )
