"""Fits at the limits of the numerics, and the command's and the process's surroundings."""

import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

import imdac
from emulators import arrays
from emulators.families import numerical_quantiles


@pytest.mark.parametrize(
    ("law", "shape"),
    [(stats.exponnorm, [0.05]), (stats.exponnorm, [8.0]), (stats.foldnorm, [1.5]), (stats.norminvgauss, [2.0, 1.0])],
)
def test_quantiles_from_the_density_are_scipys(law, shape):
    z = np.linspace(-4, 4, 9)
    found = numerical_quantiles.quantiles(law, z[None], [np.full((1, 1), each) for each in shape])[0]
    assert found == pytest.approx(law.ppf(stats.norm.cdf(z), *shape), rel=1e-3, abs=1e-3 * law.std(*shape))


def test_a_law_with_no_quantile_function_is_fitted_without_scipys_search(monkeypatch):
    y = stats.exponnorm.rvs(2, size=200, random_state=0)
    monkeypatch.setattr(stats.rv_continuous, "_ppf_single", lambda *arguments: pytest.fail("it searched"))
    fit = imdac.fit(y, imdac.Family(stats.exponnorm, K=(0.1, 10)), simulations=40)
    shape, location, scale = stats.exponnorm.fit(y)
    assert fit.interval("K")[0] < shape < fit.interval("K")[1]
    low, high = fit.quantile(0.9).interval()
    assert low < stats.exponnorm.ppf(0.9, shape, location, scale) < high


@pytest.mark.parametrize(("mean", "end"), [(600, 500), (5000, 500)])
def test_counts_beyond_the_range_are_estimated_at_its_end(mean, end):
    counts = np.random.default_rng(0).poisson(mean, 40)
    fit = imdac.fit(counts, imdac.Family(stats.poisson, mu=(0.01, 500)), simulations=40)
    assert fit.estimate["mu"] == pytest.approx(end, rel=0.01)
    assert fit.status == "not guaranteed"


def test_one_singular_matrix_does_not_fail_the_others():
    found = arrays.inverse(np.array([2 * np.eye(2), np.ones((2, 2))]))
    assert found[0] == pytest.approx(np.eye(2) / 2)
    assert np.isnan(found[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_splines_in_a_skewed_covariate_end_in_a_fit_or_in_our_own_error(seed):
    rng = np.random.default_rng(seed)
    frame = {"x": rng.lognormal(0, 1.5, 60), "y": rng.normal(size=60)}
    with suppress(imdac.InputError):
        fit = imdac.fit(frame, "student-t", formula=["y ~ bs(x, df=4)", "sigma ~ bs(x, df=3)"], simulations=40)
        assert (fit.to_frame().low <= fit.to_frame().high).all()


def test_the_blas_limit_holds_a_library_that_is_loaded_after_its_first_use():
    program = """
from threadpoolctl import threadpool_info, threadpool_limits
from imdac.runtime.blas import one_thread
with one_thread():
    pass
import scipy.linalg
with threadpool_limits(2, "blas"), one_thread():
    print(*{each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"})
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "1\n"
