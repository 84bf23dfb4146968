"""The format of a saved fit: its evidence, its working likelihoods and its calibration."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np

from emulators.atomic import PathLike, write_atomically
from emulators.errors import InputError
from emulators.models.constraint import Outline
from emulators.models.description import describe_scales
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics import WITHIN_RANGES, Check, check_ranges, check_stored
from imdac.engine.anchors import AnchorLaw
from imdac.engine.fixing import holding
from imdac.engine.law import LargeSampleLaw, Law, Table, TabulatedLaw
from imdac.engine.options import Options
from imdac.engine.ranking import Pooled
from imdac.engine.statistics import Statistic
from imdac.engine.supremum import STANDARD, LearnedLaw
from imdac.engine.validification import validify
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.observations.checked import Observations
from imdac.observations.site import layout_of, stacked
from imdac.observations.spool import spooled
from imdac.observations.times import positions
from imdac.output.storage import fits_1, summaries
from imdac.output.storage.records import Record, packed, unpacked
from imdac.results.inference import Inference
from imdac.results.result import Evidence, Result, long_run_for
from imdac.runtime.version import __version__

FORMAT, VERSION = "imdac-fit", 2


def save(result: Result, path: PathLike) -> None:
    """Write a fit. One that was read with version 1's tables is written as it was read."""
    write_atomically(path, to_text(result))


def to_text(result: Result, standalone: bool = True) -> str:
    """Return the file's content. Unless it must be `standalone`, it leaves out what its data can give again."""
    law = result.valid.law
    record = law.record if isinstance(law, fits_1.TablesLaw) else _to_record(result, standalone)
    return json.dumps(record, default=packed) + "\n"


def _to_record(result: Result, standalone: bool) -> Record:
    evidence, law = result.evidence, result.valid.law
    size = {"simulations": law.simulations} if isinstance(law, AnchorLaw) else {"resolution": law.resolution}
    model, long_run = result.model, None
    with suppress(InputError):
        if standalone or not (model.built_in and _in_order(model, evidence)):
            long_run = result.long_run()
    constraint = model.outline and {
        **vars(model.outline),
        "bounds": {name: model.features[name].bounds for name in model.ranges},
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "imdac": __version__,
        "options": asdict(result.options),
        "scales": describe_scales(result.model),
        "constraint": constraint,
        "sites": [summaries.to_record(site) for site in evidence.sites],
        "covariates": evidence.layout.covariates,
        "values": evidence.values,
        "time": evidence.time,
        "latest": evidence.latest,
        "source": evidence.source,
        "checks": list(result.checks.values()),
        "warnings": result.cautions,
        "valid": result.valid.pooled,
        "large_n": result.large_n.pooled,
        "long_run": long_run,
        "law": size | {"tables": law.tables} if isinstance(law, TabulatedLaw) else None,
    }


def read_evidence(record: Record) -> Evidence:
    """Return what a saved fit rests on. Its sites name the summariser that `read_result` needs."""
    sites = [summaries.from_record(site) for site in record["sites"]]
    covariates = record["covariates"] and [unpacked(rows) for rows in record["covariates"]]
    layout = layout_of(sites, covariates)
    values, time = (record[name] and unpacked(record[name]) for name in ("values", "time"))
    latest = unpacked(record["latest"]) if record.get("latest") else None
    return Evidence(sites, layout, values, time, record["source"], latest)


def read_result(record: Record, evidence: Evidence, model: Model, summarizer: Callable[[], Summarizer]) -> Result:
    """Return a saved fit. `summarizer` is called only for questions that the file does not answer."""
    options = Options(**record["options"])
    if model.outline is None and (constraint := record.get("constraint")):  # the simulator is absent
        model.outline = Outline(unpacked(constraint["centre"]), unpacked(constraint["sides"]))
        for name, (low, high) in constraint["bounds"].items():
            model.features[name] = replace(model.features[name], bounds=(float(low), float(high)))

    @cache
    def anew() -> Inference:
        found = summarizer()
        _, pooled, law = next(validify(found, evidence.layout, options, *stacked(evidence.sites, found.model)))
        return Inference(holding(found.model, options.fixed), pooled, law, evidence.time, evidence.n)

    def saved(name: str) -> Inference:
        return Inference(
            holding(model, options.fixed),
            Pooled(*map(unpacked, record[name])),
            LargeSampleLaw(),
            evidence.time,
            evidence.n,
        )

    if record["law"] is None:
        valid = anew()
    elif record["version"] == 1 and record["design"] is not None:
        valid = fits_1.inference(saved("valid"), record, anew)
    else:
        valid = replace(saved("valid"), law=_stored_law(record["law"], model, anew))
    checks = {check[0]: Check(*check) for check in record["checks"]}
    added = [] if WITHIN_RANGES in checks else _later_checks(model, evidence, valid.pooled, options)
    checks |= {check.name: check for check in added}
    cautions = record["warnings"] + [check.warning for check in added if check.warning]
    long_run = long_run_for(model, _in_order(model, evidence), summarizer, options.seed)
    if record.get("long_run"):
        long_run = unpacked(record["long_run"]).copy
    return Result(evidence, options, valid, saved("large_n"), checks, cautions, summarizer, long_run)


def _later_checks(model: Model, evidence: Evidence, pooled: Pooled, options: Options) -> list[Check]:
    """Run the checks that an older file lacks, or an absurd estimate in it would open as valid."""
    checks = [check_ranges(model, pooled, options.fixed, evidence.sites[0].reference["checkpoint"] is not None)]
    if evidence.values is None:
        return checks
    in_time_order = _in_order(model, evidence)
    if in_time_order is not None and not model.series:
        covariates = in_time_order.covariates
    else:
        covariates = None if evidence.layout.covariates is None else np.vstack(evidence.layout.covariates)
    n = min(len(evidence.values), model.size or SAMPLE_POINTS)
    if covariates is not None and in_time_order is None and not model.series:
        n = len(evidence.values)  # the rows are in another order than the values, so only all of them match
    layout = Layout.in_order(model, np.array([n]), None if covariates is None else covariates[:n])
    with suppress(InputError):  # the simulator is absent
        checks.append(check_stored(model, evidence.values[:n], layout, pooled, options.seed))
    return checks


def _in_order(model: Model, evidence: Evidence) -> Observations | None:
    """Return the data, if the file holds them all. A user's covariates are stored by block, and so out of order."""
    if evidence.values is None or len(evidence.values) != evidence.n:
        return None
    if model.needs_time and evidence.time is not None:
        return Observations(spooled(evidence.values), evidence.time, model.time_covariates(positions(evidence.time)))
    return Observations(spooled(evidence.values)) if evidence.layout.covariates is None else None


def _stored_law(stored: Record, model: Model, anew: Callable[[], Any]) -> Law:
    def tabulate(statistic: Statistic) -> Table:
        return anew().law.table(statistic)

    tables = {key: {name: unpacked(array) for name, array in table.items()} for key, table in stored["tables"].items()}
    law: TabulatedLaw
    if "simulations" in stored:
        law = AnchorLaw(stored["simulations"], tabulate)
    else:
        law = LearnedLaw(model, stored["resolution"], tables[STANDARD], tabulate)
    law.tables |= tables
    return law
