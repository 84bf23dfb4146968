"""The self-contained HTML report."""

import base64
from dataclasses import asdict
from importlib import resources
from typing import TYPE_CHECKING

import jinja2

from emulators.arrays import digest
from emulators.atomic import PathLike, write_atomically
from emulators.checkpoint import library_versions
from imdac import catalog, plots, tables

if TYPE_CHECKING:
    from imdac.result import Fit

CAPTIONS = {
    "data": "The data as fitted.",
    "contours": "Each parameter's possibility contour. The interval is where the contour exceeds one less the level.",
    "scale": "The scale over time.",
    "months": "The contour of each day's scale.",
    "basis": "The spline basis: the log scale is the sum of these curves, each times its coefficient.",
    "quantiles": "Observed against fitted quantiles. Points well outside the envelope speak against the model.",
    "forest": "Each site's own interval, and the combined one.",
}


def write_report(fit: "Fit", path: PathLike, level: float) -> None:
    """Render the page, with every text escaped and every image inline."""
    evidence, table = fit._evidence, fit.summary(level)
    images = {kind: plots.figures.render(plots.KINDS[kind](fit, level), "png") for kind in plots.kinds(fit)}
    recipe = {
        "command": evidence.source.get("command"),
        "model": catalog.describe(evidence.sites[0]._reference),
        "blocks": tables.describe_blocks(fit.blocks),
        "level": level,
        **{
            name: value
            for name, value in asdict(fit._options).items()
            if name != "anchors" or fit._options.calibration == name
        },
        "SHA-256 of the values": digest(evidence.values)
        if evidence.values is not None and len(evidence.values) == fit.n
        else None,
        "versions": ", ".join(f"{name} {version}" for name, version in library_versions().items()),
    }
    template = resources.files("imdac").joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            fit=fit,
            source=evidence.source,
            reading=tables.describe_source(evidence.source) if "file" in evidence.source else None,
            table=table,
            figures={kind: (base64.b64encode(image).decode(), CAPTIONS[kind]) for kind, image in images.items()},
            recipe={name: value for name, value in recipe.items() if value is not None},
        )
    )
    write_atomically(path, page.encode(errors="replace"))
