"""Checks of what the guarantee assumes: the model, and independent observations.

The levels of the checks add up to under 4%, so data from the model seldom raise any warning.
"""

from imdac.diagnostics.agreement import check_sites
from imdac.diagnostics.check import Check
from imdac.diagnostics.misfit import check_data

__all__ = ["Check", "check_data", "check_sites"]
