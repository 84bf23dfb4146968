"""Coverage of shortfalls, differences, fixed-parameter fits and predictions: python benchmarks/answers.py STUDY...

Each search tries true values over the whole range, edges among them, and measures its worst again on fresh data.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import command
import numpy as np
from audits import show
from scipy import stats

import imdac
from emulators.models.design import Design
from emulators.models.feature import Feature
from emulators.models.quantity import Quantity
from emulators.summarizers.layout import Layout
from imdac.engine.learned.simulation import simulate_summaries
from imdac.engine.options import Options
from imdac.engine.ranking import fixing, targets
from imdac.engine.ranking.targets import Profile
from imdac.engine.validification import validify
from imdac.results.difference import Difference
from imdac.results.forecasts import forecast
from imdac.results.inference import Inference
from imdac.results.quantities import contour_of
from imdac.runtime import parallel
from imdac.studies.audit import Audit
from imdac.studies.search import Auditor, covered
from imdac.studies.settings import spread_values

ROUNDS = ((24, 300), (8, 1000), (3, 5000))


def audited(title: str, emulator: Any, n: int, targets: dict[str, Any], options: Options, box: Any = None) -> None:
    """A function's null is learned around each data set, so take the route that groups data sets by their box."""
    local, started = imdac.Emulator(emulator.model, emulator.weights, emulator.manifest), time.perf_counter()
    with parallel.using(None):
        search = Auditor(local, Layout.in_order(local.model, np.array([n])), options, 0.9, targets).search(ROUNDS, box)
    show(f"{title}, n = {n}", Audit(emulator.model, [n], 0.9, search), started)


def tails(seed: int) -> None:
    probabilities = {"shortfall": (0.01, 0.95), "quantile": (0.001, 0.05, 0.99, 0.999)}
    for name, kind in (("g-and-k", "shortfall"), ("g-and-k", "quantile"), ("stable", "quantile")):
        model = (emulator := imdac.load_emulator(name)).model
        features = {f"{kind} {p}": Feature("", partial(getattr(model, kind), p)) for p in probabilities[kind]}
        targets = {key: Profile(model.space, [feature], key, linearize=False) for key, feature in features.items()}
        for n in (25, 200):
            audited(f"{name} {kind}s", emulator, n, targets, Options(seed=seed))


def fixed(seed: int) -> None:
    cases = [
        ("g-and-k", "g", 0),
        ("g-and-k", "k", 0.3),
        ("g-and-k", "mu", 0),
        ("stable", "beta", 0),
        ("stable", "c", 1),
    ]
    for name, parameter, value in cases:
        model = (emulator := imdac.load_emulator(name)).model
        box = model.space.box.copy()
        if parameter in model.space.ranges:
            box[:, list(model.space.ranges).index(parameter)] = value
        targets = {each: targets.named(model.space, [each]) for each in model.space.features if each != parameter}
        options = Options(seed=seed, fixed=fixing.checked(model.space, {parameter: value}))
        for n in (25, 200):
            audited(f"{name} with {parameter} = {value}", emulator, n, targets, options, box)


def inferences(emulator: Any, n: int, theta: Any, count: int, key: tuple) -> list[Inference]:
    """Return what fits of simulated data sets would hold, without their checks."""
    layout = Layout(np.array([n]))
    found = validify(
        emulator, layout, Options(), *simulate_summaries(emulator, layout, np.tile(theta, (count, 1)), key)
    )
    return [
        Inference(emulator.model, ranking.take(slice(i, i + 1)), calibration)
        for rows, ranking, calibration in found
        for i in range(len(rows))
    ]


def lowest(
    title: str,
    model: Any,
    measure: Callable[[Any, int, tuple], Any],
    counts: tuple[int, int],
    seed: int,
    thetas: Any = None,
) -> None:
    """`measure` gives outcomes (count, targets) at a theta. The worst two of 18 values are measured again."""
    thetas, started = spread_values(model, 18, seed) if thetas is None else thetas, time.perf_counter()
    first = np.array([measure(theta, counts[0], (seed, "audit", 0, i)).mean(axis=0) for i, theta in enumerate(thetas)])
    again = {
        i: measure(thetas[i], counts[1], (seed, "audit", 1, i))[:, first[i].argmin()]
        for i in np.argsort(first.min(axis=1))[:2]
    }
    worst = min(again, key=lambda i: again[i].mean())
    share, error = again[worst].mean(), stats.sem(again[worst])
    where = model.space.shape_in_words(thetas[worst, model.space.n_equivariant :])
    print(
        f"{title}: mean {first.mean():.1%}; lowest {share:.1%} (give or take {error:.1%}) at "
        f"{where} ({time.perf_counter() - started:.0f} s)",
        flush=True,
    )


