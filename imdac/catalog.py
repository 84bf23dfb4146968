"""Finding the summariser that a `model=` argument, or a stored reference to one, stands for."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import emulators
from emulators import families
from emulators.atomic import PathLike
from emulators.densities import emulator as densities
from emulators.densities.emulator import LikelihoodEmulator
from emulators.densities.stable import regression_on
from emulators.errors import InputError, require_choice, require_count
from emulators.families.g_and_k.model import GAndK
from emulators.families.stable.model import Stable
from emulators.likelihood.model import MOST_LAGS, RegressionModel
from emulators.likelihood.regression import HasLikelihood
from emulators.models.closed_form import ClosedForm
from emulators.models.family import Family
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from emulators.networks.checkpoint import MANIFEST, Manifest, read_manifest
from emulators.networks.vector_encoding import FEWEST_FOR_A_SET
from emulators.simulators.as_family import SimulatorFamily
from emulators.simulators.conformance import check_simulator
from emulators.simulators.simulator import Simulator
from emulators.summarizers import checkpoints
from emulators.summarizers.description import describe_model, serves
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.formulas import Formulas
from emulators.summarizers.likelihood import BlockLikelihood, WholeLikelihood
from emulators.summarizers.own_summaries import MaximumLikelihood, OwnFunction, SummaryFunction
from emulators.summarizers.posterior import Posterior, PosteriorSummarizer
from emulators.summarizers.reference import Reference, in_words, reference_to
from emulators.summarizers.regressions import rebuild_regression
from emulators.summarizers.summarizer import Summarizer
from imdac.observations.checked import Observations

SUMMARIES = ("moments", "draws", "mle")
KINDS = (*SUMMARIES, WholeLikelihood.kind)
"""How stored summaries name the summarisers that are not a user's function."""

WITH_FORMULAS = (*families.FAMILIES, Stable.name)
"""The built-in models that take a formula."""
BY_LIKELIHOOD = range(4001, 250_001)
"""For so many observations, plain g-and-k and stable are fitted by their likelihood, whose intervals are shorter. With
fewer, their block emulators are nearly as good and answer at once. With more, they save much time and memory."""

ModelArgument = PathLike | Emulator | LikelihoodEmulator | Simulator | Family
"""A built-in model's name, a checkpoint's folder, an emulator, a simulator or a family."""
ModelOption = float | str | Sequence[float] | None
"""The value of a built-in model's option, such as `alpha=1.5`."""


def load_emulator(
    path: PathLike, simulator: Simulator | None = None, *, kind: str | None = None, **options: ModelOption
) -> Emulator | LikelihoodEmulator:
    """Load a checkpoint.

    Parameters
    ----------
    path
        The folder that training wrote, or the name of a built-in model.
    simulator
        For your own model, the `Simulator` that it was trained on. A checkpoint holds no code. Without it, a
        network still gives `log_density`, `moments` and `draws`; and a likelihood still fits, approximately.
    kind
        For a built-in model's name, "block" (the default) or "likelihood". A folder holds one kind, and needs none.
    **options
        A built-in model's options, such as `alpha=1.5`.

    Returns
    -------
    Emulator or LikelihoodEmulator
        For `imdac.fit`, as `model=`.

    Examples
    --------
    >>> load_emulator("g-and-k")
    <Emulator for g-and-k, blocks of 20 to 250>
    """
    if simulator is not None and not isinstance(simulator, Simulator):
        raise InputError(f"simulator must be an imdac.Simulator, not {type(simulator).__name__}.")
    densities.require_kind(kind or "block")
    if isinstance(path, str) and path in families.MODELS and simulator is None:
        return (_shipped_likelihood if kind == densities.KIND else _shipped_for)(families.build(path, options))
    if kind not in (None, held := read_manifest(path).get("kind", "block")):
        raise InputError(f"The checkpoint {path} is of the kind {held!r}, not {kind!r}.")
    if held == densities.KIND:
        return densities.load(path, simulator).with_options(options)
    return checkpoints.load(path, simulator, options)


@cache
def _shipped() -> dict[Path, Manifest]:
    """Return the shipped checkpoints' manifests: from the wheel, or else from the checkout."""
    package = Path(emulators.__file__).parent
    root = package / "shipped" if (package / "shipped").is_dir() else package.parent / "checkpoints"
    return {path.parent: read_manifest(path.parent) for path in sorted(root.glob(f"*/{MANIFEST}"))}


_load_shipped = cache(load_emulator)


def ships(summarizer: Summarizer) -> bool:
    """Whether `recall` could find a summariser with no help."""
    if summarizer.checksum is not None:
        return summarizer.kind in KINDS and _with_checksum(summarizer.checksum) is not None
    described = describe_model(summarizer.model)
    known = described["built_in"] or described.get("regression", {}).get("origin", "own") != "own"
    return known and summarizer.kind in KINDS


def _with_checksum(checksum: str | None) -> Path | None:
    return next((folder for folder, manifest in _shipped().items() if manifest["checksum"] == checksum), None)


