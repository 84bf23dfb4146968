"""Audit shipped checkpoints further, and record their shortfalls: python training/audit.py [CHECKPOINT...]

Training audits three layouts, and can miss a narrow hole. This is the last step of a shipped checkpoint's recipe: it
searches the layouts where benchmarks/audits.py has found one, and keeps many finalists, so as to map each hole.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

import imdac
from emulators.arrays import Array
from emulators.networks import null_file
from imdac.studies import search
from imdac.studies.certification import record_shortfalls
from imdac.studies.settings import study_layout

CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"
WITH_GAPS = np.delete(np.arange(430), np.r_[140:185, 5:430:19][:65])
"""About a year of days, with one long gap and some scattered ones."""
FOLDED = np.array([[-5, -0.5], [5, 0.05]])
"""The values of (g, k) at and around which g-and-k's quantile function turns back."""


class Case(NamedTuple):
    """A layout, by its times or its blocks; the search's rounds; and any box of shapes that it keeps to."""

    rounds: search.Rounds
    time: Array | None = None
    blocks: list[int] | None = None
    box: Array | None = None


CASES = {
    "g-and-k": Case(((1500, 150), (400, 500), (120, 1500), (60, 4000)), blocks=[23, 61, 140], box=FOLDED),
    "g-and-k-ar": Case(search.SURVEY, np.arange(2000)),
    "stable-sv-free-alpha": Case(search.SURVEY, np.arange(945)),
    "spline-g-and-k-ar": Case(search.REDUCED, WITH_GAPS),  # each value there needs a null of its own
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="*", default=list(CASES), metavar="CHECKPOINT", help=", ".join(CASES))
    for name in parser.parse_args().checkpoints:
        emulator, (rounds, time, blocks, box) = imdac.load_emulator(CHECKPOINTS / name), CASES[name]
        assert isinstance(emulator, imdac.Emulator)
        places = record_shortfalls(emulator, study_layout(emulator, blocks, None, time, None, 0), rounds, box)
        assert emulator.null is not None
        null_file.write(CHECKPOINTS / name, emulator.null, emulator.manifest["checksum"])
        print(f"{name}: {len(places)} places fall short", *places, sep="\n  ", flush=True)
