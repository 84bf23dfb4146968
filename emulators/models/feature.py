"""A feature: one number that the user wants to know, as a function of the working coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from emulators.arrays import Array
from emulators.models.scales import LINEAR, Scale

Function = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Feature:
    """A reported parameter, or any smooth function of the parameters.

    The feature is ranked on its working scale, `numerator(theta) / denominator(theta)`, and `scale` maps that to
    the value reported.

    Attributes
    ----------
    numerator
        A function from (..., p) to (...), or the weights (p,) of a linear one.
    denominator
        For a feature with a pole. Ranking `numerator - value * denominator` stays smooth across it (Fieller).
    bounds
        The range on the working scale.
    coordinate
        Its index, if the feature is itself a working coordinate.
    follows_units
        Whether a change of the data's units moves it as it moves the data, or leaves it alone.
    jump
        A parameter and a value of it at which the feature is discontinuous, so that it can be anything near there.
    remedy
        What to tell a user whose interval is unbounded.
    identified
        False if the data carry no information on it.
    natural_ends
        Those of the bounds beyond which the family has no member.
    """

    name: str
    numerator: Function | Array
    denominator: Function | None = None
    scale: Scale = LINEAR
    bounds: tuple[float, float] = (-np.inf, np.inf)
    coordinate: int | None = None
    follows_units: bool = True
    jump: tuple[str, float] | None = None
    remedy: str = ""
    identified: bool = True
    natural_ends: tuple[float, ...] = ()

    def working(self, theta: Array) -> Array:
        """Evaluate on the working scale: (..., p) to (...)."""
        top = self.numerator(theta) if callable(self.numerator) else theta @ self.numerator
        return top if self.denominator is None else top / self.denominator(theta)

    def report(self, working: Array) -> Array:
        """Map working values to the reported scale."""
        return self.scale.reported(np.asarray(working))

    def unreport(self, values: Array) -> Array:
        """Map reported values to the working scale; impossible ones become infinite."""
        return self.scale.working(values)
