"""Train series models as a user would write them, audit each, and set its lengths against the exact likelihood's.

python benchmarks/own_series.py [--minutes M] [--reuse] [NAME...]
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from audits import audits, days_with_gaps
from scipy import linalg, signal

import imdac

REPLICATES = 400


def moving_average(rng: np.random.Generator, theta: Any, n: int) -> Any:
    shocks = rng.normal(size=(len(theta), n + 2))
    return shocks[:, 2:] + theta[:, :1] * shocks[:, 1:-1] + theta[:, 1:] * shocks[:, :-2]


def garch(rng: np.random.Generator, theta: Any, n: int) -> Any:
    (a, b), y, variance = theta.T, rng.normal(size=(n, len(theta))), 1.0
    for now in y:
        now *= np.sqrt(variance)
        variance = 1 - a - b + a * now**2 + b * variance
    return y.T


def ricker(rng: np.random.Generator, theta: Any, n: int) -> Any:
    """Counts of a population that grows and crashes (Wood, Nature 466, 2010)."""
    growth, noise, seen = theta.T
    log_size, previous = noise * rng.normal(size=(n, len(theta))), 0.0
    for now in log_size:
        now += growth + previous - np.exp(previous)
        previous = now
    return rng.poisson(seen * np.exp(log_size)).T


MODELS = {
    "ma2": imdac.Simulator(
        "ma2", moving_average, {"a": (-2, 2), "b": (-1, 1)}, series=True, constraint=lambda p: p["b"] > abs(p["a"]) - 1
    ),
    "garch": imdac.Simulator(
        "garch",
        garch,
        {"a": (0, 0.5), "b": (0, 0.99)},
        series=True,
        location_scale=True,
        constraint=lambda p: p["a"] + p["b"] < 0.995,
    ),
    "ricker": imdac.Simulator("ricker", ricker, {"growth": (3, 5), "noise": (0.05, 0.8), "seen": (4, 20)}, series=True),
}
SIZES = {"ma2": 100, "garch": 500, "ricker": 100}


def moving_average_likelihood(y: Any, a: Any, b: float) -> Any:
    """Return the log likelihood (data sets, len(a))."""

    def at(a: float) -> Any:
        root = linalg.cholesky(linalg.toeplitz(np.r_[1 + a * a + b * b, a + a * b, b, np.zeros(y.shape[1] - 3)]))
        return -(linalg.solve_triangular(root, y.T, "T") ** 2).sum(axis=0) / 2 - np.log(np.diag(root)).sum()

    return np.transpose([at(value) for value in a])


def garch_likelihood(y: Any, a: Any, b: float) -> Any:
    """The same, at the best variance on a grid, and at the sample's mean, which is all but orthogonal to the rest."""
    squares, decay = (y - y.mean(axis=1, keepdims=True)) ** 2, b ** np.arange(y.shape[1])
    past, squares = signal.lfilter([0, 1], [1, -b], squares).astype(np.float32), squares.astype(np.float32)

    def at(a: float, variance: float) -> Any:
        own = (variance * (decay + (1 - a - b) * (1 - decay) / (1 - b))).astype(np.float32) + np.float32(a) * past
        return -(np.log(own) + squares / own).sum(axis=1) / 2

    return np.transpose([np.max([at(value, v) for v in np.geomspace(0.3, 5, 15)], axis=0) for value in a])


EXACT = {
    "ma2": ({"a": 0.6, "b": 0.2}, moving_average_likelihood, np.arange(0, 1.2, 0.02), np.arange(-0.4, 0.8, 0.02)),
    "garch": (
        {"mu": 0, "sigma": 1, "a": 0.15, "b": 0.8},
        garch_likelihood,
        np.arange(0, 0.45, 0.015),
        np.arange(0, 0.99, 0.02),
    ),
}


def against_exact(emulator: Any, name: str) -> None:
    """Print mean lengths over those of profile-likelihood intervals whose cut-off makes them cover just as often."""
    (truth, likelihood, a, b), model = EXACT[name], MODELS[name]
    y = model.function(np.random.default_rng(1), np.tile([truth["a"], truth["b"]], (REPLICATES, 1)), SIZES[name])
    surface = np.full((REPLICATES, len(a), len(b)), -np.inf)
    for column, value in enumerate(b):
        allowed = model.space.allows(np.c_[a, np.full(len(a), value)])
        surface[:, allowed, column] = likelihood(y, a[allowed], value)
    table = imdac.coverage(emulator, truth, n=SIZES[name], levels=[0.9], replicates=2000).table
    for parameter, grid, other in (("a", a, 2), ("b", b, 1)):
        ours = table.query(f"method == 'valid' and target == '{parameter}'").iloc[0]
        drop = surface.max(axis=(1, 2))[:, None] - surface.max(axis=other)
        inside = drop <= np.quantile(drop[:, np.argmin(np.abs(grid - truth[parameter]))], ours.coverage)
        exact = np.mean([np.ptp(grid[row]) for row in inside]) + grid[1] - grid[0]
        print(
            f"  {parameter}: covers {ours.coverage:.1%}, length {ours.length:.3f} ({ours.length / exact:.2f} x exact)"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--minutes", type=float, default=5.0)
    parser.add_argument("--reuse", action="store_true", help="test the checkpoints already in runs/")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", imdac.FitWarning)
    for name in arguments.names:
        start, folder = time.perf_counter(), Path("runs") / name
        if not arguments.reuse:
            imdac.train(MODELS[name], minutes=arguments.minutes, output=folder, overwrite=True, progress=False)
            print(f"{name}: trained in {time.perf_counter() - start:.0f} s, quality card included")
        emulator = imdac.load_emulator(folder, MODELS[name])
        audits(emulator, [{"n": SIZES[name]}, {"time": days_with_gaps(SIZES[name])}], 0)
        if name in EXACT:
            against_exact(emulator, name)
