"""Where a study simulates: its true values, and the layout of its data sets."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_count
from emulators.likelihood.regression import HasLikelihood
from emulators.models.dependence import with_steps
from emulators.models.design import Design
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.simulators.simulator import checked_covariates
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer
from imdac.columns import grid
from imdac.columns.times import checked_time, positions
from imdac.engine.approximate.anchors import space_filling
from imdac.observations.blocks import block_sizes, checked_sizes, make_layout
from imdac.results.result import Result
from imdac.runtime.streams import stream

SLOPES_REACH = 2.0
"""In standard errors."""
DEFAULT_SIZE = 200
"""The paper's number of observations."""


def spread_values(model: Model, count: int, seed: int, box: Array | None = None) -> Array:
    """Return thetas (count, p): a shifted Halton set, with a sixth moved to the corners and a sixth to the edges."""
    d = len(model.space.ranges)
    unit_box = np.array([np.zeros(d), np.ones(d)])
    shares = (space_filling(unit_box, count) + stream(seed, "coverage").random(d)) % 1
    n_corners = min(2 ** min(d, 3), count // 6) if d else 0
    shares[:n_corners] = (np.arange(n_corners)[:, None] >> np.arange(d) % 3) & 1
    for index in range(n_corners, count // 3 if d > 1 else 0):
        shares[index, -1 - index % d] = index // d % 2
    low, high = model.studied_box if box is None else box
    return model.space.standard_theta(model.space.constrained(low * (1 - shares) + high * shares))


def true_values(model: Model, parameters: Any, seed: int, box: Array | None = None) -> Array:
    """Return thetas (m, p) for a count, a dict of values, or a list of such dicts."""
    if isinstance(parameters, Integral):
        return spread_values(model, require_count("parameters", parameters, 1, 10_000), seed, box)
    points = [parameters] if isinstance(parameters, Mapping) else parameters
    if (
        not isinstance(points, Iterable)
        or not (points := list(points))
        or not all(isinstance(p, Mapping) for p in points)
    ):
        raise InputError("parameters must be a dict of values, a list of such dicts, or a number of values to spread.")
    thetas = np.vstack([model.space.to_theta(dict(point)).reshape(-1, model.space.n_parameters) for point in points])
    for name, column, (low, high) in zip(model.space.coordinates, thetas.T, model.space.bounds.T):
        if not (np.isfinite(column) & (low <= column) & (column <= high)).all():
            raise InputError(f"A true value of {name} lies outside the model's range; `imdac models` lists the ranges.")
    if not (allowed := model.space.allows(thetas)).all():
        where = model.space.shape_in_words(thetas[allowed.argmin(), model.space.n_equivariant :])
        raise InputError(f"The true values {where} break the model's constraint.")
    return thetas


def range_around(result: Result) -> Array | None:
    """Return the shapes (2, d) that a study of a fit covers: its model's, with any slopes near their estimates.

    Slopes that were all at their ends would leave a few rows with all the information, as in no real data. A shape
    that has no range stays near its estimate too.
    """
    model, design = result.studied.model, result.evidence.layout.design
    if design is None and result.of_sites is None:
        return None
    theta, errors = result.valid.theta, result.large_n.ranking.errors[0]
    box = model.space.standard_theta(model.studied_box)
    near = np.clip(theta + SLOPES_REACH * errors * [[-1], [1]], *model.space.bounds)
    if model.effects is not None:  # from zero up, in the units that the study simulates in
        units = [model.space.offset_and_factor(each)[1] for each in (theta, box[0])]
        near[:, model.effects.variances] = (near[1] * [[0], [1]] * units[1] / units[0])[:, model.effects.variances]
    stays_near = np.isinf(model.space.bounds[1])
    for predictor in (
        model.likelihood(design or Design.plain(1)).predictors.values() if isinstance(model, HasLikelihood) else ()
    ):
        stays_near[predictor.slopes] = True
    return np.where(stays_near, near, box)[:, model.space.n_equivariant :]


def study_layout(summarizer: Summarizer, blocks: Any, n: int | None, time: Any, covariates: Any, seed: int) -> Layout:
    """Return the layout that a fit would give to data of this size, with these times or covariates."""
    model = summarizer.model
    rows = model.covariates if covariates is None else checked_covariates(covariates)
    steps = None
    if time is not None:
        time = np.sort(checked_time(time).instant)
        time = time[~np.isnan(time)]
        if model.series:
            steps = grid.steps_for(model, time, None, len(time))[0]
        if isinstance(model, VaryingScale):
            rows = model.time_covariates(positions(time))
        elif not model.series:
            raise InputError(f"The {model.name} model has no scale curve, and is no series. Leave time out.")
    if n is None and blocks is not None and not isinstance(blocks, Integral):
        n = int(checked_sizes(blocks).sum())
    if model.size and n not in (None, model.size):
        raise InputError(f"This emulator is for data of n = {model.size} alone. Leave n out.")
    if n is None:
        n = model.size
    if n is None:
        n = len(time) if time is not None else DEFAULT_SIZE if rows is None else len(rows)
    n = require_count("n", n, 1, grid.MAX_SERIES if model.series else 10**9)
    if time is not None and len(time) != n:
        raise InputError(f"There are {len(time)} rows of times or covariates for {n} observations.")
    if rows is None and isinstance(model, VaryingScale):
        rows = model.time_covariates(np.linspace(0, 1, n))
    if rows is not None and len(rows) != n:
        if rows is not model.covariates:
            raise InputError(f"There are {len(rows)} rows of times or covariates for {n} observations.")
        rows = model.own_covariates(model.training_covariates(stream(seed, "coverage", 0), [n])[0])
    if model.series:
        rows = with_steps(rows, np.arange(n) if steps is None else steps)
    return make_layout(
        model,
        block_sizes(n, blocks, summarizer),
        rows,
        seed,
        not (model.series or model.size or isinstance(summarizer, WholeLikelihood)),
    )
