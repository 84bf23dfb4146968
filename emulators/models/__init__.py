"""Families of laws that can be simulated: the contract (`model`), a user's `simulator`, and a file for each built-in.

A model knows nothing of networks or of inference. This file lists the built-in ones by name.
"""

import inspect
from typing import Any

from emulators.errors import InputError, require_choice
from emulators.models.exponential import Exponential
from emulators.models.g_and_k import GAndK
from emulators.models.g_and_k_ar import GAndKAR, SplineGAndKAR
from emulators.models.gaussian import Gaussian
from emulators.models.model import Model
from emulators.models.spline_g_and_k import SplineGAndK
from emulators.models.stable import Stable
from emulators.models.stable_sv import StableSV

MODELS: dict[str, type[Model]] = {
    model.name: model for model in (Gaussian, Exponential, GAndK, Stable, SplineGAndK, GAndKAR, SplineGAndKAR, StableSV)
}


def build(name: str, options: dict[str, Any]) -> Model:
    """Return a built-in model with its options set."""
    require_choice("model", name, MODELS)
    known = list(inspect.signature(MODELS[name]).parameters)
    for option in options:
        if option not in known:
            has = f"Its options are: {', '.join(known)}." if known else "It has none."
            raise InputError(f"The {name} model has no option {option!r}. {has}")
    return MODELS[name](**options)


def rebuild(name: str, options: dict[str, Any]) -> Model:
    """Return the built-in model that a file describes."""
    require_choice("model", name, MODELS)
    return build(name, MODELS[name].former_defaults | options)
