"""Models of the remainder: independent, autoregressive, or with a matrix that the user gives."""
