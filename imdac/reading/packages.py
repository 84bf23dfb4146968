"""The data files of statistical packages: Stata through pandas, SPSS and SAS through pyreadstat, and R through rdata.

Each is read whole. A value that has a label is read as that label, and a declared missing value as missing.
"""

import bz2
import gzip
import lzma
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_choice
from imdac.columns import numbers
from imdac.reading.header import Declared, Header, column_kind, folded
from imdac.reading.table import as_text
from imdac.runtime.extras import optional

if TYPE_CHECKING:
    from pandas import DataFrame, Series

MAX_BYTES = 2 * 2**30
"""Of a file, or of what it unpacks to, since all of it is held in memory."""
SAMPLE_ROWS = 100
COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
Labels = Mapping[Any, str]
"""A column's value labels, by their codes."""


class Contents(NamedTuple):
    """A file's table, and the value labels of its columns."""

    frame: "DataFrame"
    labels: Mapping[str, Labels]


def _stata(file: IO[bytes], sheet: str | None) -> Contents:
    import pandas

    with pandas.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        set_names = reader._lbllist  # noqa: SLF001  # pandas has no public way to tell which column has which set
    return Contents(frame, {name: sets[own] for name, own in zip(frame.columns, set_names) if own in sets})


def _spss(file: IO[bytes], sheet: str | None) -> Contents:
    frame, about = optional("pyreadstat", "packages").read_sav(file)
    return Contents(frame, about.variable_value_labels)


def _sas(file: IO[bytes], sheet: str | None) -> Contents:
    """SAS keeps its labels in a catalogue beside the file."""
    library, labels = optional("pyreadstat", "packages"), {}
    frame, about = library.read_sas7bdat(file)
    if isinstance(file.name, str):
        beside = [Path(file.name).with_suffix(".sas7bcat"), Path(file.name).with_name("formats.sas7bcat")]
        if catalogue := next(filter(Path.is_file, beside), None):
            sets = library.read_sas7bcat(str(catalogue))[1].value_labels
            labels = {name: sets[own] for name, own in about.variable_to_label.items() if own in sets}
    return Contents(frame, labels)


def _sas_transport(file: IO[bytes], sheet: str | None) -> Contents:
    return Contents(optional("pyreadstat", "packages").read_xport(file)[0], {})


def _r(file: IO[bytes], sheet: str | None) -> Contents:
    """A workspace may hold several data frames, and `sheet` then names one."""
    import pandas

    library = optional("rdata", "packages")
    if len(content := _unpacked(file).read(MAX_BYTES + 1)) > MAX_BYTES:
        raise InputError("The R file unpacks to over 2 GiB, the limit. Export it as CSV or Parquet.")
    classes = {"Date": _r_dates, "POSIXct": _r_times, "haven_labelled": _r_labelled, "haven_labelled_spss": _r_labelled}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of each class that is read as its parent, as a tibble is
        parsed = library.parser.parse_data(content, extension=".rda" if content[:2] == b"RD" else ".rds")
        found = library.conversion.convert(parsed, {**library.conversion.DEFAULT_CLASS_MAP, **classes})
    objects = found if isinstance(found, dict) else {"data": found}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pandas.DataFrame)}
    if not frames:
        raise InputError("The R file holds no data frame. Save one, with saveRDS(as.data.frame(x), file).")
    if sheet is None and len(frames) > 1:
        raise InputError(f"The R file has several data frames: {', '.join(frames)}. Choose one with --sheet.")
    require_choice("data frame", sheet := sheet or next(iter(frames)), frames)
    return Contents(frames[sheet], {})


def _floats(values: Any) -> Array:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan) + 0  # R's NA is a NaN that signals


def _r_dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    import pandas

    return pandas.to_datetime(_floats(days), unit="D").array


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """Times with no zone of their own are in that of whichever machine reads them, and here in UTC."""
    import pandas

    zone = next(iter(attributes.get("tzone", ())), "") or "UTC"
    return pandas.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(str(zone)).array


def _r_labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A column that the haven package took from SPSS, Stata or SAS."""
    import pandas

    column, named = pandas.Series(values), attributes.get("labels")
    low, high = attributes.get("na_range", (None, None))
    column = column.mask(column.isin(list(attributes.get("na_values", ()))))
    column = column if low is None else column.mask(column.between(low, high))
    labels = {} if named is None else dict(zip(named.values.tolist(), map(str, named[named.dims[0]].values)))
    return _labelled(column, labels).array if _is_a_factor(column, labels) else column.array


def _unpacked(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return next((library.open(file) for magic, library in COMPRESSIONS.items() if start.startswith(magic)), file)


class Package(NamedTuple):
    """A package's name, how its files start, and their reader."""

    name: str
    magic: bytes
    read: Callable[[IO[bytes], str | None], Contents]


