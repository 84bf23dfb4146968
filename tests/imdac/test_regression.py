"""Fits with a formula, through the front door."""

import json
import pickle

import numpy as np
import pandas
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import imdac
from imdac.procedures.likelihood import MANY_ROWS

BOTH = ["y ~ x + group", "sigma ~ x"]


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 90
    x, group = rng.uniform(0, 4, n), rng.choice(["a", "b", "c"], n)
    y = 1 + 2 * x + 1.5 * (group == "c") + np.exp(0.2 * x) * stats.genextreme.rvs(-0.1, size=n, random_state=rng)
    return pandas.DataFrame({"y": y, "x": x, "group": group, "noise": rng.normal(size=n)})


@pytest.fixture(scope="module")
def gev(frame):
    return imdac.fit(frame, "gev", formula=BOTH)


def quick(data, model="gev", **options):
    return imdac.fit(data, model, simulations=40, **options)


def test_coefficients_are_named_by_parameter_and_column(gev):
    slopes = ["mu_Intercept", "mu_x", "mu_group[T.b]", "mu_group[T.c]", "sigma_Intercept", "sigma_x"]
    assert list(gev.estimate) == [*slopes, "xi"]
    assert (gev.status, gev.n, gev.calibration.combiner) == ("valid", 90, "the likelihood of all the data")
    assert "y ~ x + group, sigma ~ x" in str(gev)


def test_estimates_and_intervals_are_near_those_of_scipys_profile_likelihood(gev, frame):
    design = np.c_[np.ones(90), frame.x, frame.group == "b", frame.group == "c"]

    def minus_log_likelihood(at):
        heights = stats.genextreme.logpdf(frame.y, -at[6], design @ at[:4], np.exp(design[:, :2] @ at[4:6]))
        return -np.maximum(heights, -1e3).sum()

    best = optimize.minimize(minus_log_likelihood, [1, 2, 0, 1.5, 0, 0.2, 0.1])
    errors = np.sqrt(np.diag(best.hess_inv))
    assert (np.abs(list(gev.large_n.estimate.values()) - best.x) < 0.05 * errors).all()
    assert (np.abs(list(gev.estimate.values()) - best.x) < 0.5 * errors).all()
    for end in gev.interval("mu_x", 0.9):
        held = optimize.minimize(lambda at, end=end: minus_log_likelihood(np.insert(at, 1, end)), np.delete(best.x, 1))
        assert 1.645 < np.sqrt(2 * (held.fun - best.fun)) < 2.1


def test_with_normal_errors_intervals_are_students():
    rng, n = np.random.default_rng(1), 12
    x = rng.normal(size=n)
    y = 3 * x + rng.normal(size=n)
    fit, line = imdac.fit({"y": y, "x": x}, imdac.Family(stats.norm), formula="y ~ x"), stats.linregress(x, y)
    low, high = stats.t.cdf(fit.interval("mu_x", 0.9), n - 2, line.slope, line.stderr)
    assert high - low == pytest.approx(0.9, abs=0.012)  # 4% of the length, which has a noise of 1%
    squares = ((y - line.intercept - line.slope * x) ** 2).sum()
    tails = stats.chi2.sf(squares / np.square(fit.interval("sigma", 0.9)), n - 2)
    assert tails == pytest.approx([0.05, 0.95], abs=0.025)


def test_a_test_rejects_just_beyond_each_end_of_the_interval(gev):
    for name in ("mu_x", "sigma_x", "xi"):
        (low, high), centre = gev.interval(name, 0.9), gev.estimate[name]
        assert gev.contour(name, [low, centre, high]) == pytest.approx([0.1, 1, 0.1], abs=2e-3)
        assert gev.test({name: (high + 0.01 * (high - low), None)}, level=0.9).reject
        assert not gev.test({name: (high - 0.01 * (high - low), None)}, level=0.9).reject


def test_terms_tests_a_whole_factor_whatever_its_baseline(frame):
    fits = [quick(frame.replace({"a": first}), formula="y ~ x + group + noise").terms() for first in ("a", "z")]
    assert fits[0].coefficients.to_dict() == {("mu", "x"): 1, ("mu", "group"): 2, ("mu", "noise"): 1}
    assert fits[0].pvalue["mu", "group"] < 0.01 < fits[0].pvalue["mu", "noise"]
    assert fits[1].pvalue.to_numpy() == pytest.approx(fits[0].pvalue.to_numpy(), abs=0.01)


