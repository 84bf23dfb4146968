"""Emulated likelihoods: a network for the density of one observation, and the family that it makes."""
