"""Times and missing rows become a series' steps."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import imdac
from emulators import families
from emulators.models.dependence import steps_of
from imdac.observations.checked import prepare

N = 120
Y = np.random.default_rng(0).normal(size=N)


def steps(data, time=None, model="g-and-k-ar"):
    observed = prepare(data, families.build(model, {}), time, None)
    return steps_of(observed.covariates, observed.n).tolist()


@given(st.sets(st.integers(1, 148), max_size=30), st.sampled_from(["s", "h", "D", "W", "MS", "ME", "QS", "YS"]))
def test_missing_periods_of_any_calendar_are_gaps(missing, frequency):
    kept = [step for step in range(150) if step not in missing]
    time = pd.date_range("1900-01-01", periods=150, freq=frequency)[kept]
    assert steps(pd.Series(np.sin(kept), index=time)) == kept


def test_missing_values_are_gaps_with_or_without_times_and_in_either_order():
    y, kept = np.where(np.arange(N) % 17 == 5, np.nan, Y), np.flatnonzero(np.arange(N) % 17 != 5).tolist()
    for model in ("g-and-k-ar", "stable-sv"):
        assert steps(y, None, model) == steps(y[::-1], -0.1 * np.arange(N), model) == kept


def test_trading_days_are_consecutive_steps_and_a_holiday_is_a_gap_except_for_stable_sv():
    days = pd.bdate_range("2024-01-01", periods=N + 1).delete(7)
    assert steps(Y, days, "stable-sv") == list(range(N))
    assert steps(Y, days) == [*range(7), *range(8, N + 1)]


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (np.arange(N) // 2, "repeated 60 times, first at 0"),
        (np.random.default_rng(0).random(N), "too uneven.*no multiple"),
        (np.r_[0:60, 5000:5060], "too uneven.*5,060 steps"),
    ],
)
def test_times_that_fit_no_grid_are_refused(time, message):
    with pytest.raises(imdac.InputError, match=message):
        steps(Y, time)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("time", [None, "date"])
def test_a_file_shows_its_gaps_by_its_dates_and_its_blanks(tmp_path, newest_first, time):
    days = np.delete(np.arange(N + 3), [10, 11, 50])
    frame = pd.DataFrame({"date": np.datetime64("2020-01-01") + days, "y": np.where(days == 70, np.nan, Y)})
    frame[:: -1 if newest_first else 1].to_csv(tmp_path / "data.csv", index=False)
    data = imdac.read(tmp_path / "data.csv", "y", time=time)
    assert steps(data) == days[days != 70].tolist()
    assert steps(data, model="stable-sv") == np.flatnonzero(days != 70).tolist()


def test_unusable_dates_that_nobody_asked_for_are_set_aside_aloud(tmp_path):
    pd.DataFrame({"date": np.datetime64("2020-01-01") + np.arange(N) // 2, "y": Y}).to_csv(
        tmp_path / "a.csv", index=False
    )
    observed = prepare(imdac.read(tmp_path / "a.csv", "y"), families.build("g-and-k-ar", {}), None, None)
    assert observed.covariates is None
    assert "dates were not used" in observed.warnings[0]
