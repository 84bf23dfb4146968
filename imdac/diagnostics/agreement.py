"""Whether blocks, and sites, agree on theta: Cochran's Q, calibrated by simulation."""

import numpy as np

from emulators.arrays import Array, diagonal, invert
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics import levels
from imdac.diagnostics.check import Check, monte_carlo_pvalue
from imdac.engine.combining.blocks import weighted_mean
from imdac.observations.site import Site, layout_of, stacked
from imdac.runtime.streams import stream

REPLICATES = 999
RESAMPLED = 32
"""A site's sum over more blocks of one size than this is drawn from its Gaussian limit."""
STAND_IN = 2000
"""About this many observations of each site's series are simulated."""


def _heterogeneity(estimate: Array, information: Array) -> Array:
    """Return Q (r,) for estimates (r, groups, p) and their information (r, groups, p, p)."""
    gaps = estimate - weighted_mean(None, estimate, information)[0][:, None]
    return np.einsum("rbi,rbij,rbj->r", gaps, information, gaps)


def check_blocks(layout: Layout, estimate: Array, information: Array) -> list[Check]:
    """Rank the observed data set's Q (row 0) among simulated ones."""
    if len(layout) < 2:
        return []
    pvalue = monte_carlo_pvalue(_heterogeneity(estimate, information))
    warning = (
        f"The blocks disagree more than chance allows (p = {pvalue:.3g}). Look for outliers or for groups with "
        "different parameters, and fit such groups apart."
    )
    return [Check("blocks agree", pvalue, warning if pvalue <= levels.BLOCKS else None)]


def check_sites(summarizer: Summarizer, sites: list[Site], theta: Array, seed: int) -> list[Check]:
    """Test that the sites share one theta, comparing their mean estimates less each block size's bias."""
    if len(sites) < 2:
        return []
    model, rng = summarizer.model, stream(seed, "agreement")
    mean_errors = _series_errors if model.series else _independent_errors
    means, covariances = mean_errors(summarizer, sites, np.clip(theta, *model.space.bounds), rng)
    information = np.broadcast_to(invert(covariances), (len(means), *covariances.shape))
    pvalue = monte_carlo_pvalue(_heterogeneity(means, information))
    gaps = means[0] - weighted_mean(None, means[:1], information[:1])[0]
    name = model.space.coordinates[np.sum(gaps**2 / diagonal(covariances), axis=0).argmax()]
    remedy = "fit the odd sites apart" if model.series else f"let {name} differ, with vary=[{name!r}] (--vary {name})"
    warning = (
        f"The sites disagree more than chance allows (p = {pvalue:.3g}), so one set of parameters does not describe "
        f"them all. Look at the forest plot, and {remedy}."
    )
    return [Check("sites agree", pvalue, warning if pvalue <= levels.SITES else None)]


def _series_errors(
    summarizer: Summarizer, sites: list[Site], theta: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As `_independent_errors`. A long series is stood in for by its start, whose errors are scaled down."""
    model, means = summarizer.model, []
    (offset, factor), standard = (
        model.space.offset_and_factor(theta),
        model.space.standard_theta(theta[None, model.space.n_equivariant :]),
    )
    for site in sites:
        start = layout_of([site]).take(np.flatnonzero(np.cumsum(site.sizes) - site.sizes < STAND_IN))
        estimates = summarizer.simulate_layout(rng, np.repeat(standard, REPLICATES, axis=0), start)[0]
        pool = start.sizes @ estimates / start.sizes.sum()
        pool = np.resize(pool[np.isfinite(pool).all(axis=1)], pool.shape)
        seen = (site.sizes @ stacked([site], model)[0][0] / site.n - offset) / factor
        shrinkage = np.sqrt(start.sizes.sum() / site.n + 1 / REPLICATES)  # the second term is the bias's own error
        means.append(np.vstack([seen - pool.mean(axis=0), shrinkage * (pool - pool.mean(axis=0))]))
    return np.stack(means, axis=1), np.array([np.atleast_2d(np.cov(errors[1:].T)) for errors in means])


def _independent_errors(
    summarizer: Summarizer, sites: list[Site], theta: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each site's observed and then simulated mean errors (1 + REPLICATES, sites, p), and their covariances."""
    model = summarizer.model
    (offset, factor), standard = (
        model.space.offset_and_factor(theta),
        model.space.standard_theta(theta[None, model.space.n_equivariant :]),
    )
    blocks = [(site.sizes, stacked([site], model)[0][0]) for site in sites]
    if summarizer.sufficient and summarizer.combiner is not None:
        wholes = [summarizer.combiner(s.sizes, s.estimates[None], s.information[None])[0] for s in sites]
        blocks = [(site.sizes.sum(keepdims=True), whole) for site, whole in zip(sites, wholes)]

    p = len(theta)
    means, covariances = np.zeros((1 + REPLICATES, len(sites), p)), np.zeros((len(sites), p, p))
    for size, total in zip(*np.unique(np.concatenate([sizes for sizes, _ in blocks]), return_counts=True)):
        pool = summarizer.simulate_blocks(rng, np.repeat(standard, max(2000, 2 * total), axis=0), size, None)[0]
        pool = pool[np.isfinite(pool).all(axis=1)]
        bias, covariance = pool.mean(axis=0), np.atleast_2d(np.cov(pool.T))
        pool_error = rng.multivariate_normal(np.zeros(p), covariance / len(pool), REPLICATES)
        for index, (sizes, estimates) in enumerate(blocks):
            if not (count := int((sizes == size).sum())):
                continue
            if count <= RESAMPLED:
                sums = (pool - bias)[rng.integers(len(pool), size=(REPLICATES, count))].sum(axis=1)
            else:
                sums = rng.multivariate_normal(np.zeros(p), count * covariance, REPLICATES)
            seen = ((estimates[sizes == size] - offset) / factor - bias).sum(axis=0)
            means[:, index] += size / sizes.sum() * np.vstack([seen, sums + count * pool_error])
            covariances[index] += (size / sizes.sum()) ** 2 * count * covariance
    return means, covariances
