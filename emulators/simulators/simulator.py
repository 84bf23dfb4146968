"""A user's own model, made from a simulating function."""

import copy
import inspect
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array, digest, namespace
from emulators.errors import InputError, require_choice
from emulators.models.constraint import Constraint
from emulators.models.dependence import Series, observed, steps_of
from emulators.models.model import Model, Statistic
from emulators.models.scales import Range, Scale, checked_ends
from emulators.models.space import ParameterSpace
from emulators.models.units import LocationScale, Units
from emulators.simulators.failures import Failures, finite_rows
from emulators.simulators.recognition import recognise
from emulators.simulators.runner import Runner, require_form

MAX_PARAMETERS = 20
TIED_SHARE = 0.1
"""A simulator is discrete if this share of its values repeat another."""
RETRIES = 8
"""A failed run is tried again this often. Where nearly all fail, the null leaves out those that still do."""
RUNS_FOR_A_QUESTION = 200
"""After training on a fixed budget of runs, a fit's checks or a prediction may spend this many more."""
SLACK = 1e-4
"""A parameter's extremes under a constraint are found by a search, and widened by this share of its range."""
RECOGNISED_RUNS, RECOGNISED_LENGTH, FEWEST_RECOGNISED = 256, 64, 16
"""A simulator is recognised by this many runs of this length. One of a longer fixed size gets fewer, down to this."""

_ONE_AT_A_TIME = threading.RLock()
"""A user's function need not be safe to call from several threads. The networks around it still run in parallel."""


