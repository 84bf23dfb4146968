"""Null distributions that are learned over a range of theta, for blocks: their margin, and the supremum."""
