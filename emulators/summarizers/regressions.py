"""Regression models as JSON values. A formula's text is kept as a label, and is never evaluated again."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from emulators import families
from emulators.errors import require_count
from emulators.families import from_scipy
from emulators.likelihood.model import MOST_LAGS, RegressionModel, Terms
from emulators.likelihood.zeros import WithZeros, without_zeros
from emulators.models.effects import MOST_EFFECTS, Effects
from emulators.models.family import ContinuousFamily, Family
from emulators.models.scales import Range, Scale
from emulators.simulators.absent import needs

_EFFECTS = [each.name for each in fields(Effects)]


def describe_regression(model: RegressionModel) -> dict[str, Any]:
    """Return what rebuilds a regression, but for its covariates."""
    family = without_zeros(model.family)
    extras: dict[str, Any] = {
        "options": dict(family.options),
        "zeros": family is not model.family,
        "censored": model.censored,
    }
    extras["known"] = family.known if isinstance(family, from_scipy.Family) else {}
    extras["effects"] = model.effects and describe_effects(model.effects)
    offsets = {name: terms.mean_offset for name, terms in model.terms.items() if terms.mean_offset is not None}
    origin = "built in" if type(families.FAMILIES.get(family.name)) is type(family) else "own"
    origin = "scipy" if isinstance(family, from_scipy.Family) and family.in_scipy else origin
    return {
        "origin": origin,
        "location": family.location,
        "scale": family.scale,
        "shapes": {name: [*scale.ends, scale.kind] for name, scale in family.shapes.items()},
        "order": model.order,
        "terms": {name: [*terms[:3], terms.to_coefficients.tolist()] for name, terms in model.terms.items()},
    } | {name: value for name, value in (extras | {"offsets": offsets}).items() if value}


def describe_effects(effects: Effects) -> dict[str, Any]:
    """Return random effects as JSON values."""
    return {
        name: own if isinstance(own, str | bool) else np.asarray(own).tolist()
        for name, own in vars(effects).items()
        if name in _EFFECTS
    }


def rebuild_effects(described: dict[str, Any]) -> Effects:
    """Undo `describe_effects`."""
    names, loadings, sizes, sets, column, labels, by_summaries = (described[name] for name in _EFFECTS)
    loadings, sizes = np.array(loadings, dtype=float).reshape(-1, len(names)), np.array(sizes, dtype=float)
    if not len(names) == len(sizes) == len(sets) <= MOST_EFFECTS or not np.isfinite(loadings.sum() + sizes.sum()):
        raise ValueError("its random effects are not whole")
    names, labels = list(map(str, names)), list(map(str, labels))
    return Effects(names, loadings, sizes, list(map(int, sets)), str(column), labels, bool(by_summaries))


class AbsentFamily(ContinuousFamily):
    """Stands for a user's own family: it has the same parameters, and can compute nothing."""

    def __init__(self, name: str, described: dict[str, Any]) -> None:
        self.name, self.location, self.scale = name, described["location"], described["scale"]
        self.shapes = {name: Scale(kind, (low, high)) for name, (low, high, kind) in described["shapes"].items()}

    def log_density(self, *arguments: Any, **more: Any) -> Any:
        raise needs(self.name)

    draw = normal_score = quantile = log_density


def rebuild_regression(
    name: str,
    described: dict[str, Any],
    own: Family | None = None,
    build: Callable[..., RegressionModel] = RegressionModel,
) -> RegressionModel:
    """Undo `describe_regression`. A user's `own` family cannot be stored, so it must be given again."""
    family = own or AbsentFamily(name, described)
    if own is None and described["origin"] == "built in":
        family = families.FAMILIES[name]
    elif own is None and described["origin"] == "scipy":
        from scipy import stats

        shapes = {shape: Range(*ends_and_kind) for shape, ends_and_kind in described["shapes"].items()}
        family = from_scipy.Family(
            vars(stats)[name], location=bool(described["location"]), **shapes, **described.get("known", {})
        )
    offsets = {parameter: float(mean) for parameter, mean in described.get("offsets", {}).items()}
    terms = {
        parameter: Terms(
            str(text),
            list(map(str, columns)),
            dict(groups),
            np.array(matrix, dtype=float).reshape(len(columns), len(columns)),
            offsets.get(parameter),
        )
        for parameter, (text, columns, groups, matrix) in described["terms"].items()
    }
    n_covariates = sum(len(each.columns[1:]) for each in terms.values())
    order = require_count("ar", described["order"], 0, MOST_LAGS)
    family = WithZeros(family) if described.get("zeros") else family
    covariates = np.zeros((0, n_covariates)) if n_covariates else None
    effects = rebuild_effects(described["effects"]) if "effects" in described else None
    return build(family, terms, order, covariates, bool(described.get("censored")), effects)
