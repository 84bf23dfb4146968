"""Calibration at the hypothesis: simulate at the best theta that a hypothesis allows, and compare likelihood ratios."""
