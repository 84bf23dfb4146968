"""`compare` says what it did with the data, and one candidate's failure is a row of its table."""

import numpy as np
import pandas
import pytest

import imdac

RNG = np.random.default_rng(0)
X = RNG.uniform(1, 5, 50)
FRAME = pandas.DataFrame({"y": 10 + X + RNG.normal(size=50), "x": X})


def test_rows_with_a_missing_covariate_are_counted_as_dropped(command, tmp_path):
    FRAME.assign(x=FRAME.x.mask(FRAME.index < 14)).to_csv(tmp_path / "gaps.csv", index=False)
    printed = command("compare", tmp_path / "gaps.csv", "--formula", "y ~ x", "--model", "student-t")[1]
    assert "36 rows used, 14 dropped" in printed


def test_prices_get_a_table_and_the_advice_to_use_returns():
    prices = 100 * np.exp(np.cumsum(0.02 * RNG.normal(size=120)))
    with pytest.warns(imdac.FitWarning, match="--log-returns"):
        table = imdac.compare(pandas.Series(prices, pandas.date_range("2020-01-01", periods=120)))
    assert {"g-and-k", "gev"} <= set(table.index)


def test_a_formula_for_sigma_is_tried_in_the_families_that_have_one():
    tried = " ".join(imdac.compare(FRAME, formula=["y ~ x", "sigma ~ x"]).index)
    assert "student-t" in tried
    assert "gamma" not in tried


@pytest.mark.parametrize("formula", [None, "y ~ load"])
def test_sorted_rows_are_named_and_compared_as_independent_draws(formula):
    frame = pandas.DataFrame({"y": RNG.gamma(3, size=120), "load": np.resize([1.0, 2.0, 3.0], 120)})
    data = frame.sort_values(["load", "y"]) if formula else np.sort(frame.y)
    with pytest.warns(imdac.FitWarning, match="sorted"):
        table = imdac.compare(data, formula=formula)
    assert table.checks_passed.iloc[0]
    assert not any("ar" in name.replace("-", " ").replace("=", " ").split() for name in table.index)


def test_a_response_of_zeros_and_ones_is_given_the_binomial_family_alone():
    table = imdac.compare(FRAME.assign(y=(X > 3) + 0.0), formula="y ~ x")
    assert all(name.startswith("binomial") for name in table.index)
