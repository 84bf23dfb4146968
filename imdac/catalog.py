"""Finding the summariser that a `model=` argument, or a stored reference to one, stands for."""

import os
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import emulators
from emulators import checkpoint, models
from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.closed_form import ClosedForm
from emulators.conformance import check_simulator
from emulators.emulator import Emulator
from emulators.errors import InputError, require_choice
from emulators.model import Model
from emulators.own_summaries import MaximumLikelihood, OwnFunction
from emulators.simulator import Simulator
from emulators.summarizer import Summarizer

SUMMARIES = ("moments", "draws", "mle")
Reference = dict[str, Any]


def load_emulator(path: PathLike, simulator: Simulator | None = None, **options: Any) -> Emulator:
    """Load a checkpoint.

    Parameters
    ----------
    path
        The folder that training wrote, or the name of a built-in model.
    simulator
        For your own model, the `Simulator` that it was trained on. A checkpoint holds no code.
    **options
        A built-in model's options, such as `alpha=1.5`.

    Examples
    --------
    >>> load_emulator("g-and-k")
    <Emulator for g-and-k, blocks of 20 to 250>
    """
    if simulator is not None and not isinstance(simulator, Simulator):
        raise InputError(f"simulator must be an imdac.Simulator, not {type(simulator).__name__}.")
    if isinstance(path, str) and path in models.MODELS and simulator is None:
        return _shipped_for(models.build(path, options))
    return checkpoint.load(path, simulator, options)


@cache
def _shipped() -> dict[Path, dict[str, Any]]:
    """Return the shipped checkpoints' manifests: from the wheel, or else from the checkout."""
    package = Path(emulators.__file__).parent
    root = package / "shipped" if (package / "shipped").is_dir() else package.parent / "checkpoints"
    return {
        path.parent: checkpoint.read_manifest(path.parent) for path in sorted(root.glob(f"*/{checkpoint.MANIFEST}"))
    }


_load_shipped = cache(checkpoint.load)


def _shipped_for(model: Model, checksum: str | None = None) -> Emulator:
    for folder, manifest in _shipped().items():
        if checkpoint.serves(manifest["model"], model) and checksum in (None, manifest["checksum"]):
            return Emulator(model, _load_shipped(folder).weights, manifest)
    if checksum is not None:
        raise InputError(f"This needs the {model.name} checkpoint {checksum[:8]}. Pass it as model= (--checkpoint).")
    raise InputError(f"No checkpoint ships for {model.name} with {model.options}. Train one with `imdac train`.")


@lru_cache(maxsize=16)
def _untrained(model: Model, summaries: Any) -> Summarizer:
    """Remembered, so that fits with the same function share a calibration."""
    check_simulator(model)
    return OwnFunction(model, summaries) if callable(summaries) else MaximumLikelihood(model)


@lru_cache(maxsize=32)
def _built_in(name: str, options: tuple[tuple[str, Any], ...]) -> Model:
    return models.build(name, dict(options))


def resolve(model: Any, summaries: Any, options: dict[str, Any]) -> Summarizer:
    """Return the summariser for a model's name, a checkpoint's folder, an emulator or a simulator."""
    options = {name: value for name, value in options.items() if value is not None}
    if not callable(summaries):
        require_choice("summaries", summaries, SUMMARIES)
    if isinstance(model, str) and (model in models.MODELS or not os.path.isdir(model)):
        plain = {
            name: tuple(value) if isinstance(value, list | np.ndarray) else value for name, value in options.items()
        }
        models.build(model, options)  # refuses bad options, before they are hashed
        model = _built_in(model, tuple(sorted(plain.items())))
    elif isinstance(model, str | os.PathLike):
        model = checkpoint.load(model, options=options)
    elif isinstance(model, Emulator):
        model = checkpoint.with_options(model, options)
    elif not isinstance(model, Simulator):
        raise InputError(f"model must be an emulator, a Simulator, or one of: {', '.join(models.MODELS)}.")
    elif options:
        raise InputError(f"Unknown option {next(iter(options))!r}: a Simulator takes none.")

    if callable(summaries) or summaries == "mle":
        return _untrained(model.model if isinstance(model, Emulator) else model, summaries)
    if isinstance(model, Simulator):
        raise InputError(
            f"The model {model.name} has no emulator. Pass the result of imdac.train (--checkpoint), "
            'or set summaries= to "mle" or a function of your own.'
        )
    return (model if isinstance(model, Summarizer) else _shipped_for(model)).with_summaries(summaries)


def reference(summarizer: Summarizer) -> Reference:
    """Describe a summariser as JSON values: enough to find it again, and to tell it from others."""
    described: Reference = {"model": checkpoint.describe_model(summarizer.model), "checkpoint": None}
    if isinstance(summarizer, Emulator):
        kind = "draws" if summarizer.identity.endswith("+draws") else "moments"
        return described | {"summaries": kind, "checkpoint": summarizer.manifest["checksum"]}
    if isinstance(summarizer, OwnFunction):
        name = getattr(summarizer.function, "__qualname__", type(summarizer.function).__name__)
        return described | {"summaries": f"function {name}"}
    return described | {"summaries": "moments" if isinstance(summarizer, ClosedForm) else "mle"}


def describe(stored: Reference) -> str:
    """Name a reference in a few words."""
    options = [f"{name} = {value}" for name, value in stored["model"]["options"].items() if value is not None]
    details = [
        *options,
        stored["summaries"],
        *([f"checkpoint {stored['checkpoint'][:8]}"] if stored["checkpoint"] else []),
    ]
    return f"{stored['model']['name']} ({', '.join(details)})"


def recall(stored: Reference, model: Any = None, summaries: Any = None) -> Summarizer:
    """Return the summariser that made stored summaries. What does not ship with imdac must be passed again."""
    described, kind = stored["model"], stored["summaries"]
    if kind not in SUMMARIES and not callable(summaries):
        raise InputError(f"These summaries came from your own {kind}. Pass it again, as summaries=.")
    if model is None and not described["built_in"]:
        raise InputError(f"This needs your own model {described['name']!r}. Pass it as model= (--model, --checkpoint).")
    options = described["options"] if described["built_in"] else {}
    if stored["checkpoint"] and model in (None, described["name"]):
        model, options = _shipped_for(models.build(described["name"], options), stored["checkpoint"]), {}
    found = resolve(described["name"] if model is None else model, summaries or kind, options)
    if reference(found) != stored:
        raise InputError(f"These summaries are from {describe(stored)}, not from {describe(reference(found))}.")
    return found


def skeleton(stored: Reference) -> Model:
    """Return the referenced model or, for a user's, one with the same parameters that cannot simulate."""
    described = stored["model"]
    if described["built_in"]:
        return models.build(described["name"], described["options"])

    def absent(rng: Any, theta: Array, *arguments: Any) -> NoReturn:
        raise InputError(f"This needs your own model {described['name']!r}. Pass it to imdac.load as model=.")

    return Simulator(described["name"], absent, described["ranges"], location_scale=described["location_scale"])
