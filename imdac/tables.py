"""Results as text and as HTML."""

import html
import math
import re
import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from imdac.inference import Inference
    from imdac.result import Fit


def printable(text: str) -> str:
    """Replace control characters, so that a name from a file cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


class Table(str):
    """A string that prints as itself, and shows as an HTML table in a notebook."""

    heading: list[str]
    rows: list[list[str]]
    notes: list[str]

    def __new__(cls, heading: list[str], rows: list[list[str]], notes: list[str]) -> "Table":
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        lines.insert(1, "-" * len(lines[0]))
        wrapped = [textwrap.fill(f"Warning: {note}", 100, subsequent_indent="  ") for note in notes]
        table = super().__new__(cls, printable("\n".join([*heading, "", *lines, *([""] if notes else []), *wrapped])))
        table.heading, table.rows, table.notes = heading, rows, notes
        return table

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(self.rows))
        content = f"{tagged('div', self.heading)}<table>{body}</table><ul>{tagged('li', self.notes)}</ul>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def formatted(value: float, width: float) -> str:
    """Show a number to about three digits of the width of its interval."""
    if not math.isfinite(value):
        return "empty" if math.isnan(value) else f"{value}"
    if not 0 < width < math.inf or value == 0:
        return f"{value:.4g}"
    places = 2 - math.floor(math.log10(width))
    if 0 <= places <= 7 and abs(value) < 1e9:
        return f"{value:.{places}f}"
    return f"{value:.{min(15, max(1, places + 1 + math.floor(math.log10(abs(value)))))}g}"


def describe_blocks(sizes: list[Any]) -> str:
    """Describe a layout in a few words."""
    counts = Counter(sizes)
    span = f"{min(counts):g}" if len(counts) == 1 else f"{min(counts):g} to {max(counts):g}"
    return f"{len(sizes):,} block{'s' * (len(sizes) > 1)} of {span}"


def describe_source(source: dict[str, Any]) -> str:
    """Say which column was read, and what became of the rows."""
    counts = f"{source['rows_used']:,} rows used, {source['rows_dropped']:,} dropped"
    return "; ".join([f"Read column {source['column']} of {source['file']}: {counts}", *source["notes"]]) + "."


def large_sample_table(model: "Inference", level: float) -> Table:
    """Return the large-n IM's estimates and intervals."""
    rows = [["parameter", "estimate", "low", "high"]]
    for name, estimate in model.estimate.items():
        low, high = model._marginal(name)._interval(level)[0]
        rows.append([name, *(formatted(number, high - low) for number in (estimate, low, high))])
    return Table([f"Model {model._model.name}: {100 * level:g}% large-n intervals, approximate"], rows, [])


def fit_table(fit: "Fit", level: float) -> Table:
    """Return a fit's estimates, with the valid and the large-n intervals."""
    intervals, notes = fit._intervals(level)
    options, evidence = fit._options, fit._evidence
    settings = "".join(
        f", {name} = {value}" for name, value in fit._model.options.items() if isinstance(value, str | float)
    )
    size = (
        f"n = {fit.n:,} in {describe_blocks(fit.blocks)}" if all(s.n for s in evidence.sites) else "published estimates"
    )
    heading = [
        f"Model {fit.model}{settings}: {size}" + f", from {len(evidence.sites)} sites" * (len(evidence.sites) > 1)
    ]
    status = "valid" if options.calibration == "supremum" else "approximate"
    heading.append(
        f"{100 * level:g}% intervals, {status} ({options.ranking} ranking, {options.calibration} calibration)"
    )
    rows = [["parameter", "estimate", "low", "high", "large-n low", "large-n high"]]
    for name, (low, high) in intervals.items():
        numbers = (fit.estimate[name], low, high, *fit.large_n._marginal(name)._interval(level)[0])
        rows.append([name, *(formatted(number, high - low) for number in numbers)])
    if "sites agree" in fit.checks:
        heading.append(f"Test that the sites agree: p = {fit.checks['sites agree'].pvalue:.3g}")
    return Table(heading, rows, notes)
