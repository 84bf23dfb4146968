"""From a formula's bars to its random effects, unless the data cannot show them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.groups import NODES, Grouping
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import Likelihood
from emulators.models.design import Design
from emulators.models.effects import MOST_EFFECTS, Effects
from imdac.formulas import parsing
from imdac.formulas.frame import columns_of
from imdac.formulas.parsing import INTERCEPT, Formula
from imdac.formulas.terms import COLLINEAR, FittedTerms

if TYPE_CHECKING:
    from pandas import Categorical, DataFrame

FARTHEST_ORIGIN = 10.0
"""With zero further than so many standard deviations from a covariate, its slope would decide the intercept."""
ROWS_PER_COEFFICIENT, EVENTS_PER_COEFFICIENT = 25, 10
"""A group's own estimate is near normal with so many rows, and for counts so many events, for each coefficient."""
WORTH_SUMMARIES = 30_000
"""Summaries are quicker than quadrature from so many densities in one evaluation; and always for a network's."""


def labels_of(data: Any, name: str) -> "Categorical":
    """Return a column as the labels of groups. A whole number is shown without its decimal point."""
    import pandas

    try:
        codes, distinct = pandas.factorize(columns_of(data, [name])[name], sort=True)
    except TypeError as error:
        raise InputError(f"The labels in {name!r} mix kinds of value: {error}") from error
    labels = [str(int(each) if isinstance(each, float) and each.is_integer() else each) for each in distinct]
    blank = np.isin(codes, [place for place, label in enumerate(labels) if not label.strip()])
    return pandas.Categorical(
        np.where(blank | (codes < 0), None, np.array([*labels, ""], dtype=object)[codes]), list(dict.fromkeys(labels))
    )


def _columns(formula: Formula, frame: "DataFrame", own: list[str]) -> Iterator[tuple[str, int]]:
    """Yield the columns of a formula that have random effects, each with the number of its set."""
    count = 0
    for bar in formula.bars:
        (parsed,) = parsing.parse(f"y ~ {bar.terms}")
        lacking = [name for name in parsed.right_names if name not in formula.right_names]
        columns = lacking or FittedTerms(parsed.right, formula.text, frame[parsed.right_names], (), {}).columns
        if lacking := [column for column in columns if column not in own and not (column == INTERCEPT and own)]:
            raise InputError(
                f"In {formula.text!r}, {lacking[0]} has a random effect, and no coefficient for its mean over the "
                "groups. Write each term before a bar in the same way outside it too, as in y ~ x + (x | g)."
            )
        for column in columns:
            yield column, count
            count += not bar.correlated
        count += 1


def effects_of(
    model: RegressionModel, design: Design, assigned: Mapping[str, Formula], frame: "DataFrame", groups: "Categorical"
) -> Effects:
    """Return the random effects of some formulas, given the regression that lacks them and its design with groups."""
    likelihood, column = model.likelihood(design), str(parsing.column_of_groups(list(assigned.values())))
    grouping, names, sets = Grouping(np.asarray(design.groups)), list[str](), list[int]()
    if len(grouping) < 2:
        raise InputError(
            f"Every row has the same {column}, and one group shows no spread. Leave the random effects out."
        )
    loadings, covariates, owners = list[Array](), list[Array](), list[str]()
    for parameter, formula in assigned.items():
        terms, first_set = model.terms[parameter], max(sets, default=-1) + 1
        for own, number in _columns(formula, frame, terms.columns):
            loading, places = np.zeros(model.space.n_parameters), model.predictors[parameter].coordinates
            if own == INTERCEPT:
                loading[places[0]] = 1
            else:
                loading[places] = np.linalg.inv(terms.to_coefficients)[:, terms.columns.index(own)]
            covariates.append(likelihood.linear_part(parameter, loading[None])[0] + np.zeros(design.n))
            names, sets = [*names, f"{parameter}_{own}"], [*sets, first_set + number]
            loadings, owners = [*loadings, loading], [*owners, parameter]
            if own != INTERCEPT:
                _require_a_slope(own, covariates[-1], grouping, column, f"{parameter}_{INTERCEPT}" in names)
    if len(names) > MOST_EFFECTS or len(set(names)) < len(names):
        raise InputError(
            f"Each group may have up to {MOST_EFFECTS} random effects, all different, and these are "
            f"{', '.join(names)}. A bar includes an intercept, unless it starts with 0 +."
        )
    for parameter in dict.fromkeys(owners):
        _require_a_spread(likelihood, parameter, owners.count(parameter), grouping, column)
    sizes = np.sqrt(np.mean(np.square(covariates), axis=1))
    return Effects(names, np.transpose(loadings), sizes, sets, column, list(groups.categories))


