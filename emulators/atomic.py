"""File writes that either happen whole or not at all."""

import os
import stat
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

from emulators.errors import InputError

PathLike = str | os.PathLike[str]


def _inherit(scratch: Path, old: os.stat_result) -> None:
    """Give the new file the old one's owner, group and mode, as far as the system allows."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(scratch, -1, old.st_gid)
            os.chown(scratch, old.st_uid, -1)
    with suppress(OSError):  # some file systems have no modes
        scratch.chmod(mode if scratch.stat().st_gid == old.st_gid else mode & ~stat.S_IRWXG)


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Write beside the target, then rename over it. A private file stays private."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        try:
            old = target.stat() if target.is_file() else None
            with open(scratch, "wb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
                if old:
                    _inherit(scratch, old)
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists() and not target.is_file():
                raise InputError(f"Cannot write {path}: it is not a regular file. Choose another path.")
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
