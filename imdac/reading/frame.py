"""`imdac.read_frame`: several columns of a file, of numbers, dates and labels, as a data frame."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import InputError
from imdac.columns import codes, dates, numbers, zones
from imdac.columns.times import checked_time
from imdac.columns.zones import Moments
from imdac.reading import assembly, partitions, series
from imdac.reading.aggregation import Aggregation
from imdac.reading.columns import request_for
from imdac.reading.extraction import Piece, Request
from imdac.reading.filters import Where
from imdac.reading.header import Declared
from imdac.runtime import parallel

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_CELLS = 10**8
"""All of them are held in memory."""


def read_frame(
    path: PathLike | Iterable[PathLike],
    columns: str | Iterable[str] | None = None,
    *,
    time: str | None = None,
    log_returns: bool = False,
    daily: str | None = None,
    monthly: str | None = None,
    yearly: str | None = None,
    censored: bool | str | tuple[Any, Any] | None = False,
    where: Where | None = None,
    missing: str | float | Iterable[str | float] = (),
    keep_codes: bool = False,
    date_order: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    client: parallel.Client | None = None,
) -> "DataFrame":
    """Read columns of a file as a pandas DataFrame, for a fit with a formula.

    The columns keep the names that they are asked by, and by default all are read. Each holds numbers, dates or text.
    Dates keep their time zone, and a file's factors the order of their levels.
    Missing values stay, as NaN, for the fit to drop and count. The `time` column is added, and the rows are put in its
    order. `daily`, `monthly` or `yearly` summarises each column of numbers, and `log_returns` are those of the first
    column.

    Parameters
    ----------
    path
        As for `imdac.read`, as are the keywords.
    columns
        The names of the columns.

    Returns
    -------
    pandas.DataFrame
        A row for each of the file's, or for each period.

    Examples
    --------
    >>> _ = Path("rain.csv").write_text("date,rain\\n2020-01-01,3\\n2020-01-02,5\\n2020-02-01,1\\n")
    >>> imdac.read_frame("rain.csv", ["rain"], time="date").shape
    (3, 2)
    """
    given = {name: value for name, value in locals().items() if name not in ("path", "columns", "client")}
    request, paths = request_for(columns, as_frame=True, **given), partitions.expand(path)
    pieces, size = [], 0
    with parallel.using(client):
        for piece in partitions.all_pieces(paths, request):
            pieces.append(piece)
            if (size := size + piece.values.size) > MAX_CELLS:
                raise InputError(
                    f"For a frame the limit is {MAX_CELLS:,} cells. Name fewer columns, or filter the rows."
                )
    frame = _joined(pieces, request)
    skipped, notes, count = sum((piece.skipped for piece in pieces), Counter[str]()), list[str](), len(frame)
    warnings = [doubt for piece in pieces for doubt in piece.doubts][:1] + assembly.second_table(skipped)
    frame, time_name = _in_time_order(frame, pieces, request, notes, warnings)
    skipped["undated"] = count - len(frame)
    source = assembly.source_of(paths, pieces[-1].column, len(frame), skipped, notes, request)
    if request.aggregation:
        frame = _aggregated(frame, time_name, request.aggregation, warnings)
        source["notes"].append(request.aggregation.counted(len(frame)))
    if log_returns:
        frame = _log_returns(frame)
    frame = frame.drop(columns=_DAY, errors="ignore")
    frame = frame if frame.index.dtype.kind == "M" else frame.reset_index(drop=True)
    frame.attrs["imdac"] = {"source": source, "warnings": warnings, "time": time_name, "rows": len(frame)}
    for place, written in (each for piece in pieces for each in piece.censored.items()):
        own = frame.attrs["imdac"].setdefault("censored", {}).setdefault(frame.columns[place], {})
        own |= {sign: sorted({*own.get(sign, ()), *values}) for sign, values in written.items()}
    return frame


_DAY: Any = ("day",)
"""Names the column of calendar days while it is needed. No column of a file can have this name."""


def _joined(pieces: list[Piece], request: Request) -> "DataFrame":
    """Return all the rows, indexed by their numbers in the file."""
    import pandas

    rows, values = (np.concatenate([getattr(piece, part) for piece in pieces]) for part in ("rows", "values"))
    if not len(rows):
        offered = "; ".join([*dict.fromkeys(cell for piece in pieces for cell in piece.offered)][:20])
        raise InputError(
            f"No row matches --where. The values there include: {offered}." if offered else "There are no rows."
        )
    columns: dict[str, Any] = {}
    for index, name in enumerate(request.columns or pieces[-1].faults):
        as_text = {index in piece.texts for piece in pieces if len(piece.rows)}
        if len(as_text) > 1:
            raise InputError(f"Column {name!r} holds numbers in some of the files, and text in others.")
        if as_text.pop():
            cells = [numbers.tidy(cell) for piece in pieces for cell in piece.texts.get(index, ())]
            columns[name] = _dates_or_labels(cells, rows, name, request, _declared(pieces, index))
            continue
        columns[name] = values[:, index]
        if not request.keep_codes:
            assembly.refuse_codes(codes.suspects([values[~np.isnan(values[:, index]), index]]), repr(name))
    return pandas.DataFrame(columns, rows)


def _declared(pieces: list[Piece], place: int) -> Declared:
    """Return what the files say of a column, between them."""
    found = [piece.declared[place] for piece in pieces if place in piece.declared]
    levels = [numbers.tidy(level) for each in found for level in each.levels or ()]
    return Declared(list(dict.fromkeys(levels)) or None, next((each.zone for each in found if each.zone), None))


def _dates_or_labels(cells: list[str], rows: Array, name: str, request: Request, declared: Declared) -> Any:
    """A factor's levels are all kept, even one such as "NA", unless the user named it as missing."""
    import pandas

    distinct, levels = dict.fromkeys(cells), declared.levels or []
    if not levels and dates.are_meant_as_dates(
        cell for cell in distinct if not numbers.is_missing(cell, request.missing)
    ):
        written = ["" if numbers.is_missing(cell, request.missing) else cell for cell in distinct]
        written = list(map(dict(zip(distinct, written)).__getitem__, cells))
        return _in_its_zone(dates.parse(written, rows, f"column {name!r}", request.date_order).moments, declared.zone)
    absent = {cell for cell in distinct if numbers.is_missing(cell)} - set(levels)
    absent = {cell for cell in absent if cell.casefold() not in numbers.LABELS_TOO}
    absent |= {cell for cell in [*distinct, *levels] if not cell or cell.casefold() in request.missing}
    labels = np.array([None if cell in absent else cell for cell in cells], dtype=object)
    in_order = [level for level in dict.fromkeys([*levels, *distinct]) if level not in absent]
    return pandas.Categorical(labels, in_order) if levels else labels


