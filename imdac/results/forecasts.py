"""Intervals for observations to come: a mixture of their laws, over the plausible thetas."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from emulators.likelihood.dependence import PARTIAL_CORRELATION, WILDEST, scores_ahead
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.zeros import WithZeros
from emulators.models.design import Design
from emulators.models.family import ContinuousFamily
from emulators.models.protocols import Forecasts
from emulators.models.sampling import draw_observations, even_scores, require_one_distribution
from imdac.results.inference import Inference
from imdac.results.prediction import plausible_thetas, successes
from imdac.runtime.streams import stream

SIDES = ("both", "lower", "upper")
MOST_STEPS = 10_000
THETAS = 2000
"""A prediction mixes the distributions at this many values of theta, unless the model asks for another number."""
DRAWS, IN_THE_TAIL, MOST_DRAWS = 200_000, 1000, 20_000_000
"""With so many draws beyond an end, its chance is right to 3% of itself."""
FULL_STEPS, LEAST_SHARE = 6, 1 / 25
"""A forecast of more steps than this shares out their draws, but each keeps this share at least."""
REMEMBERED = 10
"""An AR(p) forecast starts from the last 2p observations and so many more, which stand in for any that are missing."""


class Past(NamedTuple):
    """A series' latest values (k,), and for a regression their design."""

    values: Array
    design: Design | None = None


def _regression_draws(
    model: RegressionModel,
    rng: np.random.Generator,
    thetas: Array,
    count: int,
    past: Past | None,
    steps: Array,
    design: Design,
) -> Iterator[Array]:
    """Yield draws (m, count) for each step, at its row of the design."""
    moments = iter([(np.zeros((1, 1)), np.ones((1, 1)))] * len(steps))
    if past is not None:
        assert past.design is not None
        k = min(len(past.values), 1 if model.order == 1 else 2 * model.order + REMEMBERED)
        latest = model.likelihood(past.design.take(slice(-k, None)))
        scores = np.clip(np.nan_to_num(latest.residuals(rng, past.values[None, -k:], thetas)), -WILDEST, WILDEST)
        when = np.asarray(latest.design.steps)
        moments = scores_ahead(PARTIAL_CORRELATION.reported(thetas[:, latest.partials]), scores, when[-1] - when, steps)
    z = even_scores(rng, len(thetas), count)
    for row, (mean, spread) in enumerate(moments):
        likelihood = model.likelihood(design.take([row] * (count if model.effects else 1)))  # each from a new group
        family, at = likelihood.family, likelihood.random_rows(rng, thetas)
        if isinstance(family, ContinuousFamily) and (past is not None or family.checksum is None):
            x = family.with_scores(rng, mean + spread * z, at.shape)
        else:
            x = family.draw(rng, at.shape, z.shape).reshape(*z.shape, -1)[..., 0]
        values = at.location + np.exp(at.log_scale) * x
        yield np.where(np.isnan(x), 0, values) if isinstance(family, WithZeros) else values


def forecast(
    inference: Inference, past: Past | None, steps: Array, design: Design, level: float, side: str, seed: int
) -> Array:
    """Return the median and the interval's ends (k, 3) at steps (k,) ahead, which have this design."""
    require_choice("side", side, SIDES)
    model, rng, tail = inference.model, stream(seed, "prediction"), (1 - level) / (2 if side == "both" else 1)
    if model.series and isinstance(model, Forecasts | RegressionModel) and past is None:
        raise InputError("A series is predicted from its latest values, and this fit does not hold them.")
    share = np.clip(FULL_STEPS / len(steps), LEAST_SHARE, 1)
    draws = share * max(DRAWS, IN_THE_TAIL / min(tail, 1 - tail))
    parts = min(model.forecast_thetas if isinstance(model, Forecasts) else THETAS, int(draws) // 16 * 2)
    if model.most_runs:
        parts, draws = model.most_runs, model.most_runs * (model.size or 1)
    if draws > MOST_DRAWS or draws * tail < 5:
        raise InputError(f"The simulations cannot resolve a prediction at level {level}. Lower the level.")
    thetas, count = plausible_thetas(inference, rng, parts), int(draws // parts)
    asked = steps if model.series or not design.rows_are_alike else steps[:1]  # or else every step has the same law
    if isinstance(model, RegressionModel):
        samples = _regression_draws(model, rng, thetas, count, past, asked, design)
    elif isinstance(model, Forecasts):
        samples = model.draw_ahead(rng, thetas, count, None if past is None else past.values, asked)
    else:
        require_one_distribution(model)
        samples = iter([draw_observations(model, rng, thetas, count)])

    # Near the end of a range, estimates all err one way. So it must hold with any shape on either side of its estimate.
    halves = [half for shape in _shapes(inference, thetas).T for half in np.split(np.argsort(shape), 2)]
    halves, found = halves or [np.arange(parts)], []
    with np.errstate(all="ignore"):
        for sample in samples:
            values = successes(sample).reshape(parts, -1)
            low = min(np.quantile(values[half], tail, method="lower") for half in halves)
            high = max(np.quantile(values[half], 1 - tail, method="higher") for half in halves)
            median = np.quantile(values, 0.5, method="lower")
            found.append([median, -np.inf if side == "upper" else low, np.inf if side == "lower" else high])
    return np.resize(found, (len(steps), 3))


def _shapes(inference: Inference, thetas: Array) -> Array:
    """Return the coordinates (m, d) that have a range which an estimate may be near. Slopes seldom do."""
    model, places = inference.model, np.arange(inference.model.space.n_equivariant, thetas.shape[1])
    if model.effects is not None:  # their thetas are spread as their contours are
        return thetas[:, :0]
    if isinstance(model, RegressionModel):
        places = np.setdiff1d(places, np.concatenate([each.coordinates[1:] for each in model.predictors.values()]))
    return thetas[:, places]
