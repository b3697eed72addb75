"""What does not fit a smooth model: outliers, level shifts and a spread that changes."""
