"""Reading JSON files that carry a format name and a version."""

import json
from pathlib import Path
from typing import Any

from emulators.atomic import PathLike
from emulators.errors import InputError

MAX_BYTES = 2**31


def parse_versioned(path: PathLike, versions: dict[str, int]) -> dict[str, Any]:
    """Return the file's object, if it is of one of these formats and no newer than that format's version."""
    name = " or ".join(versions)
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over 2 GiB, the limit for an {name} file.")
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not an {name} file: it is not valid JSON.") from error
    if not isinstance(record, dict) or str(record.get("format")) not in versions:
        found = f"; it is an {record['format']} file" if isinstance(record, dict) and "format" in record else ""
        raise InputError(f"{path} is not an {name} file{found}.")
    if not isinstance(record.get("version"), int) or record["version"] < 1:
        raise InputError(f"{path} is damaged: it has no format version.")
    if record["version"] > (version := versions[record["format"]]):
        raise InputError(
            f"{path} has format version {record['version']}, newer than the {version} that this imdac reads. "
            "Upgrade imdac."
        )
    return record
