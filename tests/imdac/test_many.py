"""Many columns, many groups, and several models."""

import csv
import json
import pickle
import shlex

import numpy as np
import pandas
import polars
import pytest
from scipy import stats

import imdac

HOSTILE = '=1+1;<b>"$x$'


@pytest.fixture(scope="module")
def wide(g_and_k):
    return pandas.DataFrame({"a": g_and_k(60), HOSTILE: g_and_k(60, mu=9, seed=1), "flat": 1.0, "site": "north"})


def test_each_column_is_its_own_fit_and_one_that_fails_is_named(wide):
    with pytest.warns(imdac.FitWarning, match="flat: The data are constant"):
        fits = imdac.fit_many(wide)
    assert (list(fits), list(fits.errors)) == (["a", HOSTILE], ["flat"])
    assert fits["a"].to_dict() == imdac.fit(wide["a"]).to_dict()
    assert fits.to_frame(0.9).loc[(HOSTILE, "mu"), "high"] == fits[HOSTILE].interval("mu", 0.9)[1]
    assert "flat could not be fitted" in repr(fits)
    copy = pickle.loads(pickle.dumps(fits))
    pandas.testing.assert_frame_equal(copy.to_frame(), fits.to_frame(), rtol=1e-6)
    assert copy.errors == fits.errors


@pytest.mark.parametrize("library", [pandas, polars])
def test_groups_lose_no_row(library):
    sites, y = ["north", "south", None] * 10, np.arange(1.0, 31)
    fits = imdac.fit_many(library.DataFrame({"site": sites, "y": y}), "exponential", by="site")
    assert {name: fit.estimate["rate"] for name, fit in fits.items()} == pytest.approx(
        {"north": 1 / 14.5, "south": 1 / 15.5, "(missing)": 1 / 16.5}
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "site"}, "column="),
        ({"column": "b"}, "Unknown column"),
        ({"column": "flat"}, "Nothing"),
        ({"alpah": 1}, "alpah"),
    ],
)
def test_what_is_wrong_with_the_whole_call_is_refused(wide, options, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.fit_many(wide, **options)


def test_the_command_fits_all_columns_and_keeps_names_as_text(command, wide, tmp_path):
    wide.assign(typo=[*range(59), "12x"]).to_csv(tmp_path / "wide.csv", index=False)
    outputs = ["--csv", tmp_path / "out.csv", "--report", tmp_path / "out.html", "--predict", "--json"]
    code, printed, _ = command("fit", tmp_path / "wide.csv", "--model", "g-and-k", "--all-columns", *outputs)
    record = json.loads(printed)
    assert (code, set(record["errors"])) == (0, {"flat", "typo"})
    assert record["fits"]["a"]["prediction"]["interval"] == pytest.approx(imdac.fit(wide["a"]).predict(), rel=1e-4)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert {row["name"] for row in rows} == {"a", f"'{HOSTILE}", "flat", "typo"}
    page = (tmp_path / "out.html").read_text()
    assert "<b>" not in page
    assert "next observation" in page


def test_the_command_answers_by_group_after_a_comparison(command, tmp_path):
    rain = np.random.default_rng(0).exponential(2, 400) * (np.arange(400) % 3 > 0)
    pandas.DataFrame({"site": np.repeat(["a", "b"], 200), "rain": rain}).to_csv(tmp_path / "rain.csv", index=False)
    assert "--where 'rain>0'" in " ".join(command("fit", tmp_path / "rain.csv", "--model", "g-and-k")[1].split())
    questions = ["--by", "site", "--where", "rain>0", "--quantile", 0.5, "--shortfall", 0.9, "--json"]
    found = json.loads(command("fit", tmp_path / "rain.csv", "--model", "exponential", *questions)[1])["fits"]["b"]
    mean = rain[200:][rain[200:] > 0].mean()
    assert found["quantiles"]["0.5"]["estimate"] == pytest.approx(mean * np.log(2))
    assert found["shortfalls"]["0.9"]["estimate"] == pytest.approx(mean * (1 + np.log(10)))


def test_compare_passes_the_true_model_and_fails_a_wrong_one(g_and_k):
    y = g_and_k(600, mu=10)
    table = imdac.compare(y)
    assert table.checks_passed[["g-and-k", "stable", "gamma", "exponential"]].tolist() == [True, False, False, False]
    assert (table.index[0], table.attrs["command"]) == ("g-and-k", "imdac.fit(y, model='g-and-k')")
    assert table.aic["gamma"] == pytest.approx(4 + 2 * stats.gamma.nnlf(stats.gamma.fit(y, floc=0), y), abs=0.05)
    assert table.loc["g-and-k", "data q0.99"] == np.quantile(y, 0.99)
    assert table.loc["g-and-k", "q0.99"] == pytest.approx(imdac.fit(y).quantile(0.99).estimate)


def test_compare_finds_a_season_and_ends_with_a_command_that_runs(command, tmp_path, autoregression):
    days = pandas.date_range("2020-01-01", periods=730, name="day")
    values = 3 * np.sin(2 * np.pi * days.day_of_year / 365.25) + autoregression(730, 0.5)
    pandas.Series(values, days, name="air temperature").to_csv(tmp_path / "air.csv")
    words = shlex.split(command("compare", tmp_path / "air.csv")[1].splitlines()[-1])
    assert words[-4:] == ["--formula", "`air temperature` ~ season(day)", "--ar", "1"]
    assert "intervals, valid" in command(*words[1:], "--simulations", 40)[1]
    failed = command("fit", tmp_path / "air.csv", "--model", "g-and-k")[1]
    assert "`air temperature` ~ season(day" in " ".join(failed.split())


def test_no_model_fits_the_danish_claims(command, real_data):
    code, printed, _ = command("compare", real_data / "danishClaims.csv")
    assert code == 0
    assert "None of these models fits" in printed
    assert " 26.0" in printed
