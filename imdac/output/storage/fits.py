"""The format of a saved fit: its evidence, its rankings and its calibration."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import PathLike, write_atomically
from emulators.errors import InputError
from emulators.likelihood.model import BY_NETWORK, RegressionModel
from emulators.likelihood.zeros import without_zeros
from emulators.models.constraint import Outline
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from emulators.models.varying import VaryingModel
from emulators.networks.learned_null import Null
from emulators.networks.null_arrays import from_arrays, to_arrays
from emulators.summarizers.description import describe_scales
from emulators.summarizers.layout import Layout
from emulators.summarizers.regressions import AbsentFamily
from emulators.summarizers.summarizer import Summarizer
from imdac.columns.times import positions
from imdac.diagnostics import WITHIN_RANGES, Check, check_ranges, check_stored
from imdac.engine import choice
from imdac.engine.approximate.anchors import OneAnchor
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.calibration import Calibration
from imdac.engine.hypothesis.calibration import AtHypothesis
from imdac.engine.hypothesis.null import Effort
from imdac.engine.learned.supremum import Supremum
from imdac.engine.options import Options
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.fixing import conditioned, holding
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.mixture import Mixture
from imdac.engine.ranking.targets import Target
from imdac.engine.validification import validify
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.observations.checked import Observations
from imdac.observations.site import layout_of, modes_of, stacked
from imdac.observations.spool import spooled
from imdac.output.storage import fits_1, likelihoods, summaries, variables
from imdac.output.storage.records import Record, packed, unpacked
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.results.from_sites import variables_of_sites
from imdac.results.inference import Inference
from imdac.results.result import CalibrationRecord, Evidence, Result, long_run_for, typical_margin
from imdac.runtime.version import __version__

FORMAT, VERSION = "imdac-fit", 5
STANDARD = "standard"
"""Names the one null that serves all the standard targets."""


def save(result: Result, path: PathLike) -> None:
    """Write a fit. One that was read with version 1's tables is written as it was read."""
    write_atomically(path, to_text(result))


def to_text(result: Result, standalone: bool = True) -> str:
    """Return the file's content. Unless it must be `standalone`, it leaves out what its data can give again."""
    calibration = result.valid.calibration
    record = calibration.record if isinstance(calibration, fits_1.Tables) else _to_record(result, standalone)
    return json.dumps(record, default=packed) + "\n"


def _to_record(result: Result, standalone: bool) -> Record:
    evidence, model, long_run = result.evidence, result.model, None
    with suppress(InputError):
        # A fit by the likelihood always has its model, so it can find this from its data.
        if not result.by_likelihood and (standalone or not (isinstance(model, BuiltIn) and _in_order(model, evidence))):
            long_run = result.long_run()
    profiles = likelihoods.profiles_record(result)  # first, since it may simulate
    constraint = model.space.outline and {
        **vars(model.space.outline),
        "bounds": {name: model.space.features[name].bounds for name in model.space.ranges},
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "imdac": __version__,
        "options": asdict(result.options),
        "scales": describe_scales(model.base if isinstance(model, VaryingModel) else model),
        "constraint": constraint,
        "sites": [summaries.to_record(site) for site in evidence.sites],
        "covariates": evidence.layout.covariates,
        "values": evidence.values,
        "time": evidence.time,
        "zone": result.valid.zone,
        "latest": evidence.latest,
        "source": evidence.source,
        "checks": list(result.checks.values()),
        "warnings": result.cautions,
        "valid": _arrays_of(result.valid.ranking),
        "large_n": _arrays_of(result.large_n.ranking),
        "long_run": long_run,
        "law": _calibration_record(result.valid.calibration),
        "calibration": result.calibration._asdict(),
        "likelihood": likelihoods.to_record(result),
        "profiles": profiles,
        "own_covariates": evidence.covariates,
        "of_sites": result.of_sites and likelihoods.sites_record(result),
        "variables": not result.of_sites
        and result.valid.variables
        and variables.to_record(result.valid.variables, len(np.asarray(evidence.values))),
    }


def _arrays_of(ranking: Ranking) -> list[Array]:
    """A mixture is found again from its site's modes."""
    for_one = ranking.covariance_for_one if isinstance(ranking, GaussianLikelihood) else ranking.covariance
    return [ranking.estimate, ranking.covariance, for_one]


