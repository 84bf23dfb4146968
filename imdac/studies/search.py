"""The search for the lowest coverage: many values cheaply, more effort near the worst, and a last, fresh measure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.calibration import Calibration
from imdac.engine.learned import boxes
from imdac.engine.learned.running_time import warn_if_slow
from imdac.engine.learned.simulation import cost, require_affordable
from imdac.engine.options import Options
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile, ScaleCurve, Target, column_slices, joint, named
from imdac.runtime import parallel, progress
from imdac.runtime.streams import stream
from imdac.studies import data_sets

Rounds = Sequence[tuple[int, int]]
"""For each round, the number of true values and the data sets at each. The last round's figures are the result."""

FULL: Rounds = ((200, 200), (64, 600), (16, 2000), (4, 10_000))
FEW_VALUES: Rounds = ((12, 250), (4, 1000), (2, 10_000))
"""For many blocks, where each true value needs several calibrations of its own, and each data set is dear."""
BY_LIKELIHOOD: Rounds = ((30, 200), (10, 800), (3, 6000))
"""For a fit by the likelihood, where each data set takes simulations of its own."""
REDUCED: Rounds = ((60, 150), (16, 500), (4, 2500))
"""The quality card's. It finds a coverage a few points short, and not one that is a single point short."""
SURVEY: Rounds = ((700, 100), (240, 400), (80, 1200), (36, 4000))
"""For mapping all of a shipped checkpoint's holes, and not just finding the deepest."""
NUMBERS_PER_PASS = 1e7
"""Bounds the memory that block summaries take."""
MEASURABLE = 0.5
"""Failed runs are no data sets. A value with less than this share of its runs left is passed over."""
AT_AN_END = 0.5
"""The share of coordinates that are put at an end of their range, in a third of the first round's values."""
NEIGHBOURHOOD = 0.06
"""The second round also tries values this share of each range away from the worst."""


class Trial(NamedTuple):
    """One round: its true values (m, p), each target's coverage there (m, targets), and the data sets at each."""

    thetas: Array
    coverage: Array
    replicates: int


class Search(NamedTuple):
    """The targets' names, every round, and for each of the last round's values the target that it was chosen for."""

    names: list[str]
    trials: list[Trial]
    chosen: Array

    @property
    def coverage(self) -> Array:
        """The finalists' coverage, on data sets that had no part in choosing them."""
        return self.trials[-1].coverage[np.arange(len(self.chosen)), self.chosen]


def usual_targets(model: Model) -> dict[str, Target]:
    """Return what every fit answers: each parameter, all of them together, and any scale curve and its band."""
    usual: dict[str, Target] = {name: named(model.space, [name]) for name in model.space.features}
    if model.space.n_parameters > 1:
        usual["joint"] = joint(model.space)
    if isinstance(model, VaryingScale):
        usual |= {"scale curve": ScaleCurve(model, False), "band": ScaleCurve(model, True)}
    return usual


def _contour_at_truth(target: Target, ranking: Ranking, calibration: Calibration, theta: Array) -> Array:
    """Return the contour (r, columns) at each data set's own theta (r, p)."""
    if isinstance(target, Profile):
        with np.errstate(all="ignore"):
            return calibration.contour(target, ranking, target.values_at(theta)[:, None])
    distance = ranking.distance_to_truth(target, theta)
    where = np.broadcast_to(np.linspace(0, 1, target.n_columns), distance.shape)
    return calibration.null(target, ranking).contour(distance, where)


def covered(target: Target, ranking: Ranking, calibration: Calibration, theta: Array, level: float) -> Array:
    """Return whether each confidence set (r, columns) holds the truth. Most do so by the law's quick lower bound."""
    quick, least = calibration.lower_bound(), 1 - level + 1e-12
    holds = _contour_at_truth(target, ranking, quick, theta) > least
    if quick is not calibration and len(rows := np.flatnonzero(~holds.all(axis=1))):
        holds[rows] = _contour_at_truth(target, ranking.take(rows), calibration, theta[rows]) > least
    return holds


