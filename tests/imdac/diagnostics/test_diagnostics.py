"""Each check fires on the fault that it is for, and seldom otherwise."""

import numpy as np
import pytest
from scipy import signal, stats

import imdac

QUICK = {"calibration": "anchor", "simulations": 20}  # the checks do not use the calibration


def failed(y, **options):
    return {name for name, check in imdac.fit(y, **QUICK | options).checks.items() if check.warning}


@pytest.mark.slow
def test_data_from_the_model_seldom_warn(g_and_k):
    rng, count = np.random.default_rng(0), 300
    samples = (g_and_k(100, rng.uniform(-5, 5), rng.uniform(-0.5, 5), seed=seed) for seed in range(count))
    assert stats.binom.sf(sum(bool(failed(y, blocks=2)) for y in samples) - 1, count, 0.05) > 0.01


def test_two_normals_fail_the_fit():
    rng, count = np.random.default_rng(1), 60
    hits = sum("goodness of fit" in failed(rng.normal(size=400) + 5 * rng.integers(2, size=400)) for _ in range(count))
    assert stats.binom.cdf(hits, count, 0.9) > 0.01


def test_each_fault_is_named(g_and_k):
    noise = np.random.default_rng(2).normal(size=400)
    assert "serial dependence" in failed(signal.lfilter([1], [1, -0.4], noise))
    assert failed(noise * np.exp(np.sin(np.arange(400) / 15))) >= {"dependence in magnitude"}
    assert "rounding" in failed(np.round(noise))
    assert "rounding" not in failed(np.round(noise, 2))
    assert "blocks agree" in failed(np.r_[noise[:100], noise[100:200] + 2], blocks=2, shuffle=False)
    assert "like the training data" in failed(noise + 50 * (np.arange(400) % 3))


def test_discrete_models_are_not_called_rounded():
    model = imdac.Simulator("poisson", lambda rng, theta, n: rng.poisson(theta, (len(theta), n)), {"rate": (0.1, 5)})
    y = np.random.default_rng(0).poisson(0.5, 100)
    assert failed(y, model=model, summaries=lambda block: (block.mean(), 100.0), ranking="weighted") == set()


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 0.7])
def test_the_site_test_is_calibrated_and_has_power(g_and_k, shift):
    def pvalue(seed):
        sites = [g_and_k(n, mu=mu, seed=3 * seed + i) for i, (n, mu) in enumerate(((25, 0), (90, shift), (300, 0)))]
        return imdac.combine([imdac.summarize(y) for y in sites], **QUICK).checks["sites agree"].pvalue

    if shift:
        assert np.median([pvalue(seed) for seed in range(10)]) <= 0.01
    else:
        assert stats.kstest([pvalue(seed) for seed in range(60)], "uniform").pvalue > 1e-3
