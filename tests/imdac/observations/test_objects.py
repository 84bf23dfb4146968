"""Other libraries' objects give the answer of their plain form."""

import numpy as np
import pandas
import polars
import pyarrow
import pytest

import imdac
from emulators.families import build
from imdac.observations.checked import prepare

SERIES = build("g-and-k-ar", {})
Y = np.random.default_rng(0).normal(size=150)
DAYS = pandas.date_range("2021-01-01", periods=160).delete(slice(40, 50))
STEPS = np.r_[0:40, 50:160]


@pytest.mark.parametrize(
    "index",
    [
        DAYS.astype("timestamp[s][pyarrow]"),
        DAYS.tz_localize("Europe/London").astype("timestamp[s, tz=Europe/London][pyarrow]"),
        pandas.Index(DAYS.date, dtype="date32[pyarrow]"),
        pandas.Index(DAYS.date),
        DAYS.strftime("%Y-%m-%d"),
        DAYS.strftime("%Y%m%d").astype(int),
        DAYS - DAYS[0],
        pandas.Index((DAYS - DAYS[0]).to_pytimedelta(), dtype=object),
        DAYS.to_period("D"),
        pandas.MultiIndex.from_product([["north"], DAYS]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_of_times_orders_a_series_and_shows_its_gaps(index):
    observed = prepare(pandas.Series(Y, index)[::-1], SERIES, None, None)
    assert np.array_equal(observed.values, Y)
    assert np.array_equal(observed.covariates[:, 0], STEPS)


@pytest.mark.parametrize("index", [np.arange(150)[::-1] + 10**6, [f"row {i}" for i in range(150)]])
def test_an_index_of_labels_is_no_time(index):
    observed = prepare(pandas.Series(Y, index), SERIES, None, None)
    assert observed.time is None
    assert np.array_equal(observed.values, Y)


def test_whole_numbers_that_spell_dates_are_dates():
    observed = prepare(Y, SERIES, DAYS.strftime("%Y%m%d").astype(int).tolist(), None)
    assert np.array_equal(observed.time, DAYS.to_numpy())


@pytest.mark.parametrize("week", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu", "Mon Tue Wed Thu Fri Sat"])
def test_business_days_are_consecutive_steps_and_a_holiday_is_a_gap(week):
    days = pandas.bdate_range("2021-01-06", periods=160, freq="C", weekmask=week)
    assert prepare(Y, SERIES, days[:150], None).covariates is None
    assert np.array_equal(prepare(Y, SERIES, days[STEPS], None).covariates[:, 0], STEPS)


def test_masked_times_values_and_covariates_are_missing():
    hidden = np.arange(150) % 30 == 7
    for time in (np.arange(150), DAYS.to_numpy()):
        assert np.array_equal(prepare(Y, SERIES, np.ma.array(time, mask=hidden), None).values, Y[~hidden])
    fits = imdac.fit_many({"y": np.ma.array(Y, mask=hidden), "site": np.arange(150) // 75}, column="y", by="site")
    assert fits[0].estimate == imdac.fit(Y[:75][~hidden[:75]]).estimate
    with pytest.raises(imdac.InputError, match="none missing"):
        prepare(Y, SERIES, None, np.ma.array(Y, mask=hidden))


@pytest.mark.parametrize("table", [pyarrow.table, polars.LazyFrame])
def test_arrow_and_lazy_tables_are_read(table):
    expected = imdac.fit(Y).estimate
    assert imdac.fit(table({"y": Y})).estimate == expected
    assert imdac.fit_many(table({"y": Y, "z": -Y}))["y"].estimate == expected
    with pytest.raises(imdac.InputError, match=r"shape \(n, 2\)"):
        imdac.fit(table({"y": Y, "z": -Y}))
