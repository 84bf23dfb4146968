"""Conditions on a row's cells: `where=`."""

import operator
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from imdac.columns import dates, numbers
from imdac.reading.header import folded

Where = Mapping[str, str | float] | str | Iterable[str]
COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


class Condition(NamedTuple):
    """A column, "=", "!=" or one of COMPARISONS, and a value."""

    column: str
    sign: str
    value: str

    @property
    def on_numbers(self) -> bool:
        """Whether it needs the cells as numbers."""
        return self.sign in COMPARISONS and numbers.is_number(self.value)

    def of_numbers(self, values: Array, stored_as: Any) -> Array:
        """Return which values meet it; missing ones do not. The bound is rounded as the values were when stored."""
        bound = numbers.parse([self.value], numbers.shown_mark([self.value]) or ".", ())[0]
        return COMPARISONS[self.sign](values, bound.astype(np.float32) if stored_as == np.float32 else bound)

    def of_cells(self, cells: list[str], rows: Array, date_order: str | None) -> Array:
        """Return which cells meet it. A bound that is a day takes in, or leaves out, the whole of that day."""
        if self.sign in COMPARISONS:
            found = dates.parse(cells, rows, f"column {self.column!r}", date_order)
            bound = dates.parse([self.value], [1], "--where", date_order)
            if ":" not in self.value:
                return COMPARISONS[self.sign](found.day, bound.day)
            return COMPARISONS[self.sign](found.moments.clock, bound.moments.on_clock_of(found.moments.zone))
        value = _exactly(self.value)
        hits = {
            cell
            for cell in set(cells)
            if folded(cell) == folded(self.value) or (value is not None and _exactly(cell) == value)
        }
        return np.array([cell in hits for cell in cells], dtype=bool) == (self.sign == "=")


def _exactly(cell: str) -> int | float | None:
    """Return a label's number, as it is shown. A whole one keeps all its digits, which a float would not."""
    text = numbers.tidy(cell)
    return int(text) if re.fullmatch(r"[+-]?\d{1,100}", text) else numbers.number(text, ".")


def conditions(where: Where | None) -> list[Condition]:
    """Read a dict of cells that must be equal, or texts such as "site=Essex" and "rain>0"."""
    if isinstance(where, Mapping):
        return [Condition(str(name), "=", str(value)) for name, value in where.items()]
    return [_condition(str(text)) for text in ([where] if isinstance(where, str) else where or ())]


def _condition(text: str) -> Condition:
    compared = re.fullmatch(r"([^=]+?)\s*(>=|<=|>|<)\s*([^<>=]+)", text.strip())
    if compared and (numbers.is_number(compared[3]) or dates.is_date(compared[3])):
        return Condition(*compared.groups())
    if equal := re.fullmatch(r"(?s)(.*?)\s*(!=|=)\s*(.*)", text.strip()):
        return Condition(*equal.groups())
    raise InputError(f"--where takes NAME=VALUE, NAME!=VALUE, or a comparison such as 'rain>0'; got {text!r}.")
