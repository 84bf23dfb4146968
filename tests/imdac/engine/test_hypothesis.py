"""Calibration at the hypothesis, against exact tests and formulas."""

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import imdac
from imdac.engine.hypothesis import null
from imdac.engine.hypothesis.calibration import Knot, score_curve

NORMAL, BERNOULLI = imdac.Family(stats.norm), imdac.Family(stats.bernoulli, p=(1e-4, 1 - 1e-4))


@pytest.fixture(scope="module")
def line():
    x, z = np.random.default_rng(0).normal(size=(2, 24))
    return pandas.DataFrame({"x": x, "y": 1 + 0.25 * x + z, "level": np.resize(list("abcd"), 24)})


@pytest.fixture(scope="module")
def normal(line):
    return imdac.fit(line, NORMAL, formula="y ~ x")


@pytest.fixture(scope="module")
def logistic():
    rng = np.random.default_rng(0)
    x = rng.uniform(50, 80, 30)
    return imdac.fit({"x": x, "y": 1.0 * (rng.logistic(size=30) < 0.2 * (65 - x))}, BERNOULLI, formula="y ~ x")


def test_the_fit_says_that_it_was_calibrated_at_the_hypothesis(normal):
    assert (normal.calibration.null, normal.calibration.margin) == ("simulated at the hypothesis", 0)
    assert "valid (likelihood ranking, calibrated at the hypothesis)" in str(normal)


def test_none_of_ten_against_seven_of_ten_is_rejected_as_exact_tests_reject_it():
    fit = imdac.fit({"group": [0] * 10 + [1] * 10, "y": [0] * 13 + [1] * 7}, BERNOULLI, formula="y ~ group")
    table = [[0, 7], [10, 3]]
    assert stats.barnard_exact(table).pvalue / 3 < fit.possibility(p_group=0) < 2 * stats.fisher_exact(table).pvalue
    assert 0 < fit.interval("p_group")[0] < fit.interval("p_group")[1] == np.inf


def test_a_wholly_censored_group_has_a_one_sided_interval_that_holds_the_truth():
    group = np.arange(30) >= 22
    y = np.minimum(np.random.default_rng(0).normal(9 * group), 2.5)
    fit = imdac.fit({"y": y, "group": 1.0 * group}, NORMAL, formula="y ~ group", censored=(None, 2.5))
    low, high = fit.interval("mu_group", 0.9)
    assert 2.5 < low < 4.5  # there, eight values all beyond the limit become likely
    assert high == np.inf


@pytest.mark.parametrize(
    "function",
    [np.positive, np.exp, lambda value: -(value**3) - value, special.expit],
)
def test_a_monotone_function_of_a_parameter_has_that_parameters_interval(logistic, function):
    own, derived = np.array(logistic.interval("p_x")), logistic.derive(lambda p: function(p["p_x"])).interval()
    assert derived == pytest.approx(np.sort(function(own)), abs=0.01 * np.ptp(function(own)))


@pytest.mark.parametrize("level", [0.9, 0.9999])
def test_a_probabilitys_interval_stays_between_zero_and_one(logistic, level):
    chance = logistic.derive(lambda p: special.expit(p["p_Intercept"] + 30 * p["p_x"]))
    low, high = chance.interval(level)
    assert 0 <= low < chance.estimate <= high <= 1
    assert chance.contour([-0.1, 1.1]).tolist() == [0, 0]


@pytest.mark.parametrize("level", [0.5, 0.9, 0.9999])
def test_a_ratio_of_normal_coefficients_has_fiellers_set(normal, line, level):
    """The slope is not clearly different from zero, so the set is an interval, or two half-lines, or everything."""
    design, ratios = np.c_[np.ones(24), line.x], np.tan(np.linspace(-1.56, 1.56, 400))
    (a, b), (squares,), *_ = np.linalg.lstsq(design, line.y, rcond=None)
    weights = np.c_[np.ones(400), -ratios]
    errors = np.sqrt(squares / 22 * np.sum(weights @ np.linalg.inv(design.T @ design) * weights, axis=1))
    excess = np.abs(a - ratios * b) / errors / stats.t.ppf((1 + level) / 2, 22)
    pieces = normal.derive(lambda p: p["mu_Intercept"] / p["mu_x"]).confidence_set(level)
    inside = np.any([(low <= ratios) & (ratios <= high) for low, high in pieces], axis=0)
    clear = np.abs(excess - 1) > 0.08  # four times the simulations' noise
    assert (inside == (excess < 1))[clear].all()


