"""Hypotheses, regions, functions of the parameters, expectations, and the scale curve."""

from functools import partial

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators.models.feature import Feature
from emulators.summarizers.layout import Layout
from imdac.engine.options import Options
from imdac.engine.ranking.targets import Profile
from imdac.studies.search import Auditor


@given(st.floats(-5, 5), st.floats(0, 4))
def test_possibility_is_the_largest_contour_and_necessity_its_dual(fit, low, width):
    hypothesis, grid = (low, low + width), np.linspace(low, low + width, 2001)
    contour, possibility = fit.contour("g", grid), fit.possibility(g=hypothesis)
    assert contour.max() - 1e-9 <= possibility <= contour.max() + np.abs(np.diff(contour)).max() + 1e-9
    assert max(fit.possibility(g=(None, low)), fit.possibility(g=(low, None))) == 1
    assert fit.necessity(g=(low, None)) == 1 - fit.possibility(g=(None, low))
    assert fit.necessity(g=hypothesis) <= fit.possibility(g=hypothesis)


def test_a_box_has_its_largest_contour_and_impossible_values_have_none(fit):
    g, k = np.linspace(2.6, 5, 120), np.linspace(0.7, 2, 120)
    assert fit.possibility(g=(2.6, None), k=(0.7, 2)) == pytest.approx(
        fit.joint_contour(g=g, k=k[:, None]).max(), rel=0.02
    )
    assert fit.possibility(g=(0, None), sigma=(0, None)) == 1
    assert fit.possibility(sigma=(None, 0)) == fit.possibility(k=(6, 7)) == fit.contour("sigma", -1) == 0
    assert fit.joint_contour(fit.estimate) == pytest.approx(1)
    assert fit.test(g=0).reject
    assert not fit.test(g=(1, 3), level=0.5).reject


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.interval("h"), "Unknown parameter 'h'.*mu, sigma, g, k"),
        (lambda fit: fit.interval("g", 95), "between 0 and 1"),
        (lambda fit: fit.interval("g", 0.999999), "cannot resolve"),
        (lambda fit: fit.contour("g", [np.nan]), "NaN"),
        (lambda fit: fit.possibility(g=(2, 1)), "low <= high"),
        (lambda fit: fit.possibility(), "at least one"),
        (lambda fit: fit.derive(lambda p: p["h"]), "Unknown parameter"),
        (lambda fit: fit.derive(lambda p: 1.0), "slope"),
        (lambda fit: fit.scale_curve(), "no scale curve"),
        (lambda fit: fit.exact_contour(1), "gaussian and exponential"),
        (lambda fit: fit.plot(kind="forest"), "Choose from"),
    ],
)
def test_bad_questions_are_refused(fit, call, cause):
    with pytest.raises(imdac.InputError, match=cause):
        call(fit)


def test_a_region_holds_the_estimate_and_outreaches_the_intervals(fit):
    region = fit.region("g", "k", 0.9)
    low, high = fit.interval("g", 0.9)
    assert region.n_parts == 1
    assert region.x[region.inside.any(axis=0)].min() < low < high < region.x[region.inside.any(axis=0)].max()
    assert not region.inside[[0, -1]].any()


def test_a_function_that_is_a_parameter_has_its_interval(fit):
    assert fit.derive(lambda p: 2 * p["mu"]).interval() == pytest.approx(2 * np.array(fit.interval("mu")), rel=1e-4)
    assert fit.quantile(0.5).interval() == pytest.approx(fit.interval("mu"), rel=1e-4)


@pytest.mark.slow
def test_a_quantiles_interval_holds_its_level():
    """Data sets that share a box share its null, so an audit's way is hundreds of times quicker than a fit each."""
    shipped, count = imdac.load_emulator("g-and-k"), 3000
    emulator = imdac.Emulator(model := shipped.model, shipped.weights, shipped.manifest)
    quantile = Profile(model.space, [Feature("", partial(model.quantile, 0.05))], "quantile 0.05", linearize=False)
    auditor = Auditor(emulator, Layout(np.array([60])), Options(), 0.8, {"quantile": quantile})
    coverage = auditor.measure(np.array([[3, 0, 2, 0.5]]), count, 0).coverage.item()
    assert 0.8 - 3 * 0.4 / np.sqrt(count) < coverage < 0.9


def test_a_function_of_a_pivot_against_the_gamma_law(waiting_times):
    import math

    mean = imdac.fit(waiting_times, "exponential", simulations=20_000).derive(lambda p: math.pow(p["rate"], -1))
    low, high = 30 * waiting_times.mean() / np.array(mean.interval(0.9))[::-1]
    assert stats.gamma.cdf(high, 30) - stats.gamma.cdf(low, 30) == pytest.approx(0.9, abs=4 * 0.3 / np.sqrt(20_000))


