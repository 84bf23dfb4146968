"""Any model of independent observations, with some parameters that differ from group to group."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emulators.arrays import Array
from emulators.models.effects import Effects
from emulators.models.model import Model
from emulators.models.scales import LOG
from emulators.models.space import ParameterSpace
from emulators.models.units import Units


class VaryingModel(Model):
    """Each group follows the `base` model, at a theta of its own. Its observations are each from a new group.

    Effects are normal on the working scales. A rate must stay positive, so its working scale becomes its log.
    """

    effects: Effects

    def __init__(self, base: Model, names: Sequence[str], labels: Sequence[str] = ()) -> None:
        self.base, self.name, self.discrete = base, base.name, base.discrete
        self.observation_shape, self.most_runs = base.observation_shape, base.most_runs
        self._in_logs, self._of_one = base.space.units.lowest == 0, base.space
        if self._in_logs:
            (rate,) = base.space.coordinates
            self._of_one = ParameterSpace(Units(), {rate: LOG.bounds}, {rate: LOG})
        self.effects = Effects.of_coordinates(self._of_one, names, labels)
        self.space = self.effects.extended(replace(self._of_one, reported=self._of_one.features))

    @property
    def identity(self) -> str:
        return f"{self.base.identity} varying in {list(self.effects.names)}"

    @property
    def studied_box(self) -> Array:
        return np.where(np.isfinite(self.space.box), self.space.box, 0)

    def notes(self, theta: Array) -> list[str]:
        return self.base.notes(self.in_base(theta[self.effects.fixed]))

    def in_base(self, own: Array) -> Array:
        """Return groups' own thetas (..., p) as the base model's. One that would leave its range is held at the end."""
        return self.base.space.constrained(np.clip(np.exp(own) if self._in_logs else own, *self.base.space.bounds))

    def from_base(self, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Return the base model's summaries (..., p) and (..., p, p) on this one's working scales."""
        return self._of_one.from_stored(estimate, information) if self._in_logs else (estimate, information)

    def to_base(self, estimate: Array, information: Array) -> tuple[Array, Array]:
        """Undo `from_base`."""
        return self._of_one.to_stored(estimate, information) if self._in_logs else (estimate, information)

    def simulate(self, rng: np.random.Generator, theta: Array, n: int, covariates: Array | None = None) -> Array:
        own = self.in_base(self.effects.of_groups(theta, self.effects.draw(rng, theta, n)))
        draws = self.base.simulate(rng, own.reshape(len(theta) * n, -1), self.base.size or 1)[:, 0]
        return draws.reshape(len(theta), n, *self.observation_shape)

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        return self.simulate(rng, self.space.standard_theta(settings), n, covariates)
