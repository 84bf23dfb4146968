"""Reading several columns as a data frame."""

import numpy as np
import pandas
import pytest

import imdac

TEXT = """Station report

Date;Site;Level;Wind
14.01.2020;007;1,5;NA
13.01.2020;north;2,5;3
13.01.2020;north;4,5;5
;north;9;1
15.01.2020;south;;2
"""


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "levels.csv").write_text(TEXT)
    return path


def test_columns_hold_numbers_dates_and_labels_and_keep_their_missing_values(path):
    frame = imdac.read_frame(path)
    assert list(frame) == ["Date", "Site", "Level", "Wind"]
    assert frame.Level.to_numpy() == pytest.approx([1.5, 2.5, 4.5, 9, np.nan], nan_ok=True)
    assert frame.Site.tolist() == ["007", "north", "north", "north", "south"]
    assert frame.Date.dt.day.fillna(0).tolist() == [14, 13, 13, 0, 15]


def test_time_orders_the_rows_and_an_undated_one_is_counted(path):
    frame = imdac.read_frame(path, ["level"], time="date")
    assert list(frame) == ["level", "date"]
    assert frame.level.tolist()[:3] == [2.5, 4.5, 1.5]
    assert frame.attrs["imdac"]["source"]["rows_dropped"] == 1


def test_daily_summarises_each_column_alone(path):
    frame = imdac.read_frame(path, ["Level", "Wind", "Site"], time="Date", daily="mean")
    assert frame[["Level", "Wind"]].to_numpy() == pytest.approx(
        np.array([[3.5, 4], [1.5, np.nan], [np.nan, 2]]), nan_ok=True
    )
    assert frame.Site.tolist() == ["north", "007", "south"]


def test_log_returns_and_daily_values_are_those_of_read(real_data):
    for name, column, options in [
        ("southbrisbane-aq-2018.csv", "PM2.5 (ug/m^3)", {"time": "Date", "daily": "median"}),
        ("DCOILWTICO.csv", "DCOILWTICO", {"log_returns": True, "where": "DCOILWTICO>0"}),
    ]:
        frame = imdac.read_frame(real_data / name, [column], **options)
        assert frame[column].dropna().to_numpy() == pytest.approx(
            imdac.read(real_data / name, column, **options).values
        )


def test_a_newest_first_file_is_reversed_and_its_dates_index_it(tmp_path):
    (path := tmp_path / "newest.csv").write_text("date,y\n2020-01-05,3\n2020-01-02,2\n2020-01-01,1\n")
    frame = imdac.read_frame(path, "y")
    assert frame.y.tolist() == [1, 2, 3]
    assert frame.index[-1] == pandas.Timestamp("2020-01-05")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT, {"columns": ["Levle"]}, "Unknown column 'Levle'. Did you mean 'Level'"),
        (TEXT, {"where": "Site=east"}, "No row matches"),
        (TEXT.replace("north;4", "west;4"), {"time": "Date", "daily": "mean"}, "'Site' changes within 2020-01-13"),
        ("y,x\n" + "1,2\n3,4\n5,-999\n" * 9, {}, "code for missing"),
        ("y,x\n" + "1,2\n" * 30 + "2,3x\n" + "1,2\n" * 9, {}, "Row 32 of column 'x' is non-numeric"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, text, options, message):
    (path := tmp_path / "data.csv").write_text(text)
    with pytest.raises(imdac.InputError, match=message):
        imdac.read_frame(path, **options)
