"""The time that is announced for a calibration, over the time that it takes: python benchmarks/time_forecasts.py all"""

import os
import tempfile
import time
import uuid
from collections.abc import Callable
from typing import Any
from unittest import mock

import command
import numpy as np
from scipy import special, stats

import imdac
from imdac.engine.learned import running_time


def gamma(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return rng.gamma(theta[:, :1], theta[:, 1:], (len(theta), n))


def gamma_density(y: Any, theta: Any) -> Any:
    shape, scale = theta[:, :1], theta[:, 1:]
    return (shape - 1) * np.log(y) - y / scale - special.gammaln(shape) - shape * np.log(scale)


def slow_to_start(function: Callable[..., Any], seconds: float) -> Callable[..., Any]:
    """Give a function a cost for each call, as a compiled solver or a loop over time has."""

    def slowed(*arguments: Any) -> Any:
        time.sleep(seconds)
        return function(*arguments)

    return slowed


def moments(block: Any) -> Any:
    scale = block.var() / block.mean()
    return [block.mean() / scale, scale], len(block) * np.eye(2)


def rough_posterior(data: Any, count: int) -> Any:
    scale = data.var(axis=1) / data.mean(axis=1)
    noise = np.random.default_rng(0).lognormal(0, 0.2, (len(data), count, 2))
    return np.c_[data.mean(axis=1) / scale, scale][:, None] * noise


def simulator(simulate: Callable[..., Any] = gamma, density: Callable[..., Any] = gamma_density) -> imdac.Simulator:
    return imdac.Simulator(uuid.uuid4().hex, simulate, {"shape": (0.5, 8), "scale": (0.2, 5)}, log_density=density)


def ratios(seed: int) -> None:
    """Each job starts with an empty cache."""
    y, seconds_for = np.random.default_rng(seed).gamma(3, 2, 100), running_time.seconds_for
    slow_posterior = imdac.Posterior(slow_to_start(rough_posterior, 0.1))
    jobs: dict[str, Callable[[], object]] = {
        "a density": lambda: imdac.fit(y, simulator(), summaries="mle"),
        "a density with a cost for each call": lambda: imdac.fit(
            y, simulator(density=slow_to_start(gamma_density, 0.0005)), summaries="mle"
        ),
        "a simulator with a cost for each call": lambda: imdac.fit(
            y, simulator(slow_to_start(lambda rng, theta, n: gamma(rng, theta, n), 0.04)), summaries="mle"
        ),
        "a summary function": lambda: imdac.fit(y, simulator(), summaries=moments),
        "a summary function, in 20 blocks": lambda: imdac.fit(np.tile(y, 4), simulator(), summaries=moments, blocks=20),
        "a posterior": lambda: imdac.fit(y, simulator(), summaries=slow_posterior),
        "a study of coverage": lambda: imdac.coverage(simulator(), 20, n=100, summaries="mle"),
        "a study by the likelihood": lambda: imdac.coverage(imdac.Family(stats.t, df=(2, 30)), 4, n=100),
        "an audit": lambda: imdac.audit(simulator(), n=100, summaries="mle"),
    }
    for title, job in jobs.items():
        announced: list[float] = []

        def noted(*arguments: Any, announced: list[float] = announced) -> float:
            announced.append(seconds_for(*arguments))
            return announced[-1]

        with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, IMDAC_CACHE_DIR=folder):
            started = time.perf_counter()
            with mock.patch.object(running_time, "seconds_for", noted):
                job()
            taken = time.perf_counter() - started
        print(f"{title}: {announced[0]:.1f} s announced, over {taken:.1f} s: {announced[0] / taken:.2f}", flush=True)


if __name__ == "__main__":
    command.run(__doc__, {"all": ratios})
