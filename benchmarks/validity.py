"""Coverage, interval length and the fit checks' error rates: python benchmarks/validity.py STUDY... [--seed S]"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import exact
import numpy as np
import pandas
from scipy import stats

import imdac
from emulators.models.spline_g_and_k import SplineGAndK
from imdac.studies.study import holm

LAYOUTS = ([30], [50] * 4, [50] * 20, [23, 61, 140])


def verdict(title: str, studies: list[Any]) -> None:
    """Print the coverage test over several studies together."""
    table = pandas.concat([study.table.assign(study=index) for index, study in enumerate(studies)], ignore_index=True)
    valid, large = table[table.method == "valid"], table[table.method == "large-n"]
    failed, at_90 = holm(valid), valid[valid.level == 0.9]
    intervals = at_90[at_90.length.notna()].coverage
    print(
        f"{title}: {len(failed)} of {len(valid)} significantly low; at 90%: intervals' mean {intervals.mean():.1%}, "
        f"lowest {at_90.coverage.min():.1%}, large-n lowest {large[large.level == 0.9].coverage.min():.1%}"
    )
    for row in failed.head(20).itertuples():
        point = studies[row.study].points.iloc[row.point].round(3).to_dict()
        print(f"  study {row.study}, {point}: {row.target} at {row.level} covers {row.coverage:.1%}")


def lengths(study: Any, point: int = 0) -> Any:
    """Return the mean lengths of the valid 90% intervals, by target."""
    rows = study.table.query(f"method == 'valid' and level == 0.9 and point == {point}")
    return rows.set_index("target").length.dropna()


def compare(title: str, measured: Any, reference: Any) -> None:
    """Print lengths, and their ratios to reference lengths."""
    ratios = measured / reference
    each = ", ".join(f"{name} {measured[name]:.3f} ({ratio:.2f})" for name, ratio in ratios.items())
    print(f"{title}: {each}; geometric mean {stats.gmean(ratios):.3f}")


def g_and_k(seed: int) -> None:
    verdict("g-and-k", [imdac.coverage("g-and-k", 30, blocks=sizes, seed=seed) for sizes in LAYOUTS])


def stable(seed: int) -> None:
    for alpha in (0.8, 1.5, 1.9):
        studies = [imdac.coverage("stable", 30, blocks=sizes, alpha=alpha, seed=seed) for sizes in LAYOUTS]
        verdict(f"stable, alpha = {alpha}", studies)


def free_alpha(seed: int) -> None:
    verdict("stable, alpha estimated", [imdac.coverage("stable", 30, blocks=sizes, seed=seed) for sizes in LAYOUTS])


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
    rng, names = np.random.default_rng(seed), [f"b{j}" for j in range(1, 9)]
    shapes = [(0.67, 0.19)] * 3 + [
        (0, 0),
        (-2, 0.5),
        (4.5, 3),
        (1, 4.8),
        (5, -0.5),
        (-5, 5),
        (0.3, -0.3),
        (2, 1),
        (-4, 0),
    ]
    curves = [np.zeros(8), np.sin(np.linspace(0, 2 * np.pi, 8)), *rng.uniform(-2, 2, (10, 8))]
    points = [{"mu": 5, **dict(zip(names, curve)), "g": g, "k": k} for curve, (g, k) in zip(curves, shapes)]
    study = imdac.coverage("spline-g-and-k", points, n=365, replicates=500, seed=seed)
    verdict("spline, n = 365", [study])
    basis = exact.spline_basis(np.linspace(0, 1, 365))
    for curve in curves[:3]:
        covariance = np.linalg.inv(exact.spline_information(0.67, 0.19, basis, curve))[1:-2, 1:-2]
        best, ratios = 2 * exact.Z90 * np.sqrt(np.einsum("ni,ij,nj->n", basis, covariance, basis)), []
        for _ in range(60):
            y = 5 + np.exp(basis @ curve) * exact.g_and_k_quantile(rng.normal(size=365), 0.67, 0.19)
            daily = imdac.fit(y, "spline-g-and-k", time=np.arange(365), seed=seed).scale_curve(0.9)
            ratios.append(np.log(daily.high / daily.low) / best)
        print(f"  median daily interval over the bound, on the log scale: {np.median(ratios):.2f}")


def spline_limits(seed: int) -> None:
    """Where the spline model's calibration holds and where it gives way: gaps, small blocks and extreme curves."""
    rng, points = np.random.default_rng(seed), list[dict[str, float]]()
    contrasts = SplineGAndK().contrasts
    shapes = [
        (5, -0.5),
        (-5, -0.5),
        (3, -0.3),
        (0, -0.5),
        (5, 5),
        (-1.4, 4.7),
        (0, 0),
        (2, 0.5),
        (0, 2),
        (0.7, 0.2),
    ] * 3
    while len(points) < len(shapes):
        curve, (g, k) = rng.uniform(-2, 2, 8), shapes[len(points)]
        if np.abs(curve @ contrasts).max() < 3:
            points.append({"mu": 0, **{f"b{j}": value for j, value in enumerate(curve, 1)}, "g": g, "k": k})
    gap = np.sort(rng.choice(np.r_[0:120, 190:400], 130, replace=False))
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "130 points with a gap": (points, {"time": gap}),
        "800 points": (points, {"n": 800}),
        "365 points in 4 blocks": (points, {"n": 365, "blocks": 4}),
        "365 points, out to the corners of the range": (30, {"n": 365}),
    }
    for title, (truths, layout) in cases.items():
        verdict(title, [imdac.coverage("spline-g-and-k", truths, replicates=400, seed=seed, **layout)])


def large(seed: int) -> None:
    shapes, studies = [(2, 0.5), (0, 0.2)], []
    for n in (10**4, 10**5):
        points = [{"mu": 3, "sigma": 1, "g": g, "k": k} for g, k in shapes]
        studies.append(imdac.coverage("g-and-k", points, n=n, replicates=1000, seed=seed))
        for point, shape in enumerate(shapes):
            compare(
                f"n = {n:,} at {shape}", lengths(studies[-1], point), exact.bound(n * exact.g_and_k_information(*shape))
            )
    verdict("large n", studies)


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
        "spline, n = 365": (seasonal_sample, {"model": "spline-g-and-k", "time": days}),
        "two normals 5 sd apart, n = 400": (lambda: rng.normal(size=400) + 5 * (rng.random(400) < 0.5), {}),
    }
    for title, (sample, options) in cases.items():
        fits = (imdac.fit(sample(), seed=seed, **options) for _ in range(500))
        failed = [[name for name, check in fit.checks.items() if check.warning] for fit in fits]
        counts = dict(Counter(name for names in failed for name in names))
        print(f"{title}: {np.mean([bool(names) for names in failed]):.1%} of 500 fits warn; {counts}")


if __name__ == "__main__":
    STUDIES = {
        study.__name__: study for study in (g_and_k, stable, free_alpha, length, spline, spline_limits, large, checks)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=list(STUDIES))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", imdac.FitWarning)
    for chosen in arguments.studies:
        STUDIES[chosen](arguments.seed)
