"""The engine's front door: `combine`, `rank` and `calibrate`, and `validify`, which does all three."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache as once
from functools import partial
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, digest
from emulators.errors import InputError
from emulators.networks.combiner import most_blocks
from emulators.networks.learned_null import Null
from emulators.networks.modes import Modes
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine import choice
from imdac.engine.approximate import anchors
from imdac.engine.calibration import Calibration
from imdac.engine.choice import Choice
from imdac.engine.combining import bias_regression, block_pool
from imdac.engine.combining.blocks import weighted_mean
from imdac.engine.combining.lattice import rows_by_box
from imdac.engine.learned import boxes, budget, cache, narrowing, stored
from imdac.engine.learned.local import REPLICATES, LocalLearner, NullLearner, held_out_shapes
from imdac.engine.learned.running_time import warn_if_slow
from imdac.engine.learned.simulation import Pipeline, Source, limit_source, simulate_summaries, source_of
from imdac.engine.learned.stored_runs import StoredRunsLearner
from imdac.engine.learned.supremum import Supremum
from imdac.engine.options import Options
from imdac.engine.ranking import fixing
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.mixture import Mixture
from imdac.runtime.streams import stream


class Plan(NamedTuple):
    """How some data sets are combined and calibrated."""

    pipeline: Pipeline
    options: Options
    choice: Choice
    stored_null: Null | None = None
    box: Array | None = None  # (2, p), where a local null is learned; found on demand if a stored null comes first
    limit: Source | None = None  # for many blocks, simulations from their central limit


class Combined(NamedTuple):
    """Some of the data sets, their ranking with no parameter held, and the plan that they share."""

    rows: Array
    ranking: Ranking
    plan: Plan


class Validified(NamedTuple):
    """Some of the data sets, their ranking, and the calibration that they share."""

    rows: Array
    ranking: Ranking
    calibration: Calibration


def combine(
    summarizer: Summarizer,
    layout: Layout,
    options: Options,
    estimate: Array,
    information: Array,
    modes: Modes | None = None,
) -> Iterator[Combined]:
    """Combine the blocks of r data sets of one layout: estimates (r, B, p) and information (r, B, p, p).

    A summariser that has `modes` gives those too, for data of one block.
    """
    if layout.covariates is None and layout.series is None:  # order is immaterial, so equal layouts share a null
        order = np.argsort(layout.sizes, kind="stable")
        layout, estimate, information = layout.take(order), estimate[:, order], information[:, order]
    pipeline, null = _pipeline_and_stored_null(summarizer, layout, options)

    if pipeline.by_modes:  # modes may lie anywhere, so their null is that of the whole range
        assert modes is not None
        space, chosen = summarizer.model.space, choice.choose(summarizer, layout, options, null is not None)
        yield Combined(
            np.arange(len(estimate)),
            Mixture.of(space, modes),
            Plan(pipeline, options, chosen, null, boxes.whole_box(space)),
        )
        return

    rest = np.arange(len(estimate))
    if null is not None and summarizer.null is not None:
        ranking = pipeline.rank(estimate, information)
        weak = stored.near(summarizer.null.weak, summarizer.model.space, layout, ranking).any(axis=1)
        if not weak.all():
            plan = Plan(pipeline, options, choice.choose(summarizer, layout, options, True), null)
            yield Combined(rest[~weak], ranking.take(rest[~weak]), plan)
        rest = rest[weak]
    if len(rest):
        plan = Plan(pipeline, options, choice.choose(summarizer, layout, options, False))
        _warn_once_if_slow(plan)
        for rows, local in _around_the_data(plan, estimate[rest], information[rest]):
            yield Combined(rest[rows], local.pipeline.rank(estimate[rest[rows]], information[rest[rows]]), local)


def rank(combined: Combined) -> Ranking:
    """Return the ranking of the thetas that agree with any fixed parameters."""
    plan = combined.plan
    return fixing.conditioned(plan.pipeline.summarizer.model.space, plan.options.fixed, combined.ranking)


def calibrate(plan: Plan, ranking: Ranking) -> Calibration:
    """Return the ranking's calibration. What it learns on demand, it learns around the first data set."""
    pipeline, options, summarizer = plan.pipeline, plan.options, plan.pipeline.summarizer
    if summarizer.sufficient and plan.choice.combiner == choice.OWN:  # one block of all the data has the same null
        pipeline = replace(pipeline, layout=Layout(pipeline.layout.sizes.sum(keepdims=True)))
    if options.calibration != "supremum":
        return anchors.approximate_calibration(pipeline, options, ranking.estimate[0])

    count = budget.count_for(pipeline, options.simulations, plan.limit is not None)
    resolution = budget.resolution_for(pipeline, options.simulations, count)
    runs = summarizer.null.runs if summarizer.null and plan.stored_null is not None else None

    @once
    def learner() -> NullLearner:
        if runs is not None:
            return StoredRunsLearner(pipeline, boxes.whole_box(summarizer.model.space), options.fixed, runs)
        _warn_once_if_slow(plan)
        box = next(narrowing.boxes_around(pipeline, ranking.estimate[:1]))[1] if plan.box is None else plan.box
        return LocalLearner(pipeline, box, options.fixed, plan.limit or source_of(pipeline, count), count)

    if runs is not None:
        resolution = max(resolution, stored.RUNS_IN_A_TAIL / len(runs.theta))
    standard = learner().standard() if plan.stored_null is None or options.fixed else plan.stored_null
    return Supremum(summarizer.model, resolution, standard, lambda target: learner().null_of(target, ranking))


