"""Comparisons: of one number between two fits, and of several models on one data set."""

import warnings
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.errors import FitWarning, InputError
from emulators.families import MODELS
from imdac import catalog
from imdac.catalog import ModelArgument
from imdac.diagnostics import IN_MAGNITUDES, IN_VALUES, PLAUSIBLE
from imdac.engine.options import Options, checked_seed
from imdac.facade import Fit, result_of
from imdac.fitting import fitted
from imdac.observations.checked import MAX_WITH_COVARIATES, Data, Observations, Times, prepare
from imdac.results.difference import Difference
from imdac.results.prediction import distribution, has_one_distribution
from imdac.results.result import Result
from imdac.runtime import parallel

if TYPE_CHECKING:
    from pandas import DataFrame

PROBABILITIES = (0.01, 0.05, 0.95, 0.99)


def difference(
    first: Fit, second: Fit, name: str | float | None = None, *, quantile: float | None = None
) -> Difference:
    """Return the contour of a number in one fit, less the same number in another. Their samples must be independent.

    Parameters
    ----------
    first, second
        The fits. For a quantile, their models may differ.
    name
        A parameter of both; or a probability, for that quantile.
    quantile
        That probability, by keyword.

    Examples
    --------
    >>> import imdac
    >>> rng = np.random.default_rng(0)
    >>> fits = [imdac.fit(rng.normal(mean, 1, 50), model="gaussian", sd=1) for mean in (3, 1)]
    >>> low, high = difference(*fits, "mu").interval(0.95)
    >>> round(high - low, 2)  # 2 x 1.96 x sqrt(2 / 50)
    0.78
    """
    if not isinstance(first, Fit) or not isinstance(second, Fit) or (name is None) == (quantile is None):
        raise InputError('Give two fits, and then a parameter or a quantile: difference(a, b, "mu"), or quantile=0.99.')
    results = result_of(first), result_of(second)
    values: list[Any] = [result.evidence.values for result in results]
    if first is second or (values[0] is not None and np.array_equal(*values)):
        raise InputError("The two fits are of the same data, and a difference needs independent samples.")
    if not all(result.valid.calibration.tabulated for result in results):
        raise InputError('A difference needs calibration="supremum" or "anchor".')
    if any(result.failed for result in results):
        warnings.warn(
            "A fit failed its checks, so the difference's interval is not guaranteed.", FitWarning, stacklevel=2
        )
    asked: Any = quantile if name is None else name
    one, other = (
        each.valid.marginal(asked) if isinstance(asked, str) and quantile is None else each.valid.tail(asked, False)
        for each in results
    )
    return Difference(one, other, [result.valid.calibration for result in results])


def compare(
    data: Data,
    models: Iterable[ModelArgument] | None = None,
    *,
    time: Times | None = None,
    quantiles: Iterable[float] = PROBABILITIES,
    seed: int | None = None,
) -> "DataFrame":
    """Fit several models, and show each one's checks, and its tail quantiles beside the data's own.

    Choosing a model by the data weakens the guarantee of its intervals. A warning says so if no model fits.

    Parameters
    ----------
    data, time, seed
        As for `imdac.fit`.
    models
        Names or emulators. By default g-and-k and stable; exponential for data that are never negative; and, if those
        find dependence, the series models.
    quantiles
        The probabilities to compare at.

    Returns
    -------
    A DataFrame indexed by model. Its columns are `checks_passed`; `failed`, the checks that did or why there is no fit;
    `status`; `q0.99` and `data q0.99`, and so on; and each check's p-value. `attrs["verdict"]` sums it up.
    """
    import pandas

    probabilities = list(quantiles)
    if not all(isinstance(each, Real) and 0 < each < 1 for each in probabilities):
        raise InputError(f"quantiles must be probabilities between 0 and 1; got {probabilities}.")
    data = list(data) if isinstance(data, Iterator) else data
    listed: Any = None if models is None else [models] if isinstance(models, str) else list(models)
    rows: dict[str, dict[str, Any]] = {}
    with parallel.using(None):
        for name, outcome, values in _outcomes(data, listed, time, Options(seed=checked_seed(seed))):
            rows[name + f" ({len(rows) + 1})" * (name in rows)] = _row(outcome, values, probabilities)
    if not any("n" in row for row in rows.values()):
        raise InputError(
            f"No model could be fitted. {' '.join(row['failed'] for row in list(rows.values())[:1])}".strip()
        )
    table = pandas.DataFrame(list(rows.values()), pandas.Index(list(rows), name="model"))
    passed = table.index[table.checks_passed].tolist()
    table.attrs["verdict"] = (
        f"Passed every check: {', '.join(passed)}. Choosing a model by the data weakens the guarantee of its intervals."
        if passed
        else "None of these models fits the data, so none of their intervals or tail quantiles can be trusted."
    )
    if not passed:
        warnings.warn(table.attrs["verdict"], FitWarning, stacklevel=2)
    return table


def _outcomes(
    data: Data, models: list[ModelArgument] | None, time: Times | None, options: Options
) -> Iterator[tuple[str, Result | str, Any]]:
    """Yield each model's name, its fit or why it has none, and the values."""
    waiting = models if models is not None else ["g-and-k", "stable"]
    for index, model in enumerate(waiting):  # the first fit can add to the list
        summarizer = catalog.resolve(model, None, {}, in_hand=True)
        try:
            observed = prepare(data, summarizer.model, time, None)
            result = fitted(observed, summarizer, options, None, None)
        except InputError as error:
            yield summarizer.model.name, str(error), None
            continue
        if models is None and index == 0:
            waiting += _further(observed, result)
        yield summarizer.model.name, result, observed.values


def _further(observed: Observations, result: Result) -> list[ModelArgument]:
    names = ["exponential"] * bool(observed.values.min() >= 0)
    if {IN_VALUES, IN_MAGNITUDES} & set(result.failed):
        names += [
            "g-and-k-ar",
            "stable-sv",
            *["spline-g-and-k-ar"] * (observed.time is not None and observed.n <= MAX_WITH_COVARIATES),
        ]
    return [name for name in names if observed.n >= MODELS[name].min_observations]


def _row(outcome: Result | str, values: Any, probabilities: list[float]) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"checks_passed": False, "failed": outcome, "status": "not fitted"}
    row: dict[str, Any] = {"checks_passed": not outcome.failed, "failed": ", ".join(outcome.failed), "n": len(values)}
    row["status"] = outcome.status
    if has_one_distribution(outcome.model) and PLAUSIBLE not in outcome.failed:
        for probability, own in zip(probabilities, distribution(outcome.valid).ppf(probabilities)):
            row |= {f"q{probability:g}": own, f"data q{probability:g}": np.quantile(values, probability)}
    return row | {name: check.pvalue for name, check in outcome.checks.items() if check.pvalue is not None}
