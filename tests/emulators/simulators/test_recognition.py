"""A user's simulator is taken for another when its source or its output changes, and only then."""

import logging
from functools import partial

import numpy as np
import pytest

import imdac

SHIFT = 0.0
log = logging.getLogger("simulator")


def identity(function):
    return imdac.Simulator("own", function, {"mean": (0, 1)}).identity


def shifted_near_an_end(rng, theta, n):
    return rng.normal(theta + SHIFT * (theta > 0.98), size=(len(theta), n))


def rarely_shifted(rng, theta, n):
    return rng.normal(theta, size=(len(theta), n)) + SHIFT * (rng.random((len(theta), n)) < 1e-3)


@pytest.mark.parametrize("function", [shifted_near_an_end, rarely_shifted])
def test_a_constant_is_seen_even_if_it_seldom_acts(function, monkeypatch):
    before = identity(function)
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert before != identity(function) == identity(function)


def test_an_edit_to_the_source_is_seen_even_if_it_never_acts():
    first, second = (
        eval(f"lambda rng, theta, n: rng.normal(theta, size=(len(theta), n)).clip(max={limit})") for limit in (50, 60)
    )
    assert identity(first) != identity(second)


def test_logging_counting_and_a_list_that_holds_itself_change_nothing():
    calls = []
    calls.append(calls)

    def simulate(scale, rng, theta, n):
        log.debug("call %d", len(calls))
        calls.append(1)
        return rng.normal(theta, scale, (len(theta), n))

    before = identity(partial(simulate, 1))
    log.setLevel(logging.DEBUG)
    assert before == identity(partial(simulate, 1)) != identity(partial(simulate, 2))


def test_a_function_that_calls_compiled_code_is_fitted():
    numba = pytest.importorskip("numba")
    double = numba.njit(lambda x: 2 * x)
    model = imdac.Simulator(
        "own", lambda rng, theta, n: double(rng.normal(theta, size=(len(theta), n))), {"mean": (-3, 3)}
    )
    y = 2 * np.random.default_rng(0).normal(size=25)
    fit = imdac.fit(y, model, summaries=lambda block: ([double(block).mean() / 4], [[len(block)]]), simulations=100)
    assert fit.estimate["mean"] == pytest.approx(y.mean() / 2, abs=0.05)


def test_a_jax_simulator_follows_an_edited_constant(monkeypatch):
    import jax

    def simulate(key, theta, n):
        return theta + SHIFT + jax.random.normal(key, (len(theta), n))

    model = imdac.Simulator("own", simulate, {"mean": (0, 1)})
    before = model.identity
    monkeypatch.setitem(globals(), "SHIFT", 100.0)
    assert model.identity != before
    assert model.simulate(np.random.default_rng(0), np.zeros((256, 1)), 64).mean() == pytest.approx(100, abs=0.1)


def test_a_buffer_that_is_filled_again_is_not_kept():
    buffer = np.empty(5)

    def simulate(rng, n, mean):
        buffer[:] = mean + 1e-3 * rng.normal(size=n)
        return buffer

    model, theta = imdac.Simulator("own", simulate, {"mean": (0, 9)}, vectorized=False), np.arange(4.0)[:, None]
    assert model.simulate(np.random.default_rng(0), theta, 5) == pytest.approx(np.tile(theta, 5), abs=0.01)


def test_a_missing_return_is_named():
    model = imdac.Simulator("own", lambda rng, theta, n: None, {"mean": (0, 1)})
    with pytest.raises(imdac.InputError, match=r"returned None.*return statement"):
        imdac.fit(np.arange(20.0), model, summaries=lambda block: ([0], [[1]]))
