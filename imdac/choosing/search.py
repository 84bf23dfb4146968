"""Which models to try: those whose support suits the data, and then the terms and lags that the residuals ask for."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError, refusing_singular
from emulators.families import FAMILIES, MODELS
from emulators.summarizers.summarizer import Summarizer
from imdac.catalog import ModelArgument
from imdac.choosing.candidates import Candidate
from imdac.choosing.screening import Maximized, maximized
from imdac.diagnostics.patterns import patterns_in
from imdac.diagnostics.resemblance import HEAP, POINTS, is_sorted
from imdac.fitting import method_for
from imdac.formulas.parsing import quoted
from imdac.observations.checked import MAX_WITH_COVARIATES, Observations

LEAST_GAIN = 4.0
"""A term or a lag is kept if it lowers AIC by this much, which one that is not needed seldom does."""
MOST_ROUNDS, TRIED_IN_A_ROUND, MOST_LAGS = 8, 3, 3
LARGE_COUNT = 50
"""Whole numbers with a larger median are as likely to be rounded measurements, and a density describes them as well."""
Structure = dict[tuple[str, str], str]
"""The terms in time, by their role ("level", "spread" or "zero") and their group."""


@dataclass
class Search:
    """One data set. `observed` is it as a plain sample. A user's own `formula` keeps its terms, and gains none.

    `recorded` has any of the arguments trials, event and below.
    """

    data: Any
    given_time: Any
    observed: Observations
    formula: tuple[str, ...]
    seed: int
    recorded: dict[str, Any]
    _tops: dict[Candidate, Maximized | None] = field(default_factory=dict)

    @property
    def time(self) -> Array | None:
        """The values' times, if all are known."""
        time = self.observed.found_time if self.observed.time is None else self.observed.time
        return None if time is None or np.isnan(time).any() else time

    @property
    def names(self) -> tuple[str, str]:
        """The names of the values and of their times."""
        response, time = self.observed.source.get("column", "y").strip("'"), self.observed.source.get("time", "time")
        return ("y", "time") if "`" in response + time or response == time else (response, time)

    @property
    def has_zeros(self) -> bool:
        """Whether the data are amounts with a heap of zeros."""
        values = self.observed.values
        return bool(values.ndim == 1 and values.min() >= 0 and np.mean(values == 0) >= HEAP)

    @cached_property
    def are_whole(self) -> bool:
        """Whether the values could be counts."""
        values = self.observed.values
        return values.ndim == 1 and not self.is_censored and bool(((values >= 0) & (values == np.rint(values))).all())

    @cached_property
    def look_like_counts(self) -> bool:
        """Whether they are whole, and so small that the step from one to the next matters."""
        return self.are_whole and bool(np.median(self.observed.values) <= LARGE_COUNT)

    @property
    def is_censored(self) -> bool:
        """Whether a flag marks censored rows."""
        return bool({"event", "below"} & set(self.recorded))

    @cached_property
    def is_sorted(self) -> bool:
        """Whether rows with no times are in the order of their values, so that their order says nothing."""
        values, covariates = self.observed.spool.read(0, POINTS), self.observed.covariates
        untimed = self.time is None and values.ndim == 1
        return untimed and is_sorted(values, None if covariates is None else covariates[:POINTS])

    def prepared(self, candidate: Candidate, **more: Any) -> tuple[Observations, Summarizer]:
        """Check the data against a candidate."""
        method = method_for(candidate.model, candidate.options | self.recorded | {"seed": self.seed} | more)
        if self.formula or not candidate.formula:
            return method.prepared(self.data, self.given_time, None)
        return method.prepared(dict(zip(self.names, (self.observed.values, self.time))), self.names[1], None)

    def top(self, candidate: Candidate) -> Maximized | None:
        """Return a candidate at its maximum; None if it has no likelihood, or cannot be fitted."""
        if candidate not in self._tops:
            self._tops[candidate] = None
            with suppress(InputError), refusing_singular(""):
                observed, summarizer = self.prepared(candidate, summaries="mle")
                if summarizer.kind == "likelihood":
                    self._tops[candidate] = maximized(observed, summarizer.model)
        return self._tops[candidate]

    def aic(self, candidate: Candidate) -> float:
        """Return its AIC, or infinity. A density cannot be compared with the chance of a heap of zeros."""
        top = self.top(candidate) if candidate.zeros or candidate.is_discrete or not self.has_zeros else None
        return np.inf if top is None else top.aic

    def plain(self, models: list[ModelArgument] | None) -> list[Candidate]:
        """Return the models that were named, or else those that suit the data's support."""
        if models is not None:
            return [Candidate(model, self.formula) for model in models]
        values, zeros = self.observed.values, self.has_zeros
        if "trials" in self.recorded or (self.are_whole and values.max() <= 1):
            return [Candidate("binomial", self.formula)]
        names = [*["poisson", "negative-binomial"] * self.are_whole, *["g-and-k", "stable"] * (not self.is_censored)]
        names += [
            *["student-t", "gev", "normal"] * (not zeros),
            *["gamma", "lognormal", "weibull"] * bool(values.min() > 0),
        ]
        names += ["exponential"] * bool(values.min() >= 0 and not self.formula and not self.is_censored)
        with_zeros = ["gamma", "gev", "g-and-k"] if zeros else ["gamma"] if values.min() == 0 else []
        with_zeros *= not self.is_censored
        found = [Candidate(name, self.formula) for name in names]
        return [
            each for each in found + [Candidate(name, self.formula, zeros=True) for name in with_zeros] if each.exists
        ]

    def series(self) -> list[Candidate]:
        """Return the built-in series models that the data are long enough for."""
        timed = self.observed.time is not None and self.observed.n <= MAX_WITH_COVARIATES
        names = (
            []
            if self.formula or self.has_zeros or self.recorded or self.look_like_counts
            else ["g-and-k-ar", "stable-sv", *["spline-g-and-k-ar"] * timed]
        )
        return [Candidate(name) for name in names if self.observed.n >= MODELS[name].min_observations]

    def _with(self, plain: Candidate, structure: Structure, ar: int) -> Candidate:
        """Give a family these terms and lags. One with no location has its level in its scale."""
        family = FAMILIES[str(plain.model)]
        owners = {"level": quoted(self.names[0])} | dict(zip(["spread"], family.parameters[1:])) | {"zero": "zero"}
        terms = {role: [term for (own, _), term in sorted(structure.items()) if own == role] for role in owners}
        formula = [f"{owners[role]} ~ {' + '.join(own) or 1}" for role, own in terms.items() if own or role == "level"]
        return plain._replace(formula=tuple(formula) if structure else self.formula, ar=ar)

    def _moves(
        self, top: Maximized, structure: Structure, ar: int, plain: Candidate
    ) -> Iterator[tuple[Structure, int]]:
        found = [] if self.formula else patterns_in(top.residuals, self.time, self.names[1])
        found = [each for each in found if structure.get((each.role, each.group)) != each.term]
        found = [each for each in found if each.role == "level" or not plain.is_discrete]
        for _, role, group, term in found[:TRIED_IN_A_ROUND]:
            for own in [role, *["zero"] * plain.zeros]:
                yield structure | {(own, group): term}, ar
        if ar < MOST_LAGS and not (plain.zeros or plain.is_discrete or self.is_sorted):
            yield structure, ar + 1

    def structured(self, plain: list[Candidate]) -> list[Candidate]:
        """Add terms and lags to the best family while AIC falls. Return all the families with those, the best first."""
        alike = [each for each in plain if each.is_discrete == self.look_like_counts and not self.recorded]
        families = sorted((each for each in alike if each.model in FAMILIES and self.aic(each) < np.inf), key=self.aic)
        structure: Structure = {}
        ar = 0
        for _ in range(MOST_ROUNDS if families and self.observed.n <= MAX_WITH_COVARIATES else 0):
            top = self.top(self._with(families[0], structure, ar))
            assert top is not None
            moves = [
                (self.aic(self._with(families[0], *each)), each)
                for each in self._moves(top, structure, ar, families[0])
            ]
            aic, move = min(moves, key=lambda each: each[0], default=(np.inf, (structure, ar)))
            if aic > top.aic - LEAST_GAIN:
                break
            structure, ar = move
        found = [self._with(each, structure, ar) for each in families] if structure or ar else []
        return sorted((each for each in found if self.aic(each) < np.inf), key=self.aic)
