"""A fit is called valid only if its estimate could have produced the data, and lies within the ranges."""

import json

import numpy as np
import pytest
from scipy import stats

import imdac
from imdac import catalog
from imdac.diagnostics import check_residuals, check_stationarity
from imdac.engine.approximate.large_sample import LargeSample
from imdac.observations.checked import prepare
from imdac.procedures.groups import procedure_of

N = 400
WRONG = {
    "prices": lambda r: 100 * np.exp(np.cumsum(0.04 * r.normal(size=N))),
    "sorted": lambda r: np.sort(r.lognormal(size=N)),
    "rain": lambda r: r.gamma(0.7, 5, N) * (r.random(N) < 0.2),
    "running totals": lambda r: np.cumsum(r.exponential(size=N)),
    "row numbers": lambda r: np.arange(N) + 1.0,
    "coin flips": lambda r: (r.random(N) < 0.4) + 1.0,
    "ratings": lambda r: r.integers(1, 6, N) + 0.0,
    "a change of units": lambda r: r.lognormal(0, 0.2, N) * np.repeat([1, 1000], N // 2),
    "a stuck sensor": lambda r: np.r_[r.lognormal(size=N // 2), np.full(N // 2, 1.3)],
    "two far groups": lambda r: 10 + r.normal(size=N) + 1e4 * (r.random(N) < 0.5),
    "a wave": lambda r: 2 + np.sin(np.arange(N) / 2) + 0.01 * r.normal(size=N),
    "one absurd value": lambda r: np.r_[r.lognormal(0, 0.2, N - 1), 1e30],
}
SPLINES = ("spline-g-and-k", "spline-g-and-k-ar")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        *((model, {}) for model in ("gaussian", "exponential", "g-and-k", "stable", "stable-sv")),
        ("g-and-k-ar", {"summaries": "moments"}),
        # These emulators' nulls take seconds, and the checks do not depend on the calibration.
        *((model, {"time": np.arange(N), "calibration": "anchor", "simulations": 40}) for model in SPLINES),
    ],
)
def test_no_model_passes_data_of_a_wrong_kind(model, options):
    fits = {kind: imdac.fit(make(np.random.default_rng(1)), model, **options) for kind, make in WRONG.items()}
    assert [kind for kind, fit in fits.items() if fit.status != "not guaranteed" or fit.checks_passed] == []
    assert all("not guaranteed" in str(fit) for fit in fits.values())


@pytest.mark.parametrize("model", ["student-t", "gev", "gamma", "g-and-k-ar", *SPLINES])
def test_no_likelihood_passes_data_of_a_wrong_kind(model):
    """The checks need no calibration, so none is learned."""
    summarizer, passed = catalog.resolve(model, "mle", {}, in_hand=True), []
    for kind, make in WRONG.items():
        if (model, kind) != ("gamma", "rain"):  # zeros are outside its support, and refused
            observed = prepare(make(np.random.default_rng(1)), summarizer.model, np.arange(N), None)
            procedure = procedure_of(summarizer.model, observed.design_for(summarizer.model))
            ranking = procedure.rank(observed.values[None])
            checks = check_residuals(procedure, observed, ranking, 0)
            checks += check_stationarity(summarizer.model, N, ranking, LargeSample())
            passed += [] if any(check.warning for check in checks) else [kind]
    assert not passed


@pytest.mark.slow
def test_prices_cannot_be_told_from_a_random_walk():
    fit = imdac.fit(WRONG["prices"](np.random.default_rng(1)), "g-and-k-ar", simulations=40)
    assert "add --log-returns" in fit.checks["stationarity"].warning
    assert fit.status == "not guaranteed"


@pytest.mark.parametrize(
    ("kind", "model", "advice"),
    [
        ("prices", "stable-sv", "look like prices; add --log-returns"),
        ("prices", "g-and-k", "look like prices; add --log-returns"),
        ("sorted", "stable-sv", "are sorted"),
        ("rain", "g-and-k-ar", "heap of zeros"),
        ("ratings", "stable", "counts or categories"),
    ],
)
def test_the_warning_says_what_the_data_look_like(kind, model, advice):
    assert advice in " ".join(imdac.fit(WRONG[kind](np.random.default_rng(0)), model).warnings)


def test_a_fit_that_diverged_still_has_its_report(tmp_path):
    imdac.fit(WRONG["prices"](np.random.default_rng(1)), "stable-sv").report(tmp_path / "page.html")
    assert "could not have produced these data" in (tmp_path / "page.html").read_text()


def test_a_fault_far_into_a_long_series_is_seen(g_and_k):
    y = g_and_k(8000, 0.5, 0.2)
    y[6500] = 1e9
    assert imdac.fit(y, "g-and-k-ar").checks["plausible estimate"].warning


def test_nine_in_ten_samples_from_beyond_a_range_are_not_guaranteed(g_and_k, autoregression):
    skewed = [imdac.fit(g_and_k(2000, g=7, seed=seed)) for seed in range(15)]
    persistent = [imdac.fit(autoregression(365, 0.99, seed), "g-and-k-ar", summaries="moments") for seed in range(15)]
    for fits in (skewed, persistent):
        assert sum(fit.status == "valid" for fit in fits) <= stats.binom.ppf(0.9, len(fits), 0.1)
    assert "g rests on the end of its range, at 5" in skewed[0].checks["within the ranges"].warning


def test_an_end_of_the_models_own_or_a_fixed_one_is_no_fault(g_and_k):
    normal = imdac.fit(np.random.default_rng(0).normal(size=3000), "stable")
    assert (normal.status, normal.interval("alpha")[1]) == ("valid", 2)
    assert imdac.fit(g_and_k(60, g=5), fixed={"g": 5}, simulations=100).status == "valid"


@pytest.mark.slow
def test_a_recorded_shortfall_sets_the_status(autoregression):
    z = autoregression(2000, -0.9)
    y = z * (1 + 0.8 * np.tanh(2.5 * z)) * (1 + z**2) ** -0.32
    assert imdac.fit(y, "g-and-k-ar", summaries="mle", simulations=40).checks["smooth density"].warning
    fit = imdac.fit(y, "g-and-k-ar")  # so by default it goes to the emulator
    assert fit.status == "not guaranteed"
    assert "audit fell short" in fit.checks["no known shortfall"].warning


@pytest.mark.parametrize(
    ("wrong", "options", "status"),
    [(False, {}, "valid"), (False, {"calibration": "anchor"}, "approximate"), (True, {}, "not guaranteed")],
)
def test_every_output_shows_the_one_status(g_and_k, tmp_path, wrong, options, status):
    fit = imdac.fit(np.sort(g_and_k(100)) if wrong else g_and_k(100), **options)
    fit.save(tmp_path / "fit.json")
    fit.report(tmp_path / "page.html")
    assert fit.status == fit.to_dict()["status"] == imdac.load(tmp_path / "fit.json").status == status
    assert fit.checks_passed == (status != "not guaranteed")
    assert f"intervals, {status} (" in str(fit)
    assert f"intervals, {status} (" in (tmp_path / "page.html").read_text()
    assert status in [text.get_text() for text in fit.plot(tmp_path / "plot.png").legends[0].get_texts()]


def test_an_older_file_is_checked_as_it_opens(fixtures, tmp_path):
    imdac.fit(WRONG["prices"](np.random.default_rng(0)), "stable-sv").save(tmp_path / "fit.json")
    record = json.loads((tmp_path / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(record | {"checks": [], "warnings": []}))
    assert imdac.load(tmp_path / "fit.json").status == "not guaranteed"
    assert imdac.load(fixtures / "v2" / "fit.json").status == "valid"
    assert imdac.load(fixtures / "v2" / "own-fit.json").status == "approximate"  # its simulator is not at hand
