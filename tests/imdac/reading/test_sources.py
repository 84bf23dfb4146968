"""A column means the same from every source: its clock, its levels, its missing values and its limits."""

from pathlib import Path

import numpy as np
import pandas
import polars
import pyarrow
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators.families import FAMILIES
from emulators.likelihood.censoring import censoring_of
from emulators.models.design import Design
from imdac.observations.limits import Limits, with_limits
from imdac.observations.recording import Recording
from imdac.observations.regression import prepare_regression

FROM_R = Path(__file__).parent / "from_r"
N = 96
Y = np.random.default_rng(0).normal(size=N)
HOURS = pandas.date_range("2021-11-05 12:00", periods=N, freq="h", tz="America/New_York")
DOSES = ["None", "low", "high"]


def prepared(data, formula, order=0, time=None, censored=None):
    return prepare_regression(
        data, FAMILIES["student-t"], formula, order, time, Recording.checked(censored, None, None, None)
    )


def through(source, frame, folder, **options):
    """Return a pandas frame as it comes from another library, or back from a file."""
    libraries = {
        "pandas": frame.copy,
        "arrow": lambda: pyarrow.table(frame),
        "arrow in pandas": lambda: pyarrow.table(frame).to_pandas(types_mapper=pandas.ArrowDtype),
        "dict of arrow": lambda: {name: pyarrow.array(column) for name, column in frame.items()},
        "polars": lambda: polars.from_pandas(frame).with_columns(
            polars.col(name).cast(polars.Enum(list(column.cat.categories)))
            for name, column in frame.select_dtypes("category").items()
        ),
    }
    if source in libraries:
        return libraries[source]()
    path = folder / "data"
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "polars parquet": lambda: libraries["polars"]().write_parquet(path),
        "stata": lambda: frame.to_stata(path, write_index=False),
    }[source]()
    return imdac.read_frame(path, **options)


@pytest.mark.parametrize("source", ["pandas", "polars", "arrow", "arrow in pandas", "csv", "parquet"])
@pytest.mark.parametrize("time", [None, "t"])
def test_a_season_follows_the_local_clock_and_a_series_the_hours_that_pass(source, time, tmp_path):
    data = through(source, pandas.DataFrame({"y": Y, "t": HOURS}), tmp_path, time=time)
    _, observed = prepared(data, 'y ~ season(t, period="day")', order=1, time=time)
    variables = observed.variables
    sines = variables.matrices({"t": variables.columns["t"].values})["mu"][:, 1]
    assert sines == pytest.approx(np.sin(2 * np.pi * HOURS.hour.to_numpy() / 24), abs=1e-6)
    assert observed.design.steps.tolist() == list(range(N)) and not observed.warnings
    noon = pandas.Timestamp("2022-07-01 12:00", tz="America/New_York")
    for at in (noon, noon.tz_convert("Asia/Tokyo"), str(noon), "2022-07-01T16:00:00Z", "2022-07-01 12:00"):
        assert variables.columns["t"].in_words(variables.given({"t": at})["t"][0]) == "2022-07-01T12:00"


def test_a_column_with_no_formula_keeps_its_clock_too(tmp_path):
    pandas.DataFrame({"y": Y, "t": HOURS})[::-1].to_csv(tmp_path / "data.csv", index=False)
    observed = imdac.read(tmp_path / "data.csv", "y", time="t", where="t>=2021-11-05 13:00")
    assert np.array_equal(observed.time, HOURS.tz_localize(None)[1:])
    assert observed.values == pytest.approx(Y[1:])


def test_a_saved_fit_converts_at_to_its_clock(tmp_path):
    data = pandas.DataFrame({"y": Y + 3 * np.sin(2 * np.pi * HOURS.hour / 24), "t": HOURS})
    fit = imdac.fit(data, imdac.Family(stats.norm), formula='y ~ season(t, period="day")', simulations=40)
    fit.save(tmp_path / "fit.json")
    found = imdac.load(tmp_path / "fit.json").mean(at={"t": "2022-01-01T11:00Z"}).estimate
    assert found == pytest.approx(fit.estimate["mu_Intercept"] + list(fit.estimate.values())[1], abs=1e-4)


@pytest.mark.parametrize(
    "source", ["pandas", "polars", "arrow", "arrow in pandas", "dict of arrow", "parquet", "polars parquet", "stata"]
)
def test_categories_keep_their_order_and_a_level_called_none(source, tmp_path):
    frame = pandas.DataFrame({"y": Y, "dose": pandas.Categorical(np.resize(DOSES[::-1], N), DOSES)})
    model, observed = prepared(through(source, frame, tmp_path), "y ~ dose")
    assert model.terms["mu"].columns == ["Intercept", "dose[T.low]", "dose[T.high]"] and observed.n == N


