"""Binary, count and survival data in small samples: python benchmarks/small_samples.py STUDY... [--seed S]

All at 90%. `agreement` needs IMDAC_TEST_DATA, and `speed` needs R.
"""

import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import command
import numpy as np
from questions import LEVEL, Setting
from scipy import special, stats

import imdac
from emulators import families
from emulators.arrays import Array
from emulators.likelihood.estimator import maximize
from emulators.models.design import Design
from emulators.models.family import Family
from imdac.engine.hypothesis.monte_carlo import MonteCarloTests
from imdac.engine.ranking import targets
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.facade import result_of
from imdac.observations.limits import where_flagged, with_limits
from imdac.procedures.groups import procedure_of
from imdac.studies import data_sets
from imdac.studies.search import Auditor, covered, usual_targets
from imdac.studies.settings import range_around

CRITICAL = stats.norm.ppf((1 + LEVEL) / 2)
SEARCHED, CONFIRMED, FINALISTS = 600, 5000, 2
"""Each true value gets so many data sets; and then the worst few get so many new ones, which give the figure."""
LIFE_TESTS, WHOLE_FITS = 1200, 600
SHORT_AUDIT = ((20, 150), (6, 500), (2, 4000))


class Unpenalised(Family):
    """A family of counts without Firth's penalty, whose fits are those of R's glm."""

    def __init__(self, family: Any) -> None:
        self.family, self.location, self.scale = family, None, None
        for name in ("name", "shapes", "typical", "studied", "information", "information_is_exact", "first_guess"):
            setattr(self, name, getattr(family, name))

    def log_density(self, x: Array, shape: Any) -> Array:
        return self.family.log_density(x, shape)

    def derivatives(self, x: Array, shape: Any) -> Any:
        return self.family.derivatives(x, shape)

    def draw(self, rng: np.random.Generator, shape: Any, size: tuple[int, int]) -> Array:
        return self.family.draw(rng, shape, size)


def _usual_intervals(likelihood: Any, values: Array, thetas: Array, names: list[str]) -> tuple[Array, Array]:
    """Return whether Wald's interval, and the profile's, hold each named parameter's truth (m, names)."""
    ranking, rows = LikelihoodRatio.at(likelihood, maximize(likelihood, values)), np.arange(len(values))
    wald, profile = [], []
    for target in (targets.named(likelihood.space, [name]) for name in names):
        truth = target.values_at(thetas)
        with np.errstate(all="ignore"):
            wald.append(
                np.abs(target.values_at(ranking.estimate) - truth) <= CRITICAL * ranking.standard_errors(target)
            )
        profile.append(np.abs(ranking.constrained(target, rows, truth).root) <= CRITICAL)
    return np.hstack(wald), np.transpose(profile)


def _coverages(setting: Setting, truth: dict[str, float], count: int, number: int) -> dict[str, Array]:
    """Return each method's coverage of each parameter (names,), on the same data sets."""
    names, procedure = list(setting.model.space.features), setting.procedure
    thetas = np.tile(setting.model.space.to_theta(truth), (count, 1))
    values, ranking = data_sets.simulate_and_rank(procedure, (setting.seed, "coverage", number), thetas)
    tests, likelihood = MonteCarloTests(procedure, (setting.seed, "audit", number), LEVEL), procedure.likelihood
    ours = np.hstack(
        [covered(targets.named(likelihood.space, [name]), ranking, tests, thetas, LEVEL) for name in names]
    )
    wald, profile = _usual_intervals(replace(likelihood, family=Unpenalised(likelihood.family)), values, thetas, names)
    found = {"imdac": ours, "Wald": wald, "profile": profile}
    if setting.model.name == "binomial":
        found["Firth"] = _usual_intervals(likelihood, values, thetas, names)[1]
    return {method: hits.mean(axis=0) for method, hits in found.items()}


