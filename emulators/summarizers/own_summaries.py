"""Summarisers from a user's own functions: one that gives a summary, or a density to maximise."""

import uuid
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulators.arrays import Array, outer
from emulators.errors import InputError
from emulators.models.model import Model
from emulators.models.protocols import HasDensity
from emulators.simulators.recognition import recognise
from emulators.summarizers.own_density import maximize
from emulators.summarizers.summarizer import Summarizer

SummaryFunction = Callable[..., tuple[ArrayLike | Mapping[str, float], ArrayLike]]
"""From a block, and its covariates if it has any, to an estimate and a positive-definite matrix."""
RECOGNISED_BLOCKS, RECOGNISED_SIZE = 32, 30
"""A function is recognised by its summaries of this many blocks of this size, from all over the range."""


class Standardizing(Summarizer):
    """Summarises each block in its own units, which makes any function follow the model's changes of units."""

    block_sizes = (5, 5000)
    automatic_size = 250
    effort = 0.03
    persistent = False

    def __init__(self, model: Model, function: Any) -> None:
        self.model, self.function = model, function

    @property
    def identity(self) -> str:  # type: ignore[override]
        """Found anew each time, since a constant that the function reads may have been edited."""
        rng = np.random.default_rng(0)
        theta = self.model.space.standard_theta(self.model.space.random_shapes(rng, RECOGNISED_BLOCKS))
        covariates = self.model.training_covariates(rng, [RECOGNISED_SIZE])[0]
        try:
            summaries = self.simulate_blocks(rng, theta, RECOGNISED_SIZE, covariates)
        except Exception:  # it may be written for blocks of another size; it is then never taken for the same again
            return uuid.uuid4().hex
        return f"{self.kind}:{recognise([self.function], np.concatenate([part.ravel() for part in summaries]))}"

    @abstractmethod
    def _summarize(self, blocks: Array, covariates: Array | None) -> tuple[Array, Array]: ...

    def summarize(self, blocks: Array, covariates: Array | None = None) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            standard, placement = self.model.space.standardize(np.asarray(blocks, dtype=float))
            estimate, information = self._summarize(standard, self.model.own_covariates(covariates))
            information = (information + information.swapaxes(1, 2)) / 2
            usable = np.isfinite(estimate.sum(axis=1) + information.sum(axis=(1, 2)))
            usable[usable] = np.linalg.eigvalsh(information[usable])[:, 0] > 0
            estimate[~usable], information[~usable] = np.nan, np.nan
            offset, factor = self.model.space.offset_and_factor(placement)
            return offset + factor * estimate, information / outer(factor)


class MaximumLikelihood(Standardizing):
    """The maximum likelihood estimate within the ranges, and the observed information."""

    kind = "mle"

    def __init__(self, model: Model) -> None:
        if not isinstance(model, HasDensity):
            raise InputError(f"The density of {model.name} is not known. A Simulator takes one as log_density=.")
        super().__init__(model, getattr(model, "density", None))

    def _summarize(self, blocks: Array, covariates: Array | None) -> tuple[Array, Array]:
        return maximize(self.model, blocks, covariates)


class OwnFunction(Standardizing):
    """A user's function from a block to an estimate and an information matrix of the reported parameters."""

    def __init__(self, model: Model, function: SummaryFunction) -> None:
        self.kind = f"function {getattr(function, '__qualname__', type(function).__name__)}"
        super().__init__(model, function)

    def _call(self, block: Array, covariates: Array | None) -> tuple[Array, Array]:
        p = self.model.space.n_parameters
        try:
            result = self.function(block) if covariates is None else self.function(block, covariates)
        except (ArithmeticError, np.linalg.LinAlgError):  # a numerical failure, which calibration allows for
            return np.full(p, np.nan), np.full((p, p), np.nan)
        try:
            estimate, information = result
            if isinstance(estimate, Mapping):
                estimate = [estimate[name] for name in self.model.space.features]
            return np.array(estimate, dtype=float).reshape(p), np.array(information, dtype=float).reshape(p, p)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"A summary function must return an estimate of shape {(p,)} and a matrix of shape {(p, p)}, for "
                f"{', '.join(self.model.space.features)}: {error}"
            ) from error

    def _summarize(self, blocks: Array, covariates: Array | None) -> tuple[Array, Array]:
        reported, information = (np.array(part) for part in zip(*(self._call(block, covariates) for block in blocks)))
        columns = [f.unreport(values) for f, values in zip(self.model.space.features.values(), reported.T)]
        theta = self.model.space.from_features(np.stack(columns, axis=1))
        on_a_scale = np.isin(self.model.space.coordinates, list(self.model.space.scales))
        theta = np.where(on_a_scale, np.clip(theta, *self.model.space.bounds), theta)  # a rate of 0 has no logarithm

        def at(step: Array) -> Array:
            return np.stack(list(self.model.space.to_parameters(theta + step).values()), axis=1)

        jacobian = np.stack([(at(step) - at(-step)) / 2e-6 for step in 1e-6 * np.eye(theta.shape[1])], axis=2)
        # Formulas such as n / mean are infinite for all-zero counts, which are data: keep the estimate, with the
        # little information that the ranges alone give.
        unknown = np.isinf(information).any(axis=(1, 2)) & self.model.discrete
        information = jacobian.swapaxes(1, 2) @ information @ jacobian
        information[unknown] = np.diag(np.nan_to_num(np.ptp(self.model.space.bounds, axis=0), posinf=1) ** -2.0)
        return theta, information
