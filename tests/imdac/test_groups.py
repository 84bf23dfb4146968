"""Random effects and meta-analysis, against SciPy's integrals and normal laws, and R's published fits."""

import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import imdac
from emulators.models.effects import Effects
from emulators.models.space import ParameterSpace
from imdac.facade import result_of
from imdac.fitting import method_for
from imdac.formulas.bars import Bar, without_bars

RNG = np.random.default_rng(0)
G, X = np.repeat(np.arange(8), [1, 3, 5, 7, 9, 11, 12, 12])[RNG.permutation(60)], RNG.normal(size=60)
FIRST, SECOND = RNG.normal(size=(2, 8))[:, G]
FRAME = pandas.DataFrame(
    {
        "g": np.array(list("abcdefgh"))[G],
        "x": X,
        "arm": G % 2,
        "y": 5 + 2 * FIRST + (1 + SECOND) * X + RNG.normal(size=60),
        "count": RNG.poisson(np.exp(1 + 0.7 * FIRST + X / 2)),
    }
)
ESTIMATES, ERRORS = np.array([0.1, 0.9, 0.4, 1.6, -0.3, 0.7]), np.array([0.2, 0.3, 0.1, 0.4, 0.3, 0.8])


def quick(data, model, formula, **options):
    return imdac.fit(data, model, formula=formula, simulations=40, **options)


@pytest.fixture(scope="module")
def slopes():
    return quick(FRAME, "normal", "y ~ x + (x | g)")


@pytest.fixture(scope="module")
def counts():
    return quick(FRAME, "poisson", "count ~ x + (1 | g)")


@pytest.fixture(scope="module")
def studies():
    return imdac.combine(imdac.published(ESTIMATES, ERRORS), vary=True)


def log_likelihood(model, formula, parameters):
    """Return the marginal log likelihood of FRAME as a function of theta, with its gradient; and theta."""
    observed, summarizer = method_for(model, {"formula": formula}).prepared(FRAME, None, None)
    likelihood, theta = summarizer.model.likelihood(observed.design), summarizer.model.space.to_theta(parameters)
    return lambda at: [each[0] for each in likelihood.unpenalised(observed.values[None], at[None], None)], theta


@given(st.floats(0.01, 9), st.floats(0.01, 3), st.floats(-0.95, 0.95), st.floats(0.5, 2))
def test_a_linear_mixed_likelihood_is_the_multivariate_normal_one(first, second, correlation, sigma):
    names = "mu_Intercept", "mu_x", "sigma", "sd(mu_Intercept)", "sd(mu_x)", "corr(mu_Intercept, mu_x)"
    function, theta = log_likelihood(
        "normal", "y ~ x + (x | g)", dict(zip(names, (4, 1, sigma, first, second, correlation)))
    )
    z, cross = np.c_[np.ones(60), X], first * second * correlation
    covariance = (G[:, None] == G) * (z @ [[first**2, cross], [cross, second**2]] @ z.T) + sigma**2 * np.eye(60)
    height, gradient = function(theta)
    assert height == pytest.approx(stats.multivariate_normal(4 + X, covariance).logpdf(FRAME.y), abs=1e-4)
    assert gradient == pytest.approx(optimize.approx_fprime(theta, lambda at: function(at)[0]), rel=2e-3, abs=1e-2)


@pytest.mark.parametrize("spread", [0.05, 0.7, 3])
def test_a_poisson_likelihood_and_its_gradient_are_scipys_integrals(spread):
    def by_scipy(intercept, variance):
        def joint(u, rows):
            return stats.poisson.pmf(FRAME["count"][rows], np.exp(intercept + X[rows, None].T / 2 + u[:, None])).prod(
                axis=1
            )

        u = np.linspace(-6, 6, 4001) * min(np.sqrt(variance), 1.5)
        prior = stats.norm.pdf(u, 0, np.sqrt(variance))
        return sum(np.log(integrate.trapezoid(joint(u, each == G) * prior, u)) for each in range(8))

    values = {"mu_Intercept": 1, "mu_x": 0.5, "sd(mu_Intercept)": spread}
    function, theta = log_likelihood("poisson", "count ~ x + (1 | g)", values)
    height, gradient = function(theta)
    assert height == pytest.approx(by_scipy(1, spread**2), abs=0.02)
    assert gradient[[0, 2]] == pytest.approx(
        optimize.approx_fprime([1, spread**2], lambda at: by_scipy(*at)), 0.03, 0.02
    )


