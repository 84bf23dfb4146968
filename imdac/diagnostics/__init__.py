"""Checks of what the guarantee assumes: the model, and its kind of dependence or none.

The levels of the checks add up to under 4%, so data from the model seldom raise any warning.
"""

from imdac.diagnostics.agreement import check_sites
from imdac.diagnostics.check import Check
from imdac.diagnostics.fixed import check_fixed
from imdac.diagnostics.misfit import check_data
from imdac.diagnostics.serial import IN_MAGNITUDES, IN_VALUES

__all__ = ["IN_MAGNITUDES", "IN_VALUES", "Check", "check_data", "check_fixed", "check_sites"]
