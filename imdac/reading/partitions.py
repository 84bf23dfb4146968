"""One data set in several files."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from emulators.errors import InputError
from imdac.reading.extraction import Piece, Request, folder_labels, pieces
from imdac.runtime import parallel


def _by_number(name: str) -> list[Any]:
    """Sort part.2 before part.10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


def _from_a_shell(names: list[str]) -> bool:
    """Whether numbered names are in the order of the alphabet, as a shell puts a pattern's matches."""
    alphabetical = names in (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name)))
    return alphabetical and len({re.sub(r"\d+", "0", name) for name in names}) == 1


def expand(path: Any) -> list[str]:
    """Return the files that a path, a folder, a pattern or a list of them stands for."""
    found = []
    for item in [path] if isinstance(path, str | os.PathLike) else path:
        item = os.fspath(item)
        if os.path.isdir(item):  # names with a leading dot or underscore are bookkeeping, as in Spark and Dask
            inside = (
                p for p in Path(item).rglob("*") if not any(part[0] in "._" for part in p.relative_to(item).parts)
            )
            matches = sorted((str(p) for p in inside if p.is_file()), key=_by_number)
        else:
            matches = [item] if item == "-" or os.path.exists(item) else sorted(glob.glob(item), key=_by_number)
        if not matches:
            raise InputError(
                f"No such file: {item}" if not os.path.isdir(item) else f"The folder {item} holds no files."
            )
        found += matches
    if not found:
        raise InputError("No file was given.")
    if twice := [name for name, count in Counter(map(os.path.realpath, found)).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice. Remove one.")
    return sorted(found, key=_by_number) if _from_a_shell(found) else found


def _named_pieces(path: str, request: Request, labels: dict[str, str]) -> Iterator[Piece]:
    try:
        yield from pieces(path, request, labels)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _whole_file(path: str, request: Request, labels: dict[str, str]) -> list[Piece]:
    return list(_named_pieces(path, request, labels))


def all_pieces(paths: list[str], request: Request) -> Iterator[Piece]:
    """Yield the pieces of every file in order. On a cluster, workers parse a file each."""
    if len(paths) == 1:
        yield from pieces(paths[0], request, folder_labels(paths[0]))
        return
    files: Iterable[Iterable[Piece]] = (_named_pieces(path, request, folder_labels(path)) for path in paths)
    if parallel.on_cluster():
        tasks = [(os.path.abspath(path), request, folder_labels(path)) for path in paths]
        files = parallel.run(_whole_file, tasks, threads=False, label="Reading", total=len(paths))
    first = None
    for path, file in zip(paths, files):
        for piece in file:
            if piece.column.casefold() != (first := first or piece.column.casefold()):
                raise InputError(
                    f"{path} has column {piece.column} where {paths[0]} has {first}. Name one with --column."
                )
            yield piece
