"""The least distance to a function's level set, against formulas and SciPy's optimiser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import imdac
from emulators.models.feature import Feature
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.targets import Profile

MODEL = imdac.Simulator("plane", lambda rng, theta, n: None, {"a": (-1e4, 1e4), "b": (-1e4, 1e4)})
COVARIANCE = np.array([[1.0, 0.3], [0.3, 0.5]])
RATIO = Profile(MODEL.space, [Feature("a / b", lambda theta: theta[..., 0] / theta[..., 1])], None, linearize=False)


def at(a, b):
    return GaussianLikelihood(np.array([[a, b]]), COVARIANCE[None])


def fieller(a, b, value):
    return abs(a - value * b) / np.sqrt(np.array([1, -value]) @ COVARIANCE @ [1, -value])


@given(st.floats(0.5, 6), st.floats(0.05, 3), st.floats(-50, 50))
def test_a_ratios_distance_is_within_two_percent_of_fiellers(a, b, value):
    distance = at(a, b).distance(RATIO, np.full((1, 1, 1), value)).item()
    assert distance == pytest.approx(fieller(a, b, value), rel=0.02, abs=1e-3)


@pytest.mark.parametrize(("a", "b", "finite_ends", "parts"), [(5, 4, 2, 1), (5, 0.3, 2, 2), (0.5, 0.3, 0, 1)])
def test_a_ratios_set_is_an_interval_two_half_lines_or_everything(a, b, finite_ends, parts):
    pieces = at(a, b).level_set(RATIO, np.array([[1.96]]))[0]
    assert (len(pieces), np.isfinite(pieces).sum()) == (parts, finite_ends)
    assert [fieller(a, b, end) for end in pieces[np.isfinite(pieces)]] == pytest.approx([1.96] * finite_ends, abs=1e-3)


def test_a_curved_functions_set_ends_at_its_extremes_over_the_ellipse():
    def function(theta):
        return theta[..., 0] + np.exp(theta[..., 1])

    def on_ellipse(angle):
        return function(np.linalg.cholesky(COVARIANCE) @ [2 * np.cos(angle), 2 * np.sin(angle)])

    least = optimize.minimize_scalar(on_ellipse, bounds=(2, 5)).fun
    most = -optimize.minimize_scalar(lambda angle: -on_ellipse(angle), bounds=(-1, 2)).fun
    ends = at(0.0, 0.0).level_set(
        Profile(MODEL.space, [Feature("f", function)], None, linearize=False), np.array([[2.0]])
    )
    assert ends.ravel() == pytest.approx([least, most], rel=5e-3)


def test_a_value_is_reached_when_the_steepest_ray_runs_into_the_end_of_a_range():
    covariance = np.array([[1.0, -0.9], [-0.9, 1.0]])  # a + 3 b rises fastest as a falls, but b cannot rise
    ranking = GaussianLikelihood(np.array([[0.0, 1e4]]), covariance[None])
    target = Profile(MODEL.space, [Feature("f", lambda theta: theta @ [1, 3] - 3e4)], None, linearize=False)
    assert ranking.distance(target, np.ones((1, 1, 1))).item() == pytest.approx(1 / np.sqrt(1 - 0.81), rel=1e-3)
