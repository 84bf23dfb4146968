"""The paper's ranking: the Gaussian working likelihood of the combined estimate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emulators.arrays import Array, apply, diagonal, inverse, invert, outer, transpose
from emulators.models.space import ParameterSpace
from imdac.engine.ranking import least_distance, level_sets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.gradients import tangent_at
from imdac.engine.ranking.targets import Profile, named

SLIVER = 1e-6
"""A fixed parameter keeps this share of its variance, so that every matrix can still be inverted."""
NEWTON_STEPS = 4
"""To condition on a feature that is not linear in theta. Each step also stops at the ranges."""


@dataclass(frozen=True, eq=False)
class GaussianLikelihood(Ranking):
    """Equation (8): R(theta) = exp(-d^2 / 2), where d^2 = (estimate - theta)' covariance^-1 (estimate - theta)."""

    marginal: Array | None = None
    """Another covariance (r, p, p) to rank a single feature with, as the paper's diagonal is."""

    @property
    def covariance_for_one(self) -> Array:
        """The covariance that a single feature is ranked with."""
        return self.covariance if self.marginal is None else self.marginal

    def distance(self, profile: Profile, values: Array) -> Array:
        """For linear features this is Wald's distance. For a ratio N / D, ranking N - value D gives Fieller's."""
        if not profile.linearize:
            return least_distance.distances(profile, self.estimate, self.covariance_for_one, values[..., 0])
        tangent, by_value = self.tangent(profile), np.clip(values, -1e150, 1e150).swapaxes(0, 1)
        gaps, gradient = tangent.gap(by_value), tangent.numerator_gradient[None]  # (v, r, k) and (v or 1, r, k, p)
        if any(feature.denominator for feature in profile.features):
            gradient = tangent.gradient_of_gap(by_value)
        with np.errstate(all="ignore"):
            if profile.degrees == 1:
                slope = gradient[:, :, 0]
                variance = np.einsum("vri,rij,vrj->vr", slope, self.covariance_for_one, slope)
                return np.where(gaps[..., 0] == 0, 0, np.abs(gaps[..., 0]) / np.sqrt(variance)).T
            covariance = gradient @ self.covariance @ transpose(gradient)
            errors = np.sqrt(diagonal(covariance))
            correlation = np.nan_to_num(covariance / outer(errors)) + 1e-12 * np.eye(profile.degrees)
            gaps = np.clip(gaps / errors, -1e100, 1e100)
            return np.sqrt(np.abs(np.einsum("...i,...ij,...j->...", gaps, inverse(correlation), gaps))).T

    def level_set(self, profile: Profile, critical: Array, knots: Array | None = None) -> Array:
        if not profile.linearize:
            return least_distance.within(profile, self.estimate, self.covariance_for_one, critical.item())[None]
        return level_sets.solve(profile.features[0], self.tangent(profile), self.covariance_for_one, critical, knots)

    def conditioned(self, profile: Profile, values: Array) -> Self:
        """A normal vector given G theta: with gain K = V G' (G V G')^-1, it moves by K (gap), and V loses K G V."""
        space, theta, identity = profile.space, self.estimate, np.eye(profile.degrees)
        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS):
                tangent = tangent_at(profile, theta, self.covariance)
                gradient = tangent.gradient_of_gap(values)
                gaps = tangent.gap(values) + apply(gradient, self.estimate - theta)
                variance = np.nan_to_num(gradient @ self.covariance @ transpose(gradient)) + 1e-300 * identity
                gain = self.covariance @ transpose(gradient) @ inverse(variance * (1 + 1e-12 * identity))
                theta = space.constrained(np.clip(self.estimate - apply(gain, gaps), *space.bounds))
            for column, feature in enumerate(profile.features):
                if feature.coordinate is not None:
                    theta[:, feature.coordinate] = values[..., column]
            narrower = self.covariance - (1 - SLIVER) * gain @ gradient @ self.covariance
        return replace(self, estimate=theta, covariance=(narrower + transpose(narrower)) / 2, marginal=None)

    def moved(self, offset: Array, factor: Array) -> Self:
        marginal = None if self.marginal is None else self.marginal * outer(factor)
        estimate, covariance = offset + factor * self.estimate, self.covariance * outer(factor)
        return replace(self, estimate=estimate, covariance=covariance, marginal=marginal)


def working_likelihood(space: ParameterSpace, option: str, estimate: Array, covariance: Array) -> GaussianLikelihood:
    """Return the ranking that `ranking=` names, for combined estimates (r, p)."""
    if option == "debiased":
        return GaussianLikelihood(space.constrained(np.clip(estimate, *space.bounds)), covariance)
    if option == "weighted":
        return GaussianLikelihood(estimate, covariance)
    with np.errstate(all="ignore"):
        marginal = _papers_marginal(space, estimate, covariance)
    failed = np.where(np.isnan(marginal).any(axis=(1, 2)), np.nan, 0)[:, None]
    return GaussianLikelihood(estimate + failed, covariance + failed[..., None], marginal)


def _papers_marginal(space: ParameterSpace, estimate: Array, covariance: Array) -> Array:
    """Return the matrix under which each reported parameter q has variance 1 / J_qq, as in the paper."""
    back = inverse(tangent_at(named(space, list(space.features)), estimate, covariance).gradient)
    conditional = 1 / diagonal(transpose(back) @ invert(covariance) @ back)
    return back * conditional[:, None] @ transpose(back)
