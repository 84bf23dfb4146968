"""Train models as a user would write them, audit each, and set its lengths against exact ones.

python benchmarks/own_models.py [--minutes M] [--reuse] [NAME...]
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import exact
import numpy as np
from audits import audits
from scipy import stats
from validity import compare, lengths

import imdac


def tutorial_models() -> dict[str, Any]:
    """Run the cells of the tutorial that define models, so that these are the very ones that users see."""
    notebook = json.loads((Path(__file__).parents[1] / "notebooks" / "tutorial.ipynb").read_text())
    names: dict[str, Any] = {"np": np, "imdac": imdac}
    for cell in notebook["cells"]:
        if "model" in cell["metadata"].get("tags", []):
            exec("".join(cell["source"]), names)
    return {model.name: model for model in names.values() if isinstance(model, imdac.Simulator)}


def poisson(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return rng.poisson(theta, (len(theta), n))


def poisson_density(y: Any, theta: Any) -> Any:
    return stats.poisson.logpmf(y, theta)


def mean_count(block: Any) -> Any:
    return block.mean(), len(block) / block.mean()


def lognormal(rng: np.random.Generator, theta: Any, n: int) -> Any:
    return theta[:, 1:] * np.exp(theta[:, :1] * rng.normal(size=(len(theta), n)))


def mixture(rng: np.random.Generator, theta: Any, n: int) -> Any:
    weight, first, second = theta.T[:, :, None]
    return np.where(rng.random((len(theta), n)) < weight, first, second) + rng.normal(size=(len(theta), n))


PLAIN_MODELS = [
    imdac.Simulator("poisson", poisson, {"rate": (0.01, 50)}, log_density=poisson_density),
    imdac.Simulator("lognormal", lognormal, {"s": (0.1, 2.5), "scale": (0.01, 1000)}),
    imdac.Simulator("mixture", mixture, {"weight": (0.1, 0.9), "first": (-3, 0), "second": (0, 3)}),
]


def against_garwood(model: Any, **options: Any) -> None:
    """Print the largest ratio of mean lengths to those of Garwood's exact interval, over the rates, at n = 50."""
    rates, totals = np.geomspace(0.01, 50, 14), np.arange(3500)
    exact_lengths = (stats.gamma.ppf(0.95, totals + 1) - np.nan_to_num(stats.gamma.ppf(0.05, totals))) / 50
    expected = stats.poisson.pmf(totals, 50 * rates[:, None]) @ exact_lengths
    study = imdac.coverage(model, [{"rate": rate} for rate in rates], n=50, levels=[0.9], **options)
    ratios = study.table.query("method == 'valid'").length.to_numpy() / expected
    print(f"  over Garwood's: {ratios.min():.2f} to {ratios.max():.2f}, at rate {rates[ratios.argmax()]:.3g}")


def against_exact_lognormal(emulator: Any) -> None:
    """Print the largest ratios of mean lengths to the chi-square and Student intervals', over a grid, at n = 200."""
    points = [{"s": s, "scale": scale} for s in (0.1, 0.3, 1, 2.5) for scale in (0.01, 0.1, 3, 100, 1000)]
    study, ratios = imdac.coverage(emulator, points, n=200, levels=[0.9], replicates=400), []
    for index, point in enumerate(points):
        s, scale = point.values()
        for_s = -s * np.diff(np.sqrt(199 / stats.chi2.ppf([0.05, 0.95], 199)))[0]
        for_scale = 2 * scale * np.exp(s**2 / 400) * np.sinh(stats.t.ppf(0.95, 199) * s / np.sqrt(200))
        ratios.append(lengths(study, index).to_numpy() / [for_s, for_scale])
    print("  over the exact intervals, at most: s {:.2f}, scale {:.2f}".format(*np.max(ratios, axis=0)))


def dozen() -> Any:
    """Return six independent normals with unknown means and standard deviations."""

    def simulate(rng: np.random.Generator, theta: Any, n: int) -> Any:
        return theta[:, None, :6] + theta[:, None, 6:] * rng.normal(size=(len(theta), n, 6))

    ranges = {f"mean{j}": (-2.0, 2.0) for j in range(6)} | {f"sd{j}": (0.5, 2.0) for j in range(6)}
    return imdac.Simulator("dozen", simulate, parameters=ranges)


def dozen_bound(truth: dict[str, float], model: Any) -> Any:
    variances = np.array(list(truth.values()))[6:] ** 2
    return exact.bound(200 * np.diag(np.r_[1 / variances, 2 / variances]))


def counts_bound(truth: dict[str, float], model: Any) -> Any:
    def log_density(theta: Any) -> Any:
        return stats.nbinom.logpmf(np.arange(2000), 1 / theta[1], 1 / (1 + theta[0] * theta[1]))

    theta = np.array(list(truth.values()))
    return exact.bound(200 * exact.information(log_density, theta, np.exp(log_density(theta))))


def regression_bound(truth: dict[str, float], model: Any) -> Any:
    theta, x = np.array(list(truth.values())), model.covariates
    errors = stats.t.ppf((np.arange(4000) + 0.5) / 4000, 1 / theta[2])
    y = theta[0] + theta[1] * x + theta[3] * errors

    def log_density(theta: Any) -> Any:
        return stats.t.logpdf(y, 1 / theta[2], theta[0] + theta[1] * x, theta[3])

    return exact.bound(exact.information(log_density, theta, np.full(y.shape, 1 / 4000)))


INTERIOR = {
    "counts": ({"mean": 8.0, "dispersion": 0.6}, counts_bound),
    "regression": ({"intercept": 1.0, "slope": -0.7, "tail": 0.25, "scale": 1.2}, regression_bound),
    "dozen": ({f"mean{j}": 0.3 for j in range(6)} | {f"sd{j}": 1.1 for j in range(6)}, dozen_bound),
}

if __name__ == "__main__":
    models = {model.name: model for model in (*PLAIN_MODELS, dozen())} | tutorial_models()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(models))
    parser.add_argument("--minutes", type=float, default=5.0)
    parser.add_argument("--reuse", action="store_true", help="test the checkpoints already in runs/")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", imdac.FitWarning)
    for name in arguments.names:
        start, folder = time.perf_counter(), Path("runs") / name
        if not arguments.reuse:
            imdac.train(models[name], minutes=arguments.minutes, output=folder, overwrite=True, progress=False)
            print(f"{name}: trained in {time.perf_counter() - start:.0f} s, quality card included")
        emulator = imdac.load_emulator(folder, models[name])
        audits(emulator, [{"n": 50 if name == "poisson" else 200}], 0)
        if name == "poisson":
            against_garwood(emulator)
            for summaries in (mean_count, "mle"):
                audits(models[name], [{"n": 50}], 0, summaries=summaries)
                against_garwood(models[name], summaries=summaries)
        if name == "lognormal":
            against_exact_lognormal(emulator)
        if name in INTERIOR:
            truth, bound = INTERIOR[name]
            study = imdac.coverage(emulator, truth, n=200, levels=[0.9], replicates=300)
            compare(f"  at {truth}, n = 200", lengths(study), bound(truth, models[name]))
