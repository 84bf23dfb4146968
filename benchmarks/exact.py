"""Exact densities, and the information bounds that follow. They share no code with the package."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, stats

Z90 = stats.norm.ppf(0.95)


def g_and_k_quantile(z: Any, g: Any, k: Any) -> Any:
    """Return the standard quantile function at normal scores z."""
    return z * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k


def _slope(z: Any, g: Any, k: Any) -> Any:
    tanh = np.tanh(g * z / 2)
    return (1 + z**2) ** k * ((1 + 0.8 * tanh) * (1 + 2 * k * z**2 / (1 + z**2)) + 0.4 * g * z * (1 - tanh**2))


def g_and_k_score(y: Any, g: Any, k: Any) -> Any:
    """Invert the standard quantile function, where it is monotone."""
    low, high = np.full(np.broadcast(y, g).shape, -12.0), np.full(np.broadcast(y, g).shape, 12.0)
    for _ in range(11):
        below = g_and_k_quantile(z := (low + high) / 2, g, k) < y
        low, high = np.where(below, z, low), np.where(below, high, z)
    z = (low + high) / 2
    for _ in range(3):
        z = np.clip(z - (g_and_k_quantile(z, g, k) - y) / _slope(z, g, k), low, high)
    return z


def g_and_k_log_density(y: Any, g: Any, k: Any) -> Any:
    """Return the standard log density, where the quantile function is monotone."""
    z = g_and_k_score(y, g, k)
    return -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * _slope(z, g, k))


def stable_log_density(alpha: float) -> Callable[[Any, Any], Any]:
    """Return the standard S1 log density as a function of (y, beta), interpolated from SciPy's; alpha > 1."""
    grid, betas = np.linspace(-7, 7, 85), 0.995 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 17))
    table = np.log([stats.levy_stable.pdf(np.sinh(grid), alpha, beta) for beta in betas])
    spline = interpolate.RectBivariateSpline(betas, grid, table)

    def log_density(y: Any, beta: Any) -> Any:
        position = np.arcsinh(y)
        return spline.ev(beta, np.clip(position, -7, 7)) - (1 + alpha) * np.maximum(np.abs(position) - 7, 0)

    return log_density


def information(log_density: Callable[[Any], Any], theta: Any, weights: Any, step: float = 1e-3) -> Any:
    """Return the sum of the scores' outer products, over quadrature points with these weights."""
    moves = step * np.eye(len(theta))
    scores = np.array([np.ravel(log_density(theta + move) - log_density(theta - move)) / (2 * step) for move in moves])
    return scores * np.ravel(weights) @ scores.T


def bound(matrix: Any) -> Any:
    """Return the lengths of 90% intervals that this information allows."""
    return 2 * Z90 * np.sqrt(np.diag(np.linalg.inv(matrix)))


def g_and_k_information(g: float, k: float) -> Any:
    """Return one observation's information on (mu, log sigma, g, k), at sigma = 1."""
    z = np.linspace(-7, 7, 1401)
    y = g_and_k_quantile(z, g, k)

    def log_density(theta: Any) -> Any:
        return g_and_k_log_density((y - theta[0]) / np.exp(theta[1]), *theta[2:]) - theta[1]

    return information(log_density, np.array([0, 0, g, k]), stats.norm.pdf(z) * 0.01)


def spline_basis(position: Any) -> Any:
    """Return the default eight B-splines at positions in [0, 1]."""
    return interpolate.BSpline.design_matrix(position, [0] * 5 + [1 / 3, 1 / 2, 2 / 3] + [1] * 5, 4).toarray()


def spline_information(g: float, k: float, basis: Any, coefficients: Any) -> Any:
    """Return a series' information on (mu, coefficients, g, k), when log scale = basis (n, q) @ coefficients."""
    (n, q), one, scale = basis.shape, g_and_k_information(g, k), np.exp(basis @ coefficients)
    links = np.zeros((n, 4, q + 3))
    links[:, 0, 0], links[:, 1, 1:-2], links[:, 2, -2], links[:, 3, -1] = 1 / scale, basis, 1, 1
    return np.einsum("nip,ij,njq->pq", links, one, links)


def stable_information(mu: float, c: float, beta: float, alpha: float) -> Any:
    """Return one observation's information on S1's (mu, c, beta, alpha), from SciPy's density."""
    grid = np.linspace(-9, 9, 240)
    y = mu + c * np.sinh(grid)

    def log_density(theta: Any) -> Any:
        return stats.levy_stable.logpdf(y, theta[3], theta[2], theta[0], theta[1])

    theta = np.array([mu, c, beta, alpha])
    return information(log_density, theta, np.exp(log_density(theta)) * c * np.cosh(grid) * (grid[1] - grid[0]))


def g_and_k_ar_information(g: float, k: float, rho: float, n: int) -> Any:
    """Return a series' information on (mu, log sigma, g, k, rho) at sigma = 1: one value's, and n - 1 steps'."""
    first, shock = np.meshgrid(*[np.linspace(-6, 6, 161)] * 2)
    y = g_and_k_quantile(np.array([first, rho * first + np.sqrt(1 - rho**2) * shock]), g, k)

    def log_density(theta: Any) -> Any:
        before, z = g_and_k_score((y - theta[0]) / np.exp(theta[1]), *theta[2:4])
        step = stats.norm.logpdf(z, theta[4] * before, np.sqrt(1 - theta[4] ** 2))
        return step - np.log(_slope(z, *theta[2:4])) - theta[1]

    weights = stats.norm.pdf(first) * stats.norm.pdf(shock) * 0.075**2
    steps = information(log_density, np.array([0, 0, g, k, rho]), weights)
    return np.pad(g_and_k_information(g, k), (0, 1)) + (n - 1) * steps
