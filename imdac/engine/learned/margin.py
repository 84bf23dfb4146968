"""The margin by which learned quantiles are raised, and the held-out simulations that size it.

A regression errs, and coverage is lost wherever it errs downwards. Simulations that it did not learn from give its root
mean square error. Along d axes a smooth error has about e^d independent patches, and the largest of so many normal
errors is sqrt(2 d) times their root mean square. That is the margin. But a small or narrow error can go unmeasured, so
the margin has a floor: the rate at which N simulations can learn a function of d variables whose slope is bounded.

    margin = max(sqrt(2 d) error, N^(-1 / (2 + d))), with d at most 3 in the second term.

For the polynomials in saved fits of version 3, the second term is 2 / sqrt(N).

The margin is on the scale of a log distance, so 0.05 lengthens an interval by about 6%.
"""

from collections.abc import Sequence

import numpy as np

from emulators.arrays import Array, Numbers
from emulators.networks.learned_null import TAILS, TYPICAL, FormerMargin, LearnedNull, Regression
from emulators.networks.polynomial import Polynomial
from emulators.networks.quantile_network import Effort
from imdac.engine.learned.statistic import Sample, statistic_at_truth
from imdac.engine.ranking.targets import Target

MOST_AXES = 3
"""Past this the rate would make intervals useless, and the error is in any case large enough to be measured."""
LEVEL_ERRORS = 2.0
"""Over the root of N, this is three standard errors of a normal estimate's 90% point."""
NORMAL_GAP = 0.44
"""For a normal estimate, the test statistic's 96% point lies this far above its 75% point."""
NORMAL_DENSITY = np.array([0.68, 0.44, 0.25])
"""Its density at the 75%, 90% and 96% points. An excess of misses, over the density, is the error of a quantile."""
AROUND_TYPICAL = slice(TYPICAL - 1, TYPICAL + 2)
"""Those three among the TAILS."""


def _error_at(error: float | Regression | Polynomial, values: Array, columns: slice) -> Numbers:
    if isinstance(error, Regression):
        total, noise = np.split(np.exp(error(values)), 2, axis=-2)
        return np.sqrt(np.maximum(total - noise, 0))[..., columns, :]
    return error(values, columns=columns) if isinstance(error, Polynomial) else error


def margin_at(null: LearnedNull, target: Target, values: Array, columns: slice) -> Array:
    """Return the margin at values (..., a) of the axes. It broadcasts against quantiles (..., columns, tails)."""
    margin = null.margin
    error = _error_at(margin.error, values, columns)
    if isinstance(margin, FormerMargin):
        return margin.size(error, target.degrees)
    if isinstance(null.quantiles, Polynomial):
        floor = LEVEL_ERRORS / np.sqrt(margin.simulations)
    else:
        floor = margin.simulations ** (-1 / (2 + min(margin.axes, MOST_AXES)))
    return np.maximum(np.sqrt(2 * margin.axes) * error, floor).astype(np.float32)


def raised_quantiles(null: LearnedNull, target: Target, values: Array, columns: slice) -> Array:
    """Return the test statistic's quantiles (..., columns, tails), with the margin.

    Errors are measured as for a normal estimate. Where quantiles lie further apart than its, errors are larger too.
    """
    quantiles = null.quantiles(values, columns=columns)
    gap = quantiles[..., [TYPICAL + 1]] - quantiles[..., [TYPICAL - 1]]
    return quantiles + margin_at(null, target, values, columns) * np.maximum(gap / NORMAL_GAP, 1)


def held_out_errors(null: LearnedNull, targets: Sequence[Target], held_out: Sample, replicates: int) -> Array:
    """Return how far too low the quantiles are (values, 2, columns), by each half of the replicates at each value."""
    truth, context = held_out.truth[::replicates], held_out.context[::replicates]
    quantiles = null.quantiles(truth, context)[:, None, None, :, AROUND_TYPICAL]
    statistic = statistic_at_truth(targets, null.units, null.centring, held_out)
    misses = (statistic.reshape(len(truth), 2, replicates // 2, -1, 1) > quantiles).mean(axis=2)
    errors = ((misses - TAILS[AROUND_TYPICAL]) / NORMAL_DENSITY).mean(axis=-1)
    never_ran = np.isinf(held_out.distances).reshape(len(truth), -1).all(axis=1)
    return np.where(np.reshape(never_ran, (-1, 1, 1)), 0, errors)


def root_mean_square(errors: Array, targets: Sequence[Target]) -> float:
    """Return one error for a whole box. Two halves share the error and not their noise, so take their product.

    The margin's floor allows for what cannot be measured. So one standard error is taken off that mean, and it
    counts for nothing unless it is over two.
    """
    widths = [target.n_columns for target in targets]
    weights = 1 / np.repeat(widths, widths) / len(targets)
    products, noise = errors.prod(axis=1) @ weights, (errors[:, 0] - errors[:, 1]) / np.sqrt(2)
    # With no error, a product would be like that of the noises at two different values.
    spread = np.sqrt(np.mean((noise * weights @ noise.T)[np.triu_indices(len(noise), 1)] ** 2))
    mean, doubt = products.mean(), spread / np.sqrt(len(products))
    return float(np.sqrt(mean - doubt)) if mean > 2 * doubt else 0.0


def error_regression(
    rng: np.random.Generator, box: Array, values: Array, context: Array, total: Array, noise: Array, effort: Effort
) -> Regression:
    """Return an error that varies over a box: the root of the mean of `total`^2 less that of `noise`^2 (N, columns)."""
    return Regression.fit(rng, box, 0, values, np.hstack([total, noise]) ** 2 + 1e-6, None, effort, context)
