"""Summaries with no training."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import imdac


def gamma(rng, theta, n):
    return rng.gamma(theta[:, :1], theta[:, 1:], size=(len(theta), n))


def gamma_density(y, theta):
    shape, scale = theta[:, :1], theta[:, 1:]
    return (shape - 1) * np.log(y) - y / scale - special.gammaln(shape) - shape * np.log(scale)


GAMMA = imdac.Simulator("gamma", gamma, {"shape": (0.5, 8), "scale": (0.2, 5)}, log_density=gamma_density)


def test_maximum_likelihood_matches_scipy_and_the_fisher_information():
    y = np.random.default_rng(0).gamma(3, 2, 200)
    site = imdac.summarize(y, GAMMA, summaries="mle")
    shape, _, scale = stats.gamma.fit(y, floc=0)
    assert site.estimates[0] == pytest.approx([shape, scale], rel=1e-4)
    expected = 200 * np.array([[special.polygamma(1, shape), 1 / scale], [1 / scale, shape / scale**2]])
    assert site.information[0] == pytest.approx(expected, rel=1e-3)


def test_maximum_likelihood_stays_in_the_range():
    y = np.random.default_rng(0).gamma(30, 1, 100)
    shape, scale = imdac.summarize(y, GAMMA, summaries="mle").estimates[0]
    best = optimize.minimize_scalar(lambda s: -stats.gamma.logpdf(y, 8, scale=s).sum(), bounds=(0.2, 5)).x
    assert (shape, scale) == pytest.approx((8, best), rel=1e-3)


@pytest.mark.slow
def test_maximum_likelihood_gives_valid_intervals_from_tiny_blocks():
    assert imdac.coverage(GAMMA, 6, blocks=[10, 10], summaries="mle", replicates=300).undercovered().empty


def test_any_function_is_valid_even_with_wrong_information_and_failures():
    def median(block):
        if block.max() > 8 * block.mean():
            raise FloatingPointError
        return np.log(2) / np.median(block), 1e4

    study = imdac.coverage("exponential", {"rate": 50}, blocks=[9, 15], summaries=median, replicates=2000)
    assert study.undercovered().empty
    assert len(study.undercovered("large-n")) == 5
    assert study.table.query("method == 'valid' and level == 0.8").coverage.item() < 0.8 + 4 * np.sqrt(0.16 * 3 / 4000)


def test_a_faulty_function_is_named(waiting_times):
    with pytest.raises(imdac.InputError, match=r"shape \(1,\)"):
        imdac.fit(waiting_times, "exponential", summaries=lambda block: ([1, 2], np.eye(2)))
    with pytest.raises(imdac.InputError, match="positive-definite"):
        imdac.fit(waiting_times, "exponential", summaries=lambda block: (1, -1))
    with pytest.raises(imdac.InputError, match="has no emulator"):
        imdac.fit(waiting_times, GAMMA)