def _audit(title: str, setting: Setting, truths: list[dict[str, float]]) -> None:
    """Print each method's mean coverage over the true values, and its lowest, measured again on new data sets."""
    first, again, said = [_coverages(setting, each, SEARCHED, place) for place, each in enumerate(truths)], {}, []
    for method in first[0]:
        table = np.array([each[method] for each in first])
        lowest = []
        for place in np.argsort(table.min(axis=1))[: FINALISTS if method == "imdac" else 1]:
            if place not in again:
                again[place] = _coverages(setting, truths[place], CONFIRMED, len(truths) + int(place))
            lowest.append(again[place][method][table[place].argmin()])
        said.append(f"{method} {min(lowest):.1%} (mean {table.mean():.1%})")
    print(f"{title}: {'; '.join(said)}", flush=True)


def _setting(seed: int, model: str, formula: str, n: int, **options: Any) -> Setting:
    """Return a design with a normal x, a skewed w, two equal arms, a rare factor, doses, and varied exposures."""
    rng = np.random.default_rng(seed)
    frame = {
        "x": rng.normal(size=n),
        "w": rng.lognormal(0, 0.7, n),
        "arm": np.arange(n) % 2,
        "dose": np.linspace(-1, 1, n),
    }
    frame |= {"rare": 1 * (np.arange(n) % 10 == 0), "years": rng.lognormal(0, 0.7, n), "y": rng.integers(2, size=n)}
    return Setting(imdac.fit(frame, model, formula=formula, seed=seed, simulations=40, **options), seed)


def _truths(
    setting: Setting, intercepts: tuple[float, ...], slopes: tuple[float, ...], **others: float
) -> list[dict[str, float]]:
    """Return every pair of an intercept and a slope. Any further slope is half the first, with the other sign."""
    first, *rest = (name for name in setting.model.space.features if name not in others)
    return [
        {first: intercept, **dict(zip(rest, slope * (-0.5) ** np.arange(len(rest)))), **others}
        for intercept in intercepts
        for slope in slopes
    ]


def logistic(seed: int) -> None:
    """From 20 rows, with slopes that often separate the data, and with rare events."""
    designs = [(20, "x", (0, -1.5)), (20, "arm", (0, -1, -2)), (30, "x + arm + w", (0, -1.5)), (50, "rare", (0, -1.5))]
    for n, terms, intercepts in [*designs, (200, "x + arm", (-3, -4))]:
        setting = _setting(seed, "binomial", f"y ~ {terms}", n)
        _audit(f"n = {n}, {terms}", setting, _truths(setting, intercepts, (0, 0.7, 1.5, 3)[: 3 if n > 100 else 4]))
    setting = _setting(seed, "binomial", "y ~ dose", 4, trials=5)
    _audit("4 doses of 5 trials", setting, _truths(setting, (0, -1), (0.5, 1.5, 3)))


def counts(seed: int) -> None:
    """Means from 0.2."""
    intercepts = tuple(np.log([0.2, 0.6, 3]))
    for n, terms in ((10, "arm"), (20, "x + offset(np.log(years))"), (50, "x + arm")):
        setting = _setting(seed, "poisson", f"y ~ {terms}", n)
        _audit(f"poisson, n = {n}, {terms}", setting, _truths(setting, intercepts, (0, 0.5, 1)))
    for n in (15, 40):
        setting = _setting(seed, "negative-binomial", "y ~ x", n)
        truths = [
            each for size in (0.5, 2, 20) for each in _truths(setting, (np.log(0.2), 0, np.log(10)), (0.5,), size=size)
        ]
        _audit(f"negative-binomial, n = {n}, x", setting, truths)


def _life_test(
    rng: np.random.Generator, model: str, x: Array, share: float, kind: str, count: int
) -> tuple[Array, Array]:
    """Return times and events (count, n), of which a share is censored. The log time has a slope of 0.5 in x."""
    noise = np.log(rng.exponential(size=(count, len(x)))) if model == "weibull" else rng.normal(size=(count, len(x)))
    log_times = 0.5 * x + 0.6 * noise
    log_limits = {"at random": 0.7 * rng.normal(size=noise.shape), "at one time": 0 * noise}.get(kind)
    log_limits = -0.7 * x + 0.5 * rng.normal(size=noise.shape) if log_limits is None else log_limits
    log_limits = log_limits + np.quantile(log_times - log_limits, 1 - share)
    return np.exp(np.minimum(log_times, log_limits)), log_times <= log_limits


