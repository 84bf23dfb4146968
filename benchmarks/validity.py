"""Mean coverage, interval length and the fit checks' error rates: python benchmarks/validity.py STUDY... [--seed S]"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import command
import exact
import numpy as np
from scipy import stats

import imdac


def lengths(study: Any, point: int = 0) -> Any:
    """Return the mean lengths of the valid 90% intervals, by target."""
    rows = study.table.query(f"method == 'valid' and level == 0.9 and point == {point}")
    return rows.set_index("target").length.dropna()


def compare(title: str, measured: Any, reference: Any) -> None:
    """Print lengths, and their ratios to reference lengths."""
    ratios = measured / reference
    each = ", ".join(f"{name} {measured[name]:.3f} ({ratio:.2f})" for name, ratio in ratios.items())
    print(f"{title}: {each}; geometric mean {stats.gmean(ratios):.3f}")


def mean_coverage(seed: int) -> None:
    rng = np.random.default_rng(seed)
    points = [{"mu": 0, "sigma": 1, "g": g, "k": k} for g, k in rng.uniform([-5, -0.5], [5, 5], (60, 2))]
    for sizes in ([30], [200], [50] * 4, [50] * 20):
        table = imdac.coverage("g-and-k", points, blocks=sizes, levels=[0.9], replicates=200, seed=seed).table
        intervals = table.query("method == 'valid' and target != 'joint'")
        print(f"g-and-k, {len(sizes)} x {sizes[0]}: 90% intervals cover {intervals.coverage.mean():.1%} on average")


def length(seed: int) -> None:
    settings: dict[str, Any] = {"blocks": [50] * 4, "levels": [0.9], "replicates": 2000, "seed": seed}
    measured = lengths(imdac.coverage("g-and-k", {"mu": 3, "sigma": 1, "g": 2, "k": 0.5}, **settings))
    compare("g-and-k against the paper", measured, [0.297, 0.605, 1.25, 0.331])
    compare("g-and-k against the bound", measured, exact.bound(200 * exact.g_and_k_information(2, 0.5)))
    measured = lengths(imdac.coverage("stable", {"mu": 0, "c": 0.5, "beta": 0}, alpha=1.5, **settings))
    compare("stable against the bound", measured, exact.bound(200 * exact.stable_information(0, 0.5, 0, 1.5)[:3, :3]))
    study = imdac.coverage("stable", {"mu": 0, "c": 1, "beta": 0.3, "alpha": 1.5}, n=1000, levels=[0.9], seed=seed)
    compare("alpha estimated, n = 1,000", lengths(study), exact.bound(1000 * exact.stable_information(0, 1, 0.3, 1.5)))


def spline(seed: int) -> None:
    basis = exact.spline_basis(np.linspace(0, 1, 365))
    curves = {
        "flat": np.zeros(8),
        "a wave": np.sin(np.linspace(0, 2 * np.pi, 8)),
        "uneven": 1.5 * np.cos(2 * np.arange(8)),
    }
    for title, curve in curves.items():
        truth = {"mu": 5, **{f"b{j}": value for j, value in enumerate(curve, 1)}, "g": 0.7, "k": 0.2}
        measured = lengths(
            imdac.coverage("spline-g-and-k", truth, n=365, summaries="moments", levels=[0.9], replicates=500, seed=seed)
        )
        information = exact.spline_information(0.7, 0.2, basis, curve)
        compare(f"spline, {title}", measured[["mu", "g", "k"]], exact.bound(information)[[0, -2, -1]])
        tenths, covariance = exact.spline_basis(np.linspace(0, 1, 11)), np.linalg.inv(information)[1:-2, 1:-2]
        best = 2 * exact.Z90 * np.sqrt(np.einsum("ni,ij,nj->n", tenths, covariance, tenths))
        print(
            f"  log scale over the bound, median over time: {np.median(measured.filter(like='log scale') / best):.2f}"
        )


def large(seed: int) -> None:
    shapes = [(2, 0.5), (0, 0.2)]
    for n in (10**4, 10**5):
        points = [{"mu": 3, "sigma": 1, "g": g, "k": k} for g, k in shapes]
        study = imdac.coverage("g-and-k", points, n=n, levels=[0.9], replicates=300, seed=seed)
        for point, shape in enumerate(shapes):
            compare(f"n = {n:,} at {shape}", lengths(study, point), exact.bound(n * exact.g_and_k_information(*shape)))
        print(f"  lowest coverage {study.table[study.table.method == 'valid'].coverage.min():.1%}")


def checks(seed: int) -> None:
    rng, days = np.random.default_rng(seed), np.arange(365)

    def g_and_k_sample(n: int) -> Any:
        return exact.g_and_k_quantile(rng.normal(size=n), rng.uniform(-5, 5), rng.uniform(-0.5, 5))

    def stable_sample() -> Any:
        return stats.levy_stable.rvs(rng.uniform(0.6, 2), rng.uniform(-1, 1), size=200, random_state=rng)

    def seasonal_sample() -> Any:
        return np.exp(exact.spline_basis(days / 364) @ rng.uniform(-1, 1, 8)) * g_and_k_sample(365)

    cases: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
        "g-and-k, 1 x 30": (lambda: g_and_k_sample(30), {}),
        "g-and-k, 4 x 50": (lambda: g_and_k_sample(200), {"blocks": 4}),
        "stable, 4 x 50": (stable_sample, {"model": "stable", "blocks": 4}),
        "exponential, 3 x 10": (lambda: rng.exponential(size=30), {"model": "exponential", "blocks": 3}),
        "spline, n = 365": (seasonal_sample, {"model": "spline-g-and-k", "summaries": "moments", "time": days}),
        "two normals 5 sd apart, n = 400": (lambda: rng.normal(size=400) + 5 * (rng.random(400) < 0.5), {}),
    }
    for title, (sample, options) in cases.items():
        fits = (imdac.fit(sample(), seed=seed, **options) for _ in range(500))
        failed = [[name for name, check in fit.checks.items() if check.warning] for fit in fits]
        counts = dict(Counter(name for names in failed for name in names))
        print(f"{title}: {np.mean([bool(names) for names in failed]):.1%} of 500 fits warn; {counts}")


if __name__ == "__main__":
    STUDIES = {study.__name__: study for study in (mean_coverage, length, spline, large, checks)}
    command.run(__doc__, STUDIES)
