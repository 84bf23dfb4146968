"""The last stage of training: learn the whole-range null, audit it, and record where it gives way."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from emulators.networks.learned_null import Place, StoredNull
from emulators.summarizers.emulator import Emulator
from emulators.summarizers.layout import Layout
from imdac.engine.choice import FEW_BLOCKS, by_modes
from imdac.engine.learned.stored import design_of, is_unequal, usual_layout
from imdac.engine.options import Options
from imdac.runtime import parallel
from imdac.studies import search, whole_range
from imdac.studies.audit import falls_short
from imdac.studies.search import Auditor, Search
from imdac.studies.settings import study_layout

LEVEL = 0.9
FEWEST_SIMULATIONS = 60_000
"""With fewer, a null over every layout is worse than the one that a fit would learn for its own."""
MANY_SIMULATIONS = 1_000_000
"""With this many it gets a full audit. A budget in minutes stops here."""
SIMULATING_SHARE = 0.5
"""The share of the time that goes to the null's simulations; its regression and the audits take the rest."""
RETRIAL_STREAM = 100
"""Past the numbers of any search's rounds."""


class Finding(NamedTuple):
    """The audit of one layout."""

    layout: Layout
    search: Search


def _any_times(model: Model) -> bool:
    """Whether a model's blocks hold a random choice of times, so that no layout is the usual one."""
    return isinstance(model, VaryingScale) and not model.series


def _layouts(emulator: Emulator) -> list[Layout]:
    """Return the layouts to audit: with covariates, the model's own; or else the smallest, and two larger ones."""
    model, (least, largest) = emulator.model, emulator.block_sizes
    if model.covariates is not None or model.size or _any_times(model):
        return [study_layout(emulator, None, None, None, None, 0)]
    smallest = max(least, model.min_observations)
    return [usual_layout(model, np.array(sizes)) for sizes in ([smallest], [(least + largest) // 2], [largest] * 2)]


def _places(finding: Finding, n_equivariant: int) -> dict[int, Place]:
    """Return the finalists that fell short, by their index."""
    last, n = finding.search.trials[-1], int(finding.layout.sizes.sum())
    return {
        index: Place(theta[n_equivariant:].tolist(), n, float(coverage), is_unequal(finding.layout))
        for index, (theta, coverage) in enumerate(zip(last.thetas, finding.search.coverage))
        if falls_short(coverage, LEVEL, last.replicates)
    }


def _learn(emulator: Emulator, simulations: int | None, seconds: float, report: Callable[[float], None]) -> StoredNull:
    """Learn the null from this many data sets or, if that is None, from as many as the time allows."""
    model, started = emulator.model, time.monotonic()
    too_few = simulations is not None and simulations < FEWEST_SIMULATIONS
    design = _layouts(emulator)[0] if model.covariates is not None or model.size else None
    too_large = design is not None and len(design) > FEW_BLOCKS
    if (
        (emulator.combiner is None and not model.size)
        or _any_times(model)
        or not model.space.ranges
        or too_few
        or too_large
    ):
        return StoredNull()

    def progress(count: int) -> float:
        timed = max((time.monotonic() - started) / (seconds + 1e-9), count / MANY_SIMULATIONS)
        share = count / simulations if simulations else timed
        report(min(share, 1))
        return share

    count, nulls = whole_range.learn(emulator, design or FEW_BLOCKS, emulator.manifest["seed"], progress)
    if count < FEWEST_SIMULATIONS:
        return StoredNull()
    simulator = None if isinstance(model, BuiltIn) else model.identity
    return StoredNull(nulls, count, FEW_BLOCKS, None if design is None else design_of(model, design), simulator)


def _with_local_nulls(auditor: Auditor, finding: Finding, null: StoredNull) -> Finding:
    """Try a local null at each place that fell short. Where it does better, fits will learn one.

    The better of two noisy figures is too high, so the choice is then measured on data sets that had no part in it.
    """
    last, first = finding.search.trials[-1], auditor.summarizer.model.space.n_equivariant
    coverage = last.coverage.copy()
    for index, place in _places(finding, first).items():
        null.weak.append(place)
        local = auditor.measure(last.thetas[[index]], last.replicates, RETRIAL_STREAM + index).coverage[0]
        if local.min() <= coverage[index].min():
            null.weak.pop()
        coverage[index] = auditor.measure(last.thetas[[index]], last.replicates, 2 * RETRIAL_STREAM + index).coverage[0]
    trials = [*finding.search.trials[:-1], last._replace(coverage=coverage)]
    return Finding(finding.layout, Search(finding.search.names, trials, coverage.argmin(axis=1)))


def certify(
    emulator: Emulator, simulations: int | None, seconds: float, report: Callable[[float], None]
) -> list[Finding]:
    """Give the emulator its null, and return the audits of the way that fits will then take.

    Under a budget in `seconds`, further layouts and local nulls are tried only while there is time.
    """
    model, findings = emulator.model, list[Finding]()
    deadline = time.monotonic() + (seconds or np.inf)
    with parallel.using(None):
        emulator.null = null = _learn(emulator, simulations, SIMULATING_SHARE * seconds, report)
        rounds = search.FULL if (simulations or 0) >= MANY_SIMULATIONS else search.REDUCED
        for layout in _layouts(emulator):
            auditor = Auditor(emulator, layout, Options(), LEVEL, search.usual_targets(model))
            # Streams apart from those of `imdac.audit`, which would otherwise meet the data that chose these places.
            finding = Finding(layout, auditor.search(rounds, number=1))
            can_narrow = null.nulls and not by_modes(emulator, layout, Options())
            if can_narrow and _places(finding, model.space.n_equivariant) and time.monotonic() < deadline:
                finding = _with_local_nulls(auditor, finding, null)
            null.short += _places(finding, model.space.n_equivariant).values()
            findings.append(finding)
            if time.monotonic() > deadline:
                break
    return findings


def record_shortfalls(emulator: Emulator, layout: Layout, rounds: search.Rounds, box: Array | None) -> list[Place]:
    """Audit one more layout, in a box of shapes (2, d) or everywhere.

    What falls short replaces all that the null records for this number of observations.
    """
    assert emulator.null is not None
    auditor = Auditor(emulator, layout, Options(), LEVEL, search.usual_targets(emulator.model))
    with parallel.using(None):
        places = list(
            _places(Finding(layout, auditor.search(rounds, box, number=2)), emulator.model.space.n_equivariant).values()
        )
    null = emulator.null
    null.short = [place for place in null.short if place.n != layout.sizes.sum()] + places
    return places
