"""From the pieces of files to observations: in time order, and with an account of every row."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns import codes, grid
from imdac.columns.clock_changes import without_clock_changes
from imdac.observations.checked import Observations, with_times
from imdac.observations.spool import Spool, spooled
from imdac.reading import series
from imdac.reading.boundaries import SECOND_TABLE
from imdac.reading.extraction import AUTOMATIC_ROWS, Piece, Request

DROPPED = ("missing", "undated", "filtered-out")
"""Why a row of data may go unused. Any other row that is set aside was not data."""
UNKNOWN_DAY = re.compile(r"\s*\d{4}[-/.]\d\d?[-/.]00")
IN_FILE_ORDER = (
    "{}, so the rows are taken to be oldest first. If they are not, sort them, or name their time with --time."
)


def assemble(pieces: Iterable[Piece], request: Request, paths: list[str]) -> Observations:
    """Join the pieces of one data set."""
    censored: dict[str, list[float]] = {}
    needs_time, aggregation, log_returns = request.needs_time, request.aggregation, request.log_returns
    spool, rows, times, skipped = None, [], list[str](), Counter[str]()
    kept, seen, warnings, offered = list[Array](), 0, list[str](), list[str]()
    for piece in pieces:
        spool = spool or Spool(piece.values.shape[1:])
        present = ~np.isnan(piece.values).any(axis=1)
        spool.append(piece.values[present])
        if spool.n <= grid.MAX_SERIES:
            kept.append(seen + np.flatnonzero(present))
        seen += len(piece.values)
        skipped.update(piece.skipped + Counter(missing=int((~present).sum())))
        warnings += [doubt for doubt in piece.doubts if not warnings]
        offered += piece.offered
        for sign, written in (each for column in piece.censored.values() for each in column.items()):
            censored[sign] = sorted({*censored.get(sign, ()), *written})
        if needs_time or (piece.times is not None and seen <= AUTOMATIC_ROWS):
            rows.append(piece.rows[present])
            times.extend(cell for cell, keep in zip(piece.times or (), np.atleast_1d(present)) if keep)
    if request.where and not seen:
        raise InputError(
            f"No row matches --where. The values there include: {'; '.join([*dict.fromkeys(offered)][:20])}."
        )
    if spool is None or not spool.n:
        raise InputError(f"Column {piece.column} is empty: it has no values that are not missing.")
    for j in range(0 if request.keep_codes else spool.row_shape[0]):
        refuse_codes(codes.suspects(chunk[:, j] for chunk in spool.chunks()), "a column" if j else piece.column)
    warnings += second_table(skipped)

    notes, used, data, unread = list[str](), spool.n, None, piece.unread_time
    places = np.concatenate(kept) if spool.n <= grid.MAX_SERIES and seen > spool.n else None
    if needs_time or len(times) == spool.n:
        data = series.Series(spool.read(0, spool.n), np.concatenate(rows), places=places)
    if data is not None and not needs_time:
        data, unread = _unasked(data, times, piece.time_column, request, len(paths) == 1, notes)
    elif data is not None:
        data = _ordered(data, times, piece.time_column, request, notes, warnings)
        skipped["undated"], used = used - len(data.values), len(data.values)
        if aggregation:
            every, data = data, series.aggregated(data, aggregation)
            notes.append(aggregation.counted(len(data.values)))
            warnings += aggregation.incomplete(np.asarray(every.time), np.asarray(every.day))
        if log_returns:
            data = series.log_returns(data, piece.column)
            notes.append(f"{len(data.values):,} log returns" + ", spanning the gaps" * bool(skipped["missing"]))
            warnings, unread = warnings + [IN_FILE_ORDER.format(unread)] * bool(unread), None
    else:
        unread = f"Column {piece.time_column} is too long to be read unasked" if piece.time_column else unread
        data = series.Series(spool.read(0, spool.n), np.arange(spool.n), places=places) if request.covariates else None

    if lost := skipped["missing"] + skipped["undated"]:
        warnings.insert(0, f"Dropped {lost:,} missing of {used + lost:,} values.")
    source = source_of(paths, piece.column, used, skipped, notes, request)
    source |= {"censored": censored} if censored else {}
    source |= {"time": piece.time_column.strip("'")} if piece.time_column else {}
    width, doubt = max(1, len(request.columns)), unread and IN_FILE_ORDER.format(unread)
    if data is None:
        spool.row_shape = (width,) * (width > 1)
        return Observations(spool, None, None, source, warnings, places, None, doubt)
    values, extra = data.values[:, :width] if width > 1 else data.values[:, 0], data.values[:, width:]
    places = None if data.places is None else grid.in_file_order(data.places)
    observed = Observations(spooled(values), None, extra if extra.size else None, source, warnings, places, None, doubt)
    observed = with_times(observed, data.moments)
    return observed if needs_time else replace(observed, time=None, found_time=observed.time)


def source_of(
    paths: list[str], column: str, used: int, skipped: Counter[str], notes: list[str], request: Request
) -> dict[str, Any]:
    """Return where the data came from, and what became of the rows."""
    dropped = Counter({why: skipped[why] for why in DROPPED})
    others = Counter({why: count for why, count in skipped.items() if why not in DROPPED})
    aside = [f"{count:,} {why}" for why, count in (dropped + others).items()]
    name = "standard input" if paths == ["-"] else Path(paths[0]).name
    name += f" and {len(paths) - 1} more files" if len(paths) > 1 else ""
    return {
        "file": name,
        "column": column,
        "rows_used": used,
        "rows_dropped": dropped.total(),
        "notes": [f"set aside: {', '.join(aside)}"] * bool(aside) + notes,
        "steps": [str(request.aggregation)] * bool(request.aggregation) + ["log returns"] * request.log_returns,
    }


def second_table(skipped: Counter[str]) -> list[str]:
    """Return the warning that a second table was set aside, if one was."""
    count = skipped[SECOND_TABLE]
    warning = f"A second table follows the first, and was set aside ({count:,} rows). To fit it, save it alone."
    return [warning] * bool(count)


def refuse_codes(suspects: dict[float, int], column: str) -> None:
    """Refuse a column in which some values, with these counts, look like codes."""
    for code, count in suspects.items():
        raise InputError(
            f"The value {code:.12g} occurs {count:,} times in {column} and looks like "
            f"a code for missing data. Pass --missing={code:.12g} to drop it, or --keep-codes to fit it."
        )


def _unasked(
    data: series.Series, cells: list[str], name: str, request: Request, one_file: bool, notes: list[str]
) -> tuple[series.Series, str | None]:
    """Let dates that were not asked for undo a newest-first order, and show a series' gaps; or say why they cannot."""
    try:
        dated = series.timed(data, cells, name, request.date_order, True)
    except InputError as error:
        return data, f"The dates cannot be read ({str(error).partition('. ')[0]})"
    if dated.day is not None:
        steady, said = without_clock_changes(np.asarray(dated.time))
        data = dated = dated._replace(time=steady)
        notes += ["the clocks go back an hour"] * bool(said)
    if not series.newest_first(dated.time):
        return data, None
    if not one_file:
        return data._replace(time=None), f"Column {name} runs from the newest, but partitions are not reordered unasked"
    notes.append("reversed, as the newest row came first")
    return data.take(slice(None, None, -1)), None


def _ordered(
    data: series.Series,
    cells: list[str],
    name: str,
    request: Request,
    notes: list[str],
    warnings: list[str],
) -> series.Series:
    """Return the rows in time order, without the undated ones if their time is needed."""
    date_order, aggregation = request.date_order, request.aggregation
    if len(cells) != len(data.values):
        notes.append("no dates found, so rows are taken to be oldest first")
        return data
    data = series.timed(data, cells, name, date_order, not (request.time or aggregation))
    data, clock_warnings = series.in_time_order(data, name, notes)
    warnings += clock_warnings
    if unknown := sum(bool(UNKNOWN_DAY.match(cell)) for cell in cells):
        warnings.append(f"{unknown:,} dates lack their day or month, and were put at the start of their month or year.")
    if aggregation:
        warnings += series.pooling(data, aggregation)
    elif repeats := series.repeated(data):
        raise series.RepeatedTimes(f"{repeats} {series.WHERE}; to pool each day's rows, pass --daily median.")
    return data
