"""Block summaries: all that leaves a site, and all that a combined fit needs."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emulators.arrays import Array, diagonal, outer, transpose
from emulators.atomic import PathLike, write_atomically
from emulators.closed_form import ClosedForm
from emulators.errors import InputError
from emulators.summarizer import Summarizer
from imdac import catalog

FORMAT, VERSION = "imdac-summaries", 1


@dataclass(frozen=True, eq=False)
class Summaries:
    """One site's block summaries. They hold no observation.

    Attributes
    ----------
    name
        The site's name.
    n
        The number of observations; 0 for published estimates.
    sizes, estimates, information
        Arrays (B,), (B, p) and (B, p, p), in the model's working coordinates (docs/models.md).
    warnings
        What the fit checks found at the site.
    """

    name: str
    n: int
    sizes: Array = field(repr=False)
    estimates: Array = field(repr=False)
    information: Array = field(repr=False)
    warnings: list[str]
    _reference: catalog.Reference = field(repr=False)
    _summarizer: Summarizer | None = field(default=None, repr=False)

    def save(self, path: PathLike) -> None:
        """Write the summaries as JSON, for `imdac.combine` or `imdac.load`."""
        write_atomically(path, json.dumps({"format": FORMAT, "version": VERSION, **to_record(self)}) + "\n")


def to_record(summaries: Summaries) -> dict[str, Any]:
    """Return summaries as JSON values."""
    arrays = {name: getattr(summaries, name).tolist() for name in ("sizes", "estimates", "information")}
    return {"name": summaries.name, "n": summaries.n, "warnings": summaries.warnings, **summaries._reference, **arrays}


def from_record(record: dict[str, Any]) -> Summaries:
    """Undo `to_record`; raise `ValueError` or `KeyError` if the record is not sound."""
    stored = {key: record[key] for key in ("model", "checkpoint", "summaries")}
    p = catalog.skeleton(stored).n_parameters
    sizes = np.array(record["sizes"])
    estimates, information = (np.array(record[name], dtype=float) for name in ("estimates", "information"))
    if sizes.ndim != 1 or estimates.shape != (len(sizes), p) or information.shape != (len(sizes), p, p):
        raise ValueError(f"expected summaries of {p} parameters, one for each block")
    if (
        not np.isfinite(sizes.sum() + estimates.sum() + information.sum())
        or min(sizes.min(), diagonal(information).min()) <= 0
    ):
        raise ValueError("a summary is not finite and positive")
    correlation = information / outer(np.sqrt(diagonal(information)))
    if not np.allclose(correlation, transpose(correlation)) or np.linalg.eigvalsh(correlation).min() <= 0:
        raise ValueError("an information matrix is not positive definite")
    warnings = [str(warning) for warning in record["warnings"]]
    return Summaries(str(record["name"]), int(record["n"]), sizes, estimates, information, warnings, stored)


def published(
    estimates: Any, standard_errors: Any, *, model: str = "gaussian", names: Any = None, **options: Any
) -> list[Summaries]:
    """Turn studies' published estimates into summaries for `imdac.combine`, one site each.

    Parameters
    ----------
    estimates, standard_errors
        One number for each study.
    model
        "gaussian": the estimates are normal, with these standard errors. "exponential": they are maximum
        likelihood rates, each from (estimate / standard error)^2 observations.
    names
        The studies' names.
    **options
        The model's options, if these will be combined with summaries of data.

    Examples
    --------
    >>> import imdac
    >>> studies = imdac.published([0.3, 0.5], [0.1, 0.2])
    >>> round(imdac.combine(studies).estimate["mu"], 2)
    0.34
    """
    summarizer = catalog.resolve(model, "moments", {"sd": 1.0} | options if model == "gaussian" else options)
    if not isinstance(summarizer, ClosedForm):
        raise InputError("Published estimates combine under a closed-form model: gaussian or exponential.")
    try:
        values, errors = np.array([estimates, standard_errors], dtype=float).reshape(2, -1)
    except (TypeError, ValueError) as error:
        raise InputError("Give one numeric estimate and one standard error for each study.") from error
    if (
        not len(values)
        or not (np.isfinite(values) & (values > summarizer.bounds[0]) & (errors > 1e-100) & (errors < 1e100)).all()
    ):
        raise InputError("Each study needs a finite estimate in the parameter's range, and a positive standard error.")
    names = [f"study {i + 1}" for i in range(len(values))] if names is None else [str(name) for name in names]
    if len(names) != len(values):
        raise InputError(f"There are {len(names)} names for {len(values)} studies.")
    rows = zip(names, summarizer.equivalent_size(values, errors), values, errors**-2)
    stored = catalog.reference(summarizer)
    return [
        Summaries(name, 0, np.array([size]), np.array([[value]]), np.array([[[precision]]]), [], stored, summarizer)
        for name, size, value, precision in rows
    ]
