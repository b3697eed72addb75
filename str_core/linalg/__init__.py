"""Sparse symmetric systems that one sweep can factorise. Nothing here knows about time series."""
