"""Reading every column of numbers, or every group of one column, in a single pass."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.observations.checked import Observations
from imdac.reading import partitions
from imdac.reading.assembly import assemble
from imdac.reading.columns import request_for
from imdac.reading.extraction import Piece

MAX_VALUES, MAX_FITS = 10**8, 20_000
"""All the values are held in memory, and so are all the fits."""
UNNAMED = "(missing)"
"""Names the group of rows that have none."""


def require_few_enough(count: int) -> None:
    """Refuse too many fits."""
    if count > MAX_FITS:
        raise InputError(f"There are {count:,} columns or groups to fit, and the limit is {MAX_FITS:,}. Check by=.")


def read_many(path: Any, column: Any, by: str | None, **options: Any) -> dict[str, Observations | InputError]:
    """Return each data set by its name, or why it cannot be read. The options are those of `imdac.read`."""
    request, paths = request_for(column, by=by, every_column=by is None, **options), partitions.expand(path)
    pieces, size = [], 0
    for piece in partitions.all_pieces(paths, request):
        pieces.append(piece)
        if (size := size + piece.values.size) > MAX_VALUES:
            raise InputError(f"For many fits at once the limit is {MAX_VALUES:,} values. Fit some of them at a time.")
    found: dict[str, Observations | InputError] = {}
    one = request if by else replace(request, columns=[])
    for name, own in _groups(pieces) if by else _columns(pieces):
        try:
            found[name] = own if isinstance(own, InputError) else assemble(own, one, paths)
        except InputError as error:
            found[name] = error
    return found or {UNNAMED: assemble(pieces, request, paths)}  # with no rows at all, this says why


def _columns(pieces: list[Piece]) -> Iterator[tuple[str, list[Piece] | InputError]]:
    names = list(pieces[-1].faults)
    for index, name in enumerate(names):
        columns = [index, *range(len(names), pieces[-1].values.shape[1])]  # and any covariates
        fault = next((piece.faults[name] for piece in pieces if piece.faults.get(name)), None)
        yield (
            name,
            InputError(fault)
            if fault
            else [replace(each, values=each.values[:, columns], column=repr(name)) for each in pieces],
        )


def _groups(pieces: list[Piece]) -> Iterator[tuple[str, list[Piece] | InputError]]:
    groups = defaultdict[str, list[Piece]](list)
    for piece in pieces:
        members = defaultdict[str, list[int]](list)
        for row, name in enumerate(piece.groups or ()):
            members[name.strip() or UNNAMED].append(row)
        for name, rows in members.items():
            groups[name].append(_some(piece, np.array(rows)))
        require_few_enough(len(groups))
    skipped = sum((piece.skipped for piece in pieces), Counter[str]())
    for name, own in groups.items():
        yield name, [*own, replace(pieces[-1], skipped=skipped)]


def _some(piece: Piece, rows: Array) -> Piece:
    times = piece.times and [piece.times[row] for row in rows]
    return Piece(piece.rows[rows], piece.values[rows], times, piece.column, piece.time_column)
