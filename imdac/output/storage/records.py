"""What the stored formats share: arrays inside JSON, and the message for a damaged file."""

import base64
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import InputError
from emulators.versioning import MAX_BYTES

Record = dict[str, Any]

_DTYPES = ("<f4", "<f8", "<i8", "<M8[us]")


def packed(value: Array) -> Record:
    """Return an array as JSON values: little-endian bytes, compressed, in base64."""
    array = np.asarray(value, dtype=value.dtype if value.dtype.str in _DTYPES else "<f8")
    content = base64.b64encode(zlib.compress(array.tobytes())).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "zlib": content}


def unpacked(record: Record) -> Array:
    """Undo `packed`."""
    if record["dtype"] not in _DTYPES:
        raise ValueError(f"an array has the unknown type {record['dtype']!r}")
    content = zlib.decompressobj().decompress(base64.b64decode(record["zlib"]), MAX_BYTES)
    return np.frombuffer(content, record["dtype"]).reshape(record["shape"])


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Report whatever goes wrong with a record's content as damage to its file."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, zlib.error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}. Restore it, or make it again.") from error
