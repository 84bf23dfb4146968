"""The null distribution of a root of the likelihood ratio, from few simulations.

In regular problems one feature's signed root is normal, and several features' squared root is a multiple of a
chi-square variable (Bartlett). Both are close to functions of the score, whose moments are known. So the score is a
control variate, and a few dozen simulations give the law. Where the roots do not follow it, their own law is used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from emulators.arrays import Array
from emulators.normal import FARTHEST, chi_tail, normal_cdf, normal_quantile
from imdac.engine.hypothesis import simulation
from imdac.engine.hypothesis.simulation import BATCH, Hypothesis, Procedure
from imdac.engine.ranking.targets import Profile

NOISE = 0.03
"""Simulation goes on until the standard error of a 95% interval's end is this share of its distance. Both ends have the
same random numbers, so that of the length is about 2%."""
EXCEEDANCES = 25
"""Under the roots' own law, it goes on until so many are as large as the observed one (Besag and Clifford, 1991)."""
MOST = 4096
"""It stops at this number of data sets in any case."""
FOR_ALL_PARAMETERS, AT_LEAST, AT_MOST = 3000, 128, 1024
"""Under a smooth law it stops at a share of the first number, for each side of each parameter, within the other two."""
FEWEST_NUMBERS = 12_000
"""It starts with data sets that hold about so many numbers. Those of few rows are cheap, and their noise is hard to
judge from one batch."""
MORE_IF_EMPIRICAL = 8
"""An empirical law may take this multiple of `simulations=`, which resolves the levels that the argument promises."""
LEAST_GROWTH, MOST_GROWTH = 1.5, 8
"""A further round multiplies the simulations by a number between these. Less would gain too little to be worth it."""
NOT_NORMAL = 1.5
"""The value of Anderson and Darling's statistic past which a law is refused. The right one passes 99% of the time."""
TIE = 0.01
"""Roots that are this close count as equal, since each has the error of two maximisations."""
COARSE_LATTICE = 0.1
"""Counts give roots on a lattice. With steps past this, a smooth law's coverage would be out by over a point."""


class Law(Protocol):
    """The null distribution of a root, with the side of the test upwards."""

    def tail(self, roots: Array) -> Array:
        """Return the chance of a root at least as large as each of these."""

    def score(self, root: float) -> float:
        """Return the normal score of that chance, for one feature."""

    @property
    def highest_score(self) -> float:
        """The largest score that the simulations support."""

    def wanted(self, root: float, most_if_smooth: float) -> float:
        """Return how many simulations in all would give this root's chance precisely enough, up to a cap."""


@dataclass(frozen=True)
class Smooth:
    """One feature's signed root, which is normal; or the root of several `degrees`, which is a multiple of a chi.

    `variance` is that of one simulation's share in the relative error of an interval's end.
    """

    degrees: int
    mean: float
    spread: float
    variance: float
    highest_score = FARTHEST

    def tail(self, roots: Array) -> Array:
        standard = (roots - self.mean) / self.spread
        return normal_cdf(-standard) if self.degrees == 1 else chi_tail(self.degrees, standard)

    def score(self, root: float) -> float:
        return min((root - self.mean) / self.spread, FARTHEST)

    def wanted(self, root: float, most_if_smooth: float) -> float:
        return min(self.variance / NOISE**2, most_if_smooth)


@dataclass(frozen=True)
class Empirical:
    """The simulated roots themselves, in increasing order. The observed one counts among them, and ties in full."""

    roots: Array
    most: int

    def _exceedances(self, roots: Array) -> Array:
        return len(self.roots) - np.searchsorted(self.roots, roots - TIE)

    def tail(self, roots: Array) -> Array:
        return (1 + self._exceedances(roots)) / (1 + len(self.roots))

    def score(self, root: float) -> float:
        return -float(normal_quantile(np.minimum(self.tail(np.array(root)), 1 - 1e-16)))

    @property
    def highest_score(self) -> float:
        return -float(normal_quantile(1 / (1 + self.most)))

    def wanted(self, root: float, most_if_smooth: float) -> float:
        exceedances = self._exceedances(np.array(root))
        return min(float(max(len(self.roots), 1) * EXCEEDANCES / (exceedances + 1)), self.most)


def controlled_mean(values: Array, controls: Array) -> tuple[float, Array]:
    """Return the mean of values (N,) by their regression on controls (N, c) whose means are zero; and the residuals."""
    design = np.c_[np.ones(len(values)), controls]
    coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
    return float(coefficients[0]), values - design @ coefficients


def is_uniform(chances: Array) -> bool:
    """Whether chances (N,) pass Anderson and Darling's test."""
    ordered, n = np.clip(np.sort(chances), 1e-12, 1 - 1e-12), len(chances)
    statistic = -n - np.mean((2 * np.arange(n) + 1) * (np.log(ordered) + np.log1p(-ordered[::-1])))
    return bool(statistic < NOT_NORMAL)


