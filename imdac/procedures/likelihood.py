"""The fit of data that are in hand, by their likelihood: how they are ranked, simulated and calibrated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulators.arrays import Array, invert, outer, transpose
from emulators.likelihood.estimator import POINTS_PER_RUN, in_units_of, maximize
from emulators.likelihood.information import (
    expectation_is_exact,
    expected_information,
    has_exact_formula,
    inconsistency,
    score_moments,
)
from emulators.likelihood.mixed import OfSummaries
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import HasLikelihood, Likelihood
from emulators.likelihood.zeros import without_zeros
from emulators.models.design import Design
from emulators.models.family import ContinuousFamily, HasInformation
from emulators.models.model import Model
from imdac.engine.hypothesis import centre
from imdac.engine.hypothesis.calibration import AtHypothesis
from imdac.engine.hypothesis.null import Effort
from imdac.engine.hypothesis.simulation import Procedure, Scores
from imdac.engine.learned.simulation import require_affordable
from imdac.engine.ranking import fixing
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio, QuadraticRatio
from imdac.runtime.streams import stream

MANY_ROWS = 20_000
"""Past this, the log likelihood is as good as quadratic, and the ranking need not keep the data."""
ROWS_PER_COEFFICIENT, FEWEST_ROWS, MOST_ROWS = 250, 800, 4000
"""Of more than twice this many rows, only this many are simulated."""
UNNOTICED, NEGLIGIBLE, SPIKED, REMOVABLE = 0.03, 0.5, 1.0, 3.0
"""A density's bias, in standard errors: less than the simulations' noise; too little to matter where it is left in;
that of spikes which give the likelihood many peaks; and the most that is trusted to be taken off a network's."""
ROWS_FOR_INFORMATION, FORMULA_SHARE = 2000, 0.01
"""Where the information has no exact formula it is simulated, on so many rows. A little of the formula keeps it
definite."""
DRAWS_PER_ROW = 8
"""With so many, an emulated density's bias is known to about half a standard error."""


