"""Layouts whose cells could be given to the wrong column, or read as other numbers or times."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas
import pyarrow
import pyarrow.parquet
import pytest

import imdac

FLOW, LEVEL = np.random.default_rng(0).uniform([[10], [100]], [[90], [900]], (2, 48)).round(2)
HOURS = pandas.date_range("1998-12-30", periods=48, freq="h")


@pytest.fixture
def read(tmp_path):
    def read(header, rows, *arguments, **options):
        (tmp_path / "data.txt").write_text("\n".join([header, *rows]) + "\n")
        return imdac.read(tmp_path / "data.txt", *arguments, **options)

    return read


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"flow" "level"', '"{i}" {flow} {level}'),
        ("flow\tlevel", "car {i}\t{flow}\t{level}"),
        ("flow,level", "{i},{flow},{level}"),
        ("when flow level", "{time:%d/%m/%Y %I:%M %p} {flow} {level}"),
        ("# flow level", "{flow} {level}"),
        ("        flow    level", "{i:<4}{flow:8.2f} {level:8.2f}"),
        ("  river level      flow", "{level:13.2f} {flow:9.2f}"),
    ],
)
def test_names_head_their_own_cells(read, header, row):
    rows = [row.format(i=i + 1, flow=FLOW[i], level=LEVEL[i], time=HOURS[i]) for i in range(48)]
    assert np.array_equal(read(header, rows, "flow").values, FLOW)


@pytest.mark.parametrize("form", ["{:>9}{:>9}{:>9}", "{:<9}{:<9}{:<9}"])
def test_a_blank_cell_in_fixed_widths_is_missing(read, form):
    rows = [
        form.format(*("" if i % 5 == j else cell for j, cell in enumerate((i, FLOW[i], LEVEL[i])))) for i in range(48)
    ]
    assert np.array_equal(read(form.format("row", "flow", "level"), rows, "flow").values, FLOW[np.arange(48) % 5 != 1])


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        (
            "row flow level",
            lambda i: f"{i} {FLOW[i] if i % 9 else ''} {LEVEL[i]}".replace("  ", " "),
            "which is missing",
        ),
        ("river level flow depth", lambda i: f"{LEVEL[i]} {FLOW[i]} {i}", "4 names and the rows have 3 cells"),
        ("depth flow", lambda i: f"{LEVEL[i]} {FLOW[i]} {i}", "2 names and the rows have 3 cells"),
        ("id,flow", lambda i: f"{i},{FLOW[i]},{LEVEL[i]}", "2 names and the rows have 3 cells"),
    ],
)
def test_cells_that_cannot_be_matched_are_refused(read, header, row, cause):
    with pytest.raises(imdac.InputError, match=cause):
        read(header, map(row, range(1, 48)), "flow")


def test_decimal_commas_between_spaces(read):
    rows = [f"{level} {i} {flow}".replace(".", ",") for i, (flow, level) in enumerate(zip(FLOW, LEVEL))]
    assert np.array_equal(read("level row flow", rows, "flow").values, FLOW)


@pytest.mark.parametrize("codes", [[-500], [777], [997, 998]])
def test_any_value_that_repeats_far_outside_the_rest_is_named(read, codes):
    cells = list(map(str, [*FLOW, *codes * 3]))
    with pytest.raises(imdac.InputError, match=f"--missing={codes[-1]} "):
        read("flow", cells)
    assert np.array_equal(read("flow", cells, missing=codes).values, FLOW)


@pytest.mark.parametrize("seed", range(5))
def test_zeros_limits_and_rounded_heavy_tails_are_no_codes(read, seed):
    rng = np.random.default_rng(seed)
    for values in (
        rng.gamma(0.7, 5, 300) * (rng.random(300) < 0.5),
        rng.normal(size=300).clip(-1, 1),
        rng.geometric(0.1, 300),
    ):
        assert read("y", map(str, values.round(1))).n == 300


@pytest.mark.parametrize("form", ["%d.%m.%y", "%d-%b-%y", "%b-%y", "%y%m%d"])
def test_two_digit_years_stay_together_across_the_sixties(read, form):
    months = pandas.date_range("1967-01-01", periods=48, freq="MS")
    data = read("date,flow", [f"{month:{form}},{flow}" for month, flow in zip(months, FLOW)], "flow", time="date")
    assert np.array_equal(data.time, months.to_numpy())


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("stamp", "%Y%m%d%H"),
        ("stamp", "%Y%m%d%H%M"),
        ("#YY MM DD hh mm", "%Y %m %d %H %M"),
        ("yr mo dy hr", "%y %m %d %H"),
    ],
)
def test_hours_are_read_from_digits_and_from_parts(read, names, form):
    rows = [f"{hour:{form}} {flow}" for hour, flow in zip(HOURS, FLOW)]
    assert np.array_equal(read(f"{names} flow", rows, "flow", time=names.split()[0]).time, HOURS.to_numpy())


@pytest.mark.parametrize(
    ("zone", "start"), [("America/Chicago", "2021-11-06 20:00"), ("Australia/Sydney", "2021-04-03 22:00")]
)
def test_an_hour_that_repeats_keeps_its_order(read, zone, start):
    local = pandas.date_range(start, periods=48, freq="15min", tz=zone).tz_localize(None)
    data = read("time,flow", [f"{time},{flow}" for time, flow in zip(local, FLOW)], "flow", time="time")
    assert np.array_equal(data.values, FLOW)
    assert (np.diff(data.time) == np.timedelta64(15, "m")).all()
    assert "repeats an hour" in data.warnings[0]


def test_an_unknown_day_is_the_first_of_its_period(read):
    data = read("date,flow", ["1950-07-00,3", "1949-00-00,2", "1948-05-06,1"], "flow", time="date")
    assert data.time.astype("datetime64[D]").astype(str).tolist() == ["1948-05-06", "1949-01-01", "1950-07-01"]
    assert "2 dates lack their day" in data.warnings[0]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_files_are_read_and_a_truncated_one_is_refused(tmp_path, version):
    frame = pandas.DataFrame({"flow": FLOW, "site": pandas.Categorical(["a", "b"] * 24), "date": HOURS})
    frame.to_stata(path := tmp_path / "survey", version=version, write_index=False)
    assert np.array_equal(imdac.read(path, where="site=b", time="date").values, FLOW[1::2])
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(imdac.InputError, match="Stata file cannot be read"):
        imdac.read(path)


@pytest.mark.parametrize("mark", ".,")
def test_no_decimal_mark_touches_a_typed_number(tmp_path, mark):
    values = [Decimal(f"{flow / 10:.3f}") for flow in FLOW]
    pyarrow.parquet.write_table(pyarrow.table({"flow": values}), tmp_path / "data.parquet")
    book = openpyxl.Workbook()
    for cell in ["flow", *map(float, values)]:
        book.active.append([cell])
    book.save(tmp_path / "data.xlsx")
    for name in ("data.parquet", "data.xlsx"):
        assert imdac.read(tmp_path / name, decimal=mark).values.tolist() == list(map(float, values))


def test_labels_match_as_they_are_shown(tmp_path, read):
    ids = [2**60, 2**60 + 1] * 24
    columns = {"flow": FLOW, "dose": np.float32([0.3, 0.7] * 24), "id": ids, "gappy": [None, *ids[1:]]}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "data.parquet")
    for where in ("dose=0.7", "dose>=0.7", "dose>0.3", f"id={ids[1]}", f"gappy={ids[1]}"):
        assert np.array_equal(imdac.read(tmp_path / "data.parquet", "flow", where=where).values, FLOW[1::2])
    rows = [f"{label},{flow}" for label, flow in zip(ids, FLOW)]
    assert np.array_equal(read("id,flow", rows, "flow", where={"id": ids[1]}).values, FLOW[1::2])
