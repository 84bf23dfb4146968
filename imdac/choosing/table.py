"""The comparison itself, as a table."""

import warnings
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.errors import FitWarning, InputError, refusing_singular
from emulators.families import FAMILIES
from emulators.families.g_and_k.model import GAndK
from emulators.likelihood.model import BY_NETWORK
from imdac import catalog
from imdac.catalog import ModelArgument
from imdac.choosing.candidates import Candidate
from imdac.choosing.screening import Screened, screened
from imdac.choosing.search import Search
from imdac.columns.frames import plain
from imdac.columns.times import time_in_index
from imdac.diagnostics import IN_MAGNITUDES, IN_VALUES, PLAUSIBLE
from imdac.diagnostics.resemblance import random_walk, resemblance
from imdac.engine.options import Options, checked_seed
from imdac.fitting import method_for
from imdac.formulas import parsing
from imdac.formulas.parsing import Formulas
from imdac.observations.checked import Data, Observations, Times, prepare
from imdac.observations.recording import Column
from imdac.observations.sufficiency import require_not_binary
from imdac.results.prediction import distribution, has_one_distribution
from imdac.results.result import APPROXIMATE, NOT_GUARANTEED, VALID
from imdac.runtime import parallel, progress

if TYPE_CHECKING:
    from pandas import DataFrame

PROBABILITIES = (0.01, 0.05, 0.95, 0.99)
Outcomes = dict[Candidate, tuple[str, Screened | str]]
"""Each candidate's name, and what was found or why it could not be fitted."""
NOT_FITTED = "not fitted"
DEPENDENCE = {IN_VALUES, IN_MAGNITUDES}
SORTED = (
    "The rows are sorted by their values, so their order says nothing, and they were compared as independent draws. "
    "Shuffle them before the fit, or its check of dependence may fail. If they are running totals, compare their "
    "differences."
)


def compare(
    data: Data,
    models: Iterable[ModelArgument] | None = None,
    *,
    time: Times | None = None,
    formula: Formulas | None = None,
    trials: Column = None,
    event: Column = None,
    below: Column = None,
    quantiles: Iterable[float] = PROBABILITIES,
    seed: int | None = None,
) -> "DataFrame":
    """Fit several models, rank them, and show each one's checks, and its tail quantiles beside the data's own.

    Choosing a model by the data weakens the guarantee of its intervals. A warning says so if no model fits.

    Parameters
    ----------
    data, time, trials, event, below, seed
        As for `imdac.fit`. The time may be any one covariate, such as an age.
    models
        Names or emulators. By default, the families whose support suits the data; the series models, if those find
        dependence; and any trend, season and `ar=` that lower AIC.
    formula
        Formulas that all the families share, for a frame. No terms are then added.
    quantiles
        The probabilities to compare at.

    Returns
    -------
    pandas.DataFrame
        A row for each model: first those that passed their checks, and then by `aic`, which only a likelihood has.
        A density cannot be ranked beside the chance of a count, so only models of the first row's kind show theirs.
        `aic_error` is about how far an emulated density's own error may move its AIC.
        The other columns are `checks_passed`; `failed`, the checks that did or why there is no fit; `status`; `q0.99`
        and `data q0.99`, and so on; and each check's p-value. `attrs["verdict"]` sums it up,
        `attrs["warnings"]` is about the data, and `attrs["command"]` fits the first row; it is None if the
        models cannot be ranked.

    Examples
    --------
    >>> y = np.random.default_rng(0).gamma(3.0, size=200)
    >>> compare(y, ["student-t", "gamma"]).attrs["command"]
    "imdac.fit(y, model='gamma')"
    """
    import pandas

    probabilities = list(quantiles)
    if not all(isinstance(each, Real) and 0 < each < 1 for each in probabilities):
        raise InputError(f"quantiles must be probabilities between 0 and 1; got {probabilities}.")
    listed = None if models is None else list(map(catalog.loaded, [models] if isinstance(models, str) else models))
    recorded = {
        role: given for role, given in dict(trials=trials, event=event, below=below).items() if given is not None
    }
    data = list(data) if isinstance(data, Iterator) else data
    search = _search(data, time, formula, listed, checked_seed(seed), recorded)
    with parallel.using(None), progress.showing():
        outcomes = _outcomes(search, listed)
    rows = {each: _row(outcome, search, each, probabilities) for each, (_, outcome) in outcomes.items()}
    if not any("n" in row for row in rows.values()):
        raise InputError(
            f"No model could be fitted. {' '.join(row['failed'] for row in list(rows.values())[:1])}".strip()
        )
    order = _in_order(rows, search)
    labels: list[str] = []
    for each in order:
        label = each.label(outcomes[each][0])
        labels.append(label + f" ({len(labels) + 1})" * (label in labels))
    table = pandas.DataFrame([rows[each] for each in order], pandas.Index(labels, name="model"))
    passed = table.index[table.checks_passed].tolist()
    table.attrs["verdict"] = (
        f"Passed every check: {'; '.join(passed)}. Choosing a model by the data weakens the guarantee of its intervals."
        if passed
        else "None of these models fits the data, so none of their intervals or tail quantiles can be trusted."
    )
    unranked, doubt = _about_the_ranking(table, listed is not None)
    table.attrs["verdict"] += doubt
    table.attrs["command"] = None if unranked else _command(search, order[0], outcomes[order[0]][0])
    table.attrs["warnings"] = _about_the_data(search, bool(passed))
    for message in table.attrs["warnings"] + [table.attrs["verdict"]] * (not passed):
        warnings.warn(message, FitWarning, stacklevel=2)
    return table


