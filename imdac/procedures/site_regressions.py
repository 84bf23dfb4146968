"""A regression across sites: the sum of their quadratics, simulated on rows that stand in for theirs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from emulators.arrays import Array, apply, invert
from emulators.densities.stable import regression_on
from emulators.errors import InputError
from emulators.likelihood import climbing
from emulators.likelihood.estimator import Maximum, maximize_summaries
from emulators.likelihood.information import has_exact_formula
from emulators.likelihood.mixed import OfSummaries, packed, unpacked
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.own_fit import Expansion, OwnFit
from emulators.likelihood.regression import Likelihood
from emulators.models.design import Design
from emulators.models.effects import Effects
from imdac.engine.hypothesis.simulation import Scores
from imdac.engine.ranking.likelihood_ratio import LikelihoodRatio, QuadraticRatio
from imdac.formulas.design import orthonormal
from imdac.observations.site import Site, SiteRegression
from imdac.procedures.varying import SitesProcedure
from imdac.runtime.streams import stream

MOST_ROWS, ROWS_PER_COLUMN = 200, 10
"""A site has at most the first number of stand-in rows, or the second for each column if that is more."""
MOST_ROUNDS = 3
"""No more are simulated, since by then the rounds have settled or never will."""


def stand_in_rows(place: int, site: Site) -> Array:
    """Return normal draws (n, k) with exactly a site's means and covariances."""
    own = cast(SiteRegression, site.regression)
    n, sizes = min(site.n, max(MOST_ROWS, ROWS_PER_COLUMN * len(own.means))), np.sqrt(np.diag(own.covariance))
    variances, axes = np.linalg.eigh(own.covariance / np.outer(*[np.where(sizes, sizes, 1)] * 2))
    root = (axes * np.sqrt(np.where(variances > 1e-12, variances, 0)))[:, ::-1][:, : n - 1] * sizes[:, None]
    draws = stream(0, "stand-in", place).normal(size=(n, root.shape[1]))
    return own.means + np.sqrt(n) * np.linalg.qr(draws - draws.mean(axis=0)).Q @ root.T


class StandIn(NamedTuple):
    """A site's stand-in rows. Each stands for `weight` of its own, unless their counts are the totals of so many."""

    fit: OwnFit
    weight: float


def _stand_in(model: RegressionModel, design: Design, site: Site) -> StandIn:
    weight, trials = site.n / design.n, cast(SiteRegression, site.regression).trials
    if trials is not None:
        return StandIn(OwnFit(model, replace(design, trials=np.diff(np.rint(np.linspace(0, trials, design.n + 1))))), 1)
    counts = np.diff(np.rint(np.linspace(0, site.n, design.n + 1)))
    pooled = model.family.pooled(design, counts) if weight > 1 else design
    return StandIn(OwnFit(model, pooled), weight if pooled is design else 1)