def is_normal(values: Array) -> bool:
    """Whether values (N,) are finite, look normal, and lie on no coarse lattice."""
    if not np.isfinite(values).all() or not values.std() > 0:
        return False
    standard = np.sort((values - values.mean()) / values.std())
    gaps = np.diff(standard[len(values) // 4 : -len(values) // 4])
    on_lattice = np.median(gaps) < TIE / 10 and gaps.max() > COARSE_LATTICE
    return not on_lattice and is_uniform(normal_cdf(standard))


def _normal(roots: Array, controls: Array, centred: bool) -> Smooth | None:
    if not is_normal(roots):
        return None
    (mean, by_mean), (square, by_square) = (controlled_mean(each, controls) for each in (roots, roots**2))
    mean, by_mean = (0.0, 0 * by_mean) if centred else (mean, by_mean)
    if square <= mean**2:
        return None
    spread = np.sqrt(square - mean**2)
    by_end = by_mean + (by_square - 2 * mean * by_mean) / spread  # the end is two spreads above the mean
    return Smooth(1, mean, spread, by_end.var() / (2 * spread) ** 2)


def _scaled_chi(roots: Array, controls: Array, degrees: int) -> Smooth | None:
    if not np.isfinite(roots).all() or not roots.any():
        return None
    if np.median(np.diff(np.sort(roots))) < TIE / 100:
        return None
    square, by_square = controlled_mean(roots**2, controls[:, 1:])
    if square <= 0 or not is_uniform(chi_tail(degrees, roots / np.sqrt(np.mean(roots**2) / degrees))):
        return None
    return Smooth(degrees, 0.0, np.sqrt(square / degrees), by_square.var() / (2 * square) ** 2)


def law_of(roots: Array, controls: Array, degrees: int, centred: bool, most: int) -> Law:
    """Return the law of simulated roots (N,), given control variates (N, 3) whose means are zero.

    A data set with no estimate is left out, as the observed one would have been refused. The controls' means are then
    not known. A `centred` normal law has a mean of zero, and the roots' spread about that.
    """
    smooth: Law | None = None
    if np.isfinite(controls).all():
        smooth = _normal(roots, controls, centred) if degrees == 1 else _scaled_chi(roots, controls, degrees)
    roots = roots[~np.isnan(roots)]
    if centred and degrees == 1 and np.sum(roots * np.abs(roots)) < 0:
        roots = -roots  # a bound is nearer, in standard errors, for a part of the rows, and would cut this side short
    return smooth or Empirical(np.sort(roots), most)


class Test(NamedTuple):
    """A hypothesis, and the observed root. One feature is tested on one `side`, which is -1 below the estimate."""

    hypothesis: Hypothesis
    root: float
    side: int = 1


class Effort(NamedTuple):
    """The seed, and any number of data sets that `simulations=` asked for at each hypothesis."""

    seed: int
    simulations: int | None

    @property
    def fewest_batches(self) -> int:
        """Those that are simulated in any case."""
        return -(-(self.simulations or BATCH) // BATCH)

    @property
    def most(self) -> int:
        """The most data sets behind an empirical law."""
        return MORE_IF_EMPIRICAL * self.simulations if self.simulations else MOST


def cheap_batches(procedure: Procedure) -> int:
    """Return the number of batches that hold about FEWEST_NUMBERS."""
    return int(np.clip(round(FEWEST_NUMBERS / procedure.n / BATCH), 1, MOST // BATCH))


def _more_controls(procedure: Procedure, effort: Effort, hypotheses: Sequence[Hypothesis]) -> list[Array]:
    """Return control variates (M, 3) of further data sets, under each hypothesis where their means are not known."""
    usual = procedure.has_usual_scores(np.array([each.thetas[0] for each in hypotheses]))
    batches = [range(0) if known else simulation.score_batches(procedure) for known in usual]
    return simulation.simulate(simulation.controls, procedure, effort.seed, hypotheses, batches)


def _centred(procedure: Procedure, controls: Array, more: Array, degrees: int) -> Array:
    """Return control variates (N, 3) less their means, given `more` of them if those are not zero.

    For one score that is a sum over independent units, the second mean is the square of the first.
    """
    if not len(more):
        return controls
    means = np.vstack([controls, more]).mean(axis=0)
    return controls - (means if procedure.is_one_unit or degrees > 1 else [means[0], means[0] ** 2, means[2]])


def laws_under(procedure: Procedure, effort: Effort, profile: Profile, tests: Sequence[Test]) -> tuple[list[Law], int]:
    """Simulate under each hypothesis until its test is precise enough. Return the laws, and the data sets in all."""
    hypotheses, measure = [test.hypothesis for test in tests], partial(simulation.roots_and_controls, profile)
    further, samples = _more_controls(procedure, effort, hypotheses), [np.zeros((0, 4))] * len(tests)
    cheap = cheap_batches(procedure)
    batches, laws = [range(effort.fewest_batches if effort.simulations else cheap)] * len(tests), dict[int, Law]()
    most_if_smooth = effort.simulations or np.clip(
        FOR_ALL_PARAMETERS / 2 / profile.space.n_parameters, AT_LEAST, AT_MOST
    )
    while any(batches):
        for place, more in enumerate(simulation.simulate(measure, procedure, effort.seed, hypotheses, batches)):
            if not batches[place]:
                continue
            (hypothesis, root, side), done = tests[place], batches[place].stop
            sample = samples[place] = np.vstack([samples[place], more])
            with np.errstate(all="ignore"):
                controls = _centred(procedure, sample[:, 1:], further[place], k := len(hypothesis.chosen))
                law = laws[place] = law_of(side * sample[:, 0], controls, k, procedure.is_part, effort.most)
            wanted = law.wanted(side * root, most_if_smooth)
            wanted = (
                min(int(np.ceil(wanted / BATCH)), MOST_GROWTH * done) if wanted > LEAST_GROWTH * done * BATCH else 0
            )
            batches[place] = range(done, wanted)
    return [laws[place] for place in range(len(tests))], sum(map(len, samples))
