"""Learning a null distribution over a box of thetas, by quantile regression on simulations."""

from collections.abc import Sequence

import numpy as np

from emulators.arrays import Array
from emulators.networks.learned_null import TAILS, TYPICAL, LearnedNull, Margin, MonteCarloNull, Regression
from emulators.networks.quantile_network import Effort
from emulators.normal import chi_quantile
from imdac.engine.learned.statistic import Sample, log_distance, statistic_at_truth
from imdac.engine.ranking.targets import Target

SIMULATIONS_PER_WAVE, MAX_OCTAVES = 4000, 4
"""A regression gets waves among its inputs, as fine as leave this many simulations for each period, times the square
of the number of axes."""
CENTRING_EFFORT = 0.3
"""The centring need only be rough, so it gets this share of the steps."""
MONTE_CARLO_TAILS = np.r_[np.arange(19, 1, -1) / 20, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 1e-3, 3e-4, 1e-4, 3e-5]


def monte_carlo_null(distances: Array) -> MonteCarloNull:
    """Return the null of distances (N, columns) that do not depend on theta.

    Its quantiles are the order statistics of rank ceil((1 - tail) (N + 1)), which make a Monte Carlo test exact.
    """
    count = len(distances)
    tails = MONTE_CARLO_TAILS[MONTE_CARLO_TAILS * count >= 3]
    ranks = np.ceil((1 - tails) * (count + 1) - 1e-9).astype(int)
    return MonteCarloNull(tails, np.sort(distances, axis=0)[ranks - 1].T)


def octaves_for(sample: Sample) -> int:
    """Return how many waves a regression on this sample can support."""
    count, axes = sample.truth.shape
    return int(np.clip(np.log2(count / (SIMULATIONS_PER_WAVE * axes**2)), 0, MAX_OCTAVES))


def _effort_for(count: int, share: float = 1.0) -> Effort:
    """Return a network and a training that suit this many simulations: about four passes over them."""
    width, batch = (112, 4096) if count > 1_000_000 else (64, 1024) if count > 100_000 else (40, 512)
    return Effort(width, int(share * max(4 * count // batch, 200)), batch)


def learn_centring(
    rng: np.random.Generator, targets: Sequence[Target], box: Array, sample: Sample, octaves: int = 0
) -> tuple[Array, Regression]:
    """Return the distances' units (columns,), and a rough regression whose last output is their log's 90% point."""
    medians = np.repeat([chi_quantile(each.degrees, 0.5) for each in targets], [each.n_columns for each in targets])
    usable = np.where((sample.distances > 0) & np.isfinite(sample.distances), sample.distances, np.nan)
    units = np.nanmedian(np.vstack([usable[:50_000], np.ones(len(medians))]), axis=0) / medians
    logs, effort = log_distance(sample.distances, units), _effort_for(len(usable), CENTRING_EFFORT)
    tails = TAILS[TYPICAL - 1 : TYPICAL + 1]
    return units, Regression.fit(rng, box, octaves, sample.truth, logs, tails, effort, sample.context)


def learn_null(rng: np.random.Generator, targets: Sequence[Target], box: Array, sample: Sample) -> LearnedNull:
    """Learn the quantiles of the test statistic over a box (2, p). Its error is still to be measured: see `margin`."""
    count, axes = sample.truth.shape
    units, centring = learn_centring(rng, targets, box, sample)
    statistic = statistic_at_truth(targets, units, centring, sample)
    quantiles = Regression.fit(
        rng, box, octaves_for(sample), sample.truth, statistic, TAILS, _effort_for(count), sample.context
    )
    return LearnedNull(units, centring, quantiles, Margin(axes, count, 0.0))
