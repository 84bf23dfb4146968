"""The built-in models: a file or a folder for each family, with its numerics. This file lists them by name."""

import inspect
from typing import Any

from emulators.errors import InputError, nearest, require_choice
from emulators.families.binomial import BinomialModel
from emulators.families.exponential import Exponential
from emulators.families.g_and_k.model import GAndK
from emulators.families.g_and_k.series import GAndKAR, SplineGAndKAR
from emulators.families.g_and_k.spline import SplineGAndK
from emulators.families.gamma import GammaModel
from emulators.families.gaussian import Gaussian
from emulators.families.gev import GEVModel
from emulators.families.lognormal import LognormalModel
from emulators.families.negative_binomial import NegativeBinomialModel
from emulators.families.normal import NormalModel
from emulators.families.poisson import PoissonModel
from emulators.families.stable.model import Stable
from emulators.families.stable.volatility import StableSV
from emulators.families.student_t import StudentTModel
from emulators.families.weibull import WeibullModel
from emulators.models.family import Family
from emulators.models.model import BuiltIn

_CONTINUOUS = (StudentTModel, GEVModel, GammaModel, NormalModel, LognormalModel, WeibullModel)
_COUNTS = (BinomialModel, PoissonModel, NegativeBinomialModel)
_SAMPLES = (Gaussian, Exponential, GAndK, Stable, *_CONTINUOUS, *_COUNTS, SplineGAndK)
_SERIES = (GAndKAR, SplineGAndKAR, StableSV)
MODELS: dict[str, type[BuiltIn]] = {model.name: model for model in (*_SAMPLES, *_SERIES)}
FAMILIES: dict[str, Family] = {model.name: model.family for model in (GAndK, *_CONTINUOUS, *_COUNTS)}
"""Those that take a formula."""
OTHER_NAMES = {
    "logistic": "binomial",
    "logit": "binomial",
    "bernoulli": "binomial",
    "nbinom": "negative-binomial",
    "negbin": "negative-binomial",
    "t": "student-t",
}
"""What other packages call some of them. A spelling check would offer the wrong model for these."""


def build(name: str, options: dict[str, Any]) -> BuiltIn:
    """Return a built-in model with its options set."""
    if name not in MODELS:
        meant = nearest(OTHER_NAMES.get(name.casefold(), name), MODELS)
        raise InputError(
            f"Unknown model {name!r}.{meant} Choose from: {', '.join(MODELS)}. In Python, imdac.Family takes any "
            "distribution of scipy.stats."
        )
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
