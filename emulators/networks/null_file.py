"""The file beside a checkpoint's weights that holds its whole-range null, and what its audit found.

It is a file of its own because users' files name a checkpoint by the checksum of its weights.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from emulators.arrays import Weights
from emulators.atomic import PathLike, write_atomically
from emulators.errors import InputError
from emulators.networks.learned_null import Place, StoredNull, StoredRuns
from emulators.networks.network import group
from emulators.networks.null_arrays import from_arrays, prefixed, to_arrays

FILE = "whole-range.null"
FORMAT, VERSION = "imdac-null", 3
BY_PROBE = "as in the probe"
"""Version 1 knew a user's simulator by a hash that is no longer computed. The checkpoint's probe stands in for it."""


def write(folder: PathLike, stored: StoredNull, weights_checksum: str) -> None:
    """Write the null that was learned for these weights."""
    facts, arrays = _encoded(stored)
    header = {"format": FORMAT, "version": VERSION, "weights": weights_checksum, "checksum": _checksum(facts, arrays)}
    text = np.frombuffer(json.dumps(header | {"facts": facts}).encode(), dtype=np.uint8)
    write_atomically(Path(folder) / FILE, safetensors.numpy.save(arrays | {"header": text}))


def read(folder: PathLike, weights_checksum: str) -> StoredNull | None:
    """Return the folder's null; None if it has none, or one that was learned for other weights."""
    path = Path(folder) / FILE
    if not path.is_file():
        return None
    try:
        arrays = safetensors.numpy.load(path.read_bytes())
        header = json.loads(arrays.pop("header").tobytes())
        if header["version"] <= VERSION:
            if (header["format"], header["checksum"]) != (FORMAT, _checksum(header["facts"], arrays)):
                raise ValueError("it does not match its checksum")
            stored = _decoded(header["facts"], arrays)
            if header["version"] == 1 and stored.simulator is not None:
                stored.simulator = BY_PROBE
            return stored if header["weights"] == weights_checksum else None
    except (OSError, KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"{path} is damaged: {error}. Restore it, or delete it to calibrate at each fit.") from error
    raise InputError(f"{path} has format version {header['version']}, newer than {VERSION}. Upgrade imdac.")


def _checksum(facts: dict[str, Any], arrays: Weights) -> str:
    return hashlib.sha256(json.dumps(facts).encode() + safetensors.numpy.save(arrays)).hexdigest()


def _encoded(stored: StoredNull) -> tuple[dict[str, Any], Weights]:
    facts = {name: getattr(stored, name) for name in ("simulations", "most_blocks", "design", "simulator")}
    facts |= {kind: [place._asdict() for place in getattr(stored, kind)] for kind in ("weak", "short")}
    arrays: Weights = {}
    for reporting, null in stored.nulls.items():
        arrays |= prefixed(" ".join(["null", *reporting]), to_arrays(null))
    if stored.runs is not None:
        runs = {name.replace("_", " "): array for name, array in stored.runs._asdict().items() if array is not None}
        arrays |= prefixed("kept", runs)
    if stored.examples is not None:
        arrays |= prefixed("examples", dict(zip(("shapes", "data"), stored.examples)))
    return facts, {name: np.array(array, order="C") for name, array in arrays.items()}


def _decoded(facts: dict[str, Any], arrays: Weights) -> StoredNull:
    prefixes = {name.partition("/")[0] for name in arrays if name.startswith("null")}
    nulls = {tuple(prefix.split()[1:]): from_arrays(group(arrays, prefix)) for prefix in sorted(prefixes)}
    stored = StoredNull(nulls, facts["simulations"], facts["most_blocks"], facts["design"], facts["simulator"])
    stored.weak, stored.short = ([Place(**place) for place in facts[kind]] for kind in ("weak", "short"))
    if runs := group(arrays, "kept"):
        stored.runs = StoredRuns(**{name.replace(" ", "_"): array for name, array in runs.items()})
    if examples := group(arrays, "examples"):
        stored.examples = examples["shapes"], examples["data"]
    return stored
