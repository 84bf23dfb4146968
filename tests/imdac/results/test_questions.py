"""Quantiles and means at given covariates, curves, and forecasts."""

import json
import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import imdac
from emulators.families import FAMILIES, by_quantiles
from emulators.likelihood.dependence import scores_ahead
from emulators.models.quantity import MEAN, Quantity

AT = {"x": 3.0, "group": "b"}


def quick(data, model="gev", **options):
    return imdac.fit(data, model, simulations=40, **options)


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 120
    x, group = rng.uniform(0, 4, n), rng.choice(["a", "b"], n)
    y = 1 + 2 * x + (group == "b") + np.exp(0.2 * x) * stats.genextreme.rvs(-0.1, size=n, random_state=rng)
    return pandas.DataFrame({"y": y, "x": x, "group": group})


@pytest.fixture(scope="module")
def gev(frame):
    return quick(frame, formula=["y ~ x + group", "sigma ~ x"])


@pytest.fixture(scope="module")
def seasonal(autoregression):
    days = pandas.date_range("2020-01-01", periods=500)
    y = 10 + 3 * np.sin(2 * np.pi * days.day_of_year / 365.25) + autoregression(500, 0.7)
    return quick({"y": y, "day": days}, "student-t", formula="y ~ season(day)", ar=1), np.asarray(y)


def test_answers_at_covariates_are_those_of_scipys_law_at_the_estimate(gev):
    at = gev.estimate
    location = at["mu_Intercept"] + 3 * at["mu_x"] + at["mu_group[T.b]"]
    law = stats.genextreme(-at["xi"], location, np.exp(at["sigma_Intercept"] + 3 * at["sigma_x"]))
    assert gev.quantile(0.99, at=AT).estimate == pytest.approx(law.ppf(0.99))
    assert gev.mean(at=AT).estimate == pytest.approx(law.mean(), rel=1e-4)
    assert gev.shortfall(0.9, at=AT).estimate == pytest.approx(law.expect(lb=law.ppf(0.9), conditional=True), rel=1e-4)
    low, high = gev.predict(0.9, at=AT)
    assert 0.9 < law.cdf(high) - law.cdf(low) < 0.94


def test_a_return_levels_interval_is_near_scipys_profile_interval():
    y = stats.genextreme.rvs(-0.1, size=400, random_state=0)

    def drop(level):
        def cost(at):
            location = level - stats.genextreme.ppf(0.99, at[0], 0, at[1])
            return -np.maximum(stats.genextreme.logpdf(y, at[0], location, at[1]), -1e3).sum()

        return optimize.minimize(cost, [-0.1, 1], method="Nelder-Mead").fun - top

    top = stats.genextreme.nnlf(stats.genextreme.fit(y, -0.1), y)
    roots = [np.sqrt(2 * drop(end)) for end in imdac.fit(y, "gev").quantile(0.99).interval(0.9)]
    assert roots == pytest.approx([1.645, 1.645], abs=0.3)  # the margin, and the bias of the signed root


def test_port_piries_hundred_year_level_is_near_its_profile_interval(real_data):
    fit = imdac.fit(imdac.read(real_data / "portpirie.csv", "SeaLevel"), "gev")
    assert fit.quantile(0.99).interval() == pytest.approx((4.49, 5.26), abs=0.1)


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        (None, "needs x and group"),
        ({"x": 1}, "needs group"),
        (AT | {"z": 1}, "Unknown covariate 'z'"),
        (AT | {"group": "c"}, "Unknown level 'c'"),
        (AT | {"x": "soon"}, "finite number"),
        (AT | {"x": [1, 2]}, "has 2 values"),
        (3, "takes a dict"),
    ],
)
def test_bad_covariates_are_refused_by_name(gev, at, cause):
    with pytest.raises(imdac.InputError, match=cause):
        gev.quantile(0.9, at=at)


def test_covariates_outside_the_data_get_a_note_and_a_fit_without_any_refuses_them(gev, fit):
    with pytest.warns(imdac.FitWarning, match="x = 9 lies outside"):
        gev.mean(at=AT | {"x": 9})
    with pytest.raises(imdac.InputError, match="no formula"):
        fit.mean(at={"x": 1})


