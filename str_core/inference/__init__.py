"""The fitted state, and what follows from it: components at any rows, forecasts and coefficients."""
