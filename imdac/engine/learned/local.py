"""Nulls that are learned on demand, over a box around the data, and then cached."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emulators.arrays import Array, digest
from emulators.models.space import ParameterSpace
from emulators.networks import null_arrays
from emulators.networks.learned_null import LearnedNull, Margin, Null, axes_of
from imdac.engine.learned import boxes, cache, learning, margin
from imdac.engine.learned.simulation import Pipeline, SimulatedRankings, Source
from imdac.engine.learned.statistic import Sample, sample_of
from imdac.engine.ranking import fixing
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.fixing import Fixed
from imdac.engine.ranking.targets import Profile, Target, standard_targets
from imdac.runtime import parallel
from imdac.runtime.streams import stream

REPLICATES, HELD_OUT_SHARE = 96, 1 / 6
SHAPES_PER_AXIS, MOST_SHAPES = 16, 64
"""A null's error is measured on REPLICATES new data sets at each of some shapes: as many as add this share to its
simulations, but at least so many for each axis, and at most so many."""
NAMING_POINTS = 4096
"""A user's function has no name, so the cache knows it by its values at this many thetas."""
STORAGE = cache.Storage(null_arrays.to_arrays, null_arrays.from_arrays)


def held_out_shapes(space: ParameterSpace, count: int) -> int:
    """Return the number of shapes at which the error of a null from `count` simulations is measured."""
    wanted = max(HELD_OUT_SHARE * count / REPLICATES, SHAPES_PER_AXIS * max(len(space.ranges), 1))
    return int(min(wanted, MOST_SHAPES))


