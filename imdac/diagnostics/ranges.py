"""Whether the estimate lies where the guarantee holds: inside the trained ranges, and away from known shortfalls."""

from itertools import compress

import numpy as np

from emulators.arrays import Array
from emulators.likelihood.regression import Likelihood
from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics.check import Check
from imdac.engine.calibration import Calibration
from imdac.engine.learned import stored
from imdac.engine.ranking import targets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.ranking.fixing import Fixed

WITHIN_RANGES, NO_SHORTFALL = "within the ranges", "no known shortfall"
NEAR_ONE, FEWEST_MEMORIES, RULED_OUT = 0.97, 8, 0.05
"""A correlation is near one past the first, or if the series is shorter than so many times its memory, 1 / (1 - |rho|).
The third is a test's level."""
PULLED_INWARDS = 0.75
"""An emulator's estimate is a mean over its training range, so data from beyond that leave it just short of the end. It
rests there if it is within this many standard errors. About 1% of data from inside the range give such an estimate."""


def check_ranges(model: Model, ranking: Ranking, fixed: Fixed, emulated: bool) -> Check:
    """Fail an estimate that rests on an end where training stopped. One of the model's own, as alpha = 2, is fine."""
    theta, covariance = ranking.estimate[0], ranking.covariance[0]
    limit, shape = model.space.limit, slice(model.space.n_equivariant, None)
    reasons = limit.exceeded(theta[shape], covariance[shape, shape]) if limit else []
    for name, feature in model.space.coordinate_features().items():
        if name not in model.space.ranges or name in dict(fixed):
            continue
        j = model.space.coordinates.index(name)
        reach = PULLED_INWARDS * np.sqrt(covariance[j, j]) if emulated else 0
        for side, end, trained_end in zip((-1, 1), feature.bounds, model.space.training_bounds[:, j]):
            rests = side * (theta[j] - end) >= 0 or side * (trained_end - theta[j]) <= reach
            if rests and end not in feature.natural_ends:
                reasons.append(f"{name} rests on the end of its range, at {feature.report(np.asarray(end)):g}")
    warning = (
        f"The data ask for a value beyond the model's range: {'; '.join(reasons)}. The guarantee does not reach past "
        "that range, so any of the intervals may miss. Try another model, or train one on wider ranges."
    )
    return Check(WITHIN_RANGES, None, warning if reasons else None)


def check_stationarity(model: Model, n: int, ranking: Ranking, calibration: Calibration) -> list[Check]:
    """Fail a series of n rows whose first partial autocorrelation is near 1 or -1, and could be at its range's end."""
    if not model.series:
        return []
    target = targets.named(model.space, ["rho"])
    rho = float(target.features[0].report(target.values_at(ranking.estimate)).item())
    end = np.full((1, 1, 1), target.features[0].bounds[rho > 0])
    near_one = abs(rho) > min(NEAR_ONE, 1 - FEWEST_MEMORIES / n)
    warning = (
        "These data cannot be told from a random walk, which has no mean or spread to estimate. If they are prices, "
        "add --log-returns; otherwise fit their differences, or add a trend."
        if rho > 0
        else "These data cannot be told from a series that alternates for ever. Add a factor for odd and even steps."
    )
    failed = near_one and calibration.contour(target, ranking, end).item() > RULED_OUT
    return [Check("stationarity", None, warning if failed else None)]


def check_family_audit(likelihood: Likelihood, theta: Array) -> list[Check]:
    """Fail an estimate (p,) at which an audit of the family's likelihood fell short."""
    family, warning = likelihood.family, None
    for shape, above, most_rows, coverage in family.shortfalls:
        value = family.shapes[shape].reported(likelihood.in_mean_row(theta[None])[shape]).item()
        if value > above and likelihood.n <= most_rows:
            warning = (
                f"An audit of {family.name} fell short near these data: with {shape} above {above:g} and at most "
                f"{most_rows} observations, a 90% interval covered as little as {coverage:.0%}. The intervals here may "
                "be too short. Measure your own case with imdac.coverage, or transform the data."
            )
    return [Check(NO_SHORTFALL, None, warning)] if family.shortfalls else []


def check_audit(summarizer: Summarizer, layout: Layout, ranking: Ranking) -> list[Check]:
    """Fail data that are near a place where the checkpoint's audit fell short, if it has an audit."""
    if summarizer.null is None:
        return []
    recorded = summarizer.null.short
    places = list(compress(recorded, stored.near(recorded, summarizer.model.space, layout, ranking)[0]))
    if not places:
        return [Check(NO_SHORTFALL, None, None)]
    worst = min(places, key=lambda place: place.coverage)
    where = summarizer.model.space.shape_in_words(np.array(worst.shape))
    warning = (
        f"This emulator's audit fell short near these data: at {where}, with {worst.n:,} observations, a 90% interval "
        f"covered {worst.coverage:.0%}. The intervals here may be too short. Measure your own case with "
        "imdac.coverage; or train for longer, or on narrower ranges."
    )
    return [Check(NO_SHORTFALL, None, warning)]


def check_estimate(summarizer: Summarizer, layout: Layout, ranking: Ranking, fixed: Fixed) -> list[Check]:
    """Check that an estimate from blocks lies within the ranges, and away from any known shortfall."""
    within = check_ranges(summarizer.model, ranking, fixed, emulated=bool(summarizer.checksum))
    return [within, *check_audit(summarizer, layout, ranking)]