def _truth_of(model: str) -> dict[str, float]:
    first, shape = ("scale", {"shape": 1 / 0.6}) if model == "weibull" else ("mu", {"sigma": 0.6})
    return {f"{first}_Intercept": 0, f"{first}_x": 0.5, **shape}


def survival(seed: int) -> None:
    """Each data set is tested under its own flags, and so with its own reverse Kaplan-Meier curve."""
    rng, by_x = np.random.default_rng(seed), "by the covariate"
    cases = [(15, 0.6, "at random"), (15, 0.6, "at one time"), (15, 0.6, by_x), (15, 0.3, by_x), (40, 0.6, by_x)]
    for model in ("weibull", "lognormal"):
        for n, share, kind in cases:
            x = rng.normal(size=n)
            times, events = _life_test(rng, model, x, share, kind, LIFE_TESTS)
            frame = {"x": x, "time": rng.lognormal(size=n), "event": np.arange(n) > 0}
            setting = Setting(imdac.fit(frame, model, formula="time ~ x", event="event", simulations=40), seed)
            names, theta = list(_truth_of(model)), setting.model.space.to_theta(_truth_of(model))[None]
            hits, enough = [], np.flatnonzero(events.sum(axis=1) > 2)  # a fit refuses the others
            for place in enough:
                limits = where_flagged(times[place], np.zeros(n, dtype=bool), ~events[place])
                values, design = with_limits(Design(setting.procedure.design.covariates), times[place], limits, True)
                procedure = procedure_of(setting.model, design)
                ranking, tests = procedure.rank(values[None]), MonteCarloTests(procedure, (seed, "audit", place), LEVEL)
                ours = [
                    covered(targets.named(setting.model.space, [name]), ranking, tests, theta, LEVEL) for name in names
                ]
                hits.append([np.hstack(ours), *_usual_intervals(procedure.likelihood, values[None], theta, names)])
            found = 100 * np.mean(hits, axis=0)[:, 0]
            said = "; ".join(f"{method} {own.round(1)}" for method, own in zip(("imdac", "Wald", "profile"), found))
            print(f"{model}, n = {n}, {share:.0%} censored {kind}, {len(enough)} fits: {said}", flush=True)


