"""Where a question is asked: the model's covariates for a user's `at=`."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from imdac.formulas.variables import At, Columns, Variables
from imdac.results.inference import Inference

NEXT = np.ones(1, dtype=int)
"""The steps ahead, for a question that names none."""


class Place(NamedTuple):
    """The model's covariates (k, q), and what to say of any that lie outside the data's."""

    rows: Array
    notes: list[str]


def place_of(inference: Inference, at: At, steps: Array = NEXT) -> Place:
    """Return the place at each of some steps (k,) past the last observation."""
    if inference.variables is None and (at is None or not len(at)):
        return Place(np.zeros((len(steps), 0)), [])
    variables = variables_of(inference)
    given = variables.given(at)
    return Place(covariates_at(inference, variables.ahead(given, steps)), variables.notes(given))


def variables_of(inference: Inference) -> Variables:
    """Return the variables of a fit's formulas, or refuse a fit that has none."""
    if inference.variables is None:
        raise InputError(f"This {inference.model.name} fit has no formula with covariates, so it takes none.")
    return inference.variables


def covariates_at(inference: Inference, values: Columns) -> Array:
    """Return the model's covariates (k, q) at a value of every variable."""
    assert isinstance(inference.model, RegressionModel)
    return variables_of(inference).covariates(inference.model.terms, values)
