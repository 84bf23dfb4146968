"""The numbers that describe the law of one observation: a quantile, the mean beyond one, the mean, and the chance
of exceeding a value."""

import math
from numbers import Real
from typing import Any, NamedTuple

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.protocols import HasDistribution

FARTHEST_TAIL = 1e-15
"""Nearer to 1, a float cannot hold a probability."""


class Quantity(NamedTuple):
    """Its `kind` is "quantile" or "shortfall", at a `probability`; "exceedance", of a `value`; or "mean"."""

    kind: str
    probability: float = 0.5
    value: float = 0.0

    @classmethod
    def exceedance(cls, value: Any) -> "Quantity":
        """Return the chance of exceeding a value that a user gave."""
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"An exceedance is that of one finite number; got {value!r}.")
        return cls("exceedance", value=float(value))

    @property
    def argument(self) -> float:
        """Its probability, or its value."""
        return self.value if self.kind == "exceedance" else self.probability

    @classmethod
    def checked(cls, kind: str, probability: Any) -> "Quantity":
        """Return a quantile or a shortfall at a probability that a user gave."""
        if not isinstance(probability, Real) or not FARTHEST_TAIL <= float(probability) <= 1 - FARTHEST_TAIL:
            raise InputError(
                f"probability must be between 0 and 1, and {FARTHEST_TAIL:g} from both; got {probability!r}."
            )
        return cls(kind, float(probability))

    def __str__(self) -> str:
        if self.kind == "exceedance":
            return f"the chance of exceeding {self.value:g}"
        return "the mean" if self.kind == "mean" else f"the {self.probability:g} {self.kind}"

    @property
    def sides(self) -> tuple[int, ...]:
        """The tails that it averages over: -1 for the lower, and 1 for the upper."""
        if self.kind == "shortfall":
            return (-1,) if self.probability <= 0.5 else (1,)
        return (-1, 1) if self.kind == "mean" else ()

    def of(self, model: HasDistribution, theta: Array) -> Array:
        """Return a mean, a quantile or a shortfall (...) at theta (..., p)."""
        if self.kind == "mean":
            return model.mean(theta)
        return (model.quantile if self.kind == "quantile" else model.shortfall)(self.probability, theta)


MEAN = Quantity("mean")
