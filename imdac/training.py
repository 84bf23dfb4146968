"""`imdac.train`: check the simulator, train with a progress bar, and measure the result."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emulators.atomic import PathLike
from emulators.densities.emulator import KIND, LikelihoodEmulator
from emulators.errors import FitWarning, InputError
from emulators.learning import collecting
from emulators.learning.planning import chosen_settings, model_for, plan_for, runs_allowed
from emulators.learning.recipe import Recipe
from emulators.learning.sources import DENSITY_SHARES, SHARES, Parts, divided, with_edges
from emulators.models.model import Model
from emulators.networks import null_file, stack
from emulators.simulators import conformance, pace
from emulators.simulators.failures import Failures, finite_rows
from emulators.simulators.simulator import Simulator
from emulators.simulators.table import Runs, Simulations, TableModel
from emulators.summarizers.emulator import Emulator
from imdac.catalog import ModelOption
from imdac.engine.learned.running_time import WORTH_SAYING
from imdac.runtime import parallel
from imdac.runtime.progress import Progress, showing

CLOSING_SHARE, CLOSING_SECONDS = 0.33, 300.0
"""The share of a budget in minutes that goes to the null and its audit, and the most that does."""
CARD_SECONDS = 12.0
"""Of that, what is kept for the card's draws and its picture."""
DENSITY_CARD_SHARE = 0.08
"""The share of a budget, in minutes or in simulations, that goes to a likelihood's card."""
NULL_SIMULATIONS_PER_STEP = 40
"""Under a budget in steps, the null's data sets, unless the recipe sets them: about the same share of the time."""
CHECKED_RUNS = 400
"""Of a fixed number of runs, those that are searched for dependence or explosion."""
RUNS_TO_START = 64_000
"""About how many blocks are simulated before the first step, to scale the network's inputs."""


def train(
    model: Simulator | Simulations | str | None = None,
    *,
    kind: str | None = None,
    n: int | None = None,
    simulations: int | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    output: PathLike | None = None,
    recipe: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
    workers: int | None = None,
    client: parallel.Client | None = None,
    progress: bool = True,
    card: bool = True,
    **settings: float | str | Sequence[int] | Mapping[str, ModelOption] | None,
) -> Emulator | LikelihoodEmulator:
    """Train an emulator, and return it for `imdac.fit(y, model=emulator)`.

    Parameters
    ----------
    model
        A `Simulator`, a table of `Simulations`, or a built-in model's name. A recipe may name the last.
    kind
        "block" (the default) learns to summarise blocks of data, and takes any simulator. "likelihood" learns the
        density of one independent observation, and so serves any formula and any number of observations.
    n
        Serve data of just this size, up to 5,000. With 1, the simulator's whole output is one vector.
    simulations
        With `n`: run the simulator at most this often, for training, the null and the card together. The runs are
        reused until held-out ones stop gaining, and a fit then needs only 199 more. For a likelihood, with no `n`,
        it counts observations; and its fits still run the simulator, to be calibrated.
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
    workers, client
        Run the simulator in this many processes, or on a Dask cluster. The result is the same.
    progress, card
        Show progress on standard error; learn the whole-range null, audit it, and print the quality card. Without
        that, each new size of data is calibrated when it is first fitted.
    **settings
        Any other setting of a recipe (docs/simulators.md), such as `block_sizes=(10, 100)`.

    Returns
    -------
    Emulator or LikelihoodEmulator
        For `imdac.fit`, as `model=`.

    Raises
    ------
    InputError
        If the simulator breaks its contract, or on other bad input.
    TrainingError
        If most runs fail, or the loss stops being finite. The best weights are kept in `output`/best.

    Examples
    --------
    >>> model = imdac.Simulator("counts", lambda rng, theta, n: rng.poisson(theta, (len(theta), n)), {"rate": (1, 9)})
    >>> imdac.train(model, kind="likelihood", steps=20, card=False, progress=False)  # leave steps out, to train well
    <Emulated likelihood of counts: a whole number from 0>
    """
    stack.require("Training")
    started, folder = time.monotonic(), None if output is None else Path(output)
    given = {"kind": kind, "n": n, "simulations": simulations, "seed": seed}
    chosen, described = chosen_settings(
        folder, resume, recipe, minutes, steps, settings | {k: v for k, v in given.items() if v is not None}
    )
    built, runs = model_for(model, chosen, described)

    with showing(bars=progress) as display, parallel.using(client, workers):
        report = partial(_report, display) if progress else lambda entry: None
        seconds_per_run = 0.0 if runs else _check(built, plan_for(built, chosen, None, False), resume)
        plan = plan_for(built, chosen, runs, bool(built.observation_shape))

        stack.load("Training")  # slow, so only once the input is known to be good
        from emulators.learning.loop import Run

        reserved = 0 if built.most_runs else time.monotonic() - started + 3 + card * _closing_seconds(plan)
        run = Run(
            built, plan, folder, resume=resume, overwrite=overwrite, device=device, report=report, reserved=reserved
        )
        if folder is not None and not resume:
            collecting.forget(folder)
        parts, table = None, ""
        if isinstance(built, Simulator) and plan.simulations:
            runs = runs or _collected(built, plan, folder, seconds_per_run, report)
            parts, notes = _parts(built, runs, plan)
            emulator = run.train(parts)
        else:
            emulator = run.train(None, _spread)
            notes = built.failures.report() if isinstance(built, Simulator) else []
        if isinstance(emulator, LikelihoodEmulator):
            table = _density_card(emulator, plan, folder) if card else ""
        elif parts is not None:
            table = _conclude_on(parts, emulator, folder)
        elif card:
            table = conclude(emulator, plan, folder, lambda share: report({"stage": "null", "progress": share}))
        run.finish()
    if progress and card:
        print(table, file=sys.stderr)
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return emulator


