"""The checkpoint format: plain arrays in a safetensors file, and a JSON manifest. It holds no code."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.numpy

from emulators.arrays import Weights
from emulators.atomic import PathLike, write_atomically
from emulators.errors import InputError
from emulators.networks import null_file
from emulators.versioning import parse_versioned

FORMAT, VERSION = "imdac-checkpoint", 3
MANIFEST = "manifest.json"

Manifest = dict[str, Any]


def name_weights(weights: Weights) -> Manifest:
    """Return the entries of a manifest that name its weights."""
    checksum = hashlib.sha256(safetensors.numpy.save(weights)).hexdigest()
    return {"weights": f"weights-{checksum[:8]}.safetensors", "checksum": checksum}


def manifest_for(weights: Weights, recipe: dict[str, Any], seconds: float) -> Manifest:
    """Return the entries that every kind of checkpoint has."""
    training = {"recipe": json.loads(json.dumps(recipe)), "seed": recipe["seed"], "training_seconds": round(seconds, 1)}
    return {"format": FORMAT, "version": VERSION, **training, **name_weights(weights)}


def write(folder: PathLike, weights: Weights, manifest: Manifest) -> None:
    """Write a checkpoint. The manifest goes last and names its weights, so a reader sees the old one or the new."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / manifest["weights"], safetensors.numpy.save(weights))
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")
    for stale in folder.glob("weights-????????.safetensors"):
        if stale.name != manifest["weights"]:
            stale.unlink()
            (folder / null_file.FILE).unlink(missing_ok=True)


def read_manifest(folder: PathLike) -> Manifest:
    """Read a checkpoint's manifest."""
    if not (Path(folder) / MANIFEST).is_file():
        raise InputError(f"{folder} is not a checkpoint: it has no {MANIFEST}. Give the folder that training wrote.")
    return parse_versioned(Path(folder) / MANIFEST, {FORMAT: VERSION})


def read_weights(folder: PathLike, manifest: Manifest) -> Weights:
    """Read the weights that a manifest names; raise `ValueError` if they are other ones."""
    content = (Path(folder) / Path(manifest["weights"]).name).read_bytes()
    if hashlib.sha256(content).hexdigest() != manifest["checksum"]:
        raise ValueError("the weights do not match their checksum")
    return safetensors.numpy.load(content)
