"""Checks of the data against data sets simulated around the estimate."""

from collections.abc import Iterator

import numpy as np

from emulators.arrays import Array, diagonal, outer
from emulators.models.dependence import steps_of
from emulators.models.family import Family
from emulators.models.model import BuiltIn, Model
from emulators.models.protocols import HasExamples
from emulators.networks.series_encoding import rank_scores
from emulators.networks.vector_encoding import FEWEST_FOR_A_SET
from emulators.normal import normal_cdf, normal_quantile
from emulators.simulators.failures import finite_rows, refilled
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics import levels
from imdac.diagnostics.agreement import check_blocks
from imdac.diagnostics.check import Check, monte_carlo_pvalue, unexplained, unexplained_pvalue
from imdac.diagnostics.dependence import check_dependence
from imdac.diagnostics.joint_law import check_joint_law
from imdac.diagnostics.own import with_own
from imdac.diagnostics.plausibility import check_plausibility, implausible
from imdac.diagnostics.remedy import with_formula
from imdac.diagnostics.resemblance import resemblance
from imdac.diagnostics.serial import check_leftover
from imdac.engine.ranking.contract import Ranking
from imdac.observations.blocks import Run
from imdac.observations.checked import MAX_WITH_COVARIATES, Observations
from imdac.runtime.streams import stream

REPLICATES = 199
FIRST_LOOK, IN_DOUBT = 63, 0.15
"""The checks stop at this many if no p-value is this low, since more would seldom bring one down to its level."""
HARMLESS_DISPERSION = 1.1
"""Counts with this multiple of the model's variance cost a 90% interval under two points of its coverage."""
SPREAD = 1.2
"""How far simulated thetas spread, in standard errors."""
VECTOR_PARTS = 12
"""Few enough for REPLICATES to give their covariance."""
STRETCHES = 32
"""Of long data, this many stretches are compared with the simulations: evenly spaced ones, and the two most extreme."""


def data_like(model: Model, rng: np.random.Generator, thetas: Array, layout: Layout) -> Array:
    """Return a data set (n, ...) at each theta (r, p) or, for a model with no simulator, near them."""
    data = model.examples_near(thetas) if isinstance(model, HasExamples) else layout.simulate(model, rng, thetas)
    return data[refilled(finite_rows(data))]


def first_clear(looks: Iterator[list[Check]]) -> list[Check]:
    """Take looks at the data, each among more simulations than the last. Stop at one that leaves no check in doubt."""
    for checks in looks:
        if not any(check.warning or (check.pvalue or 1) <= IN_DOUBT for check in checks):
            break
    return checks


def check_data(summarizer: Summarizer, observed: Observations, sample: Run, ranking: Ranking, seed: int) -> list[Check]:
    """Run every check that needs the observations."""
    with np.errstate(all="ignore"):
        checks = _checks(summarizer, observed, sample, ranking, stream(seed, "checks"))
    if (
        isinstance(summarizer.model, BuiltIn)
        and observed.n <= MAX_WITH_COVARIATES
        and any(each.warning for each in checks)
    ):
        checks = with_formula(checks, summarizer.model, observed, rank_scores(observed.values[None])[0])
    return with_own(with_resemblance(checks, observed, summarizer.model.discrete), summarizer, observed, seed)


def with_resemblance(checks: list[Check], observed: Observations, discrete: bool) -> list[Check]:
    """Let the first check that failed also say what the data look like."""
    failed = [index for index, check in enumerate(checks) if check.warning]
    with np.errstate(all="ignore"):
        if failed and (advice := resemblance(observed, discrete)):
            checks[failed[0]] = checks[failed[0]]._replace(warning=f"{checks[failed[0]].warning} {advice}")
    return checks


