"""The series models' lengths, errors and checks, and the robust intervals: python benchmarks/series.py STUDY..."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import command
import exact
import numpy as np
from audits import days_with_gaps
from own_series import garch
from scipy import signal, stats
from validity import compare, lengths

import imdac

PARTICULATES = {"mu": 6, "sigma": 3, "g": 0.7, "k": 0.15}
"""About the law of a city's daily particulate readings."""


def autoregression(rng: np.random.Generator, rho: float, n: int) -> Any:
    """Return a stationary standard normal series."""
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n), zi=[rho * rng.normal()])[0]


def volatility(rng: np.random.Generator, phi: float, spread: float, n: int, alpha: float = 2, beta: float = 0) -> Any:
    """Return stochastic volatility whose log variance has this standard deviation."""
    shocks = stats.levy_stable.rvs(alpha, beta, size=n, random_state=rng) - beta * np.tan(np.pi * alpha / 2)  # to S0
    return np.exp(spread / 2 * autoregression(rng, phi, n)) * shocks


def length(seed: int) -> None:
    for n, replicates in ((365, 2000), (10**5, 100)):
        study = imdac.coverage(
            "g-and-k-ar",
            PARTICULATES | {"rho": 0.7},
            n=n,
            summaries="moments",
            levels=[0.9],
            replicates=replicates,
            seed=seed,
        )
        compare(
            f"n = {n:,}", lengths(study), exact.bound(exact.g_and_k_ar_information(0.7, 0.15, 0.7, n)) * [3, 3, 1, 1, 1]
        )
        print(f"  lowest coverage {study.table[study.table.method == 'valid'].coverage.min():.1%}")


def errors(seed: int) -> None:
    rng, truth = np.random.default_rng(seed), np.array([0.9, 0.363])
    samples = (volatility(rng, truth[0], truth[1] / np.sqrt(1 - truth[0] ** 2), 500) for _ in range(500))
    estimates = [imdac.fit(y, "stable-sv", alpha=2).estimate for y in samples]
    squares = (np.array([[each["phi"], each["tau"]] for each in estimates]) - truth) ** 2
    print("Root mean squared errors over 500 fits: phi {:.3f}, tau {:.3f}".format(*np.sqrt(squares.mean(axis=0))))


def checks(seed: int) -> None:
    rng, days, count = np.random.default_rng(seed), days_with_gaps(365), 300

    def g_and_k_series(n: int) -> Any:
        scores = autoregression(rng, rng.uniform(-0.9, 0.95), n)
        return exact.g_and_k_quantile(scores, rng.uniform(-5, 5), rng.uniform(-0.5, 5))

    def returns() -> Any:
        phi = 1 - 0.005 ** rng.random()
        return volatility(rng, phi, rng.uniform(0, 2), 1000, rng.uniform(1.2, 2), rng.uniform(-1, 1))

    def seasonal() -> Any:
        return np.exp(exact.spline_basis(np.linspace(0, 1, 365)) @ rng.uniform(-1, 1, 8)) * g_and_k_series(365)

    cases: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
        "g-and-k-ar, n = 100": (lambda: g_and_k_series(100), {"model": "g-and-k-ar", "summaries": "moments"}),
        "g-and-k-ar, gaps": (
            lambda: g_and_k_series(days[-1] + 1)[days],
            {"model": "g-and-k-ar", "summaries": "moments", "time": days},
        ),
        "spline-g-and-k-ar, n = 365": (
            seasonal,
            {"model": "spline-g-and-k-ar", "summaries": "moments", "time": np.arange(365)},
        ),
        "stable-sv, n = 1,000": (returns, {"model": "stable-sv"}),
        "AR(0.5) given to stable-sv": (lambda: autoregression(rng, 0.5, 1000), {"model": "stable-sv"}),
    }
    for title, (sample, options) in cases.items():
        # The checks need no calibration, so summarise alone where the model allows it.
        if options["model"].startswith("spline"):
            fits = (imdac.fit(sample(), seed=seed + index, **options) for index in range(count))
            failed = [[name for name, check in fit.checks.items() if check.warning] for fit in fits]
        else:
            failed = [imdac.summarize(sample(), seed=seed + index, **options).failed for index in range(count)]
        counts = dict(Counter(name for names in failed for name in names))
        print(f"{title}: {np.mean([bool(names) for names in failed]):.1%} of {count} warn; {counts}", flush=True)


def robust(seed: int) -> None:
    rng, count = np.random.default_rng(seed), 500
    clustered = garch(rng, np.tile([0.15, 0.8], (count, 1)), 2366)[:, 500:]  # past its start
    cases = {
        "AR(1) scores": (PARTICULATES, [autoregression(rng, 0.7, 365) for _ in range(count)]),
        "GARCH scores": (
            {"mu": 0, "sigma": 1, "g": 0.02, "k": 0.344},
            stats.norm.ppf((stats.rankdata(clustered).reshape(clustered.shape) - 0.5) / clustered.size),
        ),
        "independent": (PARTICULATES, rng.normal(size=(count, 365))),
    }
    for title, (truth, scores) in cases.items():
        samples = truth["mu"] + truth["sigma"] * exact.g_and_k_quantile(np.array(scores), truth["g"], truth["k"])
        fits = (imdac.fit(y, "g-and-k") for y in samples)
        ends = np.array([[[each.interval(name, 0.9) for name in truth] for each in (fit, fit.robust)] for fit in fits])
        values = np.array(list(truth.values()))
        covered, widths = (
            ((ends[..., 0] <= values) & (values <= ends[..., 1])).mean(axis=0),
            np.ptp(ends, axis=-1).mean(axis=0),
        )
        print(f"{title}: cover {covered[0].round(3)}, and robust intervals {covered[1].round(3)}")
        print(f"  those are {(widths[1] / widths[0]).round(2)} times as long")


if __name__ == "__main__":
    STUDIES = {study.__name__: study for study in (length, errors, checks, robust)}
    command.run(__doc__, STUDIES)
