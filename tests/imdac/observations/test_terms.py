"""A formula means what was typed, and each term is the same function at new points, live and after saving."""

import json
import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators.families import FAMILIES
from imdac.formulas import parsing, terms
from imdac.formulas.term_tables import tabulate
from imdac.observations.recording import Recording
from imdac.observations.regression import prepare_regression

N = 90
RNG = np.random.default_rng(0)
X, Z = RNG.uniform(1, 5, N), RNG.normal(size=N)
FRAME = pandas.DataFrame(
    {"y": 2 * X + RNG.normal(size=N), "x": X, "z": Z, "g": np.resize(["b", "a", "c"], N), "flag": Z > 0}
).assign(date=pandas.date_range("2020-01-01", periods=N))
NORMAL = imdac.Family(stats.norm)


def prepared(formula, data=FRAME, order=0, time=None, censored=None):
    return prepare_regression(
        data, FAMILIES["student-t"], formula, order, time, Recording.checked(censored, None, None, None)
    )


def design_of(formula, data=FRAME):
    model = prepared(formula, data)[0]
    return np.c_[np.ones(len(model.covariates)), model.covariates] @ np.linalg.inv(model.terms["mu"].to_coefficients)


def quick(data, formula, **options):
    return imdac.fit(data, NORMAL, formula=formula, simulations=40, **options)


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("I(x - x.mean())", lambda x: x - X.mean()),
        ("I(x / x.max())", lambda x: x / X.max()),
        ("I(x > x.median())", lambda x: x > np.median(X)),
        ("I((x - mean(x)) / sd(x))", lambda x: (x - X.mean()) / X.std(ddof=1)),
        ("I(np.log(x / np.quantile(x, [0.2, 0.8])[1]))", lambda x: np.log(x / np.quantile(X, 0.8))),
        ("I(x - x[x > 2].mean() + len(x))", lambda x: x - X[X > 2].mean() + N),
        ("scale(np.abs(x - x.iloc[0]))", lambda x: (abs(x - X[0]) - abs(X - X[0]).mean()) / abs(X - X[0]).std(ddof=1)),
        ("np.minimum(x, 20)", lambda x: np.minimum(x, 20)),
        ("np.maximum(x - 3, 0)", lambda x: np.maximum(x - 3, 0)),
        ("I(x >= 3)", lambda x: x >= 3),
        ("I((x + 1)^2)", lambda x: (x + 1) ** 2),
        ("ifelse(x > 2.5, x, -1)", lambda x: np.where(x > 2.5, x, -1)),
    ],
)
def test_a_term_keeps_its_fitted_statistics_at_new_points_and_in_its_table(term, function):
    variables = prepared(f"y ~ {term}")[1].variables
    points = np.array([0.5, 2.5, 3 - 1e-9, 3, 3 + 1e-9, 8])
    points = np.r_[points, [] if "log" in term else [25, 1e4]]
    for matrices in (variables.matrices, tabulate(variables)):
        for some in [points, *points[:, None]]:
            assert matrices({"x": some})["mu"][:, 1] == pytest.approx(function(some).astype(float), rel=1e-4, abs=1e-4)


def test_a_centred_term_gives_the_mean_of_least_squares():
    wanted = np.polyval(np.polyfit(X, FRAME.y, 1), 8)
    fit = quick(FRAME, "y ~ I(x - x.mean())").large_n  # whose estimate has no simulated bias taken out
    assert fit.mean(at={"x": 8}).estimate == pytest.approx(wanted, abs=0.01)


def test_time_since_the_first_date_is_counted_from_the_datas_first_date():
    variables = prepared("y ~ I(date - date.min())")[1].variables
    assert variables.matrices(variables.given({"date": "2021-01-01"}))["mu"][0, 1] == pytest.approx(366 / 365.25)


