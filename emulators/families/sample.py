"""A law that is known by a large sample."""

from collections.abc import Callable

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.families.numerics import moments_of


class _Shares:
    def __init__(self, x: Array, share: Array, log_density: Callable[[Array], Array] | None) -> None:
        self._x, self._log_density = x, log_density
        with np.errstate(divide="ignore"):
            self.below, self.above = np.log(share), np.log1p(-share)

    @property
    def density(self) -> Array:
        if self._log_density is None:
            raise InputError('A simulator gives no density. Use cdf, sf, ppf or rvs, or train with kind="likelihood".')
        return self._log_density(self._x)


class SampleDistribution:
    """The empirical law of `count` draws, which are made when first needed. Its `log_density` may be known too."""

    def __init__(
        self,
        draw: Callable[[np.random.Generator, int], Array],
        count: int,
        log_density: Callable[[Array], Array] | None = None,
    ) -> None:
        self._log_density = log_density
        self.draw, self._count, self._values = draw, count, list[Array]()

    @property
    def values(self) -> Array:
        """The draws, in order of size."""
        if not self._values:
            self._values.append(np.sort(self.draw(np.random.default_rng(0), self._count)))
        return self._values[0]

    def at(self, x: Array) -> _Shares:
        """Evaluate at points (m,)."""
        return _Shares(x, np.searchsorted(self.values, x, side="right") / self._count, self._log_density)

    def quantiles(self, odds: Array) -> Array:
        """Return the least values (m,) with at least these log odds of lying at or below them."""
        ranks = np.ceil(self._count * np.exp(-np.logaddexp(0, -odds)) - 1e-6).astype(int)
        return self.values[np.clip(ranks - 1, 0, self._count - 1)]

    def moments(self) -> tuple[float, ...]:
        """Return the mean, variance, skewness and excess kurtosis."""
        return moments_of(self.values, np.ones(self._count))
