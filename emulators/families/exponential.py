"""The exponential rate."""

from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.models.closed_form import ClosedForm
from emulators.models.space import ParameterSpace
from emulators.models.units import Rate


def _equally_likely(ratio: Array) -> tuple[Array, Array]:
    """Return the two roots x of x - 1 - log x = ratio - 1 - log(ratio): -W(-ratio exp(-ratio)) on both branches.

    The argument is the paper's -t^(1/n) / n with the power cancelled, so nothing overflows at large n.
    """
    from scipy.special import lambertw

    deviance = ratio - 1 - np.log(ratio)
    step = np.sqrt(2 * np.maximum(deviance, 0))
    roots = []
    for branch, sign in ((0, -1), (-1, 1)):
        # W loses half its digits at the branch point, where its series is exact to rounding.
        near = sign * np.minimum(step, 1e-2)
        series = 1 + near + near**2 / 3 + near**3 / 36 - near**4 / 270
        roots.append(np.where(step < 1e-2, series, -lambertw(-np.exp(-1 - np.minimum(deviance, 700)), branch).real))
    return roots[0], roots[1]


class Exponential(ClosedForm):
    """The rate, ranked on its own scale as in the paper."""

    name = "exponential"
    description = "waiting times"
    space = ParameterSpace(Rate())
    lowest_value = 0.0

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return rng.standard_exponential((len(settings), n))

    def summary(self, size: float, mean: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return 1 / mean, size * mean[..., None] ** 2

    def draw_means(self, rng: np.random.Generator, theta: Array, size: float) -> Array:
        return rng.standard_gamma(size, theta.shape) / (size * theta)

    def combine(self, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
        rate = sizes.sum() / (sizes @ (1 / estimate))
        return rate, rate[..., None] ** 2 / sizes.sum()

    def exact_contour(self, values: Array, size: float, estimate: float) -> Array:
        from scipy.special import gammainc, gammaincc

        low, high = _equally_likely(np.clip(values / estimate, 1e-300, 1e300))
        return np.where(values > 0, np.minimum(gammainc(size, size * low) + gammaincc(size, size * high), 1), 0)

    def equivalent_size(self, estimate: Array, standard_error: Array) -> Array:
        return (estimate / standard_error) ** 2

    def quantile(self, probability: float, theta: Array) -> Array:
        return -np.log1p(-probability) / theta[..., 0]

    def shortfall(self, probability: float, theta: Array) -> Array:
        edge = -np.log1p(-probability)
        return (1 + edge if probability > 0.5 else 1 - edge * (1 - probability) / probability) / theta[..., 0]

    def mean(self, theta: Array) -> Array:
        return 1 / theta[..., 0]

    def distribution(self, theta: Array) -> Any:
        from scipy.stats import expon

        return expon(scale=1 / theta[0])

    def log_density(self, blocks: Array, theta: Array, covariates: Array | None = None) -> Array:
        return np.log(theta) - theta * blocks
