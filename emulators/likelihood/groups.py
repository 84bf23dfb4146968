"""The likelihood of rows in groups, whose normal effects are integrated out by adaptive Gauss-Hermite quadrature.

The gradient is the posterior mean of the score (Fisher's identity), so a family needs no higher derivative.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply, diagonal, inverse_root, transpose
from emulators.likelihood.estimator import in_units_of
from emulators.likelihood.information import RowInformation, expected_information, information_in_rows
from emulators.likelihood.mixed import Posterior, first_variances, mixed_information, posterior_spreads
from emulators.likelihood.regression import Likelihood, Rows
from emulators.models.effects import Effects

NODES = {1: 5, 2: 3, 3: 3, 4: 2}
"""For each effect, by their number. The calibration allows for any error that is left, as it does for a penalty."""
MOST_STEPS, SETTLED = 30, 0.1
"""The search for the modes ends when no group's next step is longer than the root of this, in its standard errors."""
MOST_CHANGE = 4.0
"""From one step to the next, and from the expected curvature to the measured one, a length changes at most so much."""
LEAST_VARIANCE = 0.001
"""Of a standardised gradient over the nodes, which should be one. It is less where one node has all the weight."""
WIDEST = 5.0
"""An effect on a log or a logit has a weak, half-normal penalty on its standard deviation, with this scale. Without it,
groups that are all zeros or all ones would give an infinite spread."""


@cache
def hermite_nodes(count: int, q: int) -> tuple[Array, Array]:
    """Return the nodes (count^q, q) for an integral over q dimensions, and the logs of their weights."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    places = np.array(list(product(range(count), repeat=q)))
    return points[places], np.sum(np.log(weights / weights.sum())[places] + points[places] ** 2 / 2, axis=1)


class Grouping:
    """Sums over each group's rows. Groups are numbered from zero, in the order of their `numbers` (G,) in a design."""

    def __init__(self, groups: Array) -> None:
        self.numbers, self.codes, self.sizes = np.unique(groups, return_inverse=True, return_counts=True)
        self._order = np.argsort(self.codes, kind="stable") if (np.diff(self.codes) < 0).any() else None
        self._starts = np.cumsum(self.sizes) - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    def sums(self, values: Array) -> Array:
        """Return the sums (..., G) of values (..., n or 1)."""
        if values.shape[-1] == 1:
            return values * self.sizes
        in_order = values if self._order is None else values.take(self._order, axis=-1)
        return np.add.reduceat(in_order, self._starts, axis=-1, dtype=float)

    def to_rows(self, values: Array) -> Array:
        """Give each row (..., n) its group's value (..., G)."""
        return values.repeat(self.sizes, axis=-1) if self._order is None else values.take(self.codes, axis=-1)


class Covariate(NamedTuple):
    """An effect's parameter, by name and by place, and its covariate (n,), which an intercept lacks."""

    name: str
    place: int
    values: Array | None

    def times(self, weights: Array) -> Array:
        """Return weights (m, n or 1) times the covariate."""
        return weights if self.values is None else weights * self.values


class Joint(NamedTuple):
    """Each group's log density with its standardised effects z: its height (m, G), and its gradient (m, G, q) in z.

    `scores` (m, G, q) are those of its rows in the effects themselves.
    """

    height: Array
    gradient: Array
    scores: Array
    by_predictors: Sequence[Array]
    rows: Rows


class Integral(NamedTuple):
    """Each group's log likelihood (m, G), and its derivatives: in each row's predictors, and in the spreads."""

    heights: Array
    by_predictors: list[Array]
    by_spreads: Array


