"""Five models from 30,000 runs each: their audits, and their lengths beside an unlimited simulator's and BayesFlow's.

python benchmarks/capped.py [--stages train audit unlimited table stock] [NAME...]; or --workers, for a slow simulator.
"""

import argparse
import io
import time
import warnings
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np
import own_series
from audits import audits

import imdac
from emulators.learning import collecting
from emulators.simulators.failures import finite_rows
from imdac.runtime import parallel

CAP, MINUTES = 30_000, 2.5
"""The runs; and the time that stock BayesFlow gets, and training on an unlimited simulator."""
VALUES, REPLICATES, RETRIALS, DRAWS = 24, 200, 1000, 400
"""Methods are compared at random values, since a credible interval never holds an end of its prior's range. The worst
value is measured again, on fresh data sets."""


def queue(rng: np.random.Generator, theta: Any, n: int) -> Any:
    """The times between departures from one server, with uniform service and Poisson arrivals."""
    least, spread, rate = theta.T[..., None]
    served = np.cumsum(least + spread * rng.random((len(theta), n)), axis=1)
    arrivals = np.cumsum(rng.exponential(1 / rate, (len(theta), n)), axis=1)
    idle = np.maximum.accumulate(arrivals - np.pad(served, ((0, 0), (1, 0)))[:, :-1], axis=1)
    return np.diff(served + idle, prepend=0)


def epidemic(rng: np.random.Generator, theta: Any, n: int) -> Any:
    """Twenty weeks' new cases among a thousand people, of whom ten start infectious."""
    (reproduction, recovery), well, ill, weeks = theta.T, 990, 10, []
    for _ in range(20):
        weeks.append(rng.binomial(well, -np.expm1(-reproduction * recovery * ill / 1000)))
        well, ill = well - weeks[-1], ill + weeks[-1] - rng.binomial(ill, recovery)
    return np.transpose(weeks)


