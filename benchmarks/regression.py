"""Regression on a likelihood: python benchmarks/regression.py STUDY... [--seed S]

`agreement` needs IMDAC_TEST_DATA. The speeds are in `speed.py`.
"""

import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import audits
import command
import exact
import numpy as np
from scipy import stats
from verdicts import autoregression

import imdac
from emulators.likelihood.dependence import PARTIAL_CORRELATION
from imdac.facade import result_of
from imdac.results.result import Result
from imdac.runtime import parallel
from imdac.studies.audit import run_audit
from imdac.studies.search import Auditor, usual_targets
from imdac.studies.settings import range_around

DAYS = np.arange(365)
WAVE = np.c_[np.ones(365), np.sin(2 * np.pi * DAYS / 365.25), np.cos(2 * np.pi * DAYS / 365.25)]
LONG_SERIES = 400
"""A series' information is the mean of the scores' products over this many simulations of it."""


def _design(rng: np.random.Generator, kind: str, n: int) -> dict[str, Any]:
    """Return a covariate x; `group` adds a level of five rows, and `leverage` moves one row far out."""
    x = rng.normal(size=n)
    x[0] = 3 * np.sqrt(n) if kind == "leverage" else x[0]
    return {"x": x, "group": np.where(np.arange(n) < 5, "rare", "usual"), "y": np.exp(0.3 * rng.normal(size=n))}


def audit(model: Any, formula: list[str], n: int, kind: str, seed: int, **options: Any) -> None:
    """Audit one design, and give the mean coverage over the first round's values too."""
    started = time.perf_counter()
    fit = imdac.fit(_design(np.random.default_rng(seed), kind, n), model, formula=formula, seed=seed, **options)
    found = imdac.audit(fit)
    mean = found._found.trials[0].coverage.mean()  # noqa: SLF001
    audits.show(f"{fit.model}, {formula}, {kind}, n = {n} {options}: mean {mean:.1%}, lowest", found, started)


def _audit_within(title: str, result: Result, box: Any) -> None:
    """Audit a fit's design in one box of shapes (2, d)."""
    started = time.perf_counter()
    auditor = Auditor(result.summarizer(), result.evidence.layout, result.options, 0.9, usual_targets(result.model))
    with parallel.using(None):
        audits.show(title, run_audit(auditor, box), started)


def _show_status(title: str, fits: Iterable[imdac.Fit], truth: dict[str, float]) -> None:
    """Print how many of these fits are valid, and how many are valid and yet miss the truth at 90%."""
    count = valid = missed = 0
    for fit in fits:
        count += 1
        valid += fit.status == "valid"
        missed += fit.status == "valid" and fit.possibility(truth) <= 0.1
    print(f"{title}: {valid / count:.1%} valid, {missed / count:.1%} valid and missing", flush=True)


def folded(seed: int, count: int = 60) -> None:
    """g-and-k at n = 50: the audit of k >= 0; and how often a fit is valid, and misses, where audits fall short."""
    rng = np.random.default_rng(seed)
    frame = _design(rng, "plain", 50)
    fit = partial(imdac.fit, model="g-and-k", formula="y ~ x", seed=seed)
    _audit_within("k >= 0", result_of(fit(frame)), np.array([[-5, 0], [5, 5]]))
    for g, k, name, truth in ((-5, -0.5, "mu_Intercept", 0), (5, 3, "sigma", 1)):
        samples = exact.g_and_k_quantile(rng.normal(size=(count, 50)), g, k)
        _show_status(f"{g, k}", (fit(frame | {"y": y}, simulations=40) for y in samples), {name: truth})


def near_a_walk(seed: int, count: int = 150) -> None:
    """gev with ar=1 at n = 100: the audit of |rho| <= 0.9; and how often a fit is valid, and misses, beyond that."""
    rng = np.random.default_rng(seed)
    frame = _design(rng, "plain", 100)
    fit = partial(imdac.fit, model="gev", formula="y ~ x", ar=1, seed=seed)
    result = result_of(fit(frame))
    box = np.array(range_around(result))
    box[:, -1] = PARTIAL_CORRELATION.working(np.array([-0.9, 0.9]))
    _audit_within("|rho| <= 0.9", result, box)
    for rho in (0.95, 0.995):
        scores = [autoregression(rng, 100, rho) for _ in range(count)]
        samples = stats.genextreme.ppf(stats.norm.cdf(scores), -0.65)
        _show_status(f"rho = {rho}", (fit(frame | {"y": y}, simulations=40) for y in samples), {"sigma": 1})


