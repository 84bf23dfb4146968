"""Simulation studies of coverage, through the same functions as a fit."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.simulators.failures import refilled
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.approximate.large_sample import LargeSample
from imdac.engine.calibration import Calibration
from imdac.engine.learned.running_time import warn_if_slow
from imdac.engine.learned.simulation import cost, require_affordable
from imdac.engine.options import Options
from imdac.engine.ranking import level_sets, targets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.fixing import Fixed, working_values
from imdac.engine.ranking.targets import Profile, ScaleCurve
from imdac.output.tables import describe_blocks
from imdac.results.scale_curve import log_contour, log_intervals
from imdac.runtime import progress
from imdac.studies import data_sets
from imdac.studies.study import Study

SCALE_POSITIONS = np.linspace(0, 1, 11)
SCALE_NAMES = [f"log scale at {position:.1f}" for position in SCALE_POSITIONS]


def run_study(
    summarizer: Summarizer,
    layout: Layout,
    options: Options,
    thetas: Array,
    levels: list[float],
    replicates: int,
    against: Fixed = (),
) -> Study:
    """Simulate data sets at each theta (m, p). Record how often each interval holds it, and misses those `against`."""
    import pandas

    model, p = summarizer.model, thetas.shape[1]
    stored = replicates * len(layout) * p * (p + 1)
    require_affordable(replicates * cost(summarizer, layout), stored, "Lower replicates= (--replicates).")
    work = data_sets.work_of(summarizer, layout, options, thetas, replicates * len(thetas), data_sets.FITTED)
    warn_if_slow(summarizer, layout, work, "This study", "Fewer replicates= are quicker.")
    rows = []
    contours: dict[tuple[str, str], list[Array]] = {}
    for point, theta in enumerate(thetas):
        outcomes = _replicate(summarizer, layout, options, theta, replicates, point, levels, against)
        for (method, target), (contour, if_false, *lengths_by_level) in outcomes.items():
            contours.setdefault((method, target), []).append(contour)
            for level, lengths in zip(levels, lengths_by_level):
                share = np.mean(contour > 1 - level + 1e-12)
                error = np.sqrt(share * (1 - share) / replicates)
                length = np.nan if np.isnan(lengths).all() else np.nanmean(lengths)
                power = np.nan if np.isnan(if_false).all() else np.mean(if_false <= 1 - level + 1e-12)
                rows.append((point, method, target, level, share, error, length, replicates, power))
        progress.current().show("Studying", (point + 1) / len(thetas))

    columns = ["point", "method", "target", "level", "coverage", "error", "length", "replicates"]
    title = f"{model.name}, {describe_blocks(layout.sizes.tolist())}: {len(thetas)} x {replicates:,} replicates"
    points = pandas.DataFrame(model.space.to_parameters(thetas))
    stacked = {key: np.array(parts) for key, parts in contours.items()}
    shape_names = [name for name in model.space.ranges if name in points]
    table = pandas.DataFrame(rows, columns=[*columns, "power"])
    table = table.assign(n=int(layout.sizes.sum())) if against else table[columns]
    return Study(points, table, stacked, title, shape_names)


def _replicate(
    summarizer: Summarizer,
    layout: Layout,
    options: Options,
    theta: Array,
    count: int,
    point: int,
    levels: list[float],
    against: Fixed,
) -> dict[tuple[str, str], Array]:
    """Return, by method and target, the contours at the truth and `against`, and then each level's length."""
    simulated = data_sets.simulate(
        summarizer, layout, options, np.tile(theta, (count, 1)), (options.seed, "coverage", point), max(levels)
    )
    if not simulated.ran.any():
        where = summarizer.model.space.shape_in_words(theta[summarizer.model.space.n_equivariant :])
        raise InputError(f"The simulator always fails at {where}, so there is no coverage to measure there.")
    those_that_ran = refilled(simulated.ran)
    rough = simulated.large_n(those_that_ran)
    usable = np.flatnonzero(np.isfinite(rough.estimate).all(axis=1))  # the others get no interval, and count as misses
    model, outcomes = summarizer.model, dict[tuple[str, str], Array]()

    def record(method: str, rows: Array, found: dict[str, Array], lines: slice) -> None:
        for target, outcome in found.items():
            empty = np.vstack([np.zeros(count), np.full((1 + len(levels), count), np.nan)])
            outcomes.setdefault((method, target), empty)[lines, rows] = outcome

    def study(method: str, rows: Array, ranking: Ranking, calibration: Calibration) -> None:
        record(method, rows, _contours(model, ranking, calibration, theta), slice(1))
        record(method, rows, _against(model, ranking, calibration, against), slice(1, 2))
        if calibration.gives_sets:
            record(method, rows, _lengths(model, ranking, calibration, levels), slice(2, None))

    for rows, ranking, calibration in simulated.validify(those_that_ran[usable]):
        study("valid", usable[rows], ranking, calibration)
    for rows, ranking, calibration in simulated.fitted(those_that_ran[usable]):
        record("valid", usable[rows], _lengths(model, ranking, calibration, levels), slice(2, None))
    study("large-n", usable, rough.take(usable), LargeSample())
    return outcomes


