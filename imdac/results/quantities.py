"""The contour of a quantile, a shortfall or a mean: of the fitted law, or of that at some covariates."""

from functools import partial

import numpy as np

from emulators.arrays import Array, digest
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.zeros import WithZeros
from emulators.models.feature import Feature, Function
from emulators.models.model import Model
from emulators.models.protocols import HasDistribution, MayLackMean
from emulators.models.quantity import Quantity
from emulators.models.sampling import draw_observations, require_one_distribution
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.results.inference import Inference
from imdac.results.marginal import Marginal
from imdac.results.row_law import RowLaw
from imdac.results.simulated_tails import sample_index, tail_function
from imdac.results.tails import AmongZeros, HeavyMean, NoMean, WholeQuantile
from imdac.runtime.streams import stream

NO_ROW = np.zeros(0)
"""The covariates of a fit that has none."""
REACH, NEARLY_NONE = 4.5, 0.97
"""A mean is in doubt if, within so many standard errors, a tail's index is this near to one."""
SAMPLE, FEW, TOO_HEAVY = 100_000, 1000, 0.85
"""A simulator's tails are judged on a sample of the first size, or of the second if runs are dear. A mean cannot be
simulated past this index."""
TOO_HEAVY_REASON = "the law's tail is so heavy that its mean is infinite, or these data do not rule that out firmly."


def contour_of(inference: Inference, quantity: Quantity, row: Array = NO_ROW, like: Array | None = None) -> Marginal:
    """Return a quantity's contour at covariates (q,). It may borrow the null of a row that it is `like`."""
    own, key = _key(quantity, row), _key(quantity, row if like is None else like)
    if (own, key) not in inference.asked:
        inference.asked[own, key] = _contour(inference, quantity, row, key)
    return inference.asked[own, key]


def _key(quantity: Quantity, row: Array) -> str:
    return f"{quantity.kind} {quantity.probability!r}" + f" at {digest(row.round(9) + 0.0)}" * bool(row.size)


def _contour(inference: Inference, quantity: Quantity, row: Array, key: str) -> Marginal:
    model = inference.model
    if isinstance(model, HasDistribution):
        feature = Feature(str(quantity), partial(quantity.of, model))
        return _unless_infinite(inference, quantity, row, feature, key, _by_parameter(inference, quantity))
    ranking = inference.answering(None)[1]
    if not isinstance(model, RegressionModel):
        require_one_distribution(model)
        return _simulated(inference, quantity, row, model, ranking, np.asarray)
    law = RowLaw(model.at_rows(row[None]))
    if (function := law.function(quantity)) is None:
        weights = law.plain_theta(np.eye(model.space.n_parameters))
        estimate = np.clip(ranking.estimate @ weights, *law.plain.space.bounds)
        at_row = GaussianLikelihood(estimate, weights.T @ ranking.covariance @ weights)
        return _simulated(
            inference, quantity, row, law.plain, at_row, lambda theta: np.clip(theta @ weights, *law.plain.space.bounds)
        )
    zeros = isinstance(model.family, WithZeros)
    feature = Feature(str(quantity), function, follows_units=not (zeros and model.family.location))
    if zeros and 1 not in quantity.sides:
        return AmongZeros(*inference.ranked(feature, key))
    return _unless_infinite(inference, quantity, row, feature, key, _by_index(inference, quantity, law, row))


def _unless_infinite(
    inference: Inference, quantity: Quantity, row: Array, feature: Feature, key: str | None, no_mean: NoMean | None
) -> Marginal:
    if no_mean is None:
        return Marginal(*inference.ranked(feature, key))
    quantile = partial(contour_of, inference, quantity._replace(kind="quantile"), row)
    return HeavyMean(*inference.ranked(feature, key), no_mean, quantile)


def _by_parameter(inference: Inference, quantity: Quantity) -> NoMean | None:
    """Return the doubt about a mean, for a model that names the parameter that decides it."""
    model, side = inference.model, sum(quantity.sides)
    limited = model.no_mean_below() if quantity.sides and isinstance(model, MayLackMean) else None
    if limited is None:
        return None
    index, limit = limited
    if index not in model.space.features:
        return NoMean(1.0, True, side, f"with {index} at most 1, the law has no mean.")
    reason = f"the law has no mean if {index} is at most 1, and these data do not rule that out firmly."
    return NoMean(inference.marginal(index).possibility((None, limit)), inference.estimate[index] <= 1, side, reason)


def _by_index(inference: Inference, quantity: Quantity, law: RowLaw, row: Array) -> NoMean | None:
    """Return the doubt about a mean, from the index of each tail that it averages over."""
    shared = law.plain_theta(inference.ranking.covariance[0]).T  # of each of the row's parameters with theta
    steps = REACH * shared / np.sqrt(np.diag(law.plain_theta(shared)) + 1e-300)[:, None]
    plausible = np.clip(inference.theta + np.vstack([steps, -steps]), *inference.model.space.bounds)
    heavy = [side for side in quantity.sides if law.tail_index(side)(plausible).max() >= NEARLY_NONE]
    if not heavy:
        return None
    index = law.tail_index(heavy[-1])
    at_estimate = float(index(inference.theta))
    if at_estimate >= NEARLY_NONE:
        return NoMean(1.0, at_estimate >= 1 - 1e-6, sum(heavy), TOO_HEAVY_REASON)
    feature = Feature("the tail's index", index)
    marginal = Marginal(*inference.ranked(feature, _key(Quantity("index", heavy[-1]), row)))
    return NoMean(marginal.possibility((NEARLY_NONE, None)), False, sum(heavy), TOO_HEAVY_REASON)


def _simulated(
    inference: Inference, quantity: Quantity, row: Array, model: Model, ranking: Ranking, theta_of: Function
) -> Marginal:
    """Return the contour for a law that is known by its draws: those of `model`, at `theta_of` the fit's theta."""
    function = tail_function(model, ranking, inference.n, quantity)
    feature = Feature(str(quantity), lambda theta: function(theta_of(theta)))
    judged = bool(quantity.sides) and not model.most_runs
    sample = draw_observations(model, stream(0, "tails"), theta_of(inference.theta)[None], SAMPLE if judged else FEW)[0]
    if not quantity.sides and np.array_equal(sample, np.rint(sample), equal_nan=True):
        return WholeQuantile(*inference.ranked(feature, None))
    heavy = [side for side in quantity.sides if judged and sample_index(sample, side) > TOO_HEAVY]
    reason = "the law's tail is so heavy that its mean is infinite, or cannot be found by simulation."
    return _unless_infinite(
        inference, quantity, row, feature, None, NoMean(1.0, True, sum(heavy), reason) if heavy else None
    )
