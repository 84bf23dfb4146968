"""Matplotlib figures of a fit. Each is a function of its result; this file lists them by kind.

Importing the folder loads Matplotlib, so callers import it late.
"""

import math
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from emulators.families.binomial import Binomial
from emulators.families.gev import GEV
from emulators.families.weibull import Weibull
from emulators.likelihood.model import RegressionModel
from emulators.models.protocols import Forecasts, VaryingScale
from imdac.engine.choice import MODES
from imdac.output.plots import answers, contours, data, figures, groups, outcomes, pairs, residuals, spline
from imdac.output.plots.answers import View
from imdac.results.prediction import has_one_distribution
from imdac.results.result import Result


def _forest(result: Result, level: float) -> Figure:
    if result.model.effects is not None:
        return groups.forest(result, level)
    return (groups.of_regressions if result.of_sites else contours.forest)(result, level)


KINDS: dict[str, Callable[[Result, float], Figure]] = {
    "data": data.observed,
    "contours": contours.marginals,
    "coefficients": contours.coefficients,
    "scale": spline.scale,
    "months": spline.months,
    "basis": spline.basis,
    "density": data.density,
    "rootogram": outcomes.rootogram,
    "residuals": residuals.against_fitted,
    "quantiles": lambda result, level: (residuals if residuals.has_terms(result) else data).quantiles(result, level),
    "autocorrelations": data.autocorrelations,
    "pairs": pairs.pairs,
    "forest": _forest,
}
VIEWS: dict[str, Callable[[Result, float, View], Figure]] = {
    "centiles": answers.centiles,
    "probability": outcomes.probability,
    "survival": outcomes.survival,
    "return-levels": answers.return_levels,
    "forecast": answers.fan,
}
MOST_PAIRED = 5
"""A report shows the pairs of a fit by several Gaussians, if it has no more parameters than this."""
MOST_CONTOURS = 12
"""More parameters than this are shown as rows, and not as a grid."""
__all__ = ["View", "draw", "figures", "kinds", "of_parameters", "suited"]


def draw(result: Result, kind: str, level: float, view: View = View()) -> Figure:  # noqa: B008
    """Return one of a fit's `kinds` of plot."""
    return VIEWS[kind](result, level, view) if kind in VIEWS else KINDS[kind](result, level)


def kinds(result: Result) -> list[str]:
    """Return the kinds of plot that this fit has."""
    model: Any = result.model
    is_regression = isinstance(model, RegressionModel)
    has = {"contours": True, "forest": len(result.evidence.sites) > 1 or model.effects is not None}
    has |= dict.fromkeys(("data", "quantiles"), result.evidence.values is not None)
    has |= dict.fromkeys(
        ("scale", "months", "basis"), isinstance(result.model, VaryingScale) and result.valid.calibration.tabulated
    )
    has["density"] = has["data"] and has_one_distribution(model) and not (is_regression and model.censored)
    has["pairs"] = True
    has["coefficients"], has["centiles"] = True, has["data"] and result.valid.variables is not None
    has["return-levels"] = has_one_distribution(model) or is_regression or isinstance(model, VaryingScale)
    has["forecast"] = has["data"] and bool(model.series) and (is_regression or isinstance(model, Forecasts))
    has["residuals"] = residuals.has_terms(result)
    likelihood, is_binomial = outcomes.likelihood_of(result), is_regression and isinstance(model.family, Binomial)
    is_chance = is_binomial or bool(likelihood and likelihood.is_binary)
    has["probability"] = has["centiles"] and is_chance
    has["survival"], has["rootogram"] = outcomes.has_survival(result), outcomes.has_rootogram(result)
    for kind in ("centiles", "return-levels", "density") if is_binomial else ():
        has[kind] = False
    has["autocorrelations"] = data.in_order(result)
    if result.diverged:
        has = {kind: has[kind] and kind in ("data", "contours") for kind in has}
    return [kind for kind in [*list(KINDS)[:3], *VIEWS, *list(KINDS)[3:]] if has[kind]]


def of_parameters(result: Result) -> str:
    """Return the kind of plot that shows this fit's parameters best."""
    many = result.valid.variables is not None and result.model.space.n_parameters > MOST_CONTOURS
    return "coefficients" if many and not result.diverged else "contours"


def suited(result: Result) -> list[str]:
    """Return the kinds that a report shows. Those of its kind of data take the place of the general ones."""
    columns = result.valid.variables.columns.values() if result.valid.variables else ()
    wanted = {kind: kind == of_parameters(result) for kind in ("contours", "coefficients")}
    wanted["pairs"] = result.calibration.combiner == MODES and 1 < result.model.space.n_parameters <= MOST_PAIRED
    can_answer = result.valid.variables is None or result.valid.variables.can_answer
    wanted["centiles"], wanted["return-levels"] = can_answer, can_answer and result.model.name == GEV.name
    wanted["forecast"] = all(math.isfinite(each.per_step) for each in columns) and result.evidence.latest is None
    wanted["forecast"] &= can_answer
    has = kinds(result)
    wanted["probability"] = can_answer
    wanted["survival"] = isinstance(result.model, RegressionModel) and (
        result.model.censored or result.model.name == Weibull.name
    )
    wanted["centiles"] &= "probability" not in has and not ("survival" in has and wanted["survival"])
    wanted["density"] = "rootogram" not in has
    return [kind for kind in has if wanted.get(kind, True)]
