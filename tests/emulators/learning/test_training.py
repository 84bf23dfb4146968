"""Training, on networks small enough to take seconds."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import imdac
from emulators.learning import run_state
from imdac.engine.learned import simulation

pytestmark = pytest.mark.slow  # nearly all of them train a network

TINY = {"batch_size": 64, "width": 24, "depth": 1, "coupling_layers": 1, "flow_widths": (8,), "combiner_width": 16}
TINY |= {"block_sizes": (10, 24), "progress": False, "card": False}


def poisson(rng, theta, n):
    return rng.poisson(theta, size=(len(theta), n))


COUNTS = imdac.Simulator("poisson", poisson, {"rate": (1, 20)})


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    return folder, imdac.train(
        COUNTS, steps=800, combiner_steps=256, null_simulations=80_000, output=folder, **TINY | {"card": True}
    )


def test_one_discrete_parameter_is_learned_nearly_to_the_bound(trained):
    study = imdac.coverage(trained[1], [{"rate": 1}, {"rate": 8}], blocks=[20] * 3, replicates=500)
    length = study.table.query("method == 'valid' and point == 1 and level == 0.9").length.item()
    assert study.undercovered().empty
    assert length < 1.25 * 2 * 1.645 * np.sqrt(8 / 60)
    assert abs(trained[1].draws([8] * 10 + [6, 10] * 5)["rate"].mean() - 8) < 0.7


def test_training_leaves_a_log_and_a_quality_card(trained):
    log = [json.loads(line) for line in (trained[0] / "training.jsonl").read_text().splitlines()]
    scores = [entry["held_out_loss"] for entry in log if entry["stage"] == "emulator"]
    assert scores[-1] < scores[0] - 1
    assert json.loads((trained[0] / "quality.json").read_text())["parameters"]["rate"]["rank_correlation"] > 0.95
    assert json.loads((trained[0] / "quality.json").read_text())["audit"]["lowest"] > 0.88 - 3 * 0.3 / np.sqrt(2500)
    assert (trained[0] / "quality.png").read_bytes().startswith(b"\x89PNG")
    assert not (trained[0] / run_state.FILE).exists()


def test_a_loaded_checkpoint_fits_from_its_own_null(trained, monkeypatch):
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    y = [14, 11, 13, 12] * 9
    assert imdac.fit(y, imdac.load_emulator(trained[0], COUNTS)).interval("rate") == imdac.fit(y, trained[1]).interval(
        "rate"
    )


def test_a_scale_that_spans_ten_decades_is_resolved_at_both_ends():
    model = imdac.Simulator(
        "sizes", lambda rng, theta, n: theta * rng.lognormal(size=(len(theta), n)), {"m": (1e-5, 1e5)}
    )
    emulator = imdac.train(model, steps=100, combiner_steps=0, **TINY)
    for scale in (3e-5, 3e4):
        blocks = scale * np.random.default_rng(0).lognormal(size=(200, 20))
        errors = np.log([emulator.moments(block)[0].item() / scale for block in blocks])
        assert np.sqrt(np.mean(errors**2)) < 1.3 / np.sqrt(20)


def test_a_block_checkpoint_fits_only_with_its_own_simulator(trained):
    assert imdac.load_emulator(trained[0], COUNTS).identity == trained[1].identity
    with pytest.raises(imdac.InputError, match="no code"):
        imdac.fit([3, 4] * 8, imdac.load_emulator(trained[0]))
    with pytest.raises(imdac.InputError, match="other values from the same seed"):
        imdac.load_emulator(trained[0], imdac.Simulator("poisson", lambda *a: poisson(*a) + 1, {"rate": (1, 20)}))
    with pytest.raises(imdac.InputError, match="it has ranges"):
        imdac.load_emulator(trained[0], imdac.Simulator("poisson", poisson, {"rate": (1, 30)}))


def test_a_checkpoint_is_not_overwritten_unasked(trained):
    with pytest.raises(imdac.InputError, match="already holds a checkpoint"):
        imdac.train(COUNTS, steps=1, output=trained[0], **TINY)
    with pytest.raises(imdac.InputError, match="no unfinished run"):
        imdac.train(COUNTS, output=trained[0], resume=True)


def test_an_absent_device_is_named():
    with pytest.raises(imdac.InputError, match=r"no device 'cpu:7'.*JAX sees"):
        imdac.train("g-and-k", steps=1, device="cpu:7")


def test_a_diverging_run_stops_and_keeps_its_best_weights(tmp_path):
    with pytest.raises(imdac.TrainingError, match=r"best weights.*not finite"):
        imdac.train(COUNTS, steps=300, learning_rate=1e30, output=tmp_path, **TINY)
    assert np.isfinite(imdac.load_emulator(tmp_path / "best", COUNTS).moments([3, 4] * 8)[0]).all()


def test_jax_simulator_of_vectors_with_covariates():
    import jax

    x = np.linspace(-1, 1, 40)

    def simulate(key, theta, n, covariates):
        noise = jax.random.normal(key, (len(theta), n, 2))
        return noise + theta[:, None, :] * covariates

    model = imdac.Simulator("pair", simulate, {"a": (-3, 3), "b": (-3, 3)}, covariates=x)
    emulator = imdac.train(model, steps=400, combiner_steps=0, **TINY | {"block_sizes": (20, 20)})
    y = np.random.default_rng(0).normal(size=(40, 2)) + np.outer(x, [2, -1])
    fit = imdac.fit(y, emulator, simulations=100)
    slopes, error = x @ y / (x @ x), 1 / np.sqrt(x @ x)
    assert np.abs(np.array(list(fit.estimate.values())) - slopes).max() < 1.5 * error
    assert np.diff(fit.interval("a", 0.9)) < 1.6 * 2 * 1.645 * error


SCRIPT = """
import sys, imdac, emulators.learning.loop
emulators.learning.loop.SAVE_SECONDS = 0.05
imdac.train("g-and-k", steps=400, combiner_steps=20, seed=3, output=sys.argv[1], **{settings})
"""


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    whole = imdac.train("g-and-k", steps=400, combiner_steps=20, seed=3, **TINY)
    child = subprocess.Popen([sys.executable, "-c", SCRIPT.format(settings=TINY), tmp_path])
    while not ((tmp_path / run_state.FILE).exists() and run_state.RunState.load(tmp_path).step > 30):
        assert child.poll() is None
        time.sleep(0.02)
    child.send_signal(signal.SIGKILL)
    child.wait()
    assert 0 < run_state.RunState.load(tmp_path).step < 400
    with pytest.raises(imdac.InputError, match="another seed"):
        imdac.train(output=tmp_path, resume=True, seed=4)
    resumed = imdac.train(output=tmp_path, resume=True, progress=False, card=False)
    assert resumed.manifest["checksum"] == whole.manifest["checksum"]


SHARDED = """
import json, jax, numpy as np, imdac
from emulators import families
from functools import partial
from emulators.learning import batches, devices, recipe, sources
for name in ("stable", "spline-g-and-k"):
    model, plan = families.build(name, {{}}), recipe.Recipe(steps=1, batch_size=256, block_sizes=(30, 30))
    source = partial(sources.simulated, model)
    fixed = batches.measure_inputs(model, plan, source)
    there, here = (batches.batches(model, plan, source, fixed, devices.Devices(kind))(0) for kind in ("cpu", "cpu:0"))
    points = there["groups"][0][0]
    assert [shard.data.shape[0] for shard in points.addressable_shards] == [128, 128]
    first, second = (np.concatenate(batch["targets"]) for batch in (there, here))
    assert np.abs(np.log(np.abs(first).mean(axis=0) / np.abs(second).mean(axis=0))).max() < 0.5
imdac.train("g-and-k", steps=150, combiner_steps=0, device="cpu", output={folder!r}, **{settings})
"""


def test_batches_shard_over_two_devices(tmp_path):
    script = SHARDED.format(folder=str(tmp_path), settings=TINY | {"block_sizes": (20, 20)})
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    log = [json.loads(line)["held_out_loss"] for line in (tmp_path / "training.jsonl").read_text().splitlines()]
    assert log[-1] < log[0] - 2


def test_a_budget_that_compilation_uses_up_still_buys_steps(tmp_path):
    imdac.train(COUNTS, minutes=0.04, combiner_steps=0, output=tmp_path, **TINY)
    assert json.loads((tmp_path / "training.jsonl").read_text().splitlines()[-1])["step"] > 2
