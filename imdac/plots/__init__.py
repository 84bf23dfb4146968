"""Matplotlib figures of fits and studies."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from imdac.plots import contours, data, figures, spline

if TYPE_CHECKING:
    from imdac.result import Fit

KINDS: dict[str, Callable[["Fit", float], Any]] = {
    "data": data.observed,
    "contours": contours.marginals,
    "scale": spline.scale,
    "months": spline.months,
    "basis": spline.basis,
    "quantiles": data.quantiles,
    "forest": contours.forest,
}
__all__ = ["KINDS", "figures", "kinds"]


def kinds(fit: "Fit") -> list[str]:
    """Return the kinds of plot that this fit has."""
    has = {"contours": True, "forest": len(fit._evidence.sites) > 1}
    has |= dict.fromkeys(("data", "quantiles"), fit._evidence.values is not None)
    has |= dict.fromkeys(("scale", "months", "basis"), fit._model.needs_time and fit._law.cheap)
    return [kind for kind in KINDS if has[kind]]
