"""Emulated likelihoods, against exact ones: python benchmarks/likelihoods.py STUDY... [--seed S]

A simulator's study trains into runs/, and uses what is there already. `choices` needs IMDAC_TEST_DATA.
"""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import audits
import command
import exact
import numpy as np
import wiener
from hypothesis_tests import show_whole_fits
from questions import Setting
from scipy import stats

import imdac
from imdac.engine.ranking import targets

MINUTES = float(os.environ.get("IMDAC_MINUTES", "4"))
CAP = 3_000_000


class Case(NamedTuple):
    """A simulator, its exact log density `(y, *parameters)`, and the true values at which lengths are measured."""

    model: imdac.Simulator
    log_density: Callable[..., Any]
    truths: list[tuple[float, ...]]


def _counts(rng: np.random.Generator, theta: Any, n: int) -> Any:
    mean, size = theta.T[..., None]
    return rng.negative_binomial(size, size / (size + mean), (len(theta), n))


def _shares(rng: np.random.Generator, theta: Any, n: int) -> Any:
    mean, precision = theta.T[..., None]
    return rng.beta(mean * precision, (1 - mean) * precision, (len(theta), n))


def _detected(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return np.maximum(rng.lognormal(theta[:, :1], theta[:, 1:], (len(theta), n)), 0.5)


def _detected_density(y: Any, m: float, s: float) -> Any:
    return np.where(y == 0.5, stats.norm.logcdf(np.log(0.5), m, s), stats.lognorm.logpdf(y, s, scale=np.exp(m)))


CASES = {
    "diffusion": Case(
        imdac.Simulator("diffusion", wiener.simulate, wiener.RANGES),
        wiener.log_density,
        [(0.6, 1.8, 0.45, 0.35), (-1.5, 1.1, 0.6, 0.6)],
    ),
    "counts": Case(
        imdac.Simulator("counts", _counts, {"mean": (0.2, 100), "size": (0.3, 30)}),
        lambda y, mean, size: stats.nbinom.logpmf(y, size, size / (size + mean)),
        [(2.0, 1.5), (30.0, 5.0)],
    ),
    "shares": Case(
        imdac.Simulator("shares", _shares, {"mean": (0.1, 0.9), "precision": (3, 100)}),
        lambda y, mean, precision: stats.beta.logpdf(y, mean * precision, (1 - mean) * precision),
        [(0.3, 8.0), (0.7, 40.0)],
    ),
    "detected": Case(
        imdac.Simulator("detected", _detected, {"m": (-1.5, 2), "s": (0.3, 2)}),
        _detected_density,
        [(-0.5, 1.0), (1.0, 0.6)],
    ),
}


def trained(name: str, seed: int, kind: str = "likelihood", cap: int | None = None) -> Any:
    """Return a case's emulator, and train it if it is not there."""
    folder, model = Path("runs") / f"{name}-{kind}-{cap or MINUTES}-{seed}", CASES[name].model
    if not (folder / "manifest.json").exists():
        budget: dict[str, Any] = {"simulations": cap} if cap else {"minutes": MINUTES}
        imdac.train(model, kind=kind, output=folder, seed=seed, overwrite=True, **budget)
    return imdac.load_emulator(folder, model)


def _draw(case: Case, rng: np.random.Generator, truth: tuple[float, ...], n: int) -> Any:
    return case.model.function(rng, np.array([truth]), n)[0]  # type: ignore[index]


def _at(case: Case, y: Any, theta: Any) -> Any:
    return case.log_density(y, *theta)


def lengths(name: str, emulator: Any, seed: int, sizes: dict[int, int]) -> None:
    """Print mean lengths of 90% intervals over the bound, from so many fits at each size."""
    case, rng = CASES[name], np.random.default_rng(seed)
    for truth in case.truths:
        many = _draw(case, rng, truth, 200_000)
        one = exact.information(partial(_at, case, many), np.array(truth), 1 / len(many), 1e-5)
        for n, count in sizes.items():
            fits = [imdac.fit(_draw(case, rng, truth, n), emulator, seed=seed) for _ in range(count)]
            found = np.mean([[np.ptp(fit.interval(each, 0.9)) for each in fit.estimate] for fit in fits], axis=0)
            valid = sum(fit.status == "valid" for fit in fits)
            print(
                f"{emulator} at {truth}, n = {n}: {(found / exact.bound(n * one)).round(2)}, {valid} of {count} valid",
                flush=True,
            )


def measure(name: str, kind: str, cap: int | None, seed: int) -> None:
    """Lengths at n = 300 and 20,000."""
    lengths(name, trained(name, seed, kind, cap), seed, {300: 10, 20_000: 2})


def audit(name: str, kind: str, cap: int | None, seed: int) -> None:
    """The lowest coverage at n = 300."""
    emulator, started = trained(name, seed, kind, cap), time.perf_counter()
    audits.show(f"{emulator}, n = 300", imdac.audit(emulator, n=300, seed=seed), started)


def many_rows(name: str, seed: int) -> None:
    """Coverage at n = 20,000, where the network's own bias counts."""
    case, emulator = CASES[name], trained(name, seed)
    truth = dict(zip(case.model.links, case.truths[0]))
    table = imdac.coverage(emulator, truth, n=20_000, levels=[0.9], replicates=500, seed=seed).table
    print(f"{emulator}, n = 20,000:", table[table.method == "valid"].set_index("target").coverage.round(3).to_dict())


def corner(seed: int) -> None:
    """The diffusion at n = 300, where nearly every choice is the same: tests at the truth, and then whole fits."""
    emulator, case = trained("diffusion", seed), CASES["diffusion"]
    for values in ((3, 3, 0.5, 0.35), (2.8, 2.8, 0.65, 0.6)):
        truth = dict(zip(case.model.links, values))
        setting = Setting(imdac.fit(_draw(case, np.random.default_rng(seed), values, 300), emulator, seed=seed), seed)
        print(truth, setting.coverage(truth, {"joint": targets.joint(setting.model.space)}, 600), flush=True)
    show_whole_fits("diffusion", setting, truth, 40)


def choices(seed: int) -> None:
    """Participant 5's drift on the conflict, beside the exact estimates."""
    emulator = trained("diffusion", seed)
    path = Path(os.environ["IMDAC_TEST_DATA"]) / "cavanagh_theta_nn.csv"
    frame, started = imdac.read_frame(path, where="participant_id=5"), time.perf_counter()
    fit = imdac.fit(frame, emulator, formula="rt + response ~ conf", seed=seed)
    print(fit, f"\n{time.perf_counter() - started:.1f} s")
    for name, value in zip(fit.estimate, (0.28, 0.68, 1.80, 0.448, 0.348)):
        print(f"{name} holds {value}: {fit.interval(name)[0] < value < fit.interval(name)[1]}")


def stable(seed: int) -> None:
    """Lengths over the bound, in S1 with alpha estimated; and coverage at n = 10,000."""
    rng = np.random.default_rng(seed)
    for beta, alpha in ((0.3, 1.5), (-0.5, 1.8), (0.0, 0.8)):
        one = exact.stable_information(0, 1, beta, alpha)
        for n, summaries in ((10**4, None), (10**4, "moments"), (10**5, None), (10**5, "moments")):
            samples = [
                stats.levy_stable.rvs(alpha, beta, size=n, random_state=rng) for _ in range(4 if n < 10**5 else 1)
            ]
            fits = [imdac.fit(y, "stable", summaries=summaries, seed=seed) for y in samples]
            found = np.mean([[np.ptp(fit.interval(each, 0.9)) for each in fit.estimate] for fit in fits], axis=0)
            print(
                f"{beta, alpha}, n = {n}, {summaries or 'likelihood'}: {(found / exact.bound(n * one)).round(2)}",
                flush=True,
            )


def stable_coverage(seed: int) -> None:
    """Coverage at n = 10,000: inside the range, near alpha = 2, and at beta = 1."""
    truths = [
        {"mu": 0, "c": 1, "beta": beta, "alpha": alpha} for beta, alpha in ((0.3, 1.5), (0, 1.97), (1, 1.3), (1, 0.7))
    ]
    table = imdac.coverage("stable", truths, n=10**4, levels=[0.9], replicates=600, seed=seed).table
    print(table[table.method == "valid"].pivot_table("coverage", "point", "target").round(3))


STUDIES: dict[str, Callable[[int], None]] = {
    study.__name__: study for study in (corner, choices, stable, stable_coverage)
}
for _name in CASES:
    STUDIES |= {f"{_name}-train": partial(trained, _name), f"{_name}-large": partial(many_rows, _name)}
    for _label, _how in {"": ("likelihood", None), "-block": ("block", None), "-capped": ("likelihood", CAP)}.items():
        STUDIES[_name + _label] = partial(measure, _name, *_how)
        STUDIES[f"{_name}{_label}-audit"] = partial(audit, _name, *_how)

if __name__ == "__main__":
    command.run(__doc__, STUDIES)