@dataclass(frozen=True, eq=False)
class SiteRegressions(SitesProcedure):
    """Its data sets (m, G, p, 2 + p) are the tops of the sites' quadratics, `packed` with their information.

    Their last column has each site's score at the truth, for the control variates. `to_coefficients` (p, p) takes
    theta to the coefficients that sites use, and `columns` has the stand-in rows of all the sites, as they are.
    """

    model: RegressionModel
    stand_ins: list[StandIn]
    rounds: int
    to_coefficients: Array
    columns: Array

    @classmethod
    def of(cls, raw: RegressionModel, sites: Sequence[Site], varying: Sequence[str] = ()) -> "SiteRegressions":
        """Return the procedure for some sites, given the model in their own coefficients."""
        rows = [stand_in_rows(*each) for each in enumerate(sites)]
        columns, to_coefficients = np.vstack(rows), np.eye(raw.space.n_parameters)
        with_offsets = [name for name, own in raw.terms.items() if own.mean_offset is not None]
        offsets = dict(zip(with_offsets, columns.T[columns.shape[1] - len(with_offsets) :]))
        covariates, terms = [columns[:, :0]], {}
        for name, own in raw.terms.items():
            predictor = raw.predictors[name]
            matrix = np.c_[np.ones(len(columns)), columns[:, predictor.columns]][:, : len(own.columns)]
            found, to_own = orthonormal(own.text, own.columns, matrix)
            to_coefficients[np.ix_(predictor.coordinates, predictor.coordinates)] = to_own
            terms[name] = own._replace(
                to_coefficients=to_own, mean_offset=offsets[name].mean() if name in offsets else None
            )
            covariates.append(found)
        design = Design(np.hstack(covariates), offsets)
        parts = raw.family, terms, 0, design.covariates if design.covariates.size else None, False
        model = regression_on(*parts)
        if varying:
            model = RegressionModel(*parts, _effects(model, varying, to_coefficients, sites))
        each_site = np.split(np.arange(design.n), np.cumsum([*map(len, rows)])[:-1])
        stand_ins = [_stand_in(model, design.take(own), site) for own, site in zip(each_site, sites)]
        return cls(model, stand_ins, cast(SiteRegression, sites[0].regression).round, to_coefficients, columns)

    def observed(self, sites: Sequence[Site]) -> Array:
        """Return the sites' own summaries, as one data set."""
        point, information = (
            np.concatenate([getattr(site, name) for site in sites]) for name in ("estimates", "information")
        )
        score, to_raw = np.array([cast(SiteRegression, site.regression).score for site in sites]), self.to_coefficients
        found = Expansion(np.linalg.solve(to_raw, point.T).T, score @ to_raw, to_raw.T @ information @ to_raw)
        return np.concatenate([packed(found.point + found.newton_step, found.information), 0 * score[..., None]], -1)[
            None
        ]

    @property
    def n(self) -> int:
        return len(self.columns)

    @property
    def size(self) -> int:
        return min(self.rounds, MOST_ROUNDS) * self.n + 4 * len(self.stand_ins) * self.to_coefficients.size

    @property
    def thread_safe(self) -> bool:
        return self.model.family.thread_safe

    @cached_property
    def _likelihood(self) -> Likelihood:
        """That of the first site's rows, for its space and its penalty."""
        return self.model.likelihood(self.stand_ins[0].fit.design)

    def simulate(self, rng: np.random.Generator, thetas: Array) -> Array:
        """Every round is simulated. Of a large site, the score's noise and the estimate's bias are scaled down."""
        effects, count = self.model.effects, len(self.stand_ins)
        own = (
            thetas[:, None].repeat(count, 1)
            if effects is None
            else effects.of_groups(thetas, effects.draw(rng, thetas, count))
        )
        rows = [each.fit.draw(rng, own[:, place]) for place, each in enumerate(self.stand_ins)]
        at_truth = [each.fit.expansion(rows[place], own[:, place]) for place, each in enumerate(self.stand_ins)]
        points: Array | None = None
        for rounds_left in reversed(range(min(self.rounds, MOST_ROUNDS))):
            found = []
            for place, ((fit, weight), truth) in enumerate(zip(self.stand_ins, at_truth)):
                expansion = fit.expansion(rows[place], None if points is None else points[:, place])
                top, information = expansion.point + expansion.newton_step, expansion.information
                if weight > 1:
                    noise, root = truth.newton_step, np.sqrt(weight)
                    top = truth.point + noise / root + (top - truth.point - noise) / weight
                    information = weight * truth.information + root * (information - truth.information)
                found.append(
                    np.concatenate([packed(top, information), np.sqrt(weight) * truth.score[..., None]], axis=-1)
                )
            data = np.stack(found, axis=1)
            points = self.next_points(self.rank(data)) if rounds_left else None
        return data

    def next_points(self, ranking: LikelihoodRatio) -> Array:
        """Return the point (m, G, p) of each site in the next round: the estimate, with any effects of its own."""
        if (effects := self.model.effects) is None:
            return ranking.top[:, None].repeat(len(self.stand_ins), axis=1)
        return effects.of_groups(ranking.top, ranking.effects_at(ranking.top, np.arange(len(ranking.top))).effects)

    def rank(self, data: Array) -> LikelihoodRatio:
        """The weak penalty is counted once. With effects there is none, as for any sites that vary."""
        values = data[..., :-1]
        if self.model.effects is not None:
            return LikelihoodRatio.at(
                likelihood := OfSummaries.like(self.model, values), maximize_summaries(likelihood, values)
            )
        (tops, information), (centre, precision) = unpacked(values), self._likelihood.penalty
        total, start = information.sum(axis=1) + np.diag(precision), np.tile(centre, (len(data), 1))
        with np.errstate(all="ignore"):
            gradient, nothing = apply(information, tops - centre).sum(axis=1), np.zeros((len(data), 0, len(centre)))
            top = start + climbing.best_step(start, gradient, total, self.model.space.bounds, nothing, nothing[..., 0])
        offset = 0 * top + 0 * gradient  # which is NaN for a data set that failed
        return QuadraticRatio.at(self._likelihood, Maximum(values, top, np.zeros(len(top)), total, offset, 1 + 0 * top))

    def _information(self, thetas: Array) -> Array:
        """Return each site's expected information (m, G, p, p), with no effects."""
        distinct, which = np.unique(thetas[:, : len(self.to_coefficients)], axis=0, return_inverse=True)
        return np.stack([weight * fit.information(distinct) for fit, weight in self.stand_ins], axis=1)[which.ravel()]

    def covariance(self, thetas: Array) -> Array:
        information = self._information(thetas)
        if self.model.effects is None:
            return invert(information.sum(axis=1) + np.diag(self._likelihood.penalty[1]))
        values = packed(information[..., 0], information)
        return invert(OfSummaries.like(self.model, values).information(thetas, values))

    def scores(self, data: Array, thetas: Array, directions: Array) -> Scores:
        """Those of all the rows at the truth. With effects they are those of the summaries, whose mean is measured."""
        by_site = data[..., -1]
        if self.model.effects is not None:
            by_site = OfSummaries.like(self.model, data[..., :-1]).by_group(data[..., :-1], thetas)[1]
        terms = np.einsum("mkp,mgp->mkg", directions, by_site)
        variance = np.sum(terms**2, axis=(1, 2))
        if self.model.effects is None and has_exact_formula(self._likelihood):
            variance = np.sum(directions @ self._information(thetas).sum(axis=1) * directions, axis=(1, 2))
        return Scores(terms.sum(axis=2), variance, 0 * variance)

    def has_usual_scores(self, thetas: Array) -> Array:
        return np.full(len(thetas), self.model.effects is None and self.model.family.checksum is None)


def _effects(model: RegressionModel, varying: Sequence[str], to_coefficients: Array, sites: Sequence[Site]) -> Effects:
    """Return independent effects on some of the sites' own coefficients."""
    if any(callable(feature.numerator) for feature in model.space.features.values()):
        raise InputError('With vary=, the sites must summarise a stable law with parameterization="S0".')
    loadings = np.linalg.inv(to_coefficients)[:, [list(model.space.features).index(name) for name in varying]]
    labels = [site.name for site in sites]
    return Effects(list(varying), loadings, np.linalg.norm(loadings, axis=0), range(len(varying)), "site", labels, True)
