"""The format of a site's summaries."""

import json

import numpy as np

from emulators.arrays import diagonal, outer, transpose
from emulators.atomic import PathLike, write_atomically
from emulators.models.description import skeleton
from emulators.versioning import parse_versioned
from imdac.observations.site import Site
from imdac.output.storage.records import Record, reading

FORMAT, VERSION = "imdac-summaries", 1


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
    return {"name": site.name, "n": site.n, "warnings": site.warnings, **site.reference, **arrays}


def from_record(record: Record) -> Site:
    """Undo `to_record`; raise `ValueError` or `KeyError` if the record is not sound."""
    reference = {key: record[key] for key in ("model", "checkpoint", "summaries")}
    p = skeleton(reference["model"]).n_parameters
    sizes = np.array(record["sizes"])
    estimates = np.array(record["estimates"], dtype=float)
    information = np.array(record["information"], dtype=float)
    if sizes.ndim != 1 or estimates.shape != (len(sizes), p) or information.shape != (len(sizes), p, p):
        raise ValueError(f"expected summaries of {p} parameters, one for each block")
    finite = np.isfinite(sizes.sum() + estimates.sum() + information.sum())
    if not finite or sizes.min() <= 0 or diagonal(information).min() <= 0:
        raise ValueError("a summary is not finite and positive")
    correlation = information / outer(np.sqrt(diagonal(information)))
    if not np.allclose(correlation, transpose(correlation)) or np.linalg.eigvalsh(correlation).min() <= 0:
        raise ValueError("an information matrix is not positive definite")
    warnings = [str(warning) for warning in record["warnings"]]
    return Site(str(record["name"]), int(record["n"]), sizes, estimates, information, warnings, reference)
