"""The default calibration: its sets, and its coverage."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators.models.feature import Feature
from emulators.summarizers.layout import Layout
from imdac.engine.learned import simulation
from imdac.engine.options import Options
from imdac.engine.ranking import level_sets
from imdac.engine.ranking.targets import Profile
from imdac.studies.search import Auditor


@given(st.floats(-2, 2), st.lists(st.floats(0, 3), min_size=5, max_size=5))
def test_sets_between_knots_match_a_fine_grid(centre, reach):
    knots, grid = np.linspace(-1, 1, 5), np.linspace(-1, 1, 401)
    parts = level_sets.merged(level_sets._between_knots(np.array([centre]), np.array([reach]), knots[None], (-1, 1))[0])
    slack = np.interp(grid, knots, reach) - np.abs(grid - centre)
    inside = np.array([any(low <= x <= high for low, high in parts) for x in grid])
    assert np.array_equal(inside[np.abs(slack) > 1e-9], slack[np.abs(slack) > 1e-9] > 0)


@given(st.sampled_from(["mu", "sigma", "g", "k"]), st.floats(0.05, 0.995))
def test_the_contour_at_an_intervals_ends_is_one_less_the_level(fit, name, level):
    assert fit.contour(name, fit.interval(name, level)) == pytest.approx(1 - level, abs=1e-6)


def test_the_learned_null_agrees_with_fresh_simulation(fit, g_and_k):
    fresh = imdac.fit(g_and_k(200), blocks=4, calibration="fresh", simulations=2000)
    shifts = np.array([[0, 0, 0.4, 0.05], [0.08, -0.1, -0.3, 0.1], [-0.1, 0.2, 0.5, -0.1], [0.1, 0.3, 0, -0.17]])
    points = {name: value + shift for (name, value), shift in zip(fit.estimate.items(), shifts.T)}
    reference, ours = fresh.joint_contour(points), fit.joint_contour(points)
    error = np.sqrt(reference * (1 - reference) * (2 / 2000))  # the null is allowed as much error as the reference
    assert np.all((-3 * error < ours - reference) & (ours - reference < 5 * error))
    assert fit.contour("g", points["g"][:1]) > fresh.contour("g", points["g"][:1]) - 3 * 0.5 / np.sqrt(2000)


@pytest.mark.slow
def test_g_and_k_is_valid_and_short():
    assert imdac.coverage("g-and-k", 12, blocks=[50] * 4, replicates=500).undercovered().empty
    study = imdac.coverage("g-and-k", {"mu": 3, "sigma": 1, "g": 2, "k": 0.5}, blocks=[50] * 4, levels=[0.9])
    ratios = study.table.query("method == 'valid'").length.dropna() / [0.297, 0.605, 1.25, 0.331]
    assert ratios.max() < 1.05
    assert stats.gmean(ratios) < 1


def test_the_study_finds_that_one_anchor_is_not_valid():
    truth, settings = {"mu": 0, "sigma": 1, "g": 5, "k": 3}, {"blocks": [25] * 4, "replicates": 150, "levels": [0.9]}
    study = imdac.coverage("g-and-k", truth, ranking="weighted", calibration="anchor", simulations=99, **settings)
    assert "g" in set(study.undercovered().target)


@pytest.mark.parametrize("options", [{"alpha": 0.8}, {"alpha": 1.0}, {"alpha": 2.0}])
def test_stable_is_valid_in_any_units(options):
    points = [{"mu": 5, "c": c, "beta": beta} for c, beta in ((1e-4, 1), (1, -0.3), (300, 0.8))]
    assert (
        imdac.coverage("stable", points, blocks=[23, 40], replicates=500, simulations=1000, **options)
        .undercovered()
        .empty
    )


def test_stable_with_alpha_unknown_is_valid_across_the_jump():
    points = [{"mu": 0, "c": 2, "beta": 0.7, "alpha": alpha} for alpha in (0.6, 0.97, 1, 1.5, 2)]
    assert imdac.coverage("stable", points, blocks=[100], replicates=500, simulations=300).undercovered().empty


@pytest.mark.slow
def test_many_blocks_lose_their_bias():
    truth = {"mu": 3, "sigma": 1, "g": 2, "k": 0.5}
    study = imdac.coverage("g-and-k", truth, blocks=[50] * 200, replicates=200, levels=[0.5, 0.9], simulations=400)
    lengths = study.table.query("method == 'valid' and level == 0.9").length.dropna()
    assert study.undercovered().empty
    assert not study.undercovered("large-n").empty
    assert (lengths / (np.array([0.263, 0.527, 0.735, 0.299]) * np.sqrt(200 / 10_000))).max() < 1.8


@pytest.mark.parametrize(
    "options", [{}, {"model": "stable"}, {"model": "stable", "alpha": 0.9, "blocks": [70, 80, 87]}]
)
def test_a_first_fit_of_a_shipped_model_learns_no_null(g_and_k, monkeypatch, options):
    monkeypatch.delattr(simulation.Pipeline, "simulate")
    fit = imdac.fit(g_and_k(237), seed=11, **options)
    assert np.isfinite(fit.interval(list(fit.estimate)[1])).all()


def poisson(rng, theta, n):
    return rng.poisson(theta, (len(theta), n))


def mean_count(block):
    return block.mean(), len(block) / block.mean()


RARE = imdac.Simulator("rare", poisson, {"rate": (0.01, 50)})


@pytest.mark.slow
def test_rare_counts_are_covered_and_no_longer_than_garwoods():
    rates, totals = np.array([0.02, 0.047, 0.1, 0.3]), np.arange(60)
    garwood = (stats.gamma.ppf(0.95, totals + 1) - np.nan_to_num(stats.gamma.ppf(0.05, totals))) / 50
    lengths = []
    for seed in range(3):  # one null's lengths vary by 3% with its seed
        truths = [{"rate": rate} for rate in rates]
        study = imdac.coverage(RARE, truths, n=50, levels=[0.9], summaries=mean_count, seed=seed)
        valid = study.table.query("method == 'valid'")
        assert (valid.coverage > 0.88 - 3 * 0.3 / np.sqrt(1000)).all()
        lengths.append(valid.length)
    assert (np.mean(lengths, axis=0) < 1.15 * stats.poisson.pmf(totals, 50 * rates[:, None]) @ garwood).all()


def test_all_zero_counts_give_an_interval_from_the_bottom_of_the_range():
    low, high = imdac.fit(np.zeros(50), RARE, summaries=mean_count).interval("rate", 0.9)
    assert low == 0.01
    assert -np.log(0.1) / 50 * 0.8 < high < -np.log(0.05) / 50 * 1.6  # around the exact one- and two-sided limits


def test_a_ratio_with_its_denominator_near_zero_is_covered():
    shipped, count = imdac.load_emulator("g-and-k"), 3000
    emulator = imdac.Emulator(shipped.model, shipped.weights, shipped.manifest)  # no stored null, so boxes are shared
    ratio = Profile(shipped.model.space, [Feature("", lambda t: t[..., 2] / t[..., 3])], "g / k", linearize=False)
    auditor = Auditor(emulator, Layout(np.array([60])), Options(simulations=300), 0.9, {"g / k": ratio})
    coverage = auditor.measure(np.array([[0, 0, 1, 0.02]]), count, 0).coverage.item()
    assert 0.9 - 3 * 0.3 / np.sqrt(count) < coverage < 0.96


@pytest.mark.parametrize(
    ("options", "null", "combiner", "simulations"),
    [
        ({}, "learned in training", "the summariser's own", 3_500_098),
        ({"ranking": "weighted", "simulations": 40}, "learned around the data", "weighted mean", 2000),
        ({"model": "gaussian"}, "Monte Carlo", "the summariser's own", 200_000),
        ({"calibration": "anchor", "simulations": 99}, "anchor", "the summariser's own", 99),
    ],
)
def test_a_fit_records_how_it_was_calibrated(g_and_k, tmp_path, options, null, combiner, simulations):
    fit = imdac.fit(g_and_k(60), **options)
    fit.save(tmp_path / "fit.json")
    assert fit.calibration[:3] == (null, combiner, simulations)
    assert (fit.calibration.margin > 0) == null.startswith("learned")
    assert imdac.load(tmp_path / "fit.json").calibration == fit.calibration
    assert fit.to_dict()["calibration"] == fit.calibration._asdict()
