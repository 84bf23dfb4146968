"""What a saved fit holds when its data were ranked by their likelihood."""

from dataclasses import replace

import numpy as np

from emulators.arrays import invert, outer
from emulators.models.model import Model
from emulators.networks.learned_null import MonteCarloNull
from imdac.engine.hypothesis.calibration import KNOTS, Knot, Simulated
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.fixing import Fixed
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio, QuadraticRatio
from imdac.output.storage.records import Record, unpacked
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.results.result import Evidence, Result

FIELDS = ("values", "top", "height", "information", "offset", "factor", "held")
"""The arrays of a `LikelihoodRatio`, beside its estimate and covariance."""


def to_record(result: Result) -> Record | None:
    """Return the ranking's own arrays and, if only a part of the rows is simulated, that part."""
    procedure, ranking = result.procedure, result.valid.ranking
    if procedure is None:
        return None
    part = {"n": procedure.n, "covariates": procedure.covariates} if procedure.is_part else None
    return {"ranking": {name: getattr(ranking, name) for name in FIELDS}, "part": part}


def read_procedure(record: Record, model: Model, evidence: Evidence, fixed: Fixed) -> LikelihoodProcedure:
    """Return the procedure that is simulated. Version 3 kept no part that serves, so it is taken from the kept rows."""
    covariates = evidence.layout.block_covariates[0]
    kept = LikelihoodProcedure(
        model, evidence.n if covariates is None else len(covariates), covariates, evidence.n, fixed
    )
    if not (part := record.get("part")):
        return kept.part
    own = part["covariates"] and unpacked(part["covariates"])
    if np.asarray(own).shape[1:] != np.asarray(covariates).shape[1:] or not 0 < part["n"] <= kept.n:
        raise ValueError("the rows that it simulates do not match its data")
    return replace(kept, n=int(part["n"]) if own is None else len(own), covariates=own)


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
    likelihood = LikelihoodProcedure.of(model, evidence.n, evidence.layout.block_covariates[0]).likelihood
    if arrays["values"].shape != likelihood.marked(np.zeros((1, likelihood.n, *model.observation_shape))).shape:
        raise ValueError("its ranking does not match its data")
    return LikelihoodRatio(estimate, covariance, likelihood=likelihood, **arrays)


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
