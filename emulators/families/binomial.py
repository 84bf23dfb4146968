"""The binomial law: the number of successes in some trials, each with the chance p."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from emulators.arrays import Array
from emulators.families.counts import CountFamily
from emulators.likelihood.model import FamilyModel
from emulators.models.design import Design
from emulators.models.family import Derivatives, Shape
from emulators.models.scales import LINEAR, LOGIT, Scale


class Binomial(CountFamily):
    """The chance p, whose logit is the shape. Each row has one trial, unless `trials` (n,) says otherwise."""

    name = "binomial"
    shapes: Mapping[str, Scale] = {"p": LINEAR}
    links: Mapping[str, Scale] = {"p": LOGIT}
    typical: Mapping[str, float] = {"p": 0.0}
    studied: Mapping[str, tuple[float, float]] = {"p": (-4.0, 4.0)}
    information_is_exact = has_canonical_link = True
    if_overdispersed = (
        "give each row of trials a random effect of its own, by + (1 | row) for a column that numbers them"
    )

    def __init__(self, trials: Array | None = None) -> None:
        self._has_trials, self.trials = trials is not None, np.ones(1) if trials is None else trials

    def with_trials(self, trials: Array | None) -> "Binomial":
        return Binomial(trials) if trials is not None or self._has_trials else self

    def pooled(self, design: Design, counts: Array) -> Design:
        return replace(design, trials=np.rint(counts * (1 if design.trials is None else design.trials)))

    def impossible(self, y: Array) -> Array:
        return super().impossible(y) | (y > self.trials)

    def ends_reached(self, y: Array) -> Array:
        return (y == self.trials) + super().ends_reached(y)

    def derivatives(self, x: Array, shape: Shape) -> Derivatives:
        """With t trials and the logit e, log f = x e - t log(1 + exp(e)) + log(t choose x)."""
        from scipy.special import betaln

        (logit,), t = shape, self.trials
        odds = np.exp(-np.abs(logit))  # of the less likely outcome, so that nothing overflows
        value = x * logit - t * (np.maximum(logit, 0) + np.log(1 + odds))
        if self._has_trials:
            value -= np.log1p(t) + betaln(x + 1, t - x + 1)
        chance = 0.5 + np.copysign(1 / (1 + odds) - 0.5, logit)
        return Derivatives(value, np.zeros((1, 1)), [x - t * chance])

    def jeffreys_weights(self, predictor: Array) -> tuple[Array, Array]:
        """W = t p (1 - p), whose derivative in the logit is W (1 - 2p)."""
        odds = np.exp(-np.abs(predictor))
        likelier = 1 / (1 + odds)
        weights = self.trials * odds * likelier**2
        return weights, weights * np.copysign(2 * likelier - 1, -predictor)

    def information(self, shape: Shape) -> Sequence[Sequence[Array | float]]:
        return [[self.jeffreys_weights(shape[0])[0]]]

    def first_guess(self, x: Array, all_exact: bool) -> Array:
        return np.log(x.sum(axis=1, keepdims=True) + 0.5) - np.log((self.trials - x).sum(axis=1, keepdims=True) + 0.5)

    def draw(self, rng: np.random.Generator, shape: Shape, size: tuple[int, int]) -> Array:
        from scipy.special import expit

        if not self._has_trials:
            return (rng.random(size) < expit(shape[0])).astype(float)
        return rng.binomial(self.trials.astype(np.int64), np.nan_to_num(expit(shape[0])), size).astype(float)

    def chances(self, k: Array, shape: Shape) -> tuple[Array, Array]:
        from scipy.special import betainc, expit

        tiny = np.finfo(float).tiny
        more, rest = np.maximum(k + 1, tiny), np.maximum(self.trials - k, tiny)
        below, above = betainc(rest, more, expit(-shape[0])), betainc(more, rest, expit(shape[0]))
        inside = (k > -1) & (k < self.trials)
        return np.where(inside, below, k > -1), np.where(inside, above, k <= -1)

    def mean(self, shape: Shape) -> Array:
        from scipy.special import expit

        return self.trials * expit(shape[0])


class BinomialModel(FamilyModel):
    """That family as a built-in model."""

    name, family = Binomial.name, Binomial()
    description = "yes or no, or the successes in some trials"
