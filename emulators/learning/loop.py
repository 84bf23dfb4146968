"""The training loop: two stages, a budget, held-out scores, and a state that survives a kill."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from emulators.arrays import Array, Weights
from emulators.atomic import PathLike
from emulators.densities import emulator as densities
from emulators.densities.emulator import KIND, LikelihoodEmulator
from emulators.errors import InputError, TrainingError
from emulators.learning import objectives, run_state, sources
from emulators.learning.density_objective import density_objective
from emulators.learning.devices import Devices
from emulators.learning.optimizer import OPTIMIZER, make_step, schedule
from emulators.learning.recipe import Recipe
from emulators.learning.run_state import RunState
from emulators.models.model import Model
from emulators.networks import checkpoint
from emulators.networks.flow import in_order, numbered
from emulators.summarizers import checkpoints
from emulators.summarizers.description import as_described, fingerprint, on_stored_scales, require_same_model
from emulators.summarizers.emulator import Emulator

LOG = "training.jsonl"
STAGES = ("emulator", "combiner")
EMULATOR_SHARE = 0.65
"""The first stage's share of a budget in minutes."""
LEAST_SHARES = (0.2, 0.08)
"""Each stage steps for at least this share of it, even if imports and compilation have used it up."""
SAVE_SECONDS = 10.0
"""The most work that a kill can lose."""
REPORT_STEPS = 20
"""Often enough for a progress bar to move smoothly."""
LOOK_STEPS, MOST_STALLS = 25, 12
"""On kept runs, the held-out ones are scored this often. Each look that finds no gain lowers the learning rate, and
after so many, training stops and keeps the best weights."""
AVERAGED_SHARE = 0.15
"""What is scored and kept is a running mean of the weights over about this share of the steps so far. Such a run
stops while its steps are still long, and their noise would make the estimate's bias rough."""

Trained = Emulator | LikelihoodEmulator
Report = Callable[[dict[str, Any]], None]


def _averaged(average: Weights, weights: Weights, step: int) -> Weights:
    rate = min(1.0, 1 / (AVERAGED_SHARE * step))
    return {name: old + rate * (weights[name] - old) for name, old in (average or weights).items()}


