"""Random effects and meta-analysis, with few groups: python benchmarks/groups.py STUDY... [--seed S]

All at 90%. `peers` and `speed` need R, with lmerTest. `agreement`, `speed` and `diffusion` need IMDAC_TEST_DATA.
"""

import io
import os
import subprocess
import time
import tracemalloc
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import command
import likelihoods
import numpy as np
import pandas
from scipy import optimize, special, stats

import imdac
from emulators.arrays import Array
from imdac.engine.hypothesis.calibration import AtHypothesis
from imdac.engine.hypothesis.monte_carlo import MonteCarloTests
from imdac.engine.hypothesis.null import Effort
from imdac.engine.ranking import targets
from imdac.facade import result_of
from imdac.studies import data_sets
from imdac.studies.search import covered

LEVEL = 0.9
SEARCHED, CONFIRMED, FINALISTS = 400, 2500, 2
"""Each true value gets so many data sets; and then the worst few get so many new ones, which give the figure."""
WHOLE_FITS, BOOTSTRAPPED, RESAMPLES = 100, 20, 99
"""Data sets for lengths and for the peers; the first so many get lme4's bootstrap too, of so many resamples."""


def _file(name: str) -> Any:
    return imdac.read_frame(Path(os.environ["IMDAC_TEST_DATA"]) / f"{name}.csv")


def _coverage(procedure: Any, truth: dict[str, float], names: list[str], count: int, name: tuple) -> Array:
    """Return each named parameter's coverage. Large groups share the pool that the first data set's fit would make."""
    space = procedure.model.space
    thetas = np.tile(space.to_theta(truth), (count, 1))
    ranking = data_sets.simulate_and_rank(procedure, (name[0], "coverage", *name[1:]), thetas)[1]
    tests = MonteCarloTests(procedure.simulated_near(ranking, sum(name)), (name[0], "audit", *name[1:]), LEVEL)
    return np.array([covered(targets.named(space, [each]), ranking, tests, thetas, LEVEL).mean() for each in names])


def _audit(title: str, fit: imdac.Fit, seed: int, names: list[str] | None = None, **values: Any) -> None:
    """Print the mean coverage over every combination of some true values, and the lowest, measured again."""
    result, names = result_of(fit), names or list(fit.estimate)
    procedure = data_sets.procedure_for(result.studied, result.evidence.layout)
    truths = [dict(zip(fit.estimate, each)) for each in product(*map(np.atleast_1d, values.values()))]
    table = np.array([_coverage(procedure, each, names, SEARCHED, (seed, place)) for place, each in enumerate(truths)])
    found = []
    for place, column in zip(*np.unravel_index(np.argsort(table, axis=None)[:FINALISTS], table.shape)):
        again = _coverage(procedure, truths[place], [names[column]], CONFIRMED, (seed, int(place), 1))
        found.append((again.item(), names[column], [round(float(each), 2) for each in truths[place].values()]))
    print("{}: mean {:.1%}, lowest {:.1%} for {} at {}".format(title, table.mean(), *min(found)), flush=True)


def _errors_of(count: int, kind: str) -> Array:
    """Return standard errors whose squares differ a hundredfold."""
    shares = {"spread evenly": np.linspace(0, 1, count), "one precise": 1.0 * (np.arange(count) > 0)}[kind]
    return 0.1 * 10**shares


def studies(seed: int) -> None:
    """Published estimates."""
    for count, kind in [*product((2, 3, 5, 8, 13), ["spread evenly"]), *product((3, 8, 13), ["one precise"])]:
        fit = imdac.combine(imdac.published(np.arange(count), _errors_of(count, kind)), vary=True, simulations=40)
        _audit(f"{count} studies, {kind}", fit, seed, mu=0, sd=(0, 0.05, 0.1, 0.2, 0.4, 0.7, 1.2, 3))


def one_precise(seed: int) -> None:
    """The worst of those, by a fit's own calibration, which keeps the wider answer from two spreads."""
    fit = imdac.combine(imdac.published(np.arange(8), _errors_of(8, "one precise")), vary=True, simulations=40)
    procedure, hits = data_sets.procedure_for(result_of(fit).studied, result_of(fit).evidence.layout), []
    thetas, mean = np.tile([0, 0.7**2], (CONFIRMED, 1)), targets.named(procedure.model.space, ["mu"])
    rankings = data_sets.simulate_and_rank(procedure, (seed, "coverage"), thetas)[1]
    for place in range(CONFIRMED):
        calibration = AtHypothesis(
            procedure, procedure.model, rankings.take(np.array([place])), Effort(seed + place, None)
        )
        hits.append(covered(mean, calibration.ranking, calibration, thetas[:1], LEVEL))
    print(f"8 studies, one precise, sd 0.7: {np.mean(hits):.1%}")