@settings(max_examples=5)
@given(origin=st.floats(-1e6, 1e6), unit=st.sampled_from([1e-3, 7, 1e5]), spread=st.sampled_from([1e-8, 1e9]))
def test_results_follow_the_origin_and_units_of_covariates_and_response(frame, origin, unit, spread):
    plain = quick(frame, formula=BOTH)
    other = quick(frame.assign(x=origin + unit * frame.x, y=spread * (frame.y + 50 * frame.x)), formula=BOTH)
    assert np.multiply(other.interval("mu_x"), unit / spread) - 50 == pytest.approx(plain.interval("mu_x"), abs=2e-3)
    assert np.multiply(other.interval("sigma_x"), unit) == pytest.approx(plain.interval("sigma_x"), abs=2e-3)
    assert other.interval("xi") == pytest.approx(plain.interval("xi"), abs=2e-3)


@pytest.mark.parametrize("form", [polars.from_pandas, pyarrow.Table.from_pandas, lambda frame: frame.to_dict("list")])
def test_every_kind_of_table_gives_the_same_fit(frame, form):
    assert quick(form(frame), formula=BOTH).to_dict() == quick(frame, formula=BOTH).to_dict()


def test_a_factor_with_no_intercept_gives_each_levels_own_location(frame):
    plain, by_level = (quick(frame, formula=text).estimate for text in ("y ~ x + group", "y ~ 0 + x + group"))
    assert by_level["mu_group[c]"] == pytest.approx(plain["mu_Intercept"] + plain["mu_group[T.c]"], abs=0.03)


def test_a_fixed_coefficient_is_held_and_checked(frame):
    right, wrong = (quick(frame, formula="y ~ x", fixed={"mu_x": value}) for value in (2.1, 0))
    assert right.interval("mu_x") == pytest.approx((2.1, 2.1))
    assert np.ptp(right.interval("mu_Intercept")) < np.ptp(quick(frame, formula="y ~ x").interval("mu_Intercept"))
    assert (right.checks["fixed values"].warning, wrong.status) == (None, "not guaranteed")


def test_a_derived_difference_is_the_coefficient_under_another_baseline(gev, frame):
    derived = gev.derive(lambda p: p["mu_group[T.c]"] - p["mu_group[T.b]"]).interval(0.9)
    direct = imdac.fit(frame.replace({"a": "z"}), "gev", formula=BOTH).interval("mu_group[T.c]", 0.9)
    assert derived == pytest.approx(direct, abs=0.1 * np.ptp(direct))


def test_a_saved_or_pickled_fit_answers_as_before_and_can_learn_more(gev, tmp_path):
    gev.save(tmp_path / "fit.json")
    for other in (imdac.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(gev))):
        assert other.to_dict() == gev.to_dict()
        assert other.terms().equals(gev.terms())
        assert other.robust.interval("mu_x") == pytest.approx(gev.robust.interval("mu_x"))


def test_nothing_in_a_file_or_a_saved_fit_is_run(frame, tmp_path, command):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    frame.replace({"c": code}).assign(**{code: frame.x}).to_csv(tmp_path / "data.csv", index=False)
    saved, report = tmp_path / "fit.json", tmp_path / "report.html"
    arguments = "--formula", "y ~ x + group", "--simulations", 40, "--save", saved, "--report", report
    assert command("fit", tmp_path / "data.csv", "--model", "gev", *arguments)[0] == 0
    saved.write_text(saved.read_text().replace("y ~ x + group", json.dumps(f"y ~ {code}")[1:-1]))
    assert len(imdac.load(saved).terms()) == 2
    assert not (tmp_path / "ran").exists()
    assert "Quantile residuals" in report.read_text()


def test_a_season_and_a_trend_are_found_in_a_series_with_gaps(autoregression):
    dates = pandas.date_range("2020-01-01", periods=400, freq="3D")
    angle, years = 2 * np.pi * dates.day_of_year / 365.25, np.arange(400) * 3 / 365.25
    data = pandas.DataFrame({"date": dates, "y": 2 * np.sin(angle) + 0.5 * years + autoregression(400, 0.7)})
    data.loc[100:160:2, "y"] = np.nan
    fit = quick(data[::-1], formula="y ~ date + season(date)", ar=1, model=imdac.Family(stats.norm))
    truth = {"mu_date": 0.5, "mu_season(date)[sin1]": 2, "mu_season(date)[cos1]": 0, "sigma": 1, "rho": 0.7}
    assert all(fit.possibility({name: value}) > 0.02 for name, value in truth.items())
    assert fit.warnings[0] == "Dropped 31 of 400 rows for missing values (31 in y)."
    assert fit.to_dict()["rows_dropped"] == 31


def test_dependence_fails_a_check_which_names_ar_and_robust_intervals_are_wider(autoregression):
    x = np.random.default_rng(1).normal(size=200)
    fit = quick({"y": x + autoregression(200, 0.8), "x": x}, "student-t", formula="y ~ x")
    assert "Add ar=1" in fit.checks["serial dependence"].warning
    assert np.ptp(fit.robust.interval("mu_Intercept")) > 1.8 * np.ptp(fit.interval("mu_Intercept"))