def stable_shortfalls(seed: int) -> None:
    """A miss is tried again as a whole fit, since the interval is unbounded whenever alpha may be 1.02 or less."""

    def measure(n: int, theta: Any, count: int, key: tuple) -> Any:
        layout, thetas, hits = Layout(np.array([n])), np.tile(theta, (count, 1)), np.zeros((count, 2), dtype=bool)
        for rows, ranking, calibration in validify(
            local, layout, Options(), *simulate_summaries(local, layout, thetas, key)
        ):
            for column, p in enumerate((0.01, 0.95)):
                target = Profile(
                    model.space, [Feature("", partial(model.shortfall, p))], f"shortfall {p}", linearize=False
                )
                hits[rows, column] = covered(target, ranking, calibration, thetas[rows], 0.9)[:, 0]
                for i in np.flatnonzero(~hits[rows, column]):
                    shortfall = contour_of(
                        Inference(model, ranking.take(slice(i, i + 1)), calibration), Quantity("shortfall", p)
                    )
                    hits[rows[i], column] = shortfall.contour(float(model.shortfall(p, theta))) > 0.1
        return hits

    emulator = imdac.load_emulator("stable")
    model: Any = emulator.model
    local = imdac.Emulator(model, emulator.weights, emulator.manifest)
    thetas = model.space.standard_theta(np.array(list(product((-1, 0.2, 1), (1.02, 1.1, 1.25, 1.5, 1.8, 2)))))
    for n in (25, 200):
        lowest(f"stable shortfalls, n = {n}", model, partial(measure, n), (150, 1500), seed, thetas)


def predictions(seed: int) -> None:
    """The chance that each interval holds the next value comes from the true law."""

    def measure(emulator: Any, n: int, theta: Any, count: int, key: tuple) -> Any:
        ends = [
            forecast(each, None, np.ones(1), Design.plain(1), 0.9, "both", seed)[0, 1:]
            for each in inferences(emulator, n, theta, count, key)
        ]
        return np.diff(emulator.model.distribution(theta).cdf(ends), axis=1)

    for name in ("g-and-k", "stable"):
        emulator = imdac.load_emulator(name)
        for n, counts in ((25, (60, 400)), (200, (20, 100))):
            lowest(f"{name} predictions, n = {n}", emulator.model, partial(measure, emulator, n), counts, seed)


def differences(seed: int) -> None:
    """Two samples from one law, of 25 and of 60, so that every parameter's difference is zero."""

    def measure(emulator: Any, theta: Any, count: int, key: tuple) -> Any:
        pairs = zip(*(inferences(emulator, n, theta, count, (*key, n)) for n in (25, 60)))
        names = emulator.model.space.features
        return np.array(
            [
                [Difference(a.marginal(name), b.marginal(name), []).possibility(0) > 0.1 for name in names]
                for a, b in pairs
            ]
        )

    for name, options in (("g-and-k", {}), ("stable", {"parameterization": "S0"})):
        emulator = imdac.load_emulator(name, None, **options)
        lowest(f"{name} differences", emulator.model, partial(measure, emulator), (80, 800), seed)


def forecasts(seed: int) -> None:
    """One-step predictions over the second half of two real series, refitted at every step."""
    folder = Path(os.environ["IMDAC_TEST_DATA"])
    air = imdac.read(folder / "southbrisbane-aq-2018.csv", "PM2.5 (ug/m^3)", daily="median")
    for name, y in (("stable-sv", imdac.read(folder / "SvData.csv").values), ("g-and-k-ar", air.values)):
        ends = np.array(
            [imdac.fit(y[:t], name, summaries="moments", seed=seed).predict(0.9) for t in range(len(y) // 2, len(y))]
        )
        missed = (y[len(y) // 2 :] < ends[:, 0]) | (y[len(y) // 2 :] > ends[:, 1])
        pairs = np.bincount(2 * missed[:-1] + missed[1:], minlength=4).reshape(2, 2)
        pvalue = stats.fisher_exact(pairs, "greater").pvalue
        print(
            f"{name}: {1 - missed.mean():.1%} of {len(missed)} covered; misses follow misses with p = {pvalue:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    STUDIES = {
        study.__name__: study for study in (tails, stable_shortfalls, fixed, predictions, differences, forecasts)
    }
    command.run(__doc__, STUDIES)
