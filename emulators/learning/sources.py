"""Where training's blocks come from: the simulator, or runs that are kept; and batches made ahead, elsewhere."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array, namespace
from emulators.errors import TrainingError
from emulators.models.model import Model
from emulators.simulators.failures import finite_rows, refilled
from emulators.simulators.simulator import Simulator
from emulators.simulators.table import Runs

Source = Callable[[Any, Array, int, Array | None], tuple[Array, Array]]
"""From a generator, settings (m, .), a size and covariates to m blocks, and the settings that they really have."""
Spread = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]
"""Yields a function's value for each tuple of arguments in turn, wherever it computes them."""

SHARES = {"training": 0.5, "stopping": 0.06, "null": 0.36, "check": 0.08}
"""How a fixed number of runs is divided. The network's share buys length, and the null's buys coverage."""
DENSITY_SHARES = {"training": 0.96, "stopping": 0.04, "null": 0.0, "check": 0.0}
"""A likelihood's nulls are simulated when it is fitted."""
BEYOND_THE_EDGE = 0.015
"""A likelihood is trained on a box that is wider by this share on each side, and clipped, so that some runs lie exactly
on its edges."""


class Parts(NamedTuple):
    """Runs to train on, to stop by, to learn the null from, and to check it with."""

    training: Runs
    stopping: Runs
    null: Runs
    check: Runs


def divided(runs: Runs, seed: int, shares: dict[str, float] = SHARES) -> Parts:
    """Divide runs at random."""
    order = np.random.default_rng([seed, 6]).permutation(len(runs.data))
    ends = np.cumsum(list(shares.values()))[:-1] * len(order)
    return Parts(*map(runs.take, np.split(order, ends.astype(int))))


def with_edges(model: Model, rng: np.random.Generator, count: int) -> Array:
    """Draw shape coordinates and then conditions (count, d + c) to train a likelihood on."""
    low, high = np.reshape([*model.space.ranges.values(), *model.space.conditions.values()], (-1, 2)).T
    shares = rng.uniform(-BEYOND_THE_EDGE, 1 + BEYOND_THE_EDGE, (count, len(low)))
    return np.clip(low + shares * (high - low), low, high)


def simulated(model: Model, rng: Any, settings: Array, size: int, covariates: Array | None) -> tuple[Array, Array]:
    """Simulate. A run that failed gives its place to another, with that one's settings."""
    blocks = model.draw(rng, settings, size, covariates)
    if namespace(settings) is not np or (ran := finite_rows(blocks)).all():
        return settings, blocks
    if isinstance(model, Simulator) and model.failures.mostly:
        raise TrainingError(model.failures.reason_to_stop(model.runner.trace))
    if not ran.any():
        where = model.space.shape_in_words(settings[0])
        raise TrainingError(f"The simulator returned non-finite values at {where}. Narrow the ranges, or mend it.")
    return settings[refilled(ran)], blocks[refilled(ran)]


def kept(runs: Runs, rng: Any, settings: Array, size: int, covariates: Array | None) -> tuple[Array, Array]:
    """Choose among kept runs, with no repeats until all are used."""
    return runs.take(np.resize(rng.permutation(len(runs.data)), len(settings)))


def in_turn(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    """The `Spread` that works here."""
    return (function(*task) for task in tasks)


class Ahead:
    """A function of 0, 1, 2, ..., whose next values are already on their way."""

    def __init__(self, function: Callable[[int], Any], spread: Spread) -> None:
        self._function, self._spread, self._next = function, spread, -1

    def __call__(self, index: int) -> Any:
        if index != self._next:
            self._values = self._spread(self._function, ((later,) for later in count(index)))
        self._next = index + 1
        return next(self._values)
