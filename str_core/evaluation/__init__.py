"""Backtests: how well a model would have forecast rows that it had not seen."""
