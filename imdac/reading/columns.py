"""`imdac.read`: from files to observations, with an account of every row."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import InputError, require_choice
from imdac.observations import codes, dates, grid, numbers
from imdac.observations.checked import Observations
from imdac.observations.spool import Spool, spooled
from imdac.reading import partitions, series
from imdac.reading.extraction import Request
from imdac.runtime import parallel


def read(
    path: PathLike | Iterable[PathLike],
    column: str | Iterable[str] | None = None,
    *,
    time: str | None = None,
    log_returns: bool = False,
    daily: str | None = None,
    where: Mapping[str, str | float] | None = None,
    missing: str | float | Iterable[str | float] = (),
    keep_codes: bool = False,
    covariates: str | Iterable[str] = (),
    date_order: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    client: parallel.Client | None = None,
) -> Observations:
    """Read a column of numbers for `imdac.fit` or `imdac.summarize`, in bounded memory.

    Parameters
    ----------
    path
        A CSV, TSV, Excel or Parquet file; "-" for standard input; or the partitions of one data set, as a folder,
        a pattern or a list.
    column
        A name, in any letter case, or a position such as "#3". Several give vector observations. It may be left
        out if only one column holds numbers.
    time
        The column of dates or times. Rows are put in its order.
    log_returns, daily
        Take each day's "median" or "mean"; then, log returns in time order.
    where
        Keep the rows whose cells equal these, such as `{"Site": "Essex"}`.
    missing
        Spellings or codes of missing values, beyond the usual ones.
    keep_codes
        Read values such as -999 as data. Otherwise they are refused until named in `missing`.
    covariates
        The columns of covariates, for a model that has them.
    date_order, delimiter, decimal, encoding, sheet
        Settle what the file does not: "dmy", "mdy" or "ymd"; one character; "." or ","; a codec; a sheet's name.
    client
        A Dask client, to parse partitions on its workers.
    """
    for what, value, choices in (
        ("daily", daily, ("median", "mean")),
        ("date order", date_order, dates.ORDERS),
        ("decimal mark", decimal, ".,"),
    ):
        if value is not None:
            require_choice(what, value, choices)
    paths, needs_time = partitions.expand(path), bool(time or daily or log_returns)
    filters = {str(name): str(value) for name, value in (where or {}).items()}
    spellings = frozenset(numbers.tidy(text).casefold() for text in _listed(missing))
    request = Request(
        _listed(column), _listed(covariates), time, needs_time, filters, spellings, delimiter, decimal, encoding, sheet
    )
    if log_returns and request.covariates:
        raise InputError("Log returns cannot be taken together with covariates. Compute them in the file.")

    spool, rows, times, skipped = None, [], list[str](), Counter[str]()
    kept, seen = list[Array](), 0
    with parallel.using(client):
        for piece in partitions.all_pieces(paths, request):
            spool = spool or Spool(piece.values.shape[1:])
            present = ~np.isnan(piece.values).any(axis=1)
            spool.append(piece.values[present])
            if spool.n <= grid.MAX_SERIES:
                kept.append(seen + np.flatnonzero(present))
            seen += len(piece.values)
            skipped.update(piece.skipped + Counter(missing=int((~present).sum())))
            if needs_time or (piece.times is not None and len(paths) == 1):
                rows.append(piece.rows[present])
                times.extend(cell for cell, keep in zip(piece.times or (), np.atleast_1d(present)) if keep)
    if spool is None or not spool.n:
        raise InputError(f"Column {piece.column} is empty: it has no values that are not missing.")
    if not keep_codes:
        _refuse_codes(spool, piece.column)

    notes, warnings, used, data = list[str](), list[str](), spool.n, None
    places = np.concatenate(kept) if spool.n <= grid.MAX_SERIES and seen > spool.n else None
    if needs_time or len(times) == spool.n:
        data = series.Series(spool.read(0, spool.n), np.concatenate(rows), places=places)
        data = _ordered(data, times, piece.time_column, request, date_order, bool(daily), notes, warnings)
        skipped["undated"], used = used - len(data.values), len(data.values)
        if daily:
            data = series.daily(data, daily)
            notes.append(f"{len(data.values):,} daily {daily}s")
        if log_returns:
            data = series.log_returns(data)
            notes.append(f"{len(data.values):,} log returns" + ", spanning the gaps" * bool(skipped["missing"]))
    elif request.covariates:
        data = series.Series(spool.read(0, spool.n), np.arange(spool.n), places=places)

    dropped = {why: skipped.pop(why, 0) for why in ("missing", "undated", "filtered-out")}
    if lost := dropped["missing"] + dropped["undated"]:
        warnings.insert(0, f"Dropped {lost:,} missing of {used + lost:,} values.")
    aside = [f"{count:,} {why}" for why, count in (Counter(dropped) + skipped).items()]
    name = "standard input" if paths == ["-"] else Path(paths[0]).name
    name += f" and {len(paths) - 1} more files" if len(paths) > 1 else ""
    source = {"file": name, "column": piece.column, "rows_used": used, "rows_dropped": sum(dropped.values())}
    source["notes"] = [f"set aside: {', '.join(aside)}"] * bool(aside) + notes
    source["steps"] = [f"daily {daily}"] * bool(daily) + ["log returns"] * log_returns
    width = max(1, len(request.columns))
    if data is None:
        spool.row_shape = (width,) * (width > 1)
        return Observations(spool, None, None, source, warnings, places)
    values, extra = data.values[:, :width] if width > 1 else data.values[:, 0], data.values[:, width:]
    asked, found = (data.time, None) if needs_time else (None, data.time)
    places = None if data.places is None else grid.in_file_order(data.places)
    return Observations(spooled(values), asked, extra if extra.size else None, source, warnings, places, found)


def _listed(value: Any) -> list[str]:
    if value is None:
        return []
    return [str(item) for item in ([value] if isinstance(value, str) or not isinstance(value, Iterable) else value)]


def _refuse_codes(spool: Spool, column: str) -> None:
    for j in range(spool.row_shape[0]):
        for code, count in codes.suspects(chunk[:, j] for chunk in spool.chunks()).items():
            raise InputError(
                f"The value {code:.12g} occurs {count:,} times in {'a column' if j else column} and looks like "
                f"a code for missing data. Pass --missing={code:.12g} to drop it, or --keep-codes to fit it."
            )


def _ordered(
    data: series.Series,
    cells: list[str],
    name: str,
    request: Request,
    date_order: str | None,
    daily: bool,
    notes: list[str],
    warnings: list[str],
) -> series.Series:
    """Return the rows in time order, without the undated ones if their time is needed."""
    if not request.needs_time:  # dates that were not asked for undo a newest-first order, and show a series' gaps
        with suppress(InputError):
            dated = series.timed(data, cells, name, date_order, True)
            data = data if dated.day is None else dated
            if series.newest_first(dated.time):
                notes.append("reversed, as the newest row came first")
                return data.take(slice(None, None, -1))
        return data
    if len(cells) != len(data.values):
        notes.append("no dates found, so rows are taken to be oldest first")
        return data
    data = series.timed(data, cells, name, date_order, not (request.time or daily))
    if series.newest_first(data.time):
        data = data.take(slice(None, None, -1))
    time = np.asarray(data.time)
    data = data.take(np.argsort(time, kind="stable")[: (~np.isnan(time)).sum()])
    if not len(data.values):
        raise InputError(f"Column {name} holds no dates. Name another with --time.")
    notes.append(f"in the order of {name}")
    if repeats := series.repeated(data):
        if not daily:
            raise InputError(f"{repeats} {series.WHERE}; to pool each day's rows, pass --daily median.")
        warnings.append(f"{repeats} They were pooled within each day. {series.WHERE}.")
    return data
