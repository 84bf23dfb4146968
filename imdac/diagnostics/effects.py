"""Whether the groups' effects look normal."""

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.groups import GroupedLikelihood
from emulators.normal import normal_quantile
from imdac.diagnostics import levels
from imdac.diagnostics.check import Check, monte_carlo_pvalue
from imdac.engine.hypothesis.simulation import Procedure
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.runtime.streams import stream

NORMAL_EFFECTS = "normal effects"
SIMULATIONS, AT_ONCE = 199, 50
"""Enough for the check's level; and few enough for the memory."""
FEWEST_GROUPS = 3
"""Any two values lie on a line."""


def _crookedness(effects: Array) -> Array:
    """Return one less the lowest correlation (r,) of effects (r, G, q) with normal quantiles (Filliben, 1975)."""
    count = effects.shape[1]
    quantiles, ordered = normal_quantile((np.arange(count) + 0.625) / (count + 0.25)), np.sort(effects, axis=1)
    correlations = quantiles @ ordered / (count * quantiles.std() * ordered.std(axis=1))
    return 1 - np.nan_to_num(correlations, nan=1, posinf=1, neginf=1).min(axis=1)


def check_effects(procedure: Procedure, ranking: LikelihoodRatio, seed: int) -> list[Check]:
    """Rank one data set's standardised effects among those of simulations at its estimate. Of many, a part is seen."""
    effects = ranking.likelihood.effects
    if effects is None or len(effects.labels) < FEWEST_GROUPS:
        return []
    rng, simulated, numbers = stream(seed, "checks", 5), [], np.arange(len(effects.labels))
    with np.errstate(all="ignore"):
        for some in np.array_split(np.arange(SIMULATIONS), -(-SIMULATIONS // AT_ONCE)):
            others = procedure.rank(procedure.simulate(rng, ranking.estimate[0 * some]))
            found = others.effects_at(others.estimate, np.arange(len(some))).standardized
            simulated.append(_crookedness(found))
        if isinstance(others.likelihood, GroupedLikelihood):
            numbers = others.likelihood.grouping.numbers
        observed = ranking.effects_at(ranking.estimate, np.arange(1)).standardized[:, numbers]
        pvalue = monte_carlo_pvalue(np.concatenate([_crookedness(observed), *simulated]))
    farthest, effect = np.unravel_index(np.abs(observed[0]).argmax(), observed[0].shape)
    label = effects.labels[int(numbers[farthest])]
    warning = (
        f"The groups' effects do not look normal (p = {pvalue:.3g}). The farthest is that of {effects.column} "
        f"{label!r} on {effects.names[effect]}. Look at the forest plot, for an odd group "
        "or for a covariate that would sort them."
    )
    return [Check(NORMAL_EFFECTS, pvalue, warning if pvalue <= levels.EFFECTS else None)]
