"""The checkpoint format: plain arrays in a safetensors file, and a JSON manifest. It holds no code."""

import hashlib
import json
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from emulators import models
from emulators.arrays import Array, Weights, diagonal
from emulators.atomic import PathLike, write_atomically
from emulators.emulator import Emulator
from emulators.errors import FitWarning, InputError
from emulators.model import Model
from emulators.simulator import Simulator
from emulators.versioning import parse_versioned

FORMAT, VERSION = "imdac-checkpoint", 1
MANIFEST = "manifest.json"


def describe_model(model: Model) -> dict[str, Any]:
    """Return what a checkpoint must know to recognise its model, as JSON values."""
    description = {
        "name": model.name,
        "built_in": model.built_in,
        "options": model.options,
        "location_scale": model.location_scale,
        "ranges": model.ranges,
        "conditions": model.conditions,
        "n_covariates": 0 if model.covariates is None else model.covariates.shape[1],
    }
    return json.loads(json.dumps(description))


def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that results depend on."""
    return {name: metadata.version(name) for name in ("imdac", "numpy", "scipy", "jax", "keras", "bayesflow")}


def fingerprint(model: Model) -> dict[str, Any]:
    """Return the entries of a manifest by which `require_same_model` recognises a model."""
    probe = {"simulator": model.probe.tolist() if isinstance(model, Simulator) else None}
    return {"model": describe_model(model), "libraries": library_versions(), "probe": probe}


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
    checksum = hashlib.sha256(safetensors.numpy.save(weights)).hexdigest()
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        **fingerprint(model),
        "block_sizes": list(recipe["block_sizes"]),
        "recipe": json.loads(json.dumps(recipe)),
        "seed": recipe["seed"],
        "training_seconds": round(seconds, 1),
        "weights": f"weights-{checksum[:8]}.safetensors",
        "checksum": checksum,
    }
    emulator = Emulator(model, weights, manifest)
    rng, size = np.random.default_rng(0), recipe["block_sizes"][0]
    covariates = model.training_covariates(rng, [size])[0]
    block = model.simulate(rng, model.standard(model.box.mean(axis=0)[None]), size, covariates).astype(float)
    manifest["probe"] |= {
        "block": block.tolist(),
        "covariates": None if covariates is None else covariates.tolist(),
        "output": _probe_output(emulator, block, covariates).tolist(),
    }
    return emulator


def save(emulator: Emulator, folder: PathLike) -> None:
    """Write a checkpoint. The manifest goes last and names its weights, so a reader sees the old one or the new."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / emulator.manifest["weights"], safetensors.numpy.save(emulator.weights))
    write_atomically(folder / MANIFEST, json.dumps(emulator.manifest, indent=1) + "\n")
    for stale in folder.glob("weights-????????.safetensors"):
        if stale.name != emulator.manifest["weights"]:
            stale.unlink()


def read_manifest(folder: PathLike) -> dict[str, Any]:
    """Read a checkpoint's manifest."""
    if not (Path(folder) / MANIFEST).is_file():
        raise InputError(f"{folder} is not a checkpoint: it has no {MANIFEST}. Give the folder that training wrote.")
    return parse_versioned(Path(folder) / MANIFEST, {FORMAT: VERSION})


def load(folder: PathLike, simulator: Model | None = None, options: dict[str, Any] | None = None) -> Emulator:
    """Read a checkpoint, and check its checksum, its probe and that the model is the one it was trained for."""
    manifest = read_manifest(folder)
    try:
        content = (Path(folder) / Path(manifest["weights"]).name).read_bytes()
        if hashlib.sha256(content).hexdigest() != manifest["checksum"]:
            raise ValueError("the weights do not match their checksum")
        weights, described, probe = safetensors.numpy.load(content), manifest["model"], manifest["probe"]
        if simulator is None and not described["built_in"]:
            raise InputError(
                f"The checkpoint {folder} is for your own model {described['name']!r}, and holds no code. "
                "Pass the Simulator too (--model file.py:name)."
            )
        trained = simulator or models.build(described["name"], described["options"])
        require_same_model(trained, manifest, folder)
        emulator = Emulator(trained, weights, manifest)
        covariates = None if probe["covariates"] is None else np.array(probe["covariates"])
        if not np.allclose(_probe_output(emulator, np.array(probe["block"]), covariates), probe["output"], 2e-3, 2e-3):
            raise ValueError("its probe input does not give the recorded output")
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"The checkpoint {folder} is damaged: {error}. Restore it, or train it again.") from error
    return with_options(emulator, options or {})


def serves(described: dict[str, Any], model: Model) -> bool:
    """Whether a checkpoint trained for the described model serves this built-in one."""
    own = describe_model(model)
    free = {*model.conditions, *model.reporting_options}
    fixed = [{k: v for k, v in each["options"].items() if k not in free} for each in (own, described)]
    return fixed[0] == fixed[1] and all(own[key] == described[key] for key in own if key != "options")


def with_options(emulator: Emulator, options: dict[str, Any]) -> Emulator:
    """Return the emulator with some of its model's options changed."""
    if not options:
        return emulator
    if emulator.model.built_in:
        model = models.build(emulator.model.name, emulator.model.options | options)
        if serves(emulator.manifest["model"], model):
            return Emulator(model, emulator.weights, emulator.manifest)
    raise InputError(
        f"This checkpoint was not trained for the options {options}. Leave them out, or train one that is."
    )


def require_same_model(model: Model, manifest: dict[str, Any], folder: PathLike) -> None:
    """Refuse a model other than the one that a manifest, or a `fingerprint`, records."""
    own, described = describe_model(model), manifest["model"]
    problem = f"This is not the simulator that {folder} was trained on"
    for key in own:
        if json.dumps(own[key]) != json.dumps(described[key]):
            raise InputError(f"{problem}: it has {key} {own[key]}, and the checkpoint has {described[key]}.")
    if not isinstance(model, Simulator):
        return
    recorded = np.array(manifest["probe"]["simulator"])
    if recorded.shape == model.probe.shape and np.allclose(recorded, model.probe, rtol=1e-4, atol=1e-7):
        return
    library = "jax" if model.jittable else "numpy"
    if recorded.shape != model.probe.shape or manifest["libraries"][library] == metadata.version(library):
        raise InputError(f"{problem}: it gives other values from the same seed. Use the original, or train again.")
    warnings.warn(
        f"{problem}, or {library}'s random streams have changed since version {manifest['libraries'][library]}. "
        "Intervals are valid for the simulator as it is now, but may be long.",
        FitWarning,
        stacklevel=4,
    )
