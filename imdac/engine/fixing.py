"""Holding some parameters at known values: the working likelihood is conditioned on them.

Each simulated data set is conditioned on its own true values, so the null is that of the conditioned ranking. What is
held keeps a sliver of its variance, so that every matrix can still be inverted, and the supremum does not move it.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array, apply, transpose
from emulators.errors import InputError, require_choice
from emulators.models.model import Model
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import Simulated
from imdac.engine.statistics import named

Fixed = Sequence[tuple[str, float]]
SLIVER = 1e-6
STEPS = 4
"""Of Gauss and Newton, for a parameter that is not linear in theta. Each also stops at the ranges."""


def checked(model: Model, fixed: Any) -> tuple[tuple[str, float], ...]:
    """Return `fixed=` as pairs, in the model's order."""
    if fixed is None:
        return ()
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict, such as {{'g': 0}}, not {type(fixed).__name__}.")
    for name, value in fixed.items():
        require_choice("parameter", name, model.features)
        feature = model.features[name]
        working = float(feature.unreport(np.asarray(float(value)))) if isinstance(value, Real) else np.nan
        if not (np.isfinite(working) and feature.bounds[0] <= working <= feature.bounds[1]):
            low, high = feature.report(np.array(feature.bounds))
            raise InputError(f"{name} must be fixed at a number in its range, {low:g} to {high:g}; got {value!r}.")
        if not feature.follows_units:
            raise InputError(
                f'{name} cannot be fixed here, since it changes with the units. Set parameterization="S0".'
            )
    if len(fixed) >= model.n_parameters:
        raise InputError("Every parameter is fixed, so nothing is left to fit. To test those values, use fit.test.")
    return tuple((name, float(fixed[name])) for name in model.features if name in fixed)


def working_values(model: Model, fixed: Fixed) -> Array:
    """Return the values (k,) on their working scales."""
    return np.array([model.features[name].unreport(np.asarray(value)) for name, value in fixed], dtype=float)


def conditioned(model: Model, fixed: Fixed, pooled: Pooled, values: Array | None = None) -> Pooled:
    """Condition on the fixed parameters: at their values, or at others (r, k) on their working scales."""
    if not fixed:
        return pooled
    statistic, (estimate, covariance, _) = named(model, [name for name, _ in fixed]), pooled
    values, theta = working_values(model, fixed) if values is None else values, estimate
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            top, gradient, bottom, bottom_gradient = statistic.linearized(pooled._replace(estimate=theta))
            gradient = gradient - values[..., None] * bottom_gradient
            gaps = top - values * bottom + apply(gradient, estimate - theta)
            spread = np.nan_to_num(gradient @ covariance @ transpose(gradient)) + 1e-300 * np.eye(len(fixed))
            gain = covariance @ transpose(gradient) @ np.linalg.inv(spread * (1 + 1e-12 * np.eye(len(fixed))))
            theta = model.constrained(np.clip(estimate - apply(gain, gaps), *model.bounds))
        for column, feature in enumerate(statistic.features):
            if feature.coordinate is not None:
                theta[:, feature.coordinate] = values[..., column]
        narrower = covariance - (1 - SLIVER) * gain @ gradient @ covariance
    narrower = (narrower + transpose(narrower)) / 2
    return Pooled(theta, narrower, narrower)


def conditioned_simulations(model: Model, fixed: Fixed, simulated: Simulated) -> Simulated:
    """Condition each simulated data set on its own true values."""
    if not fixed:
        return simulated
    values = named(model, [name for name, _ in fixed]).truth(simulated.theta)
    pooled, moved = (each and conditioned(model, fixed, each, values) for each in (simulated.pooled, simulated.moved))
    return simulated._replace(pooled=pooled, moved=moved)  # type: ignore[arg-type]


def at_fixed_values(model: Model, fixed: Fixed, box: Array, shapes: Array) -> Array:
    """Put shapes (m, d) at the fixed values, or as near as a box (2, p) allows. No run is then spent elsewhere."""
    if not fixed:
        return shapes
    theta = model.standard(shapes)
    for (name, _), value in zip(fixed, working_values(model, fixed)):
        if (coordinate := model.features[name].coordinate) is not None:
            theta[:, coordinate] = np.clip(value, *box[:, coordinate])
    return model.nearest_allowed(theta[:, model.n_equivariant :])


def holding(model: Model, fixed: Fixed) -> Model:
    """Return the model whose fixed parameters range over one value each."""
    if not fixed:
        return model
    held, features = copy.copy(model), dict(model.features)
    for (name, _), value in zip(fixed, working_values(model, fixed).tolist()):
        features[name] = replace(features[name], bounds=(value, value), identified=False)
    held.features = features
    return held
