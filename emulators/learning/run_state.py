"""The state of an unfinished training run, from which it resumes exactly."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from emulators.arrays import Weights
from emulators.atomic import write_atomically
from emulators.errors import InputError
from emulators.networks.network import group

FILE, VERSION = "resume.state", 2
_PARTS = ("finished", "weights", "optimizer", "best", "average")


@dataclass
class RunState:
    """Random streams are keyed by the step, so the step is all that is stored of them."""

    run: dict[str, Any]  # the recipe and the model
    stage: int = 0
    step: int = 0
    progress: float = 0.0
    seconds: float = 0.0
    best_score: float = np.inf
    stalls: int = 0  # on kept runs: the looks at the held-out ones that found no gain
    finished: Weights = field(default_factory=dict)
    weights: Weights = field(default_factory=dict)
    optimizer: Weights = field(default_factory=dict)
    best: Weights = field(default_factory=dict)
    average: Weights = field(default_factory=dict)  # on kept runs: the running mean of the weights

    def save(self, folder: Path) -> None:
        """Write the state as one safetensors file."""
        arrays = {
            f"{part}/{name}": np.array(a, order="C") for part in _PARTS for name, a in getattr(self, part).items()
        }
        header = {"version": VERSION} | {name: value for name, value in vars(self).items() if name not in _PARTS}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        write_atomically(folder / FILE, safetensors.numpy.save(arrays))

    @classmethod
    def load(cls, folder: Path) -> "RunState":
        """Read the state of the run in a folder."""
        if not (folder / FILE).is_file():
            raise InputError(f"There is no unfinished run in {folder} to resume.")
        try:
            arrays = safetensors.numpy.load((folder / FILE).read_bytes())
            header = json.loads(arrays["header"].tobytes())
            version = header.pop("version")
        except (OSError, KeyError, ValueError, safetensors.SafetensorError) as error:
            raise InputError(f"{folder / FILE} is damaged: {error}. Start again with --overwrite.") from error
        if version > VERSION:
            raise InputError(f"{folder / FILE} has format version {version}, newer than {VERSION}. Upgrade imdac.")
        return cls(**header | {part: group(arrays, part) for part in _PARTS})
