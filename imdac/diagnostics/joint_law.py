"""Whether the entries of vector observations go together as the model says. Right margins do not show that."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander

from emulators.arrays import Array
from emulators.densities.support import MOST_CATEGORIES
from imdac.diagnostics import levels
from imdac.diagnostics.check import Check, largest_unexplained

MOST_ENTRIES = 8
"""Of a longer vector, each entry is paired with the next alone."""
DEGREE = 3
"""Legendre's polynomials in the ranks, to this degree, measure a shift, a spread and a skew (Neyman, 1937)."""
Measures = tuple[Array, str]
"""Some statistics (r, q) of each data set, and what it means if they are unusual."""


def _polynomials(values: Array, among: Array) -> Array:
    """Return the polynomials (..., 1 + DEGREE), of unit variance, in the values' mid-ranks among others."""
    ordered = np.sort(among, axis=None)
    ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / max(len(ordered), 1)
    return legvander(ranks - 1, DEGREE) * np.sqrt(2 * np.arange(DEGREE + 1) + 1)


def _by_category(category: Array, number: Array, place: int) -> Iterator[Measures]:
    """Yield each category's share, and the law of the numbers (r, n) within it."""
    for value in np.unique(category):
        inside = category == value
        sums = (_polynomials(number, number[inside]) * inside[..., None]).sum(axis=1)
        yield sums[:, :1] / np.sqrt(inside.shape[1]), f"the share of category {value:g}, in entry {place + 1}, is off"
        found = sums[:, 1:] / np.sqrt(max(inside.sum(axis=1).mean(), 1))
        yield found, f"the numbers in category {value:g}, of entry {place + 1}, follow another law"


def _measures(values: Array) -> Iterator[Measures]:
    r, n, k = values.shape
    pairs = list(combinations(range(k), 2)) if k <= MOST_ENTRIES else [(j, j + 1) for j in range(k - 1)]
    few = [len(np.unique(values[:2, :, j])) <= MOST_CATEGORIES >= len(np.unique(values[..., j])) for j in range(k)]
    for first, second in pairs:
        if few[first] or few[second]:
            place, other = (second, first) if few[second] else (first, second)
            yield from _by_category(values[..., place], values[..., other], place)
            continue
        a, b = (np.array([_polynomials(row, row)[:, 1:] for row in values[..., j]]) for j in (first, second))
        products = (a.swapaxes(1, 2) @ b).reshape(r, -1) / np.sqrt(n)
        yield products, f"entries {first + 1} and {second + 1} depend on each other in another way"


def check_joint_law(name: str, values: Array, estimates: Array) -> list[Check]:
    """Rank the first of some data sets of vectors (r, n, ...), less what their estimates (r, p) explain."""
    values = np.nan_to_num(values.reshape(*values.shape[:2], -1))
    if values.shape[2] < 2:
        return []
    parts = list(_measures(values))
    pvalue, sizes = largest_unexplained(np.hstack([measures for measures, _ in parts]), estimates)
    meanings = [meaning for measures, meaning in parts for _ in range(measures.shape[1])]
    warning = (
        f"The {name} model does not give these vectors' joint law (p = {pvalue:.3g}): {meanings[sizes.argmax()]}. "
        "Plot the entries against each other, beside simulated ones, and change the model's dependence."
    )
    return [Check("joint law", pvalue, warning if pvalue <= levels.JOINT_LAW else None)]
