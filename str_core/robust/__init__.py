"""Robust scales, a spread that changes, and how outlying a row is."""
