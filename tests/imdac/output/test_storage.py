"""Saved fits, and the frozen fixtures of every released format. Never regenerate a fixture: add the next version's."""

import json
import runpy
import shutil

import numpy as np
import pytest

import imdac
from emulators.networks import null_file
from emulators.networks.learned_null import Place
from imdac.engine.learned import cache, simulation
from imdac.procedures.likelihood import LikelihoodProcedure


@pytest.mark.parametrize("calibration", ["supremum", "anchor", "fresh"])
def test_a_fit_comes_back_whole(g_and_k, tmp_path, calibration):
    fit = imdac.fit(
        [None, *g_and_k(200)], blocks=4, calibration=calibration, simulations=100 if calibration != "supremum" else None
    )
    fit.save(tmp_path / "fit.json")
    again = imdac.load(tmp_path / "fit.json")
    assert (again.warnings, again.checks, again.estimate) == (fit.warnings, fit.checks, fit.estimate)
    assert again.interval("g", 0.8) == fit.interval("g", 0.8)
    assert again.joint_contour(g=2, k=0.5) == fit.joint_contour(g=2, k=0.5)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    (tmp_path / "fit.json").write_text("old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(imdac.InputError, match="No space left"):
        fit.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["fit.json", "summaries.json"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer.*Upgrade"),
        (lambda text: text.replace('"estimates"', '"other"'), "damaged: 'estimates' is missing"),
        (lambda text: text.replace('"information": [[[', '"information": [[[-'), "damaged"),
        (lambda text: "[]", "not an imdac"),
    ],
)
def test_damaged_and_newer_files_are_refused(fixtures, tmp_path, name, change, cause):
    (tmp_path / name).write_text(change((fixtures / "v1" / name).read_text()))
    with pytest.raises(imdac.InputError, match=cause):
        imdac.load(tmp_path / name)


@pytest.fixture
def v1(fixtures):
    folder = fixtures / "v1"
    return folder, json.loads((folder / "expected.json").read_text()), runpy.run_path(str(folder / "model.py"))["model"]


@pytest.mark.parametrize("name", ["fit", "anchor-fit", "spline-fit", "own-fit"])
def test_version_1_fits_answer_without_simulating(v1, name, monkeypatch):
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    fit, expected = imdac.load(v1[0] / f"{name}.json"), v1[1][name]
    assert np.array([fit.interval(each, 0.9) for each in fit.estimate]) == pytest.approx(
        np.array(expected["intervals"])
    )
    assert fit.warnings == [each for each in expected["warnings"] if "beta reaches the edge" not in each]  # no edge
    if "band" in expected:
        assert fit.scale_curve(0.9, simultaneous=True).high[::30].tolist() == pytest.approx(expected["band"])


def test_version_1_summaries_combine(v1):
    site = imdac.load(v1[0] / "summaries.json")
    assert site.estimates == pytest.approx(np.array(v1[1]["summaries"]["estimates"]))
    assert imdac.combine([site]).estimate == pytest.approx(v1[1]["summaries"]["combined"], rel=1e-4)


def test_version_1_checkpoint_summarises_and_draws(v1):
    emulator, expected = imdac.load_emulator(v1[0] / "checkpoint", v1[2]), v1[1]["checkpoint"]
    assert emulator.moments(expected["block"])[0] == pytest.approx(expected["mean"], rel=1e-4)
    assert emulator.draws(expected["block"], 5)["shape"] == pytest.approx(expected["draws"], rel=1e-3)
    with pytest.raises(imdac.InputError, match="your own model"):
        imdac.load(v1[0] / "own-fit.json").region("mu", "shape")
    assert imdac.load(v1[0] / "own-fit.json", model=emulator).region("mu", "shape", 0.8).n_parts == 1


@pytest.mark.slow
def test_version_1_unfinished_run_resumes(v1, tmp_path, monkeypatch):
    shutil.copytree(v1[0] / "unfinished", tmp_path / "run")
    emulator = imdac.train(v1[2], output=tmp_path / "run", resume=True, progress=False, card=False)
    log = [json.loads(line) for line in (tmp_path / "run" / "training.jsonl").read_text().splitlines()]
    assert 0 < log[0]["step"] < log[-1]["step"] == emulator.manifest["recipe"]["steps"]


def test_a_run_does_not_resume_with_another_simulator(v1, tmp_path):
    shutil.copytree(v1[0] / "unfinished", tmp_path / "run")
    other = imdac.Simulator("power", v1[2].function, {"shape": (0.3, 4)}, location_scale=True)
    with pytest.raises(imdac.InputError, match="not the simulator"):
        imdac.train(other, output=tmp_path / "run", resume=True)


def test_a_version_1_fit_saves_again_and_answers_new_questions(v1, tmp_path):
    old = imdac.load(v1[0] / "fit.json")
    old.save(tmp_path / "again.json")
    assert imdac.load(tmp_path / "again.json").interval("g") == old.interval("g")
    assert old.quantile(0.5).interval() == pytest.approx(old.interval("mu"), abs=0.15 * np.ptp(old.interval("mu")))


