"""The checks see a misfit along any covariate, in counts' variance and in vectors' joint law, and name it."""

import numpy as np
import pandas
import pytest
from scipy import stats

import imdac

NORMAL, POISSON = imdac.Family(stats.norm), imdac.Family(stats.poisson, mu=(0.01, 500))
RNG = np.random.default_rng(0)
X, Z, NOISE = RNG.normal(size=(3, 200))
TREATED = RNG.permutation(200) < 30
COVARIATES = {"x": X, "z": Z, "t": TREATED}


def quick(data, model=NORMAL, **options):
    return imdac.fit(data, model, simulations=40, **options)


@pytest.mark.parametrize(
    ("y", "formula", "remedy", "mended"),
    [
        (X + np.where(TREATED, 4, 1) * NOISE, "y ~ x + t", "'sigma ~ t'", ["y ~ x + t", "sigma ~ t"]),
        (5 * X + Z**2 + NOISE, "y ~ x + z", "bs(z, df=4)", "y ~ x + bs(z, df=4)"),
        (5 * X + X * Z + NOISE, "y ~ x + z", "x:z", "y ~ x + z + x:z"),
    ],
)
def test_a_pattern_is_named_with_a_remedy_that_removes_it(y, formula, remedy, mended):
    fit = quick(COVARIATES | {"y": y}, formula=formula)
    assert fit.status == "not guaranteed"
    assert remedy in fit.checks["pattern in the residuals"].warning
    assert not quick(COVARIATES | {"y": y}, formula=mended).checks["pattern in the residuals"].warning


@pytest.mark.parametrize("model", [NORMAL, "student-t"])
def test_a_mistyped_covariate_fails_the_fit_and_its_row_is_named(model):
    fit = quick({"y": 2 * X + NOISE, "x": np.where(np.arange(200) == 17, 1000, X)}, model, formula="y ~ x")
    assert fit.status == "not guaranteed"
    assert any("row 17 " in warning and "x = 1000" in warning.replace(",", "") for warning in fit.warnings)


def test_a_far_row_that_decides_its_own_scale_fails_the_fit():
    x = np.r_[X[:59], 30]
    fit = quick({"y": 2 * x + NOISE[:60], "x": x}, "student-t", formula=["y ~ x", "sigma ~ x"])
    assert "row 59 " in fit.checks["no deciding row"].warning


def test_fifteen_counts_with_thrice_the_poisson_variance_are_overdispersed():
    counts = stats.nbinom.ppf((np.arange(15) + 0.5) / 15, 3, 1 / 3)
    assert "negative-binomial" in quick(RNG.permutation(counts), POISSON).checks["dispersion"].warning


def test_ships_are_overdispersed_without_their_exposure(real_data):
    ships = pandas.read_csv(real_data / "ships.csv").query("service > 0")
    fit = quick(ships, POISSON, formula="incidents ~ type + C(period)")
    assert fit.status == "not guaranteed"
    assert fit.checks["dispersion"].warning


def test_true_models_stay_valid_as_often_as_promised():
    """At 95%, under 25 of 30 has a chance of 0.3%."""
    rng, valid = np.random.default_rng(1), 0
    for seed in range(15):
        valid += quick(COVARIATES | {"y": X + rng.normal(size=200)}, formula="y ~ x + z + t", seed=seed).checks_passed
        valid += quick(rng.poisson(6, 15), POISSON, seed=seed).checks_passed
    assert valid >= 25


def pairs(rng, theta, n):
    first, noise = rng.normal(size=(2, len(theta), n))
    return np.stack([first, theta * first + np.sqrt(1 - theta**2) * noise], axis=-1)


def correlation(block):
    return [np.clip(np.corrcoef(block.T)[0, 1], -0.9, 0.9)], [[len(block)]]


def test_pairs_with_the_right_margins_and_the_wrong_dependence_fail():
    model = imdac.Simulator("pairs", pairs, {"rho": (-0.9, 0.9)})
    wrong = quick(np.c_[X, X * np.sign(Z)], model, summaries=correlation)
    assert "entries 1 and 2" in wrong.checks["joint law"].warning
    assert not quick(np.c_[X, Z], model, summaries=correlation).checks["joint law"].warning


def test_the_header_says_what_was_assumed():
    assert "Assumed, not estimated: sd = 1." in str(imdac.fit(X, "gaussian"))
    assert "the same sigma in every row" in str(quick({"y": NOISE, "x": X}, formula="y ~ x"))
    sites = [imdac.summarize(part, "gaussian") for part in np.split(X, 2)]
    assert "common to all 2 sites" in " ".join(str(imdac.combine(sites)).split())
