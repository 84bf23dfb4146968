"""The paper's calibrations: one anchor, several, fresh simulation at each theta, and importance sampling.

None takes a supremum. Their marginal contours put the nuisance at a best-fitting value, and so are approximate.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache as once
from functools import lru_cache

import numpy as np

from emulators.arrays import Array, apply, digest, invert, transpose
from emulators.errors import InputError
from emulators.models.protocols import HasDensity
from emulators.models.space import ParameterSpace
from imdac.engine.calibration import ByTarget, Calibration, NullDistribution
from imdac.engine.learned.quantiles import locate
from imdac.engine.learned.simulation import Pipeline, cost, require_affordable
from imdac.engine.options import Options
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile, Target, standard_targets
from imdac.runtime.streams import stream

SIMULATIONS = 3000
"""The paper's number."""
TRIED_ERRORS, HALVINGS = np.array([1, 2, 3, 4.5, 7, 12, 30]), 10
"""A pointwise contour is tried at these standard errors on each side, and each crossing is then bisected so often."""


def approximate_calibration(pipeline: Pipeline, options: Options, estimate: Array) -> Calibration:
    """Return the calibration that the options name, for one data set with this estimate (p,)."""
    model, count = pipeline.summarizer.model, options.simulations or SIMULATIONS
    space, anchor = model.space, np.clip(estimate, *model.space.bounds)
    require_affordable(count * cost(pipeline.summarizer, pipeline.layout), count * len(anchor) * (1 + len(anchor)))

    def simulate(shape: Array) -> Ranking:
        """Simulate at one shape (d,), with the same random numbers at every shape."""

        def run() -> Ranking:
            return pipeline.simulate_all((pipeline.seed, "anchor"), np.tile(shape, (count, 1)), smoothed=False).ranking

        comes_again = not len(shape) or options.calibration == "anchors"
        return pipeline.cached(("anchor", count, digest(shape)), run) if comes_again else run()

    if options.calibration == "anchor":
        simulated = once(lambda: simulate(anchor[space.n_equivariant :]))
        calibration = OneAnchor(count, lambda target: _sorted_distances(target, simulated(), anchor))
        for target in standard_targets(model):
            calibration.distances[target]
        return calibration
    if options.calibration == "importance":
        return ImportanceSampling(pipeline, anchor, count)
    design = space_filling(space.box, options.anchors) if options.calibration == "anchors" else None
    return FreshSimulation(space, count, simulate, design)


def space_filling(box: Array, count: int) -> Array:
    """Return `count` Halton points (count, d) in a box (2, d)."""
    from scipy.stats import qmc

    if box.shape[1] == 0:
        return np.zeros((1, 0))
    return box[0] + (box[1] - box[0]) * qmc.Halton(box.shape[1], scramble=False).random(count + 1)[1:]


def _sorted_distances(target: Target, simulated: Ranking, anchor: Array) -> Array:
    """Return the distances (columns, M) of data sets simulated at the anchor's shape, in the anchor's units."""
    shape = anchor[None, target.space.n_equivariant :]
    theta = np.broadcast_to(target.space.standard_theta(shape), simulated.estimate.shape)
    return np.sort(simulated.distance_to_truth(target, theta, None if target.follows_units else anchor).T)


@dataclass(frozen=True)
class _MonteCarlo:
    """Equation (11) for sorted distances (columns, M), as (count + 1) / (M + 1), which is valid for finite M."""

    ordered: Array

    @property
    def knots(self) -> Array | None:
        return np.linspace(0, 1, len(self.ordered))[None] if len(self.ordered) > 1 else None

    def contour(self, distance: Array, where: Array) -> Array:
        m, columns, below = self.ordered.shape[1], np.zeros(distance.shape, dtype=int), np.zeros(distance.shape)
        if self.knots is not None:
            columns = np.rint(sum(locate(self.knots, where))).astype(int)
        for column in np.unique(columns):
            below[columns == column] = np.searchsorted(self.ordered[column], distance[columns == column])
        return (m - below + 1) / (m + 1)  # ties count as no better

    def critical(self, level: float) -> Array:
        m = self.ordered.shape[1]
        return self.ordered[None, :, min(m, max(1, int(np.ceil(level * (m + 1) - 1e-9)))) - 1]


class OneAnchor(Calibration):
    """One anchor, at the estimate, stands in for every theta: a parametric bootstrap."""

    def __init__(self, simulations: int, sorted_distances: Callable[[Target], Array]) -> None:
        self.simulations, self.resolution, self.distances = (
            simulations,
            1 / (simulations + 1),
            ByTarget(sorted_distances),
        )

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        return _MonteCarlo(self.distances[target])


