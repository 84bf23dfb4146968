"""The check that the data allow the values at which parameters are held."""

from dataclasses import replace

import numpy as np

from emulators.models.space import ParameterSpace
from imdac.diagnostics import levels
from imdac.diagnostics.check import Check
from imdac.engine import validification
from imdac.engine.calibration import Calibration
from imdac.engine.ranking import fixing, targets
from imdac.engine.ranking.contract import Ranking
from imdac.engine.validification import Combined


def check_fixed(combined: Combined) -> list[Check]:
    """Check any fixed values of a fit from summaries."""
    plan, ranking = combined.plan, combined.ranking
    if not plan.options.fixed:
        return []
    calibration = validification.calibrate(plan._replace(options=replace(plan.options, fixed=())), ranking)
    return [check_fixed_values(plan.pipeline.summarizer.model.space, plan.options.fixed, ranking, calibration)]


def check_fixed_values(space: ParameterSpace, fixed: fixing.Fixed, ranking: Ranking, calibration: Calibration) -> Check:
    """Read each value's contour in the fit that holds none, with Bonferroni's correction."""
    contours = [
        calibration.contour(targets.named(space, [name]), ranking, np.full((1, 1, 1), value)).item()
        for (name, _), value in zip(fixed, fixing.working_values(space, fixed))
    ]
    pvalue, (name, value) = min(1.0, len(fixed) * min(contours)), fixed[int(np.argmin(contours))]
    warning = (
        f"The data speak against {name} = {value:g} (p = {pvalue:.2g}), and the intervals hold only if that is its "
        "value. Fit without fixing it."
    )
    return Check("fixed values", pvalue, warning if pvalue <= levels.FIXED else None)
