"""Binary, count and survival data, against SciPy, formulas and R's published fits."""

import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import imdac
from emulators import families
from emulators.likelihood.estimator import TOLERANCE, maximize
from emulators.models.design import Design
from imdac.facade.fit import result_of
from imdac.fitting import method_for
from imdac.output import plots

pytestmark = pytest.mark.filterwarnings("ignore::imdac.FitWarning")

RNG = np.random.default_rng(0)
X, YEARS = RNG.normal(size=40), RNG.lognormal(0, 0.5, 40)
LIFE = np.exp(0.5 * X) * RNG.weibull(2, 40)
FRAME = pandas.DataFrame(
    {
        "x": X,
        "arm": ["old", "new"] * 20,
        "years": YEARS,
        "n": 6,
        "dead": RNG.binomial(6, special.expit(X)),
        "claims": RNG.poisson(3 * YEARS * np.exp(X / 2)),
        "time": np.minimum(LIFE, 1.1),
        "seen": LIFE < 1.1,
    }
)


def quick(data, model, formula=None, **options):
    return imdac.fit(data, model, formula=formula, simulations=40, **options)


@pytest.fixture(scope="module")
def assay():
    return imdac.fit(FRAME, "binomial", formula="dead ~ x + arm", trials="n")


@pytest.fixture(scope="module")
def claims():
    return imdac.fit(FRAME, "poisson", formula="claims ~ x + arm + offset(np.log(years))")


@pytest.fixture(scope="module")
def life_test():
    return imdac.fit(FRAME, "weibull", formula="time ~ x + arm", event="seen")


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("normal", lambda mu, sigma: stats.norm(mu, sigma)),
        ("lognormal", lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
        ("weibull", lambda scale, shape: stats.weibull_min(shape, scale=scale)),
        ("poisson", lambda mu: stats.poisson(mu)),
        ("negative-binomial", lambda mu, size: stats.nbinom(size, size / (size + mu))),
    ],
)
@given(first=st.floats(0.8, 3), second=st.floats(0.5, 3))
def test_each_log_likelihood_and_its_gradient_are_scipys(name, law, first, second):
    model = families.build(name, {})
    values = np.array([[1.0, 2.0, 5.0, 3.0]])
    likelihood = model.likelihood(Design.plain(4))
    theta = model.space.to_theta(dict(zip(model.space.features, (first, second))))[None]

    def by_scipy(at):
        frozen = law(**model.space.to_parameters(at[0]))
        return (frozen.logpmf if model.discrete else frozen.logpdf)(values).sum()

    height, gradient = likelihood.unpenalised(values, theta, likelihood.rows(theta))
    assert height[0] == pytest.approx(by_scipy(theta), rel=1e-8)
    by_differences = [(by_scipy(theta + step) - by_scipy(theta - step)) / 2e-6 for step in 1e-6 * np.eye(theta.size)]
    assert gradient[0] == pytest.approx(by_differences, rel=1e-4, abs=1e-4)


@given(st.integers(0, 8), st.integers(0, 8))
def test_firths_estimate_of_two_chances_adds_a_half_to_each_cell(first, second):
    method = method_for("binomial", {"formula": "y ~ arm", "trials": 8})
    observed, summarizer = method.prepared({"y": [first, second], "arm": [0, 1]}, None, None)
    top = maximize(summarizer.model.likelihood(observed.design), observed.values[None]).top
    log_odds = special.logit((np.array([first, second]) + 0.5) / 9)
    error = np.sqrt(sum(1 / (count + 0.5) for count in (first, 8 - first, second, 8 - second)))
    found = summarizer.model.space.features["p_arm"].working(top)[0]
    assert found == pytest.approx(np.diff(log_odds)[0], abs=error * np.sqrt(2 * TOLERANCE))  # where a climb may stop


def test_none_of_ten_against_seven_is_about_as_significant_as_barnards_test_says():
    fit = imdac.fit({"y": [0, 7], "arm": ["a", "b"]}, "binomial", formula="y ~ arm", trials=10)
    exact = stats.barnard_exact([[0, 7], [10, 3]]).pvalue
    assert exact / 3 < fit.possibility({"p_arm[T.b]": 0}) < 4 * exact
    assert fit.interval("p_arm[T.b]")[1] == np.inf
    assert any(warning.startswith("Separation: arm") for warning in fit.warnings)
    assert fit.status == "valid"


def test_three_values_give_students_interval_for_a_normal_mean():
    y = np.array([4.1, 5.3, 4.8])
    expected = stats.t.interval(0.9, 2, y.mean(), stats.sem(y))
    assert imdac.fit(y, "normal").interval("mu", 0.9) == pytest.approx(expected, abs=0.15 * np.ptp(expected))