class Run:
    """One training run. `reserved` is the part of a budget in minutes that the caller keeps for itself, in seconds."""

    def __init__(
        self,
        model: Model,
        recipe: Recipe,
        output: PathLike | None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        device: str | None = None,
        report: Report = lambda entry: None,
        reserved: float = 0.0,
    ) -> None:
        self.model, self.recipe, self.report, self.reserved = model, recipe, report, reserved
        self.devices = Devices(device)
        self.folder = None if output is None else Path(output)
        self.state = self._open(resume, overwrite)

    def _open(self, resume: bool, overwrite: bool) -> RunState:
        settings = json.loads(json.dumps(asdict(self.recipe)))
        run = settings | {"simulator": fingerprint(self.model)}
        if self.folder is None:
            if resume:
                raise InputError("To resume, give the output folder of the unfinished run.")
            return RunState(run)
        if resume:
            state = RunState.load(self.folder)
            started = (
                json.loads(
                    json.dumps({field.name: field.default for field in fields(Recipe) if field.name != "options"})
                )
                | state.run
            )
            if changed := [name for name in settings if settings[name] != started.get(name)]:
                raise InputError(f"Cannot resume {self.folder}: it was started with another {', '.join(changed)}.")
            require_same_model(self.model, state.run["simulator"], self.folder)
            self.model = on_stored_scales(self.model, state.run["simulator"])
            return state
        if not overwrite and (self.folder / checkpoint.MANIFEST).exists():
            raise InputError(f"{self.folder} already holds a checkpoint. Choose another folder, or pass --overwrite.")
        if not overwrite and (self.folder / run_state.FILE).exists():
            raise InputError(f"{self.folder} holds an unfinished run. Pass --resume, or --overwrite to start again.")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / LOG).write_text("")
        except OSError as error:
            raise InputError(f"Cannot write to {self.folder}: {error.strerror}. Choose another folder.") from error
        state = RunState(run)
        state.save(self.folder)
        return state

    def train(self, parts: sources.Parts | None = None, spread: sources.Spread = sources.in_turn) -> Trained:
        """Run what is left of both stages, on kept runs if there are any, and write the checkpoint."""
        self.started = time.monotonic() - self.state.seconds
        try:
            with threadpool_limits(1, "blas"), jax.default_device(self.devices.all[0]):
                if self.state.stage == 0:
                    objective = density_objective if self.recipe.kind == KIND else objectives.emulator_objective
                    self._descend(objective(self.model, self.recipe, self.state.finished, self.devices, parts, spread))
                if self._steps() != 0 and self.state.stage == 1 and isinstance(first := self._assemble({}), Emulator):
                    self._descend(objectives.combiner_objective(first, self.recipe, spread))
        except TrainingError as error:
            raise TrainingError(f"Training stopped at step {self.state.step}. {self._keep_best()} {error}") from None
        emulator = self._assemble({})
        emulator.manifest["device"] = f"{len(self.devices.all)} x {self.devices.all[0].device_kind}"
        if self.folder is not None:
            checkpoint.write(self.folder, emulator.weights, emulator.manifest)
            if not self.model.most_runs:  # or else it cannot fit until it has its null
                self.finish()
        return emulator

    def finish(self) -> None:
        """Mark the run as one that needs no resuming."""
        if self.folder is not None:
            (self.folder / run_state.FILE).unlink(missing_ok=True)

    def _assemble(self, more: dict[str, Any]) -> Trained:
        parts = self.state.finished | more, asdict(self.recipe), self._seconds()
        if self.recipe.kind == KIND:  # it serves any size, whatever the length of training's runs
            return densities.assemble(as_described(self.model, {}), *parts)
        return checkpoints.assemble(self.model, *parts)

    def _keep_best(self) -> str:
        if self.folder is None or not (self.state.best or self.state.stage):
            return "No weights were kept."
        best = self._assemble(self.state.best)
        checkpoint.write(self.folder / "best", best.weights, best.manifest)
        return f"The best weights so far are in {self.folder / 'best'}."

    def _seconds(self) -> float:
        return time.monotonic() - self.started

    def _steps(self) -> int | None:
        """Return the current stage's number of steps, if it has one."""
        recipe = self.recipe
        if self.state.stage == 0:
            return recipe.steps
        return recipe.steps // 3 if recipe.combiner_steps is None and recipe.steps else recipe.combiner_steps

    def _advance(self, seconds: float) -> float:
        """Return the stage's progress after one more step, which took this long."""
        if steps := self._steps():
            return self.state.step / steps
        assert self.recipe.minutes is not None
        share = EMULATOR_SHARE if self.state.stage == 0 and self.recipe.combiner_steps != 0 else 1
        left = (60 * self.recipe.minutes - self.reserved) * share - self._seconds()
        on_time = 1.0 if left <= 0 else 1 - (1 - self.state.progress) * left / (left + seconds)
        return min(on_time, self.state.progress + seconds / (60 * self.recipe.minutes * LEAST_SHARES[self.state.stage]))

    def _descend(self, objective: objectives.Objective) -> None:
        state = self.state
        step, score = make_step(objective.loss, self.devices), jax.jit(self.devices.averaged(objective.loss))
        state.finished |= objective.constant
        weights = state.weights or objective.initial
        moments = OPTIMIZER.init(weights)
        if state.optimizer:
            moments = jax.tree.unflatten(jax.tree.structure(moments), in_order(state.optimizer))
        weights, moments = jax.device_put((weights, moments), self.devices.replicated)

        def record(pace: dict[str, float]) -> None:
            kept = (
                jax.device_put(state.best, self.devices.replicated) if self.model.most_runs and state.best else weights
            )
            held_out = float(np.mean([float(score(kept, batch)[1]) for batch in objective.held_out]))
            state.weights, state.optimizer = jax.device_get(weights), numbered(jax.tree.leaves(moments))
            if held_out < state.best_score and not self.model.most_runs:
                state.best, state.best_score = state.weights, held_out
            self._save(held_out, pace)

        def look() -> None:
            held_out = float(score(state.average, objective.held_out[0])[0])
            if held_out < state.best_score:
                state.best, state.best_score = state.average, held_out
            else:
                state.stalls += 1

        record({})
        loss: Array | float = 0.0
        losses: list[float] = []  # since the last entry of the log
        first_step = state.step
        saved_at = stepped_at = time.monotonic()
        while state.progress < 1:
            batch = objective.batch(state.step)  # simulated while the previous step is still running
            self._require_finite(loss)
            losses += [float(loss)] * (state.step > first_step)
            rate = np.float32(self.recipe.learning_rate * schedule(state.progress, state.step))
            weights, moments, loss = step(weights, moments, batch, rate)
            state.step += 1
            now = time.monotonic()
            compiled_now = state.step == first_step + 1  # that step's time says nothing of the others'
            state.progress = self._advance(0.0 if compiled_now else now - stepped_at)
            if self.model.most_runs:
                state.average = _averaged(state.average, jax.device_get(weights), state.step)
                if state.step % LOOK_STEPS == 0 or state.progress >= 1:
                    look()
            state.progress = max(state.progress, state.stalls / MOST_STALLS)
            stepped_at = now
            if now - saved_at > SAVE_SECONDS or state.progress >= 1:
                self._require_finite(loss + sum(np.sum(value) for value in jax.device_get(weights).values()))
                speed = (len(losses) + 1) * self.recipe.batch_size / (now - saved_at)
                pace = {
                    "training_loss": np.mean([*losses, float(loss)]),
                    "learning_rate": rate,
                    "simulations_per_second": speed,
                }
                record({name: float(f"{value:.5g}") for name, value in pace.items()})
                saved_at, losses = time.monotonic(), []
            elif state.step % REPORT_STEPS == 0:
                self.report({"stage": STAGES[state.stage], "progress": state.progress})
        chosen = state.best if self.model.most_runs else state.weights
        self.state = RunState(state.run, state.stage + 1, finished=state.finished | objective.pruned(chosen))

    def _require_finite(self, loss: Any) -> None:
        if not np.isfinite(loss):
            raise TrainingError(
                "The loss is not finite: the optimiser diverged, or the simulator gave values that overflow. "
                f"Lower learning_rate from {self.recipe.learning_rate:g}, or narrow the ranges."
            )

    def _save(self, held_out: float, pace: dict[str, float]) -> None:
        state = self.state
        state.seconds = self._seconds()
        entry = {"stage": STAGES[state.stage], "step": state.step, "progress": round(state.progress, 4)}
        entry |= {"seconds": round(state.seconds, 1), "held_out_loss": round(held_out, 4)} | pace
        if self.folder is not None:
            state.save(self.folder)
            with (self.folder / LOG).open("a") as log:
                log.write(json.dumps(entry) + "\n")
        self.report(entry)
