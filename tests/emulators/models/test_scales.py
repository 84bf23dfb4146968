"""Ranges, and the scales that they choose."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import imdac
from emulators.models.scales import Scale


@pytest.mark.parametrize(
    ("ends", "scale"),
    [((0.01, 50), "log"), ((0.5, 8), "linear"), ((-5, 500), "linear"), ((0, 1), "linear"), ((0.01, 0.99), "logit")],
)
def test_a_plain_range_picks_its_scale(ends, scale):
    assert imdac.Range(*ends).scale == scale


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0, 1, "log"), "positive"), ((2, 1), "two finite"), ((0, 1, "sqrt"), "linear, log, logit")],
)
def test_a_bad_range_is_refused(arguments, cause):
    with pytest.raises(imdac.InputError, match=cause):
        imdac.Range(*arguments)


@given(
    st.sampled_from([("log", 1e-3, 7.0), ("logit", 0.0, 0.99), ("logit", 0.02, 0.9), ("logit", -3.0, 8.0)]),
    st.floats(0, 1),
)
def test_a_scale_inverts_and_has_its_slope(case, share):
    scale = Scale(case[0], case[1:])
    value = np.array(case[1] + share * (case[2] - case[1]))
    working = scale.working(value)
    assert scale.reported(working) == pytest.approx(value, abs=1e-12)
    assert scale.reported(np.array(scale.bounds)).tolist() == list(scale.ends)
    difference = (scale.reported(working + 1e-6) - scale.reported(working - 1e-6)) / 2e-6
    assert scale.slope(working) == pytest.approx(difference, rel=1e-5)


def test_users_functions_and_summaries_are_in_their_own_parameters():
    def simulate(rng, theta, n):
        assert ((theta >= 0.01) & (theta <= 50)).all()
        return rng.poisson(theta, (len(theta), n))

    model = imdac.Simulator("counts", simulate, {"rate": (0.01, 50)})
    site = imdac.summarize([3, 5] * 20, model, summaries=lambda block: (block.mean(), len(block) / block.mean()))
    assert (site.estimates.item(), site.information.item()) == pytest.approx((4, 10))
