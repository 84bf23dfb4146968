"""The shipped checkpoints, and the checkpoint format."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import imdac
from emulators.learning.recipe import Recipe, make_recipe

ROOT = Path(__file__).parents[3]
EVERY = sorted(path.parent.name for path in ROOT.glob("checkpoints/*/manifest.json"))
SHIPPED = [name for name in EVERY if not name.endswith("-likelihood")]


def simulated(emulator, size, count):
    model, rng = emulator.model, np.random.default_rng(4)
    theta = model.space.standard_theta(model.training_settings(rng, count)[:, : len(model.space.ranges)])
    theta[:, :2] = rng.uniform(-2, 2, (count, 2))
    covariates = model.training_covariates(rng, [size])[0]
    return theta, model.simulate(rng, theta, size, covariates), covariates


@pytest.mark.parametrize("name", EVERY)
def test_checkpoint_is_small_and_from_its_recipe(name):
    folder = ROOT / "checkpoints" / name
    recipe = make_recipe(tomllib.loads((ROOT / "training" / f"{name}.toml").read_text()))
    assert Recipe(**imdac.load_emulator(folder).manifest["recipe"]) == recipe
    null = getattr(imdac.load_emulator(folder), "null", None)
    assert (null.simulations if null else 0) == pytest.approx(recipe.null_simulations or 0, rel=0.01)
    assert sum(path.stat().st_size for path in folder.iterdir()) < 5e6


@pytest.mark.parametrize("path", sorted(ROOT.glob("training/*.toml")), ids=lambda path: path.stem)
def test_every_recipe_is_valid(path):
    assert make_recipe(tomllib.loads(path.read_text())).steps > 0


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize("end", [0, 1])
def test_each_parameter_is_recovered_with_an_honest_spread(name, end):
    emulator = imdac.load_emulator(ROOT / "checkpoints" / name)
    theta, blocks, covariates = simulated(emulator, emulator.block_sizes[end], 2000)
    estimate, information = emulator.summarize(blocks, covariates)
    errors = (estimate - theta) / np.sqrt(np.diagonal(np.linalg.inv(information), axis1=1, axis2=2))
    assert np.abs(errors.mean(axis=0)).max() < 0.15
    assert np.abs(errors.std(axis=0) - 1).max() < 0.2
    if end:
        assert min(np.corrcoef(*pair)[0, 1] for pair in zip(estimate[:, 1:].T, theta[:, 1:].T)) > 0.6
        assert np.median(np.abs(estimate - theta)[:, 0]) < 0.2 * theta[:, 0].std()


@pytest.mark.parametrize("name", SHIPPED)
def test_draws_agree_with_the_moment_head(name):
    emulator = imdac.load_emulator(ROOT / "checkpoints" / name)
    _, blocks, covariates = simulated(emulator, 80, 40)
    (mean, information), (drawn_mean, drawn) = (
        each.summarize(blocks, covariates) for each in (emulator, emulator.with_summaries("draws"))
    )
    covariance = np.linalg.inv(information)
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    gap = (np.linalg.inv(drawn) - covariance) / (spread[:, :, None] * spread[:, None])
    assert 0 < np.median(np.abs(drawn_mean - mean) / spread, axis=0).max() < 0.15
    assert np.median(np.abs(gap), axis=0).max() < 0.2


@pytest.mark.parametrize("name", ["g-and-k", "stable"])
def test_the_numpy_flow_agrees_with_bayesflows(name):
    from emulators.networks import flow, network, trained_flow

    emulator, rng = imdac.load_emulator(ROOT / "checkpoints" / name), np.random.default_rng(0)
    weights, recipe, p = emulator.weights, emulator.manifest["recipe"], emulator.model.space.n_parameters
    theirs, ours, summary = (
        flow.build_flow(p, recipe),
        trained_flow.TrainedFlow(weights, recipe),
        network.group(weights, "summary"),
    )
    state = (
        flow.in_order(network.group(weights, "flow")),
        flow.fixed_state(theirs, network.group(weights, "flow_fixed")),
    )
    hidden, z = (
        rng.normal(0, spread, (50, k)).astype("float32")
        for spread, k in ((0.3, len(summary["summaries.kernel"])), (1, p))
    )
    given = network.dense(summary, "summaries", hidden)
    drawn = np.asarray(theirs.stateless_call(*state, z, conditions=given, inverse=True)[0])
    density = np.asarray(theirs.stateless_call(*state, z, conditions=given, density=True)[0][1])
    assert ours.sample(hidden, z[:, None])[:, 0] == pytest.approx(drawn, rel=1e-3, abs=1e-4)
    assert ours.log_density(hidden, z) == pytest.approx(density, rel=1e-3, abs=1e-4)


def test_users_get_seeded_draws(g_and_k):
    emulator, block = imdac.load_emulator("g-and-k"), g_and_k(100, sigma=1000)
    draws, (mean, covariance) = emulator.draws(block, 4000), emulator.moments(block)
    working = np.array([draws["mu"], np.log(draws["sigma"]), draws["g"], draws["k"]])
    assert np.abs((working.mean(axis=1) - mean) / np.sqrt(np.diag(covariance))).max() < 0.25
    assert np.array_equal(draws["g"], emulator.draws(block, 4000)["g"])
    with pytest.raises(imdac.InputError, match="from 20 to 250"):
        emulator.draws(block[:10])


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(ROOT / "checkpoints" / "g-and-k", tmp_path / "copy")


def edit_manifest(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda folder: next(folder.glob("*.safetensors")).write_bytes(b"x"), "do not match their checksum"),
        (lambda folder: next(folder.glob("*.safetensors")).unlink(), "damaged"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "not valid JSON"),
        (lambda folder: (folder / "manifest.json").unlink(), "not a checkpoint"),
        (lambda folder: edit_manifest(folder, lambda m: m.update(version=99)), "newer.*Upgrade"),
        (lambda folder: edit_manifest(folder, lambda m: m.pop("probe")), "damaged"),
        (lambda folder: edit_manifest(folder, lambda m: m["probe"]["output"].reverse()), "probe input"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused(copy, damage, cause):
    damage(copy)
    with pytest.raises(imdac.InputError, match=cause):
        imdac.load_emulator(copy)
