"""The built-in models: a file or a folder for each family, with its numerics. This file lists them by name."""

import inspect
from typing import Any

from emulators.errors import InputError, require_choice
from emulators.families.exponential import Exponential
from emulators.families.g_and_k.model import GAndK
from emulators.families.g_and_k.series import GAndKAR, SplineGAndKAR
from emulators.families.g_and_k.spline import SplineGAndK
from emulators.families.gamma import GammaModel
from emulators.families.gaussian import Gaussian
from emulators.families.gev import GEVModel
from emulators.families.stable.model import Stable
from emulators.families.stable.volatility import StableSV
from emulators.families.student_t import StudentTModel
from emulators.models.family import Family
from emulators.models.model import BuiltIn

_SAMPLES = (Gaussian, Exponential, GAndK, Stable, StudentTModel, GEVModel, GammaModel, SplineGAndK)
_SERIES = (GAndKAR, SplineGAndKAR, StableSV)
MODELS: dict[str, type[BuiltIn]] = {model.name: model for model in (*_SAMPLES, *_SERIES)}
FAMILIES: dict[str, Family] = {model.name: model.family for model in (GAndK, StudentTModel, GEVModel, GammaModel)}
"""Those that take a formula."""


def build(name: str, options: dict[str, Any]) -> BuiltIn:
    """Return a built-in model with its options set."""
    require_choice("model", name, MODELS)
    known = list(inspect.signature(MODELS[name]).parameters)
    for option in options:
        if option not in known:
            has = f"Its options are: {', '.join(known)}." if known else "It has none."
            raise InputError(f"The {name} model has no option {option!r}. {has}")
    return MODELS[name](**options)


def rebuild(name: str, options: dict[str, Any]) -> BuiltIn:
    """Return the built-in model that a file describes."""
    require_choice("model", name, MODELS)
    return build(name, {**MODELS[name].former_defaults, **options})