def _in_order(rows: dict[Candidate, dict[str, Any]], search: Search) -> list[Candidate]:
    """Rank the candidates, and clear the AIC of any whose kind, of chances or of densities, is not the first's."""

    def place(each: Candidate) -> tuple[bool, bool, bool, float]:
        other_kind = each.is_discrete != search.look_like_counts
        return not rows[each]["checks_passed"], "n" not in rows[each], other_kind, search.aic(each)

    order = sorted(rows, key=place)
    for each in order:
        if each.is_discrete != order[0].is_discrete:
            rows[each]["aic"] = rows[each]["aic_error"] = np.nan
    return order


def _about_the_ranking(table: "DataFrame", were_listed: bool) -> tuple[bool, str]:
    """Return whether no model can be recommended, and any doubt about the first: each sentence after a space."""
    rivals = table[table.checks_passed] if table.checks_passed.any() else table[table.status != NOT_FITTED]
    lacking = rivals.index[rivals.aic.isna()].tolist()
    if len(rivals) < 2:
        return False, ""
    if lacking and (rivals.index[0] in lacking or (were_listed and table.checks_passed.any())):
        return True, (
            f" These models cannot be ranked, so none is recommended: there is no AIC like the others' for "
            f'{"; ".join(lacking)}. A block emulator has no density; train with kind="likelihood" for one.'
        )
    (first, second), errors = rivals.index[:2], rivals.aic_error.iloc[:2]
    if errors.isna().any() and not np.isnan(rivals.aic[second]):
        return False, " Without its simulator, a network's own error in AIC cannot be measured."
    within = (
        f" The difference in AIC between {first} and {second} is within the networks' own error, so it tells little."
    )
    return False, within * bool(rivals.aic[second] - rivals.aic[first] < errors.sum())


def _about_the_data(search: Search, any_passed: bool) -> list[str]:
    """Return what was dropped, and what the data look like. A spline may pass its checks on a random walk."""
    observed, advice = search.observed, None
    if search.is_sorted:
        advice = SORTED
    elif not search.formula:
        advice = (
            random_walk(observed)
            if any_passed
            else resemblance(observed, discrete=search.has_zeros or search.look_like_counts)
        )
    return [*observed.warnings, *filter(None, [advice])]


