"""The learned null and its margin, against null distributions that are a known function of the shape."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators.networks import quantile_network
from emulators.networks.learned_null import TAILS, Margin
from imdac.engine.learned import boxes, learning, margin
from imdac.engine.learned.quantiles import Quantiles
from imdac.engine.learned.simulation import SimulatedRankings
from imdac.engine.learned.statistic import SHIFT, sample_of
from imdac.engine.learned.supremum import Supremum
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.targets import standard_targets

ERROR = 0.05


def normal_errors(rng, theta, stretch=1):
    """Estimates that claim one standard error, and whose real one is up to 2.2 times that."""
    real = stretch * ERROR * np.exp(0.5 * theta[:, :1] + 0.3 * theta[:, -1:] ** 2)
    covariance = np.broadcast_to(ERROR**2 * np.eye(theta.shape[1]), (*theta.shape, theta.shape[1]))
    return GaussianLikelihood(theta + real * rng.normal(size=theta.shape), covariance)


def learned(d, spoil=lambda theta, ranking: None):
    model = imdac.Simulator("box", lambda rng, theta, n: None, {f"x{j}": (0, 1) for j in range(d)})
    rng, box, targets = np.random.default_rng(d), boxes.whole_box(model.space), standard_targets(model)
    theta = boxes.draw_shapes(model.space, rng, box, 30_000)
    spoil(theta, ranking := normal_errors(rng, theta))
    null = learning.learn_null(rng, targets, box, sample_of(targets, box, SimulatedRankings(theta, ranking)))
    return Supremum(model, 1e-4, null, None), targets


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 12])
def test_a_known_null_is_covered_closely_at_the_centre_and_the_corners(d):
    """The margin is today's, as it is for a null in which held-out simulations find no error."""
    (calibration, targets), rng, count = learned(d), np.random.default_rng(0), 15_000 if d < 3 else 3000
    for shape in (np.zeros(d), np.full(d, 0.5), np.ones(d), np.arange(d) % 2.0):
        theta = np.tile(shape, (count, 1))
        ranking = normal_errors(rng, theta)
        for target in (targets[0], targets[1], targets[-1]):
            coverage = np.mean(calibration.contour(target, ranking, target.values_at(theta)[:, None]) > 0.1)
            assert 0.88 - 3 * 0.3 / np.sqrt(count) < coverage
            assert coverage < (0.95 if d < 3 else 0.99) or target.degrees > 1  # a joint set has twice the margin


@pytest.mark.parametrize("stretch", [1, 1.2])
def test_held_out_simulations_measure_a_known_error_and_the_margin_covers_it(stretch):
    (calibration, targets), rng, replicates = learned(1), np.random.default_rng(0), 1000
    null, theta = calibration.standard, np.repeat(np.linspace(0, 1, 40), replicates)[:, None]
    held_out = sample_of(targets, null.box, SimulatedRankings(theta, normal_errors(rng, theta, stretch)))
    error = margin.root_mean_square(margin.held_out_errors(null, targets, held_out, replicates), targets)
    true_error = np.log((1.645 * stretch + SHIFT) / (1.645 + SHIFT))
    assert error == pytest.approx(true_error, abs=0.02 + 0.15 * true_error)  # the null's own error, and curvature
    sized = replace(null, margin=Margin(1, 30_000, error))
    assert true_error < margin.margin_at(sized, targets[0], theta[:1], slice(None)) < 2 * true_error + 0.06


def test_values_at_which_simulations_often_fail_are_never_ruled_out():
    def spoil(theta, ranking):
        ranking.estimate[(theta[:, 0] > 0.7) & (np.arange(len(theta)) % 3 == 0)] = np.nan

    calibration, (_, target) = learned(1, spoil)
    ranking = normal_errors(np.random.default_rng(0), np.full((1, 1), 0.1))
    between, failing = calibration.contour(target, ranking, np.array([[[0.5], [0.9]]]))[0]
    assert between < 0.01 < 0.2 < failing


def test_fixing_inputs_leaves_the_networks_answer():
    rng = np.random.default_rng(0)
    inputs, effort = rng.normal(size=(500, 5)), quantile_network.Effort(8, 50, 64)
    weights = quantile_network.fit(rng, inputs, inputs[:, 3:] + rng.normal(size=(500, 2)), TAILS, effort)
    fixed = quantile_network.with_inputs_fixed(weights, inputs[0, 3:])
    assert quantile_network.predict(fixed, inputs[:1, :3]) == pytest.approx(
        quantile_network.predict(weights, inputs[:1]), abs=1e-5
    )


@given(st.floats(0, 8), st.integers(1, 12))
def test_chi_quantiles_give_the_chi_law_within_them_and_no_less_beyond(distance, degrees):
    calibration = Quantiles.completed(stats.chi.isf(TAILS, degrees)[None, None], TAILS, degrees)
    contour, exact = (
        calibration.contour(np.array([[distance]]), np.zeros((1, 1))).item(),
        stats.chi.sf(distance, degrees),
    )
    assert contour == pytest.approx(exact) if exact > TAILS[-1] else exact <= contour * (1 + 1e-9) < 0.0021
