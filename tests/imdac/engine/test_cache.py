"""The cache saves time, and changes nothing else."""

import os
import subprocess
import sys

import numpy as np
import pytest

import imdac
from imdac.engine.learned import cache, simulation


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("IMDAC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())
    return tmp_path


def interval(seed=0, **options):
    cache.forget()
    y = np.random.default_rng(1).standard_cauchy(40)
    return imdac.fit(y, "stable", **{"alpha": 1.2, "simulations": 200, "seed": seed} | options).interval("mu")


def test_a_later_fit_simulates_nothing_and_agrees(folder, monkeypatch):
    cold = interval()
    assert len({cold, interval(seed=1), interval(alpha=1.3), interval(blocks=2), interval(parameterization="S0")}) == 5
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    assert interval() == cold


def test_damaged_entries_are_rebuilt(folder):
    cold, paths = interval(), sorted(folder.iterdir())
    whole = [path.read_bytes() for path in paths]
    for content in (b"", whole[1][:50], whole[1][:-1] + b"\x55", whole[0]):
        paths[1].write_bytes(content)
        assert interval() == cold
        assert [path.read_bytes() for path in paths] == whole


def test_an_unwritable_cache_is_no_obstacle(folder, monkeypatch):
    cold = interval()
    (folder / "file").touch()
    monkeypatch.setenv("IMDAC_CACHE_DIR", str(folder / "file" / "below"))
    assert interval() == cold


def test_the_size_is_bounded_and_other_files_are_left(folder, monkeypatch):
    monkeypatch.setenv("IMDAC_CACHE_MB", "0.1")
    (folder / "mine.txt").write_text("x" * 200_000)
    for index in range(12):
        cache.cached((index,), lambda: {"a": np.zeros(3000)}, cache.Storage(dict, dict))
    assert 0 < sum(path.stat().st_size for path in folder.glob(f"*{cache.SUFFIX}")) <= 0.1 * 2**20
    assert (folder / "mine.txt").exists()


def test_two_processes_share_a_cache(folder):
    script = "import imdac; print(imdac.fit([x % 7 + x for x in range(40)], 'stable', alpha=1.2).interval('c'))"
    children = [subprocess.Popen([sys.executable, "-W", "ignore", "-c", script], stdout=subprocess.PIPE) for _ in "ab"]
    outputs = [child.communicate()[0] for child in children]
    assert outputs[0] == outputs[1] != b""
    assert all(name.endswith(cache.SUFFIX) for name in os.listdir(folder))


SETTINGS = {"noise": 1.0, "shift": 0.0, "rare": 1e-9}


def noisy(rng, theta, n):
    return (
        theta
        + SETTINGS["noise"] * rng.normal(size=(len(theta), n))
        + 50 * (rng.random((len(theta), n)) < SETTINGS["rare"])
    )


def shifted_mean(block):
    return block.mean() + SETTINGS["shift"], len(block)


@pytest.mark.parametrize("edit", [{"noise": 3.0}, {"shift": 0.5}, {"rare": 5e-4}])
def test_editing_a_constant_gives_what_an_empty_cache_gives(folder, monkeypatch, edit):
    model, y = imdac.Simulator("noisy", noisy, {"mean": (-5, 5)}), np.random.default_rng(0).normal(size=200)

    def answer():
        return imdac.fit(y, model, summaries=shifted_mean, ranking="weighted", simulations=100).interval("mean")

    before = answer()
    for name, value in edit.items():
        monkeypatch.setitem(SETTINGS, name, value)
    warm = answer()
    cache.forget()
    assert warm == answer() != before


def test_entries_made_by_other_code_are_not_used(folder, monkeypatch):
    cache.cached(("key",), lambda: {"a": np.zeros(1)}, cache.Storage(dict, dict))
    monkeypatch.setattr(cache, "_code", lambda: "another release")
    assert cache.cached(("key",), lambda: {"a": np.ones(1)}, cache.Storage(dict, dict))["a"] == 1


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="cores are counted otherwise here")
def test_one_core_and_several_agree(folder, monkeypatch):
    answers = []
    for cores in (1, 3):
        monkeypatch.setenv("IMDAC_CACHE_DIR", str(folder / str(cores)))
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: set(range(cores)))
        answers.append(interval(simulations=800))
    assert answers[0] == answers[1]
