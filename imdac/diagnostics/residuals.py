"""Checks of a regression on its quantile residuals, which are standard normal if the model is right."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.dependence import PARTIAL_CORRELATION, coefficients_of
from emulators.likelihood.estimator import maximize
from emulators.likelihood.regression import Likelihood
from emulators.models.model import Model
from emulators.networks.series_encoding import lagged
from emulators.normal import normal_quantile
from imdac.diagnostics import misfit
from imdac.diagnostics.along_covariates import check_far_rows, check_pattern
from imdac.diagnostics.check import Check
from imdac.diagnostics.dependence import check_dependence
from imdac.diagnostics.joint_law import check_joint_law
from imdac.diagnostics.levels import RECURRING
from imdac.diagnostics.plausibility import check_plausibility, implausible
from imdac.diagnostics.ranges import WITHIN_RANGES
from imdac.diagnostics.remedy import with_formula
from imdac.diagnostics.resemblance import POINTS, is_sorted_within
from imdac.diagnostics.serial import check_leftover
from imdac.engine.ranking.contract import Ranking
from imdac.observations.blocks import SAMPLE_POINTS
from imdac.observations.checked import Observations
from imdac.observations.spool import spooled
from imdac.procedures.likelihood import LikelihoodProcedure
from imdac.runtime.streams import stream

RARE_ROW = 0.05
"""This share of the rows' mean variance is added to each, or one rare count would swamp Pearson's statistic."""
COARSEST_GRID = 0.5
"""In units of one observation's spread."""
FEWEST_SORTED = 8
"""So many steps seldom all go one way by chance."""
WILD = 1e-5
"""No residual may be so large that the chance of any such among the rows is below this."""


def check_residuals(procedure: LikelihoodProcedure, observed: Observations, ranking: Ranking, seed: int) -> list[Check]:
    """Run every check that needs the observations, given their ranking with its bias still in it."""
    with np.errstate(all="ignore"):
        checks = _checks(procedure, observed, ranking, stream(seed, "checks"))
    first = procedure.likelihood.predictors[procedure.likelihood.family.parameters[0]]
    # Data with a fitted trend may well look sorted, or like prices.
    has_ties = (
        procedure.likelihood.family.discrete or procedure.likelihood.scheme.marks(np.zeros(observed.n)) is not None
    )
    return checks if first.has_terms else misfit.with_resemblance(checks, observed, has_ties)


