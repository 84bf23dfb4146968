"""Results as text and as HTML."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Mapping
from html import escape
from typing import Any

from emulators.likelihood.model import RegressionModel
from emulators.likelihood.zeros import WithZeros
from emulators.models.model import options_of
from emulators.models.protocols import VaryingScale
from imdac.engine.choice import AT_HYPOTHESIS
from imdac.observations.site import Site
from imdac.results import coefficients
from imdac.results.answers import NONE, Answer, Questions, answers
from imdac.results.inference import Inference
from imdac.results.marginal import DISCONNECTED
from imdac.results.quantities import contour_of
from imdac.results.result import Result

WIDTH = 100
"""Of a line of warnings."""
WIDEST_RATIO = 100
"""Past this, the digits that suit an interval's width would show its low end as zero."""
LONGEST_NAME, LONGEST_MODEL = 60, 24


def printable(text: str) -> str:
    """Replace control characters, so that a name from a file cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def _wrapped(text: str) -> str:
    """Wrap a warning. A command in backquotes gets a line to itself, so that it can be copied."""
    before, command, after = text.split("`") if text.count("`") == 2 and "`imdac" in text else (text, "", "")
    lines = textwrap.wrap(before, WIDTH, subsequent_indent="  ") + [f"    {command}"] * bool(command)
    return "\n".join(lines + textwrap.wrap(after.lstrip(". "), WIDTH, initial_indent="  ", subsequent_indent="  "))


class Table(str):
    """A string that prints as itself, and shows as an HTML table in a notebook."""

    heading: list[str]
    rows: list[list[str]]
    notes: list[str]

    def __new__(cls, heading: list[str], rows: list[list[str]], notes: list[str]) -> "Table":
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        lines.insert(1, "-" * len(lines[0]))
        wrapped = [_wrapped(f"Warning: {note}") for note in notes]
        table = super().__new__(cls, printable("\n".join([*heading, "", *lines, *([""] if notes else []), *wrapped])))
        table.heading, table.rows, table.notes = heading, rows, notes
        return table

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.heading, self.rows, self.notes)

    def html(self) -> str:
        """Return the table as HTML, with every text escaped."""

        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        body = "".join(f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(self.rows))
        content = f"{tagged('div', self.heading)}<table>{body}</table><ul>{tagged('li', self.notes)}</ul>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'

    _repr_html_ = html


def formatted(value: float, width: float) -> str:
    """Show a number to about three digits of the width of its interval."""
    if not math.isfinite(value):
        return "empty" if math.isnan(value) else f"{value}"
    if not 0 < width < math.inf or value == 0:
        return f"{value:.4g}"
    places = 2 - math.floor(math.log10(width))
    if 0 <= places <= 7 and abs(value) < 1e9:
        return f"{value:.{places}f}"
    if places < 0 and max(abs(value), width) < 1e7:
        return f"{round(value, places) + 0:.0f}"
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


def describe_contents(site: Site) -> str:
    """Say what the file of a site's regression holds."""
    assert site.regression is not None
    own = site.regression
    return "\n".join(
        [
            f"It holds no row. For round {own.round}, it holds:",
            f"  the site's name, its number of rows ({site.n:,}){' and of trials' * bool(own.trials)};",
            "  the model, with its formulas;",
            f"  {len(own.score)} coefficients, with the slope and the curvature of the log likelihood there;",
            f"  the means and covariances of the formulas' {len(own.means)} columns, and the names of any levels;",
            f"  the names of the checks that failed ({', '.join(site.failed) or 'none'}).",
            "That is no formal guarantee of privacy.",
        ]
    )


def approximate_table(inference: Inference, label: str, level: float) -> Table:
    """Return the large-n or the robust estimates and intervals."""
    rows = [["parameter", "estimate", "low", "high"]]
    for name, estimate in inference.estimate.items():
        (low, high), _ = inference.marginal(name).noted_interval(level)
        rows.append([name, *(formatted(number, high - low) for number in (estimate, low, high))])
    return Table([f"Model {inference.model.name}: {100 * level:g}% {label} intervals, approximate"], rows, [])


