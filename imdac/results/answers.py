"""The further questions that the command's flags ask of a fit, and their answers as rows."""

from collections.abc import Sequence
from typing import NamedTuple

from imdac.results.marginal import Interval
from imdac.results.result import Result


class Questions(NamedTuple):
    """Probabilities for quantiles and for shortfalls, and the side of any prediction."""

    quantiles: Sequence[float] = ()
    shortfalls: Sequence[float] = ()
    predict: str | None = None


NONE = Questions()


class Answer(NamedTuple):
    """One row of a table. `kind` is "parameter", "quantile", "shortfall" or "prediction"."""

    kind: str
    name: str
    estimate: float | None
    interval: Interval
    probability: float | None = None


def answers(result: Result, level: float, questions: Questions = NONE) -> tuple[list[Answer], list[str]]:
    """Return the parameters' rows and then the questions', with all the warnings that go with them."""
    intervals, notes = result.intervals(level)
    rows = [Answer("parameter", name, result.valid.estimate[name], interval) for name, interval in intervals.items()]
    for kind, probabilities in (("quantile", questions.quantiles), ("shortfall", questions.shortfalls)):
        for probability in dict.fromkeys(probabilities):
            marginal = result.valid.tail(probability, kind == "shortfall")
            interval, own_notes = marginal.noted_interval(level)
            rows.append(Answer(kind, f"{kind} {probability:.10g}", marginal.estimate, interval, probability))
            notes += own_notes
    if questions.predict:
        rows.append(Answer("prediction", "next observation", None, result.predict(level, questions.predict)))
    return rows, notes
