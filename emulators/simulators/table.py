"""A table of simulations that were run elsewhere, and the model that stands in for their simulator."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array
from emulators.errors import FitWarning, InputError
from emulators.models.scales import Range
from emulators.simulators.failures import finite_rows
from emulators.simulators.simulator import RUNS_FOR_A_QUESTION, Simulator, often_tied

if TYPE_CHECKING:
    from pandas import DataFrame


class Runs(NamedTuple):
    """Runs of a simulator: their shapes (N, d) and data (N, n, ...)."""

    shapes: Array
    data: Array

    def take(self, rows: Array | slice) -> "Runs":
        """Return some of them."""
        return Runs(self.shapes[rows], self.data[rows])


class TableModel(Simulator):
    """A model known only by a table. `examples` are some of its runs, which stand in for new ones in fit checks."""

    examples: Runs

    def __init__(self, name: str, parameters: Mapping[str, Any], series: bool, shape: Sequence[int]) -> None:
        super().__init__(name, self._refuse, parameters, series=series, backend="numpy")
        self.size, self.most_runs, self._observation_shape = shape[0], RUNS_FOR_A_QUESTION, tuple(shape[1:])

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise InputError(
            f"This needs fresh simulation, and the model {self.name} was trained on a table, with no simulator. "
            "Keep to the default options; the quality card has its coverage. For more, train on an imdac.Simulator."
        )

    run = _refuse  # type: ignore[assignment]

    @property
    def probe(self) -> Array:  # type: ignore[override]
        """One of the table's data sets."""
        return self.examples.data[:1]

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        """Whether values are often tied."""
        return often_tied(self.examples.data[:16])

    @property
    def observation_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """The shape of one observation."""
        return self._observation_shape

    @property
    def identity(self) -> str:
        """Only the checkpoint can change."""
        return self.name

    def examples_near(self, thetas: Array) -> Array:
        if not hasattr(self, "examples"):
            raise InputError(f"This needs the checkpoint of {self.name}. Pass it to imdac.load as model=.")
        spread = thetas.std(axis=0) + 0.01 * np.ptp(self.space.box, axis=0)
        distances = (((self.examples.shapes - thetas.mean(axis=0)) / spread) ** 2).sum(axis=1)
        return self.examples.data[np.resize(np.argsort(distances), len(thetas))]


class Simulations:
    """Simulations that were run elsewhere, for `imdac.train`. Each parameter's range is that of its values.

    Parameters
    ----------
    parameters
        A dict or a DataFrame of each parameter's values (N,). It may hold the data too, as the dict from a BayesFlow
        simulator's `sample` does. An entry (N, j) is j parameters, numbered from 1.
    data
        The data sets, (N, n) or (N, n, k); or the name of their entry, or a list of the names of their columns. By
        default, the entry called "data", or else the only one with several values a row. A row with NaN is a
        failed run.
    series
        Each data set is a time series.
    name
        The model's name, for tables and files.

    Examples
    --------
    >>> rate = np.linspace(1, 5, 400)
    >>> Simulations({"rate": rate}, np.random.default_rng(0).poisson(rate[:, None], (400, 30)))
    <400 simulations of rate, each of shape (30,)>
    """

    def __init__(
        self,
        parameters: "Mapping[str, ArrayLike] | DataFrame",
        data: ArrayLike | str | Sequence[str] | None = None,
        *,
        series: bool = False,
        name: str = "table",
    ) -> None:
        for method in ("collect", "to_pandas"):  # a lazy table of Polars', or one of Arrow's
            if hasattr(parameters, method) and not hasattr(parameters, "get_column"):
                parameters = getattr(parameters, method)()
        if not hasattr(parameters, "keys") and not hasattr(parameters, "columns"):
            raise InputError(f"parameters must be a dict or a DataFrame, not {type(parameters).__name__}.")
        keys = getattr(parameters, "columns", parameters)
        entries = {str(key): _numbers(str(key), parameters[key]) for key in keys}
        self._data, self._series, self.name = _take_data(entries, data), bool(series), name
        self._columns = _columns(entries, len(self._data))

    def __repr__(self) -> str:
        return f"<{len(self._data):,} simulations of {', '.join(self._columns)}, each of shape {self._data.shape[1:]}>"

    def model_and_runs(self, n: int | None) -> tuple[TableModel, Runs]:
        # Internal, for training. With n = 1, each data set is one vector.
        data = self._data[..., 0] if self._data.shape[2:] == (1,) else self._data
        if n == 1 and data.shape[1] > 1:
            data = data.reshape(len(data), 1, -1)
        elif n not in (None, data.shape[1]):
            raise InputError(f"n is {n}, and the table's data sets have {data.shape[1]} observations. Leave n out.")
        ranges = {name: _range_of(values) for name, values in self._columns.items()}
        model = TableModel(self.name, ranges, self._series, data.shape[1:])
        runs = Runs(model.space.to_theta(dict(self._columns)), data)
        if not finite_rows(data).any():
            raise InputError("Every row of the table holds a value that is not finite, so every run failed.")
        model.examples = runs.take(np.flatnonzero(finite_rows(data))[:1])  # one must do, until training sets some aside
        return model, runs


def _range_of(values: Array) -> Range:
    """Take logs if the values are spread more evenly so. The least of uniform draws from (0, 1) asks for none."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    logs = low > 0 and abs(np.log(middle / low) / np.log(high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5)
    return Range(low, high, "log" if logs else "linear")


def _numbers(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
        return np.array(array.tolist() if array.dtype == object else array, dtype=float)  # cells may hold arrays
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, with one shape in every row: {error}") from error


def _take_data(entries: dict[str, Array], data: Any) -> Array:
    """Return the data sets, and remove them from the entries if they were there."""
    if data is None:
        wide = [name for name, values in entries.items() if values.ndim > 1 and values[:1].size > 1]
        if "data" not in entries and len(wide) != 1:
            raise InputError(f"Say which entry holds the data sets, with data= (--data): {', '.join(wide or entries)}.")
        data = "data" if "data" in entries else wide[0]
    names = [data] if isinstance(data, str) else data
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        if missing := [name for name in names if name not in entries]:
            raise InputError(f"The table has no entry {missing[0]!r}. It has: {', '.join(entries)}.")
        parts = [entries.pop(name) for name in names]
        data = parts[0] if isinstance(data, str) else np.moveaxis(_numbers("data", parts), 0, -1)
    array = _numbers("data", data)
    if array.ndim not in (2, 3) or not array.size:
        raise InputError(f"data must have a row for each simulation, (N, n) or (N, n, k); got shape {array.shape}.")
    return array


def _columns(entries: dict[str, Array], count: int) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for name, values in entries.items():
        if values.size and np.ptp(values) == 0:
            warnings.warn(f"{name} never varies, so it is a setting and not a parameter.", FitWarning, stacklevel=3)
            continue
        if values.shape[:1] != (count,) or values.ndim > 2:
            raise InputError(f"{name} has shape {values.shape}, and there are {count:,} data sets.")
        if not np.isfinite(values).all():
            raise InputError(f"{name} is not finite in row {np.argwhere(~np.isfinite(values))[0, 0]}.")
        parts = values.reshape(count, -1).T
        columns |= {f"{name}{index}" if len(parts) > 1 else name: part for index, part in enumerate(parts, 1)}
    return columns
