"""A column's cells as numbers: its decimal mark, and what to say of a cell that is not one."""

import re
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns import dates, numbers
from imdac.observations import limits
from imdac.reading.header import folded
from imdac.reading.table import Table, sampled
from imdac.reading.workbooks import UNCALCULATED

_LABEL = re.compile(r"(.*[ _])?(id|code|label|no\.?|nr\.?|item|version|section|group|class|category|dose|name)")
_REAL = re.compile(r"[^#]*\d.*|t|tr|trace|nd|n\.d\.|bdl|<.*|>.*|zero|\(z\)")
"""Cells that stand for a value, if not an exact one. To drop them would bias the rest."""


def are_censored(table: Table, column: int, missing: frozenset[str]) -> bool:
    """Whether a column holds numbers, of which some are written as <0.5 is."""
    cells = [cell for cell in sampled(table, column) if not numbers.is_missing(cell, missing)]
    others = [cell for cell in cells if not numbers.beyond_a_limit(cell)]
    return len(others) < len(cells) and sum(map(numbers.is_number, others)) >= len(others) / 2


class Numbers:
    """Reads a table's columns, and remembers each one's decimal mark. `doubts` are for the user.

    If it takes `censored` cells, it reads <0.5 as 0.5, and keeps such numbers by their column and sign.
    """

    def __init__(self, table: Table, decimal: str | None, missing: frozenset[str], censored: bool | str) -> None:
        self._takes_censored = censored
        self.censored: dict[int, limits.Written] = {}
        self._table, self._decimal, self._missing = table, decimal, missing
        self._marks: dict[int, str] = {}
        self.doubts: list[str] = []

    def __call__(self, column: int, cells: Any, rows: Array) -> Array:
        name = self._table.header.label(column)
        if isinstance(cells, list):
            signs: dict[int, str] = {}
            if self._takes_censored:
                known = ["" if numbers.is_missing(cell, self._missing) else cell for cell in cells]
                cells, signs = limits.stated_in(known)
            values, unreadable = numbers.parse(cells, self._mark(column, cells), self._missing)
            if signs:
                limits.noted(values, signs, self.censored.setdefault(column, {}), self._takes_censored == limits.CELLS)
            if unreadable:
                cell = cells[unreadable[0]].strip()[:60]
                require_calculated([cell], name)
                remedy = _remedy(cell, len({cells[index] for index in unreadable}) > 5 or bool(np.isnan(values).all()))
                raise InputError(f"Row {rows[unreadable[0]]} of column {name!r} is non-numeric: {cell!r}. {remedy}")
        else:
            values = numbers.without_codes(cells.astype(float), self._missing)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"Row {rows[infinite.argmax()]} of column {name!r} is infinite. "
                f"If that means missing, pass --missing={values[infinite][0]}."
            )
        return values

    def _mark(self, column: int, cells: list[str]) -> str:
        if self._decimal or column in self._marks:
            return self._decimal or self._marks[column]
        typed_in = (cell for cell in cells if numbers.stored_value(cell) is None)
        if not any(("," in cell or "." in cell) and numbers.is_number(cell) for cell in typed_in):
            return "."  # nothing depends on it yet
        table = self._table
        if mark := numbers.shown_mark(cells) or numbers.shown_mark(sampled(table, column)):
            return self._marks.setdefault(column, mark)
        others = [j for j, kind in enumerate(table.header.kinds[:200]) if j != column and kind == "number"]
        written = {j: [cell for cell in sampled(table, j) if not dates.is_date(cell)] for j in others}
        measured = [own for j, own in written.items() if not _are_labels(table.header.names[j], own)]
        mark = self._marks[column] = numbers.decimal_mark(cells, measured, table.delimiter)
        if (doubtful := numbers.first_doubtful(cells)) and any(
            numbers.shown_mark(own) not in (None, mark) for own in written.values()
        ):
            self.doubts.append(
                f"{doubtful!r} was read as {numbers.number(doubtful, mark):g}, though another column's labels have the "
                "other decimal mark. If that is wrong, set --decimal."
            )
        return mark


def _are_labels(name: str, cells: list[str]) -> bool:
    """Whether numbers name rows, as doses or section numbers do: few, or in order, or under such a heading."""
    values = [numbers.number(cell, ".") or numbers.number(cell, ",") or 0 for cell in cells]
    few = len(set(cells)) < min(8, len(cells) / 2)
    return few or (len(values) > 5 and values == sorted(values)) or bool(_LABEL.fullmatch(folded(name)))


def require_calculated(cells: list[str], name: str) -> None:
    """Refuse a workbook's formulas that have no value."""
    if UNCALCULATED in cells:
        raise InputError(
            f"Column {name!r} holds formulas with no stored value, as when a program wrote the workbook. "
            "Open it in a spreadsheet and save it, which calculates them."
        )


def _remedy(cell: str, mostly_text: bool) -> str:
    if numbers.is_number(cell):
        return "Set --decimal, or mend it."
    if numbers.beyond_a_limit(cell):
        return (
            f"It stands for a value beyond a limit. Pass --censored {limits.CELLS} to take each cell's own limit, or "
            "--censored LOW,HIGH (in Python, censored= here and in the fit)."
        )
    if folded(cell) in numbers.TRUTH or _REAL.fullmatch(folded(cell)):
        return "It stands for a value, so write it as a number; to leave it out would bias the fit."
    return (
        "This column holds text; choose another with --column."
        if mostly_text
        else f"If it means missing, pass --missing {cell!r}."
    )
