"""Checks of what the guarantee assumes: the model, and its kind of dependence or none.

The checks share one error rate, in `levels`, so data from the model seldom raise any warning.
"""

from imdac.diagnostics.agreement import check_sites
from imdac.diagnostics.check import Check
from imdac.diagnostics.effects import check_effects
from imdac.diagnostics.fixed import check_fixed, check_fixed_values
from imdac.diagnostics.misfit import check_data, check_stored
from imdac.diagnostics.own import with_own
from imdac.diagnostics.plausibility import PLAUSIBLE
from imdac.diagnostics.ranges import WITHIN_RANGES, check_estimate, check_family_audit, check_ranges, check_stationarity
from imdac.diagnostics.residuals import check_density, check_residuals, is_in_order_of_outcome, with_rows_in_range
from imdac.diagnostics.serial import IN_MAGNITUDES, IN_VALUES
from imdac.diagnostics.site_regressions import check_agreement, check_rounds

__all__ = [
    "IN_MAGNITUDES",
    "IN_VALUES",
    "PLAUSIBLE",
    "WITHIN_RANGES",
    "Check",
    "check_agreement",
    "check_data",
    "check_density",
    "check_effects",
    "check_estimate",
    "check_family_audit",
    "check_fixed",
    "check_fixed_values",
    "check_ranges",
    "check_residuals",
    "check_rounds",
    "check_sites",
    "check_stationarity",
    "check_stored",
    "is_in_order_of_outcome",
    "with_own",
    "with_rows_in_range",
]
