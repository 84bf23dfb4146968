"""The count of a simulator's failed runs, and of where in the ranges they lie."""

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model

BINS = 5
MOST, ENOUGH_RUNS = 0.5, 32
"""Training stops if this share of the runs fail, once there have been enough to tell."""
STANDS_OUT = 4.0
"""A part of a range is named if its failures exceed their even share by this many standard errors."""


def finite_rows(data: Array) -> Array:
    """Return whether each run (m, ...) succeeded."""
    return np.asarray(np.isfinite(data.reshape(len(data), -1)).all(axis=1))


def refilled(ran: Array) -> Array:
    """Return rows (m,) in which each failed run is replaced by one that succeeded, if any did."""
    rows = np.arange(len(ran))
    if ran.any():
        rows[~ran] = np.resize(rows[ran], (~ran).sum())
    return rows


class Failures:
    """Runs and failures, in all and in each fifth of each shape's range."""

    def __init__(self, model: Model) -> None:
        self.model, self.runs, self.failed = model, 0, 0
        self.first: Array | None = None
        self._counts = np.zeros((2, len(model.space.ranges), BINS), dtype=int)

    def count(self, shape: Array, ran: Array) -> None:
        """Record runs at shapes (m, d)."""
        low, high = self.model.space.box
        bins = np.clip(BINS * (shape - low) / (high - low), 0, BINS - 1).astype(int)[..., None] == np.arange(BINS)
        self._counts += [bins.sum(axis=0), bins[~ran].sum(axis=0)]
        self.runs, self.failed = self.runs + len(ran), self.failed + int((~ran).sum())
        if self.first is None and not ran.all():
            self.first = shape[ran.argmin()]

    @property
    def mostly(self) -> bool:
        """Whether most runs have failed."""
        return self.runs >= ENOUGH_RUNS and self.failed >= MOST * self.runs

    def reason_to_stop(self, trace: str) -> str:
        """Name the first failing parameters, with the simulator's own traceback if it raised."""
        assert self.first is not None
        how = "raised an exception, first" if trace else "returned non-finite values"
        remedy = (
            "If the series explodes there, set constraint= or narrow" if self.model.series else "Mend it, or narrow"
        )
        return (
            f"Most runs fail ({self.failed:,} of {self.runs:,}): the simulator {self.model.name} {how} at "
            f"{self.model.space.shape_in_words(self.first)}. {remedy} the ranges.\n{trace}"
        ).strip()

    def report(self) -> list[str]:
        """Say how many runs failed and where, if any did."""
        if not self.failed:
            return []
        share, (runs, failed) = self.failed / self.runs, self._counts
        excess = (failed - share * runs) / np.sqrt(share * (1 - share) * runs + 1)
        where = "They are spread over the ranges."
        if excess.size and excess.max() > STANDS_OUT:
            column, part = np.unravel_index(excess.argmax(), excess.shape)
            name = list(self.model.space.ranges)[column]
            ends = self.model.space.coordinate_features()[name].report(
                np.linspace(*self.model.space.ranges[name], BINS + 1)
            )
            most = failed[column, part] / runs[column, part]
            where = f"They are commonest for {name} from {ends[part]:.3g} to {ends[part + 1]:.3g}: {most:.1%} there."
        return [
            f"{share:.1%} of the simulator's runs failed ({self.failed:,} of {self.runs:,}), and were left out. "
            f"{where} The intervals hold for data that are like a run that did not fail."
        ]
