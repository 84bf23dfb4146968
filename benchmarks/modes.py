"""BayesFlow's own benchmark simulators: python benchmarks/modes.py STUDY... [--seed S]

TASK trains imdac and audits it. TASK-stock trains stock BayesFlow for as long, and then calibrates that network through
`imdac.Posterior`. A size is the share of the range in a 90% joint set, averaged over data sets from the whole range.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import audits
import command
import numpy as np
from scipy import special, stats

import imdac
from imdac.engine.options import Options
from imdac.studies import search
from imdac.studies.settings import study_layout

MINUTES = float(os.environ.get("IMDAC_MINUTES", "5"))
LEVEL, SIZED, POINTS = 0.9, 24, 40_000
"""Sizes are measured for so many data sets, by importance sampling at so many points."""
VALUES, AT_EACH, AGAIN, DRAWS = 40, 50, 400, 200
"""Stock's coverage is tried at so many true values, with so many data sets each, and the worst again."""


def _moons(rng: np.random.Generator, theta: Any, n: int) -> Any:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(theta)), rng.normal(0.1, 0.01, len(theta))
    return np.c_[radius * np.cos(angle), radius * np.sin(angle)] + _moon_centre(theta)


def _moon_centre(theta: Any) -> Any:
    return np.c_[0.25 - np.abs(theta.sum(axis=1)) / np.sqrt(2), (theta[:, 1] - theta[:, 0]) / np.sqrt(2)]


def _moons_density(y: Any, theta: Any) -> Any:
    gap = y - _moon_centre(theta)
    radius = np.hypot(*gap.T)
    return np.where(gap[:, 0] > 0, stats.norm.logpdf(radius, 0.1, 0.01) - np.log(radius), -np.inf)


def _slcp(rng: np.random.Generator, theta: Any, n: int) -> Any:
    (first, second), rho = rng.standard_normal((2, len(theta), 4)), np.tanh(theta[:, 4:])
    noise = np.stack([first, rho * first + np.sqrt(1 - rho**2) * second], axis=-1)
    return (theta[:, None, :2] + theta[:, None, 2:4] ** 2 * noise).reshape(len(theta), 8)


def _slcp_density(y: Any, theta: Any) -> Any:
    spreads, rho = theta[:, None, 2:4] ** 2, np.tanh(theta[:, 4:])
    first, second = np.moveaxis((y.reshape(4, 2) - theta[:, None, :2]) / spreads, -1, 0)
    squares = (first**2 - 2 * rho * first * second + second**2) / (1 - rho**2)
    return -(squares / 2 + np.log(spreads).sum(axis=2) + np.log(1 - rho**2) / 2).sum(axis=1)


