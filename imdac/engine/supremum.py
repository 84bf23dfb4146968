"""The default calibration: the supremum of the null law over a confidence set for the nuisance (Berger and Boos)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from emulators.arrays import Array, diagonal
from emulators.model import Model
from imdac.engine.design import Design, locate
from imdac.engine.law import Null, Table, TabulatedLaw
from imdac.engine.null_tables import SHIFT, UNBOUNDED, smallest_tail, tail_grid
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
        segment, part = locate(self._axis(self.tails), self._axis(1 - level - self.price))
        critical = (1 - part) * self.quantiles[..., segment] + part * self.quantiles[..., segment + 1]
        return np.where(critical > 1e-3 * UNBOUNDED, np.inf, critical)


class SupremumLaw(TabulatedLaw):
    """Null laws tabulated over a design of shape values."""

    def __init__(self, model: Model, design: Design, simulations: int, tabulate: Callable[[Statistic], Table]) -> None:
        super().__init__(simulations, tabulate)
        self.model, self.design = model, design
        self.tails = np.concatenate([[1.0], tail_grid(simulations)])
        self.resolution = smallest_tail(simulations) * (2 if design.dimension else 1)
        self._last: tuple[Pooled, Array] | None = None

    def _finish(self, product: Array, statistic: Statistic, price: bool, knots: Array | None = None) -> _Quantiles:
        quantiles = np.concatenate([np.zeros((*product.shape[:-1], 1)), product - SHIFT], axis=-1)
        paid = price * smallest_tail(self.simulations)
        return _Quantiles(np.maximum.accumulate(quantiles, axis=-1), self.tails, statistic.degrees, paid, knots)

    def _largest(self, table: Table, cells: Array, pinned: int | None = None) -> Array:
        """Return the largest product (r, K or columns, L) over cells (r, d, 2), at each knot of a pinned coordinate."""
        d = self.design.dimension
        if d == 0:
            return np.broadcast_to(table["grid"][0].astype(float), (len(cells), *table["grid"].shape[2:]))
        distinct, which = np.unique(cells.reshape(len(cells), -1), axis=0, return_inverse=True)
        products = []
        for box in distinct.reshape(-1, d, 2).tolist():
            spans = [slice(None) if j == pinned else slice(first, last + 1) for j, (first, last) in enumerate(box)]
            grid = table["grid"][spans[-2] if d > 1 else slice(None), spans[-1]]
            product = grid.max(axis=tuple(axis for axis in (0, 1) if axis + d - 2 != pinned)).astype(float)
            for j, effect in enumerate(table["main"]):
                product = product * (effect if j == pinned else effect[spans[j]].max(axis=0))
            products.append(product.reshape(-1, product.shape[-1]))
        return np.array(products)[which.ravel()]

    def nuisance_cells(self, pooled: Pooled) -> Array:
        """Return the design's cells (r, d, 2) that hold the true shape, except with probability `smallest_tail`.

        The exact set is where the box statistic is within its own quantile. It lies inside the box made with the
        largest quantile over any region that holds it, so shrinking from the whole design never loses it.
        """
        last = self._last
        if last is not None and last[0] is pooled:
            return last[1]
        shape = slice(self.model.n_equivariant, None)
        centre, spread = pooled.estimate[:, shape], np.sqrt(diagonal(pooled.covariance)[:, shape])
        cells = np.broadcast_to([0, self.design.n_knots - 1], (*centre.shape, 2))
        for _ in range(3 if self.design.dimension else 0):
            reach = spread * (self._largest(self.table(ShapeBox(self.model)), cells).max(axis=-1) - SHIFT)
            cells = self.design.cells(centre - reach, centre + reach)
        self._last = (pooled, cells)
        return cells

    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        pinned, knots = None, CURVE_POSITIONS if statistic.key == "scale curve" else None
        if isinstance(statistic, Profile) and statistic.degrees == 1:
            coordinate = statistic.features[0].coordinate
            if coordinate is not None and coordinate >= self.model.n_equivariant:
                pinned = coordinate - self.model.n_equivariant
                knots = self.design.knots[pinned]
        product = self._largest(self.table(statistic), self.nuisance_cells(pooled), pinned)
        return self._finish(product, statistic, self.design.dimension > (pinned is not None), knots)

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
        return self._finish(product, statistic, False).contour(statistic.distance(pooled, values), values[..., 0])