def _checks(
    procedure: LikelihoodProcedure, observed: Observations, ranking: Ranking, rng: np.random.Generator
) -> list[Check]:
    """Rank the residuals among those of simulations, each at its own estimate.

    Of many rows, a sample is checked: a stretch of a series, or else evenly spaced rows. The estimate's error then
    hardly shows, so those simulations are not fitted again. Nor are those of large groups.
    """
    model, theta, values = procedure.model, ranking.estimate[:1], observed.values
    everywhere = procedure.likelihood.residuals(rng, values[None], theta)[0]
    whole = observed.n <= SAMPLE_POINTS
    rows = np.arange(min(observed.n, SAMPLE_POINTS)) * (1 if whole or model.series else observed.n // SAMPLE_POINTS)
    likelihood = procedure.likelihood.take(rows)
    refitted = whole and not (model.effects and model.effects.by_summaries)
    thetas = misfit.thetas_around(model, rng, theta[0], ranking.covariance[0])

    def looks() -> Iterator[list[Check]]:
        data, residuals, estimates = values[None, rows], everywhere[None, rows], theta
        for some in np.split(thetas, [misfit.FIRST_LOOK]):
            others = likelihood.draw(rng, some)
            if refitted:
                found = maximize(likelihood, others)
                some = np.where(np.isnan(found.offset), some, found.offset + found.factor * found.top)
            data, estimates = np.vstack([data, others]), np.vstack([estimates, some])
            residuals = np.vstack([residuals, np.nan_to_num(likelihood.residuals(rng, others, some))])
            # The residuals' law depends a little on the shapes, and not on the slopes.
            in_mean_row = likelihood.in_mean_row(estimates)
            shapes = (
                np.hstack(
                    [*(in_mean_row[name] for name in likelihood.family.shapes), estimates[:, likelihood.partials]]
                )
                * refitted
            )
            checks = [_plausibility(model, data, everywhere)]
            checks.append(misfit.goodness_of_fit(model, residuals, shapes, pointwise=False))
            if likelihood.dependence is not None:
                shocks = _shocks(likelihood, residuals, estimates)
                checks += check_leftover(model, shocks, likelihood.dependence.steps, shapes, None)
            checks += check_pattern(likelihood, observed, rows, theta, residuals, shapes)
            checks += [*check_joint_law(model.name, data, shapes), _rounding(data)]
            if misfit.are_counts(model) and not likelihood.is_binary and likelihood.n > theta.size:
                checks.append(misfit.dispersion(model, _pearson(likelihood, data, estimates), shapes))
            yield checks

    checks = misfit.first_clear(looks())
    if not model.series and observed.n > 2 and not is_in_order_of_outcome(procedure.likelihood, observed):
        checks[2:2] = _dependence(procedure, observed, theta, everywhere, rng)
    checks += check_far_rows(procedure.likelihood, observed, theta, rng)
    return with_formula(checks, model, observed, everywhere)


def _dependence(
    procedure: LikelihoodProcedure, observed: Observations, theta: Array, residuals: Array, rng: np.random.Generator
) -> list[Check]:
    """Test the residuals (n,) in their order, at an estimate (1, p).

    The residual of a count or a censored value is drawn at random within its step. With rare events those draws are
    nearly all of it, and one seed gives every data set the same. So a failure must recur with fresh draws.
    """

    def tested(series: Array) -> list[Check]:
        in_order = replace(observed, spool=spooled(series), covariates=None)
        return check_dependence(procedure.model, in_order, theta[0], rng, None)

    checks = tested(residuals)
    if not any(check.warning for check in checks):
        return checks
    fresh = procedure.likelihood.residuals(rng, observed.values[None], theta)[0]
    if np.array_equal(fresh, residuals):
        return checks
    return [
        second if first.warning and (second.pvalue or 0) > RECURRING else first
        for first, second in zip(checks, tested(fresh))
    ]


def is_in_order_of_outcome(likelihood: Likelihood, observed: Observations) -> bool:
    """Whether rows with no times were sorted by their values, as a life test's are, so that their order says nothing.

    Running totals are sorted too. So the values must be censored or binary, or else sorted afresh within each of
    several values of the covariates.
    """
    values, covariates = observed.spool.read(0, POINTS), likelihood.design.covariates[:POINTS]
    if observed.time is not None or values.ndim > 1 or likelihood.dependence is not None:
        return False
    if is_sorted_within(values, None, FEWEST_SORTED):
        return likelihood.design.limits is not None or likelihood.is_binary
    return bool(covariates.size) and is_sorted_within(values, covariates, FEWEST_SORTED)


def _shocks(likelihood: Likelihood, residuals: Array, thetas: Array) -> Array:
    """Return a series' residuals (r, n), less what the autoregression at each theta (r, p) predicts from their past."""
    assert likelihood.dependence is not None
    coefficients, steps = (
        coefficients_of(PARTIAL_CORRELATION.reported(thetas[:, likelihood.partials])),
        likelihood.dependence.steps,
    )
    return residuals - sum(
        weight[:, None] * lagged(residuals, steps, lag)[0] for lag, weight in enumerate(coefficients.T, 1)
    )


def _plausibility(model: Model, data: Array, residuals: Array) -> Check:
    check = check_plausibility(model, data[:1], data[1:])
    largest = np.argmax(np.abs(np.nan_to_num(residuals, nan=np.inf)))
    if check.warning or abs(residuals[largest]) < -normal_quantile(WILD / (2 * len(residuals))):
        return check
    return implausible(model, f"observation {largest + 1:,} is far beyond any that it gives")


def _rounding(data: Array) -> Check:
    """Ties are harmless if rounding adds little to the variance, as a grid of half the spread adds 2%."""
    check, levels = misfit.rounding(data), np.unique(data[0], return_counts=True)
    if not check.warning or len(levels[0]) < 2:
        return check
    spread = np.median(np.diff(np.quantile(data[1:], [0.16, 0.84], axis=0), axis=0)) / 2
    grid = np.diff(levels[0])[max(levels[1].argmax() - 1, 0) :][:2].max()
    fits_the_grid = levels[1].max() / levels[1].sum() < grid / spread
    return check._replace(warning=None) if grid < COARSEST_GRID * spread and fits_the_grid else check


def _pearson(likelihood: Likelihood, data: Array, thetas: Array) -> Array:
    """Return the mean square (r,) of data sets' scores (r, n) in the first parameter, each in units of its row's.

    For Poisson counts that is Pearson's statistic. A row's variance is that among the simulations.
    """
    rows = likelihood.rows_given(data, thetas.astype(likelihood.family.precision))
    squares = (
        np.nan_to_num(likelihood.terms(likelihood.marked(data), rows)[1][0].astype(float), posinf=0, neginf=0) ** 2
    )
    return (squares / (squares[1:].mean(axis=0) + RARE_ROW * squares[1:].mean() + 1e-300)).mean(axis=1)


def with_rows_in_range(check: Check, likelihood: Likelihood, theta: Array) -> Check:
    """Also fail the check of the ranges if a row's fitted shape lies beyond an end that is not the family's own."""
    for name, scale in likelihood.family.shapes.items():
        fitted = scale.reported(likelihood.predictor(name, theta[None])[0])
        for side, end in zip((-1, 1), scale.ends):
            beyond = np.flatnonzero(side * (fitted - end) > 0)
            if len(beyond) and end not in likelihood.family.natural_ends.get(name, ()):
                warning = (
                    f"The fitted {name} leaves its range in {len(beyond):,} rows, first at observation "
                    f"{beyond[0] + 1:,}, where it would be {fitted[beyond[0]]:.3g}. It was held at {end:g} there, so "
                    f"any of the intervals may miss. Give {name} a simpler formula."
                )
                return Check(WITHIN_RANGES, None, warning)
    return check


def check_density(procedure: LikelihoodProcedure, estimate: Array, seed: int) -> Check:
    """Fail an estimate (1, p) at which the family's density is too smoothed, or too poorly emulated."""
    if procedure.is_emulated:
        warning = (
            f"Near this estimate the emulated likelihood of {procedure.likelihood.family.name} is so far from the "
            "simulator's law that its bias cannot be corrected, so the intervals may miss. Train for longer, or on "
            "narrower ranges."
        )
        return Check("accurate emulator", None, warning if procedure.poorly_emulated(estimate, seed) else None)
    warning = (
        f"At this estimate the {procedure.likelihood.family.name} density has a spike or a sharp end, which the "
        f"likelihood smooths. With {procedure.likelihood.n:,} rows that biases the estimate by more than can be "
        "corrected, so the intervals may miss. Try another family."
    )
    return Check("smooth density", None, warning if procedure.too_smoothed(estimate)[0] else None)
