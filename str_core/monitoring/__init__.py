"""Outlier monitoring: bounds calibrated to each series, a score for each row, and events."""
