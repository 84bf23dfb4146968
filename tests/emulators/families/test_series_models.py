"""The series simulators against formulas, and the rules for a user's series and constraints."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import imdac
from emulators import families
from emulators.models.autoregression import accumulate
from emulators.models.dependence import with_steps
from emulators.networks.series_encoding import rank_scores
from emulators.simulators.conformance import check_simulator

TRIANGLE = {"parameters": {"a": (-2, 2), "b": (-1, 1)}, "constraint": lambda p: p["b"] > abs(p["a"]) - 1}


def moving_average(rng, theta, n):
    shocks = rng.normal(size=(len(theta), n + 2))
    return shocks[:, 2:] + theta[:, :1] * shocks[:, 1:-1] + theta[:, 1:] * shocks[:, :-2]


def autoregression(rng, theta, n):
    return np.array([signal.lfilter([1], [1, -rho], rng.normal(size=n)) for rho in theta[:, 0]])


@given(st.floats(-0.995, 0.995), st.integers(1, 300))
def test_the_doubling_recursion_is_the_linear_filter(rate, n):
    shocks = np.random.default_rng(n).normal(size=n)
    assert accumulate(shocks.copy(), rate) == pytest.approx(signal.lfilter([1], [1, -rate], shocks), abs=1e-4)


@given(st.lists(st.integers(0, 6), min_size=2, max_size=40))
def test_tied_values_share_the_score_of_their_mid_rank(values):
    ranks, n = stats.rankdata(values), len(values)
    expected = np.mean([stats.norm.ppf((rounded(ranks) - 0.5) / n) for rounded in (np.floor, np.ceil)], axis=0)
    assert rank_scores(np.array([values], dtype=float))[0] == pytest.approx(expected, abs=1e-5)


def test_scores_across_a_gap_correlate_by_a_power_of_rho():
    model, m, steps = families.build("g-and-k-ar", {}), 20_000, np.array([0, 1, 4])
    theta = np.tile(model.space.to_theta({"mu": 0, "sigma": 1, "g": 0, "k": 0, "rho": 0.8}), (m, 1))
    y = model.simulate(np.random.default_rng(0), theta, 3, with_steps(None, steps))
    assert np.cov(y.T) == pytest.approx(0.8 ** np.abs(steps - steps[:, None]), abs=4 * np.sqrt(2 / m))


def test_log_squared_returns_have_the_textbook_moments_of_stochastic_volatility():
    model, m, phi, tau = families.build("stable-sv", {"alpha": 2}), 100_000, 0.9, 0.6
    theta = np.tile(model.space.to_theta({"mu": 0, "c": 1, "beta": 0, "phi": phi, "tau": tau}), (m, 1))
    logs, variance = (
        np.log(model.simulate(np.random.default_rng(0), theta, 2).astype(float) ** 2),
        tau**2 / (1 - phi**2),
    )
    error = (variance + np.pi**2 / 2) / np.sqrt(m)
    assert logs.mean() == pytest.approx(-np.euler_gamma, abs=4 * error)
    assert np.cov(logs.T)[0] == pytest.approx([variance + np.pi**2 / 2, phi * variance], abs=8 * error)


@pytest.mark.parametrize("what", ["values", "magnitudes"])
def test_an_undeclared_series_is_told_what_to_set(what):
    def simulate(rng, theta, n):
        series = autoregression(rng, theta, n)
        return series if what == "values" else np.exp(series / 2) * rng.normal(size=series.shape)

    with pytest.raises(imdac.InputError, match=f"{what} are related.*series=True"):
        check_simulator(imdac.Simulator("undeclared", simulate, {"rho": (0, 0.9)}))
    check_simulator(imdac.Simulator("declared", simulate, {"rho": (0, 0.9)}, series=True))


def test_rare_independent_counts_are_not_taken_for_a_series():
    for high in (0.01, 0.03, 0.1):
        check_simulator(imdac.Simulator("rare", lambda rng, t, n: rng.poisson(t, (len(t), n)), {"rate": (0.005, high)}))


def test_a_series_that_explodes_is_refused_until_it_is_constrained():
    with pytest.raises(imdac.InputError, match=r"explodes at rho = 1\.[012].*constraint="):
        check_simulator(imdac.Simulator("ar", autoregression, {"rho": (0, 1.2)}, series=True))
    check_simulator(
        imdac.Simulator("ar", autoregression, {"rho": (0, 1.2)}, series=True, constraint=lambda p: p["rho"] < 0.95)
    )


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda p: p["a"] + p["b"] > 2.99, "holds at only"),
        (lambda p: p["a"] > 0 and p["b"] > 0, "Join conditions with &"),
        (lambda p: p["a"] + p["b"], "returned float64"),
        (lambda p: p["c"] > 0, "KeyError"),
    ],
)
def test_an_unusable_constraint_is_refused_with_its_cause(constraint, message):
    with pytest.raises(imdac.InputError, match=message):
        imdac.Simulator("ma2", moving_average, TRIANGLE["parameters"], series=True, constraint=constraint)


def test_training_draws_are_uniform_on_what_the_constraint_allows():
    model = imdac.Simulator("ma2", moving_average, series=True, **TRIANGLE)
    a, b = model.training_settings(np.random.default_rng(0), 5000).T
    assert (b > np.abs(a) - 1).all()
    assert stats.kstest(b, stats.triang(1, -1, 2).cdf).pvalue > 0.001


@given(st.floats(-2, 2), st.floats(-1, 1))
def test_any_shape_is_moved_onto_a_constraint_that_is_not_convex(a, b):
    moved = RING.space.constrained(np.array([[a, b]]))[0]
    assert np.hypot(*moved) > 0.5
    assert np.hypot(*moved) == pytest.approx(0.5, abs=1e-5) or moved.tolist() == [a, b]


RING = imdac.Simulator(
    "ring", moving_average, TRIANGLE["parameters"], constraint=lambda p: np.hypot(p["a"], p["b"]) > 0.5
)
