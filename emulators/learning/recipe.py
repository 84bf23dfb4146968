"""A recipe: every setting that determines a trained checkpoint."""

import tomllib
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any

from emulators.atomic import PathLike
from emulators.densities.emulator import require_kind
from emulators.errors import InputError, require_choice, require_count

FEWEST_SIMULATIONS = 300
"""With fewer, the null has too few to place even a 90% point."""


@dataclass(frozen=True)
class Recipe:
    """Training settings; docs/simulators.md explains each. The budget is `steps` or `minutes`."""

    model: str = ""
    kind: str = "block"
    options: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    steps: int | None = None
    minutes: float | None = None
    combiner_steps: int | None = None
    null_simulations: int | None = field(default=None, compare=False)  # it leaves the weights alone
    n: int | None = None
    simulations: int | None = None
    batch_size: int = 512
    learning_rate: float = 0.01
    block_sizes: tuple[int, int] = (20, 250)
    point_widths: tuple[int, ...] = (16,)
    width: int = 128
    depth: int = 3
    summaries: int = 16
    coupling_layers: int = 6
    flow_widths: tuple[int, ...] = (32, 32)
    flow_share: float = 0.25
    combiner_width: int = 96
    components: int = 10
    modes: int = 1

    def __post_init__(self) -> None:
        require_kind(self.kind)
        if (self.steps is None) == (self.minutes is None):
            raise InputError("Give one budget for training: steps or minutes.")
        for name in (
            "steps",
            "batch_size",
            "width",
            "depth",
            "summaries",
            "coupling_layers",
            "combiner_width",
            "components",
            "modes",
        ):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), 4 if name in ("batch_size", "combiner_width") else 1)
        for name in ("seed", "combiner_steps", "null_simulations"):
            require_count(name, getattr(self, name) or 0, 0)
        for name in ("minutes", "learning_rate", "flow_share"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < float("inf")):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        for name in ("block_sizes", "point_widths", "flow_widths"):
            values = getattr(self, name)
            if not isinstance(values, list | tuple) or not values:
                raise InputError(f"{name} must be a list of whole numbers, not {values!r}.")
            object.__setattr__(self, name, tuple(require_count(name, value, 1, 5000) for value in values))
        if self.simulations is not None:
            require_count("The number of simulations", self.simulations, FEWEST_SIMULATIONS)
        if self.n is not None:
            object.__setattr__(self, "block_sizes", (require_count("n", self.n, 1, 5000),) * 2)
        elif len(self.block_sizes) != 2 or not 5 <= self.block_sizes[0] <= self.block_sizes[1]:
            raise InputError(f"block_sizes must be (least, largest), both at least 5; got {self.block_sizes}.")


def make_recipe(settings: dict[str, Any]) -> Recipe:
    """Build a recipe, refusing unknown settings by name."""
    for name in settings:
        require_choice("training setting", name, [entry.name for entry in fields(Recipe)])
    return Recipe(**settings)


def read_settings(path: PathLike) -> dict[str, Any]:
    """Read a recipe's TOML file."""
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the recipe {path}: {error}. It must be a UTF-8 TOML file.") from error
