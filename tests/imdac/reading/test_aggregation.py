"""One value for each month or year."""

import numpy as np
import pandas
import pytest

import imdac


@pytest.fixture(scope="module")
def rain(tmp_path_factory):
    days = pandas.date_range("2001-01-01", "2004-12-31", name="date")
    values = pandas.Series(np.random.default_rng(0).gamma(1, size=len(days)).round(2), days, name="rain")
    values["2002-03-01":"2002-04-20"] = np.nan
    values.to_csv(path := tmp_path_factory.mktemp("rain") / "rain.csv")
    return path, values


@pytest.mark.parametrize("how", ["max", "min", "sum", "mean", "median"])
@pytest.mark.parametrize(("option", "rule"), [("monthly", "MS"), ("yearly", "YS")])
def test_each_period_gets_pandas_summary(rain, option, rule, how):
    path, values = rain
    wanted = values.resample(rule).agg(how)[values.resample(rule).count() > 0]
    data, frame = imdac.read(path, "rain", **{option: how}), imdac.read_frame(path, "rain", **{option: how}).dropna()
    assert data.values == pytest.approx(wanted.to_numpy())
    assert frame.rain.to_numpy() == pytest.approx(wanted.to_numpy())
    assert (data.time == wanted.index).all()


def test_periods_that_lack_over_a_tenth_are_named(rain):
    assert "1 of 4 years: 2002 (14%)." in imdac.read(rain[0], "rain", yearly="max").warnings[-1]
    assert (
        "2002-03 (100%), 2002-04 (67%)."
        in imdac.read_frame(rain[0], "rain", monthly="sum").attrs["imdac"]["warnings"][-1]
    )


def test_weekends_are_not_missing_from_working_days(tmp_path):
    days = pandas.bdate_range("2001-01-01", "2003-12-31", name="date")
    pandas.Series(np.arange(len(days)), days, name="sales").to_csv(tmp_path / "sales.csv")
    assert imdac.read(tmp_path / "sales.csv", "sales", monthly="sum").warnings == []


def test_two_periods_at_once_are_refused(rain):
    with pytest.raises(imdac.InputError, match="one of daily"):
        imdac.read(rain[0], "rain", daily="max", yearly="max")
