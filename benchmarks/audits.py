"""The lowest coverage of the shipped models: python benchmarks/audits.py CASE... [--seed S]"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import command
import exact
import numpy as np

import imdac
from emulators.models.dependence import with_steps
from emulators.models.feature import Feature
from emulators.summarizers.layout import Layout
from imdac.engine.options import Options
from imdac.engine.ranking.targets import Profile
from imdac.runtime import parallel
from imdac.studies.audit import Audit, run_audit
from imdac.studies.search import Auditor, usual_targets

DAYS_WITH_GAPS = np.sort(np.random.default_rng(0).choice(np.r_[0:140, 190:430], 365, replace=False))
FUNCTION_ROUNDS = ((24, 400), (8, 1500), (3, 10_000))
SIZES: list[dict[str, Any]] = [{"n": 20}, {"n": 200}, {"blocks": [50] * 4}, {"n": 1000}]


def days_with_gaps(n: int) -> Any:
    """Return n days, with one long gap and a scattered twentieth missing."""
    days = np.random.default_rng(0).choice(round(n / 0.95), n, replace=False)
    return np.sort(days + n // 8 * (days > n // 3))


def show(title: str, found: Audit, started: float) -> None:
    """Print one audit's result."""
    at = ", ".join(f"{name} = {value:.3g}" for name, value in found.at.items() if name not in ("mu", "sigma", "c"))
    print(f"{title}: {found.lowest:.1%} for {found.target} at {at} ({time.perf_counter() - started:.0f} s)", flush=True)


def audits(model: Any, cases: list[dict[str, Any]], seed: int, **shared: Any) -> None:
    """Audit a model in each case."""
    for case in cases:
        started, shown = time.perf_counter(), {name: value for name, value in case.items() if name != "time"}
        found = imdac.audit(model, seed=seed, **case, **shared)
        show(f"{model} {shown | shared}{' with gaps' * ('time' in case)}", found, started)


def unequal_status(seed: int, count: int = 100) -> None:
    """How often g-and-k in unequal blocks is valid: where its audit falls short, and at two usual shapes."""
    rng = np.random.default_rng(seed)
    for g, k in ((1.26, -0.105), (0.7, 0.2), (2, 0.5)):
        samples = exact.g_and_k_quantile(rng.normal(size=(count, 224)), g, k)
        valid = np.mean([imdac.fit(y, "g-and-k", blocks=[23, 61, 140], seed=seed).status == "valid" for y in samples])
        print(f"{g, k}: {valid:.0%} valid", flush=True)


def functions(seed: int) -> None:
    """Audit g / k where k is near zero, for g-and-k at n = 200."""
    emulator: Any = imdac.load_emulator("g-and-k")
    model, layout = emulator.model, Layout(np.array([200]))
    ratio = {"g / k": Feature("g / k", lambda theta: theta[..., 2] / theta[..., 3])}
    targets: dict[str, Any] = {
        name: Profile(model.space, [feature], name, linearize=False) for name, feature in ratio.items()
    }
    # A function's null is learned around each data set, so take the route that groups data sets by their box.
    local = imdac.Emulator(model, emulator.weights, emulator.manifest)
    started, auditor = time.perf_counter(), Auditor(local, layout, Options(seed=seed), 0.9, targets)
    with parallel.using(None):
        found = auditor.search(FUNCTION_ROUNDS, np.array([[-3, -0.15], [3, 0.15]]))
    show("g / k", Audit(model, [200], 0.9, found), started)


def stable_sv_with_gaps(seed: int) -> None:
    """Audit stable-sv with missing rows. `time=` cannot give those, since each of its rows is a step."""
    emulator: Any = imdac.load_emulator("stable-sv")
    started = time.perf_counter()
    layout = Layout.in_order(emulator.model, np.array([365]), with_steps(None, days_with_gaps(365)))
    with parallel.using(None):
        found = run_audit(Auditor(emulator, layout, Options(seed=seed), 0.9, usual_targets(emulator.model)))
    show("stable-sv with gaps", found, started)


CASES: dict[str, Callable[[int], None]] = {
    "g-and-k": partial(audits, "g-and-k", [*SIZES, {"n": 200, "level": 0.99}]),
    "g-and-k-unequal": partial(audits, "g-and-k", [{"blocks": [23, 61, 140]}]),
    "g-and-k-unequal-status": unequal_status,
    "g-and-k-draws": partial(audits, "g-and-k", [{"n": 200}], summaries="draws"),
    "g-and-k-large": partial(audits, "g-and-k", [{"n": 10**4}]),
    "stable": partial(
        audits,
        "stable",
        [
            {"n": 20, "alpha": 0.7},
            {"n": 200, "alpha": 1.1},
            {"blocks": [50] * 4, "alpha": 1.5},
            {"n": 1000, "alpha": 1.95},
        ],
    ),
    "free-alpha": partial(audits, "stable", [*SIZES, {"n": 200, "level": 0.99}]),
    "stable-large": partial(audits, "stable", [{"n": 10**4}]),
    "given-alpha-large": partial(audits, "stable", [{"n": 10**4, "alpha": 1.3}]),
    "spline": partial(audits, "spline-g-and-k", [{"n": 365, "time": DAYS_WITH_GAPS}], summaries="moments"),
    "spline-sizes": partial(audits, "spline-g-and-k", [{"n": 120}, {"n": 800}], summaries="moments"),
    "g-and-k-ar": partial(audits, "g-and-k-ar", [{"n": 100}, {"n": 365}, {"n": 2000}], summaries="moments"),
    "stable-sv": partial(
        audits, "stable-sv", [{"n": 100}, {"n": 945}, {"n": 100, "alpha": 1.5}, {"n": 500, "alpha": 2}]
    ),
    "spline-ar": partial(audits, "spline-g-and-k-ar", [{"n": 365}], summaries="moments"),
    "g-and-k-ar-gaps": partial(audits, "g-and-k-ar", [{"time": days_with_gaps(365)}], summaries="moments"),
    "stable-sv-gaps": stable_sv_with_gaps,
    "spline-ar-gaps": partial(audits, "spline-g-and-k-ar", [{"time": days_with_gaps(365)}], summaries="moments"),
    "functions": functions,
}

if __name__ == "__main__":
    command.run(__doc__, CASES)
