"""The quality card of an emulated likelihood: four things that the true density would get right, over the range."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.atomic import write_atomically
from emulators.densities.emulator import CARD, LikelihoodEmulator, mark_as_poor
from emulators.likelihood.information import expected_information, observed_information, score_moments
from emulators.likelihood.model import RegressionModel
from emulators.models.design import Design
from emulators.normal import normal_cdf
from imdac.output.tables import Table

POINTS, FEWEST_DRAWS, MOST_DRAWS = 32, 20, 50_000
"""The parameter values that are tried, and the observations at each."""
CHANCE_GAP = 0.87
"""Under a uniform law, the root of the number of draws times the largest gap in their cdf has this mean."""
SHARE_OF_RANGE = 0.9
"""A measure counts as poor if it is past its limit at more than the rest of the points."""


class Measures(NamedTuple):
    """How the emulator does at one theta. The last three are zero for the true density."""

    log_score: float
    cdf_error: float  # the largest gap from a uniform law, less what chance gives
    score_bias: float  # in one observation's standard errors, less what chance gives
    information_error: float  # of a standard error from the curvature, as a share of the sandwich one


LIMITS = Measures(np.nan, 0.02, 0.08, 0.25)
"""Past these, intervals are noticeably longer than the exact likelihood's."""
LABELS = ("held-out log score", "error of the cdf", "bias of the score", "error of the information identity")


def _measure(model: RegressionModel, rng: np.random.Generator, theta: Array, count: int) -> Measures:
    likelihood = model.likelihood(Design.plain(count))
    values = likelihood.draw(rng, theta)
    if not np.isfinite(values).all():  # the simulator always fails here
        return Measures(*[np.nan] * 4)
    uniform = np.sort(normal_cdf(likelihood.residuals(rng, values, theta)[0]))
    gap = np.abs(uniform - (np.arange(count) + 0.5) / count).max() - CHANCE_GAP / np.sqrt(count)
    log_score, bias, variance = score_moments(likelihood, values, theta)
    rough, bounds = expected_information(likelihood, theta), model.space.bounds
    inverse = np.linalg.inv(observed_information(lambda at: likelihood(values, at)[1], theta, rough, bounds)[0])
    sandwich = inverse @ (count * variance + np.diag(likelihood.penalty[1])) @ inverse
    error = np.abs(np.log(diagonal(inverse) / diagonal(sandwich))).max() / 2
    return Measures(log_score, max(float(gap), 0), bias, float(np.expm1(error)))


def density_card(emulator: LikelihoodEmulator, observations: int, folder: Path | None) -> Table:
    """Measure the emulator on about so many fresh observations; write quality.json and quality.png in any folder."""
    model, rng = RegressionModel(emulator.family), np.random.default_rng([emulator.manifest["seed"], 5])
    space, count = model.space, int(np.clip(observations // POINTS, FEWEST_DRAWS, MOST_DRAWS))
    strata = rng.permuted(np.tile((np.arange(POINTS) + 0.5) / POINTS, (len(space.ranges), 1)), axis=1).T
    thetas = space.standard_theta(space.box[0] + strata * np.ptp(space.box, axis=0))  # a Latin hypercube
    with np.errstate(all="ignore"):
        found = np.array([_measure(model, rng, theta[None], count) for theta in thetas])
    thetas, found = thetas[~np.isnan(found[:, 0])], np.nan_to_num(found[~np.isnan(found[:, 0])], nan=1e9, posinf=1e9)

    rows, poor = [["measure", "median", "worst", "limit", "worst at"]], []
    for label, values, limit in list(zip(LABELS, found.T, LIMITS))[1:]:
        where = space.shape_in_words(thetas[values.argmax(), space.n_equivariant :].round(2))
        rows.append([label, f"{np.median(values):.3f}", f"{values.max():.3f}", f"{limit:g}", where])
        poor += [f"the {label} reaches {values.max():.2g}"] * bool(np.quantile(values, SHARE_OF_RANGE) > limit)
    verdict = "poor" if poor else "good in most of its range" if (found[:, 1:] > LIMITS[1:]).any() else "good"
    title = [
        f"The emulated likelihood of {model.name} is {verdict}. An observation is "
        f"{emulator.family.support.in_words()}.",
        f"Its {LABELS[0]} is {found[:, 0].mean():.4f}, from {count:,} observations at each of {len(found)} values.",
    ]
    note = (
        f"This emulated likelihood is poor: {', and '.join(poor)}. Its fits are still calibrated with the simulator, "
        "but their intervals will be long, and may miss. Train for longer, or narrow the ranges."
    )
    if poor:
        mark_as_poor(emulator)
    if folder is not None:
        from imdac.output.plots import figures
        from imdac.studies import plots

        shapes = {name: values for name, values in space.to_parameters(thetas).items() if name in space.ranges}
        record = {"format": "imdac-likelihood-quality", "version": 1, "poor": bool(poor), "observations": count}
        record |= {"parameters": {name: values.tolist() for name, values in shapes.items()}}
        record |= dict(zip(Measures._fields, found.T.tolist()))
        write_atomically(folder / CARD, json.dumps(record, indent=1) + "\n")
        measures = dict(list(zip(LABELS, zip(found.T, LIMITS)))[1:])
        figures.finish(plots.density_card(title, shapes, measures), folder / "quality.png")
    return Table(title, rows, [note] * bool(poor))
