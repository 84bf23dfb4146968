"""Emulators to and from checkpoints, with the probe that shows that one still computes what it did."""

from typing import Any

import numpy as np
import safetensors

from emulators import families
from emulators.arrays import Array, Weights, diagonal
from emulators.atomic import PathLike
from emulators.errors import InputError
from emulators.models.model import BuiltIn, Model, options_of
from emulators.networks import checkpoint, null_file
from emulators.simulators.absent import AbsentSimulator
from emulators.simulators.simulator import Simulator
from emulators.simulators.table import Runs, TableModel
from emulators.summarizers.description import (
    as_described,
    fingerprint,
    on_stored_scales,
    require_same_model,
    serves,
    skeleton,
)
from emulators.summarizers.emulator import Emulator

PROBE_TOLERANCE = 2e-3
"""Single-precision networks differ by less than this between processors."""


def _probe_output(emulator: Emulator, block: Array, covariates: Array | None) -> Array:
    """Return the estimate and the log information of one block, and the combiner's answer for it twice over."""
    estimate, information = emulator.summarize(block, covariates)
    output = [estimate[0], np.log(diagonal(information[0]))]
    if emulator.combiner is not None:
        twice = [np.stack([array, array], axis=1) for array in (estimate, information)]
        output.append(emulator.combiner(np.full(2, block.shape[1]), *twice)[0][0])
    return np.concatenate(output)


def assemble(model: Model, weights: Weights, recipe: dict[str, Any], seconds: float = 0.0) -> Emulator:
    """Give trained weights their manifest."""
    weights = {name: np.ascontiguousarray(value) for name, value in sorted(weights.items())}
    manifest = checkpoint.manifest_for(weights, recipe, seconds) | fingerprint(model)
    manifest["block_sizes"] = list(recipe["block_sizes"])
    emulator = Emulator(model, weights, manifest)
    rng, size = np.random.default_rng(0), recipe["block_sizes"][0]
    covariates = model.training_covariates(rng, [size])[0]
    if isinstance(model, Simulator) and model.size:
        block = model.probe
    else:
        block = model.simulate(
            rng, model.space.standard_theta(model.space.box.mean(axis=0)[None]), size, covariates
        ).astype(float)
    block = np.where(np.isfinite(block), block, rng.random(block.shape))  # any block will do, if that run failed
    manifest["probe"] |= {
        "block": block.tolist(),
        "covariates": None if covariates is None else covariates.tolist(),
        "output": _probe_output(emulator, block, covariates).tolist(),
    }
    return emulator


def model_of(manifest: checkpoint.Manifest, simulator: Model | None) -> Model:
    """Return the model that a manifest describes. A user's own cannot simulate, unless it is given."""
    described = manifest["model"]
    model = skeleton(described) if simulator is None else as_described(simulator, described)
    if isinstance(model, AbsentSimulator):
        model.recall(manifest["probe"]["simulator"], described["n_covariates"])
    return model


def damaged(folder: PathLike, error: Exception) -> InputError:
    """Return the error for a checkpoint that cannot be read."""
    return InputError(f"The checkpoint {folder} is damaged: {error}. Restore it, or train it again.")


def load(folder: PathLike, simulator: Model | None = None, options: dict[str, Any] | None = None) -> Emulator:
    """Read a checkpoint, and check its checksum, its probe and that the model is the one it was trained for."""
    manifest = checkpoint.read_manifest(folder)
    try:
        weights = checkpoint.read_weights(folder, manifest)
        trained, probe = model_of(manifest, simulator), manifest["probe"]
        same = require_same_model(trained, manifest, folder)
        null = null_file.read(folder, manifest["checksum"])
        if trained.most_runs and null is None:
            raise InputError(
                f"{folder} has no {null_file.FILE}, and cannot fit without it. If it is unfinished, resume it."
            )
        emulator = Emulator(on_stored_scales(trained, manifest), weights, manifest, null)
        if null is not None and null.simulator == null_file.BY_PROBE and same:
            null.simulator = emulator.model.identity
        if isinstance(emulator.model, TableModel) and null is not None and null.examples:
            emulator.model.examples = Runs(*null.examples)
        covariates = None if probe["covariates"] is None else np.array(probe["covariates"])
        output = _probe_output(emulator, np.array(probe["block"]), covariates)
        if not np.allclose(output, probe["output"], rtol=PROBE_TOLERANCE, atol=PROBE_TOLERANCE):
            raise ValueError("its probe input does not give the recorded output")
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise damaged(folder, error) from error
    return with_options(emulator, options or {})


def with_options(emulator: Emulator, options: dict[str, Any]) -> Emulator:
    """Return the emulator with some of its model's options changed."""
    if not options:
        return emulator
    if isinstance(emulator.model, BuiltIn):
        model = families.rebuild(emulator.model.name, options_of(emulator.model) | options)
        if serves(emulator.manifest["model"], model):
            return Emulator(model, emulator.weights, emulator.manifest, emulator.null)
    raise InputError(
        f"This checkpoint was not trained for the options {options}. Leave them out, or train one that is."
    )