def _clusters(rng: np.random.Generator, count: int, mean_size: int) -> pandas.DataFrame:
    """Return clusters whose sizes differ tenfold, with a treatment of whole clusters and a covariate within them."""
    sizes = np.geomspace(1, 10, count)
    g = np.repeat(np.arange(count), rng.permutation(np.ceil(sizes * mean_size / sizes.mean()).astype(int)))
    return pandas.DataFrame({"g": g, "arm": g % 2, "x": rng.normal(size=len(g)), "y": rng.integers(2, size=len(g))})


def clusters(seed: int) -> None:
    """Binary, count and Student-t rows."""
    rng, spreads = np.random.default_rng(seed), (0, 0.3, 0.7, 1.5)
    for model, (count, size) in product(("binomial", "poisson", "student-t"), ((5, 20), (10, 10), (20, 6))):
        frame = _clusters(rng, count, size)
        frame["y"] = frame.x if model == "student-t" else frame.y
        fit = imdac.fit(frame, model, formula="y ~ arm + (1 | g)", simulations=40)
        names, others = (
            [*list(fit.estimate)[:2], list(fit.estimate)[-1]],
            {"sigma": 1, "df": 4} if model == "student-t" else {},
        )
        _audit(f"{model}, {count} clusters", fit, seed, names, intercept=-0.5, arm=0.7, **others, sd=spreads)
    frame = _clusters(rng, 60, 3)[:180].assign(g=np.arange(180) // 3, arm=np.arange(180) // 3 % 2)
    fit = imdac.fit(frame, "binomial", formula="y ~ arm + x + (1 | g)", simulations=40)
    _audit("60 binary clusters of three", fit, seed, intercept=-0.5, arm=0.7, x=0.5, sd=(0, 0.7, 1.5, 3))


def slopes(seed: int) -> None:
    """Random slopes in 8 groups."""
    frame = _clusters(rng := np.random.default_rng(seed), 8, 12)
    fit = imdac.fit(frame.assign(y=rng.normal(size=len(frame))), "normal", formula="y ~ x + (x | g)", simulations=40)
    _audit("normal, (x | g)", fit, seed, intercept=0, x=1, sigma=1, first=(0, 1), second=(0, 0.3, 1), corr=0.6)
    fit = imdac.fit(frame, "poisson", formula="y ~ x + (x || g)", simulations=40)
    _audit("poisson, (x || g)", fit, seed, intercept=0.5, x=0.3, first=0.5, second=(0, 0.2, 0.5))


def sites(seed: int) -> None:
    """Six sites, each summarised by the g-and-k emulator."""
    rng = np.random.default_rng(seed)
    parts = [imdac.summarize(rng.normal(size=n), "g-and-k") for n in (30, 50, 80, 100, 150, 200)]
    fit = imdac.combine(parts, vary="g", simulations=40)
    _audit("g-and-k", fit, seed, ["g", "k", "sd(g)"], mu=3, sigma=1, g=1.5, k=0.3, sd=(0, 0.2, 0.5, 1))


def _hartung_knapp(y: Array, errors: Array) -> tuple[float, float]:
    """Return the modified interval of Roever, Knapp and Friede (2015), with the variance by REML."""

    def deviance(variance: float) -> float:
        w = 1 / (errors**2 + variance)
        return np.log(w.sum()) - np.log(w).sum() + w @ (y - w @ y / w.sum()) ** 2

    w = 1 / (errors**2 + optimize.minimize_scalar(deviance, bounds=(0, 1 + 10 * y.var()), method="bounded").x)
    mean = w @ y / w.sum()
    return stats.t.interval(LEVEL, len(y) - 1, mean, np.sqrt(max(w @ (y - mean) ** 2 / (len(y) - 1), 1) / w.sum()))


def _scored(intervals: dict[str, Array], truth: float) -> str:
    """Give each method's coverage, and the ratio of imdac's median length to its own on the same data sets."""
    said = []
    for method, ends in intervals.items():
        low, high = np.transpose(ends)
        ratio = np.median(np.diff(intervals["imdac"][: len(ends)])) / np.nanmedian(high - low)
        said.append(f"{method} {np.mean((low <= truth) & (truth <= high)):.0%} ({ratio:.2f})")
    return ", ".join(said)


def whole_studies(seed: int) -> None:
    """Whole fits, beside Hartung and Knapp's interval; and the interval for a new study."""
    rng = np.random.default_rng(seed)
    for count, spread in [*product((5, 13), (0, 0.3, 1)), (3, 0.3), (3, 1)]:
        errors, found, chances = _errors_of(count, "spread evenly"), dict[str, Any](imdac=[], mHK=[]), []
        for replicate in range(WHOLE_FITS):
            y = rng.normal(0, np.hypot(errors, spread))
            fit = imdac.combine(imdac.published(y, errors), vary=True, seed=seed + replicate)
            found["imdac"].append(fit.interval("mu", LEVEL))
            found["mHK"].append(_hartung_knapp(y, errors))
            chances.append(np.diff(stats.norm.cdf(fit.predict_group("mu", LEVEL), 0, spread + 1e-12)))
        new = f"a new study {np.mean(chances):.1%} +- {stats.sem(np.ravel(chances)):.1%}"
        print(
            f"{count} studies, sd {spread}: {_scored(found, 0)}; {new}",
            flush=True,
        )


PEERS = """
suppressMessages({library(lmerTest); library(lme4)}); options(warn = -1); all <- read.csv(file("stdin"))
none <- function(e) c(NA, NA)
for (d in split(all, all$replicate)) suppressMessages({
  fit <- if (%(normal)s) lmerTest::lmer(y ~ arm + (1 | g), d) else glmer(y ~ arm + (1 | g), d, binomial)
  profile <- tryCatch(confint(fit, "arm", level = 0.9), error = none)
  boot <- if (d$replicate[1] < %(some)d) confint(fit, "arm", 0.9, "boot", nsim = %(resamples)d) else none()
  kr <- if (%(normal)s) contest1D(fit, c(0, 1), ddf = "Kenward-Roger", confint = TRUE, level = 0.9)[5:6] else none()
  cat(profile, boot, unlist(kr), "\\n")
})
"""


def _in_r(program: str, frame: pandas.DataFrame) -> Array:
    run = subprocess.run(["Rscript", "-e", program], input=frame.to_csv(), text=True, capture_output=True, check=True)
    return np.genfromtxt(io.StringIO(run.stdout))


def peers(seed: int) -> None:
    """Whole fits of a treatment of clusters, beside lme4's profile and bootstrap, and Kenward and Roger's interval."""
    rng = np.random.default_rng(seed)
    for model, count, size, spread in (
        ("normal", 6, 10, 0),
        ("normal", 6, 10, 0.7),
        ("normal", 16, 6, 0.7),
        ("binomial", 6, 25, 0.7),
    ):
        frame, frames, ours, chances = _clusters(rng, count, size), [], [], []
        for replicate in range(WHOLE_FITS):
            mean = 0.7 * frame.arm - 0.5 + rng.normal(0, spread, count)[frame.g]
            y = rng.normal(mean) if model == "normal" else 1 * (rng.random(len(mean)) < special.expit(mean))
            frames.append(frame.assign(y=y, replicate=replicate))
            fit = imdac.fit(frames[-1], model, formula="y ~ arm + (1 | g)", seed=seed + replicate)
            intercept, arm, *_ = fit.estimate
            ours.append(fit.interval(arm, LEVEL))
            chances.append(np.diff(stats.norm.cdf(fit.predict_group(intercept, LEVEL), -0.5, spread + 1e-12)))
        settings = {"normal": str(model == "normal").upper(), "some": BOOTSTRAPPED, "resamples": RESAMPLES}
        theirs = _in_r(PEERS % settings, pandas.concat(frames))
        found = {"imdac": np.array(ours), "profile": theirs[:, :2], "bootstrap": theirs[:BOOTSTRAPPED, 2:4]}
        found |= {"Kenward-Roger": theirs[:, 4:]} if model == "normal" else {}
        print(
            f"{model}, {count} clusters, sd {spread}: {_scored(found, 0.7)}; a new cluster {np.mean(chances):.1%}",
            flush=True,
        )


def _classics(seed: int) -> Iterator[tuple[str, Callable[[], imdac.Fit], dict[int, tuple[float, float]]]]:
    """Yield some files' fits, with R's estimates and standard errors by the parameter's place."""
    cbpp, sleep, heart, bcg = map(_file, ("cbpp", "sleepstudy", "heart4", "bcg"))
    known = dict(enumerate([(-1.399, 0.23), (-0.991, 0.3), (-1.128, 0.32), (-1.579, 0.42), (0.64, 0.19)]))
    herds = "incidence ~ C(period) + (1 | herd)"
    yield "cbpp", lambda: imdac.fit(cbpp, "binomial", formula=herds, trials="size", seed=seed), known
    known = {1: (10.467, 1.5), 3: (23.8, 5.9), 4: (5.72, 1.26), 5: (0.08, 0.3)}
    yield (
        "sleepstudy",
        lambda: imdac.fit(sleep, "normal", formula="Reaction ~ Days + (Days | Subject)", seed=seed),
        known,
    )
    known = {1: (0.0276, 0.0097), 2: (1.255, 0.21), 3: (-0.0179, 0.0037), 4: (1.913, 0.188), 5: (1.1, 0.42)}
    hospitals = "I(num > 0) ~ age + sex + thalach + exang + (1 | site)"
    yield "heart4", lambda: imdac.fit(heart, "binomial", formula=hospitals, seed=seed), known
    cells = bcg[["tpos", "cneg", "tneg", "cpos"]].to_numpy(dtype=float)
    trials = imdac.published(np.log(cells) @ [1, 1, -1, -1], np.sqrt(np.sum(1 / cells, axis=1)))
    yield "bcg", lambda: imdac.combine(trials, vary=True, seed=seed), {0: (-0.745, 0.187), 1: (0.58, 0.186)}


def agreement(seed: int) -> None:
    """Estimates less R's, in its standard errors; and Dyestuff's interval beside the exact one, over ten seeds."""
    for name, fitted, known in _classics(seed):
        estimates = list((fit := fitted()).estimate.values())
        print(
            name, [round((estimates[place] - value) / error, 2) for place, (value, error) in known.items()], fit.status
        )
    frame = _file("dyestuff")
    means = frame.groupby("Batch", observed=True).Yield.mean()
    exact = np.ptp(stats.t.interval(0.95, len(means) - 1, means.mean(), means.sem()))
    fits = [imdac.fit(frame, "normal", formula="Yield ~ (1 | Batch)", seed=seed + each) for each in range(10)]
    print("dyestuff", np.round([np.ptp(fit.interval("mu_Intercept")) / exact for fit in fits], 3), fits[0].estimate)


BOOTSTRAPS = """
suppressMessages(library(lme4)); options(warn = -1)
boot <- function(fit) suppressMessages(confint(fit, method = "boot", nsim = 1000, quiet = TRUE))
seconds <- function(fit) sum(system.time(boot(fit))[1:2])
cat(seconds(glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)),
    seconds(lmer(Reaction ~ Days + (Days | Subject), sleepstudy)))
"""


def speed(seed: int) -> None:
    """The whole table in processor time, beside lme4's bootstrap of 1,000; and time and memory as the groups grow."""
    for (name, fitted, _), theirs in zip(_classics(seed), _in_r(BOOTSTRAPS, pandas.DataFrame())):
        str(fitted())  # to load the libraries, as R's time leaves out its own start
        started = time.process_time()
        str(fitted())
        print(
            f"{name}: {(ours := time.process_time() - started):.2f} s, against {theirs:.1f} s ({theirs / ours:.1f} x)"
        )
    rng = np.random.default_rng(seed)
    for count in (100, 1000, 10_000):
        g, x = np.repeat(np.arange(count), 10), rng.normal(size=10 * count)
        frame = {"g": g, "x": x, "y": rng.logistic(size=len(g)) < x + rng.normal(size=count)[g]}
        started = time.process_time()
        str(imdac.fit(frame, "binomial", formula="y ~ x + (1 | g)", seed=seed))
        seconds = time.process_time() - started
        tracemalloc.start()
        str(imdac.fit(frame, "binomial", formula="y ~ x + (1 | g)", seed=seed))
        print(f"{count:,} groups of 10: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB", flush=True)
        tracemalloc.stop()


def diffusion(seed: int) -> None:
    """Fourteen people's drifts, boundaries and lags, by an emulated likelihood; and its coverage at that estimate."""
    emulator, frame = likelihoods.trained("diffusion", seed), _file("cavanagh_theta_nn")
    formulas, started = [f"{left} ~ (1 | participant_id)" for left in ("rt + response", "a", "t")], time.perf_counter()
    print(fit := imdac.fit(frame, emulator, formula=formulas, seed=seed))
    print(f"{time.perf_counter() - started:.0f} s", flush=True)
    procedure, names = result_of(fit).procedure, list(fit.estimate)
    found = [_coverage(procedure, fit.estimate, names, 100, (seed, pool)) for pool in range(6)]
    print(dict(zip(names, np.mean(found, axis=0).round(3).tolist())))


STUDIES: dict[str, Callable[[int], None]] = {
    study.__name__: study
    for study in (studies, one_precise, clusters, slopes, sites, whole_studies, peers, agreement, speed, diffusion)
}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
