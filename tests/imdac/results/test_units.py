"""Every kind of answer follows a shift and a change of scale of the data, and a hypothesis has one p-value."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imdac

SCALES = st.floats(-6, 6).map(lambda power: 10**power)
SHIFTS = st.floats(-1e4, 1e4)
"""In units of the data's spread."""
ROUNDING = 2e-3
"""The networks work in single precision, and a search can stop a step earlier or later."""


def g_and_k_of(z, g=2, k=0.5):
    return z * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k


SMALL = g_and_k_of(np.random.default_rng(12).normal(size=20))
SAMPLES = {
    "g-and-k": g_and_k_of(np.random.default_rng(1).normal(size=(2, 120))),
    "stable": stats.levy_stable.rvs(1.6, 0.3, size=(2, 120), random_state=1),
}


def answers(model, shift, scale):
    """Return the answers for moved data, moved back."""
    fit, other = (imdac.fit(scale * (y + shift), model) for y in SAMPLES[model])
    _, spread, shape, tail = fit.estimate
    places = scale * (np.array([-0.3, 0.2]) + shift)
    locations = [each.interval("mu") for each in (fit, fit.large_n, fit.robust)]
    locations += [fit.quantile(0.9).interval(), fit.predict(), fit.distribution.ppf([0.1, 0.9])]
    locations += [fit.large_n.shortfall(0.1).interval(), fit.large_n.expectation(lambda p: p["mu"])]
    spreads = [fit.interval(spread), imdac.difference(fit, other, "mu").interval()]
    spreads += [imdac.difference(fit, other, spread).interval()]
    free = [fit.contour("mu", places), fit.interval(shape), fit.derive(lambda p: p[shape] + p[tail]).interval()]
    free += [[fit.possibility(mu=(None, places[0])), fit.necessity(mu=(places[0], None))]]
    free += [
        [fit.test({shape: (None, -0.2)}).pvalue, fit.possibility({"mu": (places[1], None), spread: (scale, None)})]
    ]
    free += [fit.joint_contour({"mu": places, spread: scale})]
    return np.vstack([np.array(locations) / scale - shift, np.array(spreads) / scale, free])


@pytest.fixture(scope="module", params=list(SAMPLES))
def unmoved(request):
    return request.param, answers(request.param, 0, 1)


@settings(max_examples=4)
@given(SHIFTS, SCALES)
def test_every_answer_follows_the_units(unmoved, shift, scale):
    model, expected = unmoved
    assert answers(model, shift, scale) == pytest.approx(expected, rel=ROUNDING, abs=ROUNDING)


@settings(max_examples=10)
@given(SHIFTS, SCALES, st.floats(-5, 5), st.floats(0, 3), st.sampled_from([0.5, 0.9, 0.95, 0.99]))
def test_a_test_rejects_just_when_the_set_misses_its_hypothesis(shift, scale, start, width, level):
    fit = imdac.fit(scale * (SMALL + shift))
    for name, (low, high) in {
        "g": (start, start + width),
        "k": (-np.inf, start),
        "sigma": (scale * width, np.inf),
    }.items():
        meets = any(first <= high and low <= last for first, last in fit.confidence_set(name, level))
        assert fit.test({name: (low, high)}, level=level).reject == (not meets)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_a_p_value_is_the_top_of_a_contour_that_rises_again(scale):
    fit = imdac.fit(scale * SMALL)
    top = fit.contour("g", np.linspace(-5, -0.2, 20_001)).max()
    assert top > fit.contour("g", -0.2)
    assert top <= fit.possibility(g=(None, -0.2)) == pytest.approx(top, abs=1e-4)


@pytest.mark.parametrize("box", [((-5, 0), (1.5, 5)), ((3.5, 5), (-0.5, 0)), ((-5, -1), (-0.5, 1))])
def test_a_box_is_as_possible_as_its_most_possible_point(box):
    fit = imdac.fit(SMALL)
    top = fit.joint_contour(g=np.linspace(*box[0], 120), k=np.linspace(*box[1], 120)[:, None]).max()
    assert top - 1e-4 <= fit.possibility(g=box[0], k=box[1]) <= top + 0.01


def test_a_point_has_its_joint_contour_and_a_free_parameter_drops_out(fit):
    point = {"mu": 3, "sigma": 1, "g": 2, "k": 0.5}
    assert fit.possibility(point) == pytest.approx(fit.joint_contour(point), abs=1e-6)
    alone = fit.possibility(g=(None, 1.5))
    assert fit.possibility(g=(None, 1.5), k=(None, None), sigma=(0, None)) == alone < 1
    assert fit.possibility(g=(None, None), k=(-0.5, 5)) == 1