def _two_scales(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return rng.normal(theta, rng.choice([1, 0.1], (len(theta), 1)))


def _two_scales_density(y: Any, theta: Any) -> Any:
    return np.logaddexp(*(stats.norm.logpdf(y, theta, scale).sum(axis=1) for scale in (1, 0.1)))


def _solved(slope: Callable[[Any], Any], state: Any, step: float, between: int) -> Any:
    """Return the state (10, 2, m) at ten times, so many Runge-Kutta steps apart."""
    kept = [state]
    for count in range(1, 1 + 9 * between):
        first = slope(state)
        second = slope(state + step / 2 * first)
        third = slope(state + step / 2 * second)
        state = state + step / 6 * (first + 2 * second + 2 * third + slope(state + step * third))
        kept += [state] * (count % between == 0)
    return np.array(kept)


def _sir(rng: np.random.Generator, theta: Any, n: int) -> Any:
    """In the logs of the susceptible and the infected shares, which change slowly."""
    beta, gamma = theta.T
    start = np.log([[1 - 1e-6], [1e-6]]) + np.zeros(len(theta))
    logs = _solved(lambda at: np.array([-beta * np.exp(at[1]), beta * np.exp(at[0]) - gamma]), start, 17 / 12, 12)
    return rng.binomial(1000, np.minimum(np.exp(logs[:, 1].T), 1)) / 1000


def _predators(rng: np.random.Generator, theta: Any, n: int) -> Any:
    alpha, beta, gamma, delta = theta.T
    start = np.log([[30.0], [1.0]]) + np.zeros(len(theta))
    logs = _solved(lambda at: np.array([alpha - beta * np.exp(at[1]), delta * np.exp(at[0]) - gamma]), start, 0.15, 14)
    return rng.lognormal(np.clip(logs.transpose(2, 1, 0), np.log(1e-10), np.log(1e4)), 0.1).reshape(len(theta), 20)


def _central(median: float, spread: float) -> imdac.Range:
    """Return the middle 95% of a lognormal prior."""
    return imdac.Range(median * np.exp(-2 * spread), median * np.exp(2 * spread), "log")


class Task(NamedTuple):
    """BayesFlow's simulator, written again for many data sets at once; its name there; and any exact log density."""

    model: imdac.Simulator
    original: str
    log_density: Callable[[Any, Any], Any] | None = None


def _task(name: str, original: str, simulate: Any, ranges: list[Any], log_density: Any = None) -> tuple[str, Task]:
    parameters = {f"theta{index}": ends for index, ends in enumerate(ranges, 1)}
    return name, Task(imdac.Simulator(name, simulate, parameters), original, log_density)


TASKS = dict(
    [
        _task("moons", "TwoMoons", _moons, [(-1, 1)] * 2, _moons_density),
        _task("slcp", "SLCP", _slcp, [(-3, 3)] * 5, _slcp_density),
        _task("mixture", "GaussianMixture", _two_scales, [(-10, 10)] * 2, _two_scales_density),
        _task("linear", "GaussianLinearUniform", lambda rng, theta, n: rng.normal(theta, 0.1), [(-1, 1)] * 10),
        _task("sir", "SIR", _sir, [_central(0.4, 0.5), _central(0.125, 0.2)]),
        _task("predators", "LotkaVolterra", _predators, [_central(np.exp(each), 0.5) for each in (-0.125, -3) * 2]),
    ]
)


def same_as_bayesflows(seed: int) -> None:
    """The least two-sample p-value over each task's outputs, at three true values."""
    from stock import bayesflow

    for name, task in TASKS.items():
        rng, least = np.random.default_rng(seed), 1.0
        original = getattr(bayesflow.simulators.benchmark_simulators, task.original)(rng=rng)
        for values in _own(task, task.model.space.random_shapes(rng, 3)):
            theirs = np.array([original.observation_model(values) for _ in range(300)])
            ours = task.model.function(rng, np.tile(values, (3000, 1)), 1)
            least = min(least, stats.ks_2samp(theirs, ours).pvalue.min())
        print(f"{name}: {least:.2g}, of {3 * theirs.shape[1]} tests", flush=True)


def _own(task: Task, thetas: Any) -> Any:
    return np.stack(list(task.model.space.to_parameters(thetas).values()), axis=-1)


def _sized_data(task: Task, seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng([seed, 1])
    thetas = task.model.space.random_shapes(rng, SIZED)
    return thetas, np.asarray(task.model.function(rng, _own(task, thetas), 1))


def _points(task: Task, rng: np.random.Generator, draws: Any) -> tuple[Any, Any]:
    """Return points (v, p), from the whole range and from around some draws, and each one's share of the range."""
    space, centres = task.model.space, draws[:200]
    (low, high), gaps = space.box, np.linalg.norm((centres[:, None] - centres) / np.ptp(space.box, axis=0), axis=2)
    near = np.sort(gaps)[:, 10:11] * (high - low) / np.sqrt(len(low))
    widths = np.vstack([near, np.tile(1.2 * draws.std(axis=0), (len(centres), 1))]) + 1e-9
    centres, which = np.vstack([centres, centres]), rng.integers(2 * len(centres), size=POINTS * 3 // 4)
    points = np.vstack([rng.normal(centres[which], widths[which]), rng.uniform(low, high, (POINTS // 4, len(low)))])
    density = np.zeros(POINTS)
    for centre, width in zip(centres, widths):
        density += np.exp(-(((points - centre) / width) ** 2).sum(axis=1) / 2) * np.prod(
            (high - low) / width / np.sqrt(2 * np.pi)
        )
    inside = ((low <= points) & (points <= high)).all(axis=1)
    return points[inside], 1 / (POINTS * (0.75 * density[inside] / len(centres) + 0.25))


def _exact_size(task: Task, y: Any, points: Any, shares: Any) -> float:
    """Return that of the exact posterior's highest-density region, under a uniform prior."""
    if task.log_density is None:
        return np.nan
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(task.log_density(y, _own(task, points)), nan=-np.inf)
    order = np.argsort(-logs)
    mass = np.cumsum(special.softmax(logs + np.log(shares))[order])
    return float(np.interp(LEVEL, mass, np.cumsum(shares[order])))


def _set_sizes(summarizer: Any, task: Task, seed: int, sample: Callable[[Any], Any]) -> tuple[float, float]:
    """Return the mean size of the calibrated joint set, and of the exact region."""
    rng, found = np.random.default_rng(seed), []
    for y in _sized_data(task, seed)[1]:
        fit, (points, shares) = summarizer(y), _points(task, rng, sample(y))
        inside = fit.joint_contour(task.model.space.to_parameters(points)) > 1 - LEVEL
        found.append([shares[inside].sum(), _exact_size(task, y, points, shares)])
    return tuple(np.mean(found, axis=0))


def ours(name: str, seed: int) -> None:
    """Train, audit, and measure the joint sets."""
    task, folder = TASKS[name], Path("runs") / f"{name}-{MINUTES}-{seed}"
    if not (folder / "quality.json").exists():
        imdac.train(task.model, n=1, minutes=MINUTES, output=folder, seed=seed, overwrite=True, progress=False)
    emulator: Any = imdac.load_emulator(folder, task.model)
    started = time.perf_counter()
    audits.show(
        f"{name}, {'several Gaussians' if emulator.has_modes else 'one Gaussian'}",
        imdac.audit(emulator, seed=seed),
        started,
    )
    sample = partial(emulator.sample, covariates=None, n_draws=DRAWS, rng=np.random.default_rng(seed))
    size, exact = _set_sizes(partial(imdac.fit, model=emulator), task, seed, lambda y: sample(y[None, None])[0])
    print(f"{name}: size {size:.3g}; exact {exact:.3g}; ratio {size / exact:.2f}", flush=True)


def _stock_workflow(task: Task, seed: int) -> Any:
    """Train a coupling flow online, on the working scales, with the data through asinh or their logs."""
    from stock import Clock, bayesflow, keras

    keras.utils.set_random_seed(seed)
    rng, clock = np.random.default_rng(seed), Clock(60 * MINUTES)

    def batch(batch_shape: tuple[int, ...]) -> dict[str, Any]:
        thetas = task.model.space.random_shapes(rng, batch_shape[0])
        return {"theta": thetas, "y": _network_input(task, task.model.function(rng, _own(task, thetas), 1))}

    workflow = bayesflow.BasicWorkflow(
        simulator=bayesflow.simulators.LambdaSimulator(batch, is_batched=True),
        inference_network=bayesflow.networks.CouplingFlow(depth=6),
        inference_variables=["theta"],
        inference_conditions=["y"],
        standardize="all",
        optimizer=clock.optimizer,
    )
    workflow.fit_online(
        epochs=10**4, num_batches_per_epoch=100, batch_size=128, callbacks=[clock], verbose=0, keep_optimizer=True
    )
    return workflow


def _network_input(task: Task, y: Any) -> Any:
    return np.log(y) if task.model.name == "predators" else np.arcsinh(y)


def stock(name: str, seed: int) -> None:
    """Stock BayesFlow's 90% intervals and highest-density regions; and the same network through `Posterior`."""
    task, rng = TASKS[name], np.random.default_rng([seed, 2])
    workflow, space = _stock_workflow(task, seed), task.model.space
    theirs = imdac.Posterior.from_bayesflow(workflow)

    def thetas_given(y: Any, count: int = DRAWS) -> Any:
        return np.asarray(theirs.draw(_network_input(task, y), count))

    def log_density(y: Any, thetas: Any) -> Any:
        rows = np.repeat(_network_input(task, y), thetas.shape[1], axis=0)
        return workflow.log_prob({"theta": thetas.reshape(len(rows), -1), "y": rows}).reshape(len(y), -1)

    def coverage(theta: Any, count: int) -> Any:
        y = task.model.function(rng, _own(task, np.tile(theta, (count, 1))), 1)
        draws = thetas_given(y)
        (low, high), logs = (
            np.quantile(draws, [0.05, 0.95], axis=1),
            log_density(y, np.hstack([np.tile(theta, (count, 1, 1)), draws])),
        )
        return np.c_[(low <= theta) & (theta <= high), (logs[:, 1:] <= logs[:, :1]).mean(axis=1) >= 1 - LEVEL].mean(
            axis=0
        )

    values = space.random_shapes(rng, VALUES)
    first = np.array([coverage(theta, AT_EACH) for theta in values])
    row, column = np.unravel_index(first.argmin(), first.shape)
    sizes = []
    for y in _sized_data(task, seed)[1][:, None]:
        draws = thetas_given(y, 1000)
        points, shares = _points(task, rng, draws[0])
        sizes.append(
            shares[
                log_density(y, np.resize(points, (1, POINTS, points.shape[1])))[0, : len(points)]
                > np.quantile(log_density(y, draws), 1 - LEVEL)
            ].sum()
        )
    print(
        f"{name}, stock: mean {first.mean():.1%}; lowest {coverage(values[row], AGAIN)[column]:.1%}; size "
        f"{np.mean(sizes):.3g}",
        flush=True,
    )

    posterior = imdac.Posterior(
        lambda data, count: _own(task, thetas_given(data[:, 0], count)), draws=max(32, 4 * space.n_parameters)
    )
    _through_posterior(task, posterior, values, seed, lambda y: thetas_given(y[None])[0])


def _through_posterior(task: Task, posterior: imdac.Posterior, values: Any, seed: int, sample: Any) -> None:
    from imdac import catalog

    started, summarizer = time.perf_counter(), catalog.resolve(task.model, posterior, {}, n=1)
    layout = study_layout(summarizer, None, 1, None, None, seed)
    auditor = search.Auditor(summarizer, layout, Options(seed=seed), LEVEL, search.usual_targets(summarizer.model))
    first = auditor.measure(values, 4 * AT_EACH, 0).coverage
    row, column = np.unravel_index(first.argmin(), first.shape)
    lowest = auditor.measure(values[[row]], 10 * AGAIN, 1).coverage[0, column]
    size, _ = _set_sizes(partial(imdac.fit, model=task.model, summaries=posterior, seed=seed), task, seed, sample)
    print(
        f"{task.model.name}, calibrated: mean {first.mean():.1%}; lowest {lowest:.1%}; size {size:.3g} "
        f"({time.perf_counter() - started:.0f} s)",
        flush=True,
    )


STUDIES: dict[str, Callable[[int], None]] = {"same": same_as_bayesflows}
for _name in TASKS:
    STUDIES |= {_name: partial(ours, _name), f"{_name}-stock": partial(stock, _name)}

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