@pytest.mark.parametrize("source", ["pandas", "polars", "arrow in pandas", "csv", "parquet", "stata"])
def test_levels_in_single_precision_are_named_as_they_were_typed(source, tmp_path):
    frame = pandas.DataFrame({"y": Y, "dose": np.resize([0.1, 0.2, 0.7], N).astype(np.float32)})
    model, observed = prepared(through(source, frame, tmp_path), "y ~ C(dose)")
    assert model.terms["mu"].columns[1:] == ["C(dose)[T.0.2]", "C(dose)[T.0.7]"]
    for at in (0.7, "0.7", np.float32(0.7)):
        assert observed.variables.matrices(observed.variables.given({"dose": at}))["mu"].tolist() == [[1, 0, 1]]


@pytest.mark.parametrize("source", ["pandas", "polars", "arrow", "arrow in pandas", "dict of arrow", "csv", "parquet"])
def test_days_with_no_time_of_day_are_dates(source, tmp_path):
    days = pandas.date_range("2020-01-01", periods=N)
    observed = prepared(through(source, pandas.DataFrame({"y": Y, "day": days.date}), tmp_path), "y ~ day", order=1)[1]
    assert np.array_equal(observed.time, days)


@pytest.mark.parametrize("source", ["pandas", "polars", "csv"])
def test_seasons_that_span_two_years_are_labels_and_months_are_dates(source, tmp_path):
    frame = pandas.DataFrame({"y": Y, "winter": np.resize(["2009-10", "2010-11", "2011-12"], N)})
    frame["month"] = np.resize(["2009-10", "2009-11", "2010-11"], N)
    columns = prepared(through(source, frame, tmp_path), ["y ~ winter", "sigma ~ month"])[1].variables.columns
    assert columns["winter"].levels == ["2009-10", "2010-11", "2011-12"] and columns["month"].dated


@pytest.mark.parametrize("place", [0, 70])
@pytest.mark.parametrize("spelled", [float, str])
def test_a_spelling_of_missing_among_numbers_is_missing_wherever_it_stands(place, spelled):
    x = [spelled(each) for each in np.resize([1.5, 2.5, 4], N)]
    x[place] = "n/a"
    observed = prepared(pandas.DataFrame({"y": Y, "x": x}), "y ~ x")[1]
    assert observed.variables.columns["x"].levels is None and observed.n == N - 1


def test_serial_dates_are_named(tmp_path):
    frame = pandas.DataFrame({"y": Y, "visit_date": 44197 + np.arange(N), "income": 44197 + np.arange(N) ** 2})
    (warning,) = prepared(through("csv", frame, tmp_path), "y ~ visit_date + income")[1].warnings
    assert "'visit_date' looks like a spreadsheet's serial dates (44197 would be 2021-01-01)" in warning


def test_stata_codes_that_share_a_label_stay_apart_and_a_labelled_code_is_not_fitted_unasked(tmp_path):
    frame = pandas.DataFrame({"group": [3, 1, 2, 1], "age": [30, 41, 98, 25]})
    labels = {"group": {1: "other", 2: "other", 3: "city"}, "age": {98: "refused"}}
    frame.to_stata(path := tmp_path / "data.dta", write_index=False, value_labels=labels)
    assert imdac.read_frame(path, "group").group.cat.categories.tolist() == ["other (1)", "other (2)", "city"]
    with pytest.raises(imdac.InputError, match="98 of column 'age' has the label 'refused'"):
        imdac.read(path, "age")
    for missing in (98, "refused"):
        assert imdac.read(path, "age", missing=missing).values.tolist() == [30, 41, 25]
    assert imdac.read(path, "age", keep_codes=True).n == 4


@pytest.mark.parametrize("name", ["trial.rds", "both.RData", "trial.sav", "trial.sas7bdat", "trial.xpt"])
def test_the_files_of_r_spss_and_sas_are_read_as_they_were_written(name):
    frame = imdac.read_frame(FROM_R / name, sheet="trial" if name == "both.RData" else None)
    assert frame.y.tolist() == pytest.approx([1.5, 2.5, np.nan, 4, 5, 6], nan_ok=True)
    assert frame["count"].tolist() == pytest.approx([1, np.nan, 3, 4, 5, 6], nan_ok=True)
    assert np.array_equal(frame.day, pandas.date_range("2020-01-01", periods=6))
    if "dose" in frame:
        assert frame.dose.cat.categories.tolist() == DOSES and frame.dose.cat.codes.tolist() == [1, 0, 2, -1, 1, 0]
        assert frame["at"].dt.hour.tolist() == [0, 1, 3, 4, 5, 6]


def test_declared_missing_values_are_missing(tmp_path):
    answer = imdac.read_frame(FROM_R / "both.RData", sheet="survey").answer
    assert answer.cat.categories.tolist() == ["yes", "no"] and answer.cat.codes.tolist() == [1, 0, -1, 0]
    ranges = {"income": [{"lo": 9000, "hi": 9999}]}
    pyreadstat.write_sav(pandas.DataFrame({"income": [10.0, 9998, 30]}), tmp_path / "a.sav", missing_ranges=ranges)
    assert imdac.read(tmp_path / "a.sav").values.tolist() == [10, 30]


