"""Calibrations that carry no guarantee: the paper's anchors and importance sampling, large n, and the jackknife."""
