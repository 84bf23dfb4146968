"""The built-in laws, against characteristic functions, Pareto tails, closed forms and long samples."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from emulators.families.frozen import frozen
from emulators.families.g_and_k import distribution as g_and_k
from emulators.families.stable import distribution as stable
from emulators.families.stable import volatility_distribution as volatility

TAILS = np.array([1e-6, 1e-4, 0.01, 0.3])


def stable_law(alpha, beta):
    return frozen(stable.StableDistribution(alpha, beta), "stable")


def inverted(x, alpha, beta):
    """The distribution function and the density, from the S0 characteristic function (Gil-Pelaez)."""
    ends = np.r_[0, np.geomspace(1e-24, 0.1, 60), np.linspace(0.1, 36 ** (1 / alpha), 2000)[1:]][:, None]
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(ends, axis=0) / 2
    t = ends[:-1] + half * (1 + nodes)
    phase = x * t + beta * (2 / np.pi * t * np.log(t) if alpha == 1 else np.tan(np.pi * alpha / 2) * (t - t**alpha))
    weights = half * weights * np.exp(-(t**alpha)) / np.pi
    return 0.5 + (weights * np.sin(phase) / t).sum(), (weights * np.cos(phase)).sum()


@pytest.mark.parametrize("alpha", [0.6, 0.99, 1, 1.00001, 1.3, 1.99, 2])
@pytest.mark.parametrize("beta", [-1, 0, 0.4, 0.999])
def test_the_stable_law_has_its_characteristic_function(alpha, beta):
    law, chances = stable_law(alpha, beta), np.r_[TAILS, 1 - TAILS]
    for chance, x in zip(chances, law.ppf(chances)):
        if abs(x) < 40:
            below, density = inverted(x, alpha, beta)
            assert abs(below - chance) < 1e-6 * min(chance, 1 - chance)
            assert law.pdf(x) == pytest.approx(density, rel=1e-6)


@given(st.floats(0.6, 1.95), st.floats(-0.9, 0.9))
def test_far_stable_tails_are_paretos(alpha, beta):
    x, height = 1e14 ** (1 / alpha), special.gamma(alpha) * np.sin(np.pi * alpha / 2) / np.pi * 1e-14
    law = stable_law(alpha, beta)
    assert [law.cdf(-x), law.sf(x)] == pytest.approx(height * np.array([1 - beta, 1 + beta]), rel=1e-5, abs=0)


def test_known_stable_quantiles_whatever_scipys_setting(monkeypatch):
    monkeypatch.setattr(stats.levy_stable, "parameterization", "S0")
    assert stable_law(1.2, 0).ppf(1e-4) == pytest.approx(-741.4, abs=0.05)
    assert stable.quantile(1e-4, np.zeros(1), np.array([1.2]), False) == pytest.approx(-741.4, rel=1e-3)
    assert stable_law(1, 0).ppf(TAILS) == pytest.approx(stats.cauchy.ppf(TAILS), rel=1e-6)
    assert stable_law(2, 0.5).isf(TAILS) == pytest.approx(stats.norm(0, 2**0.5).isf(TAILS), rel=1e-6)
    assert stable.quantile(0.9, np.array([0.5]), 1.5, True) == pytest.approx(stats.levy_stable.ppf(0.9, 1.5, 0.5), 1e-4)


def mean_beyond(law, probability, alpha):
    """Integrate the quantile function over the tail, in the log of the chance; far out, it is Pareto's."""
    quantile, tail = (law.ppf, probability) if probability <= 0.5 else (law.isf, 1 - probability)
    logs = np.linspace(0, 10, 51)
    heights = quantile(tail * np.exp(-logs)) * np.exp(-logs)
    return integrate.simpson(heights, x=logs) + heights[-1] / (1 - 1 / alpha)


@pytest.mark.parametrize(("probability", "alpha", "beta"), [(0.01, 1.5, 0), (0.01, 1.93, 0.97), (0.975, 1.4, -0.5)])
def test_stable_shortfalls_are_the_means_of_their_tails(probability, alpha, beta):
    found = stable.shortfall(probability, np.array([beta]), np.array([alpha]), False)
    assert found == pytest.approx(mean_beyond(stable_law(alpha, beta), probability, alpha), rel=2e-3)


@pytest.mark.parametrize(("g", "k"), [(2, 0.5), (-5, 5), (0, -0.5), (1, -0.4), (-4, -0.2), (3.3, -0.5)])
def test_the_g_and_k_law_is_that_of_its_transform_even_where_it_folds(g, k):
    z = np.linspace(-9, 9, 2_000_001)
    values, weights = z * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k, stats.norm.pdf(z) * (z[1] - z[0])
    law = frozen(g_and_k.GAndKDistribution(g, k), "g-and-k")
    for chance, x in zip([*TAILS, *(1 - TAILS)], law.ppf([*TAILS, *(1 - TAILS)])):
        beyond, tail = values < x if chance < 0.5 else values > x, min(chance, 1 - chance)
        assert weights[beyond].sum() == pytest.approx(tail, rel=1e-3, abs=4 * weights[beyond].max(initial=1e-6))
        assert g_and_k.quantile(chance, np.array([g]), np.array([k])) == pytest.approx(x, rel=3e-3)
        if chance in (0.01, 0.99):
            mean = np.average(values[beyond], weights=weights[beyond])
            assert g_and_k.shortfall(chance, np.array([g]), np.array([k])) == pytest.approx(mean, rel=5e-3)
    x = law.ppf(0.7)
    assert law.pdf(x) == pytest.approx((law.cdf(x + 1e-6) - law.cdf(x - 1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("alpha", "beta", "spread"), [(2, 0, 2), (1.7, 0.6, 0.9), (1.3, 1, 0.2)])
def test_the_volatility_law_is_its_mixture(alpha, beta, spread):
    law, shocks = frozen(volatility.VolatilityDistribution(alpha, beta, spread), "sv"), stable_law(alpha, beta)
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    for chance, x in zip(TAILS, law.ppf(TAILS)):
        assert np.average(shocks.cdf(x / np.exp(spread * z / 2)), weights=weights) == pytest.approx(chance, rel=1e-6)
    shape = np.array([beta]), np.array([alpha]), np.array([spread]), False
    assert volatility.beyond(0.99, *shape, False) == pytest.approx(law.ppf(0.99), rel=5e-3)
    assert volatility.beyond(0.99, *shape, True) == pytest.approx(mean_beyond(law, 0.99, alpha), rel=1e-2)