def _within(grouping: Grouping, columns: Array) -> Array:
    """Return columns (k, n), less their means in each group."""
    return columns - grouping.to_rows(grouping.sums(columns) / grouping.sizes)


def _require_a_slope(name: str, values: Array, grouping: Grouping, column: str, beside_intercept: bool) -> None:
    if _within(grouping, values).std() < COLLINEAR * values.std():
        raise InputError(
            f"{name} never varies within a {column}, so no {column} has a slope of its own. Keep it out of the bar, as "
            f"in (1 | {column})."
        )
    if beside_intercept and abs(values.mean()) > FARTHEST_ORIGIN * values.std():
        raise InputError(
            f"Each {column}'s intercept would be its value at {name} = 0, which is far from the data, and could not be "
            f"told from its slope. Use I({name} - {values.mean():.4g}) for it, both inside the bar and outside."
        )


def _require_a_spread(likelihood: Likelihood, parameter: str, count: int, grouping: Grouping, column: str) -> None:
    """Refuse effects that the fixed ones take up, or that could not be told from the spread of single rows."""
    matrix, family = likelihood.matrix(parameter).T, likelihood.family
    between = len(matrix) - np.linalg.matrix_rank(_within(grouping, matrix), COLLINEAR * np.sqrt(likelihood.n))
    if between >= len(grouping):
        raise InputError(
            f"The fixed terms of {parameter} already give each {column} a value of its own, so no spread is left to "
            f"estimate. Leave out the random effects, or some term that is constant within each {column}."
        )
    has_own_spread = likelihood.is_binary or (family.scale and likelihood.known_log_unit is None)
    if has_own_spread and grouping.sizes.max() <= count:
        raise InputError(
            f"No {column} has more rows than random effects, so their spread cannot be told from the residual scale. "
            "Leave some out. For studies with known standard errors, add 'sigma ~ 0 + offset(np.log(se))'."
        )


def by_summaries_if_large(effects: Effects, likelihood: Likelihood, values: Array) -> Effects:
    """Have each group reduced to its own estimate, if all are large enough for that, and it would be quicker."""
    grouping, count = Grouping(np.asarray(likelihood.design.groups)), len(effects.loadings)
    marks, trials, family = likelihood.scheme.marks(values), likelihood.design.trials, likelihood.family
    counts = [grouping.sums(np.ones(len(values)) if marks is None else 1.0 * (marks == 0)) / ROWS_PER_COEFFICIENT]
    if marks is not None and not likelihood.scheme.hides_information:  # zeros have a parameter of their own
        counts.append(grouping.sums(1.0 * marks) / EVENTS_PER_COEFFICIENT)
    if family.discrete and not family.observation_shape:
        failures = [(1 if trials is None else trials) - values] if likelihood.is_binary or trials is not None else []
        counts += [grouping.sums(np.abs(each)) / EVENTS_PER_COEFFICIENT for each in (values, *failures)]
    is_dear = family.checksum is not None or len(values) * NODES[len(effects)] ** len(effects) >= WORTH_SUMMARIES
    return replace(effects, by_summaries=bool(is_dear and np.min(counts) >= count))
