"""Holding some parameters at known values: the ranking is conditioned on them.

Each simulated data set is conditioned on its own true values, so the null is that of the conditioned ranking.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from emulators.models.model import Model
from emulators.models.space import ParameterSpace
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import named

Fixed = Sequence[tuple[str, float]]
AnyRanking = TypeVar("AnyRanking", bound=Ranking)


def as_pairs(space: ParameterSpace, given: Any, argument: str) -> tuple[tuple[str, float], ...]:
    """Return an argument that is a dict of parameters' values as pairs, in the model's order."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict, such as {{'g': 0}}, not {type(given).__name__}.")
    for name, value in given.items():
        require_choice("parameter", name, space.features)
        feature = space.features[name]
        working = float(feature.unreport(np.asarray(float(value)))) if isinstance(value, Real) else np.nan
        if not (np.isfinite(working) and feature.bounds[0] <= working <= feature.bounds[1]):
            low, high = feature.report(np.array(feature.bounds))
            raise InputError(
                f"In {argument}=, {name} must be a number in its range, {low:g} to {high:g}; got {value!r}."
            )
    return tuple((name, float(given[name])) for name in space.features if name in given)


def checked(space: ParameterSpace, fixed: Any) -> tuple[tuple[str, float], ...]:
    """Return `fixed=` as pairs, in the model's order."""
    pairs = as_pairs(space, fixed, "fixed")
    for name, _ in pairs:
        if not space.features[name].follows_units:
            raise InputError(
                f'{name} cannot be fixed here, since it changes with the units. Set parameterization="S0".'
            )
    if len(pairs) >= space.n_parameters:
        raise InputError("Every parameter is fixed, so nothing is left to fit. To test those values, use fit.test.")
    return pairs


def working_values(space: ParameterSpace, fixed: Fixed) -> Array:
    """Return the values (k,) on their working scales."""
    return np.array([space.features[name].unreport(np.asarray(value)) for name, value in fixed], dtype=float)


def conditioned(space: ParameterSpace, fixed: Fixed, ranking: AnyRanking) -> AnyRanking:
    """Condition a ranking on the fixed values."""
    if not fixed:
        return ranking
    return ranking.conditioned(named(space, [name for name, _ in fixed]), working_values(space, fixed))


def at_fixed_values(space: ParameterSpace, fixed: Fixed, box: Array, shapes: Array) -> Array:
    """Put shapes (m, d) at the fixed values, or as near as a box (2, p) allows. No run is then spent elsewhere."""
    if not fixed:
        return shapes
    theta = space.standard_theta(shapes)
    for (name, _), value in zip(fixed, working_values(space, fixed)):
        if (coordinate := space.features[name].coordinate) is not None:
            theta[:, coordinate] = np.clip(value, *box[:, coordinate])
    return space.nearest_allowed(theta[:, space.n_equivariant :])


def holding(model: Model, fixed: Fixed) -> Model:
    """Return the model whose fixed parameters range over one value each."""
    if not fixed:
        return model
    space = model.space
    for (name, _), value in zip(fixed, working_values(space, fixed).tolist()):
        space = space.amended(name, bounds=(value, value), identified=False)
    return model.with_space(space)