@pytest.fixture
def v2(fixtures):
    folder = fixtures / "v2"
    return folder, json.loads((folder / "expected.json").read_text()), runpy.run_path(str(folder / "model.py"))["model"]


@pytest.mark.parametrize("name", ["fit", "exact-fit", "own-fit"])
def test_version_2_fits_answer_without_simulating(v2, name, monkeypatch):
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    fit, expected = imdac.load(v2[0] / f"{name}.json"), v2[1][name]
    intervals = np.array([fit.interval(each, 0.9) for each in fit.estimate])
    assert intervals == pytest.approx(np.array(expected["intervals"]), rel=1e-5)
    if "quantile" in expected:
        assert fit.quantile(0.99).interval(0.9) == pytest.approx(expected["quantile"], rel=1e-4)


def test_version_2_checkpoint_keeps_its_scales_and_its_null(v2, monkeypatch):
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    linear = imdac.Simulator("counts", v2[2].function, {"rate": imdac.Range(0.01, 50, "linear")})
    emulator, expected = imdac.load_emulator(v2[0] / "checkpoint", linear), v2[1]["checkpoint"]
    assert emulator.moments(expected["block"])[0] == pytest.approx(expected["mean"], rel=1e-4)
    assert imdac.fit(expected["block"], emulator).interval("rate", 0.9) == pytest.approx(expected["interval"], rel=1e-4)


@pytest.mark.slow
def test_version_2_unfinished_run_resumes(v2, tmp_path):
    shutil.copytree(v2[0] / "unfinished", tmp_path / "run")
    emulator = imdac.train(v2[2], output=tmp_path / "run", resume=True, progress=False, card=False)
    assert emulator.moments([3, 5] * 8)[0] == pytest.approx(4, rel=0.2)


def test_summaries_with_gaps_a_fixed_fit_and_a_tables_checkpoint_open(fixtures, monkeypatch):
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    folder = fixtures / "v3"
    expected, site = json.loads((folder / "expected.json").read_text()), imdac.load(folder / "summaries.json")
    assert {"steps": site.steps[38:42].tolist(), "estimates": site.estimates.tolist()} == expected["summaries"]
    table = imdac.load(folder / "fixed-fit.json").to_frame(0.9)
    assert table.to_numpy() == pytest.approx(np.array(expected["fixed-fit"]), rel=1e-4)
    fit = imdac.fit(expected["table"]["vector"], folder / "table")
    assert fit.interval("mean", 0.9) == pytest.approx(expected["table"]["interval"], rel=1e-3)


@pytest.mark.slow
def test_kept_runs_resume_without_being_drawn_again(fixtures, tmp_path):
    shutil.copytree(fixtures / "v3" / "unfinished", tmp_path / "run")
    model = runpy.run_path(str(fixtures / "v3" / "model.py"))["model"]
    emulator = imdac.train(model, output=tmp_path / "run", resume=True, progress=False)
    assert emulator.model.runner.runs < 10
    assert emulator.null.simulations > 200


@pytest.mark.parametrize("name", ["gaps-fit", "series-fit", "spline-fit", "many-blocks-fit", "anchor-fit"])
def test_version_2_fits_keep_their_own_margins_even_when_saved_again(fixtures, tmp_path, name, monkeypatch):
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    expected = json.loads((fixtures / "v4" / "expected.json").read_text())[name]
    imdac.load(fixtures / "v4" / f"{name}.json").save(tmp_path / "again.json")
    for fit in map(imdac.load, (fixtures / "v4" / f"{name}.json", tmp_path / "again.json")):
        intervals = np.array([fit.interval(each, 0.9) for each in fit.estimate])
        assert intervals == pytest.approx(np.array(expected["intervals"]), rel=1e-4, abs=1e-6)
        assert fit.joint_contour(expected["point"]) == pytest.approx(expected["joint"], rel=1e-4)
        if "pair" in expected:
            assert fit.joint_contour(g=0.5, k=0.3) == pytest.approx(expected["pair"], rel=1e-4)
        if "band" in expected:
            assert fit.scale_curve(0.9, simultaneous=True).high[::30].tolist() == pytest.approx(expected["band"], 1e-4)


@pytest.mark.parametrize("name", ["formula-fit", "scipy-fit", "series-fit", "stored-null-fit"])
def test_version_3_fits_keep_their_intervals_with_no_simulation(fixtures, name, monkeypatch):
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    monkeypatch.delattr(LikelihoodProcedure, "simulate")
    expected = json.loads((fixtures / "v5" / "expected.json").read_text())[name]
    fit = imdac.load(fixtures / "v5" / f"{name}.json")
    assert (fit.status, fit.calibration.null) == (expected["status"], expected["null"])
    for parameter, interval in expected["intervals"].items():
        assert fit.interval(parameter, 0.9) == pytest.approx(interval, abs=5e-3 * np.ptp(interval))