R = Package("R", rb"RD[AX][23]\n|X\n\0\0\0[\2\3]", _r)
PACKAGES = (
    Package("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", _stata),  # before Stata 13: version and byte order
    Package("SPSS", rb"\$FL[23]@", _spss),
    Package("SAS", rb"\0{12}\xc2\xea\x81\x60", _sas),
    Package("SAS", rb"HEADER RECORD\*{7}LIB", _sas_transport),
    R,
)


def package_of(file: IO[bytes]) -> Package | None:
    """Return the package that wrote a file, if one did. Only R compresses its files whole."""
    content = _unpacked(file)
    try:
        start = content.read(32)
    except (OSError, lzma.LZMAError):  # it only started as a compressed file does
        start = b""
    file.seek(0)
    return next((each for each in (PACKAGES if content is file else [R]) if re.match(each.magic, start)), None)


def _is_a_factor(column: "Series", labels: Labels) -> bool:
    """Whether most of a column's values have labels. A measurement may have a few, for codes such as "refused"."""
    present = column.dropna()
    return bool(labels) and 2 * present.isin(list(labels)).sum() > len(present)


def _labelled(column: "Series", labels: Labels) -> "Series":
    """Return a factor whose levels are in the order of their codes. Codes that share a label stay apart."""
    factor = column.astype("category")
    codes = factor.cat.categories.tolist()
    names = [str(labels.get(code, "")).strip() or str(numbers.written(code)) for code in codes]
    repeats = Counter(names)
    return factor.cat.rename_categories(
        [f"{name} ({numbers.written(code)})" if repeats[name] > 1 else name for name, code in zip(names, codes)]
    )


class PackageTable:
    """One of these files. A labelled value among measurements is refused, unless it is `missing` or codes are kept."""

    delimiter: str | None = None

    def __init__(
        self, file: IO[bytes], package: Package, sheet: str | None, missing: frozenset[str], keep_codes: bool
    ) -> None:
        if file.seek(0, 2) > MAX_BYTES:
            raise InputError(f"The {package.name} file is over 2 GiB, the limit. Export it as CSV or Parquet.")
        file.seek(0)
        try:
            with np.errstate(all="ignore"):
                frame, labels = package.read(file, sheet)
        except InputError:
            raise
        except Exception as error:  # these libraries raise many kinds
            raise InputError(f"This {package.name} file cannot be read ({error}). Export it as CSV.") from error
        self._columns, self._codes = [column for _, column in frame.items()], dict[int, Labels]()
        self._missing, self._keep_codes = missing, keep_codes
        names = list(map(str, frame.columns))
        for j, (column, own) in enumerate(zip(self._columns, (labels.get(name, {}) for name in names))):
            if _is_a_factor(column, own):
                self._columns[j] = _labelled(column.mask(_are_named(column, missing)), own)
            elif own:
                self._codes[j] = own
        first = [as_text(_cells(column[:SAMPLE_ROWS])) for column in self._columns]
        self.sample, self.skipped = [list(row) for row in zip(*first)], Counter[str]()
        declared = dict(enumerate(map(_declared, self._columns)))
        self.header = Header(
            names, [{folded(name)} for name in names], list(map(column_kind, first)), declared=declared
        )

    def chunks(self, columns: list[int]) -> Iterator[tuple[Array, list[Any]]]:
        yield np.arange(len(self._columns[0])) + 1, [_cells(self._without_codes(j)) for j in columns]

    def _without_codes(self, j: int) -> "Series":
        column = self._columns[j]
        for code, label in self._codes.get(j, {}).items():
            if not (coded := column == code).any():
                continue
            if numbers.is_missing(label, self._missing) and folded(label) not in numbers.LABELS_TOO:
                column = column.mask(coded)
            elif not self._keep_codes and not _are_named(column[coded], self._missing).any():
                raise InputError(
                    f"The value {numbers.written(code)} of column {self.header.label(j)!r} has the label {label!r}. "
                    f"Pass --missing={numbers.written(code)} to drop it, or --keep-codes to fit it as a number."
                )
        return column


def _are_named(column: "Series", missing: frozenset[str]) -> Array:
    """Return which values (n,) are among the codes that the user named as missing."""
    if column.dtype.kind not in "iuf":
        return np.zeros(len(column), dtype=bool)
    return np.isnan(numbers.without_codes(column.to_numpy(dtype=float, na_value=np.nan), missing))


def _declared(column: "Series") -> Declared:
    levels = list(map(str, column.cat.categories)) if column.dtype.name == "category" else None
    return Declared(levels, getattr(getattr(column.dtype, "tz", None), "key", None))


def _cells(column: "Series") -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            return column.to_numpy() + 0  # R's NA is a NaN that signals
    return [numbers.written(value) for value in column.astype(object).where(column.notna(), None).tolist()]
