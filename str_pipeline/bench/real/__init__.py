"""Forecasts and seasonal adjustments of real series, beside the recorded scores of other tools."""
