"""The format of a site's summaries."""

import json

import numpy as np

from emulators.arrays import Array, diagonal, outer, transpose
from emulators.atomic import PathLike, write_atomically
from emulators.likelihood.model import RegressionModel
from emulators.models.model import Model
from emulators.networks.modes import Modes
from emulators.summarizers.description import skeleton
from emulators.versioning import parse_versioned
from imdac.columns.grid import MAX_SERIES, SPARSEST
from imdac.formulas.parsing import MOST_COEFFICIENTS
from imdac.observations.site import Site, SiteRegression
from imdac.output.storage.records import Record, reading

FORMAT, VERSION = "imdac-summaries", 4
MOST_ROWS = 10**12
"""A file that claims more rows or trials than this is damaged."""


def save(site: Site, path: PathLike) -> None:
    """Write a summaries file."""
    write_atomically(path, json.dumps({"format": FORMAT, "version": VERSION, **to_record(site)}) + "\n")


def load(path: PathLike) -> Site:
    """Read a summaries file."""
    with reading(path):
        return from_record(parse_versioned(path, {FORMAT: VERSION}))


def to_record(site: Site) -> Record:
    """Return summaries as JSON values."""
    arrays = {name: getattr(site, name).tolist() for name in ("sizes", "estimates", "information")}
    missed = np.zeros(0, dtype=int) if site.steps is None else np.diff(site.steps) - 1
    arrays["gaps"] = np.c_[np.flatnonzero(missed) + 1, missed[missed > 0]].tolist()
    arrays |= {"modes": [each[0].tolist() for each in site.modes]} if site.modes else {}
    if site.regression:
        own = site.regression._asdict()
        arrays["regression"] = {
            name: each.tolist() if isinstance(each, np.ndarray) else each for name, each in own.items()
        }
    return {
        "name": site.name,
        "n": site.n,
        "warnings": site.warnings,
        "failed": site.failed,
        **site.reference,
        **arrays,
    }


def _steps(record: Record) -> Array | None:
    """Return a series' steps, from the count of observations before each gap and the gap's length."""
    if not record["model"].get("series"):
        return None
    n = record["n"]
    if n != sum(record["sizes"]) or n > MAX_SERIES:
        raise ValueError("the series' length is not that of its blocks")
    before, missed = np.array(record["gaps"], dtype=float).reshape(-1, 2).T
    whole = np.array_equal(np.rint([before, missed]), [before, missed])
    if not whole or (np.diff(np.r_[0, before, n]) <= 0).any() or (missed <= 0).any() or missed.sum() > SPARSEST * n:
        raise ValueError("its gaps do not lie in order within the series")
    return np.arange(n) + np.cumsum(np.bincount(before.astype(int), missed, n)).astype(int) if len(before) else None


def _modes(record: Record, p: int) -> Modes | None:
    if "modes" not in record:
        return None
    modes = Modes(*(np.array([each], dtype=float) for each in record["modes"]))
    count = modes.log_weight.size
    if [each.shape for each in modes] != [(1, count), (1, count, p), (1, count, p, p)] or not all(
        np.isfinite(each).all() for each in modes
    ):
        raise ValueError("its modes are not those of one block")
    if (
        diagonal(modes.covariance).min() <= 0
        or np.linalg.eigvalsh(modes.covariance / outer(np.sqrt(diagonal(modes.covariance)))).min() < -1e-10
    ):
        raise ValueError("a mode's covariance is not positive definite")
    return modes


def _require_semidefinite(matrices: Array, what: str) -> None:
    sizes = np.sqrt(np.abs(diagonal(matrices))) + 1e-150
    standard = matrices / outer(sizes)
    if (
        not np.isfinite(standard).all()
        or not np.allclose(standard, transpose(standard))
        or (np.linalg.eigvalsh(standard) < -1e-6).any()
    ):
        raise ValueError(f"{what} is not positive semidefinite")


