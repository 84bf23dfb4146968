"""The hash of a user's function changes when its settings do, and only then."""

from functools import partial
from types import ModuleType

import numpy as np
import pytest
from scipy import stats

from emulators.models.behaviour import behaviour

CONSTANT = 1.0
config = ModuleType("config")
config.value = 1.0


def hashed(function):
    """With a replay that sees nothing, as for a constant that only a rare event reads."""
    return behaviour(function, lambda: np.zeros(1))


class Settings:
    def __init__(self, value):
        self.value = value

    def __call__(self):
        return self.value


@pytest.mark.parametrize(
    "make",
    [
        lambda value: lambda: value,
        lambda value: lambda given=value: given,
        lambda value: partial(print, np.full(3, value)),
        lambda value: Settings({"deep": [value]}).__call__,
        lambda value: stats.norm(scale=value).rvs,
        lambda value: eval(f"lambda: {value}"),
        Settings,
    ],
)
def test_a_setting_is_seen_wherever_it_is_held(make):
    assert hashed(make(1.0)) == hashed(make(1.0)) != hashed(make(2.0))


def test_a_helpers_global_and_a_modules_attribute_are_seen(monkeypatch):
    def helper():
        return CONSTANT * config.value

    hashes = [hashed(lambda: helper())]
    monkeypatch.setitem(globals(), "CONSTANT", 2.0)
    hashes.append(hashed(lambda: helper()))
    monkeypatch.setattr(config, "value", 2.0)
    assert len({*hashes, hashed(lambda: helper())}) == 3


def test_a_count_of_calls_is_no_setting_and_a_file_is_one(tmp_path):
    calls, path = [], tmp_path / "constant"

    def function():
        calls.append(1)
        return np.array([float(path.read_text())])

    path.write_text("1")
    behaviour(function, function)
    first, second = behaviour(function, function), behaviour(function, function)
    path.write_text("2")
    assert first == second != behaviour(function, function)
