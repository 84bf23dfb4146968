"""Emulated likelihoods: tiny ones that train in seconds, and the shipped one for the stable law."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import imdac

TINY = {"kind": "likelihood", "width": 24, "depth": 1, "components": 4, "batch_size": 64, "progress": False}


def poisson(rng, theta, n):
    return rng.poisson(theta, (len(theta), n))


def floored(rng, theta, n):
    return np.maximum(rng.normal(theta, 1, (len(theta), n)), 0)


def timed_choice(rng, theta, n):
    size = (len(theta), n)
    return np.stack([rng.exponential(1 / theta[:, :1], size), rng.random(size) < theta[:, 1:]], axis=-1)


COUNTS = imdac.Simulator("counts", poisson, {"rate": imdac.Range(1, 20, "log")})
FLOORED = imdac.Simulator("floored", floored, {"m": (-1, 2)})
CHOICES = imdac.Simulator("choices", timed_choice, {"rate": (0.5, 3), "chance": (0.2, 0.8)})


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    return folder, imdac.train(COUNTS, steps=600, output=folder, **TINY)


def test_a_counts_emulated_probabilities_are_poissons(counts):
    y = np.arange(60)
    chances = np.exp(counts[1].log_density(y, rate=6))
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    assert chances == pytest.approx(stats.poisson.pmf(y, 6), abs=0.006)
    assert counts[1].log_density(2.5, rate=6) == -np.inf
    assert (counts[0] / "quality.png").read_bytes().startswith(b"\x89PNG")


def test_a_regression_on_it_is_near_the_exact_one_and_survives_saving(counts, tmp_path):
    x = np.linspace(-1, 1, 150)
    frame = {"y": np.random.default_rng(0).poisson(np.exp(1.5 + 0.6 * x)), "x": x}
    fit = imdac.fit(frame, imdac.load_emulator(counts[0], COUNTS), formula="y ~ x", simulations=40)
    exact = imdac.fit(frame, imdac.Family(stats.poisson, mu=(1, 20)), formula="y ~ x", simulations=40)
    assert fit.interval("rate_x") == pytest.approx(exact.interval("mu_x"), abs=0.04)  # a standard error is 0.065
    fit.save(tmp_path / "fit.json")
    for again in (imdac.load(tmp_path / "fit.json", model=counts[1]), pickle.loads(pickle.dumps(fit))):
        assert again.interval("rate_x") == pytest.approx(fit.interval("rate_x"))


def test_a_point_mass_gets_its_chance_under_a_cap():
    emulator = imdac.train(FLOORED, simulations=300_000, steps=500, **TINY)
    assert np.exp(emulator.log_density([0, 1], m=0.3)) == pytest.approx(
        [stats.norm.cdf(-0.3), stats.norm.pdf(0.7)], abs=0.02
    )


@pytest.mark.slow
def test_a_number_with_a_category_takes_formulas_groups_and_a_report(tmp_path):
    emulator, rng = imdac.train(CHOICES, steps=500, card=False, **TINY), np.random.default_rng(0)
    assert emulator.log_density([0.7, 1], rate=2, chance=0.3) == pytest.approx(np.log(0.3 * 2) - 1.4, abs=0.1)
    y = timed_choice(rng, np.array([[1.5, 0.5]]), 200)[0]
    frame = {"t": y[:, 0], "choice": y[:, 1], "x": rng.normal(size=200), "who": np.repeat([1, 2], 100)}
    fits = imdac.fit_many(frame, emulator, by="who", formula="t + choice ~ x", simulations=40)
    assert [label.get_text()[0] for label in fits.plot().axes[0].get_yticklabels()] == ["1", "2"]
    fits[1].report(tmp_path / "report.html")
    assert "t + choice ~ x" in (tmp_path / "report.html").read_text()


def test_a_poor_emulator_is_said_to_be_poor():
    with pytest.warns(imdac.FitWarning, match="poor"):
        imdac.train(COUNTS, steps=8, **TINY)


@pytest.mark.parametrize(
    "model",
    [
        imdac.Simulator(
            "pairs", lambda rng, theta, n: rng.normal(theta[..., None], 1, (len(theta), n, 2)), {"m": (0, 1)}
        ),
        "stable-sv",
    ],
)
def test_vectors_and_series_are_sent_to_the_block_kind(model):
    with pytest.raises(imdac.InputError, match='kind="block"'):
        imdac.train(model, steps=5, **TINY)


@pytest.mark.parametrize(("alpha", "beta"), [(1.5, 0.3), (0.8, -0.5), (1.9, 0.9)])
def test_the_shipped_stable_density_is_scipys(alpha, beta):
    law = stats.levy_stable(alpha, beta, 2, 3)
    y = law.ppf([0.02, 0.3, 0.5, 0.8, 0.98])
    ours = imdac.load_emulator("stable", kind="likelihood").log_density(y, mu=2, c=3, beta=beta, alpha=alpha)
    assert ours == pytest.approx(law.logpdf(y), abs=0.05)


def test_a_stable_regression_reports_s1_and_has_its_mean_there():
    x = np.linspace(0, 1, 300)
    frame = {"y": 2 * x + stats.levy_stable.rvs(1.6, 0.8, size=300, random_state=0), "x": x}
    fit = imdac.fit(frame, "stable", formula="y ~ x", alpha=1.6, simulations=40)
    assert fit.interval("mu_x")[0] < 2 < fit.interval("mu_x")[1]
    assert fit.mean(at={"x": 0}).estimate == pytest.approx(fit.estimate["mu_Intercept"])


def test_a_version_3_checkpoint_and_a_fit_with_zeros_open(fixtures):
    folder = fixtures / "v6"
    expected = json.loads((folder / "expected.json").read_text())
    assert imdac.load_emulator(folder / "counts", COUNTS).log_density([2, 9], rate=6) == pytest.approx(
        expected["counts"], abs=1e-3
    )
    for name in ("zeros", "censored"):
        fit = imdac.load(folder / f"{name}-fit.json")
        assert fit.mean(at={"x": 0.5}).interval() == pytest.approx(expected[name], rel=1e-3)


def test_a_fit_from_an_emulator_that_its_card_calls_poor_says_so(tmp_path):
    emulator = imdac.train(COUNTS, steps=5, output=tmp_path, **TINY)
    y = np.random.default_rng(0).poisson(6, 50)
    for each in (emulator, imdac.load_emulator(tmp_path, COUNTS)):
        assert any("is poor" in warning for warning in imdac.fit(y, each, simulations=40).warnings)
