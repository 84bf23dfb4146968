"""The bias that an emulated likelihood's own error gives the estimate. Unlike the usual one, it does not shrink.

So simulations of a part of a large design cannot measure it. It is the inverse information times the score's mean under
the true simulator, and that takes only one pass over each simulated data set.
"""

import numpy as np

from emulators.arrays import Array, apply, invert
from emulators.likelihood.information import expected_information
from emulators.likelihood.regression import Likelihood
from emulators.networks.learned_null import axes_of
from imdac.engine.ranking.likelihood_ratio import passes
from imdac.runtime import parallel
from imdac.runtime.streams import stream

DATA_SETS = 128
"""With these, the bias is known to about 0.15 standard errors, which costs a third of a point of coverage."""


def _terms(likelihood: Likelihood, box: Array, theta: Array) -> Array:
    """Return a constant, and the place in the box (2, p) of each shape's intercept. So small a box needs no more."""
    intercepts = [predictor.intercept for predictor in likelihood.predictors.values()]
    axes = np.intersect1d(axes_of(box), intercepts)
    shares = (theta[:, axes] - box[0, axes]) / np.ptp(box[:, axes], axis=0)
    return np.c_[np.ones(len(theta)), np.clip(shares, 0, 1) - 0.5]


def _first_steps(likelihood: Likelihood, name: tuple, theta: Array) -> Array:
    """Simulate a data set at each theta (m, p), and return the scoring step from there, without the penalty's pull."""
    centre, precision = likelihood.penalty
    with np.errstate(all="ignore"):
        values = likelihood.marked(likelihood.draw(stream(*name), theta)).astype(likelihood.family.precision)
        score = likelihood(values, theta)[1] + precision * (theta - centre)
        return apply(invert(expected_information(likelihood, theta)), score)


def learn(likelihood: Likelihood, box: Array, seed: int) -> dict[str, Array]:
    """Return the coefficients of the bias, in standard units, as a linear function over a box (2, p)."""
    theta = stream(seed, "null", 0, 4).uniform(box[0], box[1], (DATA_SETS, box.shape[1]))
    tasks = [(likelihood, (seed, "null", 0, 4, rows.start), theta[rows]) for rows in passes(likelihood, DATA_SETS)]
    threads = likelihood.family.thread_safe
    steps = np.vstack(list(parallel.run(_first_steps, tasks, threads=threads, label="Simulating", total=len(tasks))))
    ran = np.isfinite(steps.sum(axis=1))
    return {"coefficients": np.linalg.lstsq(_terms(likelihood, box, theta[ran]), steps[ran], rcond=None)[0]}


def at(likelihood: Likelihood, box: Array, learned: dict[str, Array], estimates: Array) -> Array:
    """Return the bias (r, p) at estimates (r, p)."""
    return _terms(likelihood, box, estimates) @ learned["coefficients"]