def _series_bound(rng: np.random.Generator, location: Any, scale: Any, g: float, k: float, rho: float) -> Any:
    """Return the bound for (the location's mean, g, k), given the two design matrices. The true scale is constant."""
    n, q = len(location), location.shape[1] + scale.shape[1]
    y = exact.g_and_k_quantile(np.array([autoregression(rng, n, rho) for _ in range(LONG_SERIES)]), g, k)

    def log_density(theta: Any) -> Any:
        log_scale = scale @ theta[location.shape[1] : q]
        x = (y - location @ theta[: location.shape[1]]) / np.exp(log_scale)
        z, r = exact.g_and_k_score(x, *theta[q : q + 2]), theta[-1] if rho else 0
        given_the_last = stats.norm.logpdf(z[:, 1:], r * z[:, :-1], np.sqrt(1 - r**2)) - stats.norm.logpdf(z[:, 1:])
        return exact.g_and_k_log_density(x, *theta[q : q + 2]) - log_scale + np.pad(given_the_last, ((0, 0), (1, 0)))

    theta = np.r_[np.zeros(q), g, k, [rho] * bool(rho)]
    return exact.bound(exact.information(log_density, theta, np.full(y.shape, 1 / LONG_SERIES)))[[0, q, q + 1]]


def lengths(seed: int, fits: int = 12) -> None:
    """Mean lengths of 90% intervals for mu, g and k, over the information bound, at n = 365."""
    rng, spline = np.random.default_rng(seed), (WAVE[:, :1], exact.spline_basis(DAYS / 364))
    waves = {"formula": ["y ~ season(day, period=365.25)", "sigma ~ season(day, period=365.25)"], "ar": 1}
    cases: list[tuple[str, dict[str, Any], Any, tuple[float, float, float]]] = [
        ("spline-g-and-k", {}, spline, (0.8, 0.17, 0)),
        ("spline-g-and-k-ar", {}, spline, (0.7, 0.2, 0.6)),
        ("spline-g-and-k-ar", {}, spline, (0.7, 0.2, 0.9)),
        ("g-and-k", waves, (WAVE, WAVE), (0.7, 0.3, 0.65)),
    ]
    for model, options, designs, (g, k, rho) in cases:
        found = []
        for _ in range(fits):
            y = exact.g_and_k_quantile(autoregression(rng, 365, rho), g, k)
            fit = imdac.fit({"y": y, "day": DAYS} if options else y, model, time=DAYS, seed=seed, **options)
            found.append([np.ptp(fit.interval(name, 0.9)) for name in (next(iter(fit.estimate)), "g", "k")])
        ratios = np.array(found) / _series_bound(rng, designs[0], designs[1], g, k, rho)
        errors = ratios.std(axis=0) / np.sqrt(fits)
        print(f"{model} at {g, k, rho}: {ratios.mean(axis=0).round(2)}, standard errors {errors.round(2)}", flush=True)


def curves(seed: int) -> None:
    """The lowest coverage at 90% of the spline model's parameters, daily scales and band: a wave, and a corner."""
    for coefficients in (np.cos(np.arange(8)), [-2, 2, 2, -2, -2, 2, -2, 2]):
        truth = {"mu": 0, **{f"b{j}": value for j, value in enumerate(coefficients, 1)}, "g": 0.7, "k": 0.5}
        table = imdac.coverage("spline-g-and-k", truth, n=365, levels=[0.9], replicates=600, seed=seed).table
        valid = table[table.method == "valid"]
        worst = valid.loc[valid.coverage.idxmin()]
        print(f"{np.round(coefficients, 1)}: mean {valid.coverage.mean():.1%}, {worst.coverage:.1%} for {worst.target}")


def persistent(seed: int) -> None:
    """The coverage at 90% of g-and-k-ar's intervals, at rho = 0.95."""
    truth = {"mu": 0, "sigma": 1, "g": 0.7, "k": 0.3, "rho": 0.95}
    table = imdac.coverage("g-and-k-ar", truth, n=200, levels=[0.9], replicates=600, seed=seed).table
    print(table[table.method == "valid"].set_index("target").coverage.round(3).to_dict())


