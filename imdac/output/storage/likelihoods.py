"""What a saved fit holds when its data were ranked by their likelihood."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from emulators.arrays import Array, invert, outer
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from emulators.models.design import Design
from emulators.models.model import Model
from emulators.networks.learned_null import MonteCarloNull
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.hypothesis.calibration import KNOTS, Knot, Simulated
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.fixing import Fixed
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio, QuadraticRatio
from imdac.engine.ranking.targets import named
from imdac.engine.ranking.traces import Trace
from imdac.observations.site import Site
from imdac.output.storage.records import Record, unpacked
from imdac.procedures.groups import procedure_of
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.procedures.varying import SitesProcedure
from imdac.results.coefficients import pvalues_for_zero
from imdac.results.from_sites import may_vary, names_that_vary, procedure_of_sites
from imdac.results.inference import Inference
from imdac.results.result import Evidence, Result

FIELDS = ("values", "top", "height", "information", "offset", "factor", "held")
"""The arrays of a `LikelihoodRatio`, beside its estimate and covariance."""
ARRAYS = ("covariates", "trials", "limits", "limits_beyond", "steps", "groups")
"""Those of a `Design`, beside its offsets."""


def to_record(result: Result) -> Record | None:
    """Return the ranking's own arrays, the design of the rows that are kept, and any part that is simulated."""
    procedure, ranking, design = result.procedure, result.valid.ranking, result.evidence.layout.design
    if procedure is None or design is None:
        return None
    count = design.n if result.model.effects else len(np.asarray(result.evidence.values))  # groups are ranked by all
    kept = None if design.rows_are_alike else design.take(slice(count))
    return {
        "ranking": {name: getattr(ranking, name) for name in FIELDS},
        "design": kept and vars(kept),
        "part": vars(procedure.design) if procedure.is_part else None,
    }


def _design(record: Record, model: Model) -> Design:
    arrays: Record = {name: record.get(name) and unpacked(record[name]) for name in ARRAYS}
    design = Design(offsets={name: unpacked(own) for name, own in record["offsets"].items()}, **arrays)
    columns = [own for own in (*arrays.values(), *design.offsets.values()) if own is not None]
    if any(len(own) != design.n for own in columns) or (design.steps is None) == bool(model.series):
        raise ValueError("its design is not whole")
    if model.effects and (design.groups is None or not np.isin(design.groups, range(len(model.effects.labels))).all()):
        raise ValueError("its rows do not match its groups")
    return design


def _from_covariates(model: Model, n: int, covariates: Array | None) -> Design:
    """Before version 5, a design was one array, which ended with any steps or limits."""
    if covariates is not None and isinstance(model, RegressionModel) and model.censored:
        return Design(covariates[:, :-2], limits=covariates[:, -2:])
    return Design.of_block(model, n if covariates is None else len(covariates), covariates)


def with_design(record: Record, model: Model, evidence: Evidence) -> Evidence:
    """Return the evidence with its design. One whose rows are all alike is known from the site's size and gaps."""
    if record.get("design"):
        design = _design(record["design"], model)
    else:
        design = _from_covariates(model, evidence.n, evidence.layout.block_covariates[0])
    if design.n < len(np.asarray(evidence.values)):
        raise ValueError("its design does not match its data")
    return replace(evidence, layout=replace(evidence.layout, covariates=None, design=design))


def read_procedure(record: Record, model: Model, evidence: Evidence, fixed: Fixed) -> LikelihoodProcedure:
    """Return the procedure that is simulated. Version 3 kept no part that serves, so it is taken from the kept rows."""
    assert evidence.layout.design is not None
    kept = procedure_of(model, evidence.layout.design, evidence.n, fixed)
    if not (part := record.get("part")):
        return kept.part
    if "n" in part:  # version 4
        design = _from_covariates(
            model, min(int(part["n"]), kept.n), part["covariates"] and unpacked(part["covariates"])
        )
    else:
        design = _design(part, model)
    if design.covariates.shape[1] != kept.design.covariates.shape[1] or not 0 < design.n <= evidence.n:
        raise ValueError("the rows that it simulates do not match its data")
    return replace(kept, design=design)