def _checks(
    summarizer: Summarizer, observed: Observations, sample: Run, ranking: Ranking, rng: np.random.Generator
) -> list[Check]:
    model, layout = summarizer.model, sample.layout
    theta = np.clip(ranking.estimate[0], *model.space.bounds)
    thetas = thetas_around(model, rng, theta, ranking.covariance[0])
    values, stretches = sample.values[None], _stretches(model, observed, sample)
    summaries = [summarizer.summarize_rows(values, layout)]

    def looks() -> Iterator[list[Check]]:
        nonlocal values
        for some in [thetas] if model.most_runs else np.split(thetas, [FIRST_LOOK]):  # a table would repeat its nearest
            others = data_like(model, rng, some, layout)
            if not finite_rows(others).all():
                yield [implausible(model, "the simulator always fails near the estimate, or gives infinite values")]
                return
            values = np.concatenate([values, others])
            summaries.append(summarizer.summarize_rows(others, layout))
            estimate, information = map(np.concatenate, zip(*summaries))
            checks = _among_simulations(summarizer, observed, layout, theta, values, estimate, information)
            yield [check_plausibility(model, stretches, values[1:]), *checks]

    plausibility, *others = first_clear(looks())
    if others and not model.series and not _one_vector(model, layout):
        others[1:1] = check_dependence(model, observed, theta, rng, values[1:] if model.most_runs else None)
    return [plausibility, *others]


def check_stored(model: Model, values: Array, layout: Layout, ranking: Ranking, seed: int) -> Check:
    """Check the plausibility of a stored estimate, given data (n, ...) in the order of their layout."""
    rng, theta = stream(seed, "checks"), np.clip(ranking.estimate[0], *model.space.bounds)
    with np.errstate(all="ignore"):
        thetas = thetas_around(model, rng, theta, ranking.covariance[0])[:FIRST_LOOK]
        return check_plausibility(model, values[None], data_like(model, rng, thetas, layout))


