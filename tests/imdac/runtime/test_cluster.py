"""A real Dask cluster, on loopback, gives what one process gives."""

import os
import signal
import time

import numpy as np
import pandas
import pytest

import imdac
from imdac.engine.learned import cache
from imdac.runtime import parallel, progress

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())

    def empty(name):
        monkeypatch.setenv("IMDAC_CACHE_DIR", str(tmp_path / name))
        cache.forget()

    return empty


@pytest.mark.slow
def test_partitioned_files_through_the_command(client, command, g_and_k, tmp_path, empty_cache):
    (tmp_path / "parts").mkdir()
    for index, part in enumerate(np.split(np.sort(g_and_k(9000)), 3)):
        pandas.DataFrame({"y": part}).to_parquet(tmp_path / "parts" / f"{index}.parquet")
    arguments = ["fit", tmp_path / "parts", "--model", "g-and-k", "--json", "--simulations", 100]
    empty_cache("alone")
    alone = command(*arguments)
    empty_cache("cluster")
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    code, output, _ = command(*arguments, "--scheduler", client.scheduler.address)
    assert (code, output.replace(f" --scheduler {client.scheduler.address}", "")) == alone[:2]  # a warning quotes it
    assert alone[0] == 0
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(after[worker] > before[worker] for worker in before)


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_changes_nothing(client, empty_cache, monkeypatch):
    settings = {"blocks": [30, 30], "replicates": 100, "simulations": 1000}
    empty_cache("alone")
    alone = imdac.coverage("g-and-k", 1, **settings)
    victims = []

    def kill(display, label, share):
        if label == "Calibrating" and 0.2 < share < 0.5 and not victims:
            victims.append(next(iter(client.run(os.getpid).values())))
            os.kill(victims[0], signal.SIGKILL)

    empty_cache("cluster")
    monkeypatch.setattr(progress.Progress, "show", kill)
    spread = imdac.coverage("g-and-k", 1, client=client, **settings)
    assert victims
    assert spread.table.equals(alone.table)


@pytest.mark.slow
def test_a_regression_on_partitions_survives_a_killed_worker(client, command, tmp_path, monkeypatch):
    rng, victims = np.random.default_rng(0), []
    for index, x in enumerate(rng.normal(size=(12, 500))):
        pandas.DataFrame({"x": x, "y": rng.poisson(np.exp(x / 2))}).to_parquet(tmp_path / f"{index}.parquet")
    alone = imdac.fit(tmp_path, "poisson", formula="y ~ x")
    arguments = ["--model", "poisson", "--formula", "y ~ x", "--scheduler", client.scheduler.address]
    assert str(alone) in command("fit", tmp_path, *arguments)[1]

    def kill(display, label, share):
        if label == "Summarising" and share < 0.5 and not victims:
            victims.append(next(iter(client.run(os.getpid).values())))
            os.kill(victims[0], signal.SIGKILL)

    monkeypatch.setattr(progress.Progress, "show", kill)
    assert imdac.fit(tmp_path, "poisson", formula="y ~ x", client=client).to_frame().equals(alone.to_frame())
    assert victims
    client.wait_for_workers(2)


def test_a_constrained_series_with_gaps_is_calibrated_alike_on_the_cluster(client, autoregression, empty_cache):
    def simulate(rng, theta, n):
        shocks = rng.normal(size=(len(theta), n + 1))
        return shocks[:, 1:] + theta * shocks[:, :-1]

    def moments(block):
        return block[1:] @ block[:-1] / len(block), len(block)

    model = imdac.Simulator("ma", simulate, {"a": (-1, 2)}, series=True, constraint=lambda p: p["a"] < 1)
    y = np.where(np.arange(80) % 9 == 4, np.nan, autoregression(80, 0.3))
    options = {"summaries": moments, "blocks": 2, "simulations": 200}
    alone = imdac.fit(y, model, **options).interval("a")
    empty_cache("cluster")
    assert imdac.fit(y, model, client=client, **options).interval("a") == alone


def test_many_fits_on_a_cluster_are_those_of_one_process(client, g_and_k):
    samples = {seed: g_and_k(50, seed=seed) for seed in range(3)}
    assert imdac.fit_many(samples, client=client).to_dict() == imdac.fit_many(samples).to_dict()


def test_a_worker_with_another_version_is_named(client, waiting_times):
    worker = next(iter(client.nthreads()))
    client.run(lambda: setattr(imdac, "__version__", "0.0.9"), workers=[worker])
    try:
        with pytest.raises(imdac.InputError, match=rf"{worker} has imdac 0\.0\.9"):
            imdac.fit(waiting_times, "exponential", client=client)
    finally:
        client.run(lambda: delattr(imdac, "__version__"), workers=[worker])


def test_unsafe_tasks_never_overlap_in_a_workers_threads_and_a_death_is_explained():
    def span():
        started = time.monotonic()
        time.sleep(0.05)
        return started, time.monotonic()

    options = {"n_workers": 1, "threads_per_worker": 4, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs={"allowed_failures": 0}) as cluster,
        distributed.Client(cluster, set_as_default=False) as threaded,
        parallel.using(threaded),
    ):
        assert (np.diff(np.ravel(sorted(parallel.run(span, [()] * 8, threads=False)))) >= 0).all()
        with pytest.raises(imdac.InputError, match="A worker died"):
            list(parallel.run(os._exit, [(1,)], threads=True))
