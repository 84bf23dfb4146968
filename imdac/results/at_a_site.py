"""One round of a regression at one site: all that it sends, and what it checks on its own rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.own_fit import OwnFit
from emulators.summarizers.likelihood import BlockLikelihood, WholeLikelihood
from emulators.summarizers.reference import reference_to
from imdac import diagnostics
from imdac.observations.checked import Observations, require_usable
from imdac.observations.site import Site, SiteRegression
from imdac.procedures.groups import procedure_of
from imdac.procedures.site_regressions import SiteRegressions
from imdac.results.result import Result


class Start(NamedTuple):
    """What a later round needs of the last: its number, the coefficients' names, and their estimate (p,).

    If some vary, the `sites` each have a point of their own, among the `points` (G, p).
    """

    round: int
    names: list[str]
    estimate: Array
    sites: Sequence[Site] = ()
    points: Array | None = None

    @classmethod
    def after(cls, procedure: SiteRegressions, sites: Sequence[Site]) -> "Start":
        """Return the start from some sites' estimate, with its bias still in it, as in the simulations."""
        ranking, to_raw = procedure.rank(procedure.observed(sites)), procedure.to_coefficients
        names, estimate = list(procedure.model.space.features)[: len(to_raw)], to_raw @ ranking.top[0, : len(to_raw)]
        points = None if procedure.model.effects is None else procedure.next_points(ranking)[0] @ to_raw.T
        return cls(procedure.rounds, names, estimate, sites, points)

    def point_of(self, name: str, n: int, means: Array) -> Array:
        """Return a site's point (p,). It is known by its size and its means or, where others share those, by name."""
        if self.points is None:
            return self.estimate
        alike = [
            place
            for place, site in enumerate(self.sites)
            if site.n == n and np.allclose(cast(SiteRegression, site.regression).means, means, rtol=1e-9)
        ]
        named = [place for place, site in enumerate(self.sites) if site.name == name]
        if len(found := alike if len(alike) == 1 else named) != 1:
            raise InputError(
                "With vary=, each site starts from its own effects, and the fit in start= cannot tell which site this "
                f"is. Give it its name there, by name= (--name): {', '.join(site.name for site in self.sites[:40])}."
            )
        return self.points[found[0]]

    @classmethod
    def of(cls, result: Result) -> "Start":
        """Return the start from a fit."""
        if not isinstance(result.of_sites, SiteRegressions):
            raise InputError(
                "start= takes the fit that imdac.combine made of the sites' last summaries of this formula."
            )
        return cls.after(result.of_sites, result.evidence.sites)

    @property
    def identity(self) -> str:
        """A short hash, which rounding on another machine leaves alone."""
        return digest([float(f"{each:.5g}") for each in self.estimate])[:12]


def _moments(columns: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the means (k,) and the covariance (k, k) of columns (n, k). A constant one's is exactly zero."""
    shares = np.full(len(columns), 1 / len(columns)) if weights is None else weights / weights.sum()
    means = np.where(np.ptp(columns, axis=0), shares @ columns, columns[0])
    return means, (columns - means).T * shares @ (columns - means)


def summarized(name: str, observed: Observations, model: RegressionModel, start: Start | None) -> Site:
    """Return a site's summaries of its formulas' own columns."""
    design, names = observed.design_for(model), list(model.space.features)
    if start is not None and start.names != names:
        raise InputError(f"The fit in start= has the coefficients {start.names}, and this site has {names}.")
    own, moments = (
        OwnFit(model, design),
        _moments(np.column_stack([design.covariates, *design.offsets.values()]), design.trials),
    )
    if start is None:
        require_usable(observed, own.reduced.model)
    found = own.expansion(observed.values[None], start and start.point_of(name, observed.n, moments[0])[None])
    if not np.isfinite(found.point.sum() + found.score.sum() + found.information.sum()):
        raise InputError(f"The {model.name} likelihood of this site's rows is not finite. Are they fitted exactly?")
    columns = observed.variables.columns if observed.variables else {}
    regression = SiteRegression(
        found.score[0],
        *moments,
        None if design.trials is None else float(design.trials.sum()),
        {column: each.levels for column, each in columns.items() if each.levels is not None},
        observed.source["offsets"],
        observed.source["success"] or None,
        1 if start is None else start.round + 1,
        start and start.identity,
    )
    summarizer, information = BlockLikelihood(model), (found.information + found.information.swapaxes(1, 2)) / 2
    arrays = np.array([observed.n]), found.point, information
    return Site(name, observed.n, *arrays, [], reference_to(summarizer), summarizer, regression=regression)


def checked(observed: Observations, model: RegressionModel, seed: int) -> list[diagnostics.Check]:
    """Return the checks that a site's rows fail, under their own fit. Their warnings may name rows and values."""
    own, likelihood, _ = OwnFit(model, observed.design_for(model)).reduced
    if observed.n <= own.min_observations:
        return []
    procedure = procedure_of(own, likelihood.design)
    ranking = procedure.rank(observed.values[None])
    if not np.isfinite(ranking.estimate.sum() + ranking.covariance.sum()):
        return []
    observed = replace(observed, design=likelihood.design)
    checks = diagnostics.check_residuals(procedure, observed, ranking, seed)
    checks = diagnostics.with_own(checks, WholeLikelihood(own), observed, seed)
    return [each for each in [*checks, diagnostics.check_density(procedure, ranking.estimate, seed)] if each.warning]


def with_failures(site: Site, failed: list[diagnostics.Check]) -> Site:
    """Return the summaries with the names of the checks that failed, and nothing more of them."""
    names = [each.name for each in failed]
    warning = f"Its own rows failed: {', '.join(names)}. The details were shown at the site."
    return replace(site, failed=names, warnings=[warning] * bool(names))


def merged(sites: Sequence[Site], name: str) -> Site:
    """Return the summaries of all some sites' rows together. They must be at one point."""
    parts = [cast(SiteRegression, site.regression) for site in sites]
    weights, means = (
        np.array([own.trials or site.n for own, site in zip(parts, sites)]),
        np.array([own.means for own in parts]),
    )
    mean, between = _moments(means, weights)
    within = np.average([own.covariance for own in parts], axis=0, weights=weights) if means.size else between
    regression = parts[0]._replace(
        score=np.sum([own.score for own in parts], axis=0),
        means=mean,
        covariance=within + between,
        trials=parts[0].trials and float(weights.sum()),
    )
    n, information = sum(site.n for site in sites), np.sum([site.information for site in sites], axis=0)
    return replace(sites[0], name=name, n=n, sizes=np.array([n]), information=information, regression=regression)
