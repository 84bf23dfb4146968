"""Regressions across sites: python benchmarks/sites.py STUDY... [--seed S]

All at 90%. `heart` needs IMDAC_TEST_DATA, and `partitions` needs Dask.
"""

import os
import resource
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import command
import numpy as np
import pandas
from scipy import stats

import imdac
from emulators.arrays import Array, diagonal, invert
from emulators.likelihood.own_fit import OwnFit
from emulators.models.design import Design
from imdac.engine.hypothesis.monte_carlo import MonteCarloTests
from imdac.engine.ranking import targets
from imdac.facade import result_of
from imdac.procedures.site_regressions import StandIn
from imdac.studies import data_sets
from imdac.studies.search import covered

LEVEL, FORMULA = 0.9, "y ~ skewed + binary + rare"
TESTS, WHOLE_FITS = 800, 6
"""Data sets for coverage, and for lengths."""


class Case(NamedTuple):
    """A family, the sites' sizes, and the true intercept, slopes and any other parameters."""

    model: str
    sizes: list[int]
    truth: tuple[float, ...]


SLOPES, UNEQUAL = (0.4, 0.5, 0.7), [25, 40, 60, 100, 160, 250, 400]
CASES = {
    "binomial, 3 of 25": Case("binomial", [25] * 3, (-1, *SLOPES)),
    "binomial, 10 of 40": Case("binomial", [40] * 10, (-1, *SLOPES)),
    "binomial, 7 of 25 to 400, 6% events": Case("binomial", UNEQUAL, (-3.8, *SLOPES)),
    "binomial, 30 of 100, 3% events": Case("binomial", [100] * 30, (-4.6, *SLOPES)),
    "poisson, 10 of 40": Case("poisson", [40] * 10, (-2, *SLOPES)),
    "student-t, 5 of 25 to 400": Case("student-t", [25, 40, 60, 100, 400], (0, *SLOPES, 1, 4)),
    "gamma, 12 of 25": Case("gamma", [25] * 12, (0, *SLOPES, 2)),
}


def _covariates(rng: np.random.Generator, n: int) -> pandas.DataFrame:
    """Return a site's, whose law is its own."""
    shift, share, rarity = rng.normal(0, 0.3), rng.uniform(0.2, 0.8), rng.uniform(0.01, 0.12)
    columns = {"skewed": rng.lognormal(shift, 0.5, n), "binary": rng.random(n) < share, "rare": rng.random(n) < rarity}
    return pandas.DataFrame(columns).astype(float)


def _with_response(rng: np.random.Generator, case: Case, frame: pandas.DataFrame) -> pandas.DataFrame:
    linear = case.truth[0] + frame.to_numpy() @ SLOPES
    draw: dict[str, Callable[[], Any]] = {
        "binomial": lambda: rng.logistic(size=len(frame)) < linear,
        "poisson": lambda: rng.poisson(np.exp(linear)),
        "student-t": lambda: linear + rng.standard_t(case.truth[-1], len(frame)),
        "gamma": lambda: rng.gamma(case.truth[-1], np.exp(linear) / case.truth[-1]),
    }
    return frame.assign(y=draw[case.model]())


def _round(frames: list[Any], model: str, formula: str = FORMULA, start: Any = None, **options: Any) -> imdac.Fit:
    sites = [imdac.summarize(each, model, formula=formula, start=start, smallest_cell=0) for each in frames]
    return imdac.combine(sites, **options)


def _by_inverse_variance(real: Any, rng: np.random.Generator, thetas: Array) -> Array:
    """Return the coverage (p,) of each coefficient's weighted mean over the sites that can estimate it."""
    found, to_raw = [fit.summarize(fit.draw(rng, thetas)) for fit, _ in real.stand_ins], real.to_coefficients
    estimates, information = (np.stack(each, axis=1) for each in zip(*found))
    weights = 1 / diagonal(to_raw @ invert(information + 1e-9 * information.sum(axis=1, keepdims=True)) @ to_raw.T)
    errors = np.average((estimates - thetas[:, None]) @ to_raw.T, axis=1, weights=weights)
    return np.mean(np.abs(errors) * np.sqrt(weights.sum(axis=1)) < stats.norm.ppf((1 + LEVEL) / 2), axis=0)