def _shipped_likelihood(model: BuiltIn) -> LikelihoodEmulator:
    for folder, manifest in _shipped().items():
        if "kind" in manifest and densities.has_same_inputs(manifest["model"], model):
            return LikelihoodEmulator(model, _load_shipped(folder).weights, manifest)
    raise InputError(f"No emulated likelihood ships for {model.name}. Train one with `imdac train --kind likelihood`.")


def _shipped_for(model: BuiltIn, checksum: str | None = None) -> Emulator:
    for folder, manifest in _shipped().items():
        if "kind" not in manifest and serves(manifest["model"], model) and checksum in (None, manifest["checksum"]):
            loaded = _load_shipped(folder)
            assert isinstance(loaded, Emulator)
            return Emulator(model, loaded.weights, manifest, loaded.null)
    if checksum is not None:
        raise InputError(f"This needs the {model.name} checkpoint {checksum[:8]}. Pass it as model= (--checkpoint).")
    raise InputError(f"No checkpoint ships for {model.name} with {model.options}. Train one with `imdac train`.")


@lru_cache(maxsize=16)
def _untrained(model: Model, summaries: str | SummaryFunction) -> Summarizer:
    """Remembered, so that the simulator is checked once."""
    check_simulator(model)
    return OwnFunction(model, summaries) if callable(summaries) else MaximumLikelihood(model)


@lru_cache(maxsize=16)
def _of_posterior(model: Model, posterior: Posterior, size: int) -> Summarizer:
    """A posterior for one vector, or a few observations, or fixed covariates, serves just that `size`."""
    if isinstance(model, Simulator) and size:
        model = model.for_training(size)
    check_simulator(model)
    return PosteriorSummarizer(model, posterior)


def size_for_posterior(model: ModelArgument, data: Any) -> int:
    """Return the number of observations in data for a posterior: one, if they are the simulator's whole output."""
    shape = (data.n, *data.spool.row_shape) if isinstance(data, Observations) else np.shape(data)
    if isinstance(model, Simulator) and shape and model.covariates is None:
        with suppress(Exception):  # a simulator of longer samples need not give just one observation
            if model.for_training(1).observation_shape == shape:
                return 1
    return shape[0] if shape else 0


@lru_cache(maxsize=32)
def _built_in(name: str, options: tuple[tuple[str, Any], ...]) -> BuiltIn:
    return families.build(name, dict(options))


def loaded(model: ModelArgument) -> ModelArgument:
    """Return a `model=` argument, with any checkpoint's folder loaded, so that it is read only once."""
    if isinstance(model, os.PathLike) or (
        isinstance(model, str) and model not in families.MODELS and os.path.isdir(model)
    ):
        return load_emulator(Path(model))
    return model


class Found(NamedTuple):
    """What a `model=` argument stands for: a model, and any trained network that came with it."""

    model: Model
    emulator: Emulator | None = None
    emulated_family: Family | None = None

    def with_likelihood(self) -> Model | None:
        """Return the model in the form that has a likelihood, if it has one."""
        if isinstance(self.model, Stable):
            return self.model.with_family(self.emulated_family or _shipped_likelihood(self.model).family)
        if self.emulated_family is not None:
            return RegressionModel(self.emulated_family)
        return self.model if isinstance(self.model, HasLikelihood) else None

    @property
    def has_only_a_likelihood(self) -> bool:
        """Whether it has no block emulator."""
        return self.emulated_family is not None or isinstance(self.model, RegressionModel)

    def prefers_likelihood(self, in_hand: bool, n: int) -> bool:
        """Whether n observations are fitted by their likelihood, if `summaries=` is left out."""
        if self.has_only_a_likelihood:
            return True
        if not in_hand or self.emulator is not None or not isinstance(self.model, GAndK | Stable):
            return False
        return n in BY_LIKELIHOOD or type(self.model) not in (GAndK, Stable)


def _find(model: ModelArgument, options: dict[str, Any]) -> Found:
    """Return what a `model=` argument stands for, with its options set."""
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(model := loaded(model), str):
        families.build(model, options)  # refuses bad options, before they are hashed
        hashable = {
            name: tuple(value) if isinstance(value, list | np.ndarray) else value for name, value in options.items()
        }
        return Found(_built_in(model, tuple(sorted(hashable.items()))))
    if isinstance(model, LikelihoodEmulator):
        density = model.with_options(options)
        return Found(density.model, emulated_family=density.family)
    if isinstance(model, Emulator):
        emulator = checkpoints.with_options(model, options)
        return Found(emulator.model, emulator)
    if not isinstance(model, Simulator | Family):
        raise InputError(f"model must be an emulator, a Simulator, a Family, or one of: {', '.join(families.MODELS)}.")
    if options:
        raise InputError(f"Unknown option {next(iter(options))!r}: a Simulator or a Family takes none.")
    return Found(RegressionModel(model) if isinstance(model, Family) else model)


