"""The questions that a possibility contour answers. Valid, large-n and robust inference share them all.

`imdac.facade` documents each question as users see it.
"""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import FitWarning, InputError, require_choice
from emulators.laws.numerics import tail_of
from emulators.models.feature import Feature
from emulators.models.model import Model
from imdac.engine import statistics
from imdac.engine.law import Law
from imdac.engine.ranking import Pooled
from imdac.engine.simulated_tails import tail_function
from imdac.results import joint
from imdac.results.functions import ParameterFunction, evaluate, limits
from imdac.results.marginal import Hypothesis, Marginal, ends, numbers
from imdac.results.scale_curve import Curve
from imdac.results.tails import NoMean, Shortfall, WholeQuantile
from imdac.runtime.streams import stream

REGION_STRETCH = 1.9
"""A region's grid spans this multiple of each interval, since a joint set outreaches the marginal ones."""
REGION_POINTS = {True: 101, False: 15}
"""Grid points along each side, by whether a contour value costs no simulation."""
FARTHEST_TAIL = 1e-15
"""Nearer to 1, a float cannot hold a probability."""


@dataclass(frozen=True, eq=False)
class Inference:
    """One data set's working likelihood, and the null law that turns its ranking into a contour.

    An old file's law knows only the statistics that it was saved with. `successor` then takes a statistic's key, and
    returns the inference that answers in its place, or None.
    """

    model: Model
    pooled: Pooled
    law: Law
    time: Array | None = None
    n: int = 0  # of observations, where that is known
    successor: Callable[[str | None], "Inference | None"] = lambda key: None

    @property
    def theta(self) -> Array:
        """The estimate (p,) in working coordinates, within the ranges."""
        return np.clip(self.pooled.estimate[0], *self.model.bounds)

    @cached_property
    def estimate(self) -> dict[str, float]:
        """Each parameter's estimate."""
        return {name: self.marginal(name).estimate for name in self.model.features}

    @cached_property
    def curve(self) -> Curve:
        """The scale over time."""
        return Curve(self.model, self.pooled, self.law, self.time)

    def _in_order(self, names: Collection[str]) -> list[str]:
        for name in names:
            require_choice("parameter", name, self.model.features)
        if not names:
            raise InputError(f"Name at least one parameter: {', '.join(self.model.features)}.")
        return [name for name in self.model.features if name in names]

    def answering(self, key: str | None) -> tuple[Law, Pooled]:
        """Return the law and the working likelihood that serve the statistic of this key."""
        inference = self.successor(key) or self
        return inference.law, inference.pooled

    def _function(self, feature: Feature, key: str | None) -> tuple[statistics.Profile, Pooled, Law]:
        law, pooled = self.answering(key)
        return law.profile(self.model, feature, key), pooled, law

    def marginal(self, name: str) -> Marginal:
        """Return one parameter's contour."""
        return self._marginals[self._in_order([name])[0]]

    @cached_property
    def _marginals(self) -> dict[str, Marginal]:
        names = self.model.features
        return {name: Marginal(statistics.named(self.model, [name]), self.pooled, self.law) for name in names}

    def joint_contour(self, values: Mapping[str, ArrayLike]) -> Array:
        """Return the contour of the named parameters together."""
        names = self._in_order(values)
        columns = [self.model.features[name].unreport(numbers(values[name])) for name in names]
        try:
            working = np.stack(np.broadcast_arrays(*columns), axis=-1)
        except ValueError as error:
            raise InputError(f"The values' shapes do not match: {[np.shape(column) for column in columns]}.") from error
        return self._contour_at(names, working)

    def _contour_at(self, names: list[str], working: Array) -> Array:
        """Return the contour (...) at working values (..., k) of the named parameters."""
        model = self.model
        if len(names) == model.n_parameters > 1:
            with np.errstate(invalid="ignore"):
                theta = model.from_features(working)
            contour = joint.contour(self.law, statistics.joint(model), self.pooled, theta)
            return np.where(model.allows(theta), contour, 0)
        statistic = statistics.named(model, names)
        law, pooled = self.answering(statistic.key)
        return np.where(self._allowed(names, working), joint.contour(law, statistic, pooled, working), 0)

    def _allowed(self, names: list[str], working: Array) -> Array:
        """Return whether working values (..., k) meet any constraint. To break it, they must fix every shape."""
        model = self.model
        if model.outline is None or not set(model.ranges) <= set(names):
            return np.ones(working.shape[:-1], dtype=bool)
        return model.allows(working)

    def possibility(self, hypothesis: Mapping[str, Hypothesis]) -> float:
        """Return the largest contour at which every named parameter meets its hypothesis."""
        sides = {}
        for name in self._in_order(hypothesis):
            feature = self.model.features[name]
            low, high = feature.unreport(np.array(ends(name, hypothesis[name])))
            if low > feature.bounds[0] or high < feature.bounds[1]:  # or else it is wholly free, and drops out
                sides[name] = max(low, feature.bounds[0]), min(high, feature.bounds[1])
        names = list(sides)
        if len(names) < 2:
            return self.marginal(names[0]).possibility(hypothesis[names[0]]) if names else 1.0
        box = np.array(list(sides.values())).T
        if (box[0] > box[1]).any() or np.isposinf(box[0]).any() or np.isneginf(box[1]).any():
            return 0.0
        statistic = statistics.named(self.model, names)
        law, pooled = self.answering(statistic.key)
        start = joint.best_ranked(statistic, pooled, box)
        if not law.cheap:
            return float(self._contour_at(names, start))
        return joint.supremum(partial(self._contour_at, names), start, statistic.standard_errors(pooled)[0], box)

    def necessity(self, hypothesis: Mapping[str, Hypothesis]) -> float:
        """Return one less the possibility that any named parameter fails its hypothesis."""
        return min(self.marginal(name).necessity(hypothesis[name]) for name in self._in_order(hypothesis))

    def region(self, first: str, second: str, level: float) -> joint.Region:
        """Return the confidence region of two parameters, on a grid."""
        if len(self._in_order([first, second])) != 2:
            raise InputError("A region needs two different parameters.")
        level = self.law.require_level(level)
        count = REGION_POINTS[self.law.cheap]
        x, y = (self.marginal(name).grid(level, REGION_STRETCH, count) for name in (first, second))
        contour = self.joint_contour({first: x, second: y[:, None]})
        region = joint.Region((first, second), level, (self.estimate[first], self.estimate[second]), x, y, contour)
        if region.n_parts != 1:
            state = "disconnected" if region.n_parts else "empty"
            warnings.warn(f"The {100 * level:g}% region for {first} and {second} is {state}.", FitWarning, stacklevel=3)
        return region

    def derive(self, function: ParameterFunction, name: str) -> Marginal:
        """Return the contour of a user's function of the parameters."""
        feature = Feature(name, partial(evaluate, function, self.model), follows_units=False)
        statistic, pooled, law = self._function(replace(feature, bounds=limits(feature, self.model)), None)
        value, gradient, _, _ = statistic.linearized(pooled)
        if not np.isfinite(value + gradient.sum()).all() or not gradient.any():
            raise InputError("The function must be finite and smooth, with a slope that is not zero, at the estimate.")
        return Marginal(statistic, pooled, law)

    def tail(self, probability: float, mean: bool) -> Marginal:
        """Return the contour of a quantile of the fitted law, or of the `mean` beyond it."""
        if not isinstance(probability, Real) or not FARTHEST_TAIL <= probability <= 1 - FARTHEST_TAIL:
            raise InputError(
                f"probability must be between 0 and 1, and {FARTHEST_TAIL:g} from both; got {probability!r}."
            )
        probability, kind = float(probability), "shortfall" if mean else "quantile"
        if (key := f"{kind} {probability!r}") not in self._tails:
            self._tails[key] = self._tail(probability, mean, f"the {probability:g} {kind}", key)
        return self._tails[key]

    @cached_property
    def _tails(self) -> dict[str, Marginal]:
        return {}

    def _tail(self, probability: float, mean: bool, name: str, key: str) -> Marginal:
        model = self.model
        if not model.has_formulas:
            function = tail_function(model, self.answering(None)[1], self.n, probability, mean)
            sample = model.draw_next(stream(0, "tails"), self.theta[None], 1000, None)
            whole = not mean and np.array_equal(sample, np.rint(sample), equal_nan=True)
            return (WholeQuantile if whole else Marginal)(*self._function(Feature(name, function), None))
        parts = self._function(Feature(name, partial(model.shortfall if mean else model.quantile, probability)), key)
        if not mean or model.no_mean_below is None:
            return Marginal(*parts)
        (index, limit), side = model.no_mean_below, -tail_of(probability)[1]
        if index in model.features:
            reason = f"the law has no mean if {index} is at most 1, and these data do not rule that out firmly."
            no_mean = NoMean(self.marginal(index).possibility((None, limit)), self.estimate[index] <= 1, side, reason)
        else:
            no_mean = NoMean(1.0, True, side, f"with {index} at most 1, the law has no mean.")
        return Shortfall(*parts, no_mean, partial(self.tail, probability, False))
