"""Quantile regression on a polynomial, for a null distribution that changes slowly.

A few thousand simulations cannot train a network to within a few percent. They can fit a polynomial whose coefficients
are shrunk by as much as the simulations themselves call for (ridge regression, by empirical Bayes).
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from emulators.arrays import Array

DEGREE = 3
LOWER_EDGE, UPPER_EDGE, EDGE_WIDTH = DEGREE + 1, DEGREE + 2, 0.1
"""A null changes fastest at the end of a range. So two more "degrees" stand for functions that fall away from the ends
of the box, over this share of it."""
MOST_CURVED = 4
"""With more curved axes than this, the polynomial has no products of them."""
PRIOR_SPREADS = np.geomspace(1e-3, 10, 25)
"""The spreads that are tried for a linear term's coefficient. That of a term of degree j is 1 / j of it."""
ROUNDS, WINDOW = 4, 0.04
"""Newton's steps, and the chance on each side of a quantile over which its density is taken."""


def terms_for(curved: Array) -> Array:
    """Return the degrees (terms, a) of a polynomial that is cubic in the `curved` axes (a,), and else linear."""
    each = np.eye(len(curved), dtype=int)
    terms = [np.zeros(len(curved), dtype=int), *each[~curved]]
    terms += [degree * axis for axis in each[curved] for degree in range(1, UPPER_EDGE + 1)]
    if curved.sum() <= MOST_CURVED:
        mixed = (np.array(degrees) for degrees in product(range(DEGREE), repeat=curved.sum()))
        terms += [degrees @ each[curved] for degrees in mixed if degrees.sum() <= DEGREE and (degrees > 0).sum() > 1]
    return np.array(terms)


def basis(box: Array, degrees: Array, values: Array) -> Array:
    """Return the terms (..., terms) at values (..., a) of a box's axes. Each factor has about unit variance in it."""
    low, high = box[:, box[1] > box[0]]
    x = np.clip(2 * (values - low) / (high - low) - 1, -1, 1).astype(np.float32)
    legendre = [np.ones_like(x), 1.73 * x, 1.12 * (3 * x * x - 1), 1.32 * (5 * x * x - 3) * x]
    edges = [(np.exp(-(1 + side) / (2 * EDGE_WIDTH)) - EDGE_WIDTH) / 0.2 for side in (x, -x)]
    factors = np.stack([*legendre, *edges], axis=-1).reshape(*x.shape[:-1], -1)
    # A term has at most DEGREE factors that are not one.
    axes = np.argsort(degrees == 0, axis=1, kind="stable")[:, :DEGREE]
    return factors[..., axes * (UPPER_EDGE + 1) + np.take_along_axis(degrees, axes, axis=1)].prod(axis=-1)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A function of a place in a box (2, p), with terms of these `degrees`, that never falls below its `least`."""

    box: Array
    degrees: Array  # (terms, a); the first term is the constant
    coefficients: Array  # (terms, columns, tails)
    least: Array  # (columns, tails)
    octaves = 0
    """It has none of a network's waves."""

    def __call__(self, values: Array, context: Array | None = None, columns: slice = slice(None)) -> Array:
        """Return the outputs (..., columns, tails) at values (..., a) of the axes."""
        return np.maximum(
            np.tensordot(basis(self.box, self.degrees, values), self.coefficients[:, columns], 1), self.least[columns]
        )


class Trend(NamedTuple):
    """How some quantiles move together: coefficients (terms, columns), and their root mean square errors."""

    coefficients: Array
    error: Array


def quantile_trend(terms: Array, degrees: Array, responses: Array, tails: Array) -> Trend:
    """Fit a polynomial, with terms (N, terms), to the quantiles at `tails` of each column of responses (N, columns).

    This is composite quantile regression (Zou and Yuan, 2008), by Newton's method. The constant is left at zero.
    """
    weights = 1 / np.where(degrees[1:] > DEGREE, 2, degrees[1:]).sum(axis=1)
    centred = (terms[:, 1:] - terms[:, 1:].mean(axis=0)) * weights
    sizes, axes = np.linalg.eigh(centred.T.astype(float) @ centred)
    sizes, rotated = np.maximum(sizes, 1e-9)[:, None], centred @ axes
    window = np.minimum(WINDOW, tails / 2)
    coefficients = np.zeros((len(sizes), responses.shape[1]))
    for _ in range(ROUNDS):
        residuals = responses - rotated @ coefficients
        low, at, high = (np.quantile(residuals, 1 - tails + side * window, axis=0) for side in (-1, 0, 1))
        beyond = residuals > at[:, None]
        sparsity = np.minimum(
            (high - low) / (2 * window[:, None]), 10 * np.median((high - low) / (2 * window[:, None]), axis=0)
        )
        working = ((beyond - beyond.mean(axis=1, keepdims=True)) * sparsity[:, None]).mean(axis=0)
        # In the rotated basis the least-squares coefficients are independent, with these variances.
        unshrunk, noise = coefficients + rotated.T @ working / sizes, (working.var(axis=0) + 1e-12) / sizes
        variances = PRIOR_SPREADS[:, None, None] ** 2 + noise
        evidence = -(np.log(variances) + unshrunk**2 / variances).sum(axis=1) / 2
        posterior = np.exp(evidence - evidence.max(axis=0))
        kept = np.einsum("sc,stc->tc", posterior / posterior.sum(axis=0), 1 - noise / variances)
        coefficients = kept * unshrunk
    error = np.sqrt((kept * noise * sizes).sum(axis=0) / len(terms))
    return Trend(np.vstack([np.zeros(responses.shape[1]), weights[:, None] * (axes @ coefficients)]), error)
