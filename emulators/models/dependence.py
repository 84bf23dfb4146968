"""Where a series' observations lie on its grid of time steps.

A series model's covariates end with a column of whole, increasing steps. A series with no gaps and no other
covariates has None instead.
"""

from dataclasses import dataclass

import numpy as np

from emulators.arrays import Array

GAPPED_SHARE = 0.35
"""The share of training's series that have gaps."""
MOST_MISSING = 0.45
"""The largest share of a training series' steps that scattered gaps take, or that each long gap does."""


@dataclass(frozen=True)
class Series:
    """Observations that depend on those before them. If `rows_are_steps`, each row is one step, whatever its time."""

    rows_are_steps: bool = False


def with_steps(rows: Array | None, steps: Array) -> Array | None:
    """Return the covariates of a series with these other covariates (n, q), at these steps (n,)."""
    if rows is None:
        return steps[:, None].astype(float) if steps[-1] - steps[0] >= len(steps) else None
    return np.column_stack([rows, steps])


def steps_of(covariates: Array | None, n: int) -> Array:
    """Return the steps (n,) of a series or of one of its blocks, counted from its first observation."""
    return np.arange(n) if covariates is None else (covariates[:, -1] - covariates[0, -1]).astype(int)


def without_steps(covariates: Array | None) -> Array | None:
    """Return a series' other covariates (n, q), if it has any."""
    return None if covariates is None or covariates.shape[1] == 1 else covariates[:, :-1]


def observed(grid: Array, steps: Array) -> Array:
    """Delete the gaps from series (m, span, ...) that were simulated at every step."""
    return grid if grid.shape[1] == len(steps) else grid[:, steps]


def random_steps(rng: np.random.Generator, n: int) -> Array:
    """Draw steps (n,) to train on: mostly with no gaps, or else with scattered ones, weekends, or a few long ones."""
    strides = np.ones(n, dtype=int)
    if rng.random() < GAPPED_SHARE:
        if rng.random() < 0.15:
            strides[rng.integers(5) :: 5] = 3
        else:
            strides = rng.geometric(1 - MOST_MISSING * rng.random() ** 2, n)
        n_long = rng.integers(3)
        strides[rng.integers(n, size=n_long)] += (MOST_MISSING * n * rng.random(n_long) ** 2).astype(int)
    return np.cumsum(strides) - strides[0]