def _contours(model: Model, ranking: Ranking, calibration: Calibration, theta: Array) -> dict[str, Array]:
    """Return each target's contour (r,) at the truth."""

    def at_truth(target: Profile) -> Array:
        values = np.tile(target.values_at(theta), (len(ranking.estimate), 1, 1))
        return calibration.contour(target, ranking, values)[:, 0]

    found = {name: at_truth(targets.named(model.space, [name])) for name in model.space.features}
    if model.space.n_parameters > 1:
        found["joint"] = at_truth(targets.joint(model.space))
    if isinstance(model, VaryingScale):
        log_scales, band = model.scale_weights(SCALE_POSITIONS) @ theta, ScaleCurve(model, True)
        found |= dict(zip(SCALE_NAMES, log_contour(model, ranking, calibration, SCALE_POSITIONS, log_scales).T))
        distance = ranking.distance_to_truth(band, theta)
        found["band"] = calibration.null(band, ranking).contour(distance, distance)[:, 0]
    return found


def _against(model: Model, ranking: Ranking, calibration: Calibration, against: Fixed) -> dict[str, Array]:
    """Return the contour (r,) at each value that is tested; and at them all together, if they name every parameter."""
    tested = {name: [(name, value)] for name, value in against}
    tested |= {"joint": list(against)} if len(against) == model.space.n_parameters > 1 else {}
    found = {}
    for label, pairs in tested.items():
        target, values = targets.named(model.space, [name for name, _ in pairs]), working_values(model.space, pairs)
        if label == "joint":
            target, values = (
                targets.joint(model.space),
                targets.joint(model.space).values_at(model.space.from_features(values)),
            )
        found[label] = calibration.contour_for_power(target, ranking, np.tile(values, (len(ranking.estimate), 1, 1)))[
            :, 0
        ]
    return found


def _lengths(model: Model, ranking: Ranking, calibration: Calibration, levels: list[float]) -> dict[str, Array]:
    """Return the lengths (levels, r) of each target's intervals."""
    found = {}
    for name, feature in model.space.features.items():
        target = targets.named(model.space, [name])
        hulls = np.array([level_sets.hull(calibration.confidence_set(target, ranking, level)) for level in levels])
        found[name] = np.nan_to_num(np.diff(feature.report(hulls))[..., 0], posinf=np.inf)
    if isinstance(model, VaryingScale):
        ends = np.array([log_intervals(model, ranking, calibration, SCALE_POSITIONS, level, False) for level in levels])
        found |= dict(zip(SCALE_NAMES, np.moveaxis(ends[:, 2] - ends[:, 1], 2, 0)))
    return found
