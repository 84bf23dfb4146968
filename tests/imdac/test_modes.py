"""Likelihoods with several modes, and posteriors that someone else trained."""

import json
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators.networks.modes import Modes
from emulators.simulators.conformance import check_simulator
from imdac.engine.ranking import targets
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.mixture import Mixture

TINY = {
    "batch_size": 128,
    "width": 32,
    "depth": 1,
    "coupling_layers": 1,
    "flow_widths": (8,),
    "progress": False,
    "card": False,
}


def squared(rng, theta, n):
    return rng.normal(np.c_[theta[:, 0] ** 2, theta[:, 1]][:, None], 0.2, (len(theta), n, 2))


def shifted(rng, theta, n):
    return rng.normal(theta, 1, (len(theta), n))


SQUARED = imdac.Simulator("squared", squared, {"a": (-3, 3), "b": (-3, 3)})
SHIFTED = imdac.Simulator("shifted", shifted, {"m": (-5, 5)})
SPACE = imdac.Simulator("three", shifted, dict.fromkeys("abc", (-9, 9))).space


@pytest.fixture(scope="module")
def emulator():
    return imdac.train(SQUARED, n=1, steps=1500, **TINY)


@pytest.fixture(scope="module")
def two_modes(emulator):
    return imdac.fit([4.0, 1.0], emulator)


@given(seed=st.integers(0, 1000), names=st.sampled_from(["a", "bc", "abc"]))
def test_one_gaussian_ranks_as_the_papers_working_likelihood_does(seed, names):
    rng = np.random.default_rng(seed)
    mean, root, values = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 6)), rng.normal(size=(2, 5, len(names)))
    covariance, target = root @ root.swapaxes(1, 2), targets.named(SPACE, list(names))
    ours = Mixture.of(SPACE, Modes(np.zeros((2, 1)), mean[:, None], covariance[:, None]))
    assert ours.distance(target, values) == pytest.approx(
        GaussianLikelihood(mean, covariance).distance(target, values), abs=1e-4
    )


def test_a_symmetry_is_not_taken_for_no_effect():
    check_simulator(SQUARED)
    with pytest.raises(imdac.InputError, match="b has no effect"):
        check_simulator(
            imdac.Simulator("idle", lambda rng, theta, n: shifted(rng, theta[:, :1], n), {"a": (0, 1), "b": (-1, 1)})
        )


def test_a_set_has_a_piece_around_each_root(two_modes):
    root = np.sqrt(4 + 0.2 * 1.96 * np.array([-1, 1]))
    assert np.ravel(two_modes.confidence_set("a")) == pytest.approx([-root[1], -root[0], *root], abs=0.1)
    assert min(two_modes.possibility(a=(None, 0)), two_modes.possibility(a=(0, None), b=(0, 2))) > 0.5
    assert two_modes.possibility(a=(-1, 1)) < 0.01
    assert two_modes.status == "valid"


def test_the_table_and_the_json_show_each_piece_and_warn_once(two_modes):
    assert (str(two_modes).count("piece "), str(two_modes).count("disconnected")) == (2, 1)
    assert two_modes.to_dict()["parameters"]["a"]["pieces"] == [list(each) for each in two_modes.confidence_set("a")]
    assert "pieces" not in two_modes.to_dict()["parameters"]["b"]
    assert len(two_modes.plot(kind="pairs").axes) == 3


def test_sets_of_several_pieces_cover(emulator):
    assert imdac.coverage(emulator, 12, levels=[0.9], replicates=400).undercovered().empty


def test_modes_survive_saving_and_fixing(emulator, two_modes, tmp_path):
    two_modes.save(tmp_path / "fit.json")
    for again in (imdac.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(two_modes))):
        assert np.ravel(again.confidence_set("a")) == pytest.approx(np.ravel(two_modes.confidence_set("a")))
    assert len(imdac.fit([4.0, 1.0], emulator, fixed={"b": 1}, simulations=200).confidence_set("a")) == 2


@pytest.mark.slow
def test_one_mode_keeps_one_gaussian_and_several_blocks_say_that_modes_matter():
    assert not imdac.train(SHIFTED, n=5, steps=300, **TINY).has_modes
    emulator = imdac.train(SQUARED, steps=700, block_sizes=(5, 10), combiner_steps=0, **TINY)
    y = squared(np.random.default_rng(0), np.array([[2.0, 1.0]]), 20)[0]
    assert any("several modes" in text for text in imdac.fit(y, emulator, simulations=40).warnings)
    assert len(imdac.combine(imdac.summarize(y[:10], emulator), simulations=200).confidence_set("a")) == 2


