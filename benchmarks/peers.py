"""Against the tools that a well-informed user would pick: python benchmarks/peers.py STUDY... [--seed S]

`levy` and `g_and_k` need the benchmarks extra. `stochvol` and `gamlss` need Rscript with those packages, and `stochvol`
IMDAC_TEST_DATA. Each of our first fits is a fresh process with an empty cache, and includes its checks and intervals.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import command
import exact
import numpy as np
import pandas
from scipy import optimize

import imdac

RUNS, REPLICATES, LEVEL = 3, 1000, 0.9


def _seconds(setup: str, work: str) -> float:
    """Return the median time of some work in a fresh process, after its setup."""
    found, program = (
        [],
        f"import time, pandas, scipy.stats; {setup}; t = time.perf_counter(); {work}; print(time.perf_counter() - t)",
    )
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"IMDAC_CACHE_DIR": cache}
            printed = subprocess.run(
                [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
            )
        found.append(float(printed.stdout.split()[-1]))
    return float(np.median(found))


def _in_r(program: str) -> list[float]:
    """Return the numbers that an R program prints."""
    return list(
        map(
            float, subprocess.run(["Rscript", "-e", program], capture_output=True, text=True, check=True).stdout.split()
        )
    )


def levy(seed: int) -> None:
    """A calibrated stable fit, against the levy-stable package's point estimate."""
    for n in (200, 1000, 10**4):
        sample = f"y = scipy.stats.levy_stable.rvs(1.5, 0.3, size={n}, random_state={seed})"
        theirs = _seconds(f"{sample}; import levy", "levy.api.fit(y)")
        ours = _seconds(f"{sample}; import imdac; imdac.fit", "imdac.fit(y, 'stable').to_frame()")
        print(f"n = {n}: levy-stable {theirs:.2f} s; imdac {ours:.2f} s ({theirs / ours:.2f} x)", flush=True)


def stochvol(seed: int) -> None:
    """The textbook volatility model on 945 returns, against stochvol's default 10,000 draws."""
    path = Path(os.environ["IMDAC_TEST_DATA"]) / "SvData.csv"
    theirs, *ends = _in_r(
        f"set.seed({seed}); y <- read.csv('{path}')[[1]]; y <- y - mean(y); library(stochvol);"
        "t <- system.time(d <- svsample(y, quiet = TRUE))[[3]];"
        "cat(t, apply(para(d)[, c('phi', 'sigma')], 2, quantile, c(0.05, 0.95)))"
    )
    ours = _seconds(
        f"import imdac; y = imdac.read('{path}'); imdac.fit", "imdac.fit(y, 'stable-sv', alpha=2).to_frame()"
    )
    fit = imdac.fit(imdac.read(path), "stable-sv", alpha=2)
    print(f"stochvol {theirs:.2f} s, phi and tau in {np.round(ends, 3)}")
    print(
        f"imdac {ours:.2f} s ({theirs / ours:.1f} x), in "
        f"{np.round([*fit.interval('phi', LEVEL), *fit.interval('tau', LEVEL)], 3)}"
    )


def _cost(theta: Any, y: Any) -> tuple[float, Any]:
    """Return minus g-and-k's exact log likelihood at (mu, log sigma, g, k), and its gradient. y is sorted."""
    sigma, g, k, z = math.exp(theta[1]), theta[2], theta[3], 0.0
    total, gradient = len(y) * theta[1], np.array([0.0, len(y), 0, 0])
    for x in (y - theta[0]) / sigma:
        low, high = -10.0, 10.0
        for _ in range(60):  # safeguarded Newton steps for the normal score z, from that of the last value
            tanh, square = math.tanh(g * z / 2), 1 + z * z
            skew, flat, tail, power = 1 + 0.8 * tanh, 0.4 * (1 - tanh * tanh), 1 + 2 * k * z * z / square, square**k
            factor = skew * tail + g * z * flat
            gap, slope = z * skew * power - x, power * factor
            if abs(gap) < 1e-10 * (1 + abs(x)):
                break
            low, high = (z, high) if gap < 0 else (low, z)
            z = z - gap / slope if low < z - gap / slope < high else (low + high) / 2
        total += z * z / 2 + math.log(slope)
        by_gz = flat * (tail + 1 - g * z * tanh) / factor
        by_x = (z + 2 * k * z / square + g * by_gz + 4 * k * z * skew / (square**2 * factor)) / slope
        gradient[0] -= by_x / sigma
        gradient[1] -= by_x * x
        gradient[2] += z * by_gz - by_x * z * z * power * flat
        gradient[3] += (1 - by_x * x) * math.log(square) + 2 * skew * z * z / (square * factor)
    return total, gradient


