"""Matplotlib figures of a fit. Each is a function of its result; this file lists them by kind.

Importing the folder loads Matplotlib, so callers import it late.
"""

from collections.abc import Callable

from matplotlib.figure import Figure

from emulators.models.protocols import VaryingScale
from imdac.output.plots import contours, data, figures, residuals, spline
from imdac.results.prediction import has_one_distribution
from imdac.results.result import Result

KINDS: dict[str, Callable[[Result, float], Figure]] = {
    "data": data.observed,
    "contours": contours.marginals,
    "scale": spline.scale,
    "months": spline.months,
    "basis": spline.basis,
    "density": data.density,
    "residuals": residuals.against_fitted,
    "quantiles": lambda result, level: (residuals if residuals.has_terms(result) else data).quantiles(result, level),
    "autocorrelations": data.autocorrelations,
    "forest": contours.forest,
}
__all__ = ["KINDS", "figures", "kinds"]


def kinds(result: Result) -> list[str]:
    """Return the kinds of plot that this fit has."""
    has = {"contours": True, "forest": len(result.evidence.sites) > 1}
    has |= dict.fromkeys(("data", "quantiles"), result.evidence.values is not None)
    has |= dict.fromkeys(
        ("scale", "months", "basis"), isinstance(result.model, VaryingScale) and result.valid.calibration.tabulated
    )
    has["density"] = has["data"] and has_one_distribution(result.model)
    has["residuals"] = residuals.has_terms(result)
    has["autocorrelations"] = data.in_order(result)
    if result.diverged:
        has = {kind: has[kind] and kind in ("data", "contours") for kind in has}
    return [kind for kind in KINDS if has[kind]]
