"""A regression on a folder of files, by the rounds that sites make. No process holds more than one file's rows."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from emulators.models.family import Family
from emulators.summarizers.likelihood import BlockLikelihood
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics import Check
from imdac.engine.options import Options
from imdac.formulas import parsing
from imdac.formulas.at_sites import named_factors
from imdac.formulas.frame import typed
from imdac.formulas.parsing import Formulas
from imdac.observations.checked import Observations
from imdac.observations.recording import Recording
from imdac.observations.regression import prepare_regression
from imdac.observations.site import Site, require_the_same_regression
from imdac.procedures.site_regressions import SiteRegressions
from imdac.reading.frame import read_frame
from imdac.results import at_a_site
from imdac.results.at_a_site import Start
from imdac.results.from_sites import fitted_at_hypothesis
from imdac.results.result import Result
from imdac.runtime import parallel

MOST_ROUNDS, SETTLED = 8, 1.0
"""Rounds go on until the estimate moves by under so many standard errors. What is left is then far less."""
ROWS_PER_COEFFICIENT = 10
"""A file with fewer is too small for an estimate of its own, and joins in from the second round."""

Found = TypeVar("Found")


class Survey(NamedTuple):
    """A file's rows, how many of them are complete, and its factors' levels."""

    rows: int
    complete: int
    levels: dict[str, list[Any]]


@dataclass(frozen=True)
class Task:
    """What to do with each file. `reading` has the keywords of `read_frame`."""

    family: Family
    formula: Formulas
    recording: Recording
    reading: dict[str, Any]
    levels: dict[str, list[Any]]
    seed: int

    def _frame(self, path: str) -> Any:
        columns = [*parsing.columns_named(parsing.parse(self.formula)), *self.recording.names]
        return read_frame(path, dict.fromkeys(columns), **self.reading)

    def survey(self, path: str) -> Survey:
        frame, factors = self._frame(path), named_factors(parsing.parse(self.formula))
        typed(frame)
        complete = frame.dropna()
        names = [name for name in frame if name in factors or frame[name].dtype.kind == "O"]
        levels = {
            name: list(complete[name].astype("category").cat.remove_unused_categories().cat.categories)
            for name in names
        }
        parsing.require_few_enough(max(map(len, levels.values()), default=0))
        return Survey(len(frame), len(complete), levels)

    def _prepared(self, path: str) -> tuple[RegressionModel, Observations]:
        return prepare_regression(self._frame(path), self.family, self.formula, 0, None, self.recording, self.levels)

    def summarize(self, path: str, start: Start | None) -> Site | None:
        model, observed = self._prepared(path)
        if start is None and observed.n < ROWS_PER_COEFFICIENT * model.space.n_parameters:
            return None
        return replace(at_a_site.summarized(path, observed, model, start), summarizer=None)

    def check(self, path: str) -> tuple[Summarizer, list[Check]]:
        model, observed = self._prepared(path)
        return BlockLikelihood(model), at_a_site.checked(observed, model, self.seed)


def _named(function: Callable[..., Found], path: str, *more: Any) -> Found:
    try:
        return function(path, *more)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _for_each(function: Callable[..., Found], paths: list[str], *more: Any) -> list[Found]:
    tasks = [(function, path, *more) for path in paths]
    return list(parallel.run(_named, tasks, threads=False, label="Summarising", total=len(tasks)))


def _levels(surveys: list[Survey]) -> dict[str, list[Any]]:
    """Return each factor's levels: in a file's own order if one has them all, and otherwise sorted."""
    found = {}
    for name in dict.fromkeys(name for each in surveys for name in each.levels):
        lists = [each.levels.get(name, []) for each in surveys]
        every = {level for own in lists for level in own}
        found[name] = next((own for own in lists if len(own) == len(every)), sorted(every))
    return found


def fitted_in_parts(paths: list[str], task: Task, options: Options) -> Result:
    """Return the fit of all the files' rows. The largest file alone is checked against the model."""
    paths = [os.path.abspath(path) for path in paths]
    surveys = _for_each(task.survey, paths)
    rows, complete = np.array([each[:2] for each in surveys]).T
    task, largest = replace(task, levels=_levels(surveys)), paths[complete.argmax()]
    (summarizer, failed), paths = _for_each(task.check, [largest])[0], [path for path, n in zip(paths, complete) if n]
    start: Start | None = None
    for _ in range(MOST_ROUNDS):
        if not (sites := [each for each in _for_each(task.summarize, paths, start) if each is not None]):
            raise InputError("Every file is too small for a fit of its own. Read them together, by imdac.read_frame.")
        for site in sites:
            require_the_same_regression(site, sites[0], site.name, sites[0].name)
        sites = [at_a_site.merged(sites, "data")] if start else sites
        last, start = start, Start.after(SiteRegressions.of(cast(RegressionModel, summarizer.model), sites), sites)
        if last and (step := start.estimate - last.estimate) @ sites[0].information[0] @ step < SETTLED**2:
            break
    else:
        raise InputError(
            f"The estimate had not settled after {MOST_ROUNDS} rounds. Look for separation, or extreme values."
        )
    dropped = [f"Dropped {(rows - complete).sum():,} of {rows.sum():,} rows for missing values."] * bool(
        (rows > complete).any()
    )
    warnings = dropped + [f"In {os.path.basename(largest)}: {each.warning}" for each in failed]
    whole = replace(sites[0], warnings=warnings, failed=[each.name for each in failed])
    return fitted_at_hypothesis(summarizer, [whole], [], options)
