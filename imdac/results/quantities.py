"""The contour of a quantile, a shortfall, a mean or an exceedance: of the fitted law, or of that at some covariates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import digest
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from emulators.models.design import Design
from emulators.models.feature import Feature, Function
from emulators.models.model import Model
from emulators.models.protocols import HasDistribution, MayLackMean
from emulators.models.quantity import Quantity
from emulators.models.sampling import draw_observations, require_one_distribution
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.results.from_quantiles import FromQuantiles
from imdac.results.inference import Inference, is_smooth
from imdac.results.marginal import Marginal
from imdac.results.new_group import law_of
from imdac.results.prediction import distribution
from imdac.results.row_law import RowLaw
from imdac.results.simulated_tails import sample_index, tail_function
from imdac.results.tails import AmongZeros, Chance, HeavyMean, NoMean, WholeQuantile
from imdac.runtime.streams import stream

NO_ROW = Design.plain(1)
"""The design of a new row, in a fit that has no covariates."""
REACH, NEARLY_NONE = 4.5, 0.97
"""A mean is in doubt if, within so many standard errors, a tail's index is this near to one."""
SAMPLE, FEW, TOO_HEAVY = 100_000, 1000, 0.85
"""A simulator's tails are judged on a sample of the first size, or of the second if runs are dear. A mean cannot be
simulated past this index."""
TOO_HEAVY_REASON = "the law's tail is so heavy that its mean is infinite, or these data do not rule that out firmly."


class Described(NamedTuple):
    """A quantity as a feature of theta, any doubt that it exists, and the kind of contour that suits its values.

    One that is `simulated` is a new function each time, so its null cannot be stored under a name.
    """

    feature: Feature
    no_mean: NoMean | None = None
    kind: Callable[..., Marginal] = Marginal
    simulated: bool = False


def contour_of(inference: Inference, quantity: Quantity, row: Design = NO_ROW, like: Design | None = None) -> Marginal:
    """Return a quantity's contour at one row. It may borrow the null of a row that it is `like`."""
    own, key = key_of(quantity, row), key_of(quantity, like or row)
    if (own, key) not in inference.asked:
        make = _exceedance if quantity.kind == "exceedance" else _contour
        inference.asked[own, key] = make(inference, quantity, row, key)
    return inference.asked[own, key]


def _contour(inference: Inference, quantity: Quantity, row: Design, key: str) -> Marginal:
    feature, no_mean, kind, simulated = described(inference, quantity, row)
    ranked = inference.ranked(feature, None if simulated else key)
    if no_mean is None:
        return kind(*ranked)
    return HeavyMean(*ranked, no_mean, partial(contour_of, inference, quantity._replace(kind="quantile"), row))


def _exceedance(inference: Inference, quantity: Quantity, row: Design, key: str) -> Marginal:
    """Profile the chance itself if the law has a formula for it, and otherwise read it from the law's quantiles."""
    model, theta = inference.model, inference.theta
    if isinstance(model, RegressionModel):
        law = law_of(model.likelihood(row), inference.theta)
        if (feature := law.feature(quantity)) is not None:
            ranked = inference.ranked(feature, key)
            if not is_smooth(*ranked[:2]):
                raise InputError(f"Under this model, {quantity} is 0 or 1, whatever the parameters are.")
            return Chance(*ranked)
        model, theta = law.plain, law.within_ranges(theta)
    if model.discrete:
        raise InputError(
            f"For counts, an exceedance needs a formula for their law, and {model.name} has none. Ask for a quantile."
        )
    estimate = float(distribution(model, theta).sf(quantity.value))

    def quantile(probability: float) -> Marginal:
        return contour_of(inference, Quantity("quantile", probability), row)

    return FromQuantiles(quantity, estimate, quantile, inference.n, inference.answering(None)[0])


def key_of(quantity: Quantity, row: Design) -> str:
    """Return the name under which a quantity's null is stored."""
    known = np.hstack([row.covariates[0], *row.offsets.values(), () if row.trials is None else row.trials])
    return f"{quantity.kind} {quantity.argument!r}" + f" at {digest(known.round(9) + 0.0)}" * bool(known.size)


def described(inference: Inference, quantity: Quantity, row: Design) -> Described:
    """Describe a mean, a quantile or a shortfall at one row: by a formula if there is one, and otherwise by
    simulation.
    """
    model = inference.model
    law = law_of(model.likelihood(row), inference.theta) if isinstance(model, RegressionModel) else None
    if (feature := law.feature(quantity) if law else _by_formula(model, quantity)) is None:
        return _simulated(inference, quantity, law)
    if law is None:
        return Described(feature, _by_parameter(inference, quantity))
    if law.family.discrete and quantity.kind == "quantile":
        return Described(feature, kind=partial(WholeQuantile, slack=0.5))
    if law.family is not law.likelihood.family and 1 not in quantity.sides:
        return Described(feature, kind=AmongZeros)
    return Described(feature, None if law.family.has_all_moments else _by_index(inference, quantity, law, row))


def _by_formula(model: Model, quantity: Quantity) -> Feature | None:
    return Feature(str(quantity), partial(quantity.of, model)) if isinstance(model, HasDistribution) else None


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


def _by_index(inference: Inference, quantity: Quantity, law: RowLaw, row: Design) -> NoMean | None:
    """Return the doubt about a mean, from the index of each tail that it averages over."""
    weights = law.weights
    shared = (inference.ranking.covariance[0] @ weights).T  # of each of the row's parameters with theta
    steps = REACH * shared / np.sqrt(np.diag(shared @ weights) + 1e-300)[:, None]
    plausible = np.clip(inference.theta + np.vstack([steps, -steps]), *inference.model.space.bounds)
    heavy = [side for side in quantity.sides if law.tail_index(side)(plausible).max() >= NEARLY_NONE]
    if not heavy:
        return None
    index = law.tail_index(heavy[-1])
    at_estimate = float(index(inference.theta))
    if at_estimate >= NEARLY_NONE:
        return NoMean(1.0, at_estimate >= 1 - 1e-6, sum(heavy), TOO_HEAVY_REASON)
    feature = Feature("the tail's index", index)
    marginal = Marginal(*inference.ranked(feature, key_of(Quantity("index", heavy[-1]), row)))
    return NoMean(marginal.possibility((NEARLY_NONE, None)), False, sum(heavy), TOO_HEAVY_REASON)


def _simulated(inference: Inference, quantity: Quantity, law: RowLaw | None) -> Described:
    """Describe a quantity of a law that is known only by its draws."""
    model, ranking = inference.model, inference.answering(None)[1]
    theta_of: Function = np.asarray
    if law is None:
        require_one_distribution(model)
    else:
        model, theta_of = law.plain, law.within_ranges
        ranking = GaussianLikelihood(theta_of(ranking.estimate), law.weights.T @ ranking.covariance @ law.weights)
    function = tail_function(model, ranking, inference.n, quantity)
    feature = Feature(str(quantity), lambda theta: function(theta_of(theta)))
    judged = bool(quantity.sides) and not model.most_runs
    sample = draw_observations(model, stream(0, "tails"), theta_of(inference.theta)[None], SAMPLE if judged else FEW)[0]
    if not quantity.sides and np.array_equal(sample, np.rint(sample), equal_nan=True):
        return Described(feature, kind=partial(WholeQuantile, slack=1.0), simulated=True)
    heavy = [side for side in quantity.sides if judged and sample_index(sample, side) > TOO_HEAVY]
    reason = "the law's tail is so heavy that its mean is infinite, or cannot be found by simulation."
    return Described(feature, NoMean(1.0, True, sum(heavy), reason) if heavy else None, simulated=True)