def _regression(record: Record, model: Model) -> SiteRegression:
    """Read what a formula adds. Nothing in it is evaluated, and no size in it is trusted."""
    own = SiteRegression(**record["regression"])
    if not isinstance(model, RegressionModel) or model.order or model.censored or model.effects:
        raise ValueError("its model is not one that a site can summarise")
    with_offsets = {name for name, terms in model.terms.items() if terms.mean_offset is not None}
    p, k = model.space.n_parameters, record["model"]["n_covariates"] + len(with_offsets)
    score, means, covariance = (np.array(each, dtype=float) for each in own[:3])
    if (score.shape, means.shape, covariance.size) != ((p,), (k,), k * k) or not np.isfinite(score.sum() + means.sum()):
        raise ValueError("its score, means and covariances do not match its formulas")
    _require_semidefinite(covariance.reshape(k, k), "the covariance of its columns")
    if record["sizes"] != [record["n"]] or not all(
        1 <= each <= MOST_ROWS for each in (record["n"], own.trials or 1, own.round)
    ):
        raise ValueError("its numbers of rows, trials and rounds are not sound")
    levels, offsets = (
        {str(name): list(map(str, labels)) for name, labels in each.items()} for each in (own.levels, own.offsets)
    )
    if set(offsets) != with_offsets or max([len(levels), *map(len, levels.values())]) > MOST_COEFFICIENTS:
        raise ValueError("its offsets and levels do not match its formulas")
    trials, success, start = (
        own.trials and float(own.trials),
        own.success and str(own.success),
        own.start and str(own.start),
    )
    return SiteRegression(
        score, means, covariance.reshape(k, k), trials, levels, offsets, success, int(own.round), start
    )


def from_record(record: Record) -> Site:
    """Undo `to_record`; raise `ValueError` or `KeyError` if the record is not sound."""
    record = record if "failed" in record else _from_version_1(record)
    reference = {key: record[key] for key in ("model", "checkpoint", "summaries")}
    terms = reference["model"].get("regression", {}).get("terms", {})
    if sum(len(own[1]) for own in terms.values()) > MOST_COEFFICIENTS:
        raise ValueError("its formulas have too many coefficients")
    p = (model := skeleton(reference["model"])).space.n_parameters
    regression = _regression(record, model) if "regression" in record else None
    sizes = np.array(record["sizes"])
    estimates = np.array(record["estimates"], dtype=float)
    information = np.array(record["information"], dtype=float)
    if sizes.ndim != 1 or estimates.shape != (len(sizes), p) or information.shape != (len(sizes), p, p):
        raise ValueError(f"expected summaries of {p} parameters, one for each block")
    finite = np.isfinite(sizes.sum() + estimates.sum() + information.sum())
    if not finite or sizes.min() <= 0 or (not regression and diagonal(information).min() <= 0):
        raise ValueError("a summary is not finite and positive")
    if regression:
        _require_semidefinite(information, "its information")
    else:
        correlation = information / outer(np.sqrt(diagonal(information)))
        if not np.allclose(correlation, transpose(correlation)) or np.linalg.eigvalsh(correlation).min() <= 0:
            raise ValueError("an information matrix is not positive definite")
    warnings, failed = ([str(text) for text in record[key]] for key in ("warnings", "failed"))
    return Site(
        str(record["name"]),
        int(record["n"]),
        sizes,
        estimates,
        information,
        warnings,
        reference,
        None,
        failed,
        _steps(record),
        _modes(record, p),
        regression,
    )


_PHRASES = {
    "goodness of fit": "model does not fit these data",
    "serial dependence": "Serial dependence: neighbouring values",
    "dependence in magnitude": "Serial dependence: neighbouring magnitudes",
    "blocks agree": "The blocks disagree",
    "like the training data": "These data are unlike the emulator's training data",
    "rounding": "The data are heavily rounded",
}


def _from_version_1(record: Record) -> Record:
    """Name the checks that failed. Version 1 kept only their warnings, which hold the _PHRASES."""
    warnings = " ".join(map(str, record["warnings"]))
    return record | {"failed": [name for name, phrase in _PHRASES.items() if phrase in warnings], "gaps": []}