def test_a_spline_of_a_quoted_name_keeps_its_knots_beside_a_name_that_resembles_it():
    data = FRAME.rename(columns={"x": "a b", "z": "a_b"})
    found = prepared("y ~ bs(`a b`, df=4) + a_b", data)[1].variables.matrices({"a b": X[:1], "a_b": Z[:1]})["mu"]
    assert found[0] == pytest.approx(design_of("y ~ bs(x, df=4) + z")[0], abs=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "rank(x)",
        "x.cumsum()",
        "I(x.diff().fillna(0))",
        "I(x - x.groupby(g).transform('mean'))",
        "np.sort(x)",
    ],
)
def test_a_term_that_needs_the_other_rows_is_refused_at_new_points(term):
    variables = prepared(f"y ~ {term}")[1].variables
    for matrices in (variables.matrices, tabulate(variables)):
        with pytest.raises(imdac.InputError, match="depends on the other rows"):
            matrices(variables.typical())


def test_a_fit_with_a_rank_still_has_its_table_and_its_report(tmp_path):
    fit = quick(FRAME, "y ~ x.rank()")
    fit.report(tmp_path / "report.html")
    slope = np.polyfit(stats.rankdata(X), FRAME.y, 1)[0]
    assert fit.estimate["mu_x.rank()"] == pytest.approx(slope, rel=0.01)
    assert "x.rank()" in (tmp_path / "report.html").read_text()


@settings(max_examples=15)
@given(
    term=st.sampled_from(["np.minimum(x, {})", "I(x > {})", "np.abs(x - {})", "np.sqrt(x + {})", "I(x**2 * (x < {}))"]),
    knot=st.floats(1.5, 4.5) | st.floats(5, 500),
    at=st.lists(st.floats(-1000, 1000) | st.floats(0, 10), min_size=5, max_size=5),
)
def test_a_table_gives_the_live_value_or_says_how_far_it_reaches(term, knot, at):
    term = term.format(min(knot, 4.5) if ">" in term else knot)
    variables = prepared(f"y ~ {term}")[1].variables
    tables = tabulate(variables)
    for point in np.array([3.3, *at])[:, None]:
        try:
            found = tables({"x": point})["mu"]
        except imdac.InputError as error:
            assert not X.min() <= point[0] <= X.max() and "knows a term in x only from" in str(error)
        else:
            assert found == pytest.approx(variables.matrices({"x": point})["mu"], rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    "damage",
    [
        lambda tables: tables["mu"].pop(),
        lambda tables: tables["mu"][-1].pop(),
        lambda tables: tables["mu"][1].clear(),
        lambda tables: tables.pop("sigma"),
        lambda tables: tables.clear(),
    ],
)
def test_a_saved_fit_that_lacks_a_terms_table_is_refused_as_it_opens(saved_interaction, tmp_path, damage):
    record = json.loads(saved_interaction)
    damage(record["variables"]["tables"])
    (tmp_path / "fit.json").write_text(json.dumps(record))
    with pytest.raises(imdac.InputError, match=r"damaged.*table"):
        imdac.load(tmp_path / "fit.json")