def validify(
    summarizer: Summarizer,
    layout: Layout,
    options: Options,
    estimate: Array,
    information: Array,
    modes: Modes | None = None,
) -> Iterator[Validified]:
    """Combine, rank and calibrate r data sets of one layout, each as a fit would."""
    space = summarizer.model.space
    for combined in combine(summarizer, layout, options, estimate, information, modes):
        ranking = rank(combined)
        usable = np.flatnonzero(np.isfinite(ranking.estimate.sum(axis=1) + ranking.covariance.sum(axis=(1, 2))))
        if options.calibration != "supremum":  # each has its own anchor
            groups = list(usable[:, None])
        elif all(feature.follows_units for feature in space.features.values()):
            groups = [usable] if len(usable) else []
        else:
            groups = [usable[rows] for rows in rows_by_box(boxes.units_boxes(space, ranking.take(usable)))]
        for rows in groups:
            some = ranking.take(rows)
            yield Validified(combined.rows[rows], some, calibrate(combined.plan, some))


def simulations_of(plan: Plan) -> int:
    """Return the number of simulated data sets behind a plan's null."""
    summarizer, options = plan.pipeline.summarizer, plan.options
    if options.calibration != "supremum":
        return options.simulations or anchors.SIMULATIONS
    if plan.stored_null is not None and summarizer.null is not None:
        return summarizer.null.simulations
    one_block = summarizer.sufficient and plan.choice.combiner == choice.OWN
    pipeline = replace(plan.pipeline, layout=plan.pipeline.layout.take(np.arange(1))) if one_block else plan.pipeline
    return budget.count_for(pipeline, options.simulations, plan.limit is not None)


def large_sample(summarizer: Summarizer, layout: Layout, option: str, estimate: Array, information: Array) -> Ranking:
    """Return the large-n ranking: that of the weighted mean, under the paper's diagonal if `ranking=` asks for it."""
    option = "paper" if option == "paper" else "weighted"
    return Pipeline(summarizer, layout, option, weighted_mean).rank(estimate, information)


def rough_ranking(summarizer: Summarizer, layout: Layout, estimate: Array, information: Array) -> Ranking:
    """Return a ranking from the first blocks, with no simulation. It is good enough for a site's checks."""
    first = np.arange(min(len(layout), most_blocks(summarizer.model)))
    pipeline = Pipeline(summarizer, layout.take(first), "debiased", summarizer.combiner or weighted_mean)
    return pipeline.rank(estimate[:, first], information[:, first])


def _pipeline_and_stored_null(summarizer: Summarizer, layout: Layout, options: Options) -> tuple[Pipeline, Null | None]:
    """Return the pipeline with the summariser's own combiner, and the stored null if it serves these options."""
    model, debiased = summarizer.model, options.ranking == "debiased"
    no_new_runs = bool(model.most_runs) and options.simulations is None and options.calibration == "supremum"
    identity = "its runs in training" if no_new_runs else model.identity  # finding that would take runs
    by_modes = choice.by_modes(summarizer, layout, options)
    key = (summarizer.identity, identity, layout.identity, options.seed, options.ranking, by_modes)
    combiner = (debiased and summarizer.combiner) or weighted_mean
    pipeline = Pipeline(summarizer, layout, options.ranking, combiner, options.seed, key, by_modes)

    as_in_training = debiased and options.simulations is None and (no_new_runs or not options.fixed)
    as_in_training &= all(feature.follows_units for feature in model.space.features.values())
    null = stored.stored_null(summarizer, layout, identity) if as_in_training else None
    if no_new_runs and null is None:
        raise InputError(
            "This needs fresh simulation: the emulator's null, from a fixed number of runs, is for the default ranking "
            "and summaries, and for its own covariates. Keep to those or, if it has a simulator, set simulations=."
        )
    return pipeline, null


