"""Files as people save them."""

import gzip

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import imdac
from imdac.columns import dates, numbers
from imdac.reading import extraction, table

VALUES = [1234.5, -2.25, 30.0, 4.125, 0.5]
DAYS = ["2021-01-11", "2021-01-12", "2021-01-13", "2021-02-01", "2021-02-02"]
CLEAN = "date,Größe\n" + "".join(f"{day},{value}\n" for day, value in zip(DAYS, VALUES))
HEAD, *BODY = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *arguments, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return imdac.read(tmp_path / "file", *arguments, **options)

    return write_and_read


def dated(form):
    return HEAD + "".join(f"{pandas.Timestamp(day):{form}},{value}\n" for day, value in zip(DAYS, VALUES))


SAME = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman")},
    "gzip": gzip.compress(CLEAN.encode()),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "currency": CLEAN.replace("1234.5", '"$1,234.50"').replace("-2.25", "($2.25)"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "titles": "A title, with a comma\nLatitude,36.03\n\n" + CLEAN,
    "two header rows": ",Site 1\n" + CLEAN,
    "units row": HEAD + ",(kg)\n" + "".join(BODY),
    "blank rows": CLEAN.replace("\n", "\n,\n\n"),
    "footer": CLEAN + "Total,1266.875\n\nSource: a survey of 2021\n",
    "repeated header": HEAD + "".join(BODY[:2]) + HEAD + "".join(BODY[2:]),
    "letter case": CLEAN.replace("date,Größe", " DATE , GRÖSSE"),
    "missing": CLEAN
    + "".join(f"2021-03-0{i + 1},{text}\n" for i, text in enumerate(["NA", "null", ".", "No data", ""])),
    "stray byte": CLEAN.encode() + b"Source \xff\n",
    "day counts": HEAD + "".join(f"{44207 + day},{value}\n" for day, value in zip((0, 1, 2, 21, 22), VALUES)),
    "newest first": HEAD + "".join(BODY[::-1]),
    **{form: dated(form) for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%y%m%d", "%Y-%m-%dT%H:%M:%SZ")},
}


@pytest.mark.parametrize("name", SAME)
def test_a_resaved_file_reads_the_same(read, name):
    data = read(SAME[name], "Größe", time="date")
    assert data.values.tolist() == VALUES
    assert data.time.astype("datetime64[D]").astype(str).tolist() == DAYS
    assert read(SAME[name], "Größe").values.tolist() == VALUES


@pytest.mark.parametrize(
    "content", ["1.5\n2\n3.25\n", "1,5\n2\n3,25\n", "y\n1,5\n2,0\n3,25\n", ",0\n0,1.5\n1,2\n2,3.25\n"]
)
def test_a_single_column_needs_no_name(read, content):
    assert read(content).values.tolist() == [1.5, 2, 3.25]


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_binary_formats(tmp_path, writer):
    frame = pandas.DataFrame({"date": pandas.to_datetime([*DAYS, "2022-01-01"]), "y": [*VALUES, None]})
    getattr(frame[::-1], writer)(tmp_path / "file.xlsx", index=False)
    data = imdac.read(tmp_path / "file.xlsx", time="date")
    assert (data.values.tolist(), data.source["rows_dropped"]) == (VALUES, 1)


STACKED = "date,site,y\n" + "".join(f"{day},{site},{i + 1}\n" for site in "AB" for i, day in enumerate(DAYS))


@pytest.mark.parametrize(
    ("content", "options", "cause", "remedy", "values"),
    [
        ("a,b\n1,2\n3,4\n", {}, "Several columns.*--column", {"column": "B"}, [2, 4]),
        ("y,y\n1,2\n3,4\n", {"column": "y"}, "2 columns are called.*'#1'", {"column": "#2"}, [2, 4]),
        ("y;z\n1,234;a\n2,500;b\n", {}, "thousands.*--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("y\n1\nbad\n2\n3\n", {}, "Row 3.*non-numeric.*--missing", {"missing": "BAD"}, [1, 2, 3]),
        ("y\n1\n<0.5\n", {}, "Row 3", {"missing": "<0.5"}, [1]),
        ("y\n1\ninf\n2\n", {}, "Row 3.*infinite", {"missing": "inf"}, [1, 2]),
        ("y\n1\n-999.0\n2\n", {}, "-999.*--missing=-999", {"missing": -999}, [1, 2]),
        ("y\n1\n9999\n2\n", {}, "--keep-codes", {"keep_codes": True}, [1, 9999, 2]),
        ("d,y\n01/02/2020,1\n02/01/2020,2\n", {"time": "d"}, "--date-order", {"date_order": "dmy"}, [2, 1]),
        (STACKED, {"time": "date"}, "rows 2 and 7.*--where", {"where": {"site": "b"}}, [1, 2, 3, 4, 5]),
        ("y\n1\n0\n1\n", {"log_returns": True}, "Row 3 holds the price 0", {"missing": 0}, [0]),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_flag_that_settles_it(read, content, options, cause, remedy, values):
    with pytest.raises(imdac.InputError, match=cause):
        read(content, **options)
    assert read(content, **options | remedy).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("y\n", "empty"),
        ("a,b\nx,y\nz,w\n", "No column holds numbers"),
        ("a,y\nx,1\nx,2,5\nx,3\nx,4\n", "Row 3 has 3 cells"),
        ("a,y\nx,1\nSubtotal,1\nx,3\n", "Row 3 is a total"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text"),
        (b"PK\x03\x04 broken", "Cannot read"),
        (b"PAR1 broken", "damaged"),
        ("1," * 2**20, "over 1 MiB"),
    ],
    ids=range(9),
)
def test_what_is_not_a_table_is_refused(read, content, cause):
    with pytest.raises(imdac.InputError, match=cause):
        read(content)


def test_hour_24_closes_its_own_day(read):
    content = "Date,time,y\n13-01-2015,23:00,1\n13-01-2015,24:00,3\n14-01-2015,01:00,10\n"
    assert read(content, daily="mean").values.tolist() == [2, 10]


def test_returns_are_in_time_order_unasked(read):
    content = "date,p\n" + "".join(f"{DAYS[i]},{2**i}\n" for i in (4, 2, 3, 1, 0))
    assert read(content, log_returns=True).values == pytest.approx([np.log(2)] * 4)


def test_chunks_lose_nothing_and_limits_hold(read, monkeypatch):
    monkeypatch.setattr(table, "CHUNK_CELLS", 1)
    content = "t,y\n" + "".join(f"{i},{i / 2}\n" for i in range(3021)) + "Total,1\n"
    assert np.array_equal(read(content, "y", keep_codes=True).values, np.arange(3021) / 2)
    monkeypatch.setattr(extraction, "MAX_TIMED_ROWS", 2000)
    with pytest.raises(imdac.InputError, match="limit is 2,000 rows"):
        read(content, "y", time="t")


@given(st.decimals(-(10**9), 10**9, places=2), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_round_trip(value, marks):
    cell = f"{value:,}".translate(str.maketrans(",.", marks))
    assert numbers.parse([cell], numbers.decimal_mark([cell], [], ";"), ())[0] == float(value)


@given(
    st.lists(st.dates(pandas.Timestamp("1970").date(), pandas.Timestamp("2060").date())),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%y"]),
)
def test_one_telling_date_decides_the_whole_column(days, form):
    days = [*days, pandas.Timestamp("2020-03-25").date()]
    assert dates.parse([f"{day:{form}}" for day in days], range(len(days)), "d", None).day.tolist() == days


@pytest.mark.parametrize(
    ("name", "column", "count", "median"),
    [
        ("southbrisbane-aq-2018.csv", "PM2.5 (ug/m^3)", 8658, 6.2),
        ("brisbanecbd-aq-2022.csv", "PM2.5 (ug/m^3)", 8447, 5.3),
        ("ad_viz_plotval_data.csv", "Daily Mean PM2.5 Concentration", 1614, 6.8),
        ("ABD_2015.csv", "PM<sub>2.5</sub> particulate matter (Hourly measured)", 7724, 6.5),
        ("DCOILWTICO.csv", "DCOILWTICO", 9797, 40.06),
        ("gk_fx_Ecdat_Garch.csv", "cd", 1867, 0.8042),
    ],
)
def test_real_files(real_data, name, column, count, median):
    data = imdac.read(real_data / name, column)
    assert (data.n, np.median(data.values)) == (count, pytest.approx(median))


def test_the_negative_oil_price_is_named(real_data):
    with pytest.raises(imdac.InputError, match=r"Row \d+ \(2020-04-20\).*-36.98"):
        imdac.read(real_data / "DCOILWTICO.csv", log_returns=True)