@dataclass(frozen=True, eq=False)
class LikelihoodProcedure:
    """Data sets with this design. They may stand for data of more rows, `n_in_all`."""

    model: Model
    design: Design
    n_in_all: int
    fixed: fixing.Fixed = ()

    @property
    def n(self) -> int:
        return self.design.n

    @cached_property
    def likelihood(self) -> Likelihood:
        """That of one data set."""
        assert isinstance(self.model, HasLikelihood)
        return self.model.likelihood(self.design)

    @property
    def thread_safe(self) -> bool:
        return self.likelihood.family.thread_safe

    @property
    def size(self) -> int:
        return self.n + 4 * self.model.space.n_parameters**2

    @property
    def is_part(self) -> bool:
        return self.n < self.n_in_all

    @property
    def is_one_unit(self) -> bool:
        return self.likelihood.is_one_unit

    @property
    def is_emulated(self) -> bool:
        """Whether the density is a network's, and so not quite the simulator's."""
        return self.likelihood.family.checksum is not None

    @property
    def _rows_wanted(self) -> int:
        exact_rows = np.clip(ROWS_PER_COEFFICIENT * self.model.space.n_parameters, FEWEST_ROWS, MOST_ROWS)
        return int(exact_rows / max(self.likelihood.scheme.exact_share, 1 / self.n))

    @cached_property
    def part(self) -> "LikelihoodProcedure":
        """The procedure that is simulated: itself or, of many rows, a sample with chances in proportion to leverage.

        So a point of high leverage, or a rare level, is kept whole. A count becomes the total of the rows that it
        stands for, so that rare events stay as many as they were. In a series the rows become neighbours, with a middle
        stretch's gaps.
        """
        count, design = self._rows_wanted, self.design
        if self.n <= 2 * count:
            return self
        leverage = 1 + np.einsum("ij,ij->i", design.covariates, design.covariates)
        priority = stream(0, "shuffle").random(self.n) / leverage
        *chosen, first_left_out = np.argpartition(priority, count)[: count + 1]
        rows = np.sort(chosen)
        part = self.likelihood.family.pooled(
            design.take(rows), 1 / np.minimum(priority[first_left_out] * leverage[rows], 1)
        )
        middle = design.take(slice((self.n - count) // 2, (self.n - count) // 2 + count))
        return replace(self, design=replace(part, steps=middle.steps))

    def simulate(self, rng: np.random.Generator, thetas: Array) -> Array:
        return self.likelihood.draw(rng, thetas)

    def rank(self, data: Array) -> LikelihoodRatio:
        """Return the ranking of data sets (r, n), with the estimator's bias still in it."""
        many = self.n_in_all > MANY_ROWS
        maximum = maximize(self.likelihood, data, observed=many)
        ranking = (QuadraticRatio if many else LikelihoodRatio).at(self.likelihood, maximum)
        return fixing.conditioned(self.model.space, self.fixed, ranking)

    def ranked_by(self, values: Array) -> Likelihood | OfSummaries:
        """Return the likelihood of a ranking that holds these values."""
        return self.likelihood

    def large_sample(self, ranking: LikelihoodRatio) -> GaussianLikelihood:
        """Return Wald's ranking of one data set."""
        return GaussianLikelihood(ranking.estimate, ranking.covariance)

    def simulated_near(self, ranking: LikelihoodRatio, seed: int) -> Procedure:
        """Return the procedure that calibrates one data set."""
        return self.part

    @property
    def _information_is_exact(self) -> bool:
        return expectation_is_exact(self.likelihood) and self.model.effects is None

    def covariance(self, thetas: Array) -> Array:
        offset, factor = self.model.space.offset_and_factor(thetas)
        information = expected_information(self.likelihood.standard, (thetas - offset) / factor)
        if not (self._information_is_exact or self.is_one_unit):
            simulated = np.array([self._variance_of_scores(theta) for theta in thetas])
            information = (1 - FORMULA_SHARE) * simulated + FORMULA_SHARE * information
        return invert(information) * outer(factor)

    @property
    def _data_sets_for_information(self) -> int:
        return -(-ROWS_FOR_INFORMATION // self.n)

    def _variance_of_scores(self, theta: Array) -> Array:
        """Return the information (p, p) in standard units, from simulated rows. It allows for any censoring."""
        thetas = np.tile(theta, (self._data_sets_for_information, 1))
        (offset, factor), axes = (
            self.model.space.offset_and_factor(thetas),
            np.eye(len(theta))[None].repeat(len(thetas), 0),
        )
        values = in_units_of(self.likelihood, self.simulate(stream(0, "pilot"), thetas), offset)
        scores = np.nan_to_num(
            self.likelihood.standard.scores_of_units(values, (thetas - offset) / factor, axes), posinf=0, neginf=0
        )
        return (scores @ transpose(scores)).mean(axis=0) + np.diag(self.likelihood.penalty[1])

    def scores(self, data: Array, thetas: Array, directions: Array) -> Scores:
        offset, factor = self.model.space.offset_and_factor(thetas)
        standard, directions = (thetas - offset) / factor, directions / factor[:, None]
        z, variance = np.zeros(directions.shape[:2]), np.zeros(len(data))
        for rows in np.array_split(np.arange(len(data)), min(1 + len(data) * self.n // POINTS_PER_RUN, len(data))):
            values = in_units_of(self.likelihood, data[rows], offset[rows])
            terms = self.likelihood.standard.scores_of_units(values, standard[rows], directions[rows])
            z[rows], variance[rows] = terms.sum(axis=2), np.sum(terms**2, axis=(1, 2)) * (not self.is_one_unit)
        if not (self._information_is_exact and has_exact_formula(self.likelihood)):
            return Scores(z, variance, 0 * variance)
        distinct, which = np.unique(standard, axis=0, return_inverse=True)
        information = expected_information(self.likelihood.standard, distinct) - np.diag(self.likelihood.penalty[1])
        return Scores(z, variance, variance - np.sum(directions @ information[which.ravel()] * directions, axis=(1, 2)))

    def has_usual_scores(self, thetas: Array) -> Array:
        """A part of the rows has its score's mean taken for zero, which takes that mean off its roots too."""
        if self.is_one_unit or self.is_part or self.is_emulated:
            return np.full(len(thetas), self.is_part and not self.is_one_unit)
        return self._smoothing_bias(thetas) < UNNOTICED

    def _plain(self, n: int, estimates: Array) -> tuple[Likelihood, Array]:
        """Return the family's likelihood of n like rows, and its standard thetas at the estimates' mean shapes."""
        family, in_mean_row = (
            without_zeros(self.likelihood.family),
            self.likelihood.in_mean_row(np.nan_to_num(estimates)),
        )
        plain = RegressionModel(family)
        shapes = np.hstack([np.zeros((len(estimates), 0)), *(in_mean_row[name] for name in family.shapes)])
        return plain.likelihood(Design.plain(n)), plain.space.standard_theta(np.clip(shapes, *plain.space.box))

    def _smoothing_bias(self, estimates: Array) -> Array:
        """Return the bias (r,), in standard errors, that comes of smoothing a density's spike or its sharp end."""
        family = without_zeros(self.likelihood.family)
        if not isinstance(family, ContinuousFamily) or isinstance(family, HasInformation):  # those are regular
            return np.zeros(len(estimates))
        with np.errstate(all="ignore"):
            return np.sqrt(self.n) * inconsistency(*self._plain(1, estimates))

    def too_smoothed(self, estimates: Array) -> Array:
        """Return whether that bias is too large to remove, at each estimate (r, p).

        It does not shrink as the rows grow. Simulations of all the rows measure it; those of a part cannot.
        """
        return self._smoothing_bias(estimates) > (NEGLIGIBLE if self.part.is_part else SPIKED)

    def poorly_emulated(self, estimate: Array, seed: int) -> bool:
        """Whether an emulated density's own error, at an estimate (1, p), biases it by more than can be removed."""
        plain, theta = self._plain(DRAWS_PER_ROW * self.part.n, estimate)
        with np.errstate(all="ignore"):
            bias = score_moments(plain, plain.draw(stream(seed, "checks", 4), theta), theta)[1]
        return not np.sqrt(self.part.n) * bias <= REMOVABLE

    def debiased(self, ranking: LikelihoodRatio, effort: Effort) -> LikelihoodRatio:
        """Take the bias off one data set's estimate. Of many rows, only an emulated density's is large enough."""
        if not self.part.is_part:
            return centre.without_median_bias(self, effort, ranking)
        return centre.without_asymptotic_bias(self, effort.seed, ranking) if self.is_emulated else ranking

    def calibrated(self, ranking: LikelihoodRatio, effort: Effort) -> AtHypothesis:
        """Return the calibration of one data set, given its ranking with no parameter held."""
        space = self.model.space
        count = 2 * space.n_parameters * (effort.simulations or 0)
        require_affordable(count * self.part.n, count)
        ranking = self.debiased(fixing.conditioned(space, self.fixed, ranking), effort)
        calibration = AtHypothesis(
            self.simulated_near(ranking, effort.seed), fixing.holding(self.model, self.fixed), ranking, effort
        )
        calibration.simulate_parameters()
        return calibration
