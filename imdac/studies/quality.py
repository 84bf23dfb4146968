"""The quality card of a trained emulator: its audit first, then recovery and the calibration of the flow."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtrc

from emulators.atomic import write_atomically
from emulators.summarizers.emulator import Emulator
from imdac.output.tables import Table
from imdac.studies.audit import falls_short
from imdac.studies.certification import LEVEL, Finding

BLOCKS, DRAWS = 600, 99
POOR_RECOVERY = 0.3
"""A rank correlation between estimate and truth below this says that the data hardly tell the parameter."""


def _worst(emulator: Emulator, findings: list[Finding]) -> dict[str, Any]:
    """Return the lowest coverage of all the audits, and where it was found."""
    layout, found = min(findings, key=lambda finding: finding.search.coverage.min())
    index, last = found.coverage.argmin(), found.trials[-1]
    return {
        "lowest": float(found.coverage[index]),
        "target": found.names[found.chosen[index]],
        "at": {name: float(value) for name, value in emulator.model.space.to_parameters(last.thetas[index]).items()},
        "n": int(layout.sizes.sum()),
        "replicates": last.replicates,
        "short": bool(falls_short(found.coverage[index], LEVEL, last.replicates)),
    }


def _verdict(emulator: Emulator, worst: dict[str, Any]) -> list[str]:
    values = [
        f"{name} = {value:.3g}" for name, value in worst["at"].items() if name not in emulator.model.space.equivariant
    ]
    values.insert(0, f"n = {worst['n']}")
    error = np.sqrt(LEVEL * (1 - LEVEL) / worst["replicates"])
    return [
        f"The intervals {'fall short of' if worst['short'] else 'hold'} their level. At the worst place that the audit "
        f"found, 90% intervals covered {worst['lowest']:.1%} (give or take {error:.1%}).",
        f"That was for {worst['target']}, with {', '.join(values)}.",
    ]


def quality_card(emulator: Emulator, findings: list[Finding], folder: Path | None) -> Table:
    """Measure the emulator on fresh simulations; write quality.json and quality.png if there is a folder."""
    model, rng = emulator.model, np.random.default_rng([emulator.manifest["seed"], 5])
    size = int(np.sqrt(np.prod(emulator.block_sizes)))
    theta = model.space.standard_theta(model.training_settings(rng, BLOCKS)[:, : len(model.space.ranges)])
    theta[:, : model.space.n_equivariant] = (
        rng.uniform(-1, 1, (BLOCKS, model.space.n_equivariant)) * [2, 1][: model.space.n_equivariant]
    )
    covariates = model.training_covariates(rng, [size])[0]
    blocks = model.simulate(rng, theta, size, covariates)
    truth, estimate = (
        model.space.to_parameters(theta),
        model.space.to_parameters(emulator.summarize(blocks, covariates)[0]),
    )
    draws = model.space.to_parameters(emulator.sample(blocks, covariates, DRAWS, rng))
    ranks = {name: ((draws[name] < truth[name][:, None]).sum(axis=1) + 0.5) / (DRAWS + 1) for name in truth}
    searches, worst = [finding.search for finding in findings], _worst(emulator, findings)
    verdict = _verdict(emulator, worst)

    card: dict[str, Any] = {}
    for column, name in enumerate(truth):
        counts = np.histogram(ranks[name], np.linspace(0, 1, 11))[0]
        order = [np.argsort(np.argsort(values[name])) for values in (truth, estimate)]
        card[name] = {
            "rank_correlation": round(float(np.corrcoef(np.array(order)).flat[1]), 3),
            "flow_calibration_pvalue": float(f"{chdtrc(9, counts.var() / counts.mean() * 10):.2g}"),
            "mean_coverage": round(float(np.mean([each.trials[0].coverage[:, column].mean() for each in searches])), 3),
            "lowest_coverage": round(float(min(each.trials[-1].coverage[:, column].min() for each in searches)), 3),
        }
    if folder is not None:
        from imdac.output.plots import figures
        from imdac.studies import plots

        record = {"format": "imdac-quality", "version": 1, "block_size": size, "level": LEVEL}
        record |= {"audit": worst, "parameters": card}
        write_atomically(folder / "quality.json", json.dumps(record, indent=1) + "\n")
        figures.finish(
            plots.quality_card(verdict, model, theta, estimate, ranks, searches, LEVEL), folder / "quality.png"
        )
    rows = [["parameter", "recovery (rank correlation)", "flow calibration p", "mean coverage", "lowest"]]
    rows += [[name, *(f"{value:g}" for value in entry.values())] for name, entry in card.items()]
    poor = [name for name, entry in card.items() if entry["rank_correlation"] < POOR_RECOVERY]
    notes = [
        f"{name} is barely recovered from {size} points, so expect long intervals. Is it identified?" for name in poor
    ]
    if worst["short"]:
        notes.insert(0, f"{' '.join(verdict)} Fits near there will say so. Train for longer, or narrow the ranges.")
    return Table([*verdict, f"Recovery by the {model.name} emulator, from blocks of {size}:"], rows, notes)
