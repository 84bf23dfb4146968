"""The check that a simulator keeps its contract, run before any time is spent on it."""

import warnings

import numpy as np

from emulators.arrays import Array
from emulators.errors import FitWarning, InputError
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from emulators.models.units import centre_and_scale
from emulators.simulators.failures import Failures, finite_rows
from emulators.simulators.pace import seconds_per_observation
from emulators.simulators.runner import PARTS
from emulators.simulators.simulator import RETRIES, Simulator
from emulators.simulators.table import Runs

ROWS, FEW_ROWS, SLOW = 64, 4, 1e-4
"""Each trial has this many runs; or few, if they are capped or take over this many seconds an observation."""
SHAPES, REPEATS, LENGTH, SHORTEST = 24, 8, 100, 10
"""Dependence is sought at this many shapes, in this many runs of this length at each; and in none that are shorter."""
MOVED_BY = 0.382
"""To see its effect, a parameter is moved round by this share of its range. No usual symmetry undoes that."""
SHUFFLES, CLEARLY = 20, 2.5
"""Output is dependent if its score is this multiple of the highest among so many shuffles, which chance never gives."""
LONG, EXPLOSION = 500, 1e6
"""A series explodes if, over this many steps, its last values are this much larger than its first."""


def runs_to_check(model: Model) -> int:
    """Return the most runs that a check on a fixed budget can take. A call that raises is repeated, row by row."""
    return 2 * FEW_ROWS * (4 + len(model.space.ranges)) + 2 * RETRIES + 2 * PARTS


def _simulate(model: Model, shape: Array, n: int, seed: int = 0) -> Array:
    """Return the output at shapes (m, d), if it has the right shape."""
    gapless = model.series and model.covariates is None and not isinstance(model, VaryingScale)
    rows = None if gapless else model.training_covariates(np.random.default_rng(1), [n])[0]
    try:
        with np.errstate(all="ignore"):
            data = model.simulate(np.random.default_rng(seed), model.space.standard_theta(shape), n, rows)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The simulator {model.name} failed on theta of shape {shape.shape} and n = {n}: "
            f"{type(error).__name__}: {error}. It must return one row of n observations for each row of theta."
        ) from error
    if data.shape[:2] != (len(shape), n) or data.ndim > 3 or not data.size:
        first = int(isinstance(model, Simulator) and not model.runner.vectorized)
        advice = "If it has one length, train with n= that length; if its whole output is one vector, with n=1."
        advice = "" if model.size else advice
        if data.ndim > 3 or (data.ndim == 3 and data.shape[0] == len(shape)):
            advice = "If it returns a grid, such as an image, flatten each into one vector"
            advice += "." if model.size else ", and train with n=1."
        raise InputError(
            f"The simulator {model.name} returned the wrong shape: expected {(len(shape), n)[first:]}, with one more "
            f"axis for vector observations, and got {data.shape[first:]}. {advice}".strip()
        )
    return data


def _same(first: Array, second: Array) -> bool:
    """Whether two outputs agree, and have any run to agree on."""
    return np.array_equal(first, second, equal_nan=True) and bool(finite_rows(first).any())


def check_simulator(model: Model) -> None:
    """Raise an `InputError` that names the first fault found."""
    rng, n, (low, high) = np.random.default_rng(1), model.size or 31, model.space.box
    sparing = model.most_runs or (not isinstance(model, BuiltIn) and seconds_per_observation(model) > SLOW)
    inside = model.space.random_shapes(rng, FEW_ROWS if sparing else ROWS)
    corners = model.space.constrained(
        np.where(rng.random(inside.shape) < 0.5, low, high)
    )  # calibration simulates there too

    if isinstance(model, Simulator):
        model.failures = Failures(model)
    data = _simulate(model, inside, n)
    if isinstance(model, Simulator):
        _require_answers(model, inside, data)
    if not _same(data, _simulate(model, inside, n)) or _same(data, _simulate(model, inside, n, 1)):
        if not finite_rows(data).any():  # too few runs to tell; training stops if it goes on so
            return
        raise InputError(
            f"The simulator {model.name} ignores the generator: its output must be decided by the seed, and change "
            "with it. Draw every random number from its first argument."
        )
    alike = _simulate(model, np.tile((low + high) / 2, (len(inside), 1)), n)
    if np.ptp(alike) > 0 and not np.ptp(alike, axis=0).any() and not sparing:
        raise InputError(f"The simulator {model.name} gives every row the same random numbers. Draw (m, n) of them.")
    for j, name in enumerate(model.space.ranges):
        moved = inside.copy()
        moved[1:, j] = low[j] + (inside[1:, j] - low[j] + MOVED_BY * (high[j] - low[j])) % (high[j] - low[j])
        allowed = model.space.allows(moved)[:, None]
        telling = allowed[1:].any() and not (sparing and model.discrete)  # a few counts can agree by chance
        if telling and _same(data, _simulate(model, np.where(allowed, moved, inside), n)):
            raise InputError(
                f"The parameter {name} has no effect on the simulator {model.name}. "
                f"Row i of the output must use theta[i, {j}]."
            )
    if sparing or isinstance(model, BuiltIn):
        return
    _simulate(model, inside[:1], model.size or 7)
    if model.series:
        shapes = np.vstack([inside, corners])
        check_runs(model, Runs(shapes, _simulate(model, shapes, model.size or LONG)))
    else:
        shapes = np.repeat(inside[:SHAPES], REPEATS, axis=0)
        check_runs(model, Runs(shapes, _simulate(model, shapes, model.size or LENGTH)), REPEATS)


