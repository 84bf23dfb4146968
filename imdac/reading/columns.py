"""`imdac.read`: from files to observations, with an account of every row."""

from collections.abc import Iterable
from typing import Any

from emulators.atomic import PathLike
from emulators.errors import InputError, require_choice
from imdac.columns import dates, numbers
from imdac.observations import limits
from imdac.observations.checked import Observations
from imdac.reading import partitions
from imdac.reading.aggregation import PERIODS, SUMMARIES, Aggregation
from imdac.reading.assembly import assemble
from imdac.reading.extraction import Request
from imdac.reading.filters import Where, conditions
from imdac.runtime import parallel


def read(
    path: PathLike | Iterable[PathLike],
    column: str | Iterable[str] | None = None,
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
        A CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file; "-" for standard input; or the partitions of one data
        set, as a folder, a pattern or a list.
    column
        A name, in any letter case, or a position such as "#3". Several give vector observations. It may be left
        out if only one column holds numbers.
    time
        The column of dates or times. Rows are put in its order.
    daily, monthly, yearly
        Take each period's "median", "mean", "max", "min" or "sum".
    log_returns
        Then take log returns, in time order.
    censored
        If true, read a cell such as "<0.5" as 0.5. The fit then needs its own `censored=`, with the limits. To take
        each cell's own limit, give "cells", here and to the fit.
    where
        Keep the rows whose cells equal these, such as `{"Site": "Essex"}`; or that meet conditions, such as
        `"rain>0"` or `["site!=Essex", "date>=2020-01-01"]`.
    missing
        Spellings or codes of missing values, beyond the usual ones.
    keep_codes
        Read values such as -999 as data. Otherwise they are refused until named in `missing`.
    covariates
        The columns of covariates, for a model that has them.
    date_order
        "dmy", "mdy" or "ymd", if the file's dates leave that in doubt.
    delimiter, decimal, encoding
        The character between cells, the decimal mark and the text encoding, if they are not detected.
    sheet
        The name of a workbook's sheet, or of a data frame in an R workspace.
    client
        A Dask client, to parse partitions on its workers.

    Returns
    -------
    Observations
        They have `n`, `values`, `time`, `source` and `warnings`.

    Examples
    --------
    >>> _ = Path("rain.csv").write_text("date,rain\\n2020-01-01,3\\n2020-01-02,5\\n2020-02-01,1\\n")
    >>> imdac.read("rain.csv", "rain", monthly="sum").values
    array([8., 1.])
    """
    given = {name: value for name, value in locals().items() if name not in ("path", "client")}
    request, paths = request_for(**given), partitions.expand(path)
    with parallel.using(client):
        return assemble(partitions.all_pieces(paths, request), request, paths)


def request_for(
    column: Any = None, *, missing: Any = (), covariates: Any = (), where: Where | None = None, **plain: Any
) -> Request:
    """Check the arguments of `read`."""
    for name, choices in (
        *((period, SUMMARIES) for period in PERIODS),
        ("date_order", dates.ORDERS),
        ("decimal", ".,"),
    ):
        if plain.get(name) is not None:
            require_choice(name.replace("_", " ").replace("decimal", "decimal mark"), plain[name], choices)
    asked = [Aggregation(period, how) for period in PERIODS if (how := plain.pop(period, None)) is not None]
    censored = plain.get("censored")
    plain["censored"] = limits.CELLS if isinstance(censored, str) and censored == limits.CELLS else bool(censored)
    plain["aggregation"] = asked[0] if asked else None
    if len(asked) > 1:
        raise InputError(f"Give one of daily, monthly and yearly, not {' and '.join(map(str, asked))}.")
    if plain["censored"] and (asked or plain.get("log_returns")):
        raise InputError("Censored values are not known exactly, so they have no log returns or summary for a period.")
    spellings = frozenset(numbers.tidy(text).casefold() for text in _listed(missing))
    request = Request(_listed(column), _listed(covariates), conditions(where), spellings, **plain)
    if request.log_returns and request.covariates:
        raise InputError("Log returns cannot be taken together with covariates. Compute them in the file.")
    return request


def _listed(value: Any) -> list[str]:
    if value is None:
        return []
    return [str(item) for item in ([value] if isinstance(value, str) or not isinstance(value, Iterable) else value)]
