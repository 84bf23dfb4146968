"""Finding the summariser that a `model=` argument, or a stored reference to one, stands for."""

import os
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

import emulators
from emulators import families
from emulators.atomic import PathLike
from emulators.errors import InputError, require_choice
from emulators.models.closed_form import ClosedForm
from emulators.models.model import BuiltIn, Model
from emulators.networks.checkpoint import MANIFEST, Manifest, read_manifest
from emulators.simulators.conformance import check_simulator
from emulators.simulators.simulator import Simulator
from emulators.summarizers import checkpoints
from emulators.summarizers.description import serves
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.formulas import Formulas
from emulators.summarizers.own_summaries import MaximumLikelihood, OwnFunction, SummaryFunction
from emulators.summarizers.reference import Reference, in_words, reference_to
from emulators.summarizers.summarizer import Summarizer

SUMMARIES = ("moments", "draws", "mle")

ModelArgument = PathLike | Emulator | Simulator
"""A built-in model's name, a checkpoint's folder, an emulator or a simulator."""
ModelOption = float | str | Sequence[float] | None
"""The value of a built-in model's option, such as `alpha=1.5`."""


def load_emulator(path: PathLike, simulator: Simulator | None = None, **options: ModelOption) -> Emulator:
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
    if isinstance(path, str) and path in families.MODELS and simulator is None:
        return _shipped_for(families.build(path, options))
    return checkpoints.load(path, simulator, options)


@cache
def _shipped() -> dict[Path, Manifest]:
    """Return the shipped checkpoints' manifests: from the wheel, or else from the checkout."""
    package = Path(emulators.__file__).parent
    root = package / "shipped" if (package / "shipped").is_dir() else package.parent / "checkpoints"
    return {path.parent: read_manifest(path.parent) for path in sorted(root.glob(f"*/{MANIFEST}"))}


_load_shipped = cache(checkpoints.load)


def ships(summarizer: Summarizer) -> bool:
    """Whether `recall` could find a summariser with no help."""
    checksums = (None, *(manifest["checksum"] for manifest in _shipped().values()))
    return isinstance(summarizer.model, BuiltIn) and summarizer.kind in SUMMARIES and summarizer.checksum in checksums


def _shipped_for(model: BuiltIn, checksum: str | None = None) -> Emulator:
    for folder, manifest in _shipped().items():
        if serves(manifest["model"], model) and checksum in (None, manifest["checksum"]):
            loaded = _load_shipped(folder)
            return Emulator(model, loaded.weights, manifest, loaded.null)
    if checksum is not None:
        raise InputError(f"This needs the {model.name} checkpoint {checksum[:8]}. Pass it as model= (--checkpoint).")
    raise InputError(f"No checkpoint ships for {model.name} with {model.options}. Train one with `imdac train`.")


@lru_cache(maxsize=16)
def _untrained(model: Model, summaries: str | SummaryFunction) -> Summarizer:
    """Remembered, so that the simulator is checked once."""
    check_simulator(model)
    return OwnFunction(model, summaries) if callable(summaries) else MaximumLikelihood(model)


@lru_cache(maxsize=32)
def _built_in(name: str, options: tuple[tuple[str, Any], ...]) -> BuiltIn:
    return families.build(name, dict(options))


def _find(model: ModelArgument, options: dict[str, Any]) -> BuiltIn | Simulator | Emulator:
    """Return what a `model=` argument stands for, with its options set."""
    if isinstance(model, str) and (model in families.MODELS or not os.path.isdir(model)):
        families.build(model, options)  # refuses bad options, before they are hashed
        hashable = {
            name: tuple(value) if isinstance(value, list | np.ndarray) else value for name, value in options.items()
        }
        return _built_in(model, tuple(sorted(hashable.items())))
    if isinstance(model, str | os.PathLike):
        return checkpoints.load(model, options=options)
    if isinstance(model, Emulator):
        return checkpoints.with_options(model, options)
    if not isinstance(model, Simulator):
        raise InputError(f"model must be an emulator, a Simulator, or one of: {', '.join(families.MODELS)}.")
    if options:
        raise InputError(f"Unknown option {next(iter(options))!r}: a Simulator takes none.")
    return model


def resolve(model: ModelArgument, summaries: str | SummaryFunction, options: dict[str, Any]) -> Summarizer:
    """Return the summariser that the arguments of a fit describe."""
    if not callable(summaries):
        require_choice("summaries", summaries, SUMMARIES)
    found = _find(model, {name: value for name, value in options.items() if value is not None})
    if callable(summaries) or summaries == "mle":
        return _untrained(found.model if isinstance(found, Emulator) else found, summaries)
    if isinstance(found, Simulator):
        raise InputError(
            f"The model {found.name} has no emulator. Pass the result of imdac.train (--checkpoint), "
            'or set summaries= to "mle" or a function of your own.'
        )
    if isinstance(found, ClosedForm):
        return Formulas(found)
    emulator = found if isinstance(found, Emulator) else _shipped_for(found)
    return emulator.with_summaries(summaries)


def recall(
    stored: Reference, model: ModelArgument | None = None, summaries: SummaryFunction | None = None
) -> Summarizer:
    """Return the summariser that made stored summaries. What does not ship with imdac must be passed again."""
    described, kind = stored["model"], stored["summaries"]
    if kind not in SUMMARIES and not callable(summaries):
        raise InputError(f"These summaries came from your own {kind}. Pass it again, as summaries=.")
    if model is None and not described["built_in"]:
        raise InputError(f"This needs your own model {described['name']!r}. Pass it as model= (--model, --checkpoint).")
    options = {}
    if described["built_in"]:
        require_choice("model", described["name"], families.MODELS)
        options = {**families.MODELS[described["name"]].former_defaults, **described["options"]}
    if stored["checkpoint"] and model in (None, described["name"]):
        model, options = _shipped_for(families.build(described["name"], options), stored["checkpoint"]), {}
    found = resolve(described["name"] if model is None else model, summaries or kind, options)
    if reference_to(found) != stored:
        raise InputError(f"These summaries are from {in_words(stored)}, not from {in_words(reference_to(found))}.")
    return found
