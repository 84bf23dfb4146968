"""Learning a null distribution that changes slowly, as polynomials. `learning.py` does the same with networks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emulators.arrays import Array
from emulators.networks import polynomial
from emulators.networks.learned_null import TAILS, TYPICAL, LearnedNull, Margin, axes_of
from emulators.networks.polynomial import Polynomial
from emulators.normal import chi_quantile
from imdac.engine.calibration import margin
from imdac.engine.calibration.statistic import Sample, log_distance, statistic_at_truth
from imdac.engine.ranking.targets import Target

REPLICATES = 8
"""Data sets at each simulated theta. Their agreement with each other measures what the polynomial has missed."""
PENALTY = 0.02
"""The supremum discounts a value of the nuisance by this, for one standard error in one coordinate.

It is left out of the simulated statistic, and so is outside the proof. Where a density has a spike, standard errors can
be far too small, and a penalty in their units would then make the statistic far from a pivot.
"""
SURE = 2.0
"""A lack of fit counts by as much as it exceeds this many of its standard errors."""


def learn_null(
    targets: Sequence[Target], box: Array, degrees: Array, sample: Sample, at_least_chi: bool
) -> LearnedNull:
    """Learn the test statistic's quantiles over a box (2, p), with terms of these degrees, and size their margin."""
    count, columns = sample.distances.shape
    terms, units = polynomial.basis(box, degrees, sample.truth), np.ones(columns)
    freedom = np.repeat([target.degrees for target in targets], [target.n_columns for target in targets])
    chi = log_distance(np.array([chi_quantile(each, TAILS) for each in freedom]), np.ones(1))
    least = chi if at_least_chi else np.full_like(chi, -np.inf)

    logs = log_distance(sample.distances, units)
    trend = _centring(targets, box, degrees, sample, logs)
    centring = Polynomial(box, degrees, trend.coefficients[..., None], least[:, [TYPICAL]])

    coefficients = _quantiles(terms, degrees, statistic_at_truth(targets, units, centring, sample, weight=0))
    quantiles = Polynomial(box, degrees, coefficients, least - chi[:, [TYPICAL]] * at_least_chi)
    null = LearnedNull(units, centring, quantiles, Margin(1, count, 0.0), PENALTY)

    excess = (trend.coefficients - np.eye(len(degrees), 1) * chi[:, TYPICAL]).mean(axis=1)
    missed = margin.held_out_errors(null, targets, sample, REPLICATES, weight=0)
    shares = _shares_missed(np.maximum(terms[::REPLICATES] @ excess, 0), missed)
    # The box is so small that the polynomial's noise is one patch. What it misses has one for each curved axis.
    shares *= np.sqrt((degrees.max(axis=0) > 1).sum())
    noise = trend.error[:, None]
    return replace(
        null, margin=Margin(1, count, Polynomial(box, degrees, (excess[:, None] * shares)[..., None], noise))
    )


def _centring(targets: Sequence[Target], box: Array, degrees: Array, sample: Sample, logs: Array) -> polynomial.Trend:
    """Fit the log distances' 90% point where it will be read: at the hypothesis, and at the estimated nuisance.

    Then, if very different thetas give the same estimate, the centring there allows for them all.
    """
    trend = polynomial.Trend(np.zeros((len(degrees), logs.shape[1])), np.zeros(logs.shape[1]))
    pinned = [target.pinned for target in targets for _ in range(target.n_columns)]
    for coordinates in dict.fromkeys(pinned):
        own = np.array([each == coordinates for each in pinned])
        terms = polynomial.basis(
            box, degrees, np.where(np.isin(axes_of(box), coordinates), sample.truth, sample.estimate)
        )
        coefficients, trend.error[own] = polynomial.quantile_trend(
            terms, degrees, logs[:, own], TAILS[margin.AROUND_TYPICAL]
        )
        coefficients[0] = np.quantile(logs[:, own] - terms @ coefficients, 1 - TAILS[TYPICAL], axis=0)
        trend.coefficients[:, own] = coefficients
    return trend


def _quantiles(terms: Array, degrees: Array, statistic: Array) -> Array:
    """Return the coefficients (terms, columns, TAILS) of a statistic's quantiles.

    Each has its own trend, since the distribution's spread can change too. The farthest two share the one before.
    """
    trends = [polynomial.quantile_trend(terms, degrees, statistic, tail).coefficients for tail in TAILS[:-2, None]]
    coefficients = np.stack([*trends, trends[-1], trends[-1]], axis=-1)
    # The farthest rest on few simulations, so each is raised by one standard error of its chance.
    raised = np.sqrt(TAILS * (1 - TAILS) / len(terms)) * (np.arange(len(TAILS)) > TYPICAL)
    for index, chance in enumerate(np.minimum(1 - TAILS + raised, 1)):
        coefficients[0, :, index] = np.quantile(statistic - terms @ coefficients[..., index], chance, axis=0)
    return coefficients.astype(np.float32)


def _shares_missed(excess: Array, errors: Array) -> Array:
    """Return the polynomial's error in each column, as a share of the null's excess (m,) over the chi-square one.

    It fails where the null is far from a pivot. Two halves' errors (m, 2, columns) at each theta share that failure,
    and not their noise, so their product is regressed on the square of the excess.
    """
    products, weights = errors.prod(axis=1), excess**2 / (excess**4).sum().clip(1e-12)
    doubt = SURE * np.sqrt(weights**2 @ products**2)
    return np.sqrt(np.clip(weights @ products - doubt, 0, 1))
