"""The format of a saved fit: its evidence, its working likelihoods and its calibration."""

import json
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np

from emulators.atomic import PathLike, write_atomically
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics import Check
from imdac.engine.anchors import AnchorLaw
from imdac.engine.design import Design
from imdac.engine.law import LargeSampleLaw, Law, Table, TabulatedLaw
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled
from imdac.engine.statistics import Statistic
from imdac.engine.supremum import SupremumLaw
from imdac.engine.validification import validify
from imdac.observations.site import stacked
from imdac.output.storage import summaries
from imdac.output.storage.records import Record, packed, unpacked
from imdac.results.inference import Inference
from imdac.results.result import Evidence, Result
from imdac.runtime.version import __version__

FORMAT, VERSION = "imdac-fit", 1


def save(result: Result, path: PathLike) -> None:
    """Write a fit."""
    evidence, law = result.evidence, result.valid.law
    record = {
        "format": FORMAT,
        "version": VERSION,
        "imdac": __version__,
        "options": asdict(result.options),
        "sites": [summaries.to_record(site) for site in evidence.sites],
        "covariates": evidence.layout.covariates,
        "values": evidence.values,
        "time": evidence.time,
        "source": evidence.source,
        "checks": list(result.checks.values()),
        "warnings": result.cautions,
        "valid": result.valid.pooled,
        "large_n": result.large_n.pooled,
        "law": {"simulations": law.simulations, "tables": law.tables} if isinstance(law, TabulatedLaw) else None,
        "design": asdict(law.design) if isinstance(law, SupremumLaw) else None,
    }
    write_atomically(path, json.dumps(record, default=packed) + "\n")


def read_evidence(record: Record) -> Evidence:
    """Return what a saved fit rests on. Its sites name the summariser that `read_result` needs."""
    sites = [summaries.from_record(site) for site in record["sites"]]
    covariates = record["covariates"] and [unpacked(rows) for rows in record["covariates"]]
    layout = Layout(np.concatenate([site.sizes for site in sites]), covariates)
    values, time = (record[name] and unpacked(record[name]) for name in ("values", "time"))
    return Evidence(sites, layout, values, time, record["source"])


def read_result(record: Record, evidence: Evidence, model: Model, summarizer: Callable[[], Summarizer]) -> Result:
    """Return a saved fit. `summarizer` is called only for questions that the file does not answer."""
    options = Options(**record["options"])

    @cache
    def rebuilt() -> Law:
        return next(validify(summarizer(), evidence.layout, options, *stacked(evidence.sites))).law

    def inference(name: str, law: Law) -> Inference:
        return Inference(model, Pooled(*map(unpacked, record[name])), law, evidence.time)

    valid = inference("valid", rebuilt() if record["law"] is None else _stored_law(record, model, rebuilt))
    checks = {check[0]: Check(*check) for check in record["checks"]}
    large_n = inference("large_n", LargeSampleLaw())
    return Result(evidence, options, valid, large_n, checks, record["warnings"], summarizer)


def _stored_law(record: Record, model: Model, rebuilt: Callable[[], Any]) -> Law:
    def tabulate(statistic: Statistic) -> Table:
        return rebuilt().table(statistic)

    simulations, design = record["law"]["simulations"], record["design"]
    law: TabulatedLaw = AnchorLaw(simulations, tabulate)
    if design is not None:
        law = SupremumLaw(model, Design(unpacked(design["knots"]), design["background"]), simulations, tabulate)
    for key, table in record["law"]["tables"].items():
        law.tables[key] = {name: unpacked(array) for name, array in table.items()}
    return law
