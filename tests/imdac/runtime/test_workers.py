"""What work leaves behind it: processes, BLAS's threads, progress, and standard output."""

import json
import os
import re
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import imdac
from imdac.observations import spool
from imdac.runtime import parallel, progress

PATIENCE = 20
"""Seconds to wait for what should happen at once."""


def test_workers_exit_when_their_parent_is_killed():
    script = """
import os, time
from imdac.runtime import parallel
def work():
    os.write(1, f'{os.getpid()}{os.linesep}'.encode())  # one write, so that two workers' lines cannot mingle
    time.sleep(600)
with parallel.using(None, 2):
    list(parallel.run(work, [(), ()], threads=False))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        try:
            workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        finally:
            parent.kill()

    def alive():
        return [each for each in workers if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]

    deadline = time.monotonic() + PATIENCE
    while (left := alive()) and time.monotonic() < deadline:
        time.sleep(0.1)
    for worker in left:
        worker.kill()
    assert not left


def test_blas_gets_its_threads_back_after_fits_that_overlap(g_and_k):
    with threadpool_limits(2, "blas"):
        threads = [threading.Thread(target=imdac.fit, args=(g_and_k(n),)) for n in (50, 1000, 2000)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        unfinished = parallel.run(abs, [(1,), (2,)], threads=False)
        next(unfinished)
        assert {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"} == {2}


def test_data_on_disk_reach_the_workers_and_what_cannot_is_named(monkeypatch, g_and_k, tmp_path):
    monkeypatch.setattr(spool, "CHUNK", 16)
    np.savetxt(tmp_path / "y.txt", g_and_k(40))
    assert imdac.fit_many({"y": imdac.read(tmp_path / "y.txt")}, workers=2)["y"].n == 40
    lock = threading.Lock()
    with pytest.raises(imdac.InputError, match=r"cannot be sent to the workers.*lock"), parallel.using(None, 2):
        list(parallel.run(lambda: lock.locked(), [()], threads=False))


def test_a_notebook_sees_progress_that_never_falls(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    monkeypatch.setattr(progress, "NOTEBOOK_SECONDS", -1)
    with parallel.using(None):
        for _ in range(2):
            list(parallel.run(abs, [(1,), (2,)], threads=False, label="Working", total=2))
    shown = re.findall(r"\r(.*?): (\d+)%", capsys.readouterr().err)
    assert shown == [(label, share) for label in ("Working", "Working, stage 2") for share in ("50", "100")]


def test_a_figure_that_a_notebook_shows_is_not_shown_again(fit):
    import matplotlib.pyplot as plt

    figure = fit.plot()
    assert plt.fignum_exists(figure.number)  # so that plt.show() works in a script
    figure._repr_mimebundle_()
    assert not plt.fignum_exists(figure.number)


def test_only_json_reaches_standard_output(tmp_path):
    (tmp_path / "model.py").write_text(
        "import os, imdac\n"
        "def simulate(rng, theta, n):\n"
        "    print('from Python'), os.write(1, b'from C')\n"
        "    return rng.normal(theta, size=(len(theta), n))\n"
        "model = imdac.Simulator('own', simulate, {'mean': (-3, 3)}, log_density=lambda y, t: -(y - t) ** 2 / 2)\n"
    )
    np.savetxt(tmp_path / "y.txt", np.random.default_rng(0).normal(size=20))
    arguments = ["fit", "y.txt", "--model", "model.py:model", "--summaries", "mle", "--simulations", "40", "--json"]
    done = subprocess.run(
        [sys.executable, "-m", "imdac", *arguments], cwd=tmp_path, capture_output=True, env=os.environ
    )
    assert json.loads(done.stdout)["n"] == 20
    assert b"from C" in done.stderr