def _calibration_record(calibration: Calibration) -> Record | None:
    """Return the nulls that a calibration holds. One that simulates for each question holds none."""
    if isinstance(calibration, OneAnchor):
        tables = {key: {"ordered": distances} for key, distances in calibration.distances.named.items()}
        return {"simulations": calibration.simulations, "tables": tables}
    if isinstance(calibration, AtHypothesis):
        return likelihoods.simulated_record(calibration.simulated)
    if isinstance(calibration, Supremum):
        nulls = {STANDARD: calibration.standard, **calibration.others.named}
        return {"resolution": calibration.resolution, "tables": {key: to_arrays(null) for key, null in nulls.items()}}
    return None


def read_evidence(record: Record) -> Evidence:
    """Return what a saved fit rests on. Its sites name the summariser that `read_result` needs."""
    sites = [summaries.from_record(site) for site in record["sites"]]
    covariates = record["covariates"] and [unpacked(rows) for rows in record["covariates"]]
    layout = layout_of(sites, covariates)
    values, time = (record[name] and unpacked(record[name]) for name in ("values", "time"))
    latest = unpacked(record["latest"]) if record.get("latest") else None
    own = unpacked(record["own_covariates"]) if record.get("own_covariates") else None
    return Evidence(sites, layout, values, time, record["source"], latest, own)


def read_result(record: Record, evidence: Evidence, model: Model, summarizer: Callable[[], Summarizer]) -> Result:
    """Return a saved fit. `summarizer` is called only for questions that the file does not answer."""
    options = Options(**record["options"])
    if model.space.outline is None and (constraint := record.get("constraint")):  # the simulator is absent
        space = replace(model.space, outline=Outline(unpacked(constraint["centre"]), unpacked(constraint["sides"])))
        for name, (low, high) in constraint["bounds"].items():
            space = space.amended(name, bounds=(float(low), float(high)))
        model = model.with_space(space)

    modes, of_sites, named = modes_of(evidence.sites), None, None
    if record.get("of_sites"):
        of_sites, biased = likelihoods.read_sites(record["of_sites"], model, evidence.sites, summarizer)
        model, named = of_sites.model, variables_of_sites(of_sites, evidence.sites[0])
    if record["version"] < 4:  # those kept all times in UTC, and the earliest had no formulas
        record = {"zone": "UTC", "variables": None, "likelihood": None} | record
    zone = record["zone"]
    family = without_zeros(model.family) if isinstance(model, RegressionModel) else None
    if isinstance(family, AbsentFamily) and evidence.values is not None:
        family.observation_shape = model.observation_shape = evidence.values.shape[1:]
    if record["likelihood"]:
        evidence = likelihoods.with_design(record["likelihood"], model, evidence)

    @cache
    def anew() -> Inference:
        found = summarizer()
        _, ranking, calibration = next(
            validify(found, evidence.layout, options, *stacked(evidence.sites, found.model), modes)
        )
        return Inference(
            holding(found.model, options.fixed), ranking, calibration, evidence.time, evidence.n, zone=zone
        )

    def saved(name: str) -> Inference:
        return Inference(
            holding(model, options.fixed),
            GaussianLikelihood(*map(unpacked, record[name])),
            LargeSample(),
            evidence.time,
            evidence.n,
            variables=named,
            zone=zone,
        )

    if record["variables"]:
        assert isinstance(model, RegressionModel) and evidence.layout.design is not None
        named = variables.from_record(record["variables"], model.terms, evidence.layout.design)
    procedure = None
    if of_sites:
        ranking = replace(biased, estimate=saved("valid").ranking.estimate.reshape(biased.estimate.shape))
        simulated, effort = likelihoods.read_simulated(record["law"]), Effort(options.seed, options.simulations)
        calibration = AtHypothesis(of_sites.simulated_near(ranking, options.seed), model, ranking, effort, simulated)
        valid = replace(saved("valid"), ranking=ranking, calibration=calibration)
    elif record["likelihood"]:
        procedure = likelihoods.read_procedure(record["likelihood"], model, evidence, options.fixed)
        valid = _by_likelihood(record, saved("valid"), procedure, evidence, Effort(options.seed, options.simulations))
    elif record["law"] is None:
        valid = anew()
    elif record["version"] == 1 and record["design"] is not None:
        valid = fits_1.inference(saved("valid"), record, anew)
    else:
        valid = replace(saved("valid"), calibration=_stored_calibration(record["law"], model, anew))
    if modes is not None and record["calibration"]["combiner"] == choice.MODES:
        valid = replace(valid, ranking=conditioned(model.space, options.fixed, Mixture.of(model.space, modes)))
    if isinstance(family, AbsentFamily) and record.get("profiles"):
        likelihoods.recall_profiles(record["profiles"], valid)
    checks = {check[0]: Check(*check) for check in record["checks"]}
    added = [] if WITHIN_RANGES in checks else _later_checks(model, evidence, valid.ranking, options)
    checks |= {check.name: check for check in added}
    cautions = record["warnings"] + [check.warning for check in added if check.warning]
    if family and family.draws_from_network and BY_NETWORK not in cautions:
        cautions.append(BY_NETWORK)
    long_run = long_run_for(model, _in_order(model, evidence), summarizer, options.seed)
    if record.get("long_run"):
        long_run = unpacked(record["long_run"]).copy
    unrecorded = dict.fromkeys(CalibrationRecord._fields) | {"margin": typical_margin(valid) or None}
    how = CalibrationRecord(**record.get("calibration", unrecorded))
    return Result(
        evidence, options, valid, saved("large_n"), how, checks, cautions, summarizer, long_run, procedure, of_sites
    )


