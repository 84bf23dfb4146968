"""Groups that are each reduced to an estimate and an information matrix: sites, published studies and large groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np

from emulators.arrays import Array, invert, outer, transpose
from emulators.likelihood.estimator import maximize_summaries
from emulators.likelihood.mixed import OfSummaries, packed, unpacked
from emulators.models.closed_form import ClosedForm
from emulators.models.effects import Effects
from emulators.models.model import Model
from emulators.models.varying import VaryingModel
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.hypothesis import centre
from imdac.engine.hypothesis.calibration import AtHypothesis
from imdac.engine.hypothesis.null import Effort
from imdac.engine.hypothesis.simulation import Procedure, Scores
from imdac.engine.ranking import fixing
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio
from imdac.runtime.streams import stream

POOL = 64
"""With so many simulations of each group, their mean error adds 1.5% to an estimate's variance."""
MOST_DRAWN = 5000
"""Sites with more observations than this in all are simulated only for a pool."""
AT_ONCE = 8
"""Of those, so many are in memory together."""


class Source(Protocol):
    """A way to simulate the groups' summaries."""

    @property
    def n(self) -> int:
        """About how many numbers are drawn for one data set."""

    @property
    def thread_safe(self) -> bool:
        """Whether several threads may use it at once."""

    @property
    def is_unbiased(self) -> bool:
        """Whether the summaries are Gaussian, just as their likelihood takes them to be."""

    def summaries(self, rng: np.random.Generator, own: Array) -> Array:
        """Return `packed` summaries, given each group's own theta (m, G, p)."""


@dataclass(frozen=True, eq=False)
class NormalMeans:
    """Normal estimates of one parameter, whose information (G, 1, 1) is known, as that of published studies is."""

    information: Array
    thread_safe = is_unbiased = True

    @property
    def n(self) -> int:
        return len(self.information)

    def summaries(self, rng: np.random.Generator, own: Array) -> Array:
        estimates = own + rng.standard_normal(own.shape) / np.sqrt(self.information[..., 0])
        return packed(estimates, np.broadcast_to(self.information, (*own.shape, 1)))


@dataclass(frozen=True, eq=False)
class Sites:
    """Sites that each summarised their observations in blocks, with these layouts.

    A loaded fit looks for its summariser only when it must simulate.
    """

    model: VaryingModel
    summarizer: Callable[[], Summarizer]
    layouts: list[Layout]
    is_unbiased = False

    @property
    def _by_formulas(self) -> bool:
        return isinstance(self.model.base, ClosedForm)

    @property
    def n(self) -> int:
        return sum(len(each) if self._by_formulas else int(each.sizes.sum()) for each in self.layouts)

    @property
    def thread_safe(self) -> bool:
        return self.summarizer().thread_safe

    def of_blocks(self, sizes: Array, estimates: Array, information: Array) -> Array:
        """Reduce one site's block summaries (m, B, p) and (m, B, p, p) to one, which is `packed`."""
        if (summarizer := self.summarizer()).sufficient and summarizer.combiner is not None:
            estimate, covariance = summarizer.combiner(sizes, estimates, information)
        else:
            shares = sizes / sizes.sum()
            estimate, covariance = shares @ estimates, np.einsum("b,mbij->mij", shares**2, invert(information))
        return packed(*self.model.from_base(estimate, invert(covariance)))

    def summaries(self, rng: np.random.Generator, own: Array) -> Array:
        found = [
            self.of_blocks(layout.sizes, *self.summarizer().simulate_layout(rng, thetas, layout))
            for layout, thetas in zip(self.layouts, self.model.in_base(own).swapaxes(0, 1))
        ]
        return np.stack(found, axis=1)


