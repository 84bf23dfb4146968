"""The self-contained HTML report."""

import base64
from dataclasses import asdict
from importlib import resources

import jinja2

from emulators.arrays import digest
from emulators.atomic import PathLike, write_atomically
from emulators.models.description import library_versions
from emulators.summarizers.reference import in_words
from imdac.output import plots, tables
from imdac.results.result import Result

CAPTIONS = {
    "data": "The data as fitted.",
    "contours": "Each parameter's possibility contour. The interval is where the contour exceeds one less the level.",
    "scale": "The scale over time.",
    "months": "The contour of each day's scale.",
    "basis": "The spline basis: the log scale is the sum of these curves, each times its coefficient.",
    "quantiles": "Observed against fitted quantiles. Points well outside the envelope speak against the model.",
    "autocorrelations": "Observed autocorrelations, among those of data simulated from the fit.",
    "forest": "Each site's own interval, and the combined one.",
}


def _recipe(result: Result, level: float) -> dict[str, object]:
    """Return what someone would need to get the same result again."""
    evidence = result.evidence
    options = asdict(result.options)
    if result.options.calibration != "anchors":
        del options["anchors"]
    recipe = {
        "command": evidence.source.get("command"),
        "model": in_words(evidence.sites[0].reference),
        "blocks": tables.describe_blocks(evidence.layout.sizes.tolist()),
        "level": level,
        **options,
    }
    if evidence.values is not None and len(evidence.values) == evidence.n:
        recipe["SHA-256 of the values"] = digest(evidence.values)
    recipe["versions"] = ", ".join(f"{name} {version}" for name, version in library_versions().items())
    return {name: value for name, value in recipe.items() if value is not None}


def write_report(result: Result, path: PathLike, level: float) -> None:
    """Render the page, with every text escaped and every image inline."""
    table, source = tables.fit_table(result, level), result.evidence.source
    figures = {}
    for kind in plots.kinds(result):
        image = plots.figures.render(plots.KINDS[kind](result, level), "png")
        figures[kind] = (base64.b64encode(image).decode(), CAPTIONS[kind])
    text = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text)
    page = template.render(
        result=result,
        source=source,
        reading=tables.describe_source(source) if "file" in source else None,
        table=table,
        reasons=result.failed and tables.reasons(result),
        figures=figures,
        recipe=_recipe(result, level),
    )
    write_atomically(path, page.encode(errors="replace"))
