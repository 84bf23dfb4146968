"""Whether the estimate lies where the guarantee holds: inside the trained ranges, and away from known shortfalls."""

import numpy as np

from emulators.models.model import Model
from emulators.summarizers.layout import Layout
from emulators.summarizers.summarizer import Summarizer
from imdac.diagnostics.check import Check
from imdac.engine import whole_range
from imdac.engine.fixing import Fixed
from imdac.engine.ranking import Pooled

WITHIN_RANGES, NO_SHORTFALL = "within the ranges", "no known shortfall"
PULLED_INWARDS = 0.75
"""An emulator's estimate is a mean over its training range, so data from beyond that leave it just short of the end. It
rests there if it is within this many standard errors. About 1% of data from inside the range give such an estimate."""


def check_ranges(model: Model, pooled: Pooled, fixed: Fixed, emulated: bool) -> Check:
    """Fail an estimate that rests on an end where training stopped. One of the model's own, as alpha = 2, is fine."""
    theta, covariance = pooled.estimate[0], pooled.covariance[0]
    reasons = model.beyond_range(theta, covariance)
    for name, feature in model.coordinate_features().items():
        if name not in model.ranges or name in dict(fixed):
            continue
        j = model.coordinates.index(name)
        reach = PULLED_INWARDS * np.sqrt(covariance[j, j]) if emulated else 0
        for side, end, trained_end in zip((-1, 1), feature.bounds, model.training_bounds[:, j]):
            rests = side * (theta[j] - end) >= 0 or side * (trained_end - theta[j]) <= reach
            if rests and end not in feature.natural_ends:
                reasons.append(f"{name} rests on the end of its range, at {feature.report(np.asarray(end)):g}")
    warning = (
        f"The data ask for a value beyond the model's range: {'; '.join(reasons)}. The guarantee does not reach past "
        "that range, so any of the intervals may miss. Try another model, or train one on wider ranges."
    )
    return Check(WITHIN_RANGES, None, warning if reasons else None)


def check_audit(summarizer: Summarizer, layout: Layout, pooled: Pooled) -> list[Check]:
    """Fail data that are near a place where the checkpoint's audit fell short, if it has an audit."""
    if summarizer.null is None:
        return []
    close = whole_range.near(summarizer.null, "short", summarizer.model, layout, pooled)[0]
    places = [place for place, is_close in zip(summarizer.null.facts["short"], close) if is_close]
    if not places:
        return [Check(NO_SHORTFALL, None, None)]
    worst = min(places, key=lambda place: place["coverage"])
    warning = (
        f"This emulator's audit fell short near these data: at {summarizer.model.shape_in_words(worst['shape'])}, "
        f"with {worst['n']:,} observations, a 90% interval covered {worst['coverage']:.0%}. The intervals here may be "
        "too short. Measure your own case with imdac.coverage; or train for longer, or on narrower ranges."
    )
    return [Check(NO_SHORTFALL, None, warning)]