def test_a_curve_agrees_with_the_answers_at_its_points(gev):
    curve = gev.curve("x", quantile=0.9, at={"group": "b"})
    assert list(curve.columns) == ["x", "estimate", "low", "high"]
    row = curve.iloc[13]
    alone = gev.quantile(0.9, at={"x": row.x, "group": "b"})
    assert row.estimate == pytest.approx(alone.estimate)
    assert (row.low, row.high) == pytest.approx(alone.interval(), abs=0.1 * (row.high - row.low))
    assert gev.curve("group").group.tolist() == ["a", "b"]


@pytest.mark.parametrize("terms", ["bs(x, df=4) + group", "np.log(x) * group", "season(x, period=1.5) + I(x**2)"])
def test_a_saved_fit_answers_at_covariates_without_running_its_formula(frame, tmp_path, terms, monkeypatch):
    fit, at = quick(frame, formula=f"y ~ {terms}"), {"x": 4.3} | ({"group": "b"} if "group" in terms else {})
    fit.save(tmp_path / "fit.json")
    wanted, pickled = fit.mean(at=at).estimate, pickle.dumps(fit)
    monkeypatch.setattr("imdac.formulas.terms._context", None)
    for loaded in (imdac.load(tmp_path / "fit.json"), pickle.loads(pickled)):
        assert loaded.mean(at=at).estimate == pytest.approx(wanted, rel=1e-5)


def test_a_term_that_no_table_holds_is_refused_after_loading(frame):
    fit = pickle.loads(pickle.dumps(quick(frame.assign(z=frame.x[::-1].to_numpy()), formula="y ~ I(x + z)")))
    with pytest.raises(imdac.InputError, match="Fit again"):
        fit.mean(at={"x": 1, "z": 1})


@settings(max_examples=5)
@given(shift=st.floats(-1e3, 1e3), factor=st.floats(1e-3, 1e3))
def test_a_mean_follows_the_datas_units(gev, frame, shift, factor):
    moved = quick(frame.assign(y=shift + factor * frame.y), formula=["y ~ x + group", "sigma ~ x"])
    ends = (np.array(moved.mean(at=AT).interval()) - shift) / factor
    assert ends == pytest.approx(gev.mean(at=AT).interval(), abs=0.01)


@pytest.mark.parametrize(
    ("name", "shape", "law"),
    [
        ("gev", 0.8, stats.genextreme(-0.8)),
        ("student-t", 1.5, stats.t(1.5)),
        ("gamma", 0.3, stats.gamma(0.3, 0, 1 / 0.3)),
    ],
)
def test_means_by_quadrature_are_scipys(name, shape, law):
    def ours(quantity):
        return by_quantiles.function_for(FAMILIES[name], quantity)([np.full((1, 1), shape)]).item()

    assert ours(MEAN) == pytest.approx(law.mean(), abs=2e-3)
    beyond = integrate.quad(lambda depth: law.isf(0.05 * np.exp(-depth)) * np.exp(-depth), 0, 60)[0]
    assert ours(Quantity("shortfall", 0.95)) == pytest.approx(beyond, rel=2e-3)


@pytest.mark.parametrize("model", ["g-and-k", "stable", "exponential", "gaussian", "gamma", "g-and-k-ar", "stable-sv"])
def test_every_models_mean_is_that_of_its_distribution(model):
    fit = imdac.fit(np.random.default_rng(1).gamma(9, size=150), model)
    draws = fit.distribution.rvs(400_000, random_state=0)
    assert fit.mean().estimate == pytest.approx(draws.mean(), abs=6 * stats.sem(draws))


def test_a_simulated_mean_is_the_rate_of_poisson_counts():
    fit = quick(np.random.default_rng(0).poisson(4, 100), imdac.Family(stats.poisson, mu=(0.5, 30)))
    assert fit.mean().interval() == pytest.approx(fit.interval("mu"), abs=0.05)
    assert fit.distribution.pdf(3) == pytest.approx(stats.poisson.pmf(3, fit.estimate["mu"]))


