"""Checks of a regression across sites: whether one more round is needed, and whether the sites agree."""

import shlex

import numpy as np

from emulators.arrays import Array, apply, diagonal, invert
from emulators.likelihood.mixed import unpacked
from imdac.diagnostics import levels
from imdac.diagnostics.check import Check, monte_carlo_pvalue
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.engine.ranking.targets import named
from imdac.procedures.site_regressions import SiteRegressions
from imdac.runtime.streams import stream

ENOUGH_ROUNDS, SITES_AGREE = "enough rounds", "sites agree"
MOST_BIAS = 1.0
"""In standard errors. A larger bias depends too much on the sites' true covariates for stand-in rows to measure it."""
SIMULATIONS, AT_ONCE = 199, 50
"""Enough for the check's level; and few enough for the memory."""
SHARE = 1e-7
"""Each site's information gains this share of the whole, so that a slope which it cannot tell has a vast variance."""


def check_rounds(biased: LikelihoodRatio, corrected: LikelihoodRatio, procedure: SiteRegressions) -> Check:
    """Fail a fit with a large simulated bias in any coefficient. That of a spread does not come of the rounds."""
    space = procedure.model.space
    names = list(space.features)[: len(procedure.to_coefficients)]
    target = named(space, names)
    biases = np.abs(target.values_at(biased.estimate) - target.values_at(corrected.estimate)) / biased.standard_errors(
        target
    )
    warning = (
        f"After round {procedure.rounds}, the estimate of {names[biases.argmax()]} has a bias of {biases.max():.1f} "
        "standard errors, so another round is needed. Save this fit (--save FIT.json), and send it to every site. Each "
        "runs its own command again, with that added, and the new files are combined: "
        "`imdac summarize ... --start FIT.json`. In Python, that is start=."
    )
    return Check(ENOUGH_ROUNDS, None, warning if biases.max() > MOST_BIAS else None)


def _heterogeneity(procedure: SiteRegressions, data: Array) -> Array:
    """Return Cochran's Q (m, p) for each coefficient.

    A slope is compared with each site's other coefficients free. An intercept is compared at the common slopes, or it
    would be the site's value at covariates of zero.
    """
    tops, information = unpacked(data[..., :-1])
    to_raw, total = procedure.to_coefficients, information.sum(axis=1, keepdims=True)
    scores = apply(information, tops - procedure.rank(data).estimate[:, None])
    covariance = invert(information + SHARE * total)
    own = apply(covariance, scores) @ to_raw.T
    weights = 1 / diagonal(to_raw @ covariance @ to_raw.T)
    found = np.sum(weights * (own - np.average(own, axis=1, weights=weights, keepdims=True)) ** 2, axis=1)
    intercepts = [each.intercept for each in procedure.model.predictors.values() if each.intercept is not None]
    found[:, intercepts] = np.sum(scores**2 / diagonal(information + SHARE * total), axis=1)[:, intercepts]
    return found


def check_agreement(procedure: SiteRegressions, data: Array, estimate: Array, seed: int) -> list[Check]:
    """Rank the sites' largest standardised Q among those of simulations at the estimate (1, p)."""
    if len(procedure.stand_ins) < 2 or procedure.model.effects is not None:
        return []
    rng, parts = stream(seed, "agreement"), np.array_split(np.zeros(SIMULATIONS, dtype=int), -(-SIMULATIONS // AT_ONCE))
    with np.errstate(all="ignore"):
        found = [_heterogeneity(procedure, procedure.simulate(rng, estimate[some])) for some in parts]
        roots = np.cbrt(np.vstack([_heterogeneity(procedure, data), *found]))  # a chi-square's is nearly normal
        sizes = np.nan_to_num((roots - np.nanmean(roots[1:], axis=0)) / (np.nanstd(roots[1:], axis=0) + 0.01))
    pvalue, name = monte_carlo_pvalue(sizes.max(axis=1)), list(procedure.model.space.features)[sizes[0].argmax()]
    warning = (
        f"The sites disagree more than chance allows (p = {pvalue:.3g}), and most of all in {name}. Let it differ "
        f"between them, with vary=[{name!r}] (--vary {shlex.quote(name)})."
    )
    return [Check(SITES_AGREE, pvalue, warning if pvalue <= levels.SITES else None)]
