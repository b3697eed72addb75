"""Benchmarks: the paper's study and applications, and measurements of speed."""
