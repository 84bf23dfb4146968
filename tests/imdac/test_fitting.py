"""`imdac.fit` at the door: what it takes, what it refuses, and what it must not depend on."""

import subprocess
import sys

import numpy as np
import pandas
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac


def intervals(fit):
    return np.array([fit.interval(name) for name in fit.estimate])


@pytest.mark.parametrize("options", [{}, {"calibration": "anchor", "ranking": "paper", "simulations": 500}])
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 1.0), (1e6, -3e9), (1e100, 0)])
def test_intervals_follow_the_units(g_and_k, factor, shift, options):
    y = g_and_k(200)
    plain, moved = (intervals(imdac.fit(data, blocks=4, **options)) for data in (y, factor * y + shift))
    moved[0], moved[1] = (moved[0] - shift) / factor, moved[1] / factor
    assert np.abs((moved - plain) / np.diff(plain)).max() < 1e-3


def test_the_seed_decides_the_result(g_and_k):
    first, again, other = (intervals(imdac.fit(g_and_k(60), blocks=2, calibration="anchor", seed=s)) for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        iter,
        lambda y: pandas.Series(y, dtype="Float64"),
        lambda y: pandas.DataFrame({"y": y}),
        polars.Series,
        lambda y: [str(value) for value in y],
        lambda y: np.ma.masked_equal([-1 if value is None else value for value in y], -1),
    ],
)
def test_any_column_is_taken_and_missing_values_are_counted_aloud(waiting_times, wrap):
    with pytest.warns(imdac.FitWarning, match="Dropped 2 missing of 32"):
        fit = imdac.fit(wrap([None, *waiting_times.tolist(), None]), "exponential")
    assert fit.n == 30
    assert fit.estimate["rate"] == pytest.approx(1 / waiting_times.mean())


RAMP = np.arange(200.0)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([], {}, "empty"),
        ([np.nan] * 50, {}, "every value is missing"),
        (["1", "two"] * 30, {}, "non-numeric: position 1 holds 'two'"),
        ("file.csv", {}, "imdac.read"),
        ([*RAMP, np.inf], {}, "infinite values, first at position 200"),
        ([4.0] * 50, {}, "constant"),
        (RAMP[:19], {}, "Too few points: 19.*at least 20"),
        (RAMP.reshape(100, 2), {}, r"shape \(n\)"),
        (RAMP * 1e200, {}, "rescaling"),
        (RAMP, {"blocks": 11}, "20 to 250.*1 to 10 blocks"),
        (np.arange(600), {"blocks": 2}, "would hold 300"),
        (RAMP, {"blocks": [50, 50]}, "add up to 100"),
        (RAMP, {"blocks": 2.5}, "count or a list"),
        (RAMP, {"model": "gk"}, "Unknown model 'gk'.*g-and-k, stable"),
        (RAMP, {"alpha": 1.5}, "no option 'alpha'"),
        (RAMP, {"model": "stable", "alpha": 0.3}, "from 0.6 to 2"),
        (RAMP, {"ranking": "best"}, "debiased, weighted, paper"),
        (RAMP, {"seed": -1}, "seed"),
        (RAMP, {"simulations": 10**6}, "Lower simulations"),
        (RAMP, {"calibration": "importance"}, "density"),
        (RAMP - 1, {"model": "exponential"}, "negative"),
        (RAMP, {"model": "spline-g-and-k"}, "time="),
        (RAMP[:100], {"model": "spline-g-and-k", "time": RAMP[:100]}, "at least 120"),
        (RAMP, {"model": "spline-g-and-k", "time": RAMP[:150]}, "time has 150 rows"),
        (RAMP, {"model": "spline-g-and-k", "time": RAMP, "degree": 3, "summaries": "moments"}, "No checkpoint ships"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, options, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.fit(data, **options)


@given(st.integers(0, 199), st.sampled_from([0, 1, 1e300, -1e300, 1.7e308]), st.sampled_from([1e-9, 1, 10]))
def test_ties_and_wild_values_give_an_answer_or_a_cause(g_and_k, ties, wild, step):
    y = np.round(g_and_k(200) / step) * step
    y[:ties], y[-1] = 3.0, wild
    try:
        fit = imdac.fit(y, blocks=4)
    except imdac.InputError as error:
        assert any(cause in str(error) for cause in ("extreme", "constant"))
    else:
        assert not np.isnan([*intervals(fit).ravel(), *fit.estimate.values()]).any()


def test_a_missing_value_code_is_not_fitted_silently(g_and_k):
    assert any("-999 occurs 1 times" in text for text in imdac.fit([*g_and_k(199), -999], blocks=4).warnings)


def test_stable_says_what_cannot_be_known():
    y = stats.levy_stable.rvs(1.02, 0.7, size=100, random_state=1)
    gaussian = imdac.fit(y.clip(-3, 3), "stable", alpha=2, simulations=200)
    assert gaussian.interval("beta", 0.5) == (-1, 1)
    assert any("not identified" in text for text in gaussian.warnings)
    s1, s0 = (imdac.fit(y, "stable", parameterization=name, simulations=300) for name in ("S1", "S0"))
    assert s1.interval("mu") == (-np.inf, np.inf)
    assert any("unbounded" in text and "S0" in text for text in s1.warnings)
    assert np.diff(s0.interval("mu")) < 2


def test_edges_and_folds_are_announced(g_and_k):
    fit = imdac.fit(g_and_k(200, g=4.9, k=-0.4), blocks=4)
    assert fit.interval("g")[1] == 5
    assert any("interval for g reaches the edge" in text for text in fit.warnings)
    assert any("not monotone" in text for text in fit.warnings)


def test_an_empty_set_is_reported_as_empty():
    def beyond(block):
        return block.mean(), len(block)

    model = imdac.Simulator("unit", lambda rng, theta, n: rng.normal(theta, size=(len(theta), n)), {"m": (0, 1)})
    fit = imdac.fit(
        np.random.default_rng(0).normal(5, size=30), model, summaries=beyond, ranking="weighted", simulations=100
    )
    assert fit.confidence_set("m") == []
    assert any("is empty" in text for text in fit.warnings)


def test_imports_stay_light():
    script = """
import sys, imdac, imdac.cli
assert "numpy" not in sys.modules
imdac.fit([x * x * 37 % 101 for x in range(40)]).summary()
assert "scipy" not in sys.modules
imdac.fit([x % 7 + x for x in range(40)], calibration="anchor", simulations=50).summary()
assert not {"jax", "keras", "bayesflow", "pandas", "matplotlib", "scipy.stats"} & set(sys.modules)
assert all(hasattr(imdac, name) for name in imdac.__all__)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