def _around_the_data(plan: Plan, estimate: Array, information: Array) -> Iterator[tuple[Array, Plan]]:
    """Group data sets by the box around them, and complete each group's plan."""
    pipeline, space = plan.pipeline, plan.pipeline.summarizer.model.space
    if plan.choice.combiner == choice.MANY_BLOCKS:
        terms = block_pool.average_terms(space, pipeline.layout.sizes, estimate, information)
        for rows, model in narrowing.bias_models_around(pipeline, terms):
            box = space.standard_theta(model.box)
            matched = replace(pipeline, combiner=model.combine, key=(*pipeline.key, "many blocks", digest(box)))
            yield rows, plan._replace(pipeline=matched, box=box, limit=limit_source(model))
    elif plan.choice.combiner == choice.REGRESSION or plan.options.calibration == "supremum":
        for rows, box in narrowing.boxes_around(pipeline, pipeline.rank(estimate, information).estimate):
            local = _with_regression(pipeline, box) if plan.choice.combiner == choice.REGRESSION else pipeline
            yield rows, plan._replace(pipeline=local, box=box)
    else:
        yield np.arange(len(estimate)), plan


def _with_regression(pipeline: Pipeline, box: Array) -> Pipeline:
    """Return the pipeline whose combiner is a regression, fitted in the box on simulations of its own."""
    summarizer, layout, space = pipeline.summarizer, pipeline.layout, pipeline.summarizer.model.space
    local = replace(pipeline, key=(*pipeline.key, "regression", digest(box)))

    def fit() -> bias_regression.Coefficients:
        name = (pipeline.seed, "combiner", boxes.stream_number(box))
        count = max(bias_regression.SIMULATIONS // len(layout), bias_regression.SIMULATIONS // 4)
        theta = space.standard_theta(boxes.draw_shapes(space, stream(*name), box, count, overhang=0))
        summaries = simulate_summaries(summarizer, layout, theta, name)
        return bias_regression.fit(space, box, layout.sizes, theta, *summaries)

    coefficients = local.cached((), fit, cache.Storage(dict, dict))
    return replace(local, combiner=partial(bias_regression.combine, space, box, coefficients))


def _data_sets_for_one_null(plan: Plan) -> float:
    """Return how many data sets are simulated for a local null: its pilot, its own, and those that are held out."""
    blocks = len(plan.pipeline.layout)
    if plan.choice.combiner == choice.MANY_BLOCKS and plan.options.calibration == "supremum":
        return (narrowing.full_pool(blocks) + 4 * narrowing.FIRST_POOL) / blocks
    count = simulations_of(plan._replace(stored_null=None))
    return count + narrowing.PILOT + REPLICATES * held_out_shapes(plan.pipeline.summarizer.model.space, count)


def data_sets_for_nulls(summarizer: Summarizer, layout: Layout, options: Options, thetas: Array) -> float:
    """Return about how many data sets are simulated to calibrate fits whose estimates are these thetas (m, p)."""
    pipeline, null = _pipeline_and_stored_null(summarizer, layout, options)
    if null is not None or summarizer.sufficient or options.calibration != "supremum":
        return 0
    plan = Plan(pipeline, options, choice.choose(summarizer, layout, options, False))
    if plan.choice.combiner == choice.MANY_BLOCKS:  # each null is then for so small a box that no two thetas share it
        return len(thetas) * _data_sets_for_one_null(plan)
    return len(list(narrowing.boxes_around(pipeline, thetas))) * _data_sets_for_one_null(plan)


def _warn_once_if_slow(plan: Plan) -> None:
    """Say so if a local null will be slow; but once, since the cache will then hold much of it."""
    pipeline, options = plan.pipeline, plan.options

    def warn() -> dict[str, Array]:
        remedy = "A lower simulations= is quicker, and rougher."
        warn_if_slow(pipeline.summarizer, pipeline.layout, _data_sets_for_one_null(plan), "This calibration", remedy)
        return {}

    if plan.box is None:
        pipeline.cached(("warned", options.simulations), warn, cache.Storage(dict, dict))