def test_a_stored_fit_with_modes_keeps_its_pieces(fixtures):
    expected = json.loads((fixtures / "v6" / "expected.json").read_text())["modes"]
    assert np.ravel(imdac.load(fixtures / "v6" / "modes-fit.json").confidence_set("a")) == pytest.approx(
        np.ravel(expected)
    )


def biased(data, count):
    return np.random.default_rng(0).normal(data.mean(axis=1)[:, None, None] + 0.05, 0.02, (len(data), count, 1))


def test_a_poor_posterior_gives_the_exact_interval_and_covers():
    y, posterior = np.random.default_rng(1).normal(size=25), imdac.Posterior(biased)
    exact = stats.norm.interval(0.95, y.mean(), 0.2)
    assert imdac.fit(y, SHIFTED, summaries=posterior).interval("m") == pytest.approx(exact, abs=0.06)
    assert imdac.coverage(SHIFTED, 6, n=25, summaries=posterior, levels=[0.9], replicates=400).undercovered().empty


def test_the_announced_time_counts_a_samplers_fixed_cost_once_a_call(monkeypatch, capsys):
    calls = []

    def draw(data, count):
        calls.append(len(data))
        return biased(data, count)

    monkeypatch.setattr("emulators.simulators.pace.time", SimpleNamespace(perf_counter=lambda: 60.0 * len(calls)))
    imdac.fit(np.random.default_rng(1).normal(size=25), SHIFTED, summaries=imdac.Posterior(draw))
    minutes = int(re.search(r"about (\d+) minutes", capsys.readouterr().err)[1])
    assert len(calls) / 3 < minutes < 1.5 * len(calls)  # by this clock, a call takes a minute whatever its size


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda data, count: np.zeros((count, len(data), 3)), "wrong shape"),
        (lambda data, count: {"mean": np.zeros((len(data), count))}, "named mean, and lack the simulator's m"),
        (lambda data, count: np.full((len(data), count, 1), np.nan), "not finite"),
    ],
)
def test_bad_draws_are_refused_by_name(draw, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.fit(np.arange(10.0), SHIFTED, summaries=imdac.Posterior(draw))


@pytest.mark.slow
def test_a_bayesflow_workflow_is_calibrated():
    from emulators.networks.backend import bayesflow, keras

    keras.utils.set_random_seed(0)
    rng = np.random.default_rng(0)
    model = imdac.Simulator("pair", lambda rng, theta, n: rng.normal(theta, 0.3), {"a": (-2, 2), "b": (-2, 2)})
    theta = rng.uniform(-2, 2, (4096, 2))
    network = bayesflow.networks.CouplingFlow(depth=1, subnet_kwargs={"widths": (16,)})
    names = {"inference_variables": ["a", "b"], "inference_conditions": ["y"]}
    workflow = bayesflow.BasicWorkflow(inference_network=network, initial_learning_rate=0.01, **names)
    workflow.fit_offline(
        {"a": theta[:, :1], "b": theta[:, 1:], "y": rng.normal(theta, 0.3)}, epochs=10, batch_size=128, verbose=0
    )
    fit = imdac.fit([0.5, -0.5], model, summaries=imdac.Posterior.from_bayesflow(workflow, draws=32), simulations=60)
    # The chance that an interval of this length, about the observation, holds the truth. A rough null is wide.
    assert 0.88 < np.ptp(stats.norm.cdf(fit.interval("a", 0.9), 0.5, 0.3)) < 0.995


@pytest.mark.slow
@pytest.mark.parametrize("adding", [lambda each: each.expand_dims("y", axis=-1), lambda each: each.as_set("y")])
def test_an_axis_that_the_adapter_adds_is_not_added_twice(adding):
    from emulators.networks.backend import bayesflow

    rng = np.random.default_rng(0)
    adapter = adding(bayesflow.Adapter().convert_dtype("float64", "float32"))
    workflow = bayesflow.BasicWorkflow(
        adapter=adapter.rename("a", "inference_variables").rename("y", "summary_variables"),
        inference_network=bayesflow.networks.CouplingFlow(depth=1, subnet_kwargs={"widths": (4,)}),
        summary_network=bayesflow.networks.DeepSet(summary_dim=2, depth=1),
    )
    workflow.fit_offline({"a": rng.normal(size=(8, 2)), "y": rng.normal(size=(8, 6))}, epochs=1, verbose=0)
    assert imdac.Posterior.from_bayesflow(workflow).draw(rng.normal(size=(3, 6)), 5).shape == (3, 5, 2)
