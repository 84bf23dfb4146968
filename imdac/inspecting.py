"""Checkpoints of one model side by side, for `imdac inspect`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emulators.densities.emulator import LikelihoodEmulator
from emulators.errors import InputError
from emulators.simulators.absent import AbsentSimulator
from emulators.simulators.failures import finite_rows
from emulators.simulators.simulator import Simulator
from emulators.summarizers.emulator import Emulator
from imdac import catalog, studying
from imdac.engine.options import checked_seed
from imdac.output.tables import Table
from imdac.runtime.streams import stream

LEVEL, POINTS, BLOCKS, SIZE = 0.9, 12, 2000, 100
"""Coverage is measured at this level and at so many true values. The score is of so many data sets, of this size unless
another is given."""
Trained = Emulator | LikelihoodEmulator


class Inspection(NamedTuple):
    """The size of the simulated data sets, what was found of each checkpoint, and any notes."""

    n: int
    checkpoints: dict[str, dict[str, Any]]
    notes: list[str]


def _score(emulator: Trained, n: int, seed: int) -> float:
    """Return the mean log density of fresh observations; or, for blocks, that of the truth under their summaries."""
    model, rng = emulator.model, stream(seed, "coverage", 0, 0)
    thetas, covariates = (
        model.space.standard_theta(model.space.random_shapes(rng, BLOCKS)),
        model.training_covariates(rng, [n])[0],
    )
    ran = finite_rows(data := model.simulate(rng, thetas, n, covariates))
    truth = model.space.to_parameters(thetas[ran])
    if isinstance(emulator, LikelihoodEmulator):
        found = emulator.log_density(data[ran], **{name: values[:, None] for name, values in truth.items()})
        return float(found[np.isfinite(found)].mean())
    estimates, information = emulator.summarize(data[ran], covariates)
    errors = estimates - thetas[ran]
    squares = np.einsum("mi,mij,mj->m", errors, information, errors)
    return float(np.nanmean(np.linalg.slogdet(information / (2 * np.pi))[1] - squares) / 2)


def _measured(emulator: Trained, n: int, replicates: int, seed: int) -> dict[str, Any]:
    table = studying.coverage(emulator, POINTS, n=n, levels=[LEVEL], replicates=replicates, seed=seed).table
    valid = table[table.method == "valid"]
    lengths = {name: float(valid.length[valid.target == name].median()) for name in emulator.model.space.features}
    block = n if isinstance(emulator, LikelihoodEmulator) else int(np.clip(n, *emulator.block_sizes))
    return {
        "held_out_score": _score(emulator, block, seed),
        "lowest_coverage": float(valid.coverage.min()),
        "lengths": lengths,
    }


def inspected(
    folders: Sequence[Path],
    simulator: Simulator | None,
    n: int | None = None,
    replicates: int = 400,
    seed: int | None = None,
) -> Inspection:
    """Load some checkpoints, and measure each at the same true values, with the same random numbers."""
    emulators = {str(folder): catalog.load_emulator(Path(folder), simulator) for folder in folders}
    models = [each.model for each in emulators.values()]
    if len({(each.name, *each.space.features, each.space.box.tobytes(), each.size) for each in models}) > 1:
        raise InputError("These checkpoints are not of one model, with the same ranges and size. Inspect them apart.")
    recipes, n = [each.manifest["recipe"] for each in emulators.values()], n or models[0].size or SIZE
    differing = [
        name
        for name in dict.fromkeys(key for each in recipes for key in each)
        if len({repr(each.get(name)) for each in recipes}) > 1
    ]
    found, is_absent = {}, isinstance(models[0], AbsentSimulator)
    for (name, emulator), recipe in zip(emulators.items(), recipes):
        found[name] = {
            "settings": {key: recipe.get(key) for key in differing},
            "device": emulator.manifest.get("device"),
        }
        found[name] |= {"seconds": emulator.manifest["training_seconds"]}
        found[name] |= {} if is_absent else _measured(emulator, n, replicates, checked_seed(seed))
    notes = ["The scores, coverage and lengths need the simulator. Pass it, with --model file.py:name."] * is_absent
    if len(set(map(type, emulators.values()))) > 1:
        notes.append("A block emulator's score cannot be compared with a likelihood's. Their true values are the same.")
    return Inspection(n, found, notes)


def as_table(found: Inspection) -> Table:
    """Return a column for each checkpoint."""
    columns = []
    for own in found.checkpoints.values():
        cells = {name: str(value) for name, value in own["settings"].items()}
        cells |= {"device": own["device"] or "not recorded", "seconds": f"{own['seconds']:.0f}"}
        if "lengths" in own:
            cells |= {
                "held-out score": f"{own['held_out_score']:.3f}",
                "lowest coverage": f"{own['lowest_coverage']:.1%}",
            }
            cells |= {f"length of {name}": f"{length:.4g}" for name, length in own["lengths"].items()}
        columns.append(cells)
    rows = [["checkpoint", *found.checkpoints], *([name, *(cells[name] for cells in columns)] for name in columns[0])]
    heading = [
        f"{100 * LEVEL:g}% intervals from n = {found.n}, at {POINTS} true values. A higher score is better.",
        "The lowest of many noisy figures understates coverage by a few points: imdac audit measures it without bias.",
    ]
    return Table(heading[: 2 * ("lowest coverage" in columns[0])], rows, found.notes)
