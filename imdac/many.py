"""`imdac.fit_many`: one model, fitted to every column or every group."""

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.atomic import PathLike
from emulators.errors import FitWarning, InputError
from imdac import fitting
from imdac.catalog import ModelArgument
from imdac.columns import numbers
from imdac.columns.frames import plain
from imdac.facade import Fit, result_of
from imdac.formulas.frame import columns_of
from imdac.formulas.parsing import require_column
from imdac.observations.checked import Observations
from imdac.output import exports, tables
from imdac.reading.many import UNNAMED, require_few_enough
from imdac.results.marginal import DEFAULT_LEVEL
from imdac.results.result import Result
from imdac.runtime import parallel

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Task = tuple[Any, Any, Any]
"""One fit's data, or the error that reading them gave; its times; and its covariates."""


class Fits(Mapping[Any, Fit]):
    """The fits from `imdac.fit_many`, by the name of their column or group.

    Attributes
    ----------
    errors
        For each that could not be fitted, the cause.
    """

    def __init__(self, fits: dict[Any, Fit], errors: dict[Any, str]) -> None:
        self._fits, self.errors = fits, errors

    def __getitem__(self, name: Any) -> Fit:
        if name in self.errors:
            raise KeyError(f"{name} could not be fitted: {self.errors[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self, level: float = DEFAULT_LEVEL) -> tables.Table:
        """Return the table, with a row for each fit, and all the warnings.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        str
            A table, which a notebook shows as HTML.

        Examples
        --------
        >>> fits = imdac.fit_many({"north": [1, 4, 2, 3], "south": [7, 2, 9, 5]}, model="exponential")
        >>> print(fits.summary().splitlines()[0])
        Model exponential: 2 of 2 fitted
        """
        return tables.table_of_many(results_of(self), self.errors, level)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html()

    def to_frame(self, level: float = DEFAULT_LEVEL) -> "DataFrame":
        """Return every fit's estimates and intervals.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            Indexed by name and parameter, with estimate, low, high, n, checks_passed and status.

        Examples
        --------
        >>> fits = imdac.fit_many({"north": [1, 4, 2, 3], "south": [7, 2, 9, 5]}, model="exponential")
        >>> fits.to_frame().estimate.round(2).tolist()
        [0.4, 0.17]
        """
        return exports.frame_of_many(results_of(self), level)

    def to_dict(self, level: float = DEFAULT_LEVEL) -> dict[str, Any]:
        """Return what the command's --json prints.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        dict
            The `fits`, each as from `Fit.to_dict`, and the `errors`.

        Examples
        --------
        >>> fits = imdac.fit_many({"north": [1, 4, 2, 3], "south": [7, 2, 9, 5]}, model="exponential")
        >>> list(fits.to_dict()["fits"])
        ['north', 'south']
        """
        return exports.record_of_many(results_of(self), self.errors, level)

    def plot(self, path: PathLike | None = None, *, level: float = DEFAULT_LEVEL) -> "Figure":
        """Draw the forest plot.

        Parameters
        ----------
        path
            A file to save the figure in: png, svg, pdf or jpg.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> fits = imdac.fit_many({"north": [1, 4, 2, 3], "south": [7, 2, 9, 5]}, model="exponential")
        >>> len(fits.plot().axes)
        1
        """
        from imdac.output.plots import contours, figures

        return figures.finish(contours.forest_of_many(results_of(self), level), path)

    def report(self, path: PathLike, *, level: float = DEFAULT_LEVEL) -> None:
        """Write one self-contained HTML page for them all.

        Parameters
        ----------
        path
            The file to write.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        None
            It only writes the file.

        Examples
        --------
        >>> fits = imdac.fit_many({"north": [1, 4, 2, 3], "south": [7, 2, 9, 5]}, model="exponential")
        >>> fits.report("report.html")
        """
        from imdac.output.report import write_report_of_many

        write_report_of_many(results_of(self), self.errors, path, level)


def results_of(fits: Fits) -> dict[Any, Result]:
    """Return the values behind the fits. This is for the command line, and is not public."""
    return {name: result_of(fit) for name, fit in fits.items()}


def fit_many(
    data: Any,
    model: ModelArgument = "g-and-k",
    *,
    column: Any = None,
    by: Any = None,
    time: Any = None,
    workers: int | None = None,
    client: parallel.Client | None = None,
    **options: Any,
) -> Fits:
    """Fit every numeric column, or every group of one column. One that cannot be fitted does not stop the rest.

    Parameters
    ----------
    data
        A pandas or Polars DataFrame; a dict of samples, which may differ in length; or an array (n, columns).
    model
        As for `imdac.fit`.
    column, by
        The column to fit, and the one whose values name the groups. Without `by`, `column` may list several.
        With a `formula`, give only `by`.
    time
        The name of a column of times, or the times themselves.
    workers, client
        A number of processes, or a Dask client, to share the fits among. The result is the same.
    **options
        Any others of `imdac.fit`.

    Returns
    -------
    Fits
        A mapping from each name to its `Fit`, with a table, a forest plot and any `errors`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> fits = fit_many({"north": rng.exponential(2, 40), "south": rng.exponential(1, 60)}, model="exponential")
    >>> fits.to_frame(level=0.9).index.tolist()
    [('north', 'rate'), ('south', 'rate')]
    """
    with parallel.using(client, workers):
        covariates = options.pop("covariates", None)
        if options.get("formula") is None:
            return fit_tasks(_tasks(data, column, by, time, covariates), model, options)
        if by is None or column is not None or covariates is not None:
            raise InputError("With a formula, name the groups with by=, and leave column and covariates out.")
        return fit_tasks(frame_tasks(data, by, time), model, options)


def fit_tasks(tasks: dict[Any, Task], model: ModelArgument, given: dict[str, Any]) -> Fits:
    """Fit each, with these other arguments of `imdac.fit`. What is wrong with those is refused at once."""
    method = fitting.method_for(model, given)
    summarizer, work = method.summarizer(), partial(_attempt, method)
    outcomes = parallel.run(work, tasks.values(), threads=summarizer.thread_safe, label="Fitting", total=len(tasks))
    found = dict(zip(tasks, outcomes))
    errors = {name: each for name, each in found.items() if isinstance(each, str)}
    fits = Fits({name: each for name, each in found.items() if isinstance(each, Fit)}, errors)
    causes = " ".join(f"{name}: {cause}" for name, cause in list(errors.items())[:3])
    if not fits:
        raise InputError(f"Nothing could be fitted. {causes}")
    if errors:
        warnings.warn(f"{len(errors):,} could not be fitted; see `errors`. {causes}", FitWarning, stacklevel=3)
    if warned := [str(name) for name, fit in fits.items() if fit.warnings]:
        message = f"{len(warned):,} of {len(fits):,} fits have warnings, which the table lists: {', '.join(warned[:8])}"
        warnings.warn(message + ", ..." * (len(warned) > 8), FitWarning, stacklevel=3)
    return fits


def _attempt(method: fitting.Method, data: Any, time: Any, covariates: Any) -> Fit | str:
    try:
        if isinstance(data, InputError):
            raise data
        return Fit(method.result(data, time, covariates))
    except InputError as error:
        return str(error)


def _columns(data: Any) -> dict[Any, Any]:
    data = plain(data)
    if hasattr(data, "columns"):
        if len(set(data.columns)) < len(data.columns):
            raise InputError("Some columns have the same name. Rename them.")
        return {name: data[name] for name in data.columns}
    if isinstance(data, Mapping):
        return {name: plain(values) for name, values in data.items()}
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return dict(enumerate(data.T))
    raise InputError(
        f"The data must be a DataFrame, a dict of samples or an array (n, columns), not {type(data).__name__}."
    )


def _tasks(data: Any, column: Any, by: Any, time: Any, covariates: Any) -> dict[Any, Task]:
    import pandas

    columns, named_time = _columns(data), time if isinstance(time, str) else None
    chosen = list(column) if isinstance(column, list | tuple) else [] if column is None else [column]
    for name in [*chosen, *(each for each in (by, named_time) if each is not None)]:
        if not pandas.api.types.is_hashable(name) or name not in columns:
            raise InputError(f"Unknown column {name!r}. The columns are: {', '.join(map(str, list(columns)[:40]))}.")
    time, covariates = plain(time if named_time is None else columns[named_time]), plain(covariates)
    chosen = chosen or [
        name for name, values in columns.items() if name not in (by, named_time) and _is_numeric(values)
    ]
    if not chosen or (by is not None and len(chosen) > 1):
        raise InputError(
            f"Name the column to fit, with column=. Numeric ones: {', '.join(map(str, chosen[:40])) or 'none'}."
        )
    if by is None:
        require_few_enough(len(chosen))
        return {name: (columns[name], time, covariates) for name in chosen}
    labels = pandas.Series(np.asarray(columns[by], dtype=object)).fillna(UNNAMED)
    require_few_enough(labels.nunique())
    aligned = (columns[chosen[0]], time, covariates)
    if any(each is not None and len(each) != len(labels) for each in aligned):
        raise InputError(
            f"The values, times and covariates must each have a row for all {len(labels):,} rows of {by!r}."
        )
    values, times, rows = (each if each is None or hasattr(each, "iloc") else np.asarray(each) for each in aligned)
    return {
        name: tuple(each if each is None else getattr(each, "iloc", each)[members] for each in (values, times, rows))
        for name, members in labels.groupby(labels, sort=False).indices.items()
    }


def frame_tasks(data: Any, by: Any, time: Any) -> dict[Any, Task]:
    """Return each group's rows of a table, for a formula."""
    import pandas

    frame = data if isinstance(data, pandas.DataFrame) else columns_of(plain(data), list(_columns(data)))
    require_column(by, list(frame.columns))
    if time is not None and not isinstance(time, str):
        raise InputError("With a formula and by=, time must be the name of a column.")
    labels = frame[by].astype(object).fillna(UNNAMED)
    require_few_enough(labels.nunique())
    groups = labels.groupby(labels.to_numpy(), sort=False).indices
    return {_whole(name): (frame.iloc[rows], time, None) for name, rows in groups.items()}


def _whole(name: Any) -> Any:
    """A file's numbers are read as floats, and group 5 should not be called 5.0."""
    return int(name) if isinstance(name, float) and name.is_integer() else name


def _is_numeric(values: Any) -> bool:
    """Whether a column is meant as numbers: it is typed so, or most of its cells read so, and a fit names the rest."""
    if isinstance(values, Observations):
        return True
    array = np.asarray(values)
    if array.dtype.kind in "iufbMm":
        return array.dtype.kind in "iuf"
    cells = [str(cell) for cell in array.ravel()[:200] if not numbers.is_missing(str(cell))]
    return sum(map(numbers.is_number, cells)) > len(cells) / 2
