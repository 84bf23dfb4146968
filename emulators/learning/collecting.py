"""Drawing a capped number of runs, and keeping them in the output folder as they arrive."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy

from emulators.arrays import Array
from emulators.atomic import write_atomically
from emulators.errors import InputError, TrainingError
from emulators.learning.sources import Spread
from emulators.simulators.failures import Failures, finite_rows
from emulators.simulators.simulator import Simulator
from emulators.simulators.table import Runs

FOLDER, FORMAT, VERSION = "runs", "imdac-runs", 1
TASK_SECONDS, MOST_CALLS = 0.1, 64
"""Calls are sent to workers in tasks of about this long: enough to be worth sending, and little to lose in a kill."""
SAVE_SECONDS = 4.0
"""With the tasks that are under way, a kill then loses under ten seconds."""

Design = Callable[[np.random.Generator, int], Array]
"""Draws so many shapes (m, d) to run the simulator at."""


class Drawn(NamedTuple):
    """Consecutive calls' runs, failed ones included; how many calls; the runs that they took; and any traceback."""

    runs: Runs
    calls: int
    spent: int
    trace: str = ""


def _draw(model: Simulator, design: Design, row_shape: tuple[int, ...], seed: int, calls: range) -> Drawn:
    """Each call has a stream of its own, so the result does not depend on how calls are grouped, or where they run."""
    shapes, data, before = [], [], model.runner.runs
    for call in calls:
        rng = np.random.default_rng([seed, 7, call])
        shapes.append(design(rng, model.runner.rows_per_call))
        with np.errstate(all="ignore"):
            output = model.run(rng, shapes[-1], row_shape[0], model.training_covariates(rng, [row_shape[0]])[0])
        if output.shape[1:] != row_shape and finite_rows(output).any():
            raise InputError(f"The simulator's data sets must all have the shape {row_shape}; got {output.shape[1:]}.")
        data.append(output if output.shape[1:] == row_shape else np.full((len(output), *row_shape), np.nan))
    return Drawn(
        Runs(np.vstack(shapes), np.concatenate(data)), len(calls), model.runner.runs - before, model.runner.trace
    )


def _joined(parts: list[Drawn]) -> Drawn:
    runs = Runs(*(np.concatenate(arrays) for arrays in zip(*(part.runs for part in parts))))
    return Drawn(runs, sum(part.calls for part in parts), sum(part.spent for part in parts))


def _path(folder: Path, first_call: int) -> Path:
    return folder / FOLDER / f"{first_call:09d}.safetensors"


def _save(folder: Path, first_call: int, drawn: Drawn) -> None:
    header = json.dumps({"format": FORMAT, "version": VERSION, "calls": drawn.calls, "spent": drawn.spent})
    arrays = drawn.runs._asdict() | {"header": np.frombuffer(header.encode(), dtype=np.uint8)}
    (folder / FOLDER).mkdir(exist_ok=True)
    write_atomically(_path(folder, first_call), safetensors.numpy.save(arrays))


def _saved(folder: Path) -> Iterator[Drawn]:
    call = 0
    while (path := _path(folder, call)).is_file():
        try:
            arrays = safetensors.numpy.load(path.read_bytes())
            header = json.loads(arrays.pop("header").tobytes())
            drawn, version = Drawn(Runs(**arrays), header["calls"], header["spent"]), header["version"]
        except (OSError, KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
            raise InputError(f"{path} is damaged: {error}. Delete it, and its runs will be drawn again.") from error
        if version > VERSION:
            raise InputError(f"{path} has format version {version}, newer than {VERSION}. Upgrade imdac.")
        yield drawn
        call += drawn.calls


def forget(folder: Path) -> None:
    """Delete the runs of an earlier training."""
    for path in (folder / FOLDER).glob(f"{'[0-9]' * 9}.safetensors"):
        path.unlink()


def collect(
    model: Simulator,
    design: Design,
    cap: int,
    seed: int,
    folder: Path | None,
    seconds_per_run: float,
    spread: Spread,
    report: Callable[[float], None],
) -> Runs:
    """Return the runs that a cap allows, failed ones included, starting from those in the folder."""
    assert model.size is not None
    done, failures, rows = list(_saved(folder)) if folder else [], Failures(model), model.runner.rows_per_call
    for drawn in done:
        failures.count(drawn.runs.shapes, finite_rows(drawn.runs.data))
    calls, spent = sum(drawn.calls for drawn in done), sum(drawn.spent for drawn in done)
    per_task = int(np.clip(TASK_SECONDS / (rows * seconds_per_run + 1e-9), 1, MOST_CALLS))
    function = partial(_draw, model, design, (model.size, *model.observation_shape), seed)
    unsaved, saved_at = list[Drawn](), time.monotonic()

    def save() -> None:
        if unsaved:
            done.append(_joined(unsaved))
            unsaved.clear()
            if folder is not None:
                _save(folder, calls - done[-1].calls, done[-1])

    try:
        # A call that raises is repeated a row at a time, so start only as many as the cap would allow twice over.
        while count := (cap - spent) // (rows if rows == 1 else 2 * rows):
            wave = range(calls, calls + count)
            for drawn in spread(function, [(wave[i : i + per_task],) for i in range(0, count, per_task)]):
                unsaved.append(drawn)
                calls, spent = calls + drawn.calls, spent + drawn.spent
                failures.count(drawn.runs.shapes, finite_rows(drawn.runs.data))
                if failures.mostly:
                    raise TrainingError(failures.reason_to_stop(drawn.trace or model.runner.trace))
                if time.monotonic() - saved_at > SAVE_SECONDS:
                    save()
                    saved_at = time.monotonic()
                report(spent / cap)
    finally:
        save()
    return _joined(done).runs
