"""Simulation studies of coverage, through the same functions as a fit."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_count
from emulators.model import Model
from emulators.simulator import checked_covariates
from emulators.summarizer import Layout, Summarizer
from imdac import catalog
from imdac.blocks import block_sizes, checked_sizes, make_layout
from imdac.engine import level_sets, parallel, statistics
from imdac.engine.amortized import require_affordable
from imdac.engine.anchors import space_filling
from imdac.engine.law import LargeSampleLaw, Law
from imdac.engine.options import Options, checked_seed
from imdac.engine.ranking import Pooled
from imdac.engine.simulation import cost, simulate_summaries
from imdac.engine.validification import large_sample, validify
from imdac.observations import checked_time, positions
from imdac.scale_curve import log_contour, log_intervals
from imdac.study_result import Study
from imdac.tables import describe_blocks

SCALE_POSITIONS = np.linspace(0, 1, 11)


def coverage(
    model: Any,
    parameters: Mapping[str, float] | Iterable[Mapping[str, float]] | int = 30,
    *,
    blocks: int | Iterable[int] | None = None,
    n: int | None = None,
    levels: Iterable[float] = (0.5, 0.8, 0.9, 0.95, 0.99),
    replicates: int = 1000,
    time: Any = None,
    covariates: Any = None,
    summaries: str | Callable[..., Any] = "moments",
    ranking: str = "debiased",
    calibration: str = "supremum",
    simulations: int | None = None,
    anchors: int = 32,
    seed: int | None = None,
    client: Any = None,
    **model_options: Any,
) -> Study:
    """Measure how often intervals cover the truth, for the valid and the large-n IM.

    Parameters
    ----------
    model
        As for `imdac.fit`.
    parameters
        A dict of true values, a list of such dicts, or a number of values to spread over the ranges, edges included.
    blocks, n
        A list of block sizes; or the number of observations (200 by default) and, optionally, of blocks.
    levels
        The levels to measure.
    replicates
        Data sets simulated at each value.

    The other arguments are those of `imdac.fit`. The spline model's `time` is evenly spaced by default.

    Examples
    --------
    >>> study = coverage("exponential", {"rate": 0.5}, blocks=[5, 10, 15], levels=[0.9])
    >>> len(study.undercovered())
    0
    """
    import pandas

    options = Options(ranking, calibration, simulations, anchors, checked_seed(seed))
    summarizer = catalog.resolve(model, summaries, model_options)
    replicates = require_count("replicates", replicates, 1, 10**6)
    wanted = [LargeSampleLaw().require_level(level) for level in np.atleast_1d(np.array(levels, dtype=object))]
    if not wanted:
        raise InputError("Give at least one level.")
    thetas = _true_values(summarizer.model, parameters, options.seed)
    layout = _layout(summarizer, blocks, n, time, covariates, options.seed)
    stored = replicates * len(layout) * thetas.shape[1] * (thetas.shape[1] + 1)
    require_affordable(replicates * cost(summarizer, layout), stored, "Lower replicates= (--replicates).")
    rows, contours = [], dict[tuple[str, str], list[Array]]()
    with parallel.using(client):
        for point, theta in enumerate(thetas):
            for key, outcome in _replicate(summarizer, layout, options, theta, replicates, point, wanted).items():
                contours.setdefault(key, []).append(outcome[0])
                for level, lengths in zip(wanted, outcome[1:]):
                    share = np.mean(outcome[0] > 1 - level + 1e-12)
                    error = np.sqrt(share * (1 - share) / replicates)
                    length = np.nan if np.isnan(lengths).all() else np.nanmean(lengths)
                    rows.append((point, *key, level, share, error, length, replicates))
            if report := parallel.PROGRESS.get():
                report("Studying", point + 1, len(thetas))
    columns = ["point", "method", "target", "level", "coverage", "error", "length", "replicates"]
    title = (
        f"{summarizer.model.name}, {describe_blocks(layout.sizes.tolist())}: {len(thetas)} x {replicates:,} replicates"
    )
    points = pandas.DataFrame(summarizer.model.to_parameters(thetas))
    stacked = {key: np.array(parts) for key, parts in contours.items()}
    names = [name for name in summarizer.model.ranges if name in points]
    return Study(points, pandas.DataFrame(rows, columns=columns), stacked, title, names)


def _true_values(model: Model, parameters: Any, seed: int) -> Array:
    if isinstance(parameters, Integral):
        count, rng, d = (
            require_count("parameters", parameters, 1, 10_000),
            parallel.stream(seed, "coverage"),
            len(model.ranges),
        )
        # A shifted Halton set, with a third of its points moved to the corners and the edges.
        shares = (space_filling(np.array([np.zeros(d), np.ones(d)]), count) + rng.random(d)) % 1
        corners = min(2 ** min(d, 3), count // 6) if d else 0
        shares[:corners] = (np.arange(corners)[:, None] >> np.arange(d) % 3) & 1
        for index in range(corners, count // 3 if d > 1 else 0):
            shares[index, -1 - index % d] = index // d % 2
        return model.standard(model.box[0] * (1 - shares) + model.box[1] * shares)
    points = [parameters] if isinstance(parameters, Mapping) else parameters
    if (
        not isinstance(points, Iterable)
        or not (points := list(points))
        or not all(isinstance(p, Mapping) for p in points)
    ):
        raise InputError("parameters must be a dict of values, a list of such dicts, or a number of values to spread.")
    thetas = np.vstack([model.to_theta(dict(point)).reshape(-1, model.n_parameters) for point in points])
    for name, column, (low, high) in zip([*model.equivariant, *model.ranges], thetas.T, model.bounds.T):
        if not (np.isfinite(column) & (low <= column) & (column <= high)).all():
            raise InputError(f"A true value of {name} lies outside the model's range; `imdac models` lists the ranges.")
    return thetas


def _layout(summarizer: Summarizer, blocks: Any, n: int | None, time: Any, covariates: Any, seed: int) -> Layout:
    model = summarizer.model
    rows = model.covariates if covariates is None else checked_covariates(covariates)
    if time is not None:
        rows = model.time_covariates(positions(np.sort(checked_time(time))))
    if n is None and blocks is not None and not isinstance(blocks, Integral):
        n = int(checked_sizes(blocks).sum())
    n = (200 if rows is None else len(rows)) if n is None else require_count("n", n, 1, 10**9)
    if rows is None and model.needs_time:
        rows = model.time_covariates(np.linspace(0, 1, n))
    if rows is not None and len(rows) != n:
        if rows is not model.covariates:
            raise InputError(f"There are {len(rows)} rows of times or covariates for {n} observations.")
        rows = model.training_covariates(parallel.stream(seed, "coverage", 0), [n])[0]
    return make_layout(block_sizes(n, blocks, summarizer), rows, seed)


def _replicate(
    summarizer: Summarizer, layout: Layout, options: Options, theta: Array, count: int, point: int, levels: list[float]
) -> dict[tuple[str, str], Array]:
    """Return, for each method and target, the contour at the truth and then each level's length (1 + levels, count)."""
    summaries = simulate_summaries(summarizer, layout, np.tile(theta, (count, 1)), (options.seed, "coverage", point))
    rough = large_sample(summarizer, layout, options.ranking, *summaries)
    usable = np.flatnonzero(np.isfinite(rough.estimate).all(axis=1))  # the others get no interval, and count as misses
    outcomes: dict[tuple[str, str], Array] = {}

    def record(method: str, rows: Array, pooled: Pooled, law: Law) -> None:
        for target, outcome in _outcomes(summarizer.model, pooled, law, theta, levels).items():
            empty = np.vstack([np.zeros(count), np.full((len(levels), count), np.nan)])
            outcomes.setdefault((method, target), empty)[: len(outcome), rows] = outcome

    for rows, pooled, law in validify(summarizer, layout, options, *(array[usable] for array in summaries)):
        record("valid", usable[rows], pooled, law)
    record("large-n", usable, rough.take(usable), LargeSampleLaw())
    return outcomes


