"""Speed against a baseline in the same run, and peak memory: python benchmarks/speed.py JOB...

Each measurement is a fresh process with an empty cache, so that none warms another.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import imdac

MOST_RUNS, REPEAT_SECONDS = 5, 10
"""A quick part is run again, in fresh processes, since one run of under a second is mostly noise."""


def g_and_k(rng: np.random.Generator, n: int) -> Any:
    """Return a sample at the paper's setting."""
    z = rng.normal(size=n)
    return 3 + z * (1 + 0.8 * np.tanh(z)) * np.sqrt(1 + z**2)


def series(rng: np.random.Generator, steps: Any) -> Any:
    """Return a g-and-k series at (0.7, 0.2) with rho = 0.7, observed at some steps."""
    from scipy.signal import lfilter

    z = lfilter([np.sqrt(0.51)], [1, -0.7], rng.normal(size=steps[-1] + 1))[steps]
    return z * (1 + 0.8 * np.tanh(0.35 * z)) * (1 + z**2) ** 0.2


def timed_regression(n: int, count: int) -> dict[str, float]:
    """Time a first g-and-k regression with so many covariates for its location, and all its intervals."""
    rng = np.random.default_rng(1)
    frame = {f"x{j}": rng.normal(size=n) for j in range(count)}
    formula = f"y ~ {' + '.join(frame)}"
    return timed_fits(lambda rng: frame | {"y": frame["x0"] + g_and_k(rng, n)}, 1, model="g-and-k", formula=formula)


def stable(rng: np.random.Generator) -> Any:
    from scipy.stats import levy_stable

    return levy_stable.rvs(1.5, 0.3, size=1000, random_state=rng)


def timed_fits(sample: Callable[[np.random.Generator], Any], count: int = 16, **options: Any) -> dict[str, float]:
    """Time a first fit and the median later one, each on new data, with its checks and intervals."""
    rng, seconds = np.random.default_rng(1), []
    for _ in range(count):
        y, start = sample(rng), time.perf_counter()
        fit = imdac.fit(y, **options)
        for name in fit.estimate:
            fit.interval(name, 0.9)
        if "spline" in options.get("model", ""):
            curve = fit.scale_curve(0.9)
            fit.scale_contour(curve.estimate.to_numpy()[:, None] * np.geomspace(0.4, 2.5, 100))
            for name in ("mu", "g", "k"):
                fit.contour(name, fit.estimate[name] + np.linspace(-1, 1, 100))
        seconds.append(time.perf_counter() - start)
    return {"first": seconds[0]} | ({"later": float(np.median(seconds[1:]))} if count > 1 else {})


def measure(part: str) -> dict[str, float]:
    """Take one measurement in this process."""
    warnings.simplefilter("ignore")
    if part.startswith("stock"):
        import stock

        return {"first": stock.seconds_for(3000 * 4) if part == "stock" else stock.seconds_for(5000 * 4, 11, 91, 9, 25)}
    if part in ("nuts", "returns"):
        if not os.environ.get("IMDAC_TEST_DATA"):
            raise SystemExit("Set IMDAC_TEST_DATA to the folder that holds SvData.csv.")
        y = np.loadtxt(Path(os.environ["IMDAC_TEST_DATA"]) / "SvData.csv", skiprows=1, encoding="utf-8-sig")
        if part == "returns":
            return timed_fits(lambda rng: y, 1, model="stable-sv")
        import nuts

        return {"first": nuts.seconds_for(y)}
    if part == "scipy":
        from scipy.stats import levy_stable

        y, start = stable(np.random.default_rng(1)), time.perf_counter()
        levy_stable.fit(y)
        return {"first": time.perf_counter() - start}
    if part == "columns":
        rng = np.random.default_rng(1)
        columns, start = {index: stable(rng) for index in range(500)}, time.perf_counter()
        imdac.fit_many(columns, "stable").to_frame(0.9)
        return {"first": time.perf_counter() - start}
    if part == "stable":
        return timed_fits(stable, model="stable")
    if part.startswith("series/"):  # a model, maybe by its emulator, on a year of days or of hours with gaps
        _, model, *emulated = part.split("/")
        size = 365 if model.startswith("spline") else 8760
        outside_the_gap = np.r_[0 : size // 3, size // 2 : size + size // 4]
        steps = np.sort(np.random.default_rng(0).choice(outside_the_gap, size, replace=False))
        summaries = {"summaries": "moments"} if emulated else {}
        return timed_fits(lambda rng: series(rng, steps), 1, model=model, time=steps, **summaries)
    if part.startswith("formula"):  # rows and covariates
        return timed_regression(*map(int, part.split("/")[1:]))
    if ":" in part:  # a model, a size, and maybe alpha
        model, n, *alpha = part.split(":")
        return timed_fits(
            lambda rng: g_and_k(rng, int(n)),
            1,
            model=model,
            summaries="moments",
            alpha=float(alpha[0]) if alpha else None,
        )
    if part == "spline":
        days = np.sort(np.random.default_rng(0).choice(np.r_[0:140, 190:430], 365, replace=False))
        return timed_fits(lambda rng: g_and_k(rng, 365), model="spline-g-and-k", time=days, summaries="moments")
    options: dict[str, Any] = (
        {"calibration": "anchor", "simulations": 3000, "ranking": "weighted"} if part == "anchor" else {}
    )
    if part.startswith("draws"):  # by the default calibration, or by the paper's, which is the stock job's own
        options = {"summaries": "draws"} | (
            {"calibration": "anchor", "simulations": 3000, "ranking": "weighted"} if "anchor" in part else {}
        )
    return timed_fits(lambda rng: g_and_k(rng, 200), 1 if "draws" in part else 16, blocks=4, **options)


def process(command: list[str], cache: str) -> tuple[str, float, float]:
    """Run a command; return its output, its seconds and its peak memory in GB."""
    start, environment = time.perf_counter(), os.environ | {"IMDAC_CACHE_DIR": cache}
    child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=environment)
    assert child.stdout is not None
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"Failed: {' '.join(command)}")
    return output, time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def against(baseline: str, *parts: str) -> None:
    """Print each part's times as ratios to the baseline's."""
    reference = 0.0
    for part in (baseline, *parts):
        runs, started = list[dict[str, float]](), time.perf_counter()
        while len(runs) < MOST_RUNS and time.perf_counter() - started < REPEAT_SECONDS:
            with tempfile.TemporaryDirectory() as cache:
                output, _, memory = process([sys.executable, __file__, "--part", part], cache)
            runs.append(json.loads(output.splitlines()[-1]))
        seconds = {name: float(np.median([run[name] for run in runs])) for name in runs[0]}
        reference = reference or seconds["first"]
        times = ", ".join(f"{name} {value:.3g} s ({reference / value:,.1f} x)" for name, value in seconds.items())
        print(f"{part}: {times}; peak {memory:.2f} GB")


