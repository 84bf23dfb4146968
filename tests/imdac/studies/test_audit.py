"""The audit finds what is wrong, and what an emulator's audit found reaches its fits."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import imdac
from emulators.networks import null_file
from emulators.networks.learned_null import MonteCarloNull, Place, StoredNull
from imdac.engine.learned import simulation
from imdac.engine.options import Options
from imdac.studies import data_sets, search
from imdac.studies.settings import study_layout


def test_an_exact_model_is_audited_at_its_level(command, tmp_path):
    code, output, _ = command("audit", "--model", "gaussian", "--n", 30, "--json", "--plot", tmp_path / "audit.png")
    assert code == 0
    assert json.loads(output)["lowest"] == pytest.approx(0.9, abs=4 * 0.3 / np.sqrt(10_000))
    assert (tmp_path / "audit.png").read_bytes().startswith(b"\x89PNG")


def test_the_search_finds_a_narrow_hole_and_measures_its_depth(monkeypatch):
    """The null is learned for one simulator, and the data come from another whose noise is doubled in one place."""
    model = imdac.Simulator("hole", lambda rng, theta, n: rng.normal(theta, size=(len(theta), n)), {"m": (0, 100)})

    def noisier(summarizer, layout, theta, key):
        estimate, information = simulation.simulate_summaries(summarizer, layout, theta, key)
        return estimate + (np.abs(theta - 62) < 1.5)[:, None] * (estimate - theta[:, None]), information

    monkeypatch.setattr(data_sets, "simulate_summaries", noisier)
    found = imdac.audit(model, n=5, summaries=lambda block: (sum(block) / 5, 5), ranking="weighted")
    assert abs(found.at["m"] - 62) < 1.5
    assert found.lowest == found.table.coverage.min() == pytest.approx(2 * stats.norm.cdf(1.7 / 2) - 1, abs=0.04)
    assert "too short" in str(found)


@pytest.mark.parametrize("options", [{"model": "g-and-k"}, {"model": "stable"}, {"model": "stable", "alpha": 1.3}])
def test_a_reduced_audit_of_a_shipped_model_finds_no_shortfall(options):
    emulator = imdac.load_emulator(options.pop("model"), **options)
    layout = study_layout(emulator, [50, 55], None, None, None, 0)
    found = search.Auditor(emulator, layout, Options(), 0.9, search.usual_targets(emulator.model)).search(
        search.REDUCED
    )
    assert found.coverage.min() > 0.89 - 3 * 0.3 / np.sqrt(found.trials[-1].replicates)


def with_places(**places):
    emulator = imdac.load_emulator("g-and-k")
    emulator.null = replace(emulator.null, **places)
    return emulator


PLACE = Place([2.0, 0.5], 150, 0.81)


def test_only_fits_near_a_shortfall_are_warned(g_and_k):
    emulator = with_places(short=[PLACE])
    samples = (g_and_k(200), g_and_k(200, g=-2), g_and_k(2000))
    assert [any("covered 81%" in text for text in imdac.fit(y, emulator).warnings) for y in samples] == [
        True,
        False,
        False,
    ]


def test_a_shortfall_of_unequal_blocks_says_nothing_of_equal_ones(g_and_k):
    emulator = with_places(short=[PLACE._replace(unequal=True)])
    fits = (imdac.fit(g_and_k(200), emulator, blocks=sizes, simulations=40) for sizes in ([30, 170], [100, 100]))
    assert [fit.status for fit in fits] == ["not guaranteed", "valid"]


def test_g_and_k_in_unequal_blocks_is_not_called_valid_where_its_audit_falls_short(g_and_k):
    fit = imdac.fit(g_and_k(224, g=1.26, k=-0.1), blocks=[23, 61, 140], simulations=40)
    assert "audit fell short" in fit.checks["no known shortfall"].warning


def test_only_fits_near_a_weak_place_leave_the_whole_range_null(g_and_k):
    emulator = with_places(weak=[PLACE])
    near, far = g_and_k(60), g_and_k(60, g=-3, k=2)
    assert imdac.fit(far, emulator).interval("g") == imdac.fit(far).interval("g")
    assert 0 < np.abs(np.subtract(imdac.fit(near, emulator).interval("g"), imdac.fit(near).interval("g"))).max() < 0.3


def test_a_damaged_null_is_refused_and_one_for_other_weights_is_ignored(tmp_path):
    null_file.write(tmp_path, StoredNull({(): MonteCarloNull(np.ones(1), np.arange(50.0))}), "abc")
    assert null_file.read(tmp_path, "abc").nulls[()].quantiles[-1] == 49
    assert null_file.read(tmp_path, "other") is None
    path, whole = tmp_path / null_file.FILE, (tmp_path / null_file.FILE).read_bytes()
    for content, cause in (
        (whole[:100], "damaged"),
        (whole.replace(np.float64(49).tobytes(), bytes(8)), "checksum"),
        (whole.replace(b'"version": 3', b'"version": 9'), "Upgrade"),
    ):
        path.write_bytes(content)
        with pytest.raises(imdac.InputError, match=cause):
            null_file.read(tmp_path, "abc")
