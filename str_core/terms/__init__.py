"""The terms of a model. Each one, bound to data, gives a block of columns and penalties."""
