"""A trained emulator: the summariser made of a summary network, a moment head and a coupling flow."""

import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array, Weights, apply, diagonal, invert_lower, outer, transpose
from emulators.errors import InputError, require_count
from emulators.models.dependence import with_steps
from emulators.models.model import Model
from emulators.models.protocols import VaryingScale
from emulators.networks import combiner, modes, network
from emulators.networks.encoding import Encoded
from emulators.networks.inputs import encode_blocks, full_context, normalize, scaled_conditions
from emulators.networks.learned_null import StoredNull
from emulators.networks.modes import Modes
from emulators.networks.trained_flow import TrainedFlow, even_draws
from emulators.summarizers.summarizer import Summarizer

N_DRAWS, SUMMARY_DRAWS = 1000, 64
"""The draws that a user gets, and those behind one summary under `summaries="draws"`. The flow's variable is already
whitened by the head, so few are needed."""
DRAWS_EFFORT = 0.1
"""Such a summary is several times slower than the moment head's."""
POINTS_PER_PASS = 4096
"""Keeps the point network's activations in the processor's cache."""


class Emulator(Summarizer):
    """A trained network that reduces a block to an estimate and an information matrix.

    Get one from `imdac.train` or `imdac.load_emulator`, and pass it to `imdac.fit` as `model=`. Its public members
    are `draws`, `moments`, `manifest` and `block_sizes`.
    """

    def __init__(
        self, model: Model, weights: Weights, manifest: dict[str, Any], null: StoredNull | None = None
    ) -> None:
        self.model, self.weights, self.manifest, self.null = model, weights, manifest, null
        self.identity = self.checksum = manifest["checksum"]
        self.block_sizes = (manifest["block_sizes"][0], manifest["block_sizes"][1])
        self.thread_safe = True
        self._fixed, self._summary = network.group(weights, "fixed"), network.group(weights, "summary")
        self.has_modes = f"{modes.HEAD}.bias" in self._summary
        self.conditions = scaled_conditions(model, np.array(model.space.condition_values))
        if learned := network.group(weights, "combiner"):
            self.combiner = partial(combiner.combine, model, learned, self.conditions)

    def __repr__(self) -> str:
        return f"<Emulator for {self.model.name}, blocks of {self.block_sizes[0]} to {self.block_sizes[1]}>"

    made_from: "Emulator | None" = None  # internal: the variant that draws keeps the one that does not

    def with_summaries(self, summaries: str) -> Summarizer:
        """Return the variant that summarises by the moment head or by the flow's draws."""
        if self.made_from is not None:
            return self.made_from.with_summaries(summaries)
        return self._drawing if summaries == "draws" else self

    @cached_property
    def _drawing(self) -> "Emulator":
        other = copy.copy(self)
        other.kind, other.made_from = "draws", self
        other.has_modes = False
        other.null = None
        other.effort = DRAWS_EFFORT
        other.identity = f"{self.identity}+draws"
        return other

    def _encode(self, blocks: Array, covariates: Array | None) -> tuple[Encoded, Array]:
        with np.errstate(all="ignore"):
            encoded = encode_blocks(self.model, blocks, covariates, self._fixed)
            return encoded, normalize(full_context(encoded, self.conditions), self._fixed)

    def _forward(self, blocks: Array, covariates: Array | None) -> tuple[Encoded, Array, Array, Array]:
        """Return the encoding, the summary network's output, and the target's mean and precision factor."""
        encoded, context = self._encode(blocks, covariates)
        step = max(1, POINTS_PER_PASS // blocks.shape[1])
        pooling = np.broadcast_to(encoded.pooling, (len(blocks), *encoded.pooling.shape[1:]))
        with np.errstate(all="ignore"):
            pooled = [
                network.pool_points(self._summary, *(a[i : i + step] for a in (encoded.points, pooling, context)))
                for i in range(0, len(blocks), step)
            ]
            hidden = network.trunk(self._summary, np.concatenate(pooled))
            outputs = network.dense(self._summary, "head", hidden)
            return encoded, hidden, *network.moments(outputs, self.model.space.n_parameters)

    def summarize(self, blocks: Array, covariates: Array | None = None) -> tuple[Array, Array]:
        """Reduce blocks (m, n, ...) to estimates (m, p) and information (m, p, p), in working coordinates."""
        encoded, hidden, mean, factor = self._forward(blocks, covariates)
        factor = factor.astype(float)
        if self.kind == "draws":
            mean, factor = self._moments_of_draws(hidden, mean, factor)
        with np.errstate(all="ignore"):
            information = network.precision(factor @ np.linalg.inv(encoded.mixing))
            stretch = encoded.factor.astype(float)
            return encoded.offset + stretch * (mean @ encoded.mixing.T), information / outer(stretch)

    def _moments_of_draws(self, hidden: Array, mean: Array, factor: Array) -> tuple[Array, Array]:
        base = even_draws(SUMMARY_DRAWS, max(2, mean.shape[1]))  # fixed, so that the summary is a function of the block
        residuals = self._flow.sample(hidden, base[None])[..., : mean.shape[1]].astype(float)
        centre = residuals.mean(axis=1)
        root = np.linalg.cholesky(network.precision(residuals - centre[:, None]) / SUMMARY_DRAWS)
        return mean + apply(np.linalg.inv(factor), centre), np.linalg.solve(root, factor)

    @cached_property
    def _flow(self) -> TrainedFlow:
        return TrainedFlow(self.weights, self.manifest["recipe"])

    def modes(self, blocks: Array, covariates: Array | None) -> Modes:
        encoded, hidden, mean, _ = self._forward(blocks, covariates)
        with np.errstate(all="ignore"):
            log_weight, mean, factor = modes.read(network.dense(self._summary, modes.HEAD, hidden), mean.shape[1])
            stretch = encoded.factor.astype(float)[:, None]
            root = stretch[..., None] * (encoded.mixing @ invert_lower(factor))
            return Modes(
                log_weight.astype(float),
                encoded.offset[:, None] + stretch * (mean @ encoded.mixing.T),
                root @ transpose(root),
            )

    def sample(self, blocks: Array, covariates: Array | None, n_draws: int, rng: np.random.Generator) -> Array:
        """Return the flow's draws of theta (m, n_draws, p)."""
        encoded, hidden, mean, factor = self._forward(blocks, covariates)
        p = mean.shape[1]
        residuals = self._flow.sample(hidden, rng.standard_normal((len(blocks), n_draws, max(2, p))))[..., :p]
        targets = mean[:, None] + residuals @ transpose(np.linalg.inv(factor))
        theta = encoded.offset[:, None] + encoded.factor[:, None] * (targets @ encoded.mixing.T)
        return self.model.space.constrained(np.clip(theta, *self.model.space.training_bounds))

    def flow_log_density(self, blocks: Array, covariates: Array | None, theta: Array) -> Array:
        """Return the flow's log density (m,) of each block's theta (m, p), for two parameters or more."""
        encoded, hidden, mean, factor = self._forward(blocks, covariates)
        target = (theta - encoded.offset) / encoded.factor @ np.linalg.inv(encoded.mixing).T
        stretch = np.log(diagonal(factor) / encoded.factor).sum(axis=1) - np.linalg.slogdet(encoded.mixing)[1]
        return self._flow.log_density(hidden, apply(factor, target - mean)) + stretch

    def _one_block(self, block: ArrayLike, covariates: ArrayLike | None) -> tuple[Array, Array | None]:
        try:
            values = np.asarray(block, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The block must be numeric: {error}") from error
        if values.ndim == 0 or values.shape[1:] != self.model.observation_shape or not np.isfinite(values).all():
            raise InputError(
                f"Expected one block of finite observations, each of shape {self.model.observation_shape}."
            )
        require_count("The block's size", len(values), *self.block_sizes)
        if self.model.covariates is None and not isinstance(self.model, VaryingScale):
            return values[None], None
        rows = np.asarray(covariates, dtype=float)
        if rows.shape[:1] != values.shape[:1]:
            raise InputError("This model needs covariates=, one row for each observation of the block.")
        rows = self.model.time_covariates(rows) if isinstance(self.model, VaryingScale) else rows.reshape(len(rows), -1)
        return values[None], with_steps(rows, np.arange(len(rows))) if self.model.series else rows

    def draws(
        self, block: ArrayLike, n_draws: int = N_DRAWS, *, covariates: ArrayLike | None = None, seed: int = 0
    ) -> dict[str, Array]:
        """Return the flow's draws, given one block.

        They approximate a posterior under the training distribution, and carry no guarantee of coverage.

        Parameters
        ----------
        block
            The observations. Those of a series have no gaps.
        n_draws
            How many draws.
        covariates
            A row for each observation. For the spline models, its position in the time span, from 0 to 1.
        seed
            For the draws.

        Returns
        -------
        dict
            Each parameter's draws (n_draws,), by name.

        Examples
        --------
        >>> emulator = imdac.load_emulator("g-and-k")
        >>> block = np.random.default_rng(0).normal(size=100)
        >>> emulator.draws(block, 500)["g"].shape
        (500,)
        """
        rng = np.random.default_rng(require_count("seed", seed, 0))
        theta = self.sample(*self._one_block(block, covariates), require_count("n_draws", n_draws, 1, 10**6), rng)
        return self.model.space.to_parameters(theta[0])

    def moments(self, block: ArrayLike, *, covariates: ArrayLike | None = None) -> tuple[Array, Array]:
        """Return the moment head's summary of one block, in working coordinates (docs/models.md).

        Parameters
        ----------
        block
            The observations.
        covariates
            As for `draws`.

        Returns
        -------
        tuple of numpy.ndarray
            The mean (p,) and the covariance (p, p).

        Examples
        --------
        >>> emulator = imdac.load_emulator("g-and-k")
        >>> block = np.random.default_rng(0).normal(size=100)
        >>> mean, covariance = emulator.moments(block)
        >>> covariance.shape
        (4, 4)
        """
        estimate, information = self.model.space.to_stored(*self.summarize(*self._one_block(block, covariates)))
        return estimate[0], np.linalg.inv(information[0])

    def distance(self, blocks: Array, covariates: Array | None) -> Array:
        """Return the Mahalanobis distance (m,) of the blocks' context from that of the training data."""
        return np.linalg.norm(self._encode(blocks, covariates)[1] @ self._fixed["whitening"], axis=1)

    def novelty(self, blocks: Array, covariates: Array | None = None) -> Array:
        """Return the distance (m,), as a multiple of its 99.9% point in training."""
        return self.distance(blocks, covariates) / np.interp(blocks.shape[1], *self._fixed["usual_distance"])
