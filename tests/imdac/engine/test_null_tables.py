"""Tables for many shape parameters, against quantiles that are a known function of the shape."""

import numpy as np

from imdac.engine.design import Design
from imdac.engine.null_tables import peak_factor, tabulate

NOISE = 0.015


def bound_less_truth(truth, d, knots):
    """Tabulate noisy values of truth(shapes), and return the log bound's excess over it at rows of knots."""
    design, rng = Design.over(np.array([[0.0] * d, [1.0] * d]), fine=True), np.random.default_rng(0)
    halves = truth(design.nodes)[:, None, None] + np.sqrt(2) * NOISE * rng.normal(size=(2, len(design.nodes), 1, 1))
    table = tabulate(design, np.array([halves.mean(axis=0), *halves]), -np.inf, 200)
    knots = knots(rng, design.n_knots)
    shapes = design.knots[np.arange(d), knots]
    bound = table["grid"][knots[:, -2], knots[:, -1]] * peak_factor(table, design, shapes, shapes)
    for effect, column in zip(table["main"], knots.T):
        bound = bound * effect[column]
    return np.log(bound[:, 0, 0]) - truth(shapes)


def test_a_peak_of_two_coordinates_is_covered_at_corners_that_were_not_simulated():
    def truth(shapes):
        return np.exp(-30 * (shapes[:, 2] + 1 - shapes[:, 7]))

    corners = bound_less_truth(truth, 12, lambda rng, size: (size - 1) * rng.integers(2, size=(300, 12)))
    assert corners.min() > -2 * NOISE
    centre = bound_less_truth(truth, 12, lambda rng, size: np.full((1, 12), size // 2))[0]
    assert 0 < centre < np.median(corners) / 2


def test_only_an_interaction_that_is_not_tabulated_costs_a_margin():
    def excess(i, j):
        def truth(shapes):
            return 0.15 * np.cos(5 * shapes[:, i]) * np.cos(5 * shapes[:, j])

        return bound_less_truth(truth, 4, lambda rng, size: rng.integers(size, size=(1000, 4)))

    tabulated, other = excess(2, 3), excess(0, 1)
    assert 0 < tabulated.mean() < 3 * NOISE < other.mean()
    assert min(np.quantile(each, 0.03) for each in (tabulated, other)) > -NOISE
