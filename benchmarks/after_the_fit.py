"""Choosing between simulators, own checks, and power: python benchmarks/after_the_fit.py STUDY... [--seed S]"""

from collections.abc import Callable
from typing import Any

import command
import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import imdac
from emulators.arrays import Array
from emulators.summarizers.layout import Layout
from imdac.diagnostics.own import Replicas, outcomes
from imdac.facade import result_of

RANGES = {"first": (1.0, 4.0), "second": (1.0, 4.0), "boundary": (0.8, 2.0), "lag": (0.1, 0.5)}
CHOICES, CHECKS = 100, 1000
"""Data sets for each figure."""


def _finished(times: Array, theta: Array) -> Array:
    """Return the winner's time and number (m, n, 2), given both accumulators' times (2, m, n)."""
    return np.stack([theta[:, 3:] + times.min(axis=0), times.argmin(axis=0)], axis=-1)


def _ballistic(rng: np.random.Generator, theta: Array, n: int) -> Array:
    """Two straight paths, from uniform starts, with positive normal drifts (Brown and Heathcote, 2008)."""
    size, means = (2, len(theta), n), theta.T[:2, :, None]
    drifts = means - ndtri(ndtr(means) * rng.random(size))
    return _finished(theta[:, 2:3] * rng.uniform(0.3, 1.3, size) / drifts, theta)


def _racing(rng: np.random.Generator, theta: Array, n: int) -> Array:
    """Two Brownian motions with drift, whose times of passage are Wald's (Tillman and others, 2020)."""
    boundary = theta[:, 2:3] + np.zeros((2, 1, n))
    return _finished(rng.wald(boundary / theta.T[:2, :, None], boundary**2), theta)


def choice(seed: int) -> None:
    """How often `compare` puts the true one of two close simulators first, at true values within the ranges."""
    models = [imdac.Simulator(name, each, RANGES) for name, each in (("ballistic", _ballistic), ("racing", _racing))]
    emulators = [
        imdac.train(each, kind="likelihood", steps=4000, seed=seed, progress=False, card=False) for each in models
    ]
    rng, (low, high) = np.random.default_rng(seed), np.transpose(list(RANGES.values()))
    for model, n in ((model, n) for model in models for n in (100, 500)):
        thetas = low + (high - low) * rng.uniform(0.2, 0.8, (CHOICES, len(low)))
        tables = [imdac.compare(y, emulators, seed=seed) for y in np.asarray(model.function(rng, thetas, n))]
        right = np.array([each.index[0] == model.name for each in tables])
        doubted = np.array(["own error" in each.attrs["verdict"] for each in tables])
        counts = f"right {right.sum()}, in doubt {doubted.sum()}, wrong and sure {np.sum(~right & ~doubted)}"
        print(f"{model.name}, n = {n}: {counts}", flush=True)


STATISTICS: dict[str, Callable[[Array], Any]] = {
    "mean": np.mean,
    "variance": np.var,
    "largest": np.max,
    "zeros": lambda y: np.count_nonzero(y <= 0),
    "last over first half": lambda y: y[len(y) // 2 :].sum() - y[: len(y) // 2].sum(),
}


def checks(seed: int) -> None:
    """How often a statistic's p-value is at most 0.05, under the true model."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 20)
    fits = [
        imdac.fit(rng.normal(size=10), "normal"),
        imdac.fit({"x": x, "y": rng.poisson(np.exp(x))}, "poisson", formula="y ~ x"),
    ]
    for fit in [*fits, imdac.fit(rng.gamma(0.7, size=25), "gamma")]:
        layout: Layout = result_of(fit).evidence.layout
        replicas = Replicas(result_of(fit).summarizer(), layout)
        found = [
            outcomes(replicas, y, STATISTICS, seed + place) for place, y in enumerate(fit.simulate(CHECKS, seed=seed))
        ]
        shares = np.mean([[each.pvalue <= 0.05 for each in row] for row in found], axis=0)
        print(f"{fit.model}, n = {fit.n}:", dict(zip(STATISTICS, shares.round(3).tolist())), flush=True)


def power(seed: int) -> None:
    """The power of a normal mean's test at 5%, beside the t test's."""
    study = imdac.coverage(
        "normal",
        {"mu": 0.6, "sigma": 1},
        n=[5, 10, 20, 40],
        against={"mu": 0},
        levels=[0.95],
        replicates=5000,
        seed=seed,
    )
    found = study.table.query("method == 'valid' and target == 'mu'")
    critical, law = stats.t.ppf(0.975, found.n - 1), stats.nct(found.n - 1, 0.6 * np.sqrt(found.n))
    print(
        found.n.tolist(), found.power.round(3).tolist(), (law.sf(critical) + np.nan_to_num(law.cdf(-critical))).round(3)
    )


STUDIES: dict[str, Callable[[int], None]] = {study.__name__: study for study in (choice, checks, power)}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