def test_expectations_against_the_gaussian_formula():
    y = np.random.default_rng(0).normal(size=25)
    model, half = imdac.fit(y, "gaussian", sd=1).large_n, np.sqrt(2 / np.pi) / 5  # E|Z| standard errors
    assert model.expectation(lambda p: p["mu"]) == pytest.approx((y.mean() - half, y.mean() + half), abs=1e-3)
    assert model.expectation(lambda p: (p["mu"] - y.mean()) ** 2) == pytest.approx((0, 1 / 25), abs=1e-3)


def test_expectations_of_an_indicator_are_necessity_and_possibility(fit):
    model, covariance = fit.large_n, fit.large_n._inference.ranking.covariance[0]
    cut = model.estimate["k"] + 2 * np.sqrt(covariance[3, 3])
    assert model.expectation(lambda p: p["k"] > cut) == pytest.approx((0, stats.chi2.sf(4, 4)), abs=0.02)


def test_a_parameters_expectations_are_its_estimate_give_or_take_the_mean_of_a_chi(fit):
    model, error = fit.large_n, fit.large_n._inference.ranking.errors[0, 2]
    expected = model.estimate["g"] + stats.chi.mean(4) * error * np.array([-1, 1])
    assert model.expectation(lambda p: p["g"]) == pytest.approx(expected, abs=0.05 * error)


@pytest.fixture(scope="module")
def seasons(g_and_k):
    days = np.sort(np.random.default_rng(0).choice(np.r_[0:150, 200:400], 130, replace=False))
    scale = 1e4 * np.exp(np.sin(days / 64))
    return pandas.Timestamp("2021-01-01") + pandas.to_timedelta(days, "D"), scale, scale * g_and_k(130, 0.7, 0.2, mu=0)


@pytest.fixture(scope="module")
def spline(seasons):
    return imdac.fit(seasons[2], "spline-g-and-k", time=seasons[0], simulations=100)


@pytest.mark.slow
def test_on_uneven_dates_the_emulators_band_holds_the_curve_and_each_interval_ends_at_its_level(spline, seasons):
    curve, band = spline.scale_curve(0.9), spline.scale_curve(0.9, simultaneous=True)
    assert list(curve) == ["time", "estimate", "low", "high"]
    assert (curve.time == seasons[0]).all()
    assert ((band.low < curve.low) & (curve.high < band.high)).all()
    emulated = imdac.fit(seasons[2], "spline-g-and-k", time=seasons[0], summaries="moments", simulations=100)
    wide = emulated.scale_curve(0.9, simultaneous=True)
    assert ((wide.low < seasons[1]) & (seasons[1] < wide.high)).all()
    assert np.median(band.high / band.low) < np.median(wide.high / wide.low)
    assert np.median(curve.high / curve.low) < 3
    contour = spline.scale_contour(curve[["low", "estimate", "high"]].to_numpy())
    assert contour == pytest.approx(np.tile([0.1, 1, 0.1], (130, 1)), abs=1e-5)
    with pytest.raises(imdac.InputError, match="must lie from"):
        spline.scale_curve(time=["2030-01-01"])


@pytest.mark.slow
def test_the_spline_fit_ignores_units_and_row_order(spline, seasons):
    series = pandas.Series(seasons[2] * 1e-6 + 5, index=seasons[0])[::-1]
    other = imdac.fit(series, "spline-g-and-k", simulations=100).scale_curve()
    assert other.high.to_numpy() == pytest.approx(1e-6 * spline.scale_curve().high.to_numpy(), rel=1e-3)


@pytest.mark.slow
def test_the_emulators_daily_scales_and_band_hold_their_level(spline, seasons):
    truth = {"mu": 1, **{f"b{j}": np.cos(j) for j in range(1, 9)}, "g": -1, "k": 0.6}
    study = imdac.coverage(
        "spline-g-and-k", truth, time=seasons[0], summaries="moments", simulations=100, replicates=400
    )
    assert {"band", "log scale at 0.5"} <= set(study.table.target)
    assert study.undercovered().empty


@pytest.mark.slow
def test_the_emulator_covers_a_curve_near_a_corner_of_the_range():
    coefficients = [-2, 2, 2, -2, -2, 2, -2, 2]
    truth = {"mu": 0, **{f"b{j}": value for j, value in enumerate(coefficients, 1)}, "g": 0, "k": 2}
    study = imdac.coverage("spline-g-and-k", truth, n=365, summaries="moments", simulations=100, replicates=400)
    assert study.undercovered().empty


@pytest.mark.slow
def test_a_curve_beyond_the_range_is_announced(spline, seasons, g_and_k):
    y = np.exp(np.linspace(-3.4, 3.4, 130)) * g_and_k(130, 0.7, 0.2, mu=0)
    steep = imdac.fit(y, "spline-g-and-k", time=seasons[0], simulations=100)
    assert [any("range allows" in text for text in each.warnings) for each in (spline, steep)] == [False, True]


@pytest.mark.slow
def test_a_spline_fit_keeps_its_band_when_saved_and_reports_seven_pictures(spline, tmp_path):
    spline.save(tmp_path / "fit.json")
    again = imdac.load(tmp_path / "fit.json")
    assert again.scale_curve(simultaneous=True).equals(spline.scale_curve(simultaneous=True))
    again.report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == 7
