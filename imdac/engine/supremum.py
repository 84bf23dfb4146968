"""The default calibration's law: contours and confidence sets from learned nulls."""

import math
from collections.abc import Callable

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.models.feature import Feature
from emulators.models.model import Model
from imdac.engine import null
from imdac.engine.law import Law, Null, Table, TabulatedLaw
from imdac.engine.least_distance import LeastDistance
from imdac.engine.quantiles import Quantiles, locate
from imdac.engine.ranking import Pooled
from imdac.engine.statistics import Profile, Statistic, alike, standard_statistics

STANDARD = "standard"
"""Names the one table that serves all the standard statistics."""
NEAR_KNOTS = np.array([-6, -4, -3, -2.3, -1.7, -1.1, -0.4, 0.4, 1.1, 1.7, 2.3, 3, 4, 6])
FAR_KNOTS = 7
"""A parameter's own null is read at these standard errors from its estimate and at places across its box, and
is linear in between. That gives its confidence set in closed form."""
ROWS_PER_PASS = 1000
"""Bounds the memory that the search for the supremum takes."""


class LearnedLaw(TabulatedLaw):
    """The supremum over the nuisance of a learned null. A table with no axes holds plain quantiles."""

    def __init__(
        self, model: Model, resolution: float, standard: Table, tabulate: Callable[[Statistic], Table]
    ) -> None:
        super().__init__(tabulate)
        self.model, self.resolution, self.tables[STANDARD] = model, resolution, standard
        self._search = True
        self._standard = standard_statistics(model)
        self._columns = dict(zip((each.key for each in self._standard), null.column_slices(self._standard)))
        self._seen: tuple[Pooled | None, dict[str | Statistic, Null]] = (None, {})

    def lower_bound(self) -> Law:
        quick = object.__new__(LearnedLaw)
        vars(quick).update(vars(self), _search=False, _seen=(None, {}))
        return quick

    def profile(self, model: Model, feature: Feature, key: str | None) -> Profile:
        return LeastDistance(model, [feature], key)

    def _find(self, statistic: Statistic, pooled: Pooled) -> tuple[Table, slice]:
        """Return a statistic's table and columns. One that ranks as a parameter does shares that parameter's."""
        key = statistic.key
        if isinstance(statistic, LeastDistance):
            single = (each for each in self._standard if isinstance(each, Profile) and each.degrees == 1)
            key = next((each.key for each in single if not each.pinned and alike(each, statistic, pooled)), None)
        if key in self._columns:
            return self.tables[STANDARD], self._columns[key]
        return self.table(statistic), slice(None)

    def _quantiles(self, statistic: Statistic, pooled: Pooled, pinned: Array, knots: Array | None) -> Quantiles:
        """Return the null at values (r, v, k) of the pinned coordinates, or along the statistic's own columns."""
        table, columns = self._find(statistic, pooled)
        if "quantiles" in table:
            return Quantiles.completed(table["quantiles"][None, columns], table["tails"], statistic.degrees, knots)
        pieces = np.array_split(
            np.arange(len(pinned)), min(len(pinned), 1 + math.prod(pinned.shape[:2]) // ROWS_PER_PASS)
        )
        parts = [
            null.critical_distances(statistic, table, columns, pooled.take(rows), pinned[rows], self._search)
            for rows in pieces
        ]
        distances = np.concatenate(parts).reshape(len(pinned), -1, len(null.TAILS))
        return Quantiles.completed(distances, null.TAILS, statistic.degrees, knots)

    def _knots(self, statistic: Statistic, pooled: Pooled) -> Array:
        (coordinate,) = statistic.pinned
        table = self._find(statistic, pooled)[0]
        low, high = table["box"][:, coordinate]
        count = max(FAR_KNOTS, 3 * 2 ** table["second/octaves"].item() + 1)  # six to a period of the finest wave
        near = pooled.estimate[:, [coordinate]] + np.sqrt(diagonal(pooled.covariance))[:, [coordinate]] * NEAR_KNOTS
        far = np.tile(np.linspace(low, high, count), (len(near), 1))
        return np.sort(np.hstack([np.clip(near, low, high), far]), axis=1)

    def null(self, statistic: Statistic, pooled: Pooled) -> Null:
        seen = self._seen  # many questions are asked of the same data, so remember the last data's answers
        if seen[0] is not pooled:
            seen = self._seen = (pooled, {})
        nulls, key = seen[1], statistic.key or statistic
        if key not in nulls and statistic.pinned:
            knots = self._knots(statistic, pooled)
            nulls[key] = self._quantiles(statistic, pooled, knots[..., None], knots)
        elif key not in nulls:
            times = np.linspace(0, 1, statistic.n_columns)[None] if statistic.n_columns > 1 else None
            nulls[key] = self._quantiles(statistic, pooled, np.zeros((len(pooled.estimate), 1, 0)), times)
        return nulls[key]

    def probability(self, statistic: Profile, pooled: Pooled, values: Array) -> Array:
        found: Null
        if statistic.pinned and statistic.degrees > 1:
            given = [feature.coordinate in statistic.pinned for feature in statistic.features]
            found = self._quantiles(statistic, pooled, values[..., given], None)
        elif statistic.pinned and values.shape[1] == 1 and len(values) > 1:  # in a study, two knots serve each value
            knots = self._knots(statistic, pooled)
            knots = np.take_along_axis(knots, locate(knots, values[..., 0])[0] + [0, 1], axis=1)
            found = self._quantiles(statistic, pooled, knots[..., None], knots)
        else:
            found = self.null(statistic, pooled)
        return found.contour(statistic.distance(pooled, values), values[..., 0])

    def pieces(self, statistic: Profile, pooled: Pooled, level: float) -> Array:
        if isinstance(statistic, LeastDistance):
            return statistic.within(pooled, self.null(statistic, pooled).critical(level).item())[None]
        return super().pieces(statistic, pooled, level)