@dataclass(frozen=True, eq=False)
class GroupedLikelihood(Likelihood):
    """A group is one unit."""

    effects: Effects = field(kw_only=True)

    @cached_property
    def grouping(self) -> Grouping:
        """The rows' groups."""
        return Grouping(np.arange(self.n) if self.design.groups is None else self.design.groups)

    @cached_property
    def covariates(self) -> list[Covariate]:
        """That of each effect."""
        found = []
        for loading in self.effects.loadings.T:
            place, name = next(
                (place, name)
                for place, name in enumerate(self.predictors)
                if loading[self.predictors[name].coordinates].any()
            )
            is_intercept = not loading[self.predictors[name].slopes].any()
            values = None if is_intercept else self.linear_part(name, loading[None])[0].astype(self.family.precision)
            found.append(Covariate(name, place, values))
        return found

    @cached_property
    def floor(self) -> Array:
        """That of each variance (q,), in standard units. The gradient is divided by its root, and must stay precise."""
        return float(np.finfo(self.family.precision).eps) ** (2 / 3) / self.effects.sizes**2

    @cached_property
    def _is_linear(self) -> bool:
        """Whether it is a linear mixed model, for which one Newton step and two nodes are exact."""
        in_location = all(each.name == self.family.location for each in self.covariates)
        return self.family.is_normal and in_location and not self.scheme.hides_information

    @cached_property
    def _penalties(self) -> Array:
        """The penalty (P,) for a unit of each variance. An effect on a location has the data's units, and none."""
        found = np.zeros(self.space.n_parameters)
        for place, (each, size) in enumerate(zip(self.covariates, self.effects.sizes), self.effects.variances.start):
            half_range = np.ptp(self.family.shapes[each.name].bounds) / 2 if each.name in self.family.shapes else np.inf
            widest = max(WIDEST, half_range) if np.isfinite(half_range) else WIDEST
            found[place] = (size / widest) ** 2 / 2 * (each.name != self.family.location)
        return found

    # The rows, given the effects

    def shifted(self, predictors: dict[str, Array], effects: Array) -> Rows:
        """Return the parameters, given their predictors and the groups' effects (m, G, q)."""
        moved = dict(predictors)
        for covariate, own in zip(self.covariates, np.moveaxis(effects, -1, 0)):
            shift = covariate.times(self.grouping.to_rows(own.astype(moved[covariate.name].dtype, copy=False)))
            moved[covariate.name] = moved[covariate.name] + shift
        return self.rows_of(moved)

    def random_rows(self, rng: np.random.Generator, theta: Array) -> Rows:
        return self.shifted(self.predictors_at(theta), self.effects.draw(rng, theta, len(self.grouping)))

    def rows_given(self, values: Array, theta: Array, rng: np.random.Generator | None = None) -> Rows:
        """Effects that are drawn from their posterior leave residuals that are independent, as the true ones would."""
        offset, factor = self.space.offset_and_factor(theta)
        found = self.standard.posterior(in_units_of(self, values, offset), (theta - offset) / factor)
        z = found.modes if rng is None else found.modes + apply(found.spreads, rng.normal(size=found.modes.shape))
        effects = z @ transpose(found.root) * np.sqrt(factor[:, None, self.effects.variances])
        return self.shifted(self.predictors_at(theta), effects)

    def _joint(self, values: Array, predictors: dict[str, Array], root: Array, z: Array) -> Joint:
        rows = self.shifted(predictors, z @ transpose(root))
        log_densities, by_predictors = self.terms(values, rows)
        scores = np.stack([self.grouping.sums(each.times(by_predictors[each.place])) for each in self.covariates], -1)
        height = self.grouping.sums(log_densities) - _dot(z, z) / 2
        return Joint(height, scores @ root - z, scores, by_predictors, rows)

    def own_information(self, of_pair: Callable[[int, int], Array]) -> Array:
        """Return each group's information (m, G, q, q) in its effects, given that of each row in its predictors."""
        found = {}
        for (a, first), (b, second) in combinations_with_replacement(enumerate(self.covariates), 2):
            found[a, b] = found[b, a] = self.grouping.sums(
                first.times(second.times(of_pair(first.place, second.place)))
            )
        q = len(self.effects)
        return np.stack([np.stack([found[a, b] for b in range(q)], axis=-1) for a in range(q)], axis=-2)

    # The effects, given the rows

    def posterior(self, values: Array, theta: Array) -> Posterior:
        """Return the normal approximation to the posterior of the effects, for `marked` data sets in standard units.

        The modes are found by Fisher's scoring. Each group's step is then stretched by the curvature that its last one
        met (Barzilai and Borwein, 1988), since far out in a heavy tail there is much less than is expected.
        """
        predictors, root = self.predictors_at(theta.astype(self.family.precision)), self.effects.root(theta, self.floor)
        information, sets = RowInformation(self, theta), np.arange(len(theta))
        z = np.zeros((len(theta), len(self.grouping), len(self.effects)))

        def at(sets: Array, z: Array) -> tuple[Array, Array, Array]:
            joint = self._joint(values[sets], {name: own[sets] for name, own in predictors.items()}, root[sets], z)
            own = self.own_information(information.at(joint.rows, sets))
            return joint.height, joint.gradient, posterior_spreads(root[sets], own)

        (height, gradient, spreads), length = at(sets, z), np.ones(z.shape[:2])
        for _ in range(MOST_STEPS * (not self._is_linear)):
            step = _newton_step(spreads[sets], gradient[sets])
            rise = _dot(step, gradient[sets])
            if not (going := (rise * length[sets] > SETTLED).any(axis=1)).any():
                break
            sets, step, rise = sets[going], step[going], rise[going]
            trial = z[sets] + length[sets, :, None] * step
            reached, slope, new_spreads = at(sets, trial)
            better = (reached > height[sets]) & np.isfinite(_dot(slope, slope) + new_spreads[..., 0, 0])
            stretch = 1 / np.clip(1 - _dot(slope, step) / rise, 1 / MOST_CHANGE, MOST_CHANGE)
            length[sets] *= np.where(better, stretch, 1 / MOST_CHANGE)
            for kept, found in ((z, trial), (height, reached), (gradient, slope), (spreads, new_spreads)):
                kept[sets] = np.where(better.reshape(better.shape + (1,) * (kept.ndim - 2)), found, kept[sets])
        return Posterior(z + np.minimum(length, 1)[..., None] * _newton_step(spreads, gradient), spreads, root)

    def _at_nodes(self, values: Array, theta: Array, posterior: Posterior) -> tuple[Array, list[Joint], Array]:
        """Return the nodes z (K, m, G, q), the joint density at each, and the logs of its weighted terms (K, m, G)."""
        q, predictors = len(self.effects), self.predictors_at(theta.astype(self.family.precision))
        points, log_weights = hermite_nodes(2 if self._is_linear else NODES[q], q)
        nodes = posterior.modes + np.moveaxis(np.tensordot(posterior.spreads, points.T, 1), -1, 0)
        joints = [self._joint(values, predictors, posterior.root, z) for z in nodes]
        terms = np.array([each.height for each in joints]) + log_weights[:, None, None]
        return (
            nodes,
            joints,
            np.where(terms > -np.inf, terms, -np.inf) + np.log(diagonal(posterior.spreads)).sum(axis=-1),
        )

    def _with_measured_spreads(self, values: Array, theta: Array, posterior: Posterior) -> Posterior:
        """Scale each axis by the curvature along it. Censoring and heavy tails leave less than is expected."""
        predictors, curvatures = self.predictors_at(theta.astype(self.family.precision)), []
        for axis in np.moveaxis(posterior.spreads, -1, 0):
            below, above = (
                self._joint(values, predictors, posterior.root, posterior.modes + s * axis) for s in (-1, 1)
            )
            curvatures.append(np.nan_to_num(_dot(below.gradient - above.gradient, axis) / 2, nan=1))
        stretch = np.clip(np.stack(curvatures, axis=-1), MOST_CHANGE**-2, MOST_CHANGE**2) ** -0.5
        return posterior._replace(spreads=posterior.spreads * stretch[..., None, :])

    def integral(self, values: Array, theta: Array) -> Integral:
        """Integrate the effects out, for `marked` data sets."""
        posterior = self.posterior(values, theta)
        if not (self._is_linear or self.family.has_canonical_link):
            posterior = self._with_measured_spreads(values, theta, posterior)
        nodes, joints, terms = self._at_nodes(values, theta, posterior)
        weights = np.exp(terms - (largest := terms.max(axis=0)))
        weights /= (total := weights.sum(axis=0))
        if not self._is_linear:
            weights = _tilted(weights, np.array([each.gradient for each in joints]), posterior.spreads)
        by_predictors = [np.zeros((len(theta), self.n), dtype=self.family.precision) for _ in self.predictors]
        for weight, joint in zip(weights, joints):
            of_rows = self.grouping.to_rows(weight.astype(self.family.precision, copy=False))
            for whole, own in zip(by_predictors, joint.by_predictors):
                whole += of_rows * own
        by_root = np.einsum("kmga,kmgb->mgab", weights[..., None] * np.array([each.scores for each in joints]), nodes)
        slopes = self.effects.root_slopes(theta, self.floor)
        by_spreads = by_root.reshape(*total.shape, -1) @ transpose(slopes.reshape(*slopes.shape[:2], -1))
        return Integral(largest + np.log(total), by_predictors, by_spreads)

    # The likelihood

    def unpenalised(self, values: Array, theta: Array, rows: Rows) -> tuple[Array, Array]:
        found = self.integral(values, theta)
        gradient = self.by_coefficients(found.by_predictors)
        gradient[:, self.effects.spreads] = found.by_spreads.sum(axis=1)
        return found.heights.sum(axis=1), gradient

    def __call__(self, values: Array, theta: Array) -> tuple[Array, Array]:
        height, gradient = super().__call__(values, theta)
        return height - theta @ self._penalties, gradient - self._penalties

    def scores_of_units(self, values: Array, theta: Array, directions: Array) -> Array:
        found = self.integral(values, theta)
        of_spreads = directions[..., self.effects.spreads] @ transpose(found.by_spreads)
        return self.grouping.sums(self.along(directions, found.by_predictors)) + of_spreads

    def with_first_spreads(self, values: Array, theta: Array) -> Array:
        """No effect on a log or a logit starts with a standard deviation over one."""
        predictors, no_effects = (
            self.predictors_at(theta),
            np.zeros((len(theta), len(self.grouping), len(self.effects))),
        )
        joint = self._joint(values, predictors, self.effects.root(theta), no_effects)
        variances = first_variances(joint.scores, self.own_information(RowInformation(self, theta).at(joint.rows)))
        largest = np.where(self._penalties[self.effects.variances] > 0, self.effects.sizes**-2.0, np.inf)
        theta[:, self.effects.variances] = np.minimum(variances, largest)
        return theta


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)


