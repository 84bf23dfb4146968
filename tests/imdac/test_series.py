"""Fits of series: the shipped models, a user's own, sites, and real data against exact likelihoods."""

import json

import numpy as np
import pytest
from scipy import stats

import imdac
from emulators.summarizers.layout import Layout
from imdac import catalog
from imdac.diagnostics.serial import autocorrelations
from imdac.engine.combining import block_pool

QUEENSLAND = {"column": "PM2.5 (ug/m^3)", "daily": "median"}
SOUTH, CENTRE = "southbrisbane-aq-2018.csv", "brisbanecbd-aq-2022.csv"
EXACT = [
    (SOUTH, QUEENSLAND, "g-and-k-ar", {"mu": 6.80, "sigma": 2.73, "g": 0.854, "k": 0.408, "rho": 0.816}),
    (CENTRE, QUEENSLAND, "g-and-k-ar", {"mu": 5.33, "sigma": 1.69, "g": 0.413, "k": 0.166, "rho": 0.552}),
    (SOUTH, QUEENSLAND, "spline-g-and-k-ar", {"mu": 6.82, "g": 0.991, "k": 0.383, "rho": 0.812}),
    (CENTRE, QUEENSLAND, "spline-g-and-k-ar", {"mu": 5.33, "g": 0.391, "k": 0.149, "rho": 0.583}),
    ("SvData.csv", {}, "stable-sv", {"mu": -0.064, "c": 0.445, "phi": 0.974, "tau": 0.175}),
    ("dem2gbp.csv.gz", {}, "stable-sv", {"mu": 0.005, "c": 0.254, "phi": 0.929, "tau": 0.401}),
    (
        "gk_fx_Ecdat_Garch.csv",
        {"column": "cd", "log_returns": True},
        "stable-sv",
        {"mu": -9e-5, "c": 1.47e-3, "phi": 0.948, "tau": 0.319},
    ),
]


def moving_average(rng, theta, n):
    assert (theta.sum(axis=1) < 0.9).all()
    shocks = rng.normal(size=(len(theta), n + 1))
    return theta[:, :1] + shocks[:, 1:] + theta[:, 1:] * shocks[:, :-1]


def moments(block):
    gaps = block - block.mean()
    return [block.mean(), gaps[1:] @ gaps[:-1] / len(block)], len(block) * np.eye(2)


OWN = imdac.Simulator(
    "own", moving_average, {"a": (0, 1), "b": (0, 0.8)}, series=True, constraint=lambda p: p["a"] + p["b"] < 0.9
)


@pytest.mark.slow
@pytest.mark.parametrize(("file", "reading", "model", "exact"), EXACT)
def test_real_series_hold_their_exact_estimates_with_no_dependence_left(real_data, file, reading, model, exact):
    fit = imdac.fit(imdac.read(real_data / file, **reading), model, alpha=2 if model == "stable-sv" else None)
    for name, value in exact.items():
        low, high = fit.interval(name, 0.99)
        assert low < value < high, name
    assert not any("Serial dependence" in warning for warning in fit.warnings)


@pytest.mark.parametrize("alpha", [None, 2])
def test_pound_dollar_returns_pass_every_check_and_pin_down_phi(real_data, alpha):
    fit = imdac.fit(imdac.read(real_data / "SvData.csv"), "stable-sv", alpha=alpha)
    assert fit.checks_passed
    assert np.ptp(fit.interval("phi", 0.9)) < 0.1


def test_the_interval_for_rho_is_about_as_long_as_bartletts_and_follows_no_units(autoregression):
    y = autoregression(1500, 0.6)
    low, high = imdac.fit(y, "g-and-k-ar").interval("rho", 0.9)
    assert 0.9 < (high - low) / (2 * 1.645 * np.sqrt((1 - 0.6**2) / 1500)) < 1.5
    assert imdac.fit(1e6 + 1e-3 * y, "g-and-k-ar").interval("rho", 0.9) == pytest.approx((low, high), abs=1e-3)


def test_a_series_with_gaps_is_fitted_on_its_full_grid_and_saved_whole(autoregression, tmp_path):
    y = autoregression(240, -0.8)
    y[np.random.default_rng(0).random(240) < 0.35] = np.nan  # closed up, these would correlate by about -0.4
    fit = imdac.fit(y, "g-and-k-ar")
    assert fit.contour("rho", -0.8) > 0.01 > fit.contour("rho", -0.5)
    fit.save(tmp_path / "fit.json")
    loaded = imdac.load(tmp_path / "fit.json")
    assert loaded.joint_contour(g=0, rho=-0.8) == fit.joint_contour(g=0, rho=-0.8)
    loaded.report(tmp_path / "report.html")
    assert "Observed autocorrelations" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ("g-and-k-ar", {"sigma": 2, "g": 1, "k": 0.3, "rho": 0.9}),
        ("stable-sv", {"c": 2, "beta": 0, "alpha": 1.8, "phi": 0.97, "tau": 0.3}),
    ],
)
def test_intervals_from_dependent_blocks_cover(model, truth):
    assert imdac.coverage(model, truth | {"mu": 1}, blocks=[100] * 3, levels=[0.9]).undercovered().empty


@pytest.mark.slow
def test_intervals_with_gaps_cover_where_the_quantile_function_folds():
    truth, replicates = {"mu": 0, "sigma": 1, "g": -3.3, "k": -0.5, "rho": 0.29}, 1000
    days = np.r_[0:120, 165:410]
    table = imdac.coverage(
        "g-and-k-ar", truth, time=days, summaries="moments", levels=[0.9], replicates=replicates
    ).table
    assert table[table.method == "valid"].coverage.min() > 0.9 - 3 * np.sqrt(0.09 / replicates)