def test_a_factors_test_is_the_f_test(line):
    y = line.y + 1.1 * (line.level == "b")
    exact = stats.f_oneway(*(own for _, own in y.groupby(line.level))).pvalue
    found = imdac.fit(line.assign(y=y), NORMAL, formula="y ~ level").terms().pvalue.item()
    assert stats.chi2.isf(found, 3) == pytest.approx(stats.chi2.isf(exact, 3), rel=0.08)  # the chi-square law's is 1.2


def test_a_fixed_scale_gives_the_normal_interval(line):
    fit, slope = imdac.fit(line, NORMAL, formula="y ~ x", fixed={"sigma": 1}), stats.linregress(line.x, line.y).slope
    error = (24 * line.x.var(ddof=0)) ** -0.5
    assert fit.interval("mu_x", 0.9) == pytest.approx(stats.norm.interval(0.9, slope, error), abs=0.02 * error)


def test_no_answer_depends_on_what_was_asked_before(line, tmp_path):
    questions = [
        lambda fit: fit.interval("df", 0.999),
        lambda fit: fit.contour("mu_x", [0.9, 3]).tolist(),
        lambda fit: fit.quantile(0.9, at={"x": 1}).interval(),
        lambda fit: fit.joint_contour(mu_x=0, sigma=1).item(),
        lambda fit: fit.interval("mu_x", 0.5),
    ]
    first, second = (imdac.fit(line, "student-t", formula="y ~ x", simulations=500) for _ in range(2))
    second.save(tmp_path / "fit.json")
    answers = [question(first) for question in questions]
    for fit in (second, imdac.load(tmp_path / "fit.json")):
        assert [question(fit) for question in questions[::-1]] == answers[::-1]


@given(level=st.floats(0.3, 0.995), share=st.floats(-2, 3), name=st.sampled_from(["p_Intercept", "p_x"]))
def test_a_test_rejects_exactly_when_the_set_misses_the_value(logistic, level, share, name):
    (low, high), usual = logistic.interval(name, level), logistic.interval(name, 0.9)
    value = usual[0] + share * np.ptp(usual)
    if min(abs(value - low), abs(value - high)) > 1e-6 * np.ptp(usual):
        assert logistic.test({name: value}, level=level).reject == (not low <= value <= high)


def test_a_poisson_means_interval_is_garwoods():
    y = np.array([0, 1, 0, 0, 2, 0, 0, 1, 0, 0, 0, 1])
    found = imdac.fit(y, imdac.Family(stats.poisson, mu=(1e-3, 50))).interval("mu", 0.95)
    # Each end's chance is that of about 25 exceedances, so its normal score has a standard error of 0.09.
    scores = stats.norm.isf([stats.poisson.sf(4, 12 * found[0]), stats.poisson.cdf(5, 12 * found[1])])
    assert scores == pytest.approx([1.96, 1.96], abs=0.35)


def test_control_variates_give_a_known_law_from_few_draws():
    z, noise = np.random.default_rng(0).normal(size=(2, 128))
    law = null.law_of(0.3 + 1.2 * z + 0.05 * noise, np.c_[z, z**2 - 1], 1, centred=False, most=4096)
    assert (law.mean, law.spread) == pytest.approx((0.3, 1.2), abs=0.02)  # plain moments have errors of 0.1


def test_roots_on_a_lattice_keep_their_own_law_with_ties_in_full():
    counts = np.random.default_rng(0).poisson(9, 512)
    z = (counts - 9) / 3
    law = null.law_of(z, np.c_[z, z**2 - 1], 1, centred=False, most=4096)
    assert law.tail(np.array(2.0)) == (1 + np.sum(counts >= 15)) / 513
    assert law.tail(np.array(99.0)) == 1 / 513


@given(st.lists(st.floats(-3, 12), min_size=1, max_size=3))
def test_scores_start_at_zero_and_never_fall(scores):
    distances, found = score_curve([Knot(2.0 * 2**j, score, 50) for j, score in enumerate(scores)])
    assert (distances[0], found[0]) == (0, 0)
    assert (np.diff(distances) >= 0).all()
    assert (np.diff(found) >= 0).all()


def test_damaged_knots_are_refused(normal, tmp_path):
    normal.save(path := tmp_path / "fit.json")
    path.write_text(path.read_text().replace("""['mu_x']": [[[""", """['mu_x']": [[[-"""))
    with pytest.raises(imdac.InputError, match="knots are out of order"):
        imdac.load(path)
