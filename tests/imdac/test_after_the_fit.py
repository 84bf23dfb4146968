"""What a researcher asks after a fit: which simulator, a check of their own, power, and sharing without the code."""

import json
import runpy
from dataclasses import fields

import numpy as np
import pytest
from scipy import stats

import imdac
from emulators.learning.recipe import Recipe
from imdac.cli import commands

RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
TINY = {
    "kind": "likelihood",
    "progress": False,
    "card": False,
    "width": 32,
    "depth": 2,
    "components": 4,
    "batch_size": 128,
}


def races(spread):
    """Return a simulator of a lognormal time and a choice of 0 or 1."""

    def simulate(rng, theta, n):
        size = (len(theta), n)
        return np.stack([rng.lognormal(theta[:, :1], spread, size), rng.random(size) < theta[:, 1:]], axis=-1)

    return imdac.Simulator(f"spread {spread}", simulate, {"m": (-1, 1), "p": (0.2, 0.8)})


NARROW, WIDE = races(0.4), races(0.5)
TRIALS = NARROW.function(np.random.default_rng(1), np.array([[0.2, 0.6]]), 400)[0]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("narrow")
    return folder, imdac.train(NARROW, steps=400, output=folder, **TINY)


def test_times_with_choices_are_ranked_by_aic_whatever_their_order(trained):
    wide = imdac.train(WIDE, steps=400, **TINY)
    table = imdac.compare(TRIALS, [wide, trained[1]])
    logs = np.log(TRIALS[:, 0])
    exact = 2 * np.sum(stats.norm.logpdf(logs, logs.mean(), 0.4) - stats.norm.logpdf(logs, logs.mean(), 0.5))
    assert table.index[0] == "spread 0.4"
    assert table.aic.diff().iloc[1] == pytest.approx(exact, abs=table.aic_error.sum())
    assert (
        "within the networks' own error"
        in imdac.compare(TRIALS, [trained[1], imdac.load_emulator(trained[0], NARROW)]).attrs["verdict"]
    )


def test_block_emulators_are_not_ranked_and_none_is_recommended(fixtures):
    model = runpy.run_path(str(fixtures / "v2" / "model.py"))["model"]
    emulators = [imdac.load_emulator(fixtures / "v2" / "checkpoint", model) for _ in range(2)]
    y = model.simulate(np.random.default_rng(0), model.space.standard_theta(model.space.box.mean(axis=0)[None]), 20)[0]
    table = imdac.compare(y, emulators)
    assert table.attrs["command"] is None
    assert "cannot be ranked" in table.attrs["verdict"]


def test_simulated_data_have_the_fits_covariates_and_groups():
    g = np.arange(60) % 6
    frame = {"x": X, "g": g, "y": 5 * X + 3 * np.sin(g) + RNG.normal(size=60)}
    fit = imdac.fit(frame, "normal", formula="y ~ x + (1 | g)", simulations=40)
    (_, slope, sigma, spread), data = fit.estimate.values(), fit.simulate(4000, seed=1)
    assert np.polyfit(X, data.mean(axis=0), 1)[0] == pytest.approx(slope, abs=0.05)
    assert np.cov(data[:, [0, 1, 6]].T)[0] == pytest.approx([sigma**2 + spread**2, 0, spread**2], abs=0.1 * spread**2)
    assert np.array_equal(fit.simulate(2, seed=1), fit.simulate(2, seed=1))


def test_a_simulated_series_has_the_fits_gaps(autoregression):
    y = np.where(np.arange(200) % 4 == 1, np.nan, autoregression(200, 0.7))
    fit = imdac.fit(y, "normal", ar=1, simulations=40)
    correlations, rho = np.corrcoef(fit.simulate(4000)[:, :3].T), fit.estimate["rho"]
    assert [correlations[0, 1], correlations[1, 2]] == pytest.approx([rho**2, rho], abs=0.05)