def test_a_workspace_of_several_frames_and_a_cut_file_are_refused_by_name(tmp_path):
    with pytest.raises(imdac.InputError, match="several data frames: trial, survey"):
        imdac.read_frame(FROM_R / "both.RData")
    for name in ("trial.rds", "trial.sav", "trial.sas7bdat"):
        (tmp_path / name).write_bytes((FROM_R / name).read_bytes()[:250])
        with pytest.raises(imdac.InputError, match=r"(?i)cannot (be )?read"):
            imdac.read_frame(tmp_path / name)


@pytest.mark.parametrize(
    ("names", "months"),
    [
        ("Día,Mes,Año", ["ENE", "AGO", "SET", "DIC"]),
        ("jour,mois,année", ["janv.", "août", "sept.", "décembre"]),
        ("Tag,Monat,Jahr", ["Jänner", "8", "Sep", "Dez"]),
        ("giorno,mese,anno", ["gen", "ago", "set", "dic"]),
        ("dag,maand,jaar", ["01", "08", "09", "12"]),
        ("dia,mês,ano", ["jan", "ago", "set", "dez"]),
    ],
)
def test_a_dates_parts_are_joined_under_their_european_names(names, months, tmp_path):
    rows = [f"{value},{20 + value},{month},1999" for value, month in enumerate(months)]
    (tmp_path / "flow.csv").write_text("\n".join([f"flow,{names}", *rows]), encoding="utf-8")
    observed = imdac.read(tmp_path / "flow.csv", "flow", time=names.split(",")[2])
    assert np.array_equal(observed.time, np.array(["1999-01-20", "1999-08-21", "1999-09-22", "1999-12-23"], "M8[D]"))


@pytest.mark.parametrize("flag", [Y < 0, (Y < 0).astype(int), np.where(Y < 0, 1, np.where(Y < 1, 0, np.nan))])
@pytest.mark.parametrize("censored", [("flag", None), (None, "flag")])
def test_a_flag_is_not_taken_for_limits(flag, censored):
    with pytest.raises(imdac.InputError, match="it is a flag"):
        prepared(pandas.DataFrame({"y": np.exp(Y), "flag": flag}), "y ~ 1", censored=censored)


def test_limits_of_zero_and_one_that_the_values_pile_up_at_are_limits():
    limit = np.resize([0.0, 1.0], N)
    observed = prepared({"y": np.maximum(Y + 1, limit), "limit": limit}, "y ~ 1", censored=("limit", None))[1]
    assert np.array_equal(observed.design.limits[:, 0], limit)


def test_each_cell_states_its_own_limit_as_scipys_censored_fit_takes_them(tmp_path, command):
    values, limits = np.round(5 + Y, 1), np.resize([4.0, 4.5, 5.0], N)
    below = values < limits
    cells = np.where(below, [form.format(each) for form, each in zip(["U<{}", "< {} U"] * N, limits)], values)
    assert np.isin(values[~below], limits).any()  # measured values that equal a limit must stay exact
    pandas.DataFrame({"lead": cells}).to_csv(path := tmp_path / "lead.csv", index=False)
    wanted = stats.norm.fit(stats.CensoredData(values[~below], left=limits[below]))
    sources = [(cells.tolist(), None), (imdac.read(path, censored="cells"), None), (pandas.read_csv(path), "lead ~ 1")]
    for data, formula in [*sources, (imdac.read_frame(path, censored="cells"), "lead ~ 1")]:
        fit = imdac.fit(data, imdac.Family(stats.norm), formula=formula, censored="cells", simulations=40)
        assert list(fit.large_n.estimate.values()) == pytest.approx(wanted, abs=0.005)
    assert "--censored cells" in command("fit", path, "--model", "gamma")[2]


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), share=st.floats(0.1, 0.9))
def test_the_limits_drawn_for_measured_rows_lie_beyond_them_in_the_right_shares(seed, share):
    rng, n = np.random.default_rng(seed), 4000
    true, values = np.where(rng.random(n) < share, 0.3, 0.6), rng.random(n)
    seen = np.maximum(values, true)
    known = Limits.checked("cells").for_rows(seen, {"<": [0.3, 0.6]})
    scheme = censoring_of(with_limits(Design.plain(n), seen, known, hidden=True)[1])
    limits = scheme.recorded(rng, np.zeros((1, n)))[0].round(9)  # a zero lies below any limit
    assert np.array_equal(limits >= seen, values <= true)
    assert np.mean(limits == 0.6) == pytest.approx(1 - share, abs=5 * 0.5 / np.sqrt(0.5 * n))