class Auditor(NamedTuple):
    """Measures coverage at one level, through the functions that a fit uses."""

    summarizer: Summarizer
    layout: Layout
    options: Options
    level: float
    targets: dict[str, Target]

    @property
    def names(self) -> list[str]:
        """A name for each column of each target."""
        return [
            name if target.n_columns == 1 else f"log scale at {position:.2f}"
            for name, target in self.targets.items()
            for position in np.linspace(0, 1, target.n_columns)
        ]

    def measure(self, thetas: Array, replicates: int, number: int) -> Trial:
        """Simulate at each theta (m, p), from streams of this number. A data set that gets no answer is a miss."""
        summarizer, layout = self.summarizer, self.layout
        which = np.repeat(np.arange(len(thetas)), replicates)
        runs = np.zeros((len(thetas), 1))
        hits, step = (
            np.zeros((len(thetas), len(self.names))),
            max(1, int(NUMBERS_PER_PASS / data_sets.numbers_in_one(summarizer, layout))),
        )
        for start in range(0, len(which), step):
            points = which[start : start + step]
            name = (self.options.seed, "audit", number, start)
            simulated = data_sets.simulate(summarizer, layout, self.options, thetas[points], name, self.level)
            np.add.at(runs, points[simulated.ran], 1)
            for rows, ranking, calibration in simulated.validify(np.arange(len(points))):
                at = points[rows]
                calibration.require_level(self.level)
                in_threads = calibration.tabulated and len(rows) > 500
                tasks = [(target, ranking, calibration, thetas[at], self.level) for target in self.targets.values()]
                outcomes = parallel.run(covered, tasks, threads=in_threads, local=True)
                np.add.at(hits, at, np.hstack(list(outcomes)))
        return Trial(thetas, np.where(runs < MEASURABLE * replicates, 1, hits / np.maximum(runs, 1)), replicates)

    def measure_finalists(self, thetas: Array, chosen: Array, replicates: int, number: int) -> Trial:
        """Do so. By the likelihood each test is dear, so all but the target of each theta's `chosen` column are NaN."""
        if not isinstance(self.summarizer, WholeLikelihood):
            return self.measure(thetas, replicates, number)
        coverage = np.full((len(thetas), len(self.names)), np.nan)
        for (name, target), columns in zip(self.targets.items(), column_slices(list(self.targets.values()))):
            if len(rows := np.flatnonzero((columns.start <= chosen) & (chosen < columns.stop))):
                alone = self._replace(targets={name: target})
                coverage[rows, columns] = alone.measure(thetas[rows], replicates, number).coverage
        return Trial(thetas, coverage, replicates)

    def search(self, rounds: Rounds, box: Array | None = None, number: int = 0) -> Search:
        """Search a box of shapes (2, d), by default the whole range, for the lowest coverage of any target."""
        model, rng = self.summarizer.model, stream(self.options.seed, "audit", number)
        total = sum(count * replicates for count, replicates in rounds)
        require_affordable(total * cost(self.summarizer, self.layout), 0, "Audit a smaller n.")
        region = boxes.whole_box(model.space) if box is None else model.space.standard_theta(box)
        shapes = _first_shapes(model, rng, region, rounds[0][0])
        first, last = model.space.standard_theta(shapes), rounds[-1][0] * rounds[-1][1]
        work = data_sets.work_of(self.summarizer, self.layout, self.options, first, total, finalists=last)
        warn_if_slow(self.summarizer, self.layout, work, "This audit", "A smaller n is quicker.")
        trials: list[Trial] = []
        progress.current().start("Auditing")
        for index, (count, replicates) in enumerate(rounds):
            if trials:
                worst = np.argsort(trials[-1].coverage.min(axis=1), kind="stable")[:count]
                shapes, chosen = shapes[worst], trials[-1].coverage.argmin(axis=1)[worst]
            if index == 1 and len(rounds) > 2:
                shapes = _with_neighbours(model, rng, region, shapes)
            thetas, own_number = model.space.standard_theta(shapes), len(rounds) * number + index
            if index == len(rounds) - 1:
                trials.append(self.measure_finalists(thetas, chosen, replicates, own_number))
            else:
                trials.append(self.measure(thetas, replicates, own_number))
            progress.current().show("Auditing", (index + 1) / len(rounds))
        return Search(self.names, trials, chosen)


def _distinct(shapes: Array) -> Array:
    return shapes[np.sort(np.unique(shapes, axis=0, return_index=True)[1])] if shapes.shape[1] else shapes[:1]


def _first_shapes(model: Model, rng: np.random.Generator, box: Array, count: int) -> Array:
    shapes, ends = boxes.draw_shapes(model.space, rng, box, count), box[:, model.space.n_equivariant :]
    moved = (rng.random(shapes.shape) < AT_AN_END) & (np.arange(count) % 3 == 0)[:, None]
    return _distinct(
        model.space.nearest_allowed(np.where(moved, np.where(rng.random(shapes.shape) < 0.5, *ends), shapes))
    )


def _with_neighbours(model: Model, rng: np.random.Generator, box: Array, shapes: Array) -> Array:
    """Replace the best third of some shapes (m, d), which are in order, by neighbours of the worst."""
    ends, count = box[:, model.space.n_equivariant :], len(shapes) // 3
    around = shapes[np.arange(count) // 2]
    moved = np.clip(around + NEIGHBOURHOOD * np.ptp(ends, axis=0) * rng.normal(size=around.shape), *ends)
    return _distinct(np.vstack([shapes[: len(shapes) - count], model.space.nearest_allowed(moved)]))
