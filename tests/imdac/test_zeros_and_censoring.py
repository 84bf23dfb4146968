"""A mass at zero, and values that are known only to lie beyond a limit."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import imdac


def quick(data, model="gamma", **options):
    return imdac.fit(data, model, simulations=40, **options)


@pytest.fixture(scope="module")
def rain():
    rng = np.random.default_rng(0)
    return rng.gamma(1.5, 2, 400) * (rng.random(400) < 0.6)


def test_zeros_part_the_data_into_a_binomial_share_and_the_other_values(rain):
    fit, (shape, _, scale) = imdac.fit(rain, "gamma", zeros=True), stats.gamma.fit(rain[rain > 0], floc=0)
    assert fit.status == "valid"
    assert fit.large_n.estimate == pytest.approx(
        {"mu": shape * scale, "shape": shape, "zero": np.mean(rain == 0)}, rel=5e-3
    )
    exact = stats.binomtest(int((rain == 0).sum()), 400).proportion_ci(0.95)
    assert fit.interval("zero") == pytest.approx(exact, abs=0.008)
    assert fit.mean().estimate == pytest.approx(rain.mean(), rel=0.01)
    assert (fit.quantile(0.2).estimate, fit.quantile(0.2).interval()) == (0, (0, 0))
    zero = fit.estimate["zero"]
    others = stats.gamma(fit.estimate["shape"], scale=fit.estimate["mu"] / fit.estimate["shape"])
    edge = others.ppf((0.9 - zero) / (1 - zero))
    assert fit.quantile(0.9).estimate == pytest.approx(edge)
    assert fit.shortfall(0.9).estimate == pytest.approx(others.expect(lb=edge, conditional=True), rel=1e-3)
    assert pickle.loads(pickle.dumps(fit)).interval("zero") == fit.interval("zero")


def test_a_formula_for_zero_is_a_logistic_regression(rain):
    x = np.linspace(-1, 1, 400)
    y = rain * (np.random.default_rng(1).logistic(size=400) > 2 * x)
    found = quick({"y": y, "x": x}, formula=["y ~ 1", "zero ~ x"]).large_n.estimate
    best = optimize.minimize(lambda b: np.logaddexp(0, np.where(y == 0, -1, 1) * (b[0] + b[1] * x)).sum(), [0, 0]).x
    assert [found["zero_Intercept"], found["zero_x"]] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("limits", [(2.0, None), (None, 1.5), (0.8, 3.0)])
def test_censored_estimates_are_scipys(limits):
    y = np.random.default_rng(3).gamma(2, 1, 300)
    low, high = limits[0] or 0, limits[1] or np.inf
    data = stats.CensoredData(
        y[(low < y) & (y < high)], left=[low] * (y <= low).sum(), right=[high] * (y >= high).sum()
    )
    shape, _, scale = stats.gamma.fit(data, floc=0)
    fit = quick(y, censored=limits)
    assert fit.large_n.estimate == pytest.approx({"mu": shape * scale, "shape": shape}, rel=0.01)
    assert fit.status == "valid"
    assert quick(1000 * y, censored=[each and 1000 * each for each in limits]).interval("shape") == pytest.approx(
        fit.interval("shape"), rel=1e-3
    )


def test_limits_may_be_a_column_or_an_array_and_survive_saving(tmp_path):
    rng = np.random.default_rng(3)
    y, limit = rng.gumbel(size=100), rng.choice([-0.5, 0.3], 100)
    fit = quick({"y": y, "lod": limit}, "gev", formula="y ~ 1", censored=("lod", None))
    fit.save(tmp_path / "fit.json")
    assert quick(y, "gev", censored=(limit, None)).interval("mu") == fit.interval("mu")
    assert imdac.load(tmp_path / "fit.json").mean().interval() == pytest.approx(fit.mean().interval())


@pytest.mark.parametrize(
    ("shift", "options", "cause"),
    [
        (-1, {"zeros": True}, "cannot be negative"),
        (0, {}, "zeros=True"),
        (0, {"zeros": True, "ar": 1}, "fit.robust"),
        (1, {"censored": (2, None), "ar": 1}, "fit.robust"),
        (1, {"censored": (3, 2)}, "wrong order"),
        (1, {"censored": 3}, r"\(low, high\)"),
        (1, {"censored": (None, 1.1)}, "Too few values"),
        (1, {"censored": ("lod", None)}, "pass a frame"),
    ],
)
def test_bad_zeros_and_limits_are_refused_by_name(rain, shift, options, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.fit(rain + shift + (shift > 0) * np.linspace(0.09, 1, 400), "gamma", **options)


@pytest.mark.parametrize("how", [["--column", "lead"], ["--formula", "lead ~ 1"]])
def test_the_command_reads_censored_cells_only_under_its_flag(command, tmp_path, how):
    y = np.random.default_rng(4).gamma(2, 0.3, 80).round(3)
    (tmp_path / "lead.csv").write_text("site,lead\n" + "".join(f"a,{'<0.5' if v <= 0.5 else v}\n" for v in y))
    words = ["fit", tmp_path / "lead.csv", "--model", "gamma", "--simulations", 40, "--json", *how]
    for flags in ([], ["--censored", "0.2,"]):
        code, _, said = command(*words, *flags)
        assert (code, "--censored" in said) == (2, True)
    printed = command(*words, "--censored", "0.5,")[1]
    assert json.loads(printed)["parameters"]["mu"]["interval"] == pytest.approx(
        quick(y, censored=(0.5, None)).interval("mu")
    )