@pytest.fixture(scope="module")
def saved_interaction(tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.json"
    quick(FRAME, ["y ~ x * z", "sigma ~ x"]).save(path)
    return path.read_text()


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + x**2", "I(x**2)"),
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ x + x*x", "I(x * x)"),
        ("y ~ x + x:x", "I(x * x)"),
        ("y ~ (x - 1)**2", "I(x - 1)"),
        ("y ~ np.log(x)**2", "I(np.log(x)**2)"),
        ("y ~ x**0.5", "I(x**0.5)"),
        ("y ~ x / 10", "I(x / 10)"),
        ("y ~ x - z", "I(x - z)"),
        ("y ~ x - x.mean()", "I(x - x.mean())"),
        ("y ~ . - nothing", "leaves out a term that is not there"),
        ("y - z ~ x", "I(y - z)"),
        ("y - 1 ~ x", "I(y - 1)"),
        ("y ~ x > 3", "I(x > 3)"),
        ("y ~ x + Intercept", "I(Intercept)"),
        ("y ~ I(!flag)", "I(~flag)"),
        ("y ~ relevel(g, 'b')", "C(g, Treatment('b'))"),
        ("y ~ s(x)", "bs(x, df=4)"),
        ("y ~ x + 1 | g", "(1 | g)"),
        ("y ~ min(x, 3)", "np.minimum"),
        ("y ~ I(x > 2 & z < 0)", "parentheses"),
        ("y ~ sqr(x)", "Did you mean 'sqrt'"),
        ("y ~ C(date.dt.month)", "number of years"),
        ("y ~ C(g, levels=['a', 'b'])", "outside of the nominated levels"),
    ],
)
def test_what_would_be_dropped_or_cannot_be_read_is_refused_with_the_spelling_that_works(formula, advice):
    with pytest.raises(imdac.InputError) as error:
        prepared(formula, FRAME.assign(Intercept=Z**2))
    assert advice in str(error.value)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ (x + z)**2", [X, Z, X * Z]),
        ("y ~ x * z - x:z", [X, Z]),
        ("y ~ . - g - date", [X, Z, Z > 0]),
        ("y ~ sqrt(x) + I(z^2) + log(x, 2)", [X**0.5, Z**2, np.log2(X)]),
        ("y ~ I(~flag)", [Z <= 0]),
        ("y ~ I(flag & (x > 2))", [(Z > 0) & (X > 2)]),
        ("y ~ I((z > 0) ^ (x > 2))", [(Z > 0) != (X > 2)]),
        ("y ~ poly(x, 2, raw=TRUE)", [X, X**2]),
        ("y ~ factor(g)", [FRAME.g == "b", FRAME.g == "c"]),
        ("y ~ as.factor(flag)", [Z > 0]),
        ("y ~ factor(g, levels=c('c', 'a', 'b'))", [FRAME.g == "a", FRAME.g == "b"]),
        ("y ~ C(g, Sum)", [1.0 * (FRAME.g == each) - (FRAME.g == "c") for each in "ab"]),
    ],
)
def test_the_spellings_of_r_give_its_columns(formula, columns):
    assert design_of(formula)[:, 1:] == pytest.approx(np.column_stack(columns).astype(float), abs=1e-9)


def test_a_column_may_share_a_functions_name_or_hold_a_dot():
    data = FRAME.rename(columns={"x": "log", "z": "Sepal.Length"})
    assert design_of("y ~ log(log) + abs(Sepal.Length)", data)[:, 1:] == pytest.approx(np.c_[np.log(X), np.abs(Z)])


@pytest.mark.parametrize(("term", "width"), [("cr(x, df=4)", 4), ("ns(x, 3)", 4), ("0 + cr(x, df=4)", 4)])
def test_a_natural_spline_is_straight_beyond_the_data_and_spans_the_constant_once(term, width):
    beyond = prepared(f"y ~ {term}")[1].variables.matrices({"x": np.array([6.0, 7, 8])})["mu"]
    assert np.diff(beyond, 2, axis=0) == pytest.approx(np.zeros((1, width)), abs=1e-9)


def test_too_many_cells_are_refused_before_any_column_is_built(monkeypatch):
    monkeypatch.setattr(terms, "_model_matrix", lambda *_, **__: pytest.fail("built"))
    with pytest.raises(imdac.InputError, match="8,100 coefficients or more"):
        terms.FittedTerms(parsing.parse("y ~ C(x):C(z)")[0].right, "", FRAME, (), {})


