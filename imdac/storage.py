"""Saved fits and summaries. Both are versioned JSON and hold no code; docs/formats.md describes them."""

import base64
import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike, write_atomically
from emulators.errors import InputError
from emulators.model import Model
from emulators.summarizer import Layout
from emulators.versioning import parse_versioned
from imdac import __version__, catalog
from imdac import summaries as summary_files
from imdac.diagnostics import Check
from imdac.engine.anchors import AnchorLaw
from imdac.engine.design import Design
from imdac.engine.law import Law, Table, TabulatedLaw
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled
from imdac.engine.statistics import Statistic
from imdac.engine.supremum import SupremumLaw
from imdac.engine.validification import validify
from imdac.result import Evidence, Fit

FORMAT, VERSION = "imdac-fit", 1
_DTYPES = ("<f4", "<f8", "<i8", "<M8[us]")


def _packed(value: Any) -> dict[str, Any]:
    array = np.asarray(value, dtype=value.dtype if value.dtype.str in _DTYPES else "<f8")
    return {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "zlib": base64.b64encode(zlib.compress(array.tobytes())).decode(),
    }


def _unpacked(value: Any) -> Array | None:
    if value is None:
        return None
    content = zlib.decompressobj().decompress(base64.b64decode(value["zlib"]), 2**31)
    return np.frombuffer(content, _DTYPES[_DTYPES.index(value["dtype"])]).reshape(value["shape"])


def save_fit(fit: Fit, path: PathLike) -> None:
    """Write the evidence, the working likelihoods and the calibration tables."""
    evidence, law = fit._evidence, fit._law
    record = {
        "format": FORMAT,
        "version": VERSION,
        "imdac": __version__,
        "options": asdict(fit._options),
        "sites": [summary_files.to_record(site) for site in evidence.sites],
        "covariates": evidence.layout.covariates,
        "values": evidence.values,
        "time": evidence.time,
        "source": evidence.source,
        "checks": list(fit.checks.values()),
        "warnings": fit._general,
        "valid": fit._pooled,
        "large_n": fit.large_n._pooled,
        "law": {"simulations": law.simulations, "tables": law.tables} if isinstance(law, TabulatedLaw) else None,
        "design": asdict(law.design) if isinstance(law, SupremumLaw) else None,
    }
    write_atomically(path, json.dumps(record, default=_packed) + "\n")


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, zlib.error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}. Restore it, or make it again.") from error


def load_summaries(path: PathLike) -> summary_files.Summaries:
    """Read a summaries file."""
    with _reading(path):
        return summary_files.from_record(parse_versioned(path, {summary_files.FORMAT: summary_files.VERSION}))


def load(path: PathLike, *, model: Any = None, summaries: Callable[..., Any] | None = None) -> Any:
    """Open a saved fit, or saved summaries.

    A fit brings its calibration, so its intervals and contours are as they were, with no simulation. For a model,
    checkpoint or summary function of your own, pass `model` and `summaries` again to ask what needs new simulations:
    regions, functions of the parameters, and the quantile and forest plots.
    """
    record = parse_versioned(path, {FORMAT: VERSION, summary_files.FORMAT: summary_files.VERSION})
    with _reading(path):
        return _fit(record, model, summaries) if record["format"] == FORMAT else summary_files.from_record(record)


def _fit(record: dict[str, Any], given: Any, function: Any) -> Fit:
    sites = [summary_files.from_record(site) for site in record["sites"]]
    covariates = record["covariates"] and [_unpacked(rows) for rows in record["covariates"]]
    layout = Layout(np.concatenate([site.sizes for site in sites]), covariates)
    evidence = Evidence(sites, layout, _unpacked(record["values"]), _unpacked(record["time"]), record["source"])
    options = Options(**record["options"])
    pooled, large_sample = (Pooled(*map(_unpacked, record[name])) for name in ("valid", "large_n"))
    summarizer = cache(lambda: catalog.recall(sites[0]._reference, given, function))
    model = catalog.skeleton(sites[0]._reference) if given is None else summarizer().model

    @cache
    def rebuilt() -> Law:
        return next(validify(summarizer(), layout, options, *evidence.stacked())).law

    law = rebuilt() if record["law"] is None else _stored_law(record, model, rebuilt)
    fit = Fit(model, evidence, options, pooled, law, large_sample, summarizer)
    fit._conclude([Check(*check) for check in record["checks"]], record["warnings"])
    return fit


def _stored_law(record: dict[str, Any], model: Model, rebuilt: Callable[[], Any]) -> Law:
    def tabulate(statistic: Statistic) -> Table:
        return rebuilt().table(statistic)

    simulations, design = record["law"]["simulations"], record["design"]
    law: TabulatedLaw = AnchorLaw(simulations, tabulate)
    if design is not None:
        law = SupremumLaw(model, Design(_unpacked(design["knots"]), design["background"]), simulations, tabulate)
    for key, table in record["law"]["tables"].items():
        law.tables[key] = {name: _unpacked(array) for name, array in table.items()}
    return law
