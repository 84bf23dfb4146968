"""Audit shipped checkpoints further, and record their shortfalls: python training/audit.py [CHECKPOINT...]

Training audits three layouts, and can miss a narrow hole. This is the last step of a shipped checkpoint's recipe: it
searches the layouts where benchmarks/audits.py has found one, and keeps many finalists, so as to map each hole.
"""

import argparse
from pathlib import Path

import numpy as np

import imdac
from emulators.networks import null_file
from imdac.studies import search
from imdac.studies.certification import record_shortfalls
from imdac.studies.settings import study_layout

CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"
WITH_GAPS = np.delete(np.arange(430), np.r_[140:185, 5:430:19][:65])
"""About a year of days, with one long gap and some scattered ones."""
CASES = {
    "g-and-k-ar": (np.arange(2000), search.SURVEY),
    "stable-sv-free-alpha": (np.arange(945), search.SURVEY),
    "spline-g-and-k-ar": (WITH_GAPS, search.REDUCED),  # each value there needs a null of its own
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="*", default=list(CASES), metavar="CHECKPOINT", help=", ".join(CASES))
    for name in parser.parse_args().checkpoints:
        emulator, (time, rounds) = imdac.load_emulator(CHECKPOINTS / name), CASES[name]
        assert isinstance(emulator, imdac.Emulator)
        places = record_shortfalls(emulator, study_layout(emulator, None, None, time, None, 0), rounds)
        assert emulator.null is not None
        null_file.write(CHECKPOINTS / name, emulator.null, emulator.manifest["checksum"])
        print(f"{name}: {len(places)} places fall short", *places, sep="\n  ", flush=True)
