"""How often a fit is called valid, on right and on wrong data: python benchmarks/verdicts.py STUDY... [--seed S]"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import command
import exact
import numpy as np
from scipy import signal, stats

import imdac
from emulators.models.protocols import VaryingScale
from imdac import catalog
from imdac.engine.learned import boxes

FITS = 300


def autoregression(rng: np.random.Generator, n: int, rho: float) -> Any:
    """Return stationary standard normal scores."""
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n), zi=[rho * rng.normal()])[0]


def inside(seed: int) -> None:
    """Data from the model, at parameters that are uniform over their ranges."""
    rng = np.random.default_rng(seed)
    sizes = {"g-and-k": (20, 200, 2000), "stable": (20, 200, 2000), "exponential": (5, 200)}
    sizes |= {"g-and-k-ar": (100, 365, 2000), "stable-sv": (100, 1000), "spline-g-and-k-ar": (365,)}
    for name, ns in sizes.items():
        model: Any = catalog.resolve(name, "moments", {}).model
        shapes = boxes.draw_shapes(model.space, rng, boxes.whole_box(model.space), FITS, overhang=0)
        for column, coordinate in enumerate(model.space.ranges):
            if scale := model.space.scales.get(coordinate):
                shapes[:, column] = scale.working(rng.uniform(scale.ends[0], scale.ends[1], FITS))
        for n in ns:
            time = np.arange(n) if isinstance(model, VaryingScale) else None
            rows = None if time is None else np.c_[model.time_covariates(time / (n - 1)), time]
            fits = [
                imdac.fit(y, name, time=time, summaries="moments")
                for y in model.simulate(rng, model.space.standard_theta(shapes), n, rows)
            ]
            failed = Counter(check for fit in fits for check, found in fit.checks.items() if found.warning)
            valid = np.mean([fit.status == "valid" for fit in fits])
            print(f"{name}, n = {n}: {valid:.1%} valid; {dict(failed)}", flush=True)


def by_likelihood(seed: int, count: int = 100) -> None:
    """The same for models that are fitted by their likelihood, with fewer fits and rougher nulls, which take longer."""
    rng = np.random.default_rng(seed)
    for name, n in (("student-t", 100), ("gev", 100), ("gamma", 100), ("g-and-k-ar", 365)):
        model: Any = catalog.resolve(name, None, {}).model
        shapes = model.space.random_shapes(rng, count)
        if model.series:
            shapes[:, -1] = model.space.scales["rho"].working(rng.uniform(-0.9, 0.95, count))
        data = model.simulate(rng, model.space.standard_theta(shapes), n)
        fits = [imdac.fit(y, name, simulations=40) for y in data]
        failed = Counter(check for fit in fits for check, found in fit.checks.items() if found.warning)
        print(
            f"{name}, n = {n}: {np.mean([fit.status == 'valid' for fit in fits]):.0%} valid; {dict(failed)}", flush=True
        )


def beyond(seed: int) -> None:
    """Data from beyond a range, where every interval for that parameter misses."""
    rng = np.random.default_rng(seed)

    def g_and_k(g: float, k: float, rho: float = 0) -> Callable[[int], Any]:
        return lambda n: exact.g_and_k_quantile(autoregression(rng, n, rho), g, k)

    def volatility(phi: float, spread: float) -> Callable[[int], Any]:
        return lambda n: np.exp(spread / 2 * autoregression(rng, n, phi)) * rng.normal(size=n)

    cases = {
        "g = 7": ("g-and-k", g_and_k(7, 0.5)),
        "g = -7": ("g-and-k", g_and_k(-7, 2)),
        "k = 7": ("g-and-k", g_and_k(1, 7)),
        "alpha = 0.45": ("stable", lambda n: stats.levy_stable.rvs(0.45, 0, size=n, random_state=rng)),
        "rho = 0.99": ("g-and-k-ar", g_and_k(0.7, 0.2, 0.99)),
        "rho = -0.97": ("g-and-k-ar", g_and_k(0.7, 0.2, -0.97)),
        "phi = -0.8": ("stable-sv", volatility(-0.8, 1.5)),
        "a log variance of spread 3": ("stable-sv", volatility(0.9, 3)),
    }
    for title, (name, sample) in cases.items():
        shares = {
            n: np.mean([imdac.fit(sample(n), name, summaries="moments").status == "valid" for _ in range(100)])
            for n in (200, 2000)
        }
        print(
            f"{name} at {title}:", ", ".join(f"{share:.0%} valid at n = {n}" for n, share in shares.items()), flush=True
        )


if __name__ == "__main__":
    command.run(__doc__, {"inside": inside, "by_likelihood": by_likelihood, "beyond": beyond})
