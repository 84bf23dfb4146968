"""Measurements of the method itself, by simulation: coverage studies and an emulator's quality card.

Simulated data sets pass through the functions that a fit uses.
"""
