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
from emulators.errors import InputError, require_choice, require_count
from emulators.families.g_and_k.model import GAndK
from emulators.likelihood.model import MOST_LAGS, RegressionModel
from emulators.likelihood.regression import HasLikelihood
from emulators.models.closed_form import ClosedForm
from emulators.models.family import Family
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from emulators.networks.checkpoint import MANIFEST, Manifest, read_manifest
from emulators.simulators.as_family import SimulatorFamily
from emulators.simulators.conformance import check_simulator
from emulators.simulators.simulator import Simulator
from emulators.summarizers import checkpoints
from emulators.summarizers.description import describe_model, serves
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.formulas import Formulas
from emulators.summarizers.likelihood import BlockLikelihood, WholeLikelihood
from emulators.summarizers.own_summaries import MaximumLikelihood, OwnFunction, SummaryFunction
from emulators.summarizers.reference import Reference, in_words, reference_to
from emulators.summarizers.regressions import rebuild_regression
from emulators.summarizers.summarizer import Summarizer

SUMMARIES = ("moments", "draws", "mle")
KINDS = (*SUMMARIES, WholeLikelihood.kind)
"""How stored summaries name the summarisers that are not a user's function."""

ModelArgument = PathLike | Emulator | Simulator | Family
"""A built-in model's name, a checkpoint's folder, an emulator, a simulator or a family."""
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
    described = describe_model(summarizer.model)
    known = described["built_in"] or described.get("regression", {}).get("origin", "own") != "own"
    return known and summarizer.kind in KINDS and summarizer.checksum in checksums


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


def _find(model: ModelArgument, options: dict[str, Any]) -> Model | Emulator:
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
    if not isinstance(model, Simulator | Family):
        raise InputError(f"model must be an emulator, a Simulator, a Family, or one of: {', '.join(families.MODELS)}.")
    if options:
        raise InputError(f"Unknown option {next(iter(options))!r}: a Simulator or a Family takes none.")
    return RegressionModel(model) if isinstance(model, Family) else model


def family_of(model: ModelArgument, options: dict[str, Any], ar: Any) -> tuple[Family, int]:
    """Return the family that a formula or `ar=` is for, and the order of its autoregression."""
    order = require_count("ar", 0 if ar is None else ar, 0, MOST_LAGS)
    found = _find(model, {name: value for name, value in options.items() if value is not None})
    found = found.model if isinstance(found, Emulator) else found
    if isinstance(found, Simulator):
        check_simulator(found)
        return SimulatorFamily(found), order
    if not isinstance(found, HasLikelihood) or isinstance(found, VaryingScale):
        raise InputError(
            f"The {found.name} model takes no formula, and no ar=. Those that do are {', '.join(families.FAMILIES)}; "
            "any of SciPy's, such as imdac.Family(scipy.stats.norm); and a Simulator with a log_density."
        )
    return found.family, order or int(bool(found.series))


def resolve(
    model: ModelArgument,
    summaries: str | SummaryFunction | None,
    options: dict[str, Any],
    in_hand: bool = False,
    ar: Any = None,
) -> Summarizer:
    """Return the summariser that the arguments of a fit describe.

    `in_hand` says that all the data can be ranked as one block, by their likelihood. A model that has one then takes
    that route by default, unless it is plain g-and-k, whose emulator answers at once.
    """
    if summaries is not None and not callable(summaries):
        require_choice("summaries", summaries, SUMMARIES)
    found = _find(model, {name: value for name, value in options.items() if value is not None})
    if ar is not None and ar != 0:
        family, order = family_of(model, options, ar)
        found = RegressionModel(family, order=order)
    own = found.model if isinstance(found, Emulator) else found
    if isinstance(found, RegressionModel) and summaries in ("moments", "draws"):
        raise InputError(
            f"{found.name}{' with ar=' * bool(ar)} is fitted by its likelihood, with no emulator. Leave summaries out."
        )
    by_default = isinstance(found, RegressionModel) or (
        in_hand and isinstance(found, GAndK) and type(found) is not GAndK
    )
    if isinstance(own, HasLikelihood) and (summaries == "mle" or (summaries is None and by_default)):
        if not in_hand:
            return BlockLikelihood(own)
        if not isinstance(own, GAndK):
            return WholeLikelihood(own)
        has_emulator = any(serves(manifest["model"], own) for manifest in _shipped().values())
        return WholeLikelihood(own.without_emulator(), _shipped_for(own) if has_emulator and not summaries else None)
    if callable(summaries) or summaries == "mle":
        return _untrained(own, summaries)
    if isinstance(found, Simulator):
        raise InputError(
            f"The model {found.name} has no emulator. Pass the result of imdac.train (--checkpoint), "
            'or set summaries= to "mle" or a function of your own.'
        )
    if isinstance(found, ClosedForm):
        return Formulas(found)
    assert isinstance(found, Emulator | BuiltIn)
    emulator = found if isinstance(found, Emulator) else _shipped_for(found)
    return emulator.with_summaries(summaries or "moments")


def recall(
    stored: Reference, model: ModelArgument | None = None, summaries: SummaryFunction | None = None
) -> Summarizer:
    """Return the summariser that made stored summaries. What does not ship with imdac must be passed again."""
    described, kind = stored["model"], stored["summaries"]
    if kind not in KINDS and not callable(summaries):
        raise InputError(f"These summaries came from your own {kind}. Pass it again, as summaries=.")
    if (regression := described.get("regression")) and (model is not None or regression["origin"] != "own"):
        family = None if model is None else family_of(model, {}, 0)[0]
        rebuilt = rebuild_regression(described["name"], regression, family)
        return _if_stored(
            WholeLikelihood(rebuilt) if kind == WholeLikelihood.kind else BlockLikelihood(rebuilt), stored
        )
    if model is None and not described["built_in"]:
        raise InputError(f"This needs your own model {described['name']!r}. Pass it as model= (--model, --checkpoint).")
    options = {}
    if described["built_in"]:
        require_choice("model", described["name"], families.MODELS)
        options = {**families.MODELS[described["name"]].former_defaults, **described["options"]}
    if stored["checkpoint"] and model in (None, described["name"]):
        model, options = _shipped_for(families.build(described["name"], options), stored["checkpoint"]), {}
    in_hand = kind == WholeLikelihood.kind
    named = described["name"] if model is None else model
    return _if_stored(resolve(named, "mle" if in_hand else summaries or kind, options, in_hand), stored)


def _if_stored(found: Summarizer, stored: Reference) -> Summarizer:
    if reference_to(found) != stored:
        raise InputError(f"These summaries are from {in_words(stored)}, not from {in_words(reference_to(found))}.")
    return found
