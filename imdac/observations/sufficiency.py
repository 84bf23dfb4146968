"""Whether the data hold enough for a regression's likelihood to have a maximum, and whether they are separated."""

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import RegressionModel
from emulators.likelihood.regression import Likelihood
from emulators.likelihood.zeros import ZERO
from emulators.models.family import HasJeffreysPenalty
from imdac.observations.checked import Observations, why_so_many

FEWEST_BINARY = 6
"""Fewer rounded measurements may well take just two values."""
ROWS_AT_ONCE = 1000
"""The search for separation starts with so many rows, and adds as many again of those that contradict it."""
NEGLIGIBLE = 1e-6
"""Of a linear predictor in orthonormal covariates, whose coefficients are at most one."""


def require_enough(observed: Observations, model: RegressionModel) -> None:
    """Refuse too few values that are neither zero nor censored, and a binary response under a continuous law."""
    if model.discrete or model.observation_shape:
        return
    values, likelihood = observed.values, model.likelihood(observed.design_for(model))
    marks = likelihood.scheme.marks(values)
    exact = np.ones(observed.n, dtype=bool) if marks is None else marks == 0
    if marks is not None:
        _require_enough_exact(likelihood, exact, model)
    if not model.censored:
        require_not_binary(values, model.name)
    if observed.variables is not None:
        _require_a_spread_in_each_level(observed, model, likelihood, exact)


def require_not_binary(values: Array, model: str) -> None:
    """Refuse values (n,) that are all one of two, for a continuous model."""
    low, high = values.min(), values.max()
    if ((values == low) | (values == high)).all() and (len(values) >= FEWEST_BINARY or (low, high) == (0, 1)):
        raise InputError(
            f"The response has only two values, {low:g} and {high:g}, so no continuous law such as {model} "
            'describes it. For a logistic regression, code it as 0 and 1, and take the model "binomial".'
        )


def _fewest(likelihood: Likelihood, rows: Array) -> int:
    """Return the fewest of these rows that show a spread: one more than the first parameter can pass through."""
    matrix = likelihood.matrix(likelihood.family.parameters[0])[rows]
    return 1 + (int(np.linalg.matrix_rank(matrix)) if matrix.size else 0)


def _require_enough_exact(likelihood: Likelihood, exact: Array, model: RegressionModel) -> None:
    if model.censored and not exact.any():
        raise InputError(
            "There are no events at all: every value is censored, so nothing shows the law's spread. Check that a flag "
            "is not the wrong way round: event= is true where the event was seen, and below= where it was not measured."
        )
    count = sum(len(own.coordinates) for name, own in model.predictors.items() if name != ZERO)
    each = model.family.rows_per_coefficient
    needed = each * count if each > 1 else _fewest(likelihood, exact)
    if exact.sum() < needed:
        kind = "between the limits, or events," if model.censored else "other than zero"
        raise InputError(
            f"Too few values are {kind} to show the law's spread: {exact.sum():,}, and this model needs {needed}."
            + why_so_many(model)
        )


def _require_a_spread_in_each_level(
    observed: Observations, model: RegressionModel, likelihood: Likelihood, exact: Array
) -> None:
    """Refuse a level with a spread of its own, if the fit can pass through all its rows and shrink that to nothing."""
    assert observed.variables is not None
    for name in [name for name in model.terms if name not in (likelihood.family.parameters[0], ZERO)]:
        own = model.terms[name]
        matrix = (likelihood.matrix(name) @ np.linalg.inv(own.to_coefficients)).round(6) + 0.0
        for term, columns in own.groups.items():
            codes = matrix[:, [own.columns.index(column) for column in columns]]
            if not np.isin(codes, (-1, 0, 1)).all():
                continue
            _, first, which, counts = np.unique(codes @ np.random.default_rng(0).random(len(columns)), True, True, True)
            for level in np.flatnonzero(counts <= likelihood.matrix(likelihood.family.parameters[0]).shape[1]):
                if counts[level] < _fewest(likelihood, which == level):
                    variables = observed.variables.columns.items()
                    where = ", ".join(
                        f"{key} = {each.in_words(each.values[first[level]])}" for key, each in variables if key in term
                    )
                    raise InputError(
                        f"The term {term} has a level with too few rows to show its own {name}: {counts[level]}, where "
                        f"{where}. Merge it with another, or leave {term} out of the formula for {name}."
                    )


def _separating_direction(matrix: Array, ends: Array) -> Array | None:
    """Return coefficients (q,) along which the likelihood never falls, if there are any (Konis, 2007).

    They move no row's predictor, except towards the end (n,) that its value has reached.
    """
    from scipy.optimize import linprog

    signed, rows = matrix * np.where(ends, ends, 1)[:, None], np.arange(0, len(matrix), 1 + len(matrix) // ROWS_AT_ONCE)
    while True:
        both_ways = np.vstack([signed[rows], -signed[rows[ends[rows] == 0]]])
        found = linprog(-(ends @ matrix), -both_ways, np.zeros(len(both_ways)), bounds=(-1, 1))
        if not found.success or -found.fun < NEGLIGIBLE:
            return None
        moves = signed @ found.x
        against = np.setdiff1d(np.flatnonzero(np.where(ends, -moves, np.abs(moves)) > NEGLIGIBLE), rows)
        if not len(against):
            return found.x
        rows = np.r_[rows, against[:: 1 + len(against) // ROWS_AT_ONCE]]


def separation(observed: Observations, model: RegressionModel) -> list[str]:
    """Name any terms whose maximum likelihood estimates would be infinite, under a family that is penalised for it."""
    likelihood, first = model.likelihood(observed.design_for(model)), model.family.parameters[0]
    if not isinstance(likelihood.family, HasJeffreysPenalty) or not (matrix := likelihood.matrix(first)).size:
        return []
    ends = likelihood.family.ends_reached(observed.values)
    if not ends.any() or (direction := _separating_direction(matrix, ends)) is None:
        return []
    cause, terms = "every row has the same outcome", model.terms.get(first)
    if terms is not None and not (ends == ends[0]).all():
        sizes = np.abs(terms.to_coefficients @ direction) / np.linalg.norm(terms.to_coefficients, axis=1)
        moved = {column for column, size in zip(terms.columns, sizes) if size > NEGLIGIBLE}
        named = [term for term, columns in terms.groups.items() if moved & set(columns)]
        cause = f"{' and '.join(named)} {'predicts' if len(named) == 1 else 'predict'} some rows' outcomes perfectly"
    return [
        f"Separation: {cause}, so the maximum likelihood estimate is infinite. This is no fault. The estimates here "
        "are finite, by Firth's penalty, and an interval that the data cannot limit is one-sided."
    ]
