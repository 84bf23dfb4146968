"""What the studies share: the figures that Hector, Cella and Martin report, and tables that set ours beside them."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import imdac

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "benchmarks"))
import exact

__all__ = ["LEVELS", "REDUCED", "REPORTED", "beside", "exact", "full_likelihood"]

warnings.simplefilter("ignore", imdac.FitWarning)  # each table prints its fit's warnings
REDUCED = bool(os.environ.get("IMDAC_REDUCED"))
LEVELS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]

# Coverage in percent and mean length times 100, at the levels above.
REPORTED = {
    ("exponential", "coverage", "large-n"): {"rate": [9.18, 19.19, 28.78, 38.29, 47.40, 56.95, 66.19, 75.90, 86.08]},
    ("exponential", "coverage", "valid"): {"rate": [9.79, 20.40, 30.47, 40.46, 50.17, 60.22, 69.91, 79.63, 89.66]},
    ("stable", "coverage", "large-n"): {
        "mu": [4.9, 11.0, 17.2, 22.0, 27.7, 33.4, 39.9, 48.8, 59.3],
        "c": [8.2, 17.9, 26.6, 34.7, 44.9, 55.5, 64.1, 73.9, 85.1],
        "beta": [7.0, 13.7, 19.4, 24.9, 31.0, 36.7, 45.4, 53.9, 64.2],
    },
    ("stable", "coverage", "valid"): {
        "mu": [11.7, 22.4, 32.6, 42.3, 51.7, 61.6, 71.6, 81.2, 90.8],
        "c": [8.9, 20.6, 28.7, 37.4, 49.0, 59.6, 69.3, 78.2, 88.7],
        "beta": [13.3, 23.8, 33.0, 43.8, 52.5, 61.9, 71.4, 81.4, 91.1],
    },
    ("stable", "length", "large-n"): {
        "mu": [0.847, 1.71, 2.6, 3.54, 4.56, 5.69, 7.01, 8.67, 11.1],
        "c": [0.654, 1.32, 2.01, 2.73, 3.52, 4.39, 5.4, 6.68, 8.58],
        "beta": [0.210, 0.423, 0.644, 0.877, 1.13, 1.41, 1.73, 2.15, 2.75],
    },
    ("stable", "length", "valid"): {
        "mu": [1.81, 3.66, 5.52, 7.40, 9.39, 11.7, 14.4, 17.9, 23.0],
        "c": [0.723, 1.47, 2.23, 2.99, 3.84, 4.85, 5.96, 7.33, 9.34],
        "beta": [0.402, 0.805, 1.22, 1.65, 2.11, 2.63, 3.23, 4.01, 5.16],
    },
    ("stable", "coverage", "full likelihood"): {
        "mu": [10.4, 18.8, 27.1, 34.6, 41.7, 50.1, 59.2, 74.3, 87.9],
        "c": [8.32, 19.2, 30.4, 40.7, 50.7, 60.7, 70.9, 80.1, 89.3],
        "beta": [7.91, 18.5, 26.5, 36.6, 46.4, 59.2, 70.4, 79.4, 89.2],
    },
    ("g-and-k", "coverage", "large-n"): {
        "mu": [4.9, 10.2, 16.0, 20.2, 25.4, 32.4, 39.8, 47.8, 60.2],
        "sigma": [4.8, 9.2, 14.3, 19.6, 27.0, 33.3, 41.1, 48.9, 60.2],
        "g": [4.5, 9.4, 14.5, 22.9, 28.8, 35.7, 44.8, 54.0, 65.9],
        "k": [7.0, 13.7, 19.8, 26.4, 33.5, 43.0, 53.4, 65.8, 76.5],
    },
    ("g-and-k", "coverage", "valid"): {
        "mu": [9.8, 19.8, 30.4, 41.1, 52.5, 63.6, 73.9, 82.7, 92.0],
        "sigma": [10.0, 22.1, 33.9, 44.8, 55.8, 65.6, 74.1, 85.0, 93.9],
        "g": [8.2, 19.3, 29.8, 41.3, 52.6, 62.4, 72.0, 81.3, 90.4],
        "k": [10.3, 19.2, 27.5, 37.8, 48.8, 60.8, 71.0, 80.6, 90.6],
    },
    ("g-and-k", "length", "large-n"): {
        "mu": [1.04, 2.11, 3.21, 4.37, 5.63, 7.02, 8.65, 10.7, 13.7],
        "sigma": [2.03, 4.11, 6.25, 8.51, 10.9, 13.7, 16.8, 20.8, 26.7],
        "g": [5.54, 11.2, 17.0, 23.2, 29.8, 37.2, 45.9, 56.7, 72.8],
        "k": [1.77, 3.58, 5.45, 7.41, 9.54, 11.9, 14.7, 18.1, 23.3],
    },
    ("g-and-k", "length", "valid"): {
        "mu": [2.06, 4.21, 6.52, 8.99, 11.6, 14.5, 18.0, 22.6, 29.7],
        "sigma": [4.57, 9.29, 14.1, 19.1, 24.5, 30.5, 37.7, 46.6, 60.5],
        "g": [10.2, 20.8, 31.6, 42.7, 54.0, 66.4, 80.5, 98.4, 125],
        "k": [2.55, 5.13, 7.79, 10.5, 13.5, 16.9, 20.7, 25.5, 33.1],
    },
    ("g-and-k", "coverage", "full likelihood"): {
        "mu": [10.5, 22.0, 32.7, 43.7, 53.3, 63.6, 73.6, 83.4, 90.9],
        "sigma": [12.1, 23.4, 33.9, 42.3, 52.1, 63.6, 72.7, 82.5, 91.5],
        "g": [8.09, 17.8, 28.0, 38.8, 49.5, 59.6, 69.7, 80.8, 89.1],
        "k": [10.1, 20.0, 31.4, 41.1, 52.5, 63.2, 73.1, 82.4, 91.2],
    },
}


def beside(model: str, measure: str, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the paper's rows of "coverage" or "length", each followed by those of our tables, all times 100."""
    rows = {}
    for method in next(iter(tables.values())).method.unique():
        for name, reported in REPORTED[model, measure, method].items():
            rows[method, name, "reported in the paper"] = reported
            for label, table in tables.items():
                rows[method, name, label] = (
                    100 * table[(table.method == method) & (table.target == name)][measure].values
                )
    return pd.DataFrame(rows, index=[f"{level:.0%}" for level in LEVELS]).T.round(1)


def full_likelihood(log_density, samples, truth: dict[str, float], bounds) -> pd.DataFrame:
    """Return the coverage and length of Wald intervals from full-data maximum likelihood, started at the truth."""
    theta, errors, spreads = np.array(list(truth.values()), dtype=float), [], []
    for y in samples:

        def loss(point, y=y):
            return -(log_density((y - point[0]) / point[1], *point[2:]) - np.log(point[1])).sum()

        best, steps = optimize.minimize(loss, theta, bounds=bounds).x, 1e-3 * np.eye(len(theta))
        hessian = [
            [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
            for b in steps
        ]
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() > 0:
            errors.append(np.abs(best - theta))
            spreads.append(np.sqrt(np.diag(np.linalg.inv(hessian)) * 4e-6))
    print(
        f"{len(samples) - len(errors)} of {len(samples)} samples lack positive-definite information, and are left out."
    )
    rows = [
        ("full likelihood", name, np.mean(error <= z * spread), 2 * z * spread.mean())
        for name, error, spread in zip(truth, np.transpose(errors), np.transpose(spreads))
        for z in stats.norm.ppf(0.5 + np.array(LEVELS) / 2)
    ]
    return pd.DataFrame(rows, columns=["method", "target", "coverage", "length"])
