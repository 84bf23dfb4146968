"""An emulated likelihood as a family: its density is the network's, and its draws are the true simulator's."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from emulators.arrays import Array, Weights
from emulators.densities import mixture, network
from emulators.densities.mixture import Linearized, Mixture
from emulators.densities.support import FARTHEST, Placed, Support
from emulators.families.by_quantiles import OfShape
from emulators.models.family import FARTHEST_SCORE, ContinuousFamily, Derivatives, Family, Shape
from emulators.models.model import Model, options_of
from emulators.models.protocols import HasDistribution
from emulators.models.quantity import Quantity
from emulators.models.rows import draw_by_rows, groups_of
from emulators.models.scales import Scale
from emulators.networks.network import group
from emulators.normal import normal_quantile
from emulators.simulators.absent import AbsentSimulator
from emulators.simulators.simulator import Simulator

POINTS_PER_PASS, ROWS_PER_PASS = 8192, 1024
"""The observations, and the rows of the network, that are worked on at once. They fit the processor's cache."""
_EVEN = np.arange(-4, 5) * 0.45
NODES = 3 * np.sinh(_EVEN)
"""An expectation is a sum over these points of each logistic component, by the trapezoid rule."""
NODE_WEIGHTS = np.cosh(_EVEN) / np.cosh(NODES / 2) ** 2 / (np.cosh(_EVEN) / np.cosh(NODES / 2) ** 2).sum()
POOL = 16
"""A series is drawn from this many true draws for each of its own, which adds a sixteenth to its variance at most."""

Kernel = Callable[[Mixture, Placed], Linearized]


def scaled_inputs(model: Model, settings: Array) -> Array:
    """Return shape coordinates and then conditions (m, d + c), with each range mapped to [-1, 1]."""
    low, high = np.reshape([*model.space.ranges.values(), *model.space.conditions.values()], (-1, 2)).T
    return np.clip(2 * (settings - low) / (high - low) - 1, -1, 1).astype(np.float32)


