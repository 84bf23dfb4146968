"""The law of one observation at the estimate, and thetas around it that stand for the parameters' uncertainty."""

from typing import Any

import numpy as np

from emulators.arrays import Array, diagonal, outer
from emulators.errors import InputError
from emulators.families.by_family import FamilyDistribution
from emulators.families.sample import SampleDistribution
from emulators.likelihood.model import RegressionModel
from emulators.models.design import Design
from emulators.models.family import ContinuousFamily
from emulators.models.model import Model
from emulators.models.protocols import HasDistribution, VaryingScale
from emulators.models.sampling import draw_observations, require_one_distribution
from emulators.normal import normal_quantile
from imdac.engine.ranking import targets
from imdac.results.groups import thetas_with_spreads
from imdac.results.inference import Inference

SAMPLE = 10**6
"""A simulator's distribution is that of this many values, unless its runs are dear."""
MATCHED_LEVEL, MOST_WIDENING = 0.9, 3.0
PROFILE_POINTS = 24
"""A shape's profile is read at so many distances on each side, and is taken to be straight between them."""


def has_one_distribution(model: Model) -> bool:
    """Whether all observations come from one law of single numbers, which can be had without dear runs."""
    return not (
        isinstance(model, VaryingScale)
        or (isinstance(model, RegressionModel) and model.terms)
        or model.observation_shape
        or model.covariates is not None
        or model.most_runs
    )


def distribution(model: Model, theta: Array) -> Any:
    """Return the frozen SciPy distribution at theta (p,)."""
    from emulators.families.frozen import frozen

    if isinstance(model, HasDistribution):
        return model.distribution(theta)
    require_one_distribution(model)
    if isinstance(model, RegressionModel):
        if model.terms:
            raise InputError(
                "With an offset or groups, rows have laws of their own. Ask for a quantile or a mean, with at=."
            )
        rows = model.likelihood(Design.plain(1)).rows(theta[None])
        if isinstance(model.family, ContinuousFamily):
            law = FamilyDistribution(model.family, rows.shape)
            return frozen(law, model.name, rows.location.item(), np.exp(rows.log_scale).item())
        model = RegressionModel(model.family)  # with no censoring

    def draw(rng: np.random.Generator, count: int) -> Array:
        return successes(draw_observations(model, rng, theta[None], max(count, 1)))[:count]

    def log_density(y: Array) -> Array:
        assert isinstance(model, RegressionModel)
        likelihood = model.likelihood(Design.plain(len(y)))
        with np.errstate(all="ignore"):
            found = likelihood.terms(likelihood.marked(y[None]), likelihood.rows(theta[None]))[0][0]
        return np.where(model.family.impossible(y), -np.inf, found)

    count = model.most_runs * (model.size or 1) if model.most_runs else SAMPLE
    return frozen(
        SampleDistribution(draw, count, log_density if isinstance(model, RegressionModel) else None), model.name
    )


def successes(draws: Array) -> Array:
    """Return the draws in a row, with those of failed runs replaced by others."""
    if not (ran := np.isfinite(draws)).any():
        raise InputError("The simulator always fails near the estimate, so its law there is unknown.")
    return np.resize(draws[ran], draws.size)


def _widening(inference: Inference) -> float:
    """Return how much further the calibration lets the truth lie than the standard errors alone would.

    A side on which the data set no limit, as above a t law's degrees of freedom, says nothing of that.
    """
    model, calibration = inference.model, inference.calibration
    if not calibration.tabulated or calibration.resolution > 1 - MATCHED_LEVEL:
        return 1.0
    nulls = (
        calibration.null(targets.named(model.space, [name]), inference.ranking)
        for name, each in model.space.features.items()
        if each.identified
    )
    limited = [each[np.isfinite(each)] for each in (null.critical(MATCHED_LEVEL) for null in nulls)]
    ratios = [np.median(each) / normal_quantile((1 + MATCHED_LEVEL) / 2) if each.size else np.inf for each in limited]
    return float(np.sqrt(np.mean(np.clip(ratios, 1, MOST_WIDENING) ** 2)))


def _along_profiles(inference: Inference, moves: Array, errors: Array) -> Array:
    """Take each shape's moves (m, p) to where its profile's root is as many standard errors.

    A likelihood may be far from Gaussian in a shape. Light tails leave a t law's degrees of freedom with a large
    standard error, and yet rule out small ones.
    """
    space, moves = inference.model.space, moves.copy()
    for name, feature in space.features.items():
        if (place := feature.coordinate) is None or not np.isfinite(feature.bounds).all() or not moves[:, place].any():
            continue
        scores, profile = moves[:, place] / errors[place], targets.named(space, [name])
        roots = np.linspace(0, np.abs(scores).max(), PROFILE_POINTS + 1)[1:]
        sets = [inference.ranking.level_set(profile, np.array([[root]])) for root in roots]
        lows, highs = (np.clip([end(each) for each in sets], *feature.bounds) for end in (np.nanmin, np.nanmax))
        values = np.interp(scores, np.r_[-roots[::-1], roots], np.r_[lows[::-1], highs])
        moves[:, place] = values - inference.theta[place]
    return moves


def plausible_thetas(inference: Inference, rng: np.random.Generator, count: int) -> Array:
    """Draw thetas (count, p) around the estimate, from opposite pairs with just the widened covariance."""
    model, covariance = inference.model, inference.ranking.covariance[0]
    if model.effects is not None:
        return thetas_with_spreads(inference, rng, count)
    steps = rng.normal(size=(count // 2, model.space.n_parameters))
    steps = steps @ np.linalg.inv(np.linalg.cholesky(steps.T @ steps / len(steps))).T
    errors = np.sqrt(diagonal(covariance))
    variances, axes = np.linalg.eigh(covariance / outer(errors))
    moves = _widening(inference) * errors * (np.vstack([steps, -steps]) * np.sqrt(np.abs(variances)) @ axes.T)
    if isinstance(model, RegressionModel):
        moves = _along_profiles(inference, moves, errors)
    # A rate has no range but must stay positive, so it moves on a log scale.
    positive = (model.space.bounds[0] == 0) & np.isinf(model.space.bounds[1])
    relative = np.divide(moves, inference.theta, out=np.zeros_like(moves), where=positive)
    thetas = np.where(positive, inference.theta * np.exp(relative - relative.var(axis=0) / 2), inference.theta + moves)
    return model.space.constrained(np.clip(thetas, *model.space.bounds))