def _by_likelihood(
    record: Record, saved: Inference, procedure: LikelihoodProcedure, evidence: Evidence, effort: Effort
) -> Inference:
    """Return the inference. Version 3's learned nulls keep the answers that they gave, and knots give all others."""
    ranking, law = likelihoods.read_ranking(record["likelihood"], saved.ranking, procedure, evidence), record["law"]
    simulated = None if "tables" in law else likelihoods.read_simulated(law)
    calibration = AtHypothesis(procedure.simulated_near(ranking, effort.seed), saved.model, ranking, effort, simulated)
    current = replace(saved, ranking=ranking, calibration=calibration)
    if simulated is not None:
        return current
    learned = _stored_nulls(law, procedure.model, _never_learned)
    return replace(current, calibration=learned, successor=lambda key: None if learned.holds(key) else current)


def _never_learned(target: Target) -> Null:
    raise AssertionError(f"The null of {target.key} is for the successor to give.")


def _later_checks(model: Model, evidence: Evidence, ranking: Ranking, options: Options) -> list[Check]:
    """Run the checks that an older file lacks, or an absurd estimate in it would open as valid."""
    checks = [check_ranges(model, ranking, options.fixed, evidence.sites[0].reference["checkpoint"] is not None)]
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
        checks.append(check_stored(model, evidence.values[:n], layout, ranking, options.seed))
    return checks


def _in_order(model: Model, evidence: Evidence) -> Observations | None:
    """Return the data, if the file holds them all. A user's covariates are stored by block, and so out of order."""
    if evidence.values is None or len(evidence.values) != evidence.n:
        return None
    if isinstance(model, VaryingScale) and evidence.time is not None:
        return Observations(spooled(evidence.values), evidence.time, model.time_covariates(positions(evidence.time)))
    if evidence.layout.design is not None:
        return Observations(spooled(evidence.values), evidence.time, design=evidence.layout.design)
    return Observations(spooled(evidence.values)) if evidence.layout.covariates is None else None


def _tables(stored: Record) -> dict[str, dict[str, Array]]:
    return {key: {name: unpacked(array) for name, array in table.items()} for key, table in stored["tables"].items()}


def _stored_calibration(stored: Record, model: Model, anew: Callable[[], Any]) -> Calibration:
    """Return the saved nulls. Any other is learned by a calibration that is made `anew`."""
    if "simulations" not in stored:
        return _stored_nulls(stored, model, lambda target: anew().calibration.others[target])
    anchored = OneAnchor(stored["simulations"], lambda target: anew().calibration.distances[target])
    anchored.distances.named |= {key: table["ordered"] for key, table in _tables(stored).items()}
    return anchored


def _stored_nulls(stored: Record, model: Model, learn: Callable[[Target], Null]) -> Supremum:
    nulls = {key: from_arrays(table) for key, table in _tables(stored).items()}
    learned = Supremum(model, stored["resolution"], nulls.pop(STANDARD), learn)
    learned.others.named |= nulls
    return learned
