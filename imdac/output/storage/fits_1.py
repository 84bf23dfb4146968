"""The calibration in a saved fit of version 1. It answers what it was saved with; a new one answers the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model
from imdac.engine.calibration import Calibration, NullDistribution
from imdac.engine.learned.quantiles import UNBOUNDED, Quantiles
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile, Target
from imdac.output.storage import tables_1
from imdac.output.storage.records import Record, unpacked
from imdac.output.storage.tables_1 import SHIFT, Design, locate, peak_factor
from imdac.results.inference import Inference

TAILS = (0.98, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002)
TAILS_IF_RESOLVED = (1e-3, 3e-4, 1e-4, 3e-5)
CURVE_POSITIONS = np.linspace(0, 1, 49)
LARGEST_FINITE = 1e5


@dataclass(frozen=True)
class _Priced(Quantiles):
    """Quantiles, plus the error rate of the confidence box for the shape."""

    price: float = 0.0

    def contour(self, distance: Array, where: Array) -> Array:
        return np.minimum(super().contour(np.minimum(distance, UNBOUNDED), where) + self.price, 1)

    def critical(self, level: float) -> Array:
        critical = super().critical(level + self.price)
        return np.where(critical > LARGEST_FINITE, np.inf, critical)


class Tables(Calibration):
    """The supremum calibration of version 1. `record` is the whole file, which is all that can save it again."""

    linearizes = False

    def __init__(self, model: Model, record: Record) -> None:
        self.model, self.record, self.design = model, record, Design(unpacked(record["design"]["knots"]))
        self.tables: dict[str, tables_1.Table] = {
            key: {name: unpacked(array) for name, array in table.items()}
            for key, table in record["law"]["tables"].items()
        }
        self.price = 0.5 / record["law"]["simulations"]
        self.tails = np.array(
            [1, *(tail for tail in (*TAILS, *TAILS_IF_RESOLVED) if tail > 1.2 * self.price), self.price]
        )
        self.resolution = self.price * (2 if self.design.dimension else 1)

    def _finish(self, quantiles: Array, target: Target, priced: bool, knots: Array | None = None) -> NullDistribution:
        quantiles = np.concatenate([np.zeros((*quantiles.shape[:-1], 1)), quantiles], axis=-1)
        increasing = np.maximum.accumulate(quantiles, axis=-1)
        return _Priced(
            increasing, self.tails, target.degrees, None if knots is None else knots[None], priced * self.price
        )

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        design, pinned = self.design, tables_1.pinned(target)
        box = (
            tables_1.confidence_box(self.model, design, self.tables["shape box"], ranking) if design.dimension else None
        )
        knots = CURVE_POSITIONS if target.key == "scale curve" else None if pinned is None else design.knots[pinned]
        quantiles = tables_1.supremum(target, design, self.tables[str(target.key)], ranking, box)
        return self._finish(quantiles, target, design.dimension > (pinned is not None), knots)

    def probability(self, target: Profile, ranking: Ranking, values: Array) -> Array:
        if target.key != "joint" or self.design.dimension == 0:
            return super().probability(target, ranking, values)
        # The whole of theta is given, so there is no nuisance: interpolate the table there.
        table, shape = self.tables["joint"], values[..., self.model.space.n_equivariant :]
        corners = []
        for index, knots in enumerate(self.design.knots):
            segment, part = locate(knots, shape[..., index])
            corners.append([(segment, 1 - part[..., None]), (segment + 1, part[..., None])])
        rows = corners[-2] if len(corners) > 1 else [(0, 1.0)]
        product = sum(a * b * table["grid"][i, j, 0] for i, a in rows for j, b in corners[-1])
        for effect, ends in zip(table["main"], corners):
            product = product * sum(weight * effect[index, 0] for index, weight in ends)
        product = product * peak_factor(table, self.design, shape, shape)[..., 0, :]
        return self._finish(product - SHIFT, target, False).contour(ranking.distance(target, values), values[..., 0])


def inference(saved: Inference, record: Record, anew: Callable[[], Inference]) -> Inference:
    """Return the saved inference under its own tables."""
    calibration = Tables(saved.model, record)
    return replace(saved, calibration=calibration, successor=lambda key: None if key in calibration.tables else anew())
