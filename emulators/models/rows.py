"""Shapes that change from row to row: finding the rows that share one, and simulating them."""

from collections.abc import Sequence

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model

FEWEST_IN_A_GROUP = 16
"""With fewer rows to a group on average, it is quicker to take each row by itself."""


def groups_of(shape: Sequence[Array], n: int) -> list[slice | Array] | None:
    """Group n rows by their shapes (m, n or 1), in all m data sets at once. Return None if few rows share one."""
    varying = [each for each in shape if each.shape[1] > 1]
    if not varying:
        return [slice(None)]
    # Rows are told apart by one irregular sum of their values, which is then checked.
    stacked = np.nan_to_num(np.vstack(varying))
    key = (stacked * np.sqrt(np.arange(2, len(stacked) + 2))[:, None]).sum(axis=0)
    _, first, which = np.unique(key, return_index=True, return_inverse=True)
    if FEWEST_IN_A_GROUP * len(first) > n or not (stacked == stacked[:, first[which]]).all():
        return None
    return list(np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1]))


def draw_by_rows(model: Model, rng: np.random.Generator, working: Sequence[Array], size: tuple[int, int]) -> Array:
    """Simulate independent observations (m, n, ...) at shape coordinates (m, n or 1), a run for each group of rows."""
    (m, n), columns = size, [*working, *model.space.condition_values]
    settings = np.empty((m, max([1, *(each.shape[1] for each in working)]), len(columns)))
    for index, column in enumerate(columns):
        settings[..., index] = column
    groups, data = groups_of(working, n), np.empty((m, n, *model.observation_shape))
    if groups is None:
        return model.draw(rng, settings.reshape(m * n, -1), 1, None).reshape(data.shape)
    for rows in groups:
        data[:, rows] = model.draw(rng, settings[:, rows][:, 0], len(np.arange(n)[rows]), None)
    return data
