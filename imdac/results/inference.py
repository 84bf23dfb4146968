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
from emulators.families.numerics import tail_of
from emulators.models.feature import Feature
from emulators.models.model import Model
from emulators.models.protocols import HasDistribution, MayLackMean
from emulators.models.sampling import draw_observations
from imdac.engine.calibration.contracts import Calibration
from imdac.engine.ranking import targets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile
from imdac.results import joint
from imdac.results.functions import ParameterFunction, evaluate, limits
from imdac.results.marginal import Hypothesis, Marginal, ends, numbers
from imdac.results.scale_curve import Curve
from imdac.results.simulated_tails import tail_function
from imdac.results.tails import NoMean, Shortfall, WholeQuantile, require_mean
from imdac.runtime.streams import stream

REGION_STRETCH = 1.9
"""A region's grid spans this multiple of each interval, since a joint set outreaches the marginal ones."""
REGION_POINTS = {True: 101, False: 15}
"""Grid points along each side, by whether a contour value costs no simulation."""
FARTHEST_TAIL = 1e-15
"""Nearer to 1, a float cannot hold a probability."""


@dataclass(frozen=True, eq=False)
class Inference:
    """One data set's ranking, and the calibration that turns it into a contour.

    An old file's calibration knows only the targets that it was saved with. `successor` then takes a target's key, and
    returns the inference that answers in its place, or None.
    """

    model: Model
    ranking: Ranking
    calibration: Calibration
    time: Array | None = None
    n: int = 0  # of observations, where that is known
    successor: Callable[[str | None], "Inference | None"] = lambda key: None

    @property
    def theta(self) -> Array:
        """The estimate (p,) in working coordinates, within the ranges."""
        return np.clip(self.ranking.estimate[0], *self.model.space.bounds)

    @cached_property
    def estimate(self) -> dict[str, float]:
        """Each parameter's estimate."""
        return {name: self.marginal(name).estimate for name in self.model.space.features}

    @cached_property
    def curve(self) -> Curve:
        """The scale over time."""
        return Curve(self.model, self.ranking, self.calibration, self.time)

    def _in_order(self, names: Collection[str]) -> list[str]:
        for name in names:
            require_choice("parameter", name, self.model.space.features)
        if not names:
            raise InputError(f"Name at least one parameter: {', '.join(self.model.space.features)}.")
        return [name for name in self.model.space.features if name in names]

    def answering(self, key: str | None) -> tuple[Calibration, Ranking]:
        """Return the calibration and the ranking that serve the target of this key."""
        inference = self.successor(key) or self
        return inference.calibration, inference.ranking

    def _function(self, feature: Feature, key: str | None) -> tuple[Profile, Ranking, Calibration]:
        calibration, ranking = self.answering(key)
        return Profile(self.model.space, [feature], key, calibration.linearizes), ranking, calibration

    def marginal(self, name: str) -> Marginal:
        """Return one parameter's contour."""
        return self._marginals[self._in_order([name])[0]]

    @cached_property
    def _marginals(self) -> dict[str, Marginal]:
        names = self.model.space.features
        return {
            name: Marginal(targets.named(self.model.space, [name]), self.ranking, self.calibration) for name in names
        }

    def joint_contour(self, values: Mapping[str, ArrayLike]) -> Array:
        """Return the contour of the named parameters together."""
        names = self._in_order(values)
        columns = [self.model.space.features[name].unreport(numbers(values[name])) for name in names]
        try:
            working = np.stack(np.broadcast_arrays(*columns), axis=-1)
        except ValueError as error:
            raise InputError(f"The values' shapes do not match: {[np.shape(column) for column in columns]}.") from error
        return self._contour_at(names, working)

    def _contour_at(self, names: list[str], working: Array) -> Array:
        """Return the contour (...) at working values (..., k) of the named parameters."""
        model = self.model
        if len(names) == model.space.n_parameters > 1:
            with np.errstate(invalid="ignore"):
                theta = model.space.from_features(working)
            contour = joint.contour(self.calibration, targets.joint(model.space), self.ranking, theta)
            return np.where(model.space.allows(theta), contour, 0)
        target = targets.named(model.space, names)
        calibration, ranking = self.answering(target.key)
        return np.where(self._allowed(names, working), joint.contour(calibration, target, ranking, working), 0)

    def _allowed(self, names: list[str], working: Array) -> Array:
        """Return whether working values (..., k) meet any constraint. To break it, they must fix every shape."""
        model = self.model
        if model.space.outline is None or not set(model.space.ranges) <= set(names):
            return np.ones(working.shape[:-1], dtype=bool)
        return model.space.allows(working)

    def possibility(self, hypothesis: Mapping[str, Hypothesis]) -> float:
        """Return the largest contour at which every named parameter meets its hypothesis."""
        sides = {}
        for name in self._in_order(hypothesis):
            feature = self.model.space.features[name]
            low, high = feature.unreport(np.array(ends(name, hypothesis[name])))
            if low > feature.bounds[0] or high < feature.bounds[1]:  # or else it is wholly free, and drops out
                sides[name] = max(low, feature.bounds[0]), min(high, feature.bounds[1])
        names = list(sides)
        if len(names) < 2:
            return self.marginal(names[0]).possibility(hypothesis[names[0]]) if names else 1.0
        box = np.array(list(sides.values())).T
        if (box[0] > box[1]).any() or np.isposinf(box[0]).any() or np.isneginf(box[1]).any():
            return 0.0
        if (box[0] == box[1]).all():
            return float(self._contour_at(names, box[0]))
        target = targets.named(self.model.space, names)
        calibration, ranking = self.answering(target.key)
        start = joint.best_ranked(target, ranking, box)
        if not calibration.tabulated:
            return float(self._contour_at(names, start))
        return joint.supremum(partial(self._contour_at, names), start, ranking.standard_errors(target)[0], box)

    def necessity(self, hypothesis: Mapping[str, Hypothesis]) -> float:
        """Return one less the possibility that any named parameter fails its hypothesis."""
        return min(self.marginal(name).necessity(hypothesis[name]) for name in self._in_order(hypothesis))

    def region(self, first: str, second: str, level: float) -> joint.Region:
        """Return the confidence region of two parameters, on a grid."""
        if len(self._in_order([first, second])) != 2:
            raise InputError("A region needs two different parameters.")
        level = self.calibration.require_level(level)
        count = REGION_POINTS[self.calibration.tabulated]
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
        target, ranking, calibration = self._function(replace(feature, bounds=limits(feature, self.model)), None)
        value, gradient, _, _ = ranking.tangent(target)
        if not np.isfinite(value + gradient.sum()).all() or not gradient.any():
            raise InputError("The function must be finite and smooth, with a slope that is not zero, at the estimate.")
        return Marginal(target, ranking, calibration)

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
        if not isinstance(model, HasDistribution):
            if mean and model.covariates is None:
                require_mean(model, self.ranking, probability)
            function = tail_function(model, self.answering(None)[1], self.n, probability, mean)
            sample = draw_observations(model, stream(0, "tails"), self.theta[None], 1000, None)
            whole = not mean and np.array_equal(sample, np.rint(sample), equal_nan=True)
            return (WholeQuantile if whole else Marginal)(*self._function(Feature(name, function), None))
        parts = self._function(Feature(name, partial(model.shortfall if mean else model.quantile, probability)), key)
        limited = model.no_mean_below() if mean and isinstance(model, MayLackMean) else None
        if limited is None:
            return Marginal(*parts)
        (index, limit), side = limited, -tail_of(probability)[1]
        if index in model.space.features:
            reason = f"the law has no mean if {index} is at most 1, and these data do not rule that out firmly."
            no_mean = NoMean(self.marginal(index).possibility((None, limit)), self.estimate[index] <= 1, side, reason)
        else:
            no_mean = NoMean(1.0, True, side, f"with {index} at most 1, the law has no mean.")
        return Shortfall(*parts, no_mean, partial(self.tail, probability, False))
