"""What a saved fit holds when its data were ranked by their likelihood."""

import numpy as np

from emulators.likelihood.estimator import FINE
from emulators.likelihood.regression import HasLikelihood
from emulators.models.model import Model
from imdac.engine.from_data import Simulated
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.output.storage.records import Record, unpacked
from imdac.results.result import Evidence, Result

FIELDS = ("values", "top", "height", "information", "offset", "factor", "bias", "held")
"""The arrays of a `LikelihoodRatio`, beside its estimate and covariance."""


def to_record(result: Result) -> Record | None:
    """Return the ranking's own arrays, unless it is Gaussian, and what its nulls are learned from."""
    ranking = result.valid.ranking
    arrays = {name: getattr(ranking, name) for name in FIELDS} if isinstance(ranking, LikelihoodRatio) else None
    return result.simulated and {"ranking": arrays, **result.simulated._asdict()}


def read_simulated(record: Record) -> Simulated:
    """Return what the nulls are learned from."""
    covariates = record["covariates"] and unpacked(record["covariates"])
    return Simulated(unpacked(record["box"]), int(record["n"]), covariates)


def read_ranking(record: Record, gaussian: Ranking, model: Model, evidence: Evidence) -> Ranking:
    """Return the ranking, given its Gaussian approximation."""
    if record["ranking"] is None:
        return gaussian
    assert isinstance(model, HasLikelihood)
    likelihood = model.likelihood(evidence.n, evidence.layout.block_covariates[0])
    arrays = {name: unpacked(record["ranking"][name]) for name in FIELDS}
    if (
        arrays["values"].shape != likelihood.marked(np.zeros((1, likelihood.n, *model.observation_shape))).shape
        or arrays["top"].shape != gaussian.estimate.shape
    ):
        raise ValueError("its ranking does not match its data")
    return LikelihoodRatio(gaussian.estimate, gaussian.covariance, likelihood=likelihood, tolerance=FINE, **arrays)