class EmulatedFamily(Family):
    """The family of a model's single observations, given trained weights."""

    def __init__(self, model: Model, weights: Weights, checksum: str) -> None:
        space = model.space
        self.model, self.name, self.checksum, self.options = model, model.name, checksum, options_of(model)
        self.weights, self.support = group(weights, "density"), Support.from_weights(group(weights, "support"))
        self.location, self.scale = space.equivariant or (None, None)
        self.shapes = {name: space.scales.get(name, Scale("linear", ends)) for name, ends in space.ranges.items()}
        self.natural_ends = {name: ends for name, ends in space.natural_ends.items() if name in self.shapes}
        self.observation_shape = (2,) if self.support.categories else ()
        self.discrete, self.precision = self.support.has_widths, np.float32 if self.scale else np.float64
        self.checks, self.draws_from_network = model.checks, isinstance(model, AbsentSimulator)

    @property
    def identity(self) -> str:
        return f"{'' if self.draws_from_network else self.model.identity}:{self.checksum}"

    def impossible(self, y: Array) -> Array:
        return self.support.impossible(y)

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        if self.draws_from_network:
            return np.concatenate([self._from_network(rng, shape, row, size[1]) for row in range(size[0])])
        return draw_by_rows(self.model, rng, list(map(Scale.working, self.shapes.values(), shape)), size)

    def _from_network(self, rng: np.random.Generator, shape: Shape, row: int, n: int) -> Array:
        """Draw one data set (1, n, ...): for each value a class and a component, and then its logistic place."""
        mixtures = self.mixtures([each[[row % len(each)]] for each in shape], 1)
        log_weight, centre, log_rate = mixtures.reshape(3, -1, mixtures.shape[-1]).astype(float)
        totals = np.cumsum(np.exp(log_weight), axis=0)
        chosen, columns = (totals < rng.random(n) * totals[-1]).sum(axis=0), np.arange(n) % totals.shape[1]
        places = centre[chosen, columns] + rng.logistic(size=n) * np.exp(-log_rate[chosen, columns])
        return self.support.observations(places[None], chosen[None] // mixtures.shape[2])

    def function_for(self, quantity: Quantity) -> OfShape | None:
        """The network's quantiles are not the simulator's, so only a built-in model's own formulas will do."""
        model, standard = self.model, self.model.space.standard_theta
        if not isinstance(model, HasDistribution):
            return None
        return lambda shape: quantity.of(model, standard(np.hstack(shape)))[:, None]

    def true_score(self, x: Array, shape: Shape) -> Array | None:
        """Nor is its distribution function."""
        return None

    def _pass(self, shape: Shape, size: tuple[int, ...]) -> network.Pass:
        """Run the network on shapes that broadcast to a size, in a flat row."""
        working: list[Any] = [*map(Scale.working, self.shapes.values(), shape), *self.model.space.condition_values]
        settings = np.stack([np.broadcast_to(each, size).ravel() for each in working], axis=1)
        return network.Pass(self.weights, scaled_inputs(self.model, settings).T, self.support.n_classes)

    def mixtures(self, shape: Shape, m: int) -> Array:
        """Return the classes' mixtures (3, C, K, m, n or 1)."""
        size = np.broadcast_shapes((m, 1), *(each.shape for each in shape))
        mixtures = self._pass(shape, size).mixtures
        return mixtures.reshape(*mixtures.shape[:3], *size)

    def _linearized(self, kernel: Kernel, placed: Placed, shape: Shape) -> Derivatives:
        """Apply a function of the mixture (m, n), and carry its derivatives back to the place and the shape."""
        m, n = placed.place.shape
        found, groups = np.empty((2 + len(shape), m, n), dtype=np.float32), groups_of(shape, n)
        if groups is None:
            flat = [np.broadcast_to(each, (m, n)).ravel() for each in (*placed, *shape)]
            for start in range(0, m * n, ROWS_PER_PASS):
                some = [each[start : start + ROWS_PER_PASS] for each in flat]
                own = self._row_by_row(kernel, Placed(*some[:3]), some[3:])
                found.reshape(len(found), -1)[:, start : start + ROWS_PER_PASS] = own
        for columns in groups or ():
            shared = [each[:, columns][:, :1] if each.shape[1] > 1 else each for each in shape]
            found[:, :, columns] = self._together(kernel, Placed(*(each[:, columns] for each in placed)), shared)
        scales = zip(self.shapes.values(), shape, found[2:])
        by_shape = [by * (2 / np.ptp(scale.bounds) / scale.slope(scale.working(at))) for scale, at, by in scales]
        return Derivatives(found[0], found[1], [each.astype(self.precision, copy=False) for each in by_shape])

    def _row_by_row(self, kernel: Kernel, placed: Placed, shape: Shape) -> Array:
        """Return the value, and its derivatives in the place and the inputs (2 + d, n), if no shapes are shared."""
        run = self._pass(shape, placed.place.shape)
        value, by_place, by_mixture = kernel(network.of_classes(run.mixtures, placed.classes), placed)
        in_class = placed.classes == np.arange(self.support.n_classes)[:, None, None]
        return np.vstack([value, by_place, run.pull_back(by_mixture[:, None] * in_class)[: len(shape)]])

    def _together(self, kernel: Kernel, placed: Placed, shape: Shape) -> Array:
        """Return the same (2 + d, m, n) for data sets that each have one shape (m, 1)."""
        (m, n), d, n_classes = placed.place.shape, len(shape), self.support.n_classes
        run, found = self._pass(shape, (m, 1)), np.empty((2 + d, m, n), dtype=np.float32)
        jacobian = run.jacobian()[:d].transpose(4, 2, 0, 1, 3).reshape(m, n_classes * d, 3 * run.mixtures.shape[2])
        step = max(1, POINTS_PER_PASS // n)
        for rows in (slice(start, start + step) for start in range(0, m, step)):
            for columns in (slice(start, start + POINTS_PER_PASS) for start in range(0, n, POINTS_PER_PASS)):
                some = Placed(*(each[rows, columns] for each in placed))
                own = network.of_classes(run.mixtures[..., rows, None], some.classes)
                found[0, rows, columns], found[1, rows, columns], by_mixture = kernel(own, some)
                by_inputs = jacobian[rows] @ by_mixture.reshape(-1, *some.place.shape).swapaxes(0, 1)
                for index, in_class in enumerate(np.split(by_inputs.swapaxes(0, 1), n_classes)):
                    np.copyto(found[2:, rows, columns], in_class, where=index == 0 or some.classes == index)
        return found

    def _density(self, own: Mixture, placed: Placed) -> Linearized:
        if self.support.has_widths:
            return mixture.log_probability(own, placed.place, placed.width)
        return mixture.log_density(own, placed.place)

    def log_density(self, x: Array, shape: Shape) -> Array:
        return self.derivatives(x, shape).value

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        placed, log_slope, bend = self.support.place(x)
        value, by_place, by_shape = self._linearized(self._density, placed, shape)
        return Derivatives(value + log_slope, by_place * np.exp(log_slope) + bend, by_shape)

    def quadrature(self, shape: Shape, m: int) -> tuple[Array, Array]:
        """Return observations (m, J) and their weights (m, J), for an expectation at shapes (m, 1)."""
        log_weight, centre, log_rate = self.mixtures(shape, m).transpose(0, 3, 1, 2, 4)
        places = (centre + NODES * np.exp(-log_rate)).reshape(m, -1)
        classes = np.arange(places.shape[1]) * self.support.n_classes // places.shape[1]
        weights = (np.exp(log_weight) * NODE_WEIGHTS).reshape(m, -1)
        return self.support.observations(places, classes).astype(self.precision), weights

    def chances(self, x: Array, shape: Shape) -> tuple[Array, Array]:
        """Return the chance (m, n) of a value below each one, and of that one itself. Categories come in turn."""
        support, mixtures = self.support, self.mixtures(shape, len(x)).astype(float)
        placed, below = support.place(x)[0], np.zeros(x.shape[:2])
        for index in range(support.n_classes):
            if support.categories:
                elsewhere = np.where(placed.classes > index, FARTHEST, -FARTHEST)
            elif index:
                elsewhere = np.where(x > support.masses[index - 1], FARTHEST, -FARTHEST)
            else:
                elsewhere = support.to_line(x)[0]
            edge = np.where(placed.classes == index, placed.place, elsewhere)
            below += mixture.chance_below(Mixture(*mixtures[:, index]), edge)
        if not support.has_widths:
            return below, np.zeros_like(below)
        terms = mixture.log_terms(network.of_classes(mixtures, placed.classes), placed.place, placed.width)
        return below, np.exp(mixture.log_sum(terms)[0]) * (placed.width > 0)

    def residuals(self, rng: np.random.Generator, x: Array, shape: Shape) -> Array:
        found = []
        for row in range(len(x)):
            below, at = self.chances(x[[row]], [each[[row % len(each)]] for each in shape])
            found.append(normal_quantile(np.clip(below + at * rng.random(at.shape), 1e-7, 1 - 1e-7)))
        return np.vstack(found)

    @cached_property
    def thread_safe(self) -> bool:  # type: ignore[override]
        """A user's simulator takes its turn by a lock, unless JAX must compile it."""
        return not (isinstance(self.model, Simulator) and self.model.backend == "jax")


class ContinuousEmulatedFamily(EmulatedFamily, ContinuousFamily):
    """One of single numbers with no point mass, so that it has normal scores, and takes `ar=`."""

    def _score(self, x: Array, shape: Shape) -> Derivatives:
        placed, log_slope, _ = self.support.place(x)
        z, by_place, by_shape = self._linearized(lambda own, at: mixture.normal_score(own, at.place), placed, shape)
        inside = np.abs(z) < FARTHEST_SCORE
        slopes = [np.where(inside, each, 0) for each in (by_place * np.exp(log_slope), *by_shape)]
        return Derivatives(np.clip(z, -FARTHEST_SCORE, FARTHEST_SCORE).astype(x.dtype), slopes[0], slopes[1:])

    def normal_score(self, x: Array, shape: Shape) -> Array:
        return self._score(x, shape).value

    def residuals(self, rng: np.random.Generator, x: Array, shape: Shape) -> Array:
        return self.normal_score(x, shape)

    def derivatives_with_score(self, x: Array, shape: Shape) -> tuple[Derivatives, Derivatives]:
        return self.derivatives(x, shape), self._score(x, shape)

    def quantile(self, z: Array, shape: Shape) -> Array:
        from scipy.special import log_ndtr

        z = np.broadcast_to(z, np.broadcast_shapes(z.shape, *(each.shape for each in shape)))
        odds, step, places = log_ndtr(z) - log_ndtr(-z), max(1, POINTS_PER_PASS // z.shape[1]), []
        for rows in (slice(start, start + step) for start in range(0, len(z), step)):
            mixtures = self.mixtures([each[rows] if len(each) > 1 else each for each in shape], len(odds[rows]))
            places.append(mixture.quantile(Mixture(*mixtures[:, 0]), odds[rows].astype(float)))
        return self.support.from_line(np.vstack(places)).astype(z.dtype)

    def with_scores(self, rng: np.random.Generator, z: Array, shape: Shape) -> Array:
        """The simulator has no quantile function. So the network's is corrected, by the scores of many true draws."""
        m, n = z.shape
        draws = (self.draw(rng, shape, (m, n)).astype(self.precision) for _ in range(POOL))
        pools = np.sort(np.hstack([np.nan_to_num(self.normal_score(x, shape)) for x in draws]))
        expected = normal_quantile((np.arange(POOL * n) + 0.5) / (POOL * n))
        errors = [np.interp(own, expected, pool - expected) for own, pool in zip(z, pools)]
        return self.quantile(z + errors, shape)


def family_for(model: Model, weights: Weights, checksum: str) -> EmulatedFamily:
    """Return the family that these weights make."""
    support = Support.from_weights(group(weights, "support"))
    kind = EmulatedFamily if support.has_widths or support.categories else ContinuousEmulatedFamily
    return kind(model, weights, checksum)
