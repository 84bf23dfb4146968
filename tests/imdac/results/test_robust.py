"""Robust intervals, and what a fit says when its checks fail."""

import json
import re
import shlex

import numpy as np
import pytest
from scipy import fft, stats

import imdac
from imdac.engine.approximate import jackknife


def test_for_a_mean_the_robust_interval_is_the_cosine_estimators(autoregression):
    y = autoregression(640, 0.8)
    waves = fft.dct(y.reshape(32, -1).mean(axis=1), norm="ortho")[1:9]
    expected = stats.t.interval(0.9, 8, y.mean(), np.sqrt(np.mean(waves**2) / 32))
    assert imdac.fit(y, "gaussian", sd=1).robust.interval("mu", 0.9) == pytest.approx(expected, rel=1e-3)


def test_long_data_get_the_same_estimator_from_each_stretch_alone(autoregression, monkeypatch):
    y = autoregression(640, 0.8)
    expected = imdac.fit(y, "gaussian", sd=1).robust.interval("mu")
    monkeypatch.setattr(jackknife, "LONG", 100)
    assert imdac.fit(y, "gaussian", sd=1).robust.interval("mu") == pytest.approx(expected)


def test_robust_answers_are_never_narrower_than_the_fits_own(fit):
    for name in fit.estimate:
        (low, high), (robust_low, robust_high) = fit.interval(name), fit.robust.interval(name)
        assert robust_low <= low < high <= robust_high
    assert fit.robust.joint_contour(mu=3, sigma=1, g=2, k=0.5) >= fit.joint_contour(mu=3, sigma=1, g=2, k=0.5)
    assert fit.robust.quantile(0.9).interval()[1] >= fit.quantile(0.9).interval()[1]


def test_robust_intervals_cover_where_the_independent_ones_do_not(autoregression):
    fits = [imdac.fit(autoregression(250, 0.7, seed), "g-and-k") for seed in range(60)]
    own, robust = (sum(ask(fit).possibility(mu=0) > 0.1 for fit in fits) for ask in (lambda f: f, lambda f: f.robust))
    assert own < stats.binom.ppf(0.001, 60, 0.85) <= robust


@pytest.mark.parametrize("rho", [0.06, 0.5, 0.9])
def test_the_warning_gives_the_factor_that_an_autoregression_has(autoregression, rho):
    warning = imdac.fit(autoregression(10_000, rho), "gaussian", sd=1).checks["serial dependence"].warning
    factor = float(re.search(r"about ([\d.]+) times too short", warning)[1])
    assert factor == pytest.approx(np.sqrt((1 + rho) / (1 - rho)), rel=0.15)  # three errors, at the highest rho


def test_a_saved_fit_keeps_its_robust_intervals_and_its_verdict(autoregression, tmp_path):
    fit = imdac.fit(autoregression(300, 0.7), "g-and-k")
    fit.save(tmp_path / "fit.json")
    loaded = imdac.load(tmp_path / "fit.json")
    assert loaded.checks_passed is False
    assert str(loaded) == str(fit)


def test_a_version_1_fit_has_robust_intervals(fixtures):
    fit = imdac.load(fixtures / "v1" / "fit.json")
    assert fit.robust.interval("mu")[1] >= fit.interval("mu")[1]
    assert fit.robust.joint_contour(g=2, k=0.5) >= fit.joint_contour(g=2, k=0.5)


def test_a_robust_scale_curve_holds_the_fits_own(autoregression):
    fit = imdac.fit(autoregression(150, 0.7), "spline-g-and-k", time=np.arange(150), simulations=40)
    for band in (False, True):
        own, robust = (each.scale_curve(0.9, simultaneous=band) for each in (fit, fit.robust))
        assert ((robust.low <= own.low) & (own.high <= robust.high)).all()
    assert 'model="spline-g-and-k-ar", time=time' in fit.checks["serial dependence"].warning


def test_a_sites_failed_check_voids_the_combined_guarantee(autoregression, tmp_path):
    imdac.summarize(autoregression(200, 0.8), "gaussian", sd=1).save(path := tmp_path / "site.json")
    older = {key: value for key, value in json.loads(path.read_text()).items() if key not in ("failed", "gaps")}
    (tmp_path / "older.json").write_text(json.dumps(older | {"version": 1}))
    for fit in (imdac.combine(path), imdac.combine(tmp_path / "older.json")):
        assert not fit.checks_passed
        assert "not guaranteed" in fit.summary()
        with pytest.raises(imdac.InputError, match="data in their order"):
            fit.robust.summary()


def test_the_command_says_what_holds_and_its_advice_runs(autoregression, command, tmp_path):
    np.savetxt(path := tmp_path / "my data.csv", autoregression(300, 0.7), header="y", comments="")
    _, table, _ = command("fit", path, "--model", "stable", "--alpha", "2", "--report", tmp_path / "report.html")
    for text in (table, (tmp_path / "report.html").read_text()):
        assert all(words in text for words in ("not guaranteed", "serial dependence", "robust low"))
    record = json.loads(command("fit", path, "--model=g-and-k", "--json")[1])
    mu = record["parameters"]["mu"]
    assert record["checks_passed"] is False
    assert np.ptp(mu["robust_interval"]) > 1.3 * np.ptp(mu["interval"])

    advised = shlex.split(re.search("`imdac (.*)`", " ".join(record["warnings"]))[1])
    record = json.loads(command(*advised)[1])
    assert (record["model"], record["checks_passed"]) == ("g-and-k-ar", True)
    assert "robust_interval" not in record["parameters"]["mu"]
