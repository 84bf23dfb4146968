"""Tails, predictions, fixed parameters, differences, and results as plain values."""

import json
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import imdac


def stable_sample(alpha, beta, n, seed=0):
    return stats.levy_stable.rvs(alpha, beta, size=n, random_state=seed)


@pytest.fixture(scope="module")
def gamma():
    """A model of the user's own, with summaries by the method of moments."""

    def moments(block):
        shape = max(block.mean(), 0.1)
        return shape, len(block) / shape

    model = imdac.Simulator("gamma", lambda rng, theta, n: rng.gamma(theta, 1, (len(theta), n)), {"shape": (1, 9)})
    return imdac.fit(np.random.default_rng(0).gamma(4, 1, 80), model, summaries=moments)


@pytest.mark.slow
def test_far_stable_quantiles_are_those_of_the_fitted_law_with_skewed_intervals():
    fit = imdac.fit(stable_sample(1.2, 0, 60), "stable")
    upper = fit.quantile(0.999)
    low, high = upper.interval(0.9)
    assert upper.estimate == pytest.approx(fit.distribution.ppf(0.999), rel=2e-3)
    assert fit.distribution.median() < low < upper.estimate
    assert high - upper.estimate > 2 * (upper.estimate - low)
    with pytest.warns(imdac.FitWarning, match="unbounded: the law has no mean if alpha"):
        assert fit.shortfall(0.01).interval(0.99)[0] == -np.inf


def test_with_no_mean_the_shortfall_is_infinite():
    shortfall = imdac.fit(stable_sample(0.8, 0, 100), "stable", alpha=0.8).shortfall(0.95)
    assert shortfall.estimate == shortfall.interval()[1] == np.inf


def test_the_end_of_the_family_is_no_edge_of_a_trained_range():
    fit = imdac.fit(stable_sample(1.3, 1, 200), "stable", alpha=1.3)
    assert fit.interval("beta")[1] == 1
    assert not any("edge" in warning for warning in fit.warnings)


def test_the_distribution_serves_scipy_and_its_tail_is_the_shortfall(fit):
    law, draws = fit.distribution, fit.distribution.rvs(400_000, random_state=1)
    assert stats.kstest(draws, law.cdf).pvalue > 0.001
    assert law.interval(0.98)[1] == pytest.approx(fit.quantile(0.99).estimate)
    tail = draws[draws > law.ppf(0.95)]
    assert fit.shortfall(0.95).estimate == pytest.approx(tail.mean(), abs=4 * stats.sem(tail))
    assert law.mean() == pytest.approx(draws.mean(), abs=4 * stats.sem(draws))


def test_closed_forms_give_their_textbook_shortfalls_and_predictions(waiting_times):
    fit, n = imdac.fit(waiting_times, "exponential"), len(waiting_times)
    assert fit.shortfall(0.9).interval() == pytest.approx((1 + np.log(10)) / np.array(fit.interval("rate"))[::-1], 1e-3)
    assert fit.shortfall(0.2).estimate == pytest.approx(fit.distribution.expect(ub=fit.distribution.ppf(0.2)) / 0.2)
    assert fit.predict(0.9) == pytest.approx(waiting_times.mean() * stats.f.ppf([0.05, 0.95], 2, 2 * n), rel=0.05)
    normal = imdac.fit([1.0, 2, 3, 6], "gaussian", sd=2)
    assert normal.predict(0.95, side="lower") == pytest.approx((3 - 1.645 * 2 * 1.25**0.5, np.inf), abs=0.05)


def test_a_simulator_gives_its_law_quantiles_shortfalls_and_predictions(gamma):
    exact, ends = stats.gamma(gamma.estimate["shape"]), np.array(gamma.interval("shape", 0.9))
    assert gamma.distribution.cdf(exact.ppf([0.01, 0.5])) == pytest.approx([0.01, 0.5], abs=0.002)
    assert gamma.quantile(0.95).interval(0.9) == pytest.approx(stats.gamma.ppf(0.95, ends), abs=0.08)
    assert gamma.shortfall(0.95).estimate == pytest.approx(exact.expect(lb=exact.ppf(0.95)) / 0.05, abs=0.08)
    assert 0.9 < np.diff(exact.cdf(gamma.predict(0.9))).item() < 0.94
    with pytest.raises(imdac.InputError, match="no density"):
        gamma.distribution.pdf(1)


