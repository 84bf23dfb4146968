"""Numbers as people type them."""

import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "(null)", "none", "nil", "missing", "no data", "nodata"}
    | {".", "..", "...", "-", "--", "---", "?", "\\n", "\N{EN DASH}", "\N{EM DASH}", "#n/a", "#na", "#null!", "(blank)"}
    | {
        "\N{HORIZONTAL ELLIPSIS}",
        ":",
        "....",
        "\N{MIDDLE DOT}",
        "/",
        "*",
        "**",
        "***",
        "(-)",
        "(na)",
        "(x)",
        "n.a",
        "n.p.",
    }
    | {"not available", "not applicable", "suppressed"}
)
_OFFICE_MARK = re.compile(r"x|np|k\.a\.|: ?[a-z]{1,3}|\[[cuwxz]\]|\([dnsl]\)")
"""Statistical offices' marks for a withheld value. They could be names, so they count only among numbers."""
LABELS_TOO = frozenset({"none", "nil"})
"""Among numbers these are missing. Among labels they name a group, such as the untreated."""
_SIGNS = {"<": "<", "\u2264": "<", ">": ">", "\u2265": ">"}
_QUALIFIER = r"(?:[A-Z]{1,3}|(?i:nd|n\.d\.|bdl|lo[dq]))"
_BEYOND_A_LIMIT = re.compile(
    rf"\s*(?:{_QUALIFIER}\s*)?\(?([{''.join(_SIGNS)}])=?\s*([-+]?[.,]?\d.*?)\)?(?:\s*{_QUALIFIER})?\s*"
)
"""Laboratories put a code such as U, for "undetected", before or after the limit."""
MOST_LEVELS = 200
"""A column of numbers with more distinct values than this is a measurement, and cannot serve as a factor."""
TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "t": 1.0, "f": 0.0, "y": 1.0, "n": 0.0}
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


class Stored(str):
    """A cell from a typed column or a workbook. It shows as text, and keeps the number that it was stored as."""

    value: float | None

    def __new__(cls, text: str, value: float | None = None) -> "Stored":
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


def stored_value(cell: str) -> float | None:
    """Return the number that a cell was stored as, if it was. No decimal mark has any bearing on it."""
    return cell.value if isinstance(cell, Stored) else None


def written(value: Any) -> str:
    """Return a stored value as a cell. A number in single precision shows its shortest form, such as 0.1."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return str(value)
    return Stored(str(value).removesuffix(".0"), float(value)) if value == value else ""


def widened(values: Array) -> Array:
    """Return numbers as floats. A few levels in single precision become what was typed: 0.1, and not 0.100000001."""
    if values.dtype == np.float32 and len((levels := np.unique(values, return_inverse=True))[0]) <= MOST_LEVELS:
        return levels[0].astype(str).astype(float)[levels[1]]
    return values.astype(float)


def beyond_a_limit(cell: str) -> tuple[str, str] | None:
    """Return the sign and the limit of a cell such as <0.5, or None for any other.

    >>> beyond_a_limit("U<0.1"), beyond_a_limit(">= 2,5 J"), beyond_a_limit("0.1")
    (('<', '0.1'), ('>', '2,5'), None)
    """
    found = _BEYOND_A_LIMIT.fullmatch(cell)
    return (_SIGNS[found[1]], found[2]) if found else None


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
    if (value := stored_value(cell)) is not None:
        return value
    cell = _bare(cell)
    percent, cell = cell.endswith("%"), cell.removesuffix("%").rstrip()
    if _FORMS[mark].fullmatch(cell):
        value = float(re.sub(rf"[^\d+\-eE\{mark}]", "", cell).replace(",", "."))
        return value / 100 if percent else value
    return float(cell) if cell.casefold().lstrip("+-") in ("inf", "infinity") else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def shown_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read with only one of the two."""
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = number(cell, "."), number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
    return None


def first_doubtful(cells: Iterable[str]) -> str:
    """Return the first cell, such as 1,234, whose value depends on the decimal mark."""
    return next((c.strip() for c in cells if ("," in c or "." in c) and number(c, ".") != number(c, ",")), "")


def decimal_mark(cells: list[str], neighbours: Iterable[Iterable[str]], delimiter: str | None) -> str:
    """Decide a column's decimal mark from its own cells or, failing that, from other columns of measurements."""
    if (own := shown_mark(cells)) or not (doubtful := first_doubtful(cells)):
        return own or "."
    shown, usual = {mark for column in neighbours if (mark := shown_mark(column))}, {",": ".", ";": ","}
    if len(shown) == 1:
        (mark,) = shown
        if mark in doubtful or mark == usual.get(delimiter or "", mark):  # thousands need the delimiter to agree
            return mark
    elif not shown and (delimiter == "," or (delimiter != ";" and "," not in doubtful)):
        return "."
    raise InputError(
        f"{doubtful!r} could have a decimal mark or a thousands separator, and nothing else in the data says "
        "which. Pass --decimal , or --decimal ."
    )


def parse(cells: list[str], mark: str, missing: Collection[str]) -> tuple[Array, list[int]]:
    """Return the values, with NaN for missing ones, and the indices of the cells that are neither."""
    unreadable: list[int] = []

    def one(index: int, cell: str) -> float:
        if (value := stored_value(cell)) is not None:
            return value
        try:
            return float(cell if mark == "." else cell.replace(".", "?").replace(",", "."))
        except ValueError:
            if is_missing(cell, missing) or _OFFICE_MARK.fullmatch(tidy(cell).casefold()):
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
    if unreadable and np.isnan(values).all():
        truths = [TRUTH.get(tidy(cells[index]).casefold()) for index in unreadable]
        if None not in truths:
            values[unreadable], unreadable = truths, []
    return without_codes(values, missing), unreadable


def without_codes(values: Array, missing: Collection[str]) -> Array:
    """Replace the numeric missing-value codes that the user named, however they are spelled."""
    named = [value for text in missing for mark in ".," if (value := number(text, mark)) is not None]
    if not named:
        return values
    rounded = [code for code in named if not code.is_integer() or abs(code) > 2**53]  # by a store in single precision
    with np.errstate(over="ignore"):
        single = np.array(rounded, dtype=np.float32)
        coded = np.isin(values, named) | np.isin(values.astype(np.float32), single[np.isfinite(single) & (single != 0)])
    return np.where(coded, np.nan, values)
