"""`imdac.compare`: several models on one data set, each checked and ranked, and none calibrated."""

from imdac.choosing.table import compare

__all__ = ["compare"]
