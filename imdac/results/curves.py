"""A quantile or the mean along one covariate."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from emulators.likelihood.model import RegressionModel
from emulators.models.design import Design
from emulators.models.quantity import Quantity
from imdac.formulas.variables import At, Columns
from imdac.results import quantities
from imdac.results.inference import Inference
from imdac.results.new_group import law_of
from imdac.results.rows import design_for, variables_of
from imdac.runtime.streams import stream

POINTS, PER_PERIOD, MOST_POINTS = 41, 8, 400
"""A curve has this many points or, if it has a season, so many in each period."""
NULLS = 5
"""The null changes slowly along a curve. It is learned at so many points, and each other takes the nearest."""
SIMULATED_POINTS = 9
"""Where the law is known only by its draws, each point needs simulations of its own."""
DRAWS, MOST_DRAWS = 20_000, 1_000_000
"""For the centiles of such a law: at each point, and in all."""


class Path(NamedTuple):
    """Values (k,) of one variable, the others' `held` values (1,), their design, and any notes."""

    name: str
    values: Array
    held: Columns
    design: Design
    notes: list[str]


def path_along(inference: Inference, name: str, at: At, points: int = POINTS) -> Path:
    """Span a variable's range, unless `at` lists its values. The others are held as `at` says, or at typical values."""
    variables = variables_of(inference)
    require_choice("covariate", name, variables.columns)
    own, given = variables.columns[name], variables.given(at)
    cycles = (own.high - own.low) / min(variables.periods.get(name, [np.inf]))
    count = (
        len(own.levels)
        if own.levels
        else int(np.clip(PER_PERIOD * cycles * points / POINTS, points, max(points, MOST_POINTS)))
    )
    distinct = np.unique(own.values)
    values = given.get(name, distinct if len(distinct) < SIMULATED_POINTS else np.linspace(own.low, own.high, count))
    held = {other: value for other, value in (variables.typical() | given).items() if other != name}
    if any(len(value) > 1 for value in held.values()):
        raise InputError(f"In at=, only {name} may have several values.")
    return Path(name, values, held, design_for(inference, held | {name: values}), variables.notes(given))


def intervals_along(inference: Inference, quantity: Quantity, name: str, at: At, level: float) -> tuple[Path, Array]:
    """Return a path, and the estimate and the interval's ends (k, 3) at each of its points."""
    path, model = path_along(inference, name, at), inference.model
    assert isinstance(model, RegressionModel)
    if law_of(model.likelihood(path.design), inference.theta).function(quantity) is None:
        path = path_along(inference, name, at, SIMULATED_POINTS)
    count, is_factor = path.design.n, variables_of(inference).columns[name].levels is not None
    knots = np.unique(np.linspace(0, count - 1, count if is_factor else NULLS).round().astype(int))
    knots = np.argsort(path.values, kind="stable")[knots]
    found, notes = np.empty((count, 3)), dict.fromkeys(path.notes)
    for point in [*knots, *np.setdiff1d(np.arange(count), knots)]:  # a null is learned by the first to ask for it
        like = point if point in knots else knots[np.abs(path.values[knots] - path.values[point]).argmin()]
        marginal = quantities.contour_of(inference, quantity, path.design.take([point]), path.design.take([like]))
        interval, own_notes = marginal.noted_interval(level)
        found[point], notes = (marginal.estimate, *interval), notes | dict.fromkeys(own_notes)
    return path._replace(notes=list(notes)), found


def centiles(inference: Inference, design: Design, probabilities: Array) -> Array:
    """Return the estimated quantiles (probabilities, k) of k rows."""
    assert isinstance(inference.model, RegressionModel)
    law, found = law_of(inference.model.likelihood(design), inference.theta), []
    for probability in probabilities:
        if (function := law.function(Quantity("quantile", float(probability)))) is None:
            count = min(DRAWS, MOST_DRAWS // design.n)
            draws = law.likelihood.draw(stream(0, "tails"), np.tile(inference.theta, (count, 1)))
            return np.nanquantile(draws.reshape(count, design.n, -1)[..., 0], probabilities, axis=0, method="lower")
        found.append(np.reshape(function(inference.theta), -1))
    if law.family.discrete:
        return np.rint(found) + 0.0
    return np.maximum(found, 0 if law.family is not law.likelihood.family else -np.inf)