def test_a_check_finds_what_the_estimate_hides_from_a_plain_bootstrap():
    y = np.random.default_rng(2).uniform(size=200)
    fit = imdac.fit(y, "normal", simulations=40)
    middle = lambda data: np.mean(np.abs(data - 0.5))  # noqa: E731
    assert fit.check(middle).pvalue <= 0.02 < 0.025 < np.mean([middle(each) >= middle(y) for each in fit.simulate(999)])
    assert len(fit.check(middle).plot().axes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [np.var, np.max])
def test_a_checks_pvalue_is_uniform_under_the_model(statistic):
    samples = np.random.default_rng(3).normal(size=(100, 15))
    pvalues = [imdac.fit(y, "normal", simulations=40).check(statistic, seed=i).pvalue for i, y in enumerate(samples)]
    assert stats.kstest(np.array(pvalues) - 0.005, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("statistic", "cause"),
    [
        (lambda y: 1 / 0, "<lambda> failed on the data: ZeroDivisionError"),
        (np.sort, "sort must return one finite"),
        (lambda y: np.nan, "finite"),
        (3, "takes a function"),
    ],
)
def test_a_bad_statistic_is_named(statistic, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.fit(X, "gaussian", sd=1).check(statistic)


@pytest.mark.parametrize("options", [{"formula": "y ~ 1"}, {"summaries": "mle"}])
def test_a_simulators_own_check_sets_the_status(options):
    def simulate(rng, theta, n):
        return rng.normal(theta, 1, (len(theta), n))

    def density(y, theta):
        return -((y - theta) ** 2) / 2

    checks = {"whole numbers": lambda y: np.mean(y == np.rint(y))}
    model = imdac.Simulator("own", simulate, {"m": (-3, 3)}, log_density=density, checks=checks)
    for y, status in ((X, "valid"), (np.r_[X[3:], -1, 0, 1], "not guaranteed")):
        fit = imdac.fit({"y": y} if "formula" in options else y, model, simulations=40, **options)
        assert (fit.status, bool(fit.checks["whole numbers"].warning)) == (status, status != "valid")


def test_power_is_that_of_the_t_test():
    study = imdac.coverage(
        "normal", {"mu": 0.7, "sigma": 1}, n=[8, 16], against={"mu": 0}, levels=[0.95], replicates=3000
    )
    found = study.table.query("method == 'valid' and target == 'mu'")
    critical, law = stats.t.ppf(0.975, found.n - 1), stats.nct(found.n - 1, 0.7 * np.sqrt(found.n))
    assert found.power.tolist() == pytest.approx(law.sf(critical).tolist(), abs=0.045)  # 3.5 of its errors
    assert study.plot().axes[0].get_xlabel() == "n"
    assert "power" not in imdac.coverage("exponential", {"rate": 1}, n=5, replicates=10).table


def test_the_command_gives_the_power_of_the_z_test(command):
    flags = "--model", "gaussian", "--sd", 1, "--at", "mu=0.5", "--against", "mu=0", "--n", 25, "--level", 0.95
    row = json.loads(command("coverage", *flags, "--replicates", 4000, "--json")[1])["table"][0]
    assert row["power"] == pytest.approx(stats.norm.sf(1.96 - 2.5), abs=0.03)


def test_a_saved_fit_opens_without_its_simulator(trained, tmp_path):
    fit = imdac.fit(TRIALS[:100], trained[1], simulations=40)
    fit.save(tmp_path / "fit.json")
    again = imdac.load(tmp_path / "fit.json")
    assert str(again) == str(fit)
    assert again.contour("m", [0.1, 0.2]) == pytest.approx(fit.contour("m", [0.1, 0.2]))
    again.report(tmp_path / "report.html")
    again.save(tmp_path / "again.json")
    assert str(imdac.load(tmp_path / "again.json", model=trained[1])) == str(fit)
    for question in (again.simulate, lambda: again.derive(lambda p: p["m"] * p["p"]).interval()):
        with pytest.raises(imdac.InputError, match="needs your own model"):
            question()


def test_a_likelihood_alone_fits_approximately_and_says_why(trained, tmp_path):
    alone = imdac.load_emulator(trained[0])
    assert alone.log_density(TRIALS[:3], m=0, p=0.5) == pytest.approx(trained[1].log_density(TRIALS[:3], m=0, p=0.5))
    fit = imdac.fit(TRIALS, alone)
    assert fit.status == "approximate"
    assert "against the network" in str(fit)
    exact = stats.norm.interval(0.95, np.log(TRIALS[:, 0]).mean(), 0.4 / np.sqrt(400))
    assert fit.interval("m") == pytest.approx(exact, abs=0.25 * np.ptp(exact))
    fit.save(tmp_path / "fit.json")
    assert imdac.load(tmp_path / "fit.json").status == "approximate"
    assert fit.plot(kind="data").axes[1].get_title().startswith("category 1")


def test_a_block_emulator_alone_summarises_and_says_that_a_fit_needs_more(fixtures):
    model = runpy.run_path(str(fixtures / "v2" / "model.py"))["model"]
    alone, whole = (imdac.load_emulator(fixtures / "v2" / "checkpoint", each) for each in (None, model))
    y = model.simulate(np.random.default_rng(0), model.space.standard_theta(model.space.box.mean(axis=0)[None]), 20)[0]
    assert np.array_equal(alone.moments(y)[1], whole.moments(y)[1])
    assert alone.draws(y, 5).keys() == whole.draws(y, 5).keys()
    with pytest.raises(imdac.InputError, match="needs your own model"):
        imdac.fit(y, alone)


def test_the_log_has_the_loss_the_rate_and_the_speed(trained):
    last = json.loads((trained[0] / "training.jsonl").read_text().splitlines()[-1])
    assert 0 < last["learning_rate"] < 0.01 < last["simulations_per_second"]
    assert last["training_loss"] == pytest.approx(last["held_out_loss"], abs=1)


def test_every_setting_of_a_recipe_is_a_flag():
    flags = set(commands.train.__annotations__) | {"options"}
    assert {each.name for each in fields(Recipe)} <= flags


@pytest.mark.slow
def test_inspect_sets_checkpoints_side_by_side(command, fixtures, tmp_path):
    flags = "--kind", "likelihood", "--steps", 30, "--depth", 1, "--batch-size", 32, "--block-sizes", "20,40"
    (model := tmp_path / "own.py").write_text(
        "import imdac\nmodel = imdac.Simulator('n', lambda rng, t, n: rng.normal(t, 1, (len(t), n)), {'m': (0, 2)})\n"
    )
    for width in (4, 8):
        assert (
            command("train", "--model", f"{model}:model", *flags, "--width", width, "-o", tmp_path / str(width))[0] == 0
        )
    folders = tmp_path / "4", tmp_path / "8"
    found = json.loads(
        command("inspect", *folders, "--model", f"{model}:model", "--n", 20, "--replicates", 1, "--json")[1]
    )
    first, second = found["checkpoints"].values()
    assert (first["settings"], second["settings"], first["device"]) == ({"width": 4}, {"width": 8}, "1 x cpu")
    assert max(first["held_out_score"], second["held_out_score"]) < -stats.norm.entropy() + 0.02
    assert "need the simulator" in command("inspect", *folders)[1]


def test_a_missing_entry_of_a_vector_is_explained(trained):
    holed = TRIALS[:80].copy()
    holed[2, 1] = np.nan
    assert "first entry 2 of vector 3" in imdac.fit(holed, trained[1], simulations=40).warnings[0]
    with pytest.raises(imdac.InputError, match=r"none is left.*\(1 \| subject\)"):
        imdac.fit(holed * [1, np.nan], trained[1])


def test_a_simulator_of_a_grid_is_told_to_flatten_it_and_not_to_set_the_n_that_it_has():
    grid = imdac.Simulator(
        "grid", lambda rng, theta, n: rng.normal(theta[..., None], 1, (len(theta), 4, 4)), {"m": (0, 1)}
    )
    with pytest.raises(imdac.InputError, match=r"flatten each into one vector\.$"):
        imdac.train(grid, n=1, steps=1)
