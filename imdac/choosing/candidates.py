"""A model that `compare` tries, and the command or the call that fits it."""

import shlex
from itertools import pairwise
from typing import Any, NamedTuple

from emulators.errors import InputError
from emulators.families import FAMILIES
from emulators.models.model import Model
from imdac.catalog import ModelArgument
from imdac.diagnostics.misfit import are_counts
from imdac.fitting import method_for
from imdac.formulas.parsing import quoted

REPLACED_FLAGS = ("--model", "--formula", "--quantile", "--csv")
"""These take a value, and belong to `compare` or are set anew."""


class Candidate(NamedTuple):
    """The arguments of `imdac.fit` that say what the model is."""

    model: ModelArgument
    formula: tuple[str, ...] = ()
    ar: int = 0
    zeros: bool = False

    def label(self, name: str) -> str:
        """Name it in a table, given its family's name."""
        return ", ".join([name, *["zeros"] * self.zeros, *self.formula, *[f"ar={self.ar}"] * bool(self.ar)])

    @property
    def options(self) -> dict[str, Any]:
        """Those that are set."""
        given = {"formula": list(self.formula), "ar": self.ar, "zeros": self.zeros}
        return {name: value for name, value in given.items() if value}

    @property
    def _simplest(self) -> Model:
        first_alone = self._replace(formula=self.formula[:1])
        simplest = first_alone if first_alone.exists else Candidate(self.model)
        return method_for(simplest.model, simplest.options).summarizer().model

    @property
    def name(self) -> str:
        """Its model's."""
        return self._simplest.name

    @property
    def is_discrete(self) -> bool:
        """Whether its model gives chances, and not densities."""
        if isinstance(self.model, str):
            return self.model in FAMILIES and FAMILIES[self.model].discrete
        return are_counts(self._simplest)

    @property
    def exists(self) -> bool:
        """Whether its family has the parameters that its formulas are for."""
        try:
            method_for(self.model, self.options).summarizer()
        except InputError:
            return False
        return True

    def command(self, name: str, source: dict[str, Any], repeated_times: bool) -> str | None:
        """Return the user's own `imdac compare` command, turned into the fit; None if there was no command."""
        words, formula = shlex.split(source.get("command", "")), self.formula
        if not words:
            return None
        if repeated_times and not formula:  # only a frame may have them
            formula = (quoted(source["column"].strip("'")) + " ~ 1",)
        replaced = (*REPLACED_FLAGS, *["--column"] * bool(formula))
        kept = [
            word
            for before, word in pairwise(words[1:])
            if before not in replaced and word.partition("=")[0] not in (*replaced, "--json")
        ]
        if self.formula and "time" in source and not any(word.partition("=")[0] == "--time" for word in kept):
            kept += ["--time", source["time"]]
        kept += ["--model", self.model if isinstance(self.model, str) else name]
        kept += [word for text in formula for word in ("--formula", text)]
        return shlex.join(["imdac", "fit", *kept, *["--ar", str(self.ar)] * bool(self.ar), *["--zeros"] * self.zeros])

    def call(self, name: str, data: str, time: str | None, recorded: dict[str, Any]) -> str:
        """Return the same in Python, given the text of its data and of its `time=`, and any flags or trials."""
        model = repr(self.model) if isinstance(self.model, str) else name
        options = [f"{option}={value!r}" for option, value in self.options.items()] + [f"time={time}"] * bool(time)
        options += [
            f"{role}={given!r}" if isinstance(given, str | int) else f"{role}={role}"
            for role, given in recorded.items()
        ]
        return f"imdac.fit({', '.join([data, f'model={model}', *options])})"
