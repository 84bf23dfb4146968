"""The check that a simulator keeps its contract, run before any time is spent on it."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.model import Model
from emulators.models.units import centre_and_scale

SHAPES, ROWS, LENGTH = 24, 8, 100
"""Dependence is sought at this many shapes, in this many rows of this length at each."""
SHUFFLES, CLEARLY = 20, 2.5
"""Output is dependent if its score is this multiple of the highest among so many shuffles, which chance never gives."""
LONG, EXPLOSION = 500, 1e6
"""A series explodes if, over this many steps, its last values are this much larger than its first."""


def _simulate(model: Model, shape: Array, n: int, seed: int = 0) -> Array:
    """Return the output at shapes (m, d), if it is finite and of the right shape."""
    gapless = model.series and model.covariates is None and not model.needs_time
    rows = None if gapless else model.training_covariates(np.random.default_rng(1), [n])[0]
    try:
        with np.errstate(all="ignore"):
            data = model.simulate(np.random.default_rng(seed), model.standard(shape), n, rows)
    except Exception as error:
        raise InputError(
            f"The simulator {model.name} failed on theta of shape {shape.shape} and n = {n}: "
            f"{type(error).__name__}: {error}. It must return one row of n observations for each row of theta."
        ) from error
    if data.shape[:2] != (len(shape), n) or data.ndim > 3 or not data.size:
        raise InputError(
            f"The simulator {model.name} returned the wrong shape: expected {(len(shape), n)}, or "
            f"({len(shape)}, {n}, k) for vector observations, and got {data.shape}."
        )
    if not (finite := np.isfinite(data.reshape(len(data), -1)).all(axis=1)).all():
        where = model.shape_in_words(shape[~finite][0])
        remedy = (
            "If the series explodes there, narrow the ranges or set constraint="
            if model.series
            else "Narrow the ranges"
        )
        raise InputError(f"The simulator {model.name} returned non-finite values at {where}. {remedy}.")
    return data


def check_simulator(model: Model) -> None:
    """Raise an `InputError` that names the first fault found."""
    rng, n = np.random.default_rng(1), 31
    low, high = model.box
    inside = model.random_shapes(rng, 64)
    corners = model.constrained(np.where(rng.random(inside.shape) < 0.5, low, high))  # calibration simulates there too

    data = _simulate(model, inside, n)
    _simulate(model, inside[:1], 7)
    _simulate(model, corners, n)
    if not np.array_equal(data, _simulate(model, inside, n)) or np.array_equal(data, _simulate(model, inside, n, 1)):
        raise InputError(
            f"The simulator {model.name} ignores the generator: its output must be decided by the seed, and change "
            "with it. Draw every random number from its first argument."
        )
    alike = _simulate(model, np.tile((low + high) / 2, (64, 1)), n)
    if np.ptp(alike) > 0 and not np.ptp(alike, axis=0).any():
        raise InputError(f"The simulator {model.name} gives every row the same random numbers. Draw (m, n) of them.")
    for j, name in enumerate(model.ranges):
        mirrored = inside.copy()
        mirrored[1:, j] = low[j] + high[j] - inside[1:, j]
        allowed = model.allows(mirrored)[:, None]
        if allowed[1:].any() and np.array_equal(data, _simulate(model, np.where(allowed, mirrored, inside), n)):
            raise InputError(
                f"The parameter {name} has no effect on the simulator {model.name}. "
                f"Row i of the output must use theta[i, {j}]."
            )
    if not model.built_in:
        if model.series:
            _require_bounded(model, np.vstack([inside, corners]))
        else:
            _require_independent(model, rng, inside[:SHAPES])


def _require_bounded(model: Model, shape: Array) -> None:
    sizes = np.abs(_simulate(model, shape, LONG)).reshape(len(shape), 10, -1).max(axis=2)
    if (explodes := (sizes[:, 0] > 0) & (sizes[:, -1] / EXPLOSION > sizes[:, 0])).any():
        row = explodes.argmax()
        raise InputError(
            f"The simulator {model.name} explodes at {model.shape_in_words(shape[row])}: within {LONG} steps its "
            f"values grow from {sizes[row, 0]:.2g} to {sizes[row, -1]:.2g}. Narrow the ranges, or set constraint=."
        )


def _dependence(values: Array) -> float:
    """Score the autocorrelations at lags 1 and 2 of standardised rows (shapes, ROWS, k, n); chance gives about 1."""
    n = values.shape[-1]
    sums = [(values[..., lag:] * values[..., :-lag]).sum(axis=-1) + values.any(axis=-1) / n for lag in (1, 2)]
    return float(np.mean(np.mean(sums, axis=2) ** 2) * ROWS * n)


def _require_independent(model: Model, rng: np.random.Generator, shape: Array) -> None:
    data = _simulate(model, np.repeat(shape, ROWS, axis=0), LENGTH)
    rows = data.reshape(len(shape), ROWS, LENGTH, -1).swapaxes(2, 3)
    centre, scale = centre_and_scale(np.sort(rows))
    with np.errstate(all="ignore"):
        bounded = np.nan_to_num(np.tanh((rows - centre) / scale))
    for what, values in (("values", bounded), ("magnitudes", np.abs(bounded))):
        values = values - values.mean(axis=-1, keepdims=True)
        length = np.linalg.norm(values, axis=-1, keepdims=True)
        values = np.where(length > 1e-9, values / np.maximum(length, 1e-9), 0)
        by_chance = max(_dependence(values[..., rng.permutation(LENGTH)]) for _ in range(SHUFFLES))
        if _dependence(values) > CLEARLY * max(by_chance, 1):
            raise InputError(
                f"The simulator {model.name} gives dependent observations: neighbouring {what} are related. "
                "If each row is a time series, set series=True in imdac.Simulator."
            )
