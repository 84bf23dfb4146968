"""Audits of models and layouts that had no part in choosing the margin: python benchmarks/held_out.py CASE..."""

from collections.abc import Callable
from functools import partial
from typing import Any

import audits
import command
import numpy as np
from scipy import special

import imdac


def weibull(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return rng.weibull(theta, (len(theta), n))


def beta_binomial(rng: np.random.Generator, theta: Any, n: int) -> Any:
    mean, size = theta[:, :1], theta[:, 1:]
    return rng.binomial(12, rng.beta(mean * size, (1 - mean) * size, (len(theta), n)))


def count_moments(block: Any) -> tuple[Any, Any]:
    """The method of moments for twelve trials, with a rough information."""
    mean = (block.sum() + 0.5) / (12 * len(block) + 1)
    correlation = min(max((block.var() / (12 * mean * (1 - mean)) - 1) / 11, 0.02), 0.7)
    return [mean, 1 / correlation - 1], np.diag([3 / (mean * (1 - mean)), correlation**2 / 10]) * len(block)


def kumaraswamy(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return (1 - rng.random((len(theta), n)) ** (1 / theta[:, 1:])) ** (1 / theta[:, :1])


def kumaraswamy_density(y: Any, theta: Any) -> Any:
    a, b = theta[:, :1], theta[:, 1:]
    return np.log(a * b) + (a - 1) * np.log(y) + special.xlog1py(b - 1, -(y**a))


def quartiles(block: Any) -> tuple[Any, Any]:
    """A crude summary: two quartiles, and a shape from the skewness."""
    low, middle, high = np.sort(block)[[len(block) // 4, len(block) // 2, 3 * len(block) // 4]]
    return [low, high - low, 2 - 2 * (block.mean() - middle) / (high - low)], np.eye(3) * len(block)


WEIBULL = imdac.Simulator("Weibull", weibull, {"shape": (0.7, 3)}, location_scale=True)
COUNTS = imdac.Simulator("beta-binomial", beta_binomial, {"mean": (0.1, 0.9), "size": (1, 15)})
SHARES = imdac.Simulator("Kumaraswamy", kumaraswamy, {"a": (0.5, 5), "b": (0.8, 5)}, log_density=kumaraswamy_density)
WEEKLY_GAPS = np.flatnonzero(np.arange(200) % 9 < 7)

CASES: dict[str, Callable[[int], None]] = {
    "layouts": partial(audits.audits, "g-and-k", [{"blocks": [33] * 9}, {"blocks": [37, 190]}]),
    "stable": partial(audits.audits, "stable", [{"n": 640, "alpha": 0.9}, {"blocks": [25, 140]}]),
    "series": partial(audits.audits, "g-and-k-ar", [{"n": 180}, {"time": WEEKLY_GAPS}], summaries="moments"),
    "weibull": partial(audits.audits, WEIBULL, [{"n": 45}], summaries=quartiles),
    "counts": partial(audits.audits, COUNTS, [{"n": 35}], summaries=count_moments),
    "shares": partial(audits.audits, SHARES, [{"n": 30}], summaries="mle"),
}

if __name__ == "__main__":
    command.run(__doc__, CASES)
