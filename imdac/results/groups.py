"""What a fit with random effects says of its groups: of those that were seen, and of a new one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply, diagonal, invert, outer, transpose
from emulators.densities.stable import regression_on
from emulators.errors import InputError, nearest, require_choice
from emulators.likelihood.model import RegressionModel
from emulators.models.effects import Effects
from emulators.models.model import Model
from emulators.models.sampling import even_scores
from emulators.models.varying import VaryingModel
from emulators.normal import normal_quantile
from imdac.columns import numbers
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.ranking import targets
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.results.inference import Inference
from imdac.results.marginal import Interval
from imdac.runtime.streams import stream

STEP = 0.1
"""For differences, in standard errors."""
MATCHED_LEVEL, MOST_SHIFT = 0.9, 2.0
"""A spread's confidence distribution has the upper end of its interval at this level, unless that is further off."""
SPREADS, WIDEST = 100, 1e8
"""It is represented by so many quantiles. A variance with no end is cut at this multiple of its standard error."""
THETAS, DRAWS = 4000, 50
"""A new group's interval mixes its laws at so many thetas, with so many values from each."""


def effects_of(model: Model) -> Effects:
    """Return a model's random effects, or refuse one that has none."""
    if model.effects is None:
        raise InputError(
            "This fit has no groups. Add random effects to its formula, as (1 | g), or combine with vary=."
        )
    return model.effects


def _ranking(inference: Inference) -> LikelihoodRatio:
    if not isinstance(inference.ranking, LikelihoodRatio):
        raise InputError("Ask the fit itself about a named group, and not its large_n.")
    return inference.ranking


class Seen(NamedTuple):
    """The shrunken effects (G, q) and their standard errors; and the groups' own thetas (G, p), with covariances."""

    effects: Array
    errors: Array
    thetas: Array
    covariances: Array


def seen(inference: Inference) -> Seen:
    """Return the groups' posterior modes. Their errors allow for that of the estimate, to first order."""
    effects, ranking, theta = effects_of(inference.model), _ranking(inference), inference.theta
    errors = np.where(ranking.errors[0] > 0, ranking.errors[0], np.inf)
    steps = np.nan_to_num(STEP * errors, posinf=0) * np.where(
        theta + STEP * errors > inference.model.space.bounds[1], -1, 1
    )
    thetas = np.vstack([theta, theta + np.diag(steps)])
    posterior = ranking.effects_at(thetas, np.zeros(len(thetas), dtype=int))

    def from_the_estimate(values: Array) -> Array:
        slopes = np.moveaxis(values[1:] - values[0], 0, -1) / np.where(steps, steps, np.inf)
        return slopes @ ranking.covariance[0] @ transpose(slopes)

    shrunken, given, own = posterior.effects, posterior.covariances[0], effects.of_groups(thetas, posterior.effects)
    covariances = effects.loadings @ given @ effects.loadings.T + from_the_estimate(own)
    return Seen(shrunken[0], np.sqrt(diagonal(given + from_the_estimate(shrunken))), own[0], covariances)


def of_named_group(inference: Inference, label: object) -> tuple[Inference, str]:
    """Return the Gaussian inference on one group's own parameters, and the note that goes with its answers."""
    model, effects = inference.model, effects_of(inference.model)
    number = numbers.number(str(label), ".")
    same = [str(label), *([str(int(number))] if number is not None and number.is_integer() else [])]
    place = next((effects.labels.index(each) for each in same if each in effects.labels), None)
    if place is None:
        raise InputError(
            f"Unknown {effects.column} {label!r}.{nearest(str(label), effects.labels)} For a new one, leave "
            f"{effects.column} out of at=."
        )
    estimate, covariance = (each[[place]] for each in seen(inference)[2:])
    if isinstance(model, VaryingModel):
        estimate, information = model.to_base(estimate, invert(covariance))
        own, covariance = model.base, invert(information)
    else:
        assert isinstance(model, RegressionModel)
        own = regression_on(model.family, model.terms, 0, model.covariates, model.censored)
    note = (
        f"An answer for {effects.column} {effects.labels[place]!r} itself is not calibrated. It rests on that group's "
        "shrunken effects, and on a normal approximation."
    )
    return replace(
        inference, model=own, ranking=GaussianLikelihood(estimate, covariance), calibration=LargeSample()
    ), note


def _plausible_variances(inference: Inference, name: str, scores: Array) -> Array:
    """Return the quantiles of a variance's confidence distribution, at normal scores.

    Its signed root is taken to be normal, with the shift that calibration found. An estimate of zero is common even if
    there is a spread, so the median may well lie above it.
    """
    target, ranking = targets.named(inference.model.space, [name]), _ranking(inference)
    critical = inference.calibration.null(target, ranking).critical(MATCHED_LEVEL)[0, -1]
    shift, trace = np.clip(critical - normal_quantile((1 + MATCHED_LEVEL) / 2), 0, MOST_SHIFT), ranking.trace(target)
    found = np.interp(scores + shift, trace.distances, trace.values)
    return np.minimum(found, ranking.tangent(target).value.item() + WIDEST * ranking.standard_errors(target).item())


def thetas_with_spreads(inference: Inference, rng: np.random.Generator, count: int) -> Array:
    """Draw thetas (count, P): the spreads from their confidence distributions, and the rest given those.

    That is the method of Nagashima, Noma and Furukawa (2019) for a new study, with our contour for their pivot.
    """
    space, effects, ranking = inference.model.space, effects_of(inference.model), _ranking(inference)
    scores = even_scores(rng, 1, SPREADS)[0]
    drawn = np.transpose([_plausible_variances(inference, name, rng.permutation(scores)) for name in effects.sd_names])
    best = ranking.constrained(targets.named(space, effects.sd_names), np.zeros(SPREADS, dtype=int), drawn).theta
    covariance = ranking.covariance_at(best)
    errors = np.sqrt(np.abs(diagonal(covariance))) + 1e-300
    variances, axes = np.linalg.eigh(covariance / outer(errors))
    roots, which = errors[..., None] * axes * np.sqrt(np.abs(variances))[:, None], np.arange(count) % SPREADS
    moves = apply(roots[which], rng.normal(size=(count, space.n_parameters)))
    moves[:, effects.variances] = 0
    return np.clip(best[which] + moves, *space.bounds)


def for_a_new_group(inference: Inference, name: str, level: float, seed: int) -> Interval:
    """Return an interval for a new group's own value of a parameter."""
    effects, features, rng = effects_of(inference.model), inference.model.space.features, stream(seed, "prediction")
    require_choice("parameter that differs between groups", name, [each for each in effects.names if each in features])
    thetas, place = thetas_with_spreads(inference, rng, THETAS), effects.names.index(name)
    spreads = np.sqrt(thetas[:, effects.variances][:, [place]])
    values = features[name].working(thetas)[:, None] + spreads * even_scores(rng, THETAS, DRAWS)
    ends = np.clip(np.quantile(values, [(1 - level) / 2, (1 + level) / 2]), *features[name].bounds)
    low, high = features[name].report(ends).tolist()
    return low, high
