"""The quality card of a trained emulator: recovery, calibration of the flow, and coverage."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtrc

from emulators.atomic import write_atomically
from emulators.summarizers.emulator import Emulator
from imdac.engine.options import Options
from imdac.output.tables import Table
from imdac.studies.coverage import run_study
from imdac.studies.settings import spread_values, study_layout

BLOCKS, DRAWS = 600, 99
POINTS, REPLICATES, LEVEL = 8, 400, 0.9


def quality_card(emulator: Emulator, folder: Path | None) -> Table:
    """Measure the emulator on fresh simulations; write quality.json and quality.png if there is a folder."""
    model, rng = emulator.model, np.random.default_rng([emulator.manifest["seed"], 5])
    size = int(np.sqrt(np.prod(emulator.block_sizes)))
    low, high = model.training_bounds[:, model.n_equivariant :]
    theta = model.standard(rng.uniform(low, high, (BLOCKS, len(low))))
    theta[:, : model.n_equivariant] = rng.uniform(-1, 1, (BLOCKS, model.n_equivariant)) * [2, 1][: model.n_equivariant]
    covariates = model.training_covariates(rng, [size])[0]
    blocks = model.simulate(rng, theta, size, covariates)
    truth, estimate = model.to_parameters(theta), model.to_parameters(emulator.summarize(blocks, covariates)[0])
    draws = model.to_parameters(emulator.sample(blocks, covariates, DRAWS, rng))
    ranks = {name: ((draws[name] < truth[name][:, None]).sum(axis=1) + 0.5) / (DRAWS + 1) for name in truth}
    options = Options(simulations=400)
    layout = study_layout(emulator, [size] * 2, None, None, None, options.seed)
    study = run_study(emulator, layout, options, spread_values(model, POINTS, options.seed), [LEVEL], REPLICATES)
    valid = study.table[study.table.method == "valid"].groupby("target").coverage

    card: dict[str, Any] = {}
    for name in truth:
        counts = np.histogram(ranks[name], np.linspace(0, 1, 11))[0]
        order = [np.argsort(np.argsort(values[name])) for values in (truth, estimate)]
        card[name] = {
            "rank_correlation": round(float(np.corrcoef(np.array(order)).flat[1]), 3),
            "flow_calibration_pvalue": float(f"{chdtrc(9, counts.var() / counts.mean() * 10):.2g}"),
            "mean_coverage": round(valid.mean()[name], 3),
            "lowest_coverage": round(valid.min()[name], 3),
        }
    if folder is not None:
        from imdac.output.plots import figures
        from imdac.studies import plots

        record = {"format": "imdac-quality", "version": 1, "block_size": size, "level": LEVEL, "parameters": card}
        write_atomically(folder / "quality.json", json.dumps(record, indent=1) + "\n")
        figures.finish(plots.quality_card(truth, estimate, ranks, study.contours), folder / "quality.png")
    rows = [["parameter", "recovery (rank correlation)", "flow calibration p", "90% coverage", "lowest"]]
    rows += [[name, *(f"{value:g}" for value in entry.values())] for name, entry in card.items()]
    poor = [name for name, entry in card.items() if entry["rank_correlation"] < 0.3]
    notes = [
        f"{name} is barely recovered from {size} points, so expect long intervals. Is it identified?" for name in poor
    ]
    return Table([f"Quality of the {model.name} emulator, on blocks of {size}"], rows, notes)
