"""Online simulation of the combiner's training batches: sets of block summaries that share one theta."""

import copy
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import TrainingError
from emulators.learning.batches import size_ladder
from emulators.learning.recipe import Recipe
from emulators.learning.sources import Ahead, Spread
from emulators.models.protocols import VaryingScale
from emulators.networks import combiner
from emulators.networks.inputs import scaled_conditions
from emulators.simulators.failures import finite_rows, refilled
from emulators.summarizers.emulator import Emulator

BANDS = ((1, 4, 192), (5, 16, 48), (17, combiner.MAX_BLOCKS, 16))
SERIES_BANDS = ((1, 4, 96), (5, combiner.MAX_SERIES_BLOCKS, 24))
"""The least and most blocks of a data set, and how many such data sets a batch holds."""
ROUND, LAYOUTS, REUSES = 128, 8, 4
"""Summaries cost more than a step, so a round of steps draws on a few layouts and uses each in several subsets."""
UNEQUAL_SHARE = 0.3
"""The share of layouts whose blocks differ in size, as they do between sites."""


class CombinerBatches:
    """The stream of batches for the combiner."""

    def __init__(self, emulator: Emulator, recipe: Recipe, spread: Spread) -> None:
        self.emulator, self.model, self.recipe = emulator, emulator.model, recipe
        self.ladder = size_ladder(self.model, recipe).ravel()
        self.bands = SERIES_BANDS if self.model.series else BANDS
        self._round, self._data = -1, list[list[Array]]()
        self._rounds = Ahead(copy.copy(self).round, spread)  # a copy, which can travel to workers

    def round(self, number: int) -> list[list[Array]]:
        """Return the data of one round of steps."""
        rng = np.random.default_rng([self.recipe.seed, 2, number])
        return [self.band(rng, *band, ROUND) for band in self.bands]

    def __call__(self, step: int) -> dict[str, Any]:
        number, index = divmod(step, ROUND)
        if number != self._round:
            self._round, self._data = number, self._rounds(number)
        return {"bands": [[array[index::ROUND] for array in band] for band in self._data]}

    def band(self, rng: np.random.Generator, least: int, most: int, rows: int, steps: int) -> list[Array]:
        """Return shuffled blocks, shares, context, block counts and targets for `steps` batches."""
        parts = []
        for _ in range(LAYOUTS):
            n_sizes = most if rng.random() < UNEQUAL_SHARE else 1
            sizes = rng.choice(self.ladder, n_sizes) * np.ones(most, dtype=int)
            if self.model.series and isinstance(
                self.model, VaryingScale
            ):  # only all the blocks together fill the time span
                sizes = sizes[: rng.integers(least, most + 1)]
            theta, conditions, estimate, information = self._summaries(rng, sizes, rows * steps // (LAYOUTS * REUSES))
            for _ in range(REUSES):
                kept = self._subset(rng, least, len(sizes))
                pooling = combiner.describe(
                    self.model, sizes[kept], estimate[:, kept], information[:, kept], conditions
                )
                target = np.linalg.solve(pooling.root, (theta - pooling.base)[..., None])[..., 0]
                blocks = np.pad(pooling.blocks, ((0, 0), (0, most - len(kept)), (0, 0)))
                share = np.pad(pooling.share, ((0, 0), (0, most - len(kept))))
                parts.append([blocks, share, pooling.context, np.full((len(theta), 1), len(kept)), target])
        order = rng.permutation(len(parts) * len(theta))
        return [np.concatenate(arrays, dtype=np.float32)[order] for arrays in zip(*parts)]

    def _subset(self, rng: np.random.Generator, least: int, most: int) -> Array:
        """Choose blocks that could be a data set by themselves."""
        if not self.model.series:
            return rng.permutation(most)[: rng.integers(least, most + 1)]
        count = most if isinstance(self.model, VaryingScale) else rng.integers(least, most + 1)
        return rng.integers(most - count + 1) + np.arange(count)

    def _summaries(self, rng: np.random.Generator, sizes: Array, m: int) -> tuple[Array, Array, Array, Array]:
        model, d = self.model, len(self.model.space.ranges)
        settings = model.training_settings(rng, m)
        covariates = model.training_covariates(rng, sizes.tolist())
        if model.series:
            rows = None if covariates[0] is None else np.vstack([np.asarray(each) for each in covariates])
            blocks = np.split(model.draw(rng, settings, sizes.sum(), rows), np.cumsum(sizes)[:-1], axis=1)
        else:
            blocks = [model.draw(rng, settings, size, rows) for size, rows in zip(sizes.tolist(), covariates)]
        ran = np.all([finite_rows(each) for each in blocks], axis=0)
        if not ran.any():
            raise TrainingError("The simulator fails too often to give many blocks at one theta. Set combiner_steps=0.")
        settings, blocks = settings[refilled(ran)], [each[refilled(ran)] for each in blocks]
        conditions = scaled_conditions(model, settings[:, d:])
        emulator = copy.copy(self.emulator)
        emulator.conditions = conditions
        summaries = list(map(emulator.summarize, blocks, covariates))
        estimate, information = (np.stack(arrays, axis=1) for arrays in zip(*summaries))
        return model.space.standard_theta(settings[:, :d]), conditions, estimate, information
