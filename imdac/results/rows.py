"""Where a question is asked: the design for a user's `at=`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, require_count
from emulators.families.binomial import Binomial
from emulators.likelihood.model import RegressionModel
from emulators.models.design import Design
from imdac.formulas.variables import At, Columns, Variables
from imdac.results.groups import of_named_group
from imdac.results.inference import Inference

TRIALS = "trials"
NEXT = np.ones(1, dtype=int)
"""The steps ahead, for a question that names none."""


class Place(NamedTuple):
    """The design of k new rows, and what to say of them. The inference is the fit's, or else a named group's."""

    inference: Inference
    design: Design
    notes: list[str]


def place_of(inference: Inference, at: At, steps: Array = NEXT) -> Place:
    """Return the place at each of some steps (k,) past the last observation."""
    at, trials = _without_trials(inference, at)
    design, notes, column = Design.plain(len(steps)), [], inference.model.effects and inference.model.effects.column
    is_covariate = inference.variables is not None and column in inference.variables.columns
    if column and at is not None and hasattr(at, "keys") and column in at and not is_covariate:
        inference, note = of_named_group(inference, at[column])
        at, notes = {name: value for name, value in at.items() if name != column}, [note]
    if inference.variables is not None or (at is not None and len(at)):
        given = variables_of(inference).given(at)
        design = design_for(inference, variables_of(inference).ahead(given, steps))
        notes += variables_of(inference).notes(given)
    return Place(inference, replace(design, trials=trials and np.full(design.n, float(trials))), notes)


def _without_trials(inference: Inference, at: Any) -> tuple[At, Any]:
    """Take any number of trials out of `at`. A binomial's answers are otherwise for one."""
    is_covariate = inference.variables is not None and TRIALS in inference.variables.columns
    if is_covariate or not hasattr(at, "keys") or TRIALS not in at or inference.model.name != Binomial.name:
        return at, None
    given = at[TRIALS]
    trials = require_count(TRIALS, int(given) if isinstance(given, str) and given.isdecimal() else given, 1, 10**15)
    return {name: value for name, value in at.items() if name != TRIALS}, trials


def variables_of(inference: Inference) -> Variables:
    """Return the variables of a fit's formulas, or refuse a fit that has none."""
    if inference.variables is None:
        raise InputError(f"This {inference.model.name} fit has no formula with covariates, so it takes none.")
    return inference.variables


def design_for(inference: Inference, values: Columns) -> Design:
    """Return the design of k rows, given a value of every variable."""
    assert isinstance(inference.model, RegressionModel)
    return variables_of(inference).design(inference.model.terms, values)
