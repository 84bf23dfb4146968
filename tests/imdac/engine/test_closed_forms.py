"""The engine against exact answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import imdac
from emulators import families
from imdac.engine.combining.blocks import combine_blocks, weighted_mean
from imdac.engine.ranking.gaussian import working_likelihood
from imdac.engine.ranking.targets import named

PAPER = {  # Hector, Cella and Martin's coverage table, from 10,000 replicates
    "large-n": [9.18, 19.19, 28.78, 38.29, 47.40, 56.95, 66.19, 75.90, 86.08],
    "valid": [9.79, 20.40, 30.47, 40.46, 50.17, 60.22, 69.91, 79.63, 89.66],
}


@pytest.mark.parametrize("ranking", ["weighted", "debiased"])
def test_the_exponential_study_matches_the_paper(ranking):
    levels = np.arange(1, 10) / 10
    study = imdac.coverage(
        "exponential", {"rate": 0.5}, blocks=[5, 10, 15], levels=levels, replicates=10_000, ranking=ranking
    )
    for method, published in PAPER.items():
        ours = study.table[study.table.method == method]
        assert np.all(np.abs(ours.coverage - np.array(published) / 100) < 3.5 * np.sqrt(2) * ours.error)


@pytest.mark.parametrize("calibration", ["supremum", "anchor", "anchors", "fresh", "importance"])
def test_every_calibration_gives_the_gaussian_contour(calibration):
    y = np.random.default_rng(0).normal(1, 2, 30)
    fit = imdac.fit(y, "gaussian", sd=2, blocks=[5, 10, 15], calibration=calibration, simulations=20_000)
    error = 2 / np.sqrt(30)
    values = y.mean() + error * np.array([-1.2, -0.4, 0, 0.7, 1.0])
    exact = 2 * stats.norm.sf(np.abs(values - y.mean()) / error)
    tolerance = 4 * 0.5 / np.sqrt(20_000) * (3 if calibration == "importance" else 1)  # weights cost sample size
    assert fit.exact_contour(values) == pytest.approx(exact)
    assert fit.large_n.contour("mu", values) == pytest.approx(exact)
    assert fit.contour("mu", values) == pytest.approx(exact, abs=tolerance)
    assert fit.interval("mu", 0.7) == pytest.approx(
        stats.norm.interval(0.7, y.mean(), error), abs=3 * tolerance * error
    )


@given(st.sampled_from([1, 5, 30, 1000, 10**6]), st.floats(-4, 4).filter(lambda z: abs(z) > 1e-3))
def test_the_exact_exponential_contour_against_root_finding(n, z):
    ratio = np.exp(z / np.sqrt(n))
    bracket = (-800, 0) if z > 0 else (0, 8)
    other = np.exp(optimize.brentq(lambda t: np.expm1(t) - t - (ratio - 1 - np.log(ratio)), *bracket, xtol=1e-15))
    expected = stats.gamma.cdf(n * min(ratio, other), n) + stats.gamma.sf(n * max(ratio, other), n)
    assert families.build("exponential", {}).exact_contour(np.array(2 * ratio), n, 2.0) == pytest.approx(
        expected, abs=1e-6
    )


def test_exact_contours_of_blocks_and_of_the_whole(waiting_times):
    fit = imdac.fit(waiting_times, "exponential", blocks=[5, 10, 15], shuffle=False)
    assert fit.exact_contour(1 / waiting_times[5:15].mean(), block=1) == pytest.approx(1)
    assert fit.exact_contour([-1, 0, 1 / waiting_times.mean(), 1e300]) == pytest.approx([0, 0, 1, 0])


def test_monte_carlo_contours_add_the_ones(waiting_times):
    fit = imdac.fit(waiting_times, "exponential", calibration="anchor", simulations=19)
    contour = fit.contour("rate", np.geomspace(0.01, 100, 2000))
    assert contour.min() == 1 / 20
    assert np.allclose(contour * 20, np.round(contour * 20))
    assert np.isfinite(fit.interval("rate", 0.95)).all()
    with pytest.raises(imdac.InputError, match="cannot resolve"):
        fit.interval("rate", 0.96)


@given(st.integers(0, 10**6))
def test_the_profile_and_the_papers_diagonal(seed):
    rng, model = np.random.default_rng(seed), families.build("g-and-k", {})
    roots, estimate = rng.normal(size=(1, 3, 4, 6)), rng.normal(size=(1, 3, 4))
    information = roots @ roots.swapaxes(-1, -2)
    total = information.sum(axis=(0, 1))
    mean = np.linalg.solve(total, sum(j @ e for j, e in zip(information[0], estimate[0])))
    for option, variance in (("weighted", np.linalg.inv(total)[2, 2]), ("paper", 1 / total[2, 2])):
        ranking = working_likelihood(
            model.space, option, *combine_blocks(weighted_mean, np.ones(3), estimate, information)
        )
        distance = ranking.distance(named(model.space, ["g"]), np.full((1, 1, 1), 0.3))
        assert distance.item() == pytest.approx(abs(mean[2] - 0.3) / np.sqrt(variance))


def test_failed_simulations_count_as_far():
    model, estimate = families.build("g-and-k", {}), np.zeros((3, 2, 4))
    information = np.tile(np.eye(4), (3, 2, 1, 1))
    estimate[1, 0, 2], information[2] = np.nan, 1.0
    ranking = working_likelihood(
        model.space, "weighted", *combine_blocks(weighted_mean, np.ones(2), estimate, information)
    )
    assert ranking.distance_to_truth(named(model.space, ["g"]), np.zeros((3, 4))).ravel().tolist() == [
        0,
        np.inf,
        np.inf,
    ]
