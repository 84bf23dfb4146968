"""A trained likelihood, as users hold it, and its way to and from a checkpoint."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
from numpy.typing import ArrayLike

from emulators import families
from emulators.arrays import Array, Weights
from emulators.atomic import PathLike
from emulators.densities.family import family_for
from emulators.errors import InputError, require_choice
from emulators.models.model import BuiltIn, Model, options_of
from emulators.networks import checkpoint
from emulators.summarizers.checkpoints import PROBE_TOLERANCE, damaged, model_of
from emulators.summarizers.description import fingerprint, on_stored_scales, require_same_model, serves

KIND = "likelihood"
"""The manifest's `kind`, and the value of that argument in training."""
CARD = "quality.json"
POOR = (
    "The emulated likelihood of {} is poor, by its quality card. Its intervals are calibrated with the simulator, but "
    "they are long, and may miss where its error changes quickly. Train for longer, or on narrower ranges."
)


class LikelihoodEmulator:
    """A trained network for the density of one observation, from `imdac.train(model, kind="likelihood")`.

    Pass it to `imdac.fit` as `model=`, with or without a formula, for any number of observations. Its public members
    are `log_density` and `manifest`.
    """

    def __init__(self, model: Model, weights: Weights, manifest: dict[str, Any]) -> None:
        self.model, self.weights, self.manifest = model, weights, manifest
        self.family = family_for(model, weights, manifest["checksum"])

    def __repr__(self) -> str:
        return f"<Emulated likelihood of {self.model.name}: {self.family.support.in_words()}>"

    def log_density(self, y: ArrayLike, /, **parameters: ArrayLike) -> Array:
        """Return the emulated log density of each observation.

        Parameters
        ----------
        y
            Observations (...), or (..., 2) for a number with a category. A count or a point mass gets its log
            probability, and a value that the simulator cannot give gets minus infinity.
        **parameters
            Every parameter of the model, within its range: numbers, or arrays that broadcast against the observations.

        Returns
        -------
        numpy.ndarray
            The log densities, in the broadcast shape.

        Examples
        --------
        >>> import imdac
        >>> stable = imdac.load_emulator("stable", kind="likelihood")
        >>> round(float(stable.log_density(0.0, mu=0, c=1, beta=0, alpha=1)), 1)  # Cauchy's is -log(pi)
        -1.1
        """
        family, space = self.family, self.model.space
        theta, k = space.to_theta(parameters), len(family.observation_shape)
        for name, feature in space.coordinate_features().items():
            working = feature.working(theta)
            if not (np.isfinite(working) & (working >= feature.bounds[0]) & (working <= feature.bounds[1])).all():
                low, high = feature.report(np.array(feature.bounds))
                raise InputError(f"{name} must lie in the emulator's range, from {low:g} to {high:g}.")
        try:
            values = np.asarray(y, dtype=float)
            size = np.broadcast_shapes(values.shape[: values.ndim - k], theta.shape[:-1])
            if values.shape[values.ndim - k :] != family.observation_shape:
                raise ValueError(f"their last axis must hold a number and its category, and y is {values.shape}")
        except (TypeError, ValueError) as error:
            raise InputError(f"The observations must be numbers that match the parameters: {error}") from error
        values = np.broadcast_to(values, size + family.observation_shape).reshape(1, -1, *family.observation_shape)
        rows = np.broadcast_to(theta, (*size, theta.shape[-1])).reshape(1, -1, theta.shape[-1]).transpose(2, 0, 1)
        if not values.size:
            return np.zeros(size)
        location, log_scale = rows[:2] if family.scale else (0, 0)
        shape = [scale.reported(each) for scale, each in zip(family.shapes.values(), rows[space.n_equivariant :])]
        with np.errstate(all="ignore"):
            x = np.clip((values - location) * np.exp(-log_scale), -1e150, 1e150)
            found = np.where(family.impossible(values), -np.inf, family.log_density(x, shape) - log_scale)
        return np.where(np.isnan(values).reshape(*found.shape, -1).any(axis=-1), np.nan, found).reshape(size)

    def with_options(self, options: dict[str, Any]) -> "LikelihoodEmulator":
        """Return the emulator with some of its built-in model's options changed."""
        if not options:
            return self
        if isinstance(self.model, BuiltIn):
            model = families.rebuild(self.model.name, options_of(self.model) | options)
            if has_same_inputs(self.manifest["model"], model):
                other = LikelihoodEmulator(model, self.weights, self.manifest)
                other.family.cautions = self.family.cautions
                return other
        raise InputError(f"This checkpoint was not trained for the options {options}. Leave them out.")


def mark_as_poor(emulator: LikelihoodEmulator) -> None:
    """Let every fit from an emulator repeat its quality card's verdict."""
    emulator.family.cautions = [POOR.format(emulator.model.name)]


def has_same_inputs(described: dict[str, Any], model: BuiltIn) -> bool:
    """Whether a described model's network serves this one. It may be given a parameter that it was trained to vary."""
    inputs = {**described["ranges"], **described["conditions"]}
    own = json.loads(json.dumps({**model.space.ranges, **model.space.conditions}))
    return serves(described, model) or (described["name"] == model.name and list(inputs.items()) == list(own.items()))


def require_kind(kind: str) -> None:
    """Refuse an unknown kind of emulator."""
    require_choice("kind", kind, ("block", KIND))


def _probe_output(emulator: LikelihoodEmulator) -> Array:
    """Return the mixtures in the middle of the range."""
    shape = [scale.reported(np.full((1, 1), np.mean(scale.bounds))) for scale in emulator.family.shapes.values()]
    return emulator.family.mixtures(shape, 1).ravel()


def assemble(model: Model, weights: Weights, recipe: dict[str, Any], seconds: float = 0.0) -> LikelihoodEmulator:
    """Give trained weights their manifest."""
    weights = {name: np.ascontiguousarray(value) for name, value in sorted(weights.items())}
    manifest: dict[str, Any] = checkpoint.manifest_for(weights, recipe, seconds) | {"kind": KIND, **fingerprint(model)}
    emulator = LikelihoodEmulator(model, weights, manifest)
    manifest["probe"]["output"] = _probe_output(emulator).tolist()
    return emulator


def load(folder: PathLike, simulator: Model | None = None) -> LikelihoodEmulator:
    """Read a checkpoint, and check its checksum, its probe and that the model is the one it was trained for."""
    manifest = checkpoint.read_manifest(folder)
    try:
        weights, model = checkpoint.read_weights(folder, manifest), model_of(manifest, simulator)
        require_same_model(model, manifest, folder)
        emulator = LikelihoodEmulator(on_stored_scales(model, manifest), weights, manifest)
        if not np.allclose(_probe_output(emulator), manifest["probe"]["output"], PROBE_TOLERANCE, PROBE_TOLERANCE):
            raise ValueError("its probe input does not give the recorded output")
        if (card := Path(folder) / CARD).is_file() and json.loads(card.read_text())["poor"]:
            mark_as_poor(emulator)
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise damaged(folder, error) from error
    return emulator