def large(seed: int, fits: int = 8) -> None:
    """The same for g-and-k at (0.7, 0.2), with slopes in its location and log scale, and many rows."""
    rng, one = np.random.default_rng(seed), exact.g_and_k_information(0.7, 0.2)
    for n in (10**4, 10**5):
        found = []
        for replicate in range(fits):
            x = rng.normal(size=n)
            frame = {"x": x, "y": x + exact.g_and_k_quantile(rng.normal(size=n), 0.7, 0.2)}
            fit = imdac.fit(frame, "g-and-k", formula=["y ~ x", "sigma ~ x"], seed=seed + replicate)
            found.append([np.ptp(fit.interval(name, 0.9)) for name in ("mu_Intercept", "g", "k", "mu_x", "sigma_x")])
        bounds = np.r_[exact.bound(n * one)[[0, 2, 3]], exact.bound(n * one[:2, :2])]
        print(f"n = {n:,}: mu, g, k and the slopes {(np.mean(found, axis=0) / bounds).round(3)}", flush=True)


def agreement(seed: int) -> None:
    """Estimates on real files, less the exact maximum likelihood ones, in standard errors."""
    folder = Path(os.environ["IMDAC_TEST_DATA"])
    air = imdac.read_frame(folder / "southbrisbane-aq-2018.csv", ["PM2.5 (ug/m^3)"], time="Date", daily="median")
    levels = imdac.read(folder / "portpirie.csv", "SeaLevel")
    rain = imdac.read(folder / "rain.csv.gz", "rain", where="rain>30").values - 30
    logistic, pareto = imdac.Family(stats.logistic), imdac.Family(stats.genpareto, c=(-0.5, 1), location=False)
    fit = partial(imdac.fit, seed=seed)
    # Each exact estimate and its standard error, by the parameter's place in the fit.
    cases = {
        "Port Pirie": (fit(levels, "gev"), {0: (3.875, 0.028), 2: (-0.05, 0.098)}),
        "Fremantle": (
            fit(imdac.read_frame(folder / "fremantle.csv"), "gev", formula="SeaLevel ~ Year + SOI"),
            {1: (0.002114, 0.00052), 2: (0.0545, 0.02), 4: (-0.15, 0.067)},
        ),
        "Rain above 30": (fit(rain, pareto), {1: (0.184, 0.1)}),
        "Abdomen": (
            fit(imdac.read_frame(folder / "abdom.txt"), logistic, formula=["y ~ x + I(x**2)", "sigma ~ x"]),
            dict(enumerate(zip([-97.1, 13.67, -0.0603, 0.825, 0.0405], [4.3, 0.37, 0.0073, 0.11, 0.004]))),
        ),
        "South Brisbane": (
            fit(air, "g-and-k", formula=["`PM2.5 (ug/m^3)` ~ season(Date)", "sigma ~ season(Date)"], ar=1),
            dict(enumerate(zip(
                [6.23, -2.31, -1.17, 0.675, -0.177, -0.304, 0.713, 0.308, 0.656],
                [0.24, 0.33, 0.32, 0.1, 0.083, 0.079, 0.092, 0.059, 0.042],
            ))),
        ),
    }  # fmt: skip
    for name, (found, known) in cases.items():
        estimates = list(found.estimate.values())
        gaps = [round((estimates[place] - value) / error, 2) for place, (value, error) in known.items()]
        print(f"{name}: {gaps}, {found.status}", flush=True)


BOTH = ["y ~ x", "sigma ~ x"]
STUDIES: dict[str, Callable[[int], None]] = {
    "gev-25": partial(audit, "gev", BOTH, 25, "plain"),
    "gev-5000": partial(audit, "gev", ["y ~ x"], 5000, "plain"),
    "gamma-group": partial(audit, "gamma", ["y ~ x + group"], 40, "group"),
    "t-leverage": partial(audit, "student-t", ["y ~ x"], 50, "leverage"),
    "gev-series": partial(audit, "gev", ["y ~ x"], 100, "plain", ar=1),
    "g-and-k-50": partial(audit, "g-and-k", ["y ~ x"], 50, "plain"),
    **{study.__name__: study for study in (folded, near_a_walk, lengths, curves, persistent, large, agreement)},
}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
