"""The law of one observation: at the estimate, and for the next one, with the parameters' uncertainty mixed in."""

from typing import Any

import numpy as np

from emulators.arrays import Array, diagonal, outer
from emulators.errors import InputError, require_choice
from emulators.families.sample import SampleDistribution
from emulators.models.model import Model
from emulators.models.protocols import Forecasts, HasDistribution, VaryingScale
from emulators.models.sampling import draw_observations, require_one_distribution
from emulators.normal import normal_quantile
from imdac.engine.ranking import targets
from imdac.results.inference import Inference
from imdac.results.marginal import Interval
from imdac.runtime.streams import stream

SIDES = ("both", "lower", "upper")
SAMPLE = 10**6
"""A simulator's distribution is that of this many values, unless its runs are dear."""
THETAS = 2000
"""A prediction mixes the distributions at this many values of theta, unless the model asks for another number."""
FEWEST_DRAWS, IN_THE_TAIL, MOST_DRAWS = 200_000, 1000, 20_000_000
"""With so many draws beyond an end, its chance is right to 3% of itself."""
MATCHED_LEVEL, MOST_WIDENING = 0.9, 3.0


def has_one_distribution(model: Model) -> bool:
    """Whether all observations come from one law of single numbers, which can be had without dear runs."""
    return not (
        isinstance(model, VaryingScale) or model.observation_shape or model.covariates is not None or model.most_runs
    )


def distribution(inference: Inference) -> Any:
    """Return the frozen SciPy distribution at the estimate."""
    from emulators.families.frozen import frozen

    model, theta = inference.model, inference.theta
    if isinstance(model, HasDistribution):
        return model.distribution(theta)
    require_one_distribution(model)

    def draw(rng: np.random.Generator, count: int) -> Array:
        return _successes(draw_observations(model, rng, theta[None], max(count, 1), None))[:count]

    return frozen(
        SampleDistribution(draw, model.most_runs * (model.size or 1) if model.most_runs else SAMPLE), model.name
    )


def _successes(draws: Array) -> Array:
    """Return the draws in a row, with those of failed runs replaced by others."""
    if not (ran := np.isfinite(draws)).any():
        raise InputError("The simulator always fails near the estimate, so its law there is unknown.")
    return np.resize(draws[ran], draws.size)


def _widening(inference: Inference) -> float:
    """Return how much further the calibration lets the truth lie than the standard errors alone would."""
    model, calibration = inference.model, inference.calibration
    if not calibration.tabulated or calibration.resolution > 1 - MATCHED_LEVEL:
        return 1.0
    nulls = (
        calibration.null(targets.named(model.space, [name]), inference.ranking)
        for name, each in model.space.features.items()
        if each.identified
    )
    ratios = [np.median(null.critical(MATCHED_LEVEL)) / normal_quantile((1 + MATCHED_LEVEL) / 2) for null in nulls]
    return float(np.sqrt(np.mean(np.clip(ratios, 1, MOST_WIDENING) ** 2)))


def plausible_thetas(inference: Inference, rng: np.random.Generator, count: int) -> Array:
    """Draw thetas (count, p) around the estimate, in opposite pairs, with just the widened covariance."""
    model, covariance = inference.model, inference.ranking.covariance[0]
    steps = rng.normal(size=(count // 2, model.space.n_parameters))
    steps = steps @ np.linalg.inv(np.linalg.cholesky(steps.T @ steps / len(steps))).T
    errors = np.sqrt(diagonal(covariance))
    variances, axes = np.linalg.eigh(covariance / outer(errors))
    moves = _widening(inference) * errors * (np.vstack([steps, -steps]) * np.sqrt(np.abs(variances)) @ axes.T)
    # A rate has no range but must stay positive, so it moves on a log scale.
    positive = (model.space.bounds[0] == 0) & np.isinf(model.space.bounds[1])
    relative = np.divide(moves, inference.theta, out=np.zeros_like(moves), where=positive)
    thetas = np.where(positive, inference.theta * np.exp(relative - relative.var(axis=0) / 2), inference.theta + moves)
    return model.space.constrained(np.clip(thetas, *model.space.bounds))


def predict(inference: Inference, past: Array | None, level: float, side: str, seed: int) -> Interval:
    """Return the interval for the next observation; for a series, given its latest values."""
    require_choice("side", side, SIDES)
    model, rng, tail = inference.model, stream(seed, "prediction"), (1 - level) / (2 if side == "both" else 1)
    require_one_distribution(model)
    if model.series and isinstance(model, Forecasts) and past is None:
        raise InputError("A series is predicted from its latest values, and this fit does not hold them.")
    parts = model.forecast_thetas if isinstance(model, Forecasts) else THETAS
    draws = max(FEWEST_DRAWS, IN_THE_TAIL / min(tail, 1 - tail))
    if model.most_runs:
        parts, draws = model.most_runs, model.most_runs * (model.size or 1)
    if draws > MOST_DRAWS or draws * tail < 5:
        raise InputError(f"The simulations cannot resolve a prediction at level {level}. Lower the level.")
    thetas = plausible_thetas(inference, rng, parts)
    with np.errstate(all="ignore"):
        values = _successes(draw_observations(model, rng, thetas, int(draws // parts), past)).reshape(parts, -1)
    # Near the end of a range, estimates all err one way. So it must hold with any shape on either side of its estimate.
    halves = [half for shape in thetas.T[model.space.n_equivariant :] for half in np.split(np.argsort(shape), 2)]
    halves = halves or [np.arange(parts)]
    low = min(np.quantile(values[half], tail, method="lower") for half in halves)
    high = max(np.quantile(values[half], 1 - tail, method="higher") for half in halves)
    return -np.inf if side == "upper" else float(low), np.inf if side == "lower" else float(high)
