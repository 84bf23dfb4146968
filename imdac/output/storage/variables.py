"""A formula's variables in a saved fit. Its terms are kept as tables, since saved text is never evaluated."""

import re
from collections.abc import Mapping

import numpy as np

from emulators.errors import InputError
from emulators.likelihood.model import Terms
from emulators.models.design import Design
from imdac.columns.zones import rules_of
from imdac.formulas.term_tables import CURVE, POLYNOMIAL, TOLERANCE, Table, Tables, tabulate
from imdac.formulas.variables import UNRECORDED, Variable, Variables
from imdac.output.storage.records import Record, unpacked

CHECKED_ROWS = 2000
"""As a fit opens, its tables must give its design back on so many rows."""
CHECKED_RANGES = 3
"""Version 3 compared a polynomial with its term for so many times the data's range, on either side."""
NO_POLYNOMIAL = re.compile(r"\b(?!(I|poly|center|scale|bs|C)\()\w+\(|[<>=%/]")
"""A term that calls another function, or compares, may only have looked like a polynomial that far."""


def to_record(variables: Variables, kept: int) -> Record:
    """Return the variables, with as many of their values as the fit has `kept` of its own."""
    columns = {
        name: each._asdict() | {"values": each.values[:kept], "per_step": repr(each.per_step)}  # JSON has no NaN
        for name, each in variables.columns.items()
    }
    tables = tabulate(variables)
    factors: object = tables.factors and {
        parameter: [[(*table[:-2], repr(table.low), repr(table.high)) for table in own] for own in matrix]
        for parameter, matrix in tables.factors.items()
    }
    return {"columns": columns, "tables": factors, "refusal": tables.refusal, "periods": variables.periods}


def from_record(record: Record, terms: Mapping[str, Terms], design: Design) -> Variables:
    """Undo `to_record`, given the model's terms and the design of the rows that were kept."""
    if "refusal" not in record:
        record = _from_version_3(record, terms)
    columns = {name: _variable(**own) for name, own in record["columns"].items()}
    factors = record["tables"] and {
        parameter: [
            [
                Table(name, kind, unpacked(x), unpacked(y), float(low), float(high))
                for name, kind, x, y, low, high in own
            ]
            for own in matrix
        ]
        for parameter, matrix in record["tables"].items()
    }
    variables = Variables(columns, Tables(factors, columns, record["refusal"]), {}, record["periods"])
    if factors is not None:
        _require_whole(variables, terms, design)
    return variables


def _variable(
    values: Record, levels: list[str] | None, dated: bool, is_time: bool, zone: str | None, **numbers: float | str
) -> Variable:
    if zone not in (None, UNRECORDED):
        rules_of(str(zone))  # to refuse an unknown one now
    low, high, typical, last, per_step = (
        float(numbers[name]) for name in ("low", "high", "typical", "last", "per_step")
    )
    codes, labels = unpacked(values), None if levels is None else list(map(str, levels))
    if labels is not None and len(labels) != high + 1:
        raise ValueError("a factor lacks some of its levels")
    return Variable(codes, labels, bool(dated), low, high, typical, last, per_step, bool(is_time), zone)


def _require_whole(variables: Variables, terms: Mapping[str, Terms], design: Design) -> None:
    """Refuse tables that do not give the design back."""
    rows = slice(0, len(next(iter(variables.columns.values())).values), 1 + design.n // CHECKED_ROWS)
    try:
        matrices = variables.matrices({name: each.values[rows] for name, each in variables.columns.items()})
    except InputError as error:
        raise ValueError("a term's table does not cover its data") from error
    start, design = 0, design.take(rows)
    for name, own in terms.items():
        count = len(own.columns)
        orthonormal = design.covariates[:, start : (start := start + len(own.columns[1:]))]
        wanted = np.c_[np.ones(design.n), orthonormal][:, :count] @ np.linalg.inv(own.to_coefficients)
        found = matrices.get(name, np.zeros((0, 0)))
        if name in design.offsets:
            wanted, found = np.c_[wanted, design.offsets[name]], np.c_[found[:, :count], found[:, count:].sum(axis=1)]
        tolerance = 100 * TOLERANCE * np.abs(wanted).max(axis=0) + TOLERANCE * np.abs(wanted).max()
        if found.shape != wanted.shape or (np.abs(found - wanted) > tolerance).any():
            raise ValueError(f"a table for the terms of {name} is missing or wrong")


def _from_version_3(record: Record, terms: Mapping[str, Terms]) -> Record:
    """Name each variable's fields, and say how far each table is known to hold."""
    columns = {name: dict(zip(Variable._fields[:8], own, strict=True)) for name, own in record["columns"].items()}
    for own in columns.values():
        own |= {"is_time": own["per_step"] != "nan", "zone": UNRECORDED if own["dated"] else None}

    def reach(column: str, kind: str, points: Record) -> tuple[float, float]:
        first, last = unpacked(points)[[0, -1]]
        if kind == POLYNOMIAL and NO_POLYNOMIAL.search(column):
            return first - CHECKED_RANGES * (last - first), last + CHECKED_RANGES * (last - first)
        return (first, last) if kind == CURVE else (-np.inf, np.inf)

    tables = record["tables"] and {
        parameter: [
            [(*table, *reach(column, *table[1:3])) for table in own]
            for column, own in zip(terms[parameter].columns, matrix)
        ]
        for parameter, matrix in record["tables"].items()
    }
    return record | {"columns": columns, "tables": tables, "refusal": None}
