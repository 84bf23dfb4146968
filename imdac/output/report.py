"""The self-contained HTML report."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import jinja2

from emulators.arrays import digest
from emulators.atomic import PathLike, write_atomically
from emulators.errors import InputError
from emulators.summarizers.description import library_versions
from emulators.summarizers.reference import in_words
from imdac.output import plots, tables
from imdac.results.answers import NONE, Questions
from imdac.results.result import Result

CAPTIONS = {
    "data": "The data as fitted.",
    "contours": "Each parameter's possibility contour. The interval is where the contour exceeds one less the level.",
    "coefficients": "Each coefficient's interval. Those that exclude zero are blue.",
    "pairs": "Each parameter's contour, and each pair's confidence region.",
    "centiles": "The fitted law's centiles along a covariate, over the data.",
    "probability": "The fitted chance of a success and its interval at each point, over the observed shares.",
    "rootogram": "Observed counts, hanging from the fitted ones. A bar that crosses zero has more than the fit gives.",
    "survival": "Fitted survival curves, over Kaplan-Meier's. Ticks mark the censored values.",
    "return-levels": "The value that is exceeded once in so many observations, on average.",
    "forecast": "The next observations, with the parameters' uncertainty included.",
    "scale": "The scale over time.",
    "months": "The contour of each day's scale.",
    "basis": "The spline basis: the log scale is the sum of these curves, each times its coefficient.",
    "density": "The fitted law over the data: its density, and its tails.",
    "residuals": "Quantile residuals, with their running median. A bend or a fan speaks against the formula.",
    "quantiles": "Observed against fitted quantiles. Points well outside the envelope speak against the model.",
    "autocorrelations": "Observed autocorrelations, among those of data simulated from the fit.",
    "forest": "Each site's or group's interval, and that of them all together.",
}


def _recipe(result: Result, level: float) -> dict[str, object]:
    """Return what someone would need to get the same result again."""
    evidence = result.evidence
    options = asdict(result.options)
    if result.options.calibration != "anchors":
        del options["anchors"]
    options["fixed"] = ", ".join(f"{name} = {value:g}" for name, value in result.options.fixed) or None
    recipe = {
        "command": evidence.source.get("command"),
        "model": in_words(evidence.sites[0].reference),
        "blocks": tables.describe_blocks(evidence.layout.sizes.tolist()),
        "level": level,
        **options,
        "null distribution": result.calibration,
        "combiner": result.calibration.combiner,
    }
    if evidence.values is not None and len(evidence.values) == evidence.n:
        recipe["SHA-256 of the values"] = digest(evidence.values)
    recipe["versions"] = ", ".join(f"{name} {version}" for name, version in library_versions().items())
    return {name: value for name, value in recipe.items() if value is not None}


def _inline(figure: Any, caption: str) -> tuple[str, str]:
    return base64.b64encode(plots.figures.render(figure, "png")).decode(), caption


def _write(path: PathLike, template: str, **values: Any) -> None:
    """Render a page, with every text escaped and every image inline."""
    pages = jinja2.Environment(loader=jinja2.PackageLoader("imdac.output"), autoescape=True, trim_blocks=True)
    write_atomically(path, pages.get_template(template).render(**values).encode(errors="replace"))


def _figures(result: Result, level: float, questions: Questions) -> dict[str, tuple[str, str]]:
    view, figures = plots.View(at=questions.at), {}
    for kind in plots.suited(result):
        own = view._replace(at=None) if kind in ("centiles", "probability") else view
        own = own._replace(steps=questions.steps) if questions.steps > 1 else own
        with suppress(InputError):  # a saved fit may lack what a picture needs
            figures[kind] = _inline(plots.draw(result, kind, level, own), CAPTIONS[kind])
    return figures


def write_report(result: Result, path: PathLike, level: float, questions: Questions = NONE) -> None:
    """Write one fit's page."""
    table, source = tables.fit_table(result, level, questions), result.evidence.source
    _write(
        path,
        "fit.html.jinja",
        title=f"{result.model.name} fit" + (f" of {source['column']}" if "file" in source else ""),
        result=result,
        reading=tables.describe_source(source) if "file" in source else None,
        table=table,
        links=tables.links_in_words(result),
        reasons=result.failed and tables.reasons(result),
        figures=_figures(result, level, questions),
        recipe=_recipe(result, level),
    )


def write_report_of_many(
    results: Mapping[Any, Result], errors: Mapping[Any, str], path: PathLike, level: float, questions: Questions = NONE
) -> None:
    """Write the page of many fits."""
    first = next(iter(results.values()))
    recipe = {
        name: value
        for name, value in _recipe(first, level).items()
        if not name.startswith(("SHA", "blocks", "null", "combiner"))
    }
    figures = {"forest": _inline(plots.contours.forest_of_many(results, level), "Each fit's own intervals.")}
    table = tables.table_of_many(results, errors, level, questions)
    _write(path, "many.html.jinja", title=f"{first.model.name} fits", table=table, figures=figures, recipe=recipe)
