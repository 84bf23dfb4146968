"""Procedures: the one function that observed and simulated data pass through, and its simulator."""