def _stretches(model: Model, observed: Observations, sample: Run) -> Array:
    """Return the sample and, where the law is the same throughout, other stretches of its length (s, n, ...)."""
    n = len(sample.values)
    if observed.n == n or model.own_covariates(observed.covariates) is not None:
        return sample.values[None]
    starts = np.linspace(0, observed.n - n, min(STRETCHES, -(-observed.n // n))).astype(int).tolist()
    starts += [min(place, observed.n - n) for place in observed.spool.places_of_extremes()]
    return np.array([sample.values, *(observed.spool.read(start, n) for start in starts)])


def thetas_around(model: Model, rng: np.random.Generator, theta: Array, covariance: Array) -> Array:
    """Return thetas (REPLICATES, p) with the estimate's location and scale, and with shapes around its shape.

    Simulating at the estimated shape alone would blame the model for the estimate's own error, where that is not
    linear. Location and scale have no range, so around a diverged estimate they would give data of any kind.
    """
    spread = np.sqrt(diagonal(covariance))
    errors = rng.multivariate_normal(0 * theta, covariance / outer(spread), REPLICATES, check_valid="ignore")
    errors[:, : model.space.n_equivariant] = 0
    low, high = model.space.bounds
    return np.clip(theta + SPREAD * spread * errors, np.where(low == 0, 0.1 * np.minimum(theta, spread), low), high)


def _one_vector(model: Model, layout: Layout) -> bool:
    return bool(model.size and layout.sizes.sum() < FEWEST_FOR_A_SET)


def _among_simulations(
    summarizer: Summarizer,
    observed: Observations,
    layout: Layout,
    theta: Array,
    values: Array,
    estimate: Array,
    information: Array,
) -> list[Check]:
    """Rank the first of some data sets (r, n, ...) among the others, given their block summaries."""
    model = summarizer.model
    offset, factor = model.space.offset_and_factor(theta)
    errors = (layout.sizes / layout.sizes.sum() @ estimate - offset) / factor
    if _one_vector(model, layout):
        return [_fit_of_vector(model, values, errors), _familiarity(summarizer, values, layout)]
    checks = [goodness_of_fit(model, values, errors, model.own_covariates(observed.covariates) is not None)]
    checks += check_joint_law(model.name, values, errors)
    if are_counts(model) and not model.series and observed.covariates is None:
        checks.append(dispersion(model, values.var(axis=1), errors))
    if model.series:
        covariates = layout.joined(np.arange(len(layout)))
        steps = steps_of(covariates, values.shape[1])
        checks += check_leftover(model, values, steps, errors, model.own_covariates(covariates))
    checks += check_blocks(layout, estimate, information)
    return [*checks, _familiarity(summarizer, values, layout), rounding(values)]


def goodness_of_fit(model: Model, values: Array, estimates: Array, pointwise: bool) -> Check:
    """Compare the distribution function at fixed quantiles, less what estimating theta explains (Rao and Robson)."""
    r, n = values.shape[:2]
    values = values.reshape(r, n, -1)
    count = int(np.clip(n // 15, 4, max(4, 20 // values.shape[2])))
    probabilities = normal_cdf(np.linspace(-1, 1, count) * normal_quantile(1 - np.clip(2.5 / n, 0.005, 0.9)))
    ordered = np.sort(values if pointwise else values.reshape(r * n, 1, -1), axis=0)
    edges = ordered[(probabilities * (len(ordered) - 1)).astype(int)]
    shares = np.hstack([(values <= edge).sum(axis=1, dtype=np.int32) for edge in edges]) / n
    return _verdict(model, unexplained_pvalue(shares, estimates, 0.01 / n**2))


def are_counts(model: Model) -> bool:
    """Whether an observation is one number, with a chance and no density."""
    return model.discrete and not model.observation_shape


def dispersion(model: Model, variances: Array, estimates: Array) -> Check:
    """Rank the first data set's variance (r,) among the simulated ones, less what the estimates (r, p) explain."""
    excess = unexplained(np.log(variances + 0.01 * np.median(variances) + 1e-300)[:, None], estimates)[:, 0]
    pvalue, ratio = monte_carlo_pvalue(excess), float(np.exp(excess[0]))
    remedy = getattr(model, "family", Family).if_overdispersed
    remedy = "give the groups random slopes, or take a family with a free variance" if model.effects else remedy
    warning = (
        f"The counts are overdispersed: they vary about {ratio:.1f} times as much as the {model.name} model allows "
        f"(p = {pvalue:.3g}), so the intervals are too short. Add any covariate that is missing, or {remedy}."
    )
    return Check("dispersion", pvalue, warning if pvalue <= levels.DISPERSION and ratio > HARMLESS_DISPERSION else None)


def _fit_of_vector(model: Model, values: Array, estimates: Array) -> Check:
    """Compare one vector with others, by the mean score of each of its parts, and by how rough and extreme they are."""
    scores = rank_scores(np.ascontiguousarray(values.reshape(len(values), -1).T)).T
    measures = [part.mean(axis=1) for part in np.array_split(scores, min(scores.shape[1], VECTOR_PARTS), axis=1)]
    measures += [(scores**2).mean(axis=1), (np.diff(scores, prepend=0) ** 2).mean(axis=1)]
    return _verdict(model, unexplained_pvalue(np.transpose(measures).astype(float), estimates, 1e-3))


def _verdict(model: Model, pvalue: float) -> Check:
    warning = (
        f"The {model.name} model does not fit these data (goodness-of-fit p = {pvalue:.3g}), so the intervals may "
        "mislead. Look at the quantile plot for mixed groups or outliers, or try another model."
    )
    level = levels.FIT_OF_COUNTS if are_counts(model) else levels.FIT
    return Check("goodness of fit", pvalue, warning if pvalue <= level else None)


def _familiarity(summarizer: Summarizer, values: Array, layout: Layout) -> Check:
    def novelty(rows: Array) -> Array:
        blocks = np.split(rows, np.cumsum(layout.sizes)[:-1], axis=1)
        return np.max(list(map(summarizer.novelty, blocks, layout.block_covariates)), axis=0)

    strange = novelty(values[:1])[0] > 1 and monte_carlo_pvalue(novelty(values)) <= 1 / len(values)
    warning = (
        "These data are unlike the emulator's training data, so they are unlikely to come from the model within its "
        "ranges. Look for outliers or codes for missing values, or train an emulator on wider ranges."
    )
    return Check("like the training data", None, warning if strange else None)


def rounding(values: Array) -> Check:
    """Compare the share of the commonest value with that in simulations, which have ties only if the model does."""

    def commonest(row: Array) -> float:
        return np.unique(row, return_counts=True)[1].max() / row.size

    share = commonest(values[0])
    heavy = share >= max(0.1, 5 / values[0].size) and share > 2 * max(map(commonest, values[1:41]))
    warning = (
        f"The data are heavily rounded or tied: one value makes up {share:.0%} of them, far more than the model "
        "gives. Use unrounded values, or a simulator that rounds in the same way."
    )
    return Check("rounding", None, warning if heavy else None)