@pytest.mark.parametrize("name", ["factor-fit", "fixed-fit", "hourly-fit", "spline-fit", "many-rows-fit"])
def test_version_3_regressions_keep_every_stored_answer_even_when_saved_again(fixtures, tmp_path, name):
    expected = json.loads((fixtures / "v7" / "expected.json").read_text())[name]
    imdac.load(fixtures / "v7" / f"{name}.json").save(tmp_path / "again.json")
    questions = {
        "quantile": lambda fit: fit.quantile(0.9, at={"x": 20.93, "g": "mid"}).interval(0.9),
        "terms": lambda fit: fit.terms().pvalue.tolist(),
        "median": lambda fit: fit.quantile(0.5, at={"t": "2024-01-09 06:00"}).interval(0.9),
        "band": lambda fit: fit.scale_curve(0.9, simultaneous=True).high[::30].tolist(),
        "curve": lambda fit: fit.scale_curve(0.9).low[::30].tolist(),
    }
    for fit in map(imdac.load, (fixtures / "v7" / f"{name}.json", tmp_path / "again.json")):
        assert (fit.status, fit.estimate) == (expected["status"], pytest.approx(expected["estimate"]))
        for parameter, interval in expected["intervals"].items():
            assert fit.interval(parameter, 0.9) == pytest.approx(interval, abs=5e-3 * np.ptp(interval))
        for question in questions.keys() & expected.keys():
            assert questions[question](fit) == pytest.approx(expected[question], rel=5e-3, abs=2e-4)


@pytest.mark.parametrize("name", ["regression-fit", "part-fit", "spline-fit"])
def test_version_4_fits_give_their_stored_answers_with_no_simulation(fixtures, name, monkeypatch):
    monkeypatch.delattr(LikelihoodProcedure, "simulate")
    expected = json.loads((fixtures / "v8" / "expected.json").read_text())[name]
    fit = imdac.load(fixtures / "v8" / f"{name}.json")
    for parameter, interval in expected["intervals"].items():
        assert fit.interval(parameter) == pytest.approx(interval, abs=5e-3 * np.ptp(interval))
    if "terms" in expected:
        assert fit.terms().pvalue.tolist() == pytest.approx(expected["terms"], rel=0.05)
        assert fit.mean(at={"t": "2024-01-09T11:00Z", "g": "mid"}).interval() == pytest.approx(expected["mean"], 5e-3)
    if "band" in expected:
        assert fit.scale_curve(simultaneous=True).high[::30].tolist() == pytest.approx(expected["band"], 1e-4)


@pytest.mark.parametrize("name", ["trials-fit", "events-fit", "groups-fit", "studies-fit", "sites-fit", "own-fit"])
def test_version_5_fits_give_their_stored_answers_with_no_simulation(fixtures, name, monkeypatch):
    monkeypatch.delattr("imdac.engine.hypothesis.simulation.simulate")
    expected = json.loads((fixtures / "v9" / "expected.json").read_text())[name]
    fit = imdac.load(fixtures / "v9" / f"{name}.json")
    for parameter, interval in expected["intervals"].items():
        assert fit.interval(parameter, 0.9) == pytest.approx(interval, abs=5e-3 * np.ptp(interval))
    if "mean" in expected:
        assert fit.mean(at=expected["at"]).interval(0.9) == pytest.approx(expected["mean"], rel=0.01)
    if "groups" in expected:
        assert fit.groups().iloc[:, 0].to_dict() == pytest.approx(expected["groups"], abs=1e-3)


def test_version_4_summaries_of_a_regression_combine(fixtures):
    expected = json.loads((fixtures / "v9" / "expected.json").read_text())["sites-fit"]["large_n"]
    fit = imdac.combine([fixtures / "v9" / f"site-{place}.json" for place in range(2)], simulations=40)
    assert fit.large_n.estimate == pytest.approx(expected, rel=1e-5)


def test_a_version_3_null_keeps_its_places(fixtures):
    assert null_file.read(fixtures / "v8", "frozen").short == [Place([1.2, -0.1], 224, 0.85, unequal=True)]


def test_a_version_2_null_keeps_its_margin(fixtures, g_and_k, tmp_path):
    expected = json.loads((fixtures / "v5" / "expected.json").read_text())["checkpoint"]
    folder = shutil.copytree(fixtures.parents[1] / "checkpoints" / "g-and-k", tmp_path / "checkpoint")
    shutil.copy(fixtures / "v5" / "whole-range.null", folder)
    fit = imdac.fit(g_and_k(20), folder)
    assert fit.calibration.null == "learned in training"
    assert fit.calibration.margin == pytest.approx(expected["margin"], rel=1e-3)
    assert fit.interval("g", 0.9) == pytest.approx(expected["g"], rel=1e-3)