def _wald(cost: Callable[[Any, Any], Any], y: Any) -> tuple[Any, Any]:
    """Return the estimate, with k at least zero, and the standard errors from the observed information."""
    y, bounds = np.sort(y), [(None, None), (-9, 9), (-5, 5), (0, 5)]
    start = [y[len(y) // 2], np.log((y[3 * len(y) // 4] - y[len(y) // 4]) / 1.35), 0, 0.3]
    theta = optimize.minimize(cost, start, (y,), "L-BFGS-B", jac=True, bounds=bounds).x
    curvature = [(cost(theta + step, y)[1] - cost(theta - step, y)[1]) / 2e-5 for step in 1e-5 * np.eye(4)]
    return theta, np.sqrt(np.abs(np.diag(np.linalg.pinv(np.nan_to_num(curvature)))))


def g_and_k(seed: int) -> None:
    """Exact maximum likelihood with Wald intervals, compiled by Numba, at the paper's (3, 1, 2, 0.5)."""
    import numba

    cost, rng, truth = numba.njit(_cost), np.random.default_rng(seed), np.array([3, 0, 2, 0.5])
    _wald(cost, rng.normal(size=20))  # it is compiled now, and that is not counted
    for n in (25, 50, 200):
        samples, started = 3 + exact.g_and_k_quantile(rng.normal(size=(REPLICATES, n)), 2, 0.5), time.perf_counter()
        estimates, errors = np.array([_wald(cost, y) for y in samples]).swapaxes(0, 1)
        theirs, started = (time.perf_counter() - started) / REPLICATES, time.perf_counter()
        for y in samples[:50]:
            imdac.fit(y).to_frame()
        ours = (time.perf_counter() - started) / 50
        table = imdac.coverage("g-and-k", {"mu": 3, "sigma": 1, "g": 2, "k": 0.5}, n=n, levels=[LEVEL], seed=seed).table
        own = table[(table.method == "valid") & (table.target != "joint")]
        print(
            f"n = {n}: Wald covers {(np.abs(estimates - truth) <= exact.Z90 * errors).mean(axis=0).round(3)}, in "
            f"{1000 * theirs:.1f} ms"
        )
        print(f"  imdac covers {own.coverage.round(3).tolist()}, in {1000 * ours:.0f} ms ({theirs / ours:.2f} x)")
        print(
            "  mean lengths for mu, g and k, over Wald's median: "
            f"{(own.length.to_numpy() / np.median(2 * exact.Z90 * errors, axis=0))[[0, 2, 3]].round(2)}",
            flush=True,
        )


_GAMLSS = """suppressMessages(library(gamlss)); d <- read.csv('{path}'); found <- NULL
t <- system.time(for (name in names(d)[-1]) {{
  own <- data.frame(x = d$x, y = d[[name]])
  ends <- try(suppressWarnings({{
    fit <- gamlss(y ~ x, sigma.formula = ~x, family = {family}, data = own, trace = FALSE, n.cyc = 100)
    capture.output(table <- summary(fit)); table }}), silent = TRUE)
  found <- rbind(found, if (inherits(ends, 'try-error')) rep(NaN, 4) else c(ends[c(2, 4), 1:2]))
}})[[3]]
cat(t, t(found))"""


def gamlss(seed: int) -> None:
    """Slopes in the location and the log scale of Student's t with df = 4, against gamlss's Wald intervals."""
    rng, slopes = np.random.default_rng(seed), np.array([1, 0.5])
    for n in (25, 100):
        x = np.linspace(-1, 1, n)
        samples = slopes[0] * x + np.exp(slopes[1] * x) * rng.standard_t(4, (REPLICATES // 2, n))
        with tempfile.TemporaryDirectory() as folder:
            pandas.DataFrame({"x": x} | {f"y{i}": y for i, y in enumerate(samples)}).to_csv(
                path := Path(folder) / "data.csv", index=False
            )
            theirs, *found = _in_r(_GAMLSS.format(path=path, family="TF"))
            formulas = "formula=['y0 ~ x', 'sigma ~ x']"
            ours = _seconds(
                f"import imdac; d = pandas.read_csv('{path}'); imdac.fit",
                f"imdac.fit(d, 'student-t', {formulas}).to_frame()",
            )
        estimates, errors = np.reshape(found, (-1, 2, 2)).swapaxes(0, 1)
        answered = np.isfinite(errors.sum(axis=1))
        covered = (np.abs(estimates - slopes) <= exact.Z90 * errors)[answered].mean(axis=0).round(3)
        print(
            f"n = {n}: gamlss answers {answered.mean():.1%}, covers {covered}, with lengths "
            f"{np.median(2 * exact.Z90 * errors[answered], axis=0).round(2)}, in {theirs / len(samples):.3f} s"
        )
        fit = imdac.fit({"x": x, "y": samples[0]}, "student-t", formula=["y ~ x", "sigma ~ x"], seed=seed)
        truth = {"mu_Intercept": 0, "mu_x": 1, "sigma_Intercept": 0, "sigma_x": 0.5, "df": 4}
        table = imdac.coverage(fit, truth, levels=[LEVEL], replicates=len(samples)).table
        own = table[(table.method == "valid") & table.target.isin(["mu_x", "sigma_x"])]
        print(
            f"  imdac covers {own.coverage.round(3).tolist()}, with lengths {own.length.round(2).tolist()}, in "
            f"{ours:.1f} s",
            flush=True,
        )


STUDIES: dict[str, Callable[[int], None]] = {study.__name__: study for study in (levy, stochvol, g_and_k, gamlss)}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
