"""A posterior sampler that someone else trained, as a summariser: `imdac.Posterior`."""

import io
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stderr
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array, invert, transpose
from emulators.errors import InputError, require_count
from emulators.models.model import Model
from emulators.summarizers.own_summaries import Standardizing

Draw = Callable[[Array, int], ArrayLike | Mapping[str, ArrayLike]]
DRAWS, DRAWS_PER_PARAMETER = 64, 16
"""The draws behind one summary. Their noise lengthens an interval by about one part in twice their number."""
DRAWS_PER_CALL = 2**16
"""Bounds the memory that the sampler takes."""
LEAST_SPREAD = 1e-6
"""A share of each range, for draws that all agree."""
CONDITIONS = ("summary_variables", "inference_conditions")
"""BayesFlow's names for the data, with a summary network and without one."""


class Posterior:
    """A trained posterior, to pass to `imdac.fit`, `audit` or `coverage` as `summaries=`, with its `Simulator`.

    The mean and the covariance of its draws summarise the data, and the simulator calibrates that summary. So a
    poor posterior mostly costs length. It can cost coverage too, where its error changes faster than the calibration
    follows; `imdac.audit` looks for such places.

    Parameters
    ----------
    draw
        `draw(data, count)` takes m data sets (m, n, ...), and returns draws (m, count, p) of the simulator's
        parameters, in its order; or a dict of each one's draws (m, count), by name.
    draws
        The draws for each data set: by default 64, or 16 for each parameter if that is more.

    Examples
    --------
    >>> import imdac
    >>> rng = np.random.default_rng(0)
    >>> model = imdac.Simulator("shift", lambda rng, theta, n: rng.normal(theta, 1, (len(theta), n)), {"m": (-5, 5)})
    >>> def overconfident(data, count):
    ...     return rng.normal(data.mean(axis=1)[:, None, None], 0.01, (len(data), count, 1))
    >>> low, high = imdac.fit(rng.normal(size=25), model, summaries=Posterior(overconfident)).interval("m")
    >>> 0.75 < high - low < 1  # the exact interval is 0.78 long, and the posterior's own 0.04
    True
    """

    def __init__(self, draw: Draw, draws: int | None = None) -> None:
        if not callable(draw):
            raise InputError(f"A Posterior takes a function draw(data, count), not {type(draw).__name__}.")
        self.draw, self.draws = draw, draws if draws is None else require_count("draws", draws, 8, 10**5)
        self.token = uuid.uuid4().hex  # a sampler's weights cannot be read, so each object is taken to be a new one

    @classmethod
    def from_bayesflow(cls, workflow: Any, data: str | None = None, draws: int | None = None) -> "Posterior":
        """Return the posterior of a trained BayesFlow workflow.

        Parameters
        ----------
        workflow
            A `BasicWorkflow`, or its approximator. It must infer one array of all the parameters, in the simulator's
            order, or each by its name.
        data
            The name under which it takes the data. By default, the one that its adapter feeds to the networks.
        draws
            As for `Posterior`.

        Returns
        -------
        Posterior

        Examples
        --------
        >>> Posterior.from_bayesflow("runs/network")
        Traceback (most recent call last):
        emulators.errors.InputError: from_bayesflow takes a trained BayesFlow workflow, not str.
        """
        approximator = getattr(workflow, "approximator", workflow)
        if not hasattr(approximator, "adapter") or not hasattr(approximator, "sample"):
            raise InputError(f"from_bayesflow takes a trained BayesFlow workflow, not {type(workflow).__name__}.")
        if not getattr(approximator, "built", True):
            raise InputError("This BayesFlow workflow has not been trained. Fit it first.")
        name, as_vector = data or _name_of_data(approximator), approximator.summary_network is None

        def draw(blocks: Array, count: int) -> Any:
            if as_vector:
                blocks = blocks.reshape(len(blocks), -1)
            elif blocks.shape[1] == 1 and blocks.ndim > 2:  # one vector, which the summary network takes as a whole
                blocks = blocks[:, 0]
            # The adapter may add the last axis itself, as with as_set or expand_dims, so see what it makes of them.
            adapted = approximator.adapter({name: blocks[:2].astype(np.float32)}, strict=False)
            axes = np.ndim(adapted.get(CONDITIONS[as_vector], blocks))
            if not as_vector and axes == 2:
                blocks = blocks[..., None]
            elif axes > blocks.ndim and axes > 3 - as_vector and blocks.shape[-1] == 1:
                blocks = blocks[..., 0]
            with redirect_stderr(io.StringIO()):  # it draws a progress bar at every call
                found = approximator.sample(num_samples=count, conditions={name: blocks.astype(np.float32)})
            return next(iter(found.values())) if len(found) == 1 else found

        return cls(draw, draws)


