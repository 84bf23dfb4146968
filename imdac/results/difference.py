"""The difference between one number in two independent fits.

Each fit's contour gives every value a normal score. A difference is as possible as the best pair of values that gives
it, with their scores added in squares. That is exact for normal errors, and keeps each interval's skew and limits.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import FitWarning
from emulators.normal import chi_tail, normal_quantile
from imdac.engine.calibration import Calibration
from imdac.results.marginal import DEFAULT_LEVEL, Hypothesis, Interval, Marginal, ends, numbers

STEPS = np.sinh(np.sinh(np.linspace(0, 3.3, 200)))
"""Where a contour is read, in linearised standard errors: 0.017 apart at first, and out to 400,000."""
SCORES = np.linspace(0, 8, 401)
ANGLES = np.linspace(0, np.pi / 2, 61)


class _Reach:
    """How far a confidence set reaches on one side of the estimate, as a function of its level's normal score."""

    def __init__(self, marginal: Marginal, side: int) -> None:
        self._values = side * marginal.spread_of_values(side * STEPS)
        contour = np.maximum.accumulate(marginal.contour(side * self._values)[::-1])[::-1]  # a set's hull
        self._scores = -normal_quantile(np.clip(np.r_[1, contour[1:]], 1e-17, 1) / 2)
        self._limited = self._values[-1] == self._values[-2] and np.isfinite(self._values[-1])

    def __call__(self, scores: Array) -> Array:
        found = np.interp(scores, self._scores + 1e-12 * np.arange(len(STEPS)), self._values)
        return np.where((scores > self._scores[-1]) & (not self._limited), np.inf, found)


class Difference:
    """The contour of a difference, from `imdac.difference`.

    Attributes
    ----------
    name, estimate
        What is compared, and the first fit's estimate less the second's.
    """

    def __init__(self, first: Marginal, second: Marginal, calibrations: list[Calibration]) -> None:
        self.name, self.estimate, self._calibrations = (
            f"the difference in {first.name}",
            first.estimate - second.estimate,
            calibrations,
        )
        self._sides = [(_Reach(first, side), _Reach(second, -side)) for side in (-1, 1)]

    def __repr__(self) -> str:
        return f"<Marginal {self.name}: estimate {self.estimate:.4g}>"

    def _reach(self, scores: Array) -> Array:
        """Return how far (2, s) the difference reaches, downwards and upwards."""
        shares = scores[:, None] * np.cos(ANGLES), scores[:, None] * np.sin(ANGLES)
        return np.array([(first(shares[0]) + second(shares[1])).max(axis=1) for first, second in self._sides])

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
        >>> fits = [imdac.fit([mean - 1, mean + 1], model="gaussian", sd=1) for mean in (4, 1)]
        >>> gap = imdac.difference(*fits, "mu")
        >>> gap.contour([2, 20]) > 0.05
        array([ True, False])
        """
        array, scores = numbers(values), []
        for side, reach in zip((-1, 1), self._reach(SCORES)):
            finite = np.isfinite(reach) | (SCORES == 0)
            scores.append(
                np.interp(side * array, reach[finite], SCORES[finite], right=np.inf if finite.all() else None)
            )
        return chi_tail(1, np.minimum(np.maximum(*scores), 40))

    def confidence_set(self, level: float = DEFAULT_LEVEL) -> list[Interval]:
        """Return the values whose contour exceeds 1 - level, as a list of one interval.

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
        >>> fits = [imdac.fit([mean - 1, mean + 1], model="gaussian", sd=1) for mean in (4, 1)]
        >>> gap = imdac.difference(*fits, "mu")
        >>> np.round(gap.confidence_set(level=0.9))
        array([[1., 5.]])
        """
        level = max(calibration.require_level(level) for calibration in self._calibrations)
        down, up = self._reach(np.array([normal_quantile((1 + level) / 2)]))[:, 0].tolist()
        return [(-down, up)]

    def interval(self, level: float = DEFAULT_LEVEL) -> Interval:
        """Return the confidence interval; warn if it is unbounded.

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
        >>> fits = [imdac.fit([mean - 1, mean + 1], model="gaussian", sd=1) for mean in (4, 1)]
        >>> gap = imdac.difference(*fits, "mu")
        >>> np.round(gap.interval(level=0.9))
        array([1., 5.])
        """
        (interval,) = self.confidence_set(level)
        if np.isinf(interval).any():
            message = f"The {100 * level:g}% interval for {self.name} is unbounded, because one fit's own interval is."
            warnings.warn(message, FitWarning, stacklevel=2)
        return interval

    def possibility(self, hypothesis: Hypothesis) -> float:
        """Return the largest contour over a value or a range (low, high). At 0 it is the p-value for no difference.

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
        >>> fits = [imdac.fit([mean - 1, mean + 1], model="gaussian", sd=1) for mean in (4, 1)]
        >>> gap = imdac.difference(*fits, "mu")
        >>> gap.possibility((10, None)) < 0.05
        True
        """
        return float(self.contour(np.clip(self._reach(np.zeros(1))[1, 0], *ends(self.name, hypothesis))))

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
        >>> fits = [imdac.fit([mean - 1, mean + 1], model="gaussian", sd=1) for mean in (4, 1)]
        >>> gap = imdac.difference(*fits, "mu")
        >>> gap.necessity((0.1, None)) > 0.95
        True
        """
        low, high = ends(self.name, hypothesis)
        opposite = [(None, low)] * (low > -np.inf) + [(high, None)] * (high < np.inf)
        return 1 - max(map(self.possibility, opposite), default=0.0)
