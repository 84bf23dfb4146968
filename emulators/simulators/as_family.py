"""A user's simulator that has a log density, as a family."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.models.family import Family, Shape, where_possible
from emulators.models.rows import draw_by_rows
from emulators.simulators.simulator import Simulator


class SimulatorFamily(Family):
    """Where a parameter changes from row to row, the user's functions get each row as a data set of one observation."""

    thread_safe = False

    def __init__(self, simulator: Simulator) -> None:
        if simulator.density is None:
            raise InputError(
                f"A formula needs the density of one observation, and {simulator.name} has no log_density. Emulate it, "
                'with imdac.train(model, kind="likelihood") (imdac train --kind likelihood), and fit with the result.'
            )
        obstacles = {
            "has covariates of its own": simulator.covariates is not None,
            "is a series": bool(simulator.series),
            "has a constraint": simulator.rule is not None,
        }
        for obstacle in (text for text, found in obstacles.items() if found):
            raise InputError(f"A formula needs the density of one observation, and {simulator.name} {obstacle}.")
        if simulator.observation_shape:
            raise InputError(
                f"A formula needs observations that are single numbers, and {simulator.name} gives vectors. "
                'For a number with a category, train with kind="likelihood".'
            )
        self.simulator, self.name, self.discrete = simulator, simulator.name, simulator.discrete
        self.shapes, self.checks = simulator.links, simulator.checks
        self.location, self.scale = ("mu", "sigma") if simulator.space.location_scale else (None, None)

    @property
    def identity(self) -> str:
        shape = [np.interp([[0.1], [0.5], [0.9]], [0, 1], scale.ends) for scale in self.shapes.values()]
        with np.errstate(all="ignore"):
            values = self.log_density(self.draw(np.random.default_rng(0), shape, (3, 16)), shape)
        return self.simulator.identity + values.tobytes().hex()

    def _by_data_set(self, shape: Shape, size: tuple[int, ...]) -> tuple[Array, int]:
        """Return the parameters as the user's functions take them, and the length of each data set."""
        varies = any(each.shape[1] > 1 for each in shape)
        columns = [np.broadcast_to(each, (size[0], size[1] if varies else 1)).ravel() for each in shape]
        return np.reshape(columns, (len(shape), size[0] * size[1] ** varies)).T, 1 if varies else size[1]

    def log_density(self, x: Array, shape: Shape) -> Array:
        assert self.simulator.density is not None
        values, n = self._by_data_set(shape, x.shape)
        found = np.asarray(self.simulator.density(x.reshape(-1, n), values), dtype=float)
        if found.shape != (len(values), n):
            raise InputError(f"log_density must return shape {(len(values), n)}, and returned {found.shape}.")
        return where_possible(found).reshape(x.shape)

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        working = [scale.working(each) for scale, each in zip(self.shapes.values(), shape)]
        return draw_by_rows(self.simulator, rng, working, size)