def fit_table(result: Result, level: float, questions: Questions = NONE) -> Table:
    """Return a fit's estimates, with its own intervals, the robust ones for dependent data, and the large-n ones."""
    found, notes = answers(result, level, questions)
    others = {"robust": result.robust_if_needed} if result.robust_if_needed else {}
    others["large-n"] = result.large_n
    pvalues, least = coefficients.pvalues_for_zero(result.valid), coefficients.least_pvalue(result.valid)
    more = [*["p-value"] * bool(pvalues), *(f"{label} {end}" for label in others for end in ("low", "high"))]
    rows = [["parameter", "estimate", "low", "high", *more]]
    for answer in found:
        (low, high), fixed = answer.interval, answer.name in dict(result.options.fixed)
        ends = [end for other in others.values() for end in _interval_under(other, answer, level)]
        width = math.inf if _spans_magnitudes(answer) else high - low
        cells = ["" if number is None else formatted(number, width) for number in (answer.estimate, low, high, *ends)]
        cells[0] = "none" if cells[0] == "empty" else cells[0]  # as a mean may be
        if pvalues:
            pvalue = pvalues.get(answer.name)
            cells.insert(3, "" if pvalue is None else f"<{least:.2g}" if pvalue <= least else f"{pvalue:#.2g}")
        rows.append([answer.label, *([cells[0], "fixed", *[""] * (len(cells) - 2)] if fixed else cells)])
        for number, piece in enumerate(answer.pieces if len(answer.pieces) > 1 else (), 1):
            own = [formatted(end, piece[1] - piece[0]) for end in piece]
            rows.append([f"  piece {number}", "", *own, *[""] * (len(cells) - 3)])
    split = [answer.name for answer in found if len(answer.pieces) > 1]
    said = f"The {100 * level:g}% confidence set is disconnected for {', '.join(split)}. An interval spans its pieces."
    notes = [note for note in notes if DISCONNECTED not in note] + [said] * bool(split)
    return Table(_heading(result, level), rows, notes)


def _spans_magnitudes(answer: Answer) -> bool:
    """Whether an interval's ends are so unlike that each needs digits of its own, as a ratio's may be."""
    low, high = answer.interval
    return 0 < WIDEST_RATIO * low < high


def _interval_under(other: Inference, answer: Answer, level: float) -> tuple[float | None, float | None]:
    if answer.kind == "prediction" or answer.row is None:
        return None, None
    marginal = (
        other.marginal(answer.name) if answer.quantity is None else contour_of(other, answer.quantity, answer.row)
    )
    low, high = answer.shown(marginal.noted_interval(level)[0])
    return low, high


def table_of_many(
    results: Mapping[Any, Result], errors: Mapping[Any, str], level: float, questions: Questions = NONE
) -> Table:
    """Return a row for each fit, with each answer's estimate and interval; and why any could not be made."""
    rows, said = list[list[str]](), dict[str, list[str]]()
    for name, result in results.items():
        (found, notes), label = answers(result, level, questions), " ".join(str(name).split())[:LONGEST_NAME]
        rows = rows or [["name", "n", "status", *(answer.label for answer in found)]]
        rows.append([label, f"{result.evidence.n:,}", result.status, *map(_in_one_cell, found)])
        for note in notes:
            said.setdefault(note, []).append(label)
    notes = [f"{name} could not be fitted: {cause}" for name, cause in errors.items()]
    notes += [
        f"{', '.join(names[:8])}{f' and {len(names) - 8} more' * (len(names) > 8)}: {note}"
        for note, names in said.items()
    ]
    first, failed = next(iter(results.values())), sum(bool(result.failed) for result in results.values())
    heading = [f"Model {_model_in_words(first)}: {len(results):,} of {len(results) + len(errors):,} fitted"]
    heading.append(
        f"{100 * level:g}% intervals, each for its own fit"
        + f"; not guaranteed for the {failed:,} that failed a check" * bool(failed)
    )
    return Table(heading, rows, notes)


def comparison_table(found: Any) -> Table:
    """Return `imdac.compare`'s DataFrame, with the data's own quantiles as a row."""
    names = [name for name in found.columns if f"data {name}" in found.columns]
    rows = [
        ["model", "status", "AIC", *names],
        ["the data", "", "", *(f"{found[f'data {name}'].dropna().iloc[0]:.4g}" for name in names)],
    ]
    shown, footnotes = dict[str, str](), list[str]()
    for model, row in found.iterrows():
        shown[model] = model
        if len(model) > LONGEST_MODEL:
            shown[model] = f"{model.partition(',')[0]} [{len(footnotes) + 1}]"
            footnotes.append(f"[{len(footnotes) + 1}] {model}")
        aic = f"{row.aic:.1f}" + f" +- {row.get('aic_error', 0):.1f}" * bool(row.get("aic_error", 0) > 0)
        cells = [aic, *(f"{row[name]:.4g}" for name in names)]
        rows.append([shown[model], row.status, *(cell.replace("nan", "") for cell in cells)])
    failures = [f"{shown[model]} failed: {why}" for model, why in found.failed.items() if why]
    verdict = found.attrs["verdict"]
    for model in sorted(shown, key=len, reverse=True):
        verdict = verdict.replace(model, shown[model])
    return Table([verdict, *footnotes], rows, [*found.attrs["warnings"], *failures])