def family_of(model: ModelArgument, options: dict[str, Any], ar: Any) -> tuple[Family, int]:
    """Return the family that a formula or `ar=` is for, and the order of its autoregression."""
    order, found = require_count("ar", 0 if ar is None else ar, 0, MOST_LAGS), _find(model, options)
    own = found.with_likelihood() or found.model
    if isinstance(own, Simulator):
        check_simulator(own)
        return SimulatorFamily(own), order
    if not isinstance(own, HasLikelihood) or isinstance(own, VaryingScale):
        raise InputError(
            f"The {own.name} model takes no formula, and no ar=, zeros= or censored=. Those that do are "
            f"{', '.join(WITH_FORMULAS)}; "
            "any of SciPy's, such as imdac.Family(scipy.stats.norm); a Simulator with a log_density; and any other "
            'simulator of independent observations, after imdac.train(model, kind="likelihood").'
        )
    return own.family, order or int(bool(own.series))


def resolve(
    model: ModelArgument,
    summaries: str | SummaryFunction | Posterior | None,
    options: dict[str, Any],
    in_hand: bool = False,
    ar: Any = None,
    n: int = 0,
) -> Summarizer:
    """Return the summariser that the arguments of a fit of n observations describe.

    `in_hand` says that all the data can be ranked as one block, by their likelihood.
    """
    found = _find(model, options)
    if isinstance(summaries, Posterior):
        own = found.model
        sized = isinstance(own, Simulator) and (n < FEWEST_FOR_A_SET or own.covariates is not None)
        return _of_posterior(own, summaries, n if sized else 0)
    if ar is not None and ar != 0:
        family, order = family_of(model, options, ar)
        found = Found(regression_on(family, order=order))
    if callable(summaries):
        _require_ranges(found.model)
        return _untrained((found.has_only_a_likelihood and found.with_likelihood()) or found.model, summaries)
    if summaries is not None:
        require_choice("summaries", summaries, SUMMARIES)
    if summaries == "mle" or (summaries is None and found.prefers_likelihood(in_hand, n)):
        return _by_likelihood(found, in_hand, may_fall_back=summaries is None)
    if found.has_only_a_likelihood:
        name = found.model.name + " with ar=" * bool(ar)
        raise InputError(f"{name} is fitted by its likelihood alone. Leave summaries out.")
    return _by_moments(found, summaries or "moments")


def _require_ranges(model: Model) -> None:
    if not np.isfinite(model.space.box).all():
        raise InputError(
            f"Blocks are calibrated over their parameters' ranges, and those of {model.name} have none. Fit all the "
            "data at once, with no blocks, summaries, ranking or calibration; or give ranges, by imdac.Family."
        )


def _by_likelihood(found: Found, in_hand: bool, may_fall_back: bool) -> Summarizer:
    if (model := found.with_likelihood()) is None:
        return _untrained(found.model, "mle")
    if not in_hand:
        _require_ranges(model)
        return BlockLikelihood(model)
    if not isinstance(model, GAndK):
        return WholeLikelihood(model)
    may_fall_back &= any(serves(manifest["model"], model) for manifest in _shipped().values())
    return WholeLikelihood(model.without_emulator(), _shipped_for(model) if may_fall_back else None)


def _by_moments(found: Found, summaries: str) -> Summarizer:
    """Return a closed form's summariser, or else a block emulator."""
    if found.emulator is not None:
        return found.emulator.with_summaries(summaries)
    if isinstance(found.model, ClosedForm):
        return Formulas(found.model)
    if isinstance(found.model, BuiltIn):
        return _shipped_for(found.model).with_summaries(summaries)
    raise InputError(
        f"The model {found.model.name} has no emulator. Pass the result of imdac.train (--checkpoint), "
        'or set summaries= to "mle" or a function of your own.'
    )


def recall(
    stored: Reference, model: ModelArgument | None = None, summaries: SummaryFunction | Posterior | None = None
) -> Summarizer:
    """Return the summariser that made stored summaries. What does not ship with imdac must be passed again."""
    described, kind = stored["model"], stored["summaries"]
    if kind not in KINDS and not callable(summaries) and not isinstance(summaries, Posterior):
        raise InputError(f"These summaries came from your own {kind}. Pass it again, as summaries=.")
    if kind in (BlockLikelihood.kind, WholeLikelihood.kind) and model in (None, described["name"]):
        model = _with_checksum(stored["checkpoint"]) or model
    if (regression := described.get("regression")) and (model is not None or regression["origin"] != "own"):
        family = None if model is None else family_of(model, regression.get("options", {}), 0)[0]
        rebuilt = rebuild_regression(described["name"], regression, family, regression_on)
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
    return _if_stored(
        resolve(named, "mle" if in_hand else summaries or kind, options, in_hand, n=described.get("size", 0)), stored
    )


def _if_stored(found: Summarizer, stored: Reference) -> Summarizer:
    if reference_to(found) != stored:
        raise InputError(f"These summaries are from {in_words(stored)}, not from {in_words(reference_to(found))}.")
    return found