def _outcomes(model: Model, pooled: Pooled, law: Law, theta: Array, levels: list[float]) -> dict[str, list[Array]]:
    def at_truth(statistic: statistics.Profile) -> Array:
        return law.contour(statistic, pooled, np.tile(statistic.truth(theta), (len(pooled.estimate), 1, 1)))[:, 0]

    outcomes = {}
    for name, feature in model.features.items():
        statistic = statistics.named(model, [name])
        hulls = [level_sets.hull(law.confidence_set(statistic, pooled, level)) for level in levels]
        outcomes[name] = [
            at_truth(statistic),
            *(np.nan_to_num(np.diff(feature.report(h))[:, 0], posinf=np.inf) for h in hulls),
        ]
    if model.n_parameters > 1:
        outcomes["joint"] = [at_truth(statistics.joint(model))]
    if model.needs_time:
        contours = log_contour(model, pooled, law, SCALE_POSITIONS, model.scale_weights(SCALE_POSITIONS) @ theta)
        widths = [
            np.diff(log_intervals(model, pooled, law, SCALE_POSITIONS, level, False)[1:], axis=0)[0] for level in levels
        ]
        for index, position in enumerate(SCALE_POSITIONS):
            outcomes[f"log scale at {position:.1f}"] = [contours[:, index], *(width[:, index] for width in widths)]
        band = statistics.ScaleCurve(model, True)
        distance = band.at_truth(pooled, theta)
        outcomes["band"] = [law.null(band, pooled).contour(distance, distance)[:, 0]]
    return outcomes