@pytest.mark.parametrize(
    ("model", "law", "low"),
    [
        ("gev", stats.genextreme(-1.3), 0),
        ("student-t", stats.t(0.8), None),
        ("stable", stats.levy_stable(0.8, 0), None),
    ],
)
def test_an_infinite_mean_is_said_to_be_so(model, law, low):
    fit = imdac.fit(law.rvs(300, random_state=0), model)
    with pytest.warns(imdac.FitWarning, match="infinite"):
        mean = fit.mean()
    assert not np.isfinite(mean.estimate)
    assert mean.interval()[1] == np.inf
    assert (mean.interval()[0] == -np.inf) == (low is None)


def test_scores_ahead_follow_the_autoregressions_own_recursion():
    first, second = 0.6, -0.3
    weights = np.array([first * (1 - second), second])
    one, two = scores_ahead(
        np.array([[first, second]]), np.array([[0.3, 1.0, 2.0]]), np.array([2, 1, 0]), np.array([1, 2])
    )
    spread = np.sqrt((1 - first**2) * (1 - second**2))
    assert np.ravel(one) == pytest.approx([weights @ [2, 1], spread])
    assert np.ravel(two) == pytest.approx([weights @ [one[0].item(), 2], spread * np.hypot(1, weights[0])])


def test_a_forecast_starts_from_the_last_value_and_follows_the_season(seasonal):
    (fit, y), steps = seasonal, np.arange(1, 201)
    season = 10 + 3 * np.sin(2 * np.pi * (np.r_[0, steps] + 134) / 365.25)
    found = fit.forecast(steps=200, level=0.9)
    assert list(found.columns) == ["median", "low", "high"]
    assert found["median"].to_numpy() == pytest.approx(season[1:] + 0.7**steps * (y[-1] - season[0]), abs=0.5)
    widths = (found.high - found.low).to_numpy()[[0, -1]]
    noise = y - 10 - 3 * np.sin(2 * np.pi * np.arange(1, 501) / 365.25)
    known = 2 * 1.645 * np.array([np.std(noise[1:] - 0.7 * noise[:-1]), noise.std()])
    chances = 2 * stats.norm.cdf(1.645 * widths / known) - 1  # over 90%, for the parameters' uncertainty
    assert ((chances > 0.9) & (chances < 0.95)).all()
    assert fit.predict(0.9, steps=7) == pytest.approx(found.loc[7, ["low", "high"]].tolist(), abs=0.1)
    assert fit.mean().estimate == pytest.approx(fit.mean(at={"day": "2021-05-15"}).estimate)


@pytest.mark.parametrize("model", ["g-and-k-ar", "stable-sv"])
def test_a_distant_forecast_forgets_the_past(model, autoregression):
    z = autoregression(600, 0.8)
    fit = imdac.fit(z if model == "g-and-k-ar" else np.exp(z / 2) * np.random.default_rng(1).normal(size=600), model)
    assert np.diff(fit.distribution.cdf(fit.predict(0.9, steps=5000))).item() == pytest.approx(0.91, abs=0.02)
    with pytest.raises(imdac.InputError, match="steps"):
        fit.forecast(steps=10_001)


@pytest.mark.slow
def test_the_report_picks_the_pictures_that_suit_its_fit(gev, seasonal, tmp_path):
    for fit, wanted, unwanted in (
        (gev, "exceeded once", "next observations"),
        (seasonal[0], "next observations", "exceeded once"),
    ):
        fit.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert (wanted in page, "centiles along" in page, unwanted in page) == (True, True, False)
    assert [label.get_text() for label in gev.plot(kind="coefficients").axes[0].get_yticklabels()] == [
        "mu_x",
        "mu_group[T.b]",
        "sigma_x",
    ]


def test_the_command_answers_at_covariates(command, frame, gev, tmp_path):
    frame.to_csv(tmp_path / "data.csv", index=False)
    flags = [
        "--formula",
        "y ~ x + group",
        "--formula",
        "sigma ~ x",
        "--at",
        "x=3",
        "--at",
        "group=b",
        "--simulations",
        40,
    ]
    code, printed, _ = command("fit", tmp_path / "data.csv", "--model", "gev", *flags, "--mean", "--steps", 2, "--json")
    assert code == 0
    assert json.loads(printed)["mean"]["interval"] == pytest.approx(gev.mean(at=AT).interval(), abs=1e-3)
    assert len(json.loads(printed)["forecast"]) == 2
