"""Calibration at the hypothesis: python benchmarks/hypothesis_tests.py STUDY... [--seed S]

An audit tests each data set at the truth itself. `whole_fits` and `counts` go the whole way of a fit, with its knots
and its normal laws, so they measure what an audit leaves out. All at 90%.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import command
import numpy as np
from questions import LEVEL, Setting
from scipy import stats

import imdac
from emulators.models.protocols import VaryingScale
from imdac.engine.ranking import targets
from imdac.results.scale_curve import log_intervals

BERNOULLI = imdac.Family(stats.bernoulli, p=(1e-4, 1 - 1e-4))
WHOLE_FITS, POSITIONS = 120, np.linspace(0, 1, 25)


def _setting(seed: int, model: Any, formula: Any, n: int, **options: Any) -> Setting:
    """Return a design with a normal x, a factor of four levels, and two equal groups."""
    rng = np.random.default_rng(seed)
    y = rng.random(n) < 0.5 if model is BERNOULLI else np.exp(0.3 * rng.normal(size=n))
    frame = {"x": rng.normal(size=n), "level": np.resize(list("abcd"), n), "half": 1.0 * (np.arange(n) < n / 2)}
    return Setting(imdac.fit(frame | {"y": 1.0 * y}, model, formula=formula, seed=seed, **options), seed)


def logistic(seed: int) -> None:
    """Each coefficient and the pair, with separation and rare events."""
    for n, term in ((20, "x"), (20, "half"), (50, "x"), (200, "x")):
        setting, found = _setting(seed, BERNOULLI, f"y ~ {term}", n), []
        for intercept, slope in itertools.product((0, -1) if n < 200 else (-3,), (0, 1, 2.5)):
            truth = {"p_Intercept": intercept, f"p_{term}": slope}
            found.append(list(setting.coverage(truth, {"joint": targets.joint(setting.model.space)}).values()))
        print(f"n = {n}, y ~ {term}: mean {np.mean(found):.1f}%, from {np.min(found)}% to {np.max(found)}%", flush=True)


def terms(seed: int) -> None:
    """The test of a factor's three coefficients, and the joint set of a slope and a shape."""
    shapes = {"gev": ("xi", (-0.4, 0.6)), "student-t": ("df", (1.5, 20)), "gamma": ("shape", (0.3, 5))}
    for model, (shape, values) in shapes.items():
        setting = _setting(seed, model, "y ~ x + level", 32)
        space, factor = setting.model.space, [name for name in setting.model.space.features if "level" in name]
        wanted = {"term": targets.named(space, factor), "pair": targets.named(space, ["mu_x", shape])}
        for value in values:
            found = setting.coverage(dict.fromkeys(factor, 0) | {shape: value}, wanted, parameters=False)
            print(f"{model}, {shape} = {value}: {found}", flush=True)
    setting = _setting(seed, BERNOULLI, "y ~ level", 32)
    factor = [name for name in setting.model.space.features if "level" in name]
    wanted = {"term": targets.named(setting.model.space, factor)}
    for intercept in (0, -1.5):
        found = setting.coverage(dict.fromkeys(factor, 0) | {"p_Intercept": intercept}, wanted, parameters=False)
        print(f"logistic, intercept {intercept}: {found}", flush=True)


def _hard_cases(seed: int) -> Iterator[tuple[str, Setting, dict[str, float]]]:
    both = ["y ~ x", "sigma ~ x"]
    for xi in (-0.6, 1.45):
        yield "gev, n = 25", _setting(seed, "gev", both, 25), {"sigma_x": 0.2, "xi": xi}
    yield "g-and-k, n = 50", _setting(seed, "g-and-k", "y ~ x", 50), {"g": -2.6, "k": 4.9}
    yield "gev, ar=1, n = 100", _setting(seed, "gev", "y ~ x", 100, ar=1), {"xi": -0.69, "rho": -0.989}
    yield "logistic, n = 20", _setting(seed, BERNOULLI, "y ~ x", 20), {"p_Intercept": -1, "p_x": 1.5}


