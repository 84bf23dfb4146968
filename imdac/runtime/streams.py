"""Random streams. Each belongs to a purpose, so that no result depends on what else was drawn, or where."""

import numpy as np

STREAMS = (
    "shuffle",
    "null",
    "anchor",
    "combiner",
    "many blocks",
    "checks",
    "coverage",
    "agreement",
    "pilot",
    "audit",
    "jackknife",
    "tails",
    "prediction",
    "limits",
    "hypothesis",
    "pool",
    "stand-in",
)
"""A purpose is known by its place here, so add new ones at the end."""
_PACKAGE_KEY = 7919
"""Any number would do. It keeps these streams apart from those that a user spawns from the same seed."""


def stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """Return a generator that is independent of every other purpose and index, and of `default_rng(seed)`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_PACKAGE_KEY, STREAMS.index(purpose), *index)))
