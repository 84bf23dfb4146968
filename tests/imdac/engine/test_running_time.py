"""The notice before a long simulation, and the remedy that it gives."""

import numpy as np
import pytest

import imdac
from imdac.engine.learned import running_time


@pytest.fixture(autouse=True)
def every_job_is_slow(monkeypatch):
    monkeypatch.setattr(running_time, "WORTH_SAYING", 0.0)


def mean_and_information(y):
    return np.array([y.mean()]), np.array([[len(y)]])


def test_a_slow_study_of_a_simulator_is_told_to_train_once(capsys):
    model = imdac.Simulator("shift", lambda rng, theta, n: rng.normal(theta, size=(len(theta), n)), {"mu": (-1, 1)})
    imdac.coverage(model, {"mu": 0}, n=20, replicates=20, summaries=mean_and_information)
    assert "imdac.train(model, n=20" in capsys.readouterr().err


def test_a_slow_study_of_a_regression_is_not_told_to_train(capsys):
    rng = np.random.default_rng(0)
    fit = imdac.fit({"x": rng.normal(size=20), "y": rng.gamma(2, size=20)}, "gamma", formula="y ~ x")
    imdac.coverage(fit, 1, replicates=20)
    notice = capsys.readouterr().err
    assert "This study simulates" in notice
    assert "imdac.train" not in notice
