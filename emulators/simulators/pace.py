"""How long a simulator takes."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from emulators.models.model import Model
from emulators.simulators.simulator import Simulator

LONG_ENOUGH, MOST_ROWS = 0.03, 1024
"""Rows are quadrupled until a call takes this many seconds, and its fixed costs no longer count."""
LENGTH = 50
PATIENCE = 2.0
"""A run that takes more seconds than this is timed only once."""


def seconds_per_row(work: Callable[[int], object]) -> float:
    """Time `work(rows)` on ever more rows, until four times as many take over twice as long."""

    def timed(rows: int) -> float:
        started = time.perf_counter()
        work(rows)
        return time.perf_counter() - started

    rows, before, seconds = 1, np.inf, min(timed(1), timed(1))  # the first call may compile or import
    while rows < MOST_ROWS and (seconds < LONG_ENOUGH or (seconds < 2 * before and seconds < PATIENCE)):
        rows, before = 4 * rows, seconds
        if (seconds := timed(rows)) > max(2 * before, LONG_ENOUGH):  # it may have compiled again, for the new size
            seconds = min(seconds, timed(rows))
    return seconds / rows


def seconds_of(work: Callable[[], object]) -> float:
    """Time the second of two calls, since the first may compile."""
    work()
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def seconds_per_observation(model: Model) -> float:
    """Time the simulator alone; 0 if it cannot be run, which is for the conformance check to explain."""
    rng, n = np.random.default_rng(0), model.size or LENGTH
    covariates = model.training_covariates(rng, [n])[0]
    with suppress(Exception), np.errstate(all="ignore"):
        return (
            seconds_per_row(
                lambda m: model.simulate(
                    rng, model.space.standard_theta(model.space.random_shapes(rng, m)), n, covariates
                )
            )
            / n
        )
    return 0.0


def seconds_per_capped_run(model: Simulator) -> float:
    """The same for one run, from very few: the first, and then one call as training makes them, if that was quick."""
    rng, rows, started = np.random.default_rng(0), model.runner.rows_per_call, time.perf_counter()
    with suppress(Exception), np.errstate(all="ignore"):
        _ = model.probe
        seconds = (time.perf_counter() - started) / max(model.runner.runs, 1)
        if seconds > PATIENCE and model.backend != "jax":
            return seconds
        shapes, covariates = model.space.random_shapes(rng, rows), model.training_covariates(rng, [model.size or 1])[0]
        started = time.perf_counter()
        model.run(rng, shapes, model.size or 1, covariates)
        return (time.perf_counter() - started) / rows
    return 0.0


def in_words(seconds: float) -> str:
    """Round a duration, as a person would."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)):
        if seconds >= 2 * length:
            return f"about {seconds / length:.0f} {unit}"
    return "a second or two"
