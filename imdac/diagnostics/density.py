"""Whether a family's working density is close enough to its true law, for this many rows.

Some densities are smoothed: g-and-k's where it has spikes, and any other's past the end of its support. The estimate
then has a bias that does not shrink as the rows grow. Simulations of all the rows measure it, and can take out a
moderate one. Those of a part of the rows cannot.
"""

import numpy as np

from emulators.likelihood.information import inconsistency
from emulators.models.family import ContinuousFamily
from imdac.diagnostics.check import Check
from imdac.engine.from_data import Design
from imdac.engine.ranking.contract import Ranking

NEGLIGIBLE, REMOVABLE = 0.5, 2.0
"""In standard errors: a bias that does no harm, and the largest that the calibration is known to take out."""


def check_density(design: Design, biased: Ranking, debiased: Ranking) -> list[Check]:
    """Fail an estimate where that bias is too large, given the ranking before and after any bias was taken out."""
    likelihood = design.likelihood
    if not isinstance(likelihood.family, ContinuousFamily):
        return []
    matters = np.sqrt(likelihood.n) * inconsistency(likelihood, biased.estimate) > NEGLIGIBLE
    taken_out = np.abs((debiased.estimate - biased.estimate) / biased.errors).max()
    warning = (
        f"At this estimate the {likelihood.family.name} density has a spike or a sharp end, which the likelihood "
        f"smooths. With {likelihood.n:,} rows that biases the estimate by more than can be corrected, so the "
        'intervals may miss. If the model has an emulator, set summaries="moments".'
    )
    failed = matters and (design.simulated_rows < likelihood.n or taken_out > REMOVABLE)
    return [Check("smooth density", None, warning if failed else None)]
