"""Ranking values of theta, or of functions of it, by how well they agree with the data."""
