"""Numbers as people type them."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "(null)", "none", "nil", "missing", "no data", "nodata"}
    | {".", "..", "...", "-", "--", "---", "?", "\\n", "\N{EN DASH}", "\N{EM DASH}", "#n/a", "#na", "#null!", "(blank)"}
)
_GROUPING = "[ '\N{RIGHT SINGLE QUOTATION MARK}]"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:(?:\{other}|{_GROUPING})\d{{2,3}})*(?:\{other}|{_GROUPING})\d{{3}}|\d+)"
        rf"(?:\{mark}\d*)?|\{mark}\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}
_SPACES = str.maketrans(
    dict.fromkeys("\xa0\u202f\u2009\u3000", " ") | dict.fromkeys("\u200b\u200e\u200f\ufeff") | {"\N{MINUS SIGN}": "-"}
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def tidy(cell: str) -> str:
    """Strip padding, invisible characters and a spreadsheet's text guards."""
    cell = cell.translate(_SPACES).strip()
    if cell.startswith(('="', '"')) and cell.endswith('"'):
        return cell.lstrip("=").strip('"').strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell.removeprefix("'")


def is_missing(cell: str, extra: Collection[str] = ()) -> bool:
    """Whether a cell is a spelling of "missing"."""
    folded = tidy(cell).casefold()
    return folded in MISSING or folded in extra


def _bare(cell: str) -> str:
    """Remove currency signs, and turn an accountant's negative into a plain one."""
    cell = re.sub(r"\s*[$€£¥]\s*", "", tidy(cell).translate(_FULL_WIDTH))
    if cell[:1] == "(" and cell[-1:] == ")":
        return f"-{cell[1:-1]}"
    return f"-{cell[:-1]}" if cell[-1:] == "-" else cell


def number(cell: str, mark: str) -> float | None:
    """Return the cell's value under a decimal mark, or None."""
    cell = _bare(cell)
    percent, cell = cell.endswith("%"), cell.removesuffix("%").rstrip()
    if _FORMS[mark].fullmatch(cell):
        value = float(re.sub(rf"[^\d+\-eE\{mark}]", "", cell).replace(",", "."))
        return value / 100 if percent else value
    return float(cell) if cell.casefold().lstrip("+-") in ("inf", "infinity") else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str], neighbours: Iterable[str], delimiter: str | None) -> str:
    """Decide a column's decimal mark from its cells or, failing that, from the file's other cells."""
    doubtful = ""
    for evidence in (cells, neighbours):
        for cell in evidence:
            if "," in cell or "." in cell:
                point, comma = number(cell, "."), number(cell, ",")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                doubtful = doubtful or (cell if point != comma else "")
        if not doubtful:
            return "."
    if delimiter == "," or (delimiter != ";" and "," not in doubtful):
        return "."
    raise InputError(
        f"{doubtful.strip()!r} could have a decimal mark or a thousands separator, and nothing else in the data says "
        "which. Pass --decimal , or --decimal ."
    )


def parse(cells: list[str], mark: str, missing: Collection[str]) -> tuple[Array, list[int]]:
    """Return the values, with NaN for missing ones, and the indices of the cells that are neither."""
    unreadable: list[int] = []

    def one(index: int, cell: str) -> float:
        try:
            return float(cell if mark == "." else cell.replace(".", "?").replace(",", "."))
        except ValueError:
            if is_missing(cell, missing):
                return np.nan
            if (value := number(cell, mark)) is None:
                unreadable.append(index)
            return np.nan if value is None else value

    try:
        values = np.array(cells, dtype=float) if mark == "." else None
    except ValueError:
        values = None
    if values is None:
        values = np.fromiter(map(one, range(len(cells)), cells), float, len(cells))
    return without_codes(values, missing), unreadable


def without_codes(values: Array, missing: Collection[str]) -> Array:
    """Replace the numeric missing-value codes that the user named, however they are spelled."""
    named = [value for text in missing for mark in ".," if (value := number(text, mark)) is not None]
    return np.where(np.isin(values, named), np.nan, values) if named else values
