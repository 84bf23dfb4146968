"""A formula's variables in a saved fit. Its terms are kept as tables, since saved text is never evaluated."""

from imdac.observations.term_tables import Table, Tables, tabulate
from imdac.observations.variables import Variable, Variables
from imdac.output.storage.records import Record, unpacked


def to_record(variables: Variables, kept: int) -> Record:
    """Return the variables, with as many of their values as the fit has `kept` of its own."""
    columns = {
        name: [each.values[:kept], *each[1:-1], repr(each.per_step)] for name, each in variables.columns.items()
    }  # JSON has no NaN
    return {"columns": columns, "tables": tabulate(variables).factors, "periods": variables.periods}


def from_record(record: Record) -> Variables:
    """Undo `to_record`."""
    columns = {
        name: Variable(unpacked(values), levels and list(map(str, levels)), bool(dated), *map(float, numbers))
        for name, (values, levels, dated, *numbers) in record["columns"].items()
    }
    factors = record["tables"] and {
        parameter: [[Table(name, kind, unpacked(x), unpacked(y)) for name, kind, x, y in own] for own in matrix]
        for parameter, matrix in record["tables"].items()
    }
    return Variables(columns, Tables(factors), {}, record["periods"])
