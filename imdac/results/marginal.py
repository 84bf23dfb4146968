"""Inference on one number: a parameter, or a function of the parameters."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import FitWarning, InputError
from imdac.engine.calibration import Calibration
from imdac.engine.ranking import level_sets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.least_distance import CANDIDATES
from imdac.engine.ranking.targets import Profile
from imdac.results import joint

DEFAULT_LEVEL = 0.95
DISCONNECTED = "is disconnected: "
"""Marks the note that lists a set's pieces, which a table shows as rows instead."""

Interval = tuple[float, float]
Hypothesis = float | Sequence[float | None]
"""A value, or a closed range (low, high) with None for no bound."""


def numbers(values: ArrayLike) -> Array:
    """Return the values at which a contour is wanted, as floats."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Values must be numbers: {error}") from error
    if np.isnan(array).any():
        raise InputError("Values must be numbers, not NaN or None.")
    return array


def ends(name: str, hypothesis: Any) -> tuple[float, float]:
    """Read a hypothesis, a number or (low, high) with None for no bound, as a closed interval."""
    try:
        low, high = (hypothesis, hypothesis) if isinstance(hypothesis, Real) else hypothesis
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise InputError(f"A hypothesis on {name} is a number, or (low, high) with low <= high; got {hypothesis!r}.")
    return low, high


class Marginal:
    """The marginal contour of one number, from `fit.derive`, `fit.quantile` or `fit.shortfall`.

    Attributes
    ----------
    name, estimate
        The number's name, and the value where its contour is one.
    """

    def __init__(self, target: Profile, ranking: Ranking, calibration: Calibration) -> None:
        self._target, self._ranking, self._calibration = target, ranking, calibration
        (self._feature,) = target.features
        self.name = self._feature.name
        self._centre = float(np.clip(ranking.tangent(target).value[0, 0], *self._feature.bounds))
        self.estimate = float(self._feature.report(np.asarray(self._centre)))

    def __repr__(self) -> str:
        return f"<Marginal {self.name}: estimate {self.estimate:.4g}>"

    def _contour(self, working: Array) -> Array:
        return joint.contour(self._calibration, self._target, self._ranking, working[..., None])

    def contour(self, values: ArrayLike) -> Array:
        """Return the contour at the values, as an array of their shape.

        Parameters
        ----------
        values
            The values to try.

        Returns
        -------
        numpy.ndarray
            The possibility of each value, which is its p-value.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> mean = fit.mean()
        >>> mean.contour([2, 20]) > 0.05
        array([ True, False])
        """
        array = numbers(values)
        return self._contour(np.asarray(self._feature.unreport(array))) if array.size else array

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        """Return the values whose contour exceeds 1 - level, as intervals: usually one, but maybe none or more.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        list of tuple
            Each piece's low and high end.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> mean = fit.mean()
        >>> np.round(mean.confidence_set(level=0.9))
        array([[1., 3.]])
        """
        pieces = self._calibration.confidence_set(self._target, self._ranking, level)[0]
        return level_sets.merged(self._feature.report(pieces))

    def interval(self, level: float = DEFAULT_LEVEL) -> Interval:
        """Return the smallest interval that holds the confidence set; warn if it is not the set, or hits an edge.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        tuple of float
            The low and the high end.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> mean = fit.mean()
        >>> np.round(mean.interval(level=0.9))
        array([1., 3.])
        """
        interval, notes = self.noted_interval(level)
        for note in notes:
            warnings.warn(note, FitWarning, stacklevel=2)
        return interval

    def noted_interval(self, level: float) -> tuple[Interval, list[str]]:
        # Internal, for tables: the interval, with its warnings as text.
        parts = self.confidence_set(level)
        title, feature = f"The {100 * level:g}%", self._feature
        if not parts:
            note = (
                f"{title} confidence set for {self.name} is empty: no value in its range fits, so there is no "
                "interval. The model may be wrong for these data; the default ranking always gives a set."
            )
            return (np.nan, np.nan), [note]
        low, high = parts[0][0], parts[-1][1]
        trained = [end for end in feature.bounds if np.isfinite(end) and end not in feature.natural_ends]
        notes, limits = [], feature.report(np.array(trained))
        if len(parts) > 1:
            pieces = " and ".join(f"[{start:.4g}, {stop:.4g}]" for start, stop in parts)
            notes.append(f"{title} confidence set for {self.name} {DISCONNECTED}{pieces}. The interval spans it.")
        if np.isinf([low, high]).any():
            notes.append(f"{title} interval for {self.name} is unbounded: {self._why_unbounded(level)}")
        elif feature.identified and (edges := [f"{end:g}" for end in (low, high) if end in limits]):
            notes.append(
                f"{title} interval for {self.name} reaches the edge of the model's trained range, at "
                f"{' and '.join(edges)}. Values beyond it were not considered."
            )
        return (low, high), notes

    def _why_unbounded(self, level: float) -> str:
        why, feature = "the data or the simulations do not limit it.", self._feature
        if feature.jump:
            why = f"it jumps at {feature.jump[0]} = {feature.jump[1]:g}, which these data do not rule out firmly."
        return f"{why} {feature.remedy}".strip()

    def _error(self) -> float:
        return float(self._ranking.standard_errors(self._target)[0, 0])

    def spread_of_values(self, steps: Array) -> Array:
        # Internal, for differences: the values that lie so many linearised standard errors from the estimate.
        return self._feature.report(np.clip(self._centre + self._error() * steps, *self._feature.bounds))

    def peaks(self) -> Array:
        # Internal, for plots: values that follow any narrow modes.
        return self._feature.report(self._ranking.peaks(self._target)[:, 0])

    def grid(self, level: float, stretch: float, count: int) -> Array:
        # Internal, for plots and regions: values that span the interval, stretched about the estimate.
        error = self._error()
        if not np.isfinite(self._centre + error):
            return np.full(count, np.nan)
        reach = self._feature.unreport(np.array(self.noted_interval(level)[0])) - self._centre
        reach = np.where(np.isfinite(reach), reach, [-4 * error, 4 * error])  # an unbounded end shows its start
        reach = np.array([min(reach[0], -error), max(reach[1], error)])
        middle = reach.mean() if len(self.peaks()) else 0.0  # the estimate is just one of several modes
        low, high = np.clip(self._centre + middle + stretch * (reach - middle), *self._feature.bounds)
        return self._feature.report(np.linspace(low, high, count))

    def possibility(self, hypothesis: Hypothesis) -> float:
        """Return the largest contour over a value or a range (low, high): a valid p-value for that hypothesis.

        Parameters
        ----------
        hypothesis
            A value, or a closed range (low, high) with None for no bound.

        Returns
        -------
        float
            A number from 0 to 1.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> mean = fit.mean()
        >>> mean.possibility((10, None)) < 0.05
        True
        """
        low, high = self._feature.unreport(np.array(ends(self.name, hypothesis)))
        low, high = max(low, self._feature.bounds[0]), min(high, self._feature.bounds[1])
        if low > high or (np.isinf(low) and low == high):
            return 0.0
        # The contour falls away from the estimate, but not always steadily. Between its knots it has no peak.
        candidates = np.array([self._centre])
        if self._calibration.tabulated:
            knots, peaks = self._calibration.knots(self._target, self._ranking), self._ranking.peaks(self._target)[:, 0]
            candidates = np.r_[self._centre + self._error() * CANDIDATES, knots, peaks, self._centre, low, high]
        candidates = np.clip(candidates, low, high)
        return float(self._contour(np.unique(candidates[np.isfinite(candidates)])).max())

    def necessity(self, hypothesis: Hypothesis) -> float:
        """Return one less the possibility of the opposite: how strongly the data support the hypothesis.

        Parameters
        ----------
        hypothesis
            A value, or a closed range (low, high) with None for no bound.

        Returns
        -------
        float
            A number from 0 to 1.

        Examples
        --------
        >>> fit = imdac.fit([1.2, 0.4, 2.9, 0.8, 1.7, 3.1, 0.2, 1.1], model="exponential")
        >>> mean = fit.mean()
        >>> mean.necessity((0.1, None)) > 0.95
        True
        """
        low, high = ends(self.name, hypothesis)
        least, most = self._feature.report(np.array(self._feature.bounds))
        opposite = [(None, low)] * bool(low > least) + [(high, None)] * bool(high < most)
        return 1 - max(map(self.possibility, opposite), default=0.0)
