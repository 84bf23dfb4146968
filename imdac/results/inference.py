"""The questions that a possibility contour answers. Valid, large-n and robust inference share them all.

`imdac.facade` documents each question as users see it.
"""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import FitWarning, InputError, require_choice
from emulators.models.feature import Feature
from emulators.models.model import Model
from imdac.engine.calibration import Calibration
from imdac.engine.ranking import targets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.targets import Profile
from imdac.formulas.variables import Variables
from imdac.results import joint
from imdac.results.functions import ParameterFunction, evaluate, limits
from imdac.results.marginal import Hypothesis, Marginal, ends, numbers
from imdac.results.scale_curve import Curve

REGION_STRETCH = 1.9
"""A region's grid spans this multiple of each interval, since a joint set outreaches the marginal ones."""
REGION_POINTS = {True: 101, False: 15}
"""Grid points along each side, by whether a contour value costs no simulation."""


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
    variables: Variables | None = None  # those of a formula
    zone: str | None = None  # of `time`

    @cached_property
    def asked(self) -> dict[tuple[str, str], Marginal]:
        """The contours of quantiles and means that have been asked for."""
        return {}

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
        return Curve(self.model, self.ranking, self.calibration, self.time, self.zone)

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

    def ranked(self, feature: Feature, key: str | None) -> tuple[Profile, Ranking, Calibration]:
        """Return what the `Marginal` of a function is made of. The key names its null."""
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
        target, ranking, calibration = self.ranked(replace(feature, bounds=limits(feature, self.model)), None)
        if not is_smooth(target, ranking):
            raise InputError("The function must be finite and smooth, with a slope that is not zero, at the estimate.")
        return Marginal(target, ranking, calibration)


def is_smooth(target: Profile, ranking: Ranking) -> bool:
    """Whether a function of the parameters is finite at the estimate, and has a slope there that is not zero."""
    value, gradient, _, _ = ranking.tangent(target)
    return bool(np.isfinite(value + gradient.sum()).all() and gradient.any())