def test_series_are_predicted_from_their_past(autoregression):
    y = np.r_[autoregression(600, 0.8), 1.5, 2.5]
    assert imdac.fit(y, "g-and-k-ar").predict(0.9) == pytest.approx(2 + 0.987 * np.array([-1, 1]), abs=0.35)
    log_variance = 1.2 * autoregression(1500, 0.95)
    returns = np.exp(log_variance / 2) * np.random.default_rng(1).normal(size=1500)
    calm, wild = (900 + int(pick(log_variance[900:])) + 1 for pick in (np.argmin, np.argmax))
    lengths = [np.ptp(imdac.fit(returns[:end], "stable-sv", alpha=2).predict(0.9)) for end in (calm, wild)]
    assert lengths[1] > 3 * lengths[0]


@pytest.mark.slow
def test_a_fixed_parameter_is_held_shortens_the_others_and_is_checked(fit, g_and_k, tmp_path):
    held = imdac.fit(g_and_k(200), blocks=4, fixed={"k": 0.5})
    assert (held.estimate["k"], held.interval("k"), held.contour("k", 0.6)) == (0.5, (0.5, 0.5), 0)
    assert np.ptp(held.interval("sigma")) < 0.8 * np.ptp(fit.interval("sigma"))
    assert held.checks_passed
    assert "fixed" in str(held.summary())
    held.save(tmp_path / "fit.json")
    assert imdac.load(tmp_path / "fit.json").to_dict() == held.to_dict()
    wrong = imdac.fit(g_and_k(200), blocks=4, fixed={"k": 2})
    assert "speak against k = 2" in wrong.checks["fixed values"].warning


def test_a_normal_with_its_scale_fixed_gets_the_z_interval():
    """The mean is mu + 2 sigma, so an unknown sigma would lengthen mu's interval by the root of 3."""
    model = imdac.Simulator("normal", lambda rng, theta, n: rng.normal(2, 1, (len(theta), n)), {}, location_scale=True)

    def summaries(block):
        return [block.mean() - 2 * block.std(), block.std()], len(block) / block.var() * np.array([[1, 2], [2, 6]])

    samples = np.random.default_rng(0).normal(5, 2, (20, 200))
    ends = np.array([imdac.fit(y, model, summaries=summaries, fixed={"sigma": 2}).interval("mu", 0.9) for y in samples])
    assert np.ptp(ends, axis=1).mean() / 2 == pytest.approx(1.645 * 2 / np.sqrt(200), rel=0.06)
    assert np.abs(ends.mean(axis=1) - (samples.mean(axis=1) - 4)).mean() < 0.25 * 2 / np.sqrt(200)


@pytest.mark.parametrize(
    ("fixed", "cause"),
    [
        ({"h": 0}, "parameter"),
        ({"k": 9}, "-0.5 to 5"),
        ({"sigma": 0}, "its range"),
        ({"g": "a"}, "number"),
        ([1], "dict"),
    ],
)
def test_bad_fixed_values_are_refused(g_and_k, fixed, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.fit(g_and_k(50), fixed=fixed)


def test_a_difference_of_normal_means_is_the_z_test():
    first, second = (imdac.fit(y, "gaussian", sd=sd) for y, sd in (([1.0, 3], 1), ([0.0, 1, 2, -1], 3)))
    found, law = imdac.difference(first, second, "mu"), stats.norm(1.5, np.sqrt(1 / 2 + 9 / 4))
    assert found.interval(0.9) == pytest.approx(law.interval(0.9), abs=0.03)
    assert found.possibility(0) == pytest.approx(2 * law.cdf(0), abs=0.005)
    assert found.necessity((0, None)) == pytest.approx(1 - 2 * law.cdf(0), abs=0.005)
    shift = 2 * stats.norm.ppf(0.9)
    assert imdac.difference(first, second, quantile=0.9).interval() == pytest.approx(
        np.array(found.interval()) - shift, abs=0.03
    )
    with pytest.raises(imdac.InputError, match="independent"):
        imdac.difference(first, first, "mu")


def test_a_fit_is_a_frame_a_dict_and_a_pickle(fit, gamma):
    assert fit.to_frame(0.9).loc["g"].tolist() == [fit.estimate["g"], *fit.interval("g", 0.9)]
    assert json.loads(json.dumps(fit.to_dict(0.9), allow_nan=False))["parameters"]["g"]["interval"] == list(
        fit.interval("g", 0.9)
    )
    assert len(pickle.dumps(fit)) < 400_000  # a shipped checkpoint stays behind
    for each in (fit, gamma):
        with warnings.catch_warnings(action="error"):
            copy = pickle.loads(pickle.dumps(each))
        assert copy.to_frame().to_numpy() == pytest.approx(each.to_frame().to_numpy(), rel=1e-6)
        assert copy.predict() == pytest.approx(each.predict(), rel=1e-6)
        assert (copy.checks, copy.robust.estimate) == (each.checks, each.robust.estimate)
