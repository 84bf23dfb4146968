"""`imdac.train`: check the simulator, train with a progress bar, and measure the result."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from emulators import models
from emulators.atomic import PathLike
from emulators.errors import FitWarning, InputError
from emulators.learning.recipe import Recipe, make_recipe, read_settings
from emulators.learning.run_state import RunState
from emulators.models.closed_form import ClosedForm
from emulators.models.conformance import check_simulator
from emulators.models.model import Model
from emulators.models.simulator import Simulator
from emulators.networks import null_file
from emulators.summarizers.emulator import Emulator
from imdac.catalog import ModelOption
from imdac.runtime.progress import bars

DEFAULT_MINUTES = 5.0
CLOSING_SHARE, CLOSING_SECONDS = 0.33, 300.0
"""The share of a budget in minutes that goes to the null and its audit, and the most that does."""
CARD_SECONDS = 12.0
"""Of that, what is kept for the card's draws and its picture."""
NULL_SIMULATIONS_PER_STEP = 40
"""Under a budget in steps, the null's data sets, unless the recipe sets them: about the same share of the time."""
SERIES_SETTINGS = {"block_sizes": (50, 500), "point_widths": (24,), "batch_size": 256}
"""A series needs longer blocks, so fewer of them make a batch. One layer suffices for points that know their past."""


def train(
    model: Simulator | str | None = None,
    *,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    output: PathLike | None = None,
    recipe: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = True,
    card: bool = True,
    **settings: float | str | Sequence[int] | Mapping[str, ModelOption] | None,
) -> Emulator:
    """Train an emulator on online simulation, and return it for `imdac.fit(y, model=emulator)`.

    Parameters
    ----------
    model
        A `Simulator`, or a built-in model's name. A recipe may name the latter.
    minutes, steps
        The budget; five minutes by default. Only a budget in steps gives the same weights every time.
    seed
        For the starting weights and the simulations; 0 by default.
    output
        The folder for the checkpoint, the log and the quality card. Without one, nothing is written.
    recipe
        A TOML file of settings, which the arguments here override.
    resume
        Continue the unfinished run in `output`, with its settings.
    overwrite
        Replace a checkpoint or an unfinished run in `output`.
    device
        "cpu", "gpu", or one of several such as "gpu:1". Batches are sharded over all devices of the kind.
    progress, card
        Show progress on standard error; learn the whole-range null, audit it, and print the quality card. Without
        that, each new size of data is calibrated when it is first fitted.
    **settings
        Any other setting of a recipe (docs/training.md), such as `block_sizes=(10, 100)`.

    Raises
    ------
    InputError
        If the simulator breaks its contract, or on other bad input.
    TrainingError
        If the loss stops being finite. The best weights are kept in `output`/best.
    """
    started, folder = time.monotonic(), None if output is None else Path(output)
    chosen: dict[str, Any] = {}
    if resume and folder is not None:
        chosen = RunState.load(folder).run
        described = chosen.pop("simulator")["model"]
    chosen |= ({} if recipe is None else read_settings(recipe)) | settings | ({} if seed is None else {"seed": seed})
    if minutes is not None or steps is not None:
        if chosen.get("steps") != steps and "combiner_steps" not in settings and not resume:
            chosen.pop("combiner_steps", None)
        chosen |= {"minutes": minutes, "steps": steps}
    elif chosen.get("steps") is None:
        chosen.setdefault("minutes", DEFAULT_MINUTES)
    if model is None and not chosen.get("model"):
        raise InputError("Say what to train: a Simulator, a built-in model's name (--model), or a recipe.")
    built: Model
    if isinstance(model, Simulator):
        built = model
    elif resume and folder is not None and described["built_in"] and model in (None, described["name"]):
        built = models.rebuild(described["name"], described["options"])
    else:
        built = models.build(model or chosen["model"], chosen.get("options", {}))
    if isinstance(built, ClosedForm):
        raise InputError(f"The {built.name} model has closed-form summaries and needs no training.")
    check_simulator(built)
    if built.series:
        chosen = SERIES_SETTINGS | chosen
    if built.covariates is not None or built.observation_shape or built.needs_time:
        chosen.setdefault("point_widths", (24, 12))
    plan = make_recipe(chosen | {"model": built.name})

    from emulators.learning.loop import Run  # loads JAX and BayesFlow, so only once the input is known to be good

    with bars() as show:

        def report(entry: dict[str, Any]) -> None:
            detail = f"held-out loss {entry['held_out_loss']:.3f}" if "held_out_loss" in entry else ""
            if progress and (sys.stderr.isatty() or "ipykernel" in sys.modules):
                show(f"Training the {entry['stage']}", entry["progress"], detail)
            elif progress and detail:
                print(f"Training the {entry['stage']}: {entry['progress']:.0%}, {detail}", file=sys.stderr)

        reserved = time.monotonic() - started + 3 + card * _closing_seconds(plan)
        run = Run(
            built, plan, folder, resume=resume, overwrite=overwrite, device=device, report=report, reserved=reserved
        )
        emulator = run.train()
        table = (
            conclude(emulator, plan, folder, lambda share: report({"stage": "null", "progress": share})) if card else ""
        )
    if table and progress:
        print(table, file=sys.stderr)
    return emulator


def _closing_seconds(plan: Recipe) -> float:
    return min(CLOSING_SHARE * 60 * (plan.minutes or 0), CLOSING_SECONDS)


def conclude(emulator: Emulator, plan: Recipe, folder: Path | None, report: Callable[[float], None]) -> str:
    """Give trained weights their null and their audit, warn if it falls short, and return the quality card."""
    from imdac.studies.certification import certify
    from imdac.studies.quality import quality_card

    simulations = plan.null_simulations
    if simulations is None and plan.steps:
        simulations = NULL_SIMULATIONS_PER_STEP * plan.steps
    findings = certify(
        emulator, simulations, max(_closing_seconds(plan) - CARD_SECONDS, _closing_seconds(plan) / 2), report
    )
    assert emulator.null is not None
    if folder is not None:
        null_file.write(folder, emulator.null, emulator.manifest["checksum"])
    table = quality_card(emulator, findings, folder)
    if emulator.null.facts["short"]:
        warnings.warn(table.notes[0], FitWarning, stacklevel=3)
    return table
