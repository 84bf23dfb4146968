"""First fits by the likelihood, beside an earlier checkout's in the same run: python benchmarks/earlier.py CHECKOUT

Each side is one process with an empty cache, whose libraries are loaded by a fit that is not timed. Every data set has
covariates of its own, so no fit reuses another's simulations.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import imdac

DATA_SETS = 3
MODELS = ("normal", "gamma", "student-t", "gev", "g-and-k", "stable", "logistic", "gev, censored", "gev, ar=1")
CASES = [*((model, n) for n in (100, 1000) for model in MODELS), ("gev", 10**4), ("gev", 10**5), ("spline", 365)]


def arguments(name: str, n: int, rng: np.random.Generator) -> dict[str, Any]:
    """Return those of a fit, with data from its model."""
    x, w, z = rng.normal(size=(3, n))
    skewed = z * (1 + 0.8 * np.tanh(0.35 * z)) * (1 + z * z) ** 0.3
    if name == "spline":
        return {"data": skewed, "model": "spline-g-and-k", "time": np.sort(rng.random(n))}
    gumbel = x + rng.gumbel(size=n)
    own: dict[str, tuple[Any, Any, dict[str, Any]]] = {
        "normal": (imdac.Family(stats.norm), x + z, {}),
        "gamma": ("gamma", np.exp(0.2 * x) * rng.gamma(5, size=n), {}),
        "student-t": ("student-t", x + rng.standard_t(4, n), {}),
        "gev": ("gev", gumbel, {}),
        "g-and-k": ("g-and-k", x + skewed, {}),
        "stable": ("stable", x + stats.levy_stable.rvs(1.5, 0.3, size=n, random_state=rng), {}),
        "logistic": (imdac.Family(stats.bernoulli, p=(1e-4, 1 - 1e-4)), 1.0 * (rng.logistic(size=n) < x), {}),
        "gev, censored": ("gev", gumbel, {"censored": (-0.5, None)}),
        "gev, ar=1": ("gev", gumbel, {"ar": 1}),
    }
    model, y, options = own[name]
    return {"data": {"x": x, "w": w, "y": y}, "model": model, "formula": "y ~ x + w", **options}


def seconds(name: str, n: int) -> float:
    """Return the mean time of a fit with its table."""
    fits = [arguments(name, n, np.random.default_rng(seed)) for seed in range(DATA_SETS)]
    start = time.perf_counter()
    for each in fits:
        str(imdac.fit(**each))
    return (time.perf_counter() - start) / DATA_SETS


def in_checkout(folder: Path) -> list[float]:
    """Time every case with the package in a folder."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(folder), "IMDAC_CACHE_DIR": cache}
        printed = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, check=True).stdout
    return list(json.loads(printed))


if __name__ == "__main__":
    if sys.argv[1:]:
        before, now = (in_checkout(folder) for folder in (Path(sys.argv[1]).resolve(), Path(__file__).parents[1]))
        for (model, size), theirs, ours in zip(CASES, before, now):
            print(f"{model}, n = {size:,}: {theirs:.2f} s before, {ours:.2f} s now ({theirs / ours:.1f} x)")
    else:
        warnings.simplefilter("ignore")
        for model in ("g-and-k", "stable"):
            imdac.fit(**arguments(model, 60, np.random.default_rng(DATA_SETS)), simulations=40)
        print(json.dumps([seconds(*case) for case in CASES]))
