"""How often a fit is valid, and how often it is valid and misses: python benchmarks/misfits.py STUDY... [--seed S]

`wrong` fits models that the data do not follow, and `right` fits the same kinds of data under models that they do.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import command
import numpy as np
from scipy import stats

import imdac

FITS, LEVEL = 100, 0.9
NORMAL, POISSON = imdac.Family(stats.norm), imdac.Family(stats.poisson, mu=(0.01, 500))
Rng = np.random.Generator


class Case(NamedTuple):
    """A way to draw data, the arguments of their fit, and the true value of one parameter."""

    draw: Callable[[Rng], Any]
    options: dict[str, Any]
    truth: tuple[str, float]


def pairs(rng: Rng, theta: Any, n: int) -> Any:
    """Standard normal pairs, with the correlation theta."""
    first, noise = rng.normal(size=(2, len(theta), n))
    return np.stack([first, theta * first + np.sqrt(1 - theta**2) * noise], axis=-1)


def pairs_density(y: Any, theta: Any) -> Any:
    first, second = y[..., 0], y[..., 1]
    return stats.norm.logpdf(first) + stats.norm.logpdf(second, theta * first, np.sqrt(1 - theta**2))


def choices(rng: Rng, theta: Any, n: int) -> Any:
    """An exponential time, and a choice that does not depend on it."""
    size = len(theta), n
    return np.stack([rng.exponential(1 / theta[:, :1], size), rng.random(size) < theta[:, 1:]], axis=-1)


def choices_density(y: Any, theta: Any) -> Any:
    rate, chance = theta[:, :1], theta[:, 1:]
    return np.log(rate) - rate * y[..., 0] + np.log(np.where(y[..., 1] > 0, chance, 1 - chance))


PAIRS = {"model": imdac.Simulator("pairs", pairs, {"rho": (-0.9, 0.9)}, log_density=pairs_density), "summaries": "mle"}
RANGES = {"rate": (0.2, 5), "chance": (0.02, 0.98)}
CHOICES = {"model": imdac.Simulator("choices", choices, RANGES, log_density=choices_density), "summaries": "mle"}


def treated(ratio: float) -> Callable[[Rng], Any]:
    def draw(rng: Rng) -> Any:
        x, t = rng.normal(size=200), rng.permutation(200) < 30
        return {"y": 2 * x + t + np.where(t, ratio, 1) * rng.normal(size=200), "x": x, "t": t}

    return draw


def curved(square: float = 0, product: float = 0) -> Callable[[Rng], Any]:
    def draw(rng: Rng) -> Any:
        x, z, noise = rng.normal(size=(3, 100))
        return {"y": 5 * x + square * z**2 + product * x * z + noise, "x": x, "z": z}

    return draw


def far(value: float, mistyped: bool) -> Callable[[Rng], Any]:
    def draw(rng: Rng) -> Any:
        x, noise = rng.normal(size=(2, 60))
        recorded = np.r_[x[:-1], value]
        return {"y": 2 * (x if mistyped else recorded) + noise, "x": recorded}

    return draw


def counts(n: int, mean: float, ratio: float) -> Callable[[Rng], Any]:
    if ratio == 1:
        return lambda rng: rng.poisson(mean, n)
    return lambda rng: rng.negative_binomial(mean / (ratio - 1), 1 / ratio, n)


def sloped_counts(rng: Rng, ratio: float = 1) -> Any:
    x = rng.normal(size=40)
    mean = np.exp(0.5 + 0.7 * x)
    return {"y": rng.poisson(mean) if ratio == 1 else rng.negative_binomial(mean / (ratio - 1), 1 / ratio), "x": x}


def mirrored(rng: Rng) -> Any:
    first = rng.normal(size=100)
    return np.c_[first, first * rng.choice([-1, 1], 100)]


def slow_errors(rng: Rng) -> Any:
    """The times are exponential on the whole, and the rarer choice has the longer ones."""
    time = rng.exponential(size=200)
    return np.c_[time, rng.random(200) < 0.4 * stats.expon.cdf(time)]


def many_terms(rng: Rng) -> Any:
    frame = {f"x{j}": rng.lognormal(size=200) if j % 2 else rng.normal(size=200) for j in range(6)}
    return frame | {"g": rng.choice(list("abcde"), 200), "y": rng.gamma(3, np.exp(0.3 * frame["x0"]) / 3)}


def regression(formula: Any, model: Any = "student-t") -> dict[str, Any]:
    return {"model": model, "formula": formula}


BOTH = ["y ~ x", "sigma ~ x"]
WRONG = {
    "30 of 200 rows with 4 times the spread": Case(treated(4), regression("y ~ x + t"), ("mu_t", 1)),
    "the same, with normal errors": Case(treated(4), regression("y ~ x + t", NORMAL), ("mu_t", 1)),
    "z**2 left out": Case(curved(square=1), regression("y ~ x + z"), ("mu_Intercept", 0)),
    "x:z left out": Case(curved(product=1), regression("y ~ x + z"), ("mu_x", 5)),
    "one x mistyped as 1000": Case(far(1000, True), regression("y ~ x"), ("mu_x", 2)),
    "the same, with normal errors too": Case(far(1000, True), regression("y ~ x", NORMAL), ("mu_x", 2)),
    **{
        f"a formula for sigma, and one x at {value}": Case(far(value, False), regression(BOTH), ("sigma_x", 0))
        for value in (8, 11, 30, 1000)
    },
    "15 counts with 3 times the variance": Case(counts(15, 6, 3), {"model": POISSON}, ("mu", 6)),
    "the same, with a mean of 1": Case(counts(15, 1, 3), {"model": POISSON}, ("mu", 1)),
    "40 such counts with a slope": Case(lambda rng: sloped_counts(rng, 3), regression("y ~ x", POISSON), ("mu_x", 0.7)),
    "pairs with |z2| = |z1|": Case(mirrored, PAIRS, ("rho", 0)),
    "times that depend on the choice": Case(slow_errors, CHOICES, ("rate", 1)),
}
RIGHT = {
    "a treatment": Case(treated(1), regression("y ~ x + t", NORMAL), ("mu_t", 1)),
    "its own spread": Case(treated(4), regression(["y ~ x + t", "sigma ~ t"]), ("mu_t", 1)),
    "two covariates": Case(curved(), regression("y ~ x + z"), ("mu_x", 5)),
    "one true x at 1000": Case(far(1000, False), regression("y ~ x"), ("mu_x", 2)),
    "a formula for sigma": Case(far(0, False), regression(BOTH), ("sigma_x", 0)),
    "a gamma with 11 terms": Case(many_terms, regression("y ~ .", "gamma"), ("mu_x0", 0.3)),
    "15 counts": Case(counts(15, 6, 1), {"model": POISSON}, ("mu", 6)),
    "40 counts with a slope": Case(sloped_counts, regression("y ~ x", POISSON), ("mu_x", 0.7)),
    "pairs": Case(lambda rng: pairs(rng, np.array([[0.4]]), 100)[0], PAIRS, ("rho", 0.4)),
    "times and choices": Case(lambda rng: choices(rng, np.array([[1, 0.2]]), 200)[0], CHOICES, ("rate", 1)),
}


def study(cases: dict[str, Case], seed: int, count: int) -> None:
    for title, (draw, options, (name, truth)) in cases.items():
        rng, valid, missed, failed = np.random.default_rng(seed), 0, 0, Counter[str]()
        for replicate in range(count):
            # A seed of its own, or every fit's checks would share one set of simulations. Simulators share their null.
            own: dict[str, Any] = {} if "summaries" in options else {"seed": replicate, "simulations": 40}
            try:
                fit = imdac.fit(draw(rng), **options, **own)
            except imdac.InputError:
                failed["refused"] += 1
                continue
            low, high = fit.interval(name, level=LEVEL)
            valid += fit.status == "valid"
            missed += fit.status == "valid" and not low <= truth <= high
            failed.update(check for check, found in fit.checks.items() if found.warning)
        print(f"{title}: {valid / count:.1%} valid, {missed / count:.1%} valid and missing; {dict(failed)}", flush=True)


if __name__ == "__main__":
    studies = {"wrong": lambda seed: study(WRONG, seed, FITS), "right": lambda seed: study(RIGHT, seed, 2 * FITS)}
    command.run(__doc__, studies)