def show_whole_fits(title: str, setting: Setting, truth: dict[str, float], count: int) -> None:
    """Print the coverage of each parameter's interval; and of any daily scales, and their band."""
    thetas, _, ranking = setting.simulate(truth, count)
    values, hits = setting.model.space.to_parameters(thetas[0]), []
    for inference in setting.whole_fits(ranking):
        sets = {name: inference.marginal(name).confidence_set(LEVEL) for name in values}
        own: dict[str, Any] = {name: any(a <= values[name] <= b for a, b in sets[name]) for name in values}
        for band in (False, True) if isinstance(setting.model, VaryingScale) else ():
            ends = log_intervals(setting.model, inference.ranking, inference.calibration, POSITIONS, LEVEL, band)[1:, 0]
            inside = np.diff(np.sign(ends - setting.model.scale_weights(POSITIONS) @ thetas[0]), axis=0) > 0
            own["band" if band else "daily"] = inside.all() if band else inside.mean()
        hits.append(list(own.values()))
    found = dict(zip(own, (100 * np.mean(hits, axis=0)).round(1).tolist()))
    print(f"{title}, {truth}: mean {np.mean(hits):.1%}; {found}", flush=True)


def whole_fits(seed: int) -> None:
    """The hardest corners."""
    for title, setting, truth in _hard_cases(seed):
        show_whole_fits(title, setting, truth, WHOLE_FITS)


def whole_splines(seed: int) -> None:
    """The spline model's daily scales and band, which are calibrated at the estimate."""
    fit = imdac.fit(np.random.default_rng(seed).normal(size=200), "spline-g-and-k", time=np.arange(200), seed=seed)
    truth = {f"b{j + 1}": round(float(np.cos(j)), 2) for j in range(8)} | {"g": 0.7, "k": 0.3}
    show_whole_fits("spline, n = 200", Setting(fit, seed), truth, WHOLE_FITS // 2)


def counts(seed: int, n: int = 30) -> None:
    """The exact coverage of a chance, from every count of n trials, beside Clopper and Pearson's."""
    successes, chances = np.arange(1, n), np.linspace(0.1, 0.9, 801)
    ours = np.array([imdac.fit(1.0 * (np.arange(n) < k), BERNOULLI, seed=seed).interval("p", LEVEL) for k in successes])
    theirs = np.array([stats.binomtest(k, n).proportion_ci(LEVEL) for k in successes])
    weights = stats.binom.pmf(successes, n, chances[:, None])
    for name, ends in (("imdac", ours), ("Clopper-Pearson", theirs)):
        holds = (ends[:, 0] <= chances[:, None]) & (chances[:, None] <= ends[:, 1])
        coverage = (weights * holds).sum(axis=1) / weights.sum(axis=1)
        print(f"{name}: lowest {coverage.min():.1%}, mean {coverage.mean():.1%}, length {np.diff(ends).mean():.3f}")


def student(seed: int, fits: int = 20) -> None:
    """A normal regression's lengths, over Student's."""
    rng = np.random.default_rng(seed)
    for n in (12, 30, 100, 1000):
        ratios = []
        for replicate in range(fits):
            x = rng.normal(size=n)
            y = x + rng.normal(size=n)
            fit = imdac.fit({"x": x, "y": y}, imdac.Family(stats.norm), formula="y ~ x", seed=seed + replicate)
            exact = 2 * stats.t.ppf((1 + LEVEL) / 2, n - 2) * stats.linregress(x, y).stderr
            ratios.append(np.ptp(fit.interval("mu_x", LEVEL)) / exact)
        print(f"n = {n}: mean {np.mean(ratios):.3f}, from {min(ratios):.3f} to {max(ratios):.3f}", flush=True)


STUDIES: dict[str, Callable[[int], None]] = {
    study.__name__: study for study in (logistic, terms, whole_fits, whole_splines, counts, student)
}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
