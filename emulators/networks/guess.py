"""A robust linear regression that also predicts the size of its own errors. Its forward pass is a released format."""

import numpy as np

from emulators.arrays import Array, Weights, namespace

ROUNDS = 14
DEGREES = 4
"""Errors are weighted as Student's t with these degrees of freedom, so that a few wild ones do not steer the fit."""
FAR = 10
"""Inputs are cut at this many standard deviations."""
RIDGE, SPREAD_RIDGE = 1e-14, 1e-4
"""Relative to each input's sum of squares. The prediction must be exact where it can; its error need not be."""
FLOOR = 0.3
HEAVIEST = 0.15
"""This share of the last round's standard error is added to each error before its logarithm, and this share of the
data all get the same, largest weight. Otherwise a few points that happen to be fitted exactly would take over."""


def _design(fitted: Weights, inputs: Array) -> Array:
    xp = namespace(inputs)
    standard = xp.clip((inputs - fitted["centre"]) / fitted["scale"], -FAR, FAR)
    return xp.concatenate([xp.ones((len(inputs), 1)), standard], axis=1)


def predict(fitted: Weights, inputs: Array) -> tuple[Array, Array]:
    """Return the prediction and its standard error (m, p), for inputs (m, f)."""
    xp, design = namespace(inputs), _design(fitted, inputs)
    log_spread = xp.clip(design @ fitted["spreads"], fitted["limits"][0], fitted["limits"][1])
    return design @ fitted["slopes"], xp.exp(log_spread)


def _least_squares(design: Array, target: Array, weights: Array, ridge: float) -> Array:
    gram = design.T @ (weights[:, None] * design)
    gram += np.diag(ridge * np.diag(gram) + 1e-300)
    return np.linalg.solve(gram, design.T @ (weights * target))


def fit(inputs: Array, target: Array) -> Weights:
    """Regress a target (m, p) on inputs (m, f), and the log size of the errors too; each reweights the other."""
    fitted = {"centre": inputs.mean(axis=0), "scale": np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)}
    design, equal = _design(fitted, inputs), np.ones(len(inputs))
    columns = []
    for values in target.T:
        weights, spread = equal, None
        for _ in range(ROUNDS):
            slopes = _least_squares(design, values, weights, RIDGE)
            errors = np.abs(values - design @ slopes) + 1e-12 * np.ptp(values) + 1e-100
            log_errors = np.log(errors + FLOOR * (np.median(errors) if spread is None else spread))
            spreads = _least_squares(design, log_errors - log_errors.mean(), equal, SPREAD_RIDGE)
            spreads[0] += log_errors.mean()
            limits = np.quantile(design @ spreads, [0.01, 0.995])
            spread = np.exp(np.clip(design @ spreads, *limits))
            weights = 1 / (DEGREES * np.maximum(spread, np.quantile(spread, HEAVIEST)) ** 2 + errors**2)
        columns.append((slopes, spreads, limits))
    return fitted | {
        name: np.stack(parts, axis=1) for name, parts in zip(("slopes", "spreads", "limits"), zip(*columns))
    }
