"""Using the null that was learned in training: over the whole range, with the layout and any conditions as inputs."""

import numpy as np

from emulators.arrays import Array, diagonal
from emulators.models.model import Model
from emulators.models.steps import with_steps
from emulators.networks import quantile_network
from emulators.networks.inputs import scaled_conditions
from emulators.networks.network import group
from emulators.networks.null_file import StoredNull
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.engine.law import Table
from imdac.engine.ranking import Pooled

UNEQUAL = 0.2
"""If the logs of the block sizes spread more than this, their mean and spread say too little of the layout."""
NEAR_ERRORS, NEAR_SHARE, NEAR_SIZE = 2.0, 0.05, 3.0
"""Data are near a place within this many standard errors plus this share of each range, and this factor in size."""
RUNS_IN_A_TAIL = 4
"""A level is refused unless at least this many of a null's runs lie beyond it."""


def context(model: Model, sizes: Array) -> Array:
    """Return the null's inputs beside theta."""
    layout = [np.log(len(sizes)) / 2 - 1, 2 / len(sizes) - 1, np.log(sizes.mean() / 70), 2 * np.log(sizes).std()]
    layout.append(min(40 * np.mean(1 / sizes), 8))  # a null changes fastest among the smallest blocks
    return np.r_[layout, scaled_conditions(model, np.array(model.condition_values))].astype(np.float32)


def variant(model: Model) -> str:
    """Name the way in which a model reports its parameters. Each has a null of its own."""
    return " ".join(["null", *(model.options[name] for name in model.reporting_options)])


def usual_layout(model: Model, sizes: Array) -> Layout:
    """Return the layout that a whole-range null serves: for a series, one whose times are even and have no gaps."""
    if not (model.series and model.needs_time):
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


def table_for(summarizer: Summarizer, layout: Layout, identity: str) -> Table | None:
    """Return a layout's whole-range null, if the summariser has one. `identity` is the simulator's, as it is now."""
    stored, model = summarizer.null, summarizer.model
    if stored is None or stored.facts["simulator"] not in (None, identity):
        return None
    if np.log(layout.sizes).std() > UNEQUAL:
        return None
    if len(layout) > stored.facts["most_blocks"] or design_of(model, layout) != stored.facts["design"]:
        return None
    table = group(stored.arrays, variant(model))
    for network in ("first", "second", "error") if not model.frugal else ():  # that one knows a single layout
        weights = quantile_network.with_inputs_fixed(group(table, network), context(model, layout.sizes))
        table |= {f"{network}/{name}": array for name, array in weights.items()}
    return table


def resolution_of(stored: StoredNull | None) -> float:
    """Return the smallest 1 - level that a null from a fixed number of runs answers for."""
    assert stored is not None
    return RUNS_IN_A_TAIL / stored.facts["simulations"]


def near(stored: StoredNull | None, kind: str, model: Model, layout: Layout, pooled: Pooled) -> Array:
    """Return whether each data set is near each place (r, places) of a kind that the audit recorded."""
    places = [] if stored is None else stored.facts[kind]
    shapes = np.array([place["shape"] for place in places]).reshape(len(places), len(model.ranges))
    sizes = np.array([place["n"] for place in places]) / layout.sizes.sum()
    first = model.n_equivariant
    reach = NEAR_ERRORS * np.sqrt(diagonal(pooled.covariance))[:, first:] + NEAR_SHARE * np.ptp(model.box, axis=0)
    close = (np.abs(pooled.estimate[:, None, first:] - shapes) <= reach[:, None]).all(axis=-1)
    return close & (np.maximum(sizes, 1 / sizes) <= NEAR_SIZE)
