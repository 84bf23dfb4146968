"""Combining block summaries into the estimate and covariance of a Gaussian working likelihood."""

from typing import NamedTuple

import numpy as np

from emulators.arrays import Array, apply, diagonal, outer, transpose
from emulators.models.model import Model
from emulators.summarizers.summarizer import Combiner
from imdac.engine.gradients import linearize

RANKINGS = ("debiased", "weighted", "paper")


class Pooled(NamedTuple):
    """The working likelihoods of r data sets. A data set whose summaries failed is NaN throughout."""

    estimate: Array  # (r, p)
    covariance: Array  # (r, p, p), the inverse of the information
    marginal: Array  # (r, p, p), what a single feature is ranked with; `covariance`, except in the paper's ranking

    def take(self, rows: Array | slice) -> "Pooled":
        """Return some of the data sets."""
        return Pooled(*(array[rows] for array in self))

    def moved(self, offset: Array, factor: Array) -> "Pooled":
        """Return the same likelihoods in other units, given by `Model.frame`."""
        stretch = outer(factor)
        return Pooled(offset + factor * self.estimate, self.covariance * stretch, self.marginal * stretch)


def concatenate(parts: list[Pooled]) -> Pooled:
    """Stack the data sets of several results."""
    return Pooled(*(np.concatenate(arrays) for arrays in zip(*parts)))


def invert(matrices: Array) -> Array:
    """Invert positive-definite matrices, whatever the units of their coordinates."""
    stretch = outer(diagonal(matrices) ** -0.5)
    return np.linalg.inv(matrices * stretch) * stretch


def weighted_mean(sizes: Array | None, estimate: Array, information: Array) -> tuple[Array, Array]:
    """The paper's combination: the information-weighted mean, and the inverse of the total information."""
    covariance = invert(information.sum(axis=1))
    first = estimate[:, 0]
    return first + apply(covariance, np.einsum("rbij,rbj->ri", information, estimate - first[:, None])), covariance


def _diagonal_marginal(model: Model, estimate: Array, covariance: Array) -> Array:
    """Return the matrix under which each reported parameter has variance 1 / J_qq, as in the paper."""
    rows = []
    for feature in model.features.values():
        top, top_gradient = linearize(feature.numerator, estimate, covariance, model.bounds)
        if feature.denominator is not None:
            bottom, gradient = linearize(feature.denominator, estimate, covariance, model.bounds)
            top_gradient = (top_gradient - (top / bottom)[:, None] * gradient) / bottom[:, None]
        rows.append(top_gradient)
    back = np.linalg.inv(np.stack(rows, axis=1))
    conditional = 1 / diagonal(transpose(back) @ invert(covariance) @ back)
    return back * conditional[:, None] @ transpose(back)


def succeeded(estimate: Array, information: Array) -> Array:
    """Return whether each data set's summaries, (r, B, p) and (r, B, p, p), are all finite."""
    return np.isfinite(estimate.sum(axis=(1, 2)) + information.sum(axis=(1, 2, 3)))


def combine_blocks(combiner: Combiner, sizes: Array, estimate: Array, information: Array) -> tuple[Array, Array]:
    """Combine estimates (r, B, p) and information (r, B, p, p); a data set whose summaries failed gives NaN."""
    r, _, p = estimate.shape
    usable = succeeded(estimate, information)
    if usable.all():
        try:
            with np.errstate(all="ignore"):
                return combiner(sizes, estimate, information)
        except np.linalg.LinAlgError:  # one singular matrix fails the whole stack, so halve until it is alone
            groups = np.array_split(np.arange(r), 2) if r > 1 else []
    else:
        groups = [np.flatnonzero(usable)] if usable.any() else []
    mean, covariance = np.full((r, p), np.nan), np.full((r, p, p), np.nan)
    for rows in groups:
        mean[rows], covariance[rows] = combine_blocks(combiner, sizes, estimate[rows], information[rows])
    return mean, covariance


def working_likelihood(model: Model, ranking: str, mean: Array, covariance: Array) -> Pooled:
    """Return the ranking of combined estimates (r, p). Observed and simulated data both come this way."""
    if ranking == "debiased":
        mean = model.constrained(np.clip(mean, *model.bounds))
    if ranking != "paper":
        return Pooled(mean, covariance, covariance)
    try:
        with np.errstate(all="ignore"):
            return Pooled(mean, covariance, _diagonal_marginal(model, mean, covariance))
    except np.linalg.LinAlgError:
        if len(mean) == 1:
            return Pooled(mean * np.nan, covariance * np.nan, covariance * np.nan)
        halves = np.array_split(np.arange(len(mean)), 2)
        return concatenate([working_likelihood(model, ranking, mean[rows], covariance[rows]) for rows in halves])
