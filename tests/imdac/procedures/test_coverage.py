"""The coverage of fits by the likelihood: by a study's tests at the truth, and by whole fits."""

import numpy as np
import pytest
from scipy import stats

import imdac


def coverage(fit, truth, count):
    """Return each target's coverage at 90%: valid, and large-n."""
    table = imdac.coverage(fit, truth, levels=[0.9], replicates=count, simulations=40).table
    return (table[table.method == method].coverage for method in ("valid", "large-n"))


def noise(count):
    """Four standard errors."""
    return 4 * 0.3 / np.sqrt(count)


def test_intervals_hold_their_level_with_zeros():
    rng, count = np.random.default_rng(0), 2500
    fit = imdac.fit(rng.gamma(1, size=30) * (rng.random(30) < 0.6), "gamma", zeros=True, simulations=40)
    valid, large_n = coverage(fit, {"mu": 1, "shape": 0.5, "zero": 0.5}, count)
    assert 0.9 - noise(count) < valid.min() <= valid.max() < 0.95 + noise(count)  # the zeros' number is a count
    assert large_n.min() < 0.9 - noise(count)


@pytest.mark.slow
def test_intervals_hold_their_level_with_censoring():
    x, count = np.linspace(-1, 1, 16), 1500
    frame = {"x": x, "y": np.exp(x) * np.random.default_rng(0).gamma(2, 0.5, 16)}
    fit = imdac.fit(frame, imdac.Family(stats.norm), formula="y ~ x", censored=(None, 1.2), simulations=40)
    valid, large_n = coverage(fit, {"mu_Intercept": 1, "mu_x": 1, "sigma": 1}, count)
    assert valid.tolist() == pytest.approx([0.9] * 4, abs=noise(count))
    assert large_n.min() < 0.9 - noise(count)


@pytest.mark.slow
def test_intervals_hold_their_level_with_an_emulated_likelihood_that_is_biased():
    """The network learns values that are 5% too small, which biases the estimate by 1.5 standard errors."""
    factor = [0.95]

    def simulate(rng, theta, n):
        return rng.gamma(3, factor[0] * theta, (len(theta), n))

    small = {"width": 8, "depth": 1, "components": 2, "batch_size": 64, "progress": False, "card": False}
    emulator = imdac.train(
        imdac.Simulator("sizes", simulate, {"scale": (0.5, 3)}), kind="likelihood", steps=400, **small
    )
    factor[0], count = 1, 1500
    table = imdac.coverage(emulator, {"scale": 1.5}, n=300, levels=[0.9], replicates=count, simulations=40).table
    valid, large_n = (table[table.method == method].coverage.item() for method in ("valid", "large-n"))
    assert valid == pytest.approx(0.9, abs=noise(count))
    assert large_n < 0.9 - noise(count)

    # A whole fit's ends should each have a chance of 5% under the simulator, of an estimate as far out as its own.
    rng = np.random.default_rng(0)
    y, grid = rng.gamma(3, 1.5, 300), np.linspace(0.5, 3, 501)
    points = np.geomspace(1e-3, 200, 2000)
    log_densities = np.array([emulator.log_density(points, scale=scale) for scale in grid])

    def estimates(samples):
        counts = np.array([np.bincount(np.searchsorted(points, each), minlength=len(points)) for each in samples])
        return grid[(counts @ log_densities.T).argmax(axis=1)]

    for end, side in zip(imdac.fit(y, emulator).interval("scale", 0.9), (1, -1)):
        simulated = estimates(rng.gamma(3, end, (2000, 300)))
        assert side * (estimates([y]) - simulated.mean()) / simulated.std() == pytest.approx(1.645, abs=0.25)


@pytest.mark.parametrize(("n", "k", "fails"), [(50, 3.5, True), (50, 0.5, False), (400, 3.5, False)])
def test_g_and_k_is_not_called_valid_where_its_audit_falls_short(g_and_k, n, k, fails):
    fit = imdac.fit(g_and_k(n, k=k), "g-and-k", summaries="mle", simulations=40)
    assert bool(fit.checks["no known shortfall"].warning) == fails
