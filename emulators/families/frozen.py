"""A law as a frozen SciPy distribution. This loads scipy.stats, which is slow, so import it late."""

from typing import Any

import numpy as np
from scipy import special, stats

from emulators.arrays import Array


class _Adapter(stats.rv_continuous):
    """`law` has `at(x)`, which gives `Values`; `quantiles(odds)`; and maybe `moments` and `draw(rng, count)`."""

    def __init__(self, law: Any, **options: Any) -> None:
        self.law = law
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return super()._updated_ctor_param() | {"law": self.law}

    def _field(self, name: str, x: Array) -> Array:
        return getattr(self.law.at(np.clip(np.ravel(x), -1e300, 1e300)), name).reshape(np.shape(x))

    def _logpdf(self, x: Array) -> Array:
        return np.where(np.isinf(x), -np.inf, self._field("density", x))

    def _logcdf(self, x: Array) -> Array:
        return np.minimum(self._field("below", x), 0)

    def _logsf(self, x: Array) -> Array:
        return np.minimum(self._field("above", x), 0)

    def _pdf(self, x: Array) -> Array:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Array) -> Array:
        return np.exp(self._logcdf(x))

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _ppf(self, q: Array) -> Array:
        return self.law.quantiles(special.logit(np.ravel(q))).reshape(np.shape(q))

    def _isf(self, q: Array) -> Array:
        return self.law.quantiles(-special.logit(np.ravel(q))).reshape(np.shape(q))

    def _rvs(self, size: Any = (), random_state: Any = None) -> Array:
        rng = np.random.default_rng(int.from_bytes(random_state.bytes(8)))
        count = int(np.prod(size))
        draws = self.law.draw(rng, count) if hasattr(self.law, "draw") else self.law.quantiles(rng.logistic(size=count))
        return draws.reshape(size)

    def _stats(self) -> tuple[float, ...]:
        return self.law.moments()


def frozen(law: Any, name: str, location: float = 0.0, scale: float = 1.0) -> Any:
    """Return the distribution of `location + scale * x`, for x from the law."""
    return _Adapter(law, name=name.replace("%", "") or None)(loc=float(location), scale=float(scale))
