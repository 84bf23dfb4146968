"""The further questions that the command's flags ask of a fit, and their answers as rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from emulators.models.design import Design
from emulators.models.quantity import MEAN, Quantity
from imdac.formulas.variables import At
from imdac.results.coefficients import log_ratios
from imdac.results.marginal import Interval
from imdac.results.quantities import NO_ROW, contour_of
from imdac.results.result import Result
from imdac.results.rows import place_of


class Questions(NamedTuple):
    """What is asked beside the parameters.

    `quantiles` and `shortfalls` are probabilities, and `exceedances` are values. `predict` is a prediction's side, and
    `steps` says how far ahead. `at` has the covariates. `exponentiate` shows coefficients as ratios.
    """

    quantiles: Sequence[float] = ()
    shortfalls: Sequence[float] = ()
    predict: str | None = None
    mean: bool = False
    steps: int = 1
    at: At = None
    exceedances: Sequence[float] = ()
    exponentiate: bool = False


NONE = Questions()


class Answer(NamedTuple):
    """One row of a table. `kind` is "parameter", "prediction", or that of its `quantity` at a `row` of covariates."""

    kind: str
    name: str
    estimate: float | None
    interval: Interval
    quantity: Quantity | None = None
    row: Design | None = NO_ROW  # None for a named group
    pieces: Sequence[Interval] = ()  # of its confidence set
    exponentiated: bool = False

    @property
    def label(self) -> str:
        """Its name in a printed table."""
        return f"exp({self.name})" if self.exponentiated else self.name

    def shown(self, values: Any) -> Any:
        """Return numbers as this row shows them."""
        with np.errstate(over="ignore"):
            return np.exp(values).tolist() if self.exponentiated else values

    def as_a_ratio(self) -> "Answer":
        """Return a coefficient's row, exponentiated."""
        row = self._replace(exponentiated=True)
        pieces = [tuple(row.shown(piece)) for piece in self.pieces]
        return row._replace(estimate=row.shown(self.estimate), interval=tuple(row.shown(self.interval)), pieces=pieces)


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
    ratios = log_ratios(result.model) if questions.exponentiate else []
    rows = [row.as_a_ratio() if row.name in ratios else row for row in rows]
    asked = [Quantity.checked("quantile", each) for each in questions.quantiles]
    asked += [Quantity.checked("shortfall", each) for each in questions.shortfalls] + [MEAN] * questions.mean
    asked += map(Quantity.exceedance, questions.exceedances)
    for quantity in dict.fromkeys(asked):
        place = place_of(result.valid, questions.at)
        marginal = contour_of(place.inference, quantity, place.design)
        interval, own_notes = marginal.noted_interval(level)
        name = "mean" if quantity == MEAN else f"{quantity.kind} {quantity.argument:.10g}"
        rows.append(
            Answer(
                quantity.kind,
                name,
                marginal.estimate,
                interval,
                quantity,
                place.design if place.inference is result.valid else None,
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
