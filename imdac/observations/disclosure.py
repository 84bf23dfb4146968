"""Whether a site's summaries of a regression would tell too much of a few rows. It is no formal guarantee."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from imdac.observations.checked import Observations

ROWS_PER_COEFFICIENT = 3
"""With fewer, the file would hold about as many numbers as the rows do."""
WAY_OUT = "Merge levels or leave the term out; or, if the site's rules allow, lower smallest_cell= (--smallest-cell)."


class Sorting(NamedTuple):
    """A way to sort the rows: its labels, and each row's place (n,) among them. A column of 0 and 1 is `numeric`."""

    labels: list[str]
    codes: Array
    numeric: bool = False


def _sortings(observed: Observations, model: RegressionModel) -> Iterator[Sorting]:
    for name, own in observed.variables.columns.items() if observed.variables else ():
        if own.levels is not None:
            yield Sorting([f"{name} = {level}" for level in own.levels], own.values.astype(int))
        elif np.isin(own.values, (0, 1)).all():
            yield Sorting([f"{name} = 0", f"{name} = 1"], own.values.astype(int), numeric=True)
    values, likelihood = observed.values, model.likelihood(observed.design_for(model))
    if not model.observation_shape and (model.discrete or likelihood.scheme.marks(values) is not None):
        yield Sorting(["an outcome of 0", "an outcome above 0"], (values > 0).astype(int))
    if (trials := likelihood.design.trials) is not None:
        yield Sorting(["no failure", "a failure"], (values < trials).astype(int))


def _small_cell(sortings: tuple[Sorting, ...], smallest: int) -> str | None:
    shape = [len(each.labels) for each in sortings]
    counts = np.bincount(np.ravel_multi_index([each.codes for each in sortings], shape))
    if not len(small := np.flatnonzero((counts > 0) & (counts < smallest))):
        return None
    labels = (each.labels[place] for each, place in zip(sortings, np.unravel_index(small[0], shape)))
    return f"{counts[small[0]]} {'row has' if counts[small[0]] == 1 else 'rows have'} {' and '.join(labels)}"


def require_no_small_cell(observed: Observations, model: RegressionModel, smallest: int) -> list[str]:
    """Refuse too few rows in all, or in a level, an outcome or a pair of them. A pair with a number is only named."""
    if not smallest:
        return []
    if observed.n < ROWS_PER_COEFFICIENT * (count := model.space.n_parameters):
        raise InputError(
            f"The summaries of {observed.n} rows with {count} coefficients would tell too much of each. That needs "
            f"{ROWS_PER_COEFFICIENT} rows for each coefficient, unless smallest_cell=0 (--smallest-cell 0)."
        )
    sortings, notes = list(_sortings(observed, model)), []
    for some in [*combinations(sortings, 1), *combinations(sortings, 2)]:
        if cell := _small_cell(some, smallest):
            if len(some) == 1 or not any(each.numeric for each in some):
                raise InputError(f"Only {cell}, so the summaries could disclose too much of so few. {WAY_OUT}")
            notes.append(cell)
    said = (
        f"Only {'; '.join(notes[:3])}. The summaries may reveal such counts. A factor would have been refused for this."
    )
    return [said] * bool(notes)
