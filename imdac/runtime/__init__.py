"""Leaves that any layer may use: random streams, running tasks on cores or a Dask cluster, progress, the version.

Nothing here knows what a task computes.
"""