def test_known_standard_errors_give_the_inverse_variance_interval():
    y, se = np.array([0.2, 0.9, 0.4, -0.1]), np.array([0.3, 0.5, 0.1, 1.0])
    fit = imdac.fit({"y": y, "se": se}, "normal", formula=["y ~ 1", "sigma ~ 0 + offset(np.log(se))"])
    expected = stats.norm.interval(0.95, np.average(y, weights=se**-2), np.sum(se**-2) ** -0.5)
    assert fit.interval(next(iter(fit.estimate))) == pytest.approx(expected, abs=0.02 * np.ptp(expected))


def test_a_row_of_trials_is_fitted_as_its_single_trials_are(assay):
    rows = FRAME.loc[FRAME.index.repeat(6)]
    single = quick(rows.assign(dead=np.tile(np.arange(6), 40) < rows.dead), "binomial", "dead ~ x + arm")
    assert single.large_n.estimate == pytest.approx(assay.large_n.estimate, abs=0.01)


def test_an_offset_makes_a_count_a_rate():
    fit = quick(FRAME, "poisson", "claims ~ offset(np.log(years))")
    by_firth = (FRAME.claims.sum() + 0.5) / YEARS.sum()
    assert fit.large_n.mean(at={"years": 2}).estimate == pytest.approx(2 * by_firth, rel=2e-3)


def test_a_censored_weibull_estimate_is_scipys():
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(FRAME.time, ~FRAME.seen), floc=0)
    fit = quick(FRAME.time, "weibull", event=FRAME.seen)
    assert fit.large_n.estimate == pytest.approx({"scale": scale, "shape": shape}, rel=0.01)


def test_a_flag_of_values_below_gives_scipys_lognormal_estimate():
    lead, below = np.maximum(LIFE, 0.6), LIFE < 0.6
    mu, sigma = stats.norm.fit(stats.CensoredData.left_censored(np.log(lead), below))
    fit = quick(lead, "lognormal", below=below)
    assert fit.large_n.estimate == pytest.approx({"mu": mu, "sigma": sigma}, abs=0.01)


def test_an_event_may_be_coded_as_r_codes_it():
    tables = [quick(FRAME.time, "weibull", event=flag).to_frame() for flag in (FRAME.seen, FRAME.seen + 1)]
    pandas.testing.assert_frame_equal(*tables)


def test_the_header_counts_the_censored_rows_and_names_the_success(life_test):
    assert f"{FRAME.seen.sum()} events" in str(life_test)
    labelled = quick(FRAME.assign(y=np.where(FRAME.dead > 2, "yes", "no")), "binomial", "y ~ x")
    assert "y = 'yes'" in str(labelled)
    assert "logit" in str(labelled)


def test_an_exceedance_is_the_weibulls_survival(life_test):
    found, at = life_test.estimate, {"x": 0.5, "arm": "new"}
    scale = np.exp(found["scale_Intercept"] + 0.5 * found["scale_x"])
    survival = life_test.exceedance(0.8, at=at)
    assert survival.estimate == pytest.approx(np.exp(-((0.8 / scale) ** found["shape"])), rel=1e-4)
    assert 0 < survival.interval()[0] < survival.estimate < survival.interval()[1] < 1


def test_a_ratio_of_poisson_means_is_the_exponentiated_coefficient(claims):
    ratio = claims.contrast({"arm": "old"}, {"arm": "new"}, ratio=True)
    row = claims.to_frame(exponentiate=True).loc["mu_arm[T.old]"]
    assert row.tolist() == pytest.approx(np.exp(claims.to_frame().loc["mu_arm[T.old]"]).tolist())
    assert [ratio.estimate, *ratio.interval()] == pytest.approx(row.tolist(), rel=0.03)


def test_a_median_lethal_dose_has_about_fiellers_interval(assay):
    ld50 = assay.derive(lambda p: -p["p_Intercept"] / p["p_x"])
    by_fieller = assay.large_n.derive(lambda p: -p["p_Intercept"] / p["p_x"]).interval()
    assert ld50.interval() == pytest.approx(by_fieller, abs=0.1 * np.ptp(by_fieller))


