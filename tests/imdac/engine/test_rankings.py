"""The contract of a ranking, over the Gaussian one and over another, which calibration must serve just as well."""

from dataclasses import dataclass

import numpy as np
import pytest

import imdac
from imdac.engine.learned import boxes, budget, learning
from imdac.engine.learned.simulation import SimulatedRankings
from imdac.engine.learned.statistic import sample_of
from imdac.engine.learned.supremum import Supremum
from imdac.engine.ranking import level_sets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gaussian import GaussianLikelihood
from imdac.engine.ranking.targets import named, standard_targets

MODEL = imdac.Simulator("box", lambda rng, theta, n: None, {"a": (0, 1), "b": (0, 1)})
A = named(MODEL.space, ["a"])


@dataclass(frozen=True, eq=False)
class Laplace(Ranking):
    """Independent double-exponential errors: the log likelihood drops by the sum of their standardised sizes."""

    def distance(self, profile, values):
        columns = [feature.coordinate for feature in profile.features]
        return np.sqrt(2 * (np.abs(values - self.estimate[:, None, columns]) / self.errors[:, None, columns]).sum(-1))

    def level_set(self, profile, critical, knots=None):
        (feature,) = profile.features
        return level_sets.solve(feature, self.tangent(profile), self.covariance, critical**2 / 2, knots)

    def conditioned(self, profile, values):
        estimate = self.estimate.copy()
        estimate[:, [feature.coordinate for feature in profile.features]] = values
        return Laplace(estimate, self.covariance)

    def moved(self, offset, factor):
        return Laplace(offset + factor * self.estimate, self.covariance * factor[..., None] * factor[..., None, :])


@pytest.fixture(params=[GaussianLikelihood, Laplace])
def rankings_at(request):
    rng = np.random.default_rng(0)

    def simulate(theta):
        errors = 0.03 * (1 + theta[:, 1:]) * rng.laplace(size=theta.shape)
        return request.param(theta + errors, np.tile(0.03**2 * np.eye(2), (len(theta), 1, 1)))

    return simulate


def test_a_ranking_keeps_its_contract(rankings_at):
    ranking, values = rankings_at(np.full((3, 2), 0.5)), np.tile([[0.3], [0.6]], (3, 1, 1))
    assert not ranking.distance_to_truth(A, ranking.estimate).any()
    ends = ranking.level_set(A, np.array([[1.5]]))
    assert ranking.distance(A, ends.swapaxes(1, 2)) == pytest.approx(1.5)
    assert ranking.moved(np.full(2, 7), np.full(2, 3)).distance(A, 7 + 3 * values) == pytest.approx(
        ranking.distance(A, values)
    )
    assert (ranking.conditioned(A, np.array([0.2])).estimate[:, 0] == 0.2).all()
    again = ranking.take(slice(1)).stacked_with([ranking.take(slice(1, None))])
    assert np.array_equal(again.distance(A, values), ranking.distance(A, values))


def test_any_ranking_is_calibrated_to_its_level(rankings_at):
    rng, box, targets, count = np.random.default_rng(1), boxes.whole_box(MODEL.space), standard_targets(MODEL), 4000
    theta = boxes.draw_shapes(MODEL.space, rng, box, budget.MOST)
    null = learning.learn_null(rng, targets, box, sample_of(targets, box, SimulatedRankings(theta, rankings_at(theta))))
    for b in (0, 1):
        ranking = rankings_at(np.tile([0.5, b], (count, 1)))
        covered = Supremum(MODEL, 1e-4, null, None).contour(A, ranking, np.full((count, 1, 1), 0.5)) > 0.1
        assert 0.9 - 3 * 0.3 / np.sqrt(count) < covered.mean() < 0.96  # the margin and the supremum add a few points
