"""Simulating under hypotheses, in batches. Batch j has the same random numbers wherever it is simulated."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from emulators.arrays import Array, diagonal, outer, transpose
from imdac.engine.ranking.likelihood_ratio import NUMBERS_PER_PASS, LikelihoodRatio, given
from imdac.engine.ranking.targets import Profile
from imdac.runtime import parallel
from imdac.runtime.streams import stream

BATCH = 32
"""Data sets that are drawn from one random stream."""
FOR_A_MEAN, FOR_A_VARIANCE = 6, 24
"""Where the score's moments are not known, they are measured on so many further batches, which need no estimates."""
WORTH_SHARING = 2**18
"""On fewer numbers than this, two threads spend more in waiting for each other than they gain."""
FIRST_FURTHER = 2**20
"""The number of the first such batch, which no other reaches."""


class Scores(NamedTuple):
    """Standardised efficient scores z (m, k), and what their uncorrelated units say of the mean of z'z (m,).

    That is the sum of the units' squared terms. If the data are one unit, it is zero. Where a
    formula gives that sum's mean, `surplus` (m,) is its excess over that. Elsewhere it is zero.
    """

    z: Array
    variance: Array
    surplus: Array

    @property
    def controls(self) -> Array:
        """Control variates (m, 3) whose means are zero in the usual case: the first score, and those two excesses."""
        return np.c_[self.z[:, 0], np.sum(self.z**2, axis=1) - self.variance, self.surplus]


class Procedure(Protocol):
    """What calibration at the hypothesis needs of a way to fit. Thetas are (m, p), and in the data's units."""

    @property
    def n(self) -> int:
        """The number of rows in one data set."""

    @property
    def thread_safe(self) -> bool:
        """Whether several threads may use it at once."""

    @property
    def size(self) -> int:
        """About how many numbers the work on one data set takes."""

    @property
    def is_part(self) -> bool:
        """Whether it simulates only a part of the data's rows."""

    @property
    def is_one_unit(self) -> bool:
        """Whether a data set's score is had only as a whole, and not as uncorrelated terms."""

    def simulate(self, rng: np.random.Generator, thetas: Array) -> Array:
        """Return a data set at each theta."""

    def rank(self, data: Array) -> LikelihoodRatio:
        """Estimate and rank some data sets."""

    def covariance(self, thetas: Array) -> Array:
        """Return about the covariance (m, p, p) of the estimates at these thetas."""

    def scores(self, data: Array, thetas: Array, directions: Array) -> Scores:
        """Return each data set's scores at its theta, along directions (m, k, p)."""

    def has_usual_scores(self, thetas: Array) -> Array:
        """Return whether (m,) the means of the `Scores.controls` can be taken to be zero."""


class Hypothesis(NamedTuple):
    """Some of a profile's features (k,), and the thetas (T, p) to simulate at in turn, each with its own values.

    The scores along `directions` (T, k, p) are efficient for those features, and have about unit variance.
    """

    chosen: Array
    thetas: Array
    directions: Array


def efficient_directions(covariance: Array, gradients: Array, held: Array) -> Array:
    """Return (W V W')^(-1/2) W V (m, k, p), for features with gradients W (m, k, p).

    V is the covariance (m, p, p), given the combinations `held` (j, p). A feature that those decide gets no direction.
    """
    errors = np.sqrt(diagonal(covariance))[:, None]
    gradients = np.nan_to_num(gradients * errors / np.abs(gradients * errors).max(axis=2, keepdims=True))
    correlation = np.nan_to_num(given(covariance / outer(errors[:, 0]), held * errors), posinf=0, neginf=0)
    variances, axes = np.linalg.eigh(gradients @ correlation @ transpose(gradients))
    inverse_roots = np.where(variances > 1e-10, np.abs(variances) ** -0.5, 0)
    return np.nan_to_num(inverse_roots[..., None] * transpose(axes) @ gradients @ correlation * errors)


def score_batches(procedure: Procedure) -> range:
    """Return the further batches that measure the score's moments. Independent units give its variance themselves."""
    return range(FIRST_FURTHER, FIRST_FURTHER + (FOR_A_VARIANCE if procedure.is_one_unit else FOR_A_MEAN))


class Batches(NamedTuple):
    """Simulated data sets, with each one's theta (m, p), features (m, k) and directions (m, k, p)."""

    data: Array
    thetas: Array
    chosen: Array
    directions: Array


def _drawn(procedure: Procedure, seed: int, wanted: Sequence[tuple[Hypothesis, int]]) -> Batches:
    parts = []
    for (chosen, thetas, directions), number in wanted:
        turns = (number * BATCH + np.arange(BATCH)) % len(thetas)
        data = procedure.simulate(stream(seed, "hypothesis", number), thetas[turns])
        parts.append((data, thetas[turns], np.tile(chosen, (BATCH, 1)), directions[turns]))
    return Batches(*map(np.concatenate, zip(*parts)))


def _task(
    measure: Callable[..., Array], procedure: Procedure, seed: int, wanted: Sequence[tuple[Hypothesis, int]]
) -> Array:
    with np.errstate(all="ignore"):
        found = measure(procedure, _drawn(procedure, seed, wanted))
    return found.reshape(len(wanted), BATCH, -1)


def task_count(numbers: int) -> int:
    """Return the number of tasks for work on so many numbers: one if it is small, or an even number, for two cores."""
    return 1 if numbers < WORTH_SHARING else 2 * -(-numbers // (2 * NUMBERS_PER_PASS))


def simulate(
    measure: Callable[[Procedure, Batches], Array],
    procedure: Procedure,
    seed: int,
    hypotheses: Sequence[Hypothesis],
    batches: Sequence[range],
) -> list[Array]:
    """Simulate some batches under each hypothesis, and return what is measured of each data set (m, ...).

    How the work is cut depends on its size alone, so the results are the same on any number of cores.
    """
    wanted = [(hypothesis, number) for hypothesis, own in zip(hypotheses, batches) for number in own]
    if not wanted:
        return [np.zeros((0, 0))] * len(hypotheses)
    count = min(task_count(len(wanted) * BATCH * procedure.size), len(wanted))
    tasks: list[Any] = [
        (measure, procedure, seed, [wanted[place] for place in places])
        for places in np.array_split(np.arange(len(wanted)), count)
    ]
    found = np.concatenate(
        list(parallel.run(_task, tasks, threads=procedure.thread_safe, label="Calibrating", total=len(tasks)))
    )
    return [part.reshape(-1, found.shape[-1]) for part in np.split(found, np.cumsum([*map(len, batches)])[:-1])]


def roots_at_truth(profile: Profile, procedure: Procedure, data: Array, thetas: Array, chosen: Array) -> Array:
    """Return the roots (m,) of the likelihood ratio of data sets, at the values of their own thetas (m, p)."""
    values = np.take_along_axis(profile.values_at(thetas), chosen, axis=1)
    return procedure.rank(data).constrained(profile, np.arange(len(data)), values, chosen, thetas).root


def controls(procedure: Procedure, batches: Batches) -> Array:
    """Measure the control variates (m, 3)."""
    return procedure.scores(batches.data, batches.thetas, batches.directions).controls


def roots_and_controls(profile: Profile, procedure: Procedure, batches: Batches) -> Array:
    """Measure the root, and then the control variates (m, 4)."""
    roots = roots_at_truth(profile, procedure, batches.data, batches.thetas, batches.chosen)
    return np.c_[roots, controls(procedure, batches)]