def _in_its_zone(moments: Moments, declared_zone: str | None) -> Any:
    """Return times as a column: in their zone if they have one, and otherwise as they were written."""
    import pandas

    if moments.zone is None:
        return moments.clock
    return (
        pandas.DatetimeIndex(moments.instant, tz="UTC").tz_convert(zones.rules_of(declared_zone or moments.zone)).array
    )


def _in_time_order(
    frame: "DataFrame", pieces: list[Piece], request: Request, notes: list[str], warnings: list[str]
) -> tuple["DataFrame", str | None]:
    """Sort the rows by their time, and return its name. Dates that nobody asked for become the index, if they can."""
    cells, label = [cell for piece in pieces for cell in piece.times or ()], pieces[-1].time_column
    if len(cells) != len(frame):
        return frame, None
    data, zone = series.Series(np.arange(len(frame)), frame.index.to_numpy()), _declared(pieces, -1).zone
    if not request.needs_time:
        with suppress(InputError):
            data = series.timed(data, cells, label, request.date_order, False)
        if series.newest_first(data.time):
            notes.append("reversed, as the newest row came first")
            data = data.take(slice(None, None, -1))
        frame = frame.iloc[data.values]
        steady = data.day is not None and data.time is not None and (data.time[1:] > data.time[:-1]).all()
        return frame.set_axis(_in_its_zone(data.moments, zone)) if steady and data.moments else frame, None
    data, said = series.in_time_order(series.timed(data, cells, label, request.date_order, False), label, notes)
    if request.aggregation:  # otherwise the rows keep their own clock, and the fit says this
        warnings += said
    if undated := len(frame) - len(data.values):
        warnings.append(f"Dropped {undated:,} rows that have no time.")
    if request.aggregation and data.day is not None:
        warnings += series.pooling(data, request.aggregation)
    frame, name = frame.iloc[data.values].copy(), request.time or label.strip("'")
    frame[name] = data.moments and _in_its_zone(data.moments, zone)
    if data.day is not None:
        frame[_DAY] = data.day.astype("datetime64[us]")
    return frame, name


def _aggregated(frame: "DataFrame", time: str | None, aggregation: Aggregation, warnings: list[str]) -> "DataFrame":
    """Summarise each period's numbers. A label must be the same throughout."""
    days = frame[_DAY].to_numpy() if _DAY in frame else None
    numeric = [name for name in frame if frame[name].dtype.kind == "f"]
    periods, _, values = aggregation.summarized(frame[numeric].to_numpy(), days)
    by_period = frame.drop(columns=[_DAY]).groupby(aggregation.periods_of(days).astype("datetime64[us]"))
    for name in (name for name in frame if frame[name].dtype.kind not in "fM"):
        if (levels := by_period[name].nunique().to_numpy()).max() > 1:
            raise InputError(
                f"Column {name!r} changes within {periods[levels.argmax()]}, so it has no {aggregation.option} value."
            )
    summary = by_period.first()
    summary[numeric], summary[time] = values, summary.index
    present = frame[numeric].notna().all(axis=1).to_numpy()
    warnings += aggregation.incomplete(checked_time(frame[time]).instant[present], np.asarray(days)[present])
    return summary.reset_index(drop=True)


def _log_returns(frame: "DataFrame") -> "DataFrame":
    """Replace the first column by its log returns, which span any gaps."""
    name = frame.columns[0]
    if frame[name].dtype.kind != "f":
        raise InputError(f"Log returns are taken of the first column, and {name!r} does not hold numbers.")
    prices, places = frame[name].to_numpy(), np.flatnonzero(frame[name].notna())
    series.require_positive(series.Series(prices[places, None], frame.index.to_numpy()[places]), name)
    returns = np.full(len(frame), np.nan)
    returns[places[1:]] = np.diff(np.log(prices[places]))
    return frame.assign(**{name: returns}).iloc[1:]
