"""Serial dependence in the residuals and in their magnitudes, by Ljung and Box's test on normal scores."""

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model
from emulators.normal import chi_tail, normal_quantile
from imdac.diagnostics.check import Check, monte_carlo_pvalue
from imdac.diagnostics.levels import DEPENDENCE
from imdac.diagnostics.remedy import remedy
from imdac.diagnostics.serial import IN_MAGNITUDES, IN_VALUES
from imdac.observations.checked import Observations

LAGS = 5
POINTS = 10_000
"""The length of the leading stretch of data that is tested."""
SLIGHT = 1.15
"""An interval that is too short by less than this factor loses under five points of its 90% coverage."""


def _scores(values: Array) -> Array:
    """Return centred normal scores of the mid-ranks."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    scores = normal_quantile((np.cumsum(counts) - counts / 2) / len(values))[which]
    return scores - scores.mean()


def _ljung_box(scores: Array) -> tuple[Array, Array]:
    """Return the statistic and the lag-one autocorrelation of each row."""
    n, lags = scores.shape[-1], np.arange(1, min(LAGS, scores.shape[-1] - 1) + 1)
    total = (scores**2).sum(axis=-1) + 1e-12
    correlations = np.stack([(scores[..., lag:] * scores[..., :-lag]).sum(axis=-1) / total for lag in lags], axis=-1)
    return n * (n + 2) * (correlations**2 / (n - lags)).sum(axis=-1), correlations[..., 0]


def _test(scores: list[Array], rng: np.random.Generator) -> tuple[float, float]:
    """Return the p-value and autocorrelation of the most dependent coordinate, with Bonferroni's correction."""
    worst = max(scores, key=lambda series: _ljung_box(series)[0])
    statistic, correlation = _ljung_box(worst)
    pvalue = float(chi_tail(LAGS, np.sqrt(statistic)))
    if pvalue < DEPENDENCE and len(worst) <= 2000:  # short or discrete series can fool the chi-square law
        shuffles = rng.permuted(np.tile(worst, (999, 1)), axis=1)
        if (exact := monte_carlo_pvalue(_ljung_box(np.vstack([worst, shuffles]))[0])) > 1e-3:
            pvalue = exact
    return min(1.0, pvalue * len(scores)), float(correlation)


def check_dependence(
    model: Model, observed: Observations, theta: Array, rng: np.random.Generator, simulated: Array | None
) -> list[Check]:
    """Test the data in their own order. With covariates, a residual is a value's rank among simulations there."""
    residuals = observed.spool.read(0, POINTS)
    if observed.covariates is not None:
        if simulated is None:
            simulated = model.simulate(rng, np.tile(theta, (99, 1)), len(residuals), observed.covariates[:POINTS])
        ties = (simulated == residuals).sum(axis=0) + 1
        residuals = (simulated < residuals).sum(axis=0) + ties * rng.random(residuals.shape)
    levels = [_scores(column) for column in residuals.reshape(len(residuals), -1).T]
    sizes = [_scores(np.abs(series).round(9)) for series in levels]
    tests = [_test(scores, rng) for scores in (levels, sizes)]
    widening = [
        max(map(_widening, scores)) if pvalue <= DEPENDENCE else 0
        for scores, (pvalue, _) in zip((levels, sizes), tests)
    ]
    checks = []
    for index, (name, what, affected) in enumerate(
        [(IN_VALUES, "values", "location"), (IN_MAGNITUDES, "magnitudes", "scale")]
    ):
        (pvalue, correlation), factor = tests[index], widening[index]
        effect = f"The guarantee assumes independence, and an interval for the {affected} is {_too_short(factor)}."
        warning = (
            f"Serial dependence: neighbouring {what} are related (lag-1 autocorrelation {correlation:.2f}). {effect}"
        )
        if index == np.argmax(widening):
            warning += (
                f" {remedy(model, observed, in_magnitudes=bool(index))} If the rows are merely sorted, ignore this."
            )
        checks.append(Check(name, pvalue, warning if pvalue <= DEPENDENCE else None))
    return checks


def _widening(scores: Array) -> float:
    """Return the standard error of the scores' mean, over what it would be if they were independent.

    Autocorrelations are summed in pairs for as long as those are positive (Geyer, 1992).
    """
    spectrum = np.abs(np.fft.rfft(scores, 2 * len(scores))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(scores) // 2 * 2]
    pairs = covariances.reshape(-1, 2).sum(axis=1) / (covariances[0] + 1e-12)
    return float(np.sqrt(max(2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1, 0.01)))


def _too_short(factor: float) -> str:
    if factor < 1:
        return "too long rather than too short, though others may not be"
    if factor < SLIGHT:
        return f"only slightly affected: about {factor:.2f} times too short"
    return f"about {factor:.{int(factor < 10)}f} times too short"
