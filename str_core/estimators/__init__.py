"""Estimators: each loss turns a problem into coefficients and a Gaussian model of their errors."""
