"""The normal and chi laws, against SciPy."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from emulators.normal import chi_quantile, chi_tail, normal_cdf, normal_quantile


@given(st.integers(1, 22), st.floats(1e-12, 0.999))
def test_tails_and_quantiles_match_scipy(degrees, tail):
    distance = stats.chi.isf(tail, degrees)
    assert chi_tail(degrees, distance) == pytest.approx(tail, rel=1e-9, abs=0)
    assert chi_quantile(degrees, tail) == pytest.approx(distance, rel=1e-9)
    assert normal_quantile(tail) == pytest.approx(stats.norm.ppf(tail))
    assert normal_cdf(-distance) == pytest.approx(stats.norm.sf(distance), rel=1e-9, abs=0)
