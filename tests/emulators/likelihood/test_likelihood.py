"""Families, their likelihood and its maximum, against SciPy and dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import imdac
from emulators.families import FAMILIES
from emulators.families.g_and_k.distribution import GAndKDistribution
from emulators.likelihood.dependence import Autoregression, coefficients_of
from emulators.likelihood.estimator import maximize
from emulators.likelihood.information import expected_information, inconsistency
from emulators.likelihood.model import RegressionModel, Terms
from emulators.models.design import Design

EVERY_FAMILY = {
    **{name: family for name, family in FAMILIES.items() if not family.discrete},
    "logistic": imdac.Family(stats.logistic),
    "genpareto": imdac.Family(stats.genpareto, c=(-0.5, 1), location=False),
}
SHAPES = {"g-and-k": [1, 0.3], "student-t": [1.5], "gev": [0.2], "gamma": [1], "logistic": [], "genpareto": [0.1]}
SHAPES |= {"normal": [], "lognormal": [-0.5], "weibull": [0.5]}


def column(*values):
    return [np.full((1, 1), float(value)) for value in values]


def regression(name, n, order=0, gaps=False):
    """Return a likelihood with a slope in each of the location and the scale, and a theta for it."""
    rng, family = np.random.default_rng(0), EVERY_FAMILY[name]
    x = stats.zscore(rng.normal(size=(n, 1)))
    terms = {each: Terms("", ["Intercept", "x"], {}, np.eye(2)) for each in (family.location, family.scale) if each}
    model = RegressionModel(family, terms, order, np.tile(x, len(terms)))
    steps = np.cumsum(rng.geometric(0.7 if gaps else 1, n))
    design = Design(model.covariates, steps=steps - steps[0] if order else None)
    return model.likelihood(design), np.r_[[0.2] * 2 * len(terms), SHAPES[name], [1.2, -0.6][:order]]


@pytest.mark.parametrize(
    ("name", "shape", "law"),
    [
        ("student-t", 3.5, stats.t(3.5)),
        ("gev", 0.4, stats.genextreme(-0.4)),
        ("gev", -0.3, stats.genextreme(0.3)),
        ("gev", 0, stats.gumbel_r()),
        ("gamma", 0.6, stats.gamma(0.6, scale=1 / 0.6)),
        ("weibull", 0.7, stats.weibull_min(0.7)),
        ("lognormal", 1.5, stats.lognorm(1.5)),
        ("genpareto", -0.3, stats.genpareto(-0.3)),
    ],
)
def test_a_family_is_scipys_law(name, shape, law):
    family, z = EVERY_FAMILY[name], np.linspace(-3, 3, 13)[None]
    x = law.ppf(stats.norm.cdf(z))
    assert family.quantile(z, column(shape)) == pytest.approx(x, rel=1e-4, abs=1e-4)
    assert family.normal_score(x, column(shape)) == pytest.approx(z, abs=1e-3)
    assert family.log_density(x, column(shape)) == pytest.approx(law.logpdf(x), abs=1e-3)
    assert stats.kstest(family.draw(np.random.default_rng(0), column(shape), (1, 3000))[0], law.cdf).pvalue > 1e-3


@given(g=st.floats(-3.5, 3.5), k=st.floats(0, 5))
def test_the_tabulated_g_and_k_density_is_the_exact_one_where_the_formula_rises(g, k):
    family, z = FAMILIES["g-and-k"], np.linspace(-4.5, 4.5, 61)[None]
    x = family.quantile(z, column(g, k))
    assert family.normal_score(x, column(g, k)) == pytest.approx(z, abs=3e-3)
    assert family.log_density(x, column(g, k))[0] == pytest.approx(GAndKDistribution(g, k).at(x[0]).density, abs=0.03)


@pytest.mark.parametrize(("g", "k"), [(2, -0.3), (-5, -0.5), (0.4, -0.5)])
def test_where_it_turns_back_the_smoothed_g_and_k_is_a_density_near_the_true_law(g, k):
    family, x = FAMILIES["g-and-k"], np.linspace(-6, 6, 240_001)
    density = np.exp(family.log_density(x[None], column(g, k))[0])
    assert density.sum() * 5e-5 == pytest.approx(1, abs=2e-3)
    chances = np.array([0.05, 0.3, 0.5, 0.7, 0.95])
    draws = family.draw(np.random.default_rng(0), column(g, k), (1, 200_000))
    assert np.interp(chances, np.cumsum(density) * 5e-5, x) == pytest.approx(np.quantile(draws, chances), abs=0.1)


@pytest.mark.parametrize("name", ["gev", "genpareto"])
def test_a_density_falls_steadily_past_the_end_of_its_support(name):
    heights = EVERY_FAMILY[name].log_density(np.linspace(1.5, 10, 200)[None], column(-0.5))[0]
    assert np.isfinite(heights).all()
    assert (np.diff(heights) < 0).all()


@given(partial=st.lists(st.floats(-0.995, 0.995), min_size=1, max_size=3), seed=st.integers(0, 99))
def test_a_series_with_gaps_has_the_density_of_its_dense_covariance(partial, seed):
    rng, p = np.random.default_rng(seed), len(partial)
    steps = np.r_[0, np.cumsum(rng.geometric(0.6, 14))]
    companion = np.eye(p, k=-1)
    companion[0] = coefficients_of(np.array([partial]))[0]
    state = linalg.solve_discrete_lyapunov(companion, np.diag(np.eye(p)[0]))
    correlations = [
        (np.linalg.matrix_power(companion, lag) @ state)[0, 0] / state[0, 0] for lag in range(steps[-1] + 1)
    ]
    covariance = linalg.toeplitz(correlations)[np.ix_(steps, steps)]
    z = np.linalg.cholesky(covariance) @ rng.normal(size=len(steps))
    value, by_score, _ = Autoregression(p, steps).log_copula(z[None], 2 * np.arctanh([partial]))
    pull = np.linalg.solve(covariance, z)
    assert value[0] == pytest.approx((z @ z - z @ pull - np.linalg.slogdet(covariance)[1]) / 2, abs=1e-3)
    assert by_score[0] == pytest.approx(z - pull, rel=1e-3, abs=1e-3)


def test_a_simulated_series_has_its_partial_autocorrelations():
    count, working = 20_000, 2 * np.arctanh([[0.8, -0.5]])
    z = Autoregression(2, np.arange(4)).draw(np.random.default_rng(0), np.repeat(working, count, axis=0))
    second = 0.8**2 - 0.5 * (1 - 0.8**2)
    assert np.cov(z.T)[[0, 0, 0, 1, 3], [0, 1, 2, 3, 3]] == pytest.approx(
        [1, 0.8, second, second, 1], abs=4 * (2 / count) ** 0.5
    )


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("name", EVERY_FAMILY)
def test_the_gradient_is_the_likelihoods_slope(name, order):
    likelihood, theta = regression(name, 60, order, gaps=True)
    y, steps = likelihood.draw(np.random.default_rng(1), theta[None]), 2e-3 * np.eye(len(theta))
    slopes = [(likelihood(y, theta[None] + step)[0] - likelihood(y, theta[None] - step)[0])[0] / 4e-3 for step in steps]
    assert likelihood(y, theta[None])[1][0] == pytest.approx(slopes, rel=0.01, abs=0.05)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("g-and-k", 0),
        ("g-and-k", 1),
        ("gev", 1),
        ("weibull", 1),
        *((name, 0) for name in ("gamma", "student-t", "normal", "lognormal", "weibull")),
    ],
)
def test_the_expected_information_is_the_gradients_covariance(name, order):
    (likelihood, theta), count = regression(name, 50, order, gaps=True), 4000
    thetas = np.tile(theta, (count, 1))
    found = np.cov(likelihood(likelihood.draw(np.random.default_rng(1), thetas), thetas)[1].T)
    expected = expected_information(likelihood, theta[None])[0] - np.diag(likelihood.penalty[1])
    spread = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert found / spread == pytest.approx(expected / spread, abs=6 * (2 / count) ** 0.5)  # scores have heavy tails


@pytest.mark.parametrize("name", ["gev", "weibull"])
def test_a_series_terms_add_up_to_its_score_and_their_squares_to_its_variance(name):
    (likelihood, theta), count = regression(name, 30, order=1, gaps=True), 4000
    thetas, axes = np.tile(theta, (count, 1)), np.tile(np.eye(len(theta)), (count, 1, 1))
    y = likelihood.draw(np.random.default_rng(1), thetas)
    terms, score = (
        likelihood.scores_of_units(y, thetas, axes),
        likelihood.unpenalised(y, thetas, likelihood.rows(thetas))[1],
    )
    assert terms.sum(axis=2) == pytest.approx(score, rel=1e-6, abs=1e-6)
    excess = score**2 - (terms**2).sum(axis=2)
    assert (np.abs(excess.mean(axis=0)) < 4 * stats.sem(excess)).all()


@pytest.mark.parametrize("name", EVERY_FAMILY)
def test_no_general_optimiser_finds_a_higher_likelihood(name):
    likelihood, theta = regression(name, 80, order=1, gaps=True)
    found = maximize(likelihood, likelihood.draw(np.random.default_rng(2), theta[None]))
    start, bounds = ((theta - found.offset) / found.factor)[0], likelihood.space.bounds.T
    best = optimize.minimize(
        lambda at: -likelihood(found.values, at[None])[0][0], start, method="Powell", bounds=bounds
    )
    assert found.height[0] > -best.fun - 0.01


def test_the_estimator_never_fails_on_25_rows_at_the_ends_of_the_range():
    likelihood, theta = regression("g-and-k", 25)
    thetas = np.tile(theta, (400, 1))
    thetas[:, -2:] = np.tile([[-5, -0.5], [5, 5], [0, 5], [5, 0]], (100, 1))
    found = maximize(likelihood, likelihood.draw(np.random.default_rng(0), thetas))
    assert np.isfinite(found.offset + found.top).all()
    assert (np.linalg.eigvalsh(found.information)[:, 0] > 0).all()


def test_the_mean_score_is_zero_unless_the_density_is_smoothed():
    likelihood, theta = regression("g-and-k", 25)
    assert inconsistency(likelihood, theta[None])[0] < 3e-4
    assert inconsistency(likelihood, np.r_[theta[:-2], 2, -0.3][None])[0] > 0.05