@pytest.mark.slow
def test_a_study_hands_folded_data_to_the_emulator_as_a_fit_does():
    truth, replicates = {"mu": 0, "sigma": 1, "g": 2, "k": -0.3, "rho": 0.3}, 300
    table = imdac.coverage("g-and-k-ar", truth, n=1700, levels=[0.9], replicates=replicates).table
    assert table[table.method == "valid"].coverage.min() > 0.88 - 3 * np.sqrt(0.09 / replicates)
    assert table[table.method == "large-n"].coverage.min() < 0.5  # the smoothed likelihood's own estimate is biased


def test_dependence_that_the_model_lacks_is_reported(autoregression):
    fit = imdac.fit(autoregression(1000, 0.5), "stable-sv")
    assert "left over" in fit.checks["serial dependence"].warning
    assert "not guaranteed" in fit.summary()
    with pytest.raises(imdac.InputError, match="allows for dependence itself"):
        fit.robust.summary()


def test_a_scale_that_covariates_explain_is_not_dependence_in_magnitude():
    n, rng = 2000, np.random.default_rng(0)
    season, values = np.cos(np.linspace(0, 2 * np.pi, n)), rng.normal(size=(200, n))
    values[0] *= np.exp(0.7 * season)
    plain, allowed = (autocorrelations(values, np.arange(n), 10, each)[1, 0].mean() for each in (None, season[:, None]))
    error = 1 / np.sqrt(10 * n)  # Bartlett's, for the mean of ten lags of independent data
    assert abs(allowed) < 3 * error < 10 * error < plain


@pytest.mark.parametrize(
    ("options", "message"), [({"shuffle": True}, "destroy its order"), ({"blocks": 6}, "of a series must hold 100")]
)
def test_options_that_would_break_a_series_are_refused(autoregression, options, message):
    with pytest.raises(imdac.InputError, match=message):
        imdac.fit(autoregression(300, 0.5), "g-and-k-ar", **options)


@pytest.mark.slow
def test_sites_send_separate_series_with_their_gaps(autoregression, tmp_path):
    north, south = autoregression(110, 0.5, 1), autoregression(100, 0.5, 2)
    north[[7, 8, 30]] = np.nan
    sites = [imdac.summarize(y, "g-and-k-ar") for y in (north, south, south + 3)]
    sites[0].save(path := tmp_path / "north.json")
    assert json.loads(path.read_text())["gaps"] == [[7, 2], [28, 1]]
    together = imdac.combine([path, sites[1]])
    assert together.checks_passed
    assert together.interval("rho") == imdac.combine(sites[:2]).interval("rho")
    assert imdac.combine([path, sites[2]]).checks["sites agree"].warning


@pytest.mark.parametrize("separate", [False, True])
def test_pooled_runs_give_the_long_run_variance_of_a_mean(separate, monkeypatch):
    monkeypatch.setattr(block_pool, "RUN_POINTS", 0)
    layout = Layout(np.full(40, 5), None, np.arange(40) * separate)
    found = block_pool.series_moments(
        catalog.resolve(OWN, moments, {}),
        layout,
        block_pool.runs_of(layout),
        40_000,
        np.random.default_rng(0),
        np.array([0, 0.8]),
    )
    neighbours = 160 if separate else 199  # the two variances differ by 11%
    exact = (200 * (1 + 0.8**2) + 2 * neighbours * 0.8) / 200**2
    assert found.covariance[0, 0] == pytest.approx(exact, rel=3 * np.sqrt(2 / 7500))


def test_a_constraint_holds_in_the_null_and_in_the_answers_of_a_saved_fit(tmp_path):
    y = moving_average(np.random.default_rng(1), np.array([[0.5, 0.39]]), 60)[0] + 0.3
    fit = imdac.fit(y, OWN, summaries=moments)
    assert fit.derive(lambda p: p["a"] + p["b"]).interval()[1] == pytest.approx(0.9, abs=1e-4)
    fit.save(tmp_path / "fit.json")
    for each in (fit, imdac.load(tmp_path / "fit.json")):
        a, b = each.estimate.values()
        assert a + b < 0.9
        assert each.joint_contour(a=0.62, b=0.26) > 0.5
        assert each.joint_contour(a=0.65, b=0.28) == each.possibility(a=(0.6, 1), b=(0.4, 1)) == 0
        assert each.interval("a") == fit.interval("a")
        assert each.interval("a", 0.99)[1] == pytest.approx(0.9, abs=2e-4)


@pytest.mark.slow
def test_a_users_constrained_series_trains_and_covers_on_its_boundary():
    emulator = imdac.train(OWN, steps=150, combiner_steps=0, block_sizes=(60, 60), card=False, progress=False)
    side_and_corner = [{"a": 0.4, "b": 0.4999}, {"a": 0.8999, "b": 0}]
    valid = imdac.coverage(emulator, side_and_corner, n=60, levels=[0.9], replicates=500).table.query(
        "method == 'valid'"
    )
    assert (valid.coverage >= stats.binom.ppf(0.001, 500, 0.9) / 500).all()
    assert valid.query("point == 0 and target == 'b'").length.item() < 0.6
    with pytest.raises(imdac.InputError, match="break the model's constraint"):
        imdac.coverage(emulator, {"a": 0.6, "b": 0.6}, n=60)