def _in_one_cell(answer: Answer) -> str:
    low, high = answer.interval
    ends = f"({formatted(low, 10 * (high - low))}, {formatted(high, 10 * (high - low))})"
    return (
        ends
        if answer.estimate is None
        else f"{formatted(answer.estimate, 10 * (high - low))} {'fixed' if low == high else ends}"
    )


def _model_in_words(result: Result) -> str:
    settings = [
        f"{name} = {value}" for name, value in options_of(result.model).items() if isinstance(value, str | float)
    ]
    if isinstance(result.model, RegressionModel):
        settings += [terms.text for terms in result.model.terms.values()] + [f"ar = {result.model.order}"] * bool(
            result.model.order
        )
        settings += ["zeros"] * isinstance(result.model.family, WithZeros) + ["censored"] * result.model.censored
    return ", ".join([result.model.name, *settings])


def reasons(result: Result) -> str:
    """Say why a fit's intervals are not guaranteed."""
    return f"the data failed {'these checks' if len(result.failed) > 1 else 'a check'} ({', '.join(result.failed)})"


def assumptions(result: Result) -> list[str]:
    """Name the values that were given, and those that were taken to be the same throughout."""
    model, fixed, sites = result.model, dict(result.options.fixed), len(result.evidence.sites)
    options = {**options_of(model), **(model.family.options if isinstance(model, RegressionModel) else {})}
    options = {} if isinstance(model, VaryingScale) else options  # a curve's options set its range, and no value
    given = {name: value for name, value in options.items() if isinstance(value, float)} | fixed
    found = [f"{name} = {value:g}" for name, value in given.items()]
    if isinstance(model, RegressionModel) and model.terms:
        constant = [name for name in model.family.parameters if name not in model.terms and name not in fixed]
        found += [f"the same {' and '.join(constant)} in every row"] * bool(constant)
    effects = model.effects
    common = (
        [name for name in list(model.space.features)[effects.fixed] if name not in effects.names]
        if effects
        else model.space.features
    )
    found += [f"normal effects of each {effects.column}"] if effects else []
    common = (
        ["every other coefficient" if effects else "every coefficient"]
        if result.evidence.sites[0].regression and common
        else common
    )
    return found + [f"one value of {', '.join(common)} common to all {sites} sites"] * (sites > 1 and bool(common))


def links_in_words(result: Result) -> str:
    """Name the link of each parameter that has a formula."""
    links = [f"{link} for {name}" for name, link in coefficients.links_of(result.model).items()]
    return f"Link{'s' * (len(links) > 1)}: {', '.join(links)}. Each p-value is for a coefficient of zero." * bool(links)


def _heading(result: Result, level: float) -> list[str]:
    options, evidence = result.options, result.evidence
    size = "published estimates"
    if all(site.n for site in evidence.sites):
        size = f"n = {evidence.n:,} in {describe_blocks(evidence.layout.sizes.tolist())}"
    ranking, calibration = options.ranking, f"{options.calibration} calibration"
    if result.calibration.null == AT_HYPOTHESIS:
        ranking, calibration = "likelihood", "calibrated at the hypothesis"
    if result.by_likelihood:
        kinds = f" ({evidence.source['kinds']})" if "kinds" in evidence.source else ""
        size = f"n = {evidence.n:,}{kinds}"
    if own := evidence.sites[0].regression:
        size = f"n = {evidence.n:,}{f' (a success is {own.success})' * bool(own.success)}, after round {own.round}"
    if len(evidence.sites) > 1:
        size += f", from {len(evidence.sites)} sites"
    elif effects := result.model.effects:
        size += f", in {len(effects.labels):,} groups"
    heading = [
        f"Model {_model_in_words(result)}: {size}",
        f"{100 * level:g}% intervals, {result.status} ({ranking} ranking, {calibration})",
    ]
    if result.failed:
        heading.append(f"Why: {reasons(result)}.")
    elif result.unchecked:
        heading.append("Why: the estimate could not be compared with the data, since the simulator is not at hand.")
    elif result.by_network:
        heading.append("Why: it was calibrated against the network, since the simulator is not at hand.")
    if links := links_in_words(result):
        heading.append(links)
    if assumed := assumptions(result):
        heading.append(f"Assumed, not estimated: {'; '.join(assumed)}.")
    if result.robust_if_needed:
        heading.append("The robust intervals allow for dependence, and are approximate.")
    if "sites agree" in result.checks:
        heading.append(f"Test that the sites agree: p = {result.checks['sites agree'].pvalue:.3g}")
    return heading
