"""Shared fixtures."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from scipy import signal, stats

import imdac

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def g_and_k():
    """Sample through the quantile function, independently of the package's simulator."""

    def sample(n, g=2.0, k=0.5, mu=3.0, sigma=1.0, seed=0):
        z = stats.norm.ppf(np.random.default_rng(seed).random(n))
        return mu + sigma * z * (1 + 0.8 * (1 - np.exp(-g * z)) / (1 + np.exp(-g * z))) * (1 + z**2) ** k

    return sample


@pytest.fixture(scope="session")
def autoregression():
    """Sample a stationary standard normal series, independently of the package's simulator."""

    def sample(n, rho, seed=0):
        rng = np.random.default_rng(seed)
        return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n), zi=[rho * rng.normal()])[0]

    return sample


@pytest.fixture(scope="session")
def fit(g_and_k):
    """The paper's g-and-k setting, with every default."""
    return imdac.fit(g_and_k(200), model="g-and-k", blocks=4)


@pytest.fixture(scope="session")
def waiting_times():
    return np.random.default_rng(3).exponential(2.0, 30)


@pytest.fixture(scope="session")
def fixtures():
    return Path(__file__).parent / "fixtures"


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("IMDAC_TEST_DATA"):
        pytest.skip("IMDAC_TEST_DATA does not name the folder of real data files")
    return Path(os.environ["IMDAC_TEST_DATA"])


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `imdac ...` in this process; return the exit code, standard output and standard error."""
    from imdac.cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["imdac", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run
