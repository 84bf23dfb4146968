"""The outcome of one fit check."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array


class Check(NamedTuple):
    """A check's name, its p-value if it is a test, and its warning if it failed."""

    name: str
    pvalue: float | None
    warning: str | None


def monte_carlo_pvalue(scores: Array) -> float:
    """Return the share of scores at least as large as the first, which is the observed one. NaN counts as large."""
    return float(np.mean(~(scores < scores[0])))
