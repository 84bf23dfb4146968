"""The last stage of training on a fixed number of runs: learn the null from some, and check it on others."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.atomic import write_atomically
from emulators.learning.sources import Parts
from emulators.models.model import Model
from emulators.networks.learned_null import Place, StoredNull
from emulators.simulators.simulator import often_tied
from emulators.simulators.table import Runs, TableModel
from emulators.summarizers.emulator import Emulator
from imdac.engine.combining.blocks import weighted_mean
from imdac.engine.learned import boxes, stored
from imdac.engine.learned.simulation import Pipeline
from imdac.engine.learned.stored_runs import StoredRunsLearner, to_stored
from imdac.engine.options import Options
from imdac.engine.validification import validify
from imdac.output.tables import Table
from imdac.runtime.streams import stream
from imdac.studies import search
from imdac.studies.certification import LEVEL
from imdac.studies.settings import study_layout

EXAMPLES, EXAMPLE_NUMBERS = 4000, 500_000
"""A table's checkpoint keeps up to this many of its runs, and this many numbers, for the checks of later fits."""
FEWEST_EXAMPLES = 200
PARTS_OF_A_RANGE = 4
DOUBT = 3.5
"""Of many parts of the ranges, one falls short if its coverage is this many standard errors below the level."""
OVERHANG = 0.13
"""Runs are drawn from ranges this much wider, and clipped. No later round can add any, so edges get a tenth each."""


def design(model: Model, rng: np.random.Generator, count: int) -> Array:
    """Draw the shapes (count, d) at which a capped simulator is run."""
    return boxes.draw_shapes(model.space, rng, boxes.whole_box(model.space), count, OVERHANG)


def examples_of(runs: Runs) -> Runs:
    """Return the runs that a table's checkpoint keeps."""
    return runs.take(slice(np.clip(EXAMPLE_NUMBERS // runs.data[0].size, FEWEST_EXAMPLES, EXAMPLES)))


def learn_null(emulator: Emulator, runs: Runs) -> StoredNull:
    """Return the whole-range null, with the simulations behind it, from which fits learn any other target's."""
    model, seed = emulator.model, emulator.manifest["seed"]
    layout = study_layout(emulator, None, None, None, None, seed)
    pipeline = Pipeline(emulator, layout, "debiased", weighted_mean, seed, (emulator.identity, seed))
    theta, discrete = model.space.standard_theta(runs.shapes), often_tied(runs.data[:16])
    ranked = to_stored(pipeline.of_data(stream(seed, "null"), theta, runs.data, discrete))
    null = StoredRunsLearner(pipeline, boxes.whole_box(model.space), (), ranked).standard()
    examples = model.examples if isinstance(model, TableModel) else None
    return StoredNull({(): null}, len(runs.data), 1, stored.design_of(model, layout), runs=ranked, examples=examples)


def _covered(emulator: Emulator, runs: Runs) -> dict[str, Array]:
    """Return, for each target, whether each run's confidence set holds its truth."""
    layout, theta = study_layout(emulator, None, None, None, None, 0), emulator.model.space.standard_theta(runs.shapes)
    targets = search.usual_targets(emulator.model)
    covered = {name: np.zeros(len(theta), dtype=bool) for name in targets}
    for rows, ranking, calibration in validify(
        emulator, layout, Options(), *emulator.summarize_rows(runs.data, layout)
    ):
        for name, target in targets.items():
            covered[name][rows] = search.covered(target, ranking, calibration, theta[rows], LEVEL)[:, 0]
    return covered


def check_null(emulator: Emulator, parts: Parts, folder: Path | None) -> Table:
    """Measure coverage in each quarter of each range, record any that fall short, and return the quality card."""
    assert emulator.null is not None
    model, shapes, covered = emulator.model, parts.check.shapes, _covered(emulator, parts.check)
    cells = [rows for column in shapes.T for rows in np.array_split(np.argsort(column), PARTS_OF_A_RANGE)]
    cells = cells or [np.arange(len(shapes))]
    error, card = float(np.sqrt(LEVEL * (1 - LEVEL) / len(cells[-1]))), dict[str, Any]()
    for name, hits in covered.items():
        worst = min(cells, key=lambda rows: hits[rows].mean())
        card[name] = {"mean_coverage": round(hits.mean(), 3), "lowest_coverage": round(hits[worst].mean(), 3)}
        if hits[worst].mean() < LEVEL - DOUBT * error:
            middle = np.median(shapes[worst[~hits[worst]]], axis=0).tolist()
            emulator.null.short.append(Place(middle, model.size or 0, float(hits[worst].mean())))
    lowest, short = min(entry["lowest_coverage"] for entry in card.values()), bool(emulator.null.short)
    highest = 1 - stored.RUNS_IN_A_TAIL / emulator.null.simulations
    if folder is not None:
        audit = {"lowest": lowest, "n": model.size, "replicates": len(cells[-1]), "short": short}
        record = {"format": "imdac-quality", "version": 1, "block_size": model.size, "level": LEVEL}
        write_atomically(
            folder / "quality.json", json.dumps(record | {"audit": audit, "parameters": card}, indent=1) + "\n"
        )

    counts = [len(part.data) for part in parts]
    heading = [
        f"The intervals {'fall short of' if short else 'hold'} their level. In the worst quarter of any range, 90% "
        f"intervals covered {lowest:.1%} (give or take {error:.1%}).",
        f"Of {sum(counts):,} runs, {counts[0] + counts[1]:,} trained, {counts[2]:,} gave the null, and "
        f"{counts[3]:,} checked it.",
        f"So many resolve levels up to {highest:.2%}, and would miss a shortfall of under {DOUBT * error:.0%}, or "
        "one in a small part of the ranges.",
    ]
    rows = [
        ["target", "mean coverage", "lowest"],
        *([name, *(f"{x:g}" for x in entry.values())] for name, entry in card.items()),
    ]
    return Table(
        heading, rows, [f"{heading[0]} Fits near there will say so. Use more runs, or narrower ranges."] * short
    )