def _check(model: Model, plan: Recipe, resume: bool) -> float:
    """Time the simulator, say so if it will be slow, and check it. Return the seconds that a run takes."""
    seconds = 0.0
    if isinstance(model, Simulator) and plan.simulations:
        fewest = 2 * (conformance.runs_to_check(model) + 2 * model.runner.rows_per_call * (plan.kind == KIND))
        if runs_allowed(plan) < fewest:
            least = fewest * (1 if plan.n else plan.block_sizes[0])
            raise InputError(f"With these parameters, simulations must be at least {least}.")
        seconds = pace.seconds_per_capped_run(model)
        total, remedy = (
            seconds * runs_allowed(plan) / parallel.n_workers(),
            "add workers= or client=, or lower simulations=",
        )
    elif isinstance(model, Simulator):
        size = np.mean(np.geomspace(*plan.block_sizes))
        blocks = RUNS_TO_START * (plan.kind != KIND) + (plan.steps or 0) * plan.batch_size * 2 / parallel.n_workers()
        total = pace.seconds_per_observation(model) * size * blocks
        total = total + 60 * (plan.minutes or 0) if total > WORTH_SAYING else 0
        remedy = "" if model.size or plan.kind == KIND else "set n= to the size of your data and "
        remedy += "cap the runs, with simulations=20_000; then add workers="
    if isinstance(model, Simulator) and total > WORTH_SAYING:
        print(
            f"Running this simulator for training will take {pace.in_words(total)}. To shorten it, {remedy}.",
            file=sys.stderr,
        )
    if not (resume and model.most_runs):  # its runs would count twice against the cap
        conformance.check_simulator(model)
    if isinstance(model, Simulator):
        model.failures = Failures(model)  # the check's runs favour corners, and would mislead
    return seconds


_spread = partial(parallel.run, threads=False)


def _collected(
    model: Simulator,
    plan: Recipe,
    folder: Path | None,
    seconds_per_run: float,
    report: Callable[[dict[str, Any]], None],
) -> Runs:
    """Draw the runs that the cap leaves after the check."""
    from imdac.studies.kept_runs import design

    def progress(share: float) -> None:
        report({"stage": "runs", "progress": share})

    cap, shapes = runs_allowed(plan) - conformance.runs_to_check(model), partial(design, model)
    if plan.kind == KIND:
        cap, shapes = cap - int(DENSITY_CARD_SHARE * runs_allowed(plan)), partial(with_edges, model)
    return collecting.collect(model, shapes, cap, plan.seed, folder, seconds_per_run, _spread, progress)


def _parts(model: Simulator, runs: Runs, plan: Recipe) -> tuple[Parts, list[str]]:
    """Divide the runs that succeeded, and say what became of the others."""
    from imdac.studies.kept_runs import examples_of

    failures, ran = Failures(model), finite_rows(runs.data)
    failures.count(runs.shapes, ran)
    if failures.mostly:
        raise InputError(failures.reason_to_stop(""))
    parts = divided(runs.take(ran), plan.seed, DENSITY_SHARES if plan.kind == KIND else SHARES)
    conformance.check_runs(model, parts.training.take(slice(CHECKED_RUNS)))
    if isinstance(model, TableModel):
        model.examples = examples_of(parts.null)
    return parts, failures.report()


def _report(display: Progress, entry: dict[str, Any]) -> None:
    """Show one entry of training's log."""
    label = "Running the simulator" if entry["stage"] == "runs" else f"Training the {entry['stage']}"
    detail = f"held-out loss {entry['held_out_loss']:.3f}" if "held_out_loss" in entry else ""
    display.show(label, entry["progress"], detail)


def _conclude_on(parts: Parts, emulator: Emulator, folder: Path | None) -> str:
    """As `conclude`, from runs that were set aside."""
    from imdac.studies import kept_runs

    emulator.null = kept_runs.learn_null(emulator, parts.null)
    table = kept_runs.check_null(emulator, parts, folder)
    if folder is not None:
        null_file.write(folder, emulator.null, emulator.manifest["checksum"])
    for note in table.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return table


def _density_card(emulator: LikelihoodEmulator, plan: Recipe, folder: Path | None) -> str:
    """Measure a likelihood, on as many observations as the budget leaves, and warn if it is poor."""
    from imdac.studies.density_quality import density_card

    if plan.simulations:
        observations = DENSITY_CARD_SHARE * runs_allowed(plan) * plan.block_sizes[0]
    elif plan.minutes:
        observations = _closing_seconds(plan) / 2 / pace.seconds_per_observation(emulator.model)
    else:
        observations = (plan.steps or 0) * plan.batch_size * plan.block_sizes[0]
    table = density_card(emulator, int(observations), folder)
    for note in table.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return table


def _closing_seconds(plan: Recipe) -> float:
    return min((DENSITY_CARD_SHARE if plan.kind == KIND else CLOSING_SHARE) * 60 * (plan.minutes or 0), CLOSING_SECONDS)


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
    if emulator.null.short:
        warnings.warn(table.notes[0], FitWarning, stacklevel=3)
    return table
