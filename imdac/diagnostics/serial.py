"""Autocorrelations of observed and simulated series, and the checks of a series model that rank them."""

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model
from emulators.networks.series_encoding import lagged, rank_scores
from imdac.diagnostics.check import Check, unexplained_pvalue
from imdac.diagnostics.levels import DEPENDENCE_IN_A_SERIES

IN_VALUES, IN_MAGNITUDES = "serial dependence", "dependence in magnitude"
"""The names of the two checks, for series and for independent data alike."""
LAG_GROUPS = ((1, 1), (2, 2), (3, 3), (4, 5), (6, 10))
"""The first and last lags of each average that is compared. Longer lags change slowly, so they are pooled."""


def autocorrelations(values: Array, steps: Array, n_lags: int, covariates: Array | None) -> Array:
    """Return the autocorrelations (2, r, k, lags) of the normal scores of data sets (r, n, ...), and of their sizes.

    If the law changes with covariates (n, q), a value is first replaced by its rank among the data sets. The sizes then
    lose what those explain, or an error in the estimated scale would pass for dependence.
    """
    r, n = values.shape[:2]
    rows = np.nan_to_num(values).reshape(r, n, -1).swapaxes(1, 2)
    if covariates is not None:
        rows = rank_scores(np.ascontiguousarray(rows.reshape(r, -1).T)).T
    levels = rank_scores(np.ascontiguousarray(rows.reshape(-1, n)))
    scores = np.array([levels, rank_scores(np.abs(levels))])
    scores -= scores.mean(axis=-1, keepdims=True)
    if covariates is not None:
        centred = covariates - covariates.mean(axis=0)
        scores[1] -= (centred @ np.linalg.lstsq(centred, scores[1].T)[0]).T
    earlier = (lagged(scores, steps, lag) for lag in range(1, n_lags + 1))
    products = np.stack(
        [np.einsum("smn,smn->sm", scores, past) / max(seen.sum(), 1) for past, seen in earlier], axis=-1
    )
    return (products / ((scores**2).mean(axis=-1, keepdims=True) + 1e-12)).reshape(2, r, -1, n_lags).astype(float)


def check_leftover(
    model: Model, values: Array, steps: Array, estimates: Array, covariates: Array | None
) -> list[Check]:
    """Rank the observed autocorrelations (row 0), less what estimating theta explains, among the simulated ones."""
    checks, both = [], autocorrelations(values, steps, LAG_GROUPS[-1][1], covariates)
    for name, what, found in zip((IN_VALUES, IN_MAGNITUDES), ("values", "magnitudes"), both):
        averages = np.hstack([found[..., first - 1 : last].mean(axis=-1) for first, last in LAG_GROUPS])
        pvalue = unexplained_pvalue(averages, estimates, 0.01 / len(steps))
        usual = np.median(found[1:], axis=0)
        column, lag = np.unravel_index(
            np.argmax(np.abs(found[0] - usual) / (found[1:].std(axis=0) + 1e-12)), usual.shape
        )
        warning = (
            f"Serial dependence is left over: the {what} follow on from each other in a way that the {model.name} "
            f"model does not give (p = {pvalue:.3g}; lag-{lag + 1} autocorrelation {found[0, column, lag]:.2f}, "
            f"against {usual[column, lag]:.2f} in simulations). Look at the autocorrelation plot for a trend or a "
            "cycle, or try another series model."
        )
        checks.append(Check(name, pvalue, warning if pvalue <= DEPENDENCE_IN_A_SERIES else None))
    return checks
