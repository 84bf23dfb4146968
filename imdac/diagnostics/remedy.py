"""What to run instead, when data that were fitted as independent are not."""

import shlex

from emulators.families.g_and_k.series import GAndKAR, SplineGAndKAR
from emulators.families.stable.volatility import StableSV
from emulators.likelihood.model import RegressionModel
from emulators.models.family import ContinuousFamily
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from imdac.observations.checked import Observations

OTHER_MODELS_FLAGS = ("--model", "--checkpoint", "--alpha", "--parameterization", "--sd", "--blocks", "--summaries")
"""These take a value, and it may not suit the series model."""


def remedy(model: Model, observed: Observations, in_magnitudes: bool) -> str:
    """Return the advice. It repeats the user's own command, if there was one, with the model changed."""
    if isinstance(model, RegressionModel):
        if in_magnitudes or not isinstance(model.family, ContinuousFamily):
            return "Use the robust intervals (fit.robust), or add terms for what the formulas have missed."
        return "Add ar=1 (--ar 1), or use the robust intervals (fit.robust)."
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
