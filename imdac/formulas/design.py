"""From formulas' matrices to a `Design`. Its covariates are orthonormal, so that no result depends on their units."""

from collections.abc import Mapping

import numpy as np

from emulators.arrays import Array
from emulators.errors import InputError
from emulators.likelihood.model import Terms
from emulators.models.design import Design
from imdac.formulas.terms import COLLINEAR, FittedTerms

ROUNDING = 1e-13
"""A column is constant if its spread is less than this share of its size."""


def fitted_design(n: int, sides: Mapping[str, FittedTerms]) -> tuple[Design, dict[str, Terms]]:
    """Return the design of the n rows that each parameter's terms were fitted to, and the model's record of those."""
    covariates, offsets, terms = [np.zeros((n, 0))], {}, {}
    for name, side in sides.items():
        matrix, of_offsets = np.split(side.take_matrix(), [len(side.columns)], axis=1)
        columns, to_coefficients = orthonormal(side.text, side.columns, matrix)
        covariates.append(columns)
        if of_offsets.size:
            offsets[name] = of_offsets.sum(axis=1)
        mean_offset = float(offsets[name].mean()) if name in offsets else None
        terms[name] = Terms(side.text, side.columns, side.groups, to_coefficients, mean_offset)
    return Design(np.hstack(covariates), offsets), terms


def design_at(terms: Mapping[str, Terms], matrices: Mapping[str, Array]) -> Design:
    """Return the design of other rows, given each parameter's matrix there."""
    covariates, offsets = [], {}
    for name, own in terms.items():
        if not np.isfinite(matrices[name]).all():
            raise InputError(f"The formula {own.text!r} has no finite value at these covariates.")
        matrix, of_offsets = np.split(matrices[name], [len(own.columns)], axis=1)
        covariates.append((matrix @ own.to_coefficients)[:, 1:])
        if own.mean_offset is not None:
            offsets[name] = of_offsets.sum(axis=1)
    return Design(np.hstack(covariates), offsets)


def orthonormal(text: str, names: list[str], matrix: Array) -> tuple[Array, Array]:
    """Return covariates (n, q - 1) of mean zero and unit covariance that, with a constant, span a matrix (n, q).

    Also return the map (q, q) from their coefficients to the matrix's.
    """
    n, q = matrix.shape
    if not q or names == ["Intercept"]:
        return np.zeros((n, 0)), np.eye(q)
    means = matrix.mean(axis=0)
    centred = matrix - means
    spreads = np.sqrt(np.einsum("ij,ij->j", centred, centred) / n)
    spreads[spreads <= ROUNDING * np.abs(means)] = np.inf
    centred /= spreads

    # One column must be the constant's: the intercept, or else the last level of a factor that stands in for it.
    triangle = np.linalg.qr(centred, mode="r") / np.sqrt(n)
    kept = _independent_columns(triangle)
    explained = [column for column in range(q) if column not in kept]
    if not explained:
        raise InputError(f"The formula {text!r} needs its intercept. To hold that at zero, name it in fixed=.")
    rotation, kept_triangle = np.linalg.qr(triangle[:, kept])
    signs = np.sign(np.diag(kept_triangle))
    loadings = np.vstack([means, signs[:, None] * rotation.T @ triangle * np.where(np.isinf(spreads), 0, spreads)])
    partners = np.linalg.solve(kept_triangle, rotation.T @ triangle[:, explained[-1]])
    remainder = (
        means[explained[-1]] / min(spreads[explained[-1]], np.abs(means[explained[-1]]) or 1)
        - partners @ (means / spreads)[kept]
    )
    if len(explained) > 1 or abs(remainder) < COLLINEAR:
        others = [names[column] for column, weight in zip(kept, partners) if abs(weight) > 1e-6]
        cause = f"is a combination of {', '.join(others)}" if others else "is constant"
        raise InputError(f"The terms of {text!r} are collinear: {names[explained[-1]]} {cause}. Leave one out.")

    covariates = centred[:, kept] @ (np.linalg.inv(kept_triangle) * signs)
    units = np.abs(loadings).max(axis=0)
    return covariates, np.linalg.inv(loadings / units) / units[:, None]


def _independent_columns(triangle: Array) -> list[int]:
    """Return those columns, of unit length or zero, that the ones before them do not explain."""
    kept: list[int] = []
    for column in range(triangle.shape[1]):
        if len(kept) < len(triangle) and abs(np.linalg.qr(triangle[:, [*kept, column]]).R[len(kept), -1]) > COLLINEAR:
            kept.append(column)
    return kept
