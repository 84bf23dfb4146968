"""The design of a regression: all that is known of each row, other than its value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from emulators.arrays import Array
from emulators.models.dependence import steps_of, with_steps
from emulators.models.model import Model


@dataclass(frozen=True, eq=False)
class Design:
    """Named data for each of n rows. What a fit does not have is None.

    Attributes
    ----------
    covariates
        The orthonormal covariates (n, q) of each parameter in turn.
    offsets
        By parameter, a known term (n,) on its link's scale.
    trials
        The number (n,) of a binomial's trials.
    limits
        The lower and upper limits (n, 2) of censoring. A side with no limit has an infinite one.
    limits_beyond
        If limits are known only where they censored a value: the recorded values (n,), which the others lie beyond.
    steps
        A series' time steps (n,), counted from its first observation.
    groups
        The number (n,) of each row's group. Under random effects, rows that have none are each from a new group.
    """

    covariates: Array
    offsets: Mapping[str, Array] = field(default_factory=dict)
    trials: Array | None = None
    limits: Array | None = None
    limits_beyond: Array | None = None
    steps: Array | None = None
    groups: Array | None = None

    @classmethod
    def plain(cls, n: int) -> "Design":
        """Return that of n independent rows, which are all alike."""
        return cls(np.zeros((n, 0)))

    @classmethod
    def of_block(cls, model: Model, n: int, covariates: Array | None) -> "Design":
        """Return that of a block, whose covariates are as a simulator takes them: for a series, with its steps."""
        own, steps = model.own_covariates(covariates), steps_of(covariates, n) if model.series else None
        return cls(np.zeros((n, 0)) if own is None else own, steps=steps)

    def as_block(self) -> Array | None:
        """Undo `of_block`."""
        own = self.covariates if self.covariates.size else None
        return own if self.steps is None else with_steps(own, self.steps)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.covariates)

    @property
    def rows_are_alike(self) -> bool:
        """Whether nothing but its time tells one row from another."""
        others = self.trials, self.limits, self.groups
        return not (self.covariates.size or self.offsets) and all(each is None for each in others)

    def take(self, rows: Array | list[int] | slice) -> "Design":
        """Return that of some of the rows."""
        arrays = {name: own[rows] for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        if self.steps is not None:
            arrays["steps"] = arrays["steps"] - arrays["steps"][:1]
        return Design(offsets={name: own[rows] for name, own in self.offsets.items()}, **arrays)

    def with_offsets(self, more: Mapping[str, Array | float]) -> "Design":
        """Return the design with something added to some parameters' offsets."""
        added = {name: self.offsets.get(name, np.zeros(self.n)) + own for name, own in more.items()}
        return replace(self, offsets={**self.offsets, **added})
