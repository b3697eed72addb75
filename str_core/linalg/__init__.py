"""Solvers for symmetric systems: a sparse sweep, and a dense one. Nothing here knows about time series."""
