"""Simulators as people write them: one run a call, on the global generator, or failing at times."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imdac
from emulators.simulators import pace
from emulators.simulators.conformance import check_simulator

RATE = {"rate": (1, 5)}


def one_run(rng, n, rate):
    return list(rng.exponential(1 / rate, n))


def mean_rate(block):
    return 1 / block.mean(), len(block) * block.mean() ** 2


def draws(model, rate, m=50, seed=0):
    return model.simulate(np.random.default_rng(seed), np.full((m, 1), float(rate)), 20)


def test_one_run_a_call_gives_the_law_by_name():
    model = imdac.Simulator("waits", one_run, RATE, vectorized=False)
    check_simulator(model)
    assert stats.kstest(draws(model, 4).ravel(), stats.expon(scale=0.25).cdf).pvalue > 0.001


@pytest.mark.parametrize("function", [one_run, lambda rng, n, **parameters: 0, lambda rng, size, *, rate: 0])
def test_that_form_without_its_flag_is_told_the_flag(function):
    with pytest.raises(imdac.InputError, match="Set vectorized=False"):
        imdac.Simulator("waits", function, RATE)


def test_a_parameter_may_share_its_name_with_an_argument_of_the_vectorised_form():
    check_simulator(imdac.Simulator("t", lambda rng, theta, n: rng.gamma(theta, 1, (len(theta), n)), {"theta": (1, 5)}))


def test_the_global_generator_is_seeded_for_each_call_and_put_back():
    model = imdac.Simulator("old", lambda rng, n, rate: stats.expon.rvs(0, 1 / rate, n), RATE, vectorized=False)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    with pytest.warns(imdac.FitWarning, match="global generator"):
        check_simulator(model)
    rng, theta = np.random.default_rng(0), np.ones((50, 1))
    first, second = model.simulate(rng, theta, 20), model.simulate(rng, theta, 20)
    assert np.array_equal(first, draws(model, 1))
    assert len(np.unique([first, second])) == 2000
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def censored_by_failure(rng, n, rate):
    y = rng.exponential(1 / rate, n)
    if y[0] > 0.6:
        raise OverflowError("too long a wait")
    return y if rate < 4.5 else None


def test_the_law_is_that_of_the_runs_that_succeed():
    y = draws(imdac.Simulator("flaky", censored_by_failure, RATE, vectorized=False), 2, m=1000)
    assert stats.kstest(y[:, 0], stats.truncexpon(1.2, scale=0.5).cdf).pvalue > 0.001


def test_intervals_cover_beside_a_region_that_always_fails():
    model = imdac.Simulator("flaky", censored_by_failure, RATE, vectorized=False)
    study = imdac.coverage(model, {"rate": 4.4}, n=20, levels=[0.9], summaries=mean_rate, simulations=500)
    assert study.undercovered().empty
    assert study.table.length[0] < 2.5


def test_a_row_that_raises_does_not_take_its_neighbours_with_it():
    def simulate(rng, theta, n):
        assert (theta < 4).all()
        return rng.exponential(1 / theta, (len(theta), n))

    model, theta = imdac.Simulator("partly", simulate, RATE), np.linspace(1, 5, 100)[:, None]
    assert np.array_equal(np.isfinite(model.simulate(np.random.default_rng(0), theta, 9)[:, :1]), theta < 4)
    assert "25.0% of the simulator's runs failed" in model.failures.report()[0]
    assert "rate from 4.2 to 5: 100.0%" in model.failures.report()[0]


def test_when_most_runs_fail_the_error_has_their_parameters_and_traceback():
    model = imdac.Simulator("flaky", censored_by_failure, {"rate": (0.1, 0.5)}, vectorized=False)
    with pytest.raises(
        imdac.InputError, match=r"(?s)Most runs fail.*rate = 0\.\d.*in censored_by_failure.*too long a wait"
    ):
        imdac.train(model)


def test_a_slow_fit_says_how_long_it_will_take(monkeypatch, capsys):
    monkeypatch.setattr(pace, "seconds_per_row", lambda work: 0.5)
    model = imdac.Simulator("slow", one_run, RATE, vectorized=False)
    imdac.fit(draws(model, 2)[0], model, summaries=mean_rate, simulations=100)
    said = capsys.readouterr().err  # 1,600 data sets for the null, 2,400 for the pilot, and 16 x 96 held out
    assert all(words in said for words in ("about 46 minutes", "workers=", "n=20, simulations="))


@pytest.mark.parametrize(
    "arguments",
    [
        lambda a, y: ({"a": a}, y),
        lambda a, y: ({"a": a[:, None], "x": y[..., None], "N": 6},),
        lambda a, y: (pd.DataFrame({"a": a}), pd.DataFrame(y)),
        lambda a, y: (pd.DataFrame({"a": a, "x": list(y)}),),
        lambda a, y: (pd.DataFrame(y, columns=list("uvwxyz")).assign(a=a), list("uvwxyz")),
    ],
)
def test_a_table_is_the_same_from_arrays_frames_or_a_bayesflow_dict(arguments):
    a, y = np.linspace(1, 2, 10), np.random.default_rng(0).normal(size=(10, 6))
    model, runs = imdac.Simulations(*arguments(a, y)).model_and_runs(None)
    assert (model.space.ranges, model.size) == ({"a": (1, 2)}, 6)
    assert np.array_equal(runs.shapes[:, 0], a)
    assert np.array_equal(runs.data, y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": np.arange(5)}, np.ones((4, 9))), r"a has shape \(5,\), and there are 4"),
        (({"a": [1, np.nan]}, np.ones((2, 9))), "not finite in row 1"),
        (({"a": np.eye(3), "x": np.eye(3)},), "Say which entry"),
        (({"a": ["low", "high"]}, np.ones((2, 9))), "a must hold numbers"),
        ((np.ones((2, 2)), np.ones((2, 9))), "a dict or a DataFrame"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(arguments, message):
    with pytest.raises(imdac.InputError, match=message):
        imdac.Simulations(*arguments)