@pytest.mark.parametrize("name", ["assay", "claims", "life_test"])
def test_a_saved_or_pickled_fit_keeps_its_table_and_answers_anew(request, name, tmp_path):
    fit, at = request.getfixturevalue(name), {"x": 1, "arm": "old"} | ({"years": 2} if name == "claims" else {})
    fit.save(tmp_path / "fit.json")
    for again in (imdac.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        assert again.mean(at=at).interval() == pytest.approx(fit.mean(at=at).interval(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "kind"), [("assay", "probability"), ("claims", "rootogram"), ("life_test", "survival")]
)
def test_each_kind_of_response_has_its_own_picture(request, name, kind):
    fit = request.getfixturevalue(name)
    assert fit.plot(kind=kind).axes[0].has_data()
    assert kind in plots.kinds(result_of(fit))


def test_dependence_is_not_found_in_the_randomising_of_rare_events_alone(real_data):
    """All but 8 of these patients are ill, and the default seed's first randomised residuals give p = 0.00002."""
    rows = pandas.read_csv(real_data / "heart4.csv").query("site == 'switzerland'")
    fit = imdac.fit(rows.assign(ill=rows.num > 0), "binomial", formula="ill ~ age + sex + thalach + exang")
    assert fit.checks["dependence in magnitude"].warning is None


def test_outcomes_that_come_in_runs_are_called_dependent():
    rng = np.random.default_rng(0)
    fit = quick({"y": np.repeat(rng.random(40) < 0.5, 8), "x": rng.normal(size=320)}, "binomial", "y ~ x")
    assert fit.checks["serial dependence"].warning


def test_overdispersed_trials_fail_the_fit_and_get_a_remedy():
    dead = stats.betabinom.rvs(20, 1, 1, size=40, random_state=np.random.default_rng(1))
    fit = quick({"dead": dead, "x": X}, "binomial", "dead ~ x", trials=20)
    assert fit.status == "not guaranteed"
    assert "(1 | row)" in fit.checks["dispersion"].warning


@pytest.mark.parametrize(
    ("model", "y", "options", "cause"),
    [
        ("binomial", [1, 7, 2, 3], {"trials": 5}, "trials"),
        ("binomial", [0.1, 0.5, 0.2, 0.9], {}, "trials="),
        ("binomial", list("abca"), {}, "two"),
        ("poisson", [1, 2.5, 2, 3], {}, "whole"),
        ("poisson", [1, -2, 2, 3], {}, "negative"),
        ("poisson", [1, 2, 2, 3], {"formula": "y ~ offset(np.log(x))"}, "not finite"),
        ("weibull", [1, 0, 2, 3], {}, "zero"),
        ("weibull", [1, 4, 2, 3], {"event": [0, 0, 0, 0]}, "no events at all"),
        ("poison", [1, 4, 2, 3], {}, "'poisson'.*imdac.Family"),
    ],
)
def test_bad_input_is_named(model, y, options, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.fit({"y": y, "x": [0, 1, 2, 3]}, model, **{"formula": "y ~ x"} | options)


@pytest.mark.parametrize(
    ("file", "model", "formula", "options", "name", "by_r", "error"),
    [
        ("challenger", "binomial", "Fail ~ Temperature", {}, "p_Temperature", -0.2322, 0.108),
        ("motors", "weibull", "time ~ temp", {"event": "cens"}, "scale_temp", -0.0453, 0.0032),
    ],
)
def test_classic_fits_are_within_half_a_standard_error_of_rs(
    real_data, file, model, formula, options, name, by_r, error
):
    fit = imdac.fit(imdac.read_frame(real_data / f"{file}.csv"), model, formula=formula, **options)
    assert fit.estimate[name] == pytest.approx(by_r, abs=error / 2)


def test_the_command_takes_trials_events_and_ratios(command, tmp_path):
    FRAME.to_csv(path := tmp_path / "data.csv", index=False)
    quickly = ["fit", path, "--simulations", 40, "--model"]
    code, out, _ = command(*quickly, "binomial", "--formula", "dead ~ x", "--trials", "n", "--exponentiate")
    assert (code, "exp(p_x)" in out) == (0, True)
    code, out, _ = command(
        *quickly, "weibull", "--formula", "time ~ x", "--event", "seen", "--exceedance", 1, "--at", "x=0"
    )
    assert (code, "censored" in out, "exceedance 1" in out) == (0, True, True)


@pytest.mark.slow
def test_coverage_of_a_small_logistic_design_is_at_its_level():
    fit = quick({"y": np.arange(20) % 2, "x": X[:20]}, "binomial", "y ~ x")
    table = imdac.coverage(fit, {"p_Intercept": -1, "p_x": 2}, replicates=2000, levels=[0.9]).table.query(
        "method == 'valid'"
    )
    assert table.coverage.between(0.9 - 3 * np.sqrt(0.09 / 2000), 0.95).all()