def _name_of_data(approximator: Any) -> str:
    """Return the one variable that a BayesFlow adapter turns into the networks' conditions."""
    names: list[str] = []
    for transform in approximator.adapter.transforms:
        if getattr(transform, "into", None) in CONDITIONS:
            names += transform.keys
        elif getattr(transform, "to_key", None) in CONDITIONS:
            names.append(transform.from_key)
    if len(names) > 1:
        raise InputError(
            f"This workflow takes several variables: {', '.join(names)}. Write a function draw(data, count) that "
            "gives it each, and pass that to imdac.Posterior."
        )
    return names[0] if names else CONDITIONS[approximator.summary_network is None]


def _as_array(found: Any, names: Sequence[str]) -> Array:
    """Return a sampler's output as one array. PyTorch's and JAX's arrays are taken too."""
    if isinstance(found, Mapping):
        if lacking := [name for name in names if name not in found]:
            raise InputError(
                f"The posterior's draws are named {', '.join(map(str, found))}, and lack the simulator's "
                f"{', '.join(lacking)}."
            )
        columns = [_as_array(found[name], names) for name in names]
        found = [each[..., 0] if each.ndim == 3 and each.shape[2] == 1 else each for each in columns]
        if len({each.shape for each in found}) > 1:
            raise InputError(f"The posterior's draws have the wrong shapes: {[each.shape for each in found]} differ.")
        return np.stack(found, axis=-1)
    try:
        return np.asarray(found.detach().cpu() if hasattr(found, "detach") else found, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The posterior's draws must be an array of numbers, or a dict of them: {error}") from error


class PosteriorSummarizer(Standardizing):
    """The mean and the inverse covariance of a posterior's draws. All the data are one block, unless a fit says not."""

    kind = "posterior"
    block_sizes = (1, 5000)
    automatic_size = 5000

    def __init__(self, model: Model, posterior: Posterior) -> None:
        if model.covariates is not None and not model.size:
            raise InputError("A Posterior is given no covariates, so the data must have just the simulator's own rows.")
        super().__init__(model, posterior.draw)
        self._token, p = posterior.token, model.space.n_parameters
        self.draws = max(posterior.draws or max(DRAWS, DRAWS_PER_PARAMETER * p), p + 2)
        self.rows_per_call = max(1, DRAWS_PER_CALL // self.draws)

    @property
    def identity(self) -> str:  # type: ignore[override]
        return f"{self.kind}:{self._token}"

    def _thetas(self, blocks: Array, count: int) -> Array:
        """Return draws (m, count, p) in working coordinates. Those that are not finite stay so."""
        space, step, found = self.model.space, max(1, DRAWS_PER_CALL // count), []
        for some in (blocks[start : start + step] for start in range(0, len(blocks), step)):
            draws, wanted = (
                _as_array(self.function(some, count), list(space.features)),
                (len(some), count, space.n_parameters),
            )
            draws = draws[..., None] if space.n_parameters == 1 and draws.ndim == 2 else draws
            if draws.shape != wanted:
                raise InputError(
                    f"The posterior's draws have the wrong shape: for data of shape {some.shape} and count = {count}, "
                    f"expected {wanted}, for {', '.join(space.features)}, and got {draws.shape}."
                )
            found.append(draws)
        draws, columns = np.concatenate(found), []
        for feature, values in zip(space.features.values(), np.moveaxis(draws, -1, 0)):
            working = feature.unreport(values)  # a draw below zero has no logarithm, and goes to the range's end
            columns.append(
                np.where(
                    np.isfinite(values), np.where(np.isinf(working), np.clip(working, *feature.bounds), working), np.nan
                )
            )
        return space.from_features(np.stack(columns, axis=-1))

    def _summarize(self, blocks: Array, covariates: Array | None) -> tuple[Array, Array]:
        thetas = self._thetas(blocks, self.draws)
        if not np.isfinite(thetas).all(axis=(1, 2)).any():
            raise InputError(
                "The posterior's draws are not finite: they hold NaN or infinite values. Check its inputs' units."
            )
        mean, widths = thetas.mean(axis=1), np.nan_to_num(np.ptp(self.model.space.bounds, axis=0), posinf=1)
        gaps = np.nan_to_num(thetas - mean[:, None])
        return mean, invert(transpose(gaps) @ gaps / (self.draws - 1) + np.diag((LEAST_SPREAD * widths) ** 2))

    def sample(self, blocks: Array, covariates: Array | None, n_draws: int, rng: np.random.Generator) -> Array:
        """Return the posterior's draws of theta (m, n_draws, p)."""
        standard, placement = self.model.space.standardize(np.asarray(blocks, dtype=float))
        offset, factor = self.model.space.offset_and_factor(
            np.pad(placement, ((0, 0), (0, len(self.model.space.ranges))))
        )
        return offset[:, None] + factor[:, None] * self._thetas(standard, n_draws)