def _search(
    data: Any,
    time: Any,
    formula: Formulas | None,
    models: list[ModelArgument] | None,
    seed: int,
    recorded: dict[str, Any],
) -> Search:
    """Check the data once: against the first model that is named, or one that takes any numbers, or a binomial."""
    texts = () if formula is None else tuple(each.text for each in parsing.parse(formula))
    own = [each for each in models or () if not isinstance(each, str)]

    def for_any_numbers() -> Observations:
        if not (texts or own or recorded):
            observed = prepare(data, GAndK(), time_in_index(plain(data)) if time is None else time, None)
            require_not_binary(observed.values, GAndK.name)
            return observed
        first = [Candidate(each, texts) for each in [*own, "normal", *FAMILIES]]
        return under(next((each for each in first if each.exists), first[0]))

    def under(candidate: Candidate) -> Observations:
        return method_for(candidate.model, candidate.options | recorded).prepared(data, time, None)[0]

    try:
        observed = under(Candidate("binomial", texts)) if "trials" in recorded else for_any_numbers()
    except InputError as error:
        try:
            observed = under(Candidate("binomial", texts))
        except InputError:
            raise InputError(f"No model could be fitted. {error}") from error
    return Search(data, time, observed, texts, seed, recorded)


def _outcomes(search: Search, models: list[ModelArgument] | None) -> Outcomes:
    """Try the plain models; those with terms, until one passes; and the series models, if dependence was found."""
    outcomes: Outcomes = {}
    first = search.plain(models)

    def failed(candidate: Candidate) -> list[str]:
        name = candidate.name
        progress.current().show("Comparing", len(outcomes) / (len(first) + 4))
        try:
            with refusing_singular(name):
                found = screened(*search.prepared(candidate), Options(seed=search.seed))
        except InputError as error:
            outcomes[candidate] = name, str(error)
            return ["the fit"]
        if search.is_sorted:
            found = found._replace(checks=[check for check in found.checks if check.name not in DEPENDENCE])
        outcomes[candidate] = name, found
        return found.failed

    failures = {name for candidate in first for name in failed(candidate)}
    if models is None:
        for candidate in search.series() if DEPENDENCE & failures else ():
            failed(candidate)
        for candidate in search.structured(first):
            same = outcomes.get(Candidate("g-and-k-ar")) if candidate == Candidate("g-and-k", ar=1) else None
            if not (same[1].failed if same and isinstance(same[1], Screened) else failed(candidate)):
                break
    return outcomes


def _row(outcome: Screened | str, search: Search, candidate: Candidate, probabilities: list[float]) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"checks_passed": False, "failed": outcome, "status": NOT_FITTED}
    row: dict[str, Any] = {
        "checks_passed": not outcome.failed,
        "failed": ", ".join(outcome.failed),
        "n": search.observed.n,
    }
    by_network = BY_NETWORK in outcome.model.notes(outcome.theta)
    row["status"] = NOT_GUARANTEED if outcome.failed else APPROXIMATE if by_network else VALID
    row["aic"] = aic if np.isfinite(aic := search.aic(candidate)) else np.nan
    row["aic_error"] = top.aic_error if np.isfinite(aic) and (top := search.top(candidate)) else np.nan
    if has_one_distribution(outcome.model) and PLAUSIBLE not in outcome.failed and not search.recorded:
        for probability, own in zip(probabilities, distribution(outcome.model, outcome.theta).ppf(probabilities)):
            row |= {
                f"q{probability:g}": own,
                f"data q{probability:g}": np.quantile(search.observed.values, probability),
            }
    return row | {check.name: check.pvalue for check in outcome.checks if check.pvalue is not None}


def _command(search: Search, best: Candidate, name: str) -> str:
    response, time_name = search.names
    repeated = search.observed.time is not None and len(np.unique(search.observed.time)) < search.observed.n
    if command := best.command(name, search.observed.source, repeated):
        return command
    given = (
        None if search.given_time is None else repr(search.given_time) if isinstance(search.given_time, str) else "time"
    )
    if search.formula or not best.formula:
        return best.call(name, "frame" if search.formula else "y", given, search.recorded)
    if isinstance(search.data, Observations):
        values, times = "y.values", "y.found_time" if search.data.time is None else "y.time"
    else:
        values, times = "y", "y.index"
    times = "time" if given else times
    return best.call(name, f"{{{response!r}: {values}, {time_name!r}: {times}}}", repr(time_name), search.recorded)
