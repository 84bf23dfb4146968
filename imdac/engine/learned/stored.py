"""The null that training stored: learned over the whole range, with the layout and any conditions as further inputs."""

from collections.abc import Sequence

import numpy as np

from emulators.arrays import Array
from emulators.models.dependence import with_steps
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import VaryingScale
from emulators.models.space import ParameterSpace
from emulators.networks.inputs import scaled_conditions
from emulators.networks.learned_null import LearnedNull, Null, Place
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.ranking.contract import Ranking

UNEQUAL = 0.2
"""If the logs of the block sizes spread more than this, their mean and spread say too little of the layout."""
NEAR_ERRORS, NEAR_SHARE, NEAR_SIZE = 2.0, 0.05, 3.0
"""Data are near a place within this many standard errors plus this share of each range, and this factor in size."""
NEAR_ERRORS_IF_UNEQUAL = 3.0
"""Those places come from a survey that maps each hole, so they need no share of the range."""
RUNS_IN_A_TAIL = 4
"""With a fixed number of runs, a level is refused unless at least this many of them lie beyond it."""


def context_of(model: Model, sizes: Array) -> Array:
    """Return the null's inputs beside theta: the count, mean and spread of the block sizes, and the conditions."""
    layout = [np.log(len(sizes)) / 2 - 1, 2 / len(sizes) - 1, np.log(sizes.mean() / 70), 2 * np.log(sizes).std()]
    layout.append(min(40 * np.mean(1 / sizes), 8))  # a null changes fastest among the smallest blocks
    return np.r_[layout, scaled_conditions(model, np.array(model.space.condition_values))].astype(np.float32)


def reporting_of(model: Model) -> tuple[str, ...]:
    """Return the choices by which a model reports its parameters, such as ("S1",). Each has a null of its own."""
    return tuple(model.options[name] for name in model.reporting_options) if isinstance(model, BuiltIn) else ()


def usual_layout(model: Model, sizes: Array) -> Layout:
    """Return the layout that a stored null serves: for a series, one whose times are even and have no gaps."""
    if not (model.series and isinstance(model, VaryingScale)):
        return Layout.in_order(model, sizes)
    steps = np.arange(sizes.sum())
    return Layout.in_order(model, sizes, with_steps(model.time_covariates(steps / steps[-1]), steps))


def design_of(model: Model, layout: Layout) -> str | None:
    """Return None for a usual layout, and a name for any other."""
    if layout.series is not None and len(layout.each_series) > 1:
        return layout.identity
    if layout.covariates is None:
        return None
    usual = usual_layout(model, layout.sizes).covariates
    even = usual is not None and np.allclose(np.vstack(usual), np.vstack(layout.covariates), rtol=0, atol=1e-9)
    return None if even else layout.identity


def is_unequal(layout: Layout) -> bool:
    """Whether the blocks differ too much in size for a stored null to serve them."""
    return bool(np.log(layout.sizes).std() > UNEQUAL)


def stored_null(summarizer: Summarizer, layout: Layout, identity: str) -> Null | None:
    """Return the summariser's stored null, if it serves this layout, and the simulator of this `identity`."""
    stored, model = summarizer.null, summarizer.model
    if stored is None or stored.simulator not in (None, identity) or is_unequal(layout):
        return None
    if len(layout) > stored.most_blocks or design_of(model, layout) != stored.design:
        return None
    null = stored.nulls[reporting_of(model)]
    knows_layouts = isinstance(null, LearnedNull) and stored.runs is None
    return null.given(context_of(model, layout.sizes)) if knows_layouts else null  # type: ignore[union-attr]


def near(places: Sequence[Place], space: ParameterSpace, layout: Layout, ranking: Ranking) -> Array:
    """Return whether each data set is near each of some places (r, places) that an audit recorded."""
    shapes = np.array([place.shape for place in places]).reshape(len(places), len(space.ranges))
    sizes, first = np.array([place.n for place in places]) / layout.sizes.sum(), space.n_equivariant
    unequal, errors = np.array([place.unequal for place in places], dtype=bool), ranking.errors[:, None, first:]
    reach = NEAR_ERRORS * errors + NEAR_SHARE * np.ptp(space.box, axis=0)
    reach = np.where(unequal[:, None], NEAR_ERRORS_IF_UNEQUAL * errors, reach)
    close = (np.abs(ranking.estimate[:, None, first:] - shapes) <= reach).all(axis=-1)
    return close & (np.maximum(sizes, 1 / sizes) <= NEAR_SIZE) & (~unequal | is_unequal(layout))