def censored(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return np.maximum(rng.lognormal(theta[:, :1], theta[:, 1:], (len(theta), n)), 1)


def flaky(rng: np.random.Generator, theta: Any, n: int) -> Any:
    """A gamma sample. One run in a hundred fails, most of them at small shapes."""
    fails = rng.random((len(theta), 1)) < 0.02 * (5 - theta[:, :1]) / 4
    return np.where(fails, np.nan, rng.gamma(theta[:, :1], theta[:, 1:], (len(theta), n)))


MODELS = {
    "ma2": (own_series.MODELS["ma2"], 100),
    "queue": (
        imdac.Simulator("queue", queue, {"least": (1, 9), "spread": (1, 9), "rate": (0.05, 0.3)}, series=True),
        50,
    ),
    "epidemic": (imdac.Simulator("epidemic", epidemic, {"reproduction": (1.2, 4), "recovery": (0.2, 0.9)}), 1),
    "censored": (imdac.Simulator("censored", censored, {"mean": (-1, 2), "sd": (0.3, 2)}), 100),
    "flaky": (imdac.Simulator("flaky", flaky, {"shape": (1, 5), "scale": (0.5, 3)}), 100),
}


def true_values(model: Any) -> list[dict[str, float]]:
    shapes = model.space.random_shapes(np.random.default_rng(5), VALUES)
    return [{name: float(value) for name, value in model.space.to_parameters(shape).items()} for shape in shapes]


def report(title: str, measure: Any, model: Any) -> Any:
    """Print the lowest coverage and mean lengths. `measure` gives both (values, parameters) for values and a count."""
    values = true_values(model)
    covered, lengths = measure(values, REPLICATES, 1)
    value, parameter = np.unravel_index(covered.argmin(), covered.shape)
    lowest = measure([values[value]], RETRIALS, 2)[0][0, parameter]
    print(f"  {title}: covers {covered.mean():.1%}, lowest {lowest:.1%}; lengths {lengths.mean(axis=0).round(3)}")
    return lengths


def ours(emulator: Any) -> Any:
    def measure(values: list[dict[str, float]], count: int, seed: int) -> Any:
        table = imdac.coverage(emulator, values, levels=[0.9], replicates=count, seed=seed).table
        table = table[(table.method == "valid") & table.target.isin(values[0])]
        return [
            table.pivot(index="point", columns="target", values=each)[list(values[0])].to_numpy()
            for each in ("coverage", "length")
        ]

    return measure


def from_table(model: Any, shapes: Any, data: Any) -> Any:
    """Train on a table. The result is given its simulator back, which serves only to measure its coverage."""
    table = imdac.Simulations(model.space.to_parameters(shapes), data, series=model.series)
    found: Any = imdac.train(table, n=model.size, progress=False)
    ranges = {
        name: imdac.Range(values.min(), values.max(), "log" if name in found.model.space.scales else "linear")
        for name, values in model.space.to_parameters(shapes).items()
    }
    twin = imdac.Simulator(model.name, model.function, ranges, series=model.series).for_training(model.size, True)
    return imdac.Emulator(twin, found.weights, found.manifest, found.null)


def theirs(model: Any, shapes: Any, data: Any) -> Any:
    """Train stock BayesFlow on a table, through asinh, with the summary network that suits it."""
    from stock import Clock, bayesflow

    ran, clock, networks = finite_rows(data), Clock(60 * MINUTES), bayesflow.networks

    def shaped(data: Any) -> Any:
        return np.arcsinh(data[:, 0] if model.size == 1 else data[..., None])

    summaries = {
        "summary_network": networks.TimeSeriesNetwork() if model.series else networks.DeepSet(),
        "summary_variables": ["y"],
    }
    workflow = bayesflow.BasicWorkflow(
        inference_network=networks.CouplingFlow(depth=6),
        inference_variables=["theta"],
        optimizer=clock.optimizer,
        standardize="all",
        **({"inference_conditions": ["y"]} if model.size == 1 else summaries),
    )
    table = {"theta": np.transpose(list(model.space.to_parameters(shapes[ran]).values())), "y": shaped(data[ran])}
    workflow.fit_offline(table, epochs=10**4, batch_size=32, callbacks=[clock], verbose=0, keep_optimizer=True)

    def measure(values: list[dict[str, float]], count: int, seed: int) -> Any:
        rng, covered, lengths = np.random.default_rng(seed), [], []
        for value in values:
            y = model.simulate(rng, np.tile(model.space.to_theta(value), (count, 1)), model.size)
            y = y[finite_rows(y)]  # as in our own studies, a failed run is no data set
            with redirect_stderr(io.StringIO()):  # its progress bars
                draws = workflow.sample(num_samples=DRAWS, conditions={"y": shaped(y)})["theta"]
            (low, high), truth = np.quantile(draws, [0.05, 0.95], axis=1), list(value.values())
            covered.append(((low <= truth) & (truth <= high)).mean(axis=0))
            lengths.append((high - low).mean(axis=0))
        return np.array(covered), np.array(lengths)

    return measure


def study(name: str, stages: list[str]) -> None:
    (model, n), folder, started = MODELS[name], Path("runs") / f"capped-{name}", time.perf_counter()
    if "train" in stages:
        imdac.train(model, n=n, simulations=CAP, output=folder, overwrite=True, progress=False)
        print(f"{name}: trained, calibrated and checked in {time.perf_counter() - started:.0f} s")
    emulator = imdac.load_emulator(folder, model)
    lengths = report("capped", ours(emulator), model)
    if "audit" in stages:
        audits(emulator, [{}], 0)
    if "unlimited" in stages:
        unlimited = imdac.train(model, n=n, minutes=MINUTES, progress=False)
        ratios = lengths / report("unlimited", ours(unlimited), model)
        print(f"  capped over unlimited: {ratios.mean(axis=0).round(2)} on average, at most {ratios.max():.2f}")
    if "table" in stages:
        rng, model, started = np.random.default_rng(0), model.for_training(n, True), time.perf_counter()
        data = model.run(rng, shapes := model.space.random_shapes(rng, CAP), n, None)
        tabled = from_table(model, shapes, data)
        lengths = report(f"from a table, in {time.perf_counter() - started:.0f} s", ours(tabled), model)
        if model.space.constraint is None:  # a table knows no constraint, so the search would leave the model
            audits(tabled, [{}], 0)
    if "table" in stages and "stock" in stages:
        ratios = lengths / report("stock BayesFlow", theirs(model, shapes, data), model)
        print(f"  ours over stock: {ratios.mean(axis=0).round(2)} on average")


def workers() -> None:
    """Time the drawing of 2,000 runs of a simulator that keeps a core busy for about 20 ms."""

    def slow(rng: np.random.Generator, n: int, rate: float) -> Any:
        return rng.exponential(1 / rate, n) + 0 * sum(step % 7 for step in range(500_000))

    model, seconds = imdac.Simulator("slow", slow, {"rate": (1, 5)}, vectorized=False).for_training(20, True), []
    for count in (1, 2):
        started = time.perf_counter()
        with parallel.using(None, count):
            collecting.collect(
                model,
                model.space.random_shapes,
                2000,
                0,
                None,
                0.02,
                lambda *task: parallel.run(*task, threads=False),
                lambda share: None,
            )
        seconds.append(time.perf_counter() - started)
    print(f"One worker {seconds[0]:.1f} s; two {seconds[1]:.1f} s, start-up included: {seconds[0] / seconds[1]:.2f} x")


if __name__ == "__main__":
    STAGES = ["train", "audit", "unlimited", "table", "stock"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--stages", nargs="*", choices=STAGES, default=STAGES)
    parser.add_argument("--workers", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", imdac.FitWarning)
    if arguments.workers:
        workers()
    for chosen in [] if arguments.workers else arguments.names:
        study(chosen, arguments.stages)
