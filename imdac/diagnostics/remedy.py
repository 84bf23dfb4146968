"""What to run instead, when data that were fitted as independent are not, or have a trend or a season."""

import shlex

import numpy as np

from emulators.arrays import Array
from emulators.families.g_and_k.series import GAndKAR, SplineGAndKAR
from emulators.families.stable.volatility import StableSV
from emulators.likelihood.model import RegressionModel
from emulators.models.family import ContinuousFamily
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from imdac.diagnostics.check import Check
from imdac.diagnostics.patterns import patterns_in
from imdac.formulas.parsing import quoted
from imdac.observations.checked import Observations

CLEAR_GAIN = 10.0
"""A term is named if it promises this fall in AIC, which chance seldom gives among the few that are tried."""
IN_GROUPS = " If the rows come in groups, add + (1 | group) to the formula."
OTHER_MODELS_FLAGS = ("--model", "--checkpoint", "--alpha", "--parameterization", "--sd", "--blocks", "--summaries")
"""These take a value, and it may not suit the series model."""


def remedy(model: Model, observed: Observations, in_magnitudes: bool) -> str:
    """Return the advice. It repeats the user's own command, if there was one, with the model changed."""
    if model.effects is not None:
        return "Give the rows' order or time a random slope, or add terms for what the formulas have missed."
    if isinstance(model, RegressionModel):
        if in_magnitudes or model.censored or not isinstance(model.family, ContinuousFamily):
            return f"Use the robust intervals (fit.robust), or add terms for what the formulas have missed.{IN_GROUPS}"
        return f"Add ar=1 (--ar 1), or use the robust intervals (fit.robust).{IN_GROUPS}"
    if not isinstance(model, BuiltIn):
        return "Use the robust intervals (fit.robust), or simulate the dependence too, with series=True."
    name = SplineGAndKAR.name if isinstance(model, VaryingScale) else StableSV.name if in_magnitudes else GAndKAR.name
    if observed.n < GAndKAR.min_observations:
        return f"Use the robust intervals (fit.robust): the {name} model needs {GAndKAR.min_observations} observations."
    words = shlex.split(observed.source.get("command", ""))
    if words[1:2] == ["fit"]:
        command = shlex.join([*_without_model(words), "--model", name])
    elif words:
        command = f"imdac {words[1]} ... --model {name}"
    else:
        command = f'imdac.fit(y, model="{name}"{", time=time" * (observed.time is not None and not observed.source)})'
    return f"Use the robust intervals (fit.robust), or fit a series model: `{command}`."


def _without_model(words: list[str]) -> list[str]:
    return [
        word
        for before, word in zip(["", *words], words)
        if before not in OTHER_MODELS_FLAGS and word.partition("=")[0] not in (*OTHER_MODELS_FLAGS, "--shuffle")
    ]


def with_formula(checks: list[Check], model: Model, observed: Observations, residuals: Array) -> list[Check]:
    """Let the first check that failed also name the term that the residuals (n,) most clearly ask for."""
    failed = next((index for index, check in enumerate(checks) if check.warning), None)
    family = getattr(model, "family", None)
    time = observed.found_time if observed.time is None else observed.time
    if failed is None or time is None or len(time) != len(residuals) or np.isnan(time).any():
        return checks
    found = patterns_in(residuals, time, observed.source.get("time", "time"))
    if not found or found[0].gain < CLEAR_GAIN:
        return checks
    _, role, group, term = found[0]
    response = quoted(observed.source.get("column", "y").strip("'"))
    scale = getattr(family, "scale", None) or "sigma"
    left = scale if role == "spread" and getattr(family, "location", True) else response
    owner = scale if left == scale else getattr(family, "parameters", ["mu"])[0]
    terms = model.terms if isinstance(model, RegressionModel) else {}
    if owner in terms and term in terms[owner].text:
        return checks
    formula = f"{terms[owner].text} + {term}" if owner in terms else f"{left} ~ {term}"
    others = [own.text for name, own in terms.items() if name != owner]
    texts = [formula, *others] if left == response else [*(others or [f"{response} ~ 1"]), formula]
    advice = (
        f"The {role} of the data has {'a trend' if group == 'trend' else 'a season'} that the model lacks: try "
        f"{' '.join(f'--formula {shlex.quote(text)}' for text in texts)} (in Python, formula=)"
    )
    advice += "." if isinstance(model, RegressionModel) or model.name == "g-and-k" else ", with the g-and-k model."
    return [
        each._replace(warning=f"{each.warning} {advice}") if index == failed else each
        for index, each in enumerate(checks)
    ]
