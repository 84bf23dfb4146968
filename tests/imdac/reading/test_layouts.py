"""Exports' harder layouts. The reader gives the right column or a refusal, and never other numbers."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imdac

MONTHS = pandas.date_range("2018-11-01", periods=30, freq="MS")
QUARTERS = pandas.date_range("2012-04-01", periods=30, freq="QS")
WEEKS = pandas.date_range("2020-11-02", periods=30, freq="W-MON")
PRICES = (100 * np.exp(np.random.default_rng(0).normal(0.01, 0.03, 30).cumsum())).round(2)
SPELLINGS = {
    **{
        form: (MONTHS, form)
        for form in ("%YM%m", "%Y-M%m", "%Y%m", "%m/%Y", "%m.%Y", "%b-%y", "%Y %b", "%B %Y", "%y%m%d")
    },
    **{form: (QUARTERS, form) for form in ("%YQ{q}", "%Y-Q{q}", "Q{q} %Y", "{q}Q%y", "%Y K{q}", "Quarter {q}, %Y")},
    **{form: (WEEKS, form) for form in ("%G-W%V", "%GW%V", "Week %V %G", "%G-W%V-1")},
    **{
        form: (WEEKS, form)
        for form in (
            "%F 09:30 CET",
            "%F 4:00 PM EDT",
            "%F 09:30:00 Asia/Tokyo",
            "%a %b %d 09:30:00 JST %Y",
            "%F 09:30 (UTC+01:00)",
        )
    },
}


def spelled(name):
    days, form = SPELLINGS[name]
    return [f"{day:{form}}".format(q=day.quarter) for day in days]


def lines(rows, delimiter=","):
    return "".join(delimiter.join(f'"{c}"' if delimiter in str(c) else str(c) for c in row) + "\n" for row in rows)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "file"

    def write_and_read(content, *arguments, **options):
        path.write_text(content, encoding="utf-8")
        return imdac.read(path, *arguments, **options)

    return write_and_read


@pytest.mark.parametrize("name", SPELLINGS)
def test_periods_and_zones_are_dates_so_returns_keep_their_sign(read, name):
    data = read(lines([("When", "p"), *zip(spelled(name)[::-1], PRICES[::-1])]), log_returns=True)
    assert data.values == pytest.approx(np.diff(np.log(PRICES)))
    assert np.array_equal(data.time.astype("datetime64[D]"), SPELLINGS[name][0][1:].to_numpy("datetime64[D]"))


@pytest.mark.parametrize("month", ["%m", "M%m", "%b"])
def test_a_year_and_its_part_may_be_two_columns(read, month):
    rows = [(day.year, f"{day:{month}}", price) for day, price in zip(MONTHS, PRICES)]
    assert read(lines([("Year", "Month", "p"), *rows[::-1]]), "p").values.tolist() == PRICES.tolist()


def test_a_time_that_cannot_be_read_is_said_where_order_matters(read):
    content = lines([("When", "p"), *((f"spring of {2020 - i}", 50 + np.sin(i * i)) for i in range(120))])
    assert "'When' looks like time" in read(content, log_returns=True).warnings[0]
    assert any("looks like time" in warning for warning in imdac.fit(read(content), "g-and-k-ar").warnings)
    assert not read(content).warnings


def test_numbered_partitions_sort_by_number_and_folders_are_columns(tmp_path):
    for number in range(12):
        (folder := tmp_path / f"site={'AB'[number % 2]}%20side").mkdir(exist_ok=True)
        (folder / f"part{number}.csv").write_text(f"y\n{number}\n")
    assert imdac.read(tmp_path, where={"site": "B side"}).values.tolist() == [1, 3, 5, 7, 9, 11]
    assert imdac.read(sorted(map(str, tmp_path.glob("site=A*/*")))).values.tolist() == [0, 2, 4, 6, 8, 10]


FOLLOWERS = {
    "nothing": [],
    "a titled table": [(), ("Averages",), "header", *((1990 + i, 7, 8) for i in range(40))],
    "a titled table with no header": [(), ("Averages by decade",), (1990, 7, 8), (2000, 7, 8)],
    "another header": [(), ("Decade", "low", "high"), (1990, 7, 8)],
    "a bare table": [(), (1990, 7, 8), (2000, 7, 8)],
    "a wider table": [(), (), *[("x", 1, 2, 3, 4)] * 5],
    "a footer in columns": [("Note:", "values are provisional", "see below")],
    "a footer with a year": [(), ("Source: an office", 2021)],
    "a total, then a table": [("Total", 1, 2), (), ("Shares",), ("a", 0.5, 0.5)],
}
MARKS = ["…", ":", "..", "x", "[c]", "(NA)", ":c", "", "n.a."]


@settings(max_examples=150)
@given(
    key=st.sampled_from(["labels", *SPELLINGS]),
    header=st.sampled_from([("Key", "y", "z"), ("Key", 2015, 2016), ("", "y", "z")]),
    follower=st.sampled_from(list(FOLLOWERS)),
    style=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    neighbour=st.sampled_from(["7", "2,5", "2.5"]),
    mark=st.sampled_from(MARKS),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_any_mixture_of_layouts_gives_the_column_or_a_refusal(
    read, key, header, follower, style, neighbour, mark, flags
):
    (titled, newest_first, padded, doubtful), (delimiter, decimal) = flags, style
    values = (PRICES / 50).round(3 if doubtful else 2)
    cells = [f"{value:.{3 if doubtful else 2}f}".replace(".", decimal) for value in values]
    cells[11], keys = mark, [f"item {i}" for i in range(30)] if key == "labels" else spelled(key)
    body = [(*row, neighbour) for row in zip(keys, cells)][:: -1 if newest_first and key != "labels" else 1]
    rows = [("An export",), ("Made", "today"), ()] * titled + [header, *body]
    rows += [header if row == "header" else row for row in FOLLOWERS[follower]]
    rows = [(*row, *[""] * (3 - len(row))) if padded else row for row in rows]
    try:
        data = read(lines(rows, delimiter), str(header[1]))
    except imdac.InputError as error:
        refusal = str(error)
    else:
        assert data.values.tolist() == np.delete(values, 11).tolist()
        assert "table" not in follower or any("second table" in warning for warning in data.warnings)
        return
    assert doubtful
    assert "--decimal" in refusal


def test_pages_and_sections_of_one_table_are_not_second_tables(read):
    page = [("Report",), ("k", "y"), *((f"r{i}", i) for i in range(15)), ()]
    assert read(lines(page * 3), "y").n == 45
    sections = [("k", "y"), *(row for name in "AB" for row in [(f"Region {name}",), *page[2:]])]
    assert read(lines(sections), "y").n == 30


def test_measurements_may_settle_a_decimal_mark_and_labels_may_not(read):
    rows = [(f"{1 + i % 3}.{100 + 7 * i}", f"{i * i % 11},{i}") for i in range(20)]
    assert read(lines([("y", "weight"), *rows], ";"), "y").values[0] == 1100
    with pytest.raises(imdac.InputError, match="--decimal"):
        read(lines([("y", "dose"), *((y, "0,5") for y, _ in rows)], ";"), "y")


def test_truth_values_are_data_and_real_values_are_never_called_missing(read):
    assert read("id,won\na,TRUE\nb,false\nc,NA\nd,True\n").values.tolist() == [1, 0, 1]
    for cell in ("False", "<0.5", "12.3 p", "trace"):
        with pytest.raises(imdac.InputError, match="Row 3") as refusal:
            read(f"y\n1\n{cell}\n2\n3\n")
        assert "--missing" not in str(refusal.value)


def test_where_compares_numbers_and_dates(read):
    content = "day,site,y\n2020-01-13,a,0\n2020-01-14,a,2\n2020-01-15,b,3\n2020-01-16,a,\n2020-01-17,a,5\n"
    assert read(content, where="y>0").values.tolist() == [2, 3, 5]
    assert read(content, where=["site != b", "day<=2020-01-14", "y>=0"]).values.tolist() == [0, 2]


def test_parquet_keeps_its_index_aside_and_matches_codes_in_single_precision(tmp_path):
    frame = pandas.DataFrame({"y": np.float32([1.5, -99.9, 2.5, 3])}, pandas.Index([9, 4, 7, 1], name="row"))
    frame.to_parquet(tmp_path / "file")
    with pytest.raises(imdac.InputError, match=r"--missing=-99\.9 "):
        imdac.read(tmp_path / "file")
    assert imdac.read(tmp_path / "file", missing=-99.9).values.tolist() == [1.5, 2.5, 3]


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Each y is a reading"])
    sheet = book.create_sheet("Readings")
    for row in [("A title",), ("year", "y", "twice"), *((2020 + i // 3, i + 0.5, f"=2*B{i + 3}") for i in range(6))]:
        sheet.append(row)
    for cells in ("A1:C1", "A3:A5", "A6:A8", "B7:B8"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_a_merged_label_spans_its_rows_and_a_merged_value_counts_once(workbook):
    assert imdac.read(workbook, "#2", where={"year": 2021}).values.tolist() == [3.5, 4.5]


def test_uncalculated_formulas_and_a_truncated_sheet_are_named(workbook, tmp_path):
    with pytest.raises(imdac.InputError, match="formulas with no stored value"):
        imdac.read(workbook, "twice")
    with zipfile.ZipFile(workbook) as whole, zipfile.ZipFile(tmp_path / "cut.xlsx", "w") as cut:
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: -500 if name.endswith("sheet2.xml") else None])
    with pytest.raises(imdac.InputError, match="truncated"):
        imdac.read(tmp_path / "cut.xlsx", "y")


def test_a_long_line_late_in_a_file_is_refused(tmp_path):
    with gzip.open(tmp_path / "file.gz", "wb", compresslevel=1) as file:
        file.write(b"y\n" + b"1.25\n" * 250_000 + b"7" * 2**27)
    with pytest.raises(imdac.InputError, match="Line 250002 is over 1 MiB"):
        imdac.read(tmp_path / "file.gz")
