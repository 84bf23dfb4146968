"""Training on a fixed number of runs: a cap, workers, resuming, a table, and one vector."""

import numpy as np
import pytest
from scipy import stats

import imdac
from emulators.learning import collecting, sources

pytestmark = pytest.mark.slow  # nearly all of them train a network

SMALL = {"width": 24, "depth": 1, "coupling_layers": 1, "flow_widths": (8,), "progress": False}
CAP = 4000
CALLS = []


def detected(rng, n, mean, sd):
    """Normal readings, of which those under a detection limit are reported as the limit. It fails at times."""
    CALLS.append(n)
    if rng.random() < 0.02:
        raise RuntimeError("the instrument jammed")
    return np.maximum(rng.normal(mean, sd, n), 0)


READINGS = imdac.Simulator("readings", detected, {"mean": (0, 3), "sd": (0.5, 2)}, vectorized=False)


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("capped")
    CALLS.clear()
    with pytest.warns(imdac.FitWarning, match=r"[12]\.\d% of the simulator's runs failed.*spread over"):
        imdac.train(READINGS, n=40, simulations=CAP, output=folder, **SMALL)
    return folder, list(CALLS)


def test_training_keeps_to_its_cap_and_a_fit_to_200_more(capped):
    assert 0.97 * CAP < len(capped[1]) <= CAP
    assert set(capped[1]) == {40}
    y = np.maximum(np.random.default_rng(1).normal(0.5, 1, 40), 0)
    CALLS.clear()
    fit = imdac.fit(y, imdac.load_emulator(capped[0], READINGS))
    assert fit.derive(lambda p: p["mean"] / p["sd"]).contour(0.5) > 0.01
    assert fit.checks_passed
    assert len(CALLS) <= 200
    with pytest.raises(imdac.InputError, match="cannot resolve level"):
        fit.interval("mean", 0.999)
    with pytest.raises(imdac.InputError, match="n = 40 alone"):
        imdac.fit(y[:30], imdac.load_emulator(capped[0], READINGS))


def test_censored_data_are_covered_and_not_much_worse_than_uncensored_ones(capped):
    values = [{"mean": 0.3, "sd": 1}, {"mean": 1.5, "sd": 1}]
    study = imdac.coverage(imdac.load_emulator(capped[0], READINGS), values, levels=[0.9])
    assert study.undercovered().empty
    length = study.table.query("method == 'valid' and point == 1 and target == 'mean'").length.item()
    assert length < 1.6 * np.ptp(stats.t.interval(0.9, 39)) / np.sqrt(40)


def test_workers_draw_the_same_runs_and_an_interruption_loses_none(tmp_path):
    from imdac.runtime import parallel

    model = imdac.Simulator("a", lambda rng, n, a: rng.normal(a, 1, n), {"a": (0, 1)}, vectorized=False)
    model, done = model.for_training(5, True), []
    alone = collecting.collect(model, model.space.random_shapes, 300, 0, None, 0.0, sources.in_turn, done.append)

    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        collecting.collect(model, model.space.random_shapes, 300, 0, tmp_path, 0.01, sources.in_turn, interrupt)
    done.clear()
    with parallel.using(None, workers=2):
        resumed = collecting.collect(
            model,
            model.space.random_shapes,
            300,
            0,
            tmp_path,
            0.02,
            lambda *a: parallel.run(*a, threads=False),
            done.append,
        )
    assert done[0] > 0.5
    assert np.array_equal(resumed.data, alone.data)


def test_a_table_of_vectors_trains_from_the_command_and_fits_with_no_simulator(command, tmp_path):
    rng, weeks = np.random.default_rng(0), np.arange(12)
    growth = rng.uniform(0, 0.3, 3000)
    cases = rng.poisson(5 * np.exp(growth[:, None] * weeks))
    np.savez(tmp_path / "outbreak.npz", growth=growth, cases=cases)
    arguments = ["train", "--simulations", tmp_path / "outbreak.npz", "-o", tmp_path / "out", "--steps", 300]
    code, _, said = command(*arguments, "--n", 1)
    assert code == 0
    assert "resolve levels up to 99.63%" in said

    fit = imdac.fit(rng.poisson(5 * np.exp(0.15 * weeks)), tmp_path / "out")
    assert fit.checks_passed
    assert fit.contour("growth", 0.15) > 0.01
    fits = [imdac.fit(y, tmp_path / "out") for y in rng.poisson(5 * np.exp(0.15 * weeks), (20, 12))]
    length = np.mean([np.ptp(each.interval("growth", 0.9)) for each in fits])
    assert length < 1.6 * 2 * 1.645 / np.sqrt(5 * weeks**2 @ np.exp(0.15 * weeks))
    assert not imdac.fit(np.tile([2, 40], 6), tmp_path / "out").checks_passed
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.json")
    assert imdac.load(tmp_path / "fit.json").interval("growth", 0.9) == fit.interval("growth", 0.9)
    with pytest.raises(imdac.InputError, match=r"fresh simulation.*table"):
        imdac.audit(tmp_path / "out")


def test_a_cap_needs_a_size():
    with pytest.raises(imdac.InputError, match="needs n="):
        imdac.train(READINGS, simulations=1000)
