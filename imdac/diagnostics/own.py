"""A user's own check: whether a statistic of the data is like that of data sets from the fit.

The estimate came from the same data, which draws the statistic towards its simulations. So every data set, observed or
simulated, is fitted, and its statistic is standardised by further simulations at its own estimate. That is a double
bootstrap (Beran, 1988), whose second level needs no fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.model import Statistic
from emulators.simulators.failures import finite_rows
from emulators.summarizers.layout import Layout
from emulators.summarizers.likelihood import WholeLikelihood
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics import levels
from imdac.diagnostics.check import Check, monte_carlo_pvalue
from imdac.diagnostics.ranges import NO_SHORTFALL, WITHIN_RANGES
from imdac.engine import validification
from imdac.engine.ranking import fixing
from imdac.engine.ranking.contract import Ranking
from imdac.observations.blocks import block_sizes
from imdac.observations.checked import Observations
from imdac.procedures.groups import procedure_of
from imdac.runtime.streams import stream

FITTED, FURTHER = 199, 15
"""Data sets that are fitted, and the further ones at each one's estimate."""
MOST_ROWS = 10_000
"""A simulator's own checks see so many of the first observations."""


class Outcome(NamedTuple):
    """A statistic's two-sided p-value, its observed value, and its values (FITTED,) in data sets from the estimate.

    `standardized` (1 + FITTED,) is what was ranked, with the observed one first.
    """

    name: str
    pvalue: float
    observed: float
    simulated: Array
    standardized: Array


@dataclass(frozen=True, eq=False)
class Replicas:
    """Data sets with a `layout` whose blocks are in the data's own order, and their estimates."""

    summarizer: Summarizer
    layout: Layout
    fixed: fixing.Fixed = ()

    def estimates(self, data: Array) -> Array:
        """Return those (m, p) of data sets (m, n, ...), with no bias taken off."""
        space = self.summarizer.model.space
        if self.layout.design is not None:
            ranking: Ranking = procedure_of(self.summarizer.model, self.layout.design).rank(data)
        else:
            ranking = validification.rough_ranking(
                self.summarizer, self.layout, *self.summarizer.summarize_rows(data, self.layout)
            )
        return np.clip(fixing.conditioned(space, self.fixed, ranking).estimate, *space.bounds)

    def simulate(self, rng: np.random.Generator, thetas: Array) -> Array:
        """Return a data set at each theta (m, p)."""
        model = self.summarizer.model
        with np.errstate(all="ignore"):
            return self.layout.simulate(model, rng, model.space.constrained(thetas))


def _value(name: str, statistic: Statistic, data: Array, whose: str) -> float:
    try:
        found = statistic(data.copy())
    except Exception as error:  # it is the user's own code
        raise InputError(f"The statistic {name} failed on {whose}: {type(error).__name__}: {error}") from error
    number = found.item() if isinstance(found, np.ndarray | np.generic) and np.size(found) == 1 else found
    if not isinstance(number, Real) or not np.isfinite(float(number)):
        raise InputError(f"The statistic {name} must return one finite number, and gave {found!r:.80} for {whose}.")
    return float(number)


def outcomes(replicas: Replicas, values: Array, statistics: Mapping[str, Statistic], seed: int) -> list[Outcome]:
    """Test some statistics of the data (n, ...). If runs are dear there is no second level, which is conservative."""

    def measured(data: Array, whose: str = "a simulated data set") -> Array:
        rows = [
            [_value(name, each, one, whose) for name, each in statistics.items()] for one in data[finite_rows(data)]
        ]
        return np.reshape(rows, (-1, len(statistics)))

    rng, observed, theta = (
        stream(seed, "checks", 6),
        measured(values[None], "the data"),
        replicas.estimates(values[None]),
    )
    data = replicas.simulate(rng, theta.repeat(FITTED, axis=0))
    data = data[finite_rows(data)]
    found = np.vstack([observed, measured(data)])
    if replicas.summarizer.model.most_runs:
        standardized = found
    else:
        thetas = np.vstack([theta, replicas.estimates(data)])
        thetas = np.where(np.isfinite(thetas).all(axis=1, keepdims=True), thetas, theta)
        further = [measured(replicas.simulate(rng, np.tile(each, (FURTHER, 1)))) for each in thetas]
        further = [each if len(each) else found[1:] for each in further]  # the simulator always fails there
        means, spreads = np.array([(each.mean(axis=0), (each - each[0]).std(axis=0)) for each in further]).swapaxes(
            0, 1
        )
        standardized = (found - means) / np.where(
            spreads > 0, spreads, spreads.mean(axis=0) + 1e-100
        )  # if all are tied
    return [
        Outcome(name, min(1.0, 2 * monte_carlo_pvalue(own), 2 * monte_carlo_pvalue(-own)), column[0], column[1:], own)
        for name, column, own in zip(statistics, found.T, standardized.T)
    ]


def with_own(checks: list[Check], summarizer: Summarizer, observed: Observations, seed: int) -> list[Check]:
    """Add the checks that a user's simulator brings. None takes the place of a built-in one with its name."""
    model, n = summarizer.model, min(observed.n, MOST_ROWS)
    if not model.checks:
        return checks
    if isinstance(summarizer, WholeLikelihood):
        layout = Layout.whole(model, observed.design_for(model).take(slice(n)))
    else:
        covariates = None if observed.covariates is None else observed.covariates[:n]
        layout = Layout.in_order(model, block_sizes(n, None, summarizer), covariates)
    checks, taken = list(checks), {each.name for each in checks} | {WITHIN_RANGES, NO_SHORTFALL}
    for name, pvalue, value, simulated, _ in outcomes(
        Replicas(summarizer, layout), observed.spool.read(0, n), model.checks, seed
    ):
        low, high = np.quantile(simulated, [0.025, 0.975])
        warning = (
            f"The model does not reproduce your statistic {name} (p = {pvalue:.3g}): it is {value:.4g} in the data, "
            f"and mostly from {low:.4g} to {high:.4g} in data sets from the fit."
        )
        checks.append(
            Check(f"your {name}" if name in taken else name, pvalue, warning if pvalue <= levels.OWN else None)
        )
    return checks
