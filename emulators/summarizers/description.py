"""Models as JSON values, by which stored files recognise the model that they were made with."""

import json
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from emulators import families
from emulators.arrays import Array
from emulators.atomic import PathLike
from emulators.errors import FitWarning, InputError
from emulators.likelihood.model import RegressionModel
from emulators.models.model import BuiltIn, Model, options_of
from emulators.simulators.absent import AbsentSimulator
from emulators.simulators.simulator import Simulator
from emulators.simulators.table import TableModel
from emulators.summarizers.regressions import describe_regression, rebuild_regression


def describe_model(model: Model) -> dict[str, Any]:
    """Return what a checkpoint must know to recognise its model, as JSON values."""
    description = {
        "name": model.name,
        "built_in": isinstance(model, BuiltIn),
        "options": options_of(model),
        "location_scale": model.space.location_scale,
        "ranges": dict(model.space.ranges) | {name: scale.ends for name, scale in model.space.scales.items()},
        "conditions": model.space.conditions,
        "n_covariates": 0 if model.covariates is None else model.covariates.shape[1],
    }
    # These appear only where they apply, so that files which never had them still match their models.
    kinds = {"series": bool(model.series), "constrained": model.space.constraint is not None, "size": model.size}
    kinds |= {"frugal": model.most_runs is not None}
    description |= {kind: value for kind, value in kinds.items() if value}
    if isinstance(model, TableModel):
        description["table"] = [model.size, *model.observation_shape]
    if isinstance(model, RegressionModel) and not isinstance(model, BuiltIn):
        description["regression"] = describe_regression(model)
    return json.loads(json.dumps(description), parse_constant=lambda name: None)  # JSON has no infinite end


def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that results depend on."""
    from importlib import metadata

    versions = {}
    for name in ("imdac", "numpy", "scipy", "jax", "keras", "bayesflow"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def fingerprint(model: Model) -> dict[str, Any]:
    """Return the entries of a manifest by which `require_same_model` recognises a model."""
    probe = {"simulator": model.probe.tolist() if isinstance(model, Simulator) else None}
    described = {"model": describe_model(model), "scales": describe_scales(model)}
    return described | {"libraries": library_versions(), "probe": probe}


def describe_scales(model: Model) -> dict[str, str]:
    """Return the scales that are not linear. They are no part of the model's law, but weights depend on them."""
    return {name: scale.kind for name, scale in model.space.scales.items()}


def on_stored_scales(model: Model, record: dict[str, Any]) -> Model:
    """Return the model on the scales that a record names. Version 1 of each format had only linear ones."""
    return model.with_scales(record.get("scales", {})) if isinstance(model, Simulator) else model


def skeleton(described: dict[str, Any]) -> Model:
    """Return the described model or, for a user's, one with the same parameters that cannot simulate."""
    if described["built_in"]:
        return families.rebuild(described["name"], described["options"])
    if "regression" in described:
        return rebuild_regression(described["name"], described["regression"])
    if "table" in described:
        return TableModel(described["name"], described["ranges"], described.get("series", False), described["table"])
    return as_described(AbsentSimulator(described), described)


def as_described(model: Model, described: dict[str, Any]) -> Model:
    """Return a user's model as it was specialised for training."""
    if not isinstance(model, Simulator) or (model.size, bool(model.most_runs)) == (
        described.get("size"),
        "frugal" in described,
    ):
        return model
    return model.for_training(described.get("size"), "frugal" in described)


def serves(described: dict[str, Any], model: BuiltIn) -> bool:
    """Whether a checkpoint trained for the described model serves this built-in one."""
    free = {*model.space.conditions, *model.reporting_options}

    def essentials(description: dict[str, Any]) -> dict[str, Any]:
        options = {name: value for name, value in description["options"].items() if name not in free}
        return description | {"options": options}

    return essentials(describe_model(model)) == essentials(described)


def require_same_model(model: Model, manifest: dict[str, Any], folder: PathLike) -> bool:
    """Refuse a model other than the one that a manifest, or a `fingerprint`, records. Return whether that is sure."""
    if isinstance(model, AbsentSimulator):
        return False
    own, described = describe_model(model), manifest["model"]
    if "table" in described and "table" not in own:
        raise InputError(f"{folder} was trained on a table, and needs no simulator. Leave it out.")
    problem = f"This is not the simulator that {folder} was trained on"
    for key in own | described:
        has, had = own.get(key, False), described.get(key, False)
        if json.dumps(has) != json.dumps(had):
            raise InputError(f"{problem}: it has {key} {has}, and the checkpoint has {had}.")
    if not isinstance(model, Simulator) or isinstance(model, TableModel):
        return True
    recorded = np.array(manifest["probe"]["simulator"])

    def matches(probe: Array) -> bool:
        return recorded.shape == probe.shape and np.allclose(recorded, probe, rtol=1e-4, atol=1e-7, equal_nan=True)

    if matches(model.probe) or (model.backend == "jax" and matches(model.probe_in_64_bits())):
        return True
    library = "jax" if model.backend == "jax" else "numpy"
    if recorded.shape != model.probe.shape or manifest["libraries"][library] == library_versions()[library]:
        raise InputError(f"{problem}: it gives other values from the same seed. Use the original, or train again.")
    warnings.warn(
        f"{problem}, or {library}'s random streams have changed since version {manifest['libraries'][library]}. "
        "Intervals are valid for the simulator as it is now, but may be long.",
        FitWarning,
        stacklevel=4,
    )
    return False
