"""Train the tutorial's three models and one with a dozen parameters, test coverage, and set lengths against the bound.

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
from scipy import stats
from validity import LAYOUTS, compare, lengths, verdict

import imdac


def tutorial_models() -> dict[str, Any]:
    """Run the cells of the tutorial that define models, so that these are the very ones that users see."""
    notebook = json.loads((Path(__file__).parents[1] / "notebooks" / "tutorial.ipynb").read_text())
    names: dict[str, Any] = {"np": np, "imdac": imdac}
    for cell in notebook["cells"]:
        if "model" in cell["metadata"].get("tags", []):
            exec("".join(cell["source"]), names)
    return {model.name: model for model in names.values() if isinstance(model, imdac.Simulator)}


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
    models = tutorial_models() | {"dozen": dozen()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(models))
    parser.add_argument("--minutes", type=float, default=4.5)
    parser.add_argument("--reuse", action="store_true", help="test the checkpoints already in runs/")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", imdac.FitWarning)
    for name in arguments.names:
        start, folder = time.perf_counter(), Path("runs") / name
        if not arguments.reuse:
            imdac.train(models[name], minutes=arguments.minutes, output=folder, overwrite=True, progress=False)
            print(f"{name}: trained in {time.perf_counter() - start:.0f} s, quality card included")
        emulator = imdac.load_emulator(folder, models[name])
        verdict(name, [imdac.coverage(emulator, 30, blocks=sizes) for sizes in LAYOUTS])
        if name in INTERIOR:
            truth, bound = INTERIOR[name]
            for copies in (1, 5):
                design = None if models[name].covariates is None else np.tile(models[name].covariates, (copies, 1))
                study = imdac.coverage(emulator, truth, n=200 * copies, covariates=design, levels=[0.9])
                compare(f"  at {truth}, n = {200 * copies}", lengths(study), bound(truth, models[name]) / copies**0.5)
