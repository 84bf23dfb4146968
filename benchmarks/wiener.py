"""The drift-diffusion model with unit noise: an exact simulator, and the exact density.

A path starts at z a between 0 and a, and drifts at v. The response is 1 at a and -1 at 0, after a further lag t.
"""

from typing import Any

import numpy as np

RANGES = {"v": (-3.0, 3.0), "a": (0.8, 3.0), "z": (0.25, 0.75), "t": (0.1, 0.8)}
STEPS_PER_CROSSING = 60
"""A step is this share of a^2, the time scale of crossing. A path can then hardly meet both bounds in one."""


def simulate(rng: np.random.Generator, theta: Any, n: int) -> Any:
    """Return times and responses (m, n, 2). Between steps the path is a Brownian bridge, whose crossing is exact."""
    v, a, z, t = np.repeat(theta, n, axis=0).T
    step = 1 / STEPS_PER_CROSSING
    going, place, drift = np.arange(len(v)), z.astype(np.float32), (v * a * step).astype(np.float32)
    ended, count = np.empty((4, len(v))), 0
    while len(going):
        after = place + drift + np.float32(step**0.5) * rng.standard_normal(len(going), dtype=np.float32)
        upper = place + after > 1
        before_gap, after_gap = np.abs(upper - place), np.where(upper, 1 - after, after)
        crossed = before_gap * after_gap < step / 2 * rng.standard_exponential(len(going), dtype=np.float32)
        done, left = np.flatnonzero(crossed), np.flatnonzero(~crossed)
        ended[:, going[done]] = np.full(len(done), count), upper[done], before_gap[done], np.abs(after_gap[done])
        going, place, drift, count = going[left], after[left], drift[left], count + 1
    steps, upper, before_gap, after_gap = ended + np.c_[[0, 0, 1e-9, 1e-9]]
    odds = rng.wald(before_gap / after_gap, before_gap**2 / step)  # of the share of the last step
    return np.stack([t + a**2 * step * (steps + odds / (1 + odds)), 2 * upper - 1], axis=-1).reshape(len(theta), n, 2)


def log_density(y: Any, v: Any, a: Any, z: Any, t: Any) -> Any:
    """Return the log density of times and responses (n, 2), by the short- and long-time series (Feller, 1968)."""
    upper, k = y[:, 1] > 0, np.arange(-6, 7)[:, None]
    v, z, u = np.where(upper, -v, v), np.where(upper, 1 - z, z), np.maximum(y[:, 0] - t, 1e-9) / a**2
    short = ((z + 2 * k) * np.exp(-((z + 2 * k) ** 2) / (2 * u))).sum(axis=0) / np.sqrt(2 * np.pi * u**3)
    long = np.pi / 2 * (k * np.exp(-((k * np.pi) ** 2) * u / 2) * np.sin(k * np.pi * z)).sum(axis=0)
    return np.log(np.where(u < 0.5, short, long) + 1e-300) - v * a * z - (v * a) ** 2 * u / 2 - 2 * np.log(a)
