"""The questions that a possibility contour answers. The valid and the large-n IM share them all."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.errors import FitWarning, InputError, require_choice
from emulators.feature import Feature
from emulators.model import Model
from imdac import joint
from imdac.engine import statistics
from imdac.engine.law import Law
from imdac.engine.ranking import Pooled
from imdac.marginal import DEFAULT_LEVEL, Marginal, ends, numbers
from imdac.scale_curve import Curve

if TYPE_CHECKING:
    import pandas


class Decision(NamedTuple):
    """A test's p-value, which is the hypothesis's possibility, and whether it is rejected."""

    pvalue: float
    reject: bool


class Inference:
    """An inferential model: a working likelihood, and the null law that turns its ranking into a contour."""

    def __init__(self, model: Model, pooled: Pooled, law: Law, time: Array | None) -> None:
        self._model, self._pooled, self._law, self._time = model, pooled, law, time
        self._said: list[str] = []

    def _names(self, names: Any) -> list[str]:
        for name in names:
            require_choice("parameter", name, self._model.features)
        if not names:
            raise InputError(f"Name at least one parameter: {', '.join(self._model.features)}.")
        return [name for name in self._model.features if name in names]

    def _marginal(self, name: str) -> Marginal:
        return Marginal(statistics.named(self._model, self._names([name])), self._pooled, self._law, self._said)

    @cached_property
    def estimate(self) -> dict[str, float]:
        """Each parameter's estimate."""
        return {name: self._marginal(name).estimate for name in self._model.features}

    def interval(self, name: str, level: float = DEFAULT_LEVEL) -> tuple[float, float]:
        """Return a parameter's confidence interval: the smallest interval that holds `confidence_set`.

        A warning says if it reaches the edge of the trained range, is unbounded, or spans a disconnected set. An
        empty set, which the default ranking never gives, is (nan, nan) with a warning.
        """
        return self._marginal(name).interval(level)

    def confidence_set(self, name: str, level: float = DEFAULT_LEVEL) -> list[tuple[float, float]]:
        """Return the values of a parameter whose contour exceeds 1 - level, as a list of intervals."""
        return self._marginal(name).confidence_set(level)

    def contour(self, name: str, values: Any) -> Array:
        """Return a parameter's marginal contour at the values, as an array of their shape."""
        return self._marginal(name).contour(values)

    def joint_contour(self, values: dict[str, Any] | None = None, /, **more: Any) -> Array:
        """Return the contour of the named parameters together, such as `joint_contour(g=2, k=[0.4, 0.5])`.

        Values are broadcast against each other. Parameters left out are nuisance.
        """
        values = _merged(values, more)
        names = self._names(values)
        if len(names) == self._model.n_parameters > 1:
            return joint.contour(self._law, statistics.joint(self._model), self._pooled, self._model.to_theta(values))
        columns = [self._model.features[name].unreport(numbers(values[name])) for name in names]
        try:
            working = np.stack(np.broadcast_arrays(*columns), axis=-1)
        except ValueError as error:
            raise InputError(f"The values' shapes do not match: {[np.shape(column) for column in columns]}.") from error
        return joint.contour(self._law, statistics.named(self._model, names), self._pooled, working)

    def possibility(self, hypothesis: dict[str, Any] | None = None, /, **more: Any) -> float:
        """Return how plausible a hypothesis is, such as `possibility(g=(0, None), k=0.5)`. It is a valid p-value.

        Each named parameter takes a value, or a closed range (low, high) with None for no bound. All must hold.
        """
        hypothesis = _merged(hypothesis, more)
        names = self._names(hypothesis)
        if len(names) == 1:
            return self._marginal(names[0]).possibility(hypothesis[names[0]])
        box = [self._model.features[name].unreport(np.array(ends(name, hypothesis[name]))) for name in names]
        return joint.box_possibility(self._law, statistics.named(self._model, names), self._pooled, np.array(box).T)

    def necessity(self, hypothesis: dict[str, Any] | None = None, /, **more: Any) -> float:
        """Return how strongly the data support a hypothesis: one less the possibility that it is false."""
        hypothesis = _merged(hypothesis, more)
        return min(self._marginal(name).necessity(hypothesis[name]) for name in self._names(hypothesis))

    def test(
        self, hypothesis: dict[str, Any] | None = None, /, *, level: float = DEFAULT_LEVEL, **more: Any
    ) -> Decision:
        """Test a hypothesis, given as to `possibility`. A true one is rejected with probability at most 1 - level."""
        level, pvalue = self._law.require_level(level), self.possibility(hypothesis, **more)
        return Decision(pvalue, pvalue <= 1 - level + 1e-12)

    def region(self, first: str, second: str, level: float = DEFAULT_LEVEL) -> joint.Region:
        """Return the confidence region of two parameters, on a grid, with a `plot` method."""
        if len(self._names([first, second])) != 2:
            raise InputError("A region needs two different parameters.")
        level = self._law.require_level(level)
        x, y = (self._grid(name, level, 1.9, 101 if self._law.cheap else 15) for name in (first, second))
        contour = self.joint_contour({first: x, second: y[:, None]})
        region = joint.Region((first, second), level, (self.estimate[first], self.estimate[second]), x, y, contour)
        if region.n_parts != 1:
            state = "disconnected" if region.n_parts else "empty"
            warnings.warn(f"The {100 * level:g}% region for {first} and {second} is {state}.", FitWarning, stacklevel=2)
        return region

    def _grid(self, name: str, level: float, stretch: float, count: int) -> Array:
        """Return values that span a parameter's interval, stretched about the estimate."""
        marginal, feature = self._marginal(name), self._model.features[name]
        _, gradient, bottom, _ = (array[0, 0] for array in marginal._statistic.linearized(self._pooled))
        spread = np.sqrt(gradient @ self._pooled.covariance[0] @ gradient) / abs(bottom)
        reach = feature.unreport(np.array(marginal._interval(level)[0])) - marginal._centre
        reach = np.where(np.isfinite(reach), reach, [-4 * spread, 4 * spread])
        reach = np.array([min(reach[0], -spread), max(reach[1], spread)])
        low, high = np.clip(marginal._centre + stretch * reach, *feature.bounds)
        return feature.report(np.linspace(low, high, count))

    def derive(self, function: Callable[[dict[str, Array]], Any], name: str = "the function") -> Marginal:
        """Return the marginal contour of a smooth function of the parameters, such as `lambda p: p["g"] / p["k"]`.

        The function gets a dict of arrays. Its own null law is calibrated, on first use.
        """
        model, centre = self._model, self._pooled.estimate[0]
        statistic = statistics.Profile(model, [Feature(name, partial(joint.evaluate, function, model))], None)
        # It need not follow a change of units, so calibrate at the estimate's units and at plausible others.
        signs = np.array(list(product(*[(-1, 1)] * model.n_equivariant, *[(0,)] * len(model.ranges))))
        others = centre + 3.5 * signs * np.sqrt(diagonal(self._pooled.covariance[0]))
        others = np.where(others > model.bounds[0], others, 0.05 * centre)  # a rate must stay positive
        statistic.placements = np.vstack([centre, others]) if model.n_equivariant else None
        value, gradient, _, _ = statistic.linearized(self._pooled)
        if not np.isfinite(value + gradient.sum()).all() or not gradient.any():
            raise InputError("The function must be finite and smooth, with a slope that is not zero, at the estimate.")
        return Marginal(statistic, self._pooled, self._law)

    def quantile(self, probability: float) -> Marginal:
        """Return the marginal contour of a quantile of the fitted law. Value at risk is minus a low quantile."""
        if not isinstance(probability, Real) or not 0 < probability < 1:
            raise InputError(f"probability must be between 0 and 1, not {probability!r}.")
        feature = Feature(f"the {probability:g} quantile", partial(self._model.quantile, float(probability)))
        return Marginal(
            statistics.Profile(self._model, [feature], f"quantile {float(probability)!r}"), self._pooled, self._law
        )

    def expectation(self, function: Callable[[dict[str, Array]], Any]) -> tuple[float, float]:
        """Return the lower and upper expectations of a function of the parameters, under the joint contour."""
        return joint.expectations(self._law, self._model, self._pooled, function)

    @cached_property
    def _curve(self) -> Curve:
        return Curve(self._model, self._pooled, self._law, self._time)

    def scale_curve(
        self, level: float = DEFAULT_LEVEL, *, simultaneous: bool = False, time: Any = None
    ) -> "pandas.DataFrame":
        """Return the spline model's scale, with columns time, estimate, low and high.

        Each row's interval holds at this level or, if `simultaneous`, the whole curve lies in the band. By default
        there is a row for each observed time; `time` may name others within their span.
        """
        return self._curve.table(level, simultaneous, time)

    def scale_contour(self, values: Any, *, time: Any = None) -> Array:
        """Return the contour (times, v) of each time's scale, at values (v,) or (times, v)."""
        return self._curve.contour(numbers(values), time)


def _merged(mapping: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    if mapping is not None and not hasattr(mapping, "keys"):
        raise InputError(f"Give parameters by name, as keywords or in a dict, not as {type(mapping).__name__}.")
    return {**({} if mapping is None else mapping), **keywords}