@pytest.mark.parametrize(
    ("response", "function"), [("np.log(y)", np.log), ("I(-y)", np.negative), ("I(1 / y)", np.reciprocal)]
)
def test_limits_are_in_the_columns_units_and_follow_the_response(response, function):
    data = FRAME.assign(y=np.where(FRAME.y < 4, 0, FRAME.y))
    observed = prepared(f"{response} ~ x", data, censored=(4, 9))[1]
    assert observed.values == pytest.approx(function(np.clip(FRAME.y, 4, 9)))
    assert observed.design.limits[0] == pytest.approx(sorted(function(np.array([4.0, 9.0]))))


def test_limits_that_the_response_does_not_keep_in_order_are_refused():
    for formula, censored in (("I((y - 6)**2) ~ x", (4, None)), ("np.log(y) ~ x", (-0.7, None))):
        with pytest.raises(imdac.InputError, match="units of the column itself"):
            prepared(formula, FRAME.assign(y=FRAME.y.abs()), censored=censored)


def test_series_are_matched_by_their_indexes():
    shuffled = FRAME.sample(frac=1, random_state=0)
    observed = prepared("y ~ x", {"y": FRAME.y, "x": shuffled.x}, censored=(shuffled.z - 9, None))[1]
    assert observed.variables.columns["x"].values == pytest.approx(X)
    assert observed.design.limits[:, 0] == pytest.approx(Z - 9)
    assert prepared("y ~ x", {"y": FRAME.y, "x": shuffled.x[10:]})[1].n == N - 10
    with pytest.raises(imdac.InputError, match="index of 'x'"):
        prepared("y ~ x", {"y": FRAME.y[1:], "x": FRAME.x[:-1]})


@pytest.fixture(scope="module")
def wandering(autoregression):
    return np.arange(150) / 50 + autoregression(150, 0.8)


@pytest.mark.parametrize(
    "times",
    [
        pandas.date_range("2020-01-01", periods=160),
        pandas.bdate_range("2020-01-06", periods=160),
        pandas.date_range("2020-01-01", periods=160, freq="MS"),
        pandas.date_range("2020-03-01 18:00", periods=160, freq="h", tz="America/New_York"),
        pandas.date_range("2020-03-07", periods=160, freq="15min", tz="America/New_York"),
        np.arange(160) * 2.5,
    ],
    ids=["days", "working days", "months", "hours", "quarters of an hour", "numbers"],
)
def test_a_time_in_at_is_as_many_steps_ahead_as_the_series_own_rows_would_be(wandering, times):
    variables = prepared("y ~ t", pandas.DataFrame({"y": wandering, "t": times[:150]}), order=1)[1].variables
    later = variables.given({"t": times[150:]})
    assert variables.steps_ahead(later, np.arange(1, 11)).tolist() == list(range(1, 11))
    step = np.diff(later["t"]).min()
    assert variables.ahead({}, np.arange(1, 11))["t"] == pytest.approx(later["t"], abs=step / 10)


def test_a_prediction_at_a_date_is_that_of_its_step_and_a_past_date_is_refused(wandering):
    live = quick(
        pandas.DataFrame({"y": wandering, "date": pandas.date_range("2020-01-01", periods=150)}), "y ~ date", ar=1
    )
    for fit in (live, pickle.loads(pickle.dumps(live))):
        assert fit.predict(at={"date": "2020-06-28"}) == pytest.approx(live.predict(steps=30), abs=1e-6)
        with pytest.raises(imdac.InputError, match="not a step later"):
            fit.predict(at={"date": "2020-02-01"})
        with pytest.raises(imdac.InputError, match="30 steps ahead, and the forecast goes 3"):
            fit.predict(steps=3, at={"date": "2020-06-28"})


def test_a_newest_first_frame_is_forecast_forwards(wandering):
    data = pandas.DataFrame({"y": wandering, "t": np.arange(150)})
    backwards = quick(data[::-1].reset_index(drop=True), "y ~ t", ar=1)
    assert backwards.forecast(steps=3).to_numpy() == pytest.approx(quick(data, "y ~ t", ar=1).forecast(3).to_numpy())
    assert any("newest first" in each for each in backwards.warnings)