def read_ranking(record: Record, gaussian: Ranking, part: LikelihoodProcedure, evidence: Evidence) -> LikelihoodRatio:
    """Return the ranking, given its Gaussian approximation. Of many rows, version 3 kept only that."""
    estimate, covariance, model = gaussian.estimate, gaussian.covariance, part.model
    if record["ranking"] is None:
        offset, factor = model.space.offset_and_factor(estimate)
        information, held = invert(covariance) * outer(factor), np.zeros((1, 0, estimate.shape[1]))
        found = np.zeros((1, 0)), (estimate - offset) / factor, np.zeros(1), information, offset, factor, held
        arrays = dict(zip(FIELDS, found))
    else:
        arrays = {name: unpacked(record["ranking"][name]) for name in FIELDS}
    if arrays["top"].shape != estimate.shape:
        raise ValueError("its ranking does not match its model")
    if not arrays["values"].size:
        return QuadraticRatio(estimate, covariance, likelihood=part.likelihood, **arrays)
    assert evidence.layout.design is not None
    whole = procedure_of(model, evidence.layout.design)
    likelihood = whole.ranked_by(arrays["values"])
    shape = whole.likelihood.marked(np.zeros((1, whole.n, *model.observation_shape))).shape
    if model.effects and model.effects.by_summaries:
        shape = (1, len(model.effects.labels), len(model.effects.loadings), 1 + len(model.effects.loadings))
    if arrays["values"].shape != shape:
        raise ValueError("its ranking does not match its data")
    return LikelihoodRatio(estimate, covariance, likelihood=likelihood, **arrays)


def sites_record(result: Result) -> Record:
    """Return any parameters that vary between sites, and the summaries that were ranked, if the ranking keeps them."""
    effects, ranking = result.model.effects, cast(LikelihoodRatio, result.valid.ranking)
    return {"varying": list(effects.names) if effects else [], "values": ranking.values}


def read_sites(
    record: Record, base: Model, sites: list[Site], summarizer: Callable[[], Summarizer]
) -> tuple[SitesProcedure, LikelihoodRatio]:
    """Return the procedure of sites, and their ranking, which is found again with no simulation."""
    names, values, p = (
        names_that_vary(record["varying"], may_vary(base, sites)),
        unpacked(record["values"]),
        base.space.n_parameters,
    )
    if not sites[0].regression and (not names or values.shape != (1, len(sites), p, 1 + p)):
        raise ValueError("its ranking does not match its sites")
    procedure, data = procedure_of_sites(base, names, sites, summarizer, values)
    return procedure, procedure.rank(data)


def profiles_record(result: Result) -> Record | None:
    """Return each parameter's profile, if the family is a user's own, and so may be absent when the file is opened."""
    ranking, space = result.valid.ranking, result.model.space
    described = result.evidence.sites[0].reference["model"].get("regression", {})
    if described.get("origin") != "own" or not isinstance(ranking, LikelihoodRatio):
        return None
    with suppress(InputError):  # the family is absent already, and what is stored is all that can be
        pvalues_for_zero(result.valid)
    traces = {name: ranking.trace(named(space, [name])) for name in space.features}
    return {name: [each.values, each.distances, each.centre, each.reach] for name, each in traces.items()}


def recall_profiles(record: Record, inference: Inference) -> None:
    """Give a ranking the profiles that it cannot trace again."""
    for name, feature in inference.model.space.features.items():
        values, distances, centre, reach = (unpacked(each) if isinstance(each, dict) else each for each in record[name])
        if values.shape != distances.shape or reach.shape != (2,):
            raise ValueError("a profile is not whole")
        thetas = np.broadcast_to(inference.theta, (len(values), len(inference.theta)))
        cast(LikelihoodRatio, inference.ranking).keep_trace(
            feature, Trace(thetas, values, distances, float(centre), reach)
        )


def simulated_record(simulated: Simulated) -> Record:
    """Return what a calibration at the hypothesis has simulated so far."""
    return vars(simulated) | {"curves": {key: each._asdict() for key, each in simulated.curves.items()}}


def read_simulated(record: Record) -> Simulated:
    """Undo `simulated_record`."""
    knots = {
        key: [[Knot(*map(float, knot)) for knot in side] for side in (below, above)]
        for key, (below, above) in record["knots"].items()
    }
    for side in (side for both in knots.values() for side in both):
        distances = [0, *(knot.distance for knot in side)]
        if len(side) > len(KNOTS) or not np.isfinite(side).all() or (np.diff(distances) <= 0).any():
            raise ValueError("a profile's knots are out of order")
    curves = {
        key: MonteCarloNull(unpacked(own["tails"]), unpacked(own["quantiles"])) for key, own in record["curves"].items()
    }
    return Simulated(
        knots, {key: float(value) for key, value in record["pvalues"].items()}, curves, int(record["count"])
    )