def _require_answers(model: Simulator, shape: Array, data: Array) -> None:
    """Refuse a simulator that mostly fails, or that can take only one row; and say if it ignores its `rng`."""
    if model.failures.mostly:
        raise InputError(model.failures.reason_to_stop(model.runner.trace))
    suspect = model.runner.vectorized and model.runner.trace and not model.most_runs
    if suspect and _takes_single_rows_only(model, shape, data.shape[1]):
        raise InputError(
            f"The simulator {model.name} failed on theta of shape {shape.shape}, and takes only one row at a time. "
            f"Give it a row of output for each, or set vectorized=False.\n{model.runner.trace}"
        )
    if model.runner.used_global:
        warnings.warn(
            f"The simulator {model.name} draws from NumPy's global generator, so that is seeded for each call and put "
            "back afterwards. Drawing from the function's first argument is safer.",
            FitWarning,
            stacklevel=4,
        )


def _takes_single_rows_only(model: Simulator, shape: Array, n: int) -> bool:
    before, rng = model.runner.runs, np.random.default_rng(0)
    for pair in np.split(shape, len(shape) // 2):
        model.run(rng, pair, n, model.training_covariates(rng, [n])[0])
    return model.runner.runs - before >= 2 * len(shape)  # every pair was run again


def check_runs(model: Model, runs: Runs, repeats: int = 1) -> None:
    """Refuse a series that explodes, or dependence in a model that is not one. Runs come `repeats` to a shape."""
    if runs.data.shape[1] < SHORTEST:
        return
    if model.series:
        _require_bounded(model, runs)
    elif model.covariates is None or not model.size:  # or else the order of the covariates would look like dependence
        _require_independent(model, runs.data, repeats)


def _require_bounded(model: Model, runs: Runs) -> None:
    shape, n = runs.shapes, runs.data.shape[1]
    sizes = np.abs(np.nan_to_num(runs.data, posinf=np.inf, neginf=np.inf)).reshape(len(shape), n, -1)
    first, last = sizes[:, : n // 10].max(axis=(1, 2)), sizes[:, -(n // 10) :].max(axis=(1, 2))
    if (explodes := (first > 0) & (last / EXPLOSION > first)).any():
        row = explodes.argmax()
        raise InputError(
            f"The simulator {model.name} explodes at {model.space.shape_in_words(shape[row])}: within {n} steps its "
            f"values grow from {first[row]:.2g} to {last[row]:.2g}. Narrow the ranges, or set constraint=."
        )


def _dependence(values: Array) -> float:
    """Score the autocorrelations at lags 1 and 2 of standardised rows (shapes, repeats, k, n); chance gives about 1."""
    n = values.shape[-1]
    sums = [(values[..., lag:] * values[..., :-lag]).sum(axis=-1) + values.any(axis=-1) / n for lag in (1, 2)]
    return float(np.mean(np.mean(sums, axis=2) ** 2) * values.shape[1] * n)


def _require_independent(model: Model, data: Array, repeats: int) -> None:
    rng, n = np.random.default_rng(1), data.shape[1]
    rows = np.nan_to_num(data, posinf=0, neginf=0).reshape(len(data) // repeats, repeats, n, -1).swapaxes(2, 3)
    centre, scale = centre_and_scale(np.sort(rows))
    with np.errstate(all="ignore"):
        bounded = np.nan_to_num(np.tanh((rows - centre) / scale))
    for what, values in (("values", bounded), ("magnitudes", np.abs(bounded))):
        values = values - values.mean(axis=-1, keepdims=True)
        length = np.linalg.norm(values, axis=-1, keepdims=True)
        values = np.where(length > 1e-9, values / np.maximum(length, 1e-9), 0)
        by_chance = max(_dependence(values[..., rng.permutation(n)]) for _ in range(SHUFFLES))
        if _dependence(values) > CLEARLY * max(by_chance, 1):
            raise InputError(
                f"The simulator {model.name} gives dependent observations: neighbouring {what} are related. "
                "If each data set is a time series, set series=True. If it is one vector of outputs, train with n=1."
            )
