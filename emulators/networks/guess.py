"""A robust linear regression that also predicts the size of its own errors. Its forward pass is a released format."""

import numpy as np

from emulators.arrays import Array, Weights, namespace

ROUNDS = 12
DEGREES = 4
"""Errors are weighted as Student's t with these degrees of freedom, so that a few wild ones do not steer the fit."""
FAR = 10
"""Inputs are cut at this many standard deviations."""
RIDGE = 1e-14
"""Relative to each input's sum of squares: just enough for inputs that repeat each other."""
SPREAD_PER_LOG_MEAN = 1.89
"""A normal error's standard deviation, over the geometric mean of its size."""


def _design(fitted: Weights, inputs: Array) -> Array:
    xp = namespace(inputs)
    standard = xp.clip((inputs - fitted["centre"]) / fitted["scale"], -FAR, FAR)
    return xp.concatenate([xp.ones((len(inputs), 1)), standard], axis=1)


def predict(fitted: Weights, inputs: Array) -> tuple[Array, Array]:
    """Return the prediction and its standard error (m, p), for inputs (m, f)."""
    xp, design = namespace(inputs), _design(fitted, inputs)
    log_spread = xp.clip(design @ fitted["spreads"], fitted["limits"][0], fitted["limits"][1])
    return design @ fitted["slopes"], SPREAD_PER_LOG_MEAN * xp.exp(log_spread)


def _least_squares(design: Array, target: Array, weights: Array) -> Array:
    gram = design.T @ (weights[:, None] * design)
    gram += np.diag(RIDGE * np.diag(gram) + 1e-300)
    return np.linalg.solve(gram, design.T @ (weights * target))


def fit(inputs: Array, target: Array) -> Weights:
    """Regress a target (m, p) on inputs (m, f), and the log size of the errors too; each reweights the other."""
    fitted = {"centre": inputs.mean(axis=0), "scale": np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)}
    design, equal = _design(fitted, inputs), np.ones(len(inputs))
    columns = []
    for values in target.T:
        weights = equal
        for _ in range(ROUNDS):
            slopes = _least_squares(design, values, weights)
            errors = np.abs(values - design @ slopes) + 1e-12 * np.ptp(values) + 1e-100
            spreads = _least_squares(design, np.log(errors), equal)
            limits = np.quantile(design @ spreads, [0.005, 0.995])
            spread = SPREAD_PER_LOG_MEAN * np.exp(np.clip(design @ spreads, *limits))
            weights = 1 / (DEGREES * spread**2 + errors**2)
        columns.append((slopes, spreads, limits))
    return fitted | {
        name: np.stack(parts, axis=1) for name, parts in zip(("slopes", "spreads", "limits"), zip(*columns))
    }