class _Pointwise(Calibration):
    """A null distribution that is found anew for each theta. Confidence sets come from bisection on the contour."""

    tabulated = False

    @abstractmethod
    def tail(self, profile: Profile, theta: Array, distance: float) -> float:
        """Return the chance at theta (p,) of at least this distance."""

    def null(self, target: Target, ranking: Ranking) -> NullDistribution:
        raise InputError('Scale curves need calibration="supremum" or "anchor".')

    def probability(self, profile: Profile, ranking: Ranking, values: Array) -> Array:
        tangent, by_value = ranking.tangent(profile), values.swapaxes(0, 1)
        gradient = tangent.gradient_of_gap(by_value)
        gain = ranking.covariance @ transpose(gradient)
        nearest = ranking.estimate - apply(gain, apply(invert(gradient @ gain), tangent.gap(by_value)))
        low, high = profile.space.bounds
        thetas, distances = np.clip(nearest, np.nextafter(low, high), high), ranking.distance(profile, values)
        rows = zip(thetas.swapaxes(0, 1), distances)
        return np.array([[self.tail(profile, theta, distance) for theta, distance in zip(*row)] for row in rows])

    def level_set(self, profile: Profile, ranking: Ranking, level: float) -> Array:
        steps, bounds = np.r_[-TRIED_ERRORS[::-1], 0, TRIED_ERRORS], profile.features[0].bounds
        grid = ranking.tangent(profile).value[0, 0] + ranking.standard_errors(profile)[0, 0] * steps
        grid = np.unique(np.clip(grid, *bounds))

        def inside(value: float) -> bool:
            return bool(self.probability(profile, ranking, np.full((1, 1, 1), value))[0, 0] > 1 - level + 1e-12)

        kept = [inside(value) for value in grid]
        ends = [bounds[0]] if kept[0] else []
        for index in np.flatnonzero(np.diff(kept)):
            left, right = grid[index : index + 2]
            for _ in range(HALVINGS):
                middle = (left + right) / 2
                left, right = (middle, right) if inside(middle) == kept[index] else (left, middle)
            ends.append(right if kept[index] else left)
        ends += [bounds[1]] if kept[-1] else []
        return np.array(ends or [np.nan, np.nan]).reshape(1, -1, 2)


class FreshSimulation(_Pointwise):
    """Simulates at each theta itself or, given anchors (K, d), at the nearest of them."""

    def __init__(
        self, space: ParameterSpace, simulations: int, simulate: Callable[[Array], Ranking], anchors: Array | None
    ) -> None:
        self.space, self.resolution, self.anchors = space, 1 / (simulations + 1), anchors
        self._simulate = lru_cache(maxsize=64)(lambda shape: simulate(np.array(shape)))

    def tail(self, profile: Profile, theta: Array, distance: float) -> float:
        units, shape = np.split(theta, [self.space.n_equivariant])
        if self.anchors is not None:
            gaps = (self.anchors - shape) / np.ptp(self.space.box, axis=0)
            shape = self.anchors[np.argmin((gaps**2).sum(axis=1))]
        ordered = _sorted_distances(profile, self._simulate(tuple(shape)), np.concatenate([units, shape]))
        return float(_MonteCarlo(ordered).contour(np.array([distance]), np.zeros(1))[0])


class ImportanceSampling(_Pointwise):
    """Weights data sets from the anchor (p,) by their likelihood ratio at theta, and ranks theta itself with them."""

    def __init__(self, pipeline: Pipeline, anchor: Array, simulations: int) -> None:
        model, layout, rng = pipeline.summarizer.model, pipeline.layout, stream(pipeline.seed, "anchor")
        if model.series:
            raise InputError('calibration="importance" needs independent observations. Use another for a series.')
        if not isinstance(model, HasDensity):
            raise InputError(f"The density of the {model.name} model is not known. Use another calibration.")
        require_affordable(0, 4 * simulations * layout.sizes.sum())
        self.resolution, self._log_density = 1 / (simulations + 1), model.log_density
        thetas = np.tile(anchor, (simulations, 1))
        self._blocks = [
            (model.simulate(rng, thetas, max(1, round(size)), rows), rows)
            for size, rows in zip(layout.sizes, layout.block_covariates)
        ]
        summaries = zip(*(pipeline.summarizer.summarize(*block) for block in self._blocks))
        self._simulated = pipeline.rank(*(np.stack(each, axis=1) for each in summaries))
        self._at_anchor = self._log_likelihood(thetas)

    def _log_likelihood(self, thetas: Array) -> Array:
        return np.sum([self._log_density(data, thetas, rows).sum(axis=1) for data, rows in self._blocks], axis=0)

    def tail(self, profile: Profile, theta: Array, distance: float) -> float:
        thetas = np.tile(theta, (len(self._at_anchor), 1))
        with np.errstate(all="ignore"):
            log_weights = np.nan_to_num(self._log_likelihood(thetas) - self._at_anchor, nan=-np.inf)
            weights = np.exp(log_weights - log_weights.max())
        distances = self._simulated.distance_to_truth(profile, thetas)[:, 0]
        share = np.nan_to_num(weights[distances >= distance].sum() / weights.sum())
        return float((len(weights) * share + 1) / (len(weights) + 1))
