"""The check that a simulator keeps its contract, run before any time is spent on it."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.model import Model


def check_simulator(model: Model) -> None:
    """Raise an `InputError` that names the first fault found."""
    rng = np.random.default_rng(1)
    low, high = model.box
    inside = model.random_shapes(rng, 64)
    covariates = model.training_covariates(rng, [31])[0]

    def simulate(shape: Array, seed: int = 0, n: int = 31) -> Array:
        rows = None if covariates is None else covariates[:n]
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
            raise InputError(f"The simulator {model.name} returned non-finite values at {where}. Narrow the ranges.")
        return data

    data = simulate(inside)
    simulate(inside[:1], n=7)
    simulate(np.where(rng.random(inside.shape) < 0.5, low, high))  # calibration simulates on the edges too
    if not np.array_equal(data, simulate(inside)) or np.array_equal(data, simulate(inside, seed=1)):
        raise InputError(
            f"The simulator {model.name} ignores the generator: its output must be decided by the seed, and change "
            "with it. Draw every random number from its first argument."
        )
    alike = simulate(np.tile((low + high) / 2, (64, 1)))
    if np.ptp(alike) > 0 and not np.ptp(alike, axis=0).any():
        raise InputError(f"The simulator {model.name} gives every row the same random numbers. Draw (m, n) of them.")
    for j, name in enumerate(model.ranges):
        mirrored = inside.copy()
        mirrored[1:, j] = low[j] + high[j] - inside[1:, j]
        if np.array_equal(data, simulate(mirrored)):
            raise InputError(
                f"The parameter {name} has no effect on the simulator {model.name}. "
                f"Row i of the output must use theta[i, {j}]."
            )