def whole_fits(seed: int) -> None:
    """The whole way of a fit, with its knots: its coverage, and how often it is valid."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=20)

    def life_test() -> dict[str, Any]:
        return dict(
            zip(("y", "event"), (each[rng.integers(500)] for each in _life_test(rng, "weibull", x, 0.6, "", 500)))
        )

    cases: list[tuple[str, Callable[[], dict[str, Any]], dict[str, float]]] = [
        ("binomial", lambda: {"y": rng.random(20) < special.expit(2 * x - 1)}, {"p_Intercept": -1, "p_x": 2}),
        ("poisson", lambda: {"y": rng.poisson(0.3 * np.exp(x / 2))}, {"mu_Intercept": np.log(0.3), "mu_x": 0.5}),
        ("weibull", life_test, _truth_of("weibull")),
    ]
    for model, draw, truth in cases:
        hits, valid = [], []
        for replicate in range(WHOLE_FITS):
            frame = draw() | {"x": x}
            if np.sum(frame.get("event", 3)) > 2:
                event = "event" if "event" in frame else None
                fit = imdac.fit(frame, model, formula="y ~ x", event=event, seed=seed + replicate)
                hits.append([not fit.test({name: value}, level=LEVEL).reject for name, value in truth.items()])
                valid.append(fit.status == "valid")
        print(f"{model}: coverage {(100 * np.mean(hits, axis=0)).round(1)}, valid {np.mean(valid):.1%}", flush=True)


def fewest_rows(seed: int) -> None:
    """A short audit of each family with one slope and no limit, at more and more rows, until it finds 88%."""
    rng = np.random.default_rng(seed)
    for name in ("normal", "lognormal", "weibull", "gamma", "student-t", "gev", "g-and-k"):
        family = families.FAMILIES[name]
        family.rows_per_coefficient, count = 1, len(family.parameters) + 1
        for n in (count + 1, 2 * count, 3 * count, 4 * count):
            frame = {"x": rng.normal(size=n), "y": np.exp(0.3 * rng.normal(size=n))}
            result = result_of(imdac.fit(frame, name, formula="y ~ x", seed=seed, simulations=40))
            space, layout = result.model.space, result.evidence.layout
            auditor = Auditor(result.summarizer(), layout, result.options, LEVEL, usual_targets(result.model))
            found = auditor.search(SHORT_AUDIT, range_around(result))
            worst = found.coverage.argmin()
            where = space.shape_in_words(found.trials[-1].thetas[worst, space.n_equivariant :])
            print(f"{name}, n = {n}: {found.coverage[worst]:.1%} for {found.names[found.chosen[worst]]}, at {where}")
            if found.coverage[worst] >= 0.88:
                break


def agreement(seed: int) -> None:
    """Estimates on classic files, less R's, in its standard errors."""

    def fit(file: str, model: str, formula: str, where: Any = None, **options: Any) -> imdac.Fit:
        frame = imdac.read_frame(Path(os.environ["IMDAC_TEST_DATA"]) / f"{file}.csv", where=where)
        return imdac.fit(frame, model, formula=formula, seed=seed, **options)

    ships, period = "incidents ~ type + C(period) + offset(np.log(service))", "mu_C(period)[T.75.0]"
    cases = [
        (fit("challenger", "binomial", "Fail ~ Temperature"), {"p_Temperature": (-0.2322, 0.108)}),
        (fit("ships", "poisson", ships, "service>0"), {period: (0.503, 0.112)}),
        (fit("ships", "negative-binomial", ships, "service>0"), {period: (0.343, 0.191)}),
        (
            fit("motors", "weibull", "time ~ temp", event="cens"),
            {"scale_temp": (-0.0453, 0.0032), "shape": (2.99, 0.64)},
        ),
    ]
    for found, known in cases:
        gaps = {name: round((found.estimate[name] - value) / error, 2) for name, (value, error) in known.items()}
        print(f"{found.model}: {gaps}, {found.status}")
    separated = fit("endometrial", "binomial", "HG ~ NV + PI + EH")
    print(f"NV: {separated.estimate['p_NV']:.2f}, {separated.interval('p_NV')}; published 2.93, from 0.61 to 7.85")


BOOTSTRAP = """
d <- read.csv(file("stdin")); fit <- glm(y ~ x + w, binomial, d); p <- fitted(fit)
cat(system.time(replicate(1000, {d$y <- rbinom(nrow(d), 1, p); coef(glm(y ~ x + w, binomial, d))}))[["elapsed"]])
"""


def speed(seed: int) -> None:
    """A logistic fit with its table, beside a bootstrap of 1,000 by R's glm; and then up to a million rows."""
    import pandas

    rng = np.random.default_rng(seed)

    def timed(n: int) -> tuple[float, Any]:
        x, w = rng.normal(size=(2, n))
        frame, started = pandas.DataFrame({"x": x, "w": w, "y": 1 * (rng.logistic(size=n) < x)}), time.perf_counter()
        str(imdac.fit(frame, "binomial", formula="y ~ x + w", seed=seed))
        return time.perf_counter() - started, frame

    timed(50)  # to load the libraries, as R's time leaves out its own start
    ours, theirs = [], []
    for seconds, frame in (timed(100) for _ in range(5)):
        run = subprocess.run(
            ["Rscript", "-e", BOOTSTRAP], input=frame.to_csv(), text=True, capture_output=True, check=True
        )
        ours.append(seconds)
        theirs.append(float(run.stdout))
    print(f"100 rows: {np.mean(ours):.2f} s, against {np.mean(theirs):.2f} s ({np.mean(theirs) / np.mean(ours):.1f} x)")
    for n in (10**3, 10**4, 10**5, 10**6):
        print(f"{n:,} rows: {timed(n)[0]:.2f} s", flush=True)


STUDIES: dict[str, Callable[[int], None]] = {
    study.__name__: study for study in (logistic, counts, survival, whole_fits, fewest_rows, agreement, speed)
}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
