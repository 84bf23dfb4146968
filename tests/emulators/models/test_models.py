"""The samplers against formulas, and the two contracts over every implementation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imdac
from emulators import families
from emulators.families.stable import model as stable
from emulators.simulators.conformance import check_simulator
from imdac import catalog

N = 200_000


def simulate(name, parameters, n=N, **options):
    model = families.build(name, options)
    return model.simulate(np.random.default_rng(0), model.space.to_theta(parameters)[None], n)[0]


@pytest.mark.parametrize(("g", "k"), [(2, 0.5), (-4, 3), (0, -0.4)])
def test_g_and_k_follows_its_quantile_function(g, k):
    y, u = simulate("g-and-k", {"mu": 3, "sigma": 2, "g": g, "k": k}), np.array([0.01, 0.2, 0.5, 0.7, 0.99])
    z = stats.norm.ppf(u)
    quantiles = 3 + 2 * z * (1 + 0.8 * (1 - np.exp(-g * z)) / (1 + np.exp(-g * z))) * (1 + z**2) ** k
    assert np.all(np.abs((y[:, None] <= quantiles).mean(axis=0) - u) < 4 * np.sqrt(u * (1 - u) / N))


@pytest.mark.parametrize("parameterization", ["S1", "S0"])
@pytest.mark.parametrize(("alpha", "beta"), [(0.6, 0.7), (0.999, -0.5), (1, 0.8), (1.5, -1), (1.9, 0.4), (2, 0.9)])
def test_stable_follows_its_characteristic_function(alpha, beta, parameterization):
    mu, c, t = 0.7, 2.5, np.array([-0.6, 0.1, 0.3])
    y = simulate("stable", {"mu": mu, "c": c, "beta": beta}, alpha=alpha, parameterization=parameterization)
    if parameterization == "S1":
        phi = -2 / np.pi * np.log(np.abs(t)) if alpha == 1 else np.tan(np.pi * alpha / 2)
    else:
        size = np.abs(c * t)
        phi = -2 / np.pi * np.log(size) if alpha == 1 else np.tan(np.pi * alpha / 2) * (1 - size ** (1 - alpha))
    expected = np.exp(1j * t * mu - np.abs(c * t) ** alpha * (1 - 1j * beta * np.sign(t) * phi))
    assert np.abs(np.exp(1j * t * y[:, None]).mean(axis=0) - expected).max() < 4 / np.sqrt(N)


@given(
    st.floats(0.6, 2).filter(lambda a: abs(a - 1) > 0.01), st.floats(-1, 1), st.floats(-1.5, 1.5), st.floats(0.01, 9)
)
def test_stable_transform_is_the_papers_formula(alpha, beta, u, w):
    zeta = -beta * np.tan(np.pi * alpha / 2)
    xi = np.arctan(-zeta) / alpha
    expected = (1 + zeta**2) ** (0.5 / alpha) * np.sin(alpha * (u + xi)) / np.cos(u) ** (1 / alpha)
    expected *= (np.cos(u - alpha * (u + xi)) / w) ** ((1 - alpha) / alpha)
    assert stable.transform(*np.array([u, w, alpha, beta])) == pytest.approx(expected + zeta, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "options", "parameters"),
    [
        ("g-and-k", {}, {"mu": 1, "sigma": 2, "g": 1, "k": 0.3}),
        ("g-and-k", {}, {"mu": 1, "sigma": 2, "g": 2, "k": -0.45}),
        ("stable", {"alpha": 1.5}, {"mu": 1, "c": 2, "beta": 0.6}),
        ("exponential", {}, {"rate": 3}),
        ("gaussian", {"sd": 2}, {"mu": 1}),
    ],
)
def test_quantiles_are_those_of_the_simulator(name, options, parameters):
    model = families.build(name, options)
    quantile = model.quantile(0.05, model.space.to_theta(parameters)[None])[0]
    assert abs((simulate(name, parameters, **options) <= quantile).mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / N)


def test_spline_scale_is_the_basis_times_the_coefficients():
    from scipy.interpolate import BSpline

    model, coefficients, position = families.build("spline-g-and-k", {}), np.sin(np.arange(8)), np.linspace(0, 1, 9)
    theta = model.space.to_theta({"mu": 1, **{f"b{j + 1}": b for j, b in enumerate(coefficients)}, "g": 0, "k": 0})
    y = model.simulate(np.random.default_rng(0), np.tile(theta, (20_000, 1)), 9, model.time_covariates(position))
    expected = BSpline([0] * 5 + [1 / 3, 1 / 2, 2 / 3] + [1] * 5, coefficients, 4)(position)
    assert np.abs(np.log(y.std(axis=0)) - expected).max() < 4 / np.sqrt(2 * 20_000)
    assert len(families.build("spline-g-and-k", {"degree": 2, "knots": [0.5]}).space.features) == 3 + 4


def student(rng, theta, n):
    return rng.standard_t(theta, size=(len(theta), n))


def student_density(y, theta):
    return stats.t.logpdf(y, theta)


def quartile_summary(block):
    low, middle, high = np.quantile(block, [0.25, 0.5, 0.75])
    return [middle, high - low, 5.0], np.diag([len(block) / (high - low) ** 2] * 2 + [0.1])


STUDENT = imdac.Simulator("t", student, {"df": (1, 20)}, location_scale=True, log_density=student_density)
IMPLEMENTATIONS = [
    *((name, None, {}) for name in families.MODELS if np.isfinite(families.build(name, {}).space.box).all()),
    ("g-and-k-ar", "mle", {}),
    ("stable", "moments", {"alpha": 1.0}),
    ("g-and-k", "draws", {}),
    (STUDENT, "mle", {}),
    (STUDENT, quartile_summary, {}),
]


@pytest.mark.parametrize(("model", "summaries", "options"), IMPLEMENTATIONS)
def test_every_simulator_and_summarizer_keeps_its_contract(model, summaries, options):
    summarizer, rng = catalog.resolve(model, summaries, options), np.random.default_rng(1)
    model, p = summarizer.model, summarizer.model.space.n_parameters
    check_simulator(model)
    standard = model.space.standard_theta(rng.uniform(*model.space.box, (6, len(model.space.ranges))))
    n = 120 if model.series else 60
    covariates, order = model.training_covariates(rng, [n])[0], rng.permutation(n)
    blocks = model.simulate(np.random.default_rng(2), standard, n, covariates).astype(float)
    estimate, information = summarizer.summarize(blocks, covariates)
    assert estimate.shape == (6, p)
    assert information.shape == (6, p, p)
    assert np.linalg.eigvalsh(information).min() > 0
    spread = np.sqrt(np.diagonal(np.linalg.inv(information), axis1=1, axis2=2))

    if not model.series:
        shuffled = summarizer.summarize(blocks[:, order], None if covariates is None else covariates[order])[0]
        assert np.abs((shuffled - estimate) / spread).max() < 1e-2

    placement = standard.copy()
    placement[:, : model.space.n_equivariant] = 7.0
    offset, factor = model.space.offset_and_factor(placement)
    moved = model.simulate(np.random.default_rng(2), placement, n, covariates)
    assert np.abs(((summarizer.summarize(moved, covariates)[0] - offset) / factor - estimate) / spread).max() < 1e-2


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda rng, theta, n: rng.normal(size=n), "wrong shape"),
        (
            lambda rng, theta, n: np.log(theta[:, :1] - 0.8) + rng.normal(size=(len(theta), n)),
            "non-finite values at a =",
        ),
        (lambda rng, theta, n: theta[:, :1] + np.random.default_rng().normal(size=(len(theta), n)), "ignores the gen"),
        (lambda rng, theta, n: theta[:, :1] + np.random.default_rng(0).normal(size=(len(theta), n)), "ignores the gen"),
        (lambda rng, theta, n: theta[:, :1] + rng.normal(size=n), "same random numbers"),
        (lambda rng, theta, n: theta[:, :1] + rng.normal(size=(len(theta), n)), "parameter b has no effect"),
        (lambda rng, theta, n: rng.normal(theta[:, 0], size=(len(theta), n)), "failed on theta of shape"),
    ],
)
def test_training_names_a_simulators_fault(function, fault):
    with pytest.raises(imdac.InputError, match=fault):
        imdac.train(imdac.Simulator("faulty", function, {"a": (0, 1), "b": (0, 1)}), steps=1)


@pytest.mark.parametrize("parameters", [{}, {"a": (1, 1)}, {"a": (0, np.inf)}, {"a": 3}, [("a", (0, 1))]])
def test_bad_ranges_are_refused(parameters):
    with pytest.raises(imdac.InputError, match="range"):
        imdac.Simulator("t", student, parameters)