def _newton_step(spreads: Array, gradient: Array) -> Array:
    return apply(spreads, apply(transpose(spreads), gradient))


def _tilted(weights: Array, gradients: Array, spreads: Array) -> Array:
    """Tilt the nodes' weights (K, m, G) so that the gradients (K, m, G, q) have a mean of zero, as they truly do.

    In a large group, the quadrature's small error in that mean would swamp the score of the fixed effects.
    """
    standard = np.einsum("mgab,kmga->kmgb", spreads, gradients)
    mean = np.einsum("kmg,kmga->mga", weights, standard)
    covariance = np.einsum("kmga,kmgb->mgab", weights[..., None] * (standard - mean), standard - mean)
    tilt = _newton_step(inverse_root(covariance + LEAST_VARIANCE * np.eye(mean.shape[-1])), mean)
    return weights * (1 - _dot(standard - mean, tilt))


@expected_information.register
def _of_the_working_model(likelihood: GroupedLikelihood, theta: Array, values: Array | None = None) -> Array:
    """That of the linear mixed model which has the rows' information with no effects. It is near enough to step by."""
    of_pair, sums = RowInformation(likelihood, theta).at(likelihood.rows(theta)), likelihood.grouping.sums
    shared = np.zeros((len(theta), len(likelihood.grouping), *likelihood.effects.loadings.T.shape))
    for row, covariate in enumerate(likelihood.covariates):
        for place, (name, predictor) in enumerate(likelihood.predictors.items()):
            weights, columns = of_pair(covariate.place, place), covariate.times(likelihood.matrix(name).T)
            found = weights[:, None] * sums(columns) if weights.shape[1] == 1 else sums(weights[:, None] * columns)
            shared[:, :, row, predictor.coordinates] = transpose(found)
    added = mixed_information(likelihood.effects, theta, likelihood.floor, shared @ likelihood.effects.loadings, shared)
    return information_in_rows(likelihood, theta) + added
