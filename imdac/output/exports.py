"""Results as plain values: a dict for JSON, a DataFrame, and CSV."""

import csv
import io
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike, write_atomically
from imdac.results import coefficients
from imdac.results.answers import NONE, Questions, answers
from imdac.results.curves import Path
from imdac.results.groups import effects_of, seen
from imdac.results.inference import Inference
from imdac.results.result import Result, TermTest
from imdac.results.rows import variables_of

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ["estimate", "low", "high"]


def strict(value: Any) -> Any:
    """Return JSON values, in which what is not finite is None."""
    return json.loads(json.dumps(value), parse_constant=lambda name: None)


def record(result: Result, level: float, questions: Questions = NONE) -> dict[str, Any]:
    """Return a fit's answers, warnings and checks."""
    (rows, notes), robust, source = answers(result, level, questions), result.robust_if_needed, result.evidence.source
    found: dict[str, Any] = {"model": result.model.name, "n": result.evidence.n, "level": level}
    pvalues, links = coefficients.pvalues_for_zero(result.valid), coefficients.links_of(result.model)
    for row in rows:
        entry: dict[str, Any] = {"estimate": row.estimate, "interval": row.interval}
        entry |= {"pieces": row.pieces} if len(row.pieces) > 1 else {}
        entry |= {"pvalue": pvalues[row.name]} if row.name in pvalues else {}
        entry |= {"exponentiated": True} if row.exponentiated else {}
        if row.kind == "parameter" and robust:
            entry["robust_interval"] = row.shown(robust.marginal(row.name).noted_interval(level)[0])
        if row.kind == "prediction":
            found["prediction"] = {"interval": row.interval}  # that of the last step
            if questions.steps > 1:
                found.setdefault("forecast", []).append({"median": row.estimate, "interval": row.interval})
        elif row.kind == "mean":
            found["mean"] = entry
        else:
            key = row.name if row.quantity is None else repr(row.quantity.argument)
            found.setdefault(f"{row.kind}s", {})[key] = entry
    found |= {"links": links} if links else {}
    found |= {"at": dict(questions.at)} if questions.at else {}
    found |= {"fixed": dict(result.options.fixed)} if result.options.fixed else {}
    found |= {"status": result.status, "warnings": notes, "checks_passed": not result.failed}
    found["calibration"] = result.calibration._asdict()
    found["checks"] = {name: check.pvalue for name, check in result.checks.items() if check.pvalue is not None}
    return strict(found | {key: source[key] for key in ("rows_used", "rows_dropped", "kinds") if key in source})


def record_of_many(
    results: Mapping[Any, Result], errors: Mapping[Any, str], level: float, questions: Questions = NONE
) -> dict[str, Any]:
    """Return each fit's record, and the cause of each that could not be made."""
    fits = {str(name): record(result, level, questions) for name, result in results.items()}
    return {"fits": fits, "errors": {str(name): cause for name, cause in errors.items()}}


def frame(result: Result, level: float, questions: Questions = NONE) -> "DataFrame":
    """Return a row for each answer."""
    import pandas

    rows = answers(result, level, questions)[0]
    index = pandas.Index([row.name for row in rows], name="parameter")
    table = pandas.DataFrame([(row.estimate, *row.interval) for row in rows], index, COLUMNS, dtype=float)
    if questions.exponentiate:
        table.attrs["exponentiated"] = [row.name for row in rows if row.exponentiated]
    return table


def labelled(table: "DataFrame") -> "DataFrame":
    """Put exp() around the name of each row of a `frame` that is exponentiated, since a file keeps no `attrs`."""
    return table.rename(index={name: f"exp({name})" for name in table.attrs.get("exponentiated", ())})


def curve(inference: Inference, path: Path, found: Array) -> "DataFrame":
    """Return a row for each point of a curve. `attrs["at"]` has the values at which the other covariates are held."""
    import pandas

    columns = variables_of(inference).columns
    table = pandas.DataFrame(found, columns=COLUMNS)
    table.insert(0, path.name, columns[path.name].as_given(path.values), allow_duplicates=True)
    table.attrs["at"] = {name: columns[name].as_given(value).tolist()[0] for name, value in path.held.items()}
    return table


def forecast(found: Array) -> "DataFrame":
    """Return a row for each step ahead."""
    import pandas

    return pandas.DataFrame(found, pandas.RangeIndex(1, len(found) + 1, name="step"), ["median", "low", "high"])


def groups(result: Result) -> "DataFrame":
    """Return the groups' shrunken effects, and their standard errors."""
    import pandas

    effects, found = effects_of(result.model), seen(result.valid)
    columns = [*effects.names, *(f"se({name})" for name in effects.names)]
    index = pandas.Index(effects.labels, name=effects.column)
    return pandas.DataFrame(np.hstack([found.effects, found.errors]), index, columns)


def terms(result: Result) -> "DataFrame":
    """Return a row for each term of the formulas."""
    import pandas

    return pandas.DataFrame(result.term_tests(), columns=TermTest._fields).set_index(["parameter", "term"])


def frame_of_many(results: Mapping[Any, Result], level: float, questions: Questions = NONE) -> "DataFrame":
    """Return a row for each fit and answer."""
    import pandas

    rows = [
        (name, row.label, row.estimate, *row.interval, result.evidence.n, not result.failed, result.status)
        for name, result in results.items()
        for row in answers(result, level, questions)[0]
    ]
    columns = ["name", "parameter", *COLUMNS, "n", "checks_passed", "status"]
    return pandas.DataFrame(rows, columns=columns).set_index(["name", "parameter"])


def with_errors(table: "DataFrame", errors: Mapping[Any, str]) -> "DataFrame":
    """Add a row for each fit that could not be made, with its cause."""
    import pandas

    if not errors:
        return table
    index = pandas.MultiIndex.from_tuples([(name, "") for name in errors], names=table.index.names)
    return pandas.concat([table.astype(object), pandas.DataFrame({"error": list(errors.values())}, index)])


def _as_text(cell: Any) -> Any:
    """Guard text that a spreadsheet would run as a formula."""
    if isinstance(cell, float) and cell != cell:
        return ""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(table: "DataFrame", path: PathLike) -> None:
    """Write a table with its index. The byte-order mark tells a spreadsheet that it is UTF-8."""
    flat, buffer = table.reset_index(), io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC)  # quoted, so that a semicolon starts no new cell
    writer.writerows([map(_as_text, row) for row in [flat.columns, *flat.itertuples(index=False)]])
    write_atomically(path, buffer.getvalue().encode("utf-8-sig", errors="replace"))
