"""The default calibration: its tables, its sets, and its coverage."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac
from imdac.engine import level_sets, null_tables
from imdac.engine.design import Design


@pytest.mark.parametrize("d", [1, 2, 5, 12])
def test_tables_bound_a_known_null_law_closely(d):
    design, rng = Design.over(np.array([[0.0] * d, [1.0] * d]), fine=True), np.random.default_rng(d)
    scale = np.exp(0.4 * design.nodes[:, 0] + 0.3 * design.nodes[:, -1] ** 2)
    distances = np.abs(rng.normal(size=(len(scale), 1, 2000))) * scale[:, None, None]
    table = null_tables.tabulate(design, null_tables.node_quantiles(distances), -np.inf, 200)
    bound = table["grid"][design.indices[:, -2] if d > 1 else 0, design.indices[:, -1], 0]
    for effect, index in zip(table["main"], design.indices.T):
        bound = bound * effect[index, 0]
    bound = bound * null_tables.peak_factor(table, design, design.nodes, design.nodes)[:, 0]
    tails = null_tables.tail_grid(2000)
    achieved = 2 * stats.norm.sf((bound - null_tables.SHIFT) / scale[:, None])
    assert np.all(achieved < tails + 3 * np.sqrt(tails * (1 - tails) / 2000))
    assert (achieved <= tails).mean() > 0.8
    assert 0.085 < achieved[:, tails == 0.1].mean() < 0.1


def test_many_failed_simulations_make_a_quantile_unbounded():
    distances = np.abs(np.random.default_rng(0).normal(size=(1, 1, 1000)))
    distances[..., :30] = np.inf
    usual, far = null_tables.quantiles(distances, np.array([0.1, 0.02]), 0.012).ravel()
    assert usual == pytest.approx(stats.norm.isf(0.035), abs=0.15)
    assert far == null_tables.UNBOUNDED


@given(st.floats(-2, 2), st.lists(st.floats(0, 3), min_size=5, max_size=5))
def test_sets_between_knots_match_a_fine_grid(centre, reach):
    knots, grid = np.linspace(-1, 1, 5), np.linspace(-1, 1, 401)
    parts = level_sets.merged(level_sets._between_knots(np.array([centre]), np.array([reach]), knots, (-1, 1))[0])
    slack = np.interp(grid, knots, reach) - np.abs(grid - centre)
    inside = np.array([any(low <= x <= high for low, high in parts) for x in grid])
    assert np.array_equal(inside[np.abs(slack) > 1e-9], slack[np.abs(slack) > 1e-9] > 0)


@given(st.sampled_from(["mu", "sigma", "g", "k"]), st.floats(0.05, 0.995))
def test_the_contour_at_an_intervals_ends_is_one_less_the_level(fit, name, level):
    assert fit.contour(name, fit.interval(name, level)) == pytest.approx(1 - level, abs=1e-6)


def test_interpolation_agrees_with_fresh_simulation(fit, g_and_k):
    fresh = imdac.fit(g_and_k(200), blocks=4, calibration="fresh", simulations=2000)
    shifts = np.array([[0, 0, 0.4, 0.05], [0.08, -0.1, -0.3, 0.1], [-0.1, 0.2, 0.5, -0.1], [0.1, 0.3, 0, -0.17]])
    points = {name: value + shift for (name, value), shift in zip(fit.estimate.items(), shifts.T)}
    reference, ours = fresh.joint_contour(points), fit.joint_contour(points)
    error = np.sqrt(reference * (1 - reference) * (1 / 2000 + 1 / fit._inference.law.simulations))
    assert np.all((-3 * error < ours - reference) & (ours - reference < 5 * error))
    assert fit.contour("g", points["g"][:1]) > fresh.contour("g", points["g"][:1]) - 3 * 0.5 / np.sqrt(2000)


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


def test_many_blocks_lose_their_bias():
    truth = {"mu": 3, "sigma": 1, "g": 2, "k": 0.5}
    study = imdac.coverage("g-and-k", truth, blocks=[50] * 200, replicates=200, levels=[0.5, 0.9], simulations=400)
    lengths = study.table.query("method == 'valid' and level == 0.9").length.dropna()
    assert study.undercovered().empty
    assert not study.undercovered("large-n").empty
    assert (lengths / (np.array([0.263, 0.527, 0.735, 0.299]) * np.sqrt(200 / 10_000))).max() < 1.8
