"""The learned null, against laws that are a known function of the shape."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators.networks import quantile_network
from imdac.engine import null, regions
from imdac.engine.quantiles import Quantiles
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import Simulated
from imdac.engine.statistics import standard_statistics
from imdac.engine.supremum import LearnedLaw

ERROR = 0.05


def normal_errors(rng, theta):
    """Estimates that claim one standard error, and whose real one is up to 2.2 times that."""
    real = ERROR * np.exp(0.5 * theta[:, :1] + 0.3 * theta[:, -1:] ** 2)
    covariance = np.broadcast_to(ERROR**2 * np.eye(theta.shape[1]), (*theta.shape, theta.shape[1]))
    return Pooled(theta + real * rng.normal(size=theta.shape), covariance, covariance)


def learned(d, spoil=lambda theta, pooled: None):
    model = imdac.Simulator("box", lambda rng, theta, n: None, {f"x{j}": (0, 1) for j in range(d)})
    rng, box, statistics = np.random.default_rng(d), regions.whole_box(model), standard_statistics(model)
    theta = regions.draw_shapes(model, rng, box, 30_000)
    spoil(theta, pooled := normal_errors(rng, theta))
    table = null.learn(rng, statistics, box, null.sample_of(statistics, box, Simulated(theta, pooled)))
    return LearnedLaw(model, 1e-4, table, None), statistics


@pytest.mark.parametrize("d", [1, 2, 12])
def test_a_known_law_is_covered_closely_at_the_centre_and_the_corners(d):
    (law, statistics), rng, count = learned(d), np.random.default_rng(0), 3000
    for shape in (np.zeros(d), np.full(d, 0.5), np.ones(d), np.arange(d) % 2.0):
        theta = np.tile(shape, (count, 1))
        pooled = normal_errors(rng, theta)
        for statistic in (statistics[0], statistics[1], statistics[-1]):
            coverage = np.mean(law.contour(statistic, pooled, statistic.truth(theta)[:, None]) > 0.1)
            assert 0.88 - 3 * 0.3 / np.sqrt(count) < coverage
            assert coverage < (0.95 if d < 3 else 0.975) or statistic.degrees > 1  # a joint set has twice the margin


def test_values_at_which_simulations_often_fail_are_never_ruled_out():
    def spoil(theta, pooled):
        pooled.estimate[(theta[:, 0] > 0.7) & (np.arange(len(theta)) % 3 == 0)] = np.nan

    law, (_, statistic) = learned(1, spoil)
    pooled = normal_errors(np.random.default_rng(0), np.full((1, 1), 0.1))
    between, failing = law.contour(statistic, pooled, np.array([[[0.5], [0.9]]]))[0]
    assert between < 0.01 < 0.2 < failing


def test_fixing_inputs_leaves_the_networks_answer():
    rng = np.random.default_rng(0)
    inputs, effort = rng.normal(size=(500, 5)), quantile_network.Effort(8, 50, 64)
    weights = quantile_network.fit(rng, inputs, inputs[:, 3:] + rng.normal(size=(500, 2)), null.TAILS, effort)
    fixed = quantile_network.with_inputs_fixed(weights, inputs[0, 3:])
    assert quantile_network.predict(fixed, inputs[:1, :3]) == pytest.approx(
        quantile_network.predict(weights, inputs[:1]), abs=1e-5
    )


@given(st.floats(0, 8), st.integers(1, 12))
def test_chi_quantiles_give_the_chi_law_within_them_and_no_less_beyond(distance, degrees):
    law = Quantiles.completed(stats.chi.isf(null.TAILS, degrees)[None, None], null.TAILS, degrees)
    contour, exact = law.contour(np.array([[distance]]), np.zeros((1, 1))).item(), stats.chi.sf(distance, degrees)
    assert contour == pytest.approx(exact) if exact > null.TAILS[-1] else exact <= contour * (1 + 1e-9) < 0.0021
