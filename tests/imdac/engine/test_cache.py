"""The cache saves time, and changes nothing else."""

import os
import subprocess
import sys

import numpy as np
import pytest

import imdac
from imdac.engine import cache, simulation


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
    for path, content in zip(paths, [b"", whole[1][:50], whole[2][:-1] + b"\x55", whole[0]]):
        path.write_bytes(content)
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
        cache.cached((index,), lambda: {"a": np.zeros(3000)}, persistent=True)
    assert 0 < sum(path.stat().st_size for path in folder.glob(f"*{cache.SUFFIX}")) <= 0.1 * 2**20
    assert (folder / "mine.txt").exists()


def test_two_processes_share_a_cache(folder):
    script = "import imdac; print(imdac.fit([x % 7 + x for x in range(40)], 'stable', alpha=1.2).interval('c'))"
    children = [subprocess.Popen([sys.executable, "-W", "ignore", "-c", script], stdout=subprocess.PIPE) for _ in "ab"]
    outputs = [child.communicate()[0] for child in children]
    assert outputs[0] == outputs[1] != b""
    assert all(name.endswith(cache.SUFFIX) for name in os.listdir(folder))