@dataclass(frozen=True, eq=False)
class NullLearner(ABC):
    """Learns the null of any target over one box (2, p). All targets learn from the same simulations."""

    pipeline: Pipeline
    box: Array
    fixed: Fixed

    @property
    def space(self) -> ParameterSpace:
        """The model's parameters."""
        return self.pipeline.summarizer.model.space

    @property
    @abstractmethod
    def _key(self) -> tuple[Any, ...]:
        """What decides the simulations, beside the pipeline."""

    @abstractmethod
    def _simulations(self) -> SimulatedRankings:
        """Return the data sets to learn from."""

    @abstractmethod
    def _regress(self, rng: np.random.Generator, targets: Sequence[Target], box: Array, sample: Sample) -> LearnedNull:
        """Learn a null that varies over a box, and measure its error."""

    def standard(self) -> Null:
        """Return the one null of all the standard targets."""
        return self._cached("standard", standard_targets(self.pipeline.summarizer.model), self.box)

    def null_of(self, target: Target, ranking: Ranking) -> Null:
        """Return another target's null. If that depends on the data's units, it is learned around the ranking's."""
        box, name = boxes.with_units(target, self.box, ranking), target.key
        if name is None and isinstance(target, Profile):
            name = digest(target.values_at(self._naming_points(box)))
        return self._cached(name, [target], box)

    def _naming_points(self, box: Array) -> Array:
        """Return thetas in the box and beyond it, in many units."""
        rng, first = np.random.default_rng(0), self.space.n_equivariant
        thetas = rng.uniform(box[0], box[1], (NAMING_POINTS, self.space.n_parameters))
        thetas[::2, first:] = self.space.random_shapes(rng, NAMING_POINTS // 2)
        thetas[:, :first] *= rng.uniform(0.5, 1.5, (NAMING_POINTS, first))
        thetas[1::4, :first] += rng.random((NAMING_POINTS // 4, first))
        return thetas

    def _cached(self, name: str | None, targets: Sequence[Target], box: Array) -> Null:
        with parallel.using(None):
            key = (*self._key, name, digest(box), *dict(self.fixed))
            return self.pipeline.cached(key, partial(self._learn, targets, box), STORAGE)

    def _learn(self, targets: Sequence[Target], box: Array) -> Null:
        rng = stream(self.pipeline.seed, "null", boxes.stream_number(box), 2)
        sample = self._sample(rng, targets, box, self._simulations())
        if not len(axes_of(box)):
            return learning.monte_carlo_null(sample.distances)
        return self._regress(rng, targets, box, sample)

    def _sample(
        self,
        rng: np.random.Generator,
        targets: Sequence[Target],
        box: Array,
        found: SimulatedRankings,
        repeats: int = 1,
    ) -> Sample:
        """Rank simulations, of which each `repeats` in turn have the same theta."""
        return self._ranked(targets, box, found, self._units(rng, box, found, repeats))

    def _units(self, rng: np.random.Generator, box: Array, found: SimulatedRankings, repeats: int) -> Array | None:
        """If the box has a width along the units, return random ones (N, p) for each group of `repeats`."""
        if np.array_equal(box, self.box):
            return None
        return rng.uniform(box[0], box[1], found.theta[::repeats].shape).repeat(repeats, axis=0)

    def _ranked(self, targets: Sequence[Target], box: Array, found: SimulatedRankings, units: Array | None) -> Sample:
        return sample_of(targets, box, found.conditioned(self.space, self.fixed), units)


@dataclass(frozen=True, eq=False)
class LocalLearner(NullLearner):
    """Learns from about `count` new simulations."""

    source: Source
    count: int

    @property
    def _fixed_shapes(self) -> Fixed:
        return [(name, value) for name, value in self.fixed if name in self.space.ranges]

    @property
    def _key(self) -> tuple[Any, ...]:
        return digest(self.box), self.source.per_shape, self.count, *self._fixed_shapes

    def _stream_name(self, *index: int) -> tuple:
        return self.pipeline.seed, "null", boxes.stream_number(self.box), *index

    def _simulate_at(self, shapes: Array, round_: int) -> SimulatedRankings:
        shapes = fixing.at_fixed_values(self.space, self.fixed, self.box, shapes)
        return self.source.simulate(self._stream_name(round_), shapes)

    def _simulations(self) -> SimulatedRankings:
        return self.pipeline.cached((*self._key, "simulations"), self._simulate)  # large, so in memory only

    def _simulate(self) -> SimulatedRankings:
        """Simulate evenly over the box, and then as much again where a rough null changes fast."""
        rng, n_shapes = stream(*self._stream_name()), self.count // self.source.per_shape
        if not self.space.ranges:
            return self._simulate_at(np.zeros((n_shapes, 0)), 0)
        even = self._simulate_at(boxes.draw_shapes(self.space, rng, self.box, n_shapes - n_shapes // 2), 0)
        targets = [each for each in standard_targets(self.pipeline.summarizer.model) if each.n_columns == 1]
        sample = sample_of(targets, self.box, even)
        _, rough = learning.learn_centring(rng, targets, self.box, sample, learning.octaves_for(sample))
        hard = self._simulate_at(boxes.draw_hard_shapes(self.space, rng, rough, np.zeros(0), n_shapes // 2), 1)
        return even.stacked_with([hard])

    def _simulate_held_out(self) -> SimulatedRankings:
        rng, box = stream(*self._stream_name(3)), boxes.without_padding(self.space, self.box)
        shapes = boxes.draw_shapes(self.space, rng, box, held_out_shapes(self.space, self.count))
        return self._simulate_at(np.repeat(shapes, REPLICATES // self.source.per_shape, axis=0), 3)

    def _regress(self, rng: np.random.Generator, targets: Sequence[Target], box: Array, sample: Sample) -> LearnedNull:
        null = learning.learn_null(rng, targets, box, sample)
        held_out = self.pipeline.cached((*self._key, "held out"), self._simulate_held_out)
        errors = margin.held_out_errors(
            null, targets, self._sample(rng, targets, box, held_out, REPLICATES), REPLICATES
        )
        free_axes = max(len(axes_of(box)) - len(self._fixed_shapes), 1)
        return replace(null, margin=Margin(free_axes, len(sample.truth), margin.root_mean_square(errors, targets)))
