"""What is simulated at the estimate itself: its median bias, and the errors of a scale curve."""

from functools import partial

import numpy as np

from emulators.arrays import Array
from emulators.networks.learned_null import MonteCarloNull
from imdac.engine.hypothesis import null, simulation
from imdac.engine.hypothesis.null import Effort
from imdac.engine.hypothesis.simulation import BATCH, Batches, Hypothesis, Procedure
from imdac.engine.learned.learning import monte_carlo_null
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.engine.ranking.targets import ScaleCurve

BATCHES = 4
"""The most for the bias. It decides where a contour peaks, and hardly moves the ends of an interval."""
CLEAR = 2.0
"""A bias of fewer Monte Carlo errors than this is left in, and a larger one is shrunk by as much (James and Stein)."""
MOST_OF_THE_WAY = 0.9
"""An estimate is moved by at most this share of its distance from the nearer end of its range."""
CURVE_BATCHES = 48
"""For a scale curve and its band, whose 90% points are then right to about 2%."""
MEDIAN_NOISE = np.sqrt(np.pi / 2)
"""A normal sample's median has this multiple of its mean's standard error."""


def _at(procedure: Procedure, ranking: LikelihoodRatio) -> Hypothesis:
    """Return the estimate as a hypothesis on every coordinate."""
    p, held = ranking.estimate.shape[1], ranking.held[0] / ranking.factor
    with np.errstate(all="ignore"):
        directions = simulation.efficient_directions(procedure.covariance(ranking.estimate), np.eye(p)[None], held)
    return Hypothesis(np.arange(p), ranking.estimate, directions)


def _first_steps(procedure: Procedure, batches: Batches) -> Array:
    """Measure the step (m, p) of Fisher's scoring from the truth, which is the estimate's error to first order."""
    z = procedure.scores(batches.data, batches.thetas, batches.directions).z
    return np.einsum("mk,mkp->mp", z, batches.directions)


def _errors_and_first_steps(procedure: Procedure, batches: Batches) -> Array:
    return np.c_[procedure.rank(batches.data).estimate - batches.thetas, _first_steps(procedure, batches)]


def _shrunk(bias: Array, noise: Array) -> Array:
    return np.nan_to_num(bias * np.maximum(1 - (CLEAR * noise / bias) ** 2, 0), posinf=0, neginf=0)


def _further_steps(procedure: Procedure, seed: int, ranking: LikelihoodRatio, batches: range) -> Array:
    """Return such steps (M, p), in standard errors. Under an emulated density their mean is not zero."""
    (steps,) = simulation.simulate(_first_steps, procedure, seed, [_at(procedure, ranking)], [batches])
    return steps[np.isfinite(steps).all(axis=1)] / ranking.errors


def _within_ranges(ranking: LikelihoodRatio, bias: Array) -> LikelihoodRatio:
    low, high = ranking.likelihood.space.bounds
    room = MOST_OF_THE_WAY * np.minimum(ranking.estimate - low, high - ranking.estimate)
    return ranking.less(np.clip(bias, -room, room))


def without_asymptotic_bias(procedure: Procedure, seed: int, ranking: LikelihoodRatio) -> LikelihoodRatio:
    """Take off the bias that an emulated density gives. More rows do not shrink it, and it needs no new estimates."""
    steps = _further_steps(procedure, seed, ranking, range(BATCHES))
    if len(steps) < 2:
        return ranking
    with np.errstate(all="ignore"):
        bias = _shrunk(steps.mean(axis=0), steps.std(axis=0) / np.sqrt(len(steps)))
    return _within_ranges(ranking, bias * ranking.errors)


def without_median_bias(procedure: Procedure, effort: Effort, ranking: LikelihoodRatio) -> LikelihoodRatio:
    """Take the median bias off one data set's estimate, so that each signed root there has a median near zero."""
    batches, p = (
        range(max(min(null.cheap_batches(procedure) + 1, BATCHES), effort.fewest_batches)),
        ranking.estimate.shape[1],
    )
    (sample,) = simulation.simulate(
        _errors_and_first_steps, procedure, effort.seed, [_at(procedure, ranking)], [batches]
    )
    all_errors, all_steps = np.split(sample / np.tile(ranking.errors, 2), 2, axis=1)
    found, noise_of_steps = np.zeros((2, p)), 0.0
    with np.errstate(all="ignore"):
        if not procedure.has_usual_scores(ranking.estimate).all():
            further = _further_steps(procedure, effort.seed, ranking, simulation.score_batches(procedure))
            all_steps = all_steps - np.vstack([all_steps, further]).mean(axis=0)
            noise_of_steps = (len(all_steps) + len(further)) ** -0.5
        for j, (errors, steps) in enumerate(zip(all_errors.T, all_steps.T)):
            if null.is_normal(errors) and np.isfinite(steps).all():
                mean, residuals = null.controlled_mean(errors, steps)
                found[:, j] = mean, np.hypot(residuals.std() / np.sqrt(len(errors)), noise_of_steps)
            elif len(errors := errors[np.isfinite(errors)]):
                low, median, high = np.quantile(errors, [0.16, 0.5, 0.84])
                found[:, j] = median, MEDIAN_NOISE * (high - low) / 2 / np.sqrt(len(errors))
        return _within_ranges(ranking, _shrunk(*found) * ranking.errors)


def _curve_distances(curves: list[ScaleCurve], bias: Array, procedure: Procedure, batches: Batches) -> Array:
    found = procedure.rank(batches.data)
    return np.hstack([curve.distances(found.estimate - bias - batches.thetas, found.covariance) for curve in curves])


def curve_nulls(
    procedure: Procedure, effort: Effort, ranking: LikelihoodRatio, curves: list[ScaleCurve]
) -> tuple[list[MonteCarloNull], int]:
    """Return the null of each curve's standardised errors at the estimate, and the number of data sets behind them."""
    bias = 0 if procedure.is_part else ranking.offset + ranking.factor * ranking.top - ranking.estimate
    batches = range(4 * effort.fewest_batches if effort.simulations else CURVE_BATCHES)
    measure = partial(_curve_distances, curves, np.asarray(bias))
    (distances,) = simulation.simulate(measure, procedure, effort.seed, [_at(procedure, ranking)], [batches])
    columns = np.split(np.nan_to_num(distances, nan=np.inf), np.cumsum([curve.n_columns for curve in curves])[:-1], 1)
    return [monte_carlo_null(own) for own in columns], len(batches) * BATCH
