"""The file beside a checkpoint's weights that holds its whole-range null, and what its audit found.

It is a file of its own because users' files name a checkpoint by the checksum of its weights.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from emulators.arrays import Weights
from emulators.atomic import PathLike, write_atomically
from emulators.errors import InputError

FILE = "whole-range.null"
FORMAT, VERSION = "imdac-null", 2
BY_PROBE = "as in the probe"
"""Version 1 knew a user's simulator by a hash that is no longer computed. The checkpoint's probe stands in for it."""


class StoredNull(NamedTuple):
    """JSON values and arrays; docs/formats.md lists them."""

    facts: dict[str, Any]
    arrays: Weights


def _checksum(null: StoredNull) -> str:
    return hashlib.sha256(json.dumps(null.facts).encode() + safetensors.numpy.save(null.arrays)).hexdigest()


def write(folder: PathLike, null: StoredNull, weights_checksum: str) -> None:
    """Write the null that was learned for these weights."""
    null = StoredNull(null.facts, {name: np.array(array, order="C") for name, array in null.arrays.items()})
    header = {"format": FORMAT, "version": VERSION, "weights": weights_checksum, "checksum": _checksum(null)}
    text = np.frombuffer(json.dumps(header | {"facts": null.facts}).encode(), dtype=np.uint8)
    write_atomically(Path(folder) / FILE, safetensors.numpy.save(null.arrays | {"header": text}))


def read(folder: PathLike, weights_checksum: str) -> StoredNull | None:
    """Return the folder's null; None if it has none, or one that was learned for other weights."""
    path = Path(folder) / FILE
    if not path.is_file():
        return None
    try:
        arrays = safetensors.numpy.load(path.read_bytes())
        header = json.loads(arrays.pop("header").tobytes())
        newer = header["version"] > VERSION
        null = StoredNull(header.get("facts"), arrays)
        if not newer and (header["format"], header["checksum"]) != (FORMAT, _checksum(null)):
            raise ValueError("it does not match its checksum")
        if not newer:
            if header["version"] == 1 and null.facts["simulator"] is not None:
                null.facts["simulator"] = BY_PROBE
            return null if header["weights"] == weights_checksum else None
    except (OSError, KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(f"{path} is damaged: {error}. Restore it, or delete it to calibrate at each fit.") from error
    raise InputError(f"{path} has format version {header['version']}, newer than {VERSION}. Upgrade imdac.")