def stable_law() -> None:
    """Time a new law's first 10,000 values. SciPy's are timed on every hundredth, and scaled."""
    from scipy.stats import levy_stable

    from emulators.families.frozen import frozen
    from emulators.families.stable.distribution import StableDistribution

    def seconds(function: Callable[[Any], Any], values: Any) -> float:
        start = time.perf_counter()
        function(values)
        return time.perf_counter() - start

    chances = np.random.default_rng(0).random(10_000)
    for alpha, beta in ((0.8, 0.5), (1.5, 0.3), (1.9, -0.5)):
        points, ratios = frozen(StableDistribution(alpha, beta), "stable").ppf(chances), {}
        for name, values in (("pdf", points), ("cdf", points), ("ppf", chances)):
            ours = np.median(
                [seconds(getattr(frozen(StableDistribution(alpha, beta), ""), name), values) for _ in range(5)]
            )
            ratios[name] = round(100 * seconds(getattr(levy_stable(alpha, beta), name), values[::100]) / ours)
        print(f"alpha = {alpha}, beta = {beta}: {ratios} times as fast")


def write_rows(path: Path, n: int) -> None:
    """Write a CSV file without holding it, since a child's peak memory starts from its parent's."""
    rng = np.random.default_rng(2)
    with path.open("w") as file:
        file.write("y\n")
        for start in range(0, n, 100_000):
            file.writelines(f"{value:.6f}\n" for value in g_and_k(rng, min(100_000, n - start)).tolist())


def fit_command(path: Path) -> list[str]:
    return [sys.executable, "-m", "imdac", "fit", str(path), "--model", "g-and-k", "--level", "0.9", "--json"]


def rows() -> None:
    """Time the whole command, cold, on ever longer files."""
    for n in (10**5, 10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            write_rows(path := Path(folder) / "rows.csv", n)
            output, seconds, memory = process(fit_command(path), folder)
        low, high = json.loads(output)["parameters"]["g"]["interval"]
        print(f"{n:>10,} rows: {seconds:.1f} s, peak {memory:.2f} GB, g in [{low:.4f}, {high:.4f}]")


def startup() -> None:
    """Time whole processes with a warm cache, against importing JAX."""
    with tempfile.TemporaryDirectory() as folder:
        write_rows(path := Path(folder) / "rows.csv", 2000)
        commands = {
            "import jax": [sys.executable, "-c", "import jax"],
            "imdac fit, 2,000 rows": fit_command(path),
            "imdac --help": [sys.executable, "-m", "imdac", "--help"],
        }
        seconds = np.median([[process(command, folder)[1] for command in commands.values()] for _ in range(9)], axis=0)
    for name, value in zip(commands, seconds):
        print(f"{name}: {value:.2f} s ({value / seconds[0]:.2f} x)")


SIZES = [f"{model}:{n}" for model in ("g-and-k", "stable") for n in (4000, 4100, 20_000, 100_000)]
SIZES += ["stable:200:1", "stable:4000:1", "stable:100000:1.5"]
"""Each side of the most blocks that a whole-range null serves; and alpha = 1, whose location it does not serve."""
JOBS: dict[str, Callable[[], None]] = {
    "g-and-k": lambda: against("stock", "default", "anchor", *SIZES),
    "draws": lambda: against("stock", "draws-anchor", "draws", "anchor", "default"),
    "spline": lambda: against("stock-spline", "spline"),
    "stable": lambda: against("scipy", "stable", "columns"),
    "stable-law": stable_law,
    "stable-sv": lambda: against("nuts", "returns"),
    "long-series": lambda: against(*(f"{model}:{n}" for model in ("g-and-k-ar", "stable-sv") for n in (10**5, 10**6))),
    "gaps": lambda: against("series/spline-g-and-k-ar/emulated", "series/spline-g-and-k-ar"),
    "hours": lambda: against("series/g-and-k-ar/emulated", "series/g-and-k-ar"),
    "formulas": lambda: against("formula/100/2", "formula/100000/16", "formula/1000000/16"),
    "rows": rows,
    "startup": startup,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--part"]:
        print(json.dumps(measure(sys.argv[2])))
    elif not sys.argv[1:] or not set(sys.argv[1:]) <= set(JOBS):
        sys.exit(f"Name one or more jobs: {', '.join(JOBS)}")
    else:
        for job in sys.argv[1:]:
            JOBS[job]()