@given(st.lists(st.floats(-0.9, 0.9), min_size=6, max_size=6))
def test_any_partial_correlations_give_a_correlation_matrix_that_leads_back_to_them(partials):
    effects = Effects(list("abcd"), np.ones((2, 4)), np.ones(4), [0] * 4)
    space, theta = effects.extended(ParameterSpace()), np.r_[0, 0, np.ones(4), partials]
    covariance, reported = effects.root(theta) @ effects.root(theta).T, space.to_parameters(theta)
    assert np.diag(covariance) == pytest.approx(1)
    assert reported["corr(b, d)"] == pytest.approx(covariance[1, 3])
    assert space.to_theta(reported) == pytest.approx(theta, abs=1e-6)


def test_bars_are_told_from_an_or_inside_a_function():
    text, bars = without_bars("y ~ (1 | `a|b`) + I((u > 0) | (v > 0)) + (0 + x || `a|b`)")
    assert text.split() == ["y", "~", "1", "+", "I((u", ">", "0)", "|", "(v", ">", "0))"]
    assert bars == [Bar("1", "a|b", True), Bar("0 + x", "a|b", False)]


def test_balanced_groups_give_students_interval_for_their_mean():
    y = np.repeat(ESTIMATES, 4) + 0.2 * np.random.default_rng(1).normal(size=24)
    fit, means = (
        imdac.fit({"y": y, "g": np.arange(24) // 4}, "normal", formula="y ~ (1 | g)"),
        y.reshape(6, 4).mean(axis=1),
    )
    exact = stats.t.interval(0.9, 5, means.mean(), stats.sem(means))
    assert fit.interval("mu_Intercept", 0.9) == pytest.approx(exact, abs=0.08 * np.ptp(exact))


def test_published_estimates_have_the_maximum_likelihood_estimate_by_either_route(studies):
    def deviance(at):
        return -stats.norm.logpdf(ESTIMATES, at[0], np.hypot(ERRORS, at[1])).sum()

    frame = {"y": ESTIMATES, "se": ERRORS, "study": np.arange(6)}
    by_formula = imdac.fit(frame, "normal", formula=["y ~ (1 | study)", "sigma ~ 0 + offset(np.log(se))"])
    for fit in (studies, by_formula):
        assert list(fit.large_n.estimate.values()) == pytest.approx(optimize.minimize(deviance, [0, 1]).x, abs=0.02)
    assert by_formula.interval("mu_Intercept") == pytest.approx(studies.interval("mu"), abs=0.15)


def test_studies_that_agree_have_a_spread_whose_interval_starts_at_zero(studies):
    fit = imdac.combine(imdac.published(0.1 * ESTIMATES, ERRORS), vary="mu")
    assert fit.interval("sd(mu)")[0] == 0
    assert not fit.test({"sd(mu)": 0}).reject
    assert studies.test({"sd(mu)": 0}).reject


def test_shrunken_effects_are_the_textbook_ones(studies):
    mean, spread = studies.estimate.values()
    assert studies.groups()["mu"].tolist() == pytest.approx((ESTIMATES - mean) * spread**2 / (spread**2 + ERRORS**2))


def test_a_new_groups_interval_is_students_when_the_studies_are_precise():
    fit = imdac.combine(imdac.published(ESTIMATES, np.full(6, 0.01)), vary=True)
    exact = stats.t.interval(0.9, 5, ESTIMATES.mean(), ESTIMATES.std(ddof=1) * np.sqrt(7 / 6))
    assert fit.predict_group("mu", 0.9) == pytest.approx(exact, abs=0.08 * np.ptp(exact))


def test_a_fit_follows_the_units_of_its_response_and_its_covariate(slopes):
    other = quick(FRAME.assign(y=1000 * FRAME.y, x=X / 100), "normal", "y ~ x + (x | g)")
    assert other.interval("sd(mu_x)", 0.9) == pytest.approx(1e5 * np.array(slopes.interval("sd(mu_x)", 0.9)), rel=0.05)


def test_answers_describe_an_observation_from_a_new_group(slopes, counts):
    intercept, slope, sigma, first, second, correlation = slopes.estimate.values()
    law = stats.norm(intercept + slope, np.sqrt(sigma**2 + first**2 + second**2 + 2 * correlation * first * second))
    assert slopes.quantile(0.9, at={"x": 1}).estimate == pytest.approx(law.ppf(0.9), rel=1e-4)
    assert slopes.exceedance(3, at={"x": 1}).estimate == pytest.approx(law.sf(3), rel=1e-4)
    low, high = slopes.predict(0.9, at={"x": 1})
    assert 0.9 < law.cdf(high) - law.cdf(low) < 0.99

    intercept, _, spread = counts.estimate.values()
    assert counts.mean(at={"x": 0}).estimate == pytest.approx(np.exp(intercept + spread**2 / 2), rel=1e-4)
    means = np.exp(intercept + spread * special.ndtri((np.arange(2000) + 0.5) / 2000))
    chances = stats.poisson.cdf(np.arange(99)[:, None], means).mean(axis=1)
    assert counts.quantile(0.8, at={"x": 0}).estimate == np.searchsorted(chances, 0.8)


def test_a_simulated_mean_of_sites_that_vary_follows_their_location(studies):
    assert studies.mean().estimate == pytest.approx(studies.estimate["mu"], abs=0.02)


def test_an_answer_for_a_named_group_has_its_effect_and_says_that_it_is_not_calibrated(counts):
    with pytest.warns(imdac.FitWarning, match="not calibrated"):
        mean = counts.mean(at={"x": 0, "g": "h"})
    assert mean.estimate == pytest.approx(np.exp(counts.estimate["mu_Intercept"] + counts.groups().mu_Intercept["h"]))
    with pytest.raises(imdac.InputError, match="Unknown g 'z'"):
        counts.mean(at={"x": 0, "g": "z"})


def test_one_far_study_fails_the_check_of_normal_effects():
    estimates = np.r_[special.ndtri((np.arange(11) + 0.5) / 11), 14]
    assert (
        "study 12" in imdac.combine(imdac.published(estimates, [0.3] * 12), vary=True).checks["normal effects"].warning
    )


def test_sites_that_disagree_are_told_which_parameter_to_vary(g_and_k):
    sites = [imdac.summarize(g_and_k(100, mu=mu, seed=mu), "g-and-k") for mu in range(4)]
    assert "vary=['mu']" in imdac.combine(sites).checks["sites agree"].warning
    fit = imdac.combine(sites, vary=["mu"], simulations=40)
    assert fit.interval("mu", 0.9) == pytest.approx(stats.t.interval(0.9, 3, 1.5, stats.sem(range(4))), abs=0.7)
    assert fit.interval("g", 0.9)[0] < 2 < fit.interval("g", 0.9)[1]


def test_rates_vary_on_the_scale_of_their_logs():
    rates = np.exp(ESTIMATES)
    fit = imdac.combine(imdac.published(rates, rates / 30, model="exponential"), vary=True)
    assert fit.large_n.estimate == pytest.approx({"rate": np.exp(ESTIMATES.mean()), "sd(rate)": ESTIMATES.std()}, 0.03)


@pytest.fixture(scope="module")
def large():
    """Six groups of 1,100 rows, with a covariate that is constant within each."""
    rng, g = np.random.default_rng(2), np.arange(6600) % 6
    frame = pandas.DataFrame({"g": g, "arm": g // 3, "x": rng.normal(size=6600)})
    frame["y"] = ESTIMATES[g] + frame.x + rng.normal(size=6600)
    return frame, imdac.fit(frame, "normal", formula="y ~ arm + x + (1 | g)")


def test_large_groups_are_summarised_and_give_the_t_test_of_their_means(large):
    frame, fit = large
    assert result_of(fit).model.effects.by_summaries
    means = (frame.y - frame.x).groupby(frame.g).mean()
    exact = stats.ttest_ind(means[3:], means[:3]).confidence_interval(0.9)
    assert fit.interval("mu_arm", 0.9) == pytest.approx(exact, abs=0.1 * np.ptp(exact))
    assert np.ptp(fit.interval("mu_x", 0.9)) == pytest.approx(2 * 1.645 / np.sqrt(6600), rel=0.15)


@pytest.mark.parametrize("name", ["slopes", "studies", "large"])
def test_a_saved_or_pickled_fit_keeps_its_table_and_its_groups(request, name, tmp_path):
    fit = request.getfixturevalue(name)
    fit = fit[1] if name == "large" else fit
    first = next(iter(fit.estimate))
    fit.save(tmp_path / "fit.json")
    for again in (imdac.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        pandas.testing.assert_frame_equal(again.groups(), fit.groups())
        assert again.predict_group(first, 0.9) == pytest.approx(fit.predict_group(first, 0.9))


def test_a_row_with_no_label_is_dropped_and_counted():
    fit = quick(FRAME.assign(g=FRAME.g.mask(FRAME.index < 2)), "normal", "y ~ x + (1 | g)")
    assert fit.n == 58
    assert "Dropped 2 of 60 rows for missing values (2 in the labels of g)." in fit.warnings


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x + (1 | one)", {}, "one group shows no spread"),
        ("y ~ arm + (arm | g)", {}, "arm never varies within a g"),
        ("y ~ x + (1 | row)", {}, "cannot be told from the residual scale"),
        ("y ~ g + (1 | g)", {}, "already give each g a value"),
        ("y ~ (1 | g) + (1 | arm)", {}, "crossed or nested"),
        ("y ~ (1 | arm/g)", {}, "crossed or nested"),
        ("y ~ x + (1 | g)", {"ar": 1}, "ar= cannot be used with random effects"),
        ("y ~ (x | g)", {}, "no coefficient for its mean"),
        ("y ~ x * (1 | g)", {}, "must be added alone"),
        ("y ~ x + (1 | g) + (x | g)", {}, "all different"),
        ("y ~ year + (year | g)", {}, "far from the data"),
        ("y ~ (1 | gg)", {}, "Unknown column 'gg'"),
    ],
)
def test_bad_groups_are_refused_by_name(formula, options, cause):
    with pytest.raises(imdac.InputError, match=cause):
        quick(FRAME.assign(one=1, row=np.arange(60), year=2000 + X), "normal", formula, **options)


def test_bad_studies_are_refused_by_name():
    with pytest.raises(imdac.InputError, match="that of study 2 is 0"):
        imdac.published([1, 2], [1, 0])
    with pytest.raises(imdac.InputError, match="Unknown parameter in vary= 'nu'"):
        imdac.combine(imdac.published(ESTIMATES, ERRORS), vary=["nu"])
    with pytest.raises(imdac.InputError, match="One site"):
        imdac.combine(imdac.published([1], [1]), vary=True)


def test_the_command_combines_a_table_of_studies(command, tmp_path, studies):
    pandas.DataFrame({"y": [*ESTIMATES, 3], "se": [*ERRORS, np.nan]}).to_csv(table := tmp_path / "t.csv", index=False)
    code, out, _ = command(
        "combine", table, "--estimate", "y", "--error", "se", "--vary", "mu", "--forest", tmp_path / "f.png"
    )
    assert (code, "Dropped 1 of" in out, (tmp_path / "f.png").is_file()) == (0, True, True)
    assert str(studies) in out


def test_sleep_deprivation_has_lme4s_estimates(real_data):
    fit = quick(imdac.read_frame(real_data / "sleepstudy.csv"), "normal", "Reaction ~ Days + (Days | Subject)")
    found = [fit.large_n.estimate[name] for name in ("mu_Days", "sd(mu_Intercept)", "sd(mu_Days)")]
    assert found == pytest.approx([10.467, 23.78, 5.72], rel=0.01)
    assert np.ptp(fit.large_n.interval("mu_Days")) / 3.92 == pytest.approx(1.50, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.3, 1])
def test_six_studies_cover_at_their_level_where_walds_interval_does_not(studies, spread):
    table = imdac.coverage(studies, {"mu": 0, "sd(mu)": spread}, levels=[0.9], replicates=2000).table
    found = table.set_index(["method", "target"]).coverage
    assert found["valid"].min() > 0.9 - 3.5 * np.sqrt(0.09 / 2000)
    assert not spread or (found["large-n", "mu"] < 0.86 and found["valid", "mu"] < 0.94)