class Simulator(Model):
    """A model given by a function that simulates from it.

    Parameters
    ----------
    name
        The model's name, for tables and files.
    simulate
        `simulate(rng, theta, n)` returns n independent observations for each row of theta (m, p): an array (m, n),
        or (m, n, k) for vector observations. With covariates it is `simulate(rng, theta, n, covariates)`, and gets
        the block's rows (n, q). A run that raises, or gives NaN, is counted and left out.
    parameters
        The range of each column of theta: a pair (low, high), or a `Range`. Guarantees hold within these ranges.
    location_scale
        Add parameters mu and sigma: the data are `mu + sigma * simulate(...)`, in any units.
    covariates
        Fixed covariates (N, q) or (N,): the design of the data, or one like it.
    log_density
        Optionally `log_density(y, theta)`, or `log_density(y, theta, covariates)`: from data (m, n) and theta
        (m, p) to the log density (m, n) of each observation, before any location and scale.
    backend
        "numpy": `rng` is a NumPy Generator. "jax": it is a JAX key, and the function is jitted. By default "jax"
        if the function's first argument is called `key`.
    vectorized
        If False, the function is `simulate(rng, n, **parameters)`: it takes each parameter by name, as a number, and
        returns one data set, (n,) or (n, k). Any covariates follow n.
    series
        Each row of the output is one time series, with a value at each of n equal steps.
    constraint
        For ranges that are not a box: a function from a dict of the parameters, as arrays, to whether each value is
        allowed, such as `lambda p: p["a"] + p["b"] < 1`. `simulate` is only ever given allowed values.
    checks
        Statistics that every fit must reproduce, such as `{"zeros": lambda y: np.mean(y == 0)}`. Each is tested as by
        `Fit.check`, and fails the fit at a p-value of 0.01.

    Examples
    --------
    >>> def simulate(rng, theta, n):
    ...     return rng.standard_t(theta, size=(len(theta), n))
    >>> Simulator("student", simulate, parameters={"df": (1, 20)}, location_scale=True)
    <Simulator student: mu, sigma, df>
    """

    def __init__(
        self,
        name: str,
        simulate: Callable[..., ArrayLike],
        parameters: Mapping[str, tuple[float, float] | Range],
        *,
        location_scale: bool = False,
        covariates: ArrayLike | None = None,
        log_density: Callable[..., ArrayLike] | None = None,
        backend: str | None = None,
        vectorized: bool = True,
        series: bool = False,
        constraint: Callable[[dict[str, Array]], ArrayLike] | None = None,
        checks: Mapping[str, Statistic] | None = None,
    ) -> None:
        if checks is not None and not (isinstance(checks, Mapping) and all(map(callable, checks.values()))):
            raise InputError("checks takes a dict of names and functions, each from a data set to a number.")
        self.checks = {str(name): statistic for name, statistic in (checks or {}).items()}
        if not isinstance(name, str) or not name or not callable(simulate):
            raise InputError("A Simulator takes a name and then a function simulate(rng, theta, n).")
        self.name, self.function, self.density = name, simulate, log_density
        self.series, self.rule = Series() if series else None, constraint
        units = LocationScale() if location_scale else Units()
        self._set_space(units, _checked_ranges(parameters, units.names))
        if backend is None:
            backend = "jax" if list(inspect.signature(simulate).parameters)[:1] == ["key"] else "numpy"
        if backend == "jax" and not vectorized:
            raise InputError("vectorized=False is for NumPy functions. Vectorise a JAX one with jax.vmap.")
        require_choice("backend", backend, ("numpy", "jax"))
        self.backend = backend
        if covariates is not None:
            self.covariates = checked_covariates(covariates)
        require_form(simulate, list(self.space.ranges), vectorized, covariates is not None)
        self.runner = Runner(simulate, list(self.space.ranges), bool(vectorized))

    def _set_space(self, units: Units, ranges: dict[str, Range]) -> None:
        self.links = {name: Scale(str(each.scale), (each.low, each.high)) for name, each in ranges.items()}
        bounds = {name: scale.bounds for name, scale in self.links.items()}
        scales = {name: scale for name, scale in self.links.items() if scale.kind != "linear"}
        self.space = ParameterSpace(units, bounds, scales)
        if self.rule is not None:
            self.space = _constrained(self.space, Constraint(partial(_allowed, self.rule, self.links), self.space.box))
        if self.density is not None:  # only then does it meet `HasDensity`
            self.log_density = self._log_density

    def with_scales(self, kinds: Mapping[str, str]) -> "Simulator":
        """Return the model on the scales that a file was made with; a parameter that is not named is linear."""
        if kinds == {name: scale.kind for name, scale in self.space.scales.items()}:
            return self
        other = self._copy_without()
        ranges = {name: Range(*scale.ends, kinds.get(name, "linear")) for name, scale in self.links.items()}
        Simulator._set_space(other, self.space.units, ranges)
        return other

    def for_training(self, size: int | None, fixed_budget: bool = False) -> "Simulator":
        """Return the model with a new count of runs, specialised to one size of data if that is given."""
        if self.covariates is not None and size not in (None, len(self.covariates)):
            raise InputError(f"n is {size}, and the model's covariates have {len(self.covariates)} rows.")
        other = self._copy_without("probe", "discrete")
        other.size, other.most_runs = size, RUNS_FOR_A_QUESTION if fixed_budget else None
        other.runner = Runner(self.function, list(self.space.ranges), self.runner.vectorized)
        return other

    def _copy_without(self, *derived: str) -> "Simulator":
        other = copy.copy(self)
        for name in (*derived, "failures"):
            vars(other).pop(name, None)
        return other

    def __repr__(self) -> str:
        return f"<Simulator {self.name}: {', '.join(self.space.features)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_jitted", "_jitted_from")}

    @cached_property
    def _jitted(self) -> Callable[..., Any]:
        import jax

        return jax.jit(lambda *arguments: self.function(*arguments), static_argnums=2)  # a new function, compiled anew

    def _own_values(self, shape: Array) -> Array:
        """Return shape coordinates (m, d) as the parameters that the user's functions take."""
        if not self.space.scales:
            return shape
        columns = [scale.reported(shape[:, index]) for index, scale in enumerate(self.links.values())]
        return namespace(shape).stack(columns, axis=1)

    def draw(self, rng: Any, settings: Array, n: int, covariates: Array | None) -> Array:
        """A failed run is tried again, so the law is that of the runs that succeed. One that keeps failing is NaN."""
        if namespace(settings) is not np:
            return self.run(rng, settings, n, covariates)
        shape = self.space.constrained(settings)
        data = self.run(rng, shape, n, covariates)
        if data.shape[:2] != (len(shape), n):  # the conformance check names this fault
            return data
        waiting = np.flatnonzero(~(ran := finite_rows(data)))
        with _ONE_AT_A_TIME:
            self.failures.count(shape, ran)
        if len(waiting):
            data = np.array(data) if ran.any() else np.full((len(shape), n, *self.observation_shape), np.nan)
        for _ in range(0 if self.most_runs or not len(waiting) else RETRIES):
            again = self.run(rng, shape[waiting], n, covariates)
            if (ran := finite_rows(again)).any():
                data[waiting[ran]], waiting = again[ran], waiting[~ran]
            if not len(waiting) or (len(waiting) > RETRIES and not ran.any()):
                break
        return data

    def run(self, rng: Any, shape: Array, n: int, covariates: Array | None) -> Array:
        """Run the simulator once at each allowed shape (m, d)."""
        values = self._own_values(shape)
        if not self.series:
            return self._call(rng, values, n, covariates)
        steps, rows = steps_of(covariates, n), self.own_covariates(covariates)
        span = int(steps[-1]) + 1
        # Every new length is compiled anew, so a JAX series is simulated to a power of two and cut.
        length = 1 << (span - 1).bit_length() if self.backend == "jax" and rows is None and not self.size else span
        grid = self._call(rng, values, length, rows)
        return observed(grid, steps) if grid.shape[1:2] == (length,) else grid

    def _call(self, rng: Any, values: Array, n: int, covariates: Array | None) -> Array:
        extra = () if covariates is None else (covariates,)
        with _ONE_AT_A_TIME:
            if namespace(values) is not np:
                data = namespace(values).asarray(self.function(rng.key(), values, n, *extra), dtype=np.float32)
            else:
                data = (self._call_jitted if self.backend == "jax" else self.runner)(rng, values, n, extra)
        return data[:, None] if self.size == 1 and data.ndim == 2 and data.shape[1] > 1 else data  # one vector each

    def _call_jitted(self, rng: np.random.Generator, values: Array, n: int, extra: tuple[Array, ...]) -> Array:
        import jax

        # Rows are padded to a power of four, since every new shape is compiled anew.
        padded = np.resize(values, (4 ** int(np.ceil(np.log2(max(len(values), 16)) / 2)), values.shape[1]))
        self.runner.runs += len(values)
        data = np.asarray(self._jitted(jax.random.key(rng.integers(2**31)), padded, n, *extra), dtype=float)
        return data[: len(values)] if data.shape[:1] == padded.shape[:1] else data

    @cached_property
    def failures(self) -> Failures:
        """The count of failed runs."""
        return Failures(self)

    @cached_property
    def probe(self) -> Array:
        """The output at fixed parameters and a fixed seed, by which a checkpoint recognises its simulator."""
        return self._replay(self._fixed_runs)

    def probe_in_64_bits(self) -> Array:
        """The same in JAX's 64-bit mode, whose streams differ. Some checkpoints were recorded so."""
        return self._replay(self._fixed_runs, wide=True)

    def _replay(self, runs: Callable[[], Array], wide: bool = False) -> Array:
        if self.backend != "jax":
            return runs()
        import jax.experimental

        home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
        with home.enable_x64(wide):
            return runs()

    def _fixed_runs(self) -> Array:
        rng = np.random.default_rng(0)
        if self.size is not None:  # runs may be dear, so one that succeeds must do
            for shape in self.space.random_shapes(rng, RETRIES):
                data = self.run(rng, shape[None], self.size, self.training_covariates(rng, [self.size])[0])
                if np.isfinite(data).all():
                    break
            return data
        low, high = np.reshape([scale.ends for scale in self.links.values()], (-1, 2)).T
        values = rng.uniform(low, high, (16, len(low)))
        if self.space.constraint is not None:
            values = self._own_values(self.space.random_shapes(rng, 16))
        return self._call(rng, values, 12, self.own_covariates(self.training_covariates(rng, [12])[0]))

    @cached_property
    def discrete(self) -> bool:  # type: ignore[override]
        """Whether values are often tied."""
        if self.most_runs:
            return often_tied(self.probe)
        rng, n = np.random.default_rng(0), self.size or 12
        return often_tied(self.draw(rng, self.space.random_shapes(rng, 16), n, self.training_covariates(rng, [n])[0]))

    @property
    def observation_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """The shape of one observation."""
        return tuple(self.probe.shape[2:])

    @property
    def identity(self) -> str:
        """Found anew each time, since a constant that the function reads may have been edited."""
        output = self._replay(self._many_runs)
        return recognise([self.function, self.rule], output) + repr(
            (self.links, self.space.location_scale, bool(self.series))
        )

    def _many_runs(self) -> Array:
        """Run at shapes over the whole range, its ends included."""
        rng, n, (low, high) = np.random.default_rng(0), self.size or RECOGNISED_LENGTH, self.space.box
        count = np.clip(RECOGNISED_RUNS * RECOGNISED_LENGTH // n, FEWEST_RECOGNISED, RECOGNISED_RUNS)
        shares = np.clip(rng.uniform(-0.05, 1.05, (count, len(low))), 0, 1)
        shapes = self.space.constrained(np.clip(low + (high - low) * shares, low, high))
        rows = self.own_covariates(self.training_covariates(rng, [n])[0])
        if self.backend == "jax":
            self._recompile_if_changed(shapes, n, () if rows is None else (rows,))
        with np.errstate(all="ignore"):
            return self._call(rng, self._own_values(shapes), n, rows)

    def _recompile_if_changed(self, shapes: Array, n: int, extra: tuple[Array, ...]) -> None:
        """Compiling fixed the constants that the function reads. Tracing it again is quick, and shows any change."""
        import jax

        traced = jax.make_jaxpr(lambda key, theta: self.function(key, theta, n, *extra))(jax.random.key(0), shapes)
        constants = [each for each in traced.consts if not jax.dtypes.issubdtype(each.dtype, jax.dtypes.prng_key)]
        if (state := (str(traced), digest(*constants))) != vars(self).get("_jitted_from"):
            vars(self).pop("_jitted", None)
            vars(self)["_jitted_from"] = state

    def _log_density(self, blocks: Array, theta: Array, covariates: Array | None = None) -> Array:
        assert self.density is not None
        extra = () if covariates is None else (covariates,)
        if not self.space.location_scale:
            return np.array(self.density(blocks, self._own_values(theta), *extra), dtype=float)
        mu, log_sigma = theta[:, :2].T.reshape((2, -1) + (1,) * (blocks.ndim - 1))
        shape = self._own_values(theta[:, 2:])
        standard = np.asarray(self.density((blocks - mu) / np.exp(log_sigma), shape, *extra), dtype=float)
        return standard - theta[:, 1:2] * np.prod(blocks.shape[2:])


def _constrained(space: ParameterSpace, constraint: Constraint) -> ParameterSpace:
    """Return the space under a constraint, with each parameter bounded by what that leaves of its range."""
    space = replace(space, constraint=constraint, outline=constraint.outline)
    for column, (name, (low, high)) in enumerate(space.ranges.items()):
        least, most = constraint.extremes(partial(np.take, indices=column, axis=1))
        slack = SLACK * (high - low)
        space = space.amended(name, bounds=(max(least - slack, low), min(most + slack, high)))
    return space


def often_tied(data: Array) -> bool:
    """Whether simulated values are whole numbers, or often repeat."""
    values = data[np.isfinite(data)]
    return bool(len(np.unique(values)) < (1 - TIED_SHARE) * values.size or (values == np.rint(values)).all())


def _allowed(rule: Callable[[dict[str, Array]], ArrayLike], scales: dict[str, Scale], shape: Array) -> Array:
    """Apply a user's constraint to shapes (m, d)."""
    parameters = {name: scale.reported(column.copy()) for (name, scale), column in zip(scales.items(), shape.T)}
    form = f"constraint must take a dict of arrays ({', '.join(scales)}) and return True or False for each value"
    try:
        with np.errstate(all="ignore"):
            allowed = np.broadcast_to(rule(parameters), len(shape))
    except Exception as error:
        raise InputError(f"{form}. Join conditions with &. It raised {type(error).__name__}: {error}") from error
    if allowed.dtype != bool:
        raise InputError(f"{form}, and it returned {allowed.dtype}.")
    return allowed


def checked_covariates(covariates: Any) -> Array:
    """Return covariates as a finite array (n, q)."""
    try:
        rows: Array = np.ma.filled(np.ma.array(covariates, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Covariates must be numeric: {error}") from error
    if rows.ndim not in (1, 2) or not rows.size or not np.isfinite(rows).all():
        raise InputError(
            f"Covariates must be finite, and none missing, of shape (n,) or (n, q); got shape {rows.shape}."
        )
    return rows.reshape(len(rows), -1)


def _checked_ranges(parameters: Any, reserved: tuple[str, ...]) -> dict[str, Range]:
    if not isinstance(parameters, Mapping) or not 0 < len(parameters) + len(reserved) <= MAX_PARAMETERS:
        raise InputError(f"parameters must map 1 to {MAX_PARAMETERS} names to ranges, such as {{'rate': (0.1, 5)}}.")
    ranges = {}
    for name, ends in parameters.items():
        if not isinstance(name, str) or name in reserved:
            raise InputError(f"{name!r} cannot name a parameter: names are text, and location_scale adds mu and sigma.")
        ranges[name] = ends if isinstance(ends, Range) else Range(*checked_ends(name, ends))
    return ranges
