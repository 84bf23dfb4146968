"""Null distributions as values: what a checkpoint, the cache and a saved fit hold. The engine learns and reads them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from emulators.arrays import Array, Numbers, Weights
from emulators.networks import quantile_network
from emulators.networks.polynomial import Polynomial
from emulators.networks.quantile_network import Effort

TAILS = np.array([0.8, 0.5, 0.25, 0.1, 0.04, 0.01, 0.002])
"""The tail probabilities at which quantiles are learned."""
TYPICAL = 3
"""The place of 0.1 among them."""
PENALTY = 0.01
"""The usual weight of the test statistic's penalty. More lengthens every interval; less lets implausible values
decide it."""
EDGE = 0.01
"""A null changes fastest at the edge of a range, so a regression also sees log distances from it, down to this."""


def axes_of(box: Array) -> Array:
    """Return the coordinates (a,) along which a box (2, p) has a width."""
    return np.flatnonzero(box[1] > box[0])


def _inputs(box: Array, octaves: int, values: Array, context: Array | None) -> Array:
    low, high = box[:, axes_of(box)]
    share = np.clip((values - low) / (high - low), 0, 1).astype(np.float32)
    edges = [np.log(side + EDGE) / 2 + 0.5 for side in (share, 1 - share)]
    angles = [np.float32(2 ** (octave + 1) * np.pi) * share for octave in range(octaves)]
    waves = [wave(angle) for angle in angles for wave in (np.sin, np.cos)]
    return np.concatenate([3 * share - 1.5, *edges, *waves, *([] if context is None else [context])], axis=-1)


@dataclass(frozen=True, eq=False)
class Regression:
    """A small network of a place in a box (2, p), and of any further `context`.

    Its inputs include so many `octaves` of waves, with 1, 2, 4, ... periods across the box, to follow narrow ridges.
    """

    box: Array
    octaves: int
    weights: Weights

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        box: Array,
        octaves: int,
        values: Array,
        responses: Array,
        tails: Array | None,
        effort: Effort,
        context: Array | None = None,
    ) -> Self:
        """Learn the quantiles of responses (N, columns) at values (N, a) of the axes; with no tails, their log mean."""
        inputs = _inputs(box, octaves, values, context)
        return cls(box, octaves, quantile_network.fit(rng, inputs, responses, tails, effort))

    @classmethod
    def through(
        cls, rng: np.random.Generator, box: Array, octaves: int, values: Array, outputs: Array, effort: Effort
    ) -> Self:
        """Learn a function whose outputs (N, columns, tails) are known at values (N, a)."""
        weights = cls.fit(rng, box, octaves, values, outputs.reshape(len(values), -1), np.array([0.5]), effort).weights
        shapes = {"out.kernel": (-1, *outputs.shape[1:]), "out.bias": outputs.shape[1:]}
        return cls(box, octaves, weights | {name: weights[name].reshape(shape) for name, shape in shapes.items()})

    def __call__(self, values: Array, context: Array | None = None, columns: slice = slice(None)) -> Array:
        """Return the outputs (..., columns, tails) at values (..., a) of the axes."""
        return quantile_network.predict(self.weights, _inputs(self.box, self.octaves, values, context), columns)

    def given(self, context: Array) -> Self:
        """Return the regression on the axes alone, at one context (c,)."""
        return replace(self, weights=quantile_network.with_inputs_fixed(self.weights, context))


@dataclass(frozen=True, eq=False)
class Margin:
    """What sizes a null's margin: the axes that it varies along, its simulations for one layout, and its error.

    The error is one root mean square; or a polynomial; or a regression for the log mean squares of the error plus
    noise, and of noise.
    """

    axes: int
    simulations: float
    error: float | Regression | Polynomial


@dataclass(frozen=True, eq=False)
class FormerMargin:
    """The margin in a null of version 1, or in a saved fit of version 2. Frozen: it gave those files' intervals."""

    axes: int
    plain: float
    least: float
    error: float | Regression

    def size(self, error: Numbers, degrees: int) -> Array:
        """Return the margin, given the error at the place and the target's degrees of freedom."""
        least = max(self.least, 2 * self.plain * (degrees > 1))
        return np.maximum(self.plain + max(1.5, self.axes / 2) * error, least).astype(np.float32)


@dataclass(frozen=True, eq=False)
class LearnedNull:
    """The null distribution of some targets' test statistics, as a function of theta. A target has one column or more.

    Attributes
    ----------
    units
        What each column's distances are divided by (columns,).
    centring
        A first guess at the log distance's 90% point, which the test statistic subtracts.
    quantiles
        The test statistic's quantiles at TAILS.
    margin
        By how much those are raised.
    penalty
        The weight of the penalty in the supremum, for one standard error in one nuisance coordinate.
    """

    units: Array
    centring: Regression | Polynomial
    quantiles: Regression | Polynomial
    margin: Margin | FormerMargin
    penalty: float = PENALTY

    @property
    def box(self) -> Array:
        """The thetas (2, p) that it was learned over."""
        return self.quantiles.box

    def given(self, context: Array) -> "LearnedNull":
        """Return the null for one layout and one set of conditions."""
        assert isinstance(self.centring, Regression) and isinstance(self.quantiles, Regression)
        error = self.margin.error
        margin = replace(self.margin, error=error.given(context)) if isinstance(error, Regression) else self.margin
        return LearnedNull(self.units, self.centring.given(context), self.quantiles.given(context), margin)


class MonteCarloNull(NamedTuple):
    """A null distribution that is the same at every theta: distances (columns, L) that are exceeded at `tails` (L,)."""

    tails: Array
    quantiles: Array


Null = LearnedNull | MonteCarloNull


class Place(NamedTuple):
    """Where an audit measured a coverage of 90% intervals: a shape, and a number of observations.

    If its blocks were `unequal`, their null was learned around the data. It then says nothing of equal ones.
    """

    shape: list[float]
    n: int
    coverage: float
    unequal: bool = False


class StoredRuns(NamedTuple):
    """N runs of a simulator with a fixed budget, as combined estimates. For counts, each again with one value moved."""

    theta: Array
    estimate: Array
    covariance: Array
    moved_estimate: Array | None = None
    moved_covariance: Array | None = None
    share: Array | None = None


@dataclass
class StoredNull:
    """What a checkpoint knows of its calibration.

    Attributes
    ----------
    nulls
        The whole-range null, for each way of reporting the parameters. There may be none.
    simulations, most_blocks, design
        The data sets behind it, and the layouts that it serves. A design is a layout's identity; None is the usual one.
    simulator
        The identity of a user's simulator in training. If that has changed, the null no longer serves.
    weak, short
        The places where fits learn a local null instead, and those where they are not guaranteed.
    runs, examples
        After training on a fixed budget: the runs that other targets' nulls learn from; and, for a table, the shapes
        and data of some runs that stand in for new ones.
    """

    nulls: dict[tuple[str, ...], Null] = field(default_factory=dict)
    simulations: int = 0
    most_blocks: int = 0
    design: str | None = None
    simulator: str | None = None
    weak: list[Place] = field(default_factory=list)
    short: list[Place] = field(default_factory=list)
    runs: StoredRuns | None = None
    examples: tuple[Array, Array] | None = None