def test_a_second_lag_is_found_as_a_partial_autocorrelation():
    from scipy import signal

    y = signal.lfilter([1], [1, -0.9, 0.5], np.random.default_rng(0).normal(size=250))[50:]
    assert quick(y, "gev", ar=1).checks["serial dependence"].warning
    fit = quick(y, "gev", ar=2)
    assert fit.status == "valid"
    assert fit.possibility(rho=0.9 / 1.5) > 0.05 < fit.possibility(rho2=-0.5)


def test_poisson_regression_agrees_from_scipy_and_from_a_simulator(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    counts = {"y": rng.poisson(np.exp(1 + 0.5 * x)), "x": x}
    own = imdac.Simulator(
        "counts",
        lambda rng, theta, n: rng.poisson(theta, (len(theta), n)),
        {"mu": (0.01, 500)},
        log_density=lambda y, theta: stats.poisson.logpmf(y, theta),
    )
    fits = [quick(counts, model, formula="y ~ x") for model in (imdac.Family(stats.poisson, mu=(0.01, 500)), own)]
    best = optimize.minimize(lambda at: -stats.poisson.logpmf(counts["y"], np.exp(at[0] + at[1] * x)).sum(), [1, 0])
    error = best.hess_inv[1, 1] ** 0.5
    for fit in fits:
        assert fit.interval("mu_x", 0.9) == pytest.approx(best.x[1] + error * np.array([-1.65, 1.65]), abs=0.15 * error)
    fits[1].save(tmp_path / "fit.json")
    assert imdac.load(tmp_path / "fit.json").interval("mu_x") == fits[1].interval("mu_x")
    with pytest.raises(imdac.InputError, match="needs your own model"):
        imdac.load(tmp_path / "fit.json").simulate(1)
    assert imdac.load(tmp_path / "fit.json", model=own).to_dict() == fits[1].to_dict()
    assert pickle.loads(pickle.dumps(fits[1])).to_dict() == fits[1].to_dict()


@pytest.mark.slow
def test_intervals_hold_their_level_with_a_group_of_five_rows():
    rng, count = np.random.default_rng(0), 2500
    data = {"y": rng.gamma(2, size=25), "group": ["rare"] * 5 + ["usual"] * 20}
    truth = {"mu_Intercept": 4, "mu_group[T.usual]": -3, "shape": 0.3}
    table = imdac.coverage(imdac.fit(data, "gamma", formula="y ~ group"), truth, levels=[0.9], replicates=count).table
    valid, large_n = (table[table.method == method].coverage for method in ("valid", "large-n"))
    assert (np.abs(valid - 0.9) < 4 * 0.3 / np.sqrt(count)).all()
    assert large_n.min() < 0.85


def test_many_rows_are_calibrated_on_a_part_and_come_near_the_bound(tmp_path):
    rng, n = np.random.default_rng(0), MANY_ROWS + 1
    x = rng.normal(size=n)
    data = {"y": rng.gamma(3, np.exp(0.3 * x) / 3), "x": x, "rare": np.arange(n) % 4000 == 7}
    fit = imdac.fit(data, "gamma", formula="y ~ x + rare")
    assert fit.status == "valid"
    assert np.ptp(fit.interval("mu_x", 0.9)) == pytest.approx(np.ptp(fit.large_n.interval("mu_x", 0.9)), rel=0.03)
    assert np.ptp(fit.large_n.interval("mu_x", 0.9)) == pytest.approx(2 * 1.645 / np.sqrt(3 * n), rel=0.03)
    fit.save(tmp_path / "fit.json")
    assert imdac.load(tmp_path / "fit.json").to_dict() == fit.to_dict()


def test_workers_give_the_same_fit(frame):
    first, second = (imdac.fit(frame, "gev", formula=BOTH, seed=5, workers=count).to_dict() for count in (1, 2))
    assert first == second


@pytest.mark.parametrize(
    ("response", "check"),
    [
        (lambda x, z: 3 * x**2 + z, "pattern in the residuals"),
        (lambda x, z: x + z * np.exp(x), "pattern in the residuals"),
        (lambda x, z: x + z + 8 * (z > 0), "goodness of fit"),
        (lambda x, z: x + np.where(np.arange(200) == 9, -1e6, z), "plausible estimate"),
    ],
    ids=["a bend", "a fan", "two groups", "a wild value"],
)
def test_wrong_data_fail_a_check(response, check):
    x, z = np.random.default_rng(0).normal(size=(2, 200))
    fit = quick({"y": response(x + 2, z), "x": x}, imdac.Family(stats.logistic), formula="y ~ x")
    assert fit.checks[check].warning
    assert fit.status == "not guaranteed"


def test_a_row_whose_shape_leaves_its_range_is_named():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 1, 119), 12]
    y = stats.genextreme.rvs(-np.minimum(x, 1), random_state=rng)
    warning = quick({"y": y, "x": x}, formula=["y ~ 1", "xi ~ x"]).checks["within the ranges"].warning
    assert "fitted xi leaves its range in 1 rows, first at observation 120" in warning


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ grupo"}, "Unknown column 'grupo'. Did you mean 'group'"),
        ({"formula": "y ~ bs(nois, df=4)"}, "Unknown column 'nois'. Did you mean 'noise'"),
        ({"formula": ["y ~ x", "sgima ~ x"]}, "Unknown parameter 'sgima'. Did you mean 'sigma'"),
        ({"formula": ["y ~ x", "mu ~ noise"]}, "two formulas for mu"),
        ({"formula": "y ~ x + noise + I(2 * x + 1)"}, r"collinear: I\(2 \* x \+ 1\) is a combination of x\."),
        ({"formula": "y ~ x + I(0 * x + 3)"}, "is constant"),
        ({"formula": "y ~ 0 + x"}, "needs its intercept"),
        ({"formula": ["y ~ few", "sigma ~ few"]}, "too few rows to show its own sigma: 1, where few = rare"),
        ({"formula": "y ~ C(x)"}, "Too few rows: 90 complete ones for 92 coefficients"),
        ({"formula": "y ~ C(x) + C(noise)"}, "limit is 100"),
        ({"formula": "y ~ np.log(noise)"}, r"np.log\(noise\) is not finite in row"),
        ({"formula": "y ~ y.shift(1)"}, "set ar="),
        ({"formula": "y ~ season(x)"}, "period must be a positive number"),
        ({"formula": "group ~ x"}, "must be one column of numbers"),
        ({"formula": "y ~ x +* 3"}, "Cannot read the formula"),
        ({"formula": "x + noise"}, "a tilde"),
        ({"formula": "noise ~ x", "model": "gamma"}, "outside the support of the gamma family"),
        ({"formula": "y ~ x", "model": "stable-sv"}, "takes no formula"),
        ({"formula": "y ~ x", "blocks": 2}, "Leave blocks"),
        ({"formula": "y ~ x", "ar": 1.5}, "ar must be a whole number"),
        ({"formula": "y ~ x", "ar": 1, "model": imdac.Family(stats.poisson, mu=(1, 9))}, "continuous family"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(imdac.InputError, match=message):
        quick(frame.assign(few=["rare"] + ["usual"] * 89), **options)


def test_a_family_needs_an_unfrozen_distribution_and_its_ranges():
    for arguments, ranges, message in [
        (stats.norm(), {}, "not frozen"),
        (stats.t, {}, "range, or a known value, for each shape parameter of t and for no other: df"),
        (stats.t, {"df": (-1, 5)}, "does not allow"),
    ]:
        with pytest.raises(imdac.InputError, match=message):
            imdac.Family(arguments, **ranges)


def test_sites_can_combine_a_family():
    y = np.random.default_rng(0).gamma(3, size=80)
    combined = imdac.combine([imdac.summarize(half, "gamma") for half in np.split(y, 2)], simulations=100)
    assert combined.interval("mu") == pytest.approx(imdac.fit(y, "gamma").interval("mu"), rel=0.05)


def test_fremantles_sea_levels_give_the_textbooks_slopes(real_data, command):
    arguments = "--model", "gev", "--formula", "SeaLevel ~ Year + SOI", "--json"
    found = json.loads(command("fit", real_data / "fremantle.csv", *arguments)[1])
    for name, (value, error) in {
        "mu_Year": (0.002114, 0.00052),
        "mu_SOI": (0.0545, 0.02),
        "xi": (-0.15, 0.067),
    }.items():
        assert found["parameters"][name]["estimate"] == pytest.approx(value, abs=error / 2)  # Coles (2001)
    assert found["status"] == "valid"


def test_a_shortfall_is_unbounded_where_the_tail_may_have_no_mean():
    fit = quick(stats.genextreme.rvs(-1.1, size=200, random_state=1))
    with pytest.warns(imdac.FitWarning, match="mean is infinite"):
        assert fit.shortfall(0.99).interval()[1] == np.inf
    law = stats.genextreme(-fit.estimate["xi"], fit.estimate["mu"], fit.estimate["sigma"])
    assert fit.shortfall(0.05).estimate == pytest.approx(law.expect(ub=law.ppf(0.05), conditional=True), abs=0.01)
