"""The further questions that the command's flags ask of a fit, and their answers as rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array
from emulators.models.quantity import MEAN, Quantity
from imdac.formulas.variables import At
from imdac.results.marginal import Interval
from imdac.results.quantities import NO_ROW, contour_of
from imdac.results.result import Result
from imdac.results.rows import place_of


class Questions(NamedTuple):
    """Probabilities for quantiles and shortfalls; any prediction's side and steps ahead; and the covariates."""

    quantiles: Sequence[float] = ()
    shortfalls: Sequence[float] = ()
    predict: str | None = None
    mean: bool = False
    steps: int = 1
    at: At = None


NONE = Questions()


class Answer(NamedTuple):
    """One row of a table. `kind` is "parameter", "prediction", or that of its `quantity` at a `row` of covariates."""

    kind: str
    name: str
    estimate: float | None
    interval: Interval
    quantity: Quantity | None = None
    row: Array = NO_ROW
    pieces: Sequence[Interval] = ()  # of its confidence set


def answers(result: Result, level: float, questions: Questions = NONE) -> tuple[list[Answer], list[str]]:
    """Return the parameters' rows and then the questions', with all the warnings that go with them."""
    intervals, notes = result.intervals(level)
    rows = [
        Answer(
            "parameter",
            name,
            result.valid.estimate[name],
            interval,
            pieces=result.valid.marginal(name).confidence_set(level),
        )
        for name, interval in intervals.items()
    ]
    asked = [Quantity.checked("quantile", each) for each in questions.quantiles]
    asked += [Quantity.checked("shortfall", each) for each in questions.shortfalls] + [MEAN] * questions.mean
    for quantity in dict.fromkeys(asked):
        place = place_of(result.valid, questions.at)
        marginal = contour_of(result.valid, quantity, place.rows[0])
        interval, own_notes = marginal.noted_interval(level)
        name = "mean" if quantity == MEAN else f"{quantity.kind} {quantity.probability:.10g}"
        rows.append(
            Answer(
                quantity.kind,
                name,
                marginal.estimate,
                interval,
                quantity,
                place.rows[0],
                marginal.confidence_set(level),
            )
        )
        notes += place.notes + own_notes
    if questions.predict:
        found, own_notes = result.forecast(np.arange(1, questions.steps + 1), level, questions.predict, questions.at)
        for step, (median, low, high) in enumerate(found.tolist(), 1):
            name, middle = (f"step {step}", median) if questions.steps > 1 else ("next observation", None)
            rows.append(Answer("prediction", name, middle, (low, high)))
        notes += own_notes
    return rows, list(dict.fromkeys(notes))