def _coverage(fit: imdac.Fit, case: Case, covariates: list[Any], seed: int) -> str:
    """Draw data on the true covariates, and test each at the truth by simulations on the stand-in rows."""
    procedure: Any = result_of(fit).of_sites
    model, to_raw = procedure.model, procedure.to_coefficients[:4, :4]
    rows = [Design((np.c_[np.ones(len(each)), each] @ to_raw)[:, 1:]) for each in covariates]
    real = replace(procedure, stand_ins=[StandIn(OwnFit(model, each), 1) for each in rows])
    thetas = np.tile(model.space.to_theta(dict(zip(fit.estimate, case.truth))), (TESTS, 1))
    ranking, tests = (
        data_sets.simulate_and_rank(real, (seed, "coverage"), thetas)[1],
        MonteCarloTests(procedure, (seed, "audit"), LEVEL),
    )
    ours = [covered(targets.named(model.space, [name]), ranking, tests, thetas, LEVEL).mean() for name in fit.estimate]
    theirs = _by_inverse_variance(real, np.random.default_rng(seed), thetas)
    return f"{(100 * np.array(ours)).round(1)}; by inverse variance {(100 * theirs).round()}"


def _lengths(fit: imdac.Fit) -> Array:
    return np.array([np.ptp(fit.interval(name, LEVEL)) for name in list(fit.estimate)[:4]])


def rounds(seed: int) -> None:
    """Each coefficient's coverage after one round, and after two if any fit asks for that; and lengths."""
    for title, case in CASES.items():
        rng, ratios, asked = np.random.default_rng(seed), [], 0
        covariates = [_covariates(rng, n) for n in case.sizes]
        for replicate in range(WHOLE_FITS):
            frames = [_with_response(rng, case, each) for each in covariates]
            first = _round(frames, case.model, seed=seed + replicate)
            second = _round(frames, case.model, start=first, seed=seed + replicate)
            whole = imdac.fit(
                pandas.concat(frames, ignore_index=True), case.model, formula=FORMULA, seed=seed + replicate
            )
            ratios.append([_lengths(first) / _lengths(whole), _lengths(second) / _lengths(whole)])
            asked += bool(first.checks["enough rounds"].warning)
        print(f"{title}: {asked} of {WHOLE_FITS} ask for more; lengths {np.nanmedian(ratios, axis=(0, 2)).round(2)}")
        for number, fit in enumerate([first, second][: 1 + bool(asked)], 1):
            print(f"  round {number}: {_coverage(fit, case, covariates, seed)}", flush=True)


def heart(seed: int) -> None:
    """Four hospitals' estimates, less those of R's fits of the pooled rows, in their standard errors."""
    frame = imdac.read_frame(Path(os.environ["IMDAC_TEST_DATA"]) / "heart4.csv")
    frames, errors = [each for _, each in frame.groupby("site", observed=True)], np.array([0.0097, 0.21, 0.0037, 0.188])
    for vary, known in ((None, (0.0435, 1.409, -0.0197, 1.782)), ("p_Intercept", (0.0276, 1.255, -0.0179, 1.913))):
        fit = None
        for number in (1, 2):
            fit = _round(frames, "binomial", "I(num > 0) ~ age + sex + thalach + exang", fit, vary=vary, seed=seed)
            print(
                f"vary={vary}, round {number}:",
                ((list(fit.estimate.values())[1:5] - np.array(known)) / errors).round(2),
            )


def speed(seed: int) -> None:
    """Ten sites with ten coefficients, from their summaries to the whole table."""
    rng = np.random.default_rng(seed)
    for n in (100, 100, 400, 20_000):
        tables = [pandas.DataFrame(rng.normal(size=(n, 9)), columns=list("abcdefghi")) for _ in range(10)]
        frames = [each.assign(y=rng.logistic(size=n) < each.a / 2) for each in tables]
        sites, started = [imdac.summarize(each, "binomial", formula="y ~ .") for each in frames], time.perf_counter()
        str(imdac.combine(sites, seed=seed))
        print(f"{n:,} rows at each site: {time.perf_counter() - started:.1f} s", flush=True)


def _peak() -> float:
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 2)


def partitions(seed: int) -> None:
    """Ten million rows in forty Parquet files, on two workers."""
    from distributed import Client, LocalCluster

    rng, case = np.random.default_rng(seed), Case("binomial", [250_000] * 40, (-2, *SLOPES))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder, LocalCluster(**options) as cluster, Client(cluster) as client:
        for place, n in enumerate(case.sizes):
            _with_response(rng, case, _covariates(rng, n)).to_parquet(f"{folder}/{place}.parquet")
        started = time.perf_counter()
        print(imdac.fit(folder, case.model, formula=FORMULA, client=client, seed=seed))
        seconds, workers = time.perf_counter() - started, list(client.run(_peak).values())
        print(f"{seconds:.0f} s; peak GB here {_peak()}, and on the workers {workers}")


STUDIES: dict[str, Callable[[int], None]] = {study.__name__: study for study in (rounds, heart, speed, partitions)}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
