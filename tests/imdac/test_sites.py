"""Summaries made apart, and combined."""

import json

import numpy as np
import pytest
from scipy import stats

import imdac


def test_three_sites_give_the_same_intervals_as_one_fit(g_and_k, tmp_path):
    y = g_and_k(200)
    whole = imdac.fit(y, blocks=4, shuffle=False)
    for name, part in zip("abc", np.split(y, [50, 150])):
        imdac.summarize(part, blocks=len(part) // 50, shuffle=False).save(tmp_path / f"{name}.json")
    combined = imdac.combine([tmp_path / f"{name}.json" for name in "cab"])
    assert combined.n == 200
    for name in whole.estimate:
        assert combined.interval(name) == pytest.approx(whole.interval(name), rel=1e-5)


def test_a_summary_holds_no_observation(g_and_k, tmp_path):
    y, numbers = g_and_k(61), []
    imdac.summarize(y).save(tmp_path / "site.json")
    json.loads((tmp_path / "site.json").read_text(), parse_float=lambda text: numbers.append(float(text)))
    assert len(numbers) < 30
    assert not np.isclose(y[:, None], numbers, rtol=1e-6).any()
    with pytest.raises(imdac.InputError, match="is that point"):
        imdac.summarize([1.0, 2.0], "exponential", blocks=2)


def test_mismatched_and_repeated_sites_are_refused_by_name(g_and_k, tmp_path):
    y = g_and_k(60)
    for name, model, options in (
        ("a", "stable", {"alpha": 1.5}),
        ("b", "stable", {"alpha": 1.6}),
        ("c", "g-and-k", {}),
    ):
        imdac.summarize(y, model, **options).save(tmp_path / f"{name}.json")
    record = json.loads((tmp_path / "c.json").read_text())
    (tmp_path / "d.json").write_text(json.dumps(record | {"checkpoint": "0" * 64}))
    (tmp_path / "e.json").write_text(json.dumps(record | {"name": "renamed"}))
    causes = {
        "ab": r"b.json is from stable \(alpha = 1.6.*a.json is from",
        "ac": "c.json is from g-and-k",
        "cd": "d.json is from.*checkpoint 00000000",
        "d": "needs the g-and-k checkpoint 00000000",
        "cc": "c.json is given twice",
        "ce": "e.json is given twice.*c.json",
        "": "no summaries",
    }
    for names, cause in causes.items():
        with pytest.raises(imdac.InputError, match=cause):
            imdac.combine([tmp_path / f"{name}.json" for name in names])


def test_published_estimates_give_the_fixed_effect_analysis():
    estimates, errors = np.array([0.1, 0.35, 0.3, 0.62]), np.array([0.1, 0.2, 0.05, 0.3])
    fit, weights = imdac.combine(imdac.published(estimates, errors)), errors**-2
    mean, error = weights @ estimates / weights.sum(), weights.sum() ** -0.5
    assert fit.interval("mu") == pytest.approx(stats.norm.interval(0.95, mean, error), abs=0.02 * error)
    cochran = stats.chi2.sf(weights @ (estimates - mean) ** 2, 3)
    assert fit.checks["sites agree"].pvalue == pytest.approx(cochran, abs=4 * np.sqrt(cochran / 1000) + 0.02)
    assert imdac.combine(imdac.published([2, 4], [1, 1], model="exponential")).estimate["rate"] == pytest.approx(20 / 6)
    with pytest.raises(imdac.InputError, match="closed-form"):
        imdac.published([1], [1], model="g-and-k")
