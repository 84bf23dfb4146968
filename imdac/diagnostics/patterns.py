"""The trends and seasons that residuals show, as terms of a formula."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from imdac.formulas.parsing import quoted
from imdac.formulas.terms import PERIODS

ROWS_PER_COLUMN = 10
"""A term is tried only if there are so many rows for each of its columns."""
FEWEST_CYCLES, PHASES = 0.9, 4
"""A season is tried if the data span so much of its period, and have so many points to each of its harmonics."""
HARMONICS = (1, 2, 3)


class Pattern(NamedTuple):
    """A term for the residuals' "level" or their "spread", and the fall in AIC that it promises.

    Terms of one `group` are alternatives, such as a line and a spline.
    """

    gain: float
    role: str
    group: str
    term: str


def _terms(time: Array, name: str) -> Iterator[tuple[str, str, Array]]:
    """Yield each term's group, its text, and columns (n, q) that span about the same functions."""
    dated = time.dtype.kind == "M"
    days = (time - time.min()) / np.timedelta64(1, "D") if dated else time - time.min()
    name, place, distinct = quoted(name), 2 * days / days.max() - 1, np.unique(days)
    yield "trend", name, place[:, None]
    for df in (3, 5, 8):
        if len(distinct) > 2 * df:
            yield "trend", f"bs({name}, df={df})", np.polynomial.chebyshev.chebvander(place, df)[:, 1:]
    for period, length in PERIODS.items() if dated else ():
        for count in HARMONICS:
            if days.max() >= FEWEST_CYCLES * length and PHASES * count * np.median(np.diff(distinct)) <= 1.05 * length:
                angles = 2 * np.pi / length * np.outer(days, np.arange(1, count + 1))
                options = f", harmonics={count}" * (count > 1) + f', period="{period}"' * (period != "year")
                yield period, f"season({name}{options})", np.hstack([np.sin(angles), np.cos(angles)])


def patterns_in(residuals: Array, time: Array | None, name: str) -> list[Pattern]:
    """Return the terms in time that would explain some normal residuals (n,), the most promising first.

    Each is a regression, of the residuals or of their sizes, once their lag-one correlation is taken out of both sides.
    """
    if time is None or len(np.unique(time)) < PHASES:
        return []
    found, scores = [], np.nan_to_num(residuals.astype(float))
    for role, values in (("level", scores), ("spread", np.abs(scores))):
        for group, term, columns in _terms(time, name):
            if len(values) < ROWS_PER_COLUMN * (columns.shape[1] + 1):
                continue
            both = np.c_[values, columns] - np.c_[values, columns].mean(axis=0)
            left = both[:, 0] - both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0])[0]
            both = both[1:] - max(left[1:] @ left[:-1] / (left @ left + 1e-300), 0) * both[:-1]
            left = both[:, 0] - both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0])[0]
            ratio = (both[:, 0] @ both[:, 0] + 1e-300) / (left @ left + 1e-300)
            found.append(Pattern(len(left) * np.log(ratio) - 2 * columns.shape[1], role, group, term))
    return sorted((each for each in found if each.gain > 0), reverse=True)