@dataclass(frozen=True, eq=False)
class Resampled:
    """A dear source, which is simulated POOL times at one theta (P,). A group's errors are then drawn from its own.

    That keeps their bias and their shape, and leaves out how those change with theta.
    """

    source: Source
    model: Model
    theta: Array
    seed: int
    thread_safe = True
    is_unbiased = False

    @property
    def n(self) -> int:
        return self._errors[0].size

    def _units(self, own: Array) -> Array:
        spreads = np.zeros((*own.shape[:-1], len(self.theta) - own.shape[-1]))
        return self.model.space.offset_and_factor(np.concatenate([own, spreads], axis=-1))[1][..., : own.shape[-1]]

    @cached_property
    def _errors(self) -> Array:
        """The `packed` errors and information (POOL, G, ...), in standard units."""
        effects = cast(Effects, self.model.effects)
        rng, thetas, found = stream(self.seed, "pool"), np.tile(self.theta, (AT_ONCE, 1)), []
        for _ in range(POOL // AT_ONCE):
            own = effects.of_groups(thetas, effects.draw(rng, thetas, len(effects.labels)))
            with np.errstate(all="ignore"):
                (estimates, information), units = unpacked(self.source.summaries(rng, own)), self._units(own)
            found.append(packed((estimates - own) / units, information * outer(units)))
        return np.concatenate(found)

    def summaries(self, rng: np.random.Generator, own: Array) -> Array:
        errors, information = unpacked(self._errors[rng.integers(POOL, size=own.shape[:2]), np.arange(own.shape[1])])
        units = self._units(own)
        return packed(own + units * errors, information / outer(units))


class SitesProcedure(Procedure):
    """A procedure whose data sets are the summaries of sites."""

    model: Model
    is_part = is_one_unit = is_emulated = False

    @property
    def part(self) -> "SitesProcedure":
        """Every site is simulated."""
        return self

    def simulated_near(self, ranking: LikelihoodRatio, seed: int) -> "SitesProcedure":
        """Return the procedure that calibrates one data set."""
        return self

    def calibrated(self, ranking: LikelihoodRatio, effort: Effort) -> AtHypothesis:
        """Return the calibration of one data set."""
        simulated = self.simulated_near(ranking, effort.seed)
        calibration = AtHypothesis(
            simulated, self.model, centre.without_median_bias(simulated, effort, ranking), effort
        )
        calibration.simulate_parameters()
        return calibration


@dataclass(frozen=True, eq=False)
class VaryingProcedure(SitesProcedure):
    """The `Procedure` whose data sets are `packed` summaries."""

    model: Model
    likelihood: OfSummaries
    source: Source
    fixed: fixing.Fixed = ()

    @property
    def n(self) -> int:
        return self.source.n

    @property
    def thread_safe(self) -> bool:
        return self.source.thread_safe

    @property
    def size(self) -> int:
        return self.n + 4 * self.likelihood.n

    def simulate(self, rng: np.random.Generator, thetas: Array) -> Array:
        effects = self.likelihood.effects
        return self.source.summaries(rng, effects.of_groups(thetas, effects.draw(rng, thetas, len(effects.labels))))

    def rank(self, data: Array) -> LikelihoodRatio:
        ranking = LikelihoodRatio.at(self.likelihood, maximize_summaries(self.likelihood, data))
        return fixing.conditioned(self.likelihood.space, self.fixed, ranking)

    def covariance(self, thetas: Array) -> Array:
        return invert(self.likelihood.information(thetas))

    def scores(self, data: Array, thetas: Array, directions: Array) -> Scores:
        terms = directions @ transpose(self.likelihood.by_group(data, thetas)[1])
        return Scores(terms.sum(axis=2), np.sum(terms**2, axis=(1, 2)), np.zeros(len(data)))

    def has_usual_scores(self, thetas: Array) -> Array:
        return np.full(len(thetas), self.source.is_unbiased)

    def simulated_near(self, ranking: LikelihoodRatio, seed: int) -> SitesProcedure:
        is_dear = self.n > MOST_DRAWN and len(self.likelihood.typical) < self.n / 2
        return replace(self, source=Resampled(self.source, self.model, ranking.top[0], seed)) if is_dear else self


class OfProcedure(WholeLikelihood):
    """Stands for a fit of sites where a study expects a summariser."""

    def __init__(self, procedure: SitesProcedure) -> None:
        self.procedure, self.model, self.fallback_summarizer = procedure, procedure.model, None

    def estimate_simulated(self, rng: np.random.Generator, thetas: Array, layout: Layout) -> Array:
        return self.procedure.rank(self.procedure.simulate(rng, thetas)).estimate
