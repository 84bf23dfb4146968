"""Rows whose covariates lie so far from the others' that they alone decide a coefficient."""

import numpy as np

from emulators.arrays import Array
from imdac.formulas.variables import Variable
from imdac.observations.checked import Observations

FAR, ALONE = 0.5, 0.9
"""Shares of a covariate's sum of squares. A row with the first outweighs all the others together. With the second, a
wrong value in it could pull the fit over without leaving a trace in the residuals."""
FEWEST_ROWS = 10
"""Among fewer, as in a series of doses that each double the last, some row always stands out."""


def leverages(covariates: Array) -> Array:
    """Return the hat values (n,) of a constant and of covariates (n, q) that have mean zero and unit covariance."""
    return (1 + np.einsum("ij,ij->i", covariates, covariates)) / len(covariates)


def far_row(variable: Variable, share: float = FAR) -> int | None:
    """Return the observation that holds over a share of a covariate's sum of squares, if one does."""
    squares = (variable.values - variable.values.mean()) ** 2
    return int(squares.argmax()) if variable.levels is None and squares.max() > share * squares.sum() else None


def row_in_words(observed: Observations, name: str, place: int) -> str:
    """Name an observation by its row in the user's table, and set its value of a covariate beside the others'."""
    assert observed.variables is not None and observed.rows is not None
    own = observed.variables.columns[name]
    others = np.delete(own.values, place)
    return (
        f"In row {observed.rows[place]} (counting from 0), {name} = {own.in_words(own.values[place])}, and the other "
        f"rows have {own.in_words(others.min())} to {own.in_words(others.max())}."
    )


def far_rows_in_words(observed: Observations) -> str:
    """Name the far rows of every covariate, each after a space."""
    columns = observed.variables.columns if observed.variables else {}
    places = {name: far_row(own) for name, own in columns.items()}
    return "".join(f" {row_in_words(observed, name, place)}" for name, place in places.items() if place is not None)


def far_row_warnings(observed: Observations, designs: list[Array]) -> list[str]:
    """Name each row that stands alone in a covariate, and still does in a parameter's orthonormal covariates (n, q)."""
    assert observed.variables is not None
    if observed.n < FEWEST_ROWS:
        return []
    leverage = np.max([leverages(design) for design in designs], axis=0)
    return [
        f"{row_in_words(observed, name, place)} That row alone decides the effect of {name}: check its value."
        for name, own in observed.variables.columns.items()
        if (place := far_row(own, ALONE)) is not None and leverage[place] > ALONE
    ]
